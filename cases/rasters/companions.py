"""The files beside a raster that say where it lies and what its numbers mean. Each is read as data."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from popfem.cases.text import read_text, read_xml
from popfem.runtime.errors import InputError

#: What stands in place of a raster's own ending, {} being that ending.
_ENDINGS = {"projection": (".prj",), "world": (".tfw", ".tifw", ".wld"), "notes": ("{}.aux.xml",), "mask": ("{}.msk",)}


def companions(path: Path) -> dict[str, Path]:
    """The "projection", "world", "notes" and "mask" files that share a raster's name, if there are any."""
    found = {}
    for role, endings in _ENDINGS.items():
        spellings = (one.format(path.suffix) for ending in endings for one in (ending, ending.upper()))
        if first := next(filter(Path.is_file, (path.with_name(path.stem + one) for one in spellings)), None):
            found[role] = first
    return found


def world_affine(path: Path) -> np.ndarray:
    """The affine map (2, 3) of a world file, which gives the centre of the first pixel."""
    try:
        affine = np.array(read_text(path).replace(",", ".").split(), dtype=float).reshape(3, 2).T
    except ValueError:
        raise InputError(f"{path.name} must hold six numbers. Export the raster again.") from None
    affine[:, 2] -= affine[:, :2].sum(axis=1) / 2
    return affine


@dataclass(frozen=True)
class Notes:
    """What GDAL's ``.aux.xml`` says of one band. As in GDAL, that comes before what the raster itself says."""

    crs: str | None = None
    affine: np.ndarray | None = None
    numbers: dict[str, float] = field(default_factory=dict)  # of NoDataValue, Scale and Offset

    @classmethod
    def of(cls, path: Path | None, band: int) -> "Notes":
        """Those in this file, if there is one."""
        if path is None:
            return cls()
        root = read_xml(path)
        crs = root.findtext("SRS") or root.findtext(".//GeodataXform/SpatialReference/WKT")
        entries = root.iterfind(f"PAMRasterBand[@band='{band}']/*")
        try:
            numbers = {
                one.tag: float(one.text or "") for one in entries if one.tag in ("NoDataValue", "Scale", "Offset")
            }
            affine = None
            if placing := root.findtext("GeoTransform", "").strip():
                affine = np.array(re.split(r"[,\s]+", placing), dtype=float).reshape(2, 3)[:, [1, 2, 0]]
        except ValueError:
            raise InputError(f"{path.name}: one of its numbers cannot be read. Mend the file, or remove it.") from None
        return cls(crs and crs.strip(), affine, numbers)
