"""How fast a small change of the population grows."""

from dataclasses import dataclass, field, replace

import numpy as np
import ufl
from dolfinx import fem

from popfem.forms.dispersal import screened_laplacian
from popfem.forms.formulas import Expr
from popfem.problems.dispersal.coarse import carried, coarse_problem, has_coarse
from popfem.problems.dispersal.model import SPARSE, Model
from popfem.problems.dispersal.rates import cellwise
from popfem.problems.dispersal.survey import Survey, Surveyor
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, largest
from popfem.runtime.progress import report
from popfem.solvers.eigenvalues import Eigenvalue, polished, principal_eigenvalue
from popfem.solvers.linear import solve_homogeneous
from popfem.solvers.system import System, peak

_NIL = 1e-40  # a rate this small is left over from SPARSE


@dataclass
class Findings:
    """What a solve learnt besides the density. ``route`` says in words how that was reached."""

    route: str = ""
    iterations: int = 0
    growth_rate: float | None = None
    warnings: list[str] = field(default_factory=list)


def is_fed(system: System) -> bool:
    """Whether sources or edges bring individuals in, so that u = 0 is no solution."""
    system.state = 0.0
    return anywhere(system.state != 0) or anywhere(np.abs(system.residual()) > 0)


def invasion(system: System, surveyor: Surveyor, findings: Findings) -> Eigenvalue | None:
    """The growth rate of a sparse population. It goes into the findings, with any doubt about it."""
    report("Finding the growth rate of a sparse population")
    system.assign(np.sqrt(SPARSE))
    denser = surveyor().slope
    system.assign(SPARSE)
    survey = surveyor()
    found: Eigenvalue | None
    if survey.pace < _NIL:  # nothing moves when sparse, so the best place sets the rate
        found = Eigenvalue(largest(survey.slope), _NIL, True)
    else:
        found = _from_coarse(system, survey) or growth_of_changes(system, survey)
    if found is None or not np.isfinite(found.value):
        findings.warnings.append("The growth rate is missing: the eigenvalue solver could not find it.")
        return None
    findings.growth_rate = found.value if abs(found.value) > found.noise else 0.0
    if peak(denser - survey.slope) > 1e-3 * peak(survey.slope) > _NIL:
        findings.warnings.append(
            "Growth per head has no limit as u falls to zero, so only the sign of growth_rate means anything."
        )
    elif not found.reliable:
        findings.warnings.append(
            "The growth rate may be wrong: its mode is not resolved on this mesh. Use smaller cells."
        )
    return found


def _from_coarse(system: System, survey: Survey) -> Eigenvalue | None:
    """The growth rate of a sparse population, if the coarse problem comes close enough to start from."""
    fine = survey.model
    if not (has_coarse(fine) and system.solver.iterative):
        return None
    with coarse_problem(fine) as (_, coarse, surveyor):
        near = growth_of_changes(coarse, surveyor())
        if near is None or near.mode is None or not near.reliable:
            return None
        tilt = None if near.tilt is None else carried(coarse, near.tilt, fine)
        near = replace(near, mode=carried(coarse, near.mode, fine), tilt=tilt)
    return polished(system, near, 0.1 * survey.pace)


def growth_of_changes(system: System, survey: Survey) -> Eigenvalue | None:
    """The principal eigenvalue at the current density, at which ``survey`` was taken.

    Movement only spreads individuals or loses them, so the fastest local growth bounds it from above.
    """
    ceiling = largest(survey.slope)
    if not np.isfinite(ceiling + survey.pace):
        return None
    return principal_eigenvalue(system, ceiling, 0.1 * survey.pace, tilt_of_modes(survey))


def tilt_of_modes(survey: Survey) -> np.ndarray | None:
    """V·x/2D, the logarithm of the factor by which drift skews a mode; None if that is mild."""
    model = survey.model
    if model.rates.drift is None or not largest(np.abs(slope := survey.tilt())) * model.domain.extent > 5:
        return None
    load = ufl.dot(cellwise(model.domain, slope), ufl.grad(ufl.TestFunction(model.space)))
    return smooth_field(model, load, 1e-4, [])


def smooth_field(model: Model, load: Expr, screening: float, fixed: list) -> np.ndarray:
    """This rank's unknowns of w, where −Δw + screening·w/L² = load and L is the extent of the domain."""
    trial, v = ufl.TrialFunction(model.space), ufl.TestFunction(model.space)
    bilinear = screened_laplacian(model.symbols.number(screening / model.domain.extent**2), trial, v)
    smooth = fem.Function(model.space)
    solve_homogeneous(compile_form(bilinear * model.dx), compile_form(load * model.dx), fixed, smooth)
    return np.array(smooth.x.array[: model.size])
