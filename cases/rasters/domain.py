"""The domain that a raster's valid pixels make, as a map."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import shapely

from popfem.cases.enclosures import enclose
from popfem.cases.fields import Mistake
from popfem.cases.formulas import Formula, coordinates
from popfem.cases.maps import Map
from popfem.cases.projection import LONLAT, METRES, is_on_earth, map_library, projection_for, transformed, unit_of
from popfem.cases.rasters.coast import smoothed
from popfem.cases.rasters.gdal import confined_gdal
from popfem.cases.rasters.raster import Raster
from popfem.cases.rasters.tiles import TILE
from popfem.runtime.errors import InputError

#: A larger set of pixels is traced in blocks of them, which are still far smaller than any cell.
_MOST_TRACED = 2**24
#: Gmsh takes minutes over more islands and lakes than this, so only the largest are kept.
MOST_RINGS = 1000
#: Under a domain. One pass over so many takes minutes, and a run makes several.
MOST_PIXELS = 2e9

_ANYTHING = (np.float64(-np.inf), np.float64(np.inf))

type Kept = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True)
class Chooser:
    """Which pixels of the ``lead`` raster are in the domain: the valid ones that pass any test, at this time."""

    lead: Raster
    test: Formula | None
    others: Mapping[str, Raster]
    parameters: Mapping[str, float]
    units: str
    time: float

    def kept(self) -> Kept:
        """Packed flags for each tile that has any such pixel. Tiles in which the test cannot hold are not read."""
        grid = self.lead.grid
        most = int(MOST_PIXELS // (min(TILE, grid.rows) * min(TILE, grid.columns)))
        every = (range(math.ceil(count / TILE)) for count in (grid.rows, grid.columns))
        tiles = list(itertools.islice(self._tiles_within(*every), most + 1))
        if len(tiles) > most:
            raise InputError(too_many_pixels(self.lead.source.path.name, grid.rows * grid.columns))
        flags = ((tile, self._flags(*tile)) for tile in sorted(tiles))
        return {tile: np.packbits(one, axis=1) for tile, one in flags if one.any()}

    def _tiles_within(self, rows: range, columns: range) -> Iterator[tuple[int, int]]:
        """Those of a block of tiles in which the test may hold, found by halving the block."""
        if not self._may_hold(rows, columns):
            return
        if len(rows) == len(columns) == 1:
            yield rows[0], columns[0]
            return
        halves = ([one[: len(one) // 2], one[len(one) // 2 :]] for one in (rows, columns))
        for block in filter(all, itertools.product(*halves)):
            yield from self._tiles_within(*block)

    def _places(self, pixels: np.ndarray) -> dict[str, np.ndarray]:
        """Those of x, y, lon and lat that the test uses, at pixel coordinates."""
        assert self.test
        crs, own, found = self.lead.grid.crs, self.lead.grid.coordinates(pixels), dict[str, np.ndarray]()
        if not self.test.names.isdisjoint("xy"):
            found |= coordinates(own * unit_of(crs) / METRES[self.units])
        if not self.test.names.isdisjoint(("lon", "lat")):
            is_plain = self.lead.grid.in_degrees and not crs.is_derived  # as a rotated pole is
            found |= coordinates(own if is_plain else transformed(own, crs, LONLAT), ("lon", "lat"))
            found["lon"] = (found["lon"] + 180) % 360 - 180
        return found

    def _may_hold(self, rows: range, columns: range) -> bool:
        if self.test is None or self.test.names.isdisjoint(("x", "y", "lon", "lat")):
            return True
        ends = zip((columns, rows), (self.lead.grid.columns, self.lead.grid.rows), strict=True)
        lattice = np.meshgrid(*(np.linspace(TILE * one.start - 2, min(TILE * one.stop, n) + 2, 9) for one, n in ends))
        boxes = {}
        for name, one in self._places(np.stack(lattice, axis=-1)).items():
            with np.errstate(invalid="ignore"):
                bulge = np.nan_to_num(max(np.abs(np.diff(one, 2, axis)).max() for axis in range(2)), nan=np.inf)
            boxes[name] = (one.min() - bulge, one.max() + bulge) if np.isfinite(one).all() else _ANYTHING
        if "lon" in boxes and boxes["lon"][1] - boxes["lon"][0] > 180:  # the tile crosses the 180th meridian
            boxes["lon"] = (np.float64(-180), np.float64(180))
        boxes |= dict.fromkeys((self.lead.name, *self.others), _ANYTHING)
        return bool(enclose(self.test.tree, self.parameters, boxes)[1])

    def _flags(self, row: int, column: int) -> np.ndarray:
        lead = self.lead
        around = lead.frames.around(self.time)
        values = sum(weight * lead.tiles.tile(frame, row, column) for frame, weight in around)
        flags = ~np.isnan(values)
        if self.test is None or not flags.any():
            return np.asarray(flags)
        known = {**self.parameters, lead.name: values}
        if self.test.names - known.keys():
            rows, columns = lead.tiles.extent(row, column)
            pixels = np.stack(np.meshgrid(np.r_[columns], np.r_[rows]), axis=-1) + 0.5
            known |= self._places(pixels)
            for name in self.test.names.intersection(self.others):
                known[name] = self._other(self.others[name], lead.grid.coordinates(pixels))
                flags &= ~np.isnan(known[name])
        return np.asarray(flags & (self.test(known) > 0))

    def _other(self, other: Raster, own: np.ndarray) -> np.ndarray:
        """Another raster at points in the coordinates of the lead one; NaN where it has no value."""
        grid, crs = other.grid, self.lead.grid.crs
        points = np.array(transformed(own, crs, grid.crs) if is_on_earth(crs) and is_on_earth(grid.crs) else own)
        if grid.in_degrees:
            west = grid.coordinates(np.array([[0, 0], [grid.columns, 0]]))[:, 0].min()
            points[..., 0] = (points[..., 0] - west) % 360 + west
        pixels = np.clip(np.nan_to_num(grid.pixels(points), nan=-1), -1, [grid.columns, grid.rows])
        columns, rows = np.floor(pixels).astype(int).reshape(-1, 2).T
        around = other.frames.around(self.time)
        values = np.reshape(sum(w * other.tiles.at(frame, rows, columns, False) for frame, w in around), own.shape[:-1])
        return values if other.table.missing is None else np.nan_to_num(values, nan=other.table.missing)


def too_many_pixels(name: str, count: float) -> str:
    """The message for a raster that is past the limit."""
    return (
        f"{name} has up to {count:,.0f} pixels under the domain, and the limit is {MOST_PIXELS:,.0f}. Use a smaller "
        "domain, as with a test of lon and lat in mesh.where; or larger pixels, as from `gdalwarp -tr`."
    )


def domain_of(chooser: Chooser) -> Map:
    """The map of the chosen pixels. From then on the lead raster's other pixels count as gaps."""
    lead, warnings = chooser.lead, list[str]()
    grid, name = lead.grid, lead.table.file.name
    if not (kept := chooser.kept()):
        if chooser.test:
            raise Mistake("where", f"holds at no valid pixel of {name}. {lead.coverage()} Check the test.")
        raise Mistake("raster", f"{name} has no valid pixel. Check raster.{lead.name}.nodata.")
    lead.tiles.kept = kept
    flags, corner, block = _mosaic(lead, kept)
    frame = (np.array([[0, 0], [grid.columns, grid.rows]]) - corner) / block
    last = np.where([grid.is_periodic, False], np.inf, frame[1])  # the last blocks may reach past the raster
    traced = shapely.transform(_traced(flags), lambda points: np.minimum(points, last))
    polygons = _largest(traced, name, warnings)
    area = _count(kept) / block.prod() + shapely.area(polygons).sum() - shapely.area(traced).sum()
    polygons = smoothed(polygons, tuple(frame.ravel()), area)
    polygons = shapely.transform(polygons, lambda points: corner + block * points)
    if not grid.is_even:
        polygons = shapely.segmentize(polygons, 1)
    polygons = shapely.transform(polygons, grid.coordinates)
    projection = projection_for(grid.crs, polygons, chooser.units, warnings)
    if chooser.test and not chooser.test.names.isdisjoint("xy") and projection.source is not projection.target:
        raise Mistake("where", f"cannot use x or y, as the plane of {name} depends on the domain. Use lon and lat.")
    longest = min(projection.longest_side, np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max())
    # A curved grid has a corner at every pixel already, and may surround a pole.
    planar = shapely.transform(
        polygons if grid.is_curved else shapely.segmentize(polygons, longest), projection.to_plane
    )
    if not (np.isfinite(shapely.bounds(planar)).all() and np.isclose(*_areas(planar), rtol=1e-3)):
        raise InputError(f"{name} is too large to lie in a plane. Choose a part of it with mesh.where, by lon and lat.")
    planar = shapely.get_parts(shapely.make_valid(planar, method="structure", keep_collapsed=False))
    return Map(planar, [""] * len(planar), projection, warnings, from_pixels=True)


