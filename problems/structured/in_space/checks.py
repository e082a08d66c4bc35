"""The rates of a case with ages and space, sampled over age and checked. No DOLFINx is needed."""

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.fields import entries_of
from popfem.cases.formulas import PythonRate
from popfem.cases.loading import located
from popfem.meshes.landscape import Landscape
from popfem.meshes.quadrature import gauss_on
from popfem.problems.scope import NOT_NEGATIVE, Scope
from popfem.problems.spatial.checks import checked_landscape, habitat_samples
from popfem.problems.structured.cells import foreseen_warnings, table_warnings
from popfem.runtime.errors import InputError

_PLACES = 300  # sampled in each habitat


def aged_landscape(case: AgeDispersalCase) -> Landscape:
    """The landscape of a case whose rates make sense on it, with the warnings that can be foreseen."""
    check_over_age(case, landscape := checked_landscape(case, most_halvings=0))
    landscape.grid.warnings += table_warnings(case) + foreseen_warnings(case)
    return landscape


def check_over_age(case: AgeDispersalCase, landscape: Landscape) -> None:
    """Raise an InputError unless the sparse rates make sense at every age, in some cells of each habitat."""
    case = case.with_areas(landscape.grid.shapes)
    scope, centres = Scope(case), landscape.grid.nodes.mean(axis=1, keepdims=True)
    ages = gauss_on(np.linspace(0, case.age.max, case.age_cells + 1), 2)[0].reshape(-1, 1)
    for key, table in case.schedules.items() if landscape.habitats.patchwork and case.age.open else ():
        if table.ages[np.isfinite(table.ages)].max() > case.age.max:
            message = "has rows past age.max, which habitats of pixels cannot follow. Raise age.max to its last age."
            raise InputError(located(case.path, key, message))
    transfers = [("transfer", key, rate) for key, rate in case.formulas() if key.startswith("transfer.")]
    for habitat, inside, cells in habitat_samples(case, landscape, centres):
        points = np.concatenate(
            [some[:: 1 + len(some) // _PLACES, 0] for some in (inside[cells >= 0], inside[cells < 0])]
        )
        rates = [(name, *case.rate_in(habitat, name, kind)) for name in case.rate_names for kind in case.kinds]
        for name, key, rate in [*rates, *transfers]:
            for _, entry in entries_of(rate):
                may_be_tensor = isinstance(rate, tuple) or (isinstance(entry, PythonRate) and name == "diffusion")
                limit = None if name in ("drift", "source") or may_be_tensor else NOT_NEGATIVE
                scope.checked(key, entry, limit, points[: None if scope.names(key, entry) & {"x", "y"} else 1], a=ages)
