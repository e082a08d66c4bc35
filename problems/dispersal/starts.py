"""Where to start looking for a steady state. Every function is collective."""

import numpy as np
import ufl

from popfem.problems.dispersal.coarse import carried, coarse_problem
from popfem.problems.dispersal.model import Model
from popfem.problems.dispersal.stability import smooth_field
from popfem.problems.dispersal.survey import Survey
from popfem.problems.solution import Solution
from popfem.runtime.parallel import smallest, total
from popfem.runtime.progress import report
from popfem.solvers.nonlinear import newton
from popfem.solvers.system import System, peak


def highest_capacity(survey: Survey) -> float | None:
    """None if there is none."""
    capacity = 1 / smallest(survey.crowding[survey.crowding > 0])
    return capacity if 0 < capacity < np.inf else None


def coarse_state(fine: Model, damped: bool) -> np.ndarray | None:
    """The coarse problem's steady state, as the fine one's unknowns, if Newton's method finds it at once."""
    with coarse_problem(fine) as (model, system, surveyor):
        if (start := highest_capacity(surveyor()) or balanced_density(model, system)) is None:
            return None
        system.state = start
        model.follow_density(system, surveyor)
        failure, size = newton(system, damped, most=20, tolerance=1e-4).failure, peak(system.state)
        if failure or size < 1e-6 * start or smallest(system.state) < -0.5 * size:
            return None
        return carried(system, system.state, fine)


def sampled(solution: Solution, model: Model) -> np.ndarray:
    """A model's unknowns for a solution on another mesh of the same domain."""
    mine = np.nan_to_num(
        solution.at_own(model.space.tabulate_dof_coordinates()[: model.size, : model.domain.dimension])
    )
    weights = model.basis.weight_at_nodes[: model.size]
    return np.asarray(np.divide(mine, weights, out=np.zeros(model.size), where=weights > 0))


def balanced_density(model: Model, system: System) -> float | None:
    """The lowest uniform density at which net gain turns to net loss: the scale of u, in any units.

    Gains are weighted by a smooth bump that vanishes on fixed edges, so that the jump from the edge to
    the uniform density counts the same on any mesh.
    """
    report("Finding the scale of the density")
    if model.upwinding_varies:
        model.stabilise(system, 0 * model.offset)
    bump = smooth_field(model, ufl.TestFunction(model.space), 1.0, system.conditions)

    def gain(density: float) -> float:
        system.state = density
        return -float(total(bump @ system.residual()))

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
