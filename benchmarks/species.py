"""Two competitors in two dimensions to a relative L2 error of 1e-3: popfem beside py-pde's stepping.

An exact front between them crosses the square [0, 60]² at an angle until t = 30. Each program refines until it meets
the error in both species, and is then timed warm on one core. Pass the Python of an environment that has py-pde:

    python benchmarks/species.py /path/to/venv/bin/python
"""

import json
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import best_time

SIDE, END, TARGET = 60, 30, 1e-3
_K, _SPEED = np.sqrt(3) / 2, np.sqrt(3) / 6
_SHARE = f"1 / (1 + exp({_K} * (0.8*x + 0.6*y - 36 - {_SPEED}*t)))"
FRONTS = {"native": _SHARE, "rival": f"(1 - {_SHARE})**2"}
Solve = Callable[[], float]  # solves, and returns the larger relative error; py-pde may be on an older Python


def exact(x: Any, y: Any, time: float) -> np.ndarray:
    """Both species."""
    native = 1 / (1 + np.exp(_K * (0.8 * x + 0.6 * y - 36 - _SPEED * time)))
    return np.array([native, (1 - native) ** 2])


def with_popfem(cells: int) -> Solve:
    """Degree 4 and adaptive steps; the time includes meshing and measuring the error."""
    import popfem

    rates = {
        "native": {"diffusion": 1, "mortality": "1.5*rival"},
        "rival": {"diffusion": 2 / 9, "mortality": "13/6*native"},
    }
    case = {
        "model": "dispersal",
        "mesh": {"shape": "rectangle", "x": [0, SIDE], "y": [0, SIDE], "cells": cells},
        "rates": {"growth": 1, "capacity": 1},
        "species": {
            name: {"rates": rates[name], "exact": {"u": front}, "boundary": {"rest": {"u": front}}}
            for name, front in FRONTS.items()
        },
        "time": {"end": END, "save": [], "tolerance": 1e-3},
        "method": {"degree": 4},
        "output": {"error": False},
    }
    middles = (np.arange(400) + 0.5) * SIDE / 400
    norms = np.linalg.norm(exact(middles[:, None], middles, END), axis=(1, 2)) * SIDE / 400
    return lambda: float(max([own["error_l2"] for own in popfem.run(case).summary["species"].values()] / norms))


def with_py_pde(cells: int) -> Solve:
    """Finite differences with Runge-Kutta steps near their stability limit, compiled beforehand."""
    import pde

    grid = pde.CartesianGrid([[0, SIDE]] * 2, cells)
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    equation = pde.PDE(
        {
            "native": "laplace(native) + native * (1 - native - 1.5*rival)",
            "rival": "2/9 * laplace(rival) + rival * (1 - rival - 13/6*native)",
        },
        bc_ops={f"{name}:laplace": {"value_expression": front} for name, front in FRONTS.items()},
    )
    step = END / np.ceil(END * (8 * (cells / SIDE) ** 2 + 2.2) / 2.7)
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in exact(x, y, 0)])
    stepper, truth = pde.solvers.RungeKuttaSolver(equation).make_stepper(state, step), exact(x, y, END)

    def solve() -> float:
        stepper(fields := state.copy(), 0.0, END)
        return float(max(np.linalg.norm(fields.data - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))))

    return solve


def measured(program: Callable[[int], Solve], cells: int, order: int) -> tuple[int, float, float]:
    """The cells along a side that meet the target, from these upwards; the error on them; and the seconds."""
    while (error := (solve := program(cells))()) > TARGET:
        cells = int(cells * (error / TARGET) ** (1 / order)) + 1
    return cells, error, best_time(solve, 2)


def main() -> None:
    """Time popfem here, and py-pde in the Python that is named."""
    if sys.argv[1:] == ["--py-pde"]:
        print(json.dumps(measured(with_py_pde, 120, 2)))
        return
    cells, error, ours = measured(with_popfem, 14, 8)
    print(f"popfem: {cells}² cells, error {error:.2e}, {ours:.3g} s", flush=True)
    for python in sys.argv[1:]:
        done = subprocess.run([python, __file__, "--py-pde"], stdout=subprocess.PIPE, check=True, text=True)
        cells, error, seconds = json.loads(done.stdout)
        timing = f"{seconds:.3g} s, {seconds / ours:.3g} times popfem's"
        print(f"py-pde, stepping alone: {cells}² cells, error {error:.2e}, {timing}")


if __name__ == "__main__":
    main()
