"""Halving the cells of a mesh that has no geometry behind it, keeping their curved shape."""

import numpy as np

from popfem.meshes.grid import Grid
from popfem.meshes.reference import CellMap, basis_values


def _children(cell_map: CellMap) -> np.ndarray:
    """The reference vertices of each child: one at each corner, then the triangle's middle one."""
    corners = cell_map.corners
    children = [(corner + corners) / 2 for corner in corners]
    if cell_map.cell == "triangle":
        children.append((1 - corners) / 2)
    return np.array(children)


def subdivide(grid: Grid) -> Grid:
    """The same domain and groups, with every cell halved in each direction."""
    cell_map, straight = grid.cell_map, CellMap(grid.cell_map.cell, 1)
    children = _children(cell_map)
    reference = straight.push_forward(children, cell_map.points).reshape(-1, grid.dimension)

    # A new node is known, from whichever cell, by its whole-number weights on the old vertices.
    full = (2 * cell_map.order) ** 2
    weights = np.rint(full * basis_values(straight.element, reference)).astype(np.int64)
    vertices = grid.cells[:, None, : len(straight.corners)].astype(np.int64)
    keys = np.sort(np.where(weights > 0, vertices * (full + 1) + weights, -1), axis=-1)
    _, first, cells = np.unique(keys.reshape(-1, keys.shape[-1]), axis=0, return_index=True, return_inverse=True)
    points = cell_map.push_forward(grid.nodes, reference).reshape(-1, grid.dimension)[first]

    def inherit(parents: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.asarray(parents[:, None] * len(children) + which)

    def halves(facets: np.ndarray) -> np.ndarray:
        # The child at a corner is the parent shrunk toward it, so their facets have the same local numbers.
        cell, local = np.divmod(facets, len(cell_map.facets))
        return np.sort((inherit(cell, cell_map.facets[local]) * len(cell_map.facets) + local[:, None]).ravel())

    return Grid(
        cell_map,
        points,
        cells.reshape(-1, len(cell_map.points)),
        {name: inherit(group, np.arange(len(children))).ravel() for name, group in grid.cell_groups.items()},
        {name: halves(group) for name, group in grid.edge_groups.items()},
        grid.warnings,
    )
