"""Anderson's acceleration of a fixed-point iteration on arrays."""

from collections.abc import Callable

import numpy as np

from popfem.runtime.tangents import TANGENT

_DEPTH, _MOST_ITERATIONS = 8, 80
#: An update that is not quite continuous cannot settle fully. After so many iterations, this much is enough.
_PATIENCE, _STALLED = 40, 1e-6


def fixed_point(
    update: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    guess: np.ndarray,
    tolerance: float,
    gather: Callable[[np.ndarray], np.ndarray],
    suffices: Callable[[list[np.ndarray]], bool] | None = None,
) -> int | None:
    """Call ``update`` until it returns its argument, and return how often that took; None if it never does.

    With the next iterate, ``update`` returns the size that each entry along its first axis is measured against. The
    iterates may carry tangents, which converge too. ``gather`` stacks an array from every rank.

    It stops short of the tolerance if that ``suffices``, which is given the residual of each entry in each iteration.
    """
    outcomes: list[np.ndarray] = []
    residuals: list[np.ndarray] = []
    history: list[np.ndarray] = []
    for iteration in range(1, _MOST_ITERATIONS + 1):
        outcome, sizes = update(guess)
        residual = (outcome - guess).reshape(len(guess), -1)
        parts = [residual.real / np.maximum(sizes, 1e-290)[:, None]]
        if np.iscomplexobj(residual):
            slopes = gather(np.abs(outcome.imag).reshape(len(guess), -1).max(axis=1, initial=0)).max(axis=0)
            parts.append(residual.imag / np.maximum(np.maximum(slopes, TANGENT * sizes), 1e-290)[:, None])
        scaled = np.concatenate(parts, axis=None)
        history.append(gather(np.abs(parts).max(axis=(0, 2), initial=0)).max(axis=0))
        if not np.isfinite(worst := history[-1].max()):
            return None
        if (suffices and suffices(history)) or worst <= tolerance or (iteration > _PATIENCE and worst <= _STALLED):
            return iteration
        outcomes, residuals, guess = [*outcomes[-_DEPTH:], outcome], [*residuals[-_DEPTH:], scaled], outcome
        if len(outcomes) > 1:
            steps = np.diff(residuals, axis=0)
            products = gather(steps @ np.vstack([steps, scaled]).T).sum(axis=0)
            lengths = np.sqrt(products.diagonal()) + 1e-300
            normal = products[:, :-1] / lengths / lengths[:, None]
            mixture = np.linalg.lstsq(normal, products[:, -1] / lengths, rcond=1e-12)[0] / lengths
            guess = outcome - np.tensordot(mixture, np.diff(outcomes, axis=0), 1)
    return None
