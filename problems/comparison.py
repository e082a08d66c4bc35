"""The treatments of a square-root layer, side by side on one case."""

from typing import Any

from popfem.cases.base import Case
from popfem.cases.loading import load
from popfem.problems.convergence import study
from popfem.problems.dispersal.layers import TREATMENTS, NothingToTreatError
from popfem.problems.models import solve
from popfem.problems.resolution import Resolution
from popfem.problems.solution import begin_summary
from popfem.runtime.errors import InputError, PopfemError
from popfem.runtime.parallel import world


def compare_treatments(case: Case, levels: int) -> dict[str, Any]:
    """A convergence study under each treatment; one that cannot be used is a warning. Collective."""
    if case.model != "dispersal":
        raise InputError("There are treatments to compare for dispersal only. Use `popfem converge`.")
    if getattr(case, "species", None):
        raise InputError("There are treatments to compare only for a case with no [species]. Use `popfem converge`.")
    studies, warnings = {}, []
    for treatment in TREATMENTS:
        treated = load(case, {"method.layer": treatment})
        try:
            solve(treated, Resolution.of(treated))  # so that no time below includes compiling
            summary = study(treated, levels, "cells").summary
        except PopfemError as error:
            if treatment == "none" or isinstance(error, NothingToTreatError):
                raise
            warnings.append(f"{treatment} is left out: {error}")
            continue
        studies[treatment] = {key: summary[key] for key in ("levels", "errors", "orders")}
    figures = {"errors_against": summary["errors_against"], "treatments": studies, "warnings": warnings}
    return begin_summary(case, summary["unknowns"], world().size) | figures
