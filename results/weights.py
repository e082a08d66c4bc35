"""The weight of a stored density that changes from pixel to pixel, kept as a GeoTIFF beside its smooth unknowns."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.cases.projection import Projection, map_library
from popfem.cases.rasters.frames import Frames
from popfem.cases.rasters.opening import open_source
from popfem.cases.rasters.raster import Raster
from popfem.cases.rasters.table import RasterTable
from popfem.meshes.reference import CellMap
from popfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from popfem.problems.spatial.solution import DispersalSolution


def write_weights(
    solution: "DispersalSolution", folder: Path, arrays: dict[str, np.ndarray], degree: int
) -> dict[str, Any]:
    """Write ``NAME.tif`` for each stored array with a rough weight, and return what ``weights_at`` needs.

    Those ``arrays``, whose nodes are of this degree, lose their weight. Collective.
    """
    # These need DOLFINx, and opening a result does not.
    from popfem.meshes.evaluation import in_cells
    from popfem.results.geotiff import Painter

    named = {f"species{index}": one for index, one in enumerate(solution.species.values())} or {"values": solution}
    rough = {name: one for name, one in named.items() if one.basis.is_rough}
    painter, land = Painter(solution, finest=True, counts=False), solution.case.mesh.land
    on_root(folder.mkdir)
    for name, one in rough.items():
        basis = one.basis
        arrays[name] = in_cells(one.unknowns(), CellMap(basis.domain.cell_map.cell, degree).points)
        painter.write(folder / f"{name}.tif", [(basis, None)], ["weight"])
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
