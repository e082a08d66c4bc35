"""Maps: the polygons of a GeoJSON, GeoPackage or shapefile, projected to metres or kilometres."""

import json
import warnings as python_warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.fields import Mistake
from popfem.cases.projection import Projection, coordinate_system, map_library, projection_for
from popfem.cases.text import decode, read_bytes
from popfem.runtime.errors import InputError, at_point, suggest

_FARTHEST = 1e15
# GDAL chooses its driver by content, and some drivers open further files or addresses.
_SIGNATURES = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}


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
    pyogrio = map_library("pyogrio")
    try:
        with python_warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(path) if kind]
            if layer not in layers and (layer or len(layers) != 1):
                raise Mistake("map_layer", f"must name a layer of {path.name}. {suggest(layer or '', layers)}")
            meta, _, geometry, columns = map_library("pyogrio.raw").read(path, layer=layer or layers[0], force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"{path.name} cannot be read: {error}. A shapefile needs its .shx and .dbf beside it."
        ) from None
    table = {name: column.tolist() for name, column in zip(meta["fields"], columns, strict=True)}
    return _Features(list(shapely.from_wkb(geometry, on_invalid="fix")), table, meta["crs"])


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
            if not (np.abs(shapely.get_coordinates(part)) < _FARTHEST).all():
                raise InputError(f"{path.name}, feature {index + 1}: a coordinate is no place on a map. Mend it.")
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
    projection = projection_for(
        coordinate_system(crs_name or features.crs, points, path, warnings), points, units, warnings
    )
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
        projection = replace(projection, source=coordinate_system(features.crs, np.vstack(lines), path, []))
    return [projection.to_plane(line) if projection else line for line in lines]
