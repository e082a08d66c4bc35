"""Populations with ages that disperse. A mode in space obeys the renewal equation, with its decay as extra deaths."""

from typing import Any

import numpy as np
from scipy import fft, linalg, optimize, special

from study.problem import LETHAL, Answer, Problem, Table, dispersal, extrapolated, interval
from study.renewal import Renewal


def _case(mesh: Table, last: float, rates: Table, probes: list[Any], start: str, end: float, **tables: Any) -> Table:
    """A case with ages and space."""
    case = dispersal(mesh, rates, probes, age={"max": last}, initial={"u": start}, time={"end": end}, **tables)
    return case | {"model": "age-dispersal"}


def _one_mode(height: Answer, integral: float, values: np.ndarray) -> Answer:
    """The figures of a mode with this integral and these values at the probes, from the answer for its height."""
    return Answer(height.total * integral, height.total * values, height.growth_rate, height.error)


def roaming_deer() -> Problem:
    """All ages roam a strip between lethal edges, the young most of all. Kilometres and years."""
    wave, probes = np.pi / 30, [4, 15]
    renewal = Renewal(
        14,
        lambda a: 0.15 + wave**2 * (2 + 20 * np.exp(-a)),
        lambda a: 0.6 * (a > 2),
        lambda a: 40 * np.exp(-0.3 * a),
    )

    def truth() -> Answer:
        return _one_mode(renewal.answer(700, 20), 2 / wave, np.sin(wave * np.array(probes)))

    rates = {"diffusion": "2 + 20 * exp(-a)", "mortality": 0.15, "fertility": "0.6 * (a > 2)"}
    case = _case(interval(0, 30), 14, rates, probes, "40 * exp(-0.3 * a) * sin(pi * x / 30)", 20, boundary=LETHAL)
    return Problem("roaming-deer", case, {"mesh.cells": 6, "method.degree": 1, "age.cells": 28}, truth)


def mayfly_river() -> Problem:
    """Nymphs drift down a reach with lethal ends, and only just fail to persist. Metres and days."""
    wave, slope, probes = np.pi / 2000, 4 / (2 * 900), [700, 1700]
    decay = 900 * (wave**2 + slope**2)
    renewal = Renewal(360, lambda a: 0.008 + decay, lambda a: 1.5 * (a > 300), lambda a: 20 * np.exp(-0.015 * a))

    def truth() -> Answer:
        integral, x = wave * (1 + np.exp(2000 * slope)) / (wave**2 + slope**2), np.array(probes)
        return _one_mode(renewal.answer(720, 720), integral, np.exp(slope * x) * np.sin(wave * x))

    rates = {"diffusion": 900, "drift": 4, "mortality": 0.008, "fertility": "1.5 * (a > 300)"}
    start = "20 * exp(-0.015 * a) * exp(x / 450) * sin(pi * x / 2000)"
    case = _case(interval(0, 2000), 360, rates, probes, start, 720, boundary=LETHAL)
    return Problem("mayfly-river", case, {"mesh.cells": 8, "age.cells": 12}, truth)


def round_wood() -> Problem:
    """Beetles of all ages wander over a lethal disc. Metres and days."""
    zero, probes = special.jn_zeros(0, 1)[0], [[0, 0], [120, 90]]
    wave = zero / 200
    renewal = Renewal(80, lambda a: 0.02 + 150 * wave**2, lambda a: 0.25 * (a > 24), lambda a: 0.1 * np.exp(-0.05 * a))

    def truth() -> Answer:
        integral = 2 * np.pi * 200 * special.j1(zero) / wave
        return _one_mode(renewal.answer(400, 80), integral, special.j0(wave * np.array([0, 150])))

    rates = {"diffusion": 150, "mortality": 0.02, "fertility": "0.25 * (a > 24)"}
    start = f"0.1 * exp(-0.05 * a) * besselj(0, {wave} * hypot(x, y))"
    case = _case({"shape": "disc", "radius": 200}, 80, rates, probes, start, 80, boundary=LETHAL)
    return Problem("round-wood", case, {"mesh.size": 50, "method.degree": 1, "age.cells": 20}, truth)


