"""Exact moments over triangles of a function that is constant on runs of pixels along each row.

With X and Y measured from a triangle's centroid, and Q(X) = X^(a+1)/(a+1), Green's theorem gives

    ∫ f X^a Y^b dX dY = ∮ f Q(X) Y^b dY − Σ [f] Q(X) ∫ Y^b dY.

The sum is over the places where f jumps along a row, by [f], and its integral is over the part of the triangle's
outline that lies beyond the jump in that row. So no pixel is clipped, and the work goes with the number of runs.
Horizontal lines add nothing to either term, and so bands of rows can be swept one at a time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popfem.meshes.reference import bounds, cross

#: A side that reaches no further than this share of a pixel into a column only touches it.
_TOUCH = 1e-9


def ranges(first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ranges of whole numbers with these starts and lengths: the range of each number, and the number."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]


def powers(values: np.ndarray, count: int) -> np.ndarray:
    """The powers 1 to ``count`` along a new first axis."""
    found = np.empty((count, *values.shape))
    found[0] = values
    for index in range(1, count):
        np.multiply(found[index - 1], values, out=found[index])
    return found


def _antiderivatives(values: np.ndarray, count: int) -> np.ndarray:
    found = powers(values, count)
    found /= np.arange(1, count + 1).reshape(-1, *[1] * values.ndim)
    return found


def _integrals(ends: np.ndarray, signs: np.ndarray, count: int) -> np.ndarray:
    """± the integrals of the powers 0 to ``count`` − 1 between ends (2, n), along a new first axis."""
    lower, upper = ends
    found, low, high = np.empty((count, len(lower))), signs * lower, signs * upper
    for index, row in enumerate(found, start=1):
        np.subtract(high, low, out=row)
        row /= index
        low *= lower
        high *= upper
    return found


@dataclass(frozen=True)
class Triangles:
    """``corners`` (triangles, 3, 2) are in pixel coordinates. X and Y are those, centred and scaled for each."""

    corners: np.ndarray

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The first column and row that each meets, and those past its last."""
        low, high = bounds(self.corners)
        return np.floor(low).astype(int), np.ceil(high).astype(int)

    @cached_property
    def areas(self) -> np.ndarray:
        """Signed, in pixels."""
        return cross(self.corners[:, 1] - self.corners[:, 0], self.corners[:, 2] - self.corners[:, 0]) / 2

    @cached_property
    def centres(self) -> np.ndarray:
        """The centroids."""
        return np.asarray(self.corners.mean(axis=1))

    @cached_property
    def scales(self) -> np.ndarray:
        """The units of X and Y, in pixels: (triangles, 2)."""
        return np.maximum(bounds(np.abs(self.corners - self.centres[:, None]))[1], 1e-300)

    @cached_property
    def scaled(self) -> np.ndarray:
        """The corners in X and Y."""
        return np.asarray((self.corners - self.centres[:, None]) / self.scales[:, None])


