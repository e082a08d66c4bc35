"""Dates as people write them in tables. Whether the day or the month comes first is never guessed."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta

from popfem.cases.numerals import is_missing

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.25}
_MONTHS = "january february march april may june july august september october november december"
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"'?{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})"
    r"(?:(?:t|,? +)(\d{1,2})(:\d\d(?::\d\d(?:\.\d+)?)?) *([ap]m)? *(z|[-+]\d\d:?\d\d)?)?"
)
_COMPACT = re.compile(
    r"((?:1[5-9]|2[01])\d\d)([01]\d)([0-3]\d)(?:[t ]?([0-2]\d)([0-5]\d)?([0-5]\d)?)?(z|[-+]\d\d:?\d\d)?"
)
_INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d[^/]*|\d{8}[^/]*)/([^/]+)")
_HOUR = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? *([ap]m)? *(z|[-+]\d\d:?\d\d)?")


def _spelled_out(text: str) -> str:
    """A date in lower case, with hyphens and colons if it had none, as 20240531T1200 has not."""
    text = text.strip().casefold()
    if not (found := _COMPACT.fullmatch(text)):
        return text
    year, month, day, hour, minute, second, zone = found.groups()
    return f"{year}-{month}-{day} {hour or '00'}:{minute or '00'}:{second or '00'}{zone or ''}"


def ends_of(text: str) -> tuple[str, str]:
    """Those of an ISO interval, whose end may leave out what it shares, as in 2024-05-01/08; else the text twice."""
    if not (found := _INTERVAL.fullmatch(text.strip())):
        return text, text
    first, last = found.groups()
    if re.match(r"\d{4}-|\d{8}", last):
        return first, last
    day, _, hour = first.partition("T")
    if hour and ":" in last and "T" not in last:
        return first, f"{day}T{last}"
    return first, day[: -len(last.partition("T")[0])] + last


def with_hour(day: str, hour: str) -> str | None:
    """A date at a time of day, such as 14:30 or 14.5; None if that is none. A date that has its own keeps it."""
    if is_missing(hour) or ":" in day or ends_of(day)[0] != day:
        return day
    if re.fullmatch(r"([01]?\d|2[0-3])([.,]\d+)?", hour):
        hour = str(timedelta(seconds=round(3600 * float(hour.replace(",", ".")))))
    hour = hour.casefold().replace("h", ":")
    return f"{_spelled_out(day).removesuffix(' 00:00:00')} {hour}" if _HOUR.fullmatch(hour) else None


def _parts(text: str) -> re.Match[str] | None:
    """The three parts of a date and any time of day. A number with grouped digits, such as 1.234.567, has none."""
    found = _DATE.fullmatch(_spelled_out(text))
    return None if found is None or len(found[3]) == 3 else found


def is_date(text: str) -> bool:
    """Whether a cell has the shape of a date, or of an interval between two."""
    return _parts(ends_of(text)[0]) is not None


def _month(part: str) -> int:
    if part.isdigit():
        return int(part)
    return next((number for number, name in enumerate(_MONTHS.split(), start=1) if name.startswith(part)), 0)


def _moment(text: str, order: str) -> datetime | None:
    """A cell's date, with numbers that do not start with the year taken in this order; None if it is no such date."""
    if (found := _parts(text)) is None:
        return None
    first, second, third, hour, minutes, half, zone = found.groups()
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdigit() and order == "mdy"):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    try:
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
        clock = time.fromisoformat(f"{hours:02}{minutes or ''}{(zone or '').upper()}")
        return datetime.combine(date(int(year), _month(month), int(day)), clock) if len(year) == 4 else None
    except ValueError:
        return None


def read_start(given: object) -> datetime:
    """A date of a case file, written as TOML's own or in quotes."""
    moment = _moment(str(given), "dmy")
    if moment is None or moment != _moment(str(given), "mdy"):
        raise ValueError(f"must be a date such as 2024-05-01, not {given!r}.")
    return moment


def times_since(
    start: datetime,
    unit: str,
    texts: list[str],
    others: Iterable[str],
    order: str | None,
    fault: Callable[[int, str], Exception],
) -> list[float]:
    """The time from ``start`` to each date of a column, in this unit; NaN where one is missing.

    Unless ``order`` is given, a cell like 01/02/2024 is read as the ``others`` of its table show.
    """
    if order is None:
        readings = ([one for one in ("dmy", "mdy") if _moment(text, one)] for text in set(others))
        shown = {orders[0] for orders in readings if len(orders) == 1}
        order = shown.pop() if len(shown) == 1 else None
    times = []
    for index, text in enumerate(texts):
        if is_missing(text):
            times.append(math.nan)
            continue
        moments = {_moment(text, one) for one in ([order] if order else ["dmy", "mdy"])}
        if len(moments) > 1:
            raise fault(index, f'\'{text}\' could have the day or the month first. Add date_order = "dmy" or "mdy".')
        if (moment := moments.pop()) is None:
            raise fault(index, f"'{text}' is not a date with a year of four digits. Write it as 2024-05-31.")
        # A time without a zone is in the zone of the other.
        zone = start.tzinfo or moment.tzinfo or UTC
        passed = moment.replace(tzinfo=moment.tzinfo or zone) - start.replace(tzinfo=zone)
        times.append(passed / timedelta(days=DAYS[unit]))
    return times
