"""What the searches for the long run share: their record, tests of an equation, and the scaling of modes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from popfem.forms.formulas import Expr
from popfem.forms.parabolic import screened_laplacian
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.survey import Survey
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, largest
from popfem.solvers.eigenvalues import Eigenvalue
from popfem.solvers.linear import peak
from popfem.solvers.linear_solver import solve_homogeneous
from popfem.solvers.nonlinear import Outcome, newton
from popfem.solvers.system import System


@dataclass
class SolveRecord:
    """What a solve learnt besides the density. ``route`` says in words how that was reached."""

    route: str = ""
    iterations: int = 0
    growth_rate: float | None = None
    growth_rate_noise: float = 0.0  # the error that rounding, or a mode that the mesh does not resolve, may leave in it
    mode: Eigenvalue | None = None  # of the growth rate
    fastest: float | None = None  # under seasons: the fastest local growth of a sparse population at any time
    warnings: list[str] = field(default_factory=list)
    is_bistable: bool = False  # whether one of those says that a sparse population would die out
    #: With named species: whether the state is one of a family, the summary's entries on stability,
    #: each one's invasion rate, and the others without it.
    is_neutral: bool = False
    stability: dict[str, Any] = field(default_factory=dict)
    invasions: dict[str, Eigenvalue | None] = field(default_factory=dict)
    residents: dict[str, np.ndarray] = field(default_factory=dict)

    def take_fastest(self, rates: Sequence[Eigenvalue]) -> Eigenvalue:
        """Record the growth rate, given that of each group of species, and return the fastest."""
        fastest = max(rates, key=lambda one: one.value)
        self.growth_rate, self.mode = fastest.value, fastest
        self.growth_rate_noise = max(one.value - fastest.value + one.noise for one in rates)
        return fastest


def has_inflow(system: System) -> bool:
    """Whether sources or edges add or remove individuals even in an empty domain, so that u = 0 is no solution."""
    with system.kept():
        system.state = 0.0
        return anywhere(system.state != 0) or anywhere(np.abs(system.residual()) > 0)


def with_upwinding(problem: Problem, system: System, iterate: Callable[[], Outcome]) -> Outcome:
    """Iterate from the current state, and go on by Newton's method while the density calls for other upwinding."""
    problem.upwinding.follow(system)
    outcome = iterate()
    for _ in range(5):
        if outcome.failure or not problem.upwinding.follow(system):
            break
        again = newton(system)
        outcome = Outcome(outcome.iterations + again.iterations, again.failure)
    return outcome


def is_convex(problem: Problem, sparse: Iterable[Survey]) -> bool:
    """Whether there is one species, whose growth crowding only ever slows, given its surveys when sparse.

    It then has one stable state, and Newton's method descends to that from above.
    """
    is_logistic = len(problem.parts) == 1 and problem.survey.is_logistic
    return is_logistic and not any(anywhere(one.growth * one.crowding < 0) for one in sparse)


def similarity_scaling(problem: Problem, survey: Survey) -> np.ndarray | None:
    """V·x/2D at each unknown, the logarithm of the factor by which drift skews a mode; None if that is mild."""
    if problem.kernels:  # far-flung individuals keep it from falling so steeply
        return None
    if not problem.survey.drifts or not largest(np.abs(slope := survey.scaling_gradient())) * problem.domain.extent > 5:
        return None
    load = ufl.dot(problem.domain.cellwise(slope), ufl.grad(ufl.TestFunction(problem.basis.space)))
    return smooth_field(problem, load, 1e-4, problem.edges.unknowns[:0])


def joint_scaling(problem: Problem, parts: Sequence[Problem], surveys: Sequence[Survey]) -> np.ndarray | None:
    """That of the one among these species that drift skews most, for all the unknowns: those it feeds share it."""
    drifting = [one for one in zip(parts, surveys, strict=True) if one[0].survey.drifts]
    if not drifting:
        return None
    part, survey = max(drifting, key=lambda one: peak(one[1].scaling_gradient()))
    if (log_scaling := similarity_scaling(part, survey)) is None:
        return None
    by_cell, each = part.basis.function(log_scaling).x.array[part.basis.space.dofmap.list], []
    for basis in problem.basis.parts:
        values = np.empty(len(basis.weight_at_nodes))
        values[basis.space.dofmap.list] = by_cell
        each.append(values[: basis.size])
    return problem.basis.joined(each)


def smooth_field(problem: Problem, load: Expr, screening: float, fixed: np.ndarray) -> np.ndarray:
    """This rank's unknowns of w, where −Δw + screening·w/L² = load and L is the extent of the domain."""
    space, dx = problem.basis.space, problem.equation.dx
    screening = problem.scope.constant(screening / problem.domain.extent**2)
    bilinear = screened_laplacian(screening, ufl.TrialFunction(space), ufl.TestFunction(space))
    return solve_homogeneous(compile_form(bilinear * dx), compile_form(load * dx), fixed)
