"""Where a dear and slightly noisy function crosses zero, in few evaluations.

Each step fits a + b·exp(p·z) through three trials, where z is the value, or its logarithm in a positive range. That is
exact for any power, as a growth rate is of a patch's size, of diffusion and of drift. Bisection guards the steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scipy.optimize import brentq
from scipy.special import exprel

_MOST_TRIALS = 40
_CLEAR = 5  # times their errors: a difference between two trials that gives a slope
_STEEP = 8  # times the slopes beside it: a rise across the last bracket that is a jump
_MOST_BEND = 60.0  # of p, over the span of three trials


@dataclass(frozen=True)
class Trial:
    """How far the figure lies above the target at a value, with its absolute error. The excess may be infinite."""

    value: float
    excess: float
    error: float


@dataclass(frozen=True)
class Crossing:
    """The value with its absolute error, and the trials just below and above it. ``jumps`` if the figure does."""

    value: float
    error: float
    below: Trial
    above: Trial
    jumps: bool


def size_of(value: float, low: float, high: float) -> float:
    """What a value's error is relative to: itself, but at most the range, and some of a range that holds zero."""
    return min(max(abs(value), (high - low) / 100 if low <= 0 <= high else 0), high - low)


def find_crossing(evaluate: Callable[[float, float], Trial], low: Trial, high: Trial, tolerance: float) -> Crossing:
    """The crossing between two trials, of which just one has a positive excess.

    ``evaluate`` takes a value and the absolute error that would do there. ``tolerance`` is relative to ``size_of``.
    """
    ends, logarithmic = (low.value, high.value), low.value > 0
    trials, steps = [low, high], [math.inf, math.inf]
    while True:
        middle = math.sqrt(low.value * high.value) if logarithmic else (low.value + high.value) / 2
        nearest = sorted(trials, key=lambda one: (one not in (low, high), abs(one.excess)))[:3]
        root = _zero_of(_curve_through(nearest, logarithmic), low.value, high.value)
        guess = middle if root is None else root
        slope = _slope_near(trials, guess, logarithmic)
        wanted = tolerance * size_of(guess, *ends)
        noise = max(low.error, high.error) / slope if slope else 0.0
        best = min(low, high, key=lambda one: abs(one.excess))
        least = max(wanted, 2 * best.error / slope if slope else 0.0)
        width = high.value - low.value
        if (width <= 1.5 * least and len(trials) > 2) or len(trials) == _MOST_TRIALS:
            break
        step = abs(guess - best.value)
        if step > steps[-2] / 2 or width <= 1.5 * least:
            guess, step = middle, width / 2
        elif step < least:  # just past the crossing, which closes the bracket
            guess = best.value + math.copysign(least, middle - best.value)
        steps.append(step or -1.0)  # a figure that rests on the target is bisected
        trials.append(new := evaluate(guess, wanted * slope / 2))
        low, high = (new, high) if (new.excess > 0) == (low.excess > 0) else (low, new)

    beside = [
        _slope(end, min(others, key=lambda one: abs(one.value - end.value)))
        for end, others in (
            (low, [t for t in trials if t.value < low.value]),
            (high, [t for t in trials if t.value > high.value]),
        )
        if others
    ]
    rise = abs(high.excess - low.excess)
    jumps = rise > _CLEAR * (low.error + high.error) and rise > _STEEP * max(beside) * width
    is_smooth = 0 < min(beside) * width < _STEEP * rise
    if jumps or root is None or not is_smooth:
        return Crossing(middle, width / 2 + (0 if jumps else noise), low, high, jumps)
    straight = low.value + width * abs(low.excess) / rise
    return Crossing(guess, abs(guess - straight) + noise, low, high, False)


def _slope(one: Trial, other: Trial) -> float:
    slope = abs((one.excess - other.excess) / (one.value - other.value))
    return slope if math.isfinite(slope) else 0.0


def _slope_near(trials: Sequence[Trial], value: float, logarithmic: bool) -> float:
    """The size of the slope at a value, from the nearest trials that clearly differ from each other."""
    ordered, clear = sorted(trials, key=lambda one: abs(one.value - value)), list[Trial]()
    for one in ordered:
        if all(abs(one.excess - other.excess) > _CLEAR * (one.error + other.error) for other in clear):
            clear.append(one)
    first, second = clear[:2] if len(clear) > 1 else (ordered[0], ordered[-1])
    if curve := _curve_through(clear[:3], logarithmic):
        step = 1e-3 * min(abs(second.value - first.value), value if logarithmic else math.inf)
        return abs(curve(value + step) - curve(value - step)) / (2 * step)
    return _slope(first, second)


def _curve_through(trials: Sequence[Trial], logarithmic: bool) -> Callable[[float], float] | None:
    """a + b·exp(p·z) through three trials; None unless they rise or fall throughout, and not too abruptly."""
    if len(trials) < 3:
        return None
    (first, start), (second, between), (third, end) = sorted((one.value, one.excess) for one in trials)
    if not (math.isfinite(end - start) and min(start, end) < between < max(start, end)):
        return None

    def share(value: float, bend: float) -> float:
        along = math.log(value / first) / math.log(third / first) if logarithmic else (value - first) / (third - first)
        return float(along * exprel(bend * along) / exprel(bend))

    def misfit(bend: float) -> float:
        return share(second, bend) - (between - start) / (end - start)

    if misfit(-_MOST_BEND) * misfit(_MOST_BEND) >= 0:
        return None
    bend = brentq(misfit, -_MOST_BEND, _MOST_BEND)
    return lambda value: start + (end - start) * share(value, bend)


def _zero_of(curve: Callable[[float], float] | None, low: float, high: float) -> float | None:
    """The zero of a curve through the trials at both ends of the bracket; None if there is no curve."""
    if curve is None:
        return None
    if curve(low) * curve(high) > 0:  # one end is the zero, and rounding has turned its sign
        return min(low, high, key=lambda end: abs(curve(end)))
    return float(brentq(curve, low, high, xtol=1e-12 * (high - low)))
