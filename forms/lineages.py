"""The chance p that the line of one founder lasts, in a sparse population whose individuals act independently.

With L the operator of a sparse population, and B the part of it that is births, p goes backwards in time by

    −p_t = L* p − p B* p.

An event that keeps each individual by the matrix S, and gives it Poisson's number of young by B, has

    1 − p(before) = (1 − S* p) exp(−B* p).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ufl

from popfem.forms.adjoint import derivative_by
from popfem.forms.coefficients import reaction_jacobian
from popfem.forms.equation import Densities, Equation, Gain, Nonlocal, OwnGain, Term
from popfem.forms.formulas import Expr
from popfem.forms.interactions import TRANSFERS


def may_be_births(term: Term) -> bool:
    """Whether what a term adds per head are young, and not individuals from elsewhere."""
    return isinstance(term, OwnGain) or (isinstance(term, Gain) and term.name in ("growth", "source"))


@dataclass(frozen=True, eq=False)
class Lineage(Equation):
    """The equation above, in reversed time. Its terms are added to the adjoint of ``forward``, at that one's state."""

    forward: Any = None

    is_linear = False

    def residual(self, u: Densities | None = None, test: Expr | None = None) -> Any:
        return super().residual() + derivative_by(self.forward.unknowns, self.forward.residual(test=self.unknowns))

    @property
    def barrier_marks(self) -> list[int]:
        return list(self.forward.barrier_marks)

    def split(self) -> tuple[Any, Any]:
        return None, self.residual()


class Backward:
    """Makes adjoints of the terms of an equation. ``fields`` collects the nonlocal ones that they need."""

    def __init__(
        self, equation: Equation, sparse: Expr, chances: Expr, scalar: Any, new: Callable[[Expr], Expr], trace: Expr
    ) -> None:
        """``sparse`` and ``chances`` are unknowns, ``scalar`` is any such space, and ``trace`` a sparse density.

        ``new`` makes a function like a given one.
        """
        self._whole, self._scalar, self._new = equation, scalar, new
        self._held = {one.function: ufl.variable(trace) for one in equation.fields}
        self._forward = replace(equation, unknowns=sparse, supg={}, fields=())
        self._at, self.fields = self._forward.densities, list[Nonlocal]()
        self._blank = replace(
            self._forward, terms=[], unknowns=chances, weight=equation.test_weight, test_weight=equation.weight
        )
        #: That of a founder of each species.
        self.p = self._blank.densities

    def _frozen(self, term: Term) -> Term:
        return replace(term, value=lambda u: ufl.replace(term.value(u), self._held)) if self._held else term

    def _slopes(self, terms: Sequence[Term], of: str) -> dict[str, Expr]:
        row = reaction_jacobian(list(map(self._frozen, terms)), of, self._at.current, self._scalar)
        return dict(zip(self._at.current, row, strict=True))

    def _afar(self, terms: Sequence[Term], clip: Callable[[Expr], Expr]) -> dict[str, Expr]:
        """The part of an adjoint that passes through the fields."""
        found: dict[str, Expr] = dict.fromkeys(self._at.current, ufl.zero())
        for field in self._whole.fields_in(*(term.value(self._at) for term in terms)):
            users = (term for term in terms if field in self._whole.fields_in(term.value(self._at)))
            slopes = (
                (term, ufl.diff(self._frozen(term).value(self._at), self._held[field.function])) for term in users
            )
            worth = sum(clip(slope) * self.p[term.component] for term, slope in slopes)
            back = replace(field, function=self._new(field.function), operator=field.operator.backward())
            self.fields.append(replace(back, of=lambda _, worth=worth: worth))  # type: ignore[misc]
            for name, slope in self._slopes([Gain("", "", field.of)], "").items():
                found[name] += slope * back.function
        return found

    def of(self, terms: Sequence[Term], clip: Callable[[Expr], Expr] = lambda slope: slope) -> dict[str, Expr]:
        """The adjoint of some gains, applied to p. Each of their derivatives passes through ``clip``."""
        found = self._afar(terms, clip)
        for term in terms:
            for name, slope in self._slopes([term], term.component).items():
                found[name] += clip(slope) * self.p[term.component]
        return found

    def _equation(self, gains: Mapping[str, Expr]) -> dict[str, Any]:
        terms = [Gain("lasting", name, lambda _, gain=gain: gain) for name, gain in gains.items()]  # type: ignore[misc]
        return {key: getattr(self._blank, key) for key in Equation.__dataclass_fields__} | {
            "terms": terms,
            "fields": self.fields,
        }

    def lineage(self) -> Lineage:
        """The equation between events. A transfer's yield above 1 is Poisson's number of young besides the one."""
        terms = [term for term in self._whole.terms if isinstance(term, Gain)]
        births = self.of([term for term in terms if may_be_births(term)], lambda slope: ufl.max_value(slope, 0))
        gains = {
            name: gain - self.p[name] * births[name] for name, gain in self._afar(terms, lambda slope: slope).items()
        }
        arriving, leaving = ([term for term in terms if term.name == name] for name in TRANSFERS)
        for come, gone in zip(arriving, leaving, strict=True):
            rate, gain = (self._slopes([term], term.component)[gone.component] for term in (gone, come))
            young, p = ufl.max_value(gain / ufl.max_value(-rate, 1e-100) - 1, 0), self.p[come.component]
            gains[gone.component] += rate * ((1 + young) * p - 1 + (1 - p) * ufl.exp(-young * p))
        forward = replace(self._forward, terms=list(map(self._frozen, self._whole.terms)))
        return Lineage(**self._equation(gains), forward=forward)

    def before(self, gains: Sequence[Term], born: Sequence[Term]) -> tuple[Equation, dict[str, Expr]]:
        """The chances just before a change with these gains, of which some are ``born``; and an equation for them."""
        every, young = self.of(gains), self.of(born)
        chances = {
            name: 1 - (1 - p - every[name] + young[name]) * ufl.exp(-young[name]) for name, p in self.p.current.items()
        }
        return Equation(**self._equation(chances)), chances
