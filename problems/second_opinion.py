"""Solving a small case again, more finely, when its rates are fast for its cells or steps."""

import time
from typing import Any

from popfem.cases.age import AgedCase
from popfem.cases.loading import load
from popfem.problems.models import solve
from popfem.problems.solution import Solution
from popfem.runtime.errors import PopfemError
from popfem.runtime.progress import quietly, report

_DISAGREEMENT = 0.02
#: Unknowns times steps of a first run whose second takes a few seconds. A steady state counts as 10 steps.
_AFFORDABLE = {"dispersal": 1.5e5, "age-dispersal": 1e6, "age": 3e6}


def seek_second_opinion(solution: Solution) -> None:
    """Add a warning if the solution is in doubt, and a finer one has another total or fate. Collective."""
    case: Any = solution.case
    summary = solution.summary
    if not solution.in_doubt or case.exact or summary["unknowns"] * summary.get("steps", 10) > _AFFORDABLE[case.model]:
        return
    began = time.perf_counter()
    report("Checking the answer with smaller cells")
    change, remedy, settings, refinements = _finer(case)
    try:
        with quietly():
            finer = solve(load(case, settings), refinements).summary
    except PopfemError as error:
        summary["warnings"].append(
            f"The rates are fast for this mesh, and {change} to check the answer failed. {error}"
        )
        return
    finally:
        summary["seconds"] += time.perf_counter() - began
    # What is left of a population that has all but died out need not be right in proportion.
    negligible = 1e-6 * abs(solution.tables.get("series", {}).get("total", [0])[0])
    if abs(finer["total"] - summary["total"]) > _DISAGREEMENT * max(abs(finer["total"]), negligible):
        figure = "total"
    elif finer.get("persists", summary.get("persists")) != summary.get("persists"):
        figure = "growth_rate"
    else:
        return
    summary["warnings"].append(
        f"The answer has not converged: {change} moves {figure} from {summary[figure]:.4g} to {finer[figure]:.4g}. "
        f"{remedy}; `popfem converge` shows how far to go."
    )


def _finer(case: Any) -> tuple[str, str, dict[str, Any], int]:
    """The change and its remedy in words; then as settings, and halvings of the mesh."""
    if isinstance(case, AgedCase):
        settings = {"age.cells": 2 * case.age_cells, "output.growth_rate": False}
        return "doubling age.cells", f"Use more than {2 * case.age_cells} age.cells", settings, 0
    if case.time and case.time.step:
        return "halving the cells and the step", "Use smaller ones", {"time.step": case.time.step / 2}, 1
    return "halving the cells", "Use smaller cells or a higher degree", {}, 1
