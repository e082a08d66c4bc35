"""The special points of a branch, each the root of a test function along it. Every function is collective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from popfem.analyses.interfaces.family import WATCHED, Family, Invasion
from popfem.solvers.continuation import STRETCH, Curve, CurvePoint

#: The slope of q along a branch below which it stands upright, as far as can be told.
UPRIGHT = 1e-6 / STRETCH
_BESIDE = 1e-2  # a distance along a branch at which the tangent is no longer spoilt by a branch point
_APART = 1e-4  # the distance along a branch within which two crossings are those of one repeated eigenvalue


@dataclass(frozen=True)
class Sample:
    """A state with its eigenvalues, of which a complex pair is listed twice, and the invasions of those absent."""

    solution: CurvePoint
    exponents: list[complex] | None
    invasions: list[Invasion]

    @property
    def unstable(self) -> int:
        """How many of the watched eigenvalues grow."""
        return min(sum(one.real > 0 for one in self.exponents or ()), WATCHED)

    @property
    def is_stable(self) -> bool | None:
        """None if that is unknown."""
        if self.unstable or any(one.rate > 0 for one in self.invasions):
            return False
        return None if self.exponents is None or any(math.isnan(one.rate) for one in self.invasions) else True

    def rates(self) -> np.ndarray:
        """The real parts of the watched eigenvalues, NaN where unknown, and then the rates of the invasions."""
        found = [one.real for one in self.exponents or ()] + [math.nan] * WATCHED
        return np.array([*found[:WATCHED], *(one.rate for one in self.invasions)])


@dataclass(frozen=True)
class Point:
    """A fold, a branch point or a Hopf point, on the curve with these components ``held``. ``doubt`` is in q.

    What crosses zero there is the invasion rate of a ``group``, or the eigenvalue with this ``index``, or else dq/ds.
    """

    kind: str
    solution: CurvePoint
    doubt: float
    held: np.ndarray
    group: np.ndarray | None = None
    index: int | None = None
    frequency: float | None = None


def exponents_at(family: Family, solution: CurvePoint, held: np.ndarray) -> list[complex] | None:
    """The eigenvalues of a Sample."""
    found = family.exponents(solution.uq, held)
    return found and [one for one in found for _ in range(1 + bool(one.imag))]


def sampled(family: Family, solution: CurvePoint, held: np.ndarray) -> Sample:
    """A solution with all that decides its stability."""
    return Sample(solution, exponents_at(family, solution, held), family.invasions(solution.uq, held))


def invasion_of(family: Family, solution: CurvePoint, held: np.ndarray, group: np.ndarray) -> Invasion:
    """The fastest invasion by any of these components."""
    return max(
        (one for one in family.invasions(solution.uq, held) if (one.group & group).any()), key=lambda one: one.rate
    )


class Watch:
    """One test function, as for a Point."""

    def __init__(
        self, family: Family, held: np.ndarray, group: np.ndarray | None = None, index: int | None = None
    ) -> None:
        self._family, self._held, self._group, self._index = family, held, group, index
        self._seen: dict[float, complex] = {}

    def __call__(self, solution: CurvePoint) -> float:
        """Its value; NaN if that cannot be found."""
        if self._group is not None:
            return invasion_of(self._family, solution, self._held, self._group).rate
        return float(solution.tangent[-1]) if self._index is None else self._exponent(solution).real

    def _exponent(self, solution: CurvePoint) -> complex:
        assert self._index is not None
        if solution.q not in self._seen:
            found = exponents_at(self._family, solution, self._held) or []
            self._seen[solution.q] = found[self._index] if self._index < len(found) else complex(math.nan)
        return self._seen[solution.q]

    def point(self, root: tuple[CurvePoint, float] | None) -> Point | None:
        """The point at a root of it."""
        if root is None:
            return None
        frequency = None if self._index is None else self._exponent(root[0]).imag or None
        kind = "hopf" if frequency else "fold" if self._group is None and self._index is None else "branch"
        return Point(kind, *root, self._held, self._group, self._index, frequency)


def _turns(first: Sample, second: Sample) -> bool:
    slopes = [float(one.solution.tangent[-1]) for one in (first, second)]
    return slopes[0] * slopes[1] < 0 and max(map(abs, slopes)) > UPRIGHT


def is_uneventful(first: Sample, second: Sample) -> bool:
    """Whether a step passes no fold and no junction, and does not end the range."""
    before, after = ([one.rate > 0 for one in sample.invasions] for sample in (first, second))
    return before == after and not _turns(first, second) and 0 < second.solution.q < 1


def points_between(family: Family, curve: Curve, first: Sample, second: Sample) -> list[Point | None]:
    """The points within one step, in no order. None stands for one that is there but could not be located."""
    held, ends = curve.held, (first.solution, second.solution)

    def located(watch: Watch, *values: float) -> Point | None:
        return watch.point(curve.root(first.solution, watch, *zip(ends, values, strict=True)))

    turns = _turns(first, second)
    found = [located(Watch(family, held), *(solution.tangent[-1] for solution in ends))] if turns else []
    # At a fold an eigenvalue crosses zero. One that only touches it marks a pitchfork, seen from its two arms.
    is_watched = first.exponents and second.exponents and first.unstable < (WATCHED if family.count > 1 else 1)
    if is_watched and first.unstable == second.unstable and family.shows_patterns:
        found = [one and replace(one, kind="branch") for one in found]
    for before in first.invasions:
        after = max(one.rate for one in second.invasions if (one.group & before.group).any())
        if (before.rate > 0) != (after > 0) and math.isfinite(before.rate + after):
            found.append(located(Watch(family, held, group=before.group), before.rate, after))

    def crossings() -> Iterator[Point | None]:
        index, last = sorted((first.unstable, second.unstable))
        while index < last:
            watch, values = Watch(family, held, index=index), [one.rates()[index] for one in (first, second)]
            yield (point := located(watch, *values) if np.isfinite(values).all() else None)
            index += 2 if point and point.frequency else 1

    # The real eigenvalue that crosses at a fold is no point of its own.
    if first.exponents and second.exponents and abs(first.unstable - second.unstable) > turns:
        for point in crossings():
            others = (one for one in found if one and point and bool(one.frequency) == bool(point.frequency))
            if point is None or (
                (point.frequency or family.shows_patterns)
                and all(abs(curve.distance(point.solution, one.solution)) > _APART for one in others)
            ):
                found.append(point)
    return found


def relocated(point: Point, source: Family, target: Family) -> Point | None:
    """The same point at another resolution; None if it is not found nearby."""
    near = point.solution
    if point.kind == "branch" and point.group is None:  # two curves cross there, and beside it there is only one
        aside = math.copysign(_BESIDE, (0.5 - near.q) * near.tangent[-1])
        near = replace(near, uq=near.uq + aside * near.tangent)
    if (solution := transferred(near, point.held, source, target)) is None:
        return None
    watch = Watch(target, point.held, point.group, point.index)
    found = watch.point(Curve(target, point.held).root_near(solution, watch, reach=1.0))
    is_turn = point.group is None and point.index is None
    return replace(found, kind=point.kind) if found and (is_turn or found.kind == point.kind) else None


def transferred(solution: CurvePoint, held: np.ndarray, source: Family, target: Family) -> CurvePoint | None:
    """The nearest state at another resolution, or at an end of the range the one with the same q."""
    uq, curve = target.carried(source, solution.uq), Curve(target, held)
    target.adapt(uq)
    if solution.q in (0, 1):
        return curve.pinned(uq, solution.scales)
    return curve.corrected(uq, target.carried(source, solution.tangent), solution.scales)
