"""Whether rates repeat: the check of ``seasons.period``, and a guess at a period that was not given.

Formulas are sampled whole, since sin(x − t) repeats though its part t does not. No DOLFINx is needed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from popfem.cases.base import Case
from popfem.cases.formulas import Formula, substituted
from popfem.cases.loading import located
from popfem.cases.syntax import Call, Node, is_test
from popfem.meshes.courses import Course
from popfem.problems.scope import Scope
from popfem.runtime.errors import InputError

_PLACES, _TIMES, _GRID = 24, 500, 2048
#: Changes from one period to the next, as shares of the change within one: the most that is rounding, and the most
#: that a period with too few digits could cause.
_EXACT, _ROUGH = 1e-4, 2e-2
_FAR = 2000  # periods that are looked through, where a case has no end
_MOST_SWINGS = 10_000  # of a rate within one period; a year has 706 tides
_FIRST_EVENTS, _MOST_DIVISOR = 8, 60
_SUPPLIES = ("source", "recruits", "influx", "u")  # keys that do not bear on a sparse population's growth
_GOLDEN = (5**0.5 - 1) / 2


class _Varying:
    """A rate that depends on the time, at a few places, ages and densities."""

    def __init__(self, case: Case, key: str, rate: Any, points: np.ndarray | None) -> None:
        self._case, self._key, self._rate, self._scope = case, key, rate, Scope(case)
        self.start, random = case.start, np.random.default_rng(0)
        self._points = None if points is None else points[random.integers(len(points), size=_PLACES)]
        areas = sorted(self._scope.placed - {"lon", "lat", *case.rasters})
        others = ["u", *case.species, *case.total_names, *case.rasters, *areas, *self._scope.nearby]
        self._given = {name: 10 ** random.uniform(-2, 2, _PLACES) for name in (*others, "lon", "lat")}
        self._given = {name: values for name, values in self._given.items() if name not in case.parameters}
        if case.last_age:
            self._given["a"] = case.last_age * (random.permutation(_PLACES) + 0.5) / _PLACES

        def at_random(node: Node) -> Node | None:
            """A test, max or min may let the rate vary in one small zone only, where none of the places would be."""
            if not (isinstance(node, Call) and (is_test(node) or node.name in ("max", "min"))):
                return None
            if "t" in (names := self._scope.names("", Formula("", node))) or names <= case.parameters.keys():
                return None
            self._given[name := f"part {len(self._given)}"] = 10 ** random.uniform(-1, 2, _PLACES)
            return Call(">", (name, 3.0)) if is_test(node) else name

        if isinstance(rate, Formula):
            self._rate = Formula(rate.text, substituted(rate.tree, at_random))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Its values, with a row for each time."""
        values = self._scope.numbers(self._key, self._rate, self._points, **self._given, t=times[:, None])
        return np.asarray(np.nan_to_num(np.real(values), posinf=0, neginf=0).reshape(len(times), -1))

    def course(self, span: float) -> Course:
        """That of its parts which depend on the time alone, for so long from the start."""
        return Course.of([self._rate], self._case.parameters, "t", self.start, self.start + span)

    def _between_jumps(self, span: float) -> np.ndarray:
        jumps = np.array(self.course(span).jumps())
        return np.asarray((jumps[1:] + jumps[:-1])[:_TIMES] / 2)

    def swings(self, span: float) -> float:
        """Roughly how often it goes up and down in this span; at most a few times ``_MOST_SWINGS``."""
        times = self.start + span * (np.arange(1, _TIMES) * _GOLDEN % 1)
        now, lags = self(times), span / _MOST_SWINGS / 16 * np.array([_GOLDEN, 2**-0.5, 1 / np.pi])
        spread = np.abs(now - np.median(now, axis=0)).sum() + 1e-9 * np.abs(now).sum() or 1
        return max(float(np.abs(self(times + lag) - now).sum() / spread * span / lag) for lag in lags) / (2 * np.pi)

    def is_slower(self, period: float, span: float) -> bool:
        """Whether it does far more in this span than in the first period. It is then alike a period later, too."""

        def swing(length: float) -> float:
            times = self.start + length * (np.arange(1, _TIMES) * _GOLDEN % 1)
            times = np.r_[times, self._between_jumps(length), self.course(length).landmarks()[:_TIMES]]
            return float(np.ptp(values := self(times), axis=0).sum() + 1e-9 * np.abs(values).max())

        if swing(period) < swing(span) / 2:
            return True
        # Over a very short period a rate changes by less than rounding, and so it does over thousands of them.
        later = self(self.start + np.geomspace(1e-12, 1e12, _TIMES))
        return span == _FAR * period and swing(span) < 1e-6 * np.ptp(later, axis=0).sum()

    def mismatch(self, period: float, span: float) -> float:
        """Its change over this period, beside its change within ``span`` of the start; averaged over that span."""
        start = self.start
        times = start + span * (np.arange(1, _TIMES) * _GOLDEN % 1)
        middles = self._between_jumps(span + period)  # a brief pulse, in this period or the next
        times = np.r_[times, middles[middles < start + span], middles[middles > start + period] - period]
        now, later = self(times), self(times + period)
        spread = np.abs(now - np.median(now, axis=0)).sum() + np.abs(later - np.median(later, axis=0)).sum()
        return float(2 * np.abs(later - now).sum() / (spread + 1e-9 * np.abs(now).sum() or 1))


