"""Where the pixels of a NetCDF variable lie: by its axes, or by a longitude and a latitude for each."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.cases.projection import LONLAT, is_on_earth, map_library, transformed, unit_of
from popfem.cases.rasters.curved import CurvedGrid
from popfem.cases.rasters.grid import PixelGrid
from popfem.cases.rasters.netcdf.attributes import text_of, values_of
from popfem.cases.rasters.netcdf.systems import mapping_of, metres_in, own_system
from popfem.cases.rasters.source import Source
from popfem.runtime.errors import InputError

#: For x and for y: what the name, the standard name, the axis or the units of a coordinate may be.
_DEGREES = (
    r"degrees?[_ ]?(east|e)|(nav_|geo|[xtu])?lon(g|gitude)?(_(rho|psi|[uvtcm]))?|glam[tuvf]",
    r"degrees?[_ ]?(north|n)|(nav_|geo|[xtu])?lat(itude)?(_(rho|psi|[uvtcm]))?|gphi[tuvf]",
)
_OTHERS = (
    r"x|xc|geox|e|east|eastings?|rlon|projection_x_(angular_)?coordinate|grid_longitude|met(er|re)s?_east",
    r"y|yc|geoy|n|north|northings?|rlat|projection_y_(angular_)?coordinate|grid_latitude|met(er|re)s?_north",
)
_STAGGERED = re.compile(r".*_(u|v|psi|stag)")
_AGREE = 0.75  # pixels: one of the two may stand for the pixels' corners


def _is(patterns: tuple[str, str], axis: int, variable: Any) -> bool:
    keys = ("standard_name", "axis", "_CoordinateAxisType", "units")
    labels = (variable.name, *(text_of(variable, key) for key in keys))
    return any(re.fullmatch(patterns[axis], label.lower()) for label in labels)


def _in_degrees(axis: int, variable: Any) -> bool:
    return _is(_DEGREES, axis, variable) and not text_of(variable, "standard_name").startswith("grid_")


def is_place(variable: Any) -> bool:
    """Whether it is a longitude or a latitude."""
    return _in_degrees(0, variable) or _in_degrees(1, variable)


@dataclass(frozen=True)
class Layout:
    """A variable's dimensions of ``x`` and ``y``, with a coordinate for each, or fields of longitude and latitude.

    The fields of a staggered variable may be one longer or shorter than it is.
    """

    x: str
    y: str
    axes: list[Any]
    fields: list[Any]

    @classmethod
    def of(cls, file: Any, variable: Any) -> "Layout | None":
        """None if the variable is no map."""
        axes = [_axis(file, variable.dimensions, axis) for axis in range(2)]
        has_axes = all(one is not None for one in axes) and axes[0].dimensions != axes[1].dimensions
        own = [one.dimensions[0] for one in axes[::-1]] if has_axes else variable.dimensions
        fields = _fields(file, variable, lambda one: {*one.dimensions[-2:]} <= {*own})
        if has_axes:
            return cls(own[1], own[0], axes, fields)
        if fields:
            return cls(fields[0].dimensions[-1], fields[0].dimensions[-2], [], fields)

        def is_beside(field: Any) -> bool:
            pairs = zip(
                own[-2:], field.dimensions[-2:], np.subtract(variable.shape[-2:], field.shape[-2:]), strict=True
            )
            return all(a == b or (abs(gap) <= 1 and _STAGGERED.fullmatch(a)) for a, b, gap in pairs)

        fields = _fields(file, variable, is_beside) if variable.ndim > 1 else []
        return cls(own[-1], own[-2], [], fields) if fields else None


def _axis(file: Any, dimensions: tuple[str, ...], axis: int) -> Any:
    """The coordinate of x or of y along one of these dimensions; if possible, one that is named after it."""
    found = [
        one
        for one in file.variables.values()
        if one.ndim == 1
        and one.dimensions[0] in dimensions
        and (one.name in dimensions or (one.size > 1 and one.dimensions[0] not in file.variables))
        and (_is(_DEGREES, axis, one) or _is(_OTHERS, axis, one))
    ]
    # A lone letter may also count something else, such as the members of an ensemble.
    return max(found, key=lambda one: (one.name in dimensions, one.name.lower() not in "en"), default=None)


def _fields(file: Any, variable: Any, fits: Callable[[Any], bool]) -> list[Any]:
    """A longitude and a latitude on two dimensions that suit a variable; if possible, those that it names."""
    named = text_of(variable, "coordinates").split()
    candidates = [one for one in file.variables.values() if one.ndim in (2, 3) and is_place(one) and fits(one)]
    candidates.sort(key=lambda one: (one.name not in named, bool(_STAGGERED.fullmatch(one.name.lower()))))
    pairs = ([a, b] for a in candidates for b in candidates if a.dimensions == b.dimensions and a is not b)
    return next((pair for pair in pairs if _in_degrees(0, pair[0]) and _in_degrees(1, pair[1])), [])


def grid_of(source: Source, file: Any, variable: Any, layout: Layout) -> PixelGrid:
    """By the axes, if they have a coordinate system and agree with any longitudes; else by the longitudes."""
    if not layout.axes:
        return _by_longitudes(source, file, layout)
    mapping, units = mapping_of(file, variable), [text_of(one, "units") for one in layout.axes]
    metres = [metres_in(one, mapping) for one in units]
    in_degrees = all(_in_degrees(axis, one) for axis, one in enumerate(layout.axes)) and not any(metres)
    is_named = bool(text_of(variable, "grid_mapping"))
    own = LONLAT if in_degrees and not is_named else own_system(file, variable, mapping, metres[0] or metres[1] or 1)
    own = own or (LONLAT if in_degrees else None)
    if layout.fields and not (own or source.table.crs):
        return _by_longitudes(source, file, layout)
    crs = source.system(own)
    if in_degrees and crs and crs.is_projected and not source.table.crs and _are_small(layout.axes):
        crs = source.system(LONLAT)  # the mapping is that of a grid from which it was resampled
    if layout.fields and crs and crs.is_geographic and not (in_degrees or crs.is_derived):
        return _by_longitudes(source, file, layout)  # the axes only count the pixels
    x, y = (values_of(one).astype(float) for one in layout.axes)
    # GDAL's own transform is in the unit of the system, whatever the axes say.
    if crs and crs.is_projected and not (metres[0] == 1 and text_of(mapping, "GeoTransform")):
        x, y = (
            one * (size or metres[0] or unit_of(crs)) / unit_of(crs) for one, size in zip((x, y), metres, strict=True)
        )
        if not (metres[0] or re.fullmatch(r"|1|none|unknown", units[0].lower())):
            source.warn(f"{source.path.name}: its axes are in '{units[0]}', which is taken as the unit of its system.")
    x = np.unwrap(x, period=360) if crs and crs.is_geographic else x
    for one, centres in zip(layout.axes, (x, y), strict=True):
        if not _is_in_order(centres):
            raise InputError(f"{source.path.name}: its {one.name} must have two or more values, in order. Mend it.")
    grid = PixelGrid.of_centres(x, y, crs)
    if layout.fields and is_on_earth(crs) and (gap := _disagreement(grid, _points(layout))) > _AGREE:
        source.warn(
            f"{source.path.name}: its axes, in {crs.name}, lie {gap:.3g} pixels from its longitudes and latitudes, "
            "which are used instead. Check that the raster lies where it should, with `popfem mesh`."
        )
        return _by_longitudes(source, file, layout)
    return grid


def _are_small(axes: list[Any]) -> bool:
    return all(np.abs(values_of(one)).max() <= 360 for one in axes)


def _is_in_order(centres: np.ndarray) -> bool:
    return len(centres) > 1 and bool((np.diff(centres) > 0).all() or (np.diff(centres) < 0).all())


def _points(layout: Layout) -> np.ndarray:
    """The longitudes and latitudes (rows, columns, 2), with NaN for those that a model left out over land."""
    points = np.stack([values_of(one, 0 if one.ndim == 3 else ...) for one in layout.fields], axis=-1).astype(float)
    points = np.degrees(points) if text_of(layout.fields[0], "units").startswith("rad") else points
    for filler in (0, -1):
        if (absent := (points == filler).all(axis=-1)).sum() > 1:
            points[absent] = np.nan
    points[~(np.abs(points) <= (720, 90.001)).all(axis=-1)] = np.nan
    return points.swapaxes(0, 1) if layout.fields[0].dimensions[-1] == layout.y else points


def _disagreement(grid: PixelGrid, points: np.ndarray) -> float:
    """In pixels, how far a grid's centres are from these longitudes and latitudes, in its own datum or in WGS 84."""
    rows, columns = np.meshgrid(*(np.linspace(0, count - 1, 9).astype(int) for count in points.shape[:2]))
    known = np.isfinite(sample := points[rows, columns]).all(axis=-1)
    centres, gaps = np.stack([columns, rows], axis=-1)[known] + 0.5, []
    for datum in (LONLAT, LONLAT if grid.in_degrees else grid.crs.geodetic_crs):
        own = np.array(transformed(sample[known], datum, grid.crs))
        if grid.in_degrees:
            own[:, 0] -= 360 * np.rint((own[:, 0] - grid.coordinates(centres)[:, 0]) / 360)
        with np.errstate(invalid="ignore"):
            gaps.append(np.nan_to_num(np.abs(grid.pixels(own) - centres), nan=np.inf).max(initial=0))
    return float(min(gaps))


