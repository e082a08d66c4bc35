"""The lines and areas of a map file, in the plane of a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.fields import Mistake
from popfem.cases.geometry import MeshTable
from popfem.cases.map_files import read_layer
from popfem.cases.maps import Map, chosen_features
from popfem.cases.projection import LONLAT, Projection, coordinate_system, could_be_degrees, is_on_earth, unit_of
from popfem.runtime.errors import InputError


def read_shapes(path: Path, land: Map | None, features: Mapping[str, Sequence[Any]]) -> list[Any]:
    """The points, lines and polygons of the chosen features; as the file has them if the mesh is no map."""
    layer = read_layer(path, None)
    chosen = np.array([layer.shapes[index] for index in chosen_features(layer, path, features)], dtype=object)
    parts = [part for part in shapely.get_parts(shapely.get_parts(shapely.force_2d(chosen))) if not part.is_empty]
    if not (np.abs(points := shapely.get_coordinates(parts)) < 1e15).all():
        raise InputError(f"{path.name}: a coordinate is no place on a map. Mend it.")
    if land is None or not parts:
        return parts
    projection = (
        _named(path, layer.crs, points, land) if layer.crs else _likeliest(path, layer.is_geojson, points, land)
    )

    def line(given: Any) -> np.ndarray:
        if not np.isfinite(planar := projection.line_to_plane(shapely.get_coordinates(given))).all():
            raise InputError(f"{path.name} lies off the Earth. Export it with its coordinate system.")
        return planar

    def in_plane(part: Any) -> Any:
        if part.geom_type == "Polygon":
            return shapely.Polygon(line(part.exterior), [line(ring) for ring in part.interiors])
        return type(part)(line(part))

    return list(map(in_plane, parts))


def read_lines(
    path: Path, land: Map | None, features: Mapping[str, Sequence[Any]] = {}, outlines: bool = False
) -> list[np.ndarray]:
    """Each line as points (n, 2), and if asked the ``outlines`` of polygons too."""
    parts = read_shapes(path, land, features)
    lines = [part for part in parts if part.geom_type == "LineString"]
    lines += [*shapely.get_rings(parts)] if outlines and parts else []
    if not lines:
        raise InputError(f"{path.name} holds no lines. Draw it as a line.")
    return list(map(shapely.get_coordinates, lines))


def area_of(table: Any, key: str, mesh: MeshTable) -> Any:
    """The shape of a habitat or a zone that has a polygon or a file, and else None. Raises a Mistake under ``key``."""
    if file := getattr(table, "file", None):
        try:
            parts = read_shapes(file, mesh.land, table.features)
        except (InputError, Mistake) as error:
            raise Mistake(f"{key}.{getattr(error, 'key', 'file')}".replace("map_layer", "file"), str(error)) from None
        if not parts or not (table.buffer or any(part.area for part in parts)):
            raise Mistake(f"{key}.file", f"{file.name} holds no polygons. For points or lines, give a buffer.")
    elif getattr(table, "polygon", None):
        parts = [shapely.Polygon(mesh.line_to_plane(table.polygon, closed=True))]
    else:
        return None
    valid, buffer = shapely.make_valid(parts, method="structure"), getattr(table, "buffer", None) or 0
    shapely.prepare(shape := shapely.union_all(shapely.buffer(valid, buffer, quad_segs=16)))
    return shape


def _named(path: Path, name: str, points: np.ndarray, land: Map) -> Projection:
    """The way into the plane from the coordinate system that a file names."""
    projection = land.projection
    if projection.source is None:
        crs = coordinate_system(name, np.zeros((1, 2)), path)
        is_local = crs is not None and not is_on_earth(crs)
        return replace(projection, scale=unit_of(crs) / projection.metres) if is_local else projection
    crs = coordinate_system(name, points, path)
    if not is_on_earth(crs):
        raise InputError(f"{path.name} is on a local grid, and the map is not. Export it in the map's system.")
    return replace(projection, source=crs)


def _likeliest(path: Path, is_geojson: bool, points: np.ndarray, land: Map) -> Projection:
    """The way into the plane for a file that names no coordinate system.

    GeoJSON is in longitude and latitude, and other files are in the map's coordinates, unless only the other reading
    brings the lines near the map.
    """
    if land.projection.source is None or not could_be_degrees(points):
        return land.projection
    readings = [land.projection, replace(land.projection, source=coordinate_system(LONLAT, points, path))]
    if is_geojson:
        readings.reverse()
    low, high = shapely.total_bounds(land.polygons).reshape(2, 2)
    for reading in readings:
        if (np.abs(reading.to_plane(points) - (low + high) / 2).max(axis=1) <= (high - low).max()).any():
            return reading
    return readings[0]
