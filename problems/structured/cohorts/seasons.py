"""Cohorts whose rates repeat: Floquet's growth rate, the periodic net reproduction, and the settled cycle.

All three come from the map that takes the cohorts through whole periods. Every function is collective.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from popfem.analyses.interfaces.period_map import PeriodMap
from popfem.analyses.stability import IN_TIME
from popfem.cases.age import AgedCase
from popfem.cases.loading import located
from popfem.problems.structured.cells import cells_on_jumps
from popfem.problems.structured.cohorts.events import Events
from popfem.problems.structured.cohorts.population import WHOLE, Population, Setting
from popfem.problems.structured.cohorts.renewal import Renewal
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.stepper import Stepper
from popfem.problems.structured.cohorts.vital import Totals
from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.progress import report
from popfem.runtime.tangents import TANGENT
from popfem.runtime.thresholds import EXTINCT, SPARSE
from popfem.solvers.fixed_points import UnsettledError, settle_map, slope_along
from popfem.solvers.operators import dominant_mode, largest_multiplier

_SETTLED = 1e-7  # the change of the state over a period, relative to each age's own number
_MOST_STEPS = 25  # of the secant method
_LARGEST = 1e30  # total that is searched, in any units


class SparsePopulation(Population):
    """The linear population that a sparse one follows, with its births divided by ``divisor``."""

    is_sparse = True

    def totals(self, start: float, coefficients: np.ndarray) -> Totals:
        """Without names, so that only the recruits see them."""
        return replace(super().totals(start, coefficients), names=[])

    def recruited(self, times: np.ndarray, totals: Totals) -> np.ndarray:
        if not len(totals.coefficients):
            return np.zeros((len(times), self.sites.count))
        size = self.sites.peaks(totals.coefficients[None])[0] or 1.0
        constant = np.eye(totals.coefficients.shape[1], 1)
        moved = replace(
            totals, names=self.crowding, coefficients=SPARSE * (constant + 1j * TANGENT * totals.coefficients / size)
        )
        return np.asarray(super().recruited(times, moved).imag * (size / SPARSE / TANGENT))

    def shared_out(self, sums: np.ndarray) -> np.ndarray:
        shared = super().shared_out(sums)
        return np.r_[shared[:-1], shared[-1:] / self.divisor]


class _Periods:
    """The map through whole periods; by default through so many that they last half a life."""

    def __init__(self, population: Population, purpose: str, tolerance: float = 1e-11) -> None:
        self.population, self._purpose, self._calls = population, purpose, itertools.count(1)
        self.stepper = Stepper(population, tolerance)
        self._events, period = Events(self.stepper), population.case.end - population.start
        self.count = population.periods_in_half_a_life
        self.length = self.count * period

    def __call__(self, state: State, count: int | None = None) -> State:
        population = self.population
        report(f"{self._purpose}, round {next(self._calls)}")
        state = replace(state, guess=None, continuous=np.zeros_like(state.continuous))
        for index in list(range(population.steps)) * (count or self.count):
            state = self._events.happen(float(population.ends[index]), self._events.step(index, state)[1])
        return state

    def number(self, state: State) -> float:
        return float(self.population.sites.total(state.number.real))

    def scales(self, state: State) -> np.ndarray:
        """A size for each row of the stacked state, as fast deaths leave far fewer of the old than of the young."""
        peaks = self.population.sites.peaks(state.stacked)
        floors = 1e-4 * np.maximum.accumulate(peaks[::-1])[::-1] + 1e-12 * peaks.max() + 1e-290
        return np.asarray(np.maximum(peaks, floors)[:, None, None])


class Floquet:
    """A sparse population under rates that repeat. Its steps are shortened, if need be, to divide the period."""

    def __init__(self, case: AgedCase, setting: Setting, degree: int, scale: np.ndarray | float = 1.0) -> None:
        """Densities are taken in units of ``scale``, which changes no eigenvalue."""
        assert case.seasons
        period = case.seasons.period
        steps = math.ceil(period * case.age_cells / case.age.max - WHOLE)
        self.population = SparsePopulation(case.over_one_period(), setting, degree, step=period / steps)
        self.population.check(case.start)
        lattice, sites = self.population.lattice, setting.sites
        self._periods = _Periods(self.population, "Finding Floquet's growth rate")
        even = State.of(self.population, np.ones((lattice.classes, degree + 1, sites.count)) * scale)
        #: The population at the start of a period, once the growth rate is known.
        self.mode = self._periods(even, 3 * self._periods.count)
        self._units = self._periods.scales(self.mode.holding(self.mode.stacked / scale)) * scale

    def _rate(self, divisor: float) -> tuple[float, float]:
        """The growth rate with the births divided by this, and the residual of its eigenvalue."""
        self.population.divisor, shape = divisor, self._units.shape[:1] + self.mode.values.shape[1:]

        def operator(vector: np.ndarray) -> np.ndarray:
            return (self._periods(self.mode.holding(self._units * vector.reshape(shape))).stacked / self._units).ravel()

        begin = (self.mode.stacked / self._units).ravel()
        radius, mode, residual = dominant_mode(operator, begin, self.population.sites.shared)
        self.mode = replace(self.mode.holding(self._units * mode.reshape(shape)), guess=None)
        return math.log(max(radius, 1e-300)) / self._periods.length, residual

    def renewal(self) -> Renewal:
        """The growth rate. The net reproduction is left as NaN, as it costs several times more."""
        population = self.population
        by_events = any(event.births and event.repeats for event in population.case.event)
        breeds = population.fertility.pieces or population.recruits.pieces or by_events
        if not (breeds and population.sites.peaks(self.mode.stacked[None])[0]):
            return Renewal(0.0)
        rate, residual = self._rate(1.0)
        return Renewal(math.nan, rate, self.mode.number, residual, self._periods.stepper.sweeps)

    def net_reproduction(self, rate: float) -> float | None:
        """The number by which all births must be divided for the growth rate to be zero; None if there is none."""
        life = self.population.case.age.max
        here, move = 0.0, rate * life / 3  # in its logarithm
        for _ in range(_MOST_STEPS):
            if abs(move) < 1e-6:
                return math.exp(here + move)
            if abs(here + move) > 200:
                return None
            later = self._rate(math.exp(here := here + move))[0]
            slope = (later - rate) / move
            rate, move = later, float(np.clip(-later / slope, -20, 20)) if slope < -1e-6 / life else 2 * move
        return None


class CohortCycles(PeriodMap[State]):
    """The map of a population whose steps divide the period. ``mode`` is its shape when it is sparse."""

    def __init__(self, population: Population, sparse: Renewal, mode: State, start: State) -> None:
        if not population.case.event:  # with them, a step may be cut short
            _require_whole_steps(population.case)
        self.periods = periods = _Periods(population, "Finding the cycle", 1e-9)
        self._start, self._nobody, self._grows = (
            start,
            mode.holding(0 * mode.stacked),
            (sparse.growth_rate or 0) > 0,
        )
        self._mode = mode.holding(mode.stacked / (periods.number(mode) or 1))
        self.is_fed, self.is_linear, self.is_unique = (
            not self.is_empty(periods(self._nobody)),
            not population.crowding,
            False,
        )

    def uncrowded(self) -> State:
        """The mode, with the total of the start or else 1."""
        return self._mode.holding(self._mode.stacked * (self.periods.number(self._start) or 1))

    def is_empty(self, state: State) -> bool:
        return not self.periods.number(state)

    def fixed_point(self) -> State:
        """Two lives are marched first: from the start, or else from a population that is about as dense as can last."""
        start = self._start
        if self.is_empty(start) and not self.is_fed:
            if not self._grows:
                return self._nobody
            start = self._at_capacity()
        return self.beside(self.periods(start, 4 * self.periods.count), self.periods.number(start))

    def beside(self, state: State, size: float) -> State:
        """The fixed point that a state leads to. It is empty once next to nothing is left of ``size`` individuals."""
        periods, may_vanish = self.periods, not (self._grows or self.is_fed)

        def update(values: np.ndarray) -> np.ndarray:
            nonlocal state
            after = periods(state.holding(values))
            state = state if np.iscomplexobj(values) else after
            return after.stacked

        def scales(*_: np.ndarray) -> np.ndarray | None:
            return None if may_vanish and periods.number(state) <= EXTINCT * size else periods.scales(state)

        try:
            found = settle_map(update, state.stacked, scales, periods.population.sites.shared, _SETTLED)[0]
        except UnsettledError:
            raise SolverError(f"No settled cycle was found. {IN_TIME}") from None
        return self._nobody if found is None else state

    def _at_capacity(self) -> State:
        """The mode, at about the size that it just keeps."""
        periods, mode = self.periods, self._mode

        def grows(size: float) -> bool:
            try:
                return periods.number(periods(mode.holding(size * mode.stacked))) > size
            except (SolverError, InputError):  # so crowded that the rates make no sense
                return False

        size, rising = 1.0, grows(1.0)
        while grows(size := size * (10 if rising else 0.1)) == rising:
            if not 1 / _LARGEST < size < _LARGEST:
                raise SolverError("There is no settled cycle, as nothing crowds the population enough. Add [time].")
        return mode.holding(mode.stacked * size * (0.3 if rising else 3))

    def multiplier(self, state: State) -> tuple[float, float]:
        """By Arnoldi's method on complex steps of the map."""
        periods, scales = self.periods, self.periods.scales(state)
        slope = partial(slope_along, lambda values: periods(state.holding(values)).stacked, state.stacked, scales)
        noise = np.random.default_rng(0).uniform(0.5, 1.5, (*state.stacked.shape[:2], 1))
        begin = ((state.stacked / scales + 0.1) * noise).ravel()
        multiplier, residual = largest_multiplier(slope, begin, periods.population.sites.shared, 1e-3, 40, 8)
        return abs(multiplier) ** (1 / periods.count), min(residual, 1e-3)

    def doubts(self, state: State) -> list[str]:
        change = (self.periods(state, 1).stacked - state.stacked) / self.periods.scales(state)
        if self.periods.population.sites.peaks(change[None])[0] > 1e3 * _SETTLED:
            return ["The population repeats only after several periods, of which one is shown. Add [time] for more."]
        return []


def _require_whole_steps(case: AgedCase) -> None:
    assert case.seasons
    steps = case.seasons.period * case.age_cells / case.age.max
    if abs(steps - round(steps)) > WHOLE:
        cells = cells_on_jumps(case, case.age_cells)
        remedy = f"Set age.cells = {cells}" if cells else "Make age.max a multiple of it, and set age.cells to suit"
        raise InputError(located(case.path, "seasons.period", f"must be a whole number of age cells. {remedy}."))
