"""Steady dispersal in the plane, where lethal edges and corners shape the answer."""

import numpy as np
from scipy import optimize, special

from study.problem import LETHAL, Answer, Problem, dispersal, rectangle
from study.volumes import Line


def _fed_sector(radius: float, angle: float, diffusion: float, source: float, probes: list[list[float]]) -> Answer:
    """A uniform source in a lethal sector of more than 180 degrees, as a sine series in the angle."""
    n, opening = np.arange(1, 400_000, 2.0), np.radians(angle)
    order = n * np.pi / opening
    weights = 4 * source * radius**2 / (np.pi * diffusion * n * (order**2 - 4))
    values = []
    for x, y in probes:
        r, theta = np.hypot(x, y) / radius, np.arctan2(y, x) % (2 * np.pi)
        values.append(weights @ ((r**2 - r**order) * np.sin(order * theta)))
    total = radius**2 * weights @ ((1 / 4 - 1 / (order + 2)) * 2 / order)
    zero = optimize.brentq(lambda z: special.jv(order[0], z), 2.4, 3.9, xtol=1e-14)
    return Answer(total, values, -diffusion * (zero / radius) ** 2, error=1e-9)


def headland() -> Problem:
    """A lethal sector of 320 degrees, with a probe beside its re-entrant corner. Metres and days."""
    probes = [[-6, 2], [-250, 90], [100, 200]]
    mesh = {"shape": "sector", "radius": 600, "angle": 320}
    case = dispersal(mesh, {"diffusion": 350, "source": 0.004}, probes, boundary=LETHAL)
    case["output"]["growth_rate"] = True
    return Problem("headland", case, {"mesh.size": 100}, lambda: _fed_sector(600, 320, 350, 0.004, probes))


def fence_end() -> Problem:
    """Half a disc whose straight side turns from lethal to closed, where u goes as √r. Kilometres and years."""
    probes = [[-0.1, 0.05], [-5, 3], [4, 4]]

    def truth() -> Answer:
        mirrored = _fed_sector(12, 360, 25, 300, probes)
        return Answer(mirrored.total / 2, mirrored.probes, mirrored.growth_rate, mirrored.error)

    mesh, edges = {"shape": "sector", "radius": 12, "angle": 180}, {"rim": {"u": 0}, "start": {"u": 0}}
    case = dispersal(mesh, {"diffusion": 25, "source": 300}, probes, boundary=edges)
    case["output"]["growth_rate"] = True
    return Problem("fence-end", case, {"mesh.size": 2, "method.degree": 3}, truth)


def island() -> Problem:
    """Verhulst growth on a disc with a lethal shore. Kilometres and years."""
    line = Line(14, lambda r: 0.9, lambda u, r, t: 0.6 * u * (1 - u / 45), 0, (False, True), lambda r: 2 * np.pi * r)
    rates = {"diffusion": 0.9, "growth": 0.6, "capacity": 45}
    case = dispersal({"shape": "disc", "radius": 14}, rates, [[3, 4], [0, -13.5]], boundary=LETHAL)
    coarse = {"mesh.size": 2.5, "method.degree": 1}
    return Problem("island", case, coarse, lambda: line.answer(280, lambda r: 45, [0, 500], [5, 13.5]))


def marginal_verge() -> Problem:
    """A verge between lethal roads, 0.7% wider than persistence needs, on quadrilaterals. Metres and years."""
    line = Line(20, lambda x: 60, lambda u, x, t: 1.5 * u * (1 - u / 35), lethal=(True, True))
    mesh, edges = rectangle([0, 20], [0, 50]) | {"cell": "quadrilateral"}, {"left": {"u": 0}, "right": {"u": 0}}

    def truth() -> Answer:
        across = line.answer(200, lambda x: 35, [0, 5000], [10, 3])
        return Answer(50 * across.total, across.probes, across.growth_rate, across.error)

    case = dispersal(mesh, {"diffusion": 60, "growth": 1.5, "capacity": 35}, [[10, 20], [3, 41]], boundary=edges)
    return Problem("marginal-verge", case, {"mesh.cells": [6, 4], "method.degree": 1}, truth)


def sprayed_field() -> Problem:
    """A lethal rectangle with edge layers of 10 m, on quadrilaterals, as a sine series. Metres and days."""
    width, height, diffusion, mortality, source, probes = 800, 500, 12, 0.12, 0.9, [[8, 9], [400, 5], [300, 250]]

    def truth() -> Answer:
        n = np.arange(1, 400_000, 2.0)
        wave = n * np.pi / width
        decay = np.sqrt(wave**2 + mortality / diffusion)
        weights = 4 * source / (np.pi * n * diffusion * decay**2)
        values = []
        for x, y in probes:
            layers = (np.exp(-decay * y) + np.exp(-decay * (height - y))) / (1 + np.exp(-decay * height))
            values.append(weights @ (np.sin(wave * x) * (1 - layers)))
        total = weights @ (2 / wave * (height - 2 * np.tanh(decay * height / 2) / decay))
        return Answer(total, values, -mortality - diffusion * np.pi**2 * (width**-2 + height**-2), error=1e-9)

    mesh = rectangle([0, width], [0, height]) | {"cell": "quadrilateral"}
    case = dispersal(mesh, {"diffusion": diffusion, "mortality": mortality, "source": source}, probes, boundary=LETHAL)
    case["output"]["growth_rate"] = True
    return Problem("sprayed-field", case, {"mesh.cells": [16, 10]}, truth)


def crowded_pond() -> Problem:
    """Diffusion in proportion to u on a lethal disc: the density is half an ellipsoid. Metres and days."""
    radius, crowding, source, probes = 40, 0.05, 3, [[0, 0], [0, 39]]
    slope = np.sqrt(source / (2 * crowding))

    def truth() -> Answer:
        return Answer(slope * 2 * np.pi * radius**3 / 3, slope * np.sqrt(radius**2 - np.square(probes).sum(axis=1)))

    rates = {"diffusion": f"{crowding} * u", "source": source}
    case = dispersal({"shape": "disc", "radius": radius}, rates, probes, boundary=LETHAL)
    return Problem("crowded-pond", case, {"mesh.size": 10, "method.degree": 1}, truth)


PROBLEMS = (headland(), fence_end(), island(), marginal_verge(), sprayed_field(), crowded_pond())
