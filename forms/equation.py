"""An equation of any number of components, as a list of named terms.

Each component u obeys a balance law, in which any term may depend on every component:

    u_t = −div(fluxes) + gains  in the domain,    −fluxes·n = gains  on an edge.

Multiplied by a test function v and integrated by parts, this is M du/dt + F(u) = 0, where

    M u = ∫ u v dx,    F(u) = −∫ fluxes·grad v dx − ∫ gains v dx − Σ ∫ gains v ds(edge).

Each side of a barrier is such an edge, whose gains may come from the other side. A term may also use nonlocal fields,
which are integrals of the densities elsewhere.

In cells that do not resolve a drift V, SUPG adds the whole strong equation, tested with τV·grad v.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import has_type
from ufl.corealg.traversal import unique_pre_traversal

from popfem.forms.dependence import degree_in, parts_of
from popfem.forms.formulas import Expr, Floor

_JUMPING = (ufl.classes.LT, ufl.classes.LE, ufl.classes.GT, ufl.classes.GE, Floor)
_INSIDE = 0.003  # of a cell: more than a curved facet strays from its circle


@dataclass(frozen=True)
class Densities:
    """What a term is given: ``u[name]`` is a component's density. Picard's method also gives its last iterate."""

    current: Mapping[str, Expr]
    last: Mapping[str, Expr] | None = None

    def __getitem__(self, name: str) -> Expr:
        return self.current[name]

    def in_rates(self, name: str) -> Expr:
        """The density at which to evaluate a rate: the current one, or under Picard's method the last iterate."""
        return (self.last or self.current)[name]


@dataclass(frozen=True, eq=False)
class Term:
    """One process that changes one component. ``value`` takes the densities and returns UFL."""

    name: str
    component: str
    value: Callable[[Densities], Expr]


class Flux(Term):
    """A vector: the individuals that cross a unit length in a unit time."""


class Diffusion(Flux):
    """A flux that only spreads individuals. Whatever gradients its rates have, it is never taken for a drift."""


class Gain(Term):
    """The individuals gained per unit area and time. A loss is a negative gain."""


class OwnGain(Gain):
    """A user's own. As in a source, what it adds per head counts as births, and what it takes as deaths."""


class Vital(Gain):
    """Deaths or a source. Cohorts take these along their characteristics, and so leave them out of their forms."""


class MissingSource(Vital):
    """The source that makes a manufactured density a solution."""


@dataclass(frozen=True, eq=False)
class EdgeGain(Term):
    """The individuals gained per unit length and time through the edge with this mark."""

    mark: int


@dataclass(frozen=True, eq=False)
class BarrierGain(Term):
    """The individuals gained per unit length and time on a side of the barrier with this mark.

    Its value is taken on that side, or if it comes from ``across``, on the other.
    """

    mark: int
    across: bool = False


@dataclass(frozen=True, eq=False)
class Nonlocal:
    """A ``function`` that stands for K[q], where q is ``of`` the densities, and K is a linear ``operator``.

    ``if_uniform`` is what it would be if all were the same everywhere, which tells its degree and its size.
    """

    function: Expr
    of: Callable[[Densities], Expr]
    operator: Any
    if_uniform: Callable[[Densities], Expr]
    load: Any = None  # the linear form of q, if that is no integral over the cells of ``of``


def _tested_inside(value: Expr) -> Expr:
    """A value on a facet, whose tests of the place are made just inside the cell, as they may jump at that facet."""
    parts = list(unique_pre_traversal(value))
    for x in (one for one in parts if isinstance(one, ufl.SpatialCoordinate)):
        mesh = x.ufl_domains()[0]
        width = abs(ufl.JacobianDeterminant(mesh)) ** (1 / len(x))
        moved = {x: x - _INSIDE * width * ufl.FacetNormal(mesh)}
        return ufl.replace(value, {one: ufl.replace(one, moved) for one in parts if isinstance(one, _JUMPING)})
    return value


def sum_of(kind: type[Term], terms: Iterable[Term], component: str, u: Densities) -> Expr:
    """The sum of one component's terms of one kind, at these densities; the integer 0 if it has none."""
    values = [term.value(u) for term in terms if isinstance(term, kind) and term.component == component]
    return sum(values[1:], values[0]) if values else 0


def rate_of_change(terms: Sequence[Term], component: str, u: Densities) -> Expr:
    """One component's u_t in strong form: −div(fluxes) + gains."""
    fluxes, gains = (sum_of(kind, terms, component, u) for kind in (Flux, Gain))
    return gains if isinstance(fluxes, int) else gains - ufl.div(fluxes)


