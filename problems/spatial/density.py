"""How the unknowns stand for the density: as it is, or times a weight, which is a preference or d^α."""

from collections.abc import Sequence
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
from popfem.problems.spatial.preference import Preference, PreferringEvaluator
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest, total
from popfem.solvers.levels import Level
from popfem.solvers.linear import owned_size
from popfem.solvers.linear_solver import solve_homogeneous

_FEW_CELLS = 5000  # up to which the density is watched between the nodes too


class DensitySpace:
    """Lagrange elements on a domain, for a density u = weight · unknown. The weight is 1, or in the special basis d^α,
    times any ``preference``.

    d solves −Δd = 1 and vanishes on the singular edges. So it is smooth, falls like the distance to them,
    and has at their corners just the singularity that u^(1/α) has. Test functions are multiplied by d.
    """

    def __init__(
        self,
        domain: Domain,
        degree: int,
        discontinuous: bool = False,
        preference: Preference | None = None,
        is_plain: bool = False,
    ) -> None:
        """One that ``is_plain`` is for other things than densities, and never takes the special basis."""
        self.preference = preference
        #: The degree of the rule that counts individuals under a preference. It should be that of the mass matrix.
        self.quadrature = 2 * degree + 2
        self._kept: dict[str, tuple[Any, np.ndarray]] = {}
        self.domain, self.degree, self.discontinuous = domain, degree, discontinuous
        self.space = domain.space(("DG" if discontinuous else "Lagrange", degree))
        self.exponent = domain.layer.exponent
        self.distance = self._distance() if domain.layer.treatment == "special-basis" and not is_plain else None
        #: The number of unknowns that this rank owns, and that on all ranks.
        self.size, self.count = owned_size(self.space), int(self.space.dofmap.index_map.size_global)

    @property
    def parts(self) -> Sequence["DensitySpace"]:
        """The space of each species. This is that of one."""
        return [self]

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """Each species' entries of an array of this rank's unknowns, with ghosts if it has them."""
        return [array]

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """The reverse of ``split``."""
        return arrays[0]

    def functions(self, function: fem.Function) -> list[fem.Function]:
        """Each species' unknowns as a function of its own space. It may be a copy."""
        return [function]

    @property
    def jumps(self) -> bool:
        """Whether the density may differ on the two sides of a facet."""
        return self.discontinuous or self.preference is not None or bool(self.domain.barriers)

    @property
    def is_rough(self) -> bool:
        """Whether the weight changes from pixel to pixel."""
        return bool(self.preference and self.preference.is_rough)

    def density(self, function: fem.Function, name: str = "u") -> fem.Function:
        """A new function that has the density itself at its nodes. Collective."""
        if self.preference is None:
            values = function.x.array[: self.size] * self.weight_at_nodes[: self.size]
            return self.function(values, fem.Function(self.space, name=name))
        return self._sampled(function, name)

    def _sampled(self, function: fem.Function, name: str) -> fem.Function:
        space = fem.functionspace(self.domain.mesh, ("DG" if self.jumps else "Lagrange", self.degree))
        density = fem.Function(space, name=name)
        density.x.array[space.dofmap.list] = self.sample(function, space.element.interpolation_points)
        return density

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

    @property
    def watched_points(self) -> np.ndarray:
        """The reference points of each cell at which the time of arrival is kept."""
        return self.domain.cell_map.lattice(self.degree * (2 if self.domain.cell_count <= _FEW_CELLS else 1))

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
            Level(
                domain.cut or domain.mesh.topology,
                basis_values(linear.element, self.parts[0].space.element.interpolation_points),
            ),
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

    def layer_in_cells(self, reference: np.ndarray, cells: Any = slice(None)) -> Any:
        """The factor d^α of the weight, at the same reference points of each cell."""
        return 1.0 if self.distance is None else np.abs(in_cells(self.distance, reference, cells)) ** self.exponent

    def weight_in_cells(self, reference: np.ndarray, cells: Any = slice(None), /, **changes: float) -> Any:
        """The weight at the same reference points of each cell, with any changes to the parameters."""
        weight = self.layer_in_cells(reference, cells)
        return weight * self.preference.in_cells(reference, cells, **changes) if self.preference else weight

    def _keep(self, name: str, make: Any, key: bytes = b"") -> np.ndarray:
        """An array that is made again only when a parameter of the weight, or the ``key``, has changed."""
        parameters = key, self.preference and self.preference.parameters
        if name not in self._kept or self._kept[name][0] != parameters:
            self._kept[name] = parameters, make()
        return self._kept[name][1]

    @property
    def weight_at_nodes(self) -> np.ndarray:
        """The weight at the node of each unknown. On a border it is that of either side."""
        return self._keep("nodes", self.weights_with)

    def weights_with(self, /, **changes: float) -> np.ndarray:
        """The same, with these changes to the parameters."""
        indices, parameters = self.space.dofmap.index_map, self.preference.parameters if self.preference else ()
        weights = np.ones(indices.size_local + indices.num_ghosts, np.result_type(float, *parameters))
        if self.distance is not None or self.preference:
            points = self.space.element.interpolation_points
            weights[self.space.dofmap.list] = self.weight_in_cells(points, slice(None), **changes)
        if self.distance is not None:
            weights[self.unknowns_on(list(self.domain.layer.edges))] = 0
        return weights

    def sample(self, function: fem.Function, reference: np.ndarray) -> np.ndarray:
        """The density at the same reference points in each of this rank's cells: (cells, points)."""
        weight = self._keep("samples", lambda: self.weight_in_cells(reference), reference.tobytes())
        return np.asarray(weight * in_cells(function, reference))

    def evaluator(self, points: np.ndarray, testing: bool = False, species: str | None = None) -> PointEvaluator:
        """The density, or with ``testing`` the test functions, at points that every rank passes alike.

        Where there are several species it is their sum, unless one is named.
        """
        placed = self.domain.locate(points)
        weights = basis_values(self.space.element.basix_element, placed.reference)
        if self.distance is not None:
            space = self.distance.function_space
            shapes = basis_values(space.element.basix_element, placed.reference)
            distance = np.abs((self.distance.x.array[space.dofmap.list[placed.cells]] * shapes).sum(axis=1))
            weights = weights * distance[:, None] ** (1 if testing else self.exponent)
        unknowns = self.space.dofmap.list[placed.cells]
        if self.preference and not testing:
            inside = self.preference.points_of(placed.reference, placed.cells)
            return PreferringEvaluator(placed, unknowns, weights, self.preference, inside)
        return PointEvaluator(placed, unknowns, weights)

    def load(self, evaluator: PointEvaluator, strengths: np.ndarray) -> np.ndarray:
        """The transpose of an evaluator: this rank's load from sources of these strengths at its points. Collective."""
        load = la.vector(self.space.dofmap.index_map)
        weights = strengths[evaluator.placed.mine, None] * evaluator.weights
        if isinstance(evaluator, PreferringEvaluator):
            weights = weights * evaluator.preference.at(evaluator.points, evaluator.placed.cells)
        np.add.at(load.array, evaluator.unknowns, weights)
        load.scatter_reverse(la.InsertMode.add)
        return np.array(load.array[: self.size])

    def cell_totals(self, function: fem.Function) -> np.ndarray:
        """The number of individuals in each of this rank's cells."""
        return np.asarray(np.einsum("cn,cn->c", self.cell_integrals, function.x.array[self.space.dofmap.list]))

    def total(self, function: fem.Function) -> float:
        """The number of individuals. Collective."""
        return float(total(self.cell_totals(function).sum()))

    @property
    def cell_integrals(self) -> np.ndarray:
        """The integral over each cell of each of its basis functions: (cells, functions).

        On a singular edge, Gauss-Jacobi rules take the factor d^α into their weight.
        """
        return self._keep("integrals", self._cell_integrals)

    def _cell_integrals(self) -> np.ndarray:
        domain, cell_map = self.domain, self.domain.cell_map
        exact = self.quadrature if self.preference else self.degree + 2 * cell_map.order - 1
        corners = len(cell_map.corners)
        kinds = np.zeros(len(domain.cells), dtype=int)
        if self.distance is not None:
            kinds = (self.weight_at_nodes[self.space.dofmap.list[:, :corners]] == 0) @ 2 ** np.arange(corners)
        integrals = np.empty(self.space.dofmap.list.shape)
        if self.preference and self.is_rough:  # on every rank, even one with no cells
            self.preference.integrated(cell_map.centre, slice(None), self.degree)
        for kind in np.unique(kinds):
            cells = np.flatnonzero(kinds == kind)
            if self.distance is None:
                points, weights = basix.make_quadrature(cell_map.kind, exact)
            else:
                points, weights = singular_rule(
                    cell_map, (kind >> np.arange(corners)) % 2 == 1, self.exponent, self.degree + 8
                )
            is_affine = cell_map.order == 1 and cell_map.cell != "quadrilateral"
            measure = (
                weights
                * np.abs(cell_map.determinants(domain.nodes[cells], points[:1] if is_affine else points))
                * self.layer_in_cells(points, cells)
                * (self.preference.integrated(points, cells, self.degree) if self.preference else 1)
            )
            integrals[cells] = measure @ basis_values(self.space.element.basix_element, points)
        return integrals