def frail_fry() -> Problem:
    """Fry die at 40 a year at first, so most of the population is a few days old. Kilometres and years."""
    wave, probes = np.pi / 80, [10, 40]
    renewal = Renewal(
        6,
        lambda a: 0.4 + 40 * np.exp(-8 * a) + 120 * wave**2,
        lambda a: 400.0 * (a > 2),
        lambda a: 500 * np.exp(-0.6 * a) * (a > 1),
    )

    def truth() -> Answer:
        return _one_mode(renewal.answer(3000, 4.5), 2 / wave, np.sin(wave * np.array(probes)))

    rates = {"diffusion": 120, "mortality": "0.4 + 40 * exp(-8 * a)", "fertility": "400 * (a > 2)"}
    start = "500 * exp(-0.6 * a) * (a > 1) * sin(pi * x / 80)"
    case = _case(interval(0, 80), 6, rates, probes, start, 4.5, boundary=LETHAL)
    return Problem("frail-fry", case, {"mesh.cells": 16, "age.cells": 120}, truth)


def settling_mussels() -> Problem:
    """Larvae disperse for three months and adults never, from one bed on a closed coast. Kilometres and years."""
    probes, waves = [0.5, 8, 18], np.arange(45) * np.pi / 60

    def mode(wave: float, cells: int) -> Answer:
        return Renewal(
            5, lambda a: 0.5 + (6 + 60 * wave**2) * (a < 0.25), lambda a: 9.0 * (a > 1), lambda a: 800.0 * (a > 1)
        ).solve(cells, 4, rated=wave == 0)

    def on_grid(cells: int) -> Answer:
        modes = [mode(wave, cells) for wave in waves]
        shares = 5 * np.sqrt(np.pi) / 60 * np.exp(-((5 * waves / 2) ** 2)) / np.where(waves == 0, 2, 1)
        heights = shares * [one.total for one in modes]
        return Answer(60 * heights[0], np.cos(np.outer(probes, waves)) @ heights, modes[0].growth_rate, 1e-10)

    rates = {"diffusion": "60 * (a < 0.25)", "mortality": "0.5 + 6 * (a < 0.25)", "fertility": "9 * (a > 1)"}
    case = _case(interval(0, 60), 5, rates, probes, "800 * (a > 1) * exp(-(x / 5)^2)", 4)
    return Problem("settling-mussels", case, {"mesh.cells": 12, "age.cells": 20}, lambda: extrapolated(on_grid, 400))


def seasonal_voles() -> Problem:
    """Breeding follows the seasons, between lethal edges. Metres and days."""
    wave, probes = np.pi / 500, [60, 250]
    renewal = Renewal(
        400,
        lambda a: 0.01 + 50 * wave**2,
        lambda a: 0.025 * (a > 40),
        lambda a: 1e-3 * np.exp(-0.012 * a),
        season=lambda t: 1 + np.sin(2 * np.pi * t / 365),
    )

    def truth() -> Answer:
        return _one_mode(renewal.answer(400, 900, rated=False), 2 / wave, np.sin(wave * np.array(probes)))

    rates = {"diffusion": 50, "mortality": 0.01, "fertility": "0.025 * (a > 40) * (1 + sin(2*pi*t / 365))"}
    case = _case(
        interval(0, 500), 400, rates, probes, "1e-3 * exp(-0.012 * a) * sin(pi * x / 500)", 900, boundary=LETHAL
    )
    return Problem("seasonal-voles", case, {"mesh.cells": 10, "age.cells": 20}, truth)


