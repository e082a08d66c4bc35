"""Where a ``where`` test changes from true to false, so that the mesh can follow it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from popfem.cases.enclosures import enclose
from popfem.cases.formulas import Formula, compute, coordinates
from popfem.cases.syntax import Node

_SAMPLES = 257
_EXACT = 1e-9
_MOST_PIECES = 50_000


@dataclass(frozen=True)
class Line:
    """The straight line through ``point`` along the unit vector ``direction``."""

    point: np.ndarray
    direction: np.ndarray


@dataclass(frozen=True)
class Circle:
    """A circle."""

    centre: np.ndarray
    radius: float


def _bisect(level: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A zero of ``level`` between each start and end at which its sign differs by more than rounding."""
    first, last = level(starts), level(ends)
    noise = _EXACT * np.abs(first[np.isfinite(first)]).max(initial=0)
    changes = ((first > 0) != (last > 0)) & (np.abs(first - last) > noise)
    starts, ends, side = starts[changes], ends[changes], first[changes] > 0
    for _ in range(52 if len(starts) else 0):
        middle = (starts + ends) / 2
        same = ((level(middle) > 0) == side)[:, None]
        starts, ends = np.where(same, middle, starts), np.where(same, ends, middle)
    return (starts + ends) / 2


def _level(
    switch: Node, parameters: Mapping[str, float], axes: Sequence[str] = "xy"
) -> Callable[[np.ndarray], np.ndarray]:
    return lambda points: compute(switch, {**parameters, **coordinates(points, axes)})


def crossings(
    tests: list[Formula],
    parameters: Mapping[str, float],
    path: Callable[[np.ndarray], np.ndarray],
    axes: Sequence[str] = "xy",
    count: int = 8 * _SAMPLES,
) -> list[float]:
    """The values of s, strictly between 0 and 1, at which a test may change along ``path(s)``."""
    samples = np.linspace(0, 1, count)
    points = path(samples)
    nudge = _EXACT * np.ptp(points, axis=0).max() * np.eye(points.shape[1])
    found: list[float] = []
    for switch in (switch for test in tests for switch in test.switches):
        level = _level(switch, parameters, axes)
        values = level(points)
        if np.all(np.abs(values) <= sum(np.abs(level(points + step) - values) for step in nudge)):
            continue  # the path runs along this contour
        closer = _parting(switch, parameters, path, axes, samples)[:, None]
        found += _bisect(lambda s: level(path(s[:, 0])), closer[:-1], closer[1:])[:, 0].tolist()  # noqa: B023
    return distinct(np.array(found), 0, 1)


def _may_change(
    switch: Node, parameters: Mapping[str, float], first: np.ndarray, second: np.ndarray, axes: Sequence[str] = "xy"
) -> np.ndarray:
    """Whether a switch may change sign in each box with these opposite corners."""
    ends = (coordinates(end(first, second), axes).values() for end in (np.minimum, np.maximum))
    low, high = enclose(switch, parameters, dict(zip(axes, zip(*ends, strict=True), strict=False)))
    return np.asarray((low <= 0) & (high > 0))


def _parting(
    switch: Node,
    parameters: Mapping[str, float],
    path: Callable[[np.ndarray], np.ndarray],
    axes: Sequence[str],
    samples: np.ndarray,
) -> np.ndarray:
    """These samples along a path, and one more in each stretch of one sign that slips between them."""
    level, pieces, tried = _level(switch, parameters, axes), samples[None], []
    for depth in range(5):
        points = path(pieces.ravel()).reshape(*pieces.shape, -1)
        tried.append(np.array([pieces, values := level(points)]).reshape(2, -1))
        doubtful = _may_change(switch, parameters, points[:, :-1], points[:, 1:], axes)
        if depth > 1:  # so short a piece is taken to hold only the change that its ends show
            doubtful &= ~np.diff(values > 0)
        if not 0 < doubtful.sum() < _MOST_PIECES:
            break
        pieces = np.linspace(pieces[:, :-1][doubtful], pieces[:, 1:][doubtful], 17, axis=1)
    places, values = np.hstack(tried)
    places, first = np.unique(places, return_index=True)
    stretch = np.r_[0, np.cumsum(np.diff(values[first] > 0))]
    order = np.lexsort((-np.abs(values[first]), stretch))
    deepest = order[np.unique(stretch[order], return_index=True)[1]]
    return np.union1d(samples, np.delete(places[deepest], stretch[np.searchsorted(places, samples)]))


