"""The files of ``popfem mesh``."""

from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.age import AgeCase
from popfem.cases.base import Case
from popfem.cases.dispersal import DispersalCase
from popfem.meshes.export import write_mesh
from popfem.meshes.landscape import Landscape
from popfem.meshes.places import Places
from popfem.meshes.strip import strip_grid
from popfem.results.saving import save_folder
from popfem.runtime.parallel import on_root


def save_mesh(case: Case, summary: dict[str, Any], landscape: Landscape | None, folder: Path, plots: bool) -> None:
    """Write and draw a case's mesh, whose landscape only the first rank has. Collective."""

    def write(into: Path) -> None:
        if isinstance(case, AgeCase):
            _write_strip(case, into, plots)
            return
        assert isinstance(case, DispersalCase) and landscape
        write_mesh(whole := landscape.whole(), into / "mesh.msh")
        if plots:
            from popfem.results.mesh_chart import draw_mesh

            draw_mesh(case, whole, into / "mesh.png")
            if case.rasters:
                from popfem.results.raster_chart import draw_rasters

                draw_rasters(case, whole, into / "rasters.png")

    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])


def _write_strip(case: AgeCase, folder: Path, plots: bool) -> None:
    grid, step = strip_grid(case.age_cells), case.age.max / case.age_cells
    if plots:
        from popfem.results.age_charts import draw_strip

        draw_strip(case.title or case.name, grid, step, folder / "mesh.png")
    grid.points *= step
    unnamed = (Places([], np.zeros(len(items), dtype=int)) for items in (grid.cells, grid.boundary))
    write_mesh(Landscape(grid, next(unnamed), next(unnamed)), folder / "mesh.msh")
