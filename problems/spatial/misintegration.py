"""Formulas that change within a cell by more than its quadrature can see, such as a narrow source."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from popfem.cases.formulas import Formula
from popfem.meshes.integrands import Integrand
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.rates import formulas_in
from popfem.runtime.parallel import total

_SAFETY = 1.5  # the search for the error stops at pieces that are nearly negligible


@dataclass(frozen=True)
class Misintegration:
    """The ``share`` of the formulas' integrals that quadrature miscounts, and each of this rank's cells' part in that.

    ``in_rates`` says whether it is in a rate that bears on the growth rate, as a source or a start does not.
    """

    share: float
    by_cell: np.ndarray
    in_rates: bool


def misintegration(problem: Problem) -> Misintegration:
    """For all the formulas of place together. Collective."""
    domain, share, in_rates = problem.domain, 0.0, False
    by_cell = np.zeros(len(domain.cells))
    for key, formula, cells in (one for species in problem.parts for one in _formulas(species)):
        degree = problem.projection_quadrature if key.endswith("initial.u") else problem.quadrature
        for part in formula.parts_in({*"xy"} | {"lon", "lat"} & problem.scope.placed, problem.scope.parameters):
            values, bounds = partial(problem.scope.numbers, key, part), partial(problem.scope.bounds, part)
            errors = Integrand(values, bounds, domain.cell_map, degree).errors(domain.nodes[cells])
            by_cell[cells] += np.abs(errors)
            signed, unsigned = total([errors.sum(), np.abs(errors).sum()])
            # Errors of opposite sign cancel in earnest on fine meshes, and by luck on coarse ones.
            share += (own := float(max(abs(signed), unsigned / 4)))
            in_rates |= own > 0.1 * share and not key.endswith(("source", "initial.u"))
    return Misintegration(_SAFETY * share, by_cell, in_rates)


def _formulas(problem: Problem) -> Iterator[tuple[str, Formula, np.ndarray]]:
    """Each formula that is integrated over cells, with its key and the flags of those cells."""
    for name, given in problem.given.items():
        yield from formulas_in(given, problem.domain) if name != "drift" else ()
    yield from ((key, formula, np.full(len(problem.domain.cells), True)) for key, formula in problem.integrands)
    if problem.time and problem.initial and isinstance(problem.initial.given, Formula):
        yield problem.initial.key, problem.initial.given, np.full(len(problem.domain.cells), True)
