"""Zones, and the other areas that formulas use, on a grid."""

from typing import Any

import numpy as np
import shapely

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula
from popfem.meshes.grid import Grid

#: How far a file's lines may be moved to simplify them, as a share of a cell.
MOVED = 0.03


def drawn_zones(case: DispersalCase) -> dict[str, Any]:
    """The shape of each zone that is no test, without the detail of a file or a buffer that is far below a cell's."""
    found: dict[str, Any] = {}
    for name, zone in case.zone.items():
        if (shape := case.mesh.areas.get(f"in {name}")) is not None and (zone.file or zone.buffer):
            width = 2 * shape.area / (shape.length or 1)
            shapely.prepare(shape := shape.simplify(MOVED * case.mesh.detail * min(case.mesh.spacing, width)))
        found |= {name: shape} if shape is not None else {}
    return found


def shapes_on(grid: Grid, case: DispersalCase) -> dict[str, Any]:
    """The areas that formulas use, by their names there, as the cells have them."""
    places = drawn_zones(case)
    for name, cells in grid.cell_groups.items():
        if case.mesh.areas.get(f"in {name}", "unused") is None:
            corners = grid.nodes[cells, : len(grid.cell_map.corners)]
            each = shapely.box(corners[:, 0, 0], -1, corners[:, 1, 0], 1) if grid.dimension == 1 else None
            each = shapely.convex_hull(shapely.multipoints(corners)) if each is None else each
            shapely.prepare(places.setdefault(name, shapely.union_all(each)))
    return {key: shape for name, shape in places.items() for key in (name, f"in {name}") if key in case.mesh.areas}


def inside(grid: Grid, case: DispersalCase, place: str) -> np.ndarray:
    """Whether each of the ``samples`` of each cell lies in a habitat or a zone: (cells, points)."""
    test, mesh = Formula("", case.inside(place)), case.mesh.with_areas(grid.shapes)
    each = (test(case.parameters | mesh.variables(points, test.names, case.start)) > 0 for points in grid.samples())
    return np.concatenate(list(each))
