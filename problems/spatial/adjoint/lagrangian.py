"""The derivatives of a Lagrangian L(u, z) by the state, by parameters and by fields. Every method is collective."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from popfem.cases.syntax import Node
from popfem.forms.adjoint import derivative_by
from popfem.problems.spatial.coverage import Layer, layers_of
from popfem.problems.spatial.loads import PointLoads
from popfem.problems.spatial.probes import Probes
from popfem.problems.spatial.problem import Problem
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import total
from popfem.runtime.tangents import TANGENT
from popfem.solvers.affine import Affine
from popfem.solvers.fields import Fields
from popfem.solvers.linear import assemble_vector
from popfem.solvers.system import Derivative


@dataclass(frozen=True)
class Wanted:
    """The parameters to differentiate by, and the parameters or controls whose local changes are to be mapped."""

    parameters: Sequence[str]
    fields: Sequence[str]


@dataclass
class Gradient:
    """A figure with its derivatives. Each map is a sum of functions of the rasters, each times a smooth factor."""

    value: float = 0.0
    parameters: np.ndarray | float = 0.0
    #: By the name of a map and such a function: the loads of its factor, (cells, nodes).
    loads: dict[tuple[str, Node], np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "Gradient") -> "Gradient":
        loads = {key: self.loads.get(key, 0) + other.loads.get(key, 0) for key in self.loads | other.loads}
        return Gradient(self.value + other.value, self.parameters + other.parameters, loads)  # type: ignore[arg-type]

    def scaled(self, factor: float, value: float) -> "Gradient":
        """That of a figure with this value, which changes by a factor times as much."""
        return Gradient(value, factor * self.parameters, {key: factor * one for key, one in self.loads.items()})

    def layers(self, problem: Problem, name: str) -> list[Layer]:
        """The map s, for which a change δ of this field changes the figure by ∫ s δ dx."""
        loads: dict[Any, Any] = {tree: one for (own, tree), one in self.loads.items() if own == name}
        return layers_of(problem, map_degree(problem), loads or {1.0: None})


def map_degree(problem: Problem) -> int:
    """That of the smooth factors of maps, which are products of two solutions."""
    return problem.basis.degree + 1


class Lagrangian:
    """A functional of a problem's unknowns and of the adjoint ``z``, plus z·``loads`` and the sum of ``probes``.

    ``fields`` are those of ``with_multipliers``. ``figure`` is its part that is the figure, and ``integrals`` are
    further functionals to be mapped as they stand. z times the affine form ``lasting`` is subtracted too. Its
    derivatives are kept as matrices until ``forget``, as a product is quicker than assembling.
    """

    def __init__(
        self,
        problem: Problem,
        wanted: Wanted,
        form: Any,
        fields: Fields,
        z: fem.Function,
        figure: Any = None,
        loads: PointLoads | None = None,
        probes: Probes | None = None,
        integrals: Mapping[str, Any] = {},
        lasting: Any = None,
    ) -> None:
        self._problem, self._names, self._fields = problem, list(wanted.parameters), fields
        self._z, self._loads, self._probes, symbols = z, loads, probes, problem.scope.symbols
        mesh, self._space = problem.domain.mesh, fem.functionspace(problem.domain.mesh, ("DG", map_degree(problem)))
        sums = [figure or ufl.Form([]), *(ufl.diff(form, symbols[name]) for name in self._names)]
        tests = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0, (len(sums),))))
        self._sums = _compiled([_tested(one, test) for own, test in zip(sums, tests, strict=True) for one in _of(own)])
        each = (ufl.diff(lasting, symbols[name]) for name in self._names if lasting)
        self._lasting = [Affine(one, problem.equation.unknowns) for one in each]
        self._form = form = form - ufl.action(lasting, z) if lasting else form
        maps = {name: ufl.diff(form, symbols[name]) for name in wanted.fields} | dict(integrals)
        terms = [(name, *term) for name, own in maps.items() for one in _of(own) for term in self._separated(one)]
        self._keys = list(dict.fromkeys((name, tree) for name, tree, _ in terms))
        tests = ufl.TestFunction(fem.functionspace(mesh, ("DG", map_degree(problem), (max(len(self._keys), 1),))))
        self._maps = _compiled([_tested(one, tests[self._keys.index((name, tree))]) for name, tree, one in terms])

    def _separated(self, integral: Any) -> list[tuple[Node, Any]]:
        """An integral as a sum of integrals, each without a function of the rasters that multiplies it."""
        problem, rule = self._problem, integral.metadata()
        degree = max(rule.get("quadrature_degree", 0), problem.quadrature)
        integral = integral.reconstruct(metadata={"quadrature_degree": degree})
        if not (problem.scope.rewriter and integral.integral_type() == "cell"):
            return [(1.0, integral)]
        factors = problem.scope.rewriter.separated(integral.integrand())
        return [(tree, integral.reconstruct(integrand=one)) for tree, one in factors.items()]

    @cached_property
    def _by_state(self) -> fem.Form:
        return compile_form(derivative_by(self._problem.equation.unknowns, self._form))

    def by_state(self) -> np.ndarray:
        """∂L/∂u in every row."""
        self._fields.update()
        return assemble_vector(self._by_state) + (self._probes.load() if self._probes else 0)

    def __call__(self) -> np.ndarray:
        """The numbers that ``gradient`` reads, at the present u, z and time. They may be summed over times."""
        scope, edges, unknowns = self._problem.scope, self._problem.edges, self._problem.equation.unknowns
        loads, sums = list(zip(self._fields, self._fields.update(), strict=True)), np.zeros(1 + len(self._names))
        sums += assemble_vector(self._sums).reshape(-1, len(sums)).sum(axis=0) if self._sums else 0
        for index, part in enumerate(self._lasting, start=1):
            sums[index] -= np.sum(part.value() * self._z.x.array[: self._problem.basis.size])
        for index, name in enumerate(self._names, start=1):  # what the forms do not hold
            if self._loads and name in self._loads.names:
                sums[index] += (own := self._slope(name, self._loads.load)) @ self._z.x.array[: len(own)]
            if name in edges.names and not edges.are_lethal:
                sums[index] += self._slope(name, edges.values) @ self.by_state()
            for place, (one, load) in enumerate(loads):
                for back in (back for other, back in loads[place + 1 :] if other.of is one.of):
                    sums[index] += np.sum(back * one.operator.slope(load, scope.symbols[name]))
        sums = total(sums)
        if probes := self._probes:
            sums[0] += probes.weights @ probes(unknowns)
            for index, name in enumerate(self._names, start=1):
                if name in edges.names:  # which hold those of a density's weight
                    sums[index] += probes.weights @ probes(Derivative(unknowns, scope.symbols[name]))
        return np.r_[sums, assemble_vector(self._maps) if self._maps else []]

    def forget(self) -> None:
        """Free the matrices, which hold for one set of parameters only."""
        for part in self._lasting:
            part.forget()

    def _slope(self, name: str, array: Callable[[], np.ndarray]) -> np.ndarray:
        """The derivative by a parameter of an array that is made from the scope's values, by a complex step."""
        scope, value = self._problem.scope, self._problem.scope.values[name]
        scope.set({name: value + 1j * TANGENT})
        found = array().imag / TANGENT
        scope.set({name: value})
        return found

    def gradient(self, numbers: np.ndarray | None = None) -> Gradient:
        """From such numbers; by default the present ones."""
        sums, loads = np.split(self() if numbers is None else numbers, [1 + len(self._names)])
        each = (loads[index :: len(self._keys)][self._space.dofmap.list] for index in range(len(self._keys)))
        return Gradient(float(sums[0]), sums[1:], dict(zip(self._keys, each, strict=True)))


def _of(form: Any) -> Sequence[Any]:
    """The integrals of a form that do not vanish, with their derivatives taken."""
    return () if form.empty() else expand_derivatives(form).integrals()


def _tested(integral: Any, test: Any) -> Any:
    """An integral times a test function. On a barrier, half goes to each side."""
    test = ufl.avg(test) if integral.integral_type() == "interior_facet" else test
    return integral.reconstruct(integrand=integral.integrand() * test)


def _compiled(integrals: list[Any]) -> fem.Form | None:
    return compile_form(ufl.Form(integrals)) if integrals else None
