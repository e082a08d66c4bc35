"""Point and line sources as weighted points of a mesh."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula, coordinates
from popfem.elements.rules import quadrature
from popfem.meshes.contours import distinct
from popfem.meshes.grid import Grid
from popfem.meshes.locate import locate
from popfem.meshes.reference import cross
from popfem.runtime.errors import InputError, at_point


@dataclass(frozen=True)
class Source:
    """A source whose action on a function v is the sum of weight · rate · v over its points."""

    key: str
    rate: Formula
    points: np.ndarray
    weights: np.ndarray
    #: For each raster or area in the rate: the times between which it is linear, and its values (points, times).
    rasters: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def strengths(self, values: Mapping[str, float]) -> np.ndarray:
        """weight · rate at each point, given the parameters and the time."""
        known = {**values, **coordinates(self.points)}
        for name, (times, rows) in self.rasters.items():
            known[name] = np.array([np.interp(values["t"], times, row) for row in rows])
        return np.asarray(self.weights * self.rate(known))

    def on_rasters(self, case: DispersalCase) -> "Source":
        """The source with the values of the rasters that it uses."""
        found = {}
        for name in self.rate.names & case.raster.keys():
            raster = case.mesh.rasters[name]
            times = np.r_[case.start, raster.frames.between(case.start, case.end), case.end]
            values = raster.at(self.points, times[:, None])
            found[name] = times, np.broadcast_to(values, (len(times), len(self.points))).T
        for name in self.rate.names & {"lon", "lat", *case.mesh.areas} - {*case.parameters}:
            found[name] = np.zeros(1), case.mesh.variables(self.points, [name])[name][:, None]
        return replace(self, rasters=found)


def sources_on(grid: Grid, case: DispersalCase) -> list[Source]:
    """The case's sources and releases, checked to lie in the domain and to have a finite rate."""
    sources = [
        Source(f"point_source.{index}", source.rate, np.array([source.at]), np.ones(1))
        for index, source in enumerate(case.point_source, start=1)
    ]
    sources += [
        Source(f"release.{index}", release.count, np.array([release.at]), np.ones(1))
        for index, release in enumerate(case.release, start=1)
    ]
    sources += [
        Source(f"event.{number}.release.{index}", release.count, np.array([release.at]), np.ones(1))
        for number, event in enumerate(case.event, start=1)
        for index, release in enumerate(event.release, start=1)
    ]
    for index, line in enumerate(case.line_source, start=1):
        rules = [_gauss_rule(grid, *ends, case.method.degree) for ends in itertools.pairwise(np.array(line.points))]
        points, weights = map(np.concatenate, zip(*rules, strict=True))
        sources.append(Source(f"line_source.{index}", line.rate, points, weights))
    for source in sources:
        require_inside(grid, case, source.key, source.points)
    sources = [source.on_rasters(case.with_areas(grid.shapes)) for source in sources]
    for source in sources:
        if not np.isfinite(source.strengths({**case.parameters, "t": case.start, "a": 1e-9})).all():
            raise InputError(f"{source.key}: '{source.rate.text}' is not a finite number there. Correct it.")
    return sources


def require_inside(grid: Grid, case: DispersalCase, key: str, points: np.ndarray) -> None:
    """Raise an InputError about ``key`` unless every point is in the domain."""
    for point in case.mesh.as_given(points[~locate(grid.cell_map, grid.nodes, points).found][:1]):
        outline = case.mesh.as_given(grid.points[grid.facet_vertices(grid.boundary)[:, 0]])
        swapped = grid.dimension == 2 and locate(grid.cell_map, grid.nodes, case.mesh.to_plane([point[::-1]])).found[0]
        remedy = "Its coordinates look swapped: x, or longitude, comes first." if swapped else "Move it inside."
        if case.mesh.has_longitudes and not case.mesh.takes_degrees and (np.abs(point) <= (360, 90)).all():
            remedy += ' If it is in longitude and latitude, set mesh.points = "lonlat".'
        named = f"the point {at_point(point)}" if np.isfinite(point).all() else "a point with an impossible latitude"
        raise InputError(
            f"{key}: {named} lies outside the domain, which reaches from {at_point(outline.min(axis=0))} to "
            f"{at_point(outline.max(axis=0))}. {remedy if np.isfinite(point).all() else 'Are its coordinates swapped?'}"
        )


def _gauss_rule(grid: Grid, start: np.ndarray, end: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on a segment, cell by cell, so that the rule is exact whether or not cells follow it."""
    step = end - start
    if not step.any():
        return np.zeros((0, 2)), np.zeros(0)
    offsets = grid.points - start
    along, aside = offsets @ step / (step @ step), cross(step, offsets) / np.linalg.norm(step)
    aside[np.abs(aside) <= grid.tolerance] = 0
    sides = grid.cells[:, grid.cell_map.facets].reshape(-1, 2)
    first, second = sides[np.sign(aside[sides[:, 0]]) != np.sign(aside[sides[:, 1]])].T
    cuts = along[first] + (along[second] - along[first]) * aside[first] / (aside[first] - aside[second])
    breaks = np.array([0, *distinct(cuts, 0, 1), 1])
    parts = 2**grid.halvings  # such a grid follows the segment, so halving cuts each piece evenly
    breaks = np.r_[(breaks[:-1, None] + np.diff(breaks)[:, None] * np.arange(parts) / parts).ravel(), 1]
    abscissae, weights = quadrature("gauss", degree + 2)
    fractions = breaks[:-1, None] + np.diff(breaks)[:, None] * (abscissae + 1) / 2
    return start + fractions.reshape(-1, 1) * step, np.outer(np.diff(breaks), weights / 2).ravel() * np.linalg.norm(
        step
    )
