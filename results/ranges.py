"""The range of a population as polygons: where its density is at least ``output.threshold``."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.projection import map_library
from popfem.meshes.pixels.canvas import Canvas
from popfem.problems.spatial.solution import DispersalSolution
from popfem.results.sampling import Map, density_map
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import is_root, on_root, world

_TIMES = 24  # that are sampled at once
_SAG = 0.02  # of a pixel: how far an outline may move as it is simplified
_MISMATCH = 0.05  # between the last polygons' area and the summary's, from which there is a warning


def write_range(
    solution: DispersalSolution, canvas: Canvas, pixels: Callable[[Map], np.ndarray], path: Path
) -> list[str]:
    """A feature for each saved time and species, the latest first so that it is drawn lowest. Return any warnings.

    ``pixels`` gives a map on the canvas. Collective.
    """
    case, canvas, features, doubts = solution.case, canvas.as_written(), [], []
    assert case.output.threshold
    for species in ("", *solution.species):
        summary, is_rough = (own := solution.part(species)).summary, any(part.is_rough for part in own.basis.parts)
        for times in itertools.batched(reversed(solution.frames), _TIMES):
            bands = pixels(replace(density_map(solution, species, times), pixel="centre"))
            for time, band in zip(times, bands, strict=True) if is_root() else ():
                excess = band - case.output.threshold
                outline = _outline(np.sign(excess) if is_rough else excess)  # a jump is at the side of its pixel
                area = shapely.transform(shapely.segmentize(outline, 16), canvas.to_plane).area if outline else 0.0
                if outline:
                    date = case.agreed_clock.date_at(time).strip(" ()") if solution.times else ""
                    features.append((shapely.transform(outline, canvas.grid.coordinates), species, time, date, area))
                if time == max(solution.frames) and abs(area - summary["occupied"]) > _MISMATCH * summary["occupied"]:
                    doubts = [
                        f"The polygons of {path.name} miss small parts of the range. For its area use the summary."
                    ]
    polygons, *columns = np.array(features, object).reshape(-1, 5).T
    kinds = {"species": object, "t": float, "date": object, "area": float}
    fields = {name: column.astype(kind) for (name, kind), column in zip(kinds.items(), columns, strict=True)}
    try:
        on_root(lambda: write_polygons(path, polygons, fields, canvas.grid.crs, "MultiPolygon"))
    except InputError as error:
        return [f"{path.name} is missing: {' '.join(str(error).split())}"]
    return list(world().bcast(doubts))


def _outline(excess: np.ndarray) -> shapely.MultiPolygon:
    """In pixel coordinates: where values at the centres of pixels are positive. NaN is outside the domain."""
    from contourpy import contour_generator
    from scipy.ndimage import maximum_filter

    if not (inside := excess > 0).any():
        return shapely.MultiPolygon()
    (top, bottom), (left, right) = (np.flatnonzero(inside.any(axis=axis))[[0, -1]] for axis in (1, 0))
    excess = np.pad(excess, 1, constant_values=np.nan)[top : bottom + 3, left : right + 3]
    # A value outside mirrors that inside, so that the coast falls halfway between their centres.
    excess = np.where(np.isnan(excess), -maximum_filter(np.fmax(excess, 0), 3), excess)
    generator = contour_generator(z=excess, fill_type="ChunkCombinedOffsetOffset")
    (points,), (rings,), (outer,) = generator.filled(0, np.inf)  # type: ignore[misc]
    points = points + np.array([left, top]) - 0.5
    parts = shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, (rings, outer))
    return shapely.MultiPolygon(list(shapely.simplify(parts, _SAG)))


def write_polygons(path: Path, shapes: Any, fields: Mapping[str, np.ndarray], crs: Any, kind: str) -> None:
    """A GeoPackage with a feature for each shape, which has an entry in each field. For one rank."""
    with warnings.catch_warnings(action="ignore"):  # about a plain shape, which has no coordinate system
        layout = {"driver": "GPKG", "geometry_type": kind, "crs": crs and crs.to_wkt()}
        map_library("pyogrio").raw.write(path, shapely.to_wkb(shapes), list(fields.values()), list(fields), **layout)
