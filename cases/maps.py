"""Maps: the polygons of a GeoJSON, GeoPackage or shapefile, projected to metres or kilometres."""

import functools
import importlib
import json
import warnings as python_warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.fields import Mistake
from popfem.cases.text import decode, read_bytes
from popfem.runtime.errors import InputError, at_point, suggest

_METRES = {"m": 1.0, "km": 1000.0}
_LONLAT = "EPSG:4326"
# GDAL chooses its driver by content, and some drivers open further files or addresses.
_SIGNATURES = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading maps needs {name.split('.')[0]}. Install popfem's extra: `pip install '.[maps]'`."
        ) from None


@functools.cache
def _transformer(start: Any, end: Any) -> Any:
    return _library("pyproj").Transformer.from_crs(start, end, always_xy=True)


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


@dataclass(frozen=True)
class Map:
    """Valid polygons in the plane, with the class of each; a class is empty if the feature has none."""

    polygons: np.ndarray
    classes: list[str]
    projection: Projection
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Features:
    shapes: list[Any]
    columns: dict[str, list[Any]]
    crs: str | None


def _from_geojson(path: Path) -> _Features:
    try:
        document = json.loads(decode(read_bytes(path)))
        features = document.get("features", [document if "geometry" in document else {"geometry": document}])
        properties = [feature.get("properties") or {} for feature in features]
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
    except (ValueError, AttributeError, TypeError, RecursionError) as error:
        raise InputError(f"{path.name} is not GeoJSON ({error}). Export it again from your GIS.") from None
    shapes = []
    for number, feature in enumerate(features, start=1):
        try:
            shapes.append(feature.get("geometry") and shapely.geometry.shape(feature["geometry"]))
        except (ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"{path.name}, feature {number}: its geometry cannot be read ({error}). Mend or remove it."
            ) from None
    return _Features(shapes, {key: [row.get(key) for row in properties] for row in properties for key in row}, crs)


def _read(path: Path, layer: str | None) -> _Features:
    signature = _SIGNATURES.get(path.suffix.lower())
    if signature is None:
        return _from_geojson(path)
    with path.open("rb") as file:
        if file.read(len(signature)) != signature:
            raise InputError(f"{path.name} is not what its ending says. Export it again from your GIS.")
    pyogrio = _library("pyogrio")
    try:
        with python_warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(path) if kind]
            if layer not in layers and (layer or len(layers) != 1):
                raise Mistake("map_layer", f"must name a layer of {path.name}. {suggest(layer or '', layers)}")
            meta, _, geometry, columns = _library("pyogrio.raw").read(path, layer=layer or layers[0], force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"{path.name} cannot be read: {error}. A shapefile needs its .shx and .dbf beside it."
        ) from None
    table = {name: column.tolist() for name, column in zip(meta["fields"], columns, strict=True)}
    return _Features(list(shapely.from_wkb(geometry, on_invalid="fix")), table, meta["crs"])


def _crs(name: str | None, points: np.ndarray, path: Path, warnings: list[str]) -> Any:
    pyproj, reach = _library("pyproj"), np.abs(points).max(axis=0)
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
    return crs if crs.is_geographic or crs.is_projected else None


def _projection(crs: Any, points: np.ndarray, units: str, warnings: list[str]) -> Projection:
    """A projected map keeps its plane, unless that distorts areas; else an equal-area plane about its centre."""
    if crs is None:
        return Projection(None, None, 1 / _METRES[units])
    pyproj = _library("pyproj")
    longitudes, latitudes = Projection(crs, crs, 1).from_plane(points[:: 1 + len(points) // 1000], "lonlat").T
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


def _class_name(value: Any) -> str:
    if value is None or value != value:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def read_map(path: Path, layer: str | None, habitat_by: str | None, units: str, crs_name: str | None) -> Map:
    """The polygons of a map. Raises InputError, or a Mistake about a key of [mesh]."""
    features = _read(path, layer)
    warnings: list[str] = []
    if habitat_by is not None and habitat_by not in features.columns:
        hint = suggest(habitat_by, features.columns) if features.columns else "It has none; leave this key out."
        raise Mistake("habitat_by", f"{path.name} has no property '{habitat_by}'. {hint}")
    polygons: list[Any] = []
    classes: list[str] = []
    for index, shape in enumerate(features.shapes):
        name = _class_name(features.columns[habitat_by][index]) if habitat_by else ""
        for part in shapely.get_parts(shapely.get_parts(shapely.force_2d(shape or None))):
            if part.geom_type != "Polygon" or part.is_empty:
                continue
            # A ring that only touches itself has one clear meaning; one that crosses itself has not.
            mended = part if part.is_valid else shapely.make_valid(part, method="structure", keep_collapsed=False)
            if not abs(mended.area - part.area) <= 1e-3 * part.area:
                label = f"feature {index + 1}" + (f" ({name})" if name else "")
                raise InputError(
                    f"{path.name}, {label}: the polygon is invalid: "
                    f"{shapely.is_valid_reason(part)}. Mend it in your GIS."
                )
            polygons += [piece for piece in shapely.get_parts(mended) if not piece.is_empty]
            classes += [name] * (len(polygons) - len(classes))
    if not polygons:
        raise InputError(f"{path.name} holds no polygons. Give a map of areas, not of points or lines.")
    points = shapely.get_coordinates(polygons)
    projection = _projection(_crs(crs_name or features.crs, points, path, warnings), points, units, warnings)
    # A long side that is straight in degrees is curved on the ground.
    dense = shapely.segmentize(polygons, 0.1) if projection.geographic else np.array(polygons)
    planar = shapely.transform(dense, projection.to_plane)
    if not np.isfinite(shapely.bounds(planar)).all():
        raise InputError(f"{path.name} cannot be projected near {at_point(points[0])}. Check mesh.crs.")
    return Map(shapely.make_valid(planar, method="structure", keep_collapsed=False), classes, projection, warnings)


def read_lines(path: Path, projection: Projection | None) -> list[np.ndarray]:
    """The lines in a map file, in the plane. Without a coordinate system of its own, it shares the mesh's."""
    features = _read(path, None)
    parts = shapely.get_parts(shapely.get_parts([shape or None for shape in features.shapes]))
    lines = [shapely.get_coordinates(part) for part in parts if part.geom_type == "LineString"]
    if not lines:
        raise InputError(f"{path.name} holds no lines. Draw the edge as a line.")
    if projection and projection.source and features.crs:
        projection = Projection(
            _library("pyproj").CRS.from_user_input(features.crs), projection.target, projection.scale
        )
    return [projection.to_plane(line) if projection else line for line in lines]
