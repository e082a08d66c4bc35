"""The ``[raster.NAME]`` table."""

import datetime
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PlainValidator, StrictBool

from popfem.cases.clock import Date, Unit
from popfem.cases.fields import Count, File, Number, Table, about


def _coordinate(given: Any) -> str | float:
    if isinstance(given, bool) or not isinstance(given, str | int | float | datetime.date):
        raise ValueError(f"must be a number, a date or a label, not {given!r}.")
    return given if isinstance(given, int | float) else str(given)


class RasterTable(Table):
    """A GeoTIFF, ESRI ASCII grid or CF NetCDF file, whose values formulas and tests can use as NAME."""

    #: What stands for the coordinate system of a file that names none.
    default_crs: ClassVar[str | None] = None

    file: File = about(
        'The file. It may be a `.zip` that holds one raster, or lie inside one, as `"data.zip/cover.tif"`.'
    )
    band: Annotated[Count, Field(ge=1)] | None = about("For a GeoTIFF with several bands: which, from 1.", None)
    variable: str | None = about("For a NetCDF file with several variables: which.", None)
    select: dict[str, Annotated[Any, PlainValidator(_coordinate, str | float)]] = about(
        'For a NetCDF file: one value of each further axis, as `{ level = 850 }` or `{ time = "1999-07-31" }`.', {}
    )
    crs: str | None = about(
        'Its coordinate system, such as `"EPSG:32612"`, if the file\'s is missing or wrong; `"none"` if its '
        "coordinates are those of the mesh or the map.",
        None,
    )
    nodata: Number | None = about("The stored number that stands for no value, in place of the file's own.", None)
    missing: Number | None = about(
        "The value to use where it has none. Default: narrow gaps take the nearest value, and others are an error.",
        None,
    )
    interpolation: Literal["nearest", "linear"] = about(
        "Whether it is constant on each pixel, or bilinear between their centres.", "nearest"
    )
    per: Literal["pixel"] | None = about('`"pixel"` if the values are counts. They then become densities.', None)
    start: Date | None = about("For frames in time: their date at t = 0. Default: that of `[clock]`.", None)
    time_unit: Unit | None = about("For frames in time: the unit of t. Default: that of `[clock]`.", None)
    cycle: StrictBool = about("Whether the frames repeat, as the months of a typical year do.", False)
