"""The features of a GeoJSON, GeoPackage, shapefile or KML file, read from the named file and its companions only."""

import json
import re
import shlex
import sqlite3
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.archives import unpacked
from popfem.cases.fields import Mistake
from popfem.cases.kml import placemarks
from popfem.cases.projection import LONLAT, map_library
from popfem.cases.text import decode, read_bytes
from popfem.runtime.errors import InputError, about_file, suggest
from popfem.runtime.scratch import scratch_folder
from popfem.runtime.stack import install_command

# GDAL chooses its driver by content, and some drivers open further files or addresses.
_SIGNATURES = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}
_COMPANIONS = {".gpkg": (".gpkg-wal",), ".shp": (".shx", ".dbf", ".prj", ".cpg")}
#: The first releases that have ``coverage_clean``.
_OLDEST_SHAPELY, _OLDEST_GEOS = (2, 2), (3, 14)
# Other kinds of virtual table take their rows from another file.
_INDEX_TABLE = re.compile(
    r"""CREATE VIRTUAL TABLE ("[^"]*"|'[^']*'|\w+) USING (rtree|fts\d|VirtualSpatialIndex)\s*\(""", re.IGNORECASE
)
# PROJ opens the files that a coordinate system names.
CRS_WITH_PATH = re.compile(r"""(init|grids|file|model)\s*=\s*"?[^\s"]*[/\\]|PARAMETERFILE\[[^]]*[/\\]""")


@dataclass(frozen=True)
class MapLayer:
    """A shape (or None) for each feature, each property's values, and the coordinate system that the file names."""

    shapes: list[Any]
    columns: dict[str, list[Any]]
    crs: str | None
    is_geojson: bool = False  # whose standard says that it is in longitude and latitude


def companions(path: Path) -> dict[str, Path]:
    """The existing files that are read with a shapefile or GeoPackage, by their endings in lower case."""
    found = {}
    for ending in _COMPANIONS.get(path.suffix.lower(), ()):
        name = path.stem + ending
        alike = [other for other in path.parent.iterdir() if other.name.lower() == name.lower() and other.is_file()]
        if ending == ".gpkg-wal":  # a program that only has the file open leaves an empty log
            alike = [log for log in alike if log.stat().st_size]
        if alike:
            found[ending] = min(alike, key=lambda other: (other.name != name, other.stem != path.stem, other.name))
    return found


def require_recent_shapely() -> None:
    """Raise an InputError unless Shapely, and the GEOS library under it, can clean a map's outlines."""
    version = tuple(map(int, re.findall(r"\d+", shapely.__version__)[:2]))
    if version < _OLDEST_SHAPELY or not hasattr(shapely, "coverage_clean"):
        raise InputError(
            f"reading maps needs Shapely {_dotted(_OLDEST_SHAPELY)} or later, and this is {shapely.__version__}. "
            f"Install the map libraries:\n\n    {install_command('maps')}"
        )
    if shapely.geos_version < _OLDEST_GEOS:
        wheel = [sys.executable, "-m", "pip", "install", "--force-reinstall", "--no-deps", "--only-binary=:all:"]
        raise InputError(
            f"reading maps needs GEOS {_dotted(_OLDEST_GEOS)} or later, and Shapely was built with "
            f"{_dotted(shapely.geos_version)}. Update GEOS and Shapely, or install Shapely's wheel, which brings its "
            f"own GEOS:\n\n    {shlex.join([*wheel, 'shapely'])}"
        )


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def read_layer(path: Path, name: str | None) -> MapLayer:
    """The layer of this name, or the only one. Raises InputError, or a Mistake about ``map_layer``."""
    try:
        with unpacked(path, (".geojson", ".kml", *_SIGNATURES)) as file:
            if file.suffix.lower() == ".kml":
                shapes, properties = placemarks(file)
                return MapLayer(shapes, _columns(properties), LONLAT)
            layer = _from_gdal(file, name) if file.suffix.lower() in _SIGNATURES else _from_geojson(file)
    except OSError as error:
        raise InputError(about_file(error)) from None
    if layer.crs and CRS_WITH_PATH.search(layer.crs):
        raise InputError(f"{path.name}: its coordinate system refers to another file. Export it with an EPSG code.")
    return layer


