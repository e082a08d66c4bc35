"""The files of ``popfem mesh``."""

from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.age import AgeCase
from popfem.cases.base import Case
from popfem.meshes.export import write_mesh
from popfem.meshes.landscape import Landscape
from popfem.meshes.places import Places
from popfem.meshes.strip import strip_grid
from popfem.problems.lowering import describe
from popfem.results.saving import save_folder
from popfem.runtime.parallel import from_root, on_root


def save_mesh(case: Case, folder: Path, plots: bool) -> dict[str, Any]:
    """Write and draw a case's mesh, and return its description. Collective."""
    described: Any = on_root(lambda: describe(case))

    def write(into: Path) -> None:
        if isinstance(case, AgeCase):
            _write_strip(case, into, plots)
            return
        landscape = described[1].whole()
        write_mesh(landscape, into / "mesh.msh")
        if plots:
            from popfem.results.mesh_chart import draw_mesh

            draw_mesh(case, landscape, into / "mesh.png")  # type: ignore[arg-type]
            if getattr(case, "raster", None):
                from popfem.results.raster_chart import draw_rasters

                draw_rasters(case, landscape, into / "rasters.png")  # type: ignore[arg-type]

    summary: dict[str, Any] = from_root(lambda: described[0])
    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])
    return summary


def _write_strip(case: AgeCase, folder: Path, plots: bool) -> None:
    grid, step = strip_grid(case.age_cells), case.age.max / case.age_cells
    if plots:
        from popfem.results.age_charts import draw_strip

        draw_strip(case.title or case.name, grid, step, folder / "mesh.png")
    grid.points *= step
    unnamed = (Places([], np.zeros(len(items), dtype=int)) for items in (grid.cells, grid.boundary))
    write_mesh(Landscape(grid, next(unnamed), next(unnamed)), folder / "mesh.msh")
