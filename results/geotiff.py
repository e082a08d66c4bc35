"""A density as a GeoTIFF, written a band of rows at a time. Every function is collective."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from popfem.cases.rasters.gdal import confined_gdal
from popfem.cases.rasters.grid import areas_at
from popfem.meshes.pixels.canvas import Canvas, canvas_for
from popfem.meshes.pixels.centres import centres_in
from popfem.meshes.pixels.lattice import Lattice, Pieces
from popfem.meshes.pixels.overlay import tiled
from popfem.meshes.reference import basis_values
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import from_root, on_root, together, total, world

_SAMPLES = 2**18  # at least, over the domain; pixels are divided to get them
_AT_ONCE = 2**23  # numbers in the arrays of one band
_STRIP = 8  # rows that are compressed together
_MISMATCH = 0.02  # between a file's sum and the total, from which there is a warning


def write_geotiffs(solution: DispersalSolution, folder: Path) -> None:
    """On a map or a raster: ``density.tif``, and one such file for each named species. Each saved time is a band."""
    case, warnings = solution.case, solution.summary["warnings"]
    if missing := from_root(_without_rasterio):
        warnings += [f"density.tif is missing: {missing}"]
        return
    painter, times = Painter(solution), list(solution.frames)
    layers = [
        (one.basis, np.column_stack([one.unknowns(time).x.array for time in times]))
        for one in (solution.species.values() or [solution])
    ]
    labels = [
        f"t = {time:.10g}{case.clock.date_at(time) if case.clock else ''}" if case.time else "steady state"
        for time in times
    ]
    unit = f"per {case.mesh.units}²" if case.mesh.land else ""
    counted = painter.write(folder / "density.tif", layers, labels, unit)
    for name, layer in zip(solution.species, layers, strict=False):
        painter.write(folder / f"density-{name}.tif", [layer], labels, unit)
    if abs(counted - solution.summary["total"]) > _MISMATCH * solution.scales.mass > 0:
        warning = (
            f"The pixels of density.tif hold {counted:.4g} individuals, and not the total, as the density changes "
            "sharply within a pixel or along the coast. For sums use the summary."
        )
        warnings += [warning] * (warning not in warnings)


def write_coverages(solution: DispersalSolution, folder: Path) -> None:
    """A file for each of a solution's other maps."""
    if missing := from_root(_without_rasterio):
        solution.summary["warnings"].append(f"The GeoTIFFs of the maps are missing: {missing}")
        return
    painter = Painter(solution, counts=False)
    for one in solution.coverages:
        layers = [(basis, function.x.array[:, None].clip(*one.limits)) for basis, function in one.layers]
        painter.write(folder / f"{re.sub(r'[^\w-]', '_', one.name)}.tif", layers, [one.quantity])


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


