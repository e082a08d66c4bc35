"""The same problem with far fewer unknowns, where a first answer costs little.

It is on the grid that a mesh was halved from; or, for a large mesh that was made whole, on linear elements.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from popfem.meshes import landscape
from popfem.meshes.evaluation import in_cells
from popfem.problems.spatial.problem import Problem
from popfem.runtime.progress import quietly, report
from popfem.solvers.system import System


def has_coarse(problem: Problem) -> bool:
    """Whether there is such a problem, and it is worth solving first."""
    domain, basis = problem.domain, problem.basis
    large = domain.dimension == 2 and basis.count >= 4 * landscape.COARSE_UNKNOWNS
    return bool(domain.halvings or (large and basis.degree > 1 and domain.layer.treatment == "none"))


def starts_from_coarse(problem: Problem) -> bool:
    """Whether Newton's method will look for a steady state beside that of the coarse problem."""
    nonlinear_and_steady = not (problem.time or problem.equation.is_linear)
    return has_coarse(problem) and problem.method.nonlinear == "newton" and nonlinear_and_steady


@contextmanager
def coarse_problem(fine: Problem) -> Iterator[tuple[Problem, System]]:
    """That problem and its system, with the present parameters. Collective."""
    report("Solving coarsely first")
    coarse = fine.rebuilt(fine.domain.hierarchy[-1], fine.basis.degree if fine.domain.halvings else 1)
    with quietly(), coarse.system(whole=starts_from_coarse(fine)) as system:
        yield coarse, system


def carried(coarse: Problem, unknowns: np.ndarray, fine: Problem) -> np.ndarray:
    """This rank's fine unknowns for the function that has these coarse ones."""
    halvings, found = fine.domain.halvings - coarse.domain.halvings, []
    for source, own, target in zip(coarse.basis.parts, coarse.basis.split(unknowns), fine.basis.parts, strict=True):
        nodes = fine.domain.cell_map.in_descendants(target.space.element.interpolation_points, halvings)
        values = np.empty(len(target.weight_at_nodes))
        values[target.space.dofmap.list.ravel()] = in_cells(source.function(own), nodes).ravel()
        found.append(values[: target.size])
    return fine.basis.joined(found)
