"""How fast a small change of the population grows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl

from popfem.forms.dependence import degree_in
from popfem.forms.formulas import Expr
from popfem.forms.parabolic import screened_laplacian
from popfem.problems.dispersal.coarse import carried, coarse_problem, has_coarse
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.survey import SPARSE, Survey
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, largest
from popfem.runtime.progress import report
from popfem.solvers.eigenvalues import Eigenvalue, polished, principal_eigenvalue
from popfem.solvers.linear import peak
from popfem.solvers.linear_solver import solve_homogeneous
from popfem.solvers.system import System

_NIL = 1e-40  # a rate this small is left over from SPARSE


@dataclass
class Findings:
    """What a solve learnt besides the density. ``route`` says in words how that was reached."""

    route: str = ""
    iterations: int = 0
    growth_rate: float | None = None
    growth_rate_noise: float = 0.0  # the error that rounding, or a mode that the mesh does not resolve, may leave in it
    mode: np.ndarray | None = None  # of the growth rate, at this rank's unknowns
    fastest: float | None = None  # under seasons: the fastest local growth of a sparse population at any time
    warnings: list[str] = field(default_factory=list)
    #: With named species: whether the state is one of a family, the summary's entries on stability,
    #: each one's invasion rate, and the others without it.
    is_neutral: bool = False
    stability: dict[str, Any] = field(default_factory=dict)
    invasions: dict[str, Eigenvalue | None] = field(default_factory=dict)
    residents: dict[str, np.ndarray] = field(default_factory=dict)


def has_inflow(system: System) -> bool:
    """Whether sources or edges add or remove individuals even in an empty domain, so that u = 0 is no solution."""
    with system.kept():
        system.state = 0.0
        return anywhere(system.state != 0) or anywhere(np.abs(system.residual()) > 0)


def is_logistic(problem: Problem) -> bool:
    """Whether the equation of one species is linear but for Verhulst's term, with rates that do not depend on u."""
    equation, rates = problem.equation, problem.rates
    return equation.keeping(lambda term: term.name != "growth").is_linear and not any(
        degree_in(rate(equation.densities["u"]), equation.unknowns) for rate in (rates.growth, rates.crowding) if rate
    )


def invasion(problem: Problem, system: System, findings: Findings) -> Eigenvalue | None:
    """The growth rate of a sparse population. It goes into the findings, with any doubt about it."""
    report("Finding the growth rate of a sparse population")
    denser, survey = problem.survey(np.sqrt(SPARSE)).slope, problem.survey()
    found: Eigenvalue | None
    if survey.pace < _NIL:  # nothing moves when sparse, so the best place sets the rate
        found = Eigenvalue(largest(survey.slope), _NIL, True)
    elif largest(np.abs(survey.diffusion)) < _NIL:
        # Drift alone sweeps a sparse population out, or into a point, in a finite time. No eigenvalue describes that.
        if problem.output.growth_rate:
            findings.warnings.append(
                "There is no growth rate, as a sparse population only drifts, and does not diffuse."
            )
        return None
    else:
        with system.kept():
            system.assign(SPARSE)
            found = _from_coarse(problem, system, survey) or growth_of_changes(problem, system, survey)
    if found is None or not np.isfinite(found.value):
        findings.warnings.append("The growth rate is missing: the eigenvalue solver could not find it.")
        return None
    findings.growth_rate = found.value if abs(found.value) > found.noise else 0.0
    findings.mode, findings.growth_rate_noise = found.mode, found.noise
    if peak(denser - survey.slope) > 1e-3 * peak(survey.slope) > _NIL:
        findings.warnings.append(
            "Growth per head has no limit as u falls to zero, so only the sign of growth_rate means anything."
        )
    elif not found.reliable:
        findings.growth_rate_noise = max(abs(found.value), largest(survey.slope) - found.value)
    return found


def _from_coarse(fine: Problem, system: System, survey: Survey) -> Eigenvalue | None:
    """The growth rate of a sparse population, if the coarse problem comes close enough to start from."""
    if not (has_coarse(fine) and system.solver.iterative):
        return None
    with coarse_problem(fine) as (coarse, coarse_system):
        coarse_system.assign(SPARSE)
        near = growth_of_changes(coarse, coarse_system, coarse.survey())
    if near is None or near.mode is None or not near.reliable:
        return None
    tilt = None if near.tilt is None else carried(coarse, near.tilt, fine)
    return polished(system, replace(near, mode=carried(coarse, near.mode, fine), tilt=tilt), 0.1 * survey.pace)


def growth_of_changes(problem: Problem, system: System, survey: Survey) -> Eigenvalue | None:
    """The principal eigenvalue at the system's state, at which ``survey`` was taken; None if it cannot be found.

    Movement only spreads individuals or loses them, so the fastest local growth bounds it from above.
    """
    ceiling = largest(survey.slope)
    if not np.isfinite(ceiling + survey.pace):
        return None
    return principal_eigenvalue(system, ceiling, 0.1 * survey.pace, tilt_of_modes(problem, survey))


def tilt_of_modes(problem: Problem, survey: Survey) -> np.ndarray | None:
    """V·x/2D at each unknown, the logarithm of the factor by which drift skews a mode; None if that is mild."""
    if problem.rates.drift is None or not largest(np.abs(slope := survey.tilt())) * problem.domain.extent > 5:
        return None
    load = ufl.dot(problem.domain.cellwise(slope), ufl.grad(ufl.TestFunction(problem.basis.space)))
    return smooth_field(problem, load, 1e-4, problem.edges.unknowns[:0])


def tilt_of_species(problem: Problem, surveyed: list[tuple[Problem, Survey]]) -> np.ndarray | None:
    """That of the one among these species that drift skews most, for all the unknowns: those it feeds share it."""
    drifting = [one for one in surveyed if one[0].rates.drift]
    if not drifting:
        return None
    part, survey = max(drifting, key=lambda one: peak(one[1].tilt()))
    if (tilt := tilt_of_modes(part, survey)) is None:
        return None
    by_cell, each = part.basis.function(tilt).x.array[part.basis.space.dofmap.list], []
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
