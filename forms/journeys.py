"""One individual's journey, in which movement, deaths and changes of stage count, and births do not.

With L the operator of that, the chance h of arriving and the mean time w/h of those who do obey

    L* h = 0,    L* w = −h,

with h = 1 and w = 0 on the target. Where u is the time spent per area on the way, those who arrive have the flux

    h · flux(u) + u D grad h,

which is the reactive current of transition path theory (E and Vanden-Eijnden, 2006).
"""

from dataclasses import replace
from typing import Any

import ufl

from popfem.forms.coefficients import reaction_jacobian, transport_coefficients
from popfem.forms.equation import Densities, Equation, Flux, Gain, Term, sum_of
from popfem.forms.formulas import Expr
from popfem.forms.interactions import TRANSFERS
from popfem.forms.lineages import may_be_births


def without_births(equation: Equation, sparse: Expr, scalar: Any) -> Equation:
    """An equation for one individual, at the ``sparse`` unknowns. ``scalar`` is any such space.

    Growth that is negative is still deaths, and a transfer gives at most one for each that it takes.
    """
    at = equation.named(sparse, equation.weight)

    def slope(term: Term, by: str) -> Expr:
        frozen = replace(term, value=lambda u: equation.if_uniform(term.value(u), u))
        return reaction_jacobian([frozen], term.component, at, scalar)[list(at).index(by)]

    def per_head(term: Term, rate: Expr, of: str) -> Term:
        return Gain(term.name, term.component, lambda u: rate * u[of])

    born = list(filter(may_be_births, equation.terms))
    arriving, leaving = ([term for term in equation.terms if term.name == name] for name in TRANSFERS)
    terms = [term for term in equation.terms if term not in (*born, *arriving)]
    terms += [per_head(term, ufl.min_value(slope(term, term.component), 0), term.component) for term in born]
    for come, gone in zip(arriving, leaving, strict=True):
        rate = ufl.min_value(slope(come, gone.component), -slope(gone, gone.component))
        terms.append(per_head(come, rate, gone.component))
    return replace(equation, terms=terms)


def arriving_flux(equation: Equation, sparse: Expr, scalar: Any, visits: Expr, chances: Expr) -> Expr:
    """The flux above, summed over the species, given the unknowns of u and of h."""
    at, u = (equation.named(one, equation.weight) for one in (sparse, visits))
    flux = ufl.zero(scalar.ufl_domain().geometric_dimension)
    for name, h in equation.tests(chances).items():
        weight = equation.weight[name] if isinstance(equation.weight, dict) else equation.weight
        diffusion = transport_coefficients(equation.terms, name, at, scalar, weight)[0]
        flux += h * sum_of(Flux, equation.terms, name, Densities(u, at)) + u[name] * diffusion * ufl.grad(h)
    return flux
