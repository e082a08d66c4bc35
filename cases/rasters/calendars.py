"""Dates in the calendars of climate models."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.clock import date_parts
from popfem.cases.fields import Mistake
from popfem.cases.projection import map_library
from popfem.runtime.errors import InputError

DAY = datetime.timedelta(days=1)
_CALENDARS = {"360": "360_day", "365": "noleap", "noleap": "noleap", "366": "all_leap", "allleap": "all_leap"}
_CALENDARS |= {"": "standard", "prolepticgregorian": "proleptic_gregorian", "iso8601": "proleptic_gregorian"}
_SINCE = re.compile(r"([a-z_]+)\s+(?:since|after|from)\s+(.+)", re.IGNORECASE)
_DURATION = re.compile(r"(second|minute|hour|day)s?", re.IGNORECASE)
_ABSOLUTE = "day as %Y%m%d.%f"  # as CDO writes them


@dataclass(frozen=True)
class Dates:
    """The ``stamps`` of a file's frames, as cftime's dates, with the ``spans`` that they stand for.

    A frame that is no mean over a span has its stamp at both ends. Times with no origin are not ``anchored``.
    """

    stamps: list[Any]
    spans: list[tuple[Any, Any]]
    anchored: bool = True

    @property
    def middles(self) -> list[Any]:
        """The dates at which the frames hold."""
        return [low + (high - low) / 2 for low, high in self.spans]


def is_dated(units: str) -> bool:
    """Whether these are the units of dates, such as "hours since 1900-01-01"."""
    return bool(_SINCE.fullmatch(units)) or units == _ABSOLUTE


def is_duration(units: str) -> bool:
    """Whether they are those of a time with no origin."""
    return bool(_DURATION.fullmatch(units))


def calendar_called(name: str) -> str:
    """cftime's name for a calendar, however a file spells it."""
    return _CALENDARS.get(re.sub(r"[\s_-]|days?$", "", name.lower()), name.lower())


def read_date(text: str, calendar: str, key: str, exact: bool = True) -> Any:
    """The date that is written year first, in UTC. If the calendar has none, it raises a Mistake at this key.

    Unless it must be ``exact``, a day that the month lacks stands for its last.
    """
    if found := date_parts(text):
        (year, month, day, *time), zone = found
        for earlier in range(1 if exact else 4):
            try:
                return map_library("cftime").datetime(year, month, day - earlier, *time, calendar=calendar) - zone
            except ValueError:
                continue
    raise Mistake(key, f"'{text}' is no date in the file's {calendar} calendar. Write it as \"1999-01-31 12:00\".")


def dates_of(numbers: np.ndarray, bounds: np.ndarray | None, units: str, calendar: str, path: Path) -> Dates:
    """The dates of a CF time axis. Its ``bounds`` (frames, 2) count only if each has its own frame between them."""
    for index in np.flatnonzero(~np.isfinite(numbers)):
        raise InputError(f"{path.name}: the time of frame {index + 1} is missing. Mend it, or remove that frame.")
    stamps = _decoded(numbers, units, calendar_called(calendar), path)
    ends = [stamps, stamps]
    if bounds is not None and bounds.shape == (len(numbers), 2):
        low, high = np.sort(bounds, axis=1).T
        if ((low <= numbers) & (numbers <= high)).all() and len(np.unique(low + high)) == len(numbers):
            ends = [_decoded(one, units, calendar_called(calendar), path) for one in (low, high)]
    return Dates(stamps, list(zip(*ends, strict=True)), is_dated(units))


def _decoded(numbers: np.ndarray, units: str, calendar: str, path: Path) -> list[Any]:
    cftime, found = map_library("cftime"), _SINCE.fullmatch(units)
    unit, origin = (found[1].lower(), found[2]) if found else (units.lower(), "2000-01-01")
    if re.match(r"0+-", origin) and calendar in ("standard", "gregorian", "julian"):  # which have no year 0
        calendar = "proleptic_gregorian"
    try:
        if units == _ABSOLUTE:
            days = [(int(one) // 10_000, int(one) // 100 % 100, int(one) % 100, float(one % 1)) for one in numbers]
            return [cftime.datetime(*day, calendar=calendar) + share * DAY for *day, share in days]
        if months := {"month": 1, "year": 12}.get(unit.rstrip("s")):
            first = cftime.num2date(0, f"days since {origin}", calendar)
            return [months_after(first, months * float(number)) for number in numbers]
        unit, factor = ("days", 7) if unit.startswith("week") else (unit, 1)
        return list(cftime.num2date(factor * numbers, f"{unit} since {origin}", calendar))
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{path.name}: its times, in '{units}' of the {calendar} calendar, are no dates. Mend their units."
        ) from None


def months_after(date: Any, months: float) -> Any:
    """The date so many months of the calendar later."""

    def first_day(count: int) -> Any:
        years, month = divmod(date.month - 1 + count, 12)
        return date.replace(year=date.year + years, month=month + 1, day=1)

    whole = int(np.floor(months))
    length = first_day(whole + 1) - first_day(whole)
    return first_day(whole) + min((date.day - 1) * DAY, length - DAY) + (months - whole) * length
