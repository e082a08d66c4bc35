"""Fields for ParaView and PyVista."""

from functools import partial
from pathlib import Path

import basix.ufl
import numpy as np
from dolfinx import cpp, fem

from popfem.problems.spatial.solution import DispersalSolution
from popfem.results import vtk
from popfem.runtime.parallel import on_root, together, world

_LAGRANGE_CELLS = {"interval": 68, "triangle": 69, "quadrilateral": 70}


def write_fields(solution: DispersalSolution, folder: Path, name: str = "u") -> None:
    """``fields/u.pvd``: at each saved time, the density at full degree and each cell's habitat. Collective.

    With several species, each has an array of its own beside their sum.
    """
    basis, domain, folder = solution.basis, solution.basis.domain, folder / "fields"
    # VTK's Lagrange cells have equispaced nodes, and take their shape from them.
    degree = max(basis.degree, domain.cell_map.order)
    element = basix.ufl.element(
        "Lagrange", domain.cell_map.cell, degree, basix.LagrangeVariant.equispaced, discontinuous=basis.jumps
    )
    is_own = degree == basis.degree <= 2 and not (solution.species or basis.preference)
    space = basis.space if is_own else fem.functionspace(domain.mesh, element)
    cells, reference = space.dofmap.list, space.element.interpolation_points
    points = np.zeros((cells.max(initial=-1) + 1, 3))
    points[cells, : domain.dimension] = domain.cell_map.push_forward(domain.nodes, reference)
    layout = {
        "connectivity": cells[:, np.argsort(cpp.io.perm_vtk(domain.mesh.topology.cell_type, cells.shape[1]))].ravel(),
        "offsets": cells.shape[1] * np.arange(1, len(cells) + 1),
        "types": np.full(len(cells), _LAGRANGE_CELLS[domain.cell_map.cell], dtype=np.uint8),
    }
    shown = {"u": solution, **solution.species}
    densities, files = {key: np.zeros(len(points)) for key in shown}, {}
    sections = {
        "Points": {"points": points},
        "Cells": layout,
        "PointData": densities,
        "CellData": {"habitat": domain.habitat_marks},
    }
    on_root(partial(folder.mkdir, exist_ok=True))
    for index, time in enumerate(solution.frames):
        for key, one in shown.items():
            densities[key][cells] = one.basis.sample(one.unknowns(time), reference)
        pieces, files[float(time)] = (
            [f"{name}-{index}-{rank}.vtu" for rank in range(world().size)],
            f"{name}-{index}.pvtu",
        )
        together(partial(vtk.write_piece, folder / pieces[world().rank], sections))
        on_root(partial(vtk.write_whole, folder / files[time], sections, pieces))
    on_root(partial(vtk.write_series, folder / f"{name}.pvd", files))
