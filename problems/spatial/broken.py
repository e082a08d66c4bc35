"""Results in elements that may jump between cells: a local total over age, or the density that an event leaves."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.meshes.evaluation import in_cells
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.events import EventMap
from popfem.problems.spatial.joint import JointSpace
from popfem.problems.spatial.problem import Problem
from popfem.runtime.compiler import compile_form
from popfem.solvers.linear_solver import solve_homogeneous


def broken_space(basis: DensitySpace, quadrature: int) -> DensitySpace:
    """The same elements without their continuity, which count by a rule of this degree. Collective."""
    parts = [DensitySpace(one.domain, one.degree, True, one.preference) for one in basis.parts]
    for part in parts:
        part.quadrature = quadrature
    return JointSpace(dict(zip(basis.names, parts, strict=True))) if isinstance(basis, JointSpace) else parts[0]


def for_results(problem: Problem, broken: DensitySpace, **changes: Any) -> Problem:
    """The problem in such a space, to be measured and not solved. Its survey stays as it is now. Collective."""

    def on(part: Problem, basis: DensitySpace) -> Problem:
        survey = part.survey()
        return replace(part, basis=basis, survey=lambda *_: survey, **changes)  # type: ignore[arg-type]

    parts = list(map(on, problem.parts, broken.parts))
    return replace(parts[0], basis=broken, species=parts if problem.species else ())


def embedded(unknowns: np.ndarray, basis: DensitySpace, broken: DensitySpace) -> np.ndarray:
    """The unknowns in such a space of the same function. Collective."""
    arrays = []
    for own, part in zip(basis.functions(basis.function(unknowns[: basis.size])), broken.parts, strict=True):
        arrays.append(values := np.zeros(part.size))
        values[part.space.dofmap.list] = in_cells(own, part.space.element.interpolation_points)
    return broken.joined(arrays)


def just_after(problem: Problem, jump: EventMap, before: np.ndarray) -> Problem | None:
    """The problem in such a space, with what a jump makes of a state as its equation's unknowns. Collective.

    Continuous elements would smear the edge of the place where it acts. None if they need not, or cannot, be left.
    """
    basis = problem.basis
    if jump.releases.sources or basis.distance is not None or all(part.discontinuous for part in basis.parts):
        return None
    broken, unknowns = broken_space(basis, basis.parts[0].quadrature), problem.equation.unknowns
    equation, kept = (
        replace(problem.equation, unknowns=fem.Function(broken.space), supg={}, terms=[]),
        unknowns.x.array.copy(),
    )
    basis.function(before, unknowns)
    forms = (compile_form(equation.mass(one)) for one in (None, jump.densities))
    equation.unknowns.x.array[:] = solve_homogeneous(next(forms), next(forms), np.zeros(0, dtype=int))
    unknowns.x.array[:] = kept
    return for_results(problem, broken, equation=equation)
