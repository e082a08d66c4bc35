"""The age model against a second-order characteristics scheme in NumPy, and its growth with size.

Run it with ``.venv/bin/python benchmarks/ages.py``. Both are timed warm, without measuring their error.
"""

import itertools

import numpy as np
from timing import best_time

import popfem
from popfem.examples import EXAMPLES

TARGET = 1e-8
CASE = popfem.load(EXAMPLES["steep-mortality"])


def exact(age: np.ndarray, now: float) -> np.ndarray:
    """The stable population."""
    hazard = 0.1 * (np.exp(-100 * (1 - age)) - np.exp(-100))
    return CASE.parameters["B"] * np.exp(CASE.parameters["r"] * (now - age) - hazard)


def characteristics(cells: int, measure: bool = False) -> float:
    """Midpoint survival along each characteristic, trapezoid births. Returns the L2 error, if measured."""
    ages, step = np.linspace(0, 1, cells + 1), 1 / cells
    survival = np.exp(-step * 10 * np.exp(-100 * (1 - ages[:-1] - step / 2)))
    fertility = step * 20 * ages * (1 - ages)  # zero at both ends, so the trapezoid rule is a plain sum
    u, spare, squared = exact(ages, 0), np.empty(cells + 1), 0.0
    for index in range(1, cells + 1):
        np.multiply(u[:-1], survival, out=spare[1:])
        spare[0] = fertility[1:] @ spare[1:]
        u, spare = spare, u
        if measure and index % 50 == 25:
            squared += 50 * step * np.trapezoid((u - exact(ages, index * step)) ** 2, dx=step)
    return float(np.sqrt(squared))


def popfem_time(**settings: float) -> float:
    """The whole of ``popfem.run``, with its meshing, assembly and demography."""
    changes = {key.replace("_", "."): value for key, value in settings.items()}
    case = popfem.load(CASE, {**changes, "exact": None, "initial.u": CASE.given["exact"]["u"]})
    return best_time(lambda: popfem.run(case, {"output.error": False}), 6)


def main() -> None:
    """Print the comparison and the scaling."""
    cells = 50 * int(np.ceil(40 * np.sqrt(characteristics(2000, measure=True) / TARGET)))
    theirs = best_time(lambda: characteristics(cells), 3)
    print(f"characteristics: {cells} cells, error {characteristics(cells, measure=True):.2e}, {theirs:.3f} s")
    for degree in (4, 6, 8):
        for cells in itertools.count(10, 5):
            error = popfem.run(CASE, {"age.cells": cells, "method.degree": degree, "output.error": False}).summary[
                "error_l2_spacetime"
            ]
            if error <= TARGET:
                break
        ours = popfem_time(age_cells=cells, method_degree=degree)
        print(
            f"popfem degree {degree}: {cells} cells, error {error:.2e}, {ours:.3f} s: {theirs / ours:.0f} times faster"
        )
    for cells in (250, 500, 1000, 2000):
        seconds = popfem_time(age_cells=cells, method_degree=2)
        print(f"degree 2, {cells} ages × {cells} steps: {1e9 * seconds / cells**2:.0f} ns for each age and step")


if __name__ == "__main__":
    main()
