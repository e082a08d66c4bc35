"""A system's evolution in time, by steps that are fixed or adaptive."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from popfem.runtime.errors import SolverError
from popfem.runtime.progress import report
from popfem.runtime.thresholds import TRACE
from popfem.solvers.stepping import Attempt, Stepper

_SAME_TIME = 1e-12  # of the whole span: times that differ by less are one
_SHORTEST = 1e-30  # of the whole span: a step that must be shorter, even at t = 0, has met a singularity
_MOST_STEPS = 10_000_000
_GROWTH = 9.0  # times the fourth root of the tolerance: the e-folds of one step, which are 0.5 by default
_OVERFLOW = 1e150  # a norm whose square can still be held in a number


@dataclass(frozen=True)
class StepRule:
    """Steps from ``start`` to ``end``: of length ``step``, or else adaptive with the relative error ``tolerance``.

    All steps stop at the ``jumps`` of the rates. Adaptive ones also stop at ``landmarks``, such as peaks and kinks,
    and are no longer than ``longest``, so that no pulse is missed.
    """

    start: float
    end: float
    step: float | None = None
    tolerance: float = 1e-5
    jumps: Sequence[float] = ()
    landmarks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    longest: float = math.inf
    may_jump: bool = False  # whether stages must keep just inside their step, as a rate may jump at its ends
    first: float = math.inf  # the longest first step
    #: Below this share of the greatest norm so far, errors are relative to that share and not to the present norm.
    negligible: float = 1e-12
    slack: float = 1.0  # on the tolerance of a step's error, and only a little on the growth of a tail


@dataclass
class Position:
    """How far a march has come: with the unknowns, all that is needed to carry on."""

    time: float
    step: float  # the length to try next
    steps: int = 0
    halved: int = 0  # fixed steps that had to be cut
    largest: list[float] | float = 0.0  # the greatest norm of each component so far
    events: int = 0  # the times at which something instant has happened


class Integrator:
    """An Evolution whose state is the unknowns of a stepper's system. It starts from where they are."""

    def __init__(self, stepper: Stepper, rule: StepRule) -> None:
        self.stepper, self.system, self.rule = stepper, stepper.system, rule
        self._span = rule.end - rule.start
        self.position = Position(rule.start, rule.step or min(1e-3 * self._span, rule.first))
        #: The last step that was taken.
        self.taken = Attempt()

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return self.position.time

    @property
    def negligible_norms(self) -> np.ndarray:
        """For each component, the norm below which what is left of it no longer matters."""
        return self.rule.negligible * np.array(self.position.largest)

    def start(self) -> None:
        """The system holds the initial state already."""

    def reaches(self, time: float) -> bool:
        """Whether this time has been reached, to within rounding."""
        return self.is_past(time)

    def is_past(self, time: float) -> bool:
        """Whether the steps have come this far."""
        return time - self.time <= _SAME_TIME * self._span

    def state(self, time: float) -> fem.Function:
        """The unknowns as they are now, for a step ends at every stop."""
        return self.system.function

    def step(self, stop: float) -> None:
        """Take one step, which ends at ``stop`` at the latest."""
        at, rule = self.position, self.rule
        report(f"Stepping: t = {at.time:.4g}", (at.time - rule.start) / self._span)
        goal = next(
            iter(rule.jumps[(ahead := bisect.bisect(rule.jumps, at.time + _SAME_TIME * self._span)) : ahead + 1]), stop
        )
        goal = goal if goal < stop - _SAME_TIME * self._span else stop
        if rule.step:
            self._fixed_step(goal, rule.step)
        else:
            self._adaptive_step(self._next_landmark(goal))
        at.time = goal if self.is_past(goal) else at.time

    def tail_growth(self, before: np.ndarray, length: float) -> float:
        """The e-folds by which a tail that can multiply has changed in the step just tried, from ``before``.

        Such a tail adds nothing to the norm of the error, though it may come to be the whole population.
        """
        return 0.0

    def reacts_slowly(self, length: float) -> bool:
        """Whether all but the affine part of F is slow enough to be taken explicitly in a next step of this length."""
        return False

    def is_spurious(self) -> bool:
        """Whether the step just tried has found a solution of its equations that cannot be the true one."""
        return False

    def fail(self, reason: str, length: float) -> None:
        """Raise the SolverError for a step of this length that cannot be taken."""
        raise SolverError(f"The step from t = {self.time:.6g} failed: {reason}. {self.remedy(length)}")

    def remedy(self, length: float) -> str:
        """What to tell the user to do about a step of this length that failed."""
        return "Look for growth without a limit."

    def _next_landmark(self, goal: float) -> float:
        """The next one, or the goal. They are known only roughly, so one beside either end is not worth a step."""
        landmarks, margin = self.rule.landmarks, 1e-8 * self._span
        ahead = landmarks[np.searchsorted(landmarks, self.time + margin) :]
        return float(ahead[0]) if len(ahead) and ahead[0] < goal - margin else goal

    def _fixed_step(self, goal: float, step: float) -> None:
        """To the next multiple of the step, or the goal. A step that cannot be solved is halved, and then kept so."""
        at, start = self.position, self.rule.start
        end = start + (math.floor((at.time - start) / step + 1e-7) + 1) * step
        end = goal if end > goal - 1e-7 * step else end
        while not self._try(length := min(at.step, end - at.time), lambda attempt: not attempt.failure):
            if length < 2e-6 * step:
                self.fail(self.stepper.failure or "it leads to a negative population", length)
            at.step, at.halved = length / 2, at.halved + 1
        if end - at.time < 1e-6 * length:
            at.time, at.step = end, step

    def _adaptive_step(self, goal: float) -> None:
        at, before, start = self.position, self.system.norms(self.system.state), self.system.function.x.array.copy()
        rule, order = self.rule, self.stepper.scheme.order
        most_growth = min(_GROWTH * (rule.tolerance * rule.slack**0.25) ** 0.25, 1.5)

        def accept(attempt: Attempt) -> bool:
            size = np.fmax(np.fmax(before, self.system.norms(self.system.state)), self.negligible_norms)
            size = np.maximum(size, max(TRACE * size.max(), 1e-300))
            ratios = attempt.error / (rule.slack * rule.tolerance * size)
            ratio = math.inf if attempt.failure else float(ratios.max())
            if ratio < math.inf:
                ratio = max(ratio, (self.tail_growth(start, length) / most_growth) ** order)
            proposed = _next_length(length, ratio, order)
            at.step = max(proposed, at.step) if proposed >= length else proposed
            # From nothing, the relative error does not fall with the step.
            from_nothing = (before <= 1e-3 * size)[np.argmax(ratios)]
            return ratio <= 1 or bool(length < 1e-9 * self._span and ratio < math.inf and from_nothing)

        while True:
            length = (goal - at.time) / math.ceil((goal - at.time) / min(at.step, self.rule.longest) - 1e-9)
            if self._try(length, accept):
                return
            if at.step < max(1e-14 * abs(at.time), _SHORTEST * self._span) or at.steps > _MOST_STEPS:
                self.fail(self.stepper.failure or "the steps became too short, as when the density blows up", length)

    def _try(self, length: float, accept: Callable[[Attempt], bool]) -> bool:
        at, rule = self.position, self.rule
        margin = 1e-9 * length + 4e-16 * (abs(rule.start) + abs(rule.end)) if rule.may_jump else 0.0

        def judged(attempt: Attempt) -> bool:
            return accept(attempt if attempt.failure or not self.is_spurious() else Attempt("a false solution"))

        if (attempt := self.stepper.attempt(at.time, length, judged, margin, self.reacts_slowly(length))) is None:
            return False
        largest = np.fmax(at.largest, self.system.norms(self.system.state))
        at.time, at.steps, at.largest = at.time + length, at.steps + 1, largest.tolist()
        if not largest.max() < _OVERFLOW:
            self.fail("the density grew too large to hold in a number", length)
        self.taken = attempt
        return True


