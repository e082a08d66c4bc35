"""The ``[mesh]`` table."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, PrivateAttr, model_validator

from popfem.cases.fields import (
    Count,
    File,
    Mistake,
    Number,
    Polygon,
    Positive,
    PropertyValues,
    Span,
    Table,
    Test,
    about,
    listed,
)
from popfem.cases.formulas import coordinates
from popfem.runtime.errors import InputError

if TYPE_CHECKING:
    from popfem.cases.maps import Map
    from popfem.cases.rasters.raster import Raster

MAX_CELLS = 50_000_000
MAX_LENGTH = 1e100  # so that areas can be held in a number
#: A checkpoint resumes on a mesh that is made as its own was. From 1 on, a large mesh keeps the small cells of a
#: detailed outline close to it. From 2 on, a map of many polygons is drawn with shared sides, and one of very many
#: corners is thinned; a raster's coast keeps its area along each stretch; and an adaptive map is graded too.
EDITION = 2
_MAPS = (".geojson", ".json", ".gpkg", ".shp", ".kml", ".kmz", ".zip")

_NEEDS = {"interval": ("x",), "rectangle": ("x", "y"), "disc": ("radius",), "sector": ("radius", "angle")}
_ALLOWS = {
    "interval": ("cells", "size"),
    "rectangle": ("cells", "size", "cell", "holes"),
    "disc": ("size", "cell", "holes"),
    "sector": ("size", "cell", "holes"),
}


class Hole(Table):
    """A lake or an obstacle cut out of a shape: a circle or a polygon."""

    centre: tuple[Number, Number] | None = about("The centre of a circle.", None)
    radius: Positive | None = about("The radius of a circle.", None)
    polygon: Polygon | None = about("The corners, in order.", None)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.model_fields_set not in ({"centre", "radius"}, {"polygon"}):
            raise ValueError("a hole has either centre and radius, or polygon.")
        return self


def _finite(points: np.ndarray) -> np.ndarray:
    """Points that could not be projected are put far outside any mesh."""
    return np.nan_to_num(points, nan=1e15, posinf=1e15, neginf=1e15)


def _without_stand_ins(schema: dict[str, Any]) -> None:
    """A shape's measures have no default: theirs are only for the shapes that do not use them."""
    for key in {key for keys in _NEEDS.values() for key in keys}:
        del schema["properties"][key]["default"]


