"""How far the total of a steady state is from the truth, and which cells are to blame."""

import numpy as np
import ufl
from dolfinx import fem, la

from popfem.problems.dispersal.model import Model
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import total, world
from popfem.solvers.linear import assemble_vector

#: At a √r singularity, one degree more sees only 1 − (p/(p + 1))² of the error; this makes up for the rest.
_SAFETY = 1.25


def error_of_total(model: Model) -> tuple[float, np.ndarray]:
    """An estimate of the absolute error, and each of this rank's cells' share of it. Collective.

    By the dual-weighted residual: the error is F(u; z − Iz), where z solves the adjoint problem for the total
    with elements of one degree more, and Iz is its interpolant in the model's own.
    """
    degree = model.case.method.degree
    finer = Model(model.case.with_degree(degree + 1), model.domain)
    finer.unknowns.interpolate(model.unknowns)
    finer.unknowns.x.scatter_forward()
    adjoint, coarse, smooth = fem.Function(finer.space), fem.Function(model.space), fem.Function(finer.space)
    with finer.system(model.offset) as system:
        given = system.state
        system.state = given  # the finer edge values, whose gain is part of the error
        weights = assemble_vector(compile_form(ufl.derivative(finer.u * finer.dx, finer.unknowns)))
        from_edges = weights * (system.state - given)
        residual = system.residual()
        system.linearise()
        adjoint.x.array[: finer.size] = system.solve_transposed(weights * system.free)
        system.assign(given)
        from_edges -= (residual - system.residual()) * adjoint.x.array[: finer.size]
        residual = system.residual()
    adjoint.x.scatter_forward()
    coarse.interpolate(adjoint)
    coarse.x.scatter_forward()
    smooth.interpolate(coarse)
    adjoint.x.array[: finer.size] = from_edges - residual * (adjoint.x.array - smooth.x.array)[: finer.size]
    signed = float(total(adjoint.x.array[: finer.size].sum()))
    adjoint.x.scatter_forward()

    sharing = fem.Function(finer.space).x
    np.add.at(sharing.array, finer.space.dofmap.list, 1)
    sharing.scatter_reverse(la.InsertMode.add)
    sharing.scatter_forward()
    shares = np.abs((adjoint.x.array / np.maximum(sharing.array, 1))[finer.space.dofmap.list].sum(axis=1))
    # Shares of opposite sign cancel in earnest on fine meshes, and by luck on coarse ones.
    seen = max(abs(signed), 0.25 * float(total(shares.sum())))
    return _SAFETY * seen / (1 - (degree / (degree + 1)) ** 2), shares


def halvings_for(model: Model, shares: np.ndarray, excess: float) -> np.ndarray | None:
    """On the first rank: how often to halve each cell of the whole mesh, to cut the error by ``excess``. Collective."""
    gathered = world().gather((model.domain.original_cells, shares))
    if gathered is None:
        return None
    numbers, values = (np.concatenate(parts) for parts in zip(*gathered, strict=True))
    order = np.argsort(-values, kind="stable")
    share = 1 - max(0.3 / excess, 0.02)  # of the error, to be dealt with in this round
    threshold = values[order[min(np.searchsorted(np.cumsum(values[order]), share * values.sum()), len(order) - 1)]]
    # Cells far above the rest hold a singularity, where each halving only halves the error.
    wanted = np.clip(1 + np.log2(np.maximum(values / (threshold * (1 - 1e-6)), 1e-9)) // 2, 0, 3)
    halvings = np.zeros(len(numbers), dtype=int)
    halvings[numbers] = wanted
    return halvings
