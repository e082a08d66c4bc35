"""One leg of the cohorts that disperse: M u' + A u + (μ u) = loads, by an implicit-explicit Runge-Kutta scheme.

The mortality that is the same everywhere is taken out as a factor, so that its survival is exact. A reference for the
rest stays in the matrix, which therefore serves for as long as the rates keep near it. What remains is explicit.
"""

from dataclasses import dataclass

import numpy as np

from popfem.problems.age_dispersal.assembly import Upwind
from popfem.problems.age_dispersal.sites import SiteSpace
from popfem.solvers.batches import Batches, Entries

#: The two halves of Kennedy and Carpenter's ARK3(2)4L[2]SA. The implicit one is L-stable, and has stages of order 2.
DIAGONAL = 1767732205903 / 4055673282236
_IMPLICIT = np.array(
    [
        [0, 0, 0, 0],
        [DIAGONAL, DIAGONAL, 0, 0],
        [2746238789719 / 10658868560708, -640167445237 / 6845629431997, DIAGONAL, 0],
        [1471266399579 / 7840856788654, -4482444167858 / 7529755066697, 11266239266428 / 11593286722821, DIAGONAL],
    ]
)
_EXPLICIT = np.array(
    [
        [0, 0, 0, 0],
        [2 * DIAGONAL, 0, 0, 0],
        [5535828885825 / 10492691773637, 788022342437 / 10882634858940, 0, 0],
        [6485989280629 / 16251701735622, -4246266847089 / 9704473918619, 10755448449292 / 10357097424841, 0],
    ]
)
STAGES, _WEIGHTS = _IMPLICIT.sum(axis=1), _IMPLICIT[-1]


@dataclass(frozen=True, eq=False)
class Stage:
    """A, the matrix M + γ·length·A of a stage's equation, and the rows that take u to its gains in each way."""

    operator: Entries
    system: Entries
    gains: np.ndarray


@dataclass(frozen=True)
class Tools:
    """What all carriers of one mesh share. ``edges`` has each fixed unknown's share in each way of gaining."""

    space: SiteSpace
    batches: Batches
    plain: Upwind
    edges: np.ndarray  # (fixed unknowns, ways)
    has_edges: bool  # on any rank


