"""An open raster file, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.map_files import CRS_WITH_PATH
from popfem.cases.projection import map_library
from popfem.cases.rasters.calendars import Dates
from popfem.cases.rasters.decimals import as_decimals, unpack
from popfem.cases.rasters.grid import PixelGrid
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError

#: Programs write these for no value, often without saying so. No land cover, height or weather has them.
_USUAL_NODATA = (-9999, -32767, -32768, -99999, -2147483648, -2147483647)
#: These may be values too, and are doubted if no other is near.
_DOUBTFUL = {"u1": (255,), "i1": (-128, -127, 127), "": (-999, -999.9, 9999, 99999)}
_HUGE = 1e19  # fill values such as 1e20 and -3.4e38 are beyond this


class Source(ABC):
    """One band or variable of a file. ``dates`` are those of its frames, if it has several."""

    grid: PixelGrid
    dates: Dates | None = None
    #: Whether the file says that it is a part of a vector: eastward or northward, or along an axis of its grid.
    by_compass = by_grid = False

    def __init__(self, table: RasterTable, path: Path) -> None:
        """``path`` is the table's file, or a copy that was unpacked and will soon be removed."""
        self.table, self.path = table, path
        self.warnings: list[str] = []
        self.nodata: Sequence[float] = ()
        self.scale, self.offset = 1.0, 0.0

    @abstractmethod
    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        """A window of the numbers as they are stored; masked where the file has a mask or a valid range."""

    def warn(self, warning: str) -> None:
        """Keep a warning, once."""
        if warning not in self.warnings:
            self.warnings.append(warning)

    def read(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        """A window of values, scaled, with NaN for none. A number that was meant as a short decimal is that decimal."""
        window = self.stored(frame, rows, columns)
        stored, scaled = np.ma.getdata(window), (self.scale, self.offset) != (1, 0)
        is_float = stored.dtype.kind == "f"
        values = stored.astype(np.result_type(np.float32, stored.dtype))
        if np.ma.is_masked(window):
            values[np.ma.getmaskarray(window)] = np.nan
        with np.errstate(over="ignore"):
            for number in self.nodata if self.table.nodata is None else [self.table.nodata]:
                # A single-precision file may declare its number in double.
                values[stored == (stored.dtype.type(number) if is_float else float(number))] = np.nan
        if is_float:
            values[np.abs(values) > _HUGE] = np.nan
        if self.table.nodata is None and not (self.nodata and scaled):  # packed numbers fill their whole range
            self._drop_undeclared(values, stored.dtype)
        values = as_decimals(values) if is_float else values
        return unpack(values, self.scale, self.offset, is_float) if scaled else values

    def _drop_undeclared(self, values: np.ndarray, kind: np.dtype) -> None:
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        greatest = [np.iinfo(kind).max] if kind.kind in "iu" and kind.itemsize > 1 else []
        for number in (*_USUAL_NODATA, *greatest):
            if low <= number <= high and (found := values == number).any():
                values[found] = np.nan
                self.warn(
                    f"{self.path.name} holds {number} without declaring it as nodata, and it is taken to mean no "
                    f"value. If that is right, set nodata = {number} for this raster; if not, another number."
                )
        for doubtful in () if self.nodata else _DOUBTFUL.get(kind.str[1:], _DOUBTFUL[""]):
            if doubtful in (low, high) and (values[np.abs(values - doubtful) < abs(doubtful) / 5] == doubtful).all():
                self.warn(
                    f"{self.path.name} holds {doubtful}, which often means no value, and is used as a value. If it "
                    f"means none, set nodata = {doubtful} for this raster; if not, another number."
                )

    def system(self, own: Any) -> Any:
        """The pyproj CRS that the table gives, or else the file's ``own``; None for plain coordinates."""
        name, pyproj = self.path.name, map_library("pyproj")
        given = self.table.crs or own or self.table.default_crs
        if not given:
            raise Mistake(
                "crs",
                f'is missing, and {name} names no coordinate system. Give a code such as "EPSG:32612", "EPSG:4326" '
                'for longitude and latitude, or "none" if its coordinates are plain lengths, as those of the mesh are.',
            )
        if not self.table.crs and isinstance(given, str) and CRS_WITH_PATH.search(given):
            raise InputError(f"{name}: its coordinate system refers to another file. Give crs as an EPSG code.")
        try:
            return None if isinstance(given, str) and given == "none" else pyproj.CRS.from_user_input(given)
        except pyproj.exceptions.CRSError:
            whose = f"'{given}' is no coordinate system" if self.table.crs else f"that of {name} cannot be read"
            raise Mistake("crs", f'{whose}. Give a code such as "EPSG:32612", or "none".') from None

    def locate(self, grid: PixelGrid) -> None:
        """Take this grid, unless it makes no sense in its coordinate system."""
        name = self.path.name
        if not (np.isfinite(grid.affine).all() and np.linalg.det(grid.affine[:, :2])):
            raise InputError(f"{name}: its pixels have no size. Export it again from your GIS.")
        centres = np.array([[0.5, 0.5], [grid.columns - 0.5, grid.rows - 0.5]])
        reach = np.abs(replace(grid, crs=None).coordinates(centres)).max(axis=0)
        if grid.in_degrees and not grid.is_curved and (reach > (720, 90.001)).any():
            raise Mistake(
                "crs",
                f"is in degrees, but {name} has coordinates as large as {reach.max():.7g}. Give its projected system.",
            )
        self.grid = grid
