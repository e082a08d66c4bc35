"""Journeys to some targets on one mesh: chances, times, links, resistances and corridors. Everything is collective."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext

import numpy as np
import ufl
from dolfinx import fem, la

from popfem.forms.journeys import arriving_flux, without_births
from popfem.problems.spatial.adjoint.goals import in_place
from popfem.problems.spatial.coverage import Layer, as_tests
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.problem import Problem
from popfem.runtime.compiler import compile_expression, compile_form
from popfem.runtime.parallel import anywhere, total
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.linear import assemble_vector, copy_of
from popfem.solvers.pencils import rounding_of
from popfem.solvers.system import Stage, System

_ROUNDING = 1e-13  # of a row's diagonal


class Journeys(ExitStack):
    """Use it in a ``with`` block. Arrays hold this rank's unknowns, of all the species."""

    def __init__(self, problem: Problem, places: Sequence[str]) -> None:
        """``places`` are the habitats and zones from which or to which anybody goes."""
        super().__init__()
        self._problem, basis, self._sparse = problem, problem.basis, problem.basis.function(SPARSE)
        self._equation = equation = without_births(problem.equation, self._sparse, basis.parts[0].space)
        # A direct solver keeps the digits of a tiny chance.
        self.system = system = self.enter_context(System(equation, problem.edges.unknowns[:0], whole=True))
        system.assign(SPARSE)
        self._shift = 10 * rounding_of(system)  # so that nobody stays for ever in a place that is cut off
        system.linearise()
        self._whole = copy_of(system.matrix)  # −L, with every row and column
        self.callback(self._whole.destroy)
        trial = np.random.default_rng(0).random(system.size)
        skew, diagonal = self._times(trial) - self._times(trial, transposed=True), self._whole.getDiagonal()
        self._is_symmetric = not anywhere(np.abs(skew) > _ROUNDING * np.abs(diagonal.array_r))
        diagonal.destroy()
        self._lethal = np.isin(np.arange(system.size), problem.edges.unknowns)
        count, mesh = len(places), problem.domain.mesh
        #: For each place: its share of each cell, and the load of one individual per area there.
        self.shares: dict[str, np.ndarray] = {}
        self.loads: dict[str, np.ndarray] = {}
        if places:
            flags = [in_place(problem, "zones" if name in problem.zones else "habitats", name) for name in places]
            space = fem.functionspace(mesh, ("DG", basis.degree, (count,)))
            form = ufl.dot(ufl.as_vector(flags), ufl.TestFunction(space)) * equation.dx
            cells = fem.functionspace(mesh, ("DG", basis.degree)).dofmap.list
            by_cell = assemble_vector(compile_form(form)).reshape(-1, count)[cells]
            for name, own in zip(places, np.moveaxis(by_cell, -1, 0), strict=True):
                self.shares[name], self.loads[name] = own.sum(axis=1) / problem.domain.areas(), self._summed(own)

    def _summed(self, by_cell: np.ndarray) -> np.ndarray:
        """For every species, the sum at each unknown of values at the nodes of each cell."""
        each = []
        for part in self._problem.basis.parts:
            vector = la.vector(part.space.dofmap.index_map)
            np.add.at(vector.array, part.space.dofmap.list, by_cell)
            vector.scatter_reverse(la.InsertMode.add)
            each.append(vector.array[: part.size].copy())
        return self._problem.basis.joined(each)

    def unknowns_of(self, name: str, share: float = 0.5) -> np.ndarray:
        """Flags on those of an edge, or of the cells that a place has more than this share of."""
        if name in self.shares:
            return self._summed(1.0 * (self.shares[name] > share)[:, None]) > 0
        parts = self._problem.basis.parts
        return self._problem.basis.joined([np.isin(np.arange(one.size), one.unknowns_on([name])) for one in parts])

    def _times(self, array: np.ndarray, transposed: bool = False) -> np.ndarray:
        """−L, or its transpose, times an array, in every row."""
        return self.system.work.times(self._whole, array, transposed)

    @contextmanager
    def to(self, target: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """h and w for the target with these flags. In the block, ``system.solve_each`` gives u for each load."""
        system, load = self.system, -self._times(1.0 * target, transposed=True)
        with system.fixing(target | self._lethal):
            system.linearise(Stage(shift=self._shift))
            with nullcontext(system.solver) if self._is_symmetric else system.transposed_solver() as solver:
                chances = np.where(target, 1, solver.solve(load * system.free))
                times = solver.solve(system.apply_mass(chances, transposed=True) * system.free)
            yield chances, times

    def resistances(self, targets: Sequence[np.ndarray]) -> np.ndarray:
        """For each pair: 1 over the flow into the second, when that is empty and the first has the density 1.

        The other targets each mix at once, and neither give nor take anybody. It is NaN for targets that touch.
        """
        system, loads = self.system, [-self._times(1.0 * one) for one in targets]
        with system.fixing(np.any(targets, axis=0) | self._lethal):
            system.linearise(Stage(shift=self._shift))
            fields = system.solve_each(np.array(loads)) + targets
        flows = total(np.array(targets) @ np.transpose(list(map(self._times, fields))))
        touching, found = total(1.0 * np.array(targets) @ np.transpose(targets)) > 0, np.full(flows.shape, np.nan)
        if touching.sum() > len(targets):
            return found
        for first, second in itertools.permutations(range(len(targets)), 2):
            others = np.setdiff1d(range(len(targets)), [first, second])
            levels = np.linalg.lstsq(flows[np.ix_(others, others)], -flows[others, first])[0]
            arriving = -flows[second, first] - flows[second, others] @ levels
            found[first, second] = 1 / arriving if arriving > 0 else np.nan
        return found

    def tests(self, array: np.ndarray) -> list[Layer]:
        """Each species' part of h or w."""
        return as_tests(self._problem, self._problem.basis.function(array))

    def corridors(self, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> Layer:
        """The sum of the sizes of the fluxes of those who arrive, given each u with its h."""
        basis, domain = self._problem.basis, self._problem.domain
        visits, chances, found = (
            fem.Function(basis.space),
            fem.Function(basis.space),
            DensitySpace(domain, basis.degree, True, is_plain=True),
        )
        flux = arriving_flux(self._equation, self._sparse, basis.parts[0].space, visits, chances)
        at_nodes, sizes = compile_expression(flux, found.space.element.interpolation_points), fem.Function(found.space)
        for u, h in pairs:
            basis.function(u, visits), basis.function(h, chances)
            values = at_nodes.eval(domain.mesh, domain.cells).reshape(*found.space.dofmap.list.shape, domain.dimension)
            sizes.x.array[found.space.dofmap.list] += np.linalg.norm(np.nan_to_num(values), axis=-1)
        return found, sizes
