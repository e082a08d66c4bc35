"""How much a plane stretches the ground under a map."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

#: Distortion changes over hundreds of kilometres, so this many points along each axis find its extremes.
_ACROSS = 24
#: Metres: short enough for the scale to be constant along it, and long enough for rounding not to matter.
_STEP = 10.0


def sample_points(polygons: np.ndarray) -> np.ndarray:
    """Points (n, 2) spread over the outlines and the insides of polygons."""
    low, high = shapely.total_bounds(polygons).reshape(2, 2)
    outline = shapely.get_coordinates(shapely.segmentize(polygons, (high - low).max() / _ACROSS))
    extremes = np.r_[outline.argmin(axis=0), outline.argmax(axis=0)]
    lattice = np.stack(np.meshgrid(*np.linspace(low, high, _ACROSS).T), axis=-1).reshape(-1, 2)
    inside = shapely.STRtree(shapely.points(lattice)).query(polygons, predicate="contains")[1]
    return np.vstack([outline[:: 1 + len(outline) // _ACROSS**2], outline[extremes], lattice[inside]])


def worst_scales(to_metres: Callable[[np.ndarray], np.ndarray], lonlat: np.ndarray, geod: Any) -> tuple[float, float]:
    """The factors furthest from 1 by which a plane scales areas, and lengths, at these places.

    They come from the axes of Tissot's ellipse, measured on the ellipsoid ``geod``. ``to_metres`` takes longitudes and
    latitudes to the plane. A place that has no image counts as infinitely stretched.
    """
    centres, ones = to_metres(lonlat), np.ones(len(lonlat))
    columns = []
    with np.errstate(invalid="ignore"):
        for azimuth in (90, 0):
            ahead, behind = (
                to_metres(np.column_stack(geod.fwd(*lonlat.T, azimuth * ones, step * ones)[:2])) - centres
                for step in (_STEP, -_STEP)
            )
            # At the border of a world map, one of the two steps lands on the opposite border.
            shorter = np.linalg.norm(ahead, axis=1) <= np.linalg.norm(behind, axis=1)
            columns.append(np.where(shorter[:, None], ahead, -behind) / _STEP)
    jacobians = np.stack(columns, axis=-1)
    if not np.isfinite(jacobians).all():
        return np.inf, np.inf
    axes = np.linalg.svd(jacobians, compute_uv=False)
    area, length = (float(scales[np.abs(scales - 1).argmax()]) for scales in (axes.prod(axis=1), axes.ravel()))
    return area, length
