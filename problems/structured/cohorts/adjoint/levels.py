"""The population at one time as a quadrature rule in age, and the record of a run. Every method is collective."""

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from popfem.problems.structured.cohorts.events import Event, Events
from popfem.problems.structured.cohorts.lattice import without_repeats
from popfem.problems.structured.cohorts.released import exact_age
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.step import Census
from popfem.problems.structured.cohorts.vital import NOBODY, Totals

#: Of a step: how far inside its ends a leg is looked at, as the rates may jump there.
INSIDE = 1e-6
_KEPT = 2**24  # numbers in the levels that a tape holds at once, unless the root of its steps asks for more
#: Of a sub-step: the times before an instant at which there are further levels.
_GRADED = 4.0 ** -np.arange(1, 6)

#: Ages in order, and the widths that they stand for.
type Nodes = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Level:
    """The ``numbers`` per area (ages, sites) at the ``nodes``, then in any open class, and then in each release.

    ``widths`` weigh whatever does not depend on the numbers, such as a source. For a sparse population they are 0.
    """

    time: float
    nodes: Nodes
    ages: np.ndarray
    widths: np.ndarray
    numbers: np.ndarray
    totals: Totals

    @classmethod
    def of(cls, census: Census, nodes: Nodes, names: Collection[str], is_sparse: bool) -> "Level":
        """With the totals of these names."""
        (ages, widths), step, lattice = nodes, census.step, census.step.population.lattice
        others = [(lattice.last + lattice.step / 2, census.oldest())] if lattice.is_open else []
        others += [
            (exact_age(one.age + lattice.step * census.share), one.number(census.share)) for one in step.released
        ]
        return cls(
            step.start + lattice.step * census.share,
            nodes,
            np.r_[ages, [age for age, _ in others]],
            np.r_[widths * (not is_sparse), np.zeros(len(others))],
            np.vstack([census.followed(ages) * widths[:, None], *(number for _, number in others)]),
            census.with_totals(names).step.totals if names else NOBODY,
        )

    @property
    def clocks(self) -> tuple[np.ndarray, np.ndarray, Totals]:
        """The arguments of a rate."""
        return self.ages, np.full(len(self.ages), self.time), self.totals


@dataclass(frozen=True)
class Leg:
    """Some levels between which the rates are smooth in time, and the lengths from each to the next.

    In the integral over each such sub-step, the ``earlier`` level has this share, and the later one the rest.
    """

    levels: list[Level]
    lengths: np.ndarray
    earlier: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Those of each level in each sub-step."""
        shape = len(self.levels), len(self.lengths)
        return np.asarray((np.eye(*shape) * self.earlier + np.eye(*shape, k=-1) * (1 - self.earlier)) * self.lengths)


type Record = Leg | tuple[Event, Level]


class Tape:
    """The legs of a run, and its events with the levels just before them.

    If they are too many, only the states at the starts of some stretches are kept, and each is marched again.
    """

    def __init__(self, events: Events, start: State, names: Collection[str], is_sparse: bool) -> None:
        population = events.stepper.population
        self._events, self._names, self._is_sparse, lattice = events, names, is_sparse, population.lattice
        width, count = lattice.step / lattice.degree, lattice.degree * lattice.cells
        self._nodes = width * (np.arange(count) + 0.5), np.full(count, width)
        size = count * (lattice.degree + 1) * population.sites.gather(np.array(population.sites.count)).sum()
        stride = max(math.isqrt(population.steps), _KEPT // size)
        self._stretches = list(itertools.batched(range(-1, population.steps), stride + 1))
        self._starts = [start]
        for stretch in self._stretches:
            self._last, census, state = self._marched(stretch, self._starts[-1], stretch is self._stretches[-1])
            self._starts.append(state)
        #: Before any event at the start, and after any at the end.
        self.first, self.last = self._level(events.stepper.census(population.start, start)), self._level(census)

    def _level(self, census: Census, more: Collection[str] = ()) -> Level:
        totals = set() if self._is_sparse else census.step.population.weights.keys() & {*more}
        return Level.of(census, self._nodes, {*self._names, *totals}, self._is_sparse)

    def _marched(self, steps: tuple[int, ...], state: State, records: bool) -> tuple[list[Record], Census, State]:
        """Through these steps and the events at their ends. The step −1 ends at the start."""
        stepper, population, found = self._events.stepper, self._events.stepper.population, list[Record]()
        for index in steps:
            time = float(population.ends[index]) if index >= 0 else population.start
            if index >= 0:
                census, state = self._events.step(index, state)
                found += self._legs(census) if records else ()
            for event in self._events.at(time):
                found += [(event, self._level(stepper.census(time, state), event.names))] if records else []
                census = stepper.census(time, state := event(stepper, time, state))
        return found, census, state

    def _legs(self, end: Census) -> Iterator[Leg]:
        population, lattice = end.step.population, end.step.population.lattice
        passing = (lattice.breaks - one.age / lattice.step for one in end.step.released)  # an age at which a rate jumps
        cuts = np.concatenate([population.time_cuts(end.step.start), *passing]).round(8)
        cuts = without_repeats(cuts.clip(0, end.share))
        pauses = (np.array([population.start, *population.events, population.case.end]) - end.step.start) / lattice.step
        pause, has_space = pauses[pauses > INSIDE].min(), population.sites.points is not None
        for low, high in itertools.pairwise(cuts):
            shares = np.r_[low, lattice.nodes[(low + INSIDE < lattice.nodes) & (lattice.nodes < high - INSIDE)], high]
            if has_space and pause - high < INSIDE:
                shares = np.r_[shares[:-1], high - (high - shares[-2]) * _GRADED, high]
            # An instant may leave jumps in space, which blur like the root of the time. So the rule is the trapezoidal
            # one in that root for z, and leaves out the first level for u.
            roots = np.sqrt(np.abs(pause - shares)) if has_space else 1 + 0 * shares
            earlier = roots[:-1] / (roots[:-1] + roots[1:])
            earlier[0] *= not (has_space and np.abs(pauses - low).min() < INSIDE)
            inset = min(INSIDE, np.diff(shares).min() / 2)
            levels = [self._level(Census(end.step, share)) for share in shares.clip(low + inset, high - inset)]
            yield Leg(levels, lattice.step * np.diff(shares), earlier)

    def __reversed__(self) -> Iterator[Record]:
        yield from reversed(self._last)
        for stretch, state in reversed(list(zip(self._stretches[:-1], self._starts, strict=False))):
            yield from reversed(self._marched(stretch, state, True)[0])
