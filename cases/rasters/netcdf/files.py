"""Opening a NetCDF file only if it is whole, at rest, and holds all its own data."""

import fcntl
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from popfem.cases.projection import map_library
from popfem.runtime.errors import InputError

_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))  # in bytes, of the classic formats' types


def damaged(path: Path) -> InputError:
    """The error for a file that cannot be read."""
    return InputError(f"{path.name} is damaged or cut short, and cannot be read. Download it again.")


def open_netcdf(path: Path) -> Any:
    """netCDF4's Dataset. Raises an InputError."""
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # reading needs no lock, and a cluster may have none
    library = map_library("netCDF4")
    try:
        with path.open("rb") as file:
            if file.read(3) != b"CDF":
                _require_at_rest(path, file)
                _require_own_data(path)
            elif path.stat().st_size < _classic_length(file):  # the library would read zeros past the end
                raise damaged(path)
        return library.Dataset(str(path))
    except (OSError, RuntimeError, LookupError, EOFError, ValueError, OverflowError) as error:
        raise _being_written(path) if "already open" in str(error) else damaged(path) from None


def _being_written(path: Path) -> InputError:
    return InputError(f"{path.name} is open for writing in another program, or was left so. Let that finish first.")


def _require_at_rest(path: Path, file: BinaryIO) -> None:
    """HDF5 locks a file while it writes. A cluster's file system may have no locks."""
    with suppress(OSError):
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _being_written(path) from None


def _require_own_data(path: Path) -> None:
    """HDF5 lets a variable stand for the bytes of any other file, and netCDF would read them."""
    h5py = map_library("h5py")

    def foreign(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return None if isinstance(link, h5py.SoftLink) else name
        one = contents[name]
        return name if isinstance(one, h5py.Dataset) and (one.is_virtual or one.external) else None

    with path.open("rb") as file, h5py.File(file, "r") as contents:  # as a stream, which shares nothing with netCDF
        if name := contents.visititems_links(foreign):
            raise InputError(
                f"{path.name}: '{name}' takes its data from another file, which a raster may not do. If you trust it, "
                "make a copy that holds its own data, as with `nccopy`."
            )


def _classic_length(file: BinaryIO) -> int:
    """The bytes that a classic file must have, by its header, which is read from its fourth byte on."""

    def number(size: int) -> int:
        if len(raw := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(raw)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, 1)

    def entries() -> Any:
        """Goes through a list, passing over the name of each entry."""
        number(4)
        for _ in range(number(count)):
            skip(number(count))
            yield

    def skip_attributes() -> None:
        for _ in entries():
            skip(_SIZES[number(4)] * number(count))

    count, offset = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[number(1)]
    records = number(count)
    lengths = [number(count) for _ in entries()]  # 0 for that of the records
    skip_attributes()
    variables = []
    for _ in entries():
        shape = [lengths[number(count)] for _ in range(number(count))]
        skip_attributes()
        size = _SIZES[number(4)] * math.prod(filter(None, shape))
        number(count)
        variables.append((number(offset), size, 0 in shape))
    in_record = [size for _, size, repeats in variables if repeats]
    stride = sum(size + -size % 4 * (len(in_record) > 1) for size in in_record)
    later = 0 if records == 256**count - 1 else records - 1  # a stream does not say how many it has
    return max((begin + size + repeats * later * stride for begin, size, repeats in variables), default=0)
