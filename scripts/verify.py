"""Prints the tables of docs/verification.md, and fails if a result is out of bounds. `make verify` runs it."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import integrate, optimize, special

import popfem
from popfem.examples import CATALOGUE, EXAMPLES
from popfem.runtime.parallel import is_root

type Row = tuple[list[str], bool]  # the cells, and whether the result is within bounds

LETHAL = {"rest": {"u": 0}}
RECTANGLE = {"shape": "rectangle", "x": [0, 2], "y": [0, 1], "cells": [8, 4]}
DISC = {"shape": "disc", "radius": 1.5, "size": 0.4}


def dispersal(mesh: dict[str, Any], rates: dict[str, Any], **tables: Any) -> dict[str, Any]:
    """A dispersal case."""
    return {"model": "dispersal", "mesh": mesh, "rates": rates, **tables}


def manufactured(mesh: dict[str, Any], degree: int, u: str = "2 + sin(2*x + y)", **tables: Any) -> dict[str, Any]:
    """Every term of the dispersal equation, with the source that makes u a solution."""
    rates = {"diffusion": "1 + u/3", "drift": [0.7, "-x/2"], "growth": 0.9, "capacity": 4, "mortality": 0.3}
    exact = {"u": u, "manufacture": True}
    return dispersal(mesh, rates, boundary={"rest": {"u": u}}, exact=exact, method={"degree": degree}, **tables)


def orders() -> Iterator[Row]:
    """Convergence to exact solutions."""
    in_time, quadrilaterals = "2 + (x + y^2) * sin(3*t) / 3", RECTANGLE | {"cell": "quadrilateral"}
    cohorts = {
        "model": "age-dispersal",
        "mesh": {"shape": "interval", "x": [0, 2], "cells": 12},
        "age": {"max": 1, "cells": 5},
        "rates": {"diffusion": "0.3 + a", "mortality": "0.5 + a*x", "fertility": "2 / (1 - exp(-2))"},
        "exact": {"u": "exp(-2*a) * (2 + cos(pi*x) * cos(t))", "manufacture": True},
        "time": {"end": 1},
    }
    studies: list[tuple[str, Any, dict[str, Any], str, float, float]] = [
        ("Triangles, degree 1", manufactured(RECTANGLE, 1), {}, "cells", 2, 1e-3),
        ("Triangles, degree 2", manufactured(RECTANGLE, 2), {}, "cells", 3, 1e-5),
        ("Quadrilaterals, degree 3", manufactured(quadrilaterals, 3), {}, "cells", 4, 1e-8),
        ("Curved triangles, degree 4", manufactured(DISC, 4), {}, "cells", 5, 1e-9),
        ("TR-BDF2", manufactured(RECTANGLE, 2, in_time, time={"end": 1, "step": 0.1}), {}, "step", 2, 1e-5),
        ("θ = 1", manufactured(RECTANGLE, 2, in_time, time={"end": 1, "step": 0.05, "theta": 1}), {}, "step", 1, 1e-3),
        ("A √d layer, mapped", CATALOGUE["problem-1d-4"], {"method.layer": "mapped"}, "cells", 3, 1e-6),
        ("A √d layer, special basis", CATALOGUE["problem-2d-6"], {"method.layer": "special-basis"}, "cells", 3, 1e-6),
        ("Ages, degree 2", EXAMPLES["unbounded-mortality"], {"method.degree": 2}, "cells", 3, 1e-8),
        ("Ages and space", cohorts, {}, "cells", 3, 1e-4),
    ]
    for name, case, settings, vary, order, size in studies:
        summary = popfem.converge(case, settings, vary=vary).summary
        errors, seen = summary["errors"], summary["orders"][-1]
        cells = [name, f"{errors[0]:.1e}", f"{errors[-1]:.1e}", f"{seen:.2f}", f"{order:g}"]
        yield cells, abs(seen - order) < 0.2 and errors[-1] < size


def _verhulst_by_shooting(diffusion: float, growth: float, capacity: float, radius: float) -> float:
    """The total on a disc with a lethal rim, from the radial equation."""

    def at_rim(centre: float) -> np.ndarray:
        def slopes(r: float, y: np.ndarray) -> list[float]:
            return [y[1] / r, -r * growth * y[0] * (1 - y[0] / capacity) / diffusion, 2 * np.pi * r * y[0]]

        return integrate.solve_ivp(slopes, (1e-9, radius), [centre, 0, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]

    return float(at_rim(optimize.brentq(lambda centre: at_rim(centre)[0], 0.1 * capacity, capacity, xtol=1e-13))[2])


def values() -> Iterator[Row]:
    """Single figures, against closed forms and other methods."""
    quartic = {"boundary": LETHAL, "method": {"degree": 4}}
    patch = dispersal(DISC | {"size": 0.15}, {"diffusion": 2, "growth": 9, "capacity": 30}, **quartic)
    river = dispersal(
        {"shape": "interval", "x": [0, 50]}, {"diffusion": 0.5, "drift": 1.2, "growth": 2, "capacity": 7}, **quartic
    )
    fed = dispersal(
        {"shape": "disc", "radius": 8, "size": 3},
        {"diffusion": 2.5, "mortality": 0.4},
        boundary=LETHAL,
        point_source=[{"at": [0, 0], "rate": 70}],
        method={"tolerance": 1e-6},
    )
    released = dispersal(
        {"shape": "interval", "x": [-20, 20]},
        {"diffusion": 1.5, "drift": 0.8, "mortality": 0.2},
        release=[{"at": 0, "count": 40}],
        time={"end": 2, "tolerance": 1e-7},
        method={"degree": 4},
        output={"probes": [1.6]},
    )
    lotka = {"model": "age", "age": {"max": 5}, "rates": {"mortality": 0.3, "fertility": 1.1}}
    rate = optimize.brentq(lambda r: 1.1 * -np.expm1(-5 * (r + 0.3)) / (r + 0.3) - 1, 0.1, 2, xtol=1e-15)
    checks: list[tuple[str, str, Any, str, float, float]] = [
        (
            "Growth rate on a lethal disc",
            "Bessel's zero",
            patch,
            "growth_rate",
            9 - 2 * (special.jn_zeros(0, 1)[0] / 1.5) ** 2,
            1e-8,
        ),
        ("Verhulst's total there", "Shooting", patch, "total", _verhulst_by_shooting(2, 9, 30, 1.5), 1e-8),
        (
            "Growth rate in a long river",
            "Closed form",
            river,
            "growth_rate",
            2 - 1.2**2 / 2 - 0.5 * (np.pi / 50) ** 2,
            1e-6,
        ),
        (
            "Total round a point source, to 1e-6",
            "Bessel functions",
            fed,
            "total",
            175 * (1 - 1 / special.i0(3.2)),
            1e-6,
        ),
        (
            "Peak after a release in a wind",
            "Gaussian",
            released,
            "probes",
            40 * np.exp(-0.4) / np.sqrt(12 * np.pi),
            1e-6,
        ),
        ("Growth rate with ages", "Euler-Lotka, in closed form", lotka, "growth_rate", rate, 1e-12),
    ]
    for name, against, case, key, known, bound in checks:
        found = float(np.ravel(popfem.run(case).summary[key])[0])
        error = abs(found / known - 1)
        yield [name, against, f"{known:.9g}", f"{error:.0e}" if error > 1e-12 else "below 1e-12"], error < bound


def main() -> None:
    """Print both tables in Markdown."""
    tables = (
        (["Study", "First error", "Last error", "Last order", "Theory"], orders()),
        (["Quantity", "Against", "Value", "Relative error"], values()),
    )
    failed = []
    for headings, rows in tables:
        lines = [f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"]
        for cells, passed in rows:
            lines.append(f"| {' | '.join(cells)} |")
            failed += [] if passed else [cells[0]]
        if is_root():
            print("\n".join(lines), end="\n\n")
    sys.exit(f"Out of bounds: {'; '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
