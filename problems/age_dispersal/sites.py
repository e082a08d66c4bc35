"""The quadrature points of a mesh as the sites of cohorts, and the ways between them and the finite elements."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from scipy import sparse

from popfem.meshes.evaluation import PointEvaluator
from popfem.meshes.quadrature import lobatto_rule
from popfem.meshes.reference import basis_values
from popfem.problems.cohorts.vital import Sites
from popfem.problems.dispersal.density import DensitySpace
from popfem.runtime.parallel import total, world
from popfem.runtime.tangents import linearly


class SiteSpace:
    """Values at the sites are arrays (vectors, sites), and may jump anywhere. Methods are collective.

    ``basis`` has the continuous elements in which individuals disperse.
    """

    reference: np.ndarray
    _weights: np.ndarray

    def __init__(self, basis: DensitySpace, spectral: bool = False, finer: int = 0) -> None:
        """The rule is exact for the mass matrix, and ``finer`` degrees more; or it is Lobatto's, if ``spectral``."""
        self.basis, domain, cell_map = basis, basis.domain, basis.domain.cell_map
        self.quadrature = max(2 * basis.degree, basis.degree + 2 * (cell_map.order - 1)) + finer
        self.reference, self._weights = (
            lobatto_rule(basis.degree, domain.dimension)
            if spectral
            else basix.make_quadrature(cell_map.kind, self.quadrature)
        )
        cells, count = np.argsort(domain.habitat_marks, kind="stable"), len(self._weights)
        numbers = np.bincount(domain.habitat_marks, minlength=len(domain.habitat_names) + 1)
        ends = count * np.r_[0, np.cumsum(numbers)]
        self.sites = Sites(
            (np.abs(cell_map.determinants(domain.nodes[cells], self.reference)) * self._weights).ravel(),
            cell_map.push_forward(domain.nodes[cells], self.reference).reshape(-1, domain.dimension),
            {
                name: slice(int(ends[mark]), int(ends[mark + 1]))
                for mark, (name, anywhere) in enumerate(zip([None, *domain.habitat_names], total(numbers), strict=True))
                if anywhere
            },
            world().size > 1,
            cells,
        )
        self._unknowns = basis.space.dofmap.list[cells]
        self._values = basis_values(basis.space.element.basix_element, self.reference)
        roots = np.sqrt(np.abs(self._weights))
        self._fit = np.linalg.pinv(roots[:, None] * self._values) * roots
        self._blocks: dict[int, Any] = {}

    @property
    def metadata(self) -> dict[str, Any]:
        """The rule, as a UFL measure takes it."""
        return {"quadrature_rule": "custom", "quadrature_points": self.reference, "quadrature_weights": self._weights}

    @cached_property
    def pointwise(self) -> fem.FunctionSpace:
        """The space that has one unknown at each site."""
        domain = self.basis.domain
        element = basix.ufl.quadrature_element(domain.cell_map.cell, points=self.reference, weights=self._weights)
        return fem.functionspace(domain.mesh, element)

    @cached_property
    def in_pointwise(self) -> np.ndarray:
        """Each site's unknown in that space."""
        return np.asarray(self.pointwise.dofmap.list[self.sites.cells].ravel())

    @cached_property
    def broken(self) -> DensitySpace:
        """The same elements without their continuity, in which results are given."""
        return DensitySpace(self.basis.domain, self.basis.degree, discontinuous=True)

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
        missed = np.einsum("vcq,cq->vc", (values - self.of_cells(polynomials)).reshape(-1, *weights.shape), weights)
        return np.asarray(polynomials + (missed / weights.sum(axis=1))[..., None])

    def function(self, values: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """One vector as a new function of the broken elements, or ``into`` one."""
        function = fem.Function(self.broken.space) if into is None else into
        function.x.array[function.function_space.dofmap.list[self.sites.cells]] = self.conserving(values[None])[0]
        return function

    def at_points(self, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function from one vector, which may hold tangents, to its values at points that all ranks pass alike."""
        evaluator: PointEvaluator = self.broken.evaluator(points)
        return lambda values: linearly(lambda real: evaluator(self.function(real)), values)

    @cached_property
    def _seen_at(self) -> np.ndarray:
        seen = np.empty(self._unknowns.max(initial=-1) + 1, dtype=int)
        seen[self._unknowns.ravel()] = np.arange(self._unknowns.size)
        return seen[: self.basis.size]

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        """This rank's unknowns of vectors that are known to be continuous."""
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
        """The values of the continuous elements with these unknowns."""
        unknowns = linearly(self._with_ghosts, unknowns) if self.sites.shared else unknowns
        return self.of_cells(unknowns.take(self._unknowns, axis=1))

    def load_matrix(self, form: fem.Form) -> sparse.csr_array:
        """From a bilinear form whose trial function is pointwise: the matrix that ``loads`` takes."""
        return sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))[:, self.in_pointwise]

    def loads(self, matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """This rank's loads of values at the sites."""
        found = linearly(lambda real: (matrix @ real.T).T, values)
        return linearly(self._without_ghosts, found) if self.sites.shared else np.ascontiguousarray(found)