def _without_rasterio() -> str:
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

    def __init__(self, solution: DispersalSolution, finest: bool = False, counts: bool = True) -> None:
        """Unless it ``counts`` individuals, every pixel has the mean over what the mesh covers of it."""
        self._counts = counts
        self._domain = domain = solution.basis.domain
        self._mesh, cell_map = solution.case.mesh, domain.cell_map
        corners = np.concatenate(world().allgather(self._rim[0]))
        area = float(total(domain.areas().sum()))
        self.canvas: Canvas = canvas_for(
            self._mesh, corners, (area / domain.cell_count) ** 0.5 / solution.basis.degree, finest
        )
        pixel = areas_at(self.canvas.to_plane, self.canvas.to_pixels(corners[:1]))[0]
        wanted = max(_SAMPLES, 4 * domain.cell_count * solution.basis.degree**2)
        self._parts = max(round(math.sqrt(wanted * pixel / area)), 1)
        self._batches = tiled(cell_map, domain.nodes, lambda points: self._parts * self.canvas.to_pixels(points))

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

    def _densities(
        self, layers: Sequence[tuple[DensitySpace, Any]], pixels: np.ndarray, cells: np.ndarray, reference: np.ndarray
    ) -> np.ndarray:
        """The sum of the layers at samples: (samples, bands). A layer without unknowns gives its preference alone."""

        def interpolated(space: Any, unknowns: np.ndarray) -> np.ndarray:
            shapes = basis_values(space.element.basix_element, reference)
            starts = np.arange(0, shapes.size + 1, shapes.shape[1])
            matrix = (shapes.ravel(), space.dofmap.list[cells].ravel(), starts)
            return np.asarray(sparse.csr_array(matrix, shape=(len(cells), len(unknowns))) @ unknowns)

        found: Any = 0.0
        for basis, unknowns in layers:
            values = np.ones((len(cells), 1)) if unknowns is None else interpolated(basis.space, unknowns)
            if basis.distance is not None and unknowns is not None:
                distances = interpolated(basis.distance.function_space, basis.distance.x.array[:, None])
                values *= np.abs(distances) ** basis.exponent
            if basis.preference and basis.is_rough and (raster := self.canvas.raster):  # which needs no projection
                pieces = Pieces(Lattice(self._mesh, [raster], True, 1), cells, pixels - 0.5)
                values *= basis.preference.on_pieces(pieces)[:, None]
            elif basis.preference:
                values *= basis.preference.at(self.canvas.to_plane(pixels)[:, None], cells).real
            found = found + values
        return np.asarray(found)

    def _bands(self, layers: Sequence[tuple[DensitySpace, Any]], count: int) -> Iterator[tuple[range, np.ndarray]]:
        """Some rows at a time, with their values (bands, rows, columns) and NaN for none. Empty rows are left out."""
        canvas, parts, width = self.canvas, self._parts, len(self.canvas.columns)
        numbers = count + 10 + 2 * layers[0][0].space.dofmap.list.shape[1]
        height = _STRIP * max(_AT_ONCE // (numbers * width * parts**2 * _STRIP), 1)
        for top in canvas.rows[::height]:
            rows = range(top, min(top + height, canvas.rows.stop))
            samples, cells, reference = centres_in(
                self._batches, self._domain.cell_map.cell, range(parts * top, parts * rows.stop)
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
            at = (samples[kept] + 0.5) / parts, cells[kept], reference[kept]
            values = together(lambda: self._densities(layers, *at))  # noqa: B023
            shares = 1 / (hits[index] if valid or not self._counts else np.full(len(index), parts**2))
            to_means = sparse.csc_array(
                (shares, np.searchsorted(used, index), np.arange(len(index) + 1)), shape=(len(used), len(index))
            )
            means = total(to_means @ values)
            if len(bare := used[hits[used] == 0]):
                centres = np.c_[bare % width + canvas.columns.start, bare // width + top] + 0.5
                means[hits[used] == 0] = self._nearest(layers, centres, count)
            band = np.full((count, size), np.nan, dtype=np.float32)
            band[:, used] = means.T
            yield rows, band.reshape(count, len(rows), width)

    def _nearest(self, layers: Sequence[tuple[DensitySpace, Any]], centres: np.ndarray, count: int) -> np.ndarray:
        """The densities at pixels beyond the smoothed coast: the nearest unknowns, times the pixels' own weights."""
        distances, nearest = self._rim_tree.query(self.canvas.to_plane(centres))
        mine = np.argmin(world().allgather(distances), axis=0) == world().rank
        found, (_, cells, reference) = np.zeros((len(centres), count)), self._rim
        at = centres[mine], cells[nearest[mine]], reference[nearest[mine]]
        found[mine] = together(lambda: self._densities(layers, *at))
        return total(found)

    def write(self, path: Path, layers: Sequence[tuple[DensitySpace, Any]], labels: list[str], unit: str = "") -> float:
        """Write the sum of layers, each a space and its unknowns (unknowns, bands). Return the last band's integral."""
        canvas, integral = self.canvas, 0.0
        with ExitStack() as held:
            file: Any = on_root(lambda: held.enter_context(created(path, canvas, labels, unit)))
            for rows, values in self._bands(layers, len(labels)):
                top = canvas.rows.stop - rows.stop if canvas.flipped else rows.start - canvas.rows.start
                window = ((top, top + len(rows)), (0, len(canvas.columns)))
                ordered = values[:, ::-1] if canvas.flipped else values
                on_root(lambda: file.write(ordered, window=window))  # noqa: B023
                by_row, held_at = np.nansum(values[-1], axis=1, dtype=float), np.isnan(values[-1]).argmin(axis=1)
                centres = np.c_[held_at + canvas.columns.start, rows][by_row != 0] + 0.5
                integral += float(by_row[by_row != 0] @ areas_at(self.canvas.to_plane, centres))
            on_root(held.close)
        return integral
