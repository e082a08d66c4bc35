"""Marching a dispersal model from its start to its end."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from popfem.cases.formulas import Formula, Rate, coordinates
from popfem.cases.loading import located
from popfem.cases.timing import MAX_STEPS
from popfem.problems.courses import Course
from popfem.problems.dispersal.ledger import Ledger
from popfem.problems.dispersal.model import Model
from popfem.problems.dispersal.positivity import Limiter
from popfem.problems.dispersal.survey import Surveyor
from popfem.problems.dispersal.undefined import name_undefined_formula
from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.parallel import anywhere, smallest, total
from popfem.runtime.progress import report
from popfem.solvers.schemes import ESDIRK4, TR_BDF2, theta_method
from popfem.solvers.stepping import Attempt, Stepper, fastest_decay, next_step
from popfem.solvers.system import System, Tangent, norm, peak


@dataclass
class Position:
    """How far a march has come: with the unknowns, all that is needed to carry on."""

    time: float
    step: float  # the length to try next
    flows: list[float]  # individuals gained so far in each way
    steps: int = 0
    halved: int = 0  # fixed steps that had to be cut
    largest: float = 0.0  # the greatest norm of the unknowns so far
    moved: float = 0.0  # by the limiter, as a fraction of the total
    warnings: list[str] = field(default_factory=list)


class March:
    """Steps that are fixed or adaptive, as the case says. Every method is collective."""

    def __init__(
        self,
        model: Model,
        system: System,
        surveyor: Surveyor,
        ledger: Ledger | None,
        tangents: Sequence[Tangent] = (),
        on_time: Callable[[], None] = lambda: None,
    ) -> None:
        """Flows are counted if there is a ledger. ``on_time`` is called whenever the time is set."""
        self._on_time = on_time
        case = model.case
        assert case.time
        self.model, self.system, self._surveyor, self._ledger, self.time = model, system, surveyor, ledger, case.time
        scheme = (
            ESDIRK4 if case.time.step is None else TR_BDF2 if case.time.theta is None else theta_method(case.time.theta)
        )
        self.stepper = Stepper(
            system,
            scheme,
            self.set_time,
            ledger.flows if ledger else None,
            frozen=case.method.nonlinear == "picard",
            tolerance=1e-10 if case.time.step else max(1e-4 * case.time.tolerance, 1e-13),
            tangents=tangents,
        )
        self._limiter = Limiter(model.basis, model.fixed) if case.method.positive or not case.linear else None
        self._varying = {key: rate for key, rate in case.formulas() if "t" in rate.names and key != "initial.u"}
        course = self._course(*self._varying.values())
        # Steps stop at these, so that no pulse is missed or miscounted.
        self._jumps, self._landmarks = course.jumps(), np.zeros(0) if case.time.step else course.landmarks()
        self._may_jump = any(part.breaks for part in course.parts)
        self.position = Position(
            case.start, case.time.step or 1e-3 * (case.end - case.start), [0.0] * len(ledger.names if ledger else ())
        )

    def set_time(self, time: float) -> None:
        """Bring the rates, loads and edge values to this time."""
        self.model.update(self.system, {"t": time})
        self._on_time()

    def _course(self, *rates: Rate) -> Course:
        parameters = {name: self.model.values[name] for name in self.model.case.parameters}
        return Course.of(rates, parameters, "t", self.time.start, self.time.end)

    def doubts(self) -> list[str]:
        """A warning for each formula that changes too fast for a fixed step."""
        if not self.time.step:
            return []
        cuts = np.r_[np.arange(self.time.start, self.time.end, self.time.step), self._jumps, self.time.saved_times]
        return [
            f"{key} changes too fast for time.step near t = {time:.4g}, so the answer may be far off. "
            "Use a shorter step, or leave it out."
            for key, rate in self._varying.items()
            if (time := self._course(rate).unfollowed(cuts)) is not None
        ]

    def start(self) -> None:
        """Put the initial density and the releases into the system."""
        model, system = self.model, self.system
        self.set_time(self.time.start)
        model.project(system, model.initial, model.load(model.values, "release"))
        if anywhere(~np.isfinite(system.state)):
            raise InputError(located(model.case.path, "initial.u", "is missing or not finite everywhere. Correct it."))
        # A projection undershoots beside a jump, and growth or diffusion that depend on u would feed on that.
        rough = self._limiter and not model.case.exact and smallest(system.state) < -1e-3 * peak(system.state)
        if self._limiter and (model.case.method.positive or (rough and not anywhere(self._initial_values() < 0))):
            self._limiter(model.unknowns)
        if model.follow_density(system, self._surveyor):
            self.set_time(self.time.start)
        if self.time.step and self.time.theta is not None and self.time.theta < 0.5:
            limit = 2 / ((1 - 2 * self.time.theta) * max(fastest_decay(system), 1e-300))
            if self.time.step > limit:
                self.position.warnings.append(
                    f"With theta below 1/2 this step is unstable, and errors grow without bound. Keep the step "
                    f"below {limit:.3g}, or use theta = 0.5 or more."
                )

    def _initial_values(self) -> np.ndarray:
        initial = self.model.case.initial
        if initial and isinstance(initial.u, Formula):
            return initial.u({**self.model.values, **coordinates(self.model.domain.nodes.mean(axis=1))})
        return np.zeros(0)

    def advance(self, stop: float) -> Iterator[None]:
        """Step to exactly this time, yielding after each step."""
        at, span = self.position, self.time.end - self.time.start
        for goal in [*(jump for jump in self._jumps if at.time < jump < stop - 1e-12 * span), stop]:
            while goal - at.time > 1e-12 * span:
                report(f"Stepping: t = {at.time:.4g}", (at.time - self.time.start) / span)
                if self.time.step:
                    self._fixed_step(goal, self.time.step)
                else:
                    self._adaptive_step(self._next_landmark(goal, span), span)
                at.time = goal if goal - at.time <= 1e-12 * span else at.time
                yield

    def _next_landmark(self, goal: float, span: float) -> float:
        """The next one, or the goal. They are known only roughly, so one beside either end is not worth a step."""
        ahead = self._landmarks[np.searchsorted(self._landmarks, self.position.time + 1e-8 * span) :]
        return float(ahead[0]) if len(ahead) and ahead[0] < goal - 1e-8 * span else goal

    def _fixed_step(self, goal: float, step: float) -> None:
        at = self.position
        passed = math.floor((at.time - self.time.start) / step + 1e-7)
        end = self.time.start + (passed + 1) * step
        end = goal if end > goal - 1e-7 * step else end
        length = end - at.time
        while end - at.time > 1e-9 * length:
            if not self._try(min(length, end - at.time), lambda attempt: not attempt.failure):
                if at.warnings or (length := length / 2) < 1e-6 * step:
                    self._fail(self.stepper.failure, length)
                at.halved += 1
        at.time = end

    def _adaptive_step(self, goal: float, span: float) -> None:
        at, before = self.position, norm(self.system.state)
        longest = span / 20 if self._varying else span  # rates may do much that a long step would not see

        def accept(attempt: Attempt) -> bool:
            size = max(before, norm(self.system.state), 1e-12 * at.largest, 1e-300)
            ratio = math.inf if attempt.failure else attempt.error / (self.time.tolerance * size)
            proposed = next_step(length, ratio, ESDIRK4.order)
            at.step = max(proposed, at.step) if proposed >= length else proposed
            # From nothing, the relative error does not fall with the step.
            return ratio <= 1 or (length < 1e-9 * span and ratio < math.inf and before <= 1e-3 * size)

        while True:
            length = (goal - at.time) / math.ceil((goal - at.time) / min(at.step, longest) - 1e-9)
            if self._try(length, accept):
                return
            if at.step < 1e-14 * max(span, abs(at.time)) or at.steps > MAX_STEPS:
                self._fail(self.stepper.failure or "the steps became too short, as when the density blows up", length)

    def _try(self, length: float, accept: Callable[[Attempt], bool]) -> bool:
        model, ledger, at = self.model, self._ledger, self.position
        before = float(total(ledger.cell_totals().sum())) if ledger and model.basis.distance is not None else 0.0
        margin = 1e-9 * length + 4e-16 * (abs(self.time.start) + abs(self.time.end)) if self._may_jump else 0.0
        attempt = self.stepper.attempt(at.time, length, accept, margin)
        if attempt is None:
            return False
        at.time, at.steps, at.largest = at.time + length, at.steps + 1, max(at.largest, norm(self.system.state))
        if not at.largest < 1e150:
            self._fail("the density grew too large to hold in a number", length)
        if ledger:
            flows = attempt.gauged + ledger.through_fixed_edges(attempt.stored)
            if model.basis.distance is not None:
                flows = ledger.closed(flows, float(total(ledger.cell_totals().sum())) - before)
            at.flows = (at.flows + flows).tolist()
        if self._limiter and model.case.method.positive and (moved := self._limiter(model.unknowns)):
            present = float(total((model.basis.cell_integrals * model.unknowns.x.array[model.space.dofmap.list]).sum()))
            at.moved += moved / max(present, moved)
        model.follow_density(self.system, self._surveyor)
        return True

    def _fail(self, reason: str, length: float) -> None:
        """Name the formula that has stopped being a number, if one has; else give the solver's reason."""
        time = self.position.time
        name_undefined_formula(self.model, time, 4 * length)
        remedy = "Look for growth without a limit."
        if self.position.warnings:
            remedy = self.position.warnings[0]
        elif smallest(self.system.state) < -0.5 * peak(self.system.state):
            remedy = (
                "The density had turned negative. Check that a harvest does not exceed what the population can bear; "
                "else use smaller cells, or method.positive = true."
            )
        raise SolverError(f"The step from t = {time:.6g} failed: {reason}. {remedy}")
