"""Ages and space: 50 ages, 20,000 unknowns and 100 steps. Run it with ``mpirun -n 2``."""

import popfem
from popfem.runtime.parallel import is_root, largest

CASE = {
    "model": "age-dispersal",
    "age": {"max": 10, "cells": 50},
    "mesh": {"shape": "rectangle", "x": [0, 50], "y": [0, 50], "cells": 70},
    "rates": {"mortality": "0.1 + 1 / (10 - a)", "fertility": "where(a > 2, 0.6, 0)"},
    "boundary": {"rest": {"u": 0}},
    "initial": {"u": "exp(-a - ((x - 25)^2 + (y - 25)^2) / 20)"},
    "time": {"end": 20},
    "output": {"error": False},
}


def main() -> None:
    """Print the whole time, and the march against its bare triangular solves."""
    popfem.run(CASE, {"rates.diffusion": "1 + a", "mesh.cells": 4, "time.end": 1})
    from popfem.solvers.columns import ColumnSolver

    for name, diffusion in (("one operator", "1"), ("one operator for each age", "1 + a")):
        whole = popfem.run(CASE, {"rates.diffusion": diffusion}).summary
        ColumnSolver.solving_seconds = 0.0
        march = popfem.run(CASE, {"rates.diffusion": diffusion, "output.growth_rate": False}).summary["stages"]["solve"]
        ratio = march / largest(ColumnSolver.solving_seconds)
        if is_root():
            print(
                f"{name}: {whole['seconds']:.1f} s with the growth rate; the march {march:.1f} s, "
                f"{ratio:.2f} times its solves"
            )


if __name__ == "__main__":
    main()
