"""``front.toml`` as a DOLFINx user would write it: quadratic elements, Crank-Nicolson and Newton's method.

The arguments are the cells in x and the steps. The solver is that of ``plain_dolfinx.py``, or with "mumps" LU.
"""

import json
import sys

import numpy as np
import ufl
from mpi4py import MPI

# isort: split
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from plain_solvers import solver_options

cells, steps = map(int, sys.argv[1:3])
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [600, 400]], [cells, cells * 2 // 3])
space = fem.functionspace(domain, ("Lagrange", 2))
u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
u.interpolate(lambda x: 20 * np.exp(-((x[0] / 30) ** 2)))
mean, step = (u + old) / 2, fem.Constant(domain, 50 / steps)
residual = (((u - old) / step - mean * (1 - mean / 20)) * v + 10 * ufl.dot(ufl.grad(mean), ufl.grad(v))) * ufl.dx
problem = NonlinearProblem(residual, u, petsc_options_prefix="p", petsc_options=solver_options(1e-7))
for _ in range(steps):
    old.x.array[:] = u.x.array
    problem.solve()
total = domain.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
if domain.comm.rank == 0:
    print(json.dumps({"total": total}))