def _areas(polygons: np.ndarray) -> tuple[float, float]:
    """The area that polygons have as they are drawn, and that which they cover."""
    valid = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    return float(shapely.area(polygons).sum()), float(shapely.area(valid).sum())


def _count(kept: Kept) -> int:
    return sum(int(np.bitwise_count(bits).sum()) for bits in kept.values())


def _mosaic(lead: Raster, kept: Kept) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One array of flags for all the tiles, with the pixel coordinates of its corner and the sides of its blocks."""
    grid, (first, last) = lead.grid, (extreme(list(kept), axis=0) for extreme in (np.min, np.max))
    top, left = first * TILE
    height, width = np.minimum((last + 1) * TILE, [grid.rows, grid.columns]) - first * TILE
    widths = {key: len(np.r_[lead.tiles.extent(*key)[1]]) for key in kept}
    if _count(kept) == height * width:  # no gaps at all
        return np.ones((1, 1), dtype=np.uint8), np.array([left, top]), np.array([width, height])
    block = 2 ** max(math.ceil(math.log(height * width / _MOST_TRACED, 4)), 0)
    flags = np.zeros((-(-height // block), -(-width // block)), dtype=np.uint8)
    for (row, column), bits in kept.items():
        tile = np.unpackbits(bits, axis=1, count=widths[row, column])
        if block > 1:
            tile = np.pad(tile, [(0, -count % block) for count in tile.shape], mode="edge")
            counts = tile.reshape(-1, block, tile.shape[1] // block, block).sum(axis=(1, 3), dtype=np.int32)
            # Blocks that are half full go each way in turn, so that the area has no bias.
            tile = 2 * counts + np.indices(counts.shape).sum(axis=0) % 2 > block**2
        down, along = (row * TILE - top) // block, (column * TILE - left) // block
        flags[down : down + tile.shape[0], along : along + tile.shape[1]] = tile
    if grid.is_periodic and width == grid.columns and not width % block and not (used := flags.any(axis=0)).all():
        taken = np.flatnonzero(used)
        seam = int(taken[np.diff(taken, prepend=taken[-1] - len(used)).argmax()])  # after the widest empty stretch
        flags, left = np.roll(flags, -seam, axis=1), left + seam * block
    return flags, np.array([left, top]), np.full(2, block)


def _traced(flags: np.ndarray) -> np.ndarray:
    """The polygons of the flagged pixels."""
    if flags.all():
        return np.array([shapely.box(0, 0, *flags.shape[::-1])])
    with confined_gdal():
        shapes = map_library("rasterio.features").shapes(flags, mask=flags.view(bool), connectivity=4)
        return np.array([shapely.geometry.shape(shape) for shape, _ in shapes])


def _largest(polygons: np.ndarray, name: str, warnings: list[str]) -> np.ndarray:
    """The polygons with only their largest islands and lakes, if they have too many."""
    areas = shapely.area(shapely.polygons(shapely.get_rings(polygons)))
    if len(areas) <= MOST_RINGS:
        return polygons
    least = np.sort(areas)[-MOST_RINGS - 1]
    kept = np.array(
        [
            shapely.Polygon(one.exterior, [ring for ring in one.interiors if shapely.Polygon(ring).area > least])
            for one in polygons
            if shapely.Polygon(one.exterior).area > least
        ]
    )
    remedy = "To keep them, leave mesh.where out and make them a habitat, whose pixels need no outline."
    if not len(kept):
        raise InputError(f"the pixels of {name} fall into {len(areas):,} scattered pieces, too many to mesh. {remedy}")
    change = shapely.area(kept).sum() / shapely.area(polygons).sum() - 1
    warnings.append(
        f"{name} has {len(areas):,} islands and lakes. The {(areas <= least).sum():,} smallest are left out, which "
        f"changes the area by {change:+.2%}; the estimates of the error do not count this. {remedy}"
    )
    return kept
