"""Smooth outlines for a set of pixels. Each island and each lake keeps its area."""

from collections.abc import Callable

import numpy as np
import shapely

#: The sides of a staircase are cut back by at most this many pixels. A corner between longer ones is a true corner.
_STEP = 3
_ROOM = 0.25  # of its shorter side: the furthest that a corner moves to keep the area near it
_TRIES = 6  # halvings of the tolerance, after which an outline that keeps crossing itself is left as it is


def smoothed(polygons: np.ndarray, frame: tuple[float, float, float, float], area: float) -> np.ndarray:
    """Polygons of whole pixels, in pixel coordinates, with their staircases made straight.

    A staircase is up to √2 times as long as the coast that it stands for, and so lets too many cross it. Corners on the
    ``frame``, the sides of the raster as left, top, right and bottom, stay where they are. If the polygons do not have
    this ``area`` in all, every coast moves equally far to give them it.
    """
    polygons = shapely.orient_polygons(polygons)  # so that the area of a lake is negative
    outward = (area - shapely.area(polygons).sum()) / shapely.length(polygons).sum()
    corners = shapely.get_coordinates(shapely.get_rings(polygons), return_index=True)
    inner = corners[0][np.r_[np.diff(corners[1]) == 0, False]] @ [1, 1j]
    values, counts = np.unique(inner, return_counts=True)
    touching = {*values[counts > 1].tolist()}  # two pixels that meet only at a corner are not joined

    def cut(ring: np.ndarray) -> np.ndarray:
        ahead, behind = np.roll(ring, -1, axis=0) - ring, np.roll(ring, 1, axis=0) - ring
        lengths = np.abs([behind, ahead]).sum(axis=2)
        framed = np.isin(ring[:, 0], frame[::2]) | np.isin(ring[:, 1], frame[1::2])
        touches = np.array([corner in touching for corner in (ring @ [1, 1j]).tolist()])
        sharp = (framed | (lengths.min(axis=0) >= _STEP)) & ~touches
        reach = np.where(sharp, 0, np.minimum(lengths / 2, np.where(touches, 0.5, _STEP)))
        points = (ring + (reach / lengths)[..., None] * [behind, ahead]).swapaxes(0, 1).reshape(-1, 2)
        points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
        fixed = np.isin(points @ [1, 1j], ring[sharp] @ [1, 1j]) & ~sharp.all()
        return _with_area(points, _area(ring) + outward * lengths[0].sum(), fixed)

    smooth = _by_ring(polygons, cut)
    return smooth if shapely.MultiPolygon(list(smooth)).is_valid else _mended(smooth)


def simplified(polygons: np.ndarray, tolerance: float, locally: bool = True) -> np.ndarray:
    """Polygons with fewer corners, within about this distance of the given ones. Sides on their bounding box stay.

    Each ring keeps its area; and ``locally``, so does each stretch of it, as nearly as its corners allow.
    """
    whole, box = shapely.MultiPolygon(list(polygons)), shapely.total_bounds(polygons).reshape(2, 2)
    slack = 1e-9 * np.ptp(box, axis=0).max()
    rings = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(polygons)]
    for _ in range(_TRIES):
        originals = iter(rings)

        def restored(ring: np.ndarray) -> np.ndarray:
            original = next(originals)  # noqa: B023
            on_box = (np.abs(ring[:, None] - box) <= slack).reshape(len(ring), 4)
            along = (on_box & np.roll(on_box, 1, axis=0)).any(axis=1)
            fixed = along | np.roll(along, -1)
            return _with_area(_balanced(ring, original, fixed) if locally else ring, _area(original), fixed)

        coarse = _by_ring(shapely.get_parts(shapely.simplify(whole, tolerance)), restored)
        kept = np.isclose(shapely.area(coarse).sum(), whole.area, rtol=1e-9)
        if kept and shapely.MultiPolygon(list(coarse)).is_valid:
            return coarse
        tolerance /= 2
    return shapely.get_parts(shapely.simplify(whole, 1e3 * slack))


def _by_ring(polygons: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Polygons whose every ring, as its corners (n, 2), has gone through a function."""
    changed = []
    for polygon in polygons:
        shell, *holes = (change(shapely.get_coordinates(ring)[:-1]) for ring in shapely.get_rings(polygon))
        changed.append(shapely.Polygon(shell, holes))
    return np.array(changed)


def _mended(polygons: np.ndarray) -> np.ndarray:
    return np.asarray(
        shapely.get_parts(shapely.union_all(shapely.make_valid(polygons, method="structure", keep_collapsed=False)))
    )


def _area(ring: np.ndarray) -> float:
    """The signed area inside corners (n, 2)."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2


def _area_gradient(ring: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The derivative of the signed area by each corner that is not fixed."""
    return np.asarray((np.roll(ring, -1, axis=0) - np.roll(ring, 1, axis=0))[:, ::-1] * [0.5, -0.5] * ~fixed[:, None])


def _balanced(ring: np.ndarray, original: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """A ring of some of an original's corners, each moved to give back its share of what its two sides cut off."""
    index = {corner: number for number, corner in enumerate((original @ [1, 1j]).tolist())}
    starts = np.array([index[corner] for corner in (ring @ [1, 1j]).tolist()])
    stretches = np.split(np.roll(original, -starts[0], axis=0), (starts[1:] - starts[0]) % len(original))
    ends = np.roll(ring, -1, axis=0)
    lost = np.array([_area(np.vstack([one, end])) for one, end in zip(stretches, ends, strict=True)])
    sides, gradient = np.linalg.norm(ends - ring, axis=1), _area_gradient(ring, fixed)
    room = _ROOM * np.minimum(sides, np.roll(sides, 1))
    lengths = np.maximum(np.linalg.norm(gradient, axis=1), 1e-300)
    moves = np.clip((lost + np.roll(lost, 1)) / 2, -room * lengths, room * lengths) / lengths
    return np.asarray(ring + moves[:, None] * gradient / lengths[:, None])


def _with_area(ring: np.ndarray, area: float, fixed: np.ndarray) -> np.ndarray:
    """A ring whose corners, except the fixed ones, have moved equally far out or in until it has this signed area."""
    for _ in range(8):  # Newton's method
        missing = area - _area(ring)
        gradient = _area_gradient(ring, fixed)
        lengths = np.linalg.norm(gradient, axis=1, keepdims=True)
        if abs(missing) <= 1e-13 * abs(area) or not lengths.any():
            break
        ring = ring + missing / lengths.sum() * gradient / np.where(lengths, lengths, 1)
    return ring
