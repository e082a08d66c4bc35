"""Dates in the calendars of climate models, and the times of a raster's frames in the units of a case."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.fields import Mistake
from popfem.cases.projection import map_library
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError

_DAY = datetime.timedelta(days=1)
_DAYS_IN_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}  # in other calendars, 365.25
#: Months differ in length, so twelve frames and one more mean step miss a year by up to this many days.
_UNEVEN_MONTHS = 3
_DATE = re.compile(r"(-?\d{1,4})-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d?)(?::(\d\d?)(?:\.\d*)?)?)?)?)?(Z|\+00:00)?")


def read_date(text: str, calendar: str, key: str) -> Any:
    """The date that is written year first. If there is none, it raises a Mistake at this key."""
    try:
        if found := _DATE.fullmatch(text.strip()):
            year, month, day, *clock = found.groups()[:6]
            parts = (int(year), int(month), int(day or 1), *(int(part or 0) for part in clock))
            return map_library("cftime").datetime(*parts, calendar=calendar)
    except ValueError:
        pass
    raise Mistake(key, f"'{text}' is no date in the file's {calendar} calendar. Write it as \"1999-01-31 12:00\".")


def dates_of(numbers: np.ndarray, units: str, calendar: str, path: Path) -> list[Any]:
    """The dates of a CF time axis, whose units read like "hours since 1900-01-01"."""
    cftime, calendar = map_library("cftime"), calendar.lower() or "standard"
    unit, _, origin = units.partition(" since ")
    try:
        if months := {"month": 1, "year": 12}.get(unit.strip().lower().rstrip("s")):
            first = cftime.num2date(0, f"days since {origin}", calendar)
            return [_months_after(first, months * float(number)) for number in numbers]
        return list(cftime.num2date(numbers, units, calendar))
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{path.name}: its times, in '{units}' of the {calendar} calendar, are no dates. Mend their units."
        ) from None


def _months_after(date: Any, months: float) -> Any:
    def first_day(count: int) -> Any:
        years, month = divmod(date.month - 1 + count, 12)
        return date.replace(year=date.year + years, month=month + 1, day=1)

    whole = int(np.floor(months))
    length = first_day(whole + 1) - first_day(whole)
    return first_day(whole) + min((date.day - 1) * _DAY, length - _DAY) + (months - whole) * length


@dataclass(frozen=True, eq=False)
class Frames:
    """The rising ``times`` of a raster's frames, and their ``numbers`` in its file. They repeat after a ``period``."""

    times: np.ndarray
    numbers: np.ndarray
    period: float | None = None

    @classmethod
    def of(cls, dates: Sequence[Any], table: RasterTable, span: tuple[float, float] | None) -> "Frames":
        """The frames for a run over this span of time, or for a steady case. Raises a Mistake about a key."""
        name = table.file.name
        if not len(dates):
            return cls(np.zeros(1), np.zeros(1, dtype=int))
        numbers = np.argsort([(date - dates[0]) / _DAY for date in dates], kind="stable")
        first, last = dates[numbers[0]], dates[numbers[-1]]
        has = f"{name} has {len(dates):,} frames, from {first} to {last}"
        if span is None and table.start is None:
            raise Mistake("start", f"is missing. {has}. For a steady case, give the date whose values hold.")
        if span and table.time_unit is None:
            raise Mistake("time_unit", f'is missing. {has}. Say whether t is in "hour", "day" or "year".')
        start = read_date(table.start, first.calendar, "start") if table.start else first
        days = np.array([(dates[number] - start) / _DAY for number in numbers])
        if not np.diff(days).all():
            twice = dates[numbers[np.diff(days).argmin()]]
            raise InputError(f"{name} has two frames for {twice}. Remove one of them.")
        year = _DAYS_IN_A_YEAR.get(first.calendar, 365.25)
        unit = {"hour": 1 / 24, "day": 1, "year": year}[table.time_unit or "day"]
        period = None
        if table.cycle:
            period = np.ptp(days) * len(days) / (len(days) - 1)
            if (years := round(period / year)) and abs(period - years * year) < _UNEVEN_MONTHS:
                whole = years * year if table.time_unit == "year" else (_months_after(first, 12 * years) - first) / _DAY
                period = whole if whole > np.ptp(days) else period
        frames = cls(days / unit, numbers, period and period / unit)
        low, high = span or (0, 0)
        slack = 1e-6 * np.ptp(frames.times)
        if not table.cycle and (low < frames.times[0] - slack or high > frames.times[-1] + slack):
            needed = f"the run goes from t = {low:g} to {high:g}" if span else f"start is {start}"
            raise Mistake(
                "start",
                f"{has}, which is t = {frames.times[0]:.6g} to {frames.times[-1]:.6g}, but {needed}. Change start, "
                "time_unit or the times of the run; or set cycle = true if the frames repeat.",
            )
        return frames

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
