"""A mesh whose cells follow a raster's pixels, for rates that no coarser mesh can stand for."""

import math
from collections.abc import Collection

import numpy as np

from popfem.cases.geometry import MeshTable
from popfem.cases.rasters.raster import Raster
from popfem.meshes.grid import Grid
from popfem.meshes.pixels.lattice import rasters_in
from popfem.meshes.reference import CellMap

_MOST_PIXELS = 2**24  # that are looked at for the lines of such a mesh


def pixel_lines(table: MeshTable, names: Collection[str]) -> tuple[Raster, np.ndarray, np.ndarray] | None:
    """The finest of these rasters, and its columns and rows at which any of them changes or a cell should end.

    None if cells cannot follow them: they must share a grid, and the domain must be its pixels or a rectangle on it.
    """
    lead, *others = rasters = rasters_in(table, {*names, table.raster or ""})
    if table.holes or not all(lead.grid.is_like(other.grid) for other in others):
        return None
    if table.land and table.raster:
        corners = lead.to_pixels(np.concatenate([polygon.exterior.coords for polygon in table.land.polygons]))
        box = np.array([np.floor(corners.min(axis=0)) - 1, np.ceil(corners.max(axis=0)) + 1])
    elif table.shape == "rectangle" and lead.is_in_plane and not lead.grid.affine[[0, 1], [1, 0]].any():
        box = np.sort(lead.to_pixels(np.transpose([table.x, table.y])), axis=0).round(9)
    else:
        return None
    if np.ptp(box, axis=0).prod() > _MOST_PIXELS:
        return None
    columns, rows = (np.arange(math.floor(low), math.ceil(high)) for low, high in box.T)
    centres = np.stack(np.meshgrid(columns, rows), axis=-1) + 0.5
    changes = [np.zeros(len(columns) - 1, dtype=bool), np.zeros(len(rows) - 1, dtype=bool)]
    for raster in rasters:
        values = _values(raster, lead, centres) if not raster.varies else np.arange(centres[..., 0].size)
        values = np.nan_to_num(values, nan=1e300).reshape(centres.shape[:2])
        changes = [changes[0] | np.diff(values, axis=1).any(axis=0), changes[1] | np.diff(values, axis=0).any(axis=1)]
    lines = []
    for (low, high), pixels, changed in zip(box.T, (columns, rows), changes, strict=True):
        cuts = np.r_[low, pixels[1:][changed], high]
        counts = np.ceil(np.diff(cuts) * lead.pixel_size / table.spacing).astype(int)
        lines.append(np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], cuts))
    return lead, lines[0], lines[1]


def _values(raster: Raster, lead: Raster, pixels: np.ndarray) -> np.ndarray:
    """A raster's first frame at pixel coordinates of the lead one, with NaN in its gaps."""
    own = pixels if raster is lead else raster.to_pixels(lead.to_plane(pixels))
    columns, rows = np.floor(own).astype(int).reshape(-1, 2).T
    return raster.tiles.at(raster.frames.around(0.0)[0][0], rows, columns, filled=False)


def aligned_grid(table: MeshTable, names: Collection[str]) -> Grid:
    """The mesh on the ``pixel_lines``, which there must be. The coast of a raster's domain is then a staircase."""
    found = pixel_lines(table, names)
    assert found
    lead, columns, rows = found
    pixels = np.stack(np.meshgrid(columns, rows), axis=-1)
    numbers = np.arange(len(columns) * len(rows)).reshape(len(rows), len(columns))
    cells = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, :-1], numbers[1:, 1:]], axis=-1).reshape(-1, 4)
    pixels = pixels.reshape(-1, 2)
    if table.raster:
        cells = cells[~np.isnan(_values(table.rasters[table.raster], lead, pixels[cells].mean(axis=1)))]
    cells = _apart_at_corners(cells, len(pixels))
    used, cells = np.unique(cells, return_inverse=True)
    if table.cell != "quadrilateral":
        cells = cells[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3)
    grid = Grid(CellMap(table.cell or "triangle", 1), lead.to_plane(pixels[used % len(pixels)]), cells)
    grid.warnings += table.land.warnings if table.land else []
    return grid


def _apart_at_corners(cells: np.ndarray, count: int) -> np.ndarray:
    """Quadrilaterals, in which two that meet only at a corner each have a node of their own there, ``count`` apart."""
    around = np.bincount(cells.ravel(), np.tile([1, 2, 4, 8], len(cells)), count)[cells]
    return np.asarray(cells + count * (np.isin(around, [1 + 8, 2 + 4]) & (np.arange(4) < 2)))
