"""A sweep of 100 steady runs against a Python loop over popfem.run. The target is at least 5 times faster.

Both use the default settings, and so give every figure an error. The largest difference between their answers is
printed as a share of the errors that they state. Give another number of runs as the argument.
"""

import sys
import time
from typing import Any

import numpy as np

import popfem

PATCH = {
    "model": "dispersal",
    "parameters": {"r": 0.4},
    "mesh": {"shape": "disc", "radius": 10},
    "rates": {"diffusion": 3, "growth": "r", "capacity": 5},
    "boundary": {"rim": {"u": 0}},
}
RESERVE = {
    "model": "dispersal",
    "parameters": {"wind": 0.5},
    "mesh": {"shape": "rectangle", "x": [0, 30], "y": [0, 20]},
    "rates": {"diffusion": 2, "drift": ["wind", 0], "mortality": 0.3},
    "habitat": {"reserve": {"where": "(x - 12)^2 + (y - 10)^2 < 36", "growth": 0.8, "capacity": 40, "mortality": 0}},
    "boundary": {"rest": {"u": 0}},
}
SWEEPS: dict[str, tuple[dict[str, Any], str, float, float]] = {
    "growth in a disc": (PATCH, "r", 0.1, 0.5),
    "wind over a reserve": (RESERVE, "wind", 0.1, 2.5),
}


def main(count: int) -> None:
    """Print both times and their ratio for each case, after a short sweep that compiles the forms."""
    for title, (case, name, low, high) in SWEEPS.items():
        values = np.linspace(low, high, count).tolist()
        popfem.sweep(case, {name: np.linspace(low, high, 11)})
        began = time.perf_counter()
        rows = popfem.sweep(case, {name: values})["rows"]
        between = time.perf_counter()
        singles = [popfem.run(case, {f"parameters.{name}": value}).summary for value in values]
        swept, looped = between - began, time.perf_counter() - between
        gap = max(
            abs(row["total"] / one["total"] - 1) / (row["total_error"] + one["total_error"])
            for row, one in zip(rows, singles, strict=True)
            if one["total"]
        )
        print(
            f"{title}: {count} runs take {swept:.1f} s as a sweep and {looped:.1f} s in a loop, ratio "
            f"{looped / swept:.1f}; the totals differ by {gap:.2g} of their errors",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
