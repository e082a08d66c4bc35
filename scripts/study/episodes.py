"""Dispersal in time: releases, seasons, pulses and decay."""

import numpy as np
from scipy import integrate, special

from study.problem import LETHAL, Answer, Problem, dispersal, interval
from study.volumes import Line


def drifting_fry() -> Problem:
    """Fry released at a point of a river drift 24 km as a Gaussian, far from both ends. Metres and days."""
    diffusion, drift, mortality, count, end, probes = 4e4, 3000, 0.15, 2e5, 8, [27_500, 29_000, 29_900]

    def truth() -> Answer:
        alive, spread = count * np.exp(-mortality * end), 4 * diffusion * end
        shape = np.exp(-((np.array(probes) - 5000 - drift * end) ** 2) / spread) / np.sqrt(np.pi * spread)
        return Answer(alive, alive * shape)

    rates, release = {"diffusion": diffusion, "drift": drift, "mortality": mortality}, [{"at": 5000, "count": count}]
    case = dispersal(interval(0, 40_000), rates, probes, release=release, time={"end": end})
    return Problem("drifting-fry", case, {"mesh.cells": 400, "time.step": 0.1, "time.theta": 0.5}, truth)


def sterile_males() -> Problem:
    """A release at the centre of a lethal disc, as a Bessel series. Metres and days."""
    radius, diffusion, mortality, count, end, probes = 400, 2500, 0.2, 5e4, 6, [[0, 0], [150, 0], [-180, 240]]

    def truth() -> Answer:
        zeros = special.jn_zeros(0, 40)
        rates = -mortality - diffusion * (zeros / radius) ** 2
        weights = count * np.exp(rates * end) / (np.pi * (radius * special.j1(zeros)) ** 2)
        values = special.j0(np.outer(np.hypot(*np.transpose(probes)), zeros) / radius) @ weights
        return Answer(weights @ (2 * np.pi * radius**2 * special.j1(zeros) / zeros), values, rates[0])

    mesh, rates = {"shape": "disc", "radius": radius}, {"diffusion": diffusion, "mortality": mortality}
    case = dispersal(mesh, rates, probes, boundary=LETHAL, release=[{"at": [0, 0], "count": count}], time={"end": end})
    return Problem("sterile-males", case, {"mesh.size": 60, "time.step": 0.5, "time.theta": 1}, truth)


def vole_seasons() -> Problem:
    """Eight years of summer booms and winter losses between lethal edges. Metres and days."""
    probes, end = [30, 400], 3000

    def reaction(u: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        return 0.03 * (1 + np.sin(2 * np.pi * t / 365)) * u * (1 - u / 0.4) - 0.022 * u

    def truth() -> Answer:
        return Line(800, lambda x: 20, reaction, lethal=(True, True)).answer(
            320, lambda x: 0.05, [0, end], probes, rated=False
        )

    rates = {"diffusion": 20, "growth": "0.03 * (1 + sin(2*pi*t / 365))", "capacity": 0.4, "mortality": 0.022}
    case = dispersal(interval(0, 800), rates, probes, boundary=LETHAL, initial={"u": 0.05}, time={"end": end})
    return Problem("vole-seasons", case, {"time.step": 60}, truth)


def spawning_night() -> Problem:
    """A pulse of eggs that lasts some hours, on day 200 of a run that is empty before it. Metres and days."""
    length, diffusion, mortality, peak, width, end, probes = 5000, 6000, 0.03, 900, 0.2, 260, [400, 2500]

    def truth() -> Answer:
        decay = mortality + diffusion * (np.pi / length) ** 2
        height = peak * width * np.sqrt(np.pi) * np.exp((decay * width / 2) ** 2 - decay * (end - 200))
        return Answer(height * 2 * length / np.pi, height * np.sin(np.pi * np.array(probes) / length))

    source = f"{peak} * exp(-((t - 200) / {width})^2) * sin(pi * x / {length})"
    rates = {"diffusion": diffusion, "mortality": mortality, "source": source}
    case = dispersal(interval(0, length), rates, probes, boundary=LETHAL, time={"end": end})
    return Problem("spawning-night", case, {"time.step": 0.8}, truth)


def late_cull() -> Problem:
    """A century at rest, then a cull of five weeks in half the range, and a year's recovery. Kilometres and years."""
    probes = [10, 24, 40]

    def reaction(u: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        return 0.7 * u * (1 - u / 15) - 30 * (100 < t < 100.1) * (x < 25) * u

    def truth() -> Answer:
        return Line(50, lambda x: 3, reaction).answer(500, lambda x: 2, [0, 100, 100.1, 101], probes, rated=False)

    rates = {"diffusion": 3, "growth": 0.7, "capacity": 15, "mortality": "30 * (100 < t < 100.1) * (x < 25)"}
    case = dispersal(interval(0, 50), rates, probes, initial={"u": 2}, time={"end": 101})
    return Problem("late-cull", case, {"mesh.cells": 20, "time.step": 0.5}, truth)


def quiet_millennia() -> Problem:
    """A closed lake that mixes within a year, followed for 5,000 years of very slow losses. Metres and years."""
    length, mortality, end = 2000, 2e-4, 5000

    def truth() -> Answer:
        total = integrate.quad(lambda x: 70 * np.exp(-((x / 90) ** 2)), 0, length)[0] * np.exp(-mortality * end)
        return Answer(total, [total / length], -mortality, error=1e-10)

    rates, start = {"diffusion": 3e6, "mortality": mortality}, {"u": "70 * exp(-(x / 90)^2)"}
    case = dispersal(interval(0, length), rates, [1500], initial=start, time={"end": end})
    return Problem("quiet-millennia", case, {"time.step": 250, "time.theta": 1}, truth)


def eradication() -> Problem:
    """Poison and lethal edges leave a part in 10^12 of a uniform start, as a sine series. Metres and days."""
    length, diffusion, mortality, start, end, probes = 300, 15, 0.9, 4e4, 30, [10, 150]

    def truth() -> Answer:
        n = np.arange(1, 200, 2)
        wave = n * np.pi / length
        rates = -mortality - diffusion * wave**2
        weights = 4 * start / (np.pi * n) * np.exp(rates * end)
        return Answer(weights @ (2 / wave), np.sin(np.outer(probes, wave)) @ weights, rates[0])

    rates = {"diffusion": diffusion, "mortality": mortality}
    case = dispersal(interval(0, length), rates, probes, boundary=LETHAL, initial={"u": start}, time={"end": end})
    return Problem("eradication", case, {"time.step": 0.5}, truth)


PROBLEMS = (
    drifting_fry(),
    sterile_males(),
    vole_seasons(),
    spawning_night(),
    late_cull(),
    quiet_millennia(),
    eradication(),
)
