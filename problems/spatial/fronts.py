"""Times of arrival and the speed of a front, read from the series of a run."""

from collections.abc import Sequence

import numpy as np
import scipy  # its submodules load when they are first used
from numpy.polynomial import Polynomial

LATE = 0.05  # of the run: the speed at the end comes from the reach in two such intervals before it
_STEADY = 0.2  # of the mean speed in the last of them: a trend that strays further has met a bend, and is not used


def _local(times: np.ndarray, values: np.ndarray, after: int, breaks: Sequence[float] = ()) -> Polynomial:
    """The cubic through the rows round the step that ends in row ``after``, without crossing a break."""
    near, cuts = 1e-7 * (times[after] - times[after - 1]), np.asarray(breaks, dtype=float)
    low = cuts[cuts <= times[after - 1] + near].max(initial=-np.inf) - near
    high = cuts[cuts >= times[after] - near].min(initial=np.inf) + near
    events = np.cumsum(np.diff(times, prepend=np.inf) == 0)  # each has a row before it and one after
    rows = np.flatnonzero((times >= low) & (times <= high) & (events == events[after]))
    rows = rows[np.argsort(np.abs(rows - after + 0.5), kind="stable")[:4]]
    return Polynomial.fit(times[rows], values[rows], len(rows) - 1)


def arrival_time(times: np.ndarray, excess: np.ndarray, breaks: Sequence[float] = ()) -> float | None:
    """The first time at which a series is not negative, between its rows too; None if it never is."""
    if excess[0] >= 0:
        return float(times[0])
    summits = np.flatnonzero((excess[1:-1] > excess[:-2]) & (excess[1:-1] >= excess[2:])) + 1
    summits = summits[excess[summits] + np.abs(np.diff(excess, 2))[summits - 1] > 0]  # may pass zero between rows
    for after in np.unique(np.r_[summits, summits + 1, np.flatnonzero(excess >= 0)[:1]]):
        if times[after] > times[after - 1]:
            curve, places = _local(times, excess, after, breaks), np.linspace(times[after - 1], times[after], 33)
            for first in np.flatnonzero(curve(places) >= 0)[:1]:
                return float(scipy.optimize.brentq(curve, *places[first - 1 : first + 1]) if first else places[0])
        if excess[after] >= 0:
            return float(times[after])
    return None


def after_ripples(excess: np.ndarray, ripples: np.ndarray) -> int:
    """The first row after those at which a series is above zero only by a ripple, and falls back.

    Elements ripple round a release or a jump at first. ``ripples`` has the height that they may reach in each row.
    """
    above = excess >= 0
    below = np.flatnonzero(~above[: np.r_[np.flatnonzero(above & (excess > ripples)), len(excess)][0]])
    return int(np.flatnonzero(above[: below.max(initial=0)]).max(initial=-1)) + 1


def late_times(start: float, end: float) -> np.ndarray:
    """Times at which adaptive steps should end, so that the speed's fit has enough reaches to smooth."""
    return end - 2 * LATE * (end - start) * np.linspace(1, 0, 8, endpoint=False)


def late_speed(times: np.ndarray, reach: np.ndarray, period: float | None) -> tuple[float, float]:
    """How fast the reach grows at the end, or under seasons over the last period; and the bias of that figure."""
    span = times[-1] - times[0]

    def before(interval: float) -> float:
        time = times[-1] - interval
        after = int(np.searchsorted(times, time + 1e-9 * span)) if time < times[-1] else len(times) - 1
        return float(_local(times, reach, after)(time) if times[after] > times[after - 1] else reach[after])

    if period and period <= span:
        whole = period * max(int(LATE * span / period), 1)
        return float(reach[-1] - before(whole)) / whole, 0.0
    # The front wobbles as it crosses each cell, which a fit smooths out.
    trend, wider = (
        -Polynomial.fit(intervals, [before(one) for one in intervals], 2).deriv()(0)
        for intervals in (np.linspace(0, count * LATE * span, 21) for count in (2, 4))
    )
    last = (reach[-1] - before(LATE * span)) / (LATE * span)
    speed = trend if abs(trend - last) < _STEADY * abs(last) else last
    bias = abs(wider - trend) / 3 + abs(speed - trend)  # that of a parabola goes like the square of its window
    return (float(speed), float(bias)) if abs(speed) * span > 1e-9 * reach.max() else (0.0, 0.0)
