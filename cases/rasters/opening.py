"""Choosing the reader of a raster file."""

import re
from pathlib import Path

from popfem.cases.fields import Mistake
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError

_SIGNATURES = {
    "GTiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
}


def open_source(table: RasterTable) -> Source:
    """The file of a table, by what it holds and not by its name. Raises InputError, or a Mistake about a key."""
    kind = kind_of(table.file)
    inapplicable = ("band",) if kind == "NetCDF" else ("variable", "select", "start", "time_unit", "cycle")
    for key in sorted(table.model_fields_set.intersection(inapplicable)):
        remedy = "Choose by variable and select." if kind == "NetCDF" else "Only NetCDF files have variables and times."
        raise Mistake(key, f"does not apply to {table.file.name}. {remedy}")
    if kind == "NetCDF":
        from popfem.cases.rasters.netcdf import NetcdfSource

        return NetcdfSource(table)
    from popfem.cases.rasters.gdal import GdalSource

    return GdalSource(table, kind)


def kind_of(path: Path) -> str:
    """From its first bytes, whether a file is "GTiff", "NetCDF" or "AAIGrid". Anything else is an InputError."""
    try:
        with path.open("rb") as file:
            head = file.read(200)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if not head:
        raise InputError(f"{path.name} is empty. Download or export it again.")
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if re.match(rb"[\s\xef\xbb\xbf\xfe\xff]*(ncols|nrows|[xy]llc|cellsize)", head.replace(b"\0", b""), re.IGNORECASE):
        return "AAIGrid"
    raise InputError(
        f"{path.name} is no GeoTIFF, ESRI ASCII grid or NetCDF file, and popfem opens no other kind, nor a file that "
        "refers to others. Convert it, as with `gdal_translate -of GTiff`."
    )
