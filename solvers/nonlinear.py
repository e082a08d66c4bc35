"""Newton's method, Picard's method and steepest descent.

Convergence is judged on the step relative to the solution, never on an absolute residual, so that it means
the same in any units. Each component is judged beside its own size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.runtime.errors import SolverError, counted
from popfem.runtime.petsc_options import FALLBACK, by_default, set_aside, tuning
from popfem.runtime.progress import report
from popfem.runtime.thresholds import TRACE
from popfem.solvers.linear import norm
from popfem.solvers.residuals import ACCURATE
from popfem.solvers.system import STEADY, Stage, System, Tangent

_TOLERANCE = 1e-10
_ROUNDING = 1e-7  # a step this small that no longer shrinks is rounding error
_FEWEST = 3  # iterations that it takes to see that steps shrink; a lower limit only forces tiny time steps
_SLOW = 0.15  # steps that shrink by less call for a new Jacobian
_FAST, _CLOSE = 0.03, 1e-3  # after a step that shrank so fast, to so small a share, the last factors serve to the end
_REMEMBERED = 5  # iterates that Anderson's method combines; older ones mislead it
_REASON = PETSc.SNES.ConvergedReason
_WHY = {
    _REASON.DIVERGED_MAX_IT: "it had not converged after {} iterations",
    _REASON.DIVERGED_LINEAR_SOLVE: "the linear solver failed in iteration {}, as it does on a singular matrix",
    _REASON.DIVERGED_LINE_SEARCH: "no step reduced the residual after {} iterations",
}


@dataclass(frozen=True)
class Outcome:
    """How an iteration ended. ``failure`` is empty if it converged, and ``unbounded`` says that u grew without end."""

    iterations: int
    failure: str = ""
    unbounded: bool = False


def newton(
    system: System,
    damped: bool = True,
    stage: Stage = STEADY,
    most: int = 100,
    lagged: bool = False,
    tolerance: float = _TOLERANCE,
    of_first_step: float = 0.0,
) -> Outcome:
    """Newton's method from the current state, with a line search if ``damped``.

    If ``lagged``, the matrix and its factors are kept from earlier calls for as long as they converge fast.
    An error of ``of_first_step`` times the first step is allowed too, up to ten times the tolerance.
    """
    test = _StepTest(system, "Newton" if stage is STEADY else "", tolerance, lagged, of_first_step=of_first_step)

    def jacobian(_: Any, x: Any, *__: Any) -> None:
        system.state = x.array_r
        if not ((lagged or test.is_close) and system.holds(stage)) or test.slow:
            system.linearise(stage)
        system.solver.prepare()

    def set_up(snes: Any) -> None:
        snes.setJacobian(jacobian, system.matrix)
        snes.getLineSearch().setType("bt" if damped else "basic")

    def correction() -> np.ndarray:
        system.linearise(stage)
        return system.solver.solve(system.residual(stage))

    return _iterate(system, lambda: system.residual(stage), correction, set_up, test, most)


def tangent_solve(system: System, tangent: Tangent, stage: Stage, tolerance: float = _TOLERANCE) -> None:
    """Solve a tangent's linear equation at the system's state, with the system's factors, renewed if need be."""
    tangent.state, last = tangent.state, np.inf
    for iteration in range(30):
        if not system.holds(stage):
            system.linearise(stage)
        step = system.solver.solve(system.residual(stage, tangent))
        tangent.state = tangent.state - step
        length = norm(step)
        exact = system.equation.is_linear and system.is_current
        if exact or not length > tolerance * norm(tangent.state) or (iteration > 3 and length > 0.5 * last):
            return
        if length > _SLOW * last:
            system.linearise(stage)
        last = length


