"""Cutting cells into smaller ones, or raising their order, while keeping their curved shape."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from popfem.meshes.grid import Grid
from popfem.meshes.reference import CellMap, basis_values

_FINEST_CUT = 16  # children's vertices lie on multiples of 1/16 of the parent


@dataclass(frozen=True)
class Split:
    """A new grid, the parent of each cell, and the parent's facet that each facet lies on (−1 for none)."""

    grid: Grid
    parent_cells: np.ndarray
    parent_facets: np.ndarray


def split(grid: Grid, kinds: np.ndarray, patterns: Mapping[int, np.ndarray], order: int) -> Split:
    """Replace each cell by the children in the pattern of its kind: their vertices, in reference coordinates."""
    old, new, straight = grid.cell_map, CellMap(grid.cell_map.cell, order), CellMap(grid.cell_map.cell, 1)
    full = (_FINEST_CUT * order**2) ** 2
    keys, points, parents, facets = [], [], [], []
    for kind, children in patterns.items():
        cells = np.flatnonzero(kinds == kind)
        reference = straight.push_forward(children, new.points).reshape(-1, grid.dimension)
        # A new node is known, from whichever cell, by its whole-number weights on the old vertices.
        weights = np.rint(full * basis_values(straight.element, reference)).astype(np.int64)
        vertices = grid.cells[cells, None, : len(old.corners)].astype(np.int64)
        keys.append(np.sort(np.where(weights > 0, vertices * (full + 1) + weights, -1)).reshape(-1, len(old.corners)))
        points.append(old.push_forward(grid.points[grid.cells[cells]], reference).reshape(-1, grid.dimension))
        parents.append(np.repeat(cells, len(children)))
        under = old.facets_under(children).ravel()
        facets.append(np.where(under >= 0, cells[:, None] * len(old.facets) + under, -1).ravel())
    first, nodes = _distinct_rows(np.vstack(keys))
    parent_cells, parent_facets = np.concatenate(parents), np.concatenate(facets)
    children_grid = Grid(
        new,
        np.vstack(points)[first],
        nodes.reshape(-1, len(new.points)),
        {name: np.flatnonzero(np.isin(parent_cells, group)) for name, group in grid.cell_groups.items()},
        {name: np.flatnonzero(np.isin(parent_facets, group)) for name, group in grid.edge_groups.items()},
        grid.warnings,
        lines={key: np.flatnonzero(np.isin(parent_facets, facets)) for key, facets in grid.lines.items()},
        shapes=grid.shapes,
    )
    return Split(children_grid, parent_cells, parent_facets)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index and the inverse of ``np.unique(rows, axis=0)``, which takes several times longer."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    inverse = np.empty(len(rows), dtype=np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


def halve(grid: Grid, order: int | None = None) -> Split:
    """The same domain and groups, with every cell halved; the maps keep their order unless one is given."""
    return split(grid, np.zeros(len(grid.cells)), {0: grid.cell_map.halves}, order or grid.cell_map.order)


def with_order(grid: Grid, order: int) -> Grid:
    """A copy with the same cells, whose maps have at least this order."""
    return split(
        grid, np.zeros(len(grid.cells)), {0: grid.cell_map.corners[None]}, max(order, grid.cell_map.order)
    ).grid
