"""One variable of a NetCDF file, through netCDF4."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.projection import map_library
from popfem.cases.rasters.calendars import Dates, dates_of, is_dated, is_duration, read_date
from popfem.cases.rasters.netcdf.attributes import numbers_of, text_of, values_of
from popfem.cases.rasters.netcdf.files import damaged, open_netcdf
from popfem.cases.rasters.netcdf.places import Layout, grid_of, is_place
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError, suggest

_ALONG_GRID = re.compile(r"grid_(east|north)ward|(?<![a-z])[xy]_(wind|velocity|transport)|[uv]-momentum|along.[ij]")
_MOST_CACHED = 2**31  # bytes of decompressed chunks, unless one alone is larger


class NetcdfSource(Source):
    """A variable on a grid, perhaps with frames in time, at one value of every other axis."""

    def __init__(self, table: RasterTable, path: Path) -> None:
        super().__init__(table, path)
        self._file = open_netcdf(path)
        self._time: str | None = None
        try:
            self._variable, self._layout = variable, layout = self._chosen()
            self._fixed = self._other_axes()
            self.locate(grid_of(self, self._file, variable, layout))
            self._cache_chunks()
        except (OSError, RuntimeError):
            raise damaged(path) from None
        variable.set_auto_maskandscale(False)
        self._unsigned = text_of(variable, "_Unsigned").lower() == "true" and variable.dtype.kind == "i"
        self._kind = np.dtype(f"{'u' if self._unsigned else variable.dtype.kind}{variable.dtype.itemsize}")
        self.scale = float([*numbers_of(variable, "scale_factor"), 1][0])
        self.offset = float([*numbers_of(variable, "add_offset"), 0][0])
        self.nodata = [*self._numbers("_FillValue"), *self._numbers("missing_value")]
        self._default_fill, self._valid = self._unwritten(), self._valid_range()
        meaning = (text_of(variable, "standard_name") or text_of(variable, "long_name")).lower()
        self.by_grid = bool(_ALONG_GRID.search(meaning))
        self.by_compass = not self.by_grid and bool(re.search("eastward|northward", meaning))

    def _numbers(self, attribute: str) -> np.ndarray:
        numbers = numbers_of(self._variable, attribute)
        if self._unsigned and numbers.dtype.kind == "i":
            numbers = numbers.astype(self._variable.dtype.newbyteorder("=")).view(self._kind)
        return numbers.astype(float)

    def _unwritten(self) -> float | None:
        """What the library leaves where nothing was written, if the variable has no fill value of its own."""
        variable = self._variable
        if "_FillValue" in variable.ncattrs() or self._unsigned or self.table.nodata is not None:
            return None
        if self._kind.itemsize == 1 and variable.get_fill_value() is None:
            return None
        return map_library("netCDF4").default_fillvals.get(self._kind.str[1:])

    def _valid_range(self) -> np.ndarray:
        """The least and the greatest of the stored numbers that count."""
        valid, is_float = np.array([-np.inf, np.inf]), False
        for name, ends in {"valid_range": [0, 1], "valid_min": [0], "valid_max": [1]}.items():
            if len(given := self._numbers(name)) == len(ends):
                valid[ends], is_float = given, numbers_of(self._variable, name).dtype.kind == "f"
        if self._kind.kind == "f":
            with np.errstate(over="ignore"):
                return np.sort(valid.astype(self._kind))
        if not (is_float and self.scale):
            return np.sort(valid)
        # Many files give the range of the unpacked values, against the conventions. Its type shows that, unless only
        # stored numbers could have it.
        packed, limits = np.sort((valid - self.offset) / self.scale), np.iinfo(self._kind)

        def fits(ends: np.ndarray) -> bool:
            return all(limits.min - 1 <= end <= limits.max + 1 for end in ends[np.isfinite(ends)])

        if fits(valid) and not fits(packed) and (valid == np.rint(valid)).all():
            return np.sort(valid)
        return packed + np.array([-0.49, 0.49])

    def _cache_chunks(self) -> None:
        """Keep a row of chunks for two frames, or each tile would decompress its chunk again."""
        variable = self._variable
        if isinstance(chunk := variable.chunking(), list):
            size = math.prod(chunk) * variable.dtype.itemsize
            across = math.ceil(self.grid.columns / chunk[variable.dimensions.index(self._layout.x)])
            wanted = max(min(2 * across * size, _MOST_CACHED), size) + 1024
            variable.set_var_chunk_cache(max(wanted, variable.get_var_chunk_cache()[0]))

    def _chosen(self) -> tuple[Any, Layout]:
        name, variables, wanted = self.path.name, self._file.variables, self.table.variable
        named = (text_of(one, key) for one in variables.values() for key in ("coordinates", "bounds"))
        auxiliary = {word for text in named for word in text.split()}
        maps = {
            key: layout
            for key, one in variables.items()
            if one.ndim > 1
            and getattr(one.dtype, "kind", "") in ("i", "u", "f")
            and (key == wanted or not (key in auxiliary or is_place(one)))
            and (layout := Layout.of(self._file, one))
        }
        if not maps:
            raise InputError(
                f"{name} has no variable on axes of x and y, nor on a grid with a longitude and a latitude for each "
                "pixel. Add those from the model's grid file, as with `ncks -A`; or, if it is unstructured, put it on "
                "a regular grid, as with `cdo remapbil`."
            )
        if wanted is None and len(maps) > 1:
            raise Mistake("variable", f"is missing, and {name} has several. Choose from: {', '.join(maps)}.")
        if wanted is not None and wanted not in maps:
            described = [f"{key} ({words})" if (words := text_of(variables[key], "long_name")) else key for key in maps]
            raise Mistake("variable", f"{name} has no map called '{wanted}'. Choose from: {', '.join(described)}.")
        wanted = wanted or next(iter(maps))
        return variables[wanted], maps[wanted]

    def _other_axes(self) -> dict[str, int]:
        """The index along each axis besides x, y and the time of the frames, whose dates it sets."""
        others = [name for name in self._variable.dimensions if name not in (self._layout.x, self._layout.y)]
        for name in self.table.select.keys() - {*others}:
            hint = suggest(name, others) if others else "It has only x and y; leave select out."
            raise Mistake(f"select.{name}", f"{self._variable.name} in {self.path.name} has no such axis. {hint}")
        fixed = {}
        for name in others:
            coordinate, count = self._file.variables.get(name), len(self._file.dimensions[name])
            if not count:
                raise InputError(f"{self.path.name} has nothing along its axis {name}. Download it again.")
            values = np.arange(1, count + 1) if coordinate is None or coordinate.ndim != 1 else values_of(coordinate)
            if name in self.table.select:
                fixed[name] = self._selected(name, list(values))
            elif count == 1:
                fixed[name] = 0
            elif self._time is None and (dates := self._dates_along(name)):
                self._time, self.dates = name, dates
            else:
                raise Mistake(
                    "select",
                    f"must choose one {name} of {self.path.name}, as {{ {name} = {values[0]} }}. {_listed(values)}",
                )
        return fixed

    def _dates_along(self, dimension: str) -> Dates | None:
        """Those of its coordinate, or of another variable along it; None if it is no time."""
        variables = self._file.variables
        along = [one for one in variables.values() if one.dimensions == (dimension,)]
        along.sort(key=lambda one: one.name != dimension)
        if (texts := variables.get("Times")) is not None and texts.dimensions[:1] == (dimension,):  # as WRF has them
            stamps = [read_date(str(one), "standard", "file") for one in _strings(texts)]
            return Dates(stamps, list(zip(stamps, stamps, strict=True)))
        found = [one for one in along if is_dated(text_of(one, "units"))]
        found += [one for one in along if is_duration(text_of(one, "units")) and "time" in one.name.lower()]
        if not found:
            return None
        time, bounds = found[0], variables.get(text_of(found[0], "bounds"))
        is_instant = re.search(rf"({re.escape(time.name)}|time): *point", text_of(self._variable, "cell_methods"))
        spans = None if bounds is None or is_instant else values_of(bounds)
        calendar = text_of(time, "calendar") or text_of(time, "calendar_type")
        return dates_of(values_of(time).astype(float), spans, text_of(time, "units"), calendar, self.path)

    def _selected(self, name: str, values: list[Any]) -> int:
        wanted, key = self.table.select[name], f"select.{name}"
        if isinstance(wanted, str) and (dates := self._dates_along(name)) and dates.anchored:
            values, date = dates.stamps, read_date(wanted, dates.stamps[0].calendar, key)
            matches = [value == date for value in values]
            if not any(matches) and ":" not in wanted:  # a day stands for its one frame, at whatever hour
                matches = [value.timetuple()[:3] == date.timetuple()[:3] for value in values]
            if not any(matches):
                matches = [low <= date < high for low, high in dates.spans]
        elif isinstance(wanted, str) or isinstance(values[0], str):
            matches = [str(value) == str(wanted) for value in values]
        else:
            matches = list(np.isclose(values, wanted, rtol=1e-6, atol=0))
        if sum(matches) != 1:
            raise Mistake(key, f"{self.path.name} has no single {name} {wanted}. {_listed(values)}")
        return matches.index(True)

    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        dimensions, layout = self._variable.dimensions, self._layout
        index = self._fixed | {self._time: frame, layout.y: rows, layout.x: columns}
        try:
            numbers = np.asarray(self._variable[tuple(index[name] for name in dimensions)])
        except (OSError, RuntimeError):
            raise damaged(self.path) from None
        numbers = numbers.T if dimensions.index(layout.x) < dimensions.index(layout.y) else numbers
        numbers = numbers.astype(numbers.dtype.newbyteorder("="), copy=False).view(self._kind)
        absent = (numbers < self._valid[0]) | (numbers > self._valid[1]) | (numbers == self._default_fill)
        return np.ma.masked_array(numbers, absent)


def _strings(variable: Any) -> np.ndarray:
    texts = variable[:]
    return np.asarray(map_library("netCDF4").chartostring(texts) if texts.ndim > 1 else texts)


def _listed(values: Any) -> str:
    if len(values) > 12:
        return f"It has {len(values):,}, from {values[0]} to {values[-1]}."
    return f"It has: {', '.join(map(str, values))}."
