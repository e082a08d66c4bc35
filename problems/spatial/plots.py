"""Equal plots over a domain: pixels, or stretches of an interval. They do not depend on the cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from popfem.cases.geometry import MeshTable
from popfem.cases.rasters.grid import areas_at
from popfem.meshes.domain import Domain
from popfem.meshes.pixels.canvas import Canvas, canvas_for
from popfem.meshes.pixels.centres import centres_in
from popfem.meshes.pixels.lattice import Lattice, Pieces, rasters_in
from popfem.meshes.pixels.overlay import tiled
from popfem.meshes.pixels.sweep import ranges
from popfem.problems.spatial.coverage import Layer
from popfem.runtime.parallel import total, world

_STRETCHES, _ACROSS = 200, 100  # of an interval, and at least across a plane that has no raster
_SAMPLES = 2**17  # at least, over a plane; pixels are divided to get them
#: A plan and a ranking hold a few numbers for each plot at once.
MOST_PLOTS = 2**24


@dataclass(frozen=True)
class Plots:
    """The pixels of a ``canvas``, or else the stretches between some ``ends``. An array by plot is flat."""

    canvas: Canvas | None = None
    ends: np.ndarray | None = None

    @classmethod
    def over(cls, mesh: MeshTable, domain: Domain) -> "Plots":
        """Those of the rasters, if there are any. Collective."""
        nodes = np.concatenate(world().allgather(domain.nodes.reshape(-1, domain.dimension)))
        if domain.dimension == 1:
            return cls(ends=np.linspace(nodes.min(), nodes.max(), _STRETCHES + 1))
        return cls(canvas_for(mesh, nodes, np.inf, across=(_ACROSS, _ACROSS)).as_written())

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and the columns, or the number of stretches."""
        return (len(self.canvas.rows), len(self.canvas.columns)) if self.canvas else (len(np.asarray(self.ends)) - 1,)

    def to_plane(self, places: np.ndarray) -> np.ndarray:
        """The points at these places (..., dimension), which count plots from the first, and columns before rows."""
        if self.canvas:
            return self.canvas.to_plane(places)
        return np.interp(places, np.arange(self.shape[0] + 1), np.asarray(self.ends))

    @property
    def widths(self) -> np.ndarray:
        """Those of the middle plot, along each axis of ``shape``."""
        middle, steps = np.array(self.shape[::-1]) // 2, np.eye(len(self.shape))[::-1]
        return np.asarray(np.linalg.norm(self.to_plane(middle + steps) - self.to_plane(middle[None]), axis=1))


@dataclass(frozen=True)
class PlotMap:
    """A value on each plot, or NaN. The names are as for a Coverage. A plan has the ``range`` of its control."""

    name: str
    picture: str
    subject: str
    quantity: str
    plots: Plots
    values: np.ndarray
    range: tuple[float, float] | None = None

    def at(self, points: np.ndarray) -> np.ndarray:
        """The values of the plots that hold some points."""
        canvas, ends = self.plots.canvas, np.asarray(self.plots.ends)
        places = np.floor(canvas.to_pixels(points))[:, ::-1] if canvas else np.searchsorted(ends, points) - 1
        return np.asarray(self.values[np.ravel_multi_index(tuple(places.T.astype(int)), self.plots.shape, mode="clip")])


