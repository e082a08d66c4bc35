"""A landscape distributed over the ranks as a DOLFINx mesh."""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.meshes.landscape import Landscape
from popfem.meshes.locate import locate
from popfem.meshes.reference import CellMap, basis_values
from popfem.meshes.sources import Source
from popfem.runtime.parallel import total, world


@dataclass(frozen=True)
class Domain:
    """This rank's share of the mesh. Marks count from 1 in the order of the names; 0 is unnamed."""

    mesh: dolfinx_mesh.Mesh
    cell_map: CellMap
    habitat_names: list[str]
    habitat_marks: np.ndarray  # of each cell
    edge_names: list[str]
    edge_tags: dolfinx_mesh.MeshTags  # of each boundary facet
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

    @property
    def nodes(self) -> np.ndarray:
        """The coordinates of each cell's nodes."""
        geometry = self.mesh.geometry
        return np.asarray(geometry.x[:, : self.dimension][geometry.dofmaps[0]])

    def edge_mark(self, name: str) -> int:
        """The mark of a named edge."""
        return self.edge_names.index(name) + 1

    def basis_at(self, space: fem.FunctionSpace, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points that fall to this rank, and the unknowns and basis values of their cells. Collective.

        Every rank passes the same points. Each point in the domain falls to exactly one rank.
        """
        location = locate(self.cell_map, self.nodes, points)
        nearest_rank = np.argmin(world().allgather(location.distance), axis=0)
        mine = np.flatnonzero(location.found & (nearest_rank == world().rank))
        values = basis_values(space.element.basix_element, location.reference[mine])
        return mine, space.dofmap.list[location.cells[mine]], values

    def evaluate(self, function: fem.Function, points: np.ndarray) -> np.ndarray:
        """A function at points that every rank passes alike; NaN outside the domain. Collective."""
        mine, unknowns, basis = self.basis_at(function.function_space, points)
        found = np.zeros((2, len(points)))
        found[0, mine], found[1, mine] = (function.x.array[unknowns] * basis).sum(axis=1), 1
        values, count = total(found)
        return np.where(count > 0, values, np.nan)

    def sample(self, function: fem.Function, reference: np.ndarray) -> np.ndarray:
        """A function at the same reference points in each of this rank's cells: (cells, points)."""
        space = function.function_space
        return np.asarray(function.x.array[space.dofmap.list] @ basis_values(space.element.basix_element, reference).T)


def distribute(landscape: Landscape | None) -> Domain:
    """Share out the landscape that the first rank holds. Collective."""
    comm = world()
    outline: Any = None
    if landscape:
        grid, edges = landscape.grid, landscape.edges
        borders = grid.along(grid.facets_between(landscape.habitats.marks), np.linspace(0, 1, 4))
        outline = (
            (grid.cell_map, grid.dimension, grid.boundary, edges, landscape.habitats.names),
            (landscape.sources, borders, float(np.ptp(grid.points, axis=0).max()), grid.warnings),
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
