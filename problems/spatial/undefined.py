"""After a failed step: finding the formula that has stopped being a number."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from popfem.cases.formulas import Formula
from popfem.cases.loading import located
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.rates import formulas_in
from popfem.runtime.errors import SolverError, at_point
from popfem.runtime.parallel import first_flagged

_NUDGES = (1 + 1e-6, 1 - 1e-6, 1.01, 0.99)  # the last good density is just short of where the formula fails


def name_undefined_formula(problem: Problem, soon: float, now: float) -> None:
    """Raise a SolverError if a formula is undefined at the time ``soon``, near the current density. Collective."""
    uses = [(part.name, *use) for part in problem.parts for use in _uses(problem, part)]
    for nudge, (own, key, formula, points, densities) in itertools.product(_NUDGES, uses):
        nudged = {name: nudge * density for name, density in densities.items()}
        values = problem.scope.numbers(key, formula, points, **nudged | {"u": nudged[own]}, t=soon)
        if formula.names & {"t", "u", *densities} and (point := first_flagged(~np.isfinite(values), points)):
            message = (
                f"'{formula.text}' is not a finite number at {at_point(point)} just after t = {now:.6g}. "
                "Guard it with max() or where()."
            )
            raise SolverError(located(problem.scope.path, key, message))


def _uses(problem: Problem, part: Problem) -> Iterator[tuple[str, Formula, np.ndarray, dict[str, Any]]]:
    """Each formula of one species with its key, points where it holds, and the density of every species there."""
    domain, names = problem.domain, problem.equation.components
    functions = dict(zip(names, problem.basis.functions(problem.equation.unknowns), strict=True))

    def sampled(reference: np.ndarray) -> dict[str, np.ndarray]:
        return {one.name: np.abs(one.basis.sample(functions[one.name], reference)) for one in problem.parts}

    inner, nodes = domain.cell_map.inner_points(), part.basis.space.element.interpolation_points
    points, inside, at_nodes = domain.cell_map.push_forward(domain.nodes, inner), sampled(inner), sampled(nodes)
    for key, formula, cells in (one for given in part.given.values() for one in formulas_in(given, domain)):
        yield key, formula, points[cells], {name: values[cells] for name, values in inside.items()}
    for edge, rates in part.given_on_edges.items():
        on_edge = np.isin(part.basis.space.dofmap.list, part.basis.unknowns_on([edge]))
        there = {name: values[on_edge] for name, values in at_nodes.items()}
        for key in (key for key, rate in rates.items() if isinstance(rate, Formula)):
            yield (
                f"{part.edge_keys[edge]}.{key}",
                rates[key],
                part.basis.nodes[part.basis.space.dofmap.list[on_edge]],
                there,
            )  # type: ignore[misc]
    yield from ((f"{one.key}.rate", one.rate, one.points, dict.fromkeys(names, 0.0)) for one in part.sources.sources)
