"""How the unknowns stand for the density: as it is, or through the special basis u = d^α w."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from popfem.elements.rules import quadrature
from popfem.forms.dispersal import screened_laplacian
from popfem.meshes.domain import Domain, Placed
from popfem.meshes.reference import CellMap, basis_values
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest, total
from popfem.solvers.levels import Level
from popfem.solvers.linear import solve_homogeneous


@dataclass(frozen=True)
class Gauge:
    """A linear map from the unknowns to values at fixed points."""

    placed: Placed
    unknowns: np.ndarray
    weights: np.ndarray

    def __call__(self, function: fem.Function) -> np.ndarray:
        """The values, on every rank; NaN at a point outside the domain. Collective."""
        values = np.zeros(len(self.placed.found))
        values[self.placed.mine] = (function.x.array[self.unknowns] * self.weights).sum(axis=1)
        return np.where(self.placed.found, total(values), np.nan)


def in_cells(function: fem.Function, reference: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
    """A function at the same reference points of each cell."""
    space = function.function_space
    return np.asarray(
        function.x.array[space.dofmap.list[cells]] @ basis_values(space.element.basix_element, reference).T
    )


class Basis:
    """Lagrange elements on a domain; for the special basis, times d^α.

    d solves −Δd = 1 and vanishes on the singular edges. So it is smooth, falls like the distance to them,
    and has at their corners just the singularity that u^(1/α) has. Test functions are multiplied by d.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.degree = domain, degree
        self.space = fem.functionspace(domain.mesh, ("Lagrange", degree))
        self.exponent = domain.layer.exponent
        self.distance = self._distance() if domain.layer.treatment == "special-basis" else None

    def unknowns_on(self, edges: list[str], space: Any = None) -> np.ndarray:
        """The unknowns on these edges, ghosts included. Collective."""
        tags = self.domain.edge_tags
        facets = tags.indices[np.isin(tags.values, [self.domain.edge_mark(name) for name in edges])]
        return np.asarray(fem.locate_dofs_topological(space or self.space, self.domain.dimension - 1, facets))

    def levels(self) -> list[Level]:
        """The levels of multigrid below these elements."""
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
        zero = fem.dirichletbc(0.0, self.unknowns_on(list(self.domain.layer.edges), space), space)
        solve_homogeneous(
            compile_form(screened_laplacian(screening, trial, v) * dx), compile_form(v * dx), [zero], distance
        )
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

    def gauge(self, points: np.ndarray, testing: bool = False) -> Gauge:
        """The density, or with ``testing`` the test functions, at points that every rank passes alike."""
        placed = self.domain.locate(points)
        weights = basis_values(self.space.element.basix_element, placed.reference)
        if self.distance is not None:
            space = self.distance.function_space
            shapes = basis_values(space.element.basix_element, placed.reference)
            distance = np.abs((self.distance.x.array[space.dofmap.list[placed.cells]] * shapes).sum(axis=1))
            weights = weights * distance[:, None] ** (1 if testing else self.exponent)
        return Gauge(placed, self.space.dofmap.list[placed.cells], weights)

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
                points, weights = _singular_rule(
                    cell_map, (kind >> np.arange(corners)) % 2 == 1, self.exponent, self.degree + 8
                )
            measure = (
                weights
                * np.abs(cell_map.determinants(domain.nodes[cells], points))
                * self.weight_in_cells(points, cells)
            )
            integrals[cells] = measure @ basis_values(self.space.element.basix_element, points)
        return integrals


def _singular_rule(cell_map: CellMap, on_edge: np.ndarray, power: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule for functions that vanish to this power on the sides, or at the vertex, given by ``on_edge``."""

    def line(at_zero: float, at_one: float) -> tuple[np.ndarray, np.ndarray]:
        points, weights = quadrature("gauss", count, at_one, at_zero)
        return (points + 1) / 2, weights / 2 / (1 - points) ** at_one / (1 + points) ** at_zero

    sides = power * on_edge[cell_map.facets].all(axis=1)
    if cell_map.cell == "interval":
        points, weights = line(*sides)
        return points[:, None], weights
    if cell_map.cell == "quadrilateral":
        (x, x_weights), (y, y_weights) = line(sides[1], sides[2]), line(sides[0], sides[3])
        return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2), np.outer(
            x_weights, y_weights
        ).ravel()
    # Collapse the square onto the vertex that is alone on the edge, or else alone off it.
    tip = int(on_edge.argmax() if on_edge.sum() == 1 else on_edge.argmin())
    (t, t_weights), (r, r_weights) = line(sides[tip], 1 + power * on_edge[tip]), line(0, 0)
    first, second = np.delete(cell_map.corners, tip, axis=0)
    points = t[:, None, None] * cell_map.corners[tip] + (1 - t)[:, None, None] * (first + r[:, None] * (second - first))
    return points.reshape(-1, 2), np.outer(t_weights * (1 - t), r_weights).ravel()
