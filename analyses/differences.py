"""Derivatives of the closed-form data that never passes through UFL, such as edge values and point rates."""

from collections.abc import Callable

import numpy as np


def slope(function: Callable[[float], np.ndarray], scale: float) -> np.ndarray:
    """The derivative at 0 of a function that varies over ``scale``, to about twelve digits."""
    step = 1e-3 * scale
    return np.asarray((8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step))