def _by_longitudes(source: Source, file: Any, layout: Layout) -> PixelGrid:
    crs = source.system(LONLAT)
    if not (crs and crs.is_geographic and not crs.is_derived):
        crs = map_library("pyproj").CRS(LONLAT)
    points, shape = _points(layout), [len(file.dimensions[name]) for name in (layout.y, layout.x)]
    if min(points.shape[:2]) < 2 or not (curved := CurvedGrid.of_points(points, crs)).is_sound:
        names = " and ".join(one.name for one in layout.fields)
        raise InputError(
            f"{source.path.name}: its {names} make no grid. Put it on a regular one, as with `cdo remapbil`."
        )
    if list(points.shape[:2]) != shape:  # it is staggered, and lies halfway between the given points
        rows, columns = (
            np.arange(own) + (1 + given - own) / 2 for own, given in zip(shape, points.shape, strict=False)
        )
        points = curved.coordinates(np.stack(np.meshgrid(columns, rows), axis=-1))
        return CurvedGrid.of_points(points, crs)
    x, y = np.unwrap(points[0, :, 0], period=360), points[:, 0, 1]
    is_regular = (points[..., 0] == points[:1, :, 0]).all() and (points[..., 1] == points[:, :1, 1]).all()
    if is_regular and _is_in_order(x) and _is_in_order(y) and x[1] > x[0]:
        return PixelGrid.of_centres(x, y, crs)
    return curved
