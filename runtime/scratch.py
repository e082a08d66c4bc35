"""Temporary folders that an interrupted command can remove before it leaves."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_in_use: set[str] = set()


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """An empty folder. Files that are still open when it is removed stay readable."""
    with tempfile.TemporaryDirectory(prefix="popfem-", ignore_cleanup_errors=True) as folder:
        _in_use.add(folder)
        try:
            yield Path(folder)
        finally:
            _in_use.discard(folder)


def remove_scratch() -> None:
    """Remove those that are in use."""
    for folder in list(_in_use):
        shutil.rmtree(folder, ignore_errors=True)
