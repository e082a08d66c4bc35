"""The quadrature points of a mesh as the sites of cohorts, and the ways between them and the finite elements."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from popfem.meshes.quadrature import lobatto_rule
from popfem.meshes.reference import basis_values
from popfem.problems.spatial.broken import broken_space
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.kernels import Spreader
from popfem.problems.spatial.preference import Preference
from popfem.problems.spatial.problem import Problem
from popfem.problems.structured.cohorts.vital import Sites
from popfem.runtime.parallel import total, world
from popfem.runtime.tangents import linearly
from popfem.solvers.linear import cell_unknowns


class SiteSpace:
    """Values at the sites are arrays (vectors, sites), and may jump anywhere. Methods are collective.

    ``basis`` has the elements in which individuals disperse. Under a preference, a density is ``weights`` times those.
    Where an array has an axis of cells, it runs through them once for each species.
    """

    reference: np.ndarray
    _weights: np.ndarray

    def __init__(self, problem: Problem, kinds: list[str | None], finer: int = 0) -> None:
        """The rule is exact for the mass matrix, and ``finer`` degrees more; or Lobatto's, for spectral elements."""
        basis, domain, spectral = problem.basis, problem.domain, problem.method.spectral
        self.basis, cell_map = basis, domain.cell_map
        self.quadrature = max(2 * basis.degree, basis.degree + 2 * (cell_map.order - 1)) + finer
        self.reference, self._weights = (
            lobatto_rule(basis.degree, domain.dimension)
            if spectral
            else basix.make_quadrature(cell_map.kind, self.quadrature)
        )
        cells, count = np.argsort(domain.habitat_marks, kind="stable"), len(self._weights)
        numbers = np.bincount(domain.habitat_marks, minlength=len(domain.habitat_names) + 1)
        ends = count * np.r_[0, np.cumsum(numbers)]
        #: The points of one species' sites.
        self.points = cell_map.push_forward(domain.nodes[cells], self.reference).reshape(-1, domain.dimension)
        self.sites = Sites(
            (np.abs(cell_map.determinants(domain.nodes[cells], self.reference)) * self._weights).ravel(),
            self.points,
            {
                (None, name): slice(int(ends[mark]), int(ends[mark + 1]))
                for mark, (name, anywhere) in enumerate(zip([None, *domain.habitat_names], total(numbers), strict=True))
                if anywhere
            },
            world().size > 1,
            cells,
        ).for_species(kinds)
        preferences = {
            (kind, habitat): part.preference.tree(mark)
            for kind, part in zip(kinds, basis.parts, strict=True)
            if part.preference and part.preference.is_rough
            for mark, habitat in enumerate([None, *domain.habitat_names])
            if (kind, habitat) in self.sites.habitats
        }
        self.sites = replace(self.sites, preferences=preferences)
        self._unknowns = self._by_species(basis.space)
        self._values = basis_values(basis.parts[0].space.element.basix_element, self.reference)
        roots = np.sqrt(np.abs(self._weights))
        self._fit = np.linalg.pinv(roots[:, None] * self._values) * roots
        self._blocks: dict[int, Any] = {}
        self.is_weighted, self.weights = any(part.preference for part in basis.parts), np.ones(self.sites.count)
        if (scope := problem.scope).pixels:  # then it gives any rasters as their averages round these sites
            from popfem.problems.pixels.sites import SiteAverages

            scope.sites = scope.sites or SiteAverages(scope.pixels, scope.parameters, scope.controls)
            scope.sites.add(self.reference, self.points, cells)

    def _by_species(self, space: fem.FunctionSpace) -> np.ndarray:
        """The unknowns of a space that has a component for each species: (cells, nodes)."""
        unknowns = cell_unknowns(space)[self.sites.cells]
        return np.moveaxis(unknowns, -1, 0).reshape(-1, unknowns.shape[1])

    def reweigh(self) -> None:
        """Suit the ``weights`` to the present parameters."""
        points = self.points.reshape(-1, len(self.reference), self.points.shape[-1])
        each = (part.preference for part in self.basis.parts)
        self.weights = np.ravel(
            [one.at_sites(points, self.sites.cells) if one else np.ones(points.shape[:2]) for one in each]
        )

    @property
    def metadata(self) -> dict[str, Any]:
        """The rule, as a UFL measure takes it."""
        return {"quadrature_rule": "custom", "quadrature_points": self.reference, "quadrature_weights": self._weights}

    @cached_property
    def pointwise(self) -> fem.FunctionSpace:
        """The space that has one unknown at each site."""
        domain, count = self.basis.domain, self.sites.species
        element = basix.ufl.quadrature_element(domain.cell_map.cell, points=self.reference, weights=self._weights)
        return fem.functionspace(domain.mesh, basix.ufl.mixed_element([element] * count) if count > 1 else element)

    @cached_property
    def in_pointwise(self) -> np.ndarray:
        """Each site's unknown in that space."""
        return self._by_species(self.pointwise).ravel()

    @cached_property
    def broken(self) -> DensitySpace:
        """The same elements without their continuity, in which results are given."""
        return broken_space(self.basis, self.quadrature)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """The polynomial in each cell that is nearest to the values: (vectors, cells, nodes)."""
        fitted = values.reshape(-1, len(self.reference)) @ self._fit.T
        return np.asarray(fitted.reshape(len(values), *self._unknowns.shape))

    def of_cells(self, polynomials: np.ndarray) -> np.ndarray:
        """Such polynomials at the sites."""
        return np.asarray(
            (polynomials.reshape(-1, polynomials.shape[-1]) @ self._values.T).reshape(len(polynomials), -1)
        )

    def conserving(self, values: np.ndarray) -> np.ndarray:
        """The same as ``in_cells``, shifted so as to keep the number in a curved cell too."""
        polynomials, weights = self.in_cells(values), self.sites.weights.reshape(-1, len(self.reference))
        gaps = (values - self.of_cells(polynomials)).reshape(len(values), *weights.shape)  # a rank may have no cells
        missed = np.einsum("vcq,cq->vc", gaps, weights)
        return np.asarray(polynomials + (missed / weights.sum(axis=1))[..., None])

    def function(self, values: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """One vector as a new function of the broken elements, or ``into`` one. It keeps the number in each cell."""
        function, polynomials = (
            fem.Function(self.broken.space) if into is None else into,
            self.conserving((values / self.weights)[None])[0],
        )
        if self.is_weighted:
            integrals = np.concatenate([part.cell_integrals[self.sites.cells] for part in self.broken.parts])
            numbers = (values * self.sites.weights).reshape(-1, len(self.reference)).sum(axis=1)
            polynomials += ((numbers - (integrals * polynomials).sum(axis=1)) / integrals.sum(axis=1))[:, None]
        function.x.array[self._by_species(function.function_space)] = polynomials
        return function

    def fill(self, function: fem.Function, values: np.ndarray, species: int = 0) -> fem.Function:
        """Put one species' part of a vector, without regard to any weight, into a scalar discontinuous function."""
        cells = self.sites.cells
        polynomials = self.conserving(values[None])[0, species * len(cells) :][: len(cells)]
        function.x.array[function.function_space.dofmap.list[cells]] = polynomials
        return function

    def convolved(self, spreader: Spreader, values: np.ndarray) -> np.ndarray:
        """What a kernel makes of each species in some values, whose last axis is that of the sites."""
        cells, count = spreader.space.dofmap.list[self.sites.cells], math.prod(values.shape[:-1]) * self.sites.species
        by_cell = (values * self.sites.weights).reshape(count, len(cells), len(self.reference)) @ self._values
        loads = np.empty((count, cells.size), by_cell.dtype)
        loads[:, cells] = by_cell
        return np.asarray(spreader(loads)[:, cells] @ self._values.T).reshape(values.shape)

    def at_points(self, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function from one vector, which may hold tangents, to its values (species, points).

        All ranks pass the same points.
        """
        parts = self.broken.parts
        plain, work = parts[0].evaluator(points, testing=True), fem.Function(parts[0].space)

        def weight(preference: Preference) -> np.ndarray:
            placed, found = plain.placed, np.zeros(len(points), self.weights.dtype)
            found[placed.mine] = preference.at(preference.points_of(placed.reference, placed.cells), placed.cells)[:, 0]
            return linearly(total, found)

        def unknowns(real: np.ndarray) -> np.ndarray:
            return np.array([plain(self.fill(work, real, index)) for index in range(len(parts))])

        def densities(values: np.ndarray) -> np.ndarray:
            weights = [weight(part.preference) if part.preference else np.ones(len(points)) for part in parts]
            return np.asarray(linearly(unknowns, values / self.weights) * weights)

        return densities

    @cached_property
    def _seen_at(self) -> np.ndarray:
        seen = np.empty(self._unknowns.max(initial=-1) + 1, dtype=int)
        seen[self._unknowns.ravel()] = np.arange(self._unknowns.size)
        return seen[: self.basis.size]

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        """This rank's unknowns of vectors that are known to lie in the elements."""
        values = values / self.weights if self.is_weighted else values
        return self.in_cells(values).reshape(len(values), -1).take(self._seen_at, axis=1)

    def _block(self, count: int) -> tuple[Any, np.ndarray]:
        if count not in self._blocks:
            self._blocks[count] = la.vector(self.basis.space.dofmap.index_map, count)
        return self._blocks[count], self._blocks[count].array.reshape(-1, count)

    def _with_ghosts(self, unknowns: np.ndarray) -> np.ndarray:
        vector, array = self._block(len(unknowns))
        array[: self.basis.size] = unknowns.T
        vector.scatter_forward()
        return np.array(array.T)

    def _without_ghosts(self, loads: np.ndarray) -> np.ndarray:
        vector, array = self._block(len(loads))
        array[:] = loads.T
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(array[: self.basis.size].T, order="C")

    def at_sites(self, unknowns: np.ndarray) -> np.ndarray:
        """The densities that have these unknowns."""
        unknowns = linearly(self._with_ghosts, unknowns) if self.sites.shared else unknowns
        values = self.of_cells(unknowns.take(self._unknowns, axis=1))
        return values * self.weights if self.is_weighted else values

    def load_matrix(self, form: fem.Form) -> sparse.csr_array:
        """From a bilinear form whose trial function is pointwise: the matrix that ``loads`` takes."""
        return sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))[:, self.in_pointwise]

    def loads(self, matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """This rank's loads of values at the sites."""
        found = linearly(lambda real: (matrix @ real.T).T, values)
        return linearly(self._without_ghosts, found) if self.sites.shared else np.ascontiguousarray(found)
