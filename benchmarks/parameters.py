"""What an iteration of a fit costs with ten parameters, as a multiple of its cost with one. The target is at most 3.

Mortality is log-linear in nine covariates. The same case is fitted for its intercept alone, and for all ten
coefficients. An iteration is one solve with its derivatives, and it is timed by the processor's clock.

Then, in time and with up to 40 coefficients, an iteration by the tangents is set beside one by the adjoint. The ratio
should be near the predictor's ``advantage``, by which a fit chooses between them.
"""

import itertools
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import popfem
from popfem.problems.lowering import lower
from popfem.runtime.stack import load_dolfinx

COVARIATES = ["1", "x", "y", "x*y", "x^2", "y^2", "sin(5*x)", "cos(4*y)", "sin(3*x*y)", "exp(-x)"]
NAMES = [f"b{index}" for index in range(len(COVARIATES))]
MODES = sorted(itertools.product(range(12), repeat=2), key=lambda mode: np.hypot(*mode))
LOGISTIC = {"growth": 3, "capacity": 20}
KINDS = {
    "steady, linear": ({}, None),
    "steady, logistic": (LOGISTIC, None),
    "in time, linear": ({}, {"end": 1.5}),
    "in time, logistic": (LOGISTIC, {"end": 1.5}),
    "fixed steps, linear": ({}, {"end": 1.5, "step": 0.03}),
    "fixed steps, logistic": (LOGISTIC, {"end": 1.5, "step": 0.03}),
}


def iteration_seconds(case: dict[str, Any], names: list[str], repeats: int) -> float:
    """The least time of an iteration, after one that compiles."""
    from popfem.analyses.fitting.estimate import open_misfit

    times = []
    with open_misfit(lower(popfem.load(case, {"fit.parameters": {name: [-2, 2] for name in names}}))) as misfit:
        for step in range(repeats + 1):
            point, began = misfit.point(np.full(len(names), 0.1)), time.process_time()
            point[0] += 0.05 * step
            misfit(point)
            times.append(time.process_time() - began)
    return min(times[1:])


def case_of(count: int, file: Path, cells: int, events: list[dict[str, Any]]) -> Any:
    """A run whose mortality is log-linear in so many cosines. Its samples are written to this file."""
    x, y = np.random.default_rng(0).uniform(0.02, 0.98, (2, 400))
    columns = {"x": x, "y": y, "value": 1 + 0 * x, "t": np.resize(np.arange(1, 6) * 0.3, len(x))}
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
    return popfem.load(case | {"initial": {"u": "2 + 5*exp(-20*x^2)"}, "time": {"end": 1.5}, "event": events})


def adjoint_ratio(case: Any) -> str:
    """The least times of an iteration by the tangents and of one by the adjoint, after those that compile."""
    from popfem.analyses.fitting.estimate import open_misfit

    times = np.zeros((2, 3))
    with open_misfit(lower(case)) as misfit:
        for route, step in np.ndindex(times.shape):
            began = time.process_time()
            (misfit, misfit.by_adjoint)[route](misfit.point(np.full(len(misfit.names), 0.01 * (1 + step))))
            times[route, step] = time.process_time() - began
    tangents, adjoint = times[:, 1:].min(axis=1)
    return f"{tangents:.3f} s and {adjoint:.3f} s, ratio {tangents / adjoint:.2f}, expected {misfit.advantage:.2f}"


def main(sizes: list[int]) -> None:
    """Print the times and their ratio, on squares with these numbers of cells a side."""
    load_dolfinx()
    mortality = "exp(" + " + ".join(f"{name}*{term}" for name, term in zip(NAMES, COVARIATES, strict=True)) + ")"
    with tempfile.TemporaryDirectory() as scratch:
        samples = np.random.default_rng(0).uniform(0.05, 0.95, (100, 3))
        np.savetxt(file := Path(scratch, "s.csv"), samples, delimiter=",", header="x,y,value", comments="")
        for cells in sizes:
            for kind, (rates, span) in KINDS.items():
                case = {
                    "model": "dispersal",
                    "parameters": dict.fromkeys(NAMES, 0.1),
                    "mesh": {"shape": "rectangle", "x": [0, 1], "y": [0, 1], "cells": cells},
                    "rates": {"diffusion": 0.05, "mortality": mortality, **rates},
                    "boundary": {"left": {"influx": 2}},
                    "initial": span and {"u": "5*exp(-20*x^2)"},
                    "time": span,
                    "fit": {"samples": {"file": file}},
                }
                one, ten = (iteration_seconds(case, names, 2 if span else 5) for names in (NAMES[:1], NAMES))
                print(f"{cells} cells a side, {kind}: {one:.3f} s and {ten:.3f} s, ratio {ten / one:.2f}", flush=True)
            for events, count in itertools.product(([], [{"times": [0.7], "multiply": 0.5}]), (4, 16, 40)):
                found = adjoint_ratio(case_of(count, Path(scratch, "many.csv"), cells, events))
                print(f"{cells} cells a side, {len(events)} events, {count} by tangents and by the adjoint: {found}")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [16, 48])
