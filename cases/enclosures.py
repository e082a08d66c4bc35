"""Bounds on a formula over boxes, by interval arithmetic: they show what lies between the places where it is sampled.

They are never too narrow, but for rounding. Where a variable occurs twice they are too wide, in proportion to the box.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from popfem.cases.formulas import NUMPY, Algebra, evaluate
from popfem.cases.syntax import Node, as_number

#: The least and the greatest value. Those of a test say whether it surely holds, and whether it may.
type Range = tuple[Any, Any]


def enclose(node: Node, values: Mapping[str, Any], boxes: Mapping[str, Range]) -> Range:
    """Bounds on a tree's values, where it is defined, with some names fixed and the others within ranges."""
    ranges = {name: _exactly(value) for name, value in values.items()} | dict(boxes)
    with np.errstate(all="ignore"):
        low, high = evaluate(as_number(node), ranges, _RANGES)
    shape = np.broadcast_shapes(*(np.shape(end) for end, _ in boxes.values()))
    return np.broadcast_to(low, shape), np.broadcast_to(high, shape)


def _exactly(value: Any) -> Range:
    return np.float64(value), np.float64(value)


def _hull(*values: Any) -> Range:
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _unless(broken: Any, bounds: Range, widest: Range = (-np.inf, np.inf)) -> Range:
    return np.where(broken, widest[0], bounds[0]), np.where(broken, widest[1], bounds[1])


def _holds_zero(x: Range) -> Any:
    return (x[0] <= 0) & (x[1] >= 0)


def _monotone(name: str, domain: Range = (-np.inf, np.inf)) -> Callable[..., Range]:
    return lambda x: _hull(*(NUMPY[name](np.clip(end, *domain)) for end in x))


def _rising_in_both(name: str) -> Callable[..., Range]:
    return lambda x, y: (NUMPY[name](x[0], y[0]), NUMPY[name](x[1], y[1]))


def _size(x: Range) -> Range:
    return np.maximum(np.maximum(x[0], -x[1]), 0), np.maximum(-x[0], x[1])


def _times(x: Range, y: Range) -> Range:
    return _hull(*(a * b for a in x for b in y))


def _over(x: Range, y: Range) -> Range:
    return _unless(_holds_zero(y), _hull(*(a / b for a in x for b in y)))


def _power(base: Range, power: Range | int) -> Range:
    power = _exactly(power) if isinstance(power, int) else power
    whole = (power[0] == power[1]) & (power[0] % 1 == 0)
    even = whole & (power[0] % 2 == 0)
    # Only a whole power of a negative number is defined, but a range of powers may hold one.
    usable = _unless(even, _unless(whole, (np.maximum(base[0], 0), np.maximum(base[1], 0)), base), _size(base))
    broken = (whole & (power[0] < 0) & _holds_zero(base)) | ((power[0] != power[1]) & (base[0] < 0))
    return _unless(broken, _hull(*(a**b for a in usable for b in power)))


def _passes(x: Range, phase: float, period: float) -> Any:
    return ~(np.floor((x[0] - phase) / period) == np.floor((x[1] - phase) / period))


def _wave(name: str, crest: float) -> Callable[..., Range]:
    def bounds(x: Range) -> Range:
        low, high = _monotone(name)(x)
        return np.where(_passes(x, crest + np.pi, 2 * np.pi), -1, low), np.where(_passes(x, crest, 2 * np.pi), 1, high)

    return bounds


def _angle(y: Range, x: Range) -> Range:
    return _unless(_holds_zero(y) & (x[0] <= 0), _hull(*(np.atan2(a, b) for a in y for b in x)), (-np.pi, np.pi))


def _bessel(name: str) -> Callable[..., Range]:
    """By its slope, which is at most 1 for J; for Y, that or its size at the lower end."""

    def bounds(order: int, x: Range) -> Range:
        function = NUMPY[name]
        steepest = 1 + (name == "bessely") * np.abs(function(order + 1, np.abs(x[0])))
        middle, reach = function(order, (x[0] + x[1]) / 2), steepest * (x[1] - x[0]) / 2
        return _unless((name == "bessely") & (x[0] <= 0), (middle - reach, middle + reach))

    return bounds


def _ordered(name: str) -> Callable[..., Range]:
    return lambda x, y: _hull(NUMPY[name](x[0], y[1]), NUMPY[name](x[1], y[0]))


def _equal(x: Range, y: Range) -> Range:
    return (x[0] == y[1]) & (x[1] == y[0]), (x[0] <= y[1]) & (y[0] <= x[1])


def _not(test: Range) -> Range:
    return np.logical_not(test[1]), np.logical_not(test[0])


def _where(test: Range, yes: Range, no: Range) -> Range:
    either = np.minimum(yes[0], no[0]), np.maximum(yes[1], no[1])
    return _unless(test[0], _unless(test[1], no, either), yes)


def _never_nan(operation: Callable[..., Range]) -> Callable[..., Range]:
    def guarded(*arguments: Any) -> Range:
        low, high = operation(*arguments)
        unknown = np.isnan(low) | np.isnan(high)  # as from ∞ − ∞
        return _unless(unknown, (low, high)) if unknown.any() else (low, high)

    return guarded


_OPERATIONS: Algebra = {
    **{name: _monotone(name) for name in ("negative", "floor", "sign", "exp", "atan", "sinh", "tanh", "erf", "erfc")},
    **{name: _monotone(name, (0, np.inf)) for name in ("sqrt", "log", "log10")},
    **{name: _monotone(name, (-1, 1)) for name in ("asin", "acos")},
    **{name: _rising_in_both(name) for name in ("+", "min", "max", "and", "or")},
    **{name: _ordered(name) for name in ("<", "<=", ">", ">=")},
    **{name: _bessel(name) for name in ("besselj", "bessely")},
    **{"number": _exactly, "*": _times, "/": _over, "^": _power, "abs": _size, "atan2": _angle},
    **{"==": _equal, "not": _not, "where": _where, "sin": _wave("sin", np.pi / 2), "cos": _wave("cos", 0)},
    "-": lambda x, y: (x[0] - y[1], x[1] - y[0]),
    **dict.fromkeys(("besseli", "besselk"), lambda _, x: _unless(np.full(np.shape(x[0]), True), x)),
    "!=": lambda x, y: _not(_equal(x, y)),
    "tan": lambda x: _unless(_passes(x, np.pi / 2, np.pi), _monotone("tan")(x)),
    "cosh": lambda x: _monotone("cosh")(_size(x)),
    "hypot": lambda x, y: _rising_in_both("hypot")(_size(x), _size(y)),
}
_RANGES: Algebra = {name: _never_nan(operation) for name, operation in _OPERATIONS.items()}
