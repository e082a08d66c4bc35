"""What every model hands to the results layer."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from popfem.cases.base import TOLERANCE, Case
from popfem.problems.resolution import Resolution
from popfem.problems.spread_figures import SpreadFigure
from popfem.runtime.parallel import world

FORMAT = 1
#: A probe or a growth rate below this share of the typical density or rate is judged as if it were that large.
_SMALL = 1e-3
_CANCELLED = 0.1  # of ∫|u|: the same for the total of a density that changes sign
_GONE = 1e-12  # of the largest total in a run: the same for a population that has all but died out
_FAINT = 1e-9  # of all the species together: the same for one of them
_ON_THRESHOLD = 1e-6  # of the typical rate: a growth rate below it is zero for every purpose


@dataclass(frozen=True)
class Scales:
    """What is typical of a solution: ∫|u|, the density ∫u²/∫|u| that an individual meets, and the pace of its rates."""

    mass: float
    density: float
    rate: float = 0.0
    rate_noise: float = 0.0  # the error of the growth rate at this very resolution, from its own solver
    can_grow: bool = True  # whether a sparse population multiplies anywhere, so that its growth rate could be positive
    company: float = 0.0  # for one of several species: the ∫|u| of them all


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
    #: A solution at a lower resolution that was made on the way to this one.
    forerunner: "Solution | None" = field(default=None, kw_only=True, repr=False)

    @property
    def tolerance(self) -> float:
        """The relative error that is wanted of it."""
        return float(dict(self.case)["method"].tolerance or TOLERANCE)

    @property
    def species(self) -> Mapping[str, "Solution"]:
        """Each named species as a solution of its own, whose summary is that species' part of this one's."""
        return {}

    @property
    def rate_key(self) -> str:
        """The key of the rate among its figures. One of several species has its invasion rate there."""
        return "invasion_rate" if "invasion_rate" in self.summary else "growth_rate"

    @property
    def spread(self) -> list[SpreadFigure]:
        """The figures of its range and of its species' ranges."""
        return []

    def _with_species(
        self, own: np.ndarray, of: Callable[[str, "Solution"], np.ndarray], spread: Sequence[float]
    ) -> np.ndarray:
        """An array by figure, with those of each species and then those of the ranges put in before its last entry."""
        each = (of(*one) for one in self.species.items())
        return np.concatenate([own[:-1], *each, np.array(spread, dtype=own.dtype), own[-1:]])

    def of_spread(self, array: np.ndarray) -> np.ndarray:
        """The entries of an array by figure that belong to ``spread``."""
        return array[len(array) - 1 - len(self.spread) : -1]

    def by_species(self, array: np.ndarray) -> list[tuple["Solution", np.ndarray]]:
        """An array by figure, as the total, the probes and the rate of this solution, and then of each species."""
        found, start = [], 1 + len(self.summary["probes"])
        own = np.r_[array[:start], array[-1]]
        for one in self.species.values():
            found.append((one, array[start : (start := start + 2 + len(one.summary["probes"]))]))
        return [(self, own), *found]

    def figures(self) -> np.ndarray:
        """The figures whose errors are estimated: the total, each probe, and the growth rate, or 0 if there is none.

        Those of each species, and those of the ranges, come before the growth rate.
        """
        return self._with_species(self._own_figures(), lambda _, one: one.figures(), [one.value for one in self.spread])

    def _own_figures(self) -> np.ndarray:
        return np.array([self.summary["total"], *self.summary["probes"], self.summary.get(self.rate_key) or 0.0])

    def mass(self) -> float:
        """The size of the total; or, if it is small because the density changes sign, a share of ∫|u|."""
        return float(max(abs(self.summary["total"]), _CANCELLED * self.scales.mass))

    def sizes(self) -> np.ndarray:
        """What the error of each figure is taken relative to: its own size, unless that is next to nothing."""
        gone = _GONE * np.abs(self.tables["series"]["total"]).max() if "series" in self.tables else 0.0
        gone = max(gone, _FAINT * self.scales.company)
        density = self.scales.density * max(1, gone / (self.scales.mass or np.inf))
        floors = [max(self.mass(), gone), *[_SMALL * density] * len(self.summary["probes"]), _SMALL * self.scales.rate]
        sizes = np.maximum(np.abs(self._own_figures()), np.maximum(floors, 1e-250))
        if self.rate_key == "invasion_rate":  # a tighter tolerance is not meant for it
            sizes[-1] *= max(1, TOLERANCE / self.tolerance)
        return self._with_species(sizes, lambda _, one: one.sizes(), [one.size for one in self.spread])

    def attainable(self) -> np.ndarray:
        """A flag for each figure that has a relative error.

        A steady density on the threshold of persistence has none.
        """
        flags = np.full(len(self.figures()), True)
        rate = self.summary.get(self.rate_key)
        if self.species:
            own = np.full(2 + len(self.summary["probes"]), True)
            return self._with_species(own, lambda _, one: one.attainable(), [True] * len(self.spread))
        if not self.case.time and self.scales.can_grow and rate is not None and self.resolution.mesh:
            flags[:-1] = abs(rate) > _ON_THRESHOLD * self.scales.rate
        return flags

    def may_change_fate(self, error: float) -> bool:
        """Whether an error of this size in the growth rate could change ``persists``, and is more than rounding."""
        rate = self.summary.get(self.rate_key)
        if self.summary.get("rates_vary"):  # the rate of one moment settles no fate
            return False
        return rate is not None and self.scales.can_grow and error > max(abs(rate), 1e-8 * self.scales.rate)

    def gap(self, other: "Solution") -> np.ndarray:
        """The size of the difference in each figure from another solution of the same case. Collective.

        The difference changes sign within a cell, and may vanish at a probe by luck. So the cell around it counts too.
        """
        gap = np.nan_to_num(np.abs(self._own_figures() - other._own_figures()), nan=1e100, posinf=1e100)
        if self.summary["probes"] and other is not self:
            points, values = self.around_probes
            nearby = np.nan_to_num(other.at(points.reshape(-1, points.shape[-1])).reshape(values.shape) - values)
            gap[1:-1] = np.maximum(gap[1:-1], np.abs(nearby).max(axis=1) / 2)
        spread = [abs(mine.value - theirs.value) for mine, theirs in zip(self.spread, other.spread, strict=True)]
        return self._with_species(gap, lambda name, one: one.gap(other.species[name]), spread)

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
        return at_own_points(self.at, points)

    def stored(self) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        """What gives u again without DOLFINx: this rank's cells, arrays with a row for each, and how to read them."""
        raise NotImplementedError

    def distance(self, finer: "Solution") -> float:
        """The L2 norm of the difference from another solution of the same case. Collective."""
        raise NotImplementedError


def at_own_points(at: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """A function of points that every rank must pass alike, at points that each rank has to itself. Collective."""
    comm = world()
    for rank in range(comm.size):
        values = at(comm.bcast(points, root=rank))
        if rank == comm.rank:
            mine = values
    return mine


def begin_summary(case: Case, unknowns: int, ranks: int) -> dict[str, Any]:
    """The keys that every summary starts with."""
    return {
        "format": FORMAT,
        "model": case.model,
        "title": case.title or case.name,
        "unknowns": unknowns,
        "ranks": ranks,
    }
