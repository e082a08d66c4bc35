"""A landscape distributed over the ranks as a DOLFINx mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh

from popfem.meshes.landscape import Landscape, Layer
from popfem.meshes.locate import locate
from popfem.meshes.reference import CellMap
from popfem.meshes.sources import Source
from popfem.runtime.parallel import world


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

    @property
    def dimension(self) -> int:
        """1 or 2."""
        return int(self.mesh.topology.dim)

    @property
    def cells(self) -> np.ndarray:
        """The numbers of this rank's cells."""
        return np.arange(len(self.habitat_marks), dtype=np.int32)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of each cell's nodes."""
        geometry = self.mesh.geometry
        return np.asarray(geometry.x[:, : self.dimension][geometry.dofmaps[0]])

    @property
    def original_cells(self) -> np.ndarray:
        """Each cell's number in the whole mesh, which does not depend on the number of ranks."""
        return np.asarray(self.mesh.topology.original_cell_index)

    def edge_mark(self, name: str) -> int:
        """The mark of a named edge."""
        return self.edge_names.index(name) + 1

    def tags_of(self, name: str) -> dolfinx_mesh.MeshTags:
        """The facets of one edge, marked 1."""
        return dolfinx_mesh.meshtags(self.mesh, self.dimension - 1, self.edge_tags.find(self.edge_mark(name)), 1)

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


def distribute(landscape: Landscape | None) -> Domain:
    """Share out the landscape that the first rank holds. Collective."""
    comm = world()
    outline: Any = None
    if landscape:
        grid, edges = landscape.grid, landscape.edges
        borders = grid.along(grid.facets_between(landscape.habitats.marks), np.linspace(0, 1, 4))
        outline = (
            (grid.cell_map, grid.dimension, grid.boundary, edges, landscape.habitats.names),
            (landscape.layer, landscape.sources, borders, float(np.ptp(grid.points, axis=0).max()), grid.warnings),
        )
    (cell_map, dimension, boundary, edges, habitat_names), rest = comm.bcast(outline)
    cells = landscape.grid.cells if landscape else np.zeros((0, len(cell_map.points)))
    points = landscape.grid.points if landscape else np.zeros((0, dimension))
    element = basix.ufl.element(
        "Lagrange", cell_map.cell, cell_map.order, basix.LagrangeVariant.equispaced, shape=(dimension,)
    )
    mesh = dolfinx_mesh.create_mesh(comm, cells, ufl.Mesh(element), points)

    original = np.asarray(mesh.topology.original_cell_index)
    wanted = comm.gather(original)
    marks = comm.scatter([landscape.habitats.marks[share] for share in wanted] if landscape else None)

    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets_of_cells = mesh.topology.connectivity(dimension, dimension - 1).array
    labels = (original[:, None] * len(cell_map.facets) + np.arange(len(cell_map.facets))).ravel()
    position = np.minimum(np.searchsorted(boundary, labels), len(boundary) - 1)
    outside = np.flatnonzero(boundary[position] == labels)
    outside = outside[np.argsort(facets_of_cells[outside])]
    tags = dolfinx_mesh.meshtags(mesh, dimension - 1, facets_of_cells[outside], edges.marks[position[outside]])
    return Domain(mesh, cell_map, habitat_names, marks, edges.names, tags, *rest)
