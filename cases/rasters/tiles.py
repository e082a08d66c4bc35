"""A raster's values in bounded memory: read tile by tile as they are asked for, with gaps filled from nearby."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from popfem.cases.rasters.source import Source

TILE = 512
_KEPT_BYTES = 2**27  # of one raster's tiles: a few rows of them across the widest domain
_FIRST_MARGIN = 8  # pixels round a tile in which the nearest value is looked for at first
_AT_ONCE = 4 * TILE  # points are looked up in windows of at most this side


class Tiles:
    """Rows and columns may lie outside the raster, which has no values there unless it goes round the Earth.

    ``kept`` maps a tile's row and column to packed flags of the pixels that count; the others, and all pixels of a tile
    that it does not list, count as gaps. ``reach`` is how far, in pixels, a gap may be from the value that it takes.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.grid = source, source.grid
        self.kept: dict[tuple[int, int], np.ndarray] | None = None
        self.reach = 0.0
        self.areas: Callable[[slice, slice], np.ndarray] | None = None
        self._cache: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0

    def _cached[T](self, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        if key not in self._cache:
            made = make()
            self._cache[key] = made, size(made)
            self._bytes += size(made)
            while self._bytes > _KEPT_BYTES and len(self._cache) > 1:
                self._bytes -= self._cache.popitem(last=False)[1][1]
        self._cache.move_to_end(key)
        found: T = self._cache[key][0]
        return found

    def extent(self, row: int, column: int) -> tuple[slice, slice]:
        """The rows and columns of the tile in this row and column of tiles."""
        return (
            slice(row * TILE, min((row + 1) * TILE, self.grid.rows)),
            slice(column * TILE, min((column + 1) * TILE, self.grid.columns)),
        )

    def tile(self, frame: int, row: int, column: int) -> np.ndarray:
        """The values of one tile, as the file has them; over the pixels' ``areas``, once those are set."""

        def read() -> np.ndarray:
            values = self.source.read(frame, *self.extent(row, column))
            return values / self.areas(*self.extent(row, column)) if self.areas else values

        return self._cached((frame, row, column, bool(self.areas)), read, lambda tile: tile.nbytes)

    def each(self) -> Iterator[np.ndarray]:
        """Every tile of the first frame."""
        counts = (math.ceil(count / TILE) for count in (self.grid.rows, self.grid.columns))
        return (self.tile(0, row, column) for row, column in np.ndindex(*counts))

    def window(self, frame: int, rows: range, columns: range) -> np.ndarray:
        """The values in a window, with NaN in every gap."""
        found = np.full((len(rows), len(columns)), np.nan, dtype=np.float32)
        for row, down, into_rows in _spans(rows, self.grid.rows, False):
            for column, along, into_columns in _spans(columns, self.grid.columns, self.grid.is_periodic):
                if self.kept is not None and (row, column) not in self.kept:
                    continue
                tile = self.tile(frame, row, column)
                found = found.astype(np.result_type(found, tile), copy=False)
                found[into_rows, into_columns] = tile[down, along]
                if self.kept is not None and (bits := self.kept[row, column][down]).min() < 255:
                    np.copyto(found[into_rows, into_columns], np.nan, where=np.unpackbits(bits, axis=1)[:, along] == 0)
        return found

    def at(self, frame: int, rows: np.ndarray, columns: np.ndarray, filled: bool = True) -> np.ndarray:
        """The values of pixels (n,). A gap takes the nearest value within ``reach`` if ``filled``, and else is NaN."""
        values = np.empty(len(rows))
        for some in _by_square(rows, columns, _AT_ONCE):
            down, along = rows[some], columns[some]
            top, left = down.min(), along.min()
            window = self.window(frame, range(top, down.max() + 1), range(left, along.max() + 1))
            values[some] = window[down - top, along - left]
        return self.fill(frame, rows, columns, values, self.reach) if filled else values

    def fill(self, frame: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, reach: float) -> np.ndarray:
        """These values of pixels, in which each NaN is replaced by the nearest value within the ``reach``."""
        gaps = np.flatnonzero(np.isnan(values))
        limit = min(reach, self.grid.rows + self.grid.columns)
        for some in _by_square(rows[gaps], columns[gaps], TILE, always=True):
            waiting, margin = gaps[some], _FIRST_MARGIN
            row, column = int(rows[waiting[0]] // TILE), int(columns[waiting[0]] // TILE)
            while len(waiting):
                margin = min(margin, math.ceil(limit))
                tree, shore = self._shore(frame, row, column, margin)
                pixels = np.column_stack([rows[waiting], columns[waiting]])
                nearest = tree.query(pixels, distance_upper_bound=min(margin, limit) + 1e-9)[1]
                values[waiting] = shore[nearest]
                waiting = waiting[np.isnan(values[waiting]) & (margin < limit)]
                margin *= 4
        return values

    def _shore(self, frame: int, row: int, column: int, margin: int) -> tuple[Any, np.ndarray]:
        """A search tree of the pixels beside a gap, within a margin round a tile; and their values, then NaN."""

        def make() -> tuple[Any, np.ndarray]:
            from scipy.spatial import KDTree  # slow to import, and seldom needed

            rows = range(max(row * TILE - margin, 0), max(min((row + 1) * TILE + margin, self.grid.rows), 0))
            columns = range(column * TILE - margin, (column + 1) * TILE + margin)
            if not self.grid.is_periodic:
                columns = range(max(columns.start, 0), max(min(columns.stop, self.grid.columns), 0))
            window = self.window(frame, rows, columns)
            gap = np.pad(np.isnan(window), 1, constant_values=True)
            borders = ~gap[1:-1, 1:-1] & (gap[2:, 1:-1] | gap[:-2, 1:-1] | gap[1:-1, 2:] | gap[1:-1, :-2])
            return KDTree(np.argwhere(borders) + np.array([rows.start, columns.start])), np.r_[window[borders], np.nan]

        return self._cached(("shore", frame, row, column, margin), make, lambda made: 1000 + 50 * len(made[1]))


def _spans(wanted: range, count: int, periodic: bool) -> Iterator[tuple[int, slice, slice]]:
    """Along one axis: each tile that a range meets, with the part of the tile and the part of the range."""
    at, end = (wanted.start, wanted.stop) if periodic else (max(wanted.start, 0), min(wanted.stop, count))
    while at < end:
        tile, within = divmod(at % count, TILE)
        length = min(end - at, TILE - within, count - at % count)
        yield tile, slice(within, within + length), slice(at - wanted.start, at - wanted.start + length)
        at += length


def _by_square(rows: np.ndarray, columns: np.ndarray, side: int, always: bool = False) -> list[Any]:
    """The indices of the pixels in each square of this side; unless ``always``, of all if they fit in one so large."""
    if not len(rows):
        return []
    if not always and (int(np.ptp(rows)) + 1) * (int(np.ptp(columns)) + 1) <= side**2:
        return [slice(None)]
    squares = (rows // side << 32) + columns // side
    order = np.argsort(squares, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(squares[order])) + 1)
