"""From a map's coordinates to a plane in which areas are true."""

import functools
import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.runtime.errors import InputError
from popfem.runtime.stack import install_command

_METRES = {"m": 1.0, "km": 1000.0}
_LONLAT = "EPSG:4326"


def map_library(name: str) -> Any:
    """A module from the ``maps`` extra."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading maps needs {name.split('.')[0]}. Install the map libraries:\n\n    {install_command('maps')}"
        ) from None


@functools.cache
def _transformer(start: Any, end: Any) -> Any:
    pyproj = map_library("pyproj")
    try:
        return pyproj.Transformer.from_crs(start, end, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            "the map's coordinate system cannot be converted. Export it in another, or give mesh.crs."
        ) from None


@dataclass(frozen=True)
class Projection:
    """From a map's own coordinates to the plane of the mesh, in the case's units."""

    source: Any  # a pyproj CRS, or None for plain metres
    target: Any
    scale: float  # the case's units in one of the target's

    @property
    def geographic(self) -> bool:
        """Whether the map is in longitude and latitude."""
        return bool(self.source and self.source.is_geographic)

    def _transformed(self, points: Any, start: Any, end: Any) -> np.ndarray:
        points = np.asarray(points, dtype=float)
        if start is end or points.size == 0:
            return points
        return np.stack(_transformer(start, end).transform(*points.reshape(-1, 2).T), axis=-1).reshape(points.shape)

    def to_plane(self, points: Any, given_as: str = "map") -> np.ndarray:
        """Points given in the ``map``'s coordinates, as ``lonlat``, or already in the ``plane``."""
        if given_as == "plane":
            return np.asarray(points, dtype=float)
        return self.scale * self._transformed(points, _LONLAT if given_as == "lonlat" else self.source, self.target)

    def from_plane(self, points: Any, wanted_as: str = "map") -> np.ndarray:
        """The inverse of ``to_plane``."""
        if wanted_as == "plane":
            return np.asarray(points, dtype=float)
        return self._transformed(
            np.divide(points, self.scale), self.target, _LONLAT if wanted_as == "lonlat" else self.source
        )


def coordinate_system(name: str | None, points: np.ndarray, path: Path, warnings: list[str]) -> Any:
    """The system of this name, which these points must fit; None for plain metres."""
    pyproj, reach = map_library("pyproj"), np.abs(points).max(axis=0)
    if name == "none":
        return None
    if name is None and reach.max() > 360:
        warnings.append(
            f'{path.name} names no coordinate system, so it is taken to be in metres. Give mesh.crs, or "none".'
        )
        return None
    try:
        crs = pyproj.CRS.from_user_input(name or _LONLAT)
    except pyproj.exceptions.CRSError:
        raise Mistake(
            "crs", f'\'{name}\' is no coordinate system. Give a code such as "EPSG:32740", or "none".'
        ) from None
    if crs.is_geographic and reach[1] > 90:
        raise InputError(
            f"{path.name} has a latitude of {reach[1]:g}, so longitude and latitude may be swapped. Put longitude "
            'first; or, if the map is in metres, set mesh.crs = "none".'
        )
    if crs.is_geographic and reach[0] > 720:
        raise InputError(f'{path.name} has a longitude of {reach[0]:g}. If it is in metres, set mesh.crs = "none".')
    return crs if crs.is_geographic or crs.is_projected else None


def projection_for(crs: Any, points: np.ndarray, units: str, warnings: list[str]) -> Projection:
    """A projected map keeps its plane, unless that distorts areas; else an equal-area plane about its centre."""
    if crs is None:
        return Projection(None, None, 1 / _METRES[units])
    pyproj = map_library("pyproj")
    longitudes, latitudes = Projection(crs, crs, 1).from_plane(points[:: 1 + len(points) // 1000], "lonlat").T
    if not np.isfinite([longitudes, latitudes]).all():
        raise InputError(f"the map lies off the Earth in its coordinate system, {crs.name}. Check mesh.crs.")
    east = np.degrees(np.angle(np.exp(1j * np.radians(longitudes)).mean()))  # right across the 180th meridian too
    north = (latitudes.min() + latitudes.max()) / 2
    if crs.is_projected:
        own = Projection(crs, crs, crs.axis_info[0].unit_conversion_factor / _METRES[units])
        distortion = pyproj.Proj(crs).get_factors(east, north).areal_scale
        if not abs(distortion - 1) > 0.02:
            return own
        warnings.append(f"The map's projection scales areas by {distortion:.3g}, so an equal-area one is used instead.")
    plane = pyproj.CRS.from_dict({"proj": "laea", "lon_0": round(east, 3), "lat_0": round(north, 3), "datum": "WGS84"})
    return Projection(crs, plane, 1 / _METRES[units])
