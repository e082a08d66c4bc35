"""Where to start looking for a steady state. Every function is collective."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from popfem.meshes.evaluation import in_cells
from popfem.problems.spatial.coarse import carried, coarse_problem
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.long_run import smooth_field
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.survey import Survey
from popfem.runtime.parallel import at_own_points, smallest, total
from popfem.runtime.progress import report
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import newton
from popfem.solvers.system import System


def highest_capacity(survey: Survey) -> float | None:
    """The least uniform unknown whose density is nowhere below the capacity; None if no place has one."""
    crowding, basis = survey.crowding, survey.basis
    if basis.preference:
        crowding = crowding * basis.preference.in_cells(basis.domain.cell_map.inner_points()).min(axis=1)[:, None]
    capacity = 1 / smallest(crowding[crowding > 0])
    return capacity if 0 < capacity < np.inf else None


def coarse_state(fine: Problem, damped: bool) -> np.ndarray | None:
    """The coarse problem's steady state, as the fine one's unknowns, if Newton's method finds it at once."""
    with coarse_problem(fine) as (coarse, system):
        if (start := highest_capacity(coarse.survey()) or balanced_density(coarse, system)) is None:
            return None
        system.state = start
        coarse.upwinding.follow(system)
        failure, size = newton(system, damped, most=20, tolerance=1e-4).failure, peak(system.state)
        if failure or size < 1e-6 * start or smallest(system.state) < -size / 2:  # a rough start will do
            return None
        return carried(coarse, system.state, fine)


def sampled(solution: DispersalSolution, problem: Problem, state: np.ndarray | None = None) -> np.ndarray:
    """A problem's unknowns for a solution on another mesh of the same domain, or for another state on that mesh."""
    source, hierarchy = solution.basis, solution.basis.domain.hierarchy
    state = solution.frames[0.0][: source.size] if state is None else state
    if any(map(source.domain.has_cells_of, problem.domain.hierarchy)):
        return carried(solution.problem, state, problem)
    levels = next((i for i, one in enumerate(hierarchy) if one is problem.domain), None)

    def of(old: DensitySpace, function: fem.Function, basis: DensitySpace) -> np.ndarray:
        if levels:  # a coarser level of the same mesh: each cell takes the mean of its descendants
            means = in_cells(function, basis.domain.cell_map.centre).reshape(len(basis.domain.cells), -1).mean(axis=1)
            values = np.zeros(len(basis.weight_at_nodes))
            values[basis.space.dofmap.list] = means[:, None]
            return values[: basis.size]
        nodes = basis.nodes[: basis.size]
        if problem.species or (basis.preference and basis.distance is None):  # the unknowns mean the same on both
            return np.asarray(np.nan_to_num(at_own_points(lambda at: old.evaluator(at, testing=True)(function), nodes)))
        mine, weights = np.nan_to_num(at_own_points(solution.at, nodes)), basis.weight_at_nodes[: basis.size]
        return np.asarray(np.divide(mine, weights, out=np.zeros(basis.size), where=weights > 0))

    each = zip(source.parts, source.functions(source.function(state)), problem.basis.parts, strict=True)
    return problem.basis.joined([of(*one) for one in each])


def balanced_density(problem: Problem, system: System) -> float | None:
    """The lowest uniform density at which net gain turns to net loss: the scale of u, in any units.

    Gains are weighted by a smooth bump that vanishes on fixed edges, so that the jump from the edge to
    the uniform density counts the same on any mesh.
    """
    report("Finding the scale of the density")
    if problem.upwinding.varies:
        problem.upwinding.set(0 * problem.upwinding.tau_drift, system)
    bump = smooth_field(problem, ufl.TestFunction(problem.basis.space), 1.0, system.fixed)

    def gain(density: float) -> float:
        with system.kept():
            system.state = density
            return -float(total(bump @ system.residual()))

    return turning_density(gain)


def turning_density(gain: Callable[[float], float]) -> float | None:
    """A density just above the lowest at which a gain turns to a loss; None if it never does."""
    for decades in (2, 0.2):  # a closer look for a narrow range of growth, as with an Allee effect
        low = None
        for high in 10 ** np.arange(-30.3, 31, decades):
            if (net := gain(high)) > 0:
                low = high
            elif net < 0 and low:
                for _ in range(5):
                    middle = np.sqrt(low * high)
                    low, high = (middle, high) if gain(middle) > 0 else (low, middle)
                return float(1.2 * high)
    return None
