"""The terms of the dispersal equation,

    u_t = −div(flux) + gains,    flux = −D grad u + V u,    gains = λ u (1 − u/K) − b u + f.

The weak form, the stabilisation, manufactured sources and the balance sheet are all built from these.
"""

from dataclasses import dataclass

import ufl

from popfem.forms.formulas import Expr


@dataclass(frozen=True)
class Coefficients:
    """The rates, in UFL; None where the case has no such term. ``crowding`` is 1/K."""

    diffusion: Expr
    drift: Expr | None = None
    growth: Expr | None = None
    crowding: Expr | None = None
    mortality: Expr | None = None
    source: Expr | None = None
    advective: bool = False


def diffusive_flux(diffusion: Expr, u: Expr) -> Expr:
    """−D grad u, for a scalar or tensor D."""
    return -diffusion * ufl.grad(u)


def drift_flux(drift: Expr, u: Expr) -> Expr:
    """V u."""
    return drift * u


def advection(drift: Expr, u: Expr) -> Expr:
    """−V·grad u, which stands for −div(V u) in the advective form."""
    return -ufl.dot(drift, ufl.grad(u))


def verhulst(growth: Expr, crowding: Expr | None, parents: Expr, crowd: Expr) -> Expr:
    """λ u (1 − u/K), with the first u as ``parents`` and the second as ``crowd``; λ u without a capacity."""
    return growth * parents * (1 if crowding is None else 1 - crowding * crowd)


def deaths(mortality: Expr, u: Expr) -> Expr:
    """−b u."""
    return -mortality * u


def edge_outflow(influx: Expr, loss: Expr, u: Expr) -> Expr:
    """loss·u − influx, per unit length of edge."""
    return loss * u - influx


def flux(rates: Coefficients, u: Expr) -> Expr:
    """The flux that is continuous between habitats and is prescribed on edges."""
    if rates.drift is None or rates.advective:
        return diffusive_flux(rates.diffusion, u)
    return diffusive_flux(rates.diffusion, u) + drift_flux(rates.drift, u)


def reactions(rates: Coefficients, u: Expr, frozen: Expr | None = None) -> dict[str, Expr]:
    """Growth, deaths and sources, each as a gain per unit area and time.

    With ``frozen``, growth is linear in u as Picard's method needs: whichever part of it adds individuals
    is taken at the frozen density. Were it taken at u, the iteration would collapse to zero.
    """
    terms = {}
    if rates.growth is not None:
        terms["growth"] = verhulst(rates.growth, rates.crowding, u, u)
        if frozen is not None:
            terms["growth"] = ufl.conditional(
                ufl.gt(rates.growth, 0),
                verhulst(rates.growth, rates.crowding, frozen, u),
                verhulst(rates.growth, rates.crowding, u, frozen),
            )
    if rates.mortality is not None:
        terms["deaths"] = deaths(rates.mortality, u)
    if rates.source is not None:
        terms["source"] = rates.source
    return terms


def gains(rates: Coefficients, u: Expr, frozen: Expr | None = None) -> dict[str, Expr]:
    """Every term that is not the divergence of the flux."""
    terms = reactions(rates, u, frozen)
    if rates.drift is not None and rates.advective:
        terms["drift"] = advection(rates.drift, u)
    return terms


def rate_of_change(rates: Coefficients, u: Expr, frozen: Expr | None = None) -> Expr:
    """u_t in strong form."""
    return -ufl.div(flux(rates, u)) + sum(gains(rates, u, frozen).values())


def weak_loss(rates: Coefficients, u: Expr, v: Expr, frozen: Expr | None = None) -> Expr:
    """The integrand of −u_t v after integration by parts, less the outflow through the edges."""
    return -ufl.dot(flux(rates, u), ufl.grad(v)) - sum(gains(rates, u, frozen).values()) * v


def upwind_weight(offset: Expr, v: Expr) -> Expr:
    """τV·grad v, given τV: what SUPG adds to the test function. It multiplies the whole strong residual."""
    return ufl.dot(offset, ufl.grad(v))


def screened_laplacian(screening: Expr, u: Expr, v: Expr) -> Expr:
    """grad u·grad v + s u v, for smooth auxiliary fields."""
    return -ufl.dot(diffusive_flux(1, u), ufl.grad(v)) - deaths(screening, u) * v
