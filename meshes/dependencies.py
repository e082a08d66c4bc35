"""The files that a mesh or a map is read from."""

from pathlib import Path

from popfem.cases.map_files import companions
from popfem.meshes.guard import included_scripts


def files_of(path: Path) -> list[Path]:
    """The named file, then every existing local file that changes what is read from it, in a fixed order.

    These are the companions of a shapefile, the write-ahead log of a GeoPackage that is being edited, and the scripts
    that a ``.geo`` includes. Any other file stands alone, except a raster: see ``cases.rasters.companions``.
    """
    if path.suffix.lower() == ".geo":
        return list(dict.fromkeys([path, *included_scripts(path)]))
    return [path, *sorted(companions(path).values())]
