"""Solving or describing a case of any model. Each model is imported only when it is needed."""

import importlib
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from popfem.cases.age import AgeCase
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.base import Case
from popfem.cases.dispersal import DispersalCase
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Solution

if TYPE_CHECKING:
    from popfem.meshes.landscape import Landscape
    from popfem.problems.checkpoints import Checkpoints


def solve(
    case: Case, resolution: Resolution, checkpoints: "Checkpoints | None" = None, earlier: Any = None
) -> Solution:
    """Solve a case once, at this resolution. ``earlier`` is a solution or a mesh to start from. Collective."""
    applied = resolution.applied(case)
    if resolution.mesh and checkpoints and not checkpoints.is_graded():
        applied = applied.model_copy(update={"mesh": applied.mesh.ungraded()})
    solution: Solution
    if isinstance(case, AgeCase):
        from popfem.problems.age.solve import solve_age

        solution = solve_age(applied, resolution, checkpoints)
    elif isinstance(case, AgeDispersalCase):
        from popfem.problems.age_dispersal.solve import solve_age_dispersal

        solution = solve_age_dispersal(applied, resolution, checkpoints, earlier)
    else:
        from popfem.problems.dispersal.solve import solve_dispersal

        solution = solve_dispersal(applied, resolution, checkpoints, earlier)
    solution.case = case
    return solution


def describe(case: Case) -> tuple[dict[str, Any], "Landscape | None"]:
    """A case's description, and its landscape if it has one. For one rank; it needs no DOLFINx."""
    if isinstance(case, AgeCase):
        from popfem.problems.age.description import describe as describe_ages

        return describe_ages(case), None
    from popfem.problems.dispersal.checks import checked_landscape
    from popfem.problems.dispersal.description import describe as describe_landscape

    assert isinstance(case, DispersalCase)
    if isinstance(case, AgeDispersalCase):
        from popfem.problems.age.checks import foreseen_warnings, table_warnings
        from popfem.problems.age_dispersal.checks import check_over_age

        check_over_age(case, landscape := checked_landscape(case, most_halvings=0))
        landscape.grid.warnings += table_warnings(case) + foreseen_warnings(case)
    else:
        landscape = checked_landscape(case)
    return describe_landscape(case, landscape), landscape


def open_predictor(
    case: Any, names: list[str], resolution: Resolution, derivatives: bool
) -> AbstractContextManager[Any]:
    """A case made ready for repeated solves as these parameters change, and its samples. Collective."""
    module = importlib.import_module(f"popfem.problems.{case.model.replace('-', '_')}.prediction")
    predictor: AbstractContextManager[Any] = module.open_predictor(
        resolution.applied(case), names, resolution, derivatives
    )
    return predictor
