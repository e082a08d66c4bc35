"""ESRI ASCII grids, checked line by line. GDAL would read a stray word as 0, and shift every later value."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.rasters.gdal import GdalSource
from popfem.cases.rasters.table import RasterTable
from popfem.cases.text import decode, read_bytes
from popfem.runtime.errors import InputError

_KEYS = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_NEEDED = (("ncols",), ("nrows",), ("xllcorner", "xllcenter"), ("yllcorner", "yllcenter"), ("cellsize", "dx"))
_NO_VALUE = re.compile(r"(?<!\S)(NA|null|\*|-?1\.#(?:IND|QNAN)0*)(?!\S)", re.IGNORECASE)


class AsciiSource(GdalSource):
    """Its numbers are kept in a file that has no name, so they need no memory and nothing is left behind."""

    def __init__(self, table: RasterTable, path: Path) -> None:
        super().__init__(table, path)
        if (table.band or 1) > 1:
            raise Mistake("band", f"must be 1, as {path.name} is an ASCII grid.")
        with tempfile.TemporaryFile() as store:
            header = _copy_numbers(path, store)
            store.flush()
            self._numbers = np.memmap(store, float, "r", shape=(int(header["nrows"]), int(header["ncols"])))
        self.nodata = [header[key] for key in ["nodata_value"] if key in header]
        width = header.get("cellsize") or header["dx"]
        height = header.get("cellsize") or header.get("dy", width)
        left, bottom = (
            header[f"{axis}llcorner"] if f"{axis}llcorner" in header else header[f"{axis}llcenter"] - side / 2
            for axis, side in (("x", width), ("y", height))
        )
        affine = np.array([[width, 0, left], [0, -height, bottom + header["nrows"] * height]])
        self.take_companions(1, (int(header["nrows"]), int(header["ncols"])), affine, None)

    def stored(self, frame: int, rows: slice, columns: slice) -> np.ndarray:
        return np.asarray(self._numbers[rows, columns])


def _copy_numbers(path: Path, store: IO[bytes]) -> dict[str, float]:
    """Write a grid's values as doubles, and return its header. An InputError names the first line that is wrong."""
    header: dict[str, float] = {}
    counts: dict[int, int] = {}  # how many values a line has, and the first line that has so many
    found = 0
    for number, line in enumerate(_lines(path), start=1):
        if not (words := line.split(maxsplit=1)):
            continue
        if not found and words[0].lower() in _KEYS:
            if len(values := _numbers(path, number, "".join(words[1:]))) != 1:
                raise InputError(f"{path.name}, line {number}: {words[0]} needs one number. Mend the header.")
            header[words[0].lower()] = float(values[0])
            continue
        if not found:
            _check_header(path, header)
        store.write((values := _numbers(path, number, line)).tobytes())
        found += len(values)
        counts.setdefault(len(values), number)
    _check_header(path, header)
    columns, rows = int(header["ncols"]), int(header["nrows"])
    if found != columns * rows:
        odd = min((line for count, line in counts.items() if count != columns), default=0)
        where = f" Line {odd} is the first that does not have {columns}." if odd else ""
        raise InputError(
            f"{path.name} has {found:,} values, but its header promises {columns:,} by {rows:,}.{where} Mend it, or "
            "export it again."
        )
    return header


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        head = file.read(4)
    if b"\0" in head or head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield from decode(read_bytes(path)).split("\n")
        return
    with path.open(encoding="utf-8-sig", errors="replace") as text:  # line by line, as a grid may be very large
        yield from (line.rstrip("\x1a") for line in text)


def _numbers(path: Path, number: int, line: str) -> np.ndarray:
    """The numbers on a line, with NaN for no value."""
    line = line.replace(",", ".").replace("−", "-")
    if re.search(r"[^-+.\deE\s]", line):
        line = _NO_VALUE.sub("nan", line)
    words = line.split()
    try:
        if "_" not in line and " ".join(words).isascii():
            return np.array(words, dtype=float)
    except ValueError:
        pass
    wrong = next(word for word in words if not re.fullmatch(r"(?ai)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", word))
    raise InputError(f"{path.name}, line {number}: '{wrong[:40]}' is no number. Write numbers with spaces between.")


def _check_header(path: Path, header: dict[str, float]) -> None:
    for keys in _NEEDED:
        if header.keys().isdisjoint(keys):
            raise InputError(f"{path.name}: its header has no {' or '.join(keys)}. Add that line.")
    for key in header.keys() & {"ncols", "nrows", "cellsize", "dx", "dy"}:
        if not 0 < header[key] < np.inf or (key.startswith("n") and not header[key].is_integer()):
            raise InputError(f"{path.name}: its {key} cannot be {header[key]:g}. Mend the header.")
