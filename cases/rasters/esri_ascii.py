"""ESRI ASCII grids, checked and written out plainly. GDAL would read a stray word as 0, and shift every later value."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from popfem.cases.text import decode, read_bytes
from popfem.runtime.errors import InputError

_KEYS = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_NEEDED = (("ncols",), ("nrows",), ("xllcorner", "xllcenter"), ("yllcorner", "yllcenter"), ("cellsize", "dx"))
_NO_VALUE = re.compile(r"(?<!\S)(NA|null|\*|-?1\.#(?:IND|QNAN)0*)(?!\S)", re.IGNORECASE)


def write_plainly(path: Path, copy: Path) -> None:
    """Copy a grid as GDAL expects it, however it was encoded. An InputError names the first line that is wrong."""
    header: dict[str, float] = {}
    counts: dict[int, int] = {}  # how many values a line has, and the first line that has so many
    found = 0
    with copy.open("w", encoding="ascii") as plain:
        for number, line in enumerate(_lines(path), start=1):
            if not (words := line.split(maxsplit=1)):
                continue
            if not found and words[0].lower() in _KEYS:
                values = _numbers(path, number, "".join(words[1:]))[0]
                if len(values) != 1:
                    raise InputError(f"{path.name}, line {number}: {words[0]} needs one number. Mend the header.")
                header[words[0].lower()] = float(values[0])
                continue
            if not found:
                plain.write(_header(path, header))
            values, text = _numbers(path, number, line)
            found += len(values)
            counts.setdefault(len(values), number)
            plain.write(text + "\n")
    _header(path, header)
    columns, rows = int(header["ncols"]), int(header["nrows"])
    if found != columns * rows:
        odd = min((line for count, line in counts.items() if count != columns), default=0)
        where = f" Line {odd} is the first that does not have {columns}." if odd else ""
        raise InputError(
            f"{path.name} has {found:,} values, but its header promises {columns:,} by {rows:,}.{where} Mend it, or "
            "export it again."
        )


def _lines(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        head = file.read(4)
    if b"\0" in head or head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield from decode(read_bytes(path)).split("\n")
        return
    with path.open(encoding="utf-8-sig", errors="replace") as text:  # line by line, as a grid may be very large
        yield from (line.rstrip("\x1a") for line in text)


def _numbers(path: Path, number: int, line: str) -> tuple[np.ndarray, str]:
    """The numbers on a line, and the line with decimal points, "nan" for no value, and single spaces."""
    line = line.replace(",", ".").replace("−", "-")
    if re.search(r"[^-+.\deE\s]", line):
        line = _NO_VALUE.sub("nan", line)
    words = line.split()
    try:
        if "_" not in line and (text := " ".join(words)).isascii():
            return np.array(words, dtype=float), text.lower().replace("-nan", "nan")
    except ValueError:
        pass
    wrong = next(word for word in words if not re.fullmatch(r"(?ai)[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", word))
    raise InputError(f"{path.name}, line {number}: '{wrong[:40]}' is no number. Write numbers with spaces between.")


def _header(path: Path, header: dict[str, float]) -> str:
    for keys in _NEEDED:
        if header.keys().isdisjoint(keys):
            raise InputError(f"{path.name}: its header has no {' or '.join(keys)}. Add that line.")
    for key in header.keys() & {"ncols", "nrows", "cellsize", "dx", "dy"}:
        if not 0 < header[key] < np.inf or (key.startswith("n") and not header[key].is_integer()):
            raise InputError(f"{path.name}: its {key} cannot be {header[key]:g}. Mend the header.")
    return "".join(f"{key} {header[key]:.17g}\n" for key in _KEYS if key in header)
