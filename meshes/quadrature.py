"""Quadrature rules on the cells of a mesh, where Basix's own do not serve."""

import itertools

import numpy as np

from popfem.elements.rules import quadrature
from popfem.meshes.reference import CellMap


def gauss_on(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights on each interval between edges: (intervals, count)."""
    points, weights = quadrature("gauss", count)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (points + 1), half * weights


def lobatto_rule(degree: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto's rule on the unit interval or square, at the nodes of elements of this degree: points and weights."""
    points, weights = quadrature("lobatto", degree + 1)
    return (
        np.array(list(itertools.product((points + 1) / 2, repeat=dimension))),
        np.prod(list(itertools.product(weights / 2, repeat=dimension)), axis=1),
    )


def singular_rule(cell_map: CellMap, on_edge: np.ndarray, power: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule for functions that vanish to this power on the sides, or at the vertex, given by ``on_edge``."""

    def line(at_zero: float, at_one: float) -> tuple[np.ndarray, np.ndarray]:
        points, weights = quadrature("gauss", count, at_one, at_zero)
        return (points + 1) / 2, weights / 2 / (1 - points) ** at_one / (1 + points) ** at_zero

    sides = power * on_edge[cell_map.facets].all(axis=1)
    if cell_map.cell == "interval":
        points, weights = line(*sides)
        return points[:, None], weights
    if cell_map.cell == "quadrilateral":
        (x, x_weights), (y, y_weights) = line(sides[1], sides[2]), line(sides[0], sides[3])
        return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2), np.outer(
            x_weights, y_weights
        ).ravel()
    # Collapse the square onto the vertex that is alone on the edge, or else alone off it.
    tip = int(on_edge.argmax() if on_edge.sum() == 1 else on_edge.argmin())
    (t, t_weights), (r, r_weights) = line(sides[tip], 1 + power * on_edge[tip]), line(0, 0)
    first, second = np.delete(cell_map.corners, tip, axis=0)
    points = t[:, None, None] * cell_map.corners[tip] + (1 - t)[:, None, None] * (first + r[:, None] * (second - first))
    return points.reshape(-1, 2), np.outer(t_weights * (1 - t), r_weights).ravel()
