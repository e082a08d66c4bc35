"""The treatments of a square-root layer, side by side on one case."""

from typing import Any

from popfem.analyses.convergence import study
from popfem.cases.base import Case
from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import load
from popfem.problems.lowering import lower
from popfem.problems.spatial.checks import checked_landscape
from popfem.problems.spatial.layers import TREATMENTS, NothingToTreatError
from popfem.runtime.errors import InputError, PopfemError
from popfem.runtime.parallel import on_root

_OTHERS = "To compare options, use `popfem scenarios`; and to compare meshes, `popfem converge`."


def compare_treatments(case: Case, levels: int) -> dict[str, Any]:
    """A convergence study under each treatment; one that cannot be used is a warning. Collective."""
    if type(case) is not DispersalCase:
        raise InputError(f"There are treatments to compare for dispersal only. {_OTHERS}")
    if len(case.species) > 1:
        raise InputError(f"There are treatments to compare only for one species. {_OTHERS}")
    try:
        method = case.method.model_copy(update={"layer": "refined"})
        on_root(lambda: checked_landscape(case.model_copy(update={"method": method})))
    except NothingToTreatError as error:
        raise NothingToTreatError(f"{error} `popfem compare` is for square-root layers. {_OTHERS}") from None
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
