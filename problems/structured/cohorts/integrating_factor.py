"""An integrating factor for age cells in which deaths are fast. Ages here count steps.

Between the characteristics the density is then far from a polynomial. It is written as exp(−g) times one, where g
is the cumulative hazard that a cohort has met in such cells. Survival along the characteristics is exact with or
without g, which serves only the integrals over age.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: The hazard in one cell from which deaths count as fast.
FAST = 1.0
#: Where fast deaths ease with age, they count as fast down to this hazard. Else, as cells are halved, a crowded one
#: would always lie just below the limit, and two solves would share its error.
_EASED = 0.2
_STEEPEST = 200.0  # hazard in one cell that g follows; exp(−g) and exp(g) must both be numbers
_FALLING_LIKE_A_POWER = 8  # where μ = m/(max − a), survival is (max − a)^m; up to this m, a polynomial follows it


def fast_cells(
    hazards: np.ndarray, mortality: Callable[[np.ndarray], np.ndarray], step: float, ends: np.ndarray
) -> np.ndarray:
    """A flag for each age cell with fast deaths, given their hazards.

    The mortality, a function of ages in the case's units, is looked at just before the ``ends``, where it may blow up.
    Nobody lives past such an end.
    """
    fast, gap = hazards > FAST, 1e-9
    for cell in 1 + np.flatnonzero((hazards[1:] > _EASED) & (hazards[1:] < (1 - gap) * hazards[:-1])):
        fast[cell] |= fast[cell - 1]
    for end in ends[np.real(mortality(step * (ends - gap))) * step * gap > 1e-3] if fast.any() else ():
        before = end - np.arange(len(hazards))
        fast &= (before > 1 + gap) & (hazards * (before - 0.5) > _FALLING_LIKE_A_POWER)
    return fast


def interpolated(knots: np.ndarray, table: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each place, the linear interpolant of its own row of a table of values at the knots."""
    left = np.clip(np.searchsorted(knots, places, side="right") - 1, 0, len(knots) - 2)
    share = (places - knots[left]) / np.diff(knots)[left]
    return np.asarray((1 - share) * table[rows, left] + share * table[rows, left + 1])


def bounded(hazards: np.ndarray) -> np.ndarray:
    """Rows of cumulative hazards, counted from the least in each and cut off where nobody is left."""
    return np.minimum(hazards - hazards.min(axis=1, keepdims=True), _STEEPEST)


@dataclass(frozen=True)
class IntegratingFactor:
    """The exponent g of exp(−g) through one step, for those ``cohorts`` that meet or have met fast deaths.

    For each of them, at the ``knots`` of a cell: ``start`` is g when the step begins, and ``early`` and ``late`` are
    the cumulative hazards through the two age cells that it passes.
    """

    knots: np.ndarray
    cohorts: np.ndarray
    start: np.ndarray
    early: np.ndarray
    late: np.ndarray

    @classmethod
    def of(cls, knots: np.ndarray, start: np.ndarray, by_cell: np.ndarray) -> "IntegratingFactor":
        """From g in every cohort but the newborn, and the cumulative hazards through every age cell."""
        classes = len(start)
        met = np.r_[False, by_cell[:, -1] > 0, np.full(classes + 1, False)][: classes + 2]
        cohorts = np.flatnonzero(met[:-1] | met[1:] | np.r_[False, start.max(axis=1) > FAST])

        def rows(table: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            exists = (chosen >= 0) & (chosen < len(table))
            return bounded(table[np.clip(chosen, 0, len(table) - 1)] * exists[:, None])

        return cls(knots, cohorts, rows(start, cohorts - 1), rows(by_cell, cohorts - 1), rows(by_cell, cohorts))

    def keeping(self, flags: np.ndarray) -> "IntegratingFactor":
        """With only the flagged ones of its cohorts."""
        return IntegratingFactor(
            self.knots, self.cohorts[flags], self.start[flags], self.early[flags], self.late[flags]
        )

    @cached_property
    def key(self) -> bytes:
        """Equal for shapes that are the same but for rounding."""
        return self.cohorts.tobytes() + np.round([self.start, self.early, self.late], 11).tobytes()

    @cached_property
    def spreads(self) -> np.ndarray:
        """A bound on how much g differs within each cohort's path."""
        return np.asarray(np.maximum(self.start.max(axis=1), self.early[:, -1]) + self.late[:, -1])

    def __call__(self, rows: np.ndarray, offsets: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """g on the characteristics that begin at these offsets in their cells. ``rows`` count within ``cohorts``."""

        def of(table: np.ndarray, places: np.ndarray) -> np.ndarray:
            return interpolated(self.knots, table, rows, np.clip(places, 0, 1))

        reached = offsets + times
        return of(self.start, offsets) - of(self.early, offsets) + of(self.early, reached) + of(self.late, reached - 1)

    def at_end(self, classes: int) -> np.ndarray:
        """g at the knots when the step ends, for so many cohorts from the newborn on."""
        found, kept = np.zeros((classes, len(self.knots))), self.cohorts < classes
        found[self.cohorts[kept]] = bounded(self.start - self.early + self.late)[kept]
        return found
