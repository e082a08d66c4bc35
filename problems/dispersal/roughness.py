"""Formulas that change within a cell by more than its quadrature can see, such as a narrow source."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from popfem.cases.formulas import Formula
from popfem.meshes.integrands import Integrand
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.rates import formulas_in
from popfem.runtime.errors import at_point
from popfem.runtime.parallel import first_flagged, largest, total

_WORTH_A_WARNING = 5e-3  # of a formula's integral


def misintegrated(problem: Problem) -> dict[str, np.ndarray]:
    """For each formula that is integrated badly: the error in this rank's cells, as shares of the whole. Collective."""
    domain, found = problem.domain, {}
    for key, formula, cells in _formulas(problem):
        degree = problem.projection_quadrature if key == "initial.u" else problem.quadrature
        for part in formula.parts_in("xy", problem.scope.parameters):
            shares = np.zeros(len(cells))
            values, bounds = partial(problem.scope.numbers, key, part), partial(problem.scope.bounds, part)
            shares[cells] = Integrand(values, bounds, domain.cell_map, degree).errors(domain.nodes[cells])
            if total(shares.sum()) > _WORTH_A_WARNING:
                found[key] = shares
    return found


def roughness_warnings(problem: Problem) -> list[str]:
    """One warning for each such formula. Collective."""
    found = []
    for key, shares in misintegrated(problem).items():
        worst = first_flagged(shares > 0.99 * largest(shares), problem.domain.nodes.mean(axis=1)) or ()
        found.append(
            f"{key} changes too sharply within cells, most of all near {at_point(worst)}, so up to "
            f"{float(total(shares.sum())):.1%} of it is miscounted. Use smaller cells or a higher degree."
        )
    return found


def _formulas(problem: Problem) -> Iterator[tuple[str, Formula, np.ndarray]]:
    """Each formula that is integrated over cells, with its key and the flags of those cells."""
    for name, given in problem.given.items():
        yield from formulas_in(given, problem.domain) if name != "drift" else ()
    if problem.time and problem.initial and isinstance(problem.initial.given, Formula):
        yield "initial.u", problem.initial.given, np.full(len(problem.domain.cells), True)
