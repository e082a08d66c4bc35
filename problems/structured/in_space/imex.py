"""One segment of the cohorts that disperse: M u' + A u + (μ u) = loads, by an IMEX Runge-Kutta scheme.

The mortality that is the same everywhere is taken out as a factor, so that its survival is exact. A reference for the
rest stays in the matrix, which therefore serves for as long as the rates keep near it. What remains is explicit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popfem.problems.structured.cohorts.vital import Sites
from popfem.problems.structured.in_space.assembly import Upwind
from popfem.problems.structured.in_space.leaps import Landings
from popfem.problems.structured.in_space.sites import SiteSpace
from popfem.runtime.tangents import linearly
from popfem.solvers.batches import Batches, Entries
from popfem.solvers.schemes import ARK3, Stages, combined

DIAGONAL, STAGES, _WEIGHTS = ARK3.rows[-1, -1], ARK3.times, ARK3.rows[-1]
_STEEP = 2.0  # a hazard past which little is left in the rows of the fixed unknowns


@dataclass(frozen=True, eq=False)
class Stage:
    """A, the matrix M + γ·length·A of a stage's equation, and the rows that take u to its gains in each way."""

    operator: Entries
    system: Entries
    gains: np.ndarray


@dataclass(frozen=True)
class Tools:
    """What all propagators of one mesh share. ``edges`` has each fixed unknown's share in each way of gaining.

    Wherever an array has an axis of those ways, it runs through the species within each.
    """

    space: SiteSpace
    batches: Batches
    plain: Upwind
    edges: np.ndarray  # (fixed unknowns, ways)
    has_edges: bool  # on any rank
    species: np.ndarray  # flags on the unknowns of each: (unknowns, species)
    jumps: int = 0  # the place of that way of gaining


@dataclass(frozen=True)
class Survival:
    """The factor that is taken out: each segment is solved for u times its survival to the segment's end.

    ``hazards`` are counted from the beginning of the segment, with the axes (stage, segment, 1).
    """

    hazards: np.ndarray

    @cached_property
    def to_end(self) -> np.ndarray:
        """The survival from each stage."""
        return np.asarray(np.exp(self.hazards - self.hazards[-1]))

    def _correction(self, shares: np.ndarray) -> np.ndarray:
        return np.asarray(
            _mean(self.hazards[-1]) / combined(_WEIGHTS, np.exp(-shares[:, None, None] * self.hazards[-1]))
        )

    @cached_property
    def of_loads(self) -> np.ndarray:
        """The same, corrected so that a constant load comes out exactly however steep the survival is."""
        return np.asarray(self.to_end * self._correction(1 - STAGES))

    @cached_property
    def _of_gains(self) -> np.ndarray:
        """What takes the gains that were solved for back to true ones, with the like correction."""
        halfway = np.exp(np.minimum(self.hazards[-1:].real, _STEEP) / 2)
        return np.r_[np.ones_like(halfway), (self._correction(STAGES) / self.to_end).real, halfway]

    def flows(self, rows: slice, number: np.ndarray, gains: np.ndarray, inflows: np.ndarray | None) -> np.ndarray:
        """The true gains of some segments, which so many of each species enter: (segments, ways, species).

        ``gains`` has those on entering, those of each stage, and the change in the rows of the fixed unknowns.
        """
        weights = np.r_[1, _WEIGHTS, 1]
        solved, true = combined(weights, gains), combined(weights, gains * self._of_gains[:, rows])
        if inflows is not None:
            solved, true = (
                solved + combined(_WEIGHTS, inflows * self.of_loads[:, rows].real),
                true + combined(_WEIGHTS, inflows),
            )
        # The factor kills its share of those who enter, and of all who are gained or lost on the way.
        first, solved, true = (one.reshape(len(number), -1, number.shape[1]) for one in (gains[0], solved, true))
        true[:, 0] += (number + first.sum(axis=1)) * (self.to_end[0, rows].real - 1) + (solved - true).sum(axis=1)
        return true


