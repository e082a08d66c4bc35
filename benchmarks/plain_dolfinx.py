"""``invasion.toml`` as an expert in DOLFINx would write it: Newton's method with GMRES and algebraic multigrid.

The argument is the cells in x. A second one, "mumps", asks for LU instead; "floor" stops once the mesh is made and the
Jacobian assembled.
"""

import json
import sys

import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix
from plain_solvers import solver_options

cells = int(sys.argv[1])
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [40, 20]], [cells, cells // 2])
space = fem.functionspace(domain, ("Lagrange", 2))
gate = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 20) & (abs(x[0] - 20) < 5 + 1e-9))
lethal = fem.locate_dofs_topological(space, 1, np.setdiff1d(mesh.exterior_facet_indices(domain.topology), gate))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(gate), 1))

u, v = fem.Function(space), ufl.TestFunction(space)
u.x.array[:] = 50
diffusion = ufl.conditional(ufl.SpatialCoordinate(domain)[0] > 20, 1.0, 4.0)
residual = (diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) - (u.dx(1) + 0.7 * u * (1 - u / 50)) * v) * ufl.dx
problem = NonlinearProblem(
    residual - 5.5 * v * ds(1),
    u,
    bcs=[fem.dirichletbc(0.0, lethal, space)],
    petsc_options_prefix="p",
    petsc_options=solver_options(1e-9),
)
if "floor" in sys.argv:
    assemble_matrix(problem.A, problem.J).assemble()
    sys.exit()
problem.solve()
total = domain.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
if domain.comm.rank == 0:
    print(json.dumps({"total": total}))
