"""Rates that repeat: brief pulses, and settled cycles."""

import numpy as np
from scipy import integrate

from study.problem import LETHAL, Answer, Problem, dispersal, draw, interval


def birth_pulse(random: np.random.Generator) -> Problem:
    """A few days of births in each year, in the first mode of a patch with lethal ends."""
    year, length, factor = float(random.choice([1, 12, 365])), draw(random, 1, 1e3), draw(random, 1.5, 8)
    share, deaths, escapes = draw(random, 2e-3, 2e-2), draw(random, 0.2, 1) / year, draw(random, 0.05, 0.5) / year
    years, growth = int(random.integers(3, 9)), np.log(factor) / year - deaths - escapes

    def truth() -> Answer:
        peak = 3 * np.exp(growth * years * year)
        return Answer(2 * length / np.pi * peak, growth_rate=growth, error=1e-9, more={"max": peak})

    pulse = f"{np.log(factor) / share / year} * (cos(2*pi*(t/{year} - 0.4)) > cos(pi*{share}))"
    rates = {"diffusion": escapes * (length / np.pi) ** 2, "growth": pulse, "mortality": deaths}
    case = dispersal(interval(0, length), rates, [], boundary=LETHAL, initial={"u": f"3*sin(pi*x/{length})"})
    case |= {"seasons": {"period": year}, "time": {"end": years * year}}
    return Problem("birth-pulse", case, {"mesh.cells": 4, "time.step": year / 4}, truth)


def hunting_season(random: np.random.Generator) -> Problem:
    """The settled cycle of a logistic population with a short hunt. 1/u obeys a linear equation."""
    year, growth, capacity = float(random.choice([1, 52])), draw(random, 1, 3), draw(random, 0.01, 1e4)
    share, taken = draw(random, 0.01, 0.2), growth * random.uniform(0.3, 0.8)

    def truth() -> Answer:
        def one_year(inverse: float) -> np.ndarray:
            state = np.array([inverse, 0.0])  # K/u, and the catch over K
            for length, hunt in ((0.6 - share / 2, 0), (share, taken / share), (0.4 - share / 2, 0)):
                state = integrate.solve_ivp(
                    lambda _, z, hunt=hunt: [growth - (growth - hunt) * z[0], hunt / z[0]],
                    (0, length),
                    state,
                    "DOP853",
                    rtol=1e-12,
                    atol=1e-14,
                ).y[:, -1]
            return state

        one, two = one_year(1)[0], one_year(2)[0]
        inverse = (2 * one - two) / (1 - (two - one))
        more = {"balance.deaths": -8 * capacity * one_year(inverse)[1], "max": capacity / inverse}
        return Answer(8 * capacity / inverse, growth_rate=(growth - taken) / year, error=1e-9, more=more)

    hunt = f"{taken / share / year} * (cos(2*pi*(t/{year} - 0.6)) > cos(pi*{share}))"
    rates = {"diffusion": 3 / year, "growth": growth / year, "capacity": capacity, "mortality": hunt}
    return Problem("hunt", dispersal(interval(0, 8), rates, [], seasons={"period": year}), {"mesh.cells": 2}, truth)


FAMILIES = (birth_pulse, hunting_season)
