"""Rates as UFL over the whole domain, whatever habitat each cell is in."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl

from popfem.cases.fields import entries_of
from popfem.cases.formulas import Formula
from popfem.forms.dependence import degree_in
from popfem.forms.formulas import Expr
from popfem.forms.parabolic import Rate
from popfem.meshes.domain import Domain
from popfem.problems.scope import Scope
from popfem.problems.spatial.signs import needs_magnitude

#: One rate in each habitat, in the order of their marks: the key that gives it there, and the value or None.
type ByHabitat = Sequence[tuple[str, Any]]


def formulas_in(given: ByHabitat, domain: Domain) -> Iterator[tuple[str, Formula, np.ndarray]]:
    """Each formula of a rate that is more than a number: its key, itself, and the flags of the cells where it holds."""
    for key, value in dict(given).items():
        for inner_key, entry in entries_of(value, key):
            if isinstance(entry, Formula) and entry.names:
                yield inner_key, entry, np.array([used == key for used, _ in given])[domain.habitat_marks]


def as_rate(
    name: str, given: ByHabitat, domain: Domain, scope: Scope, times: np.ndarray, positive: bool = False, own: str = "u"
) -> Rate | None:
    """A rate as a function of the density; None if no habitat has it. The capacity becomes its reciprocal.

    It is evaluated at |u| where an undershoot would leave it undefined at any of the ``times``. If the true density is
    ``positive`` it always is, and a source is continued as an odd function, so that no undershoot can run away.
    A "term" of the user's is always continued in that way, which keeps the direction of its gradients.

    ``own`` is the species whose density it is given. The others appear as the scope's symbols, and as their magnitudes
    only where that is needed: a ripple that is turned positive would seed a false front.
    """
    if all(value is None for _, value in given):
        return None
    mine = ("u", own)

    def using(*names: str) -> dict[str, Any]:
        return {
            key: value
            for key, value in given
            if any({*names} & {*getattr(one, "names", ())} for _, one in entries_of(value))
        }

    crowded = using(*mine)
    guarded = {
        key for key, value in crowded.items() if positive or needs_magnitude(key, value, domain, scope, times, mine)
    }
    magnitudes = {
        other: abs(scope.symbols[other])
        for other in scope.species
        if other != own and any(needs_magnitude(*one, domain, scope, times, [other]) for one in using(other).items())
    }
    shapes = {"drift": ((domain.dimension,),), "diffusion": ((), (domain.dimension,) * 2)}.get(name, ((),))

    def translated(key: str, value: Any, u: Expr) -> Expr:
        if key not in guarded:
            return plain(key, value, u)
        if not (name == "term" or (positive and name in ("source", "influx"))):
            return plain(key, value, abs(u))
        if degree_in(plain(key, value, marker := ufl.variable(scope.symbols["x"])), marker) <= 1:
            return plain(key, value, u)
        mirrored = plain(key, value, ufl.conditional(ufl.lt(u, 0), -u, u))
        return ufl.conditional(ufl.lt(u, 0), 2 * plain(key, value, scope.constant(1e-100)) - mirrored, mirrored)

    def plain(key: str, value: Any, u: Expr) -> Expr:
        densities = magnitudes | dict.fromkeys(mine, u)
        if not isinstance(value, tuple):
            expression = scope.ufl(key, value, shapes, **densities)
            return 1 / expression if name == "capacity" else expression
        if name == "drift" and len(value) == 1:  # a function may give the whole vector
            expression = scope.ufl(key, value[0], ((), *shapes) if domain.dimension == 1 else shapes, **densities)
            return expression if expression.ufl_shape else ufl.as_vector([expression])
        if name == "drift":
            return ufl.as_vector([scope.ufl(key, entry, **densities) for entry in value])
        return ufl.as_matrix([[scope.ufl(key, entry, **densities) for entry in row] for row in value])

    @cache
    def at_density(u: Expr) -> Expr:
        if len(dict(given)) == 1:
            return translated(*given[0], u)
        numbers = [_plain_numbers(value) for _, value in given]
        formulas = dict(pair for pair, number in zip(given, numbers, strict=True) if number is None)
        expressions = {key: translated(key, value, u) for key, value in formulas.items()}
        return _by_habitat(name, given, numbers, expressions, domain)

    if crowded:
        return at_density
    expression = at_density(None)
    return lambda _: expression


def _by_habitat(
    name: str, given: ByHabitat, numbers: list[np.ndarray | None], expressions: dict[str, Expr], domain: Domain
) -> Expr:
    """Plain numbers go into one cellwise function, so that a thousand habitats compile like two."""
    shape = max([e.ufl_shape for e in expressions.values()] + [n.shape for n in numbers if n is not None])
    unit = np.eye(shape[0]) if len(shape) == 2 else np.ones(shape)
    table = np.array([0 * unit if n is None else n if n.shape else n * unit for n in numbers])
    if name == "capacity":
        table = np.divide(1, table, out=np.zeros_like(table), where=table != 0)
    rate = domain.cellwise(table[domain.habitat_marks])
    for key, expression in expressions.items():
        holds = domain.cellwise(np.array([used == key for used, _ in given])[domain.habitat_marks])
        widened = expression if expression.ufl_shape == shape else expression * ufl.Identity(shape[0])
        rate = ufl.conditional(ufl.gt(holds, 0.5), widened, rate)
    return rate


def _plain_numbers(value: Any) -> np.ndarray | None:
    """A rate that is only numbers, as an array; zero if it is absent, and None if it is anything else."""
    if value is None:
        return np.array(0.0)
    entries = [entry for _, entry in entries_of(value)]
    if all(isinstance(entry, Formula) and isinstance(entry.tree, float) for entry in entries):
        return np.array([entry.tree for entry in entries]).reshape(np.shape(value) if isinstance(value, tuple) else ())
    return None
