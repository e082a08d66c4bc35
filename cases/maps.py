"""Maps: the chosen polygons of a map file, projected to metres or kilometres."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.antimeridian import has_long_side, the_short_way
from popfem.cases.fields import Mistake
from popfem.cases.map_files import MapLayer, read_layer, require_recent_shapely
from popfem.cases.projection import LONLAT, Projection, coordinate_system, period_of, projection_for
from popfem.runtime.errors import InputError, at_point, suggest

_FARTHEST = 1e15
#: An outline may be this many times as long as it is wide.
_MOST_WINDING = 300
#: Few habitats are this many degrees both wide and high, and many plots are this many metres.
_CONTINENT = 20


@dataclass(frozen=True)
class Map:
    """Valid polygons in the plane, with the class of each; a class is empty if the feature has none."""

    polygons: np.ndarray
    classes: list[str]
    projection: Projection
    warnings: list[str] = field(default_factory=list)
    from_pixels: bool = False  # whether it is the smoothed outline of a raster's pixels


def read_map(
    path: Path,
    layer_name: str | None,
    habitat_by: str | None,
    units: str,
    crs_name: str | None,
    wanted: Mapping[str, Sequence[Any]],
) -> Map:
    """The polygons of those features whose every property in ``wanted`` has one of the values listed there.

    Raises InputError, or a Mistake about a key of [mesh].
    """
    require_recent_shapely()
    layer = read_layer(path, layer_name)
    names = _column(layer, path, "habitat_by", habitat_by) if habitat_by is not None else [None] * len(layer.shapes)
    parts = []
    for index in chosen_features(layer, path, wanted):
        name = _as_text(names[index])
        label = f"{path.name}, feature {index + 1}" + (f" ({name})" if name else "")
        for part in shapely.get_parts(shapely.get_parts(shapely.force_2d(layer.shapes[index]))):
            if part.geom_type != "Polygon" or part.is_empty:
                continue
            if not (np.abs(shapely.get_coordinates(part)) < _FARTHEST).all():
                raise InputError(f"{path.name}, feature {index + 1}: a coordinate is no place on a map. Mend it.")
            _require_tame(part, label)
            parts.append((part, name, label))
    no_polygons = f"{path.name} holds no polygons{' that mesh.features keeps' if wanted else ''}."
    if not parts:
        raise InputError(f"{no_polygons} Give a map of areas, not of points or lines.")

    warnings: list[str] = []
    points = shapely.get_coordinates([part for part, *_ in parts])
    crs = coordinate_system(crs_name or layer.crs or _assumed_system(path, layer, points, warnings), points, path)
    period, crossings = period_of(crs), dict[bool, str]()
    polygons: list[Any] = []
    classes: list[str] = []
    for part, name, label in parts:
        short = the_short_way(part, period)
        if short is not None or has_long_side(part, period):
            crossings.setdefault(short is not None, label)
        polygons += _valid_pieces(part if short is None else short, label)
        classes += [name] * (len(polygons) - len(classes))
    if not polygons:
        raise InputError(f"{no_polygons} Its outlines enclose no area; mend them in your GIS.")
    warnings += [
        f"{label}: a side spans over 180° of longitude. It is taken to go "
        + ("the short way, across the 180th meridian" if shortened else "the long way round, as it is drawn")
        + ". To leave no doubt, cut the polygon at that meridian, or add corners along the side."
        for shortened, label in crossings.items()
    ]

    projection = projection_for(crs, np.array(polygons), units, warnings)
    is_bent = math.isfinite(side := projection.longest_side)
    planar = shapely.transform(shapely.segmentize(polygons, side) if is_bent else polygons, projection.to_plane)
    if not np.isfinite(shapely.bounds(planar)).all():
        raise InputError(f"{path.name} cannot be projected near {at_point(points[0])}. Check mesh.crs.")
    return Map(shapely.make_valid(planar, method="structure", keep_collapsed=False), classes, projection, warnings)


def _require_tame(polygon: Any, label: str) -> None:
    """Refuse an outline that is all spikes, which would take hours to clean."""
    for ring in shapely.get_rings(polygon) if shapely.get_num_coordinates(polygon) > _MOST_WINDING else ():
        if ring.length > _MOST_WINDING * (width := math.dist(ring.bounds[:2], ring.bounds[2:])):
            raise InputError(
                f"{label}: an outline is {ring.length / width:,.0f} times as long as it is wide, and the limit is "
                f"{_MOST_WINDING}. Remove its spikes, as by buffering it in your GIS."
            )


def _column(layer: MapLayer, path: Path, key: str, name: str) -> list[Any]:
    if name not in layer.columns:
        hint = suggest(name, layer.columns) if layer.columns else "It has none; leave this key out."
        raise Mistake(key, f"{path.name} has no property '{name}'. {hint}")
    return layer.columns[name]


def _as_text(value: Any) -> str:
    if value is None or value != value:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def chosen_features(layer: MapLayer, path: Path, wanted: Mapping[str, Sequence[Any]]) -> list[int]:
    """The indices of the wanted features. A value that no feature has is a Mistake."""

    def spelling(value: Any) -> str:
        return unicodedata.normalize("NFC", _as_text(value))

    kept = np.ones(len(layer.shapes), dtype=bool)
    for name, values in wanted.items():
        column = _column(layer, path, f"features.{name}", name)
        texts = [spelling(entry) for entry in column]
        matches = [
            [entry == value or text == spelling(value) for entry, text in zip(column, texts, strict=True)]
            for value in values
        ]
        for value, found in zip(values, matches, strict=True):
            if not any(found):
                hint = suggest(spelling(value), filter(None, texts))
                raise Mistake(f"features.{name}", f"no feature of {path.name} has the value {value!r}. {hint}")
        kept &= np.any(matches, axis=0)
    if wanted and not kept.any():
        raise Mistake("features", f"no feature of {path.name} has all of these values together. Remove one.")
    return [int(index) for index in np.flatnonzero(kept)]


def _assumed_system(path: Path, layer: MapLayer, points: np.ndarray, warnings: list[str]) -> str:
    """The name of the coordinate system to take for a file that names none, with a warning if it is a guess."""
    low, high = points.min(axis=0), points.max(axis=0)
    if np.abs(points).max() > 360:
        warnings.append(
            f'{path.name} names no coordinate system, so it is taken to be in metres. Give mesh.crs, or "none".'
        )
        return "none"
    # GeoJSON is in degrees by its standard, but plots get saved in it too. They lie about their own origin, which in
    # degrees is open sea.
    by_origin = (np.maximum(low, -high) <= (high - low).max() / 2).all()
    if not layer.is_geojson or by_origin or (high - low).min() > _CONTINENT:
        warnings.append(
            f"{path.name} names no coordinate system, so it is taken to be in degrees of longitude and latitude, "
            f'{high[0] - low[0]:.3g}° by {high[1] - low[1]:.3g}°. If it is in metres, set mesh.crs = "none"; if it is '
            f'in degrees, "{LONLAT}".'
        )
    return LONLAT


def _valid_pieces(polygon: Any, label: str) -> list[Any]:
    # A ring that only touches itself has one clear meaning; one that crosses itself has not.
    mended = polygon if polygon.is_valid else shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if not abs(mended.area - polygon.area) <= 1e-3 * polygon.area:
        raise InputError(f"{label}: the polygon is invalid: {shapely.is_valid_reason(polygon)}. Mend it in your GIS.")
    return [piece for piece in shapely.get_parts(mended) if not piece.is_empty]
