"""How fast a small change of the population grows."""

import numpy as np
import ufl
from dolfinx import fem

from popfem.forms.dispersal import screened_laplacian
from popfem.forms.formulas import Expr
from popfem.problems.dispersal.model import Model
from popfem.problems.dispersal.rates import cellwise
from popfem.problems.dispersal.survey import Survey
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest
from popfem.solvers.eigenvalues import Eigenvalue, principal_eigenvalue
from popfem.solvers.linear import solve_homogeneous
from popfem.solvers.system import System

#: Stands for u = 0, where the derivative of a rate such as √u is 0·∞.
SPARSE = 1e-100


def growth_of_changes(system: System, survey: Survey) -> Eigenvalue | None:
    """The principal eigenvalue at the current density, at which ``survey`` was taken.

    Movement only spreads individuals or loses them, so the fastest local growth bounds it from above.
    """
    model, tilt = survey.model, None
    ceiling = largest(survey.slope)
    if not np.isfinite(ceiling + survey.pace):
        return None
    if model.rates.drift is not None:
        slope = survey.tilt()
        if largest(np.abs(slope)) * model.domain.extent > 5:
            load = ufl.dot(cellwise(model.domain, slope), ufl.grad(ufl.TestFunction(model.space)))
            tilt = smooth_field(model, load, 1e-4, [])
    return principal_eigenvalue(system, ceiling, 0.1 * survey.pace, tilt)


def smooth_field(model: Model, load: Expr, screening: float, fixed: list) -> np.ndarray:
    """This rank's unknowns of w, where −Δw + screening·w/L² = load and L is the extent of the domain."""
    trial, v = ufl.TrialFunction(model.space), ufl.TestFunction(model.space)
    bilinear = screened_laplacian(model.symbols.number(screening / model.domain.extent**2), trial, v)
    field = fem.Function(model.space)
    solve_homogeneous(compile_form(bilinear * model.dx), compile_form(load * model.dx), fixed, field)
    return np.array(field.x.array[: model.size])
