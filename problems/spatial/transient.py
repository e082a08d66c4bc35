"""A dispersal problem in time: its start, its steps, and what to say when one fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace

import numpy as np

from popfem.cases.formulas import Formula, has_moving_jump
from popfem.cases.loading import located
from popfem.cases.timing import Stepping
from popfem.meshes.courses import Course
from popfem.meshes.reference import bounds
from popfem.problems.checkpoints import Snapshot
from popfem.problems.spatial.balance import Balance
from popfem.problems.spatial.events import EventMap
from popfem.problems.spatial.fronts import late_times
from popfem.problems.spatial.positivity import Limiters
from popfem.problems.spatial.problem import LONG, Problem
from popfem.problems.spatial.survey import reaction_speed
from popfem.problems.spatial.undefined import name_undefined_formula
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import anywhere, largest, smallest
from popfem.runtime.thresholds import FAINT, SPARSE
from popfem.solvers.integrator import Integrator, Position, StepRule
from popfem.solvers.linear import peak
from popfem.solvers.schemes import ESDIRK4, TR_BDF2, theta_method
from popfem.solvers.stepping import Attempt, Stepper, fastest_decay
from popfem.solvers.system import System, Tangent

_FEWEST_STEPS = 20  # where rates vary in time, for they may do much that a long step would not see
_SEASONS, _ABRUPT = 50, 0.6  # that are checked, and the e-folds in one step of TR-BDF2 that leave an error of 1%
_UPSETTING = 0.3  # of the rate of mixing. Undershoots that change a rate by so much add about 0.3% to a release
_SLOW = 1.5  # e-folds of a reaction in one step; the explicit scheme is stable up to 4


def _course(problem: Problem) -> Course:
    assert problem.time
    return Course.of(problem.varying.values(), problem.scope.constants, "t", problem.time.start, problem.time.end)


def step_rule(problem: Problem) -> StepRule:
    """The steps that a problem's time, its rates and its events call for."""
    time, course = problem.time, _course(problem)
    assert isinstance(time, Stepping)
    return StepRule(
        time.start,
        time.end,
        time.step,
        time.tolerance,
        sorted({*course.jumps(), *(instant for instant, _ in problem.events.until(time.end))}),
        course.landmarks(),
        (time.end - time.start) / _FEWEST_STEPS if problem.varying else math.inf,
        any(part.breaks for part in course.parts),
    )


