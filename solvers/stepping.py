"""One step of M du/dt = −F(u, t), by any scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popfem.solvers.accounts import Accounts
from popfem.solvers.additive import additive_step
from popfem.solvers.nonlinear import Outcome, newton, picard, tangent_solve
from popfem.solvers.operators import largest_multiplier
from popfem.solvers.schemes import Scheme, Stages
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
        stages = Stages(self.scheme, np.array([track.masses() for track in tracks]) / step)
        flows: np.ndarray | float = 0.0
        for index, fraction, rights in stages:
            needed = rows[:, index].any()  # F there: θ = 0 and θ = 1 each do without one
            if not (fraction or needed):
                continue
            move_to(fraction)
            own, *others = (Stage(rows[index, index], 1 / step, right) for right in rights)
            if fraction:
                if failure := self._solve(own, start, fraction * step * self._velocity).failure:
                    return Attempt(failure)
                self._velocity = (system.state - start) / (fraction * step)
                for tangent, stage in zip(self.tangents, others, strict=True):
                    tangent_solve(system, tangent, stage, self._tolerance)
            if needed:
                stages.implicit[index] = [track.full_residual() for track in tracks]
            if self._accounts and rows[-1, index]:
                flows = flows + step * rows[-1, index] * self._accounts.flows(stages.implicit[index, 0])
        if self.scheme.embedded is None:
            return Attempt("", 0.0, flows)
        if not system.holds(own, self._frozen):
            system.linearise(own, self._frozen)
        # The stage's matrix damps the stiff parts of the error, which do not count.
        return Attempt("", system.norms(system.solver.solve(np.where(system.free, stages.error()[0], 0))), flows)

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


def linearised_step(
    system: System,
    scheme: Scheme,
    values: np.ndarray,
    length: float,
    move_to: Callable[[int], np.ndarray | float],
    slopes: np.ndarray | None = None,
    shift: float = 0.0,
) -> tuple[np.ndarray, Stages]:
    """One step of M ds/dt = −(J + shift·M) s − load for each row s of ``values``, and its stages. Collective.

    ``move_to`` brings the system to the stage with a number, and returns the loads there. ``slopes`` are the last of
    the step before, if they still hold. The rows are zero in the fixed unknowns.
    """

    def masses() -> np.ndarray:
        return np.array([system.apply_mass(row) for row in values]) / length

    stages = Stages(scheme, masses())
    for index, _, right in stages:
        if index:
            loads, weight = move_to(index), scheme.rows[index, index]
            system.linearise(Stage(weight, 1 / length + weight * shift))
            values = system.solve_each(right - weight * loads)
            slopes = (right - masses()) / weight
        elif slopes is None:
            loads = move_to(index)
            system.linearise()
            slopes = loads + shift * length * right + [system.work.times(system.matrix, row) for row in values]
        stages.implicit[index] = slopes
    return values, stages


def fastest_decay(system: System) -> float:
    """The largest eigenvalue of M⁻¹J, which limits the step of an explicit scheme. Collective."""
    system.linearise()

    def decay(mode: np.ndarray) -> np.ndarray:
        return system.solve_mass(system.work.times(system.matrix, mode * system.free))

    return abs(largest_multiplier(decay, np.random.default_rng(0).normal(size=system.size), True, 1e-3, 100)[0])
