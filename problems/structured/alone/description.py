"""An age case described without projecting it."""

import math
from typing import Any

from popfem.analyses.summary import begin_summary
from popfem.cases.age import AgeCase
from popfem.problems.repetition import judge_repetition
from popfem.problems.structured.alone.checks import case_warnings, demography_of, initial_profile
from popfem.problems.structured.cells import first_cells, foreseen_warnings


def describe_ages(case: AgeCase) -> dict[str, Any]:
    """The equation, the size of the run, the population at the start, and the demography."""
    cells, degree = case.age.cells or first_cells(case), case.method.degree
    each = {name: case.of_species(name) for name in case.kinds}
    demographies = {name: demography_of(one, cells) for name, one in each.items()}
    changing, doubts = judge_repetition(case)
    warnings = doubts + case_warnings(case, cells, demographies) + foreseen_warnings(case)
    return begin_summary(case.model, case.title or case.name) | {
        "unknowns": cells * (degree + 1) * (degree + 2) * len(each),
        "cells": cells,
        "degree": degree,
        "steps": math.ceil((case.end - case.start) * cells / case.age.max * (1 - 1e-12)),
        "equation": ", ".join(case.equations()),
        "initial_total": sum(initial_profile(one, cells).total for one in each.values()),
        **({} if case.species or case.seasons else demographies[None].figures()),
        **changing,
        "warnings": warnings,
    }
