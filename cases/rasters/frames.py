"""The times of a raster's frames, on the clock of a case."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popfem.cases.clock import Clock, date_parts
from popfem.cases.fields import Mistake
from popfem.cases.rasters.calendars import DAY, Dates, months_after, read_date
from popfem.cases.rasters.source import Source
from popfem.cases.tables.dates import DAYS
from popfem.runtime.errors import InputError

_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
#: Months differ in length, so twelve frames and one more mean step miss a year by up to this many days.
_UNEVEN_MONTHS = 3


def first_covered(sources: Iterable[Source]) -> str | None:
    """The first date that all these files cover. Those that repeat cover any date, unless they all do."""
    dated = [(one.table.cycle, str(min(one.dates.spans)[0])) for one in sources if one.dates and one.dates.anchored]
    firsts = [first for repeats, first in dated if not repeats]
    return max(firsts, key=lambda text: date_parts(text) or ()) if firsts else dated[0][1] if dated else None


@dataclass(frozen=True, eq=False)
class Frames:
    """The rising ``times`` of a raster's frames, and their ``numbers`` in its file. They repeat after a ``period``."""

    times: np.ndarray = field(default_factory=lambda: np.zeros(1))
    numbers: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=int))
    period: float | None = None
    start: str | None = None  # the date of t = 0, if the frames tell it

    @classmethod
    def of(cls, source: Source, clock: Clock, span: tuple[float, float] | None) -> "Frames":
        """The frames for a run over this span of time, or for a steady case. Raises a Mistake about a key."""
        if not (dates := source.dates):
            return cls()
        table, name, middles = source.table, source.path.name, dates.middles
        numbers = np.argsort([(date - middles[0]) / DAY for date in middles], kind="stable")
        first, last = dates.spans[numbers[0]][0], dates.spans[numbers[-1]][1]
        has = f"{name} has {len(numbers):,} frames" + (f", from {first} to {last}" if dates.anchored else "")
        if not (span or dates.anchored):
            raise Mistake("select", f"must choose one time for a steady case. {has}, and no dates.")
        if not (span or table.start or clock.start):
            raise Mistake("start", f"is missing. {has}. For a steady case, give the date whose values hold.")
        if span and not clock.unit:
            raise Mistake("time_unit", f'is missing. {has}. Say whether t is in "hour", "day", "week" or "year".')
        days = np.array([(middles[number] - first) / DAY for number in numbers])
        if not np.diff(days).all():
            raise InputError(f"{name} has two frames for {middles[numbers[np.diff(days).argmin()]]}. Remove one.")
        year = _DAYS_IN_A_YEAR.get(first.calendar, DAYS["year"])
        unit = year if clock.unit == "year" else DAYS[clock.unit or "day"]
        start, period = _start(dates, first, table.start, clock.start), None
        stated = str(start) if dates.anchored and not table.cycle else None
        if table.cycle:
            period = np.ptp(days) * len(days) / (len(days) - 1)
            if (years := round(period / year)) and abs(period - years * year) < _UNEVEN_MONTHS:
                whole = years * year if clock.unit == "year" else (months_after(first, 12 * years) - first) / DAY
                period = whole if whole > np.ptp(days) else period
                # Into the file's own years, or the leap days in between would shift the seasons.
                start = months_after(start, -12 * years * ((start.year - first.year) // years))
        covered = np.array([(first - start) / DAY, (last - start) / DAY]) / unit
        low, high = span or (0, 0)
        slack = 1e-6 * np.ptp(covered)
        if not table.cycle and (low < covered[0] - slack or high > covered[1] + slack):
            needed = f"the run goes from t = {low:g} to {high:g}" if span else f"start is {start}"
            raise Mistake(
                "start",
                f"{has}, which is t = {covered[0]:.6g} to {covered[1]:.6g}, but {needed}. Change start, "
                "time_unit or the times of the run; or set cycle = true if the frames repeat.",
            )
        return cls(covered[0] + days / unit, numbers, period and period / unit, stated)

    def around(self, time: float) -> list[tuple[int, float]]:
        """The one or two frames whose weighted sum is the raster at this time: each one's number and weight."""
        times, numbers = self.times, self.numbers
        if len(times) == 1:
            return [(int(numbers[0]), 1.0)]
        if self.period:
            time = times[0] + (time - times[0]) % self.period
            times, numbers = np.r_[times, times[0] + self.period], np.r_[numbers, numbers[0]]
        before = int(np.clip(np.searchsorted(times, time, "right") - 1, 0, len(times) - 2))
        share = float(np.clip((time - times[before]) / (times[before + 1] - times[before]), 0, 1))
        return [(int(numbers[before + i]), weight) for i, weight in enumerate((1 - share, share)) if weight]

    def span(self, time: float) -> tuple[float, float]:
        """The times of the frames on either side of this time, or of the nearest two. It needs several frames."""
        times = self.times
        if self.period:
            times = np.r_[times, times[0] + self.period] + (time - times[0]) // self.period * self.period
        before = int(np.clip(np.searchsorted(times, time, "right") - 1, 0, len(times) - 2))
        return float(times[before]), float(times[before + 1])

    def between(self, start: float, end: float) -> np.ndarray:
        """The times of the frames that lie strictly within a span, where the raster has kinks."""
        times = self.times if len(self.times) > 1 else np.zeros(0)
        if self.period:
            turns = np.arange((start - times[-1]) // self.period, (end - times[0]) // self.period + 1)
            times = (times + self.period * turns[:, None]).ravel()
        slack = 1e-9 * (end - start)
        return np.asarray(times[(times > start + slack) & (times < end - slack)])


def _start(dates: Dates, first: Any, own: str | None, shared: str | None) -> Any:
    """The date of t = 0 in a file's calendar, which may lack the very day of a start that it shares with others."""
    text = own or shared
    return read_date(text, first.calendar, "start", exact=bool(own)) if text and dates.anchored else first
