"""Solving one step: the cohorts, the births that they give, and the totals that their rates depend on."""

import functools
from dataclasses import replace

import numpy as np

from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on
from popfem.problems.structured.cohorts.integrals import in_time
from popfem.problems.structured.cohorts.integrating_factor import IntegratingFactor
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.propagation import Propagation, Segments
from popfem.problems.structured.cohorts.released import Path
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.step import Census, Step
from popfem.problems.structured.cohorts.sweeps import SweepRule
from popfem.problems.structured.cohorts.vital import NOBODY, LocalRate, Totals
from popfem.runtime.arrays import keeping_last
from popfem.runtime.errors import SolverError
from popfem.solvers.anderson import fixed_point

_LARGEST = 1e250  # density, which leaves room for the weights of a steep integrating factor


class Stepper:
    """Takes steps from any state. Every method is collective.

    The totals, and the births that the step's own newborn give, are polynomials in time that depend on the step's
    outcome. They are iterated to the relative ``tolerance``, unless a ``rule`` finds fewer sweeps enough.
    """

    def __init__(self, population: Population, tolerance: float, rule: SweepRule | None = None) -> None:
        self.population, self._tolerance, self.rule = population, tolerance, rule
        self._propagations: dict[tuple[bool, int], tuple[slice, Propagation]] = {}
        #: How often the older cohorts have been carried through a step.
        self.sweeps = 0

    def census(self, start: float, state: State) -> Census:
        """A state as the census of a step that is not taken."""
        population, totals = self.population, NOBODY
        paths = self._paths(start, state, totals)
        census = Step.resting(population, start, state, totals, paths).at(start)
        values = [census.total(name)[None] for name in population.crowding]
        return replace(census.step, totals=self.population.totals(start, np.array(values)) if values else totals).at(
            start
        )

    def _paths(self, start: float, state: State, totals: Totals) -> list[Path]:
        each = zip(state.ages.tolist(), state.released, strict=False)
        return [Path.of(self.population, start, age, number, totals) for age, number in each]

    def __call__(self, start: float, state: State) -> tuple[Step, State]:
        """The step from this time and state, and the state after it."""
        population, lattice, sites = self.population, self.population.lattice, self.population.sites
        guess = self._first_guess(start, state) if state.guess is None else state.guess
        nodes = (lattice.classes + 1, lattice.degree + 1, lattice.degree + 1)
        values = np.empty((*nodes, sites.count), np.result_type(state.values, guess))
        flows = np.zeros((*nodes, *population.transport.accounts))
        continuous, cuts = np.full((lattice.classes + 1, lattice.degree + 1), False), population.time_cuts(start)
        values[1:, 0] = state.values
        fast = population.mortality.fast_cells(start, self.population.totals(start, guess[:-1]))
        step: Step | None = None
        outcome = from_older = guess

        def sums(cohorts: np.ndarray, step: Step) -> np.ndarray:
            """The part of some cohorts in each total that is used, and in the births."""
            rates = [*(population.weights[name] for name in population.crowding), population.fertility]
            parts = [
                population.integrals.over_step(rate, cohorts, values, step.factor, start, cuts, step.totals)
                for rate in rates
            ]
            return np.array(parts, values.dtype)

        def update(guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal step, outcome, from_older
            totals, is_new = self.population.totals(start, guess[:-1]), step is None or population.is_crowded
            if step is None or is_new:
                self._propagations = {} if population.is_crowded or population.is_timed else self._propagations
                continuous[1:], self.sweeps = state.continuous, self.sweeps + 1
                self._carry(False, start, totals, values[1:], continuous[1:], flows[1:])
                factor = self._factor(state, population.mortality.through(fast, start, totals), values, flows)
                step = Step(
                    population,
                    start,
                    state,
                    values,
                    factor,
                    totals,
                    guess[-1],
                    flows,
                    self._paths(start, state, totals),
                )
            step = replace(step, totals=totals)
            if is_new or population.crowding:
                from_older = population.shared_out(sums(population.integrals.old, step) + self._from_others(step, cuts))
            step = replace(step, births=from_older[-1] + guess[-1])
            values[0, 0], continuous[0] = legendre(lattice.degree, 1 - 2 * lattice.nodes) @ step.births, False
            self._carry(True, start, totals, values[:1], continuous[:1], flows[:1])
            outcome = population.shared_out(sums(population.integrals.young, step))
            outcome[:-1] += from_older[:-1]
            if population.movement and not population.movement.uses.isdisjoint(population.crowding):
                population.movement.next_round()
            return outcome, sites.peaks(np.concatenate([outcome[:-1], step.births[None]]))

        with np.errstate(over="ignore", invalid="ignore"):
            converged = fixed_point(update, guess.astype(values.dtype), self._tolerance, sites.gather, self.rule)
        assert step
        self._judge(step, converged is not None, guess)
        after = self._after(step, continuous, outcome)
        population.next_round()
        return step, after

    def _first_guess(self, start: float, state: State) -> np.ndarray:
        population = self.population
        guess = np.zeros((len(population.crowding) + 1, *state.values.shape[1:]), state.values.dtype)
        if population.crowding:
            guess[:-1, :1] = self.census(start, state).step.totals.coefficients
        return guess

    def _carry(
        self, newborn: bool, start: float, totals: Totals, values: np.ndarray, continuous: np.ndarray, flows: np.ndarray
    ) -> None:
        """Fill in the later sub-steps of some cohorts. Before its birth and past the last age, a value stands still."""
        lattice = self.population.lattice
        if not (
            self.population.transport.is_supplied or self.population.sites.gather(np.array(values[:, 0].any())).any()
        ):
            values[:], flows[:] = 0, 0  # as when all are in a release that does not breed
            return
        current, gained = keeping_last(values[:, 0]).copy(), np.zeros(flows[:, 0].shape)
        for index in range(lattice.degree):
            if (newborn, index) not in self._propagations:
                cohorts = np.arange(len(values)) - newborn
                places = (lattice.degree * cohorts[:, None] + np.arange(lattice.degree + 1)).ravel() + index
                living = np.flatnonzero((places >= 0) & (lattice.is_open | (places < lattice.degree * lattice.cells)))
                length, ones = lattice.step / lattice.degree, np.ones(len(living))
                segments = Segments(length * places[living], (start + index * length) * ones, length * ones)
                propagation = self.population.transport.propagation(
                    segments, totals, supplied=not self.population.is_sparse
                )
                self._propagations[newborn, index] = slice(living[0], living[-1] + 1), propagation
            some, propagation = self._propagations[newborn, index]
            gained.reshape(len(current), *gained.shape[2:])[some] += propagation.carry(
                current[some], continuous.reshape(-1)[some]
            )
            values[:, index + 1], flows[:, index + 1] = current.reshape(values[:, 0].shape), gained

    def _factor(self, state: State, by_cell: np.ndarray, values: np.ndarray, flows: np.ndarray) -> IntegratingFactor:
        """A cohort has none if it is empty, or if those who are added to it outnumber its last survivors."""
        population = self.population
        factor = IntegratingFactor.of(population.lattice.knots, state.hazards, by_cell)
        if not len(factor.cohorts):
            return factor
        # The newborn are not known yet, and the cohort before them stands in.
        older = np.maximum(factor.cohorts, 1)
        numbers = population.sites.total(np.abs(values[older, 0].real)).max(axis=1)
        added = population.sites.gather(flows[older, -1, :, 1:].sum(axis=(2, 3))).sum(axis=0).max(axis=1)
        return factor.keeping(((numbers > 0) | (factor.cohorts == 0)) & (added <= numbers * np.exp(-factor.spreads)))

    def _from_others(self, step: Step, cuts: np.ndarray) -> np.ndarray | float:
        """The part of the released in the totals and the births, and the recruits."""
        population, degree = self.population, self.population.lattice.degree
        if not (step.released or population.recruits.pieces):
            return 0.0
        rates: list[LocalRate] = [*(population.weights[name] for name in population.crowding), population.fertility]
        found = np.zeros((len(rates), *step.values.shape[2:]), step.values.dtype)
        for path in step.released:
            found += [path.over_step(rate, step.totals) for rate in rates]
        shares, weights = (one.ravel() for one in gauss_on(cuts, degree + 3))
        recruits = population.recruited(step.start + population.lattice.step * shares, step.totals)
        found[-1] += (in_time(degree, shares) * weights) @ recruits
        return found

    def _judge(self, step: Step, converged: bool, guess: np.ndarray) -> None:
        population = self.population
        peak = population.sites.peaks(step.values[None, :, -1])[0]
        if converged and peak < _LARGEST:
            return population.check(step.start, step.totals, only_varying=True)
        population.check(step.start, self.population.totals(step.start, guess[:-1, :1]))
        if population.sites.peaks(step.before.values[None])[0] > _LARGEST**0.8:
            raise SolverError(
                f"The population is too large to hold in a number by t = {step.start:g}. End the run sooner."
            )
        raise SolverError(
            f"The births and totals of the step from t = {step.start:g} do not settle. The population may be blowing "
            "up; if it is not, use more age.cells."
        )

    def _after(self, step: Step, continuous: np.ndarray, outcome: np.ndarray) -> State:
        lattice, census = self.population.lattice, Census(step, 1.0)
        classes = lattice.classes
        values, weights = step.values[:classes, -1].copy(), census.node_weights[:classes, -1].copy()
        hazards = step.factor.at_end(classes)
        if lattice.is_open:
            values[-1] = np.tensordot(census.node_weights[-2:, -1], step.values[-2:, -1], 2) / lattice.step
            weights[-1], hazards[-1], continuous[-2] = lattice.step * lattice.node_weights, 0, continuous[-2:].all()
        released = np.array([path.number(1.0) for path in step.released]).reshape(len(step.released), values.shape[-1])
        ages, guess = step.before.ages + lattice.step, _extrapolation(lattice.degree) @ outcome
        return State(values, hazards, weights, continuous[:classes], released, ages, guess)


@functools.cache
def _extrapolation(degree: int) -> np.ndarray:
    """Takes Legendre coefficients to a guess at those of the next step, which goes on as a parabola from the end."""
    shares, weights = (one[0] for one in gauss_on(np.array([0.0, 1.0]), degree + 1))
    low = np.arange(degree + 1) <= 2
    return np.asarray((in_time(degree, shares) * weights) @ (1 + (legendre(degree, 2 * shares + 1) - 1) * low))
