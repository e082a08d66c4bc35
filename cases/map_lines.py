"""The lines of a map file, in the plane of a mesh."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from popfem.cases.map_files import read_layer
from popfem.cases.maps import Map
from popfem.cases.projection import LONLAT, Projection, coordinate_system, could_be_degrees, is_on_earth, unit_of
from popfem.runtime.errors import InputError


def read_lines(path: Path, land: Map | None) -> list[np.ndarray]:
    """Each line as points (n, 2) in the plane of the map; as the file has them if the mesh is no map."""
    layer = read_layer(path, None)
    parts = shapely.get_parts(shapely.get_parts(np.array(layer.shapes, dtype=object)))
    lines = [shapely.get_coordinates(part) for part in parts if part.geom_type == "LineString" and not part.is_empty]
    if not lines:
        raise InputError(f"{path.name} holds no lines. Draw the edge as a line.")
    if not np.isfinite(points := np.vstack(lines)).all():
        raise InputError(f"{path.name}: a coordinate is no place on a map. Mend it.")
    if land is None:
        return lines
    projection = (
        _named(path, layer.crs, points, land) if layer.crs else _likeliest(path, layer.is_geojson, points, land)
    )
    planar = [projection.line_to_plane(line) for line in lines]
    if not np.isfinite(np.vstack(planar)).all():
        raise InputError(f"{path.name} lies off the Earth. Export it with its coordinate system.")
    return planar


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
