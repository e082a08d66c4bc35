"""Errors and observed orders over a sequence of ever finer discretisations."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import basix
import numpy as np

from popfem.cases.dispersal import MAX_DEGREE, DispersalCase
from popfem.cases.loading import load
from popfem.problems.dispersal.solve import DispersalSolution, solve_dispersal
from popfem.problems.solution import Solution
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import world


def study(case: DispersalCase, levels: int, vary: str) -> Solution:
    """The finest solution, with ``levels``, ``errors`` and ``orders`` added to its summary. Collective.

    Without an exact solution, the error of a level is its distance from the next, so the last has none.
    """
    if levels < 2:
        raise InputError(f"--levels {levels}: an order needs at least 2 levels.")
    rows: list[dict[str, Any]] = []
    errors: list[float] = []
    previous = None
    for solution in _solutions(case, levels, vary):
        summary = solution.summary
        rows.append({key: summary[key] for key in ("cells", "degree", "unknowns", "total", "seconds")})
        if case.exact:
            errors.append(summary["error_l2"])
        elif previous:
            errors.append(_distance(previous, solution))
        previous = solution
    base = 2 if vary == "cells" else math.e
    orders = [math.log(a / b, base) if a > 0 and b > 0 else None for a, b in itertools.pairwise(errors)]
    summary |= {"vary": vary, "levels": rows, "errors": errors, "orders": orders}
    summary |= {
        "errors_against": "exact" if case.exact else "next level",
        "seconds": sum(row["seconds"] for row in rows),
    }
    rounding = 1e-11 * max(abs(summary["max"]), abs(summary["min"])) * math.sqrt(summary["area"])
    if errors[-1] <= rounding:
        summary["warnings"].append("The error has reached rounding level, so the last order means nothing.")
    elif orders and (orders[-1] or 0) < 0.25:
        summary["warnings"].append(
            "The error has stopped falling."
            + (" Check that [exact] satisfies the equation and the condition on every edge." if case.exact else "")
        )
    return solution


def _solutions(case: DispersalCase, levels: int, vary: str) -> Iterator[DispersalSolution]:
    if vary == "step":
        raise InputError("--vary step: a steady case has no time step. Vary cells or degree.")
    if vary == "degree" and case.method.degree + levels - 1 > MAX_DEGREE:
        raise InputError(f"--levels {levels}: the degree would pass {MAX_DEGREE}. Use fewer levels, or start lower.")
    for level in range(levels):
        if vary == "cells":
            yield solve_dispersal(case, level)
        else:
            raised = load(case, {"method.degree": case.method.degree + level})
            assert isinstance(raised, DispersalCase)
            yield solve_dispersal(raised)


def _distance(coarse: DispersalSolution, fine: DispersalSolution) -> float:
    """The L2 norm of the difference, by quadrature on the coarse mesh."""
    domain, comm = coarse.domain, world()
    reference, weights = basix.make_quadrature(domain.cell_map.kind, 2 * fine.summary["degree"] + 4)
    points = domain.cell_map.push_forward(domain.nodes, reference).reshape(-1, domain.dimension)
    areas = (np.abs(domain.cell_map.determinants(domain.nodes, reference)) * weights).ravel()
    table = np.column_stack([areas, domain.sample(coarse.u, reference).ravel(), points])
    squared = 0.0
    for rank in range(comm.size):
        share = comm.bcast(table, root=rank)
        squared += np.nansum(share[:, 0] * (share[:, 1] - fine.at(share[:, 2:])) ** 2)
    return math.sqrt(squared)