class Sweep:
    """The pieces in which some triangles meet the runs of one band. A piece is one run within one triangle.

    ``starts`` flags the first pixel of each run, the first of each row among them, in a window whose first pixel is
    ``corner``, as (column, row). The window must be as wide as the triangles with the indices ``which``.
    """

    def __init__(self, triangles: Triangles, which: np.ndarray, starts: np.ndarray, corner: np.ndarray) -> None:
        self._triangles, (height, width) = triangles, starts.shape
        corners = triangles.corners[which] - corner
        (x0, y0), (x1, y1) = corners.reshape(-1, 2).T, np.roll(corners, -1, axis=1).reshape(-1, 2).T
        low, high = np.clip(np.minimum(y0, y1), 0, height), np.clip(np.maximum(y0, y1), 0, height)
        rises = np.where(y1 == y0, 1, y1 - y0)

        # Each side is cut into segments, one for each row that it crosses.
        top = np.floor(low).astype(int)
        side, row = ranges(top, np.where(high > low, np.ceil(high).astype(int) - top, 0))
        ya, yb = np.maximum(low[side], row), np.minimum(high[side], row + 1)
        slope, origin, level = ((x1 - x0) / rises)[side], x0[side], y0[side]
        xa, xb = origin + slope * (ya - level), origin + slope * (yb - level)
        left = np.floor(np.minimum(xa, xb) + _TOUCH).astype(int)
        right = np.ceil(np.maximum(xa, xb) - _TOUCH).astype(int) - 1
        sign = (np.sign(rises) * np.repeat(np.sign(triangles.areas[which]), 3))[side]  # 1 on the right of a triangle
        along = np.flatnonzero(left > right)  # a segment between two columns belongs to the one inside
        left[along] = right[along] = np.where(sign[along] > 0, right[along], left[along])
        first_pixels = np.flatnonzero(starts)
        run_of = np.repeat(np.arange(len(first_pixels), dtype=np.int32), np.diff(first_pixels, append=starts.size))
        first, last = (run_of[row * width + np.clip(column, 0, width - 1)] for column in (left, right))

        # A strip is one row of one triangle. It holds every run from its leftmost segment to its rightmost.
        tops, bottoms = (np.clip(ends[which, 1] - corner[1], 0, height) for ends in triangles.box)
        strip = (np.cumsum(bottoms - tops) - bottoms)[side // 3] + row
        leftmost, rightmost = (np.full((bottoms - tops).sum(), end, dtype=np.int32) for end in (len(first_pixels), -1))
        np.minimum.at(leftmost, strip, first)
        np.maximum.at(rightmost, strip, last)
        counts = np.maximum(rightmost - leftmost + 1, 0)
        strips, runs = ranges(leftmost, counts)
        #: The triangle of each piece, and the first pixel of its run as (column, row).
        self.owners = np.repeat(which, bottoms - tops)[strips]
        self.pixels = np.column_stack(np.divmod(first_pixels[runs], width)[::-1]) + corner
        self.firsts = np.flatnonzero(np.diff(self.owners, prepend=-1))  # the first piece of each triangle
        self._jumps = np.flatnonzero(runs > leftmost[strips])

        # Each segment is cut into parts, one for each run that it crosses.
        segment, run = ranges(first, last - first + 1)
        self._pieces = (np.cumsum(counts) - counts - leftmost)[strip[segment]] + run
        ends = np.array([ya[segment], yb[segment]])
        later = np.flatnonzero(run > first[segment])
        cut = segment[later]
        crossing = level[cut] + (first_pixels[run[later]] % width - origin[cut]) / slope[cut]
        crossing, rightward = np.clip(crossing, ya[cut], yb[cut]), (slope[cut] > 0).astype(int)
        ends[1 - rightward, later] = ends[rightward, later - 1] = crossing
        side = side[segment]
        self._sides, self._signs = (3 * which[:, None] + np.arange(3)).ravel()[side], sign[segment]
        self._along = (ends - y0[side]) * (2 / rises)[side] - 1  # from −1 at the side's start to 1 at its end
        self._falls, owners = (rises < 0)[side], self._sides // 3
        self._heights = (ends + (corner[1] - triangles.centres[:, 1])[owners]) / triangles.scales[:, 1][owners]
        self._operators: dict[int, tuple[Any, Any, np.ndarray]] = {}
        #: A measure of the memory that it takes.
        self.size = len(runs) + len(run)

    def _operator(self, degree: int) -> tuple[Any, Any, np.ndarray]:
        """The maps from the pieces' values to the sides' moments, and from the jumps to the sum; and Q at the jumps."""
        from scipy.sparse import csc_array

        triangles, count, jumps = self._triangles, degree + 1, self._jumps

        def columns(entries: np.ndarray, blocks: np.ndarray, block_count: int) -> csc_array:
            size = len(entries)
            rows = (size * blocks[:, None].astype(np.int32) + np.arange(size, dtype=np.int32)).ravel()
            starts = np.arange(0, len(rows) + 1, size, dtype=np.int32)
            return csc_array((entries.T.ravel(), rows, starts), shape=(size * block_count, len(blocks)))

        along = _integrals(self._along, np.where(self._falls, -1.0, 1.0), count + 1)
        to_sides = columns(along, self._sides, 3 * len(triangles.corners))
        # The parts of a strip sum to zero, so the running sum starts afresh in each, and no rounding builds up.
        before = [
            np.cumsum(np.bincount(self._pieces, one, len(self.owners)))[jumps - 1]
            for one in _integrals(self._heights, self._signs, count)
        ]
        owners = self.owners[jumps]
        across = (self.pixels[jumps, 0] - triangles.centres[owners, 0]) / triangles.scales[owners, 0]
        to_sum = columns(np.array(before), owners, len(triangles.corners))
        return to_sides, to_sum, np.ascontiguousarray(_antiderivatives(across, count).T)

    def sums(self, values: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """This band's share of what ``moments`` needs, for a function with these values on the pieces."""
        if degree not in self._operators:
            self._operators[degree] = self._operator(degree)
        to_sides, to_sum, across = self._operators[degree]
        jumps = values[self._jumps] - values[self._jumps - 1]
        return to_sides @ values[self._pieces], to_sum @ (jumps[:, None] * across)


def moments(triangles: Triangles, on_sides: np.ndarray, at_jumps: np.ndarray, degree: int) -> np.ndarray:
    """The mean of f X^a Y^b over each triangle, as (triangles, b, a), given the ``sums`` of all bands.

    Only those with a + b up to the degree are exact.
    """
    count, start = degree + 1, triangles.scaled
    nodes = np.polynomial.legendre.leggauss(count + 1)[0]
    step = (np.roll(start, -1, axis=1) - start) / 2
    weights = on_sides.reshape(-1, count + 1) @ np.linalg.inv(np.vander(nodes, increasing=True))
    weights = weights.reshape(len(start), 3, -1) * step[..., 1:] * np.sign(triangles.areas)[:, None, None]
    x, y = ((start[..., axis, None] + step[..., axis, None] * (nodes + 1)).reshape(len(start), -1) for axis in range(2))
    weighted = np.concatenate([np.ones((1, *y.shape)), powers(y, count)[:-1]]) * weights.reshape(y.shape)
    outline = weighted.transpose(1, 0, 2) @ _antiderivatives(x, count).transpose(1, 2, 0)
    areas = np.abs(triangles.areas) / triangles.scales.prod(axis=1)
    return np.asarray((outline + at_jumps.reshape(-1, count, count)) / np.maximum(areas, 1e-300)[:, None, None])
