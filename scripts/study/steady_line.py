"""Steady dispersal on an interval."""

import numpy as np

from study.problem import LETHAL, Answer, Problem, dispersal, interval
from study.volumes import Line


def thin_layers() -> Problem:
    """Seed rain on 3 km between lethal roads, which are felt for 1.4 m. Metres and days."""
    length, diffusion, mortality, source, probes = 3000, 0.08, 0.04, 12, [0.7, 4, 1500]
    reach = np.sqrt(diffusion / mortality)

    def truth() -> Answer:
        plateau = source / mortality
        return Answer(plateau * (length - 2 * reach), -plateau * np.expm1(-np.array(probes) / reach))

    rates = {"diffusion": diffusion, "mortality": mortality, "source": source}
    case = dispersal(interval(0, length), rates, probes, boundary=LETHAL)
    return Problem("thin-layers", case, {"mesh.cells": 150}, truth)


def fast_river() -> Problem:
    """Larvae carried 40 km to a lethal weir, at a Péclet number of 4,000. Metres and days."""
    length, diffusion, drift, mortality, inflow, probes = 40_000, 9e4, 9000, 0.5, 250, [5000, 39_000, 39_990]

    def truth() -> Answer:
        slow, fast = (drift + np.array([-1, 1]) * np.sqrt(drift**2 + 4 * diffusion * mortality)) / (2 * diffusion)
        x, last = np.array(probes), np.exp(slow * length)
        values = np.exp(slow * x) - last * np.exp(fast * (x - length))
        return Answer(inflow * ((last - 1) / slow - last / fast), inflow * values, error=1e-11)

    rates = {"diffusion": diffusion, "drift": drift, "mortality": mortality}
    case = dispersal(interval(0, length), rates, probes, boundary={"left": {"u": inflow}, "right": {"u": 0}})
    return Problem("fast-river", case, {"mesh.cells": 60, "method.degree": 1}, truth)


def narrow_refuge() -> Problem:
    """A refuge of 200 m in 8 km of hostile ground, barely wide enough to persist. Metres and years."""
    probes = [4000, 4150]

    def reaction(u: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        return np.where(abs(x - 4000) < 100, 0.8 * u * (1 - u / 0.03), -2.5 * u)

    line = Line(8000, lambda x: 6800, reaction)
    refuge = {"where": "3900 < x < 4100", "growth": 0.8, "capacity": 0.03, "mortality": 0}
    case = dispersal(interval(0, 8000), {"diffusion": 6800, "mortality": 2.5}, probes, habitat={"refuge": refuge})
    return Problem(
        "narrow-refuge", case, {"mesh.cells": 80}, lambda: line.answer(2400, lambda x: 0.03, [0, 3e3], probes)
    )


def river_reach() -> Problem:
    """Verhulst growth against a current that almost washes it out of a reach with lethal ends. Kilometres and years."""
    probes = [20, 27, 29.5]
    line = Line(30, lambda x: 1.5, lambda u, x, t: 3 * u * (1 - u / 800), drift=4, lethal=(True, True))
    rates = {"diffusion": 1.5, "drift": 4, "growth": 3, "capacity": 800}
    case = dispersal(interval(0, 30), rates, probes, boundary=LETHAL)
    coarse = {"mesh.cells": 60, "method.degree": 1}
    return Problem("river-reach", case, coarse, lambda: line.answer(1200, lambda x: 800, [0, 2e3], probes))


def crowded_strip() -> Problem:
    """Diffusion in proportion to u between lethal edges: the density is half an ellipse. Metres and days."""
    half, crowding, source, probes = 150, 0.6, 0.02, [0, 140, 149.5]
    slope = np.sqrt(source / crowding)

    def truth() -> Answer:
        return Answer(slope * np.pi * half**2 / 2, slope * np.sqrt(half**2 - np.square(probes)))

    case = dispersal(interval(-half, half), {"diffusion": f"{crowding} * u", "source": source}, probes, boundary=LETHAL)
    return Problem("crowded-strip", case, {"mesh.cells": 12, "method.layer": "none"}, truth)


PROBLEMS = (thin_layers(), fast_river(), narrow_refuge(), river_reach(), crowded_strip())
