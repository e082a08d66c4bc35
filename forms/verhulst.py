"""Dispersal with Verhulst's growth, which is the parabolic equation with two more terms:

    u_t = div(D grad u) − div(V u) + λ u (1 − u/K) − b u + f.

Its weak form is, for every test function v that vanishes where u is fixed,

    ∫ u_t v dx + ∫ (D grad u − V u)·grad v dx − ∫ (λ u (1 − u/K) − b u + f) v dx + Σ ∫ (loss·u − influx) v ds = 0.

The advective form has ∫ (V·grad u) v dx in place of −∫ V u·grad v dx.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import ufl

from popfem.forms.equation import Densities, Flux, Gain, Term
from popfem.forms.formulas import Expr
from popfem.forms.interactions import taxis
from popfem.forms.parabolic import ParabolicRates, Rate, parabolic

_UNDERSHOOT = 0.01  # of the capacity


@dataclass(frozen=True)
class Rates(ParabolicRates):
    """The parabolic equation's rates, with V, λ and ``crowding``, which is 1/K and so zero where there is no K.

    ``restoring`` is for problems whose true solution cannot be negative, and keeps an undershoot from running away.
    ``taxis`` has χ for each species or raster whose gradient this one follows, and ``slopes`` the rasters' gradients.
    """

    drift: Rate | None = None
    growth: Rate | None = None
    crowding: Rate | None = None
    advective: bool = False
    restoring: bool = False
    taxis: Mapping[str, Rate] = field(default_factory=dict)
    slopes: Mapping[str, Expr] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Growth(Gain):
    """λ u (1 − u/K), with its λ and its 1/K. Searches start from K, which the value alone does not show."""

    rate: Rate
    crowding: Rate | None


def verhulst(rates: Rates, of: str = "u") -> list[Term]:
    """The terms of the equation above, for the component with this name."""
    terms = parabolic(rates, of)
    if (drift := rates.drift) and rates.advective:
        terms.append(Gain("drift", of, lambda u: -ufl.dot(drift(u.in_rates(of)), ufl.grad(u[of]))))
    elif drift:
        terms.append(Flux("drift", of, lambda u: drift(u.in_rates(of)) * u[of]))
    if growth := rates.growth:
        terms.append(Growth("growth", of, lambda u: _growth(growth, rates, u, of), growth, rates.crowding))
    return terms + taxis(rates.taxis, of, rates.slopes)


def _growth(growth: Rate, rates: Rates, u: Densities, of: str) -> Expr:
    """λ u (1 − u/K), or λ u without a capacity.

    Below zero the term would drive u to −∞. Where it is to restore, an undershoot deeper than 1% of K crowds itself so
    strongly that it stops at 2%. Smaller ones are left alone: turning them positive would seed a false front.

    Picard's method needs it linear in u. Whichever part of it adds individuals is then taken at the last iterate,
    for were that part taken at u, the iteration would collapse to zero.
    """
    last = u.in_rates(of)

    def logistic(parents: Expr, crowd: Expr) -> Expr:
        if not rates.crowding:
            return growth(last) * parents
        filled = rates.crowding(last) * crowd
        if rates.restoring:
            deep = ufl.And(ufl.gt(growth(last), 0), ufl.lt(filled, -_UNDERSHOOT))
            filled = ufl.conditional(deep, -(filled + _UNDERSHOOT) / _UNDERSHOOT - _UNDERSHOOT, filled)
        return growth(last) * parents * (1 - filled)

    if u.last is None:
        return logistic(u[of], u[of])
    return ufl.conditional(ufl.gt(growth(last), 0), logistic(last, u[of]), logistic(u[of], last))
