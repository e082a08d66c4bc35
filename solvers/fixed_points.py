"""A fixed point z = Φ(z) by pseudo-transient continuation, with Jacobian-free Newton-Krylov steps.

It follows z' = Φ(z) − z with linearly implicit steps that lengthen as the residual falls. Products with Φ' are complex
steps, so Φ must carry tangents. z cannot be negative.
"""

import math
from collections.abc import Callable

import numpy as np

from popfem.runtime.parallel import largest
from popfem.runtime.tangents import TANGENT
from popfem.solvers.operators import solve_roughly

_MOST_STEPS = 80


class UnsettledError(Exception):
    """No fixed point was found. ``diverged`` says that Φ stopped being a number."""

    def __init__(self, diverged: bool) -> None:
        self.diverged = diverged


def settle_map(
    update: Callable[[np.ndarray], np.ndarray],
    state: np.ndarray,
    scales: Callable[[np.ndarray, np.ndarray], np.ndarray | None],
    shared: bool,
    tolerance: float,
) -> tuple[np.ndarray | None, int]:
    """The fixed point of ``update`` that a state leads to, and the number of steps. Collective if ``shared``.

    Given z and Φ(z), ``scales`` returns what each entry is measured against; or None if z has all but vanished, and
    then the answer is None too.
    """
    stride, last = 3.0, math.inf
    for step in range(_MOST_STEPS):
        if (units := scales(state, after := update(state))) is None:
            return None, step
        change = (after - state) / units
        if not math.isfinite(residual := largest(np.abs(change)) if shared else float(np.abs(change).max())):
            raise UnsettledError(diverged=True)
        if residual < tolerance:
            return state, step
        stride *= 1 if step == 0 else np.clip(2 * last / residual, 0.2, 30) if residual < 1.5 * last else 0.3

        def operator(vector: np.ndarray) -> np.ndarray:
            return (1 + 1 / stride) * vector - slope_along(update, state, units, vector)  # noqa: B023

        move = solve_roughly(operator, change.ravel(), shared, float(np.clip(residual, 1e-6, 1e-2)))
        # A long step must not leap to zero, or below it.
        state, last = np.maximum(state + units * move.reshape(state.shape), np.minimum(state / 5, after)), residual
    raise UnsettledError(diverged=False)


def slope_along(
    update: Callable[[np.ndarray], np.ndarray], state: np.ndarray, units: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """Φ'(z) times a flat vector, by a complex step. Both the vector and the product are in these units."""
    moved = state + 1j * TANGENT * units * vector.reshape(state.shape)
    return np.asarray(update(moved).imag / TANGENT / units).ravel()
