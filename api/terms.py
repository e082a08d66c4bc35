"""One's own terms and figures, for the tables ``terms`` and ``figures`` of a case.

Each ``value`` is a function that returns UFL. It is passed the variables that its arguments name, and may take the
gradient of a density.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from popfem.cases.terms import OwnFunction
from popfem.forms.tracing import with_slopes


@dataclass(frozen=True)
class Gain:
    """Adds ``value`` to ∂u/∂t, for one ``species`` or else for each. A loss is a negative gain."""

    value: Callable[..., Any]
    _: KW_ONLY
    species: str | None = None

    def _as_table(self) -> dict[str, Any]:
        return {"gain": OwnFunction(self.value, with_slopes), "species": self.species}


@dataclass(frozen=True)
class Flux:
    """Adds −div(``value``) to ∂u/∂t, for one ``species`` or else for each. Nobody crosses a closed edge by it."""

    value: Callable[..., Any]
    _: KW_ONLY
    species: str | None = None

    def _as_table(self) -> dict[str, Any]:
        return {"flux": OwnFunction(self.value, with_slopes), "species": self.species}


@dataclass(frozen=True)
class Figure:
    """The integral of ``value`` over the domain and any ages: at the end, or also ``over_time``."""

    value: Callable[..., Any]
    _: KW_ONLY
    over_time: bool = False

    def _as_table(self) -> dict[str, Any]:
        return {"value": OwnFunction(self.value, with_slopes), "over_time": self.over_time}
