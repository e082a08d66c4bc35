"""From values cell by cell to a line or a mesh of triangles that has no more vertices than a page can hold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from popfem.results.explorer.frames import Frame, evenly

STEPS = 2**16 - 1  # a map's coordinates are whole numbers up to this
_OFFSET = 0.37  # rounding at a half would part the copies of a point in the very middle of a map
_JUMP = 1e-3  # two cells whose values at a point differ by this share do not share a vertex there
_ROUNDING = 1e-12  # of the peak: a smaller difference is no jump
_OUTLINE_DETAIL = 4  # a thinned map keeps its outline this much finer than its inside


@dataclass(frozen=True)
class Outline:
    """The points that stay, as indices into a frame's flattened points; and on a map, the triangles between them."""

    kept: np.ndarray
    triangles: np.ndarray
    is_thinned: bool


def in_steps(points: np.ndarray, low: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Points (..., 2) of a box, as whole numbers from 0 to ``STEPS``."""
    return np.clip((points - low) * (STEPS / span) + _OFFSET, 0, STEPS).astype(np.int64)


def thinned_line(frames: Sequence[Frame], most: int) -> Outline:
    """The points of graphs on one mesh, in rising order.

    Every so many stay, so a graded mesh stays graded. So do the sharpest bends: both sides of a jump, and narrow peaks.
    """
    x = frames[0].points[..., 0]
    order = np.lexsort((x.ravel(), np.repeat(x.mean(axis=1), x.shape[1])))  # cell by cell, as u may jump between them
    if is_thinned := len(order) > most:
        values = np.nan_to_num([frame.values.ravel()[order] for frame in evenly(list(frames), 10)], posinf=0, neginf=0)
        sizes = np.abs(values[:, 2:]) + np.abs(values[:, :-2]) + _ROUNDING * np.abs(values).max() + 1e-300
        bends = (np.abs(np.diff(values, 2)) / sizes).max(axis=0)  # relative, as a log scale shows small jumps too
        kept = np.r_[np.linspace(0, len(order) - 1, most * 3 // 4).round(), 1 + np.argsort(-bends)[: most // 4]]
        order = order[np.union1d(kept, values.argmax(axis=1)).astype(int)]
    return Outline(order, np.zeros((0, 3), dtype=int), is_thinned)


def thinned_map(frames: Sequence[Frame], steps: np.ndarray, most: int) -> Outline:
    """The triangles of maps on one mesh, whose flattened points are ``steps``.

    Copies of a point become one vertex, except where the density jumps. If over ``most`` are left, those in each square
    of a grid become one, which is the method of vertex clustering. A vertex that stays keeps its own place and value.
    """
    cells, size = frames[0].values.shape
    triangles = (_lattice_triangles(frames[0].reference) + size * np.arange(cells)[:, None, None]).reshape(-1, 3)
    leaders = _first_alike(steps[:, 0] << 16 | steps[:, 1])
    own = np.arange(len(leaders))
    parted = np.where(_jumps(frames, leaders), own, leaders)
    for choice in (parted, leaders):
        if np.count_nonzero(choice == own) <= most:
            return _merged(choice, triangles, is_thinned=choice is not parted)
    whole = _merged(leaders, triangles, is_thinned=False)
    thin = _merged(_clusters(steps[whole.kept], _on_outline(whole), most), whole.triangles, is_thinned=True)
    return Outline(whole.kept[thin.kept], thin.triangles, is_thinned=True)


def _lattice_triangles(reference: np.ndarray) -> np.ndarray:
    """The triangles (n, 3) that fill an equispaced lattice on the reference triangle or square."""
    divisions = round(1 / reference[reference > 1e-9].min())
    index = np.full((divisions + 1,) * 2, -1)
    index[tuple(np.rint(reference * divisions).astype(int).T)] = np.arange(len(reference))
    below, right, above, far = index[:-1, :-1], index[1:, :-1], index[:-1, 1:], index[1:, 1:]
    triangles = np.stack([below, right, above, right, far, above], axis=-1).reshape(-1, 3)
    return np.asarray(triangles[triangles.min(axis=1) >= 0])


def _first_alike(keys: np.ndarray) -> np.ndarray:
    """For each key, the index of its first occurrence."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.asarray(first[inverse])


def _jumps(frames: Sequence[Frame], leaders: np.ndarray) -> np.ndarray:
    """Whether the value at each point differs from that at its first copy, in a few of the frames."""
    found = np.full(len(leaders), False)
    for frame in evenly(list(frames), 3):
        values = np.nan_to_num(frame.values.ravel(), posinf=0, neginf=0)
        sizes = np.abs(values)
        found |= np.abs(values - values[leaders]) > _JUMP * sizes + _ROUNDING * sizes.max()
    return found


def _merged(leaders: np.ndarray, triangles: np.ndarray, is_thinned: bool) -> Outline:
    """Each point gives way to its leader, and the triangles that collapse are left out."""
    stays = leaders == np.arange(len(leaders))
    triangles = (np.cumsum(stays) - 1)[leaders][triangles]
    a, b, c = triangles.T
    return Outline(np.flatnonzero(stays), triangles[(a != b) & (b != c) & (c != a)], is_thinned)


def _on_outline(mesh: Outline) -> np.ndarray:
    """Whether each vertex ends a side that only one triangle has.

    Round an inner vertex each neighbour comes twice, so the exclusive or of them all is zero.
    """
    neighbours = np.zeros(len(mesh.kept), dtype=np.int64)
    for corner in range(3):
        vertex, one, other = np.roll(mesh.triangles, corner, axis=1).T
        np.bitwise_xor.at(neighbours, vertex, one ^ other)
    return np.asarray(neighbours != 0)


def _clusters(steps: np.ndarray, on_outline: np.ndarray, most: int) -> np.ndarray:
    """The leader of each vertex, on about the finest grid that leaves at most ``most`` of them."""
    squares = 2 * np.sqrt(most)
    while True:
        x, y = (steps * (np.where(on_outline, _OUTLINE_DETAIL, 1) * squares / (STEPS + 1))[:, None]).astype(np.int64).T
        keys = (x << 24 | y) << 1 | on_outline
        if (count := np.count_nonzero(np.diff(np.sort(keys))) + 1) <= most or squares < 2:
            return _first_alike(keys)
        squares *= 0.95 * np.sqrt(most / count)
