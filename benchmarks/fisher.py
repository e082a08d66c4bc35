"""A Fisher invasion in two dimensions to an L2 error of 1e-4: popfem beside py-pde and FiPy, if installed.

The front is Ablowitz and Zeppetella's wave, crossing the square [0, 30]² at an angle until t = 6. Each program
refines until it meets the error, and is then timed warm on one core.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import best_time

import popfem
from popfem.cases.formulas import Formula

SIDE, END, TARGET = 30, 6, 1e-4
WAVE = "(1 + exp((0.8*x + 0.6*y - 12) / sqrt(6) - 5*t/6))**(-2)"
type Solve = Callable[[], float]  # solves, and returns the error


def exact(x: Any, y: Any, time: float) -> np.ndarray:
    """The wave."""
    return np.array(Formula.of(WAVE)({"x": x, "y": y, "t": time}))


def with_popfem(cells: int) -> Solve:
    """Degree 6 quadrilaterals and adaptive steps; the time includes meshing and measuring the error."""
    case = {
        "model": "dispersal",
        "mesh": {"shape": "rectangle", "x": [0, SIDE], "y": [0, SIDE], "cells": cells, "cell": "quadrilateral"},
        "rates": {"diffusion": 1, "growth": 1, "capacity": 1},
        "boundary": {"rest": {"u": WAVE}},
        "time": {"end": END, "save": []},
        "method": {"degree": 6},
        "exact": {"u": WAVE},
    }
    return lambda: popfem.run(case, {"output.error": False}).summary["error_l2"]


def with_py_pde(cells: int, reuse: bool = False) -> Solve:
    """Finite differences with Runge-Kutta steps at their stability limit. ``reuse`` compiles only once."""
    import pde

    grid = pde.CartesianGrid([[0, SIDE]] * 2, cells)
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    equation = pde.PDE({"u": "laplace(u) + u * (1 - u)"}, bc={"value_expression": WAVE})
    step = END / np.ceil(END / (0.33 * (SIDE / cells) ** 2))
    state = pde.ScalarField(grid, exact(x, y, 0))

    def error(field: Any) -> float:
        return float(np.linalg.norm(field.data - exact(x, y, END)) * SIDE / cells)

    if not reuse:
        return lambda: error(equation.solve(state, END, step, solver="runge-kutta", tracker=None))
    stepper = pde.solvers.RungeKuttaSolver(equation).make_stepper(state, step)

    def solve() -> float:
        stepper(field := state.copy(), 0.0, END)
        return error(field)

    return solve


def with_fipy(cells: int) -> Solve:
    """Finite volumes: Crank-Nicolson diffusion, growth extrapolated to the half step, conjugate gradients."""
    import fipy

    def solve() -> float:
        mesh = fipy.Grid2D(nx=cells, ny=cells, dx=SIDE / cells, dy=SIDE / cells)
        steps = cells * 2 // 3
        step, centres, faces = END / steps, mesh.cellCenters.value, mesh.faceCenters.value
        u, known = fipy.CellVariable(mesh, value=exact(*centres, 0)), fipy.CellVariable(mesh)
        edge = fipy.FaceVariable(mesh, value=exact(*faces, 0))
        u.constrain(edge, mesh.exteriorFaces)
        equation = fipy.TransientTerm() == fipy.DiffusionTerm(0.5) + known
        solver, earlier = fipy.LinearPCGSolver(tolerance=1e-10), exact(*centres, -step)
        for index in range(1, steps + 1):
            middle, earlier = 1.5 * u.value - 0.5 * earlier, u.value.copy()
            known.value = 0.5 * u.faceGrad.divergence.value + middle * (1 - middle)
            edge.value = exact(*faces, index * step)
            equation.solve(u, dt=step, solver=solver)
        return float(np.linalg.norm(u.value - exact(*centres, END)) * SIDE / cells)

    return solve


def report(name: str, cells: int, error: float, seconds: float, ours: float, note: str = "") -> None:
    """Print one program's line."""
    print(
        f"{name}: {cells}² cells, error {error:.2e}, {seconds:.3g} s{note}, {seconds / ours:.3g} times popfem's",
        flush=True,
    )


def main() -> None:
    """Time each program that is installed."""
    cells, error = next((cells, error) for cells in range(3, 20) if (error := with_popfem(cells)()) <= TARGET)
    ours = best_time(with_popfem(cells), 3)
    report("popfem", cells, error, ours, ours)
    if importlib.util.find_spec("pde"):
        cells = int(1.01 * 120 * np.sqrt(with_py_pde(120)() / TARGET))  # it is of second order
        stepping = with_py_pde(cells, reuse=True)
        report("py-pde, stepping alone", cells, error := stepping(), best_time(stepping, 2), ours)
        report("py-pde, with its compiling", cells, error, best_time(with_py_pde(cells), 1), ours)
    if importlib.util.find_spec("fipy"):
        # It would take hours. Its work is at least cells² × steps, so scaling from a small run favours it.
        finer = np.sqrt(with_fipy(240)() / TARGET)
        report("FiPy", int(240 * finer), TARGET, best_time(with_fipy(240), 1) * finer**3, ours, " (scaled from 240²)")


if __name__ == "__main__":
    main()
