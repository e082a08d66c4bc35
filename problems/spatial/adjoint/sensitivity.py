"""The maps of a sensitivity over a habitat. Collective."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from popfem.analyses.summary import Address, name_of
from popfem.problems.sensitivity import Mapped
from popfem.problems.spatial.adjoint.figure import LOSS
from popfem.problems.spatial.adjoint.lagrangian import Wanted
from popfem.problems.spatial.coverage import Coverage, for_species, measured
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.parallel import total
from popfem.solvers.fields import Fields


def map_in_space(
    differentiated: Callable[..., Any],
    key: str,
    solution: DispersalSolution,
    address: Address,
    parameters: Sequence[str],
    field: str,
) -> Mapped:
    """The solution gets the map of the field that the user calls ``key``, and the reproductive values."""
    problem, figure = solution.problem, name_of(address)
    unknowns, now = problem.equation.unknowns.x.array.copy(), problem.scope.values["t"]
    with differentiated(solution, address, Wanted(parameters, [field])) as adjoint:
        gradient, values, own, dual = adjoint(solution), adjoint.values(), adjoint.problem, adjoint.dual
    # A map is the product of the state and the adjoint, so each must be right wherever the other counts.
    state = solution.frames[max(solution.frames)]
    solution.duals += [(dual, dual), (state, state)] if solution.summary["total"] else [(dual, dual)]
    problem.equation.unknowns.x.array[:] = unknowns
    problem.scope.set({"t": now})
    Fields(problem.equation).update()
    subject, unit = f"sensitivity of {figure} to {key}", f"change in {figure}, per unit and area"
    solution.coverages.append(
        Coverage("sensitivity", "sensitivity", subject, unit, layers := gradient.layers(own, field))
    )
    one = "newborn" if solution.case.last_age else "individual"
    is_relative = str(address[-1]) in ("growth_rate", "invasion_rate", "net_reproduction")
    worth = f"relative worth of one {one}" if is_relative else f"what one more {one} adds to {figure}"
    each = (Coverage("reproductive-value", "value", "reproductive value", worth, [one]) for one in values)
    solution.coverages += map(for_species, solution.case.kinds, each)
    if any(name == LOSS for name, _ in gradient.loads):
        solution.losses = gradient.layers(own, LOSS)
    mass = total(np.abs(sum(basis.cell_totals(function) for basis, function in layers)).sum())
    return Mapped(np.asarray(gradient.parameters), measured(own, layers), float(mass))