@dataclass(frozen=True, eq=False)
class Equation:
    """Components and terms on one finite element function, which is scalar or has an entry for each component.

    A density is ``weight`` times its unknown, and a test function is ``test_weight`` times a basis function. Either
    weight may be a mapping, with one for each component.
    ``supg`` holds τV for each component that is stabilised, over the cells of the measure ``stabilised``.
    ``time`` is the symbol that stands for t in the terms, if any does.
    """

    components: Sequence[str]
    terms: Sequence[Term]
    unknowns: Expr
    dx: Any = ufl.dx
    ds: Any = ufl.ds
    time: Expr | None = None
    weight: Expr = 1
    test_weight: Expr = 1
    supg: Mapping[str, Expr] = field(default_factory=dict)
    stabilised: Any = None
    dS: Any = ufl.dS
    fields: Sequence[Nonlocal] = ()

    def named(self, function: Expr, weight: Expr) -> dict[str, Expr]:
        """Each component's entry of a function or an argument, times a weight."""
        entries = [function[index] for index in range(len(self.components))] if function.ufl_shape else [function]
        weights = weight if isinstance(weight, Mapping) else dict.fromkeys(self.components, weight)
        return {name: weights[name] * entry for name, entry in zip(self.components, entries, strict=True)}

    @cached_property
    def densities(self) -> Densities:
        """The densities that the unknowns stand for."""
        return Densities(self.named(self.unknowns, self.weight))

    def tests(self, function: Expr | None = None) -> dict[str, Expr]:
        """Each component's test function; or the same made from a given function, such as an adjoint solution."""
        space = self.unknowns.ufl_function_space()
        return self.named(ufl.TestFunction(space) if function is None else function, self.test_weight)

    def residual(self, u: Densities | None = None, test: Expr | None = None) -> Any:
        """The linear form F, by default at the equation's own unknowns."""
        is_own, u, tests, form = u is None and test is None, u or self.densities, self.tests(test), ufl.Form([])
        for term in self.terms:
            form -= self.integral(term, tests[term.component], u, is_own and self._fewer_points(term))
        for name in self.supg:
            form -= rate_of_change(self.terms, name, u) * self._upwind(name, tests[name]) * self.stabilised
        return form

    def mass(self, u: Mapping[str, Expr] | None = None) -> Any:
        """The bilinear form M; or, given densities, the linear form M u, from which they are projected.

        A component that is left out of them counts as zero.
        """
        u = u or self.named(ufl.TrialFunction(self.unknowns.ufl_function_space()), self.weight)
        tests, upwinded = self.tests(), [name for name in self.supg if name in u]
        form = sum(u[name] * tests[name] for name in u) * self.dx
        form = sum((u[name] * self._upwind(name, tests[name]) * self.stabilised for name in upwinded), form)
        test, *trials = form.arguments()
        for trial in (one for one in trials if one.ufl_function_space() == test.ufl_function_space()):
            # This is 0, and gives the matrix the entries that join the two sides of a barrier in the Jacobian.
            x = ufl.SpatialCoordinate(test.ufl_function_space().ufl_domain())
            nothing = ufl.inner(ufl.conditional(ufl.lt(x[0], -1e300), 1, 0) * trial, test)("+")
            form = sum((nothing * self.dS(mark) for mark in self.barrier_marks), form)
        return form

    @property
    def barrier_marks(self) -> list[int]:
        """Those of the barriers that anybody crosses."""
        return sorted({term.mark for term in self.terms if isinstance(term, BarrierGain)})

    def picard_matrix(self) -> Any:
        """The derivative of F with the rates held at the last iterate, as a bilinear form."""
        last = ufl.Coefficient(self.unknowns.ufl_function_space())
        frozen = self.residual(Densities(self.densities.current, self.named(last, self.weight)))
        return ufl.replace(ufl.derivative(frozen, self.unknowns), {last: self.unknowns})

    def integral(self, term: Term, v: Expr, u: Densities | None = None, dx: Any = None) -> Any:
        """A term against a test function: over the cells, by this measure if one is given, or its edge or barrier."""
        value = term.value(u or self.densities)
        if isinstance(term, BarrierGain):
            value, sides = _tested_inside(value), zip("+-", "-+" if term.across else "+-", strict=True)
            return sum(value(taken) * v(gained) for taken, gained in sides) * self.dS(term.mark)
        measure = self.ds(term.mark) if isinstance(term, EdgeGain) else dx or self.dx
        return ufl.inner(value, ufl.grad(v) if isinstance(term, Flux) else v) * measure

    def _fewer_points(self, term: Term) -> Any:
        """A cheaper measure that is exact, for a linear flux whose rates are constant in each straight cell."""
        rule, cell = self.dx.metadata(), self.unknowns.ufl_function_space().ufl_domain()
        if not (isinstance(term, Flux) and rule.keys() == {"quadrature_degree"} and self.degree(term) <= 1):
            return None
        rates = [one for one in self._parts[term] if one._ufl_is_terminal_ and one is not self.unknowns]
        varies = any(hasattr(one, "rewriter") or not one.is_cellwise_constant() for one in rates)
        if varies or not (cell.is_piecewise_linear_simplex_domain() and isinstance(self.test_weight, int)):
            return None
        integrand = ufl.inner(term.value(self.densities), ufl.grad(self.tests()[term.component]))
        exact = estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(integrand))
        return self.dx(degree=exact) if exact < rule["quadrature_degree"] else None

    def _upwind(self, name: str, v: Expr) -> Expr:
        return ufl.dot(self.supg[name], ufl.grad(v))

    def keeping(self, wanted: Callable[[Term], bool]) -> Self:
        """The equation with only those terms that pass a test."""
        return replace(self, terms=[term for term in self.terms if wanted(term)])

    def fields_in(self, *expressions: Expr) -> list[Nonlocal]:
        """Those of its nonlocal fields that these use."""
        parts = set().union(*map(parts_of, expressions)) if self.fields else set()
        return [one for one in self.fields if one.function in parts]

    @cached_property
    def used_fields(self) -> list[Nonlocal]:
        """Those that its terms use."""
        return self.fields_in(*(term.value(self.densities) for term in self.terms)) if self.fields else []

    def if_uniform(self, expression: Expr, u: Densities) -> Expr:
        """An expression with each nonlocal field as it would be if all were the same everywhere."""
        used = self.fields_in(expression)
        return ufl.replace(expression, {one.function: one.if_uniform(u) for one in used}) if used else expression

    @cached_property
    def local(self) -> Self:
        """The equation in which that holds for every term."""

        def of(term: Term) -> Term:
            return replace(term, value=lambda u: self.if_uniform(term.value(u), u))

        return replace(self, terms=list(map(of, self.terms)), fields=()) if self.used_fields else self

    def is_nonlocal(self, term: Term) -> bool:
        """Whether a term uses such a field."""
        return bool(self.fields and self.fields_in(term.value(self.densities)))

    def degree(self, term: Term) -> float:
        """A term's degree as a polynomial in the unknowns; infinite if it is no polynomial."""
        return degree_in(self.if_uniform(term.value(self.densities), self.densities), self.unknowns)

    @cached_property
    def is_linear(self) -> bool:
        """Whether F is linear in the unknowns, apart from a constant."""
        return all(self.degree(term) <= 1 for term in self.terms)

    def uses(self, symbol: Expr) -> bool:
        """Whether any term depends on a variable or a function, such as the time or a parameter."""
        return any(symbol in parts for parts in self._parts.values())

    @cached_property
    def _parts(self) -> dict[Term, set[Expr]]:
        def of(value: Expr) -> set[Expr]:
            beyond = (parts_of(one.of(self.densities)) | one.operator.symbols for one in self.fields_in(value))
            return parts_of(value).union(*beyond)

        return {term: of(term.value(self.densities)) for term in self.terms}

    def is_steadily_linear(self, term: Term) -> bool:
        """Whether one of its terms is linear, and constant in time."""
        return self.degree(term) <= 1 and self.time not in self._parts[term]

    @cached_property
    def _lasting(self) -> set[Term]:
        return {term for term in self.terms if self.is_steadily_linear(term) and not self.is_nonlocal(term)}

    @property
    def rest(self) -> list[Term]:
        """The terms that are not linear, or not local, or that change in time."""
        return [term for term in self.terms if term not in self._lasting]

    def rest_is_local(self) -> bool:
        """Whether the second form of ``split`` holds only reactions: gains that use no gradient."""
        return bool(self.rest) and all(
            isinstance(term, Gain) and self.degree(term) and not has_type(term.value(self.densities), ufl.classes.Grad)
            for term in self.rest
        )

    def split(self) -> tuple[Any, Any]:
        """F as two forms: the terms that are linear and constant in time, and the rest. Either may be None.

        The first can be assembled once and then only multiplied. That pays only if it holds every flux.
        """
        lasting, fluxes = self._lasting, {term for term in self.terms if isinstance(term, Flux | BarrierGain)}
        if not fluxes or not fluxes <= lasting:
            return None, self.residual()
        rest = self.keeping(lambda term: term not in lasting)
        return self.keeping(lasting.__contains__).residual(), rest.residual() if rest.terms else None
