"""Exercises on integrals and derivatives: how the error falls with Q, the number of points a direction."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.elements.cells import STANDARD_SQUARE, STANDARD_TRIANGLE
from popfem.elements.element import Element

CELLS: dict[str, dict[str, Any]] = {
    "standard square": {"vertices": STANDARD_SQUARE},
    "standard triangle": {"vertices": STANDARD_TRIANGLE},
    "standard triangle, Legendre": {"vertices": STANDARD_TRIANGLE, "radau": "legendre"},
    "quadrilateral": {"vertices": ((0, 0), (1, 0), (2, 1), (0, 1))},
    "triangle": {"vertices": ((1, 0), (2, 1), (1, 1))},
}
_ROUNDING = 1e-12  # a relative error below this counts as exact
_MOST_POINTS = 20


@dataclass(frozen=True)
class Study:
    """Something to compute on each of some cells, against its known answer there.

    An answer is a number, or a function of (x, y) for a result that is sampled at the points. A polynomial study goes
    on beyond ``counts`` until it is exact on every cell.
    """

    title: str
    compute: Callable[[Element], float | np.ndarray]
    answers: dict[str, Any]
    counts: range
    polynomial: bool = False

    def work(self) -> dict[str, Any]:
        """For each cell and Q: the value, if it is one number, and the largest absolute error."""
        cells: dict[str, dict[str, Any]] = {
            cell: {"answer": None if callable(answer) else answer, "values": [], "errors": [], "exact_from": None}
            for cell, answer in self.answers.items()
        }
        for count in itertools.count(self.counts.start):
            for cell, found in cells.items():
                element, answer = Element(degree=1, points=count, **CELLS[cell]), self.answers[cell]
                value, exact = self.compute(element), answer(*element.points) if callable(answer) else answer
                found["values"].append(None if callable(answer) else value)
                found["errors"].append(error := float(np.max(np.abs(value - exact))))
                if self.polynomial and error <= _ROUNDING * np.max(np.abs(exact)):
                    found["exact_from"] = found["exact_from"] or count
            settled = not self.polynomial or all(found["exact_from"] for found in cells.values())
            if (count >= self.counts[-1] and settled) or count >= _MOST_POINTS:
                break
        return {"title": self.title, "points": list(range(self.counts.start, count + 1)), "cells": cells}


def _integral_of_sixth_powers(element: Element) -> float:
    return element.integrate(lambda x, y: x**6 * y**6)


STUDIES = {
    "standard_integral": Study(
        "∫ ξ₁⁶ξ₂⁶ on the standard cells",
        _integral_of_sixth_powers,
        {"standard square": 4 / 49, "standard triangle": 2 / 49, "standard triangle, Legendre": 2 / 49},
        range(4, 7),
        polynomial=True,
    ),
    "general_integral": Study(
        "∫ x⁶y⁶ on the general cells",
        _integral_of_sixth_powers,
        {"quadrilateral": 297727 / 168168, "triangle": 294295 / 168168},
        range(4, 7),
        polynomial=True,
    ),
    "smooth_integral": Study(
        "∫ sin x sin y on the general cells",
        lambda element: element.integrate(lambda x, y: np.sin(x) * np.sin(y)),
        {"quadrilateral": 0.497859485918662, "triangle": 0.286537515928513},
        range(2, 9),
    ),
    "derivatives": Study(
        "Collocation derivatives of x⁷y⁶",
        lambda element: element.gradient(lambda x, y: x**7 * y**6),
        dict.fromkeys(
            ("standard square", "standard triangle", "quadrilateral", "triangle"),
            lambda x, y: np.array([7 * x**6 * y**6, 6 * x**7 * y**5]),
        ),
        range(6, 10),
        polynomial=True,
    ),
    "integral_of_derivatives": Study(
        "−∫ (∂/∂x + ∂/∂y) cos(x + y) by collocation derivatives",
        lambda element: -element.integrate(element.gradient(lambda x, y: np.cos(x + y)).sum(axis=0)),
        {"quadrilateral": 2.38329294636382, "triangle": 0.836003860783600},
        range(2, 9),
    ),
}
