"""Jacobi, Legendre and Lagrange polynomials, and collocation derivatives."""

import math

import numpy as np
import scipy  # its submodules load when they are first used
from numpy.typing import ArrayLike

from popfem.elements.errors import ElementError, require_count


def jacobi(degree: int, alpha: float, beta: float, x: ArrayLike, derivative: bool = False) -> np.ndarray:
    """P_0 to P_degree of the weight (1 − x)^alpha (1 + x)^beta at x, or their derivatives, along a new last axis."""
    orders = np.arange(require_count(degree, 0, "The degree of a polynomial") + 1)
    points = np.asarray(x, dtype=float)[..., None]
    if not derivative:
        return np.asarray(scipy.special.eval_jacobi(orders, alpha, beta, points))
    lowered = scipy.special.eval_jacobi(np.maximum(orders - 1, 0), alpha + 1, beta + 1, points)
    return np.where(orders > 0, (orders + alpha + beta + 1) / 2 * lowered, 0)


def legendre(degree: int, x: ArrayLike, derivative: bool = False) -> np.ndarray:
    """L_0 to L_degree at x in [−1, 1], or their derivatives, along a new last axis."""
    return jacobi(degree, 0, 0, x, derivative)


def lagrange(nodes: ArrayLike, x: ArrayLike, derivative: bool = False) -> np.ndarray:
    """The polynomials with h_j(node i) = δ_ij at x, or their derivatives, along a new last axis."""
    weights = _barycentric(nodes)[1]
    distances = np.asarray(x, dtype=float)[..., None] - np.asarray(nodes, dtype=float)
    on_node = np.abs(distances) < 1e-290  # any nearer, and the quotient could overflow
    terms = np.where(on_node.any(axis=-1, keepdims=True), on_node, weights / np.where(on_node, 1, distances))
    values = terms / terms.sum(axis=-1, keepdims=True)
    return values @ differentiation_matrix(nodes) if derivative else values


def differentiation_matrix(nodes: ArrayLike) -> np.ndarray:
    """D_ij = h_j′(node i): it takes samples at the nodes to the derivative of their interpolant there."""
    gaps, weights = _barycentric(nodes)
    matrix = weights / weights[:, None] / gaps
    np.fill_diagonal(matrix, 0)
    return matrix - np.diag(matrix.sum(axis=1))  # constants have no slope; this rounds better than the formula


def _barycentric(nodes: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The gaps x_i − x_j, with 1 on the diagonal, and weights in proportion to 1 / Π_{j≠i} (x_i − x_j)."""
    points = np.asarray(nodes, dtype=float)
    if points.ndim != 1 or not 0 < len(np.unique(points[np.isfinite(points)])) == len(points):
        raise ElementError("Lagrange polynomials cannot be built on these nodes. Give a list of distinct numbers.")
    gaps = points[:, None] - points + np.eye(len(points))
    fractions, exponents = np.frexp(gaps)  # apart, so that the product of many gaps stays in range
    powers = exponents.sum(axis=1)
    weights = np.ldexp(1 / fractions.prod(axis=1), powers.min() - powers)
    return gaps, weights / np.abs(weights).max()


def bernstein(degree: int, powers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Bernstein's polynomials on the unit interval or triangle: (points, polynomials).

    Each row of ``powers`` gives the powers of the coordinates; one minus their sum has the rest of the degree.
    """
    shares, powers = np.c_[points, 1 - points.sum(axis=1)], np.c_[powers, degree - powers.sum(axis=1)]
    factorials = np.array([float(math.factorial(n)) for n in range(degree + 1)])
    return np.asarray(factorials[-1] * np.prod(shares[:, None] ** powers / factorials[powers.astype(int)], axis=2))
