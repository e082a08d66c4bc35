"""The adjoint of an equation M du/dt + F(u) = 0, for a figure that gains j(u) in each unit of time:

    −M* dz/dt + F_u* z = j_u.

It is where the Lagrangian j(u) − z·F(u) + (dz/dt)·M u is stationary in u. Any other derivative of that is the figure's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import ufl
from ufl.algorithms import expand_derivatives

from popfem.forms.equation import Equation, Nonlocal
from popfem.forms.formulas import Expr


def derivative_by(function: Expr, form: Any) -> Any:
    """The derivative of a functional by a function, as a linear form."""
    return expand_derivatives(ufl.derivative(form, function, ufl.TestFunction(function.ufl_function_space())))


def with_multipliers(
    form: Any, equation: Equation, nonlocals: Sequence[Nonlocal], new: Callable[[Any], Expr]
) -> tuple[Any, list[Nonlocal]]:
    """A functional with ∫ q λ added for each field w = K[q] that it uses, where λ = K*[its derivative by w].

    Its derivatives at fixed fields are then the whole ones. With it come those fields, and then their λ in reverse.
    ``new`` makes a function in a space.
    """
    used, multipliers = list[Nonlocal](), list[Nonlocal]()
    for field in reversed(nonlocals):
        if field.function in form.coefficients():
            space, value = field.function.ufl_function_space(), field.of(equation.densities)
            used.insert(0, replace(field, load=value * ufl.TestFunction(space) * equation.dx))
            if not (load := derivative_by(field.function, form)).empty():
                multipliers.append(replace(field, function=new(space), operator=field.operator.backward(), load=load))
                form += value * multipliers[-1].function * equation.dx
    return form, used + multipliers


@dataclass(frozen=True, eq=False)
class Adjoint(Equation):
    """The equation above in reversed time, at the state of ``forward``.

    ``parts`` are those of j − z·F: that of the terms which are linear and constant in time, if any, and the rest.
    """

    forward: Any = None
    parts: tuple[Any, Any] = (None, None)
    is_linear = True

    @classmethod
    def of(cls, forward: Equation, unknowns: Expr, gain: Any, new: Callable[[Any], Expr]) -> Self:
        """For z in these unknowns, and j as a functional. ``new`` is as for ``with_multipliers``."""
        lasting, rest = (form and -ufl.action(form, unknowns) for form in forward.split())
        rest, nonlocals = with_multipliers(gain + rest if rest else gain, forward, forward.fields, new)
        own = {one.name: getattr(forward, one.name) for one in fields(Equation)}
        own.update(unknowns=unknowns, fields=nonlocals)
        return cls(**own, forward=forward, parts=(lasting, rest))

    @property
    def lagrangian(self) -> Any:
        """j − z·F."""
        return sum(filter(None, self.parts), ufl.Form([]))

    @property
    def used_fields(self) -> list[Nonlocal]:
        return list(self.fields)

    def split(self) -> tuple[Any, Any]:
        lasting, rest = (form and derivative_by(self.forward.unknowns, -form) for form in self.parts)
        return lasting, None if rest.empty() else rest

    def mass(self, u: Any = None) -> Any:
        return ufl.adjoint(self.forward.mass())
