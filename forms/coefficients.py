"""The diffusion, the drift and the reaction Jacobian of an equation, found by differentiating its terms.

With the flux q and the gain g of one component u, and with its rates held at the given densities,

    D = −∂q/∂(grad u),    V = ∂q/∂u − ∂g/∂(grad u).
"""

from collections.abc import Mapping, Sequence

import ufl
from ufl.algorithms import expand_derivatives

from popfem.forms.equation import Densities, Diffusion, Flux, Gain, Term, sum_of
from popfem.forms.formulas import Expr


def transport_coefficients(
    terms: Sequence[Term], of: str, at: Mapping[str, Expr], space: ufl.FunctionSpace, weight: Expr = 1
) -> tuple[Expr, Expr | None]:
    """D as a tensor, and V, which is None if no term can carry a drift. ``space`` is any scalar one on the mesh.

    Under a preference, u = weight · c with c continuous, and the gradient that counts is that of c.
    """
    trial, zero = ufl.Coefficient(space), ufl.zero(space.ufl_domain().geometric_dimension)
    value, gradient = ufl.variable(at[of] / weight), ufl.variable(ufl.grad(at[of] / weight))
    densities = Densities({**at, of: weight * trial}, at)

    def derivative(expression: Expr, by: Expr) -> Expr:
        expression = ufl.replace(expand_derivatives(ufl.as_ufl(expression)), {ufl.grad(trial): gradient, trial: value})
        return expand_derivatives(ufl.diff(expression, by) / weight)

    fluxes = [term for term in terms if isinstance(term, Flux) and term.component == of]
    flux = sum((term.value(densities) for term in fluxes), zero)
    carried = sum((term.value(densities) for term in fluxes if not isinstance(term, Diffusion)), zero)
    drift = derivative(carried, value) - derivative(sum_of(Gain, terms, of, densities), gradient)
    return -derivative(flux, gradient), None if isinstance(drift, ufl.classes.Zero) else drift


def reaction_jacobian(terms: Sequence[Term], of: str, at: Mapping[str, Expr], space: ufl.FunctionSpace) -> list[Expr]:
    """The derivative of one component's gains by each density, with the gradients held."""
    trials = {name: ufl.Coefficient(space) for name in at}
    values = {trials[name]: ufl.variable(density) for name, density in at.items()}
    gradients = {ufl.grad(trials[name]): ufl.grad(density) for name, density in at.items()}
    gains = expand_derivatives(ufl.as_ufl(sum_of(Gain, terms, of, Densities(trials))))
    gains = ufl.replace(gains, gradients | values)
    return [expand_derivatives(ufl.diff(gains, value)) for value in values.values()]
