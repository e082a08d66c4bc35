"""``invasion.toml`` in NGSolve, on two threads: Newton's method with UMFPACK. The argument is the cells in x."""

import itertools
import json
import sys

import ngsolve as ng
from netgen import meshing
from ngsolve import solvers

cells = int(sys.argv[1])
grid = meshing.Mesh(dim=2)
rows = [
    [grid.Add(meshing.MeshPoint(meshing.Pnt(40 * i / cells, 40 * j / cells, 0))) for i in range(cells + 1)]
    for j in range(cells // 2 + 1)
]
land, lethal, gate = grid.AddRegion("land", dim=2), grid.AddRegion("lethal", dim=1), grid.AddRegion("gate", dim=1)
for low, high in itertools.pairwise(rows):
    for i in range(cells):
        grid.Add(meshing.Element2D(land, [low[i], low[i + 1], high[i + 1]]))
        grid.Add(meshing.Element2D(land, [low[i], high[i + 1], high[i]]))
    grid.Add(meshing.Element1D([high[0], low[0]], index=lethal))
    grid.Add(meshing.Element1D([low[-1], high[-1]], index=lethal))
for i in range(cells):
    grid.Add(meshing.Element1D(rows[0][i : i + 2], index=lethal))
    grid.Add(
        meshing.Element1D([rows[-1][i + 1], rows[-1][i]], index=gate if 15 < 40 * (i + 0.5) / cells < 25 else lethal)
    )

ng.SetNumThreads(2)
with ng.TaskManager():
    mesh = ng.Mesh(grid)
    space = ng.H1(mesh, order=2, dirichlet="lethal")
    trial, v = space.TnT()
    u = ng.GridFunction(space)
    u.vec.FV().NumPy()[: mesh.nv] = [50 * free for free in list(space.FreeDofs())[: mesh.nv]]
    form = ng.BilinearForm(space)
    transport = ng.IfPos(ng.x - 20, 1, 4) * ng.grad(trial) * ng.grad(v) - ng.grad(trial)[1] * v
    form += (transport - 0.7 * trial * (1 - trial / 50) * v).Compile() * ng.dx(bonus_intorder=2) - 5.5 * v * ng.ds(
        "gate"
    )
    solvers.Newton(form, u, inverse="umfpack", maxerr=1e-3, printing=False)
    print(json.dumps({"total": ng.Integrate(u, mesh)}))
