"""The same problem on the grid that a mesh was halved from, where a first answer costs almost nothing."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from popfem.problems.dispersal.density import in_cells
from popfem.problems.dispersal.model import SPARSE, Model
from popfem.problems.dispersal.survey import Surveyor
from popfem.runtime.progress import quietly, report
from popfem.solvers.system import System


def starts_from_coarse(model: Model) -> bool:
    """Whether Newton's method will look for a steady state beside that of a coarser mesh."""
    case = model.case
    return bool(model.domain.halvings) and case.method.nonlinear == "newton" and not (case.time or case.linear)


@contextmanager
def coarse_problem(fine: Model) -> Iterator[tuple[Model, System, Surveyor]]:
    """A model with the present parameters on the coarsest domain of its hierarchy. Collective."""
    report("Solving on a coarser mesh")
    case = fine.case.with_parameters({name: fine.values[name] for name in fine.case.parameters})
    model = Model(case, fine.domain.hierarchy[-1])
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
