"""How the unknowns stand for the density: as it is, or through the special basis u = d^α w."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from popfem.forms.parabolic import screened_laplacian
from popfem.meshes.domain import Domain
from popfem.meshes.evaluation import PointEvaluator, in_cells
from popfem.meshes.quadrature import singular_rule
from popfem.meshes.reference import CellMap, basis_values
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest, total
from popfem.solvers.levels import Level
from popfem.solvers.linear import owned_size
from popfem.solvers.linear_solver import solve_homogeneous


class DensitySpace:
    """Lagrange elements on a domain, for a density u = weight · unknown. The weight is 1, or in the special basis d^α.

    d solves −Δd = 1 and vanishes on the singular edges. So it is smooth, falls like the distance to them,
    and has at their corners just the singularity that u^(1/α) has. Test functions are multiplied by d.
    """

    def __init__(self, domain: Domain, degree: int, discontinuous: bool = False) -> None:
        self.domain, self.degree, self.discontinuous = domain, degree, discontinuous
        self.space = fem.functionspace(domain.mesh, ("DG" if discontinuous else "Lagrange", degree))
        self.exponent = domain.layer.exponent
        self.distance = self._distance() if domain.layer.treatment == "special-basis" else None
        #: The number of unknowns that this rank owns, and that on all ranks.
        self.size, self.count = owned_size(self.space), int(self.space.dofmap.index_map.size_global)

    def function(self, unknowns: np.ndarray | float, into: fem.Function | None = None) -> fem.Function:
        """A new function, or ``into``, with these unknowns on this rank and its ghosts up to date. Collective."""
        function = fem.Function(self.space) if into is None else into
        function.x.array[: self.size] = unknowns
        function.x.scatter_forward()
        return function

    @property
    def nodes(self) -> np.ndarray:
        """The coordinates of the node of each unknown, ghosts included."""
        return np.asarray(self.space.tabulate_dof_coordinates()[:, : self.domain.dimension])

    def unknowns_on(self, edges: list[str], space: Any = None) -> np.ndarray:
        """The unknowns on these edges, ghosts included. Collective."""
        tags = self.domain.edge_tags
        facets = tags.indices[np.isin(tags.values, [self.domain.edge_mark(name) for name in edges])]
        return np.asarray(fem.locate_dofs_topological(space or self.space, self.domain.dimension - 1, facets))

    def levels(self) -> list[Level]:
        """The levels of multigrid below these elements. An interval has none, as LU is linear in its size."""
        if self.domain.dimension == 1:
            return []
        linear, (domain, *coarser) = CellMap(self.domain.cell_map.cell, 1), self.domain.hierarchy
        levels = [Level(each.mesh.topology, linear.at_halves) for each in coarser]
        if self.degree == 1 and levels:
            return levels
        return [
            Level(domain.mesh.topology, basis_values(linear.element, self.space.element.interpolation_points)),
            *levels,
        ]

    def _distance(self) -> fem.Function:
        distance = fem.Function(fem.functionspace(self.domain.mesh, ("Lagrange", max(self.degree, 2))))
        space = distance.function_space
        trial, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2 * self.degree + 4)
        # The slightest screening keeps a piece of the domain with no singular edge from being singular.
        screening = fem.Constant(self.domain.mesh, 1e-9 / self.domain.extent**2)
        forms = compile_form(screened_laplacian(screening, trial, v) * dx), compile_form(v * dx)
        zero = self.unknowns_on(list(self.domain.layer.edges), space)
        distance.x.array[: owned_size(space)] = solve_homogeneous(*forms, zero)
        distance.x.scatter_forward()
        piece_without = distance.x.array > 1e6 * self.domain.extent**2
        distance.x.array[:] = np.where(piece_without, 1, distance.x.array / largest(distance.x.array[~piece_without]))
        return distance

    def weight_in_cells(self, reference: np.ndarray, cells: Any = slice(None)) -> np.ndarray | float:
        """d^α at the same reference points of each cell."""
        return 1.0 if self.distance is None else np.abs(in_cells(self.distance, reference, cells)) ** self.exponent

    @cached_property
    def weight_at_nodes(self) -> np.ndarray:
        """d^α at the node of each unknown."""
        weights = np.ones(self.space.dofmap.index_map.size_local + self.space.dofmap.index_map.num_ghosts)
        if self.distance is not None:
            weights[self.space.dofmap.list] = self.weight_in_cells(self.space.element.interpolation_points)
            weights[self.unknowns_on(list(self.domain.layer.edges))] = 0
        return weights

    def sample(self, function: fem.Function, reference: np.ndarray) -> np.ndarray:
        """The density at the same reference points in each of this rank's cells: (cells, points)."""
        return np.asarray(self.weight_in_cells(reference) * in_cells(function, reference))

    def evaluator(self, points: np.ndarray, testing: bool = False) -> PointEvaluator:
        """The density, or with ``testing`` the test functions, at points that every rank passes alike."""
        placed = self.domain.locate(points)
        weights = basis_values(self.space.element.basix_element, placed.reference)
        if self.distance is not None:
            space = self.distance.function_space
            shapes = basis_values(space.element.basix_element, placed.reference)
            distance = np.abs((self.distance.x.array[space.dofmap.list[placed.cells]] * shapes).sum(axis=1))
            weights = weights * distance[:, None] ** (1 if testing else self.exponent)
        return PointEvaluator(placed, self.space.dofmap.list[placed.cells], weights)

    def load(self, evaluator: PointEvaluator, strengths: np.ndarray) -> np.ndarray:
        """The transpose of an evaluator: this rank's load from sources of these strengths at its points. Collective."""
        load = la.vector(self.space.dofmap.index_map)
        np.add.at(load.array, evaluator.unknowns, strengths[evaluator.placed.mine, None] * evaluator.weights)
        load.scatter_reverse(la.InsertMode.add)
        return np.array(load.array[: self.size])

    def cell_totals(self, function: fem.Function) -> np.ndarray:
        """The number of individuals in each of this rank's cells."""
        return np.asarray(np.einsum("cn,cn->c", self.cell_integrals, function.x.array[self.space.dofmap.list]))

    def total(self, function: fem.Function) -> float:
        """The number of individuals. Collective."""
        return float(total(self.cell_totals(function).sum()))

    @cached_property
    def cell_integrals(self) -> np.ndarray:
        """The integral over each cell of each of its basis functions: (cells, functions).

        On a singular edge, Gauss-Jacobi rules take the factor d^α into their weight.
        """
        domain, cell_map = self.domain, self.domain.cell_map
        corners = len(cell_map.corners)
        kinds = np.zeros(len(domain.cells), dtype=int)
        if self.distance is not None:
            kinds = (self.weight_at_nodes[self.space.dofmap.list[:, :corners]] == 0) @ 2 ** np.arange(corners)
        integrals = np.empty(self.space.dofmap.list.shape)
        for kind in np.unique(kinds):
            cells = np.flatnonzero(kinds == kind)
            if self.distance is None:
                points, weights = basix.make_quadrature(cell_map.kind, self.degree + 2 * cell_map.order - 1)
            else:
                points, weights = singular_rule(
                    cell_map, (kind >> np.arange(corners)) % 2 == 1, self.exponent, self.degree + 8
                )
            measure = (
                weights
                * np.abs(cell_map.determinants(domain.nodes[cells], points))
                * self.weight_in_cells(points, cells)
            )
            integrals[cells] = measure @ basis_values(self.space.element.basix_element, points)
        return integrals
