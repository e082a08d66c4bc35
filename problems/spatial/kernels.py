"""The kernels of a case on a mesh, as operators from loads to discontinuous functions. Every method is collective."""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.analyses.differences import slope
from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula
from popfem.cases.kernels import Kernel
from popfem.cases.loading import located
from popfem.cases.syntax import Node, as_number
from popfem.forms.equation import Densities, Nonlocal, Term
from popfem.forms.jumps import jump
from popfem.meshes.convolution import Convolution, KernelGrid, box_of
from popfem.meshes.domain import Domain
from popfem.problems.scope import Scope
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import InputError
from popfem.runtime.tangents import linearly
from popfem.solvers.linear import assemble_vector

_PER_CORE = 3  # nodes of a first grid within the distance at which a quarter land
_FEWEST, _MOST = {1: 60, 2: 3600}, {1: 2**14, 2: 2**17}  # nodes of it, by dimension
_OUT_OF_REACH = 1e-8  # of the best chance of finding a landing place
_KEPT = 6  # convolutions, for the parameters of a derivative


class Spreader:
    """w = k ∗ q. With a weight W for the landing place, w = k ∗ (q / (k ∗ W)), so that ∫ W w = ∫ q."""

    def __init__(self, kernels: "Kernels", kernel: Formula, weight: tuple[str, Formula] | None = None) -> None:
        self._scope, self._kernel, self._kernels = kernels.scope, kernel, kernels
        self.space, first = kernels.space, self._at(self._scope.constants)
        self.grid, self._is_backward = kernels.grid_for(first), False
        #: About the share of a jump by which it mixes the whole domain.
        self.mixing = min(first.reach(0.3) / kernels.domain.extent, 1) ** 2
        self._names = sorted({*kernel.names, *(weight[1].names if weight else ())} & {*self._scope.parameters})
        #: Those of the parameters that it depends on.
        self.symbols = {self._scope.symbols[name] for name in self._names}
        self._made: dict[tuple[float, ...], tuple[Convolution, np.ndarray | None]] = {}
        self._last: tuple[Any, np.ndarray, np.ndarray] = None, np.zeros(0), np.zeros(0)
        #: W, and 1 in the cells from which a landing place can be reached. Nobody jumps from the others.
        self.weight: Any = 1
        self.is_able: Any = 1
        self.able, self._weights = np.ones(len(kernels.domain.cells)), None
        if weight:
            self.weight = self._scope.ufl(*weight)
            dx = ufl.dx(degree=2 * kernels.degree + 2)
            self._weights = compile_form(self.weight * ufl.TestFunction(kernels.space) * dx)
            if (chances := self._parts()[1]) is None or not chances.max() > 0:
                raise InputError(located(self._scope.path, weight[0], "is 0 everywhere, so nobody could land."))
            touches = abs(self.grid.transfer.T) @ (1.0 * (chances[0] < _OUT_OF_REACH * chances.max()))
            self.able = 1.0 * ~touches[kernels.space.dofmap.list].any(axis=1)
            self.is_able = kernels.domain.cellwise(self.able)

    def _at(self, parameters: dict[str, Any]) -> Kernel:
        return Kernel(self._kernel, {name: np.real(one) for name, one in parameters.items()}, self._kernels.dimension)

    def _parts(self) -> tuple[Convolution, np.ndarray | None]:
        """The convolution and k ∗ W, at the present parameters."""
        key = tuple(np.real(self._scope.values[name]) for name in self._names)
        if key not in self._made:
            if fault := (kernel := self._at(self._scope.constants)).fault():
                raise InputError(located(self._scope.path, f"the kernel {self._kernel.text}", fault))
            convolution = Convolution(self.grid, kernel)
            weights = self.grid.numbers(assemble_vector(self._weights)[None]) if self._weights else None
            self._made = dict([*self._made.items()][-_KEPT:])
            self._made[key] = convolution, None if weights is None else convolution(weights)
        return self._made[key]

    def backward(self) -> "Spreader":
        """Its adjoint, which takes a mean over where one lands."""
        other = copy(self)
        other._is_backward, other._last = True, (None, np.zeros(0), np.zeros(0))
        return other

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        """The unknowns of w, from the loads of q: one, or a row for each of several. They may carry tangents."""
        found = linearly(self._real, loads)
        for name in (name for name in self._names if isinstance(self._scope.values[name], complex)):
            found = found + 1j * self._scope.values[name].imag * self.slope(loads.real, self._scope.symbols[name])
        return found

    def _real(self, loads: np.ndarray) -> np.ndarray:
        (convolution, chances), numbers = self._parts(), self.grid.numbers(np.atleast_2d(loads))
        if not (convolution is self._last[0] and np.array_equal(numbers, self._last[1])):
            self._kernels.transformed += convolution.size * len(numbers)
            if chances is None:
                densities = convolution(numbers) * self.grid.per_area
            else:
                chances = np.maximum(chances, 1e-3 * _OUT_OF_REACH * chances.max())
                densities = convolution(numbers) / chances if self._is_backward else convolution(numbers / chances)
            self._last = convolution, numbers, self.grid.unknowns(densities)
        return self._last[2].reshape(loads.shape)

    def slope(self, loads: np.ndarray, symbol: Any) -> np.ndarray | float:
        """The derivative of w by the parameter that has this symbol."""
        for name in (name for name in self._names if self._scope.symbols[name] is symbol):
            value = self._scope.values[name]

            def changed(change: float, name: str = name, value: complex = value) -> np.ndarray:
                self._scope.set({name: value + change})
                return self._real(loads)

            found = slope(changed, abs(value.real) or 1)
            self._scope.set({name: value})
            return found
        return 0.0


