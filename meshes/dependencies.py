"""The files that a mesh or a map is read from."""

from pathlib import Path

from popfem.meshes.guard import included_scripts

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def files_of(path: Path) -> list[Path]:
    """The named file, then every existing local file that changes what is read from it, in a fixed order.

    These are the companions of a shapefile and the scripts that a ``.geo`` includes. Any other file stands alone.
    """
    if path.suffix.lower() == ".geo":
        return list(dict.fromkeys([path, *included_scripts(path)]))
    if path.suffix.lower() == ".shp":
        beside = sorted(path.parent.iterdir())
        return [path, *(p for p in beside if p.stem == path.stem and p.suffix.lower() in _SHAPEFILE_PARTS)]
    return [path]
