"""Events among cohorts, and the steps between them. Every method is collective.

An event may fall inside a step. The population of that moment is then projected on the age cells, which keeps the
number in each, and the steps begin anew. Those who are born or released by an event keep one exact age.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from popfem.cases.events import within
from popfem.cases.formulas import Formula
from popfem.cases.loading import located
from popfem.problems.structured.cohorts.per_head import by_species, coefficient
from popfem.problems.structured.cohorts.population import WHOLE, Population
from popfem.problems.structured.cohorts.released import exact_age
from popfem.problems.structured.cohorts.state import State, hazards_of, projected
from popfem.problems.structured.cohorts.step import Census
from popfem.problems.structured.cohorts.stepper import Stepper
from popfem.problems.structured.cohorts.vital import Totals
from popfem.runtime.errors import InputError


def _cuts(population: Population, share: float) -> np.ndarray:
    """The ages, in steps, between which the rates and the density at this share of a step are smooth."""
    lattice = population.lattice
    return np.r_[lattice.pieces[lattice.pieces <= lattice.cells], np.arange(lattice.cells) + share]


def state_at(census: Census) -> State:
    """The population inside a step, as a state to begin from."""
    step, population = census.step, census.step.population
    lattice, time = population.lattice, step.start + population.lattice.step * census.share
    hazards = hazards_of(population, census.followed, lattice.cells, time)
    values = projected(population, census.followed, hazards, _cuts(population, census.share), lattice.degree + 3)
    if lattice.is_open:
        values[-1] = census.oldest() / lattice.step
    released = np.array([path.number(census.share) for path in step.released]).reshape(step.before.released.shape)
    return State.of(population, values, hazards, released, step.before.ages + lattice.step * census.share)


class Event:
    """One event of a population's case. Its gains are linear in the densities, though not in the totals."""

    def __init__(self, population: Population, index: int) -> None:
        self._population, self.index, self._key, case = population, index, f"event.{index + 1}", population.case
        table, gains, names = case.event[index], case.gains(index), case.densities.values()

        def part(of: str | None) -> dict[str | None, Formula | None]:
            return {kind: coefficient(gain, names, of) for kind, gain in gains.items()}

        self._slopes = [by_species(population, self._key, part(name)) for name in names]
        self.added = by_species(population, self._key, {} if population.is_sparse else part(None), per_head=False)
        births = table.births and within(table.place and case.inside(table.place), table.births.tree)
        self.births = by_species(population, self._key, dict.fromkeys(filter(table.acts_on, case.kinds), births))
        self.names = {name for one in (*gains.values(), births) if one for name in one.names}

    def changed(self, time: float, totals: Totals, ages: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What it makes of those who are there at these ages, before any spread."""
        sites = self._population.sites
        each = zip(self._slopes, np.moveaxis(sites.by_species(values), 1, 0), strict=True)
        return sum((rate(ages, 0 * ages + time, totals) * np.tile(u, sites.species) for rate, u in each), values)

    def __call__(self, stepper: Stepper, time: float, state: State) -> State:
        """The state just after it."""
        population, lattice, sites = self._population, self._population.lattice, self._population.sites
        census = stepper.census(time, state)
        census = census if population.is_sparse else census.with_totals(self.names)
        totals = census.step.totals
        changed = partial(self.changed, time, totals)

        def density(ages: np.ndarray) -> np.ndarray:
            return np.asarray(changed(ages, census.followed(ages)) + self.added(ages, 0 * ages + time, totals))

        hazards, last = state.hazards * (not self.added.pieces), lattice.last
        values = projected(population, density, hazards, _cuts(population, 0.0), lattice.degree + 3)
        if lattice.is_open:
            values[-1] = changed(np.full(lattice.degree + 1, last), state.values[-1])
        ages = np.array(list(map(exact_age, state.ages)))
        groups = list(zip(ages.tolist(), changed(ages, state.released), strict=True)) if len(ages) else []
        if self.births.pieces:
            young = replace(census, step=replace(census.step, released=[])).weighted(self.births)
            young = young + (self.births(ages, 0 * ages + time, totals) * state.released).sum(axis=0)
            groups.append((0.0, population.born(young) / population.divisor))
        spread = partial(population.setting.spread, self.index)
        values, groups = spread(values), [(age, spread(number)) for age, number in groups]
        groups += [] if population.is_sparse else population.setting.releases(self.index, time)
        kept: dict[float, np.ndarray] = {}
        for age, number in groups:
            if age < last - WHOLE * lattice.step:
                kept[age] = kept.get(age, 0) + number
            elif lattice.is_open:
                values[-1] += number / lattice.step
        after = State.of(population, values, hazards, np.reshape([*kept.values()], (len(kept), sites.count)), [*kept])
        if not np.isfinite(sites.total(after.number)):
            message = f"leaves a density that is not finite at t = {time:.6g}. Guard it with max() or where()."
            raise InputError(located(population.case.path, self._key, message))
        return after


class Events:
    """All those of a stepper's population."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self._population = stepper, stepper.population
        self._each = [Event(self._population, index) for index in range(len(self._population.case.event))]

    def step(self, index: int, state: State) -> tuple[Census, State]:
        """The population at the end of the step with this index, before any events, and its state."""
        population = self._population
        step, after = self.stepper(float(population.starts[index]), state)
        census = step.at(float(population.ends[index]))
        return census, state_at(census) if self._each and census.share < 1 else after

    def happen(self, time: float, state: State) -> State:
        """The state after those of this time, if there are any."""
        for event in self.at(time):
            state = event(self.stepper, time, state)
        return state

    def at(self, time: float) -> list[Event]:
        """Those of this time, in order."""
        return [self._each[index] for index in self._population.events.get(time, ())]