@dataclass(frozen=True)
class Dispersing:
    """The carrier of those who move. Arrays have the axes (stage, leg, ...), and are None where they would be zero.

    It solves for u times its survival to the end of the leg, which is u itself at that end.
    """

    tools: Tools
    lengths: np.ndarray
    hazards: np.ndarray  # of the factor, from the beginning of the leg
    upwinds: list[Upwind]
    stages: list[list[Stage]]
    remainder: np.ndarray | None  # the explicit mortality at the sites
    loads: np.ndarray | None
    inflows: np.ndarray  # this rank's sums of the loads, by way of gaining
    given: np.ndarray | None  # the fixed densities

    def _loads_of(self, values: np.ndarray, rows: slice) -> np.ndarray:
        return loads_of(self.tools.space, self.upwinds[rows], values)

    def _entering(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns of densities that are projected where they need it, and what fixed edges gain by that."""
        space, batches, plain, edges = self.tools.space, self.tools.batches, self.tools.plain, self.tools.edges
        unknowns, gained = space.unknowns(values), np.zeros((len(values), edges.shape[1]))
        if (rough := ~continuous | (self.given is not None)).any():
            masses, loads = [plain.mass] * int(rough.sum()), space.loads(plain.loads, values[rough])
            unknowns[rough] = batches.solve(masses, loads, None if self.given is None else self.given[0, rows])
            gained[rough] = (batches.times(masses, unknowns[rough]) - loads).real[:, batches.fixed] @ edges
        return unknowns, gained

    def __call__(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        space, batches, edges = self.tools.space, self.tools.batches, self.tools.edges
        lengths, hazards, masses = (
            self.lengths[rows, None],
            self.hazards[:, rows, None],
            [one.mass for one in self.upwinds[rows]],
        )
        survivals = np.exp(hazards - hazards[-1])
        # Where that survival is steep, these make a constant load and a constant flow come out exactly.
        for_loads, for_flows = (
            _mean(hazards[-1]) / np.tensordot(_WEIGHTS, np.exp(-np.multiply.outer(shares, hazards[-1])), 1)
            for shares in (1 - STAGES, STAGES)
        )
        entering, flows = self._entering(values, rows, continuous)
        unknowns = entering * survivals[0]
        start = batches.times(masses, unknowns)
        slopes, remainders = np.zeros((2, len(STAGES), *start.shape), start.dtype)  # of −length·M u'
        gains = np.zeros((len(STAGES), *flows.shape))

        for index, of_legs in enumerate(self.stages):
            stages = of_legs[rows]
            load = 0.0 if self.loads is None else self.loads[index, rows] * (lengths * survivals[index] * for_loads)
            given = None if self.given is None else self.given[index, rows] * survivals[index]
            if index:
                systems, right = (
                    [stage.system for stage in stages],
                    start - np.tensordot(_IMPLICIT[index, :index], slopes[:index], 1),
                )
                right = right if self.loads is None else right + DIAGONAL * load
                explicit = 0.0 if self.remainder is None else np.tensordot(_EXPLICIT[index], remainders, 1)
                unknowns = batches.solve(systems, right - explicit if self.remainder is not None else right, given)
            if self.remainder is not None:
                remainders[index] = lengths * self._loads_of(
                    self.remainder[index, rows] * space.at_sites(unknowns), rows
                )
                if index == len(STAGES) - 1:  # the last stage becomes the new state once it has the right weights
                    unknowns = batches.solve(systems, right - np.tensordot(_WEIGHTS, remainders, 1), given)
                gains[index, :, 0] = -remainders[index].real.sum(axis=1)
            slopes[index] = lengths * batches.times([stage.operator for stage in stages], unknowns) - load
            gains[index] += lengths * _gains(stages, unknowns.real)
            gains[index] += (slopes[index][:, batches.fixed] + remainders[index][:, batches.fixed]).real @ edges

        held = (
            0.0
            if not self.tools.has_edges
            else (batches.times(masses, unknowns) - start).real[:, batches.fixed] @ edges
        )
        inflows, survivals, hazard = lengths * self.inflows[:, rows], survivals.real, hazards[-1].real
        scaled = np.tensordot(_WEIGHTS, gains + inflows * survivals * for_loads.real, 1) + held
        true = np.tensordot(_WEIGHTS, gains / survivals * for_flows.real + inflows, 1) + held * np.exp(
            np.minimum(hazard, 2) / 2
        )
        # The factor kills its share of those who enter, and of all who are gained or lost on the way.
        number = values.real @ space.sites.weights + flows.sum(axis=1)
        flows += true
        flows[:, 0] += number * np.expm1(-hazard[:, 0]) + (scaled - true).sum(axis=1)
        return space.at_sites(unknowns), flows


def _mean(hazards: np.ndarray) -> np.ndarray:
    """The mean of exp(−z s) over s from 0 to 1."""
    slight = np.abs(hazards.real) < 1e-4
    return np.where(slight, 1 - hazards / 2 + hazards**2 / 6, -np.expm1(-hazards) / np.where(slight, 1, hazards))


def _gains(stages: list[Stage], unknowns: np.ndarray) -> np.ndarray:
    if stages.count(stages[0]) == len(stages):
        return np.asarray(unknowns @ stages[0].gains.T)
    return np.einsum("lwn,ln->lw", np.array([stage.gains for stage in stages]), unknowns)


def loads_of(space: SiteSpace, upwinds: list[Upwind], values: np.ndarray) -> np.ndarray:
    """The loads of values at the sites, each vector tested as its own leg is."""
    if upwinds.count(upwinds[0]) == len(upwinds):
        return space.loads(upwinds[0].loads, values)
    loads = np.empty((len(values), space.basis.size), values.dtype)
    for upwind in dict.fromkeys(upwinds):
        chosen = np.array([one is upwind for one in upwinds])
        loads[chosen] = space.loads(upwind.loads, values[chosen])
    return loads
