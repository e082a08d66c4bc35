"""The terms that join species. With u the density of one and v that of another:

    taxis adds −div(χ u grad v) to u_t;    a transfer adds −r u to u_t, and y r u to v_t.

The rates of any term may depend on every species too.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import ufl

from popfem.forms.equation import Densities, Flux, Gain, Term
from popfem.forms.formulas import Expr
from popfem.forms.parabolic import Rate, deaths

TRANSFERS = ("transfer_in", "transfer_out")


def taxis_velocity(sensitivities: Mapping[str, Rate], of: str, u: Densities, slopes: Mapping[str, Expr]) -> Expr:
    """Σ χ grad v, over the v that this species follows. The gradients of rasters are given as ``slopes``."""
    each = [
        chi(u.in_rates(of)) * (slopes[name] if name in slopes else ufl.grad(u.in_rates(name)))
        for name, chi in sensitivities.items()
    ]
    return sum(each[1:], each[0])


def taxis(sensitivities: Mapping[str, Rate], of: str, slopes: Mapping[str, Expr]) -> list[Term]:
    """The flux of a species up the gradients of others, given χ for each; no term if it follows none."""
    return [Flux("taxis", of, lambda u: taxis_velocity(sensitivities, of, u, slopes) * u[of])] if sensitivities else []


def transfer(origin: str, to: str, rate: Rate, gain: Rate) -> list[Term]:
    """Each individual of ``origin`` is lost at this rate, and gives ``gain`` of the other species."""

    def lost(u: Densities) -> Expr:
        return deaths(rate(u.in_rates(origin)), u[origin])

    return [Gain(TRANSFERS[1], origin, lost), Gain(TRANSFERS[0], to, lambda u: -gain(u.in_rates(origin)) * lost(u))]


def at_densities(expression: Expr, symbols: Mapping[str, Expr], u: Densities) -> Expr:
    """An expression with each species' symbol replaced by its density."""
    return ufl.replace(expression, {one: u.in_rates(name) for name, one in symbols.items()}) if symbols else expression


def coupled(term: Term, symbols: Mapping[str, Expr]) -> Term:
    """A term whose rates hold the symbols of species, made to depend on the densities that it is given."""
    value: Callable[[Densities], Expr] = term.value
    return replace(term, value=lambda u: at_densities(value(u), symbols, u))
