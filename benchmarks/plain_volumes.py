"""The case of landscape.py by finite volumes on the pixels. It needs only rasterio, SciPy and PyAMG.

`python plain_volumes.py FILE REPEATS` prints, for each solver, its best time with reading included, and its total.
"""

import json
import sys
from collections.abc import Callable

import numpy as np
import pyamg
import rasterio
from scipy import sparse
from scipy.sparse.linalg import splu
from timing import best_time

#: By class, from 1. Lengths are in km.
DIFFUSION, MORTALITY, SOURCE = np.array([[0.2, 2, 6], [0.05, 0.6, 0.6], [1, 0, 0]])
#: Multigrid stops at this residual, which is just enough for a total within 1e-3.
RESIDUAL = 1e-2

type Solver = Callable[[sparse.csr_array, np.ndarray], np.ndarray]


def total(path: str, solve: Solver) -> float:
    """With c = D u, the steady state obeys −Δc + (b/D) c = f."""
    with rasterio.open(path) as file:
        classes, size = file.read(1).ravel() - 1, file.res[0] / 1000
        down, along = (_second_differences(count) / size**2 for count in file.shape)
    matrix = sparse.kronsum(along, down, format="csr") + sparse.diags_array((MORTALITY / DIFFUSION)[classes])
    return float(solve(matrix, SOURCE[classes]) @ (1 / DIFFUSION)[classes] * size**2)


def _second_differences(count: int) -> sparse.sparray:
    return sparse.diags_array(
        [-1.0, np.r_[1, np.full(count - 2, 2.0), 1], -1.0], offsets=[-1, 0, 1], shape=(count,) * 2
    )


SOLVERS: dict[str, Solver] = {
    "PyAMG, classical": lambda a, b: pyamg.ruge_stuben_solver(a).solve(b, tol=RESIDUAL, accel="cg"),
    "PyAMG, aggregation": lambda a, b: pyamg.smoothed_aggregation_solver(a).solve(b, tol=RESIDUAL, accel="cg"),
    "SuperLU": lambda a, b: splu(a.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(b),
}

if __name__ == "__main__":
    found = {}
    for name, solver in SOLVERS.items():
        totals: list[float] = []
        seconds = best_time(lambda: totals.append(total(sys.argv[1], solver)), int(sys.argv[2]))  # noqa: B023
        found[name] = seconds, totals[-1]
    print(json.dumps(found))
