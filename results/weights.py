"""The weight of a stored density that changes from pixel to pixel, kept as a GeoTIFF beside its smooth unknowns."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.cases.projection import Projection, map_library
from popfem.cases.rasters.frames import Frames
from popfem.cases.rasters.opening import open_source
from popfem.cases.rasters.raster import Raster
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from popfem.problems.spatial.solution import DispersalSolution


def write_weights(solution: "DispersalSolution", folder: Path) -> dict[str, Any]:
    """Write ``NAME.tif`` for each stored array with a rough weight, and return what ``weights_at`` needs.

    Collective.
    """
    # These need DOLFINx, and opening a result does not.
    from popfem.results.geotiff import Painter
    from popfem.results.sampling import Map, Samples

    named = {f"species{index}": one for index, one in enumerate(solution.species.values())} or {"values": solution}
    rough = {name: one for name, one in named.items() if one.basis.is_rough}
    painter, land = Painter(solution, finest=True), solution.case.mesh.land
    on_root(folder.mkdir)
    for name, one in rough.items():
        painter.write(folder, Map(name, ["weight"], "", partial(Samples.density, layers=[(one.basis, None)]), "mean"))
    crs, scale = (land.projection.target, land.projection.scale) if land else (None, 1.0)
    return {"arrays": list(rough), "crs": crs and crs.to_wkt(), "scale": scale}


def weights_at(folder: Path, description: dict[str, Any], name: str, points: np.ndarray) -> np.ndarray | float:
    """The weight of a stored array at points of the plane."""
    if name not in description["arrays"]:
        return 1.0
    crs = description["crs"] and map_library("pyproj").CRS(description["crs"])
    table = RasterTable.model_validate({"file": folder / f"{name}.tif", **({} if crs else {"crs": "none"})})
    raster = Raster(name, open_source(table), Frames(), False)
    raster.place(Projection(crs, crs, description["scale"], 1.0), points[0], np.asarray)
    raster.tiles.reach = np.inf  # the smoothed coast reaches over pixels that have no value
    return raster.at(points)
