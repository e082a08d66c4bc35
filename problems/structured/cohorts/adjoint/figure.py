"""One figure of cohorts with its gradient, at a solution or for ever new rates. Everything is collective.

A rate is taken as a figure of a population that has its stable shape, and is far too sparse to crowd.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from popfem.analyses.periodic import settled_cycle
from popfem.analyses.summary import Address, name_of
from popfem.meshes.quadrature import gauss_on
from popfem.problems.spatial.adjoint.lagrangian import Gradient, Wanted
from popfem.problems.structured.cohorts.adjoint.backward import Backwards
from popfem.problems.structured.cohorts.adjoint.goals import RATES, goal_of
from popfem.problems.structured.cohorts.adjoint.lagrangian import Lagrangian, Medium
from popfem.problems.structured.cohorts.adjoint.levels import Level, Tape
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.equilibrium import Equilibrium, GenerationMap
from popfem.problems.structured.cohorts.events import Events
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.renewal import Renewal
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.steady import AgedSolution
from popfem.problems.structured.cohorts.step import Census
from popfem.problems.structured.cohorts.stepper import Stepper
from popfem.problems.structured.cohorts.survivorship import Survivorship
from popfem.problems.structured.cohorts.vital import NOBODY
from popfem.runtime.errors import SolverError
from popfem.runtime.thresholds import NOTABLE, SPARSE, TRACE
from popfem.solvers.anderson import fixed_point
from popfem.solvers.operators import dominant_mode, solve_roughly

_SHARPER = 1e-3  # of the tolerance: that of each solve that is repeated in a search
_ENOUGH = 0.05  # the same for an adjoint after a period, or in a sub-step of a run
_PRODUCTS = 150  # lives, at most, for an adjoint at rest
_RATIOS = 6  # lives, in which the proportions of several vanishing totals settle


class Differentiated:
    """After each call, ``z`` is the adjoint of the ``level`` at the start or at rest, and ``newborn`` that at birth."""

    def __init__(self, dynamics: CohortDynamics, medium: Medium, address: Address, wanted: Wanted) -> None:
        self._dynamics, self._medium, self._address, self._wanted = dynamics, medium, address, wanted
        self._is_sparse, self._tolerance = address[-1] in RATES, dynamics.case.method.goal
        self._last: tuple[Renewal, Equilibrium] | None = None

    def update(self, parameters: Mapping[str, float]) -> None:
        """Take up these parameters, and any new plans."""
        self._dynamics.setting.scope.set(parameters)

    @property
    def newborn(self) -> np.ndarray:
        """At each site."""
        return self._backwards.newborn

    def __call__(self, known: AgedSolution | None = None) -> Gradient:
        """At a solution of the same resolution, or else at a new one."""
        dynamics, case = self._dynamics, self._dynamics.case
        self._begin(dynamics.population())  # which refuses a figure before anything is solved
        if self._is_sparse:
            return self._of_floquet() if case.seasons else self._of_rate()
        if case.is_cycle:
            sparse, mode = dynamics.growth()
            assert mode
            state = settled_cycle(cycles := dynamics.cycles(sparse, mode), sparse.growth_rate)
            if cycles.is_linear and not cycles.is_fed:
                raise self._lacking("nothing sets the size of the population")
            return self._periodic(cycles.periods.population, state)
        return self._of_run() if case.time else self._at_rest(known.equilibrium if known else None)

    def _lacking(self, cause: str) -> SolverError:
        return SolverError(f"{name_of(self._address)} has no derivative, as {cause}. Choose another figure.")

    def _begin(self, population: Population) -> Backwards:
        goal = goal_of(population, self._address, self._medium.probes)
        if self._medium.movement:
            self._medium.movement.forget()
        share = _SHARPER if self._dynamics.case.is_cycle or self._is_sparse else _ENOUGH
        lagrangian = Lagrangian(population, self._medium, goal, self._wanted, self._is_sparse)
        self._backwards = Backwards(lagrangian, share * self._tolerance)
        return self._backwards

    def _resting(self, census: Census) -> Level:
        """The level of a census, at Gauss's points. The adjoint is now that of its population."""
        lattice, backwards = census.step.population.lattice, self._begin(census.step.population)
        ages, widths = (
            lattice.step * one.ravel()
            for one in gauss_on(lattice.pieces[lattice.pieces <= lattice.cells], max(lattice.degree, 2))
        )
        self.level = Level.of(census, (ages, widths), backwards.lagrangian.names, self._is_sparse)
        return self.level

    def _units(self, births: np.ndarray) -> np.ndarray:
        """What makes the entries of a worth alike in size, and its plain norm that of its fields."""
        sites = self._dynamics.setting.sites
        sizes = np.array([sites.peaks(one[None])[0] for one in (*self.level.totals.coefficients, births)])
        return np.asarray(np.maximum(sizes / (sizes.max() + SPARSE), 1e-6)[:, None] * np.sqrt(sites.weights))

    def _flat(
        self, linear: Callable[[np.ndarray], np.ndarray], units: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        return lambda vector: (linear(vector.reshape(units.shape) / units) * units).ravel()

    def _at_rest(self, found: Equilibrium | None) -> Gradient:
        dynamics, sites = self._dynamics, self._dynamics.setting.sites
        if not found:
            sparse, near = self._last if self._last and not self._last[1].is_empty else (dynamics.growth()[0], None)
            self._last = sparse, (found := dynamics.equilibrium(dynamics.population(), sparse, near))
        level = self._resting(GenerationMap(dynamics.population()).census(found.unknowns))
        life, units = partial(self._backwards.life, level), self._units(found.unknowns[-1])
        left = self._flat(lambda worth: worth - life(worth, 0.0)[1], units)
        right = (life(0 * units, 1.0)[1] * units).ravel()
        worth = (
            solve_roughly(left, right, sites.shared, _SHARPER * self._tolerance, _PRODUCTS).reshape(units.shape) / units
        )
        self.z, again = life(worth, 1.0)
        missed, size = sites.peaks(np.array([(again - worth) * units, right.reshape(units.shape)]))
        if not missed <= self._tolerance * size:
            raise self._lacking("the equilibrium is one of a family, or on a threshold")
        return self._backwards.gradient(level, self.z, again, 1.0)

    def _of_rate(self) -> Gradient:
        """R₀ is the number by which births must be divided for the growth rate to be 0."""
        dynamics, sites, sparse = self._dynamics, self._dynamics.setting.sites, self._dynamics.growth()[0]
        is_rate = self._address[-1] == "growth_rate"
        births = sparse.mode if is_rate else sparse.generation
        if births is None or sparse.growth_rate is None or not (is_rate or math.isfinite(sparse.net_reproduction)):
            raise self._lacking("nobody reproduces, or somebody does for ever")
        rate, divisor = (sparse.growth_rate, 1.0) if is_rate else (0.0, sparse.net_reproduction)
        population, totals = dynamics.population(frozen=True), NOBODY
        births = TRACE * births / sites.total(births)
        for _ in range(_RATIOS if len(population.crowding) > 1 else 1):
            life = Survivorship(population, totals, supplied=False)
            census = life.census(life.state(life.follow(births), rate)).with_totals(population.crowding)
            totals = census.step.totals
        level, backwards = self._resting(census), self._backwards
        life_of, units = partial(backwards.life, level, share=0.0, discount=rate, divisor=divisor), self._units(births)
        units = units * dynamics.mode_scaling()
        start = np.tile(np.sqrt(sites.weights), len(units))
        radius, mode, _ = dominant_mode(self._flat(lambda one: life_of(one)[1], units), start, sites.shared)
        self.z, worth = life_of(mode.reshape(units.shape) / units)
        if not abs(radius - 1) < 10 * NOTABLE:
            raise self._lacking("its mode is too rough, as where nobody moves")
        size = sites.total((self.z * level.numbers).sum(axis=0) if is_rate else backwards.newborn * births / divisor)
        found = backwards.gradient(level, self.z, worth, 0.0).scaled(1 / float(size), rate if is_rate else divisor)
        self._normalise()
        return found

    def _normalise(self) -> None:
        """Give the best newborn the worth 1."""
        newborn, sites = self.newborn, self._dynamics.setting.sites
        size = sites.peaks(newborn[None])[0] * np.sign(sites.total(newborn))
        self.z, self._backwards.newborn = self.z / size, newborn / size

    def _tape(self, population: Population, state: State) -> Tape:
        events = Events(Stepper(population, _SHARPER * self._tolerance))
        tape = Tape(events, state, self._begin(population).lagrangian.names, self._is_sparse)
        self.level = tape.first
        return tape

    def _of_run(self) -> Gradient:
        tape = self._tape(population := self._dynamics.population(), self._dynamics.start(population))
        self.z, found = self._backwards.run(tape, 0 * tape.last.numbers)
        lagrangian = self._backwards.lagrangian
        return found + lagrangian.gradient(partial(lagrangian.of_start, self.z), tape.first)

    def _of_floquet(self) -> Gradient:
        if (rate := (floquet := self._dynamics.floquet()).renewal().growth_rate) is None:
            raise self._lacking("nobody reproduces")
        mode, sites = floquet.mode, self._dynamics.setting.sites
        return self._periodic(floquet.population, mode.holding(TRACE * mode.stacked / sites.total(mode.number)), rate)

    def _periodic(self, population: Population, state: State, rate: float | None = None) -> Gradient:
        """Of the cycle that starts from a state; or, given Floquet's rate and its mode as that state, of the rate."""
        tape = self._tape(population, replace(state, guess=None))
        sites, period = population.sites, population.case.end - population.start
        self.z = np.full(tape.last.numbers.shape, float(rate is not None))

        def worth(z: np.ndarray) -> float:
            return 1.0 if rate is None else float(sites.total((z * tape.last.numbers).sum(axis=0)))

        def update(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.z = z[0]
            for _ in range(population.periods_in_half_a_life):
                self.z = self._backwards.run(tape, self.z, measures=False)[0]
                self.z *= worth(z[0]) / worth(self.z)
            return self.z[None].copy(), sites.peaks(self.z[None])

        if not fixed_point(update, self.z[None], _ENOUGH * self._tolerance, sites.gather):
            raise self._lacking("its adjoint does not settle into a cycle")
        size, (self.z, found) = worth(self.z), self._backwards.run(tape, self.z)
        if rate is None:
            return found
        self._normalise()
        return found.scaled(1 / period / size, rate)