def picard(system: System, stage: Stage = STEADY) -> Outcome:
    """Picard's method with SNES's Anderson acceleration, which also calms its oscillation when D grows with u."""
    most, first = 500, norm(system.state)

    def step() -> np.ndarray:
        system.linearise(stage, frozen=True)
        return system.solver.solve(system.residual(stage))

    def test(snes: Any, iteration: int, norms: tuple[float, float, float]) -> Any:
        if stage is STEADY:
            report(f"Picard iteration {iteration + 1}")
        size = norm(system.state)
        left = norms[2] if system.is_scalar else size * _relative(system, snes.getFunction()[0].array_r, system.state)
        if left <= _TOLERANCE * size or 0 < size <= 1e-30 * first:
            return _REASON.CONVERGED_SNORM_RELATIVE
        return _REASON.DIVERGED_MAX_IT if iteration >= most else _REASON.ITERATING

    def set_up(snes: Any) -> None:
        snes.setType("anderson")
        snes.appendOptionsPrefix("picard_")
        by_default(snes, {"snes_anderson_m": _REMEMBERED})

    return _iterate(system, step, step, set_up, test, most)


def descent_newton(system: System, damped: bool = True) -> Outcome:
    """Steepest descent on ‖F‖² for as long as it makes headway, then Newton's method."""
    steps, residual = 0, system.residual()
    while steps < 50:
        report(f"Steepest descent, step {steps + 1}")
        system.linearise()
        state, before = system.state, norm(residual)
        gradient = system.work.apply(system.matrix.multTranspose, residual)
        if not (slope := norm(system.work.apply(system.matrix.mult, gradient))) > 0:
            break
        for length in (norm(gradient) / slope) ** 2 / 2.0 ** np.arange(10):  # from the linear model's best
            system.state = state - length * gradient
            if norm(residual := system.residual()) < before:
                break
        else:
            system.state = state
            break
        steps += 1
        if norm(residual) > 0.95 * before:
            break
    finish = newton(system, damped)
    return Outcome(steps + finish.iterations, finish.failure)


def _relative(system: System, step: np.ndarray, state: np.ndarray) -> float:
    """The largest share of its own norm by which a step changes a component."""
    sizes = system.norms(state)
    return float((system.norms(step) / np.maximum(sizes, max(TRACE * sizes.max(), 1e-300))).max())


