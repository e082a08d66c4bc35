"""Gmsh script for unstructured meshes of a rectangle, a disc, a sector or a map."""

import math
from functools import partial
from typing import Any

import numpy as np
import shapely

from popfem.cases.formulas import coordinates
from popfem.cases.geometry import MeshTable
from popfem.meshes.contours import Line, crossings, outlines
from popfem.meshes.features import Features
from popfem.meshes.grid import Grid
from popfem.meshes.outlines import simplified
from popfem.meshes.session import curve_cells, extract, generate, gmsh_session
from popfem.meshes.sketch import Entities, Sketch
from popfem.runtime.errors import InputError

_CELLS_PER_TURN = 16
_MOST_TRIES = 6
_MOSAIC = 200  # polygons
_GRADED_OVER = 2.0  # cells of the full size


def shape_grid(table: MeshTable, features: Features, order: int, refinements: int, graded: bool = False) -> Grid:
    """Cells of about ``table.spacing`` that follow the features, with maps of this order on curved edges.

    They are halved ``refinements`` times; if that is negative, they are larger. The small cells along a detailed
    outline spread far inwards, unless the mesh is ``graded``.
    """
    low = np.array([table.x[0], table.y[0]]) if table.shape == "rectangle" else np.full(2, -table.radius)
    high = low + table.extent
    land = simplified(table.land, table.spacing, table.detail, table.edition) if table.land else None
    if land:
        low, high = land.bounds
    quadrilaterals = table.cell == "quadrilateral"
    with gmsh_session("mesh", "Check that outlines do not almost touch, or try another mesh.size.") as gmsh:
        count = len(shapely.get_parts(list(land.areas.values()))) if land else 1
        sketch = Sketch(gmsh, (low + high) / 2, float((high - low).max()), count > _MOSAIC and table.edition > 1)
        tools = _habitat_outlines(sketch, features, low, high)
        domain = _without_holes(sketch, table, sketch.coverage(land) if land else [(2, _shape(sketch, table))])
        tools += _edge_ends(sketch, table, features, domain)
        near = (
            ends
            for _, ends in features.segments
            if (ends.max(axis=0) >= low).all() and (ends.min(axis=0) <= high).all()
        )
        tools += [(1, sketch.segment(*ends)) for ends in near]
        tools += [(0, sketch.point(point)) for point in features.points]
        if tools:
            sketch.operated(sketch.occ.fragment, domain, tools)
        sketch.occ.synchronize()
        coarsening = 2 if quadrilaterals else 1
        size = coarsening * table.spacing * 2 ** max(-refinements, 0) / sketch.scale
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_PER_TURN / coarsening)
        if sketch.mosaic:
            _hasten(gmsh, size, _CELLS_PER_TURN / coarsening)
        if graded:
            _grade(gmsh, size)
        grid = _unfolded(gmsh, quadrilaterals, refinements, order)
    grid.points = sketch.origin + sketch.scale * grid.points
    if land:
        centres = grid.nodes.mean(axis=1).T
        grid.cell_groups = {
            name: np.flatnonzero(shapely.contains_xy(area, *centres)) for name, area in land.areas.items() if name
        }
        grid.warnings += land.warnings
        grid.simplified = land.moved
    elif table.shape != "rectangle":
        _name_round_edges(grid, table)
    return grid


def _unfolded(gmsh: Any, quadrilaterals: bool, refinements: int, order: int) -> Grid:
    """The mesh. Where a curve bulges through a thin cell, as beside a coast, it is made again with smaller ones."""
    spots = np.zeros((0, 3))  # x, y and the size there
    for _ in range(_MOST_TRIES):
        generate(gmsh, 2, quadrilaterals, refinements)
        curve_cells(gmsh, order)
        grid = extract(gmsh, 2)
        grid.points[grid.cells] = grid.cell_map.blended(grid.nodes)
        if grid.cell_map.order == 1 or not len(nodes := grid.nodes[grid.tangled()]):
            break
        sizes = np.ptp(nodes, axis=1).max(axis=1) / 3 * 2 ** (max(refinements, 0) + quadrilaterals)
        spots = np.r_[spots, np.c_[nodes.mean(axis=1), sizes]]
        gmsh.model.mesh.clear()
        gmsh.model.mesh.setSizeCallback(partial(_size_near, spots))
    return grid


def _size_near(spots: np.ndarray, _: int, __: int, x: float, y: float, z: float, size: float) -> float:
    return float(min(size, np.maximum(spots[:, 2], np.hypot(*(spots[:, :2] - (x, y)).T) / 2).min()))


def _hasten(gmsh: Any, size: float, per_turn: float) -> None:
    """Spare Gmsh what it would do for each of very many short sides and small faces. The arcs are divided here."""
    for option, value in {"MeshSizeFromCurvature": 0, "Smoothing": 0, "LcIntegrationPrecision": 1e-3}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    for arc in (tag for _, tag in gmsh.model.getEntities(1) if gmsh.model.getType(1, tag) != "Line"):
        curvature = gmsh.model.getCurvature(1, arc, gmsh.model.getParametrizationBounds(1, arc)[0])[0]
        cells = gmsh.model.occ.getMass(1, arc) * max(1 / size, per_turn * curvature / (2 * math.pi))
        gmsh.model.mesh.setTransfiniteCurve(arc, math.ceil(cells) + 1)


