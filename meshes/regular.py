"""Gmsh script for regular meshes of an interval or a rectangle."""

import itertools

import numpy as np

from popfem.cases.geometry import MeshTable
from popfem.meshes.contours import Line, crossings, distinct, outlines
from popfem.meshes.features import Features
from popfem.meshes.grid import Grid, TooCoarseError
from popfem.meshes.session import extract, gmsh_session


def regular_grid(table: MeshTable, features: Features, refinements: int, halvings: int = 0) -> Grid:
    """Equal cells, except that the mesh line nearest to a feature is moved onto it.

    With ``halvings``, it is the grid that gives those very cells when it is halved so often.
    """
    axes = []
    spans = np.array([table.x, table.y][: table.dimension])
    for span, count, marks in zip(spans, table.divisions, _marks(spans, features), strict=True):
        marks = distinct(np.array(marks), *span)
        lines = _halved(_divide(span, count, marks), refinements)
        coarse, slack = lines[:: 2**halvings], 2e-9 * (span[1] - span[0])
        if halvings and (
            (len(lines) - 1) % 2**halvings
            or np.abs(_halved(coarse, halvings) - lines).max() > slack
            or any(np.abs(coarse - mark).min() > slack for mark in marks)
        ):
            raise TooCoarseError
        axes.append(coarse)
    return tensor_grid(axes, table.cell == "quadrilateral")


def _halved(lines: np.ndarray, times: int) -> np.ndarray:
    return np.asarray(np.interp(np.arange((len(lines) - 1) * 2**times + 1) / 2**times, np.arange(len(lines)), lines))


def tensor_grid(axes: list[np.ndarray], quadrilaterals: bool) -> Grid:
    """The mesh with these coordinates along each axis. Triangles are cut from lower left to upper right."""
    counts = [len(axis) - 1 for axis in axes]
    with gmsh_session("mesh.cells", "Use fewer cells.") as gmsh:
        geo = gmsh.model.geo
        # Gmsh meshes the node indices, which round to exact coordinates in any units.
        if len(axes) == 1:
            line = geo.addLine(geo.addPoint(0, 0, 0), geo.addPoint(counts[0], 0, 0))
            geo.mesh.setTransfiniteCurve(line, counts[0] + 1)
        else:
            corners = [geo.addPoint(i * counts[0], j * counts[1], 0) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
            sides = [geo.addLine(*ends) for ends in itertools.pairwise([*corners, corners[0]])]
            surface = geo.addPlaneSurface([geo.addCurveLoop(sides)])
            for side, count in zip(sides, counts * 2, strict=True):
                geo.mesh.setTransfiniteCurve(side, count + 1)
            geo.mesh.setTransfiniteSurface(surface, "Right", corners)
            if quadrilaterals:
                geo.mesh.setRecombine(2, surface)
        geo.synchronize()
        gmsh.option.setNumber("Mesh.Smoothing", 0)
        gmsh.model.mesh.generate(len(axes))
        grid = extract(gmsh, len(axes))
    indices = np.rint(grid.points).astype(int)
    grid.points = np.column_stack([axis[index] for axis, index in zip(axes, indices.T, strict=True)])
    return grid


def _marks(spans: np.ndarray, features: Features) -> list[list[float]]:
    """The coordinates on each axis at which a mesh line is wanted."""
    low, high = spans.T

    def along(axis: int, start: np.ndarray, tests: list) -> list[float]:
        step = (high - low) * np.eye(len(spans))[axis]
        found = crossings(tests, features.parameters, lambda s: start + s[:, None] * step)
        return [start[axis] + s * step[axis] for s in found]

    if len(spans) == 1:
        return [along(0, low, features.habitat_tests) + [point[0] for point in features.points]]
    lines = [
        line for line in outlines(features.habitat_tests, features.parameters, low, high) if isinstance(line, Line)
    ]
    return [
        along(axis, low, features.edge_tests)
        + along(axis, np.where(np.arange(2) == axis, low, high), features.edge_tests)
        + [line.point[axis] for line in lines if abs(line.direction[axis]) < 1e-9]
        + [end[axis] for _, ends in features.segments for end in ends]
        + [point[axis] for point in features.singular_points]
        + [end[axis] for line in features.edge_lines for end in line[[0, -1]]]
        for axis in range(2)
    ]


def _divide(span: np.ndarray, count: int, marks: list[float]) -> np.ndarray:
    """``count`` cells over the span with a line at each mark; more only if marks share their nearest line."""
    even = np.linspace(span[0], span[1], count + 1)
    indices, places = [0], [span[0]]
    for mark in marks:
        nearest = round(count * (mark - span[0]) / (span[1] - span[0]))
        indices.append(max(min(nearest, count - 1), indices[-1] + 1))
        places.append(even[nearest] if abs(even[nearest] - mark) < 1e-9 * (span[1] - span[0]) else mark)
    indices.append(max(count, indices[-1] + 1))
    return np.asarray(np.interp(np.arange(indices[-1] + 1), indices, [*places, span[1]]))
