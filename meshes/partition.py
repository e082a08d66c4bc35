"""Shares of a grid, as equal stretches of a curve that fills the plane.

A graph partitioner makes shorter borders, but costs more time than they save.
"""

from dataclasses import dataclass

import numpy as np

from popfem.meshes.barriers import cut_corners
from popfem.meshes.grid import Grid


@dataclass(frozen=True)
class Share:
    """One rank's cells. Rank r owns the vertices from ``starts[r]`` up to ``starts[r + 1]``."""

    cells: np.ndarray  # their numbers in the grid
    vertices: np.ndarray  # (cells, corners), numbered over all ranks
    nodes: np.ndarray  # (cells, nodes, dimension)
    starts: np.ndarray


def shares_of(grid: Grid, count: int, pairs: np.ndarray) -> list[list[Share]]:
    """So many shares. Cells on the two sides of the facets in ``pairs`` stay together, and so need no ghosts.

    Each rank's list has its share, and then, if there are such facets, the same with the mesh cut along them.
    """
    corners = grid.cells[:, : len(grid.cell_map.corners)]
    middles = sum(grid.points[column] for column in corners.T) / corners.shape[1]
    middles = np.pad(middles - middles.min(axis=0), [(0, 0), (0, 2 - grid.dimension)])
    cuts = len(corners) * np.arange(count + 1) // count
    order = np.argsort(_morton_keys(middles), kind="stable") if count > 1 else np.arange(len(corners))
    if len(pairs):
        ranks, beside = np.empty_like(order), pairs // len(grid.cell_map.facets)
        ranks[order] = np.repeat(np.arange(count), np.diff(cuts))
        while np.ptp(ranks[beside], axis=1).any():
            np.minimum.at(ranks, beside, ranks[beside].min(axis=1, keepdims=True))
        order, cuts = np.argsort(ranks, kind="stable"), np.r_[0, np.cumsum(np.bincount(ranks, minlength=count))]
    parts = list(map(slice, cuts[:-1], cuts[1:]))
    # Within a share the cells go row by row, as smoothers follow a drift far better in that order.
    rows = np.floor(middles[:, 1] / np.sqrt(2 * np.median(grid.areas())) + 1e-3) + middles[:, 0] / (
        2 * middles.max() or 1
    )
    for part in parts:
        order[part] = order[part][np.argsort(rows[order[part]], kind="stable")]
    numberings = [_numbered(one[order], cuts) for one in [corners, *([cut_corners(grid, pairs)] if len(pairs) else [])]]
    return [
        [
            Share(order[part], vertices[part], grid.points[grid.cells[order[part]]], starts)
            for vertices, starts in numberings
        ]
        for part in parts
    ]


def _numbered(corners: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices in the order in which these cells first have them, and the first that each share owns."""
    visits = corners.ravel()
    first = np.full(visits.max() + 1, len(visits))
    np.minimum.at(first, visits, np.arange(len(visits)))
    seen = np.r_[0, np.cumsum(first[visits] == np.arange(len(visits)))]
    return seen[first[visits]].reshape(corners.shape), seen[cuts * corners.shape[1]]


def _morton_keys(points: np.ndarray) -> np.ndarray:
    """The place of each point along the Z curve, which interleaves the bits of its positive coordinates."""
    bits = (points * ((2**31 - 1) / (points.max() or 1))).astype(np.int64)
    for shift in (16, 8, 4, 2, 1):
        bits = (bits | bits << shift) & (2**64 - 1) // (2**shift + 1)  # runs of so many ones and zeros in turn
    return np.asarray(bits[:, 0] | bits[:, 1] << 1)
