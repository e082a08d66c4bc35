"""After a failed step: finding the formula that has stopped being a number."""

import itertools
from collections.abc import Iterator

import numpy as np

from popfem.cases.formulas import Formula
from popfem.cases.loading import located
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.rates import formulas_in
from popfem.runtime.errors import SolverError, at_point
from popfem.runtime.parallel import first_flagged

_NUDGES = (1 + 1e-6, 1 - 1e-6, 1.01, 0.99)  # the last good density is just short of where the formula fails


def name_undefined_formula(problem: Problem, soon: float, now: float) -> None:
    """Raise a SolverError if a formula is undefined at the time ``soon``, near the current density. Collective."""
    for nudge, (key, formula, points, density) in itertools.product(_NUDGES, _uses(problem)):
        values = problem.scope.numbers(key, formula, points, u=nudge * density, t=soon)
        if not formula.names.isdisjoint("tu") and (point := first_flagged(~np.isfinite(values), points)):
            message = (
                f"'{formula.text}' is not a finite number at {at_point(point)} just after t = {now:.6g}. "
                "Guard it with max() or where()."
            )
            raise SolverError(located(problem.scope.path, key, message))


def _uses(problem: Problem) -> Iterator[tuple[str, Formula, np.ndarray, np.ndarray | float]]:
    """Each formula with its key, points where it holds, and the density there."""
    domain, basis, unknowns = problem.domain, problem.basis, problem.equation.unknowns
    inner = domain.cell_map.inner_points()
    points, density = domain.cell_map.push_forward(domain.nodes, inner), np.abs(basis.sample(unknowns, inner))
    for given in problem.given.values():
        yield from ((key, formula, points[cells], density[cells]) for key, formula, cells in formulas_in(given, domain))
    for name, rates in problem.given_on_edges.items():
        on_edge = basis.unknowns_on([name])
        there = np.abs(unknowns.x.array * basis.weight_at_nodes)[on_edge]
        formulas = {key: rate for key, rate in rates.items() if isinstance(rate, Formula)}
        yield from ((f"boundary.{name}.{key}", rate, basis.nodes[on_edge], there) for key, rate in formulas.items())
    yield from ((f"{source.key}.rate", source.rate, source.points, 0.0) for source in problem.sources.sources)
