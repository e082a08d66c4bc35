"""One time step of the age model, as a mesh. Its coordinates count age steps, so characteristics have slope 1."""

import numpy as np

from popfem.meshes.grid import Grid
from popfem.meshes.regular import tensor_grid


def strip_grid(cells: int, height: float = 1.0) -> Grid:
    """A row of squares, each cut along the characteristic.

    A last, shorter step has ``height`` below 1. The characteristic then leaves each square through its top,
    and the part below it is cut once more, so that every cohort still ends exactly on a node.
    """
    grid = tensor_grid([np.arange(cells + 1.0), np.array([0.0, 1.0])], quadrilaterals=False)
    if height == 1:
        return grid
    nodes = np.empty((2, cells + 1), dtype=int)
    nodes[tuple(grid.points.astype(int).T[::-1])] = np.arange(len(grid.points))
    (low, high), cut = nodes, len(grid.points) + np.arange(cells)
    points = np.vstack([grid.points * (1, height), np.c_[np.arange(cells) + height, np.full(cells, height)]])
    triangles = [np.c_[low[:-1], cut, high[:-1]], np.c_[low[:-1], low[1:], cut], np.c_[low[1:], high[1:], cut]]
    return Grid(grid.cell_map, points, np.vstack(triangles))
