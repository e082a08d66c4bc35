"""Which cells each habitat has, and which facets each named edge has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import NUMPY, Formula, compute
from popfem.cases.syntax import COMPARISONS
from popfem.meshes.features import lines_along
from popfem.meshes.grid import Grid, TooCoarseError
from popfem.meshes.locate import locate
from popfem.meshes.reference import cross
from popfem.meshes.zones import inside as in_place
from popfem.runtime.errors import InputError, counted, suggest

if TYPE_CHECKING:
    from popfem.meshes.pixels.habitats import Patchwork

_SIDES = {"left": (0, np.min), "right": (0, np.max), "bottom": (1, np.min), "top": (1, np.max)}
_CURVED = " Parallels and meridians are curved in the plane of a map, so test lon or lat with < or >, and a margin."
_ALONG = np.array([0.5, 0.02, 0.98])  # the middle, and near each end
#: A corner within this of a right angle counts as one, which allows for simplified outlines.
_SQUARE = np.radians(25)


@dataclass(frozen=True)
class Places:
    """Names, and the place that each cell or boundary facet belongs to: 1 for the first name, 0 for none."""

    names: list[str]
    marks: np.ndarray
    patchwork: "Patchwork | None" = None  # if some habitats are made of pixels; no cell has their marks
    witnesses: np.ndarray | None = None  # with rasters: points that show every class and extreme in the domain
    witness_marks: np.ndarray | None = None  # the marks of their cells


def mark_habitats(grid: Grid, case: DispersalCase) -> Places:
    """The case's habitats, the mesh's other groups where they overlap none, and last any habitats of pixels.

    Warnings go to the grid, and so do the outlines of the zones.
    """
    _outline_zones(grid, case)
    if not case.raster:
        return _mark_cells(grid, case)
    from popfem.meshes.pixels.habitats import patchwork_of, pixel_tests, witnesses

    tests = pixel_tests(case)
    whole = {name: habitat for name, habitat in case.habitat.items() if name not in tests}
    places = _mark_cells(grid, case.model_copy(update={"habitat": whole}))
    names = [f"{name} (of the mesh)" if name in tests else name for name in places.names]
    points, cells = witnesses(case, grid, places.marks)
    patchwork = patchwork_of(case, grid, names, places.marks, (points, cells)) if tests else None
    return Places(list(patchwork.names) if patchwork else names, places.marks, patchwork, points, places.marks[cells])


def _outline_zones(grid: Grid, case: DispersalCase) -> None:
    """A test is made at each point of a cell, and a shape holds the cells whose middles it has."""
    for name, zone in case.zone.items():
        if not (zone.where and zone.where.names & case.raster.keys()):
            flags = in_place(grid, case, name)
            grid.lines[f"zone.{name}"] = grid.facets_between(flags[:, 0])
            if not zone.where and flags[:, 0].any():
                _by_middle(grid, case, f"zone.{name}", flags, "cell")
            elif not zone.where:
                grid.warnings.append(f"zone.{name} holds no cell of the mesh, and so is empty. Check its coordinates.")


def _mark_cells(grid: Grid, case: DispersalCase) -> Places:
    masks = {}
    drawn = [name for name, habitat in case.habitat.items() if habitat.where or habitat.polygon]
    chunks = [{name: _within(case, name, points) for name in drawn} for points in grid.samples()] if drawn else []
    area = grid.areas().sum() if any(habitat.polygon for habitat in case.habitat.values()) else 0.0
    for name, habitat in case.habitat.items():
        if name in drawn:
            inside = np.concatenate([chunk[name] for chunk in chunks])
            masks[name] = _by_middle(grid, case, f"habitat.{name}", inside, "cell")
            if habitat.polygon and shapely.Polygon(habitat.polygon).area < 1e-6 * area:
                grid.warnings.append(f"habitat.{name} covers under a millionth of the domain. Check its units.")
        elif name in grid.cell_groups:
            masks[name] = np.isin(np.arange(len(grid.cells)), grid.cell_groups[name])
        elif not case.classes or name in case.given.get("habitat", ()):  # a table may list classes that are absent
            others = f"{suggest(name, grid.cell_groups)} Or give" if grid.cell_groups else "Give"
            raise InputError(f"habitat.{name}: the mesh has no group of that name. {others} it where or polygon.")
    places = _settle(grid, "habitat", masks, len(grid.cells))
    for name, cells in sorted(grid.cell_groups.items(), key=lambda group: (len(group[1]), group[0].isdigit())):
        if name not in places.names and not places.marks[cells].any():
            places.names.append(name)
            places.marks[cells] = len(places.names)
    return places


def _within(case: DispersalCase, name: str, points: np.ndarray) -> np.ndarray:
    habitat = case.habitat[name]
    if habitat.where:
        return habitat.where({**case.parameters, **case.mesh.variables(points)}) > 0
    return np.asarray(shapely.contains_xy(shapely.Polygon(habitat.polygon), points[..., 0], points[..., 1]))


def mark_edges(grid: Grid, case: DispersalCase) -> Places:
    """The case's edges, marked on ``grid.boundary``. Warnings go to the grid."""
    masks = {}
    for name, edge in case.boundary.items():
        if edge.where:
            masks[name] = _by_middle(grid, case, f"boundary.{name}", _on_facets(grid, edge.where, case), "edge")
        elif edge.line:
            lines = lines_along(case, name)
            masks[name] = _by_middle(grid, case, f"boundary.{name}", _beside(grid, lines, edge.within), "edge")
            _require_along_edge(grid, f"boundary.{name}", lines, edge.within)
        elif name != "rest" or name in grid.edge_groups:
            masks[name] = _named_edge(grid, case, name)
    places = _settle(grid, "boundary", masks, len(grid.boundary))
    if "rest" in case.boundary and "rest" not in masks:
        places.names.append("rest")
        places.marks[places.marks == 0] = len(places.names)
    return places


