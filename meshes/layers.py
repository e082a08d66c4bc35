"""Meshes for square-root layers: quarter-point, refined, graded and mapped, made from Gmsh's mesh.

Each treats the smooth pieces of the singular edges one by one, so that where two meet it acts in both
directions. A piece may also be a single point.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from popfem.meshes.curves import Curve, smooth_pieces
from popfem.meshes.grid import Grid
from popfem.meshes.landscape import Landscape
from popfem.meshes.reference import CellMap, basis_values
from popfem.meshes.subdivide import split, with_order

_CUTS = np.array([0, 1, 2, 3, 4, 8, 12, 16]) / 16  # in four, then the end part in four again
_MOST_PIECES = 32
type Profile = Callable[[np.ndarray], np.ndarray]  # new depth against old, as fractions of the band
#: Which nodes follow a profile: the vertices alone; all; or all but the first cells' mid-side nodes, which go
#: to the exact quarter point, so that the space holds √d itself.
type Following = Literal["vertices", "nodes", "quarter points"]


class UnsuitableError(Exception):
    """This treatment cannot be applied to this mesh; the message says why."""


@dataclass(frozen=True)
class Singularities:
    """Named edges, and points that are vertices of the mesh."""

    edges: list[str]
    points: list[np.ndarray]

    def curves(self, landscape: Landscape) -> list[Curve]:
        """Their smooth pieces on this landscape."""
        grid, edges = landscape.grid, landscape.edges
        facets = grid.boundary[np.isin(edges.marks, [edges.names.index(name) + 1 for name in self.edges])]
        return [Curve.of(grid, piece) for piece in smooth_pieces(grid, facets)] + [
            Curve.at_node(grid, grid.nearest_vertex(point)) for point in self.points
        ]


def _interpolated(grid: Grid, at_nodes: np.ndarray) -> np.ndarray:
    """At every node, the linear (or bilinear) interpolant of the values at the vertices."""
    straight = CellMap(grid.cell_map.cell, 1)
    found = np.empty(len(grid.points))
    found[grid.cells] = (
        at_nodes[grid.cells[:, : len(straight.corners)]] @ basis_values(straight.element, grid.cell_map.points).T
    )
    return found


def _away(grid: Grid, curve: Curve) -> np.ndarray:
    """At every node: 0 on the curve, 1 at all other vertices, and linear between."""
    return _interpolated(grid, 1.0 * ~np.isin(np.arange(len(grid.points)), curve.vertices))


def _outlines(landscape: Landscape) -> Iterator[Curve]:
    """Every smooth piece of a named edge, of the rest of the boundary, and of a border between habitats."""
    grid, marks = landscape.grid, landscape.edges.marks
    groups = [grid.boundary[marks == mark] for mark in np.unique(marks)]
    for facets in (*groups, grid.facets_between(landscape.habitats.marks)):
        yield from (Curve.of(grid, piece) for piece in smooth_pieces(grid, facets))


def quarter_point(landscape: Landscape, places: Singularities, order: int) -> Landscape:
    """Square the depth within each cell that touches a singularity; a mid-side node goes to a quarter of it.

    Nodes move along the normal, which is more accurate than sliding them along slanted sides. Those on the
    boundary or on a border do slide, and all do if cells would otherwise fold. Where an edge bulges into
    its cells they fold even so, and the nodes stop a little short.
    """
    landscape = replace(landscape, grid=with_order(landscape.grid, order))
    grid = landscape.grid
    outline = np.concatenate([grid.boundary, grid.facets_between(landscape.habitats.marks)])
    every_side = np.arange(len(grid.cells) * len(grid.cell_map.facets))
    for share, sliding in itertools.product((1, 0.97, 0.9, 0.8), (outline, every_side)):
        moved = grid.points.copy()
        for curve in places.curves(landscape):
            away = _away(grid, curve)
            near = (away > 1e-9) & (away < 1 - 1e-9)
            shift = np.zeros_like(moved)
            shift[near] = (1 - away[near, None]) * (curve.feet(grid.points[near]) - grid.points[near])
            for end in range(2 * (grid.dimension - 1)):
                touches = np.isin(grid.facet_vertices(sliding), curve.vertices)
                facets = sliding[touches[:, end] & ~touches[:, 1 - end]]
                fractions = np.abs(end - (end - CellMap("interval", grid.cell_map.order).points[:, 0]) ** 2)
                nodes = grid.facet_nodes(facets)
                shift[nodes] = grid.along(facets, fractions) - grid.points[nodes]
            moved += share * shift
        if len((treated := replace(grid, points=moved)).tangled()) == 0:
            return replace(landscape, grid=treated)
    raise UnsuitableError("it folds over some cells at the edge")


def refined(landscape: Landscape, places: Singularities) -> Landscape:
    """Cut the cells that touch a singularity into four layers, and the nearest layer into four again."""
    curves = places.curves(landscape)
    if len(curves) > _MOST_PIECES:
        raise UnsuitableError(f"the edge has more than {_MOST_PIECES} corners")
    for curve in curves:
        grid = landscape.grid
        corners = grid.cells[:, : len(grid.cell_map.corners)]
        candidates = np.unique(grid.facet_vertices(grid.boundary) if curve.nodes.shape[1] > 1 else corners)
        distance = np.linalg.norm(curve.feet(grid.points[candidates]) - grid.points[candidates], axis=1)
        kinds = np.isin(corners, candidates[distance <= grid.tolerance]) @ 2 ** np.arange(corners.shape[1])
        cut = split(
            grid, kinds, {kind: _layered(grid.cell_map, kind) for kind in np.unique(kinds)}, grid.cell_map.order
        )
        landscape = landscape.after(cut)
    return landscape


def _layered(cell_map: CellMap, kind: int) -> np.ndarray:
    """The children of a cell whose vertices on the singularity are the bits of ``kind``."""
    corners = cell_map.corners
    on = (kind >> np.arange(len(corners))) % 2 == 1
    if on.all() or not on.any():
        return corners[None]
    if cell_map.cell == "interval":
        return np.array(list(itertools.pairwise(np.abs(on[1] - _CUTS))))[..., None]
    rays = [(a, b) if on[a] else (b, a) for a, b in cell_map.facets if on[a] != on[b]]
    if len(rays) > 2:
        raise UnsuitableError("a cell touches the edge at two opposite corners")
    fan = rays[0][0] == rays[1][0] or rays[0][1] == rays[1][1]  # the cut sides share a vertex
    if cell_map.cell == "quadrilateral" and fan:
        tip = rays[0][int(rays[0][1] == rays[1][1])]
        rays.insert(1, (tip, 3 - tip) if on[tip] else (3 - tip, tip))
    rows = np.array([[corners[a] + cut * (corners[b] - corners[a]) for a, b in rays] for cut in _CUTS])
    children = []
    for inner, outer in itertools.pairwise(rows):
        pointed = [np.allclose(row[0], row[-1]) for row in (inner, outer)]
        if cell_map.cell == "triangle":
            halves = ([inner[0], inner[1], outer[1]], [inner[0], outer[1], outer[0]])
            children += [half for half, flat in zip(halves, pointed, strict=True) if not flat]
        elif any(pointed):
            point, row = (inner[0], outer) if pointed[0] else (outer[0], inner)
            children.append([point, row[0], row[2], row[1]])
        else:
            children += [[inner[i], inner[i + 1], outer[i], outer[i + 1]] for i in range(len(rays) - 1)]
    return np.array(children)


def mapped(landscape: Landscape, places: Singularities, order: int) -> Landscape:
    """Move every node so that depth grows as a square: quarter-point, carried through the mesh."""
    landscape = replace(landscape, grid=with_order(landscape.grid, order))
    profiles = (lambda t: 1 - np.cos(np.pi * t / 2), lambda t: t * (1 - (1 - t) ** 4))
    with suppress(UnsuitableError):  # where an edge bulges into its cells, exact quarter points fold them
        if landscape.grid.cell_map.order == 2:
            return _stretched(landscape, places, *profiles, "quarter points")
    return _stretched(landscape, places, *profiles, "nodes")


def graded(landscape: Landscape, places: Singularities, order: int) -> Landscape:
    """Move the vertices so that depth grows as a fourth power; as a lower one, if cells would fold."""
    if landscape.grid.cell_map.order > 1:
        landscape = replace(landscape, grid=with_order(landscape.grid, order))

    def with_power(power: int) -> Landscape:
        return _stretched(
            landscape, places, lambda t: t**power, lambda t: t**power * (power - (power - 1) * t), "vertices"
        )

    for power in (4, 3):
        with suppress(UnsuitableError):
            return with_power(power)
    return with_power(2)


def _stretched(
    landscape: Landscape, places: Singularities, whole: Profile, banded: Profile, following: Following
) -> Landscape:
    """Move nodes towards their nearest point on each singularity, so that all outlines stay where they are.

    ``whole`` is tried over the full depth of the domain, or half of it between two facing edges. Then
    ``banded``, which joins the identity smoothly, is tried over ever narrower bands.
    """
    grid, curves = landscape.grid, places.curves(landscape)
    if len(curves) > _MOST_PIECES:
        raise UnsuitableError(f"the edge has more than {_MOST_PIECES} corners")
    if any(curve.is_kinked for curve in curves):
        raise UnsuitableError("the edge is a chain of straight sides, not a smooth curve")
    pulls, outlines = [_Pull(grid, curve, curves) for curve in curves], list(_outlines(landscape))
    shares = [
        share for share in 0.8 ** np.arange(12) if all(share * pull.reach > 1.5 * pull.first_layer for pull in pulls)
    ]
    for profile, share in [(whole, 1.0)] * all(pull.parallel for pull in pulls) + [(banded, share) for share in shares]:
        treated = replace(grid, points=grid.points + sum(pull.shift(profile, share, following) for pull in pulls))
        if (
            all(_stays(curve, treated.points, 100 * grid.tolerance) for curve in outlines)
            and len(treated.tangled()) == 0
        ):
            return replace(landscape, grid=treated)
    raise UnsuitableError("it would move a slanted boundary or a habitat's border, or fold cells over")


class _Pull:
    """The depth of every node from one piece of a singularity, and how far that piece may reach."""

    def __init__(self, grid: Grid, curve: Curve, curves: list[Curve]) -> None:
        self._grid, self._offset = grid, grid.points - curve.feet(grid.points)
        self._depth = np.linalg.norm(self._offset, axis=1)
        self._near = _away(grid, curve) < 1 - 1e-9
        facing = [depths for other in curves if (depths := self._depth[other.vertices]).min() > grid.tolerance]
        self.reach = min((depths.min() / 2 for depths in facing), default=self._depth.max())
        self.parallel = all(np.ptp(depths) < 1e-3 * depths.min() for depths in facing)
        self.first_layer = 2 * self._depth[self._near].max()

    def shift(self, profile: Profile, share: float, following: Following) -> np.ndarray:
        grid, depth, band = self._grid, self._depth, share * self.reach
        wanted = np.where(depth < band, band * profile(np.minimum(depth / band, 1)), depth)
        bulge = np.minimum(depth / np.maximum(_interpolated(grid, depth), grid.tolerance), 2)  # 1 on a straight edge
        if following == "vertices":
            wanted = bulge * _interpolated(grid, wanted)
        elif following == "quarter points":
            wanted = np.where(self._near, (bulge * _interpolated(grid, np.sqrt(wanted))) ** 2, wanted)
        return np.asarray(
            self._offset * np.where(depth > grid.tolerance, wanted / np.maximum(depth, grid.tolerance) - 1, 0)[:, None]
        )


def _stays(curve: Curve, moved: np.ndarray, tolerance: float) -> bool:
    points = moved[curve.nodes.ravel()]
    return bool(np.abs(curve.feet(points) - points).max() <= tolerance)
