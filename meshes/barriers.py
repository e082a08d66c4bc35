"""Barriers: the lines that a mesh must follow, their facets, and the numbering of vertices that cuts it along them."""

from pathlib import Path

import numpy as np
import shapely

from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import Mistake
from popfem.cases.map_shapes import read_lines
from popfem.meshes.grid import Grid
from popfem.meshes.locate import locate
from popfem.meshes.outlines import simplified
from popfem.meshes.zones import MOVED, inside
from popfem.runtime.errors import InputError, at_point, suggest

_ON_LINE = 1e-6  # of the domain's width
_SNAPPED = 1e-3  # of a cell: points of a file that are closer are one
_UNFOLLOWED = 0.01  # of a line's length


def barrier_lines(case: DispersalCase, name: str) -> list[np.ndarray]:
    """Lines that meet only at their ends. A file's are simplified between those, and so stay joined."""
    barrier, mesh = case.barrier[name], case.mesh
    if not barrier.line:
        return []
    if isinstance(barrier.line, Path):
        try:
            given = read_lines(barrier.line, mesh.land, barrier.features, outlines=True)
        except (InputError, Mistake) as error:
            key = getattr(error, "key", "line").replace("map_layer", "line")
            raise InputError(f"barrier.{name}.{key}: {error}") from None
        snapped = _SNAPPED * mesh.detail * mesh.spacing if mesh.dimension else 0.0  # a Gmsh file is meshed already
        network = shapely.line_merge(shapely.union_all(list(map(shapely.LineString, given)), grid_size=snapped))
        network = network.simplify(MOVED / _SNAPPED * snapped)
    else:
        network = shapely.LineString(barrier.line)
    parts = [*shapely.get_parts(shapely.union_all(network))]
    # The two sides of a lone facet would share the unknowns along it, so each line gets at least two.
    parts = [
        part.segmentize(0.6 * part.length) if part.length < 2 * mesh.spacing else part for part in parts if part.length
    ]
    return _to_the_coast([shapely.get_coordinates(part) for part in parts], case)


def _to_the_coast(lines: list[np.ndarray], case: DispersalCase) -> list[np.ndarray]:
    """With a piece added to each end that is not inland, if simplifying the coast would leave a way round it."""
    if not ((land := (mesh := case.mesh).land) and lines):
        return lines
    ends = shapely.points(np.unique([end for line in lines for end in line[[0, -1]]], axis=0))
    drawn = shapely.union_all(list(simplified(land, mesh.spacing, mesh.detail, mesh.edition).areas.values()))
    inland = shapely.union_all(land.polygons).buffer(-2 * _SNAPPED * mesh.spacing, quad_segs=1)
    open_ends = ends[shapely.contains(drawn, ends) & ~shapely.contains(inland, ends)]
    gaps = shapely.get_coordinates(shapely.shortest_line(open_ends, drawn.boundary)).reshape(-1, 2, 2)
    return lines + [
        np.array([end, (end + foot) / 2, foot + (foot - end) / 10]) for end, foot in gaps if (end != foot).any()
    ]


def barrier_facets(grid: Grid, case: DispersalCase, name: str) -> np.ndarray:
    """The inner facets along a barrier. Raises an InputError if there are none, or if the cells do not follow it."""
    barrier, key, facets = case.barrier[name], f"barrier.{name}", grid.inner[:, 0]
    if barrier.around:
        if ((flags := inside(grid, case, barrier.around)) != flags[:, :1]).any():
            remedy = "Place that by a polygon, a file, straight lines or circles; or give the barrier a line."
            raise InputError(f"{key}.around: the mesh cannot follow the outline of {barrier.around}. {remedy}")
        facets = grid.facets_between(flags[:, 0])
    elif barrier.at:
        facets = facets[np.abs(grid.points[grid.facet_vertices(facets)[:, 0], 0] - barrier.at[0]) <= grid.tolerance]
    elif barrier.line:
        facets = _along(grid, shapely.MultiLineString(barrier_lines(case, name)), facets, key)
    elif name in grid.edge_groups:
        facets = np.setdiff1d(grid.edge_groups[name], grid.boundary)
    else:
        others = f"{suggest(name, grid.edge_groups)} Or give" if case.mesh.dimension is None else "Give"
        raise InputError(f"{key}: has no place. {others} it {'at' if grid.dimension == 1 else 'a line'}.")
    if not len(facets):
        outline = case.mesh.as_given(grid.points[grid.facet_vertices(grid.boundary)[:, 0]])
        raise InputError(
            f"{key}: lies nowhere inside the domain, which reaches from {at_point(outline.min(axis=0))} to "
            f"{at_point(outline.max(axis=0))}. Move it, or check its coordinates."
        )
    return facets


def _along(grid: Grid, lines: shapely.MultiLineString, facets: np.ndarray, key: str) -> np.ndarray:
    if lines.is_empty:
        return facets[:0]
    shapely.prepare(lines)
    near, ends = _ON_LINE * np.ptp(grid.points, axis=0).max(), grid.points[grid.facet_vertices(facets)]
    for weights in ((0.5, 0.5), (1, 0), (0, 1)):
        kept = shapely.dwithin(lines, shapely.points(np.tensordot(ends, weights, (1, 0))), near)
        facets, ends = facets[kept], ends[kept]
    points = shapely.line_interpolate_point(lines, np.linspace(0, 1, 500), normalized=True)
    points = points[locate(grid.cell_map, grid.nodes, shapely.get_coordinates(points)).distance <= near]
    drawn = shapely.STRtree(shapely.linestrings(grid.points[grid.facet_vertices(np.r_[facets, grid.boundary])]))
    if len(np.unique(drawn.query(points, "dwithin", 10 * near)[0])) < (1 - _UNFOLLOWED) * len(points):
        raise InputError(f"{key}.line: cuts through the cells. Put it into the Gmsh file, as a curve of that name.")
    return facets


def barrier_pairs(grid: Grid) -> dict[str, np.ndarray]:
    """Each barrier's facets as the cells on its two sides have them: (facets, 2). Of two on a facet the later holds."""
    found, free = {}, np.full(len(grid.inner), True) if grid.lines else np.zeros(0, dtype=bool)
    for key in reversed([key for key in grid.lines if key.startswith("barrier.")]):
        own = np.isin(grid.inner, grid.lines[key]).any(axis=1) & free
        found[key.removeprefix("barrier.")], free = grid.inner[own], free & ~own
    return dict(reversed(found.items()))


def cut_corners(grid: Grid, pairs: np.ndarray) -> np.ndarray:
    """Each cell's vertices, where one on these facets has a new number for each sector that they divide round it."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    corners, sides = grid.cells[:, : len(grid.cell_map.corners)], len(grid.cell_map.facets)
    cells, local = np.divmod(grid.inner[~np.isin(grid.inner[:, 0], pairs)], sides)
    places = cells[..., None] * corners.shape[1] + grid.cell_map.facets[local]  # (facets, sides, ends)
    places = np.take_along_axis(places, corners.ravel()[places].argsort(axis=-1), axis=-1)
    links = coo_array((np.ones(places[:, 0].size), (places[:, 0].ravel(), places[:, 1].ravel())), (corners.size,) * 2)
    sectors = csgraph.connected_components(links, directed=False)[1].reshape(corners.shape)
    return np.where(np.isin(corners, grid.facet_vertices(pairs.ravel())), len(grid.points) + sectors, corners)
