"""One step of M du/dt = −F(u, t), by any scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popfem.solvers.accounts import Accounts
from popfem.solvers.additive import additive_step
from popfem.solvers.linear import norm
from popfem.solvers.nonlinear import Outcome, newton, picard, tangent_solve
from popfem.solvers.schemes import Scheme
from popfem.solvers.system import Stage, System, Tangent


@dataclass(frozen=True)
class Attempt:
    """A step that was tried. ``flows`` is the amount of each flow of the stepper's accounts over it."""

    failure: str = ""
    error: np.ndarray | float = 0.0  # in the norm of each component, if the scheme can estimate it
    flows: np.ndarray | float = 0.0


class Stepper:
    """Advances a system, and any tangents of it. Every method is collective."""

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        set_time: Callable[[float], None],
        accounts: Accounts | None = None,
        frozen: bool = False,
        tolerance: float = 1e-10,
        tangents: Sequence[Tangent] = (),
    ) -> None:
        """``set_time`` brings the system to a stage's time. ``frozen`` asks for Picard's method."""
        self.system, self.scheme, self.tangents = system, scheme, tangents
        self._set_time, self._accounts, self._frozen, self._tolerance = set_time, accounts, frozen, tolerance
        self._velocity: np.ndarray | float = 0.0
        self.iterations = 0
        self.failure = ""  # of the last attempt

    def attempt(
        self, time: float, step: float, accept: Callable[[Attempt], bool], margin: float = 0.0, additive: bool = False
    ) -> Attempt | None:
        """Take a step and return it, or undo it and return None if ``accept`` refuses it.

        Stages keep ``margin`` inside the step, for rates that jump at its ends. An ``additive`` step takes all but the
        affine part of F explicitly, unless that turns out to be unstable.
        """
        tracks: list[System | Tangent] = [self.system, *self.tangents]
        starts, velocity = [track.state for track in tracks], self._velocity
        held = self._accounts.held(self.system.masses()) if self._accounts else 0.0

        def move_to(fraction: float) -> None:
            self._set_time(time + min(max(fraction * step, margin), step - margin))

        def undo() -> None:
            self._velocity = velocity
            for track, start in zip(tracks, starts, strict=True):
                track.assign(start)

        attempt = None
        if additive and not self._frozen and self.scheme.explicit is not None:
            if taken := additive_step(self.system, self.tangents, self.scheme, step, move_to, self._accounts):
                attempt = Attempt("", taken.error, step * taken.flows)
                self._velocity = (self.system.state - starts[0]) / step
            else:
                undo()
        attempt = attempt or self._implicit(tracks, step, move_to)
        if self._accounts and not attempt.failure:
            attempt = replace(attempt, flows=attempt.flows + self._accounts.held(self.system.masses()) - held)
        self.failure = attempt.failure
        if accept(attempt):
            return attempt
        undo()
        return None

    def _implicit(self, tracks: list[System | Tangent], step: float, move_to: Callable[[float], None]) -> Attempt:
        system, rows, start = self.system, self.scheme.rows, self.system.state
        held = [track.masses() for track in tracks]
        slopes = np.zeros((len(tracks), len(rows), system.size))
        flows: np.ndarray | float = 0.0
        for index, fraction in enumerate(self.scheme.times):
            needed = rows[:, index].any()  # F there: θ = 0 and θ = 1 each do without one
            if not (fraction or needed):
                continue
            move_to(fraction)
            stages = [
                Stage(rows[index, index], 1 / step, self.scheme.known(index, mass / step, f))
                for mass, f in zip(held, slopes, strict=True)
            ]
            if fraction:
                if failure := self._solve(stages[0], start, fraction * step * self._velocity).failure:
                    return Attempt(failure)
                self._velocity = (system.state - start) / (fraction * step)
                for tangent, stage in zip(self.tangents, stages[1:], strict=True):
                    tangent_solve(system, tangent, stage, self._tolerance)
            if needed:
                slopes[:, index] = [track.imbalance() for track in tracks]
            if self._accounts and rows[-1, index]:
                flows = flows + step * rows[-1, index] * self._accounts.flows(slopes[0, index])
        return Attempt("", self._error(slopes[0], stages[0]), flows)

    def _solve(self, stage: Stage, start: np.ndarray, predicted_change: np.ndarray | float) -> Outcome:
        """First with the factors that are at hand; if that fails, carefully, from the old state."""
        system = self.system
        system.state = start + predicted_change
        if self._frozen:
            outcome = picard(system, stage)
        else:
            outcome = newton(system, damped=False, stage=stage, most=25, lagged=True, tolerance=self._tolerance)
            if outcome.failure:
                self.iterations += outcome.iterations
                system.state = start
                outcome = newton(system, stage=stage, most=40)
        self.iterations += outcome.iterations
        return outcome

    def _error(self, slopes: np.ndarray, stage: Stage) -> np.ndarray | float:
        """The difference from the embedded scheme, passed through the stage's matrix so that stiff parts do not
        count.
        """
        if self.scheme.embedded is None:
            return 0.0
        if not self.system.holds(stage, self._frozen):
            self.system.linearise(stage, self._frozen)
        difference = (self.scheme.rows[-1] - self.scheme.embedded) @ slopes
        return self.system.norms(self.system.solver.solve(np.where(self.system.free, difference, 0)))


def fastest_decay(system: System) -> float:
    """The largest eigenvalue of M⁻¹J, by power iteration: what limits the step of an explicit scheme."""
    system.linearise()
    jacobian = system.matrix.copy()
    system.linearise(Stage(0.0, 1.0, 0.0))
    mode, rate = np.random.default_rng(0).normal(size=system.size) * system.free, 0.0
    for _ in range(60):
        if not (size := norm(mode)) > 0:
            break
        mode = system.solver.solve(system.work.apply(jacobian.mult, mode / size))
        rate = norm(mode)
    jacobian.destroy()
    return rate
