"""The adjoint of cohorts over a habitat. Their movement's part in it is differentiated in UFL. All is collective."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.analyses.summary import Address
from popfem.forms.adjoint import derivative_by, with_multipliers
from popfem.forms.equation import Vital
from popfem.problems.spatial.adjoint.lagrangian import Gradient, Lagrangian, Wanted, map_degree
from popfem.problems.spatial.coverage import Layer, cellwise_projection, layers_of
from popfem.problems.structured.cohorts.adjoint import figure
from popfem.problems.structured.cohorts.adjoint.levels import Level
from popfem.problems.structured.in_space.habitat import Habitat
from popfem.problems.structured.in_space.movement import Dispersal
from popfem.runtime.compiler import compile_form
from popfem.solvers.fields import Fields
from popfem.solvers.linear import assemble_vector

_NARROW = 1e-30  # of the largest number: the width of those who have none, beside whom no source counts


class _Landscape:
    """The Medium of a habitat."""

    def __init__(self, habitat: Habitat, wanted: Wanted) -> None:
        self._habitat, self._space, problem = habitat, habitat.space, habitat.problem
        self.movement = Dispersal(habitat.case, problem, habitat.space, adjoint=True)
        self.spread = self.movement.leaps.spread
        self._z, self._rate = fem.Function(problem.basis.space), fem.Function(problem.basis.space)
        moving = replace(problem.equation.keeping(lambda term: not isinstance(term, Vital)), supg={})
        self._problem = replace(problem, equation=moving)
        self._wanted, self._own = wanted, Wanted(*(self._moving(one) for one in (wanted.parameters, wanted.fields)))
        self._plain = fem.Function(fem.functionspace(problem.domain.mesh, ("DG", problem.basis.degree)))
        self._fine = fem.functionspace(problem.domain.mesh, ("DG", map_degree(problem)))
        self._loads = compile_form(self._plain * ufl.TestFunction(self._fine) * ufl.dx)

    def _moving(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name in self._problem.scope.symbols and self._problem.uses(name)]

    @property
    def weights(self) -> np.ndarray:
        return self._space.weights

    def _at_sites(self, loads: np.ndarray) -> np.ndarray:
        """The discontinuous function that has these loads, at the sites of every species."""
        space, plain = self._space, self._plain.function_space
        unknowns = cellwise_projection(self._problem.domain, plain, loads[plain.dofmap.list])[space.sites.cells]
        return space.of_cells(np.tile(unknowns, (space.sites.species, 1))[None])[0]

    @property
    def probes(self) -> list[np.ndarray]:
        parts, points = self._space.broken.parts, np.array(self._habitat.case.output.probes)
        each = ([self._at_sites(one.load(one.evaluator(point[None]), np.ones(1))) for one in parts] for point in points)
        return [np.choose(self._space.sites.kinds, loads) / self.weights for loads in each]

    @cached_property
    def _form(self) -> tuple[Any, Fields]:
        """−z·F without deaths and sources, and the rest of the Lagrangian as a rate times M u."""
        equation = self._problem.equation
        form, nonlocals = with_multipliers(-equation.residual(test=self._z), equation, equation.fields, fem.Function)
        return form + ufl.action(equation.mass(equation.densities.current), self._rate), Fields(equation, nonlocals)

    @cached_property
    def _lagrangian(self) -> Lagrangian:
        return Lagrangian(self._problem, self._own, *self._form, self._z, loads=self._problem.sources)

    @cached_property
    def _by_totals(self) -> dict[str, fem.Form]:
        symbols = self._problem.scope.symbols
        used = (name for name in self._habitat.case.crowding if self._problem.uses(name))
        return {name: compile_form(derivative_by(symbols[name], self._form[0])) for name in used}

    def _ages(self, level: Level, z: np.ndarray) -> Iterator[float]:
        """Give the forms the state and the adjoint of each age in turn, and yield its width."""
        space, problem, movement = self._space, self._problem, self.movement
        widths = np.where(level.widths > 0, level.widths, _NARROW * (space.sites.peaks(level.numbers[None])[0] or 1))
        states, adjoints = (movement.unknowns(one) for one in (level.numbers / widths[:, None], z * self.weights))
        adjoints[:, movement.batches.fixed] = 0
        for age, width, state, adjoint in zip(level.ages, widths, states, adjoints, strict=True):
            movement.assembler.set_clock(age, level.time, level.totals, level.totals.names)
            problem.basis.function(state, problem.equation.unknowns), problem.basis.function(adjoint, self._z)
            yield width

    def moved(self, level: Level, z: np.ndarray) -> float:
        return 0.0

    def by_totals(self, level: Level, z: np.ndarray) -> np.ndarray | float:
        forms, sites, names = self._by_totals, self._space.sites, level.totals.names
        loads = np.zeros((len(names), len(self._plain.x.array)))
        for width in self._ages(level, z) if forms.keys() & {*names} else ():
            self._form[1].update()
            loads += [width * assemble_vector(forms[name]) if name in forms else 0 * loads[0] for name in names]
        return np.array(list(map(self._at_sites, loads))) / sites.species if forms and names else 0.0

    def gradient(self, level: Level, z: np.ndarray) -> Gradient:
        if not (self._own.parameters or self._own.fields):
            return Gradient()
        basis, summed = self._problem.basis, np.zeros(())
        for width in self._ages(level, z):
            if self._space.is_weighted or not self._problem.edges.are_lethal:  # or else the rate does not count
                basis.function(0.0, self._rate)
                basis.function(self.movement.solve_mass(-self._lagrangian.by_state()), self._rate)
            summed = summed + width * self._lagrangian()
        found = self._lagrangian.gradient(summed)
        slopes = dict(zip(self._own.parameters, np.ravel(found.parameters), strict=True))
        return replace(found, parameters=np.array([slopes.get(name, 0.0) for name in self._wanted.parameters]))

    def mapped(self, level: Level, density: np.ndarray) -> np.ndarray:
        sites = self._space.sites
        self._space.fill(self._plain, np.tile(sites.by_species(density.sum(axis=0)).sum(axis=0), sites.species))
        return np.asarray(assemble_vector(self._loads)[self._fine.dofmap.list])


class Differentiated(figure.Differentiated, ExitStack):
    """As that of dispersal alone. Use it in a ``with`` block."""

    def __init__(self, habitat: Habitat, address: Address, wanted: Wanted, is_cycle: bool) -> None:
        ExitStack.__init__(self)
        self.problem, self._space = self.enter_context(habitat).problem, habitat.space
        self.callback((landscape := _Landscape(habitat, wanted)).movement.destroy)
        super().__init__(habitat, landscape, address, wanted, is_cycle)

    def values(self) -> list[Layer]:
        """For each species: what one more newborn adds to the figure, at the start or in each unit of time."""
        each = (layers_of(self.problem, self.problem.basis.degree, {1.0: None})[0] for _ in self.problem.parts)
        return [(basis, self._space.fill(one, self.newborn, index)) for index, (basis, one) in enumerate(each)]

    @property
    def dual(self) -> np.ndarray:
        """The unknowns of those, in the elements of a solution."""
        return np.array(self._space.function(self.newborn * self._space.weights).x.array)
