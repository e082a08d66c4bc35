"""The rates of a case with ages and space, sampled over age and checked. No DOLFINx is needed."""

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.fields import entries_of
from popfem.cases.formulas import PythonRate
from popfem.meshes.landscape import Landscape
from popfem.meshes.quadrature import gauss_on
from popfem.problems.scope import NOT_NEGATIVE, Scope

_PLACES = 300  # sampled in each habitat


def check_over_age(case: AgeDispersalCase, landscape: Landscape) -> None:
    """Raise an InputError unless the sparse rates make sense at every age, in some cells of each habitat."""
    scope, centres = Scope(case), landscape.grid.nodes.mean(axis=1)
    ages = gauss_on(np.linspace(0, case.age.max, case.age_cells + 1), 2)[0].reshape(-1, 1)
    for mark, habitat in enumerate([None, *landscape.habitats.names]):
        cells = np.flatnonzero(landscape.habitats.marks == mark)
        points = centres[cells[:: 1 + len(cells) // _PLACES]]
        for name in case.rate_names if len(cells) else ():
            key, rate = case.rate_in(habitat, name)
            for _, entry in entries_of(rate):
                may_be_tensor = isinstance(rate, tuple) or (isinstance(entry, PythonRate) and name == "diffusion")
                limit = None if name in ("drift", "source") or may_be_tensor else NOT_NEGATIVE
                scope.checked(key, entry, limit, points[: None if scope.names(key, entry) & {"x", "y"} else 1], a=ages)
