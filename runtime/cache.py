"""The folder of compiled forms. What is loaded from it runs as the user, so nobody else may be able to write there."""

import grp
import os
import pwd
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from popfem.runtime.errors import InputError

_DRAFT = ".draft-"
_ABANDONED_AFTER = 86_400  # seconds


def cache_folder() -> Path:
    """Where compiled forms are kept: ``POPFEM_CACHE``, or ``popfem`` in the user's cache folder."""
    if chosen := os.environ.get("POPFEM_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "popfem"


def private_entry(name: str) -> Path:
    """The place of a folder in the cache. Raises InputError if others could have changed what it holds."""
    cache = Path(os.path.realpath(cache_folder()))
    for folder in reversed((cache, *cache.parents)):
        if not folder.is_dir():
            folder.mkdir(mode=0o700, exist_ok=True)
        # In a folder above, others can only swap the cache for their own, and the sticky bit of /tmp prevents that.
        if folder != cache and folder.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            raise _refusal(folder)
    _require_private(cache)
    if (entry := cache / name).exists():
        _require_private(entry)
        if entry.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH):  # otherwise no one else can reach its files
            for library in libraries(entry):
                _require_private(library)
    return entry


def libraries(entry: Path) -> list[Path]:
    """The files in a folder that Python could load as compiled modules."""
    return [path for path in entry.glob("*") if path.name.endswith(tuple(EXTENSION_SUFFIXES))]


@contextmanager
def drafted(entry: Path) -> Iterator[Path]:
    """A scratch folder that becomes ``entry`` when the block has ended, unless another run was quicker.

    Renaming is atomic, so an entry is whole or absent, and no lock is needed: clusters often have none.
    """
    for earlier in entry.parent.glob(f"{_DRAFT}*"):  # of runs that were killed
        with suppress(OSError):
            if time.time() - earlier.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(earlier)
    with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=entry.parent) as draft:
        yield Path(draft)
        try:
            Path(draft).rename(entry)
        except OSError:
            if not entry.is_dir():
                raise


def _require_private(path: Path) -> None:
    status = path.stat()
    if (
        {status.st_uid, path.lstat().st_uid} - {os.geteuid(), 0}
        or status.st_mode & stat.S_IWOTH
        or (status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid))
    ):
        raise _refusal(path)


def _is_own_group(number: int) -> bool:
    """Whether this is the group of the user alone, which many systems give each user and let write by default."""
    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
    except KeyError:
        return False
    return number == user.pw_gid and {group.gr_name, *group.gr_mem} == {user.pw_name}


def _refusal(path: Path) -> InputError:
    return InputError(
        f"Other users can write to {path}, so the compiled code in the cache {cache_folder()} cannot be trusted. "
        "Set POPFEM_CACHE to a new folder in a place that only you can write to."
    )
