"""Which cells are to blame for an error, and how often to halve each. Every function is collective.

In a cell, let ρ(w) be the energy of the part of w that elements of one degree less cannot hold. The error that the
cell causes in a figure is bounded by a multiple of √(ρ(u) ρ(z)), where z solves the figure's adjoint problem: this is
the dual-weighted residual. For the growth rate, u and z are both its mode. In time and with ages, z is taken to be u.
"""

from collections.abc import Iterator

import basix
import numpy as np
import ufl

from popfem.meshes.reference import CellMap, basis_values
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import total, world
from popfem.solvers.linear import assemble_vector

_MOST_HALVINGS = 3  # of one cell in one round


def blame(solution: DispersalSolution, excess: np.ndarray) -> np.ndarray:
    """Each of this rank's cells' part in the error, given how many times too large the error of each figure is."""
    basis, problem, shares = solution.basis, solution.problem, np.zeros(len(solution.basis.domain.cells))
    roughness, weights = _Roughness(solution), np.minimum(excess, 1e6)

    def add(weight: float, indicator: np.ndarray) -> None:
        shares[:] += weight * indicator / (float(total(indicator.sum())) or 1)

    if problem.time or solution.case.model != "dispersal":
        frames = list(solution.frames.values())[bool(problem.time) :]
        sizes = total([(frame[basis.space.dofmap.list] ** 2).mean(axis=1) @ basis.domain.areas() for frame in frames])
        relative = [roughness(frame) / (size or 1) for frame, size in zip(frames, sizes, strict=True)]
        add(weights[:-1].max(), np.sum(relative, axis=0))
        if problem.output.probes:  # a probe also suffers from the interpolation in its own cell
            placed = basis.domain.locate(np.array(problem.output.probes))
            np.add.at(shares, placed.cells, 0.1 * weights[1:-1][placed.mine] * (weights[1:-1][placed.mine] > 1))
    elif solution.summary["total"]:
        own = roughness(solution.frames[0.0])
        for weight, adjoint in _adjoints(solution, weights):
            add(weight, np.sqrt(own * roughness(basis.function(adjoint).x.array)))
    if solution.mode is not None:
        extinct = not (problem.time or solution.summary["total"])  # then the mode alone says whether that is right
        add(weights.max() if extinct else weights[-1], roughness(basis.function(solution.mode).x.array))
    return shares


class _Roughness:
    """ρ in each cell, for arrays of unknowns with their ghosts."""

    def __init__(self, solution: DispersalSolution) -> None:
        basis, cell_map = solution.basis, solution.basis.domain.cell_map
        points, weights = basix.make_quadrature(cell_map.kind, 2 * basis.degree)
        lower = (
            basis_values(CellMap(cell_map.cell, basis.degree - 1).element, points)
            if basis.degree > 1
            else points[:, :1] ** 0
        )
        own, lower = (
            np.sqrt(weights)[:, None] * one for one in (basis_values(basis.space.element.basix_element, points), lower)
        )
        self._top, self._cells = own - lower @ np.linalg.pinv(lower) @ own, basis.space.dofmap.list
        span = solution.case.end - solution.case.start
        survey = solution.problem.survey(solution.frames[max(solution.frames)][: basis.size])
        self._energy = basis.domain.areas() * (
            survey.mixing() + np.nan_to_num(np.abs(survey.slope), posinf=0).mean(axis=1) + (span and 1 / span)
        )

    def __call__(self, unknowns: np.ndarray) -> np.ndarray:
        return np.asarray(self._energy * ((unknowns[self._cells] @ self._top.T) ** 2).sum(axis=1))


def _adjoints(solution: DispersalSolution, weights: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The adjoint solution of the total, and one for all the probes together, each with its weight."""
    problem, basis, equation = solution.problem, solution.basis, solution.problem.equation
    of_total = ufl.derivative(equation.densities["u"] * equation.dx, equation.unknowns)
    goals = [(weights[0], assemble_vector(compile_form(of_total)))]
    if len(at_probes := weights[1:-1]):
        probes = basis.evaluator(np.array(problem.output.probes))
        goals.append((at_probes.max(), basis.load(probes, at_probes / solution.sizes()[1:-1])))
    with problem.system(whole=True) as system:
        system.assign(solution.frames[0.0][: basis.size])
        system.linearise()
        adjoints = system.solve_transposed([goal * system.free for _, goal in goals])
    return ((weight, np.nan_to_num(adjoint)) for (weight, _), adjoint in zip(goals, adjoints, strict=True))


def halvings_for(solution: DispersalSolution, shares: np.ndarray, excess: float) -> np.ndarray:
    """How often to halve each cell of the whole mesh, so as to cut the error by ``excess``. The same on every rank."""
    gathered = world().allgather((solution.basis.domain.original_cells, shares))
    numbers, values = (np.concatenate(parts) for parts in zip(*gathered, strict=True))
    ranked = -np.sort(-values)
    share = 1 - max(0.3 / excess, 0.02)  # of the error, to be dealt with in this round
    threshold = ranked[min(np.searchsorted(np.cumsum(ranked), share * values.sum()), len(ranked) - 1)]
    halvings = np.ones(len(numbers), dtype=np.int8)
    if threshold > 0:
        # Cells far above the rest hold a singularity, where each halving only halves the error.
        above = np.log2(np.maximum(values / (threshold * (1 - 1e-6)), 1e-9))
        halvings[numbers] = np.clip(1 + above // 2, 0, _MOST_HALVINGS)
    return halvings
