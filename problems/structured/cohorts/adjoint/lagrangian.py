"""The Lagrangian of cohorts, and its derivatives by complex steps. Every method is collective.

With z the worth of an individual, ζ that of a birth and η that of each total, its density in age and space is

    j(u) + (ζ β + Σ η · weight − μ z) u + f z + (movement),    and ζ R besides.

That is local, so one complex step gives a derivative at every age and site at once. A density has a row for each age
of a level, and one more for the recruits. The ``worth`` has a row for each η, and then ζ.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from popfem.cases.formulas import Formula
from popfem.cases.syntax import Node
from popfem.problems.sensitivity import vital_rates
from popfem.problems.spatial.adjoint.figure import LOSS
from popfem.problems.spatial.adjoint.lagrangian import Gradient, Wanted
from popfem.problems.structured.cohorts.adjoint.goals import Goal
from popfem.problems.structured.cohorts.adjoint.levels import Level
from popfem.problems.structured.cohorts.events import Event
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.propagation import Movement
from popfem.problems.structured.cohorts.vital import NOBODY, Totals
from popfem.problems.structured.rates import initial_rate
from popfem.runtime.tangents import TANGENT

type Density = Callable[[Level], np.ndarray]


@dataclass(frozen=True)
class Outside:
    """The ``population`` without the habitats. It is thinner by a factor at each site, where individuals gather."""

    population: Population
    thinning: np.ndarray | float
    areas: np.ndarray  # of the habitats in each cell, which holds so many sites:
    points: int


class Medium(Protocol):
    """What the adjoint needs of a habitat, or of one place."""

    #: The weights of the sites in the local total at each probe.
    probes: list[np.ndarray]
    outside: Outside | None  # if LOSS is wanted

    @property
    def movement(self) -> Movement | None:
        """The transposed one, which carries weights · z."""

    @property
    def weights(self) -> np.ndarray | float:
        """At each site."""

    def spread(self, index: int, z: np.ndarray) -> np.ndarray:
        """The transpose of the spread of an event."""

    def moved(self, level: Level, z: np.ndarray) -> np.ndarray | float:
        """The density of the Lagrangian's part in the movement, (ages, sites), as far as that is local."""

    def by_totals(self, level: Level, z: np.ndarray) -> np.ndarray | float:
        """The derivative of the rest by each total, at each site."""

    def gradient(self, level: Level, z: np.ndarray, per_head: np.ndarray) -> Gradient:
        """Its other derivatives, given what one individual gives in each unit of time."""

    def mapped(self, level: Level, density: np.ndarray) -> np.ndarray:
        """A density as the loads of a map."""