def _next_length(step: float, error_ratio: float, order: int) -> float:
    """The step that would meet the tolerance; the same one unless the gain pays for new factors."""
    factor = 0.85 * error_ratio ** (-1 / order) if error_ratio > 0 else math.inf
    if error_ratio <= 1 and 0.85 < factor < 1.6:
        return step
    return step * float(np.clip(factor, 0.1, 4))


def joined_steps(times: np.ndarray, landmarks: np.ndarray) -> list[float]:
    """The ends of steps that join these in pairs, from the last backwards, but still end at every landmark."""
    bounds = np.r_[-np.inf, landmarks, np.inf]
    after, near = np.searchsorted(bounds, times), 1e-8 * (times[-1] - times[0])
    required = np.minimum(bounds[after] - times, times - bounds[after - 1]) <= near
    kept, skip = [], False
    for time, needed in zip(times[:0:-1].tolist(), required[:0:-1], strict=True):
        if skip := needed or not skip:
            kept.append(time)
    return kept[::-1]


def shows_error(joined: Sequence[float], times: np.ndarray, turns: np.ndarray) -> bool:
    """Whether steps that were joined differ enough from these. Each stretch between two turns of the rates must."""
    counts = np.diff(np.searchsorted(times, np.r_[times[0], turns, times[-1]] + 1e-8 * (times[-1] - times[0])))
    return len(joined) <= 0.7 * (len(times) - 1) and not (counts == 1).any()
