"""The treatments of a square-root layer, side by side on one case."""

from typing import Any

from popfem.analyses.convergence import study
from popfem.cases.base import Case
from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import load
from popfem.problems.lowering import lower
from popfem.problems.spatial.layers import TREATMENTS, NothingToTreatError
from popfem.runtime.errors import InputError, PopfemError


def compare_treatments(case: Case, levels: int) -> dict[str, Any]:
    """A convergence study under each treatment; one that cannot be used is a warning. Collective."""
    if type(case) is not DispersalCase:
        raise InputError("There are treatments to compare for dispersal only. Use `popfem converge`.")
    if len(case.species) > 1:
        raise InputError("There are treatments to compare only for one species. Use `popfem converge`.")
    studies, warnings = {}, []
    for treatment in TREATMENTS:
        treated = lower(load(case, {"method.layer": treatment}))
        try:
            treated.solve(treated.resolution)  # so that no time below includes compiling
            summary = study(treated, levels, "cells").summary
        except PopfemError as error:
            if treatment == "none" or isinstance(error, NothingToTreatError):
                raise
            warnings.append(f"{treatment} is left out: {error}")
            continue
        studies[treatment] = {key: summary[key] for key in ("levels", "errors", "orders")}
    figures = {"errors_against": summary["errors_against"], "treatments": studies, "warnings": warnings}
    return treated.header() | {"unknowns": summary["unknowns"]} | figures
