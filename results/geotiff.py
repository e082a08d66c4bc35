"""The maps of a solution on pixels, and as GeoTIFFs, written some rows at a time. Every function is collective."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from popfem.cases.rasters.gdal import confined_gdal
from popfem.cases.rasters.grid import areas_at
from popfem.meshes.pixels.canvas import Canvas, canvas_for
from popfem.meshes.pixels.centres import centres_in
from popfem.meshes.pixels.overlay import tiled
from popfem.problems.spatial.solution import DispersalSolution
from popfem.results.ranges import write_range
from popfem.results.sampling import Map, Samples, arrival_maps, coverage_maps, density_map, tally_maps
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import from_root, on_root, together, total, world

SAMPLES = 2**18  # at least, over the domain; pixels are divided to get them
MOST_PIXELS = 2**20  # of maps that are held whole, for many times or runs
_AT_ONCE = 2**23  # numbers in the arrays of one band
_STRIP = 8  # rows that are compressed together
_MISMATCH = 0.02  # between a file's sum and the total, from which there is a warning


def write_geotiffs(solution: DispersalSolution, folder: Path) -> None:
    """On a map or a raster: the density at each saved time, arrivals, removals and figures; and the range."""
    warnings = solution.summary["warnings"]
    if missing := from_root(without_rasterio):
        warnings += [f"density.tif is missing: {missing}"]
        return
    painter = Painter(solution)
    counted = painter.write(folder, density_map(solution))
    for one in chain(
        map(partial(density_map, solution), solution.species), arrival_maps(solution), tally_maps(solution)
    ):
        painter.write(folder, one)
    doubts = []
    if abs(counted - solution.summary["total"]) > _MISMATCH * solution.scales.mass > 0:
        doubts.append(
            f"The pixels of density.tif hold {counted:.4g} individuals, and not the total, as the density changes "
            "sharply within a pixel or along the coast. For sums use the summary."
        )
    if solution.case.output.threshold:
        fine = Painter(solution, canvas=regridded(painter.canvas, painter.outline, SAMPLES))
        doubts += write_range(solution, fine.canvas, fine.array, folder / "range.gpkg")
    warnings += [doubt for doubt in doubts if doubt not in warnings]


def write_coverages(solution: DispersalSolution, folder: Path) -> None:
    """A file for each of a solution's other maps."""
    if missing := from_root(without_rasterio):
        solution.summary["warnings"].append(f"The GeoTIFFs of the maps are missing: {missing}")
        return
    painter = Painter(solution)
    for one in coverage_maps(solution):
        painter.write(folder, one)


def regridded(canvas: Canvas, outline: np.ndarray, fewest: int = 1) -> Canvas:
    """The window round an outline. Pixels are divided to get at least so many, or joined if over MOST_PIXELS."""
    pixels = canvas.to_pixels(outline)
    low, high = np.floor(pixels.min(axis=0)), np.ceil(pixels.max(axis=0))
    count = (high - low).prod()
    scale = math.ceil(math.sqrt(fewest / count)) / math.ceil(math.sqrt(count / MOST_PIXELS))
    grid = replace(
        canvas.grid, columns=round(scale * canvas.grid.columns), affine=canvas.grid.affine / [scale, scale, 1]
    )
    columns, rows = (
        range(math.floor(scale * one), math.ceil(scale * other)) for one, other in zip(low, high, strict=True)
    )
    mappings = (lambda at: scale * canvas.to_pixels(at)), (lambda at: canvas.to_plane(at / scale))
    return Canvas(grid, columns, rows, *mappings, flipped=canvas.flipped)


@contextmanager
def created(path: Path, canvas: Canvas, labels: list[str], unit: str = "") -> Iterator[Any]:
    """A new file with a band for each label. For one rank."""
    layout = {"width": len(canvas.columns), "height": len(canvas.rows), "count": len(labels), "dtype": "float32"}
    layout |= {"compress": "deflate", "predictor": 3, "zlevel": 1, "interleave": "band", "bigtiff": "if_safer"}
    layout |= {"blockysize": _STRIP, "num_threads": 2}  # one compresses while the other samples
    with confined_gdal() as rasterio:
        crs = canvas.grid.crs
        placing = {"crs": crs and crs.to_wkt(), "transform": rasterio.Affine(*canvas.transform.ravel())}
        with rasterio.open(path.absolute(), "w", "GTiff", nodata=np.nan, **placing, **layout) as stream:
            stream.descriptions, stream.units = labels, [unit] * len(labels)
            yield stream


def without_rasterio() -> str:
    """Why no GeoTIFF can be written, if none can. For one rank."""
    try:
        with confined_gdal():
            return ""
    except InputError as error:
        return " ".join(str(error).split())


