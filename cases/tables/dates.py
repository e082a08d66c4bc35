"""Dates as people write them in tables. Whether the day or the month comes first is never guessed."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta

from popfem.cases.numerals import is_missing

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.25}
_MONTHS = "january february march april may june july august september october november december"
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"'?{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})"
    r"(?:(?:t|,? +)(\d{1,2})(:\d\d(?::\d\d(?:\.\d+)?)?) *([ap]m)? *(z|[-+]\d\d:?\d\d)?)?"
)


def _parts(text: str) -> re.Match[str] | None:
    """The three parts of a date and any time of day. A number with grouped digits, such as 1.234.567, has none."""
    found = _DATE.fullmatch(text.strip().casefold())
    return None if found is None or len(found[3]) == 3 else found


def is_date(text: str) -> bool:
    """Whether a cell has the shape of a date."""
    return _parts(text) is not None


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
        times.append(passed / timedelta(days=_DAYS[unit]))
    return times