def _from_geojson(path: Path) -> MapLayer:
    try:
        document = json.loads(decode(read_bytes(path)))
        features = document.get("features", [document if "geometry" in document else {"geometry": document}])
        properties = [dict(feature.get("properties") or {}) for feature in features]
        named = (document.get("crs") or {}).get("properties", {})
        crs = named.get("name") or named.get("code")
    except (ValueError, AttributeError, TypeError, RecursionError) as error:
        raise InputError(f"{path.name} is not GeoJSON ({error}). Export it again from your GIS.") from None
    shapes = []
    for number, feature in enumerate(features, start=1):
        try:
            shapes.append(shapely.geometry.shape(feature["geometry"]) if feature.get("geometry") else None)
        except (ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError) as error:
            raise InputError(
                f"{path.name}, feature {number}: its geometry cannot be read ({error}). Mend or remove it."
            ) from None
    return MapLayer(shapes, _columns(properties), str(crs) if crs else None, is_geojson=True)


def _columns(properties: list[dict[str, Any]]) -> dict[str, list[Any]]:
    keys = dict.fromkeys(key for row in properties for key in row)
    return {key: [row.get(key) for row in properties] for key in keys}


def _from_gdal(path: Path, name: str | None) -> MapLayer:
    require_recent_shapely()
    ending, pyogrio = path.suffix.lower(), map_library("pyogrio")
    with path.open("rb") as file:
        if file.read(len(_SIGNATURES[ending])) != _SIGNATURES[ending]:
            raise InputError(f"{path.name} is not what its ending says. Export it again from your GIS.")
    if ending == ".gpkg":
        _require_own_tables(path)
    with _plainly_named(path) as link, warnings.catch_warnings(action="ignore"):
        try:
            # A shapefile's one layer is named after the file.
            layers = {path.stem if ending == ".shp" else own: own for own, kind in pyogrio.list_layers(link) if kind}
            if name not in layers and (name or len(layers) != 1):
                raise Mistake("map_layer", f"must name a layer of {path.name}. {suggest(name or '', layers)}")
            meta, _, geometry, columns = map_library("pyogrio.raw").read(
                link, layer=layers[name or next(iter(layers))], force_2d=True
            )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
            reason = str(error).replace(str(link.with_suffix("")), path.stem)
            remedy = "A shapefile needs its .shx and .dbf beside it." if ending == ".shp" else "Export it again."
            raise InputError(f"{path.name} cannot be read: {reason}. {remedy}") from None
    # Through text, so that 0.1 in single precision is still 0.1.
    values = [(one.astype(str).astype(float) if one.dtype == np.float32 else one).tolist() for one in columns]
    # A GeoPackage without a coordinate system may hold a stand-in for one.
    crs = None if re.match(r'\w+\["Undefined ', meta["crs"] or "") else meta["crs"]
    return MapLayer(
        list(shapely.from_wkb(geometry, on_invalid="fix")), dict(zip(meta["fields"], values, strict=True)), crs
    )


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """A link to a file, in a fresh folder that holds only its companions besides.

    pyogrio takes a path for an address, in which ``!``, ``;`` and more have meanings that lead to other files.
    """
    with scratch_folder() as folder:
        for ending, file in {path.suffix.lower(): path, **companions(path)}.items():
            Path(folder, "map" + ending).symlink_to(file.absolute())
        link = Path(folder, "map" + path.suffix.lower())
        if map_library("pyogrio.util").vsi_path(str(link)) != str(link):
            raise InputError(f"{path.name} cannot be read by way of {link.parent.parent}. Set TMPDIR to a plain path.")
        yield link


def _require_own_tables(path: Path) -> None:
    """Raise an InputError if a GeoPackage has a table that stands for another file."""
    # With a write-ahead log, the latest tables are in that. Without one, nothing need be written beside the file.
    mode = "mode=ro" if companions(path.resolve()) else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as database:
            tables = database.execute("SELECT name, CAST(sql AS TEXT) FROM sqlite_master").fetchall()
    except sqlite3.Error as error:
        raise InputError(f"{path.name} cannot be read: {error}. Export it again from your GIS.") from None
    for name, sql in tables:
        if re.search(r"\bvirtual\b.*\busing\b", sql or "", re.IGNORECASE | re.DOTALL) and not _INDEX_TABLE.match(sql):
            raise InputError(
                f"{path.name}: its table '{name}' is virtual, and a map may not open other files. Export the layer "
                "to a new GeoPackage."
            )
