"""The terms of Lotka-McKendrick's equation, u_t + u_a + μ u = f with u(0, t) = ∫ β u da.

The mesh's coordinates are age and time, so ageing is transport along (1, 1).
"""

import ufl

from popfem.forms.dispersal import deaths
from popfem.forms.formulas import Expr

_AGEING = ufl.as_vector([1.0, 1.0])


def ageing(u: Expr) -> Expr:
    """u_t + u_a."""
    return ufl.dot(_AGEING, ufl.grad(u))


def ageing_in_cell(u: Expr, v: Expr) -> Expr:
    """(u_t + u_a) v after integration by parts."""
    return -u * ageing(v)


def outflow(u: Expr, normal: Expr) -> Expr:
    """The individuals that leave a cell through a side. None cross a characteristic."""
    return ufl.max_value(ufl.dot(_AGEING, normal), 0) * u


def upwind_flux(u: Expr, v: Expr, normal: Expr) -> Expr:
    """On a side between two cells: what leaves the younger one enters the older."""
    return ufl.jump(outflow(u, normal)) * ufl.jump(v)


def births(fertility: Expr, u: Expr) -> Expr:
    """β u, whose integral over age is the birth rate."""
    return fertility * u


def missing_source(mortality: Expr, u: Expr, step: Expr) -> Expr:
    """The f that makes u a solution, when the coordinates count steps of this length."""
    return ageing(u) / step - deaths(mortality, u)
