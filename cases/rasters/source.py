"""An open raster file, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.map_files import CRS_WITH_PATH
from popfem.cases.projection import map_library
from popfem.cases.rasters.grid import PixelGrid
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError

#: Programs write these for no value, often without saying so. No land cover, height or weather has them.
_USUAL_NODATA = (-9999, -32767, -32768, -99999, -2147483648)
_HUGE = 1e19  # fill values such as 1e20 and -3.4e38 are beyond this


class Source(ABC):
    """One band or variable of a file. ``dates`` are those of its frames, if it has several, as cftime's dates."""

    grid: PixelGrid
    dates: Sequence[Any] = ()
    #: Whether the file says that it is the eastward or northward part of a vector.
    by_compass: bool = False

    def __init__(self, table: RasterTable) -> None:
        self.table, self.path = table, table.file
        self.warnings: list[str] = []
        self.nodata: Sequence[float] = ()
        self.scale, self.offset = 1.0, 0.0

    @abstractmethod
    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        """A window of the numbers as they are stored; masked where the file has a mask or a valid range."""

    def read(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        """A window of values, scaled, with NaN for none. They are in single precision if that holds them exactly."""
        window = self.stored(frame, rows, columns)
        stored, scaled = np.ma.getdata(window), (self.scale, self.offset) != (1, 0)
        values = stored.astype(np.float64 if scaled else np.result_type(np.float32, stored.dtype))
        if np.ma.is_masked(window):
            values[np.ma.getmaskarray(window)] = np.nan
        nodata = self.nodata if self.table.nodata is None else [self.table.nodata]
        with np.errstate(over="ignore"):
            for number in nodata:
                if stored.dtype.kind == "f":  # a single-precision file may declare its number in double
                    values[stored == stored.dtype.type(number)] = np.nan
                else:
                    values[stored == float(number)] = np.nan
        if stored.dtype.kind == "f":
            values[np.abs(values) > _HUGE] = np.nan
        if self.table.nodata is None and np.fmin.reduce(values, axis=None) <= max(_USUAL_NODATA):
            self._drop_undeclared(values)
        return values * self.scale + self.offset if scaled else values

    def _drop_undeclared(self, values: np.ndarray) -> None:
        if self.nodata and (self.scale, self.offset) != (1, 0):  # packed numbers fill their whole range
            return
        for number in _USUAL_NODATA:
            if (found := values == number).any():
                values[found] = np.nan
                warning = (
                    f"{self.path.name} holds {number} without declaring it as nodata, and it is taken to mean no "
                    f"value. If that is right, set nodata = {number} for this raster; if not, another number."
                )
                self.warnings += [warning] * (warning not in self.warnings)

    def locate(self, grid: PixelGrid, own_crs: Any) -> None:
        """Take this grid, in the coordinate system that the table gives, or else in the file's own."""
        name, pyproj = self.path.name, map_library("pyproj")
        given = self.table.crs or own_crs
        if not given:
            raise Mistake(
                "crs",
                f'is missing, and {name} names no coordinate system. Give a code such as "EPSG:32612", "EPSG:4326" '
                'for longitude and latitude, or "none" if its coordinates are plain lengths, as those of the mesh are.',
            )
        if not self.table.crs and isinstance(given, str) and CRS_WITH_PATH.search(given):
            raise InputError(f"{name}: its coordinate system refers to another file. Give crs as an EPSG code.")
        try:
            crs = None if isinstance(given, str) and given == "none" else pyproj.CRS.from_user_input(given)
        except pyproj.exceptions.CRSError:
            whose = f"'{given}' is no coordinate system" if self.table.crs else f"that of {name} cannot be read"
            raise Mistake("crs", f'{whose}. Give a code such as "EPSG:32612", or "none".') from None
        if not (np.isfinite(grid.affine).all() and np.linalg.det(grid.affine[:, :2])):
            raise InputError(f"{name}: its pixels have no size. Export it again from your GIS.")
        reach = np.abs(grid.coordinates(np.array([[0.5, 0.5], [grid.columns - 0.5, grid.rows - 0.5]]))).max(axis=0)
        if crs and crs.is_geographic and (reach > (720, 90.001)).any():
            raise Mistake(
                "crs",
                f"is in degrees, but {name} has coordinates as large as {reach.max():.7g}. Give its projected system.",
            )
        self.grid = replace(grid, crs=crs)
