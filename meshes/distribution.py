"""Sharing out a landscape among the ranks, each of which then halves its own cells.

A child stays on its parent's rank, so only the coarse grid is ever on one rank, or is partitioned. The vertices of
the children are the nodes of quadratic elements on the parents, which DOLFINx already numbers across ranks.
"""

from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import shapely
import ufl
from dolfinx import common, cpp, fem, graph
from dolfinx import mesh as dolfinx_mesh

from popfem.meshes.barriers import barrier_pairs
from popfem.meshes.domain import Domain
from popfem.meshes.landscape import Landscape, is_large
from popfem.meshes.partition import Share, shares_of
from popfem.meshes.reference import CellMap
from popfem.runtime.parallel import world

_INNER = -1  # the mark of a facet that is not on the boundary
_TAG = 7301  # of the messages by which ranks find who shares their vertices


def distribute(landscape: Landscape | None) -> Domain:
    """The domain of the landscape that the first rank holds. Collective."""
    domain, facet_marks = _shared_out(landscape)
    halvings, order = world().bcast((landscape.grid.halvings, landscape.order) if landscape else None)
    if not halvings:
        return domain
    shape, cell_map = domain, CellMap(domain.cell_map.cell, order)

    def nodes_after(times: int) -> np.ndarray:
        return shape.cell_map.push_forward(shape.nodes, cell_map.in_descendants(cell_map.points, times))

    if cell_map != shape.cell_map:
        mesh = _mesh_on(shape.mesh.topology._cpp_object, cell_map, nodes_after(0))
        domain = replace(shape, mesh=mesh, cell_map=cell_map, edge_tags=_edge_tags(mesh, facet_marks))
    under = cell_map.facets_under(cell_map.halves)
    for times in range(1, halvings + 1):
        # Midpoints of straight cells are exact, so that nodes on an edge such as y = 20 stay on it.
        nodes = nodes_after(times) if order > 1 else _midpoints(domain)
        mesh = _mesh_on(_halved(domain), cell_map, nodes)
        facet_marks = np.where(under >= 0, facet_marks[:, under], _INNER).reshape(-1, len(cell_map.facets))
        domain = replace(
            domain,
            mesh=mesh,
            habitat_marks=np.repeat(domain.habitat_marks, len(under)),
            edge_tags=_edge_tags(mesh, facet_marks),
            coarser=domain,
        )
    return domain


def _shared_out(landscape: Landscape | None) -> tuple[Domain, np.ndarray]:
    """This rank's cells of the grid, and the mark of each of their facets."""
    comm = world()
    outline: Any = None
    if landscape:
        grid, edges = landscape.grid, landscape.edges
        borders = landscape.borders()
        extent = float(np.ptp(grid.points, axis=0).max())
        places = edges, landscape.habitats.names, barrier_pairs(grid), grid.shapes
        outline = (
            (grid.cell_map, grid.dimension, grid.boundary, *places),
            (landscape.layer, landscape.sources, borders, extent, grid.warnings, landscape.habitats.patchwork),
        )
    (cell_map, dimension, boundary, edges, habitat_names, barriers, shapes), rest = comm.bcast(outline)
    # ParMETIS fails on a few cells, and may leave a rank without any.
    cut, pairs = None, np.concatenate([np.zeros((0, 2), dtype=int), *barriers.values()])
    if comm.size > 1 or barriers or (landscape and is_large(dimension, len(landscape.grid.cells))):
        shares = comm.scatter(shares_of(landscape.grid, comm.size, pairs) if landscape else None)
        whole, *others = (_topology_of(share, cell_map) for share in shares)
        mesh = _mesh_on(whole, cell_map, shares[0].nodes)
        for cut in others:
            cut.create_entities(dimension - 1)
            cut.create_entity_permutations()
    else:
        cells = landscape.grid.cells if landscape else np.zeros((0, len(cell_map.points)))
        points = landscape.grid.points if landscape else np.zeros((0, dimension))
        mesh = dolfinx_mesh.create_mesh(comm, cells, _in_ufl(cell_map), points)

    original = np.asarray(mesh.topology.original_cell_index)
    wanted = comm.gather(original)
    marks = comm.scatter([landscape.habitats.marks[share] for share in wanted] if landscape else None)

    labels = original[:, None] * len(cell_map.facets) + np.arange(len(cell_map.facets))
    position = np.minimum(np.searchsorted(boundary, labels), len(boundary) - 1)
    facet_marks = np.where(boundary[position] == labels, edges.marks[position], _INNER)
    domain = Domain(mesh, cell_map, habitat_names, marks, edges.names, _edge_tags(mesh, facet_marks), *rest)
    own = {name: _on_this_rank(facets, original, len(cell_map.facets)) for name, facets in barriers.items()}
    for shape in shapes.values():
        shapely.prepare(shape)  # which a copy has lost
    return replace(domain, barriers=own, cut=cut, shapes=shapes), facet_marks


