"""GeoTIFFs and ESRI ASCII grids, through rasterio. GDAL is shown the one file, and may use the one driver."""

import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.projection import map_library
from popfem.cases.rasters.companions import companions
from popfem.cases.rasters.esri_ascii import write_plainly
from popfem.cases.rasters.grid import PixelGrid
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.table import RasterTable
from popfem.cases.text import read_text
from popfem.runtime.errors import InputError, about_file

#: GDAL looks for no file beside the named one. Its cache, in bytes, holds a row of tiles of a very wide file.
_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO", "GDAL_CACHEMAX": 2**27}


@contextmanager
def confined_gdal() -> Iterator[Any]:
    """rasterio, with GDAL kept from side-car files and to a bounded cache."""
    rasterio = map_library("rasterio")
    with rasterio.Env(**_SETTINGS), warnings.catch_warnings(action="ignore"):
        yield rasterio


class GdalSource(Source):
    """One band of a file of the ``driver`` "GTiff" or "AAIGrid"."""

    def __init__(self, table: RasterTable, driver: str) -> None:
        super().__init__(table)
        with self._reading() as rasterio:
            options = {"DATATYPE": "Float64"} if driver == "AAIGrid" else {}
            self._file = file = rasterio.open(self._plainly_named(driver), driver=driver, **options)
            bands = [band for band in file.indexes if file.colorinterp[band - 1].name != "alpha"] or [1]
            if table.band not in file.indexes and (table.band or len(bands) > 1):
                raise Mistake("band", f"must be from 1 to {file.count}, the number of bands in {self.path.name}.")
            self._band = table.band or bands[0]
            index, flags = self._band - 1, rasterio.enums.MaskFlags
            if "complex" in file.dtypes[index]:
                raise InputError(f"{self.path.name} holds complex numbers. Export their real part or their size.")
            self._masked = flags.per_dataset in file.mask_flag_enums[index]
            self.nodata = [number for number in [file.nodatavals[index]] if number is not None]
            self.scale, self.offset = file.scales[index], file.offsets[index]
            beside = companions(self.path)
            affine = self._from_world_file(beside) if file.transform.is_identity and driver == "GTiff" else None
            crs = file.crs.to_wkt() if file.crs else None
        if not crs and not table.crs and "projection" in beside:
            crs = read_text(beside["projection"]).strip()
        affine = np.reshape(tuple(file.transform)[:6], (2, 3)) if affine is None else affine
        self.locate(PixelGrid(file.width, file.height, affine), crs)

    def _plainly_named(self, driver: str) -> Path:
        """A link to the file, or a plain copy of a text, alone in a folder. GDAL reads meanings into some paths."""
        folder = Path(tempfile.mkdtemp(prefix="popfem-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        if driver == "AAIGrid":
            write_plainly(self.path, folder / "raster")
        else:
            (folder / "raster").symlink_to(self.path)
        return folder / "raster"

    def _from_world_file(self, beside: dict[str, Path]) -> np.ndarray | None:
        if "world" not in beside:
            if self.table.crs == "none":  # a plain image, whose pixels are unit squares
                return None
            raise InputError(
                f"{self.path.name} does not say where it lies. Export it as a GeoTIFF, or put its .tfw file beside it."
            )
        try:
            affine = np.array(read_text(beside["world"]).replace(",", ".").split(), dtype=float).reshape(3, 2).T
        except ValueError:
            raise InputError(f"{beside['world'].name} must hold six numbers. Export the raster again.") from None
        affine[:, 2] -= affine[:, :2].sum(axis=1) / 2  # a world file gives the centre of the first pixel
        return affine

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        with confined_gdal() as rasterio:
            try:
                yield rasterio
            except rasterio.errors.RasterioError:
                raise InputError(
                    f"{self.path.name} is damaged or cut short, and cannot be read. Download or export it again."
                ) from None
            except OSError as error:
                raise InputError(about_file(error)) from None

    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        with self._reading():
            numbers: np.ndarray = self._file.read(self._band, window=window)
            if self._masked:
                return np.ma.masked_array(numbers, self._file.read_masks(self._band, window=window) == 0)
        return numbers
