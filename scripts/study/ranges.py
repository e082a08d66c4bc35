"""Ranges, arrivals and the speeds of fronts, from Gauss's and Barenblatt's solutions."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from study.problem import Answer, Problem, dispersal, draw, interval


def _range(radius: Callable[[float], float], start: float, end: float, first: float, probes: list[float]) -> dict:
    """The figures of a range whose radius grows from ``first``."""
    speed = (radius(end * (1 + 1e-5)) - radius(end * (1 - 1e-5))) / (2e-5 * end)
    arrivals = (optimize.brentq(lambda t, at=at: radius(t) - at, start, end, xtol=1e-14 * end) for at in probes)
    return {"reach": radius(end) - first, "front_speed": speed} | {
        f"arrivals.{i}": t for i, t in enumerate(arrivals, 1)
    }


def marked_fish(random: np.random.Generator) -> Problem:
    """A release in a long canal, with deaths, and a probe close by."""
    diffusion, end, count = draw(random, 1, 1e4), draw(random, 1, 100), draw(random, 1e3, 1e6)
    width, deaths = np.sqrt(4 * diffusion * end), draw(random, 0.1, 1) / end
    threshold, probes = count / width * draw(random, 1e-4, 1e-2), [width * draw(random, 0.05, 0.3), width]

    def radius(t: float) -> float:
        e_folds = np.log(count / np.sqrt(4 * np.pi * diffusion * t) / threshold) - deaths * t
        return float(np.sqrt(4 * diffusion * t * e_folds))

    def truth() -> Answer:
        more = _range(radius, 1e-12 * end, end, 0, probes) | {"occupied": 2 * radius(end)}
        alive = count * np.exp(-deaths * end)
        return Answer(alive, error=1e-8, more=more | {"max": alive / np.sqrt(np.pi) / width})

    case = dispersal(interval(-15 * width, 20 * width), {"diffusion": diffusion, "mortality": deaths}, probes)
    case |= {"release": [{"at": 0, "count": count}], "time": {"end": end}}
    case["output"]["threshold"] = threshold
    return Problem("marked-fish", case, {"mesh.cells": 70}, truth)


def outbreak(random: np.random.Generator) -> Problem:
    """A Gaussian patch that grows without crowding on a plain."""
    width, end, threshold = draw(random, 0.1, 1e3), draw(random, 1, 50), draw(random, 0.02, 0.2)
    diffusion, growth = width**2 / end * draw(random, 0.3, 0.8), draw(random, 1, 2.5) / end

    def radius(t: float) -> float:
        spread = width**2 + 4 * diffusion * t
        return float(np.sqrt(spread * (np.log(width**2 / spread / threshold) + growth * t)))

    probe = (radius(0) + radius(end)) / 2

    def truth() -> Answer:
        more = _range(radius, 0, end, radius(0), [probe]) | {"occupied": np.pi * radius(end) ** 2}
        return Answer(np.pi * width**2 * np.exp(growth * end), error=1e-7, more=more)

    case = dispersal({"shape": "disc", "radius": 9 * width}, {"diffusion": diffusion, "growth": growth}, [[0, probe]])
    case |= {"initial": {"u": f"exp(-(x^2 + y^2)/{width**2})"}, "time": {"end": end}}
    case["output"]["threshold"] = threshold
    return Problem("outbreak", case, {"mesh.size": 1.5 * width}, truth)


def crowding_front(random: np.random.Generator) -> Problem:
    """The porous medium equation with D = k u, from a parabola."""
    k, end, threshold = draw(random, 0.1, 100), draw(random, 20, 300), draw(random, 0.005, 0.05)
    edge = np.sqrt(6 * k)

    def radius(t: float) -> float:
        return float(edge * t ** (1 / 3) * np.sqrt(1 - threshold * t ** (1 / 3)))

    def truth() -> Answer:
        more = _range(radius, 1, end, radius(1), [2 * edge]) | {"occupied": 2 * radius(end), "max": end ** (-1 / 3)}
        return Answer(4 / 3 * edge, error=1e-8, more=more)

    case = dispersal(interval(-9 * edge, 9 * edge), {"diffusion": f"{k}*u"}, [2 * edge])
    case |= {"initial": {"u": f"max(0, 1 - x^2/{6 * k})"}, "time": {"start": 1, "end": end}}
    case["output"]["threshold"] = threshold
    return Problem("crowding-front", case, {"mesh.cells": 45}, truth)


FAMILIES = (marked_fish, outbreak, crowding_front)
