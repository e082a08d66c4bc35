"""Floquet's growth rate: log(μ)/T, where a sparse population multiplies by μ in each period T.

Its steps are its own, and are halved until their error is a small part of the tolerance. Every function is collective.
"""

import itertools
import math
from collections import defaultdict
from functools import cache, partial

import numpy as np
import scipy  # its submodules load when they are first used

from popfem.analyses.accuracy.halving import halvings, refined
from popfem.meshes.courses import Course
from popfem.meshes.quadrature import gauss_on
from popfem.problems.spatial.events import EventMap
from popfem.problems.spatial.invasion import depends_on_proportions, groups_by
from popfem.problems.spatial.long_run import SolveRecord, joint_scaling
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.survey import Survey, Surveyor
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, largest
from popfem.runtime.progress import report
from popfem.runtime.thresholds import SPARSE, TRACE
from popfem.solvers.eigenvalues import Eigenvalue, is_one_signed
from popfem.solvers.linear import norm, peak
from popfem.solvers.monodromy import MeanJacobian, Monodromy, Plan, halved, leading_multiplier
from popfem.solvers.operators import dominant_mode
from popfem.solvers.pencils import rounding_of
from popfem.solvers.system import System

_SHARE = 0.1  # of the tolerance: what the steps may leave in the growth rate
_SMALL = 1e-3  # of the typical rate: a smaller growth rate is judged as if it were that large
_EVERYWHERE = 1e-3  # of the first guess's peak, added so that no place that thrives only by the seasons is missed


class Seasons:
    """One period of a problem, from its start. ``steps`` counts the work that has been done on it."""

    def __init__(self, problem: Problem, system: System, period: float, tolerance: float) -> None:
        assert problem.time
        self.problem, self.system, self.period, self.tolerance = problem, system, period, tolerance
        self.start, self.steps = problem.time.start, 0
        course = Course.of(problem.varying.values(), problem.scope.constants, "t", self.start, self.start + period)
        jumps, landmarks, near = np.array(course.jumps()), course.landmarks(), 1e-7 * period
        stops = np.union1d(jumps, [one for one in landmarks if np.abs(jumps - one).min(initial=period) > near])
        stops = stops[(np.diff(stops, prepend=self.start) > near) & (stops < self.start + period - near)]
        #: What happens at each instant after the start, up to the end of the period.
        self.events = dict(problem.events.in_period())
        stops = stops[(np.abs(np.subtract.outer(stops, [*self.events])) > near).all(axis=1)]
        #: The ends of the period, and the times between them of an event, or at which a rate jumps, bends or peaks.
        self.stops = np.unique([self.start, *stops, *self.events, self.start + period])
        cuts = self.stops
        while len(cuts) < 9:
            cuts = halved(cuts)
        times, weights = gauss_on(cuts, 2)
        #: Times that stand for the whole period, and their shares of it.
        self.times, self.shares = times.ravel(), weights.ravel() / period

    def set_time(self, time: float) -> None:
        """Bring the rates to this time."""
        self.problem.update(self.system, {"t": time})

    def jumped(self, time: float, change: np.ndarray) -> np.ndarray:
        """What the events of this time make of a small change to the present state."""
        for jump in self.events[time]:
            change = jump.linearised(self.system, change)
        return change

    def surveys(self, time: float) -> list[Survey]:
        """Those of the sparse species at this time."""
        self.set_time(time)
        return self.problem.surveys()


