"""Populations structured by age alone."""

from typing import Any

import numpy as np
from scipy import integrate, optimize

from study.problem import Answer, Problem, Table
from study.renewal import Renewal


def _case(last: float, rates: Table, probes: list[float], start: Any = None, end: float | None = None) -> Table:
    """A case with ages alone; without an end, for the stable age distribution."""
    case = {"model": "age", "age": {"max": last}, "rates": rates, "output": {"probes": probes}}
    return case if end is None else case | {"initial": {"u": start}, "time": {"end": end}}


def cod_larvae() -> Problem:
    """One egg in 3,000 outlives its first weeks, in a life of twelve years. Years."""
    probes = [0.6, 5]
    renewal = Renewal(
        12,
        lambda a: 0.3 + 160 * np.exp(-20 * a),
        lambda a: 4000.0 * (a > 3),
        lambda a: 1e3 * np.exp(-0.4 * a) * (a > 1),
    )
    rates = {"mortality": "0.3 + 160 * exp(-20 * a)", "fertility": "4000 * (a > 3)"}
    case = _case(12, rates, probes, "1000 * exp(-0.4 * a) * (a > 1)", 7.5)
    return Problem("cod-larvae", case, {"age.cells": 300}, lambda: renewal.answer(12_000, 7.5, probes))


def human_century() -> Problem:
    """Infant deaths, Gompertz's ageing and a bell of fertility, projected for 80 years. Years."""
    probes = [2, 30, 70]
    renewal = Renewal(
        100,
        lambda a: 0.3 * np.exp(-4 * a) + 1e-4 * np.exp(0.085 * a),
        lambda a: 0.1 * np.exp(-(((a - 28) / 8) ** 2)),
        lambda a: 9e4 * np.exp(-((a / 45) ** 2)),
    )
    rates = {"mortality": "0.3 * exp(-4 * a) + 1e-4 * exp(0.085 * a)", "fertility": "0.1 * exp(-((a - 28) / 8)^2)"}
    case = _case(100, rates, probes, "9e4 * exp(-(a / 45)^2)", 80)
    coarse = {"age.cells": 20, "method.degree": 1}
    return Problem("human-century", case, coarse, lambda: renewal.answer(2500, 80, probes))


def awkward_ages() -> Problem:
    """Maturity, hunting and the end of breeding begin at ages that no round grid has for nodes. Years."""
    probes = [1, 6]
    renewal = Renewal(15, lambda a: 0.12 + 0.5 * (a > 4.37), lambda a: 0.8 * (a > 2.13) * (a < 9.71), lambda a: 200)
    rates = {"mortality": "0.12 + 0.5 * (a > 4.37)", "fertility": "0.8 * (2.13 < a < 9.71)"}
    case = _case(15, rates, probes, 200, 25)
    return Problem("awkward-ages", case, {"age.cells": 15}, lambda: renewal.answer(1500, 25, probes))


def crowded_flies() -> Problem:
    """A caged population that grows a thousandfold, until crowding stops it. Days."""
    probes = [3, 20]
    renewal = Renewal(60, lambda a: 0.04, lambda a: 3.0 * (a > 12), lambda a: 5 * np.exp(-a / 10), crowding=4e-6)
    case = _case(60, {"mortality": "0.04 + 4e-6 * P", "fertility": "3 * (a > 12)"}, probes, "5 * exp(-a / 10)", 90)
    coarse = {"age.cells": 15, "method.degree": 1}
    return Problem("crowded-flies", case, coarse, lambda: renewal.answer(1200, 90, probes))


def spring_births() -> Problem:
    """Births gather in a few weeks of each year, so the ages hold a comb of cohorts. Years."""
    probes = [0.5, 2.45]
    renewal = Renewal(
        8,
        lambda a: 0.45,
        lambda a: 6.0 * (a > 0.8),
        lambda a: 300 * np.exp(-a / 2),
        season=lambda t: np.exp(12 * (np.cos(2 * np.pi * t) - 1)),
    )
    rates = {"mortality": 0.45, "fertility": "6 * (a > 0.8) * exp(12 * (cos(2*pi*t) - 1))"}
    case = _case(8, rates, probes, "300 * exp(-a / 2)", 10.5)
    return Problem("spring-births", case, {"age.cells": 40}, lambda: renewal.answer(3200, 10.5, probes, rated=False))


def open_albatrosses() -> Problem:
    """Most breeders are in the open class, past the last age of 12. Years."""
    probes = [3, 11]
    renewal = Renewal(
        400, lambda a: 0.05 + 0.2 * (a < 2), lambda a: 0.22 * (a > 9), lambda a: 150 * np.exp(-a / 8) * (a < 12)
    )
    rates = {"mortality": "0.05 + 0.2 * (a < 2)", "fertility": "0.22 * (a > 9)"}
    case = _case(12, rates, probes, "150 * exp(-a / 8)", 60)
    case["age"]["open"] = True
    coarse = {"age.cells": 12, "method.degree": 0}
    return Problem("open-albatrosses", case, coarse, lambda: renewal.answer(4000, 60, probes))


