"""A landscape distributed over the ranks as a DOLFINx mesh."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from dolfinx import cpp, fem
from dolfinx import mesh as dolfinx_mesh

from popfem.meshes.locate import locate
from popfem.meshes.places import Layer
from popfem.meshes.reference import CellMap
from popfem.meshes.sources import Source
from popfem.runtime.parallel import anywhere, world

if TYPE_CHECKING:
    from popfem.meshes.pixels.habitats import Patchwork
    from popfem.meshes.pixels.overlay import Overlay


@dataclass(frozen=True)
class Placed:
    """The points that fall to this rank, with their cells and reference coordinates; and which any rank found."""

    mine: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    found: np.ndarray


@dataclass(frozen=True)
class Domain:
    """This rank's share of the mesh. Marks count from 1 in the order of the names; 0 is unnamed."""

    mesh: dolfinx_mesh.Mesh
    cell_map: CellMap
    habitat_names: list[str]
    habitat_marks: np.ndarray  # of each cell
    edge_names: list[str]
    edge_tags: dolfinx_mesh.MeshTags  # of each boundary facet
    layer: Layer
    sources: list[Source]
    borders: np.ndarray  # between habitats, for pictures: (facets, points, dimension)
    extent: float  # the longer side of the bounding box
    warnings: list[str]
    patchwork: "Patchwork | None" = None  # if some habitats are made of pixels; no cell has their marks
    #: The domain that was halved to make this one. Its cell i is the parent of cells 4i to 4i + 3.
    coarser: "Domain | None" = None
    #: For each barrier, this rank's facets along it, as (cell, local facet) on each side: (facets, 2, 2).
    barriers: dict[str, np.ndarray] = field(default_factory=dict)
    cut: Any = None  # with barriers: the topology of the same cells, in which their two sides share nothing
    shapes: dict[str, Any] = field(default_factory=dict)  # of the areas that formulas use
    overlays: "dict[object, Overlay]" = field(default_factory=dict, init=False, repr=False)  # once they are made
    kernel_grids: dict[tuple[int, float], Any] = field(default_factory=dict, init=False, repr=False)  # likewise

    @property
    def hierarchy(self) -> list["Domain"]:
        """This domain, and ever coarser ones."""
        return [self, *(self.coarser.hierarchy if self.coarser else ())]

    @property
    def halvings(self) -> int:
        """How often the coarsest of them was halved."""
        return len(self.hierarchy) - 1

    @property
    def dimension(self) -> int:
        """1 or 2."""
        return int(self.mesh.topology.dim)

    @property
    def cells(self) -> np.ndarray:
        """The numbers of this rank's cells."""
        return np.arange(len(self.habitat_marks), dtype=np.int32)

    @property
    def cell_count(self) -> int:
        """The number of cells on all ranks."""
        return int(self.mesh.topology.index_map(self.dimension).size_global)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of each cell's nodes."""
        geometry = self.mesh.geometry
        return np.asarray(np.ascontiguousarray(geometry.x[:, : self.dimension]).take(geometry.dofmaps[0], axis=0))

    @property
    def original_cells(self) -> np.ndarray:
        """Each cell's number in the whole mesh, which does not depend on the number of ranks."""
        return np.asarray(self.mesh.topology.original_cell_index)

    def has_cells_of(self, other: "Domain") -> bool:
        """Whether each rank has the same cells of both, apart from how their sides follow curves. Collective."""
        if self is other or self.halvings != other.halvings:
            return self is other
        mine, theirs = (one.nodes[:, : len(one.cell_map.corners)] for one in (self, other))
        return not anywhere(not np.array_equal(mine, theirs))

    def space(self, element: Any) -> fem.FunctionSpace:
        """Finite elements, in which each side of a barrier has its own unknowns. Collective."""
        whole = fem.functionspace(self.mesh, element)
        if self.cut is None:
            return whole
        own = whole.element._cpp_object
        made = cpp.fem.FunctionSpace_float64(self.mesh._cpp_object, own, cpp.fem.create_dofmap(world(), self.cut, own))
        return fem.FunctionSpace(self.mesh, whole.ufl_element(), made)

    def edge_mark(self, name: str) -> int:
        """The mark of a named edge."""
        return self.edge_names.index(name) + 1

    def tags_of(self, name: str) -> dolfinx_mesh.MeshTags:
        """The facets of one edge, marked 1."""
        return dolfinx_mesh.meshtags(self.mesh, self.dimension - 1, self.edge_tags.find(self.edge_mark(name)), 1)

    def edge_middles(self, name: str) -> np.ndarray:
        """The middle of the chord of each of this rank's facets on an edge."""
        facets = self.edge_tags.find(self.edge_mark(name))
        return np.asarray(dolfinx_mesh.compute_midpoints(self.mesh, self.dimension - 1, facets)[:, : self.dimension])

    def cellwise(self, values: np.ndarray, into: fem.Function | None = None) -> fem.Function:
        """A new function, or ``into``, that has one value of any shape on each cell."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, values.shape[1:]))) if into is None else into
        function.x.array.reshape(-1, *values.shape[1:])[function.function_space.dofmap.list[:, 0]] = values
        return function

    def areas(self) -> np.ndarray:
        """The area (or length) of each cell."""
        points, weights = basix.make_quadrature(self.cell_map.kind, 2 * self.cell_map.order - 1)
        return np.asarray(np.abs(self.cell_map.determinants(self.nodes, points)) @ weights)

    def locate(self, points: np.ndarray) -> Placed:
        """Share out points that every rank passes alike: each in the domain falls to exactly one. Collective."""
        location = locate(self.cell_map, self.nodes, points)
        distances = np.array(world().allgather(location.distance))
        mine = np.flatnonzero(location.found & (distances.argmin(axis=0) == world().rank))
        return Placed(mine, location.cells[mine], location.reference[mine], np.isfinite(distances).any(axis=0))
