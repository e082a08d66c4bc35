"""Dispersal in time: invasions, fronts and the sparse tails that lead them."""

import numpy as np
from scipy import special

from study.problem import Answer, Problem, dispersal, interval, rectangle
from study.volumes import Line


def muskrat_front() -> Problem:
    """A plane Fisher front that runs for thirty generations, with a probe at its foot. Kilometres and years."""
    probes = [200, 390, 420]
    line = Line(600, lambda x: 50, lambda u, x, t: 1.1 * u * (1 - u / 40))

    def truth() -> Answer:
        return line.answer(1200, lambda x: 10 * np.exp(-((x / 15) ** 2)), [0, 30], probes)

    rates, start = {"diffusion": 50, "growth": 1.1, "capacity": 40}, {"u": "10 * exp(-(x / 15)^2)"}
    case = dispersal(interval(0, 600), rates, probes, initial=start, time={"end": 30})
    return Problem("muskrat-front", case, {"mesh.cells": 300, "time.step": 0.1, "time.theta": 1}, truth)


def valley_front() -> Problem:
    """A plane Fisher front from a sharp edge, on triangles. Metres and days."""
    line = Line(1000, lambda x: 30, lambda u, x, t: 0.2 * u * (1 - u / 6))

    def truth() -> Answer:
        along = line.answer(1000, lambda x: 6.0 * (x < 100), [0, 120], [400, 600])
        return Answer(100 * along.total, along.probes, along.growth_rate, along.error)

    rates, start = {"diffusion": 30, "growth": 0.2, "capacity": 6}, {"u": "6 * (x < 100)"}
    case = dispersal(rectangle([0, 1000], [0, 100]), rates, [[400, 30], [600, 55]], initial=start, time={"end": 120})
    return Problem("valley-front", case, {"mesh.cells": [20, 2]}, truth)


def round_front() -> Problem:
    """A round Fisher front on a disc. Kilometres and years."""
    line = Line(60, lambda r: 8, lambda u, r, t: 0.9 * u * (1 - u / 120), section=lambda r: 2 * np.pi * r)

    def truth() -> Answer:
        return line.answer(300, lambda r: 60 * np.exp(-(r**2) / 36), [0, 9], [0.5, 40])

    rates, start = {"diffusion": 8, "growth": 0.9, "capacity": 120}, {"u": "60 * exp(-(x^2 + y^2) / 36)"}
    case = dispersal({"shape": "disc", "radius": 60}, rates, [[0.5, 0], [24, -32]], initial=start, time={"end": 9})
    return Problem("round-front", case, {"mesh.size": 5, "method.degree": 1}, truth)


def positive_front() -> Problem:
    """A quarter of a round front under `method.positive`, which hides the ripples of a coarse mesh. Metres and days."""
    line = Line(500, lambda r: 25, lambda u, r, t: 0.25 * u * (1 - u / 3), section=lambda r: np.pi * r / 2)

    def truth() -> Answer:
        return line.answer(500, lambda r: 2 * np.exp(-(r**2) / 400), [0, 60], [100, 250])

    mesh, start = {"shape": "sector", "radius": 500, "angle": 90}, {"u": "2 * exp(-(x^2 + y^2) / 400)"}
    rates, probes = {"diffusion": 25, "growth": 0.25, "capacity": 3}, [[60, 80], [200, 150]]
    case = dispersal(mesh, rates, probes, initial=start, time={"end": 60}, method={"positive": True})
    return Problem("positive-front", case, {"mesh.size": 40}, truth)