def distinct(values: np.ndarray, low: float, high: float) -> list[float]:
    """The values strictly between low and high, in order, without near repeats."""
    kept = [low]
    for value in np.sort(values):
        if min(value - kept[-1], high - value) > _EXACT * (high - low):
            kept.append(float(value))
    return kept[1:]


def outlines(
    tests: list[Formula], parameters: Mapping[str, float], low: np.ndarray, high: np.ndarray
) -> Iterator[Line | Circle]:
    """The straight lines and circles, in the box from low to high, across which a test may change.

    They are recognised from points on the contour, so it does not matter how the test is written.
    """
    scale = float((high - low).max())
    known: list[np.ndarray] = []
    small: list[Circle] = []
    for switch in dict.fromkeys(switch for test in tests for switch in test.switches):
        curves = _curves_in(switch, parameters, low, high)
        for curve in curves:
            if not any(min(np.abs(curve - other).max(), np.abs(curve + other).max()) < 1e-7 for other in known):
                known.append(curve)
                yield _outline(curve, low, scale)
        for circle in () if curves else _small_circles(switch, parameters, low, high):
            if all(np.abs([*(circle.centre - c.centre), circle.radius - c.radius]).max() > 1e-7 * scale for c in small):
                small.append(circle)
                yield circle


def _lattice(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    fractions = np.linspace(1e-6, 1 - 1e-6, _SAMPLES)
    return np.asarray(low + np.stack(np.meshgrid(fractions, fractions), axis=-1) * (high - low))


def _curves_in(switch: Node, parameters: Mapping[str, float], low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    """The lines and circles that a lattice over a box shows, with its corner as origin and its longer side as unit."""
    lattice = _lattice(low, high)
    starts = np.vstack([lattice[:-1].reshape(-1, 2), lattice[:, :-1].reshape(-1, 2)])
    ends = np.vstack([lattice[1:].reshape(-1, 2), lattice[:, 1:].reshape(-1, 2)])
    points = (_bisect(_level(switch, parameters), starts, ends) - low) / (high - low).max()
    return list(_generalised_circles(np.unique(points.round(14), axis=0)))


def _outline(curve: np.ndarray, low: np.ndarray, scale: float) -> Line | Circle:
    bend, normal, offset = curve[0], curve[1:3], curve[3]
    if abs(bend) < 1e-7:
        length = np.linalg.norm(normal)
        return Line(low - scale * offset * normal / length**2, np.array([-normal[1], normal[0]]) / length)
    centre = -normal / (2 * bend)
    return Circle(low + scale * centre, scale * float(np.sqrt(centre @ centre - offset / bend)))


def _small_circles(switch: Node, parameters: Mapping[str, float], low: np.ndarray, high: np.ndarray) -> list[Circle]:
    """Those that slip through the lattice, by a closer look at the part of the box in which the switch may change."""
    for _ in range(2):
        lattice = _lattice(low, high)
        first, second = lattice[:-1, :-1], lattice[1:, 1:]
        if not (doubtful := _may_change(switch, parameters, first, second)).any():
            break
        low, high = first[doubtful].min(axis=0), second[doubtful].max(axis=0)
        found = [_outline(curve, low, (high - low).max()) for curve in _curves_in(switch, parameters, low, high)]
        if circles := [outline for outline in found if isinstance(outline, Circle)]:
            return circles
    return []


def _generalised_circles(points: np.ndarray) -> Iterator[np.ndarray]:
    """Coefficients (a, b, c, d) of each curve a(x² + y²) + bx + cy + d = 0 that many of the points lie on."""
    rows = np.c_[(points**2).sum(axis=1), points, np.ones(len(points))]
    random = np.random.default_rng(0)
    for _ in range(100):
        if len(rows) < 12:
            return
        distances = np.linalg.norm(rows[:, 1:3] - rows[random.integers(len(rows)), 1:3], axis=1)
        curve = np.linalg.svd(rows[np.argsort(distances)[:8]])[2][-1]
        for _ in range(2):  # each fit reaches points farther along the curve
            on_it = np.abs(rows @ curve) < 1e-11
            if on_it.sum() < 12:
                break
            curve = np.linalg.svd(rows[on_it], full_matrices=False)[2][-1]
        else:
            yield curve
            rows = rows[np.abs(rows @ curve) > _EXACT]
