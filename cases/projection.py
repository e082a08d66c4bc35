"""From a map's coordinates to a plane in which areas are true."""

import functools
import importlib
import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.antimeridian import unwrapped
from popfem.cases.distortion import sample_points, worst_scales
from popfem.cases.fields import Mistake
from popfem.runtime.errors import InputError
from popfem.runtime.stack import install_command, own_cython_types

METRES = {"m": 1.0, "km": 1000.0}
LONLAT = "EPSG:4326"
#: National grids stay within these errors of area and length in their own countries, and so keep their planes.
_AREA_DISTORTION, _LENGTH_DISTORTION = 0.02, 0.05
#: A side this long bends by a metre or two when it is projected.
_STRAIGHT_DEGREES, _STRAIGHT_METRES = 0.1, 10_000.0
#: A side is halved until it is within this share of its length from its curve. That keeps areas to about 1e-4.
_SAG = 1e-4
#: Smooth curves need far fewer pieces than this; one through a singular point would never have enough.
_MOST_PIECES = 1024


def map_library(name: str) -> Any:
    """A module from the ``maps`` extra."""
    try:
        with own_cython_types():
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


def transformed(points: Any, start: Any, end: Any) -> np.ndarray:
    """Points (..., 2) of one coordinate system in another, x or longitude first; infinite if it has none."""
    points = np.asarray(points, dtype=float)
    if start is end or points.size == 0:
        return points
    return np.stack(_transformer(start, end).transform(*points.reshape(-1, 2).T), axis=-1).reshape(points.shape)


