"""Pseudo-transient continuation: implicit Euler steps of M du/dt = −F(u) that lengthen until the state is at rest.

See Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998). Each component is measured beside its own size.
"""

from collections.abc import Callable

import numpy as np

from popfem.runtime.parallel import anywhere, total
from popfem.runtime.progress import report
from popfem.runtime.thresholds import EXTINCT, NEGATIVE, TRACE
from popfem.solvers.nonlinear import Outcome, newton
from popfem.solvers.system import Stage, System

_MOST_STEPS = 500
_ROUGH = 1e-4  # the tolerance of a step on the way, whose end matters little
_FADED = 1e-4  # of a component's greatest size: below it, the component no longer limits the steps
_NEAR = 0.03  # a step that changes no component by more than this share may be near enough for Newton's method
_AT_REST, _ROUNDING = 1e-10, 1e-6  # shares by which a long step changes a state at rest, or one that rounding stirs
_WARY_STEPS = 50  # of half an e-fold each: enough to leave a saddle that the path misses by a hair
_UNBOUNDED = 1e15  # times the largest start


def pseudo_transient(
    system: System,
    first_step: float,
    most_change: float,
    finish_early: bool,
    adapt: Callable[[], object] = lambda: None,
    growth: float = 0.0,
    follow_flow: bool = False,
) -> Outcome:
    """Implicit Euler steps from the current state until it is at rest. Components that die out are left at zero.

    No step changes a component by more than the share ``most_change``. The steps damp oscillations, so they may end at
    a state that gives way to cycles. If they go on circling, Newton's method starts from their middle. With
    ``finish_early`` it also finishes as soon as it can, which is unsound where steady states form a family, as when a
    total is conserved.

    Long steps are also drawn to a saddle. Given the rate of ``growth`` at one, the first steps are kept short.
    With ``follow_flow``, any step against du/dt is refused, so that the end is the one that the start really leads to.
    ``adapt`` is called after each step, to suit the stabilisation to the new state.
    """
    step, iterations, last, wait = first_step, 0, np.inf, _WARY_STEPS if growth else 0
    greatest = start = system.peaks(system.state)
    middle, taken = np.zeros(system.size), 0
    for count in range(1, _MOST_STEPS + 1):
        report(f"Relaxing towards a stable state, step {count}")
        step = min(step, 0.5 / growth) if growth and count < _WARY_STEPS else step
        before, stage = system.state, Stage(1.0, 1 / step, system.masses() / step)
        flow = -system.residual() if follow_flow else None
        outcome = newton(system, False, stage, 8, lagged=True, tolerance=_ROUGH if last > _NEAR else 1e-10)
        iterations += outcome.iterations
        sizes, moved = system.peaks(before), system.peaks(system.state - before)
        yardsticks = np.maximum(np.maximum(sizes, _FADED * greatest), TRACE * max(sizes.max(), moved.max(), 1e-290))
        change = float(np.where(greatest > 0, moved / yardsticks, most_change / 2 * (moved > 0)).max())
        backwards = flow is not None and change > 10 * _ROUNDING and total(flow @ (system.state - before)) < 0
        if outcome.failure or backwards or not change <= most_change:
            system.state, step = before, step / 3
            if step < 1e-14 * first_step:
                return _stopped(system, iterations, bool((sizes > 2 * start).any()), "it stalled")
            continue
        greatest = np.maximum(greatest, system.peaks(system.state))
        start = start if start.any() else greatest
        if greatest.max() > _UNBOUNDED * start.max():
            return _stopped(system, iterations, True, "")
        _drop_ripples(system, greatest)
        is_long = step > 1e3 * first_step and not (growth and count < _WARY_STEPS)
        if is_long and (change < _AT_REST or last / 2 < change < _ROUNDING):
            _clear(system, greatest)
            return Outcome(iterations)
        if finish_early and change < min(_NEAR, 0.9 * last) and count >= wait:
            finish = _finish(system, greatest, 0.3 * yardsticks)
            iterations, wait = iterations + finish.iterations, count + 5
            if not finish.failure:
                return Outcome(iterations)
        adapt()
        middle, taken = (middle + system.state, taken + 1) if count > _MOST_STEPS / 2 else (middle, 0)
        step, last = step * min(0.75 * most_change / max(change, 1e-9), 4), change
    system.state = middle / taken if taken else system.state
    finish = _finish(system, greatest, np.inf * np.ones(len(greatest)))
    if not finish.failure:
        return Outcome(iterations + finish.iterations)
    return _stopped(
        system, iterations, greatest.max() > 1e6 * start.max(), f"it had not come to rest after {_MOST_STEPS} steps"
    )


def _finish(system: System, greatest: np.ndarray, reach: np.ndarray) -> Outcome:
    """Newton's method, which is undone unless it ends within reach and with no component far below zero."""
    before = system.state
    outcome = newton(system, most=12)
    if not outcome.failure and (system.peaks(system.state - before) <= reach).all():
        _clear(system, greatest)
        if not system.is_negative():
            return outcome
    system.state = before
    return Outcome(outcome.iterations, outcome.failure or "it ended elsewhere")


def _drop_ripples(system: System, greatest: np.ndarray) -> None:
    """What is left of a population that has been swept away may be a mere ripple about zero, which never settles."""
    state, sizes = system.state, system.peaks(system.state)
    if (sizes <= NEGATIVE * greatest).all() and (system.peaks(np.minimum(state, 0)) > sizes / 2).any():
        system.state = 0.0
        if anywhere(system.residual()):  # nobody at all is no steady state
            system.state = state


def _clear(system: System, greatest: np.ndarray) -> None:
    sizes = system.peaks(system.state)
    gone = sizes <= np.maximum(EXTINCT * greatest, TRACE * sizes.max())
    system.state = np.where(gone[system.component], 0, system.state)


def _stopped(system: System, iterations: int, grew: bool, otherwise: str) -> Outcome:
    if system.is_negative():
        return Outcome(iterations, "a density fell below zero")
    return (
        Outcome(iterations, "a density grew without bound", unbounded=True) if grew else Outcome(iterations, otherwise)
    )
