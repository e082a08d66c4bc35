"""A mesh that moves with the number that is varied, so that a size can be followed with the same unknowns throughout.

The landmarks are the extremes of each habitat and each edge: along the axes, or in distance from the centre. They move
in proportion to the number, and the nodes between them keep their relative places.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import basix
import numpy as np

from popfem.analyses.resolution import Resolution
from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import Landscape
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.family import DispersalFamily
from popfem.problems.spatial.meshing import meshed
from popfem.problems.varied import Varied
from popfem.runtime.parallel import from_root

_MIDDLE = 0.5  # the q at which the mesh is made
_SAME = 1e-9  # of the extent: landmarks this close are one
_FAITHFUL = 2e-3  # how closely the moved habitats must match those of a mesh that is made afresh


@dataclass(frozen=True)
class Stretch:
    """For each coordinate, its landmarks on the mesh as it was made, and how far they move for each unit of the number.

    With a ``centre``, the one coordinate is the distance from it.
    """

    centre: np.ndarray | None
    landmarks: Sequence[tuple[np.ndarray, np.ndarray]]

    def __call__(self, points: np.ndarray, change: float) -> np.ndarray:
        """Where points lie once the number has changed by so much."""
        before = _coordinates(points, self.centre)
        moves = np.stack([np.interp(before[..., axis], *one) for axis, one in enumerate(self.landmarks)], axis=-1)
        directions = 1 if self.centre is None else (points - self.centre) / np.where(before > 0, before, 1)
        return np.asarray(points + change * moves * directions)


def _coordinates(points: np.ndarray, centre: np.ndarray | None) -> np.ndarray:
    return points if centre is None else np.linalg.norm(points - centre, axis=-1, keepdims=True)


def _landmarks(landscape: Landscape, centre: np.ndarray | None) -> np.ndarray:
    """As (landmarks, coordinates). On an interval they are its ends and every border."""
    grid, habitats, edges = landscape.grid, landscape.habitats, landscape.edges
    borders = grid.facets_between(habitats.marks)
    if grid.dimension == 1:
        return np.sort(grid.points[grid.facet_vertices(np.r_[grid.boundary, borders]).ravel()], axis=0)
    outlines = [grid.boundary[edges.marks == mark] for mark in np.unique(edges.marks)]
    rims = np.unique(grid.facet_vertices(np.r_[grid.boundary, borders]))
    groups = [grid.facet_vertices(one).ravel() for one in outlines]
    groups += [np.intersect1d(grid.cells[habitats.marks == mark], rims) for mark in np.unique(habitats.marks)]
    places = [_coordinates(grid.points[one], centre) for one in groups]
    if centre is not None:
        return np.array([[0.0], *(end(one, axis=0) for one in places for end in (np.min, np.max))])
    # The extreme of a curved border lies between its vertices.
    fine = grid.along(np.r_[grid.boundary, borders], np.linspace(0, 1, 200))
    ends = grid.facet_vertices(np.r_[grid.boundary, borders])
    places = [fine[np.isin(ends, one).all(axis=1)].reshape(-1, 2) for one in groups]
    return np.array([end(one, axis=0) for one in places for end in (np.min, np.max)])


def _moments(landscape: Landscape, nodes: np.ndarray) -> np.ndarray | None:
    """The area of each habitat, then its centre and its spread along each axis; None if a cell is inside out."""
    cell_map, marks = landscape.grid.cell_map, landscape.habitats.marks
    reference, weights = basix.make_quadrature(cell_map.kind, 2 * cell_map.order + 2)
    signs = np.sign(cell_map.determinants(landscape.grid.nodes, reference))
    if ((measure := signs * cell_map.determinants(nodes, reference) * weights) <= 0).any():
        return None
    points, found = cell_map.push_forward(nodes, reference), []
    for mark in np.unique(marks):
        own, at = measure[marks == mark].ravel(), points[marks == mark].reshape(-1, points.shape[-1])
        centre = np.average(at, axis=0, weights=own)
        spread = np.sqrt(np.average((at - centre) ** 2, axis=0, weights=own))
        found.append([own.sum() ** (1 / len(centre)), *centre, *spread])
    return np.array(found)


def _stretch(middle: Landscape, ends: Sequence[Landscape], changes: Sequence[float]) -> Stretch | None:
    """The stretch that takes a landscape to both of these others; None if there is none."""
    points = middle.grid.points
    extent = float(np.ptp(points, axis=0).max())
    for centre in (None, _centre(middle))[: middle.grid.dimension]:
        here, first, last = (_landmarks(one, centre) for one in (middle, *ends))
        if not here.shape == first.shape == last.shape or np.abs(last - first).max() < 1e3 * _SAME * extent:
            continue
        speeds = (last - first) / (changes[1] - changes[0])
        kept = [np.unique((column / extent / _SAME).round(), return_index=True)[1] for column in here.T]
        stretch = Stretch(centre, [(here[rows, axis], speeds[rows, axis]) for axis, rows in enumerate(kept)])
        if all(_is_faithful(stretch, middle, *one) for one in zip(ends, changes, strict=True)):
            return stretch
    return None


def _centre(landscape: Landscape) -> np.ndarray:
    """Of the circle that fits the outline best."""
    grid = landscape.grid
    rim = grid.points[np.unique(grid.facet_vertices(grid.boundary))]
    offsets = rim - rim.mean(axis=0)
    fitted = np.linalg.lstsq(np.c_[2 * offsets, np.ones(len(rim))], (offsets**2).sum(axis=1))[0]
    return np.asarray(rim.mean(axis=0) + fitted[:-1])


def _is_faithful(stretch: Stretch, middle: Landscape, other: Landscape, change: float) -> bool:
    moved, true = _moments(middle, stretch(middle.grid.nodes, change)), _moments(other, other.grid.nodes)
    if moved is None or true is None or moved.shape != true.shape:
        return False
    return bool((np.abs(moved - true) <= _FAITHFUL * true[:, :1]).all())


class StretchedFamily(DispersalFamily):
    """The steady states of a dispersal case whose domain, habitats or edges change in size."""

    def __init__(self, parameter: Varied[DispersalCase], resolution: Resolution) -> None:
        super().__init__(parameter, resolution, _MIDDLE)
        plan, domain = resolution.mesh, self.mesh.domain
        assert plan
        if domain.sources or parameter.case.raster or not self.problem.edges.names.isdisjoint("xy"):
            raise parameter.refusal("changes the mesh, which holds a source, a raster or an edge's density that varies")
        ends = [meshed(at_resolution(parameter.case_at(q), resolution), plan, most_halvings=0) for q in (0.0, 1.0)]
        changes = [parameter.value(q) - parameter.value(_MIDDLE) for q in (0.0, 1.0)]
        landscapes: list[Any] = [one.landscape for one in (self.mesh, *ends)]
        stretch = from_root(lambda: _stretch(landscapes[0], landscapes[1:], changes))
        if stretch is None or any(one.approximate for one in (self.mesh, *ends)):
            raise parameter.refusal("is no rate, and does not just stretch the mesh over this range")
        self._stretch, self._made = stretch, (domain.mesh.geometry.x[:, : domain.dimension].copy(), domain.nodes.copy())

    def _turn_to(self, q: float) -> None:
        domain, change = self.mesh.domain, self.parameter.value(q) - self.parameter.value(_MIDDLE)
        domain.mesh.geometry.x[:, : domain.dimension], domain.nodes[:] = (
            self._stretch(one, change) for one in self._made
        )
        self.system.forget_mass()
        if self.parameter.name:
            super()._turn_to(q)

    def _counting(self, part: DensitySpace) -> DensitySpace:
        """A space keeps the integrals of its cells, so a new one measures the moved mesh."""
        fresh = DensitySpace(part.domain, part.degree, part.discontinuous, part.preference)
        fresh.distance, fresh.quadrature = part.distance, part.quadrature
        return fresh

    def carried(self, other: Self, array: np.ndarray) -> np.ndarray:
        for family in (self, other):
            family.go(np.append(np.zeros(family.system.size), _MIDDLE))
        return super().carried(other, array)