@dataclass(frozen=True)
class ImexPropagator:
    """Carries those who move. Arrays have the axes (stage, segment, ...), and are None where they would be zero."""

    tools: Tools
    lengths: np.ndarray
    survival: Survival
    upwinds: list[Upwind]
    stages: list[list[Stage]]
    remainder: np.ndarray | None = None  # the explicit mortality at the sites
    landings: Landings | None = None  # which are explicit too
    loads: np.ndarray | None = None
    inflows: np.ndarray | None = None  # this rank's sums of the loads, by way of gaining
    given: np.ndarray | None = None  # the fixed densities

    def __call__(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        after, gains = self.solve(values, rows, continuous)
        inflows = None if self.inflows is None else self.lengths[rows, None] * self.inflows[:, rows]
        return after, self.survival.flows(rows, self.tools.space.sites.accounts(values), gains, inflows)

    def _through_edges(self, residuals: np.ndarray) -> np.ndarray:
        return np.asarray(residuals[:, self.tools.batches.fixed].real @ self.tools.edges)

    def _explicit_losses(self, stage: int, rows: slice, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each after its way of gaining."""
        if self.remainder is not None:
            yield 0, self.remainder[stage, rows] * values
        if self.landings:
            yield self.tools.jumps, -self.landings(stage, rows, values)

    def solve(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The densities after these segments, and their gains as ``Survival.flows`` takes them."""
        space, batches, plain, survival = self.tools.space, self.tools.batches, self.tools.plain, self.survival
        lengths, upwinds = self.lengths[rows, None], self.upwinds[rows]
        unknowns, gains = space.unknowns(values), np.zeros((len(STAGES) + 2, len(values), self.tools.edges.shape[1]))
        if (rough := ~continuous | (self.given is not None)).any():
            masses, loads = [plain.mass] * int(rough.sum()), space.loads(plain.loads, values[rough])
            unknowns[rough] = batches.solve(masses, loads, None if self.given is None else self.given[0, rows])
            gains[0, rough] = self._through_edges(batches.times(masses, unknowns[rough]) - loads)
        unknowns *= survival.to_end[0, rows]
        masses = [upwind.mass for upwind in upwinds]
        start = batches.times(masses, unknowns)
        step = Stages(ARK3, start, additive=(is_additive := self.remainder is not None or bool(self.landings)))
        slopes, explicit = step.implicit, step.explicit
        for index, _, right in step:
            stages = self.stages[index][rows]
            load = None if self.loads is None else self.loads[index, rows] * (lengths * survival.of_loads[index, rows])
            given = None if self.given is None else self.given[index, rows] * survival.to_end[index, rows]
            if index:
                right = right if load is None else right + DIAGONAL * load
                unknowns = batches.solve([stage.system for stage in stages], right, given)
            if is_additive:
                explicit[index], count = 0, space.sites.species
                for way, lost in self._explicit_losses(index, rows, space.at_sites(unknowns)):
                    explicit[index] += (loads := lengths * loads_of(space, upwinds, lost))
                    gains[1 + index, :, way * count : (way + 1) * count] -= loads.real @ self.tools.species
                gains[1 + index] += self._through_edges(explicit[index])
            np.multiply(lengths, batches.times([stage.operator for stage in stages], unknowns), out=slopes[index])
            if load is not None:
                slopes[index] -= load
            gains[1 + index] += lengths * _gains(stages, unknowns.real) + self._through_edges(slopes[index])
        if is_additive:
            unknowns = unknowns - batches.solve(masses, step.remainder())
        if self.tools.has_edges:
            gains[-1] = self._through_edges(batches.times(masses, unknowns) - start)
        return space.at_sites(unknowns), gains


@dataclass(frozen=True)
class DensePropagator:
    """The propagator of equal segments on a small mesh, which is one dense product with the response to each site."""

    responses: np.ndarray  # (sites, sites)
    gains: np.ndarray  # as those of ``ImexPropagator.solve``, with a row for each site
    survival: Survival
    sites: Sites

    @staticmethod
    def responses_of(
        tools: Tools, length: float, upwind: Upwind, stages: tuple[Stage, ...], dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first two fields, for a segment without sources or explicit mortality."""
        count = tools.space.sites.count
        survival = Survival(np.zeros((len(STAGES), count, 1)))
        segments = ImexPropagator(
            tools, np.full(count, length), survival, [upwind] * count, [[one] * count for one in stages]
        )
        return segments.solve(np.eye(count, dtype=dtype), slice(None), np.full(count, False))

    def __call__(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        survival, gains = self.survival.to_end[0, rows], values.real @ self.gains
        gains[1:] *= survival.real
        after = (
            linearly(lambda real: real @ self.responses, values)
            if np.isrealobj(self.responses)
            else values @ self.responses
        )
        return survival * after, self.survival.flows(rows, self.sites.accounts(values), gains, None)


def _mean(hazards: np.ndarray) -> np.ndarray:
    """The mean of exp(−z s) over s from 0 to 1."""
    slight = np.abs(hazards.real) < 1e-4
    return np.where(slight, 1 - hazards / 2 + hazards**2 / 6, -np.expm1(-hazards) / np.where(slight, 1, hazards))


def _gains(stages: list[Stage], unknowns: np.ndarray) -> np.ndarray:
    if stages.count(stages[0]) == len(stages):
        return np.asarray(unknowns @ stages[0].gains.T)
    return np.einsum("lwn,ln->lw", np.array([stage.gains for stage in stages]), unknowns)


def loads_of(space: SiteSpace, upwinds: list[Upwind], values: np.ndarray) -> np.ndarray:
    """The loads of values at the sites, each vector tested as its own segment is."""
    if upwinds.count(upwinds[0]) == len(upwinds):
        return space.loads(upwinds[0].loads, values)
    loads = np.empty((len(values), space.basis.size), values.dtype)
    for upwind in dict.fromkeys(upwinds):
        chosen = np.array([one is upwind for one in upwinds])
        loads[chosen] = space.loads(upwind.loads, values[chosen])
    return loads
