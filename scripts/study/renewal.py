"""Reference answers for populations with ages, by Lotka's renewal equation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal, special

from study.problem import Answer, extrapolated

type Schedule = Callable[[np.ndarray], np.ndarray | float]


@dataclass(frozen=True)
class Renewal:
    """u_t + u_a + (mortality(a) + crowding·P) u = source(a), with births season(t) ∫ fertility(a) u da.

    A run starts at time 0. Its end, its probes and every jump of a schedule must be multiples of the coarsest step.
    Crowding cannot be combined with a source, nor a source with a season. An open class is a `last` age that nobody
    reaches.
    """

    last: float
    mortality: Schedule
    fertility: Schedule
    initial: Schedule
    source: Schedule = lambda a: 0.0
    season: Callable[[float], float] = lambda t: 1.0
    crowding: float = 0

    def answer(self, cells: int, end: float, probes: Sequence[float] = (), *, rated: bool = True) -> Answer:
        """The total and the densities at the ages `probes` at time `end`; with `rated`, the growth rate too."""
        return extrapolated(lambda n: self.solve(n, end, probes, rated=rated), cells)

    def stable(self, cells: int, probes: Sequence[float]) -> Answer:
        """The stable age distribution, with a total of 1, and its growth rate."""

        def on_grid(n: int) -> Answer:
            ages, hazard = self._hazard(n)
            rate = self._growth_rate(n)
            shape = np.exp(-hazard - rate * ages)
            return Answer(1, np.interp(probes, ages, shape) / (shape.mean() * self.last), rate, error=1e-10)

        return extrapolated(on_grid, cells)

    def solve(self, cells: int, end: float, probes: Sequence[float] = (), *, rated: bool = True) -> Answer:
        """The figures by the midpoint rule with one step, which is of second order.

        The density is settled(a) + born(t − a)·survival(a), where `settled` is what the source alone maintains, and
        `born` is continued to times before 0 so as to give the initial state. Crowding only rescales that density.
        """
        h, steps = self.last / cells, round(end * cells / self.last)
        ages, hazard = self._hazard(cells)
        survival = np.exp(-hazard)
        arrivals = self.source(ages) / survival * h / 2
        settled = survival * (np.cumsum(arrivals) - arrivals / 2)
        fertility = self.fertility(ages) * h / 2
        weights = np.pad(fertility * survival, 1).reshape(-1, 2).sum(axis=1)[::-1].copy()
        lived = survival.reshape(-1, 2).mean(axis=1)
        born = np.zeros(cells + steps)
        born[:cells] = ((self.initial(ages) - settled).reshape(-1, 2).mean(axis=1) / lived)[::-1]
        constant = np.sum(fertility * settled)
        for k in range(steps):
            season = self.season((k + 0.5) * h)
            born[cells + k] = season * (weights[:-1] @ born[k : cells + k] + constant) / (1 - season * weights[-1])
        totals = h * signal.convolve(born, lived, "valid", "direct") + settled.sum() * h / 2
        scale = 1 / (1 + self.crowding * np.trapezoid(totals, dx=h))
        density = born[: -cells - 1 : -1] * lived + settled.reshape(-1, 2).mean(axis=1)
        values = np.interp(probes, (np.arange(cells) + 0.5) * h, density)
        return Answer(scale * totals[-1], scale * values, self._growth_rate(cells) if rated else None, error=1e-10)

    def _hazard(self, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """The middles of the half cells, and the integral of mortality up to each."""
        half = self.last / cells / 2
        ages = (np.arange(2 * cells) + 0.5) * half
        deaths = self.mortality(ages) * np.full(2 * cells, half)
        return ages, np.cumsum(deaths) - deaths / 2

    def _growth_rate(self, cells: int) -> float:
        """The root of the Euler-Lotka equation."""
        ages, hazard = self._hazard(cells)
        births = self.fertility(ages) * np.full(ages.size, self.last / ages.size)
        ages, logs = ages[births > 0], np.log(births[births > 0]) - hazard[births > 0]
        bound = 300 / self.last
        return optimize.brentq(lambda r: special.logsumexp(logs - r * ages), -bound, bound, xtol=1e-15)