class Samples:
    """This rank's points that stand for the plots, each with its ``plot``, its cell and its ``area``."""

    def __init__(self, plots: Plots, mesh: MeshTable, domain: Domain, degree: int) -> None:
        """On an interval they integrate polynomials of this degree. Collective."""
        self._plots, self._mesh, self._kept = plots, mesh, dict[Any, np.ndarray]()
        self._pixels, cell_map = dict[str, np.ndarray](), domain.cell_map
        if canvas := plots.canvas:
            middles = np.c_[np.full(len(canvas.rows), len(canvas.columns) / 2), np.array(canvas.rows) + 0.5]
            by_row = areas_at(canvas.to_plane, middles)
            parts = math.ceil(math.sqrt(_SAMPLES * np.median(by_row) / total(domain.areas().sum())))
            batches = tiled(cell_map, domain.nodes, lambda points: parts * canvas.to_pixels(points))
            found = centres_in(batches, cell_map.cell, range(parts * len(canvas.rows)))
            inside = (found[0][:, 0] >= 0) & (found[0][:, 0] < parts * len(canvas.columns))
            places, self.cells, self._reference = (one[inside] for one in found)
            self.plot, self.areas = places // parts @ [1, len(canvas.columns)], by_row[places[:, 1] // parts] / parts**2
            self.points = canvas.to_plane((places + 0.5) / parts)
        else:
            ends, corners = np.asarray(plots.ends), domain.nodes[:, :2, 0]
            first, last = np.searchsorted(ends[1:-1], np.sort(corners).T)
            cells, plot = ranges(first, last + 1 - first)  # each cell with each plot that it meets
            cuts = np.clip(ends[plot[:, None] + [0, 1]], *np.sort(corners)[cells].T[..., None])
            reference, weights = basix.make_quadrature(cell_map.kind, degree)
            self.cells, self.plot = cells.repeat(len(weights)), plot.repeat(len(weights))
            self.points = (cuts[:, :1] + np.diff(cuts) * reference.T).reshape(-1, 1)
            self._reference = (self.points - corners[self.cells, :1]) / np.diff(corners)[self.cells]
            self.areas = (np.diff(cuts) * weights).ravel()

    def pieces(self, names: set[str]) -> Pieces:
        """Themselves, for the values of some rasters."""
        lead = rasters_in(self._mesh, names)[0]
        if lead.name not in self._pixels:
            self._pixels[lead.name] = lead.to_pixels(self.points) - 0.5
        return Pieces(Lattice(self._mesh, [lead], True, 1), self.cells, self._pixels[lead.name])

    def values(self, layers: Sequence[Layer], changing: Sequence[str] = ()) -> np.ndarray:
        """The sum of some layers. What uses none of the ``changing`` names is kept for the next call."""
        found = np.zeros(len(self.cells))
        for basis, function in layers:
            own = self._polynomials(basis.space.element, function.x.array[basis.space.dofmap.list])
            if rough := basis.preference:
                if (key := rough.first[1].tree) not in self._kept or not rough.uses.isdisjoint(changing):
                    self._kept[key] = rough.on_pieces(self.pieces(rough.uses))
                own *= self._kept[key]
            found += own
        return found

    def _polynomials(self, element: Any, unknowns: np.ndarray) -> np.ndarray:
        """Those of each cell, by Horner's rule, which is several times quicker than tabulating at so many points."""
        nodes, degree, places = (
            element.interpolation_points - 0.5,
            element.basix_element.degree,
            self._reference.T - 0.5,
        )
        powers = np.array(list(np.ndindex((degree + 1,) * nodes.shape[1])))
        powers = powers if len(powers) == len(nodes) else powers[powers.sum(axis=1) <= degree]
        coefficients = np.linalg.solve((nodes[:, None] ** powers).prod(axis=2), unknowns.T)

        def horner(rows: np.ndarray, axis: int) -> np.ndarray:
            if axis == len(places):
                return np.asarray(coefficients[rows[0]].take(self.cells))
            *lower, found = (horner(rows[powers[rows, axis] == one], axis + 1) for one in np.unique(powers[rows, axis]))
            for one in reversed(lower):
                found *= places[axis]
                found += one
            return found

        return horner(np.arange(len(powers)), 0)

    def integrals(self, values: np.ndarray | float) -> np.ndarray:
        """By plot: that of a function with these values. Collective."""
        return total(np.bincount(self.plot, values * self.areas, math.prod(self._plots.shape)))