def stocked_trout() -> Problem:
    """A declining stock is kept up with fish of a narrow range of ages. Years."""
    probes = [0.5, 1.4, 4]
    renewal = Renewal(
        9,
        lambda a: 0.7,
        lambda a: 0.3 * a,
        lambda a: 100,
        source=lambda a: 5e4 * np.exp(-(((a - 1.2) / 0.05) ** 2)),
    )
    rates = {"mortality": 0.7, "fertility": "0.3 * a", "source": "5e4 * exp(-((a - 1.2) / 0.05)^2)"}
    case = _case(9, rates, probes, 100, 14)
    return Problem("stocked-trout", case, {"age.cells": 18}, lambda: renewal.answer(1800, 14, probes))


def salmon_cohort() -> Problem:
    """One narrow cohort breeds in a narrow window, and echoes for three generations. Years."""
    probes = [1.4, 1.55]
    renewal = Renewal(
        5,
        lambda a: 0.9,
        lambda a: 250 * np.exp(-(((a - 4) / 0.1) ** 2)),
        lambda a: 1e6 * np.exp(-(((a - 0.5) / 0.06) ** 2)),
    )
    rates = {"mortality": 0.9, "fertility": "250 * exp(-((a - 4) / 0.1)^2)"}
    case = _case(5, rates, probes, "1e6 * exp(-((a - 0.5) / 0.06)^2)", 13)
    coarse = {"age.cells": 50, "method.degree": 1}
    return Problem("salmon-cohort", case, coarse, lambda: renewal.answer(2000, 13, probes))


def stable_aphids() -> Problem:
    """The stable age distribution of a population that doubles in under three days. Days."""
    probes = [0.5, 4, 11]

    def truth() -> Answer:
        return Renewal(40, lambda a: 0.02 + 0.6 * np.exp(-2 * a), lambda a: 4.0 * (a > 7.3), lambda a: 0).stable(
            4000, probes
        )

    case = _case(40, {"mortality": "0.02 + 0.6 * exp(-2 * a)", "fertility": "4 * (a > 7.3)"}, probes)
    return Problem("stable-aphids", case, {"age.cells": 10, "method.degree": 1}, truth)


def turtle_hatchlings() -> Problem:
    """Hatchlings die two hundred times faster than adults, for three months of a life of sixty years. Years."""
    probes = [0.1, 12]
    renewal = Renewal(60, lambda a: np.where(a < 0.25, 22, 0.11), lambda a: 900.0 * (a > 20), lambda a: 80.0 * (a > 20))
    rates = {"mortality": "where(a < 0.25, 22, 0.11)", "fertility": "900 * (a > 20)"}
    case = _case(60, rates, probes, "80 * (a > 20)", 70)
    return Problem("turtle-hatchlings", case, {"age.cells": 25}, lambda: renewal.answer(12_000, 70, probes))


def ricker_herring() -> Problem:
    """The equilibrium of a stock whose recruits follow Ricker's curve of the spawning mass. Years."""
    probes = np.array([0.05, 4])

    def survival(a: Any) -> Any:
        return np.exp(-0.35 * a - 6 * -np.expm1(-9 * a))

    def spawning(rate: float) -> float:
        return integrate.quad(lambda a: 0.3 * np.tanh(a / 4) * survival(a) * np.exp(-rate * a), 2.6, 14)[0]

    def truth() -> Answer:
        births = 5e5 * np.log(3e4 * spawning(0)) / spawning(0)
        rate = optimize.brentq(lambda rate: 3e4 * spawning(rate) - 1, 0, 2)
        return Answer(
            births * integrate.quad(survival, 0, 14, points=[0.1, 1])[0], births * survival(probes), rate, 1e-9
        )

    rates = {"mortality": "0.35 + 54 * exp(-9 * a)", "recruits": "3e4 * mass * exp(-mass / 5e5)"}
    case = _case(14, rates, probes.tolist()) | {"totals": {"mass": "0.3 * tanh(a / 4) * (a > 2.6)"}}
    return Problem("ricker-herring", case, {"age.cells": 14}, truth)


def blowfly_cycles() -> Problem:
    """Adults in an open class lay fewer eggs when crowded, and cycle. The truth is from the delay equation. Days."""

    def truth() -> Answer:
        def laid(adults: Any) -> Any:
            return 6 * adults * np.exp(-adults / 400)

        before, adults = (lambda t: 0.0), 0.0
        for start in range(0, 120, 15):
            maturing = (lambda t: 20.0) if start == 0 else (lambda t, before=before: laid(before(t - 15)[0]))
            change = lambda t, n, maturing=maturing: maturing(t) - 0.2 * n  # noqa: E731
            stretch = integrate.solve_ivp(
                change, (start, start + 15), [adults], "DOP853", dense_output=True, rtol=1e-12, atol=1e-10
            )
            before, adults = stretch.sol, stretch.y[0, -1]
        young = integrate.quad(lambda t: laid(before(t)[0]), 105, 120, limit=200)[0]
        return Answer(adults + young, [laid(before(113)[0])], None, 1e-8)

    table = {"mortality": "0.2 * (a >= 15)", "recruits": "6 * adults * exp(-adults / 400)"}
    case = _case(15, table, [7], 20, 120) | {"totals": {"adults": "a >= 15"}}
    case["age"]["open"] = True
    return Problem("blowfly-cycles", case, {"age.cells": 6}, truth)


PROBLEMS = (
    cod_larvae(),
    human_century(),
    awkward_ages(),
    crowded_flies(),
    spring_births(),
    open_albatrosses(),
    stocked_trout(),
    salmon_cohort(),
    stable_aphids(),
    turtle_hatchlings(),
    ricker_herring(),
    blowfly_cycles(),
)
