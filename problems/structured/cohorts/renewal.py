"""The net reproduction number and the growth rate of a sparse population over a whole landscape.

The next-generation operator K(r) takes a field of births to the births of their offspring, each discounted by
exp(−r a). R₀ is the spectral radius of K(0), and the growth rate is the r at which that of K(r) is 1.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.survivorship import Survivorship
from popfem.problems.structured.cohorts.vital import Totals
from popfem.runtime.progress import report
from popfem.runtime.tangents import TANGENT
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.operators import dominant_mode

_MOST_ROUNDS = 30
_STIRRED = 0.02  # of a mode: the even field that is added to it
_FEWEST = 1e-12  # of the largest total: one that is missing altogether
_SETTLED = 1e-7  # the distance of the spectral radius from 1


@dataclass(frozen=True)
class Renewal:
    """R₀, and the growth rate with its field of births, if anybody reproduces. ``residual`` is relative."""

    net_reproduction: float
    growth_rate: float | None = None
    mode: np.ndarray | None = None
    residual: float = 0.0
    sweeps: int = 1
    generation: np.ndarray | None = None  # the field of births that R₀ multiplies

    def figures(self) -> dict[str, Any]:
        """The summary's keys."""
        number = self.net_reproduction if math.isfinite(self.net_reproduction) else None
        return {"net_reproduction": number, "growth_rate": self.growth_rate, "persists": (self.growth_rate or 0) > 0}


class _Generations:
    """Offspring of a sparse population. Recruits count as the births of those who make up their totals."""

    def __init__(self, population: Population, proportions: np.ndarray, sweeps: Iterator[int]) -> None:
        """The totals vanish in these ``proportions`` (totals, sites), on which a rate may depend."""
        names, totals = population.crowding, SPARSE * proportions[:, None]
        self.population, self._sweeps, self.survivorship = (
            population,
            sweeps,
            Survivorship(population, Totals(names, totals), supplied=False),
        )
        now, self._slopes = (np.zeros(1), np.array([population.start])), {}
        for index, name in enumerate(names if population.recruits.pieces else ()):
            moved = totals + 1j * SPARSE * TANGENT * (np.arange(len(names)) == index)[:, None, None]
            self._slopes[name] = population.recruits(*now, Totals(names, moved))[0].imag / SPARSE / TANGENT
        oldest = np.array([population.lattice.step * (population.lattice.cells + 0.5)])
        rates = [
            population.fertility,
            *(
                population.weights[name]
                for name, slope in self._slopes.items()
                if population.sites.peaks(slope[None])[0]
            ),
        ]
        self._oldest_breed = any(
            population.sites.peaks(rate(oldest, now[1], self.survivorship.totals))[0] for rate in rates
        )

    def follow(self, births: np.ndarray) -> np.ndarray:
        report(f"Finding the growth rate, sweep {next(self._sweeps)}")
        return self.survivorship.follow(births)

    def offspring(self, nodes: np.ndarray, rate: float) -> np.ndarray:
        """The discounted births that a life gives; not finite if an open class makes them endless."""
        population, census = (
            self.population,
            self.survivorship.census(self.survivorship.state(nodes, rate, self._oldest_breed)),
        )
        with np.errstate(invalid="ignore"):
            recruits = sum(slope * census.total(name) for name, slope in self._slopes.items())
            return population.born(census.weighted(population.fertility) + recruits)

    def proportions(self, nodes: np.ndarray, rate: float) -> np.ndarray:
        """Those of the totals in the population that has this life and grows at this rate."""
        census = self.survivorship.census(self.survivorship.state(nodes, rate))
        with np.errstate(invalid="ignore"):
            totals = np.abs([census.total(name) for name in self.population.crowding])
            return np.maximum(np.nan_to_num(totals / totals.max(axis=0), nan=1.0), _FEWEST)

    def euler_lotka(self, nodes: np.ndarray, rate: float, radius: float, test: np.ndarray) -> float:
        """The discount at which this life's offspring, as ``test`` weighs them, are fewer by the factor ``radius``."""
        span = self.population.lattice.last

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
    if not (population.fertility.pieces or population.recruits.pieces):
        return Renewal(0.0)
    sites, sweeps, has_ratios = population.sites, itertools.count(1), len(population.crowding) > 1
    generations = _Generations(population, np.ones((len(population.crowding), sites.count)), sweeps)
    units = scale / np.sqrt(sites.weights)  # so that the plain norm of a vector is that of its field
    everywhere = np.sqrt(sites.weights / sites.total(np.ones(sites.count)))

    def leading(rate: float, start: np.ndarray) -> tuple[float, np.ndarray, float]:
        def next_generation(births: np.ndarray) -> np.ndarray:
            return generations.offspring(generations.follow(births * units), rate) / units

        return dominant_mode(next_generation, start, sites.shared)

    def is_endless() -> bool:
        return not np.isfinite(sites.total(generations.offspring(generations.follow(everywhere * units), 0.0)))

    # If nobody dies in an open class that breeds, R₀ is infinite, and any positive discount will do to begin with.
    rate = 1 / population.case.age.max if (endless := population.lattice.is_open and is_endless()) else 0.0
    number, mode, worst = leading(rate, everywhere)
    if not (radius := number) > 1e-250:
        return Renewal(0.0)
    generation = mode
    for rounds in range(_MOST_ROUNDS):
        if abs(radius - 1) < _SETTLED and rounds:
            break
        nodes = generations.follow(mode * units)
        rate = generations.euler_lotka(nodes, rate, radius, mode / units / sites.weights)
        if has_ratios:
            generations = _Generations(population, generations.proportions(nodes, rate), sweeps)
        # Under a discount another species or place may lead, which the last mode must not hide.
        radius, mode, residual = leading(rate, mode + everywhere * _STIRRED * (sites.species > 1 or not rounds))
        worst = max(worst, residual)
        if not radius > 1e-250:
            return Renewal(0.0)
        population.next_round()
    if has_ratios and not endless:
        number, generation, _ = leading(0.0, mode + everywhere * _STIRRED)
    worst = max(worst, abs(radius - 1) * (abs(radius - 1) > _SETTLED))
    return Renewal(math.inf if endless else number, rate, mode * units, worst, next(sweeps), generation * units)
