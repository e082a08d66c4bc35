"""The two eigenvalue iterations that popfem has of its own, against SLEPc's Krylov-Schur method in their places.

Each case is timed whole, both ways, after a run that compiles its forms.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from sweep import RESERVE

import popfem
from popfem.runtime.stack import load_dolfinx

load_dolfinx()

from popfem.solvers.operators import Operator, dominant_mode  # noqa: E402

LARGE = {"mesh.cells": [512, 256], "output.growth_rate": True, "output.error": False}
TIDE = {
    "model": "dispersal",
    "seasons": {"period": 0.01},
    "mesh": {"shape": "rectangle", "x": [0, 6], "y": [0, 4], "cells": [24, 16]},
    "rates": {"diffusion": 0.3, "drift": ["30*sin(200*pi*t)", 0], "growth": "exp(-(x - 2)^2)"},
    "boundary": {"rest": {"u": 0}},
    "initial": {"u": 1},
    "time": {"end": 0.01},
    "output": {"error": False},
}


def by_krylov_schur(operator: Operator, start: np.ndarray, *_: object) -> tuple[float, np.ndarray, float]:
    """What ``leading_multiplier`` returns."""
    return dominant_mode(operator, start, shared=True)


def on_multigrid() -> float:
    """The growth rate with half a million unknowns."""
    return float(popfem.run(Path(__file__).with_name("invasion.toml"), LARGE).summary["growth_rate"])


def in_a_sweep() -> float:
    """The last growth rate of a sweep."""
    return float(popfem.sweep(RESERVE, {"wind": np.linspace(0.1, 2.5, 60)})["rows"][-1]["growth_rate"])


def under_a_tide() -> float:
    """Floquet's growth rate, where little happens in a period."""
    return float(popfem.run(TIDE).summary["growth_rate"])


#: Each case, and what to replace so that SLEPc does the work. Where inverse iteration gives nothing, SLEPc follows.
CASES: dict[Callable[[], float], dict[str, Any]] = {
    on_multigrid: {"invasion.inverse_iteration": lambda *_: None},
    in_a_sweep: {"warm.inverse_iteration": lambda *_: None},
    under_a_tide: {"floquet.leading_multiplier": by_krylov_schur},
}


def timed(solve: Callable[[], float], replaced: dict[str, Any]) -> tuple[float, float]:
    """The seconds and the growth rate."""
    with ExitStack() as stack:
        for name, stand_in in replaced.items():
            stack.enter_context(patch(f"popfem.problems.spatial.{name}", stand_in))
        began, rate = time.perf_counter(), solve()
    return time.perf_counter() - began, rate


def main() -> None:
    """Print both times, their ratio and both answers."""
    for solve, replaced in CASES.items():
        solve()
        (own, rate), (slepc, other) = timed(solve, {}), timed(solve, replaced)
        print(
            f"{solve.__name__}: {own:.1f} s, and {slepc:.1f} s with SLEPc, ratio {slepc / own:.1f}; "
            f"growth rates {rate:.7g} and {other:.7g}",
            flush=True,
        )


if __name__ == "__main__":
    main()