class _StepTest:
    """Converged when the error left, estimated from how fast the steps shrink, is small beside the solution."""

    def __init__(
        self, system: System, name: str, tolerance: float, lagged: bool = False, of_first_step: float = 0.0
    ) -> None:
        """Unless the Jacobian is ``lagged``, the next step is nearly free of error."""
        self._system, self._name, self._lagged = system, name, lagged
        self._tolerance, self._of_first_step = tolerance, of_first_step
        self._first_residual = self._last_residual = self._largest = self._last_step = 0.0
        self.slow = self.is_close = False

    def __call__(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> Any:
        (size, step, residual), system = norms, self._system
        if self._name:
            report(f"{self._name} iteration {iteration + 1}")
        if not np.isfinite(residual):
            return _REASON.DIVERGED_FUNCTION_DOMAIN
        if iteration == 0:
            self._first_residual = self._last_residual = residual
            self._last_step = 0.0
        at_once = system.is_solved_at_once and (system.is_scalar or not system.solver.iterative)
        if residual == 0 or (at_once and residual <= 1e-12 * self._first_residual):
            return _REASON.CONVERGED_FNORM_RELATIVE
        self._largest = max(self._largest, size, step)
        if iteration and not system.is_scalar:
            step = size * _relative(system, snes.getSolutionUpdate().array_r, snes.getSolution().array_r)
        shrinking = step / self._last_step if self._last_step else np.nan
        falling, self._last_step, self._last_residual = residual / self._last_residual, step, residual
        if iteration == 1 and size:
            self._tolerance = float(np.clip(self._of_first_step * step / size, self._tolerance, 10 * self._tolerance))
        if iteration > 0:
            system.solver.note_solve()
            self.is_close = shrinking < _FAST and step < _CLOSE * size and not system.solver.iterative
            self.slow = shrinking > _SLOW or (self._lagged and iteration % 6 == 0)
            if self._settled(size, step, shrinking, falling):
                return _REASON.CONVERGED_SNORM_RELATIVE
        if system.solver.iterative or system.fields:
            # Solve no closer than Newton's own error will be, nor than the tolerance asks.
            next_step = step * falling / size if iteration and size else 1.0
            needed = 0.3 * self._tolerance / max(next_step, 1e-300)
            forcing = max(needed, 0 if system.equation.is_linear else min(next_step, 0.02))
            snes.getKSP().setTolerances(rtol=float(np.clip(forcing, ACCURATE, 0.05)))
        return _REASON.DIVERGED_MAX_IT if iteration >= snes.getTolerances()[3] else _REASON.ITERATING

    def _settled(self, size: float, step: float, shrinking: float, falling: float) -> bool:
        system, allowed = self._system, self._tolerance * size
        if step <= allowed or size <= 1e-30 * self._largest:
            return True
        # What a lagged Jacobian leaves is smooth, and hardly shows in the residual.
        telling = system.solver.iterative and system.is_scalar and (system.equation.is_linear or not self._lagged)
        if telling and step < 1e-4 * size and 3 * step * falling <= 10 * allowed:
            return True
        if self._lagged and system.is_solved_at_once and system.is_current and falling < 1e-6:
            return True  # one solve with the true matrix
        if shrinking >= 0.9:
            return step <= _ROUNDING * size
        return step < 1e-3 * size and step * shrinking / (1 - shrinking) <= (1 if self._lagged else 1e-3) * allowed


def _iterate(
    system: System,
    function: Callable[[], np.ndarray],
    correction: Callable[[], np.ndarray],
    set_up: Callable[[Any], None],
    test: Callable[..., Any],
    most: int,
    prefix: str | None = None,
) -> Outcome:
    """Have SNES find where a function of the system's state vanishes, and leave the system there.

    The user's options can replace the method and its test. The state is then checked by its ``correction``: the
    residual, turned into a step. Raises SolverError if the options have stopped the iteration short of a solution.
    If it fails under them, it is repeated without them, by way of another ``prefix``.
    """

    def evaluate(_: Any, x: Any, into: Any) -> None:
        system.state = x.array_r
        into.array[:] = function()

    x, work = system.matrix.createVecs()
    x.array[:] = start = system.state
    snes, spare = PETSc.SNES().create(x.comm), PETSc.KSP().create(x.comm)
    snes.setKSP(spare)  # the system's KSP has read its options already
    snes.setOptionsPrefix(prefix)
    snes.setFunction(evaluate, work)
    set_up(snes)
    snes.setTolerances(stol=_ROUNDING, max_it=most)  # the line search reads stol, to tell rounding from failure
    snes.setConvergenceTest(test)
    options = tuning(f"{snes.getOptionsPrefix() or ''}(npc_)?snes_")
    try:
        snes.setFromOptions()
        snes.setKSP(system.solver.ksp)
        snes.solve(None, x)
        system.state = x.array_r
        reason, iterations = snes.getConvergedReason(), snes.getIterationNumber()
    finally:
        snes.setKSP(spare)  # destroying a SNES resets its KSP, and the system keeps its factors
        for made in (snes, spare, x, work):
            made.destroy()
    if options:
        if reason < 0:  # a trust region that fails leaves its own convergence test in the KSP
            system.solver.restart()
        if reason > 0 or (reason == _REASON.DIVERGED_MAX_IT and iterations < min(_FEWEST, most)):
            _confirm(system, correction(), norm(start), iterations)
            return Outcome(iterations)
        system.state = start
        system.forget_factors()
        again = _iterate(system, function, correction, set_up, test, most, FALLBACK)
        set_aside([] if again.failure else options)
        return Outcome(iterations + again.iterations, again.failure)
    if reason < 0:
        system.forget_factors()
        if system.solver.recover():
            again = _iterate(system, function, correction, set_up, test, most, prefix)
            return Outcome(iterations + again.iterations, again.failure)
    why = _WHY.get(reason, "a rate or the density was not a finite number after {} iterations")
    return Outcome(iterations, "" if reason > 0 else why.format(iterations))


def _confirm(system: System, step: np.ndarray, first_size: float, iterations: int) -> None:
    """Take a last step if it is no larger than rounding can make it; otherwise raise SolverError."""
    size = max(norm(system.state), 1e-20 * first_size)  # a state that tends to zero is all error
    if not (error := norm(step)) <= 10 * _ROUNDING * size:
        raise SolverError(
            f"The nonlinear solver stopped after {counted(iterations, 'iteration')} with a residual that is too large: "
            f"it means an error of {error / (size or error):.1g} times the solution."
        )
    system.state = system.state - step
