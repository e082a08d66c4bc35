"""The pixels on which a function of some rasters is taken to be constant, and the values of names on them."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popfem.cases.formulas import coordinates
from popfem.cases.geometry import MeshTable
from popfem.cases.rasters.raster import Raster, Sampler

PLACES = ("x", "y", "lon", "lat")
#: Pixels are divided, where they must be, until there are about this many in all, but into no more parts than this.
_AFFORDABLE, _MOST_PARTS = 2**20, 4
_KNOTS = 64  # along a band: between so many points, one grid lies straight on another


def slope_name(name: str, axis: int) -> str:
    """The name of a raster's derivative along an axis. No formula can write it."""
    return f"{name}.{'xy'[axis]}"


def rasters_in(mesh: MeshTable, names: Collection[str]) -> list[Raster]:
    """The rasters that these names stand for, or are slopes of, the finest first."""
    wanted = {name.split(".")[0] for name in names}
    return sorted((one for name, one in mesh.rasters.items() if name in wanted), key=lambda one: one.pixel_size)


def sampler_of(mesh: MeshTable, name: str, pixels_in: Callable[[Raster], np.ndarray]) -> Sampler:
    """The values of a raster or of its slope, at points whose pixel coordinates in any raster a function gives."""
    own, _, axis = name.partition(".")
    raster = mesh.rasters[own]
    return raster.slope_sampler(pixels_in(raster), "xy".index(axis)) if axis else raster.sampler(pixels_in(raster))


@dataclass(frozen=True)
class Lattice:
    """The pixels of the finest of some rasters, each divided into ``parts`` along both sides.

    They are whole unless the function changes within them: because it uses the place, a slope or a linear raster, and
    so ``is_graded``, or because it uses a raster on another grid.
    """

    mesh: MeshTable
    rasters: list[Raster]
    is_graded: bool
    parts: int

    @classmethod
    def of(cls, mesh: MeshTable, names: Collection[str], area: float, finest: float) -> "Lattice":
        """For a function of these names, on a domain of this area. Divided pixels aim at the side ``finest``."""
        lead, *others = rasters = rasters_in(mesh, names) or rasters_in(mesh, mesh.rasters)[:1]
        is_graded = any(name in PLACES or "." in name for name in names) or any(one.is_linear for one in rasters)
        parts = 1
        if is_graded or not all(lead.grid.is_like(other.grid) for other in others):
            affordable = int(math.sqrt(_AFFORDABLE / area) * lead.pixel_size)
            needed = math.ceil(lead.pixel_size / finest)
            parts = max(min(max(needed, _MOST_PARTS), affordable), 1)
            parts += parts % 2 * (parts > 1)  # a slope jumps at the centres of the pixels
        return cls(mesh, rasters, is_graded, parts)

    @property
    def lead(self) -> Raster:
        """The raster whose pixels it follows."""
        return self.rasters[0]

    @property
    def key(self) -> tuple[object, ...]:
        """What is the same for two lattices of one case that have the same pieces."""
        return *(raster.name for raster in self.rasters), self.is_graded, self.parts

    def from_plane(self, points: np.ndarray) -> np.ndarray:
        """Points of the plane as (column, row)."""
        return self.parts * self.lead.to_pixels(points)

    def run_starts(self, rows: range, columns: range) -> np.ndarray:
        """Flags for a window's pixels, at the first of each run along which every name keeps its value."""
        starts = np.full((len(rows), len(columns)), self.is_graded)
        starts[:, 0] = True
        for raster in () if self.is_graded else self.rasters:
            for labels in self._labels(raster, rows, columns):
                starts[:, 1:] |= labels[:, 1:] != labels[:, :-1]  # so each pixel of a gap is a run of its own
        return starts

    def _labels(self, raster: Raster, rows: range, columns: range) -> list[np.ndarray]:
        """Arrays over a window, of which one changes wherever the raster may."""
        frames = raster.frames.around(0.0)
        by_value = not raster.varies and len(frames) == 1
        if self.parts == 1 and by_value and (shift := self._shift(raster, rows, columns)) is not None:
            moved = (range(one.start + by, one.stop + by) for one, by in zip((rows, columns), shift[::-1], strict=True))
            return [raster.tiles.window(frames[0][0], *moved)]
        if raster is self.lead:
            along, down = np.meshgrid(np.array(columns) // self.parts, np.array(rows) // self.parts)
        else:
            along, down = np.floor(self._pixels_across(raster, rows, columns)).astype(int)
        if by_value:
            return [raster.tiles.at(frames[0][0], down.ravel(), along.ravel(), filled=False).reshape(down.shape)]
        return [along, down]

    def _shift(self, raster: Raster, rows: range, columns: range) -> list[int] | None:
        """By how many columns and rows a window lies further on in a raster of the same pixels; None for any other."""
        if raster is self.lead:
            return [0, 0]
        corners = np.array([(column, row) for row in (rows[0], rows[-1]) for column in (columns[0], columns[-1])]) + 0.5
        shifts = raster.to_pixels(self.lead.to_plane(corners)) - corners
        return shifts[0].round().astype(int).tolist() if np.abs(shifts - shifts[0].round()).max() < 1e-3 else None

    def _pixels_across(self, raster: Raster, rows: range, columns: range) -> np.ndarray:
        """The pixel coordinates (2, rows, columns) in another raster of the centres of a window's pixels."""
        step = max(len(columns) // _KNOTS, 1)
        knots = np.stack(np.meshgrid(columns.start + step * np.arange(len(columns) // step + 2), rows), axis=-1) + 0.5
        exact = np.moveaxis(raster.to_pixels(self.lead.to_plane(knots / self.parts)), -1, 0)
        between = exact[..., :-1, None] + np.diff(exact)[..., None] * np.arange(step) / step
        return np.asarray(between.reshape(2, len(rows), -1)[..., : len(columns)])


class Pieces:
    """Parts of cells, on each of which the names of a lattice are constant. Each has its ``cells`` and ``pixels``."""

    def __init__(self, lattice: Lattice, cells: np.ndarray, pixels: np.ndarray) -> None:
        self.cells, self._lattice, self.pixels = cells, lattice, pixels
        self._samplers: dict[str, Sampler] = {}

    @cached_property
    def points(self) -> np.ndarray:
        """The centre of each one's first pixel, in the plane."""
        return self._lattice.lead.to_plane(self._pixels_in(self._lattice.lead))

    def points_of(self, some: np.ndarray) -> np.ndarray:
        """The ``points`` of a few."""
        return self._lattice.lead.to_plane((self.pixels[some] + 0.5) / self._lattice.parts)

    def _pixels_in(self, raster: Raster) -> np.ndarray:
        if raster is self._lattice.lead:
            return np.asarray((self.pixels + 0.5) / self._lattice.parts)
        return raster.to_pixels(self.points)

    def values(self, names: Collection[str], time: float) -> dict[str, np.ndarray]:
        """The values on each piece of those of these names that are places, rasters or slopes."""
        mesh, found = self._lattice.mesh, dict[str, np.ndarray]()
        if any(name in PLACES for name in names):
            found |= mesh.variables(self.points) if {"lon", "lat"} & {*names} else coordinates(self.points)
        for name in sorted(name for name in names if name.split(".")[0] in mesh.rasters):
            if name not in self._samplers:
                self._samplers[name] = sampler_of(mesh, name, self._pixels_in)
            found[name] = self._samplers[name](time)
        return found
