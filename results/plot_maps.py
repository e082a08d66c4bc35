"""The files and the frames of maps that have a value on each plot: plans, and the worth of patches."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.controls import STRETCH_HEADINGS
from popfem.problems.spatial.solution import DispersalSolution
from popfem.results.explorer.frames import Frame
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root

_SHOWN = 300  # plots along the longer side of a picture; more are shown by their means
_LEVELS = 10  # into which polygons divide a control's range


def write_plot_maps(solution: DispersalSolution, folder: Path) -> None:
    """Each as a GeoTIFF, and a plan as polygons too; or on an interval as a table. Collective."""
    for one in solution.plot_maps:
        on_root(lambda: (_write_pixels if one.plots.canvas else _write_stretches)(one, folder / one.name))  # noqa: B023


def _write_stretches(plot_map: Any, stem: Path) -> None:
    ends, values = plot_map.plots.ends, plot_map.values
    rows = zip(ends[:-1].tolist(), ends[1:].tolist(), values.tolist(), strict=True)
    write_csv(stem.with_suffix(".csv"), list(STRETCH_HEADINGS), (row for row in rows if not math.isnan(row[2])))


def _write_pixels(plot_map: Any, stem: Path) -> None:
    from popfem.results.geotiff import created

    values = plot_map.values.reshape(plot_map.plots.shape).astype(np.float32)
    with created(stem.with_suffix(".tif"), plot_map.plots.canvas, [plot_map.quantity]) as file:
        file.write(values, 1)
        if plot_map.range:
            _write_polygons(plot_map, values, file.transform, stem.with_suffix(".gpkg"))


def _write_polygons(plan: Any, values: np.ndarray, transform: Any, path: Path) -> None:
    """Where a plan acts, in steps of a tenth of its range. Each polygon has the mean of its step."""
    import shapely
    from rasterio.features import shapes

    from popfem.results.ranges import write_polygons

    (low, high), crs = plan.range, plan.plots.canvas.grid.crs
    levels = np.nan_to_num(np.rint(_LEVELS * (values - low) / (high - low))).astype(np.uint8)
    means = np.bincount(levels.ravel(), np.nan_to_num(values).ravel()) / np.maximum(np.bincount(levels.ravel()), 1)
    found = [
        (shapely.geometry.shape(one), means[int(level)]) for one, level in shapes(levels, levels > 0, 4, transform)
    ]
    write_polygons(path, [one for one, _ in found], {"value": np.array([mean for _, mean in found])}, crs, "Polygon")


def plot_frames(solution: DispersalSolution, picture: str = "") -> list[Frame]:
    """Those of all a solution's such maps, or of one picture."""
    axes, frames = solution.case.units.axes, []
    for one in (one for one in solution.plot_maps if picture in ("", one.picture)):
        shape, borders = np.array(one.plots.shape), solution.basis.domain.borders
        side = math.ceil(shape.max() / _SHOWN)
        blocks = np.pad(one.values.reshape(shape), [(0, -count % side) for count in shape], constant_values=np.nan)
        blocks = blocks.reshape([n for count in blocks.shape for n in (count // side, side)])
        counts, sums = (part.sum(axis=(1, 3)[: len(shape)]) for part in (~np.isnan(blocks), np.nan_to_num(blocks)))
        corners = np.array(list(np.ndindex((2,) * len(shape))), dtype=float)[:, ::-1]
        points = one.plots.to_plane(np.minimum(side * (np.argwhere(counts)[:, None, ::-1] + corners), shape[::-1]))
        values = np.repeat((sums[counts > 0] / counts[counts > 0])[:, None], len(corners), axis=1)
        frames.append(Frame(one.subject, "", corners, points, values, one.quantity, axes, borders=borders))
    return frames
