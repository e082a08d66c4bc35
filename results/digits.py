"""Numbers with only the digits that hold."""

import math
import re
from decimal import Decimal

_MOST_DIGITS = 7
_NOTHING = 1e-30  # in any units: the error of an exact zero, left over from a population that stands for a sparse one
_NUMBER = re.compile(
    r"(?<![\w.,:/'\"=-])(?<!seed )"  # not the end of a name, a date or a setting
    r"-?(?:[1-9]\d{0,2}(?:,\d{3})+(?![\])])|[1-9]\d*|0)(?:\.\d+)?(?:e[-+]?\d{1,3})?(?![\w/]|[-.,:]\d)"
)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _last_place(value: float, error: float) -> int:
    """The power of ten of the last digit to show: the error's first, unless that would make too many."""
    by_error = math.floor(math.log10(float(f"{error:.0e}"))) if error > 0 else -math.inf
    return int(max(by_error, math.floor(math.log10(abs(value))) - _MOST_DIGITS + 1 if value else by_error))


def _to_place(value: float, place: int, like: float = 0.0) -> str:
    """With an exponent only if the number is very large or small, or else the number that it stands beside."""
    if (value := round(value, -place)) == 0:
        return "0"
    if 1e-4 <= abs(like or value) < 1e9:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value)) + 1e-9) - place, 0)}e}"


def rounded(value: float, error: float) -> str:
    """A value down to the first digit of its absolute error, with at most seven digits."""
    if not (value and math.isfinite(value) and math.isfinite(error)):
        return f"{value:.3g}"
    return _to_place(value, _last_place(value, error))


def with_error(value: float, error: float | None) -> str:
    """Such as "1156 ± 1". The error is left out if it is unknown, or too small to touch the last digit."""
    if not error or not math.isfinite(value + error) or (not value and error < _NOTHING):
        return f"{value:.4g}"
    place = _last_place(value, error)
    if error < 10.0**place / 2:
        return f"{value:.{_MOST_DIGITS}g}"
    return f"{_to_place(value, place)} ± {_to_place(error, place, round(value, -place))}"


def with_bound(value: float, error: float | None) -> str:
    """The same; but for a value that is too small to resolve, such as "under 3e-7"."""
    if not value or not error or not abs(value) < error < math.inf:
        return with_error(value, error)
    bound = abs(value) + error
    decade = 10.0 ** math.floor(math.log10(bound))
    return f"under {math.ceil(bound / decade) * decade:.1g}"


def typeset(text: str) -> str:
    """The text with its numbers in the style of a report: 1156, 20 126, −0.0003 and 3 × 10⁻⁷.

    Four digits are not grouped, so that years stay as they are. Nor are dates, seeds and parts of names touched.
    """

    def styled(found: re.Match[str]) -> str:
        number, power = Decimal(found[0].replace(",", "")), ""
        if "e" in found[0] and not 1e-4 <= abs(float(number)) < 1e9 and number:
            number, power = number.scaleb(-number.adjusted()), f" × 10{str(number.adjusted()).translate(_RAISED)}"
        digits = f"{number:{',' if abs(number) >= 10_000 else ''}f}"
        return (digits.replace(",", "\N{NARROW NO-BREAK SPACE}") + power.replace(" ", "\xa0")).replace("-", "−")

    return _NUMBER.sub(styled, text).replace(" ± ", "\xa0±\xa0")


def about(value: float, error: float | None) -> str:
    """For a sentence: typeset to three digits; or with its error, if that touches the second."""
    if (error or 0) > 0.03 * abs(value):
        return typeset(with_error(value, error))
    return typeset(f"{float(rounded(value, error)) if error and error > 1e-3 * abs(value) else value:.3g}")
