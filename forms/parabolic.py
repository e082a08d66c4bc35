"""The nonlinear parabolic equation, in which every rate may depend on the place, the time and u itself:

    u_t = div(D grad u) − b u + f,    D grad u·n = influx − loss·u  on each open edge (Robin).

Its weak form is, for every test function v that vanishes where u is fixed,

    ∫ u_t v dx + ∫ D grad u·grad v dx + ∫ (b u − f) v dx + Σ ∫ (loss·u − influx) v ds = 0.

With D = u it is degenerate, and u behaves like the square root of the distance to an edge where u = 0.

With a preference w for some places, D grad u becomes D w grad(u/w). Under ecological diffusion it is w grad(D u/w).
The gradient is taken cell by cell, so the unknown must be chosen to keep what stands under it continuous.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import ufl

from popfem.forms.equation import BarrierGain, Densities, Diffusion, EdgeGain, Term, Vital
from popfem.forms.formulas import Expr

#: A rate in UFL, as a function of the density at which it is evaluated.
type Rate = Callable[[Expr], Expr]


@dataclass(frozen=True)
class OpenEdge:
    """The mark of an edge's facets, and its two rates."""

    mark: int
    influx: Rate | None = None
    loss: Rate | None = None


@dataclass(frozen=True)
class ParabolicRates:
    """D, which is a scalar or a tensor, then b and f; None where there is no such term. Edges go by their names."""

    diffusion: Rate
    mortality: Rate | None = None
    source: Rate | None = None
    edges: Mapping[str, OpenEdge] = field(default_factory=dict)
    preference: Expr | None = None
    ecological: bool = False
    hindrance: Expr | None = None  # a factor of the diffusive flux alone


def parabolic(rates: ParabolicRates, of: str = "u") -> list[Term]:
    """The terms of the equation above, for the component with this name."""
    terms: list[Term] = [Diffusion("diffusion", of, lambda u: _wandering(rates, u, of))]
    if mortality := rates.mortality:
        terms.append(Vital("deaths", of, lambda u: deaths(mortality(u.in_rates(of)), u[of])))
    if source := rates.source:
        terms.append(Vital("source", of, lambda u: source(u.in_rates(of))))
    return terms + [term for name, edge in rates.edges.items() for term in _through(f"edge {name}", edge, of)]


def _wandering(rates: ParabolicRates, u: Densities, of: str) -> Expr:
    diffusion, w = rates.diffusion(u.in_rates(of)), 1 if rates.preference is None else rates.preference
    flux = diffusive_flux(w, diffusion * u[of] / w) if rates.ecological else diffusive_flux(diffusion * w, u[of] / w)
    return flux if rates.hindrance is None else rates.hindrance * flux


def _through(name: str, edge: OpenEdge, of: str) -> list[Term]:
    terms: list[Term] = []
    if influx := edge.influx:
        terms.append(EdgeGain(name, of, lambda u: influx(u.in_rates(of)), edge.mark))
    if loss := edge.loss:
        terms.append(EdgeGain(name, of, lambda u: deaths(loss(u.in_rates(of)), u[of]), edge.mark))
    return terms


def barrier(name: str, mark: int, permeability: Rate, survival: Rate, of: str) -> list[Term]:
    """On each side p u try to cross, and the share s of them arrive. That is the whole flux there:

    −flux·n = s p u(other side) − p u.
    """

    def leaving(u: Densities) -> Expr:
        return deaths(permeability(u.in_rates(of)), u[of])

    return [
        BarrierGain(f"leaving {name}", of, leaving, mark),
        BarrierGain(f"crossing {name}", of, lambda u: -survival(u.in_rates(of)) * leaving(u), mark, across=True),
    ]


def diffusive_flux(diffusion: Expr, u: Expr) -> Expr:
    """Fick's flux −D grad u, for a scalar or tensor D."""
    return -diffusion * ufl.grad(u)


def deaths(mortality: Expr, u: Expr) -> Expr:
    """The gain −b u."""
    return -mortality * u


def screened_laplacian(screening: Expr, u: Expr, v: Expr) -> Expr:
    """grad u·grad v + s u v: the steady integrand with D = 1 and b = s, which gives smooth auxiliary fields."""
    return -ufl.dot(diffusive_flux(1, u), ufl.grad(v)) - deaths(screening, u) * v
