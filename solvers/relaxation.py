"""Pseudo-time: following M du/dt = −F(u) until it comes to rest, which finds stable states only."""

from collections.abc import Callable

import numpy as np

from popfem.runtime.parallel import smallest, total
from popfem.runtime.progress import report
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import Outcome, newton
from popfem.solvers.system import Stage, System

_MOST_STEPS = 400


def relax(
    system: System,
    first_step: float,
    zero_is_steady: bool,
    faithful: bool = False,
    adapt: Callable[[], object] = lambda: None,
) -> Outcome:
    """Implicit Euler steps from the current state, then Newton's method once they have almost stopped.

    No step may change the state by more than a third: longer ones could jump to another basin, or settle on
    an unstable state. Near an unstable state, a long implicit step can also move u opposite to du/dt. If ``faithful``,
    such steps are refused, so that the state found is the one that the start really leads to. ``adapt`` is
    called after each step, to suit the stabilisation to the new state.
    """
    step, iterations, scale = first_step, 0, peak(system.state)
    for count in range(1, _MOST_STEPS + 1):
        report(f"Relaxing towards a stable state, step {count}")
        before, flow = system.state, -system.residual() if faithful else None
        outcome = newton(system, stage=Stage(1.0, 1 / step, system.apply_mass(before) / step), most=12)
        iterations += outcome.iterations
        size = peak(before)
        # A state that is being emptied may pass through zero, so it is measured against its earlier size.
        yardstick = size if zero_is_steady else max(size, 1e-3 * scale)
        change = peak(system.state - before) / yardstick if yardstick else 0.2
        backwards = flow is not None and change > 1e-5 and total(flow @ (system.state - before)) < 0
        if outcome.failure or backwards or not change <= 1 / 3:
            system.state = before
            step /= 4
            if step < 1e-14 * first_step:
                running = size > 2 * scale or smallest(before) < 0
                return _runaway(before, iterations) if running else Outcome(iterations, "it stalled")
            continue
        scale = scale or peak(system.state)
        if size > 1e8 * scale:
            return _runaway(before, iterations)
        # What is left of a population that has been swept away may be a mere ripple about zero, which never settles.
        is_ripple = size <= 0.05 * scale and smallest(before) < -size / 2
        if zero_is_steady and (size <= 1e-6 * scale or is_ripple):
            system.state = 0.0
            return Outcome(iterations)
        if change < 1e-5 and step > 1e3 * first_step:
            outcome = newton(system)
            return Outcome(iterations + outcome.iterations, outcome.failure)
        adapt()
        step *= min(0.25 / max(change, 1e-9), 4)
    return Outcome(iterations, f"it had not come to rest after {_MOST_STEPS} steps")


def _runaway(state: np.ndarray, iterations: int) -> Outcome:
    if smallest(state) < -peak(state) / 2:
        return Outcome(iterations, "the density fell below zero without bound")
    return Outcome(iterations, "the density grew without bound", unbounded=True)
