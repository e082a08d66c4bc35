"""The settled cycle: the state that a period's march returns to, found by shooting. Every method is collective.

Each round marches one period, and then takes a pseudo-transient step of many periods under the mean Jacobian.
The steps start short, so that they keep to the population's own path and do not leap to the empty state. Once the
state is close, the steps in time are kept fixed, and Anderson's method finishes.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popfem.analyses.accuracy.halving import halvings, refined
from popfem.analyses.interfaces.period_map import PeriodMap
from popfem.analyses.periodic import UNBOUNDED
from popfem.analyses.stability import IN_TIME
from popfem.problems.observers import frame_times
from popfem.problems.spatial.balance import Balance
from popfem.problems.spatial.census import Census
from popfem.problems.spatial.floquet import Seasons
from popfem.problems.spatial.long_run import has_inflow, is_convex
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.starts import balanced_density, highest_capacity, sampled
from popfem.problems.spatial.transient import Dispersal
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, from_each, total
from popfem.runtime.progress import quietly, report
from popfem.runtime.thresholds import EXTINCT, SPARSE
from popfem.solvers.anderson import fixed_point
from popfem.solvers.integrator import joined_steps, shows_error
from popfem.solvers.marching import Observer, march
from popfem.solvers.monodromy import MeanJacobian, halved
from popfem.solvers.operators import largest_multiplier
from popfem.solvers.system import System

_MOST_ROUNDS = 100
_CLOSE = 2e-2  # of a species' peak: the distance from the cycle at which Anderson's method takes over
_LONGEST = 1e6  # periods in one implicit step
_SHORTENED = 16  # the same, at most, once a step has overshot
_ROUGH = 1e-3  # the tolerance of the steps in time on the way there
_SEED = 1e-3  # of the others' density: the start of a species that has no scale of its own
_SHARE = 0.2  # of the tolerance: what the steps may leave


class FromState(Dispersal):
    """An evolution that starts from given unknowns."""

    def __init__(
        self,
        problem: Problem,
        system: System,
        state: np.ndarray,
        times: Sequence[float],
        balance: Balance | None = None,
    ) -> None:
        super().__init__(problem, system, balance, times=times)
        self._first = state

    def start(self) -> None:
        self.set_time(self.rule.start)
        self.system.state = self._first
        if self.problem.upwinding.follow(self.system):
            self.set_time(self.rule.start)


class Path(Observer):
    """Notes the ends of the steps, and sums the Jacobians at them."""

    def __init__(self, evolution: Dispersal, mean: MeanJacobian | None, period: float) -> None:
        self._evolution, self._mean, self._period = evolution, mean, period
        self.times = [evolution.time]

    def before_step(self) -> None:
        for jump in self._evolution.due if self._mean else ():
            assert self._mean
            self._mean.add(1 / self._period, matrix := jump.as_jacobian(self._evolution.system))
            matrix.destroy()

    def stepped(self) -> None:
        if length := self._evolution.time - self.times[-1]:
            self.times.append(self._evolution.time)
            if self._mean:
                self._mean.add(length / self._period)


class Shooting(PeriodMap[np.ndarray]):
    """Once a fixed point is found, its steps end at ``times``, and leave the relative error ``step_error``."""

    def __init__(self, seasons: Seasons, rate: float | None, earlier: DispersalSolution | None = None) -> None:
        """``rate`` is Floquet's growth rate, if there is one. ``earlier`` is a cycle to start from."""
        self._seasons, self._rate, self._earlier, self._rounds = seasons, rate, earlier, 0
        self.problem, self.system = seasons.problem, seasons.system
        self.is_fed, self.is_linear = is_fed(seasons), self.problem.equation.is_linear
        self.is_unique = self.is_linear or is_convex(self.problem, (seasons.surveys(t)[0] for t in seasons.times))
        if not self.problem.events.are_linear:
            self.is_linear = self.is_unique = False
        self.state, self.step_error = np.zeros(self.system.size), 0.0
        self.times: Sequence[float] = ()
        self._largest = np.zeros(len(self.problem.parts))  # the peak of each species on the way

    def uncrowded(self) -> np.ndarray:
        return np.zeros(self.system.size)

    def is_empty(self, state: np.ndarray) -> bool:
        return not anywhere(state != 0)

    def fixed_point(self) -> np.ndarray:
        with MeanJacobian(self.system) as mean:
            # A population that keeps swinging circles an unstable cycle, which lies near the mean of its path.
            if not (self._approach(mean, self._start()) or self._centre(mean)):
                raise SolverError(f"No settled cycle was found in {self._rounds} rounds. {IN_TIME}")
            if self.is_fed or not self.is_empty(self.state):
                self._finish(mean)
        return self.state

    def nearby(self) -> np.ndarray:
        """The start of the cycle beside the one that was found, under the same steps, once the rates have changed."""
        if not self.times:
            return self.state
        with MeanJacobian(self.system) as mean:
            self._period(self.state, self.times, mean)
            return self._shoot(mean, self.state, self.times, 1e-10)

    def _start(self) -> np.ndarray:
        """An earlier cycle, or [initial], or else each species as dense as its best season can keep it."""
        problem, system, seasons = self.problem, self.system, self._seasons
        if self._earlier and self._earlier.summary["total"]:
            return sampled(self._earlier, problem, self._earlier.frames[seasons.start][: self._earlier.basis.size])
        seasons.set_time(seasons.start)
        if any(part.initial for part in problem.parts):
            given = problem.projected(system, [part.initial for part in problem.parts])
            if system.peaks(given).any():
                return given
        if self.is_linear:
            return np.zeros(system.size)
        times = seasons.times[:: len(seasons.times) // 8]
        scales = np.max([[highest_capacity(one) or 0.0 for one in seasons.surveys(time)] for time in times], axis=0)
        for time in times if system.is_scalar and not scales.any() else ():
            seasons.set_time(time)
            scales = np.maximum(scales, balanced_density(problem, system) or 0.0)
        fallback = _SEED * scales.max() or float(not (system.is_scalar and self.is_fed))
        return np.asarray(np.where(scales > 0, scales, fallback)[system.component] * system.free)

    def _period(
        self, state: np.ndarray, times: Sequence[float], mean: MeanJacobian | None = None, tolerance: float = 0.0
    ) -> tuple[np.ndarray, list[float]]:
        """The state a period later, and the ends of the steps: these ``times``, or else adaptive ones."""
        self._rounds += 1
        report(f"Finding the cycle, round {self._rounds}")
        problem, time = self.problem, self.problem.time
        assert time
        if tolerance:
            problem = replace(problem, time=time.model_copy(update={"tolerance": tolerance}))
        evolution = FromState(problem, self.system, state, times)
        path = Path(evolution, mean, self._seasons.period)
        if mean:
            mean.clear()
        with quietly():
            march(evolution, [time.end] if times else frame_times(time, None), [path])
        self._seasons.steps += evolution.position.steps
        return self.system.state, path.times[1:]

    def _units(self, *states: np.ndarray) -> np.ndarray:
        """The peak of each unknown's species in these states; 1 for one that is absent."""
        peaks = np.max([self.system.peaks(one) for one in states], axis=0)
        return np.asarray(np.where(peaks > 0, peaks, 1.0)[self.system.component])

    def _leap(self, mean: MeanJacobian, change: np.ndarray, stride: float) -> np.ndarray:
        """The move in an implicit step of so many more periods, given the change in one."""
        with mean.resolvent(1 / stride / self._seasons.period) as resolvent:
            return np.asarray(change + resolvent(change) / self._seasons.period)

    def _approach(self, mean: MeanJacobian, state: np.ndarray) -> bool:
        """Bring ``self.state`` close to a cycle, or else to the mean of the later states, and say which."""
        system, stride, first = self.system, 1.0, 0.0
        may_die = not system.is_scalar or (self._rate or 0) <= 0
        self.state, last, longest = np.zeros(system.size), np.zeros(system.size), _LONGEST
        for count in range(_MOST_ROUNDS):
            after = self._period(state, (), mean, _ROUGH)[0]
            change, sizes, units = after - state, system.peaks(after), self._units(state, after)
            self._largest, first = np.maximum(self._largest, sizes), first or sizes.max()
            if sizes.max() > 1e15 * first:
                raise SolverError(UNBOUNDED)
            gone = (sizes < EXTINCT * self._largest) & (sizes <= system.peaks(state)) & may_die
            here = ~gone[system.component]
            if system.peaks(self._leap(mean, change * here, _LONGEST) * here / units).max() < _CLOSE:
                self.state = after * here
                return True
            self.state += after * (count >= _MOST_ROUNDS / 2) / (_MOST_ROUNDS / 2)
            # The mean Jacobian knows nothing of the losses that a swing causes, as a tide's, and may leap too far.
            if total((change / units) @ (last / units)) < -0.5 * total((last / units) @ (last / units)):
                longest = max(min(stride, _SHORTENED) / 2, 0.2)
            stride, state, last = min(8 * stride, longest), after * here, change
            while stride > 0.1:
                beyond = (self._leap(mean, change, stride) - change) * here
                # Against the change, a long step would be heading for a state that repels.
                onward = total((beyond / units) @ (change / units)) >= 0
                if onward and (system.peaks(beyond) <= 0.8 * sizes).all():
                    floor = np.where(after > 0, after / 5, -np.inf)
                    state = np.maximum(after + beyond, floor) * here
                    break
                stride /= 2
        return False

    def _centre(self, mean: MeanJacobian) -> bool:
        """Bring ``self.state`` close to a cycle that may repel, and say whether it did.

        This is Newton's method on each species' growth per head, for which the lack of that species is no solution.
        """
        system, period = self.system, self._seasons.period
        for _ in range(_MOST_ROUNDS // 4):
            after = self._period(self.state, (), mean, _ROUGH)[0]
            growth = np.log((system.norms(after) + SPARSE) / (system.norms(self.state) + SPARSE))[system.component]
            change = after * np.exp(-growth) - self.state
            with mean.resolvent((growth + 1 / _LONGEST) / period) as resolvent:
                move = change + resolvent(change + growth * self.state) / period
            if not np.isfinite(share := system.peaks(move / self._units(self.state)).max()):
                break
            self.state = self.state + move * min(1, 0.5 / (share or 1))
            if share < _CLOSE:
                return True
        return False

    def _shoot(self, mean: MeanJacobian, state: np.ndarray, times: Sequence[float], tolerance: float) -> np.ndarray:
        """The fixed point beside a state, under steps that end at these times."""
        units, period = self._units(state), self._seasons.period
        here = (self.system.peaks(state) > 0)[self.system.component] | self.is_fed
        with mean.resolvent(1 / _LONGEST / period) as resolvent:

            def update(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                change = self._period(scaled[0] * units, times)[0] - scaled[0] * units
                found[:] = (scaled[0] * units + change + resolvent(change) / period) * here
                return found[None] / units, np.ones(1)

            found = state.copy()
            if fixed_point(update, (state / units)[None], tolerance, from_each) is None:
                raise SolverError(f"No settled cycle was found: shooting did not converge. {IN_TIME}")
        return found

    def _finish(self, mean: MeanJacobian) -> None:
        """Converge, with steps that are short enough."""
        seasons, tolerance = self._seasons, self._seasons.tolerance
        times = np.r_[seasons.start, self._period(self.state, (), mean, tolerance / 100)[1]]
        exact = max(tolerance / 300, 1e-9)
        levels, joined = halvings(times, halved), np.r_[seasons.start, joined_steps(times, seasons.stops)]

        def solve(times: np.ndarray) -> np.ndarray:
            self.times = times[1:].tolist()
            self.state = self._shoot(mean, self.state, self.times, exact * (10 if times is joined else 1))
            return self.state

        levels = itertools.chain([joined], levels) if shows_error(joined[1:], times, seasons.stops) else levels
        self.step_error = refined(levels, solve, self._gap, lambda _: _SHARE * tolerance)[1] + exact

    def _gap(self, state: np.ndarray, rougher: np.ndarray) -> float:
        """The largest relative difference between two cycles in any total or probe."""
        basis, worst = self.problem.basis, 0.0
        each = zip(self.problem.parts, *(basis.functions(basis.function(x)) for x in (state, rougher)), strict=True)
        for part, *functions in each:
            census = Census(part)
            mine, theirs = (np.array(census.row(one)) for one in functions)
            scales = census.scales(functions[0])
            floors = np.r_[scales.mass / 10, np.full(len(mine) - 1, 1e-3 * scales.density)] + SPARSE
            worst = max(worst, float((np.abs(mine - theirs) / np.maximum(np.abs(mine), floors)).max()))
        return worst

    def multiplier(self, state: np.ndarray) -> tuple[float, float]:
        """By Arnoldi's method on differences of whole periods."""
        system, sizes = self.system, self.system.peaks(state)
        units = np.where(sizes > 0, sizes, np.where(self._largest > 0, self._largest, _SEED * sizes.max()))
        units = 1e-4 * units[system.component] * system.free
        times = joined_steps(np.r_[self._seasons.start, self.times], self._seasons.stops)
        base = self._period(state, times)[0]

        def slope(vector: np.ndarray) -> np.ndarray:
            size = system.peaks(vector).max() or 1.0
            moved = self._period(state + units * vector / size, times)[0] - base
            return np.asarray(size * moved / np.where(units > 0, units, np.inf))

        begin = np.random.default_rng(0).uniform(0.5, 1.5, system.size) * system.free
        multiplier, residual = largest_multiplier(slope, begin, True, 2e-2, 12, 6)
        return abs(multiplier), residual


def is_fed(seasons: Seasons) -> bool:
    """Whether sources, edges or events add or remove individuals in an empty domain, at any time of the period."""
    fed = False
    for time in seasons.times:
        seasons.set_time(time)
        fed = fed or has_inflow(seasons.system)
    for time, jumps in seasons.events.items():
        seasons.set_time(time)
        with seasons.system.kept():
            seasons.system.state = 0.0
            for jump in jumps:
                jump.happen(seasons.system)
            fed = fed or anywhere(seasons.system.state != 0)
    seasons.set_time(seasons.start)
    return fed
