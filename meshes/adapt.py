"""Refining a landscape where it is asked to, by bisecting longest sides so that cells stay well shaped."""

import numpy as np

from popfem.meshes.landscape import Landscape
from popfem.meshes.reference import CellMap
from popfem.meshes.subdivide import split


def refine_where(landscape: Landscape, halvings: np.ndarray) -> Landscape:
    """Halve each cell this many times, and its neighbours as far as they must to join it.

    Quadrilaterals cannot be refined locally, so all are halved once.
    """
    while halvings.any():
        grid = landscape.grid
        cell_map = grid.cell_map
        if cell_map.cell == "triangle":
            kinds = _sides_to_cut(landscape, halvings > 0)
            patterns = {kind: _bisected(cell_map, kind) for kind in np.unique(kinds)}
        else:
            halvings = np.ones_like(halvings) if cell_map.cell == "quadrilateral" else halvings
            kinds, patterns = np.minimum(halvings, 1), {0: cell_map.corners[None], 1: cell_map.halves}
        cut = split(grid, kinds, patterns, cell_map.order)
        landscape, halvings = landscape.after(cut), np.maximum(halvings - 1, 0)[cut.parent_cells]
    return landscape


def _sides_to_cut(landscape: Landscape, marked: np.ndarray) -> np.ndarray:
    """For each triangle: a bit for each side to be cut, plus 8 times the number of its longest."""
    grid = landscape.grid
    ends = np.sort(grid.cells[:, grid.cell_map.facets], axis=-1).astype(np.int64)
    sides = np.unique(ends[..., 0] * len(grid.points) + ends[..., 1], return_inverse=True)[1]
    longest = np.linalg.norm(grid.points[ends[..., 0]] - grid.points[ends[..., 1]], axis=-1).argmax(axis=1)
    longest_sides = sides[np.arange(len(sides)), longest]
    cut = np.isin(np.arange(sides.max() + 1), sides[marked])
    while (behind := cut[sides].any(axis=1) & ~cut[longest_sides]).any():
        cut[longest_sides[behind]] = True
    return np.asarray(cut[sides] @ (1, 2, 4) + 8 * longest)


def _bisected(cell_map: CellMap, kind: int) -> np.ndarray:
    """Cut from the middle of the longest side to the opposite vertex, then to the middle of each other cut side."""
    corners, longest = cell_map.corners, kind // 8
    if kind % 8 == 0:
        return corners[None]
    tip, (first, second) = corners[longest], cell_map.facets[longest]
    middle, children = (corners[first] + corners[second]) / 2, []
    for end, side in ((corners[first], second), (corners[second], first)):  # side i is opposite vertex i
        between = (tip + end) / 2
        children += [[middle, tip, between], [middle, between, end]] if kind >> side & 1 else [[middle, tip, end]]
    return np.array(children)
