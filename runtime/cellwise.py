"""Arrays on disk with a row for each cell, which any number of ranks can write and read."""

import zipfile
from pathlib import Path

import numpy as np

from popfem.runtime.errors import InputError
from popfem.runtime.parallel import together, world


def write_cellwise(folder: Path, name: str, cells: np.ndarray, rows: np.ndarray) -> list[str]:
    """Write this rank's rows of an array, and return the names of all ranks' files. Collective."""
    files = [f"{name}-{rank}.npz" for rank in range(world().size)]
    together(lambda: np.savez(folder / files[world().rank], cells=cells, rows=rows))
    return files


def read_cellwise(folder: Path, files: list[str], cells: np.ndarray | None = None) -> np.ndarray:
    """The rows of these cells, or of all in order. One file at a time is in memory."""
    numbers, rows = [], []
    try:
        for file in files:
            with np.load(folder / Path(file).name) as part:
                wanted = slice(None) if cells is None else np.isin(part["cells"], cells)
                numbers.append(part["cells"][wanted])
                rows.append(part["rows"][wanted])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{folder} is damaged ({error}). Run the case again from its start.") from None
    found = np.concatenate(numbers)
    order = np.argsort(found)
    if cells is not None and len(np.unique(found)) != len(cells):
        raise InputError(f"{folder} was made on another mesh. Run the case again from its start.")
    return np.asarray(np.concatenate(rows)[order if cells is None else order[np.searchsorted(found[order], cells)]])