class Kernels:
    """Those of a case. Their functions are in ``space``, and ``transformed`` counts the nodes of all their FFTs."""

    def __init__(self, case: DispersalCase, domain: Domain, scope: Scope) -> None:
        self.domain, self.scope, self.dimension, self.degree = domain, scope, domain.dimension, case.method.degree
        self.space, self._halvings = fem.functionspace(domain.mesh, ("DG", self.degree)), case.kernel_halvings
        self.transformed, self.nodes, self.are_resolved = 0, 0, True
        weights = {f"jump.{i}.kernel": (f"jump.{i}.to", one.to) for i, one in enumerate(case.jump, start=1) if one.to}
        #: By the key of each kernel.
        self.spreaders = {key: Spreader(self, one, weights.get(key)) for key, one in case.kernels.items()}

    def grid_for(self, kernel: Kernel) -> KernelGrid:
        """One that shows its core, if that can be afforded. A coarser one still serves for a smooth density."""
        widths = np.ptp(box_of(self.domain), axis=0)
        coarsest, finest = (
            (widths.prod() / count[self.dimension]) ** (1 / self.dimension) for count in (_FEWEST, _MOST)
        )
        spacing = max(np.clip(kernel.reach(0.75) / _PER_CORE, finest, coarsest), widths.max() / _MOST[1])
        if (key := (self.degree, float(spacing / 2**self._halvings))) not in self.domain.kernel_grids:
            self.domain.kernel_grids[key] = KernelGrid(self.domain, self.space, key[1])
        grid: KernelGrid = self.domain.kernel_grids[key]
        self.nodes = max(self.nodes, math.prod(grid.shape))
        self.are_resolved &= grid.spacing < kernel.reach(0.75) / 2
        return grid

    @property
    def work(self) -> float:
        """That of making the grids and of using them, in the unit of ``accuracy.work``."""
        return 1e-5 * self.nodes + 5e-8 * self.transformed


def nonlocal_terms(
    case: DispersalCase, kernels: Kernels, integrand: Callable[[str, Formula, str | None], Term]
) -> tuple[list[Nonlocal], list[Term], dict[int, list[Term]]]:
    """A case's fields, the terms of its jumps, and by their indices those of the events that spread.

    ``integrand`` makes a term of a formula, with its key and its species.
    """
    fields, scope = [], kernels.scope

    def jumping(key: str, kind: str | None, rate: Node, spreader: Spreader) -> list[Term]:
        leaving = integrand(key, Formula(key, as_number(rate)), kind)
        terms, field = jump("jumps", leaving, fem.Function(kernels.space), spreader)
        fields.append(field)
        return terms

    for name in scope.nearby:
        counted = partial(_counted, case.nearby[name].of)
        fields.append(Nonlocal(scope.symbols[name], counted, kernels.spreaders[f"nearby.{name}.kernel"], counted))
    leaps = [
        term
        for number, one in enumerate(case.jump, start=1)
        for kind in one.species or case.kinds
        for term in jumping(f"jump.{number}.rate", kind, one.rate.tree, kernels.spreaders[f"jump.{number}.kernel"])
    ]
    spreads = {
        index: [
            term
            for kind in event.species or case.kinds
            for term in jumping(key, kind, case.inside(event.place) if event.place else 1.0, kernels.spreaders[key])
        ]
        for index, event in enumerate(case.event)
        if (key := f"event.{index + 1}.spread") in kernels.spreaders
    }
    return fields, leaps, spreads


def _counted(species: str | None, u: Densities) -> Any:
    return u[species] if species else sum(u.current.values())
