"""GeoTIFFs, through rasterio. GDAL is shown one file at a time, and may use the one driver."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.projection import map_library
from popfem.cases.rasters.companions import Notes, companions, world_affine
from popfem.cases.rasters.grid import PixelGrid
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.table import RasterTable
from popfem.cases.text import read_text
from popfem.runtime.errors import InputError, about_file
from popfem.runtime.scratch import scratch_folder

#: GDAL looks for no file beside the named one. Its cache, in bytes, holds a row of tiles of a very wide file.
_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO", "GDAL_CACHEMAX": 2**27}
_ONE_PIXEL = "ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n"


@contextmanager
def confined_gdal() -> Iterator[Any]:
    """rasterio, with GDAL kept from side-car files and to a bounded cache."""
    rasterio = map_library("rasterio")
    with rasterio.Env(**_SETTINGS), warnings.catch_warnings(action="ignore"):
        yield rasterio


def fits_geotiff(crs: Any) -> bool:
    """Whether a GeoTIFF can hold this coordinate system. It cannot hold a rotated pole."""
    with confined_gdal() as rasterio, rasterio.MemoryFile() as memory:
        layout = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "transform": rasterio.Affine.scale(2, -2)}
        memory.open(driver="GTiff", crs=crs.to_wkt(), **layout).close()
        with memory.open() as file:
            return bool(file.crs) and not (crs.is_geographic and crs.is_derived)


def _read_projection(path: Path) -> str:
    """The system in a ``.prj``. GDAL reads its old form, with a keyword on each line, only beside an ASCII grid."""
    if not (text := read_text(path).strip()).lower().startswith("projection"):
        return text
    with scratch_folder() as folder, confined_gdal() as rasterio:
        (folder / "grid.prj").write_text(text + "\n", encoding="utf-8")
        (folder / "grid.asc").write_text(_ONE_PIXEL, encoding="ascii")
        with rasterio.open(folder / "grid.asc", driver="AAIGrid") as file:
            return str(file.crs.to_wkt()) if file.crs else text


class GdalSource(Source):
    """One band of a file that GDAL would read together with its companions."""

    def take_companions(self, band: int, shape: tuple[int, int], affine: np.ndarray | None, crs: str | None) -> None:
        """Place and scale it, given the rows and columns, and the affine map and the system that the file has."""
        beside = companions(self.path)
        notes = Notes.of(beside.get("notes"), band)
        self.scale, self.offset = notes.numbers.get("Scale", self.scale), notes.numbers.get("Offset", self.offset)
        if "NoDataValue" in notes.numbers:
            self.nodata = [notes.numbers["NoDataValue"]]
        affine = affine if notes.affine is None else notes.affine
        if affine is None and "world" in beside:
            affine = world_affine(beside["world"])
        if affine is None and self.table.crs != "none":  # else it is a plain image, whose pixels are unit squares
            raise InputError(
                f"{self.path.name} does not say where it lies. Export it as a GeoTIFF, or put its .tfw file beside it."
            )
        crs = notes.crs or crs
        if not (crs or self.table.crs) and "projection" in beside:
            crs = _read_projection(beside["projection"])
        self.locate(PixelGrid(shape[1], shape[0], np.eye(2, 3) if affine is None else affine, self.system(crs)))


class GeotiffSource(GdalSource):
    """One band of a GeoTIFF."""

    def __init__(self, table: RasterTable, path: Path) -> None:
        super().__init__(table, path)
        with _reading(path) as rasterio, _opened(rasterio, path) as file:
            bands = [band for band in file.indexes if file.colorinterp[band - 1].name != "alpha"] or [1]
            if table.band not in file.indexes and (table.band or len(bands) > 1):
                raise Mistake("band", f"must be from 1 to {file.count}, the number of bands in {path.name}.")
            self._file, self._band = file, table.band or bands[0]
            index = self._band - 1
            if "complex" in file.dtypes[index]:
                raise InputError(f"{path.name} holds complex numbers. Export their real part or their size.")
            self._masked = rasterio.enums.MaskFlags.per_dataset in file.mask_flag_enums[index]
            self.nodata = [number for number in [file.nodatavals[index]] if number is not None]
            self.scale, self.offset = file.scales[index], file.offsets[index]
            affine = None if file.transform.is_identity else np.reshape(tuple(file.transform)[:6], (2, 3))
            crs = file.crs.to_wkt() if file.crs else None
        self._mask = None
        if mask := companions(path).get("mask"):
            with _reading(mask) as rasterio, _opened(rasterio, mask) as self._mask:
                if self._mask.shape != file.shape:
                    raise InputError(f"{mask.name} has another size than {path.name}. Remove it, or export both again.")
        self.take_companions(self._band, file.shape, affine, crs)

    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        with _reading(self.path):
            numbers: np.ndarray = self._file.read(self._band, window=window)
            if self._masked:
                return np.ma.masked_array(numbers, self._file.read_masks(self._band, window=window) == 0)
            if self._mask:
                return np.ma.masked_array(
                    numbers, self._mask.read(min(self._band, self._mask.count), window=window) == 0
                )
        return numbers


@contextmanager
def _opened(rasterio: Any, path: Path) -> Iterator[Any]:
    """A GeoTIFF that stays open, by a link that is alone in a folder. GDAL reads meanings into some paths."""
    with scratch_folder() as folder:
        (folder / "raster").symlink_to(path.absolute())
        yield rasterio.open(folder / "raster", driver="GTiff")


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    with confined_gdal() as rasterio:
        try:
            yield rasterio
        except rasterio.errors.RasterioError:
            raise InputError(f"{path.name} is damaged or cut short. Download or export it again.") from None
        except OSError as error:
            raise InputError(about_file(error)) from None
