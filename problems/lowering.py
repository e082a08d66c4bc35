"""From a case to its model. This is the one place that asks what kind of case it has.

Each kind is imported only when it is needed, and a description needs no DOLFINx.
"""

from typing import TYPE_CHECKING, Any

from popfem.cases.age import AgeCase
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.base import Case
from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import Mistake
from popfem.cases.loading import located
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import alone

if TYPE_CHECKING:
    from popfem.meshes.landscape import Landscape
    from popfem.problems.checkpoints import Checkpoints
    from popfem.problems.model import CaseModel


def lower(case: Case, checkpoints: "Checkpoints | None" = None) -> "CaseModel":
    """The model of a case. DOLFINx must have been loaded."""
    if isinstance(case, AgeCase):
        from popfem.problems.structured.alone.model import AgesAlone

        return AgesAlone(case, checkpoints)
    if isinstance(case, AgeDispersalCase):
        from popfem.problems.structured.in_space.model import AgesInSpace

        return AgesInSpace(case, checkpoints)
    from popfem.problems.spatial.model import DispersalModel

    assert isinstance(case, DispersalCase)
    return DispersalModel(case, checkpoints)


def journeys(case: Case, targets: list[str]) -> "CaseModel":
    """The model of the journeys to some edges, habitats or zones. DOLFINx must have been loaded."""
    if case.last_age or not isinstance(case, DispersalCase):
        message = 'must be "dispersal" for journeys. Write the stages of life as species, joined by transfers.'
        raise InputError(located(case.path, "model", message))
    try:
        case.require_individuals("a journey")
    except Mistake as mistake:
        raise InputError(located(case.path, mistake.key, str(mistake))) from None
    from popfem.problems.spatial.connectivity import Connectivity

    return Connectivity(case, targets)


def describe(case: Case) -> tuple[dict[str, Any], "Landscape | None"]:
    """A case's description, and its landscape if it has one. For one rank."""
    if isinstance(case, AgeCase):
        from popfem.problems.structured.alone.description import describe_ages

        return _with_samples(case, describe_ages(case), None), None
    from popfem.problems.spatial.checks import checked_landscape
    from popfem.problems.spatial.description import describe_landscape
    from popfem.problems.structured.in_space.checks import aged_landscape

    assert isinstance(case, DispersalCase)
    landscape = aged_landscape(case) if isinstance(case, AgeDispersalCase) else checked_landscape(case)
    return _with_samples(case, describe_landscape(case, landscape), landscape), landscape


def _with_samples(case: Case, summary: dict[str, Any], landscape: "Landscape | None") -> dict[str, Any]:
    """A description, with the count and the warnings of any samples, which are checked as a fit would check them."""
    if not case.fit:
        return summary
    from popfem.meshes.locate import locate
    from popfem.problems.sampling import samples_of

    with alone():
        if landscape:
            grid = landscape.grid
            samples = samples_of(case, grid.dimension, lambda points: locate(grid.cell_map, grid.nodes, points).found)
        else:
            samples = samples_of(case)
    return summary | {"samples": len(samples.values), "warnings": [*summary["warnings"], *samples.warnings]}
