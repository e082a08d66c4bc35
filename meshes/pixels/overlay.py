"""Cells laid over pixels: the L2 projection on each cell's polynomials of any function of the rasters.

The projection of degree k has the same integral as the function against every polynomial of that degree. So in a weak
form it stands exactly for the pixels, however small they are, and no patch slips between quadrature points.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from popfem.cases.geometry import MeshTable
from popfem.meshes.pixels.lattice import Lattice, Pieces
from popfem.meshes.pixels.polynomials import degree_on_triangles, in_reference, tiling, to_cell
from popfem.meshes.pixels.sweep import Sweep, Triangles, moments
from popfem.meshes.reference import CellMap, bounds
from popfem.runtime.errors import InputError

#: Functions of the rasters: given pieces, it yields each function's values on them.
type Integrands = Callable[[Pieces], Iterable[np.ndarray]]

_BAND = 2**20  # pixels that are swept at once
_TRIANGLES = 2**14  # that are swept at once
_KEPT_PIECES = 2**21  # Sweeps with no more pieces than this are kept for later functions, in about 400 MB at most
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
    """Cells over the pixels that a function of these ``names`` needs.

    ``area`` is that of the whole domain, and ``finest`` is as for ``Lattice.of``. No method communicates.
    """

    def __init__(
        self, mesh: MeshTable, cell_map: CellMap, nodes: np.ndarray, names: Collection[str], area: float, finest: float
    ) -> None:
        self.lattice = lattice = Lattice.of(mesh, names, area, finest)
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
                yield sweep, Pieces(self.lattice, owners[sweep.owners], sweep.pixels)

    def _on_triangles(self, integrands: Integrands, count: int, degree: int) -> Iterator[tuple[Tiled, np.ndarray]]:
        """Each batch, with the projections on its triangles: (functions, triangles, polynomials)."""
        kept: list[list[tuple[Sweep, Pieces]]] = [[] for _ in self._batches]
        room = _KEPT_PIECES * 5 / (5 + degree)
        for index, batch in enumerate(self._batches):
            size = len(batch.triangles.corners)
            sides, jumps = (
                np.zeros((count, 3 * size * (degree + 2))),
                np.zeros((count, size * (degree + 1), degree + 1)),
            )
            # One of its values is taken off each triangle, so that a function that is constant there stays exactly so.
            levels, unseen = np.zeros((count, size)), np.ones(size, dtype=bool)
            for sweep, pieces in self._kept[index] if self._kept else self._sweeps(batch):
                firsts = np.flatnonzero(np.diff(sweep.owners, prepend=-1))
                firsts = firsts[unseen[sweep.owners[firsts]]]
                unseen[sweep.owners[firsts]] = False
                for number, values in enumerate(integrands(pieces)):
                    values = np.broadcast_to(values, pieces.cells.shape)
                    levels[number, sweep.owners[firsts]] = values[firsts]
                    if (rest := values - levels[number, sweep.owners]).any():
                        on_sides, at_jumps = sweep.sums(rest, degree)
                        sides[number] += on_sides
                        jumps[number] += at_jumps
                room -= sweep.size
                kept[index].append((sweep, pieces))
                kept = kept if room > 0 else [[] for _ in self._batches]
            found = np.zeros((count, size, (degree + 1) * (degree + 2) // 2))
            for number in np.flatnonzero(sides.any(axis=1) | jumps.any(axis=(1, 2))):
                found[number] = in_reference(
                    batch.triangles, moments(batch.triangles, sides[number], jumps[number], degree)
                )
            found[..., 0] += levels
            yield batch, found
        self._kept = kept if room > 0 else None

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
