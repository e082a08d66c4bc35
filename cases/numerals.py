"""Numbers as people write them in tables, in any country. What is ambiguous is an error, not a guess."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

_MISSING = {"", ".", "..", "...", "…", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "?", ":"}
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{group} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


class StoredNumber(str):
    """A workbook's numeric cell, in Python's spelling. No choice of decimal mark applies to it."""


def spelled(number: float) -> str:
    """The shortest text that gives this number back exactly, with no decimals if it is whole."""
    return repr(number).removesuffix(".0")


def is_number(text: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(written.fullmatch(_plain(text)) for written in _WRITTEN.values())


def is_missing(text: str) -> bool:
    """Whether a cell says that there is no value."""
    return text.casefold() in _MISSING


def _plain(text: str) -> str:
    return re.sub("^[−–]", "-", unicodedata.normalize("NFKC", text).removeprefix("'")).removesuffix("%").strip()


def number_in(text: str, marks: str) -> float | None:
    """A cell's value with the first of these decimal marks that fits it; None if it is no such number."""
    if isinstance(text, StoredNumber):
        return float(text)
    return next((value for mark in marks if (value := _value(text, mark)) is not None), None)


def _value(text: str, mark: str) -> float | None:
    if not _WRITTEN[mark].fullmatch(plain := _plain(text)):
        return None
    value = float(re.sub(rf"[^-+0-9eE{mark}]", "", plain).replace(",", "."))
    return value / 100 if text.endswith("%") else value


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can be read with, and only with."""
    marks: set[str] = set()
    for text in texts:
        if isinstance(text, StoredNumber):
            continue
        readable = [mark for mark in _WRITTEN if _WRITTEN[mark].fullmatch(_plain(text))]
        marks.update(readable if len(readable) == 1 else ())
    return marks


def read_numbers(
    texts: list[str],
    others: Iterable[str],
    mark: str | None,
    delimiter: str,
    fault: Callable[[int, str], Exception],
) -> list[float]:
    """A column's values; NaN where one is missing.

    Unless ``mark`` is given, a cell like 1,234 is read as the rest of the column, or else the ``others`` of
    its table, show. Failing that, a point is a decimal point, except in a table cut by semicolons.
    """
    typed = ((i, text) for i, text in enumerate(texts) if not isinstance(text, StoredNumber))
    doubtful = next((i for i, text in typed if _AMBIGUOUS.fullmatch(_plain(text))), None)
    if mark is None and doubtful is not None:
        shown = marks_shown(texts) or marks_shown(others)
        if not shown and "," not in "".join(texts) and delimiter != ";":
            shown = {"."}
        if len(shown) != 1:
            raise fault(
                doubtful,
                f"'{texts[doubtful]}' could have decimals or thousands. Say which mark is the decimal one, "
                'with decimal = "," or decimal = ".".',
            )
        mark = shown.pop()
    values = []
    for index, text in enumerate(texts):
        value = math.nan if is_missing(text) else number_in(text, mark or ".,")
        if value is None or math.isinf(value):
            raise fault(index, f"'{text}' is not a number. Correct it, or leave its row out with exclude.")
        values.append(value)
    return values


def round_length(length: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more than a length."""
    decade = 10.0 ** math.floor(math.log10(length))
    return max(one * decade for one in (1, 2, 5) if one == 1 or one * decade <= length)
