"""Age groups and periods, from their labels: 5, 15-19, 0-5, <1, 100+, 6 months, Y_GE85, 2020-2025."""

import html
import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popfem.cases.text import folded

YEAR = 365.25
#: The spellings of each unit, by its length in days.
_UNITS = {
    YEAR: "years?|yrs?|y|år|ans?|años?|anos?|jahre?|jaar|ann[io]",
    YEAR / 12: "months?|mos?|mths?",
    7.0: "weeks?|wks?|w",
    1.0: "days?|d",
    1 / 24: "hours?|hrs?|h",
}
#: Groups in different units meet within this share of their age: 28 days stand for a month, and 52 weeks for a year.
_CALENDAR_SLACK = 0.1
_ROUNDING = 1e-9

_NUMBER = r"([0-9]+(?:[.,][0-9]+)?)"
_ANY_UNIT = "|".join(_UNITS.values())
_UNIT = rf"(?: ?(?:{_ANY_UNIT})\.?(?: old| of age)?)?"
_UPWARDS = r"\+|-|plus|(?:and|or|&) (?:over|older|above|more|up)|et plus|ou plus|ou mais|y más|und (?:mehr|älter)"
_SINGLE = re.compile(rf"{_NUMBER}{_UNIT}")
_RANGE = re.compile(rf"(?:\[|from )?{_NUMBER}{_UNIT} ?(?:-+|to|t|\.\.|a|à|bis) ?{_NUMBER}[)\]]?{_UNIT}")
_OPEN = re.compile(rf"(?:>=|≥|over|ge) ?{_NUMBER}{_UNIT}|{_NUMBER}{_UNIT} ?(?:{_UPWARDS}){_UNIT}")
_UNDER = re.compile(rf"(?:<|under|less than|lt) ?{_NUMBER}{_UNIT}")
#: What comes before the number in the codes of Eurostat (Y_LT1) and the WHO (AGE1-4), and in "week 3".
_PREFIX = re.compile(rf"(?:agegroup )?(?:age[ds]? ?|({_ANY_UNIT}) ?(?=[0-9]|lt|ge))")
_OPEN_ENDED = re.compile(r"y open(?::.*)?|open-ended age class")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}[-/. ]+[^\W\d]{3,4}\.?|[^\W\d]{3,4}\.?[-/ ]\d{1,2}|\d+/\d+"
)


@dataclass(frozen=True)
class Label:
    """The start of a group, and its end as written: None if there is none, infinite if it is open."""

    text: str
    low: float
    high: float | None
    unit: float | None = None  # in days, if the text names one
    step: float = 1.0  # one of the text's units, in those of ``low`` and ``high``
    under: bool = False  # written as <1


def parse_label(text: str) -> Label:
    """The group that a text names, in the text's own unit. Raises ValueError with the reason if it names none."""
    plain = re.sub(r"^(y[^:]*):.*", r"\1", folded(html.unescape(text)).strip("'\"="))  # SDMX writes code:label
    words = re.findall(r"[^\W\d]+", plain)
    units = [days for word in words for days, names in _UNITS.items() if re.fullmatch(names, word)]
    unit = units[0] if units else None
    if prefix := _PREFIX.match(plain):
        plain = plain[prefix.end() :]

    def numbers(match: re.Match[str]) -> list[float]:
        return [float(group.replace(",", ".")) for group in match.groups() if group]

    if match := _SINGLE.fullmatch(plain):
        return Label(text, numbers(match)[0], None, unit)
    if match := _OPEN.fullmatch(plain):
        return Label(text, numbers(match)[0], math.inf, unit)
    if match := _UNDER.fullmatch(plain):
        return Label(text, 0.0, None, unit, under=True)
    if match := _RANGE.fullmatch(plain):
        low, high = numbers(match)
        high *= units[-1] / units[0] if units else 1  # as in "6 months to 1 year"
        if low <= high:
            return Label(text, low, high, unit)
    if _DATE.fullmatch(plain):
        raise ValueError(
            f"'{text}' looks like a date, which is what a spreadsheet makes of a range such as 1-4. "
            "Format the column as text, and type the ranges again."
        )
    raise ValueError(
        f"'{text}' is not a group such as 5, 15-19 or 100+. Correct it, or leave its row out with exclude."
    )


def is_open_ended(text: str) -> bool:
    """Whether a text is Eurostat's Y_OPEN: the open group that starts where the others end."""
    return bool(_OPEN_ENDED.fullmatch(folded(text)))


def is_label(text: str) -> bool:
    """Whether a text names a group."""
    try:
        parse_label(text)
    except ValueError:
        return is_open_ended(text)
    return True


def in_one_unit(labels: Sequence[Label], fault: Callable[[int, str], Exception], ordered: bool = True) -> list[Label]:
    """The labels in the largest unit that any of them names. One that names none is taken to be in that unit.

    If they are ``ordered`` by age, as in a life table, a bare number that breaks the order is an error.
    """
    largest = max((label.unit for label in labels if label.unit), default=None)
    if largest is None:
        return list(labels)
    converted = []
    for label in labels:
        step = (label.unit or largest) / largest
        high = None if label.high is None else label.high * step
        converted.append(replace(label, low=label.low * step, high=high, step=step))
    for index, (before, label) in enumerate(itertools.pairwise(converted if ordered else []), start=1):
        # In "6 months, 1, 2" the bare numbers are years, which only their order shows.
        if largest < YEAR and before.unit and not label.unit and 0 < label.low < before.low:
            raise fault(index, f"'{label.text}' follows '{before.text}', and its unit is unclear. Give each age one.")
    return converted


def group_edges(labels: list[Label], fault: Callable[[int, str], Exception]) -> np.ndarray:
    """The edges of groups in rising order; the last is infinite if that group is open.

    Ranges either count whole units (15-19 ends at 20) or share their ends (15-20); the way in which most
    of them meet shows which. A single number runs to the next group, and the last as far as the one before.
    """
    pairs = list(itertools.pairwise(labels))
    gaps = [(b.low - a.high) / a.step for a, b in pairs if a.high is not None and a.high < math.inf]
    written = [end / label.step for label in labels if label.high != math.inf for end in (label.low, label.high or 0)]
    whole = all(abs(end - round(end)) < _ROUNDING for end in written)
    touching = sum(abs(gap) < _ROUNDING for gap in gaps) > sum(abs(gap - 1) < _ROUNDING for gap in gaps)
    extra = 1 if whole and not touching else 0
    ranged = any(label.high not in (None, math.inf) for label in labels)
    for index, (label, following) in enumerate(pairs, start=1):
        if label.high is not None:
            end = label.high + extra * label.step
        else:
            single = ranged and extra and not label.under and (label.unit or following.step == label.step)
            end = label.low + label.step if single else following.low
        slack = _ROUNDING if label.step == following.step else _CALENDAR_SLACK * following.low
        if following.low < end - slack or following.low == label.low:
            raise fault(
                index,
                f"the groups '{label.text}' and '{following.text}' overlap. "
                "Correct one, or leave its row out with exclude.",
            )
        if following.low > end + slack:
            raise fault(
                index,
                f"there is a gap from {end:g} to {following.low:g}, between '{label.text}' and "
                f"'{following.text}'. Add the missing group.",
            )
    last = labels[-1]
    width = last.step if len(labels) == 1 or (ranged and extra) else last.low - labels[-2].low
    end = last.low + width if last.high is None else last.high + extra * last.step
    return np.array([*(label.low for label in labels), end])
