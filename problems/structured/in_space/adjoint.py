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
from popfem.cases.formulas import Formula
from popfem.cases.syntax import as_number, folded
from popfem.forms.adjoint import derivative_by, with_multipliers
from popfem.forms.equation import Equation, Vital
from popfem.problems.sensitivity import VITAL
from popfem.problems.spatial.adjoint.figure import habitats_worth
from popfem.problems.spatial.adjoint.lagrangian import Gradient, Lagrangian, Wanted, map_degree
from popfem.problems.spatial.coverage import Layer, cellwise_projection, layers_of
from popfem.problems.structured.cohorts.adjoint import figure
from popfem.problems.structured.cohorts.adjoint.lagrangian import Outside
from popfem.problems.structured.cohorts.adjoint.levels import Level
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.in_space.habitat import Habitat
from popfem.problems.structured.in_space.movement import Dispersal
from popfem.runtime.compiler import compile_expression, compile_form
from popfem.solvers.fields import Fields
from popfem.solvers.linear import assemble_vector

_NARROW = 1e-30  # of the largest number: the width of those who have none, beside whom no source counts


def _without_vital(equation: Equation) -> Equation:
    return replace(equation.keeping(lambda term: not isinstance(term, Vital)), supg={})


class _Landscape:
    """The Medium of a habitat."""

    def __init__(self, habitat: Habitat, wanted: Wanted, losses: bool) -> None:
        self._habitat, self._space, problem = habitat, habitat.space, habitat.problem
        self.movement = Dispersal(habitat.case, problem, habitat.space, adjoint=True)
        self.spread = self.movement.leaps.spread
        self._z, self._rate = fem.Function(problem.basis.space), fem.Function(problem.basis.space)
        self._problem = replace(problem, equation=_without_vital(problem.equation))
        self._wanted, self._own = wanted, Wanted(*(self._moving(one) for one in (wanted.parameters, wanted.fields)))
        self._plain = fem.Function(fem.functionspace(problem.domain.mesh, ("DG", problem.basis.degree)))
        self._fine = fem.functionspace(problem.domain.mesh, ("DG", map_degree(problem)))
        self._loads = compile_form(self._plain * ufl.TestFunction(self._fine) * ufl.dx)
        self.probes = list(map(self._probe, np.array(habitat.case.output.probes)))
        self.outside, self._integrals = self._outside() if losses else None, dict[str, Any]()
        keys = (key for part in problem.parts for name in part.given.keys() - {*VITAL} for key, _ in part.given[name])
        if losses and any("habitat" in key for key in keys):
            self._integrals = habitats_worth(
                lambda bare: _without_vital(problem.in_cells(bare)), ufl.Form([]), self._z, self._rate
            )

    def _outside(self) -> Outside:
        case, sites, setting = self._habitat.case, self._space.sites, replace(self._habitat.setting, movement=None)
        inside = Formula("", as_number(folded("or", list(map(case.inside, case.habitat)))))
        shares = setting.scope.numbers("habitat", inside, sites.points) if self._problem.domain.patchwork else 1.0
        areas = (shares * sites.weights).reshape(-1, count := len(self._space.reference)).sum(axis=1)
        bare = Population(case.with_patches(lambda _, written: written(None)), setting, self._habitat.degree)
        return Outside(bare, self._thinning(), areas, count)

    def _thinning(self) -> np.ndarray | float:
        """The density without the habitats over that with them, at the same unknowns."""
        if not (space := self._space).is_weighted:
            return 1.0
        equation, mesh = self._problem.in_cells(True), self._problem.domain.mesh
        one, cells = self._problem.scope.constant(1), space.sites.cells.astype(np.int32)
        each = (compile_expression(one * weight, space.reference) for weight in equation.weight.values())
        return np.asarray(np.ravel([own.eval(mesh, cells) for own in each]) / self.weights)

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

    def _probe(self, point: np.ndarray) -> np.ndarray:
        each = (one.load(one.evaluator(point[None]), np.ones(1)) for one in self._space.broken.parts)
        return np.asarray(np.choose(self._space.sites.kinds, list(map(self._at_sites, each))) / self.weights)

    @cached_property
    def _form(self) -> tuple[Any, Fields]:
        """−z·F without deaths and sources, and the rest of the Lagrangian as a rate times M u."""
        equation = self._problem.equation
        form, nonlocals = with_multipliers(-equation.residual(test=self._z), equation, equation.fields, fem.Function)
        return form + ufl.action(equation.mass(equation.densities.current), self._rate), Fields(equation, nonlocals)

    @cached_property
    def _lagrangian(self) -> Lagrangian:
        return Lagrangian(
            self._problem, self._own, *self._form, self._z, loads=self._problem.sources, integrals=self._integrals
        )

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
        each = (self._at_sites(own) * self.movement.assembler.met(name) for name, own in zip(names, loads, strict=True))
        return np.array(list(each)) / sites.species if forms and names else 0.0

    def gradient(self, level: Level, z: np.ndarray, per_head: np.ndarray) -> Gradient:
        if not (self._own.parameters or self._own.fields or self._integrals):
            return Gradient()
        basis, summed, movement = self._problem.basis, np.zeros(()), self.movement
        # The rate counts only through the weights and the fixed unknowns. At those z is 0, which leaves what is given.
        needs_rate = self._space.is_weighted or not self._problem.edges.are_lethal
        rates = movement.unknowns(per_head * self.weights) if needs_rate else per_head
        for index, width in enumerate(self._ages(level, z)):
            if needs_rate:
                basis.function(0.0, self._rate)
                basis.function(movement.solve_mass(-self._lagrangian.by_state(), rates[index]), self._rate)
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

    def __init__(self, habitat: Habitat, address: Address, wanted: Wanted, losses: bool) -> None:
        ExitStack.__init__(self)
        self.problem, self._space = self.enter_context(habitat).problem, habitat.space
        self.callback((landscape := _Landscape(habitat, wanted, losses)).movement.destroy)
        super().__init__(habitat, landscape, address, wanted)

    def values(self) -> list[Layer]:
        """For each species: what one more newborn adds to the figure, at the start or in each unit of time."""
        each = (layers_of(self.problem, self.problem.basis.degree, {1.0: None})[0] for _ in self.problem.parts)
        return [(basis, self._space.fill(one, self.newborn, index)) for index, (basis, one) in enumerate(each)]

    @property
    def dual(self) -> np.ndarray:
        """The unknowns of those, in the elements of a solution."""
        return np.array(self._space.function(self.newborn * self._space.weights).x.array)
