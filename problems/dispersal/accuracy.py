"""How far the total of a steady state is from the truth, and which cells are to blame."""

import numpy as np
import ufl
from dolfinx import fem, la

from popfem.cases.dispersal import LocalRates
from popfem.problems.dispersal.model import SPARSE, Model
from popfem.problems.dispersal.roughness import misintegrated
from popfem.problems.dispersal.stability import Findings, invasion
from popfem.problems.dispersal.survey import Surveyor
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import total, world
from popfem.solvers.linear import assemble_vector

#: At a √r singularity, one degree more sees only 1 − (p/(p + 1))² of the error; this makes up for the rest.
_SAFETY = 1.25


def error_of_total(model: Model, computed: float) -> tuple[float, np.ndarray]:
    """An estimate of the relative error of the computed total, and the share in it of this rank's cells. Collective."""
    # No residual shows what lies between all quadrature points, so a formula that is misintegrated counts in full.
    unseen = sum(misintegrated(model, model.case.parameters).values(), np.zeros(len(model.domain.cells)))
    error, shares = _by_residual(model) if computed else (0.0, 0 * unseen)
    size = abs(computed) or 1
    return error / size + float(total(unseen.sum())), shares / size + unseen


def may_persist(model: Model) -> bool:
    """Whether a sparse population that dies out might persist on a finer mesh, going by one degree more."""
    rates = []
    for degree in (model.case.method.degree, model.case.method.degree + 1):
        other = Model(model.case.with_degree(degree), model.domain)
        other.unknowns.x.array[:] = SPARSE
        surveyor, findings = Surveyor(other), Findings()
        with other.system(surveyor().offset) as system:
            invasion(system, surveyor, findings)
        rates.append(findings.growth_rate or 0.0)
    return rates[1] + abs(rates[1] - rates[0]) > 0


def _by_residual(model: Model) -> tuple[float, np.ndarray]:
    """The absolute error and its shares, by the dual-weighted residual.

    The error is F(u; z − Iz), where z solves the adjoint problem for the total with elements of one degree more, and
    Iz is its interpolant in the model's own; plus F(u; Iz), which only the model's quadrature keeps from being zero.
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
    from_quadrature = _quadrature_errors(model, coarse)
    signed = float(total(adjoint.x.array[: finer.size].sum() - from_quadrature.sum()))
    adjoint.x.scatter_forward()

    sharing = fem.Function(finer.space).x
    np.add.at(sharing.array, finer.space.dofmap.list, 1)
    sharing.scatter_reverse(la.InsertMode.add)
    sharing.scatter_forward()
    shares = np.abs((adjoint.x.array / np.maximum(sharing.array, 1))[finer.space.dofmap.list].sum(axis=1))
    shares += np.abs(from_quadrature)
    # Shares of opposite sign cancel in earnest on fine meshes, and by luck on coarse ones.
    seen = max(abs(signed), 0.25 * float(total(shares.sum())))
    return _SAFETY * seen / (1 - (degree / (degree + 1)) ** 2), shares


def _quadrature_errors(model: Model, adjoint: fem.Function) -> np.ndarray:
    """In each cell: F(u; adjoint) by a rule of twice the degree, less the same by the model's own."""
    case = model.case
    if not (
        case.method.spectral or any(case.depends_on(axis, *LocalRates.model_fields, "influx", "loss") for axis in "xy")
    ):
        return np.zeros(len(model.domain.cells))
    cells = fem.functionspace(model.domain.mesh, ("DG", 0))
    test = ufl.replace(model.test, {ufl.TestFunction(model.space): adjoint * ufl.TestFunction(cells)})
    form = model.residual(test, model.offset.any(axis=1))
    closer = ufl.Form(
        [part.reconstruct(metadata={"quadrature_degree": 2 * model.quadrature}) for part in form.integrals()]
    )
    return np.asarray(assemble_vector(compile_form(closer - form))[cells.dofmap.list[:, 0]])


def halvings_for(model: Model, shares: np.ndarray, excess: float, room: float) -> np.ndarray | None:
    """On the first rank: how often to halve each cell of the whole mesh, to cut the error by ``excess``. Collective.

    The cells grow in number by a factor of about ``room`` at most.
    """
    gathered = world().gather((model.domain.original_cells, shares))
    if gathered is None:
        return None
    numbers, values = (np.concatenate(parts) for parts in zip(*gathered, strict=True))
    order = np.argsort(-values, kind="stable")
    share = 1 - max(0.3 / excess, 0.02)  # of the error, to be dealt with in this round
    threshold = values[order[min(np.searchsorted(np.cumsum(values[order]), share * values.sum()), len(order) - 1)]]
    # Cells far above the rest hold a singularity, where each halving only halves the error.
    wanted = np.clip(1 + np.log2(np.maximum(values / (threshold * (1 - 1e-6)), 1e-9)) // 2, 0, 3)
    added = np.cumsum(len(model.domain.cell_map.halves) ** wanted[order] - 1)
    wanted[order[1:][added[:-1] > (room - 1) * len(order)]] = 0
    halvings = np.zeros(len(numbers), dtype=int)
    halvings[numbers] = wanted
    return halvings
