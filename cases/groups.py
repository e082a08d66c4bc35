"""Age groups and periods, from their labels: 5, 15-19, 0-5, <1, 100+, 2020-2025."""

import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popfem.cases.sheets import folded

_NUMBER = r"([0-9]+(?:[.,][0-9]+)?)(?:e0)?"
_UNIT = r"(?: ?(?:years?|yrs?|y|days?|d|weeks?|months?)(?: old)?)?"
_SINGLE = re.compile(rf"{_NUMBER}{_UNIT}")
_RANGE = re.compile(rf"\[?{_NUMBER} ?(?:-+|to|\.\.|a|à|bis) ?{_NUMBER}[)\]]?{_UNIT}")
_OPEN = re.compile(
    rf"(?:>=|≥|over) ?{_NUMBER}{_UNIT}|{_NUMBER}{_UNIT} ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up)){_UNIT}"
)
_UNDER = re.compile(rf"(?:<|under|less than) ?{_NUMBER}{_UNIT}")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}[-/. ]+[^\W\d]{3,4}\.?|[^\W\d]{3,4}\.?[-/ ]\d{1,2}|\d+/\d+"
)


@dataclass(frozen=True)
class Label:
    """The start of a group, and its end as written: None if there is none, infinite if it is open."""

    text: str
    low: float
    high: float | None


def parse_label(text: str) -> Label:
    """Raises ValueError with the reason if the text names no group."""
    plain = folded(text).strip("'\"=").removeprefix("age ")

    def numbers(match: re.Match[str]) -> list[float]:
        return [float(group.replace(",", ".")) for group in match.groups() if group]

    if match := _SINGLE.fullmatch(plain):
        return Label(text, numbers(match)[0], None)
    if match := _OPEN.fullmatch(plain):
        return Label(text, numbers(match)[0], math.inf)
    if match := _UNDER.fullmatch(plain):
        return Label(text, 0, None)
    if (match := _RANGE.fullmatch(plain)) and numbers(match)[0] <= numbers(match)[1]:
        return Label(text, *numbers(match))
    if _DATE.fullmatch(plain):
        raise ValueError(
            f"'{text}' looks like a date, which is what a spreadsheet makes of a range such as 1-4. "
            "Format the column as text, and type the ranges again."
        )
    raise ValueError(
        f"'{text}' is not a group such as 5, 15-19 or 100+. Correct it, or leave its row out with exclude."
    )


def group_edges(labels: list[Label], fault: Callable[[int, str], Exception]) -> np.ndarray:
    """The edges of groups in rising order; the last is infinite if that group is open.

    Ranges either count whole years (15-19 ends at 20) or share their ends (15-20); the way in which most
    of them meet shows which. A single number runs to the next group, and the last as far as the one before.
    """
    pairs = list(itertools.pairwise(labels))
    followed = [(a.high, b.low) for a, b in pairs if a.high is not None and a.high < math.inf]
    whole = all(label.low.is_integer() and (label.high or 0) % 1 == 0 for label in labels if label.high != math.inf)
    touching = sum(high == low for high, low in followed) > sum(high + 1 == low for high, low in followed)
    extra = 1 if whole and not touching else 0
    ranged = any(label.high not in (None, math.inf) for label in labels)
    for index, (label, following) in enumerate(pairs, start=1):
        if label.high is not None:
            end = label.high + extra
        else:
            end = label.low + 1 if ranged and extra and label.text[:1].isdigit() else following.low
        if following.low < end - 1e-9 or following.low == label.low:
            raise fault(index, f"the groups '{label.text}' and '{following.text}' overlap. Correct or remove one.")
        if following.low > end + 1e-9:
            raise fault(
                index,
                f"there is a gap from {end:g} to {following.low:g}, between '{label.text}' and "
                f"'{following.text}'. Add the missing group.",
            )
    last = labels[-1]
    width = 1 if len(labels) == 1 or (ranged and extra) else last.low - labels[-2].low
    return np.array([*(label.low for label in labels), last.low + width if last.high is None else last.high + extra])