def _grade(gmsh: Any, size: float) -> None:
    """Have cells grow from the size of the nearest side to the full size, within a few cells of it."""
    field = gmsh.model.mesh.field
    tag = field.add("Extend")
    field.setNumbers(tag, "CurvesList", [curve for _, curve in gmsh.model.getEntities(1)])
    field.setNumber(tag, "DistMax", _GRADED_OVER * size)
    field.setNumber(tag, "SizeMax", size)
    field.setAsBackgroundMesh(tag)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)


def _shape(sketch: Sketch, table: MeshTable) -> int:
    occ = sketch.occ
    if table.shape == "rectangle":
        surface = sketch.polygon([(table.x[i], table.y[j]) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])
    elif table.shape == "disc":
        surface = sketch.disc((0, 0), table.radius)
    else:
        angles = np.radians([0, table.angle / 2, table.angle])
        start, middle, end = (sketch.point(table.radius * np.array([np.cos(a), np.sin(a)])) for a in angles)
        centre = sketch.point((0, 0))
        rim = occ.addCircleArc(start, middle, end, center=False)
        surface = occ.addPlaneSurface([occ.addCurveLoop([occ.addLine(centre, start), rim, occ.addLine(end, centre)])])
    return surface


def _without_holes(sketch: Sketch, table: MeshTable, domain: Entities) -> Entities:
    occ = sketch.occ
    for index, hole in enumerate(table.holes, start=1):
        before = sum(occ.getMass(*piece) for piece in domain)
        cutter = (
            sketch.disc(table.to_plane(hole.centre), hole.radius)
            if hole.radius
            else sketch.polygon(table.line_to_plane(hole.polygon, closed=True))
        )
        domain = sketch.operated(occ.cut, domain, [(2, cutter)])
        if not 0 < sum(occ.getMass(*piece) for piece in domain) < before * (1 - 1e-12):
            raise InputError(f"mesh.holes.{index}: removes {'none' if domain else 'all'} of the domain. Move it.")
    return domain


def _habitat_outlines(sketch: Sketch, features: Features, low: np.ndarray, high: np.ndarray) -> Entities:
    """Those pieces of lines and circles across which some habitat's test does change."""
    curves = []
    for outline in outlines(features.habitat_tests, features.parameters, low, high):
        if isinstance(outline, Line):
            nearest = outline.point + outline.direction * (outline.direction @ (sketch.origin - outline.point))
            reach = 0.75 * sketch.scale * outline.direction
            curves.append((1, sketch.segment(nearest - reach, nearest + reach)))
        else:
            curves.append((1, sketch.circle(outline.centre, outline.radius)))
    if len(curves) > 1:
        curves = sketch.occ.fragment(curves[:1], curves[1:])[0]
    sketch.occ.synchronize()

    def divides(curve: int) -> bool:
        points = sketch.on_curve(curve, np.linspace(0.01, 0.99, 200))
        across = np.gradient(points, axis=0)[:, ::-1] * (1, -1)
        across *= 1e-7 * sketch.scale / np.linalg.norm(across, axis=1, keepdims=True)
        sides = {**features.parameters, **coordinates(np.stack([points + across, points - across]))}
        return any(np.any(np.not_equal(*test(sides))) for test in features.habitat_tests)

    kept = [curve for curve in curves if divides(curve[1])]
    sketch.occ.remove([curve for curve in curves if curve not in kept], recursive=True)
    return kept


def _edge_ends(sketch: Sketch, table: MeshTable, features: Features, domain: Entities) -> Entities:
    """Points of the outline at which a named edge may begin or end."""
    if not (features.edge_tests or features.edge_lines):
        return []
    sketch.occ.synchronize()
    curves = [curve for _, curve in sketch.gmsh.model.getBoundary(domain, oriented=False)]
    axes, found = list(table.variables(sketch.origin)), []
    for curve in curves if features.edge_tests else ():

        def path(fractions: np.ndarray, curve: int = curve) -> np.ndarray:
            return np.column_stack(list(table.variables(sketch.on_curve(curve, fractions)).values()))

        fractions = crossings(features.edge_tests, features.parameters, path, axes, max(8, 8000 // len(curves)))
        found += list(sketch.on_curve(curve, np.array(fractions))) if fractions else []
    for end in (end for line in features.edge_lines for end in line[[0, -1]]):
        feet = np.array([sketch.gmsh.model.getClosestPoint(1, curve, sketch.drawn(end))[0][:2] for curve in curves])
        found.append(sketch.origin + sketch.scale * feet[np.linalg.norm(feet - sketch.drawn(end)[:2], axis=1).argmin()])
    return [(0, sketch.point(point)) for point in found]


def _name_round_edges(grid: Grid, table: MeshTable) -> None:
    ends = grid.points[grid.facet_vertices(grid.boundary)] / table.radius
    places = {"rim": np.abs(np.linalg.norm(ends, axis=-1) - 1)}
    if table.shape == "sector":
        for name, angle in (("start", 0.0), ("end", math.radians(table.angle))):
            ray = np.array([math.cos(angle), math.sin(angle)])
            places[name] = np.linalg.norm(ends - np.maximum(ends @ ray, 0)[..., None] * ray, axis=-1)
    grid.edge_groups = {name: grid.boundary[distance.max(axis=1) < 1e-7] for name, distance in places.items()}
