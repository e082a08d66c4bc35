"""The same problem with far fewer unknowns, where a first answer costs little.

It is on the grid that a mesh was halved from; or, for a large mesh that was made whole, on linear elements.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from popfem.meshes import landscape
from popfem.problems.dispersal.density import in_cells
from popfem.problems.dispersal.model import SPARSE, Model
from popfem.problems.dispersal.survey import Surveyor
from popfem.runtime.progress import quietly, report
from popfem.solvers.system import System


def has_coarse(model: Model) -> bool:
    """Whether there is such a problem, and it is worth solving first."""
    domain = model.domain
    large = domain.dimension == 2 and model.space.dofmap.index_map.size_global >= 4 * landscape.COARSE_UNKNOWNS
    return bool(domain.halvings or (large and model.case.method.degree > 1 and domain.layer.treatment == "none"))


def starts_from_coarse(model: Model) -> bool:
    """Whether Newton's method will look for a steady state beside that of the coarse problem."""
    case = model.case
    return has_coarse(model) and case.method.nonlinear == "newton" and not (case.time or case.linear)


@contextmanager
def coarse_problem(fine: Model) -> Iterator[tuple[Model, System, Surveyor]]:
    """Its model, with the present parameters. Collective."""
    report("Solving coarsely first")
    case = fine.case.with_parameters({name: fine.values[name] for name in fine.case.parameters})
    model = Model(case if fine.domain.halvings else case.with_degree(1), fine.domain.hierarchy[-1])
    surveyor = Surveyor(model)
    model.unknowns.x.array[:] = SPARSE
    with quietly(), model.system(surveyor().offset, whole=starts_from_coarse(fine)) as system:
        yield model, system, surveyor


def carried(system: System, unknowns: np.ndarray, fine: Model) -> np.ndarray:
    """This rank's fine unknowns for the function with these coarse ones, which it leaves in the system."""
    system.assign(unknowns)
    nodes = fine.domain.cell_map.in_descendants(fine.space.element.interpolation_points, fine.domain.halvings)
    found = np.empty(len(fine.unknowns.x.array))
    found[fine.space.dofmap.list.ravel()] = in_cells(system.function, nodes).ravel()
    return found[: fine.size]
