"""Gauss, Gauss-Radau and Gauss-Lobatto rules for the Jacobi weights."""

import functools
import math
from numbers import Real

import numpy as np
import scipy  # its submodules load when they are first used

from popfem.elements.errors import ElementError, require_choice, require_count

_FIXED_ENDS = {"gauss": (0, 0), "radau": (1, 0), "lobatto": (1, 1)}  # whether −1 and 1 are points


def quadrature(kind: str, n: int, alpha: float = 0, beta: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """n ascending points and their weights for ∫ f(x) (1 − x)^alpha (1 + x)^beta dx over [−1, 1].

    "gauss" is exact to degree 2n − 1; "radau" includes −1 and is exact to 2n − 2; "lobatto" includes both ends and
    is exact to 2n − 3. The arrays are the caller's own.
    """
    require_choice(kind, _FIXED_ENDS, "quadrature rule")
    n = require_count(n, max(1, sum(_FIXED_ENDS[kind])), f"The number of points of a {kind} rule")
    for name, power in (("alpha", alpha), ("beta", beta)):
        if not isinstance(power, Real) or not -1 < float(power) < math.inf:
            raise ElementError(f"{name} cannot be {power!r}. Give a number above −1, so that the weight is integrable.")
    with np.errstate(all="ignore"):
        points, weights = _rule(kind, n, float(alpha), float(beta))
    if not np.isfinite(weights).all():
        raise ElementError(f"The rule for alpha = {alpha:g} and beta = {beta:g} overflows. Use smaller powers.")
    return points.copy(), weights.copy()


@functools.lru_cache(maxsize=512)
def _rule(kind: str, n: int, alpha: float, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """Each fixed end raises its power by one for the free points; the weights are w_i = 1 / Σ_k p_k(x_i)² / ‖p_k‖².

    The norms are the rule's own. They are the exact ones, except for Lobatto's last, which is beyond its degree.
    """
    left, right = _FIXED_ENDS[kind]
    a, b = np.longdouble(alpha), np.longdouble(beta)
    points = np.concatenate([[-1] * left, _roots(n - left - right, a + right, b + left), [1] * right])
    squares = _orthonormal(n - 1, a, b, points)[0] ** 2
    if kind == "lobatto":
        squares[-1] /= 2 + (a + b + 1) / (n - 1)
    total = np.exp((a + b + 1) * np.log(np.longdouble(2)) + scipy.special.betaln(alpha + 1, beta + 1))
    return points.astype(float), (total / squares.sum(axis=0)).astype(float)


def _roots(n: int, a: np.longdouble, b: np.longdouble) -> np.ndarray:
    """SciPy's roots, polished in extended precision: near an end, a weight magnifies its point's rounding by n²."""
    if n == 0:
        return np.empty(0, dtype=np.longdouble)
    roots = scipy.special.roots_jacobi(n, float(a), float(b))[0].astype(np.longdouble)
    for _ in range(2):
        values, slopes = _orthonormal(n, a, b, roots)
        roots -= values[-1] / slopes[-1]
    return (roots - roots[::-1]) / 2 if a == b else roots


def _orthonormal(degree: int, a: np.longdouble, b: np.longdouble, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and slopes [k, point] of the Jacobi polynomials of unit mean square, in extended precision.

    They satisfy x p_k = r_{k+1} p_{k+1} + c_k p_k + r_k p_{k−1}.
    """
    values, slopes = np.zeros((2, degree + 2, len(x)), dtype=np.longdouble)  # the spare last row is p_{−1} = 0
    values[0], below = 1, np.longdouble(0)
    for k in range(degree):
        s = 2 * k + a + b
        # At k = 0 these two ratios are 1, but would be 0/0 when a + b is 0 or −1.
        centre = (b - a) / (s + 2) * ((a + b) / s if k else 1)
        ratio = (k + 1 + a + b) / (s + 1) if k else 1
        above = 2 / (s + 2) * np.sqrt(ratio * (k + 1) * (k + 1 + a) * (k + 1 + b) / (s + 3))
        values[k + 1] = ((x - centre) * values[k] - below * values[k - 1]) / above
        slopes[k + 1] = ((x - centre) * slopes[k] + values[k] - below * slopes[k - 1]) / above
        below = above
    return values[:-1], slopes[:-1]