def _timed(case: Case) -> dict[str, Any]:
    """The formulas, functions and life tables that depend on t itself, by key."""
    found: dict[str, Any] = {key: rate for key, rate in case.dynamics() if "t" in rate.names}
    found |= {key: table for key, table in case.schedules.items() if len(table.times) > 1}
    return {
        key: rate
        for key, rate in found.items()
        if not key.endswith(("initial.u", "exact.u", "where"))
        and (not key.startswith("event.") or case.event[int(key.split(".")[1]) - 1].repeats)
    }


def _rasters(case: Case) -> dict[str, float | None]:
    """The rasters that change in time, each with the period of its frames if they repeat."""
    return {name: raster.frames.period for name, raster in case.rasters.items() if raster.varies}


def judge_repetition(case: Case, points: np.ndarray | None = None) -> tuple[dict[str, Any], list[str]]:
    """The summary's keys on how the rates change in time, and warnings. ``points`` are some places in the domain.

    Raises an InputError if a rate does not repeat after ``seasons.period``.
    """
    timed, rasters = _timed(case), _rasters(case)
    if case.seasons:
        return {"period": case.seasons.period}, _checked(case, timed, rasters, points)
    densities = case.crowd_names
    timed = {
        key: rate
        for key, rate in timed.items()
        if not (key.endswith(_SUPPLIES) or "_source." in key) or densities & {*getattr(rate, "names", ())}
    }
    if case.event or not (case.time and (timed or rasters)):
        return {"rates_vary": True} if case.event else {}, []
    period = None
    if (
        all(rasters.values())
        and not case.own("exact", None)[1]
        and all(hasattr(rate, "names") for rate in timed.values())
    ):
        period = _guessed([_Varying(case, *one, points) for one in timed.items()], case.end - case.start, rasters)
    if not period:
        return {"rates_vary": True}, []
    return {"rates_vary": True}, [
        f"The rates seem to repeat with a period of {period:.10g}, and those of the start do not tell the long run. "
        f"For the growth rate over whole periods, set seasons.period = {period:.10g}."
    ]


def _checked(case: Case, timed: dict[str, Any], rasters: dict[str, Any], points: np.ndarray | None) -> list[str]:
    assert case.seasons
    period, span = case.seasons.period, case.end - case.start
    rates = {key: _Varying(case, key, rate, points) for key, rate in timed.items()}
    fast = [key for key, rate in rates.items() if rate.swings(period) > _MOST_SWINGS]
    for key in fast + [f"raster.{name}" for name, own in rasters.items() if own and period > _MOST_SWINGS * own]:
        message = (
            f"{key} goes up and down over {_MOST_SWINGS:,} times in it, which is the limit. Give a shorter period."
        )
        raise InputError(located(case.path, "seasons.period", message))
    # A life table is read only as far as the run goes.
    gaps = {
        key: max(rate.mismatch(period, one) for one in {period, max(span - period, period)})
        if hasattr(timed[key], "names")
        else rate.mismatch(period, span - period)
        if span > period
        else 0.0
        for key, rate in rates.items()
    }
    formulas = {key: rate for key, rate in rates.items() if hasattr(timed[key], "names")}
    reach = span if case.time and span > period else _FAR * period  # a settled cycle lasts for ever
    slower = [key for key, rate in formulas.items() if gaps[key] <= _ROUGH and rate.is_slower(period, reach)]
    gaps |= dict.fromkeys(slower, 1.0)
    for name, own in rasters.items():
        if own is None and span > period:
            message = "must be true, as the frames are to repeat with seasons.period. Or remove seasons."
            raise InputError(located(case.path, f"raster.{name}.cycle", message))
        gaps[f"raster.{name}"] = 2 * np.pi * abs(period / own - max(round(period / own), 1)) if own else 0.0
    if not gaps or gaps[key := max(gaps, key=gaps.__getitem__)] <= _EXACT:
        return []
    better = _guessed(
        list(rates.values()), reach if slower else period, {name: own for name, own in rasters.items() if own}
    )
    remedy = f"The rates seem to repeat after {better:.10g}; give that." if better else "Correct it, or remove seasons."
    if gaps[key] > _ROUGH:
        raise InputError(located(case.path, "seasons.period", f"{key} does not repeat after {period:g}. {remedy}"))
    return [f"{key} repeats only to within {gaps[key]:.2%} after seasons.period, which may shift the answer. {remedy}"]


