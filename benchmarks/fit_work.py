"""The linear solves and factorisations of fits with many parameters, by the tangents and by the adjoint.

Mortality is log-linear in a series of cosines, whose coefficients are fitted from zero to 400 noisy samples. The
adjoint is forced on, and then off, whatever their number. Nothing is timed, so the counts hold on any machine.
"""

import itertools
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import popfem
from popfem.problems.lowering import lower
from popfem.runtime.stack import load_dolfinx

MODES = sorted(itertools.product(range(12), repeat=2), key=lambda mode: np.hypot(*mode))
SAMPLES = 400
WORK: Counter[str] = Counter()


def case_of(count: int, in_time: bool, file: Path, values: np.ndarray | float = 1.0, cells: int = 8) -> Any:
    """The case with so many parameters, whose samples have these values and are written to this file."""
    x, y = np.random.default_rng(0).uniform(0.02, 0.98, (2, SAMPLES))
    columns = {"x": x, "y": y, "value": values + 0 * x} | (
        {"t": np.resize(np.arange(1, 6) * 0.3, SAMPLES)} if in_time else {}
    )
    np.savetxt(file, np.transpose(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    terms = {f"b{index}": f"cos({i}*pi*x)*cos({j}*pi*y)" for index, (i, j) in enumerate(MODES[:count])}
    mortality = "exp(" + " + ".join(f"{name}*{term}" for name, term in terms.items()) + ")"
    case = {
        "model": "dispersal",
        "parameters": dict.fromkeys(terms, 0.0),
        "mesh": {"shape": "rectangle", "x": [0, 1], "y": [0, 1], "cells": cells},
        "rates": {"diffusion": 0.02, "mortality": mortality, "growth": 3, "capacity": 20},
        "boundary": {"left": {"influx": 2}},
        "fit": {"samples": {"file": file}, "parameters": {name: [-2, 2] for name in terms}},
    }
    return popfem.load(case | ({"initial": {"u": "2 + 5*exp(-20*x^2)"}, "time": {"end": 1.5}} if in_time else {}))


def watch() -> None:
    """Count from now on."""
    from popfem.problems.spatial.prediction import DispersalPredictor
    from popfem.solvers.linear_solver import LinearSolver
    from popfem.solvers.system import System

    def count(kind: type, method: str, key: str) -> None:
        plain = getattr(kind, method)
        setattr(kind, method, lambda *given: WORK.update([key]) or plain(*given))

    def assigned(system: System, name: str, value: Any) -> None:
        WORK["factorisations"] += name == "factorisations" and value > 0
        object.__setattr__(system, name, value)

    count(DispersalPredictor, "__call__", "Jacobians")
    count(DispersalPredictor, "taped", "gradients")
    count(LinearSolver, "note_solve", "solves")
    System.__setattr__ = assigned


def tell(what: str) -> None:
    """Print the work since the last call."""
    print(f"  {what}: " + ", ".join(f"{count:,} {key}" for key, count in sorted(WORK.items()) if count), flush=True)
    WORK.clear()


def main(counts: list[int]) -> None:
    """Print the work with these numbers of parameters."""
    load_dolfinx()
    from popfem.analyses.fitting import inference, profiles, search
    from popfem.analyses.fitting.estimate import open_misfit

    watch()
    with tempfile.TemporaryDirectory() as scratch:
        for count, in_time in itertools.product(counts, (True, False)):
            print(f"{count} parameters, {'in time' if in_time else 'steady'}")
            random, file = np.random.default_rng(2), Path(scratch, "s.csv")
            truth = np.r_[0.6, 0.3 * random.normal(size=count - 1) / np.arange(2, count + 1) ** 0.25]
            with open_misfit(lower(case_of(count, in_time, file))) as misfit:
                values = misfit(misfit.point(truth)).expected + random.normal(0, 0.1, SAMPLES)
            for route, pays in {"tangents": np.inf, "adjoint": 0}.items() if in_time else [("tangents", np.inf)]:
                with (
                    open_misfit(lower(case_of(count, in_time, file, values))) as misfit,
                    patch.object(search, "_ADJOINT_PAYS", pays),
                ):
                    WORK.clear()
                    best = search.minimise(misfit, np.zeros(count)).best
                    tell(f"{route}, the search")
                    profiles.profile(misfit, best, inference.uncertainty(misfit, best), 0, route == "adjoint")
                    tell(f"{route}, one profile")


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [4, 16, 40])