@dataclass(frozen=True)
class Projection:
    """From a map's own coordinates to the plane of the mesh, in the case's units."""

    source: Any  # a pyproj CRS, or None for plain metres or a local grid
    target: Any
    scale: float  # the case's units in one of the target's
    metres: float  # in one of the case's units
    distortion: float = 0.0  # the largest relative error of a length, in a plane that is not the map's own

    @property
    def geographic(self) -> bool:
        """Whether the map is in longitude and latitude."""
        return bool(self.source and self.source.is_geographic)

    @property
    def longest_side(self) -> float:
        """In the map's coordinates, the longest side that is still straight in the plane."""
        if self.source is self.target:
            return math.inf
        return _STRAIGHT_DEGREES if self.geographic else _STRAIGHT_METRES / unit_of(self.source)

    def described(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return vars(self) | {name: (crs := getattr(self, name)) and crs.to_wkt() for name in ("source", "target")}

    @classmethod
    def of(cls, described: dict[str, Any]) -> "Projection":
        """The reverse of ``described``."""
        systems = {
            text: text and map_library("pyproj").CRS(text) for text in (described["source"], described["target"])
        }
        return cls(**described | {name: systems[described[name]] for name in ("source", "target")})

    def to_plane(self, points: Any, given_as: str = "map") -> np.ndarray:
        """Points given in the ``map``'s coordinates, as ``lonlat``, or already in the ``plane``."""
        if given_as == "plane":
            return np.asarray(points, dtype=float)
        return self.scale * transformed(points, LONLAT if given_as == "lonlat" else self.source, self.target)

    def line_to_plane(self, corners: Any, given_as: str = "map") -> np.ndarray:
        """A broken line whose sides are straight as given, with points added wherever they bend in the plane.

        Each side goes the short way round the Earth. A side gets the same points in either direction.
        """
        corners = np.asarray(corners, dtype=float)
        if given_as == "plane" or (given_as == "map" and self.source is self.target):
            return self.to_plane(corners, given_as)
        corners = unwrapped(corners, 360 if given_as == "lonlat" else period_of(self.source))
        sides = [self._side(start, end, given_as) for start, end in itertools.pairwise(corners)]
        return np.vstack([*(side[:-1] for side in sides), self.to_plane(corners[-1:], given_as)])

    def _side(self, start: np.ndarray, end: np.ndarray, given_as: str) -> np.ndarray:
        pieces = 1
        while True:
            # Quarter points too, as a side that crosses the equator may bend one way and then the other.
            points = self.to_plane(np.linspace(start, end, 4 * pieces + 1), given_as)
            kept = points[::4]
            if pieces == _MOST_PIECES or not np.isfinite(points).all():
                return kept
            chords = shapely.LineString(kept)
            if shapely.distance(chords, shapely.points(points)).max() <= _SAG * chords.length:
                return kept
            pieces *= 2

    def from_plane(self, points: Any, wanted_as: str = "map") -> np.ndarray:
        """The inverse of ``to_plane``."""
        if wanted_as == "plane":
            return np.asarray(points, dtype=float)
        return transformed(np.divide(points, self.scale), self.target, LONLAT if wanted_as == "lonlat" else self.source)


def could_be_degrees(points: np.ndarray) -> bool:
    """Whether all points (n, 2), or all values of x (n, 1), are possible as longitude and latitude."""
    return bool((np.abs(points) <= (360, 90)[: points.shape[1]]).all())


def is_on_earth(crs: Any) -> bool:
    """Whether a coordinate system places a map on the Earth, as a site's local grid and None do not."""
    return bool(crs and (crs.is_geographic or crs.is_projected))


def unit_of(crs: Any) -> float:
    """The unit of a system's coordinates, in metres; in radians if they are angles. It is 1 for None."""
    return float(crs.axis_info[0].unit_conversion_factor or 1) if crs and crs.axis_info else 1.0


@functools.cache
def period_of(crs: Any) -> float | None:
    """How much x grows once round the Earth, in degrees or on a cylinder such as Mercator's; otherwise None."""
    if not is_on_earth(crs):
        return None
    if crs.is_geographic:
        return round(2 * math.pi / unit_of(crs), 6)
    x, _ = _transformer(LONLAT, crs).transform([10.25, 11.25, 10.25, 11.25], [0, 0, 45, 45])
    upright = np.isfinite(x).all() and np.allclose(x[:2], x[2:], rtol=1e-9)
    return 360 * abs(x[1] - x[0]) if upright else None


def coordinate_system(name: str, points: np.ndarray, path: Path) -> Any:
    """The pyproj CRS of this name, which these points must fit; None for "none", which is plain metres."""
    pyproj, reach = map_library("pyproj"), np.abs(points).max(axis=0)
    if name == "none":
        return None
    try:
        crs = pyproj.CRS.from_user_input(name)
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
    return crs


def equal_area_about(east: float, north: float) -> Any:
    """Lambert's azimuthal plane about this longitude and latitude."""
    centre = {"lon_0": round(east, 3), "lat_0": round(north, 3)}
    return map_library("pyproj").CRS.from_dict({"proj": "laea", **centre, "datum": "WGS84"})


def projection_for(crs: Any, polygons: np.ndarray, units: str, warnings: list[str]) -> Projection:
    """A projected map keeps its plane, unless that distorts it somewhere; else an equal-area plane about its centre."""
    metres = METRES[units]
    if not is_on_earth(crs):
        return Projection(None, None, unit_of(crs) / metres, metres)
    pyproj, points = map_library("pyproj"), shapely.get_coordinates(polygons)
    corners, places = (
        transformed(some, crs, LONLAT) for some in (points[:: 1 + len(points) // 1000], sample_points(polygons))
    )
    if not np.isfinite(corners).all():
        raise InputError(f"the map lies off the Earth in its coordinate system, {crs.name}. Check mesh.crs.")
    places = places[np.isfinite(places).all(axis=1)]

    def scales(projection: Projection) -> tuple[float, float]:
        return worst_scales(lambda at: metres * projection.to_plane(at, "lonlat"), places, pyproj.Geod(ellps="WGS84"))

    longitudes, latitudes = corners.T
    east = np.degrees(np.angle(np.exp(1j * np.radians(longitudes)).mean()))  # right across the 180th meridian too
    north = (latitudes.min() + latitudes.max()) / 2
    chosen = Projection(crs, equal_area_about(east, north), 1 / metres, metres)
    length = scales(chosen)[1]
    if crs.is_projected:
        own = Projection(crs, crs, unit_of(crs) / metres, metres)
        own_area, own_length = scales(own)
        fault = None
        if abs(own_area - 1) > _AREA_DISTORTION:
            fault = f"scales areas by as much as {own_area:.3g}"
        elif abs(own_length - 1) > max(_LENGTH_DISTORTION, 2 * abs(length - 1)):
            fault = f"scales lengths by as much as {own_length:.3g}"
        elif _is_torn(points, crs):
            fault = "tears it apart at the 180th meridian"
        else:
            chosen, length = own, own_length
        if fault:
            warnings.append(
                f"The map's projection {fault}, so an equal-area one is used instead, with x and y measured from the "
                "map's centre."
            )
    if abs(length - 1) > _LENGTH_DISTORTION:
        warnings.append(
            f"The map is too large to lie flat: its areas are true, but the plane scales some lengths by {length:.3g}, "
            "and so the distances of dispersal. Use a smaller part of it if that matters."
        )
    return chosen if chosen.source is chosen.target else replace(chosen, distortion=min(abs(length - 1), 1))


def _is_torn(points: np.ndarray, crs: Any) -> bool:
    """Whether a map on a cylinder lies at both ends of its plane, or beyond one."""
    period = period_of(crs)
    if period is None:
        return False
    x = transformed(transformed(points, crs, LONLAT), LONLAT, crs)[:, 0]
    return bool(np.diff(np.sort(x)).max() > period / 2)