def _guessed(rates: list[_Varying], span: float, rasters: dict[str, Any]) -> float | None:
    """The shortest period that all the rates and rasters have, if it is within sight of a run this long."""
    periods = [*rasters.values()]
    for rate in rates:
        found = next(filter(None, _periods_of(rate, span)), None)
        if not found:
            return None
        periods.append(found)
    for multiple in max(periods, default=0.0) * np.arange(1, 13 if periods else 1):
        turns = multiple / np.array(periods)
        if np.abs(turns - turns.round()).max() < _EXACT:
            return float(multiple)
    return None


def _periods_of(rate: _Varying, span: float) -> Iterator[float | None]:
    """Tries at a rate's shortest period. Its jumps and peaks come first, as a brief pulse slips between samples."""
    course = rate.course(2.5 * span)
    events = np.union1d(course.jumps(), course.landmarks())[:_FIRST_EVENTS]
    yield from (_exact(rate, lag, 1e-4 * lag, span) for lag in events[1:] - events[:1])
    for times in (1 / 32, 2.5, 32):
        if period := _period_of(rate, span * times, span):  # samples may show only a multiple of it
            shorter = (period / count for count in range(_MOST_DIVISOR, 1, -1))
            yield next((one for one in shorter if _repeats(rate, one, span)), period)


def _repeats(rate: _Varying, period: float, span: float) -> bool:
    return rate.mismatch(period, max(span, period)) < _EXACT / 10 and not rate.is_slower(period, max(span, period))


def _exact(rate: _Varying, lag: float, slack: float, span: float) -> float | None:
    """The period with the fewest digits beside this lag."""
    rounded = dict.fromkeys(float(f"{lag:.{digits}g}") for digits in range(1, 8))
    return next((one for one in rounded if abs(one - lag) <= slack and _repeats(rate, one, span)), None)


def _period_of(rate: _Varying, window: float, span: float) -> float | None:
    """The first lag, up to half this window, at which a rate matches itself throughout a run of this span."""
    from scipy.optimize import minimize_scalar  # slow to import

    step, half = window / _GRID, _GRID // 2
    values = rate(times := rate.start + step * (np.arange(_GRID) + _GOLDEN))
    values = values - values.mean(axis=0)
    if not (squares := np.r_[0, np.cumsum((values**2).sum(axis=1))])[half] > 0:
        return None
    spectrum = np.fft.rfft(values, axis=0) * np.fft.rfft(values[:half], _GRID, axis=0).conj()
    energy = squares[half] + squares[half:-1] - squares[:half]
    unlike = 1 - 2 * np.fft.irfft(spectrum.sum(axis=1))[:half] / energy
    dips = np.flatnonzero((unlike[1:-1] < unlike[:-2]) & (unlike[1:-1] <= unlike[2:]) & (unlike[1:-1] < 0.1)) + 1
    for lag in step * dips[:4]:
        best = minimize_scalar(
            lambda period: np.abs(rate(times[::4] + period) - rate(times[::4])).sum(),
            bounds=(lag - step, lag + step),
            method="bounded",
            options={"xatol": 1e-9 * lag},
        ).x
        if period := _exact(rate, best, step, span):
            return period
    return None
