"""The ``[clock]`` table: the date of t = 0 and the unit of t, for rasters, samples and pictures alike."""

import datetime
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, PrivateAttr

from popfem.cases.fields import Mistake, Table, about
from popfem.cases.tables.dates import DAYS, read_start, times_since

Unit = Literal["hour", "day", "week", "year"]
_DATE = re.compile(
    r"(-?\d{1,4})-(\d\d?)(?:-(\d\d?)(?:[T _](\d\d?)(?::(\d\d?)(?::(\d\d?)(?:\.\d*)?)?)?)?)?(?:Z|([-+])(\d\d):(\d\d))?"
)


def date_parts(text: str) -> tuple[tuple[int, ...], datetime.timedelta] | None:
    """Year, month, day, hour, minute and second, in any calendar; and how far the zone is ahead of UTC."""
    if not (found := _DATE.fullmatch(text.strip())):
        return None
    year, month, day, *time, sign, hours, minutes = found.groups()
    zone = datetime.timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
    return (int(year), int(month), int(day or 1), *(int(part or 0) for part in time)), -zone if sign == "-" else zone


def _date(given: Any) -> str:
    """Kept as text, since a climate model's calendar may have a 30th of February."""
    if isinstance(given, str | datetime.date):
        if date_parts(str(given)):
            return str(given)
        with suppress(ValueError):
            return str(read_start(given))
    raise ValueError(f'must be a date such as 2024-05-01 or "2024-05-01 18:00", not {given!r}.')


Date = Annotated[str, PlainValidator(_date, Annotated[str, Field(title="date")])]


def _moment(given: Any) -> float | str:
    is_number = isinstance(given, int | float) and not isinstance(given, bool) and math.isfinite(given)
    return float(given) if is_number else _date(given)


Moment = Annotated[float | str, PlainValidator(_moment, float | Annotated[str, Field(title="date")])]


class Clock(Table):
    """What t means, for rasters, samples and pictures. Without it, any `start` or `time_unit` in the case holds."""

    start: Date | None = about("The date of t = 0. Default: the first date that all rasters cover.", None)
    unit: Unit | None = about("The unit of t.", None)

    _label: str = PrivateAttr(default="")  # the case's word for a unit that the clock does not know, in the plural

    @property
    def words(self) -> str:
        """The label of an axis of time."""
        start = self.start and self.start.removesuffix(" 00:00:00")
        if not (units := f"{self.unit}s" if self.unit else self._label):
            return f"time since {start}" if start else "time"
        return f"{units} since {start}" if start else f"time in {units}"

    def time_of(self, moment: float | str, key: str) -> float:
        """The t of a number or a date. Raises a Mistake at this key if the clock cannot tell."""
        if not isinstance(moment, str):
            return moment
        if not (self.start and self.unit):
            example = f'clock = {{ start = {moment[:4]}-01-01, unit = "day" }}'
            raise Mistake(key, f"{moment} is a date, so the case needs a start and a unit of time. Add {example}.")
        try:
            return times_since(read_start(self.start), self.unit, [moment], [], None, lambda _, why: ValueError(why))[0]
        except ValueError as error:
            raise Mistake(key, str(error)) from None

    def date_at(self, time: float) -> str:
        """The Gregorian date at this t, in brackets after a space; or nothing if it is not known."""
        with suppress(ValueError, OverflowError):
            if self.start and self.unit:
                moment = read_start(self.start) + datetime.timedelta(days=DAYS[self.unit] * time)
                return f" ({moment:%Y-%m-%d %H:%M})" if self.unit == "hour" else f" ({moment:%Y-%m-%d})"
        return ""


def agreed(clock: Clock | None, tables: Mapping[str, Any]) -> Clock:
    """The clock for those of these tables that give no ``start`` or ``time_unit``. Two units are a Mistake."""
    clock = clock or Clock()
    units = {"clock.unit": clock.unit} | {f"{key}.time_unit": table.time_unit for key, table in tables.items()}
    given = [(key, unit) for key, unit in units.items() if unit]
    for key, unit in given[1:]:
        if unit != given[0][1]:
            raise Mistake(
                key, f'is "{unit}", but {given[0][0]} is "{given[0][1]}", and t has one unit. Give it once, in [clock].'
            )
    starts = {date_parts(table.start): table.start for table in tables.values() if table.start}
    start = clock.start or (starts.popitem()[1] if len(starts) == 1 else None)
    return Clock(start=start, unit=given[0][1] if given else None)