class Dispersal(Integrator):
    """The evolution of a problem that has a time. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        system: System,
        balance: Balance | None = None,
        tangents: Sequence[Tangent] = (),
        on_time: Callable[[], None] = lambda: None,
        times: Sequence[float] = (),
        slack: float = 1.0,
    ) -> None:
        """Each step counts its flows if there is a ``balance``. ``on_time`` is called whenever the time is set.

        With ``times``, the steps end at exactly those. ``slack`` is that of a StepRule. It is taken only for explicit
        reactions that are constant or have a moving jump, for the next step removes most of their error in one.
        """
        time = problem.time
        assert isinstance(time, Stepping)
        self.problem, self._time, self._on_time, self._balance = problem, time, on_time, balance
        self.schedule = problem.events.until(time.end)
        #: The times of the events, each of which is a step of no length.
        self.instants = [instant for instant, _ in self.schedule]
        #: If the run has ended with an event: that, and the state before it.
        self.closing: tuple[EventMap, np.ndarray] | None = None
        is_uneven = bool(problem.varying or problem.events)
        rule, sparse = step_rule(problem), problem.surveys()
        #: The times at which a rate jumps, or an event happens.
        self.breaks = rule.jumps
        span, scheme = (
            time.end - time.start,
            ESDIRK4 if time.step is None else TR_BDF2 if time.theta is None else theta_method(time.theta),
        )
        self._can_grow = is_uneven or not problem.equation.is_linear or any(largest(one.fastest) > 0 for one in sparse)
        self._may_split = scheme.explicit is not None and bool(system.affine) and problem.equation.rest_is_local()
        may_slacken = not problem.varying or any(map(has_moving_jump, problem.varying.values()))
        #: The kinks, peaks and troughs of the rates, at which adaptive steps end.
        self.turns = np.zeros(0) if time.step or times else rule.landmarks
        late = late_times(time.start, time.end) if problem.output.threshold else np.zeros(0)
        rule = replace(
            rule,
            landmarks=np.zeros(0) if time.step or times else np.union1d(self.turns, late),
            # Rounding in the steep F of a rough start, times the step, would add or remove individuals.
            first=LONG / (max(largest(one.mixing()) for one in sparse) or 1e-300),
            # What a bad season or an epidemic leaves, however little, may be all that the next has to grow from.
            negligible=SPARSE if is_uneven or not system.is_scalar else StepRule.negligible,
            slack=slack if self._may_split and may_slacken else 1.0,
        )
        if times:
            rule, scheme = replace(rule, step=span, jumps=times), replace(scheme, embedded=None)
        tolerance = 1e-10 if time.step else max(1e-4 * rule.slack * time.tolerance, 1e-13)
        frozen = problem.method.nonlinear == "picard"
        super().__init__(Stepper(system, scheme, self.set_time, balance, frozen, tolerance, tangents), rule)
        limited = problem.method.positive or not problem.equation.is_linear
        self._limiter = Limiters(problem) if limited else None
        #: The sum over the steps of the share of the population that the limiter moved.
        self.moved = 0.0
        #: Whether the limiter has changed the start, or the state after an event.
        self.is_blurred = False
        self.warnings: list[str] = []

    def set_time(self, time: float) -> None:
        """Bring the rates, loads and edge values to this time."""
        self.problem.update(self.system, {"t": time})
        self._on_time()

    def follows_rates(self) -> bool:
        """Whether fixed steps are short enough to follow every formula of time."""
        cuts = np.r_[np.arange(self._time.start, self._time.end, self._time.step or np.inf), self.rule.jumps]
        return not self._time.step or _course(self.problem).unfollowed(cuts) is None

    def tail_growth(self, before: np.ndarray, length: float) -> float:
        """In each cell, the lesser of the e-folds that the local growth allows, and those by which u did change."""
        if not self._can_grow:
            return 0.0
        basis, state, most = self.problem.basis, self.system.state, 0.0
        matters = self.system.norms(state) > self.negligible_norms  # then a decline is followed too
        olds, news = basis.split(before), basis.split(self.system.function.x.array)
        for index, survey in enumerate(self.problem.surveys(state)):
            cells = survey.basis.space.dofmap.list
            old, new = (bounds(np.abs(each[index])[cells])[1] + 1e-300 for each in (olds, news))
            change = np.log(new) - np.log(old)
            slope = np.nan_to_num(survey.reaction_rate, posinf=0)
            fastest = replace(survey, reaction_rate=np.where(slope < 1e20, slope, 0)).fastest
            most = max(most, largest(np.minimum(fastest * length, np.abs(change) if matters[index] else change)))
        return most

    def reacts_slowly(self, length: float) -> bool:
        """Judged by the largest eigenvalue of the reactions in any cell, half way through the step."""
        if self._may_split:
            self.set_time(self.time + length / 2)
        # Steps that are given may be two adaptive ones joined, and must be of the same kind to show their error.
        return self.is_slow_now(length / (2 if self.rule.step else 1))

    def is_slow_now(self, length: float) -> bool:
        """The same, at the present state and time."""
        surveys = (part.survey(self.system.state) for part in self.problem.parts)
        return self._may_split and reaction_speed(list(surveys)) * length <= _SLOW

    def is_spurious(self) -> bool:
        """Rates that are continued below zero can give too long a step a second, negative solution."""
        problem = self.problem
        may_be = problem.stays_positive and not problem.equation.is_linear and bool(self._time.step)
        if not may_be:
            return False
        each = zip(problem.basis.parts, problem.basis.functions(self.system.function), strict=True)
        totals = np.array([part.total(own) for part, own in each])
        return bool(totals.min() < -FAINT * np.abs(totals).max())

    def start(self) -> None:
        """Put the initial density and the releases into the system."""
        problem, system, time = self.problem, self.system, self._time
        self.set_time(time.start)
        system.state = problem.projected(system, [part.start for part in problem.parts], problem.releases.load())
        if anywhere(~np.isfinite(system.state)):
            key = " or ".join(dict.fromkeys(part.start.key for part in problem.species if part.start)) or "initial.u"
            raise InputError(located(problem.scope.path, key, "is missing or not finite everywhere. Correct it."))
        self._limit_ripples([bool(part.releases.sources) for part in problem.parts])
        if problem.upwinding.follow(system):
            self.set_time(time.start)
        if time.step and not problem.output.error:
            self.warnings += self._about_seasons(time.step)
        if time.step and time.theta is not None and time.theta < 0.5:
            limit = 2 / ((1 - 2 * time.theta) * max(fastest_decay(system), 1e-300))
            if time.step > limit:
                self.warnings.append(
                    f"With theta below 1/2 this step is unstable, and errors grow without bound. Keep the step "
                    f"below {limit:.3g}, or use theta = 0.5 or more."
                )

    def _limit_ripples(self, released: list[bool]) -> None:
        """Remove those of a projection if they matter, given whether each species has had a release."""
        problem, system, projection = self.problem, self.system, self.system.state
        each = zip(problem.parts, problem.basis.split(projection), released, strict=True)
        if self._limiter and any(chosen := [self._may_limit_start(*one) for one in each]):
            self._limiter(system.function, chosen)
            if self._undershoots_matter(projection):
                self.is_blurred = True
            else:
                system.assign(projection)

    @property
    def due(self) -> list[EventMap]:
        """What is to happen before the next step in time."""
        waiting = self.schedule[self.position.events : self.position.events + 1]
        return [jump for instant, jumps in waiting if self.is_past(instant) for jump in jumps]

    def reaches(self, time: float) -> bool:
        return self.is_past(time) and not self.due

    def happen(self, jumps: list[EventMap], time: float) -> None:
        """Apply the events of one time."""
        problem, system = self.problem, self.system
        self.set_time(time)
        before = self._balance.totals(system.function) if self._balance else 0.0
        for jump in jumps:
            self.closing = (jump, system.state) if time == self._time.end else None
            jump.happen(system, self.stepper.tangents)
        if anywhere(~np.isfinite(system.state)):
            message = f"one at t = {time:.6g} leaves a density that is not finite. Guard it with max() or where()."
            raise InputError(located(problem.scope.path, "event", message))
        self._limit_ripples([any(jump.releases.sources for jump in jumps)] * len(problem.parts))
        self.taken = Attempt(flows=self._balance.totals(system.function) - before if self._balance else 0.0)

    def _about_seasons(self, step: float) -> list[str]:
        """A warning if fixed steps miss the course of a rate, or take too much of a season at once."""
        remedy = "Shorten time.step, or leave it out."
        if not self.follows_rates():
            return [f"The steps are too long to follow a rate that changes in time, and may miss it. {remedy}"]
        cuts, rates = np.r_[self._time.start, self.rule.jumps, self._time.end][:_SEASONS], []
        for middle in (cuts[1:] + cuts[:-1]) / 2 if len(cuts) > 2 else ():
            self.set_time(middle)
            rates.append(
                [np.nan_to_num(one.reaction_rate, posinf=0) for one in self.problem.surveys(self.system.state)]
            )
        self.set_time(self._time.start)
        for index, rate in enumerate(rates):
            change = peak(np.subtract(rate, rates[index - 1 if index else 1]))
            change = min(change, peak(np.array(rate)))  # the end of a season is no season
            if (length := min(step, cuts[index + 1] - cuts[index])) * change > _ABRUPT:
                return [
                    f"From t = {cuts[index]:.6g} a rate changes the density by {length * change:.2g} e-folds in one "
                    f"step, which is too many to be accurate. Use time.step = {0.1 / change:.1g}, or leave it out."
                ]
        return []

    def _undershoots_matter(self, projection: np.ndarray) -> bool:
        """Whether they would change the rates much, beside the limited state's, before movement has removed them."""
        problem = self.problem
        if problem.method.positive and not problem.stays_positive:
            return True
        if any(part.survey.movement_varies([]) for part in problem.parts):
            return True
        rough, limited = problem.surveys(projection), problem.surveys(self.system.state)
        change = sum(
            np.abs(one.reaction_rate - other.reaction_rate).max(axis=1)
            for one, other in zip(rough, limited, strict=True)
        )
        mixing = np.min([one.mixing() for one in limited], axis=0)
        return anywhere(~(change <= _UPSETTING * mixing))

    def _may_limit_start(self, problem: Problem, state: np.ndarray, is_released: bool) -> bool:
        """Whether to remove the undershoots of the projection, which blurs it and so shifts a front.

        Those beside a jump soon diffuse away. Those round a release may be deep enough to upset a rate that uses u.
        """
        if problem.method.positive and not problem.stays_positive:
            return True
        if problem.equation.is_linear or problem.exact or not smallest(state) < -1e-3 * peak(state):
            return False
        harmless = problem.stays_positive and not is_released and not problem.survey.movement_varies([])
        return not harmless and not self._starts_negative(problem)

    def _starts_negative(self, problem: Problem) -> bool:
        initial, centres = problem.initial, problem.domain.nodes.mean(axis=1)
        if not (initial and isinstance(initial.given, Formula)):
            return False
        return anywhere(self.problem.scope.numbers(initial.key, initial.given, centres) < 0)

    def step(self, stop: float) -> None:
        if due := self.due:
            self.happen(due, self.instants[self.position.events])
            self.position.events += 1
        else:
            super().step(stop)
        problem, function = self.problem, self.system.function
        # Where the true density cannot be negative, only what is reported is limited: limiting each step would turn
        # the ripples ahead of a front into individuals, which then multiply.
        if self._limiter and problem.method.positive and not problem.stays_positive:
            self.moved += self._limiter(function)
        problem.upwinding.follow(self.system)

    def remedy(self, length: float) -> str:
        """If a formula has stopped being a number, this raises the error that names it instead."""
        name_undefined_formula(self.problem, self.time + 4 * length, self.time)
        if self.warnings:
            return self.warnings[0]
        if any(smallest(own) < -0.5 * peak(own) for own in self.problem.basis.split(self.system.state)):
            return "The density had turned negative. Check that a harvest does not exceed what the population can bear."
        return super().remedy(length)

    def save(self, snapshot: Snapshot) -> None:
        position = asdict(self.position) | {"moved": self.moved, "warnings": self.warnings}
        snapshot.record |= {"position": position, "iterations": self.stepper.iterations}
        snapshot.arrays["unknowns"] = self.system.function.x.array[self.problem.basis.space.dofmap.list]
        snapshot.arrays["upwinding"] = self.problem.upwinding.tau_drift

    def load(self, snapshot: Snapshot) -> None:
        position, self.stepper.iterations = snapshot.record["position"], snapshot.record["iterations"]
        self.position = Position(
            **{field.name: position[field.name] for field in fields(Position) if field.name in position}
        )
        self.moved, self.warnings = position["moved"], position["warnings"]
        self.system.function.x.array[:] = snapshot.unknowns("unknowns", self.problem.basis.space)
        self.problem.upwinding.set(snapshot.arrays["upwinding"], self.system)
        self.set_time(self.time)