def edge_names(grid: Grid) -> list[str]:
    """The names that an edge of this mesh can go by."""
    built_in = [name for name, mask in _built_in(grid).items() if mask().any()]
    return list(dict.fromkeys([*grid.edge_groups, *built_in, "rest"]))


def _named_edge(grid: Grid, case: DispersalCase, name: str) -> np.ndarray:
    if name in grid.edge_groups:
        if not np.isin(grid.edge_groups[name], grid.boundary).all():
            raise InputError(
                f"boundary.{name}: this group lies inside the mesh, not on its boundary. Cut the domain along it, "
                "or use a line_source or a habitat."
            )
        return np.isin(grid.boundary, grid.edge_groups[name])
    built_in = _built_in(grid)
    if name in built_in and (mask := built_in[name]()).any():
        return mask
    raise InputError(
        f"boundary.{name}: the mesh has no edge of that name. {suggest(name, edge_names(grid))} "
        + (
            f"Or place it with where.{_CURVED}"
            if case.mesh.in_degrees
            else 'Or place it with a test, such as where = "x == 0".'
        )
    )


def _built_in(grid: Grid) -> dict[str, Callable[[], np.ndarray]]:
    ends = grid.points[grid.facet_vertices(grid.boundary)]

    def side(axis: int, extreme: Callable[..., Any]) -> Callable[[], np.ndarray]:
        return lambda: (np.abs(ends[..., axis] - extreme(ends[..., axis])) <= grid.tolerance).all(axis=1)

    sides = {name: side(axis, extreme) for name, (axis, extreme) in _SIDES.items() if axis < grid.dimension}
    return {**sides, "outer": lambda: ~_around_holes(grid), "holes": lambda: _around_holes(grid)}