def _on_this_rank(pairs: np.ndarray, original: np.ndarray, sides: int) -> np.ndarray:
    """Those pairs of a grid's facets whose cells this rank has, as (cell, local facet) on each side: (pairs, 2, 2)."""
    cells, local = np.divmod(pairs[np.isin(pairs[:, 0] // sides, original)], sides)
    order = np.argsort(original)
    return np.stack([order[np.searchsorted(original, cells, sorter=order)], local], axis=-1).astype(np.int32)


def _topology_of(share: Share, cell_map: CellMap) -> Any:
    comm = world()
    start, end = share.starts[comm.rank : comm.rank + 2]
    local, foreign = share.vertices - start, share.vertices < start
    ghosts, which = np.unique(share.vertices[foreign], return_inverse=True)
    local[foreign] = end - start + which
    owners = np.searchsorted(share.starts, ghosts, side="right").astype(np.int32) - 1
    vertices = common.IndexMap(comm, end - start, ghosts, owners, tag=_TAG)
    return _topology(cell_map, vertices, local.astype(np.int32), share.cells)


def _topology(cell_map: CellMap, vertices: Any, cells: np.ndarray, original: np.ndarray) -> Any:
    """That of cells with these local vertices and these numbers in the whole mesh."""
    kind, own = dolfinx_mesh.to_type(cell_map.cell), common.IndexMap(world(), len(original))
    return cpp.mesh.Topology(kind, vertices, own, graph.adjacencylist(cells)._cpp_object, original)


def _in_ufl(cell_map: CellMap) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.blocked_element(_lagrange(cell_map), shape=cell_map.corners.shape[1:]))


def _lagrange(cell_map: CellMap) -> Any:
    return basix.ufl.element("Lagrange", cell_map.cell, cell_map.order, basix.LagrangeVariant.equispaced)


def _edge_tags(mesh: dolfinx_mesh.Mesh, facet_marks: np.ndarray) -> dolfinx_mesh.MeshTags:
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    outside = np.flatnonzero(facet_marks != _INNER)
    facets = mesh.topology.connectivity(dimension, dimension - 1).array[outside]
    order = np.argsort(facets)
    return dolfinx_mesh.meshtags(mesh, dimension - 1, facets[order], facet_marks.ravel()[outside[order]])


def _numbered(topology: Any, cell_map: CellMap) -> tuple[Any, np.ndarray]:
    """The nodes of such maps on every cell: their index map, and those of each cell."""
    if cell_map.order == 1:
        return topology.index_map(0), topology.connectivity(topology.dim, 0).array.reshape(-1, len(cell_map.points))
    element = fem.finiteelement(topology.cell_type, _lagrange(cell_map), np.float64)
    dofmap = cpp.fem.create_dofmap(world(), topology, element._cpp_object)
    return dofmap.index_map, np.array(dofmap.map())


def _midpoints(domain: Domain) -> np.ndarray:
    """The vertices of the children of straight cells: (cells, children × vertices, dimension)."""
    weights = np.rint(4 * domain.cell_map.at_halves) / 4
    return np.moveaxis(np.tensordot(domain.nodes, weights, (1, 1)), 1, 2)


def _halved(domain: Domain) -> Any:
    """The topology of the children of a domain's cells."""
    parent, quadratic = domain.mesh.topology._cpp_object, CellMap(domain.cell_map.cell, 2)
    vertices, nodes = _numbered(parent, quadratic)
    children, corners = quadratic.halves.shape[:2]
    pattern = quadratic.at_halves.argmax(axis=1)
    original = (domain.original_cells[:, None] * children + np.arange(children)).ravel()
    return _topology(quadratic, vertices, np.ascontiguousarray(nodes[:, pattern]).reshape(-1, corners), original)


def _mesh_on(topology: Any, cell_map: CellMap, nodes: np.ndarray) -> dolfinx_mesh.Mesh:
    """The mesh whose cells have these nodes."""
    topology.create_entities(topology.dim - 1)
    if cell_map.order > 2:
        topology.create_entity_permutations()
    index_map, cells = _numbered(topology, cell_map)
    points = np.empty((index_map.size_local + index_map.num_ghosts, topology.dim))
    for axis in range(topology.dim):
        points[:, axis][cells.ravel()] = nodes[..., axis].ravel()
    numbers = index_map.local_to_global(np.arange(len(points), dtype=np.int32))
    geometry = dolfinx_mesh.create_geometry(index_map, cells, fem.coordinate_element(cell_map.element), points, numbers)
    return dolfinx_mesh.Mesh(cpp.mesh.Mesh_float64(world(), topology, geometry._cpp_object), _in_ufl(cell_map))
