"""Writing a landscape as a Gmsh file that popfem and Gmsh read back."""

from pathlib import Path

import numpy as np

from popfem.meshes.landscape import Landscape
from popfem.meshes.session import GMSH_NAMES, gmsh_session, node_order


def write_mesh(landscape: Landscape, path: Path) -> None:
    """Format 4.1, with a physical group for each habitat and named edge."""
    grid, cell_map = landscape.grid, landscape.grid.cell_map
    with gmsh_session(str(path), "Check that the folder can be written.") as gmsh:

        def add(dimension: int, names: list[str], marks: np.ndarray, element_type: int, elements: np.ndarray) -> None:
            for mark in np.unique(marks):
                entity = gmsh.model.addDiscreteEntity(dimension)
                if len(gmsh.model.getEntities()) == 1:
                    points = np.pad(grid.points, ((0, 0), (0, 3 - grid.dimension)))
                    gmsh.model.mesh.addNodes(dimension, entity, 1 + np.arange(len(points)), points.ravel())
                gmsh.model.mesh.addElementsByType(entity, element_type, [], 1 + elements[marks == mark].ravel())
                gmsh.model.addPhysicalGroup(dimension, [entity], name=names[mark - 1] if mark else "")

        def in_gmsh_order(cell: str, nodes: np.ndarray) -> tuple[int, np.ndarray]:
            element_type = gmsh.model.mesh.getElementType(GMSH_NAMES[cell], cell_map.order)
            return element_type, nodes[:, node_order(gmsh, element_type)[1].argmax(axis=0)]

        habitats, edges = landscape.habitats, landscape.edges
        add(grid.dimension, habitats.names, habitats.marks, *in_gmsh_order(cell_map.cell, grid.cells))
        facets = grid.facet_nodes(grid.boundary[edges.marks > 0])
        point_type = gmsh.model.mesh.getElementType("Point", 1)
        elements = in_gmsh_order("interval", facets) if grid.dimension == 2 else (point_type, facets)
        add(grid.dimension - 1, edges.names, edges.marks[edges.marks > 0], *elements)
        gmsh.write(str(path))