def _around_holes(grid: Grid) -> np.ndarray:
    """Walked with the domain on the left, the loop round a hole encloses a negative area."""
    if grid.dimension == 1:
        return np.zeros(len(grid.boundary), dtype=bool)
    vertices = grid.facet_vertices(grid.boundary)
    loop = grid.pieces(vertices)
    points = grid.points - grid.points[0]
    start, end = points[vertices[:, 0]], points[vertices[:, 1]]
    inside = points[grid.cells[grid.boundary // len(grid.cell_map.facets)]].mean(axis=1)
    return np.asarray(np.bincount(loop, np.sign(cross(end - start, inside - start)) * cross(start, end))[loop] < 0)


def _on_facets(grid: Grid, test: Formula, case: DispersalCase) -> np.ndarray:
    """A test at the middle of each boundary facet and near its ends.

    The two sides of a comparison count as equal on a facet when their contour passes through both of its
    ends, to within rounding. So ``y == 20`` and ``x^2 + y^2 >= 1`` mean what they say in any units, even where
    straight facets stand for a curve.
    """
    points = _along_boundary(grid, _ALONG)
    nudges = 10 * grid.tolerance * np.vstack([np.zeros(grid.dimension), np.eye(grid.dimension)])
    length = np.linalg.norm(points[:, -1] - points[:, -2], axis=-1)
    samples = points + nudges[:, None, None]
    if not test.names.isdisjoint(case.raster):  # just inside, as a facet may lie along the side of a pixel
        inward = grid.nodes[grid.boundary // len(grid.cell_map.facets)].mean(axis=1)[:, None] - points
        rasters = case.mesh.variables(points + 1e-6 * inward, test.names)
        values = case.mesh.variables(samples) | {name: rasters[name] for name in test.names & {*case.raster}}
    else:
        values = case.mesh.variables(samples)

    def tolerant(comparison: str) -> Callable[..., np.ndarray]:
        def compare(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            gap, *nudged = np.broadcast_to(left - right, samples.shape[:-1])
            slack = np.abs(nudged - gap).sum(axis=0)
            through_ends = (np.abs(gap) <= slack)[:, -2:].all(axis=1)
            near_middle = np.abs(gap[:, 0]) <= slack[:, 0] * (1 + 0.2 * length / nudges.max())
            return np.asarray(NUMPY[comparison](np.where((through_ends & near_middle)[:, None], 0, gap), 0))

        return compare

    algebra = {**NUMPY, **{comparison: tolerant(comparison) for comparison in COMPARISONS}}
    return compute(test.tree, {**case.parameters, **values}, algebra)[0, :, :-2]


def _along_boundary(grid: Grid, fractions: np.ndarray) -> np.ndarray:
    """On each boundary facet: its middle, these fractions of each part that it will be halved into, and its ends."""
    parts = 2**grid.halvings
    return grid.along(grid.boundary, np.r_[0.5, ((np.arange(parts)[:, None] + fractions) / parts).ravel(), 0, 1])


def _beside(grid: Grid, lines: list[np.ndarray], within: float | None) -> np.ndarray:
    """The boundary facets whose middles are near a line and not past its ends; by default, within a cell of it."""
    points = _along_boundary(grid, np.array([0.5]))
    reach = within or _facet_length(grid)
    beside = np.zeros(points[:, :-2, 0].shape, dtype=bool)
    for line in map(shapely.LineString, lines):
        inside = shapely.contains_xy(line.buffer(reach, cap_style="flat"), points[:, :-2, 0], points[:, :-2, 1])
        near = np.flatnonzero(inside.any(axis=1))
        inside[near[_round_the_corner(line, points[near, -2:])]] = False
        beside |= inside
    return beside


def _facet_length(grid: Grid) -> float:
    """That of a long facet of the boundary, once it has been halved."""
    ends = grid.points[grid.facet_vertices(grid.boundary)]
    return float(np.quantile(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1), 0.9) / 2**grid.halvings)


def _require_along_edge(grid: Grid, key: str, lines: list[np.ndarray], within: float | None) -> None:
    """Refuse a line that crosses the domain, and warn of one that strays into it."""
    points = shapely.line_interpolate_point(shapely.MultiLineString(lines), np.linspace(0, 1, 400), normalized=True)
    facets = shapely.STRtree(shapely.linestrings(grid.points[grid.facet_vertices(grid.boundary)]))
    distances = facets.query_nearest(points, return_distance=True, all_matches=False)[1]
    near = distances <= (within or _facet_length(grid))
    inland = ~near & locate(grid.cell_map, grid.nodes, shapely.get_coordinates(points)).found
    share = inland.sum() / max((inland | near).sum(), 1)
    needed = 1.1 * distances[inland].max(initial=0)
    doubt = (
        f"{key}: {share:.0%} of its line runs through the inside of the domain, where it does nothing. An edge lies on "
        f"the outline. If the line is meant to follow that, set {key}.within = {needed:.2g}. "
        "For a road or a river, use a habitat or a line_source."
    )
    if share > 0.5:
        raise InputError(doubt)
    if share > 0.1:
        grid.warnings.append(doubt)


def _round_the_corner(line: shapely.LineString, ends: np.ndarray) -> np.ndarray:
    """Which facets, given by their ends (n, 2, 2), lead squarely away from an end of a line.

    They are level with that end, so rounding alone would decide whether they are past it.
    """
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    along = shapely.line_locate_point(line, shapely.points(ends.mean(axis=1)))
    rise = np.ptp(shapely.distance(line, shapely.points(ends)), axis=1)
    level = np.minimum(along, line.length - along) < np.sin(_SQUARE) * lengths / 2
    return np.asarray(level & (rise > np.cos(_SQUARE) * lengths))


def _by_middle(grid: Grid, case: DispersalCase, key: str, inside: np.ndarray, what: str) -> np.ndarray:
    """The cells or facets whose first sample is inside; a warning if their other samples disagree."""
    if not inside[:, 0].any():
        ranges = case.mesh.variables(grid.points)
        box = " and ".join(f"{name} from {values.min():.8g} to {values.max():.8g}" for name, values in ranges.items())
        raise InputError(
            f"{key}: no {what} of the mesh lies in this place. The mesh covers {box}; move the place, "
            "or refine the mesh if it is small." + _CURVED * (what == "edge" and case.mesh.in_degrees)
        )
    if len(cut := np.flatnonzero(inside.any(axis=1) & ~inside.all(axis=1))):
        if grid.halvings:
            raise TooCoarseError
        grid.cut[key] = cut if what == "cell" else grid.boundary[cut] // len(grid.cell_map.facets)
        if not case.method.tolerance:  # with one, these cells are refined for as long as they matter
            grid.warnings.append(
                f"{key}: its outline cuts through {counted(len(cut), what)} of the mesh, and it has "
                f"{inside[:, 0].sum():,}. Each went to the side that holds its middle. For an exact outline use "
                "mesh.size with a polygon, straight lines or circles, or a mesh group."
            )
    return inside[:, 0]


def _settle(grid: Grid, table: str, masks: dict[str, np.ndarray], count: int) -> Places:
    """A place wholly inside another keeps its share; in a partial overlap the later one wins."""
    places = Places(list(masks), np.zeros(count, dtype=np.int32))
    for mark, (name, mask) in enumerate(masks.items(), start=1):
        won = mask.copy()
        for earlier_mark in np.setdiff1d(places.marks[mask], 0):
            earlier = places.names[earlier_mark - 1]
            sticks_out, reaches_further = (masks[earlier] & ~mask).any(), (mask & ~masks[earlier]).any()
            if reaches_further and not sticks_out:
                won &= places.marks != earlier_mark
            elif reaches_further:
                grid.warnings.append(f"{table}.{earlier} and {table}.{name} overlap; {name} holds where they do.")
        places.marks[won] = mark
    for mark in np.setdiff1d(np.arange(1, len(masks) + 1), places.marks):
        raise InputError(f"{table}.{places.names[mark - 1]}: other places cover all of it. Remove or merge one.")
    return places


@dataclass(frozen=True)
class Layer:
    """The treatment of the singular edges, near which u behaves like distance to the power ``exponent``."""

    treatment: str = "none"
    edges: tuple[str, ...] = ()
    exponent: float = 0.5
