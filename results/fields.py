"""Fields for ParaView and PyVista."""

from pathlib import Path

import basix.ufl
from dolfinx import fem, io

from popfem.problems.dispersal.rates import cellwise
from popfem.problems.dispersal.solve import DispersalSolution
from popfem.runtime.parallel import on_root


def write_fields(solution: DispersalSolution, folder: Path, name: str = "u") -> None:
    """``fields/u.pvd``: at each saved time, the density at full degree and each cell's habitat. Collective."""
    basis, domain = solution.basis, solution.basis.domain
    # VTK's Lagrange cells have equispaced nodes, and take their shape from them.
    degree = max(basis.degree, domain.cell_map.order)
    element = basix.ufl.element("Lagrange", domain.cell_map.cell, degree, basix.LagrangeVariant.equispaced)
    density = fem.Function(fem.functionspace(domain.mesh, element), name="u")
    space = density.function_space
    habitat = cellwise(domain, domain.habitat_marks)
    habitat.name = "habitat"
    on_root(lambda: (folder / "fields").mkdir(exist_ok=True))
    with io.VTKFile(domain.mesh.comm, folder / "fields" / f"{name}.pvd", "w") as file:
        for time in solution.frames:
            density.x.array[space.dofmap.list] = basis.sample(
                solution.unknowns(time), space.element.interpolation_points
            )
            file.write_function([density, habitat], time)
