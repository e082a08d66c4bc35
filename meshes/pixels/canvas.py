"""The grid of pixels on which a density or a plan is written."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from popfem.cases.geometry import MeshTable
from popfem.cases.numerals import round_length
from popfem.cases.projection import Projection, equal_area_about
from popfem.cases.rasters.gdal import fits_geotiff
from popfem.cases.rasters.grid import PixelGrid

if TYPE_CHECKING:
    from popfem.cases.rasters.raster import Raster

_WHOLE = 2**24  # pixels: an input that has no more is matched in its extent too
_FEWEST = 16  # pixels across the domain: a coarser input would not show the answer
_ACROSS = (200, 1000)  # pixels along the longer side of a grid of popfem's own, at least and at most


@dataclass(frozen=True)
class Canvas:
    """A window of a grid, which may be that of a ``raster``. It is ``valid`` too if its pixels are the domain."""

    grid: PixelGrid
    columns: range
    rows: range
    to_pixels: Callable[[np.ndarray], np.ndarray]  # from the plane
    to_plane: Callable[[np.ndarray], np.ndarray]
    raster: "Raster | None" = None
    valid: "Raster | None" = None
    flipped: bool = False  # whether its rows are written last first, so that north is up

    @property
    def transform(self) -> np.ndarray:
        """The affine map (2, 3) from the pixel coordinates of the file."""
        steps = self.grid.affine[:, :2]
        corner = [self.columns.start, self.rows.stop if self.flipped else self.rows.start]
        origin = steps @ corner + self.grid.affine[:, 2]
        if self.grid.is_periodic and self.columns.stop > self.grid.columns and origin[0] >= 180:
            origin[0] -= 360  # a GIS would draw a window across Greenwich beyond the edge of its world
        return np.c_[steps * [1, -1 if self.flipped else 1], origin]

    def as_written(self) -> "Canvas":
        """The same pixels as a whole grid, in the order of the file."""
        corner = np.array([self.columns.start, self.rows.stop if self.flipped else self.rows.start])
        signs, sizes = np.array([1, -1 if self.flipped else 1]), (len(self.columns), len(self.rows))
        return Canvas(
            PixelGrid(*sizes, self.transform, self.grid.crs),
            range(sizes[0]),
            range(sizes[1]),
            lambda points: signs * (self.to_pixels(points) - corner),
            lambda pixels: self.to_plane(corner + signs * pixels),
        )


def canvas_for(
    mesh: MeshTable, outline: np.ndarray, spacing: float, finest: bool = False, across: tuple[int, int] = _ACROSS
) -> Canvas:
    """For a domain with these points on its outline, and nodes this far apart.

    It is the grid of the raster that is the domain; else, or if ``finest``, that of the finest raster; or else a grid
    in the plane, which has about so many pixels ``across``.
    """
    rasters = sorted(mesh.rasters.values(), key=lambda one: (finest or one.name != mesh.raster, one.pixel_size))
    for raster in rasters[:1]:
        grid, pixels, is_domain = raster.grid, raster.to_pixels(outline), raster.name == mesh.raster
        low, high = np.floor(pixels.min(axis=0) + 1e-6).astype(int), np.ceil(pixels.max(axis=0) - 1e-6).astype(int)
        if grid.is_even and (is_domain or finest or (high - low).max() >= _FEWEST) and _can_be_written(grid.crs):
            counts = np.array([grid.columns, grid.rows])
            if is_domain:  # the smoothed coast may cut off some of its pixels, and reach past its sides
                margin = math.ceil(mesh.spacing / raster.pixel_size) + 1
                limit = np.where([grid.is_periodic, False], np.inf, 0)
                low, high = np.maximum(low - margin, -limit), np.minimum(high + margin, counts + limit)
            if counts.prod() <= _WHOLE and (low >= 0).all() and (high <= counts).all():
                low, high = 0 * counts, counts
            columns, rows = (range(int(first), int(last)) for first, last in zip(low, high, strict=True))
            flipped = grid.affine[1, 1] > 0 and raster.source.path.suffix.lower() not in (".tif", ".tiff")
            valid = raster if is_domain else None
            return Canvas(grid, columns, rows, raster.to_pixels, raster.to_plane, raster, valid, flipped)
    plane = _plane_of(mesh)
    own = plane.from_plane(outline)
    longest = np.ptp(own, axis=0).max()
    size = round_length(np.clip(spacing / 2 / plane.scale, longest / across[1], longest / across[0]))
    grid = PixelGrid(0, 0, np.array([[size, 0, 0], [0, -size, 0]]), plane.source)
    columns, rows = (range(math.floor(one.min()), math.ceil(one.max())) for one in grid.pixels(own).T)
    return Canvas(
        grid,
        columns,
        rows,
        lambda at: grid.pixels(plane.from_plane(at)),
        lambda at: plane.to_plane(grid.coordinates(at)),
    )


def _can_be_written(crs: Any) -> bool:
    return crs is None or fits_geotiff(crs)


def _plane_of(mesh: MeshTable) -> Projection:
    """The way into the mesh's plane from that of the file, which is the same plane if a GeoTIFF can name it."""
    if not mesh.land:  # x and y are those of its rasters
        crs = next((raster.grid.crs for raster in mesh.rasters.values() if raster.grid.crs), None)
        return Projection(crs, crs, 1.0, 1.0)
    plane = replace(mesh.land.projection, source=mesh.land.projection.target)
    if _can_be_written(plane.target):
        return plane
    centre = shapely.total_bounds(mesh.land.polygons).reshape(2, 2).mean(axis=0)
    return replace(plane, source=equal_area_about(*plane.from_plane(centre, "lonlat")))
