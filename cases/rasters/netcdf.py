"""One variable of a NetCDF file that follows the CF conventions, through netCDF4."""

import math
import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.projection import LONLAT, map_library, unit_of
from popfem.cases.rasters.calendars import dates_of, read_date
from popfem.cases.rasters.grid import PixelGrid
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError, suggest

#: For x and for y: the units of degrees, and the names that a coordinate or its standard name may have.
_DEGREES = (r"degrees?_?(east|e)", r"degrees?_?(north|n)")
_GEOGRAPHIC = (("lon", "longitude"), ("lat", "latitude"))
_PROJECTED = (
    ("x", "easting", "projection_x_coordinate", "grid_longitude"),
    ("y", "northing", "projection_y_coordinate", "grid_latitude"),
)
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")


def _text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip()


def _values(variable: Any) -> np.ndarray:
    """A coordinate's values. Single precision goes through text, so that 0.1 is still 0.1."""
    values = np.ma.getdata(variable[:])
    return np.asarray(values.astype(str).astype(float) if values.dtype == np.float32 else values)


class NetcdfSource(Source):
    """A variable on axes of x and y, perhaps with frames in time, at one value of every other axis."""

    def __init__(self, table: RasterTable) -> None:
        super().__init__(table)
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # reading needs no lock, and a cluster may have none
        try:
            self._file = map_library("netCDF4").Dataset(str(self.path))
            self._require_whole()
            self._variable = variable = self._chosen()
            self._x, self._y = self._axes(variable)
            self._time: str | None = None
            self._fixed = self._other_axes()
            self._place()
        except (OSError, RuntimeError):
            raise self._damaged() from None
        variable.set_auto_maskandscale(False)
        self._unsigned = _text(variable, "_Unsigned").lower() == "true" and variable.dtype.kind == "i"
        declared = [self._numbers(name) for name in ("_FillValue", "missing_value")]
        self.nodata = np.concatenate(declared).tolist()
        self.scale, self.offset = (
            float(str(np.ravel(getattr(variable, name, usual))[0]))
            for name, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        self.by_compass = bool(re.search("eastward|northward", _text(variable, "standard_name")))

    def _damaged(self) -> InputError:
        return InputError(f"{self.path.name} is damaged or cut short, and cannot be read. Download it again.")

    def _require_whole(self) -> None:
        """The library reads zeros past the end of a classic file whose download was cut short."""
        if self._file.data_model.startswith("NETCDF3"):
            needed = sum(math.prod(one.shape) * one.dtype.itemsize for one in self._file.variables.values())
            if self.path.stat().st_size < needed:
                raise self._damaged()

    def _numbers(self, attribute: str) -> np.ndarray:
        numbers = np.ravel(getattr(self._variable, attribute, ()))
        if self._unsigned and numbers.dtype.kind == "i":
            numbers = numbers.astype(self._variable.dtype).view(f"u{self._variable.dtype.itemsize}")
        return numbers.astype(float) if numbers.dtype.kind in "iuf" else np.zeros(0)

    def _axis_of(self, dimension: str) -> int | None:
        """0 if the dimension's coordinate is x, 1 if it is y, and otherwise None."""
        coordinate = self._file.variables.get(dimension)
        if coordinate is None or coordinate.ndim != 1:
            return None
        names = {dimension.lower(), *(_text(coordinate, key).lower() for key in ("axis", "standard_name"))}
        for axis in range(2):
            known = (*_GEOGRAPHIC[axis], *_PROJECTED[axis])
            if not names.isdisjoint(known) or re.fullmatch(_DEGREES[axis], _text(coordinate, "units").lower()):
                return axis
        return None

    def _axes(self, variable: Any) -> list[str]:
        """The dimensions of x and y, as far as the variable has them."""
        axes = {self._axis_of(dimension): dimension for dimension in variable.dimensions}
        return [axes[axis] for axis in range(2) if axis in axes]

    def _chosen(self) -> Any:
        name, variables = self.path.name, self._file.variables
        auxiliary = {word for one in variables.values() for word in _text(one, "coordinates").split()}
        maps = [key for key, one in variables.items() if len(self._axes(one)) == 2 and key not in auxiliary]
        if not maps:
            raise InputError(
                f"{name} has no variable on an axis of x or longitude and one of y or latitude. If its grid is curved "
                "or unstructured, put it on a regular one, as with `cdo remapbil`."
            )
        wanted = self.table.variable
        if wanted is None and len(maps) > 1:
            raise Mistake("variable", f"is missing, and {name} has several. Choose from: {', '.join(maps)}.")
        if wanted is not None and wanted not in maps:
            described = [
                f"{key} ({meaning})" if (meaning := _text(variables[key], "long_name")) else key for key in maps
            ]
            raise Mistake("variable", f"{name} has no map called '{wanted}'. Choose from: {', '.join(described)}.")
        return variables[wanted or maps[0]]

    def _other_axes(self) -> dict[str, int]:
        """The index along each axis besides x, y and the time of the frames, whose dates it sets."""
        others = [name for name in self._variable.dimensions if name not in (self._x, self._y)]
        for name in self.table.select.keys() - {*others}:
            hint = suggest(name, others) if others else "It has only x and y; leave select out."
            raise Mistake(f"select.{name}", f"{self._variable.name} in {self.path.name} has no such axis. {hint}")
        fixed = {}
        for name in others:
            coordinate, count = self._file.variables.get(name), len(self._file.dimensions[name])
            if not count:
                raise InputError(f"{self.path.name} has nothing along its axis {name}. Download it again.")
            values: Any = np.arange(1, count + 1) if coordinate is None or coordinate.ndim != 1 else _values(coordinate)
            if is_time := " since " in _text(coordinate, "units") and (count > 1 or name in self.table.select):
                values = dates_of(values, _text(coordinate, "units"), _text(coordinate, "calendar"), self.path)
            if name in self.table.select:
                fixed[name] = self._selected(name, list(values), is_time)
            elif count == 1:
                fixed[name] = 0
            elif is_time and self._time is None:
                self._time, self.dates = name, values
            else:
                raise Mistake(
                    "select",
                    f"must choose one {name} of {self.path.name}, as {{ {name} = {values[0]} }}. {_listed(values)}",
                )
        return fixed

    def _selected(self, name: str, values: list[Any], is_time: bool) -> int:
        wanted, key = self.table.select[name], f"select.{name}"
        if is_time:
            date = read_date(str(wanted), values[0].calendar, key)
            matches = [value == date for value in values]
            if not any(matches) and ":" not in str(wanted):  # a day stands for its one frame, at whatever hour
                matches = [
                    (value.year, value.month, value.day) == (date.year, date.month, date.day) for value in values
                ]
        elif isinstance(wanted, str) or isinstance(values[0], str):
            matches = [str(value) == str(wanted) for value in values]
        else:
            matches = list(np.isclose(values, wanted, rtol=1e-6, atol=0))
        if sum(matches) != 1:
            raise Mistake(key, f"{self.path.name} has no single {name} {wanted}. {_listed(values)}")
        return matches.index(True)

    def _place(self) -> None:
        coordinates = [self._file.variables[name] for name in (self._x, self._y)]
        x, y = (_values(one).astype(float) for one in coordinates)
        in_degrees = all(
            re.fullmatch(_DEGREES[axis], _text(one, "units").lower()) or one.name.lower() in _GEOGRAPHIC[axis]
            for axis, one in enumerate(coordinates)
        )
        x = np.unwrap(x, period=360) if in_degrees else x
        for one, centres in zip(coordinates, (x, y), strict=True):
            if len(centres) < 2 or not ((np.diff(centres) > 0).all() or (np.diff(centres) < 0).all()):
                raise InputError(f"{self.path.name}: its {one.name} must have two or more values, in order. Mend it.")
        own = None if self.table.crs else self._mapping() or (LONLAT if in_degrees else None)
        self.locate(PixelGrid.of_centres(x, y), own)
        crs, units = self.grid.crs, _text(coordinates[0], "units").lower()
        if crs and crs.is_projected and units in _KILOMETRES:
            self.grid = replace(self.grid, affine=self.grid.affine * 1000 / unit_of(crs))

    def _mapping(self) -> str | None:
        """The coordinate system that the variable's ``grid_mapping`` describes."""
        mapping = self._file.variables.get(_text(self._variable, "grid_mapping").split(":")[0])
        if mapping is None:
            return None
        if written := _text(mapping, "crs_wkt") or _text(mapping, "spatial_ref"):
            return written
        pyproj = map_library("pyproj")
        try:
            return str(pyproj.CRS.from_cf({key: mapping.getncattr(key) for key in mapping.ncattrs()}).to_wkt())
        except (pyproj.exceptions.CRSError, KeyError, ValueError):
            return None

    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        dimensions = self._variable.dimensions
        index = self._fixed | {self._time: frame, self._y: rows, self._x: columns}
        try:
            numbers = np.asarray(self._variable[tuple(index[name] for name in dimensions)])
        except (OSError, RuntimeError):
            raise self._damaged() from None
        numbers = numbers.T if dimensions.index(self._x) < dimensions.index(self._y) else numbers
        numbers = numbers.astype(numbers.dtype.newbyteorder("="), copy=False)
        numbers = numbers.view(f"u{numbers.itemsize}") if self._unsigned else numbers
        limits = {"valid_range": [0, 1], "valid_min": [0], "valid_max": [1]}
        valid = np.array([-np.inf, np.inf])
        for name, ends in limits.items():
            # Some files give the range of the unpacked values, against the conventions. Its type shows that.
            kind = np.ravel(getattr(self._variable, name, ())).dtype.kind
            if len(given := self._numbers(name)) == len(ends) and (kind == "f") <= (numbers.dtype.kind == "f"):
                valid[ends] = given
        return np.ma.masked_outside(numbers, *valid) if np.isfinite(valid).any() else numbers


def _listed(values: Any) -> str:
    if len(values) > 12:
        return f"It has {len(values):,}, from {values[0]} to {values[-1]}."
    return f"It has: {', '.join(map(str, values))}."
