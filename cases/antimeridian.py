"""Outlines and lines that cross the 180th meridian without being cut there."""

from typing import Any

import numpy as np
import shapely


def unwrapped(points: np.ndarray, period: float | None) -> np.ndarray:
    """A line whose every side goes the short way round the Earth, where x repeats after ``period``."""
    if period is None:
        return points
    turns = np.r_[0, np.cumsum(np.round(np.diff(points[:, 0]) / period))]
    return np.asarray(points - np.outer(turns, [period, 0]))


def has_long_side(polygon: Any, period: float | None) -> bool:
    """Whether a side goes over half way round the Earth. One that goes right round is a map's border, and is meant."""
    if period is None or polygon.bounds[2] - polygon.bounds[0] <= period / 2:
        return False
    steps = np.concatenate([np.diff(shapely.get_coordinates(ring)[:, 0]) for ring in shapely.get_rings(polygon)])
    return bool(np.any((np.abs(steps) > period / 2) & ~np.isclose(np.abs(steps), period)))


def the_short_way(polygon: Any, period: float | None) -> Any:
    """The polygon with its sides unwrapped. None if that changes nothing, or leaves no closed outline with an area."""
    if period is None or polygon.bounds[2] - polygon.bounds[0] <= period / 2:
        return None
    drawn = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    shell, *holes = rings = [unwrapped(ring, period) for ring in drawn]
    if all(map(np.array_equal, drawn, rings)) or any(ring[0, 0] != ring[-1, 0] for ring in rings):
        return None
    west, east = shell[:, 0].min(), shell[:, 0].max()
    if np.isclose(west, east, rtol=1e-12):  # a band round the Earth
        return None
    return shapely.Polygon(
        shell, [hole - [period * np.floor((hole[:, 0].mean() - west) / period), 0] for hole in holes]
    )
