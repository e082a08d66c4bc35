"""From the moments of a function over triangles to its L2 projection on the polynomials of the cells that they tile.

A projection is held as coefficients of the reference cell's orthonormal polynomials, scaled so that the first is the
mean.
"""

import functools

import basix
import numpy as np

from popfem.meshes.pixels.sweep import Triangles
from popfem.meshes.reference import CellMap

#: Beyond this degree, rounding in the moments outweighs what they add.
HIGHEST_DEGREE = 12
_MOST_GROWTH = 1e12  # of rounding errors; on a sliver, the moments whose errors would grow by more are left out
_GROWTH_BY_DEGREE = 3.0  # of the orthonormal polynomials' coefficients


def orthonormal(cell: str, degree: int, reference: np.ndarray) -> np.ndarray:
    """The polynomials at reference points: (polynomials, points). The first is 1."""
    points = np.ascontiguousarray(reference, dtype=float)
    values = basix.tabulate_polynomials(basix.PolynomialType.legendre, basix.CellType[cell], degree, points)
    return np.asarray(values * (0.5**0.5 if cell == "triangle" else 1))


@functools.cache
def tiling(cell: str, halvings: int) -> np.ndarray:
    """The corners (triangles, 3, 2) of equal triangles that tile the reference cell."""
    corners = CellMap(cell, 1).corners
    whole = corners[None] if cell == "triangle" else corners[[[0, 1, 2], [3, 2, 1]]]
    triangle = CellMap("triangle", 1)
    return triangle.push_forward(whole, triangle.in_descendants(triangle.corners, halvings)).reshape(-1, 3, 2)


def degree_on_triangles(cell: str, degree: int) -> int:
    """The total degree of a cell's polynomials of this degree, as far as it can be had."""
    return min(degree if cell == "triangle" else 2 * degree, HIGHEST_DEGREE)


def in_reference(triangles: Triangles, moments: np.ndarray) -> np.ndarray:
    """The projection on each triangle, as (triangles, polynomials), from the means of f X^a Y^b.

    It goes by way of the means of f R^(k−j) S^j, where R and S are reference coordinates measured from the centroid.
    """
    count, degree = len(moments), moments.shape[-1] - 1
    (a, b), (c, d) = (triangles.scaled[:, 1:] - triangles.scaled[:, :1]).T
    determinant = a * d - b * c
    inverse = np.array([[d, -b], [-c, a]]) / np.where(determinant == 0, np.inf, determinant)
    growth = _GROWTH_BY_DEGREE * np.abs(inverse).sum(axis=1).max(axis=0)
    found, change = [moments[:, 0, :1].T], np.ones((1, 1, count))  # change[j, i] is the factor of X^(k−i) Y^i
    for k in range(1, degree + 1):
        rows = np.concatenate([change, change[-1:]])
        factors = inverse[[0] * k + [1]]
        change = np.zeros((k + 1, k + 1, count))
        change[:, :-1] = rows * factors[:, :1]
        change[:, 1:] += rows * factors[:, 1:]
        found.append((change * moments[:, np.arange(k + 1), k - np.arange(k + 1)].T).sum(axis=1))
    coefficients = np.concatenate(found).T @ _to_orthonormal(degree)
    degrees = np.repeat(np.arange(degree + 1), np.arange(1, degree + 2))
    return np.where(degrees * np.log(np.maximum(growth, 1))[:, None] < np.log(_MOST_GROWTH), coefficients, 0)


@functools.cache
def _to_orthonormal(degree: int) -> np.ndarray:
    """The coefficient of each centred monomial in each orthonormal polynomial of the triangle."""
    points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * degree + 1)
    r, s = (points - 1 / 3).T
    monomials = np.array([r ** (k - j) * s**j for k in range(degree + 1) for j in range(k + 1)])
    products = (2 * weights * orthonormal("triangle", degree, points)) @ monomials.T
    degrees = np.repeat(np.arange(degree + 1), np.arange(1, degree + 2))
    return np.asarray(np.linalg.inv(products * (degrees[:, None] <= degrees)))


@functools.cache
def to_cell(cell: str, halvings: int, degree: int) -> np.ndarray:
    """The matrix from the projections on the triangles of a ``tiling``, one after another, to that on the cell."""
    own = degree_on_triangles(cell, degree)
    points, weights = basix.make_quadrature(basix.CellType.triangle, own + 2 * degree + 1)
    tiles = CellMap("triangle", 1).push_forward(tiling(cell, halvings), points)
    weighted = 2 * weights / len(tiles) * orthonormal("triangle", own, points)
    return np.concatenate([weighted @ orthonormal(cell, degree, tile).T for tile in tiles])