class Lagrangian:
    """That of one goal. Where it has a ``share``, the goal counts so many times."""

    def __init__(self, population: Population, medium: Medium, goal: Goal, wanted: Wanted, is_sparse: bool) -> None:
        self.population, self.medium, self.goal, self._wanted = population, medium, goal, wanted
        self._is_sparse, self._sites, self._scope = is_sparse, population.sites, population.setting.scope
        #: The totals that it depends on.
        self.names = [name for name in population.weights if name in {*population.crowding, *goal.names}]
        self._nudges: dict[str, np.ndarray] = {}

    def _counted(self, worth: np.ndarray, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray | float:
        """Σ η · weight."""
        each = zip(totals.names, worth, strict=False)
        return sum(self.population.weights[name](ages, times, totals) * own for name, own in each)

    def per_head(
        self, worth: np.ndarray, share: float, ages: np.ndarray, times: np.ndarray, totals: Totals
    ) -> np.ndarray:
        """What one individual gives in each unit of time: to the figure, the totals and the births, but for broods."""
        population, goal = self.population, self.goal
        found = (population.fertility(ages, times, totals) + self._nudges.get("fertility", 0)) * worth[-1]
        found = found + self._counted(worth, ages, times, totals)
        return np.asarray(found + share * goal.weight * goal.per_head(ages, times, totals) if share else found)

    def given(self, worth: np.ndarray, share: float, level: Level) -> np.ndarray:
        """The density of what all give."""
        recruited = partial(self.population.recruited, np.array([level.time]))
        recruits = recruited(level.totals)
        recruits = recruits - recruited(NOBODY) if self._is_sparse else recruits + self._nudges.get("recruits", 0)
        found = level.numbers * self.per_head(worth, share, *level.clocks)
        return np.r_[found + share * level.widths[:, None] * self.goal.constant(*level.clocks), recruits * worth[-1]]

    def of_goal(self, share: float, level: Level) -> np.ndarray:
        """The density of the goal alone."""
        worth = np.zeros((len(level.totals.names) + 1, self._sites.count))
        worth[-1] = self.goal.births
        return self.given(worth, share, level)

    def running(self, z: np.ndarray, worth: np.ndarray, share: float, level: Level) -> np.ndarray:
        """The whole density."""
        population, nudge = self.population, self._nudges.get
        gains = level.widths[:, None] * (population.migrants(*level.clocks) + nudge("source", 0))
        gains = gains - level.numbers * (population.mortality.rate(*level.clocks) + nudge("mortality", 0))
        return self.given(worth, share, level) + _with_recruits(z * gains + self.medium.moved(level, z))

    def of_event(self, event: Event, z: np.ndarray, newborn: np.ndarray, level: Level) -> np.ndarray:
        """The density of the worth of what an event leaves, given z and the worth of a birth before its spread."""
        after = event.changed(level.time, level.totals, level.ages, level.numbers)
        after = after + level.widths[:, None] * event.added(*level.clocks)
        return _with_recruits(z * after + newborn * event.births(*level.clocks) * level.numbers)

    def of_start(self, z: np.ndarray, level: Level) -> np.ndarray:
        """The same for the initial density."""
        case = self.population.case
        start = self.population.rate(lambda kind, _: ((one := initial_rate(case, kind)).key, one.given))
        return _with_recruits(z * level.widths[:, None] * start(*level.clocks))

    def by_totals(self, density: Density, level: Level, others: np.ndarray | float = 0.0) -> np.ndarray:
        """η: the derivative of a density's integral by each total, with some ``others`` added."""
        totals, found = level.totals, np.zeros((len(level.totals.names), self._sites.count)) + others
        for index, name in enumerate(totals.names):
            size = TANGENT * (self._sites.peaks(totals.coefficients[index])[0] or 1)
            moved = totals.coefficients + 1j * size * (np.arange(len(found)) == index)[:, None, None]
            own = _tangent(density, replace(level, totals=replace(totals, coefficients=moved))).sum(axis=0) / size
            found[index] = self.population.pooled(name, own + found[index])
        return found

    def through(self, density: Density, level: Level, measures: bool) -> tuple[np.ndarray, Gradient]:
        """z just before an instant, and if it ``measures`` the gradient, given the density of what is left."""
        sites, lattice, worth = self._sites, self.population.lattice, self.by_totals(density, level)

        def whole(level: Level) -> np.ndarray:
            return density(level) + _with_recruits(self._counted(worth, *level.clocks) * level.numbers)

        moved = (replace(level, numbers=level.numbers + 1j * (sites.kinds == kind)) for kind in range(sites.species))
        z = np.hstack([sites.by_species(_tangent(whole, one)[:-1]).sum(axis=1) for one in moved])
        is_alive = lattice.is_open | (level.ages < lattice.last)
        return z * is_alive[:, None], self.gradient(whole, level) if measures else Gradient()

    def _disturbed(self, name: str) -> Iterator[Node]:
        """As the scope has it, and for a vital rate too."""
        case = self.population.case
        if name in self._scope.values or name in self._scope.placed:
            yield from self._scope.disturbed(name)
            return
        kind, rate = vital_rates(case)[name]
        self._nudges[rate] = 1j * TANGENT * np.array([kind in (None, one) for one in case.kinds])[self._sites.kinds]
        yield 1.0
        self._nudges.clear()

    def gradient(self, density: Density, level: Level) -> Gradient:
        """The derivatives of a density's integral."""
        wanted, sites, found = self._wanted, self._sites, Gradient()
        parameters = np.zeros(len(wanted.parameters))
        density(level)  # which shows the scope all its formulas
        for name in dict.fromkeys([*wanted.parameters, *wanted.fields]):
            for tree in self._disturbed(name):
                slopes = _tangent(density, level) / TANGENT
                if name in wanted.fields:
                    found += Gradient(loads=self._loads(name, tree, density, level, slopes))
                if name in wanted.parameters:
                    factor = self._scope.numbers(name, Formula("", tree), sites.points).real
                    parameters[wanted.parameters.index(name)] += sites.total(factor * slopes.sum(axis=0))
        return replace(found, parameters=parameters)

    def _loads(self, name: str, tree: Node, density: Density, level: Level, slopes: np.ndarray) -> dict[Any, Any]:
        """Those of a map. What is per head follows the pixels as the individuals do, if they all gather alike."""
        medium, weights = self.medium, {self._sites.preferences.get(place, 1.0) for place in self._sites.habitats}
        if tree != 1.0 or len(weights) > 1 or (weight := weights.pop()) == 1.0:
            return {(name, tree): medium.mapped(level, slopes)}
        heads = _with_recruits(_tangent(density, replace(level, widths=0 * level.widths))[:-1] / TANGENT)
        return {
            (name, weight): medium.mapped(level, heads / medium.weights),
            (name, 1.0): medium.mapped(level, slopes - heads),
        }

    def losses(self, z: np.ndarray, worth: np.ndarray, share: float, level: Level) -> Gradient:
        """LOSS: what the habitats add at the same unknowns, per area of them. The medium's gradient has the rest."""
        if not (outside := self.medium.outside):
            return Gradient()
        bare, fewer = copy(self), replace(level, numbers=level.numbers * outside.thinning)
        bare.population, totals = (
            outside.population,
            replace(level.totals, coefficients=level.totals.coefficients * outside.thinning),
        )
        found = self.running(z, worth, share, fewer) - bare.running(z, worth, share, replace(fewer, totals=totals))
        found -= _with_recruits(self._counted(worth, *level.clocks) * (level.numbers - fewer.numbers))
        gains = (found.sum(axis=0) * self._sites.weights).reshape(-1, outside.points).sum(axis=1)
        per_area = np.divide(gains, outside.areas, out=0 * gains, where=outside.areas > 0).repeat(outside.points)
        return Gradient(loads={(LOSS, 1.0): self.medium.mapped(level, per_area[None])})

    def figure(self, level: Level) -> float:
        """The goal at a level, or its gain in each unit of time."""
        return float(self._sites.total(self.of_goal(1, level).sum(axis=0)))


def _with_recruits(density: np.ndarray) -> np.ndarray:
    return np.pad(density, ((0, 1), (0, 0)))


def _tangent(density: Density, level: Level) -> np.ndarray:
    with np.errstate(all="ignore"):  # a formula may be undefined where it does not hold
        return np.nan_to_num(density(level).imag, posinf=0, neginf=0)
