"""Numbers with only the digits that hold."""

import math

_MOST_DIGITS = 7
_NOTHING = 1e-30  # in any units: the error of an exact zero, left over from a population that stands for a sparse one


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
