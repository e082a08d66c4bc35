"""What every model hands to the results layer."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popfem.cases.base import Case
from popfem.runtime.parallel import world

FORMAT = 1


@dataclass
class Solution:
    """A solved case. ``u`` is a DOLFINx function, and ``summary`` is the same on every rank."""

    case: Case
    u: Any = field(repr=False)
    summary: dict[str, Any]
    tables: dict[str, dict[str, np.ndarray]] = field(repr=False)  # each becomes a CSV file
    in_doubt: bool = field(default=False, kw_only=True)  # whether its rates are fast for its cells or steps

    def at(self, points: np.ndarray) -> np.ndarray:
        """u at points (points, dimension); NaN outside the domain. Collective."""
        raise NotImplementedError

    def at_own(self, points: np.ndarray) -> np.ndarray:
        """The same, where each rank passes points of its own. Collective."""
        comm = world()
        for rank in range(comm.size):
            values = self.at(comm.bcast(points, root=rank))
            if rank == comm.rank:
                mine = values
        return mine

    def stored(self) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        """What gives u again without DOLFINx: this rank's cells, arrays with a row for each, and how to read them."""
        raise NotImplementedError

    def distance(self, finer: "Solution") -> float:
        """The L2 norm of the difference from another solution of the same case. Collective."""
        raise NotImplementedError


def begin_summary(case: Case, unknowns: int, ranks: int) -> dict[str, Any]:
    """The keys that every summary starts with."""
    return {
        "format": FORMAT,
        "model": case.model,
        "title": case.title or case.name,
        "unknowns": unknowns,
        "ranks": ranks,
    }
