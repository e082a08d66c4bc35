"""Complex-step differentiation: exact derivatives carried in the imaginary part of complex numbers.

A value v with the derivative v' is held as v + i·TANGENT·v'. Products of two such small parts vanish in rounding, so
sums, products, quotients and exponentials of complex numbers follow the chain rule by themselves. Nothing is
subtracted, and no digit is lost. Other functions need the rules here.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

TANGENT = 1e-30

type Operations = Mapping[str, Callable[..., Any]]


def with_tangents(real: Operations) -> dict[str, Callable[..., Any]]:
    """The functions of formulas for such complex numbers, given those for real ones."""
    slopes: Operations = {
        "abs": lambda x: [np.sign(x)],
        "sign": lambda x: [0.0],
        "floor": lambda x: [0.0],
        "sqrt": lambda x: [0.5 / np.sqrt(x)],
        "log": lambda x: [1 / x],
        "log10": lambda x: [1 / (x * np.log(10))],
        "asin": lambda x: [1 / np.sqrt(1 - x**2)],
        "acos": lambda x: [-1 / np.sqrt(1 - x**2)],
        "atan": lambda x: [1 / (1 + x**2)],
        "erf": lambda x: [2 / np.sqrt(np.pi) * np.exp(-(x**2))],
        "erfc": lambda x: [-2 / np.sqrt(np.pi) * np.exp(-(x**2))],
        "^": lambda x, y: [y * x ** (y - 1.0), np.where(x == 0, 0, np.log(x) * x**y)],
        "hypot": lambda x, y: [x / np.hypot(x, y), y / np.hypot(x, y)],
        "atan2": lambda y, x: [x / (x**2 + y**2), -y / (x**2 + y**2)],
        "min": lambda x, y: [x <= y, x > y],
        "max": lambda x, y: [x >= y, x < y],
        "besselj": lambda n, x: [0.0, (real["besselj"](n - 1, x) - real["besselj"](n + 1, x)) / 2],
        "bessely": lambda n, x: [0.0, (real["bessely"](n - 1, x) - real["bessely"](n + 1, x)) / 2],
        "besseli": lambda n, x: [0.0, (real["besseli"](n - 1, x) + real["besseli"](n + 1, x)) / 2],
        "besselk": lambda n, x: [0.0, -(real["besselk"](n - 1, x) + real["besselk"](n + 1, x)) / 2],
    }

    def by_chain_rule(name: str) -> Callable[..., Any]:
        def function(*arguments: Any) -> Any:
            values = [np.real(argument) for argument in arguments]
            outcome = real[name](*values)
            if any(map(np.iscomplexobj, arguments)):
                for argument, slope in zip(arguments, slopes[name](*values), strict=True):
                    outcome = outcome + 1j * np.where(np.imag(argument) == 0, 0, slope * np.imag(argument))
            return outcome

        return function

    def of_values(name: str) -> Callable[..., Any]:
        return lambda x, y: real[name](np.real(x), np.real(y))

    tests = {name: of_values(name) for name in ("<", "<=", ">", ">=", "==", "!=")}
    return {**real, **tests, **{name: by_chain_rule(name) for name in slopes}}


def linearly(operation: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """A linear operation that takes real arrays only, applied to an array that may hold tangents."""
    if not np.iscomplexobj(values):
        return operation(values)
    return np.asarray(operation(np.ascontiguousarray(values.real)) + 1j * operation(np.ascontiguousarray(values.imag)))
