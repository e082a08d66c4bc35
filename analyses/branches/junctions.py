"""Where a population starts to persist: a branch without it meets one with it. Every function is collective.

Absent components are held at zero, so that the branch without them stays regular through the junction.
"""

import math

import numpy as np

from popfem.analyses.branches.points import UPRIGHT, Point, Watch, invasion_of
from popfem.analyses.interfaces.family import Family
from popfem.runtime.thresholds import TRACE
from popfem.solvers.continuation import LONGEST, Curve, CurvePoint

_FIRST = 0.02  # the length of the first step from a junction, and of the last to one


def unfed(family: Family, uq: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Those of these components that stay at zero once they are there, at any q, as nothing adds to them."""
    curve, idle = Curve(family, candidates), candidates.copy()
    while idle.any():
        unknowns = np.where(idle[family.component], 0, np.where(uq[:-1] == 0, TRACE, uq[:-1]))
        fed = sum(np.nan_to_num(curve.sizes(family.residual(np.append(unknowns, q)))) for q in (0.618, uq[-1]))
        # A total of nobody is taken as a trace of a trace, and what follows from that is not a supply.
        if not (idle & (fed > TRACE**2)).any():
            break
        idle &= fed <= TRACE**2
    return idle


def onto_positive(family: Family, point: Point) -> tuple[Curve, CurvePoint] | None:
    """The curve on which the invaders of a junction are present, and its first point; None if it cannot be entered."""
    assert point.group is not None
    at, boundary = point.solution, Curve(family, point.held)
    invasion = invasion_of(family, at, point.held, point.group)
    beside = boundary.ahead(at, math.copysign(_FIRST, (0.5 - at.q) * at.tangent[-1]))
    if invasion.mode is None or beside is None:
        return None
    group, mode = invasion.group, np.append(invasion.mode / boundary.sizes(invasion.mode).max(), 0)
    curve = Curve(family, unfed(family, at.uq + TRACE * mode, point.held & ~group))
    if (fed := point.held & ~curve.held & ~group).any():  # those whom the invaders feed may be what limits them
        sparse = at.uq + TRACE * mode
        supply = family.residual(sparse) * fed[family.component] / TRACE
        mode[:-1] -= family.inverse(sparse, ~fed)(supply)
    size = _felt_size(family, boundary, at, beside, mode, group)
    for _ in range(8):
        scales = np.where(group, size * curve.sizes(mode), at.scales)
        solution = curve.corrected(at.uq + size * mode, mode * np.append(group[family.component], 0), scales)
        if solution and curve.length(solution.uq - at.uq, at.scales) < 2 * _FIRST:
            # If nothing limits the invaders, they are steady at any size, and at this q alone.
            return (curve, solution) if abs(solution.tangent[-1]) > UPRIGHT else None
        size /= 4
    return None


def _felt_size(
    family: Family, curve: Curve, at: CurvePoint, beside: CurvePoint, mode: np.ndarray, group: np.ndarray
) -> float:
    """The size at which invaders change their own growth, or the residents, about as much as a short step does."""
    rest, present = family.residual(at.uq), ~curve.held
    sparse = family.residual(at.uq + TRACE * mode) / TRACE
    on_invaders = curve.sizes(family.residual(beside.uq + TRACE * mode) / TRACE - sparse)
    on_residents = curve.sizes(family.residual(np.append((1 + _FIRST) * at.uq[:-1], at.q)) - rest)
    low, high = TRACE, 1 / TRACE
    while high > 2 * low:
        size = math.sqrt(low * high)
        with np.errstate(all="ignore"):
            residual = family.residual(at.uq + size * mode)
            own, others = curve.sizes(residual / size - sparse), curve.sizes(residual - rest)
        is_slight = (own <= on_invaders.max(where=group, initial=0))[group].all()
        is_slight &= (others <= on_residents)[present & (on_residents > 0)].all()
        low, high = (size, high) if is_slight else (low, size)
    return low


def towards_absence(family: Family, curve: Curve, solution: CurvePoint) -> tuple[float, Point | None]:
    """The longest step that takes no population through zero, and the junction at which one vanishes if it is close."""
    amounts, slopes = curve.means(solution.uq), curve.means(solution.tangent)
    falling = (amounts > 0) & (slopes < 0)
    distances = np.divide(amounts, -slopes, out=np.full(family.count, np.inf), where=falling)
    if (distance := float(distances.min())) > 2 * LONGEST:
        return math.inf, None
    guess = solution.uq + distance * solution.tangent
    held = unfed(family, solution.uq, curve.held | (distances < 1.5 * distance))
    if not (vanishing := held & ~curve.held).any():
        return math.inf, None
    if distance < 2 * _FIRST:
        boundary, watch = Curve(family, held), Watch(family, held, group=vanishing)
        near = boundary.pinned(np.append(guess[:-1], np.clip(guess[-1], 0, 1)), solution.scales * ~held)
        point = near and watch.point(boundary.root_near(near, watch, LONGEST))
        if (
            point
            and 0 <= point.solution.q <= 1
            and curve.length(point.solution.uq - guess, solution.scales) < distance / 2
        ):
            return distance, point
    return 0.7 * distance, None
