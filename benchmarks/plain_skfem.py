"""``invasion.toml`` in scikit-fem: Newton's method with SuperLU. The argument is the cells in x."""

import json
import sys

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

cells = int(sys.argv[1])
mesh = skfem.MeshTri.init_tensor(np.linspace(0, 40, cells + 1), np.linspace(0, 20, cells // 2 + 1))
basis = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=6)
gate = mesh.facets_satisfying(lambda x: np.isclose(x[1], 20) & (abs(x[0] - 20) < 5), boundaries_only=True)
free = basis.complement_dofs(basis.get_dofs(np.setdiff1d(mesh.boundary_facets(), gate)))
linear = skfem.BilinearForm(
    lambda u, v, w: np.where(w.x[0] > 20, 1, 4) * dot(grad(u), grad(v)) - (grad(u)[1] + 0.7 * u) * v
).assemble(basis)
influx = skfem.LinearForm(lambda v, _: 5.5 * v).assemble(basis.boundary(gate))
crowding = skfem.BilinearForm(lambda u, v, w: 0.7 / 50 * w.density * u * v)

density = basis.zeros()
density[free] = 50
for _ in range(20):
    crowded = crowding.assemble(basis, density=basis.interpolate(density))
    factors = splu(
        (linear + 2 * crowded)[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    step = factors.solve(((linear + crowded) @ density - influx)[free])
    density[free] -= step
    if np.abs(step).max() < 1e-3:
        break
print(json.dumps({"total": skfem.LinearForm(lambda v, _: v).assemble(basis) @ density}))
