"""Gauss-type quadrature rules."""

import numpy as np
from scipy import special


def quadrature(kind: str, n: int, alpha: float = 0, beta: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [−1, 1] for the weight (1 − x)^alpha (1 + x)^beta."""
    if kind != "gauss":
        raise ValueError(f"There is no rule '{kind}'.")
    return special.roots_jacobi(n, alpha, beta)
