"""Which cell holds the centre of each pixel, found row by row with no search."""

from collections.abc import Sequence

import numpy as np

from popfem.meshes.pixels.overlay import Tiled, tiled
from popfem.meshes.pixels.polynomials import tiling
from popfem.meshes.pixels.sweep import ranges
from popfem.meshes.reference import CellMap

_FINEST = 2.0**24  # parts of a pixel. Cells must agree on their shared corners, which rounding has left a little apart


def centres_in(batches: Sequence[Tiled], cell: str, rows: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels of these rows whose centres lie in the cells: as (column, row), with cell and reference coordinates.

    A centre on a side belongs to one cell only.
    """
    found = [(np.zeros((0, 2), dtype=int), np.zeros(0, dtype=int), np.zeros((0, 2)))]
    for batch in batches:
        corners = np.rint(batch.triangles.corners * _FINEST) / _FINEST
        top, bottom = (
            np.clip(np.ceil(ends - 0.5), rows.start, rows.stop).astype(int)
            for ends in (corners[..., 1].min(axis=1), corners[..., 1].max(axis=1))
        )
        triangle, row = ranges(top, np.where(batch.triangles.areas == 0, 0, bottom - top))
        # Each side is walked downward, so that both of its triangles compute the very same crossing.
        ordered = np.take_along_axis(corners, corners[..., 1].argsort(axis=1)[..., None], axis=1)[triangle]
        (high, middle, low), level = ordered.transpose(1, 2, 0), row + 0.5
        upper = level < middle[1]
        sides = ((high, low), (np.where(upper, high, middle), np.where(upper, middle, low)))
        crossings = [a[0] + (level - a[1]) * (b[0] - a[0]) / (b[1] - a[1]) for a, b in sides]
        left, right = (np.ceil(end(*crossings) - 0.5).astype(int) for end in (np.minimum, np.maximum))
        strip, column = ranges(left, right - left)

        tiles = tiling(cell, batch.halvings)
        tiles, own = tiles[triangle % len(tiles)], batch.triangles.corners[triangle]
        to_reference = np.linalg.solve(own[:, 1:] - own[:, :1], tiles[:, 1:] - tiles[:, :1])
        first = tiles[:, 0] + np.einsum("sd,sdr->sr", np.c_[left + 0.5, level] - own[:, 0], to_reference)
        reference = first[strip] + (column - left[strip])[:, None] * to_reference[:, 0][strip]
        found.append((np.c_[column, row[strip]], batch.owners[triangle][strip], reference))
    pixels, cells, reference = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return pixels, cells, reference


def pixels_over(cell_map: CellMap, nodes: np.ndarray, across: int) -> tuple[np.ndarray, ...]:
    """An image of some cells, with ``across`` pixels along its longer side.

    It gives the image's low corner, size and counts, then the pixels whose centres lie in a cell, and those cells.
    """
    low, span = nodes.min(axis=(0, 1)), np.ptp(nodes, axis=(0, 1))
    counts = np.maximum(np.rint(across * span / span.max()), across // 10).astype(int)
    if len(low) == 1:
        order, pixels = np.argsort(starts := nodes.min(axis=1)[:, 0]), np.arange(across)
        cells = order[np.searchsorted(starts[order], low + (pixels + 0.5) / across * span) - 1]
        return low, span, counts, pixels[:, None], cells
    batches = tiled(cell_map, nodes, lambda points: (points - low) / span * counts)
    pixels, cells, _ = centres_in(batches, cell_map.cell, range(counts[1]))
    return low, span, counts, np.clip(pixels, 0, counts - 1), cells
