"""A case's rates as UFL over the whole domain, whatever habitat each cell is in."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.dispersal import DispersalCase, LocalRates
from popfem.cases.fields import walk
from popfem.cases.formulas import Formula, coordinates
from popfem.forms.dispersal import Coefficients
from popfem.forms.formulas import Expr
from popfem.meshes.domain import Domain
from popfem.problems.dispersal.tensors import diffusion_tensors, least_eigenvalue
from popfem.problems.symbols import Symbols
from popfem.problems.values import values_of
from popfem.runtime.parallel import anywhere, together


def cellwise(domain: Domain, values: np.ndarray) -> fem.Function:
    """The function that has one value, of any shape, on each cell."""
    space = fem.functionspace(domain.mesh, ("DG", 0, values.shape[1:]))
    function = fem.Function(space)
    set_cellwise(function, values)
    return function


def set_cellwise(function: fem.Function, values: np.ndarray) -> None:
    """Give such a function new values."""
    function.x.array.reshape(-1, *values.shape[1:])[function.function_space.dofmap.list[:, 0]] = values


def coefficients(case: DispersalCase, domain: Domain, symbols: Symbols, u: Expr) -> Coefficients:
    """The rates of the case at the density ``u``."""
    rates = {name: local_rate(case, domain, symbols, name, u) for name in LocalRates.model_fields}
    crowding = rates.pop("capacity")
    return Coefficients(**rates, crowding=crowding, advective=case.rates.drift_form == "advective")


def density_for(case: DispersalCase, domain: Domain, key: str, value: Any, u: Expr) -> Expr:
    """u; or |u| for a rate such as √u, or a diffusion such as u, that an undershoot would leave meaningless."""
    if not any("u" in getattr(entry, "names", ()) for _, entry in walk(value)):
        return u
    points = domain.nodes[:: 1 + len(domain.cells) // 8].mean(axis=1)
    given = {**case.parameters, **coordinates(points), "t": case.start}

    def sound(density: float) -> np.ndarray:
        if key.endswith("diffusion"):
            return np.asarray(
                least_eigenvalue(diffusion_tensors(key, value, {**given, "u": density}, domain.dimension)) >= 0
            )
        entries: list[Any] = [entry for _, entry in walk(value) if not isinstance(entry, tuple)]
        return np.concatenate(
            [np.isfinite(values_of(key, entry, {**given, "u": density})).ravel() for entry in entries]
        )

    return abs(u) if anywhere(together(lambda: sound(1e-40) & ~sound(-1e-40))) else u


def local_rate(case: DispersalCase, domain: Domain, symbols: Symbols, name: str, u: Expr) -> Expr | None:
    """One rate; for the capacity, its reciprocal, which is zero where there is none.

    Plain numbers go into one cellwise function, so that a thousand habitats compile like two.
    """
    if not case.values_of(name):
        return None
    given = [case.rate_in(habitat, name) for habitat in (None, *domain.habitat_names)]
    shapes = {"drift": ((domain.dimension,),), "diffusion": ((), (domain.dimension,) * 2)}.get(name, ((),))

    def translated(key: str, value: Any) -> Expr:
        symbols.values["u"] = density_for(case, domain, key, value, u)
        if not isinstance(value, tuple):
            expression = symbols.translate(key, value, shapes)
            return 1 / expression if name == "capacity" else expression
        if name == "drift" and len(value) == 1:  # a function may give the whole vector
            expression = symbols.translate(key, value[0], ((), *shapes) if domain.dimension == 1 else shapes)
            return expression if expression.ufl_shape else ufl.as_vector([expression])
        if name == "drift":
            return ufl.as_vector([symbols.translate(key, entry) for entry in value])
        return ufl.as_matrix([[symbols.translate(key, entry) for entry in row] for row in value])

    if len(dict(given)) == 1:
        return translated(*given[0])
    numbers = [_plain_numbers(value) for _, value in given]
    formulas = dict(pair for pair, number in zip(given, numbers, strict=True) if number is None)
    expressions = [translated(key, value) for key, value in formulas.items()]
    shape = max([e.ufl_shape for e in expressions] + [number.shape for number in numbers if number is not None])
    unit = np.eye(shape[0]) if len(shape) == 2 else np.ones(shape)
    table = np.array([0 * unit if n is None else n if n.shape else n * unit for n in numbers])
    if name == "capacity":
        table = np.divide(1, table, out=np.zeros_like(table), where=table != 0)
    rate = cellwise(domain, table[domain.habitat_marks])
    for key, expression in zip(formulas, expressions, strict=True):
        holds = cellwise(domain, np.array([used == key for used, _ in given])[domain.habitat_marks])
        widened = expression if expression.ufl_shape == shape else expression * ufl.Identity(shape[0])
        rate = ufl.conditional(ufl.gt(holds, 0.5), widened, rate)
    return rate


def _plain_numbers(value: Any) -> np.ndarray | None:
    if value is None:
        return np.array(0.0)
    entries = np.array(value, dtype=object)
    if all(isinstance(entry, Formula) and isinstance(entry.tree, float) for entry in entries.flat):
        return np.array([entry.tree for entry in entries.flat]).reshape(entries.shape)
    return None