class MeshTable(Table):
    """A built-in shape, a user's file or a raster's pixels, and how finely it is divided."""

    model_config = ConfigDict(json_schema_extra=_without_stand_ins)
    shape: Literal["interval", "rectangle", "disc", "sector"] | None = about("A built-in shape.", None)
    file: File | None = about(
        "In place of `shape`: a Gmsh mesh (`.msh`) or script (`.geo`), or a map (`.geojson`, `.gpkg`, `.shp`, "
        "`.kml`, `.kmz`), which may be in a `.zip`.",
        None,
    )
    raster: str | None = about("In place of `shape`: the NAME of a raster, whose valid pixels are the domain.", None)
    where: Test | None = about('With `raster`: keeps the pixels that pass this test, such as `"cover != 44"`.', None)
    x: Span = about("`[low, high]` of an interval or a rectangle.", (0.0, 1.0))
    y: Span = about("`[low, high]` of a rectangle.", (0.0, 1.0))
    radius: Positive = about("The radius of a disc or a sector, which is centred on the origin.", 1.0)
    angle: Annotated[Number, Field(gt=0, lt=360)] = about("The angle of a sector, in degrees from the x axis.", 90.0)
    holes: tuple[Hole, ...] = about("Parts to cut out.", ())
    cells: Annotated[tuple[Annotated[Count, Field(ge=1)], ...], BeforeValidator(listed)] | None = about(
        "A regular mesh: one number, or one for each axis. Triangles are cut from lower left to upper right.", None
    )
    size: Positive | None = about(
        "An unstructured mesh with sides of about this length. Without it or `cells`, popfem refines from 1/32 of the "
        "width, or 1/100 of an interval, until the tolerance holds.",
        None,
    )
    cell: Literal["triangle", "quadrilateral"] | None = about(
        "The shape of the cells. Default: triangles, or what a Gmsh file has.", None
    )
    habitat_by: str | None = about("For a map: the property whose values name the habitats.", None)
    features: dict[str, PropertyValues] | None = about(
        'For a map: keeps the features whose properties have these values, as `{ name = "East" }`. A list allows any '
        "of its values.",
        None,
    )
    map_layer: str | None = about("For a map: the layer, if the file has several.", None)
    units: Literal["m", "km"] = about(
        "For a map or a raster: the length unit of `size`, the rates and the results.", "m"
    )
    crs: str | None = about(
        'For a map: its coordinate system, such as `"EPSG:32740"`, if the file\'s is '
        'missing or wrong; `"none"` for plain metres.',
        None,
    )
    points: Literal["map", "lonlat", "plane"] = about(
        "For a map or a raster: whether the case's points and samples are as in the file, in "
        "longitude and latitude, or as the mesh is drawn.",
        "map",
    )

    _land: Any = PrivateAttr(default=None)
    _detail: float = PrivateAttr(default=1.0)
    _edition: int = PrivateAttr(default=EDITION)
    _followed: tuple[str, ...] = PrivateAttr(default=())
    _is_harmonic: bool = PrivateAttr(default=False)
    _rasters: dict[str, Any] = PrivateAttr(default_factory=dict)
    _areas: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def is_set(self) -> bool:
        """Whether the user has said how fine the mesh is: by a size, by a count of cells, or in a Gmsh file."""
        return bool(self.size or self.cells or (self.file and not self.land))

    @property
    def detail(self) -> float:
        """How far a map's outlines may be moved to simplify them, as a share of the usual distance."""
        return self._detail

    @property
    def edition(self) -> int:
        """That of the rules by which it is meshed."""
        return self._edition

    @property
    def followed(self) -> tuple[str, ...]:
        """The rasters whose pixels the cells are to follow."""
        return self._followed

    @property
    def is_harmonic(self) -> bool:
        """Whether each cell is to have the harmonic mean of its pixels' conductance, which bounds the error."""
        return self._is_harmonic

    def resized(self, size: float | None, detail: float) -> Self:
        """A quick copy with this size, unless it is None, and this detail."""
        copy = self.model_copy(update={"size": size} if size else {})
        copy._detail = detail
        return copy

    def of_edition(self, edition: int) -> Self:
        """A quick copy that is meshed by these rules."""
        copy = self.model_copy()
        copy._edition = edition
        return copy

    def over_pixels(self, followed: tuple[str, ...] = (), harmonic: bool = False) -> Self:
        """A quick copy with these values of ``followed`` and ``is_harmonic``."""
        copy = self.model_copy()
        copy._followed, copy._is_harmonic = followed, harmonic
        return copy

    @property
    def land(self) -> "Map | None":
        """The map, if the file is one, or the outline of a raster's pixels."""
        return cast("Map | None", self._land)

    @property
    def rasters(self) -> "Mapping[str, Raster]":
        """The case's rasters by name, laid under the plane of this mesh."""
        return self._rasters

    @property
    def areas(self) -> dict[str, Any]:
        """The shape of each place that formulas use and that is no test. That of a mesh's group is None at first.

        On an interval it also has the stretches of each plan.
        """
        return self._areas

    def with_areas(self, areas: Mapping[str, Any]) -> Self:
        """A quick copy with these shapes, as a mesh has drawn them."""
        copy = self.model_copy()
        copy._areas = {**self._areas, **areas}
        return copy

    def take_rasters(self, rasters: "dict[str, Raster]") -> None:
        """Hold the rasters that have been laid under it."""
        self._rasters = rasters

    def take_land(self, land: "Map") -> None:
        """Make a map the domain. Raises a Mistake if the other keys do not suit it."""
        self._land = land
        if self.points == "lonlat" and not self.has_longitudes:
            key = f"raster.{self.raster}.crs" if self.raster else "mesh.crs"
            raise Mistake("points", f"cannot be lonlat, as the map has no coordinate system. Give {key}.")
        self._require_few_cells()

    @property
    def has_longitudes(self) -> bool:
        """Whether it is a map whose place on the Earth is known."""
        return bool(self.land and self.land.projection.source)

    @property
    def in_degrees(self) -> bool:
        """Whether it is a map in longitude and latitude."""
        return bool(self.land and self.land.projection.geographic)

    def to_plane(self, points: Any) -> np.ndarray:
        """Points as the user writes them, in the coordinates of the mesh; far outside it if they have none."""
        if self.land is None:
            return np.asarray(points, dtype=float)
        return _finite(self.land.projection.to_plane(points, self.points))

    def line_to_plane(self, corners: Any, closed: bool = False) -> np.ndarray:
        """Like ``to_plane`` for a broken line, or a polygon if ``closed``, with points added where its sides bend."""
        if self.land is None:
            return np.asarray(corners, dtype=float)
        line = _finite(self.land.projection.line_to_plane([*corners, *corners[:closed]], self.points))
        return line[:-1] if closed else line

    @property
    def takes_degrees(self) -> bool:
        """Whether the case's points and samples are read as longitude and latitude."""
        return self.points == "lonlat" or (self.points == "map" and self.in_degrees)

    def as_given(self, points: Any) -> np.ndarray:
        """The inverse of ``to_plane``."""
        return self.land.projection.from_plane(points, self.points) if self.land else np.asarray(points, dtype=float)

    def variables(self, points: np.ndarray, names: Collection[str] = (), time: float = 0.0) -> dict[str, np.ndarray]:
        """What a test may use at points of the mesh: x and y, and on a map lon and lat.

        Given ``names``, it has the rasters and the areas among them, and lon and lat only if they are among them.
        """
        found = coordinates(points)
        if self.land and self.has_longitudes and not (names and {"lon", "lat"}.isdisjoint(names)):
            found |= coordinates(self.land.projection.from_plane(points, "lonlat"), ("lon", "lat"))
        for name in self.areas.keys() & {*names}:
            from shapely import intersects_xy  # slow to import

            area, x = self.areas[name], found["x"]
            found[name] = area(x) if callable(area) else 1.0 * intersects_xy(area, x, found.get("y", 0.0))
        return found | {name: raster.at(points, time) for name, raster in self.rasters.items() if name in names}

    @property
    def dimension(self) -> int | None:
        """1 or 2; None for a Gmsh file, whose dimension is known once it is read."""
        return None if self.file and not self.land else 1 if self.shape == "interval" else 2

    @property
    def extent(self) -> tuple[float, ...]:
        """The width (and height) of a built-in shape; of the whole disc for a sector; of an equal square for a map."""
        if self.land:
            return (math.sqrt(sum(polygon.area for polygon in self.land.polygons)),) * 2
        if self.shape in ("disc", "sector"):
            return (2 * self.radius,) * 2
        return tuple(high - low for low, high in (self.x, self.y)[: self.dimension])

    @property
    def spacing(self) -> float:
        """The side of a typical cell of a built-in shape."""
        if self.cells:
            return float((math.prod(self.extent) / math.prod(self.divisions)) ** (1 / len(self.extent)))
        return self.size or (self.extent[0] / 100 if self.dimension == 1 else math.sqrt(math.prod(self.extent)) / 32)

    @property
    def divisions(self) -> tuple[int, ...]:
        """The number of cells along each axis of a built-in shape."""
        if self.cells:
            return self.cells * (len(self.extent) // len(self.cells))
        return tuple(math.ceil(min(length / self.spacing, 1e18) * (1 - 1e-12)) for length in self.extent)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if [self.shape, self.file, self.raster].count(None) != 2:
            raise ValueError(f"give either shape ({', '.join(_NEEDS)}) or file, or else raster.")
        if self.shape:
            kind, needs, allows = f"a mesh of shape {self.shape}", _NEEDS[self.shape], _ALLOWS[self.shape]
        elif self.raster is not None:
            kind, needs, allows = "the domain of a raster", (), ("where", "size", "cell", "holes", "units", "points")
        elif self.file and self.file.suffix.lower() == ".geo":
            kind, needs, allows = "a .geo script", (), ("size", "cell")
        elif self.file and self.file.suffix.lower() == ".msh":
            kind, needs, allows = "a .msh file, which is meshed already", (), ("cell",)
        elif self.file and self.file.suffix.lower() in _MAPS:
            kind, needs, allows = (
                "a map",
                (),
                ("size", "cell", "holes", "habitat_by", "features", "map_layer", "units", "crs", "points"),
            )
            self._read_map(self.file)
        else:
            raise Mistake(
                "file",
                f"{self.file} is no mesh or map. Give a .msh or a .geo file, or one of {', '.join(_MAPS)}. A raster "
                "goes in [raster.NAME], and mesh.raster names it.",
            )
        for key in sorted(self.model_fields_set - {"shape", "file", "raster", *needs, *allows}):
            raise Mistake(key, f"does not apply to {kind}. Its keys are: {', '.join((*needs, *allows))}.")
        for key in sorted(set(needs) - self.model_fields_set):
            raise Mistake(key, f"is missing; {kind} needs it.")
        if self.cells is not None and self.size:
            raise Mistake("size", "give cells (a regular mesh) or size, not both.")
        if self.cells is not None and len(self.cells) not in (1, self.dimension):
            raise Mistake("cells", f"needs one number, or one for each axis of the {self.shape}.")
        if self.cells and self.holes:
            raise Mistake("holes", "a regular mesh cannot have holes. Give size in place of cells.")
        if self.shape and not all(1 / MAX_LENGTH < length < MAX_LENGTH for length in self.extent):
            raise ValueError(f"its sides must be from {1 / MAX_LENGTH:g} to {MAX_LENGTH:g} long. Use other units.")
        if self.shape:
            self._require_few_cells()
        return self

    def _require_few_cells(self) -> None:
        if math.prod(self.divisions) > MAX_CELLS:
            raise Mistake(
                "cells" if self.cells else "size",
                " ".join(
                    [
                        f"this makes more than {MAX_CELLS:,} cells. Use a coarser mesh, and check the units.",
                        *(self.land.warnings if self.land else ()),
                    ]
                ),
            )

    def _read_map(self, path: Path) -> None:
        from popfem.cases.maps import read_map  # Shapely is slow to import

        try:
            land = read_map(path, self.map_layer, self.habitat_by, self.units, self.crs, self.features or {})
        except InputError as error:
            raise Mistake("file", str(error)) from None
        self.take_land(land)
