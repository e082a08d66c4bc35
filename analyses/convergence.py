"""Errors and observed orders over a sequence of ever finer discretisations."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.analyses.interfaces.model import Model
from popfem.analyses.solution import Solution
from popfem.runtime.errors import InputError
from popfem.runtime.thresholds import MAX_DEGREE

MAX_LEVELS = 12


def study[S: Solution](model: Model[S], levels: int, vary: str) -> S:
    """The finest solution, with ``levels``, ``errors`` and ``orders`` added to its summary. Collective.

    Without an exact solution, the error of a level is its distance from the next, so the last has none.
    """
    if not 2 <= levels <= MAX_LEVELS:
        raise InputError(f"--levels {levels}: choose from 2 to {MAX_LEVELS} levels.")
    rows: list[dict[str, Any]] = []
    errors: list[float] = []
    previous = None
    for solution in _solutions(model, levels, vary):
        summary = solution.summary
        rows.append(
            {
                key: summary[key]
                for key in ("cells", "degree", "steps", "unknowns", "total", "seconds")
                if key in summary
            }
        )
        if known := "error_l2" in summary:
            errors.append(summary.get("error_l2_spacetime", summary["error_l2"]))
        elif previous:
            errors.append(previous.distance(solution))
        previous = solution
    base = math.e if vary == "degree" else 2
    orders = [math.log(a / b, base) if a > 0 and b > 0 else None for a, b in itertools.pairwise(errors)]
    summary |= {"vary": vary, "levels": rows, "errors": errors, "orders": orders}
    summary |= {
        "errors_against": "exact" if known else "next level",
        "seconds": sum(row["seconds"] for row in rows),
    }
    measure = solution.measure
    if errors[-1] <= 1e-13 * max(abs(summary["max"]), abs(summary["min"])) * math.sqrt(measure * summary["unknowns"]):
        summary["warnings"].append("The error has reached rounding level, so the last order means nothing.")
    elif orders and (orders[-1] or 0) < 0.25:
        hint = " Check that [exact] satisfies the equation and the condition on every edge." if known else ""
        if vary == "step" and solution.resolution.mesh:
            hint = f" That of the mesh may be all that is left.{hint}"
        summary["warnings"].append(f"The error has stopped falling.{hint}")
    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    for name, values in (("error", errors), ("order", [None, *orders])):
        columns[name] = np.array([*values, None][:levels], dtype=float)
    solution.tables["convergence"] = columns
    return solution


def _solutions[S: Solution](model: Model[S], levels: int, vary: str) -> Iterator[S]:
    """Finer elements come with finer steps and age cells, or the error of those would be all that is left."""
    first = model.resolution
    if vary == "step" and not first.age_cells and not (first.steps and first.steps.step):
        raise InputError("--vary step: the case has no fixed time step. Give time.step, or vary cells or degree.")
    if vary == "degree" and first.degree + levels - 1 > MAX_DEGREE:
        raise InputError(f"--levels {levels}: the degree would pass {MAX_DEGREE}. Use fewer levels, or start lower.")
    for level in range(levels):
        if vary == "degree":
            yield model.solve(replace(first.halved(level, space=False, age=False), degree=first.degree + level))
        else:
            yield model.solve(first.halved(level, space=vary == "cells"))
