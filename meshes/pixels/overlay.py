"""Cells laid over pixels: the L2 projection on each cell's polynomials of any function of the rasters.

The projection of degree k has the same integral as the function against every polynomial of that degree. So in a weak
form it stands exactly for the pixels, however small they are, and no patch slips between quadrature points.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from popfem.meshes.pixels.lattice import Lattice, Pieces
from popfem.meshes.pixels.polynomials import degree_on_triangles, in_reference, tiling, to_cell
from popfem.meshes.pixels.sweep import Sweep, Triangles, moments
from popfem.meshes.reference import CellMap, bounds
from popfem.runtime.errors import InputError

#: Functions of the rasters: given pieces, it yields each function's values on them.
type Integrands = Callable[[Pieces], Iterable[np.ndarray]]

_BAND = 2**20  # pixels that are swept at once
_TRIANGLES = 2**14  # that are swept at once
_KEPT_PIECES = 2**22  # in the sweeps that are kept for later functions, which then take about 400 MB
_MOST_PIXELS = 4 * 10**9
#: A cell counts as a straight triangle if it is within this share of its size from one. Each halving quarters that.
_BENT, _MOST_HALVINGS = 2e-3, 2
_SNAP = 1e-6  # of a pixel: a corner so near the side of a pixel is meant to lie on it


@dataclass(frozen=True)
class Tiled:
    """Some cells, each of which is tiled by the same number of consecutive triangles."""

    cells: np.ndarray
    halvings: int
    triangles: Triangles

    @property
    def owners(self) -> np.ndarray:
        """The cell of each triangle."""
        return np.repeat(self.cells, len(self.triangles.corners) // len(self.cells))


def tiled(cell_map: CellMap, nodes: np.ndarray, to_pixels: Callable[[np.ndarray], np.ndarray]) -> list[Tiled]:
    """The cells as straight triangles in pixel coordinates, in batches that go down the rows."""
    if not len(nodes):
        return []
    reference = CellMap(cell_map.cell, 2).points
    probes = to_pixels(cell_map.push_forward(nodes, reference))
    straight = CellMap("triangle", 1).push_forward(probes[:, :3], reference)
    low, high = bounds(probes)
    bend = np.abs(probes - straight).max(axis=(1, 2)) / np.maximum((high - low).max(axis=1), 1e-300)
    halvings = np.clip(np.ceil(np.log(np.maximum(bend / _BENT, 1)) / np.log(4)), 0, _MOST_HALVINGS)
    batches = []
    for times in np.unique(halvings).astype(int).tolist():
        cells, tiles = np.flatnonzero(halvings == times), tiling(cell_map.cell, times)
        for some in np.array_split(cells[np.argsort(low[cells, 1])], math.ceil(len(cells) * len(tiles) / _TRIANGLES)):
            if len(tiles) == 1:
                corners = probes[some, :3]
            else:
                corners = to_pixels(cell_map.push_forward(nodes[some], tiles.reshape(-1, 2))).reshape(-1, 3, 2)
            corners = np.where(np.abs(corners - np.rint(corners)) < _SNAP, np.rint(corners), corners)
            batches.append(Tiled(some, times, Triangles(corners)))
    return batches


class Overlay:
    """Cells over the pixels of a lattice. No method communicates."""

    #: The size of the sweeps that each overlay keeps, the last used last.
    _keeping: ClassVar[WeakKeyDictionary["Overlay", float]] = WeakKeyDictionary()

    def __init__(self, lattice: Lattice, cell_map: CellMap, nodes: np.ndarray) -> None:
        self.lattice = lattice
        self._cell, self._count = cell_map.cell, len(nodes)
        self._batches = tiled(cell_map, nodes, lattice.from_plane)
        self._kept: list[list[tuple[Sweep, Pieces]]] | None = None
        if sum(np.abs(batch.triangles.areas).sum() for batch in self._batches) > _MOST_PIXELS:
            raise InputError(
                f"raster.{lattice.lead.name}: the domain is as large as over {_MOST_PIXELS:,} of its pixels. "
                f"{lattice.lead.coverage()} Check its crs and the units of the mesh, or use a coarser raster."
            )

    def _sweeps(self, batch: Tiled) -> Iterator[tuple[Sweep, Pieces]]:
        (low, high), owners = batch.triangles.box, batch.owners
        height = max(_BAND // max(int(high[:, 0].max() - low[:, 0].min()), 1), 1)
        for top in range(low[:, 1].min(), high[:, 1].max(), height):
            rows = range(top, min(top + height, high[:, 1].max()))
            which = np.flatnonzero((low[:, 1] < rows.stop) & (high[:, 1] > top) & (batch.triangles.areas != 0))
            if len(which):
                columns = range(low[which, 0].min(), high[which, 0].max())
                starts = self.lattice.run_starts(rows, columns)
                sweep = Sweep(batch.triangles, which, starts, np.array([columns.start, top]))
                if sweep.size:
                    yield sweep, Pieces(self.lattice, owners[sweep.owners], sweep.pixels)

    def _swept(self, degree: int) -> Iterator[tuple[Tiled, Iterator[tuple[Sweep, Pieces]]]]:
        """Each batch with its sweeps. If they are small, they are kept for later functions."""
        kept: list[list[tuple[Sweep, Pieces]]] = [[] for _ in self._batches]
        size = 0.0

        def sweeps(index: int) -> Iterator[tuple[Sweep, Pieces]]:
            nonlocal size
            for sweep, pieces in self._kept[index] if self._kept else self._sweeps(self._batches[index]):
                yield sweep, pieces
                size += sweep.size * (1 + degree / 4)
                kept[index].append((sweep, pieces))
                for held in kept if size > _KEPT_PIECES else ():
                    held.clear()

        yield from ((batch, sweeps(index)) for index, batch in enumerate(self._batches))
        self._keeping[self], self._kept = max(size, self._keeping.pop(self, 0)), kept
        for overlay in [self] if size > _KEPT_PIECES else list(self._keeping):
            if sum(self._keeping.values()) > _KEPT_PIECES:
                overlay._kept = None
                del self._keeping[overlay]

    def visit(self, look: Callable[[Pieces], object]) -> None:
        """Show a function all the pieces, a band at a time."""
        for _, sweeps in self._swept(0):
            for _, pieces in sweeps:
                look(pieces)

    def _on_triangles(self, integrands: Integrands, count: int, degree: int) -> Iterator[tuple[Tiled, np.ndarray]]:
        """Each batch, with the projections on its triangles: (functions, triangles, polynomials)."""
        for batch, sweeps in self._swept(degree):
            triangles, size = batch.triangles, len(batch.triangles.corners)
            sides = np.zeros((count, 3 * size * (degree + 2)))
            jumps = np.zeros((count, size * (degree + 1), degree + 1))
            # One of its values is taken off each triangle, so that a function that is constant there stays exactly so.
            levels, unseen = np.zeros((count, size)), np.ones(size, dtype=bool)
            for sweep, pieces in sweeps:
                firsts = sweep.firsts[unseen[sweep.owners[sweep.firsts]]]
                unseen[sweep.owners[firsts]] = False
                for number, values in enumerate(integrands(pieces)):
                    values = np.broadcast_to(values, pieces.cells.shape)
                    levels[number, sweep.owners[firsts]] = values[firsts]
                    if (rest := values - levels[number][sweep.owners]).any():
                        on_sides, at_jumps = sweep.sums(rest, degree)
                        sides[number] += on_sides
                        jumps[number] += at_jumps
            found = np.zeros((count, size, (degree + 1) * (degree + 2) // 2))
            for number in np.flatnonzero(sides.any(axis=1) | jumps.any(axis=(1, 2))).tolist():
                found[number] = in_reference(triangles, moments(triangles, sides[number], jumps[number], degree))
            found[..., 0] += levels
            yield batch, found

    def project(self, integrands: Integrands, count: int, degree: int) -> np.ndarray:
        """So many functions, as coefficients of ``polynomials.orthonormal``: (functions, cells, polynomials)."""
        found = np.zeros((count, self._count, to_cell(self._cell, 0, degree).shape[1]))
        for batch, parts in self._on_triangles(integrands, count, degree_on_triangles(self._cell, degree)):
            if len(batch.triangles.corners) > len(batch.cells):
                parts = parts.reshape(count, len(batch.cells), -1) @ to_cell(self._cell, batch.halvings, degree)
            found[:, batch.cells, : parts.shape[-1]] = parts
        return found

    def means(self, integrands: Integrands, count: int) -> np.ndarray:
        """The mean of each of so many functions over each cell: (functions, cells)."""
        found = np.zeros((count, self._count))
        for batch, parts in self._on_triangles(integrands, count, 0):
            areas = np.maximum(np.abs(batch.triangles.areas), 1e-300).reshape(len(batch.cells), -1)
            found[:, batch.cells] = (parts.reshape(count, *areas.shape) * areas).sum(axis=2) / areas.sum(axis=1)
        return found
