"""Stored numbers as the decimals that their makers meant, so that ``suit >= 0.7`` holds for a stored 0.7."""

import math

import numpy as np


def _significant(values: np.ndarray, digits: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        power = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(values))), 0, 22)  # which is exact
        return np.asarray(np.rint(values * power) / power)


def as_decimals(values: np.ndarray) -> np.ndarray:
    """Single-precision numbers in double, each as the decimal of up to seven digits that gives it, if there is one."""
    if values.dtype != np.float32 or not (np.abs(values - np.rint(values)) > 0).any():
        return values
    found = double = values.astype(float)
    for digits in (7, 6):
        rounded = _significant(double, digits)
        found = np.where(rounded.astype(np.float32) == values, rounded, found)
    return found


def as_decimal(number: float) -> float:
    """The same for one number, which may have been in single precision on its way."""
    with np.errstate(over="ignore"):
        return float(as_decimals(np.float32([number]))[0]) if float(np.float32(number)) == number else number  # type: ignore[arg-type]


def unpack(values: np.ndarray, scale: float, offset: float, is_float: bool) -> np.ndarray:
    """values · scale + offset, without the noise of its rounding. Whole numbers keep a billionth of their step."""
    found = values.astype(float) * as_decimal(scale) + as_decimal(offset)
    if is_float or not scale:
        return _significant(found, 14)
    return np.asarray(np.round(found, min(9 - math.floor(math.log10(abs(scale))), 22)))