def floquet_growth(seasons: Seasons, record: SolveRecord) -> None:
    """Put the growth rate with every species sparse into the record: that of the group that grows fastest."""
    report("Finding Floquet's growth rate")
    problem, system = seasons.problem, seasons.system
    if depends_on_proportions(problem, system, record):
        return
    if not anywhere(system.free):
        return
    upwinding = problem.upwinding.tau_drift
    with system.kept():
        try:
            rates = [_Group(seasons, group).rate() for group in _groups(seasons)]
        except SolverError as error:
            record.warnings.append(f"Floquet's growth rate is missing, as {error}.")
            rates = []
    if rates:
        record.take_fastest(rates)
        each = [seasons.surveys(time) for time in seasons.times[:: 1 + len(seasons.times) // 16]]
        record.fastest = max(largest(one.fastest) for surveys in each for one in surveys)
        record.fastest = max(record.fastest, abs(record.growth_rate or 0)) if seasons.events else record.fastest
    seasons.set_time(seasons.start)
    if problem.upwinding.varies:
        problem.upwinding.set(upwinding, system)


def _groups(seasons: Seasons) -> list[np.ndarray]:
    """The species, divided into those that feed one another in the course of a period."""
    system, everyone = seasons.system, np.full(len(seasons.problem.parts), True)
    if system.is_scalar:
        return [everyone]
    system.assign(SPARSE)
    with MeanJacobian(system) as mean:
        for time, share in zip(seasons.times, seasons.shares, strict=True):
            seasons.set_time(time)
            mean.add(share)

        def feeding(array: np.ndarray) -> np.ndarray:
            found = np.abs(mean.times(array))
            for time in seasons.events:
                seasons.set_time(time)
                found += np.abs(seasons.jumped(time, array))
            return np.asarray(found)

        return groups_by(system, feeding, everyone)


class _Group:
    """Some sparse species that feed one another, flagged among all."""

    def __init__(self, seasons: Seasons, members: np.ndarray) -> None:
        self._seasons, self._members, self._system = seasons, members, seasons.system
        self._fastest = self._ceiling = 0.0
        self._transport_rate = any(jump.fields for jumps in seasons.events.values() for jump in jumps) / seasons.period
        sums: list[Survey] = []
        for time, share in zip(seasons.times, seasons.shares, strict=True):
            surveys = self._surveys(time)
            self._transport_rate = max(self._transport_rate, *(one.transport_rate for one in surveys))
            self._fastest = max(self._fastest, fastest := max(largest(one.fastest) for one in surveys))
            self._ceiling += share * fastest
            sums = [one.added(share, sums[index] if sums else None) for index, one in enumerate(surveys)]
        if len(sums) == 1:
            self._ceiling = largest(sums[0].reaction_rate)
        self._means = sums

    def _surveys(self, time: float) -> list[Survey]:
        return [one for one, inside in zip(self._seasons.surveys(time), self._members, strict=True) if inside]

    def _allowed(self, rate: float) -> float:
        """The absolute error to reach in a rate."""
        return _SHARE * self._seasons.tolerance * max(abs(rate), _SMALL * max(self._fastest, self._transport_rate))

    def rate(self) -> Eigenvalue:
        """Its growth rate, whose noise is the error of the steps and of the iteration."""
        if not abs(self._ceiling) + self._transport_rate < 1 / TRACE:
            raise SolverError("growth per head has no limit as u falls to zero")
        if self._transport_rate < TRACE:
            return self._in_place()
        if max(peak(one.diffusion) for one in self._means) < TRACE <= max(peak(one.drift) for one in self._means):
            raise SolverError("a sparse population only drifts, and does not diffuse")
        seasons, system = self._seasons, self._system
        parts = [part for part, inside in zip(seasons.problem.parts, self._members, strict=True) if inside]
        log_scaling = joint_scaling(seasons.problem, parts, self._means)
        units = (
            np.ones(system.size)
            if log_scaling is None
            else np.exp(np.maximum(log_scaling - largest(log_scaling), -500) + 250)
        )
        with system.holding(~self._members), MeanJacobian(system) as mean:
            system.assign(SPARSE)
            for time, share in zip(seasons.times, seasons.shares, strict=True):
                self._set_time(time)
                mean.add(share)
            monodromy = Monodromy(
                system, self._set_time, units, {time: partial(seasons.jumped, time) for time in seasons.events}
            )
            found = self._refined(monodromy, mean, units)
        seasons.steps += monodromy.steps
        return found

    def _set_time(self, time: float) -> None:
        seasons, upwinding = self._seasons, self._seasons.problem.upwinding
        seasons.set_time(time)
        if upwinding.varies:  # without the lag that a march allows, so that every period is the same
            needed = np.nan_to_num(np.hstack([part.survey().tau_drift for part in seasons.problem.parts]))
            if anywhere(needed != upwinding.tau_drift):
                upwinding.set(needed, self._system)

    def _of_mean(self, mean: MeanJacobian, units: np.ndarray) -> tuple[float, np.ndarray]:
        """The growth rate and the mode under the mean of the rates."""
        mode, shift = (
            1.0 * self._system.free,
            self._ceiling + max(0.1 * self._transport_rate, 1e-2 * abs(self._ceiling)),
        )
        for _ in range(3):
            with mean.resolvent(shift) as resolvent:
                inverse, mode, residual = dominant_mode(lambda x: resolvent(units * x) / units, mode, True)
            rate = shift - 1 / inverse
            if residual < 1e-5:
                break
            shift = rate + 0.1 / inverse
        return rate, np.abs(mode) / peak(mode)

    def _refined(self, monodromy: Monodromy, mean: MeanJacobian, units: np.ndarray) -> Eigenvalue:
        seasons, period = self._seasons, self._seasons.period
        of_mean, mode = self._of_mean(mean, units)
        mode, stops = mode + _EVERYWHERE * self._system.free, seasons.stops.tolist()
        plan, mode = monodromy.pilot(mode, stops, of_mean, 1e-2)
        plan, mode = monodromy.pilot(mode, stops, plan.shifts[-1], max(seasons.tolerance, 1e-6) / 3)
        rounding = rounding_of(self._system)

        def allowed(rate: float) -> float:
            return max(self._allowed(rate), rounding)

        def solve(plan: Plan) -> tuple[float, float]:
            """The rate, and the error that the iteration leaves in it."""
            nonlocal mode

            def rate_of(multiplier: float) -> float:
                return (plan.growth + math.log(multiplier)) / period

            def improve(multiplier: float, residual: np.ndarray) -> np.ndarray:
                shift = (
                    max(rate_of(multiplier), of_mean) + min(norm(residual), 1) / period + 0.01 * self._transport_rate
                )
                with mean.resolvent(shift) as resolvent:
                    return np.asarray(residual + resolvent(units * residual) / units / period)

            def wanted(multiplier: float) -> float:
                return float(np.clip(0.3 * period * allowed(rate_of(multiplier)), 1e-12, 1e-3))

            report(f"Finding Floquet's growth rate, with {len(plan.shifts)} steps")
            multiplier, mode, error = leading_multiplier(partial(monodromy, plan), mode, improve, wanted)
            return rate_of(multiplier), error / period

        (rate, by_iteration), by_steps = refined(
            halvings(plan, Plan.halved), solve, lambda one, other: abs(one[0] - other[0]), lambda one: allowed(one[0])
        )
        noise, reliable = by_steps + by_iteration + rounding, is_one_signed(mode)
        noise = noise if reliable else max(noise, abs(rate), self._ceiling - rate)
        mode = units * mode
        return Eigenvalue(rate if abs(rate) > 10 * rounding else 0.0, noise, reliable, mode / peak(mode))

    def _in_place(self) -> Eigenvalue:
        """Where nothing moves, the best place sets the rate. Each has the product of its steps' exponentials."""
        cuts = self._seasons.stops
        while len(cuts) < 17:
            cuts = halved(cuts)

        @cache
        def surveyors(jump: EventMap) -> list[Surveyor]:
            parts = itertools.compress(self._seasons.problem.parts, self._members)
            weight = jump.equation.weight
            each = weight if isinstance(weight, dict) else defaultdict(lambda: weight)
            return [Surveyor(jump.equation, one.basis, one.scope, one.name, each[one.name]) for one in parts]

        def solve(cuts: np.ndarray) -> float:
            product, growth = np.eye(self._members.sum()), np.zeros(())
            for end, length, times in zip(cuts[1:], np.diff(cuts), gauss_on(cuts, 2)[0], strict=True):
                early, late = (length * self._local(self._surveys(time)) for time in times)
                exponent = (early + late) / 2 + (late @ early - early @ late) * math.sqrt(3) / 12  # Magnus's
                lead = np.linalg.eigvals(exponent).real.max(axis=-1)
                product = scipy.linalg.expm(exponent - lead[..., None, None] * np.eye(exponent.shape[-1])) @ product
                growth = growth + lead
                for jump in self._seasons.events.get(end, ()):
                    self._seasons.set_time(end)
                    product = product + self._local([survey() for survey in surveyors(jump)]) @ product
            radii = np.maximum(np.abs(np.linalg.eigvals(product)).max(axis=-1), 1e-300)
            return largest(growth + np.log(radii)) / self._seasons.period

        rate, noise = refined(halvings(cuts, halved), solve, lambda one, other: abs(one - other), self._allowed)
        return Eigenvalue(rate if abs(rate) > TRACE else 0.0, noise + TRACE, True)

    def _local(self, surveys: list[Survey]) -> np.ndarray:
        """The derivative of the group's gains by its densities: (cells, points, species, species)."""
        rows = [
            one.reaction_rate[..., None] if one.jacobian_row is None else one.jacobian_row[..., self._members]
            for one in surveys
        ]
        return np.asarray(np.nan_to_num(np.stack(rows, axis=-2), posinf=0, neginf=0))
