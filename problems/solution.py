"""A solution with what the results need besides its figures: its case and its density."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from popfem.analyses.solution import Solution
from popfem.cases.base import Case


@dataclass(kw_only=True)
class CaseSolution[C: Case](Solution):
    """A solved case, whose density is the DOLFINx function ``u``."""

    case: C
    u: Any = field(repr=False)

    @property
    def other_maps(self) -> list[Any]:
        """Those besides the density. Each has the names of a Coverage, and gives its values ``at`` points."""
        return []

    @property
    def times(self) -> list[float]:
        """Those at which the density was saved, the end last; none if it does not change in time."""
        return []

    def at_time(self, points: np.ndarray, time: float) -> np.ndarray:
        """The same as ``at``, at one of the ``times``. Collective."""
        raise NotImplementedError

    def presented(self) -> Self:
        """The same, in the form that a user is to see. Collective."""
        return self

    def stored(self, time: float | None = None) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        """What gives u again without DOLFINx: this rank's cells, arrays with a row for each, and how to read them.

        For one of the ``times`` it has only the arrays that change in time.
        """
        raise NotImplementedError
