"""The small files beside a raster that say where it lies. popfem reads them itself, as text."""

from pathlib import Path

_ENDINGS = {"projection": (".prj",), "world": (".tfw", ".tifw", ".wld")}


def companions(path: Path) -> dict[str, Path]:
    """The "projection" file and the "world" file that share a raster's name, if there are any."""
    found = {}
    for role, endings in _ENDINGS.items():
        beside = (path.with_suffix(spelling) for ending in endings for spelling in (ending, ending.upper()))
        if first := next(filter(Path.is_file, beside), None):
            found[role] = first
    return found
