"""Jacobi and Legendre polynomials."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def legendre(degree: int, x: ArrayLike, derivative: bool = False) -> np.ndarray:
    """L_0 to L_degree at x in [−1, 1], or their derivatives, along a new last axis."""
    orders, points = np.arange(degree + 1), np.asarray(x, dtype=float)[..., None]
    if derivative:
        return np.where(orders > 0, (orders + 1) / 2 * special.eval_jacobi(np.maximum(orders - 1, 0), 1, 1, points), 0)
    return np.asarray(special.eval_legendre(orders, points))
