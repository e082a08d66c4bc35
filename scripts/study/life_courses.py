"""Stocks with constant recruits, whose weighted totals and flows are integrals of their survival."""

import numpy as np
from scipy import integrate

from study.problem import LETHAL, Answer, Problem, draw, interval


def fished_stock(random: np.random.Generator) -> Problem:
    """A fishery at rest, with an age at first capture and an open class."""
    natural, fishing, recruits = draw(random, 0.1, 0.5), draw(random, 0.2, 1.5), draw(random, 1e2, 1e9)
    first, last = round(random.uniform(1.5, 4), 2), float(random.integers(10, 20))

    def truth() -> Answer:
        caught = recruits * np.exp(-natural * first) / (natural + fishing)
        total = recruits * -np.expm1(-natural * first) / natural + caught
        more = {"totals.catch": fishing * caught, "life_expectancy": total / recruits, "balance.deaths": -recruits}
        return Answer(total, more=more | {"open_class": caught * np.exp(-(natural + fishing) * (last - first))})

    rates = {"mortality": f"{natural} + {fishing}*(a > {first})", "recruits": recruits}
    case = {"model": "age", "age": {"max": last, "open": True}, "rates": rates}
    return Problem(
        "stock", case | {"totals": {"catch": {"weight": f"{fishing}*(a > {first})"}}}, {"age.cells": 7}, truth
    )


def dying_larvae(random: np.random.Generator) -> Problem:
    """Recruits between lethal edges, who die fast at first. Each of Fourier's modes has its own losses."""
    length, last, early = draw(random, 1, 1e3), draw(random, 2, 20), draw(random, 3, 10)
    brief, deaths, escapes = last * draw(random, 0.003, 0.03), draw(random, 1, 3) / last, draw(random, 0.3, 2) / last
    modes = {1: 100, 3: 30}

    def truth() -> Answer:
        def survival(a: float, mode: int) -> float:
            return float(np.exp(early * np.expm1(-a / brief) - (deaths + mode**2 * escapes) * a))

        lived = {
            n: integrate.quad(survival, 0, last, (n,), points=[brief, 10 * brief], epsrel=1e-12, epsabs=0)[0]
            for n in modes
        }
        born = {n: 2 * length / np.pi / n * size for n, size in modes.items()}
        more = {"birth_rate": sum(born.values()), "balance.aged_out": -sum(born[n] * survival(last, n) for n in modes)}
        more |= {"balance.edges.rest": -sum(n**2 * escapes * born[n] * lived[n] for n in modes)}
        west = sum(born[n] * lived[n] * (1 - np.cos(n * np.pi / 4)) / 2 for n in modes)
        return Answer(sum(born[n] * lived[n] for n in modes), error=1e-10, more=more | {"habitats.west.total": west})

    rates = {"diffusion": escapes * (length / np.pi) ** 2, "mortality": f"{deaths} + {early / brief}*exp(-a/{brief})"}
    rates["recruits"] = " + ".join(f"{size}*sin({n}*pi*x/{length})" for n, size in modes.items())
    case = {"model": "age-dispersal", "mesh": interval(0, length), "age": {"max": last}, "rates": rates}
    case |= {"boundary": LETHAL, "habitat": {"west": {"where": f"x < {length / 4}"}}}
    return Problem("dying-larvae", case, {"mesh.cells": 4, "age.cells": 5}, truth)


FAMILIES = (fished_stock, dying_larvae)
