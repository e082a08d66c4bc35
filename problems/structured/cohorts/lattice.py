"""The nodes of one step in age and time, and the polynomials between them. Ages and times here count steps.

A cohort holds those whose ages fill one cell when the step begins; cohort 0 is born during the step. Each is followed
along p + 1 equally spaced characteristics, through p sub-steps. Its path is a parallelogram, which the next age node
cuts into an early and a late triangle. The characteristics pass through the Lagrange nodes of degree p of both.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from popfem.meshes.quadrature import gauss_on

#: A share of a step that is only rounding.
ROUNDING = 1e-9
_KNOTS = 24  # between two characteristics
_MOST_BREAKS = 16  # of different places within a cell, that become knots too


def lagrange_factors(degree: int, coordinate: np.ndarray) -> np.ndarray:
    """Π (p λ − i)/(i + 1) over i < m, for each m up to p along a new first axis.

    An equispaced Lagrange polynomial is a product of one such factor for each barycentric coordinate λ.
    """
    steps = np.arange(degree).reshape(-1, *[1] * coordinate.ndim)
    return np.concatenate([np.ones((1, *coordinate.shape)), np.cumprod((degree * coordinate - steps) / (steps + 1), 0)])


def lagrange(degree: int, places: np.ndarray) -> np.ndarray:
    """The equispaced Lagrange polynomials on [0, 1] at these places, along a new last axis."""
    return np.moveaxis(lagrange_factors(degree, places) * lagrange_factors(degree, 1 - places)[::-1], 0, -1)


def without_repeats(cuts: np.ndarray) -> np.ndarray:
    """These cuts in order, without any that differs from the one before it by rounding alone."""
    cuts = np.sort(cuts)
    return cuts[np.r_[True, np.diff(cuts) > ROUNDING]]


@dataclass(frozen=True)
class Points:
    """Points of a step, with the weights of a quadrature rule."""

    ages: np.ndarray
    times: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, ages: np.ndarray | float, times: np.ndarray | float, weights: np.ndarray | float) -> "Points":
        """From arrays that broadcast. Points without weight are left out."""
        ages, times, weights = np.broadcast_arrays(ages, times, weights)
        return cls(ages[weights != 0], times[weights != 0], weights[weights != 0])

    @cached_property
    def cohorts(self) -> np.ndarray:
        """The cohort that each lies in."""
        return np.floor(self.ages - self.times).astype(int) + 1

    def within(self, cohorts: np.ndarray) -> "Points":
        """Those that lie in these cohorts."""
        kept = np.isin(self.cohorts, cohorts)
        return Points(self.ages[kept], self.times[kept], self.weights[kept])


@dataclass(frozen=True, eq=False)
class Lattice:
    """``cells`` age cells of the length ``step``. Rates may jump at the ages ``breaks``.

    An open class is one more cohort after the last, into which that one is merged when a step ends. The values of a
    step have the axes (cohort, sub-step, characteristic, site).
    """

    step: float
    cells: int
    degree: int
    is_open: bool
    breaks: np.ndarray

    @property
    def classes(self) -> int:
        """The number of cohorts between two steps."""
        return self.cells + self.is_open

    @property
    def last(self) -> float:
        """The oldest age that is followed, in the case's units."""
        return self.step * self.cells

    @property
    def cohort_nodes(self) -> int:
        """The number of nodes in one cohort's path."""
        return (self.degree + 1) ** 2

    @cached_property
    def nodes(self) -> np.ndarray:
        """Where the characteristics lie in a cell, and the sub-steps in a step."""
        return np.linspace(0, 1, self.degree + 1)

    @cached_property
    def node_weights(self) -> np.ndarray:
        """The Newton-Cotes weights of those nodes."""
        places, weights = gauss_on(np.array([0.0, 1.0]), self.degree + 1)
        return np.asarray(weights[0] @ lagrange(self.degree, places[0]))

    @cached_property
    def knots(self) -> np.ndarray:
        """Close places in a cell, between which cumulative hazards are taken to be linear."""
        offsets = without_repeats(np.r_[0, np.round(self.breaks % 1, 10)])[:_MOST_BREAKS]
        return without_repeats(np.r_[np.linspace(0, 1, _KNOTS * self.degree + 1), offsets])

    @cached_property
    def pieces(self) -> np.ndarray:
        """The ages between which the rates are smooth and there is no node, up to the oldest that a step reaches."""
        nodes = np.arange(self.cells + 2 * self.is_open + 1.0)
        inside = self.breaks[(np.abs(self.breaks - self.breaks.round()) > ROUNDING) & (self.breaks < nodes[-1])]
        return without_repeats(np.r_[nodes, inside])

    def area(self, cohorts: np.ndarray, count: int, time_cuts: np.ndarray) -> Points:
        """For ∫∫ da dt over the paths of these cohorts, with ``count`` Gauss points in each direction."""
        cells = np.floor(self.pieces[:-1])
        passed = np.isin(cells, np.r_[cohorts, cohorts - 1])
        ages, weights = (one[passed][..., None, None] for one in gauss_on(self.pieces, count))
        across = np.minimum(ages - cells[passed, None, None, None], time_cuts[-1])  # where the two triangles meet
        cuts = np.sort(
            np.concatenate([across, np.broadcast_to(time_cuts[:, None], (*ages.shape[:2], len(time_cuts), 1))], 2), 2
        )
        places, shares = (one[0] for one in gauss_on(np.array([0.0, 1.0]), count))
        lengths = np.diff(cuts, axis=2)
        return Points.of(ages, cuts[:, :, :-1] + lengths * places, weights * lengths * shares).within(cohorts)

    def section(self, cohorts: np.ndarray, count: int, time: float, age_cuts: tuple[float, ...] = ()) -> Points:
        """For ∫ da over these cohorts at one time, with further cuts at some ages."""
        cuts = without_repeats(np.r_[self.pieces, np.arange(self.classes + 1) + time, age_cuts])
        ages, weights = gauss_on(cuts[cuts <= self.pieces[-1] + ROUNDING], count)
        return Points.of(ages, time, weights).within(cohorts)

    def lines(self, cohorts: np.ndarray, count: int, ages: np.ndarray, time_cuts: np.ndarray) -> Points:
        """For ∫ dt at each of these ages, between the first and the last cut."""
        ages = ages[:, None]
        crossing = np.clip(ages % 1, time_cuts[0], time_cuts[-1])
        cuts = np.sort(np.c_[crossing, np.tile(time_cuts, (len(ages), 1))], axis=1)[..., None]
        places, shares = (one[0] for one in gauss_on(np.array([0.0, 1.0]), count))
        lengths = np.diff(cuts, axis=1) * (np.diff(cuts, axis=1) > ROUNDING)
        return Points.of(ages[..., None], cuts[:, :-1] + lengths * places, lengths * shares).within(cohorts)

    def basis(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """For each point: the nodes of its triangle, counted within its cohort, and their polynomials there."""
        degree, offsets = self.degree, points.ages - points.times - points.cohorts + 1
        is_late = offsets + points.times > 1
        offsets, times = (np.where(is_late, 1 - one, one) for one in (offsets, points.times))
        across, along = np.nonzero(np.add.outer(*[np.arange(degree + 1)] * 2) <= degree)
        first, second, third = (lagrange_factors(degree, one) for one in (offsets, times, 1 - offsets - times))
        nodes = along * (degree + 1) + across
        values = first[across] * second[along] * third[degree - across - along]
        return np.where(is_late[:, None], self.cohort_nodes - 1 - nodes, nodes), values.T


def as_matrix(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """The sparse matrix that has these values in these columns of each row."""
    starts = columns.shape[1] * np.arange(len(columns) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(columns), width))