def barrier() -> Problem:
    """A tail of about 1e-10 of the capacity crosses a sprayed belt, and founds a colony beyond. Metres and days."""
    probes = [300, 830, 900]

    def reaction(u: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        return np.where(abs(x - 600) < 100, -0.5 * u, 0.08 * u * (1 - u / 500))

    def truth() -> Answer:
        return Line(1200, lambda x: 40, reaction).answer(1800, lambda x: 500.0 * (x < 400), [0, 390], probes)

    rates, belt = {"diffusion": 40, "growth": 0.08, "capacity": 500}, {"growth": 0, "mortality": 0.5}
    case = dispersal(interval(0, 1200), rates, probes, initial={"u": "500 * (x < 400)"}, time={"end": 390})
    case["habitat"] = {"belt": {"where": "500 < x < 700", **belt}}
    return Problem("barrier", case, {"mesh.cells": 240, "time.step": 10}, truth)


def allee_front() -> Problem:
    """A front that an Allee effect slows, with its exact travelling shape and speed. Kilometres and years."""
    diffusion, rate, threshold, capacity, end, probes = 12, 0.5, 20, 80, 40, [60, 145, 155]
    width = np.sqrt(2 * diffusion * threshold / (rate * capacity))
    middle = 80 + end * diffusion / width * (1 - 2 * threshold / capacity)

    def truth() -> Answer:
        return Answer(capacity * middle, capacity * special.expit((middle - np.array(probes)) / width), -rate, 1e-9)

    rates = {"diffusion": diffusion, "growth": f"{rate} * (u / {threshold} - 1)", "capacity": capacity}
    start = {"u": f"{capacity} / (1 + exp((x - 80) / {width}))"}
    case = dispersal(interval(0, 250), rates, probes, initial=start, time={"end": end})
    return Problem("allee-front", case, {"mesh.cells": 50, "method.degree": 1}, truth)


def written_logistic() -> Problem:
    """A Fisher front in a current, with crowding written into the formula for growth. Metres and days."""
    probes = [1000, 3700, 4000]
    line = Line(6000, lambda x: 900, lambda u, x, t: 0.3 * u * (1 - u / 2500), drift=15)

    def truth() -> Answer:
        return line.answer(1200, lambda x: 100 * np.exp(-(((x - 1000) / 80) ** 2)), [0, 70], probes)

    rates = {"diffusion": 900, "drift": 15, "growth": "0.3 * (1 - u / 2500)"}
    start = {"u": "100 * exp(-((x - 1000) / 80)^2)"}
    case = dispersal(interval(0, 6000), rates, probes, initial=start, time={"end": 70})
    return Problem("written-logistic", case, {"mesh.cells": 60}, truth)


def barenblatt() -> Problem:
    """Barenblatt's herd, which spreads by D ∝ u behind a sharp edge, thinned by deaths. Metres and days."""
    crowding, mortality, peak, half, end, probes = 8, 0.01, 50, 100, 200, [0, 200, 270]

    def truth() -> Answer:
        clock = -np.expm1(-mortality * end) / mortality  # the time that a herd without deaths needs to spread as far
        spread, alive = (1 + 6 * crowding * peak * clock / half**2) ** (1 / 3), np.exp(-mortality * end)
        shape = 1 - np.square(probes) / (half * spread) ** 2
        return Answer(4 / 3 * peak * half * alive, peak * alive / spread * shape)

    rates = {"diffusion": f"{crowding} * u", "mortality": mortality}
    start = {"u": f"{peak} * max(0, 1 - (x / {half})^2)"}
    case = dispersal(interval(-400, 400), rates, probes, initial=start, time={"end": end})
    return Problem("barenblatt", case, {"mesh.cells": 20}, truth)


def shifting_climate() -> Problem:
    """A population lags behind a band of good climate that moves 4 km a year. Kilometres and years."""
    probes = [270, 300]

    def reaction(u: np.ndarray, x: np.ndarray, t: float) -> np.ndarray:
        return 1.2 * np.exp(-(((x - 100 - 4 * t) / 30) ** 2)) * u * (1 - u / 90) - 0.4 * u

    def truth() -> Answer:
        line = Line(400, lambda x: 10, reaction)
        return line.answer(800, lambda x: 50 * np.exp(-(((x - 100) / 20) ** 2)), [0, 50], probes, rated=False)

    rates = {"diffusion": 10, "growth": "1.2 * exp(-((x - 100 - 4*t) / 30)^2)", "capacity": 90, "mortality": 0.4}
    case = dispersal(interval(0, 400), rates, probes, initial={"u": "50 * exp(-((x - 100) / 20)^2)"}, time={"end": 50})
    return Problem("shifting-climate", case, {"time.step": 2}, truth)


PROBLEMS = (
    muskrat_front(),
    valley_front(),
    round_front(),
    positive_front(),
    barrier(),
    allee_front(),
    written_logistic(),
    barenblatt(),
    shifting_climate(),
)