def _reserve_on_grid(cells: int, probes: list[float]) -> Answer:
    """The abalone reserve as a delay equation for the adults of each cell, by the trapezoidal rule in time."""
    h, lag = 40 / cells, cells // 10
    step, x = 0.25 / lag, (np.arange(cells) + 0.5) * h
    deaths = np.where(x < 10, 0.2, 1.0)
    cosines = fft.dct(np.eye(cells), norm="ortho", axis=0)
    decay = 8 + 80 * (2 / h * np.sin(np.arange(cells) * np.pi / (2 * cells))) ** 2
    settling = 5 * cosines.T @ (np.exp(-0.25 * decay)[:, None] * cosines)
    adults = [np.full(cells, 300 * 1.75)]
    for k in range(24 * lag):
        recruits = settling @ (adults[k - lag] + adults[k + 1 - lag]) / 2 if k >= lag else 0
        adults.append(((1 - step * deaths / 2) * adults[k] + step * recruits) / (1 + step * deaths / 2))
    spawned = 5 * np.array(adults[: -lag - 2 : -1]) @ cosines.T
    spawned = (spawned[1:] + spawned[:-1]) / 2
    lived = -np.diff(np.exp(-np.outer(np.arange(lag + 1) * step, decay)), axis=0) / decay
    everyone = adults[-1] + np.sum(spawned * lived, axis=0) @ cosines

    def excess(rate: float) -> float:
        lifetime = (rate + deaths) ** -0.5
        return np.exp(-0.25 * rate) * linalg.eigvalsh(lifetime[:, None] * settling * lifetime)[-1] - 1

    return Answer(h * everyone.sum(), np.interp(probes, x, everyone), optimize.brentq(excess, -0.1, 1), error=1e-9)


def abalone_reserve() -> Problem:
    """Adults stay put and are fished outside a reserve, so their density jumps at its border. Kilometres and years."""
    probes = [4, 9.5, 11]
    rates = {"diffusion": "80 * (a < 0.25)", "mortality": "where(a < 0.25, 8, 1)", "fertility": "5 * (a > 0.25)"}
    reserve = {"where": "x < 10", "mortality": "where(a < 0.25, 8, 0.2)"}
    case = _case(interval(0, 40), 2, rates, probes, "300 * (a > 0.25)", 6, habitat={"reserve": reserve})
    case["age"]["open"] = True
    coarse = {"mesh.cells": 20, "age.cells": 32}
    return Problem("abalone-reserve", case, coarse, lambda: extrapolated(lambda n: _reserve_on_grid(n, probes), 160))


def limpet_equilibrium() -> Problem:
    """Larvae spread and die fast, and settle where few adults are. Their steady adults solve an integral equation."""
    probes, waves = np.array([2, 11]), np.arange(1, 200) * np.pi / 24

    def truth() -> Answer:
        x, weights = np.polynomial.legendre.leggauss(400)
        x, weights, decay = 12 * (x + 1), 12 * weights, 30 + 50 * waves**2
        modes, lifetime = np.sin(np.outer(x, waves)), -np.expm1(-0.5 * 7.8) / 0.5
        adults = np.ones(len(x))
        for _ in range(2000):
            eggs = (900 * adults / (1 + adults / 60) * weights) @ modes / 12
            adults = lifetime * modes @ (eggs * np.exp(-0.2 * decay))
        heights = eggs * (lifetime * np.exp(-0.2 * decay) - np.expm1(-0.2 * decay) / decay)

        def offspring(rate: float) -> float:
            return 900 * np.exp(-0.2 * (decay[0] + rate)) * -np.expm1(-7.8 * (0.5 + rate)) / (0.5 + rate) - 1

        total = heights @ ((1 - np.cos(24 * waves)) / waves)
        return Answer(total, np.sin(np.outer(probes, waves)) @ heights, optimize.brentq(offspring, 0, 5), 1e-8)

    rates = {"diffusion": "50 * (a < 0.2)", "mortality": "where(a < 0.2, 30, 0.5)"}
    rates |= {"recruits": "900 * adults / (1 + adults / 60)"}
    case = dispersal(interval(0, 24), rates, probes.tolist(), age={"max": 8}, boundary=LETHAL)
    case |= {"model": "age-dispersal", "totals": {"adults": "a > 0.2"}}
    return Problem("limpet-equilibrium", case, {"mesh.cells": 6, "age.cells": 40}, truth)


PROBLEMS = (
    roaming_deer(),
    mayfly_river(),
    round_wood(),
    frail_fry(),
    settling_mussels(),
    seasonal_voles(),
    abalone_reserve(),
    limpet_equilibrium(),
)
