"""Fields for ParaView and PyVista."""

from pathlib import Path

import basix.ufl
from dolfinx import fem, io

from popfem.problems.dispersal.rates import cellwise
from popfem.problems.dispersal.solve import DispersalSolution
from popfem.runtime.parallel import on_root


def write_fields(solution: DispersalSolution, folder: Path) -> None:
    """``fields/u.pvd``: the density at full degree, and each cell's habitat number. Collective."""
    domain, degree = solution.domain, solution.summary["degree"]
    # VTK's Lagrange cells have equispaced nodes, and take their shape from them.
    element = basix.ufl.element(
        "Lagrange", domain.cell_map.cell, max(degree, domain.cell_map.order), basix.LagrangeVariant.equispaced
    )
    density = fem.Function(fem.functionspace(domain.mesh, element), name="u")
    density.interpolate(solution.u)
    density.x.scatter_forward()
    habitat = cellwise(domain, domain.habitat_marks)
    habitat.name = "habitat"
    on_root((folder / "fields").mkdir)
    with io.VTKFile(domain.mesh.comm, folder / "fields" / "u.pvd", "w") as file:
        file.write_function([density, habitat], 0.0)
