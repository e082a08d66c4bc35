"""Lotka-McKendrick's equation by upwind discontinuous Galerkin, in age and time together:

    u_t + u_a + μ u = f,    u(0, t) = ∫ β u da.

The mesh covers one time step, and its coordinates count steps of length h in age and in time. So ageing is transport
along e = (1, 1). For every test function v,

    −∫ u e·grad v dx + ∫ [[(e·n)⁺ u]] [[v]] dS + ∫ (e·n)⁺ u v ds + h ∫ μ u v dx = ∫ u_in v ds + h ∫ f v dx.

Here [[ ]] is the jump between two cells, and u_in is what enters the step: the density at its start, and the births
at age 0.
"""

from dataclasses import dataclass
from typing import Any

import ufl

from popfem.forms.formulas import Expr
from popfem.forms.parabolic import deaths

_AGEING = ufl.as_vector([1.0, 1.0])


@dataclass(frozen=True)
class StepMeasures:
    """The cells, the inner sides that individuals cross, the whole boundary, and its parts where they enter."""

    dx: Any
    between: Any
    ds: Any
    entering: Any


def lotka_mckendrick(u: Expr, v: Expr, mortality: Expr, step: Expr, over: StepMeasures) -> Any:
    """The left side of the weak form above."""
    outflow = ufl.max_value(ufl.dot(_AGEING, ufl.FacetNormal(v.ufl_function_space().ufl_domain())), 0) * u
    return (
        -u * ageing(v) * over.dx
        + ufl.jump(outflow) * ufl.jump(v) * over.between
        + outflow * v * over.ds
        - step * deaths(mortality, u) * v * over.dx
    )


def inflow(entering: Expr, v: Expr, over: StepMeasures) -> Any:
    """The first term of its right side, ∫ u_in v ds."""
    return entering * v * over.entering


def gained(gain: Expr, v: Expr, over: StepMeasures) -> Any:
    """∫ gain·v dx. With the source f as the gain, and times h, it is the second term of the right side."""
    return gain * v * over.dx


def births(fertility: Expr, u: Expr) -> Expr:
    """β u, whose integral over age is u_in at age 0."""
    return fertility * u


def ageing(u: Expr) -> Expr:
    """e·grad u, which is h (u_t + u_a)."""
    return ufl.dot(_AGEING, ufl.grad(u))


def missing_source(mortality: Expr, u: Expr, step: Expr) -> Expr:
    """The f that makes u a solution."""
    return ageing(u) / step - deaths(mortality, u)
