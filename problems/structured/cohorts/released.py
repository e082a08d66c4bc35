"""Released individuals. All of a release have one exact age, which a cohort, spread over a cell, could not keep."""

import itertools
from dataclasses import dataclass

import numpy as np

from popfem.meshes.quadrature import gauss_on
from popfem.problems.structured.cohorts.integrals import Rule, has_broods, in_time
from popfem.problems.structured.cohorts.integrating_factor import FAST
from popfem.problems.structured.cohorts.lattice import as_matrix, lagrange
from popfem.problems.structured.cohorts.population import WHOLE, Population
from popfem.problems.structured.cohorts.propagation import Segments
from popfem.problems.structured.cohorts.vital import NOBODY, LocalRate, Piece, Totals


@dataclass(frozen=True)
class Path:
    """One release through one step, which it begins at ``age``. Times are shares of the step.

    Each stretch between two ``cuts`` has p + 1 equally spaced nodes, with the numbers per area in ``values``.
    The last cut comes before 1 if the release passes the last age.
    """

    population: Population
    start: float
    age: float
    cuts: np.ndarray
    values: np.ndarray  # (nodes, sites)
    flows: np.ndarray  # gained on this rank since the step began: (cuts, ways, species)

    @classmethod
    def of(cls, population: Population, start: float, age: float, number: np.ndarray, totals: Totals) -> "Path":
        """Carry this number per area through the step from ``start``. Collective."""
        lattice, step = population.lattice, population.lattice.step
        end = 1.0 if lattice.is_open else min(max(lattice.cells - age / step, 0.0), 1.0)
        inner = np.r_[
            lattice.breaks - age / step, population.time_cuts(start), (population.pause_after(start) - start) / step
        ]
        inner = np.r_[inner, np.linspace(0, 1, population.setting.release_stretches + 1)]
        cuts = np.r_[0, np.unique(inner[(inner > WHOLE) & (inner < end - WHOLE)].round(10)), [end] * (end > WHOLE)]
        times = np.r_[(cuts[:-1, None] + np.diff(cuts)[:, None] * lattice.nodes[:-1]).ravel(), cuts[-1]]
        segments = Segments(age + step * times[:-1], start + step * times[:-1], step * np.diff(times))
        propagation = population.transport.propagation(segments, totals, supplied=False)
        values, flows, continuous = (
            [number[None].astype(np.result_type(number, totals.coefficients))],
            [],
            np.array([False]),
        )
        for index in range(len(segments)):
            values.append(values[-1].copy())
            flows.append(propagation.carry(values[-1], continuous, index)[0])
        gained = np.cumsum([np.zeros(propagation.accounts), *flows], axis=0)[:: lattice.degree]
        return cls(population, start, age, cuts, np.concatenate(values), gained)

    def _rule(self, times: np.ndarray, weights: np.ndarray) -> Rule:
        """Between the nodes it is a polynomial, times an exponential where the number falls fast."""
        lattice = self.population.lattice
        stretch = np.clip(np.searchsorted(self.cuts, times, side="right") - 1, 0, len(self.cuts) - 2)
        shares = (times - self.cuts[stretch]) / np.diff(self.cuts)[stretch]
        numbers = np.maximum(self.population.sites.total(self.values[:: lattice.degree].real), 1e-200)
        hazards = -np.diff(np.log(numbers))[stretch, None]
        values = lagrange(lattice.degree, shares) * np.exp(
            hazards * (hazards > FAST) * (lattice.nodes - shares[:, None])
        )
        basis = as_matrix(lattice.degree * stretch[:, None] + np.arange(lattice.degree + 1), values, len(self.values))
        # Raised by a trifle, so that a release on a node counts in the cell that it enters.
        return Rule(self.age + lattice.step * (times + WHOLE / 10), lattice.step * times, weights, basis, slice(None))

    def _is_alive(self, time: float) -> bool:
        lattice = self.population.lattice
        return len(self.cuts) > 1 and (lattice.is_open or self.age / lattice.step + time < lattice.cells - WHOLE)

    def over_step(self, rate: LocalRate, totals: Totals) -> np.ndarray:
        """Their part in ∫ rate·u da, as Legendre coefficients in time. Collective."""
        lattice, parts = self.population.lattice, []
        for piece in rate if len(self.cuts) > 1 else ():
            times, weights = (one.ravel() for one in gauss_on(self.cuts, lattice.degree + 6))
            if has_broods(piece):
                times = self._brood_times(piece)
                weights = np.full(len(times), 1 / lattice.step)
            rule = self._rule(times, in_time(lattice.degree, times) * weights)
            parts.append((piece.index, rule.apply(piece, self.values, self.start, totals)))
        return rate.joined(parts, lattice.degree + 1)

    def _brood_times(self, piece: Piece) -> np.ndarray:
        times = (piece.given.brood_ages - self.age) / self.population.lattice.step  # type: ignore[union-attr]
        earliest = -WHOLE if self.start == self.population.start else WHOLE
        return np.asarray(times[(earliest < times) & (times <= self.cuts[-1] + WHOLE)])

    def at_time(self, rate: LocalRate, time: float, totals: Totals) -> np.ndarray:
        """Their part in ∫ rate·u da at one time. A brood, which comes all at once, has no such rate. Collective."""
        if not self._is_alive(time):
            return np.zeros(rate.count)
        rule = self._rule(np.array([time]), np.ones((1, 1)))
        pieces = itertools.filterfalse(has_broods, rate)
        return np.asarray(
            rate.joined([(one.index, rule.apply(one, self.values, self.start, totals)) for one in pieces], 1)[0]
        )

    def number(self, time: float) -> np.ndarray:
        """Their number per area at one time. Collective."""
        return self.at_time(self.population.weights["P"], time, NOBODY)

    def gained(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """This rank's flows up to a time that is one of the cuts or past them, and its number that has aged out."""
        left = len(self.cuts) > 1 and not self._is_alive(time)
        reached = np.searchsorted(self.cuts, time + WHOLE) - 1
        return self.flows[reached], self.population.sites.accounts(self.values[-1]) * left


def exact_age(age: float) -> float:
    """That of a release without the rounding of its steps, so that a test such as a <= 3 is exact."""
    return float(f"{age:.10g}")
