"""Finding the cell that holds a point, in straight or curved cells."""

from dataclasses import dataclass

import numpy as np
import shapely

from popfem.meshes.reference import CellMap, bounds

#: A point this far outside a cell, relative to its size, is on its edge: a curved edge is only approximated.
SLACK = 2e-3


@dataclass(frozen=True)
class Location:
    """For each point: the nearest cell, its reference coordinates there, and how far outside it lies."""

    cells: np.ndarray
    reference: np.ndarray
    distance: np.ndarray

    @property
    def found(self) -> np.ndarray:
        """Which points lie in a cell."""
        return np.asarray(np.isfinite(self.distance))


def locate(cell_map: CellMap, nodes: np.ndarray, points: np.ndarray) -> Location:
    """Locate ``points`` (points, dimension) among cells given by their ``nodes``."""
    low, high = bounds(nodes)
    size = bounds(high - low)[1]
    margin = size[:, None] * (SLACK if cell_map.order == 1 else 0.15)  # a curved side bulges past its nodes
    which, cells = _candidates(low - margin, high + margin, points)
    reference, distance = cell_map.pull_back(nodes[cells], points[which])
    order = np.lexsort((distance, which))
    order = order[distance[order] <= SLACK * size[cells[order]]]
    best = order[np.unique(which[order], return_index=True)[1]]

    location = Location(np.full(len(points), -1), np.zeros_like(points), np.full(len(points), np.inf))
    location.cells[which[best]] = cells[best]
    location.reference[which[best]] = reference[best]
    location.distance[which[best]] = distance[best]
    return location


def _candidates(low: np.ndarray, high: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and a cell whose box holds it."""
    # A few probes on a large mesh need a tree over a few cells only.
    near = np.arange(len(low))
    for axis, column in enumerate(np.sort(points, axis=0).T):
        near = near[np.searchsorted(column, low[near, axis]) < np.searchsorted(column, high[near, axis], "right")]
    to_plane = ((0, 0), (0, 2 - points.shape[1]))
    boxes = shapely.box(
        *np.pad(low[near], to_plane, constant_values=-1).T, *np.pad(high[near], to_plane, constant_values=1).T
    )
    which, box = shapely.STRtree(boxes).query(shapely.points(np.pad(points, to_plane)))
    return which, near[box]
