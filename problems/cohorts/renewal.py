"""The net reproduction number and the growth rate of a sparse population over a whole landscape.

The next-generation operator K(r) takes a field of births to the births of their offspring, each discounted by
exp(−r a). R₀ is the spectral radius of K(0), and the growth rate is the r at which that of K(r) is 1.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.problems.cohorts.life import Life
from popfem.problems.cohorts.population import Population
from popfem.problems.cohorts.vital import NOBODY, Totals
from popfem.problems.scope import SPARSE
from popfem.runtime.progress import report
from popfem.runtime.tangents import TANGENT
from popfem.solvers.operators import dominant_mode

_MOST_ROUNDS = 8
_SETTLED = 1e-7  # the distance of the spectral radius from 1


@dataclass(frozen=True)
class Renewal:
    """R₀, and the growth rate with its field of births, if anybody reproduces. ``residual`` is relative."""

    net_reproduction: float
    growth_rate: float | None = None
    mode: np.ndarray | None = None
    residual: float = 0.0
    sweeps: int = 1

    def figures(self) -> dict[str, Any]:
        """The summary's keys."""
        number = self.net_reproduction if math.isfinite(self.net_reproduction) else None
        return {"net_reproduction": number, "growth_rate": self.growth_rate, "persists": (self.growth_rate or 0) > 0}


class _Generations:
    """Offspring of a sparse population. Recruits count as the births of those who make up their totals."""

    def __init__(self, population: Population) -> None:
        self.population, self.life, self.sweeps = (
            population,
            Life(population, NOBODY, supplied=False),
            itertools.count(1),
        )
        now, self._rates = (np.zeros(1), np.array([population.start])), [(np.ones(1), population.fertility)]
        for name in population.crowding if population.recruits.pieces else ():
            sparse = Totals([name], np.full((1, 1, population.sites.count), SPARSE * (1 + 1j * TANGENT)))
            slope = population.recruits(*now, sparse)[0].imag / SPARSE / TANGENT
            self._rates.append((np.maximum(slope, 0), population.weights[name]))
        oldest = np.array([population.lattice.step * (population.lattice.cells + 0.5)])
        breeding = sum(factor * rate(oldest, now[1])[0] for factor, rate in self._rates)
        self._oldest_breed = bool(population.sites.peaks(np.array([breeding]))[0])

    def follow(self, births: np.ndarray) -> np.ndarray:
        report(f"Finding the growth rate, sweep {next(self.sweeps)}")
        return self.life.follow(births)

    def offspring(self, nodes: np.ndarray, rate: float) -> np.ndarray:
        """The discounted births that a life gives; not finite if an open class makes them endless."""
        census = self.life.census(self.life.state(nodes, rate, self._oldest_breed))
        with np.errstate(invalid="ignore"):
            return np.asarray(sum(factor * census.weighted(one) for factor, one in self._rates))

    def euler_lotka(self, nodes: np.ndarray, rate: float, radius: float, test: np.ndarray) -> float:
        """The discount at which this life's offspring, as ``test`` weighs them, are fewer by the factor ``radius``."""
        span = self.population.lattice.step * self.population.lattice.cells

        def logarithm(rate: float) -> float:
            total = float(self.population.sites.total(test * self.offspring(nodes, rate)))
            return math.log(total) if 0 < total < math.inf else math.nan

        here = logarithm(rate)
        goal, move = here - math.log(radius), 1e-4 / span
        for _ in range(100):  # secants, drawn back wherever they pass the pole of an open class
            there = logarithm(rate + move)
            if not (there - here) * move < 0:
                move /= 2
            else:
                rate, here, move = rate + move, there, (goal - there) * move / (there - here)
            if abs(move) * span < 1e-12:
                break
        return rate


def renewal(population: Population, scale: np.ndarray | float = 1.0) -> Renewal:
    """Of a population with frozen rates. Fields of births are taken in units of ``scale``. Collective."""
    generations, sites = _Generations(population), population.sites
    units = scale / np.sqrt(sites.weights)  # so that the plain norm of a vector is that of its field
    mode, rate, number, worst = np.sqrt(sites.weights), 0.0, math.nan, 0.0
    if not np.isfinite(sites.total(generations.offspring(generations.follow(mode * units), 0.0))):
        number, rate = math.inf, 1 / population.case.age.max  # nobody dies in an open class that breeds
    for _ in range(_MOST_ROUNDS):
        radius, mode, residual = dominant_mode(
            lambda births: generations.offspring(generations.follow(births * units), rate) / units,  # noqa: B023
            mode,
            sites.shared,
        )
        number, worst = radius if math.isnan(number) else number, max(worst, residual)
        if not radius > 1e-250:
            return Renewal(0.0)
        if abs(radius - 1) < _SETTLED:
            break
        rate = generations.euler_lotka(generations.follow(mode * units), rate, radius, mode / units / sites.weights)
        population.next_round()
    return Renewal(
        number,
        rate,
        mode * units,
        max(worst, abs(radius - 1) if abs(radius - 1) > _SETTLED else 0),
        next(generations.sweeps),
    )
