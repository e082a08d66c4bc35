"""The one folder whose files a case may name, in a process that solves cases for the app."""

import os
from pathlib import Path

_folders: list[Path] = []


def confine_to(folder: Path) -> None:
    """From now on, only the files under this folder are allowed."""
    _folders[:] = [folder]


def lies_in(folder: Path, path: Path) -> bool:
    """Whether a path is under a folder, wherever its links lead. It need not exist."""
    return "\0" not in str(path) and Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def is_allowed(path: Path) -> bool:
    """Whether a case may name this file."""
    return all(lies_in(folder, path) for folder in _folders)
