"""Users' own terms and figures, which come as Python functions and are read as formulas.

So whatever looks into formulas, for jumps, periods or signs, sees them too. A gradient is a call of one of ``SLOPES``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from popfem.cases.fields import Mistake, Table, entries_of
from popfem.cases.formulas import SLOPES, Formula, PythonRate, substituted
from popfem.cases.management import require_species
from popfem.cases.syntax import Call, Node

_HOW = "popfem.Gain(function) or popfem.Flux(function)"


@dataclass(frozen=True)
class OwnFunction:
    """A function in the tables of a case, with its ``reader``, which needs UFL and so comes from above this layer."""

    function: Any
    reader: Callable[..., np.ndarray]

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "")

    def __repr__(self) -> str:
        return "a Python function"

    def __call__(self, key: str, case: Any) -> np.ndarray:
        """The formula of each entry of what it returns. Raises a Mistake at the key."""
        chosen = (name for table in (case.fit, case.optimise) if table for name in table.parameters)
        uniform = {"t", "a", *case.parameters, *chosen}
        return self.reader(key, PythonRate(self.function), "xy"[: case.space_dimension], uniform)


def _own_function(given: object) -> OwnFunction:
    if not isinstance(given, OwnFunction):
        raise ValueError(f"needs a Python function, which a file cannot hold. Give the term from Python, as {_HOW}.")
    return given


class OwnTerm(Table):
    """A gain or a flux. Once it is read, the one is a formula, and the other has a formula for each axis."""

    gain: Annotated[Any, PlainValidator(_own_function)] = None
    flux: Annotated[Any, PlainValidator(_own_function)] = None
    species: str | None = None

    def acts_on(self, kind: str | None) -> bool:
        """Whether it changes a species."""
        return self.species in (None, kind)

    @property
    def value(self) -> Any:
        """The gain or the flux."""
        return self.gain or self.flux


def holds_function(table: object) -> bool:
    """Whether a table is that of a user's term or figure."""
    return isinstance(table, Mapping) and any(isinstance(one, OwnFunction) for one in table.values())


def as_terms(given: object) -> object:
    """Refuses what is not a table of gains and fluxes by name."""
    if not isinstance(given, Mapping) or holds_function(given):
        raise ValueError('must give each term a name, as in {"harvest": popfem.Gain(function)}.')
    for name, table in given.items():
        if not (isinstance(table, Mapping) and len(table.keys() & {"gain", "flux"}) == 1):
            raise Mistake(name, f"must be {_HOW}. A popfem.Figure belongs in figures.")
    return given


def sloped(value: Any) -> set[str]:
    """The names whose gradients a formula takes, or any formula of a vector."""
    parts = (part.tree for _, entry in entries_of(value) for part in getattr(entry, "parts", ()))
    calls = (tree for tree in parts if isinstance(tree, Call) and tree.name in SLOPES)
    return {name for call in calls for name in Formula("", call).names}


def without_slopes(tree: Node) -> Node:
    """A tree as it is where the densities are uniform."""
    return substituted(tree, lambda node: 0.0 if isinstance(node, Call) and node.name in SLOPES else None)


def read_functions(case: Any) -> None:
    """Put formulas in place of the functions of a case's terms and figures. Raises a Mistake at one that cannot be."""
    for table, field in (("terms", "gain"), ("terms", "flux"), ("figures", "value")):
        for name, one in (entries := getattr(case, table)).items():
            if isinstance(function := getattr(one, field), OwnFunction):
                _require_usable(case, key := f"{table}.{name}", name, one)
                formulas, shape = function(key, case), (case.space_dimension,) * (field == "flux")
                if formulas.shape != shape and (formulas.shape, shape) != ((), (1,)):
                    wanted = f"a vector of length {shape[0]}, as ufl.grad(u) is" if shape else "a scalar"
                    raise Mistake(key, f"the function must return {wanted}, and not the shape {formulas.shape}.")
                entries[name] = one.model_copy(update={field: tuple(formulas.ravel()) if shape else formulas.item()})
                _require_gradients(case, key, getattr(entries[name], field))


def _require_usable(case: Any, key: str, name: str, table: Table) -> None:
    if not name.isidentifier() or name.endswith(("_error", "_errors")) or name == "other_states":
        raise Mistake(key, "a name has only letters, digits and _, and is none that errors have. Choose another.")
    if isinstance(table, OwnTerm) and not case.space_dimension:
        raise Mistake(key, "needs a model with space. With ages alone, give it as a mortality, a source or a removal.")
    if species := getattr(table, "species", None):
        require_species(species, case.species, f"{key}.species")


def _require_gradients(case: Any, key: str, value: Any) -> None:
    is_figure = key.startswith("figures.")
    for name in sorted(sloped(value)):
        if case.last_age and (is_figure or name != "u"):
            raise Mistake(key, f"cannot take the gradient of {name} with ages. Only a term can, and only that of u.")
        if name not in ("u", *case.species):
            remedy = "To follow the slope of a raster, use rates.taxis."
            raise Mistake(key, f"can take the gradient of a density only, and {name} is none. {remedy}")