class Painter:
    """Means over the pixels of a canvas, from samples at the centres of their parts.

    A pixel of a raster that is the domain has the mean over what the mesh covers of it, or else the nearest value. Any
    other pixel has its individuals over its whole area. So the pixels sum to the total.
    """

    def __init__(
        self, solution: DispersalSolution, finest: bool = False, canvas: Canvas | None = None, samples: int = SAMPLES
    ) -> None:
        """The canvas is the solution's own unless one is given. There are at least about so many ``samples``."""
        self._domain = domain = solution.basis.domain
        self._mesh, degree, area = solution.case.mesh, solution.basis.degree, float(total(domain.areas().sum()))
        self.outline = np.concatenate(world().allgather(self._rim[0]))
        self.canvas = canvas or canvas_for(self._mesh, self.outline, (area / domain.cell_count) ** 0.5 / degree, finest)
        pixel = areas_at(self.canvas.to_plane, self.canvas.to_pixels(self.outline[:1]))[0]
        self._parts = max(round(math.sqrt(max(samples, 4 * domain.cell_count * degree**2) * pixel / area)), 1)
        self._numbers = (
            10 + 2 * solution.basis.parts[0].space.dofmap.list.shape[1]
        )  # for each sample, besides its bands
        self._tiled = cache(
            lambda parts: tiled(domain.cell_map, domain.nodes, lambda at: parts * self.canvas.to_pixels(at))
        )

    @cached_property
    def _rim(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points in the cells along this rank's part of the boundary, with their cells and reference coordinates."""
        domain, reference = self._domain, self._domain.cell_map.lattice(6)
        facets = domain.mesh.topology.connectivity(2, 1).array.reshape(len(domain.cells), len(domain.cell_map.facets))
        cells = np.flatnonzero(np.isin(facets, domain.edge_tags.indices).any(axis=1))
        points = domain.cell_map.push_forward(domain.nodes[cells], reference).reshape(-1, 2)
        return points, np.repeat(cells, len(reference)), np.tile(reference, (len(cells), 1))

    @cached_property
    def _rim_tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self._rim[0])

    def _bands(self, one: Map) -> Iterator[tuple[range, np.ndarray]]:
        """Some rows at a time, with their values (bands, rows, columns) and NaN for none. Empty rows are left out."""
        canvas, width, count = self.canvas, len(self.canvas.columns), len(one.labels)
        parts = 1 if one.pixel == "centre" else self._parts
        height = _STRIP * max(_AT_ONCE // ((count + self._numbers) * width * parts**2 * _STRIP), 1)
        for top in canvas.rows[::height]:
            rows = range(top, min(top + height, canvas.rows.stop))
            samples, cells, reference = centres_in(
                self._tiled(parts), self._domain.cell_map.cell, range(parts * top, parts * rows.stop)
            )
            pixels = samples // parts - [canvas.columns.start, top]
            kept = (pixels[:, 0] >= 0) & (pixels[:, 0] < width)
            if valid := canvas.valid:
                flags = ~np.isnan(valid.tiles.window(valid.frames.around(0.0)[0][0], rows, canvas.columns)).ravel()
                kept[kept] = flags[pixels[kept] @ [1, width]]
            index, size = pixels[kept] @ [1, width], width * len(rows)
            hits = total(np.bincount(index, minlength=size))
            if not len(used := np.flatnonzero(flags if valid else hits)):
                continue
            at = Samples(self._mesh, canvas, (samples[kept] + 0.5) / parts, cells[kept], reference[kept])
            values = together(partial(one.values, at))
            shares = 1 / (hits[index] if valid or one.pixel != "count" else np.full(len(index), parts**2))
            to_means = sparse.csc_array(
                (shares, np.searchsorted(used, index), np.arange(len(index) + 1)), shape=(len(used), len(index))
            )
            means = total(to_means @ values)
            if len(bare := used[hits[used] == 0]):
                centres = np.c_[bare % width + canvas.columns.start, bare // width + top] + 0.5
                means[hits[used] == 0] = self._nearest(one, centres)
            band = np.full((count, size), np.nan, dtype=np.float32)
            band[:, used] = means.T
            yield rows, band.reshape(count, len(rows), width)

    def _nearest(self, one: Map, centres: np.ndarray) -> np.ndarray:
        """The values at pixels beyond the smoothed coast: the nearest unknowns, times the pixels' own weights."""
        distances, nearest = self._rim_tree.query(self.canvas.to_plane(centres))
        mine = np.argmin(world().allgather(distances), axis=0) == world().rank
        found, (_, cells, reference) = np.zeros((len(centres), len(one.labels))), self._rim
        at = Samples(self._mesh, self.canvas, centres[mine], cells[nearest[mine]], reference[nearest[mine]])
        found[mine] = together(partial(one.values, at))
        return total(found)

    def array(self, one: Map) -> np.ndarray:
        """On every rank, all that ``write`` would put into a file: (bands, rows, columns)."""
        canvas = self.canvas
        found = np.full((len(one.labels), len(canvas.rows), len(canvas.columns)), np.nan, np.float32)
        for rows, values in self._bands(one):
            found[:, rows.start - canvas.rows.start : rows.stop - canvas.rows.start] = values
        return found[:, ::-1] if canvas.flipped else found

    def write(self, folder: Path, one: Map) -> float:
        """Write a map into the file of its name, and return the integral of its last band."""
        canvas, integral, path = self.canvas, 0.0, folder / f"{re.sub(r'[^\w-]', '_', one.name)}.tif"
        with ExitStack() as held:
            file: Any = on_root(lambda: held.enter_context(created(path, canvas, one.descriptions, one.unit)))
            for rows, values in self._bands(one):
                top = canvas.rows.stop - rows.stop if canvas.flipped else rows.start - canvas.rows.start
                window = ((top, top + len(rows)), (0, len(canvas.columns)))
                ordered = values[:, ::-1] if canvas.flipped else values
                on_root(lambda: file.write(ordered, window=window))  # noqa: B023
                by_row, held_at = np.nansum(values[-1], axis=1, dtype=float), np.isnan(values[-1]).argmin(axis=1)
                centres = np.c_[held_at + canvas.columns.start, rows][by_row != 0] + 0.5
                integral += float(by_row[by_row != 0] @ areas_at(self.canvas.to_plane, centres))
            on_root(held.close)
        return integral
