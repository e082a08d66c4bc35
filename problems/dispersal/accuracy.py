"""How far the total of a steady state is from the truth, and which cells are to blame."""

import numpy as np
import ufl
from dolfinx import fem, la

from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.roughness import misintegrated
from popfem.problems.dispersal.stability import Findings, invasion
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import total, world
from popfem.solvers.linear import assemble_vector

#: At a √r singularity, one degree more sees only 1 − (p/(p + 1))² of the error; this makes up for the rest.
_SAFETY = 1.25


def error_of_total(problem: Problem, computed: float) -> tuple[float, np.ndarray]:
    """An estimate of the relative error of the computed total, and the share in it of this rank's cells. Collective."""
    # No residual shows what lies between all quadrature points, so a formula that is misintegrated counts in full.
    unseen = sum(misintegrated(problem).values(), np.zeros(len(problem.domain.cells)))
    error, shares = _by_residual(problem) if computed else (0.0, 0 * unseen)
    size = abs(computed) or 1
    return error / size + float(total(unseen.sum())), shares / size + unseen


def may_persist(problem: Problem, growth_rate: float) -> bool:
    """Whether a sparse population that dies out might persist on a finer mesh, going by one degree more."""
    finer, findings = problem.rebuilt(problem.domain, problem.basis.degree + 1), Findings()
    with finer.system() as system:
        invasion(finer, system, findings)
    return (better := findings.growth_rate or 0.0) + abs(better - growth_rate) > 0


def _by_residual(problem: Problem) -> tuple[float, np.ndarray]:
    """The absolute error and its shares, by the dual-weighted residual.

    The error is F(u; z − Iz), where z solves the adjoint problem for the total with elements of one degree more, and
    Iz is its interpolant in the problem's own; plus F(u; Iz), which only its quadrature keeps from being zero.
    """
    degree = problem.basis.degree
    finer = problem.rebuilt(problem.domain, degree + 1)
    unknowns = finer.equation.unknowns
    unknowns.interpolate(problem.equation.unknowns)
    unknowns.x.scatter_forward()
    adjoint, coarse, smooth = (
        fem.Function(finer.basis.space),
        fem.Function(problem.basis.space),
        fem.Function(finer.basis.space),
    )
    with finer.system() as system:
        given = system.state
        system.state = given  # the finer edge values, whose gain is part of the error
        weights = assemble_vector(
            compile_form(ufl.derivative(finer.equation.densities["u"] * finer.equation.dx, unknowns))
        )
        from_edges = weights * (system.state - given)
        residual = system.residual()
        system.linearise()
        adjoint.x.array[: finer.basis.size] = system.solve_transposed(weights * system.free)
        system.assign(given)
        from_edges -= (residual - system.residual()) * adjoint.x.array[: finer.basis.size]
        residual = system.residual()
    adjoint.x.scatter_forward()
    coarse.interpolate(adjoint)
    coarse.x.scatter_forward()
    smooth.interpolate(coarse)
    adjoint.x.array[: finer.basis.size] = from_edges - residual * (adjoint.x.array - smooth.x.array)[: finer.basis.size]
    from_quadrature = _quadrature_errors(problem, coarse)
    signed = float(total(adjoint.x.array[: finer.basis.size].sum() - from_quadrature.sum()))
    adjoint.x.scatter_forward()

    sharing = fem.Function(finer.basis.space).x
    np.add.at(sharing.array, finer.basis.space.dofmap.list, 1)
    sharing.scatter_reverse(la.InsertMode.add)
    sharing.scatter_forward()
    shares = np.abs((adjoint.x.array / np.maximum(sharing.array, 1))[finer.basis.space.dofmap.list].sum(axis=1))
    shares += np.abs(from_quadrature)
    # Shares of opposite sign cancel in earnest on fine meshes, and by luck on coarse ones.
    seen = max(abs(signed), 0.25 * float(total(shares.sum())))
    return _SAFETY * seen / (1 - (degree / (degree + 1)) ** 2), shares


def _quadrature_errors(problem: Problem, adjoint: fem.Function) -> np.ndarray:
    """In each cell: F(u; adjoint) by a rule of twice the degree, less the same by the problem's own."""
    if not (problem.method.spectral or any(problem.uses(axis) for axis in "xy"[: problem.domain.dimension])):
        return np.zeros(len(problem.domain.cells))
    cells = fem.functionspace(problem.domain.mesh, ("DG", 0))
    form = problem.equation.residual(test=adjoint * ufl.TestFunction(cells))
    closer = ufl.Form(
        [part.reconstruct(metadata={"quadrature_degree": 2 * problem.quadrature}) for part in form.integrals()]
    )
    return np.asarray(assemble_vector(compile_form(closer - form))[cells.dofmap.list[:, 0]])


def halvings_for(problem: Problem, shares: np.ndarray, excess: float, room: float) -> np.ndarray | None:
    """On the first rank: how often to halve each cell of the whole mesh, to cut the error by ``excess``. Collective.

    The cells grow in number by a factor of about ``room`` at most.
    """
    gathered = world().gather((problem.domain.original_cells, shares))
    if gathered is None:
        return None
    numbers, values = (np.concatenate(parts) for parts in zip(*gathered, strict=True))
    order = np.argsort(-values, kind="stable")
    share = 1 - max(0.3 / excess, 0.02)  # of the error, to be dealt with in this round
    threshold = values[order[min(np.searchsorted(np.cumsum(values[order]), share * values.sum()), len(order) - 1)]]
    # Cells far above the rest hold a singularity, where each halving only halves the error.
    wanted = np.clip(1 + np.log2(np.maximum(values / (threshold * (1 - 1e-6)), 1e-9)) // 2, 0, 3)
    added = np.cumsum(len(problem.domain.cell_map.halves) ** wanted[order] - 1)
    wanted[order[1:][added[:-1] > (room - 1) * len(order)]] = 0
    halvings = np.zeros(len(numbers), dtype=int)
    halvings[numbers] = wanted
    return halvings
