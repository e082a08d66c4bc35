"""Choosing the reader of a raster file."""

import re
from pathlib import Path
from weakref import WeakValueDictionary

from popfem.cases.archives import archive_of, unpacked
from popfem.cases.fields import Mistake
from popfem.cases.rasters.companions import companions
from popfem.cases.rasters.esri_ascii import AsciiSource
from popfem.cases.rasters.gdal import GeotiffSource
from popfem.cases.rasters.netcdf.source import NetcdfSource
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError, about_file

_SIGNATURES = {
    "GTiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
}
_ENDINGS = (".tif", ".tiff", ".asc", ".nc", ".nc4")
#: Those that some case still holds. A sweep loads its case again for each run, and need not read the files again.
_open: WeakValueDictionary[tuple[object, ...], Source] = WeakValueDictionary()


def open_source(table: RasterTable) -> Source:
    """The file of a table, by what it holds and not by its name. Raises InputError, or a Mistake about a key."""
    archive = archive_of(table.file)
    try:
        states = [one.stat() for one in ([archive] if archive else [table.file, *companions(table.file).values()])]
    except OSError as error:
        raise InputError(about_file(error)) from None
    key = (repr(table), *((one.st_ino, one.st_size, one.st_ctime_ns) for one in states))
    if (source := _open.get(key)) is None:
        with unpacked(table.file, _ENDINGS) as path:
            source = _open[key] = _opened(table, path)
    return source


def _opened(table: RasterTable, path: Path) -> Source:
    kind = kind_of(path)
    inapplicable = ("band",) if kind == "NetCDF" else ("variable", "select", "start", "time_unit", "cycle")
    for key in sorted(table.model_fields_set.intersection(inapplicable)):
        remedy = "Choose by variable and select." if kind == "NetCDF" else "Only NetCDF files have variables and times."
        raise Mistake(key, f"does not apply to {path.name}. {remedy}")
    if kind == "NetCDF":
        return NetcdfSource(table, path)
    return GeotiffSource(table, path) if kind == "GTiff" else AsciiSource(table, path)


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
