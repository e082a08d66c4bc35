"""What every model hands to the results layer."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from popfem.cases.base import TOLERANCE, Case
from popfem.problems.resolution import Resolution
from popfem.runtime.parallel import world

FORMAT = 1
#: A probe or a growth rate below this share of the typical density or rate is judged as if it were that large.
_SMALL = 1e-3
_CANCELLED = 0.1  # of ∫|u|: the same for the total of a density that changes sign
_GONE = 1e-12  # of the largest total in a run: the same for a population that has all but died out
_ON_THRESHOLD = 1e-6  # of the typical rate: a growth rate below it is zero for every purpose


@dataclass(frozen=True)
class Scales:
    """What is typical of a solution: ∫|u|, the density ∫u²/∫|u| that an individual meets, and the pace of its rates."""

    mass: float
    density: float
    rate: float = 0.0
    rate_noise: float = 0.0  # the error of the growth rate at this very resolution, from its own solver
    can_grow: bool = True  # whether a sparse population multiplies anywhere, so that its growth rate could be positive


@dataclass
class Solution:
    """A solved case. ``u`` is a DOLFINx function, and ``summary`` is the same on every rank."""

    case: Case
    u: Any = field(repr=False)
    summary: dict[str, Any]
    tables: dict[str, dict[str, np.ndarray]] = field(repr=False)  # each becomes a CSV file
    resolution: Resolution = field(repr=False)
    scales: Scales = field(repr=False)
    work: float = field(default=0.0, kw_only=True)  # of the solve, in the unit of accuracy.work

    @property
    def tolerance(self) -> float:
        """The relative error that is wanted of it."""
        return float(dict(self.case)["method"].tolerance or TOLERANCE)

    def figures(self) -> np.ndarray:
        """The figures whose errors are estimated: the total, each probe, and the growth rate, or 0 if there is none."""
        return np.array([self.summary["total"], *self.summary["probes"], self.summary.get("growth_rate") or 0.0])

    def mass(self) -> float:
        """The size of the total; or, if it is small because the density changes sign, a share of ∫|u|."""
        return float(max(abs(self.summary["total"]), _CANCELLED * self.scales.mass))

    def sizes(self) -> np.ndarray:
        """What the error of each figure is taken relative to: its own size, unless that is next to nothing."""
        gone = _GONE * np.abs(self.tables["series"]["total"]).max() if "series" in self.tables else 0.0
        density = self.scales.density * max(1, gone / (self.scales.mass or np.inf))
        floors = [max(self.mass(), gone), *[_SMALL * density] * len(self.summary["probes"]), _SMALL * self.scales.rate]
        return np.asarray(np.maximum(np.abs(self.figures()), np.maximum(floors, 1e-250)))

    def attainable(self) -> np.ndarray:
        """A flag for each figure that has a relative error.

        A steady density on the threshold of persistence has none.
        """
        flags = np.full(len(self.figures()), True)
        if not self.case.time and self.scales.can_grow and "growth_rate" in self.summary and self.resolution.mesh:
            flags[:-1] = abs(self.summary["growth_rate"]) > _ON_THRESHOLD * self.scales.rate
        return flags

    def may_change_fate(self, error: float) -> bool:
        """Whether an error of this size in the growth rate could change ``persists``, and is more than rounding."""
        rate = self.summary.get("growth_rate")
        return rate is not None and self.scales.can_grow and error > max(abs(rate), 1e-8 * self.scales.rate)

    def gap(self, other: "Solution") -> np.ndarray:
        """The size of the difference in each figure from another solution of the same case. Collective.

        The difference changes sign within a cell, and may vanish at a probe by luck. So the cell around it counts too.
        """
        gap = np.nan_to_num(np.abs(self.figures() - other.figures()), nan=1e100, posinf=1e100)
        if self.summary["probes"] and other is not self:
            points, values = self.around_probes
            nearby = np.nan_to_num(other.at(points.reshape(-1, points.shape[-1])).reshape(values.shape) - values)
            gap[1:-1] = np.maximum(gap[1:-1], np.abs(nearby).max(axis=1) / 2)
        return np.asarray(gap)

    @cached_property
    def around_probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Points in the cell of each probe, (probes, points, dimension), and the density at them. Collective."""
        raise NotImplementedError

    def conclude(self, solved: Collection["Solution"]) -> None:
        """Add what is worked out for the answer alone, given every solution of the case that was made. Collective."""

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
