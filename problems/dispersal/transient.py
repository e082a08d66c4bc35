"""A dispersal problem in time: its start, its steps, and what to say when one fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields

import numpy as np

from popfem.cases.formulas import Formula
from popfem.cases.loading import located
from popfem.cases.timing import Stepping
from popfem.meshes.courses import Course
from popfem.problems.checkpoints import Snapshot
from popfem.problems.dispersal.balance import Balance
from popfem.problems.dispersal.positivity import Limiter
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.undefined import name_undefined_formula
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import anywhere, smallest
from popfem.solvers.integrator import Integrator, Position, StepRule
from popfem.solvers.linear import peak
from popfem.solvers.schemes import ESDIRK4, TR_BDF2, theta_method
from popfem.solvers.stepping import Stepper, fastest_decay
from popfem.solvers.system import System, Tangent

_FEWEST_STEPS = 20  # where rates vary in time, for they may do much that a long step would not see


class Dispersal(Integrator):
    """The evolution of a problem that has a time. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        system: System,
        balance: Balance | None = None,
        tangents: Sequence[Tangent] = (),
        on_time: Callable[[], None] = lambda: None,
    ) -> None:
        """Each step counts its flows if there is a ``balance``. ``on_time`` is called whenever the time is set."""
        time = problem.time
        assert isinstance(time, Stepping)
        self.problem, self._time, self._on_time = problem, time, on_time
        stepper = Stepper(
            system,
            ESDIRK4 if time.step is None else TR_BDF2 if time.theta is None else theta_method(time.theta),
            self.set_time,
            balance,
            frozen=problem.method.nonlinear == "picard",
            tolerance=1e-10 if time.step else max(1e-4 * time.tolerance, 1e-13),
            tangents=tangents,
        )
        course = self._course(*problem.varying.values())
        rule = StepRule(
            time.start,
            time.end,
            time.step,
            time.tolerance,
            course.jumps(),
            np.zeros(0) if time.step else course.landmarks(),
            (time.end - time.start) / _FEWEST_STEPS if problem.varying else math.inf,
            any(part.breaks for part in course.parts),
        )
        super().__init__(stepper, rule)
        limited = problem.method.positive or not problem.equation.is_linear
        self._limiter = Limiter(problem.basis, problem.edges.unknowns) if limited else None
        #: The sum over the steps of the share of the population that the limiter moved.
        self.moved = 0.0
        self.warnings: list[str] = []

    def set_time(self, time: float) -> None:
        """Bring the rates, loads and edge values to this time."""
        self.problem.update(self.system, {"t": time})
        self._on_time()

    def _course(self, *rates: object) -> Course:
        return Course.of(rates, self.problem.scope.constants, "t", self._time.start, self._time.end)

    def doubts(self) -> list[str]:
        """A warning for each formula that changes too fast for a fixed step."""
        if not self._time.step:
            return []
        cuts = np.r_[
            np.arange(self._time.start, self._time.end, self._time.step), self.rule.jumps, self._time.saved_times
        ]
        return [
            f"{key} changes too fast for time.step near t = {time:.4g}, so the answer may be far off. "
            "Use a shorter step, or leave it out."
            for key, rate in self.problem.varying.items()
            if (time := self._course(rate).unfollowed(cuts)) is not None
        ]

    def start(self) -> None:
        """Put the initial density and the releases into the system."""
        problem, system, time = self.problem, self.system, self._time
        self.set_time(time.start)
        system.state = problem.projected(system, problem.start, problem.releases.load())
        if anywhere(~np.isfinite(system.state)):
            raise InputError(
                located(problem.scope.path, "initial.u", "is missing or not finite everywhere. Correct it.")
            )
        # A projection undershoots beside a jump, and growth or diffusion that depend on u would amplify that.
        rough = self._limiter and not problem.exact and smallest(system.state) < -1e-3 * peak(system.state)
        if self._limiter and (problem.method.positive or (rough and not self._starts_negative())):
            self._limiter(system.function)
        if problem.upwinding.follow(system):
            self.set_time(time.start)
        if time.step and time.theta is not None and time.theta < 0.5:
            limit = 2 / ((1 - 2 * time.theta) * max(fastest_decay(system), 1e-300))
            if time.step > limit:
                self.warnings.append(
                    f"With theta below 1/2 this step is unstable, and errors grow without bound. Keep the step "
                    f"below {limit:.3g}, or use theta = 0.5 or more."
                )

    def _starts_negative(self) -> bool:
        initial, centres = self.problem.initial, self.problem.domain.nodes.mean(axis=1)
        if not (initial and isinstance(initial.given, Formula)):
            return False
        return anywhere(self.problem.scope.numbers(initial.key, initial.given, centres) < 0)

    def step(self, stop: float) -> None:
        super().step(stop)
        problem, function = self.problem, self.system.function
        if self._limiter and problem.method.positive and (moved := self._limiter(function)):
            self.moved += moved / max(problem.basis.total(function), moved)
        problem.upwinding.follow(self.system)

    def remedy(self, length: float) -> str:
        """If a formula has stopped being a number, this raises the error that names it instead."""
        name_undefined_formula(self.problem, self.time + 4 * length, self.time)
        if self.warnings:
            return self.warnings[0]
        if smallest(self.system.state) < -0.5 * peak(self.system.state):
            return (
                "The density had turned negative. Check that a harvest does not exceed what the population can bear; "
                "else use smaller cells, or method.positive = true."
            )
        return super().remedy(length)

    def save(self, snapshot: Snapshot) -> None:
        position = asdict(self.position) | {"moved": self.moved, "warnings": self.warnings}
        snapshot.record |= {"position": position, "iterations": self.stepper.iterations}
        snapshot.arrays["unknowns"] = self.system.function.x.array[self.problem.basis.space.dofmap.list]
        snapshot.arrays["upwinding"] = self.problem.upwinding.tau_drift

    def load(self, snapshot: Snapshot) -> None:
        position, self.stepper.iterations = snapshot.record["position"], snapshot.record["iterations"]
        self.position = Position(**{field.name: position[field.name] for field in fields(Position)})
        self.moved, self.warnings = position["moved"], position["warnings"]
        self.system.function.x.array[:] = snapshot.unknowns("unknowns", self.problem.basis.space)
        self.problem.upwinding.set(snapshot.arrays["upwinding"], self.system)
        self.set_time(self.time)
