"""Thresholds, branches and fits."""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

import popfem
from study.barriers import culled
from study.problem import LETHAL, Answer, Problem, Table, dispersal, draw, interval, written


def least_cull(random: np.random.Generator) -> Problem:
    """The rate of culling that lets a given number through."""
    problem, stripes, scale = culled(random, in_plane=False)
    cull = stripes.mortality[1]
    outflow = -scale * float(stripes.solved()[1][-1])

    def ask(case: Table, settings: Table | None) -> Table:
        return popfem.threshold(case, "c", cull / 7, 3 * cull, settings, target={"balance.edges.right": outflow})

    coarse = {"mesh.size": stripes.cuts[-1] / 80}
    return replace(
        problem, name="least-cull", coarse=coarse, truth=lambda: Answer(more={"threshold.value": cull}), ask=ask
    )


def washout(random: np.random.Generator) -> Problem:
    """The current that washes a population out of a reach."""
    length, diffusion = draw(random, 1, 1e4), draw(random, 0.01, 100)
    growth = diffusion * (np.pi / length) ** 2 * draw(random, 5, 200)
    current = 2 * np.sqrt(diffusion * (growth - diffusion * (np.pi / length) ** 2))
    case = dispersal(interval(0, length), {"diffusion": diffusion, "growth": growth, "drift": "v"}, [], boundary=LETHAL)

    def ask(case: Table, settings: Table | None) -> Table:
        return popfem.threshold(case, "v", current / 5, 2 * current, set=settings)

    coarse, case["parameters"] = {"mesh.cells": 30, "method.degree": 1}, {"v": 1}
    case["parameters"] = {"v": 1}
    return Problem("washout", case, coarse, lambda: Answer(more={"threshold.value": current}), ask)


def runaway(random: np.random.Generator) -> Problem:
    """Bratu's fold, past which a source that rises with the density has no steady state."""
    length, diffusion, unit = draw(random, 0.1, 1e3), draw(random, 0.01, 100), draw(random, 0.01, 1e4)
    root = optimize.brentq(lambda z: z * np.tanh(z) - 1, 1, 2, xtol=1e-14)
    fold = 8 * (root / np.cosh(root)) ** 2 * diffusion * unit / length**2
    rates = {"diffusion": diffusion, "source": f"q*exp(u/{unit})"}
    case = dispersal(interval(0, length), rates, [], boundary=LETHAL, parameters={"q": fold / 2})

    def ask(case: Table, settings: Table | None) -> Table:
        return popfem.branch(case, "q", fold / 2, 1.3 * fold, set=settings)

    coarse = {"mesh.cells": 4, "method.degree": 1}
    return Problem("runaway", case, coarse, lambda: Answer(more={"points.1.value": fold}), ask)


def pollen(random: np.random.Generator) -> Problem:
    """A fit of two parameters to pollen round a stand of trees, with lognormal noise."""
    radius, diffusion = draw(random, 5, 500), draw(random, 0.5, 3)
    places = radius * np.linspace(1.2, 7, 10)

    def logarithm(point: np.ndarray) -> np.ndarray:
        decay = np.exp(-point[0] / 2) / radius

        def shape(r: np.ndarray | float) -> np.ndarray:
            mirror = special.k0(9 * radius * decay) / special.i0(9 * radius * decay)
            return np.asarray(special.k0(decay * r) - mirror * special.i0(decay * r))

        return np.asarray(point[1] + np.log(shape(places) / shape(radius)))

    seen = logarithm(np.log([diffusion / 4, 800])) + random.normal(0, 0.2, len(places))
    angles = random.uniform(0, 2 * np.pi, len(places))
    rows = np.c_[places * np.cos(angles), places * np.sin(angles), np.exp(seen)]
    samples = written("x,y,value\n" + "".join(f"{x},{y},{value}\n" for x, y, value in rows), ".csv")

    def truth() -> Answer:
        best = optimize.least_squares(lambda point: logarithm(point) - seen, [0, 6], xtol=1e-14, ftol=1e-14).x
        return Answer(error=1e-7, more={"fit.D.value": np.exp(best[0]), "fit.U.value": np.exp(best[1])})

    mesh = {"shape": "disc", "radius": 9 * radius, "holes": [{"centre": [0, 0], "radius": radius}]}
    case = dispersal(mesh, {"diffusion": f"D*{radius**2}", "mortality": 1}, [], parameters={"D": 1, "U": 100})
    case["boundary"] = {"rim": {"u": 0}, "rest": {"u": "U"}}
    case["fit"] = {"parameters": {"D": [0.05, 20], "U": [1, 1e5]}, "noise": "lognormal", "samples": {"file": samples}}

    def ask(case: Table, settings: Table | None) -> Table:
        return popfem.fit(case, settings, profiles=False).summary

    return Problem("pollen", case, {"mesh.size": radius}, truth, ask)


FAMILIES = (least_cull, washout, runaway, pollen)
