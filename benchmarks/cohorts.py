"""Ages and space: the time to an accuracy on the ``reserve`` example, and a case on a line.

Each time is that of a warm ``popfem.run`` with the growth rate, without pictures and without an estimate of the error.
"""

from pathlib import Path
from typing import Any

import popfem

ROOT = Path(__file__).resolve().parents[1]
#: The reserve's total, extrapolated from elements of degree 3 with 80 and 160 age cells.
TRUTH = 1959.8
LINE = {
    "model": "age-dispersal",
    "age": {"max": 10, "cells": 100},
    "mesh": {"shape": "interval", "x": [0, 50], "cells": 100},
    "rates": {"diffusion": 1.5, "mortality": "0.1 + 0.02*a", "fertility": "where(a > 2, 0.6, 0)"},
    "boundary": {"rest": {"u": 0}},
    "initial": {"u": "exp(-a - (x - 25)^2 / 20)"},
    "time": {"end": 10},
}


def timed(case: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The summary of a run whose forms are compiled."""
    settings = settings | {"output.error": False}
    popfem.run(case, settings | {"time.end": 0.5})
    return popfem.run(case, settings).summary


def main() -> None:
    """Print a line for each run."""
    summary = timed(ROOT / "examples" / "reserve.toml", {})
    print(f"reserve: error {abs(summary['total'] / TRUTH - 1):.1e}, {summary['seconds']:.1f} s")
    variants = {"plain": {}, "diffusion by age": {"rates.diffusion": "1 + a"}}
    for name, settings in (variants | {"crowded": {"rates.mortality": "0.1 + 0.02*P"}}).items():
        print(f"100 steps of 100 ages on 201 nodes, {name}: {timed(LINE, settings)['stages']['solve']:.2f} s")


if __name__ == "__main__":
    main()
