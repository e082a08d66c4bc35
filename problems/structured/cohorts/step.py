"""One step of all cohorts, and the population at any time inside it. Every method is collective."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on
from popfem.problems.structured.cohorts.integrating_factor import IntegratingFactor
from popfem.problems.structured.cohorts.population import WHOLE, Population
from popfem.problems.structured.cohorts.released import Path
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.vital import LocalRate, Totals


@dataclass(frozen=True)
class Step:
    """``values`` has the axes (cohort, sub-step, characteristic, site), and ``births`` is in Legendre coefficients.

    ``flows`` holds this rank's gains on each characteristic since the step began, with the ways and the balance
    sheets in place of the sites.
    """

    population: Population
    start: float
    before: State
    values: np.ndarray
    factor: IntegratingFactor
    totals: Totals
    births: np.ndarray
    flows: np.ndarray
    released: list[Path]

    @classmethod
    def resting(
        cls, population: Population, start: float, state: State, totals: Totals, released: list[Path]
    ) -> "Step":
        """Stands for a step of which only the beginning is looked at."""
        lattice = population.lattice
        values = np.zeros((lattice.classes + 1, lattice.degree + 1, *state.values.shape[1:]), state.values.dtype)
        values[1:, 0] = state.values
        factor = IntegratingFactor.of(lattice.knots, state.hazards, np.zeros((1, len(lattice.knots))))
        return cls(population, start, state, values, factor, totals, np.zeros(0), np.zeros(0), released)

    def at(self, time: float) -> "Census":
        """The population at a time in the step."""
        share = (time - self.start) / self.population.lattice.step
        return Census(self, 1.0 if share > 1 - WHOLE else 0.0 if share < WHOLE else share)


@dataclass(frozen=True)
class Census:
    """The population at this ``share`` of a step. Its arrays have the sites as their last axis."""

    step: Step
    share: float

    @property
    def _population(self) -> Population:
        return self.step.population

    @cached_property
    def node_weights(self) -> np.ndarray:
        """The weight of each node of the step in the number of all ages."""
        return self._population.integrals.alive(self.step.factor, self.share)

    def number(self, young: float = 0.0, old: float = math.inf) -> np.ndarray:
        """The number per area between two ages. An open class counts if the second is past every age cell."""
        step, lattice = self.step, self._population.lattice
        band = (
            min(young / lattice.step, lattice.cells),
            math.inf if old > lattice.last * (1 + WHOLE) else old / lattice.step,
        )
        weights = (
            self.node_weights
            if band == (0, math.inf)
            else self._population.integrals.alive(step.factor, self.share, band)
        )
        found = np.tensordot(weights, step.values, 3)
        for path in step.released:
            found = found + path.number(self.share) * (
                band[0] <= path.age / lattice.step + self.share + WHOLE < band[1]
            )
        return np.asarray(found)

    def weighted(self, rate: LocalRate) -> np.ndarray:
        """∫ rate·u da."""
        step = self.step
        found = self._population.integrals.at_time(rate, step.values, step.factor, step.start, self.share, step.totals)
        return np.asarray(sum((path.at_time(rate, self.share, step.totals) for path in step.released), found))

    def total(self, name: str) -> np.ndarray:
        """The total of this name."""
        return self._population.pooled(name, self.weighted(self._population.weights[name]))

    def with_totals(self, names: Collection[str]) -> "Census":
        """The same, in which rates see those of these names that are totals, whether or not they crowd."""
        if not (used := [name for name in self._population.weights if name in names]):
            return self
        totals = Totals(used, np.array([self.total(name)[None] for name in used]))
        return replace(self, step=replace(self.step, totals=totals))

    def totals(self) -> dict[str, np.ndarray]:
        """Each site's own part in each total that the case names."""
        return {name: self.weighted(self._population.weights[name]) for name in self._population.case.totals}

    def births(self) -> np.ndarray:
        """The newborn per area and time."""
        population, step = self._population, self.step
        if self.share:
            return np.asarray(legendre(population.lattice.degree, 2 * self.share - 1) @ step.births)
        recruits = population.recruited(np.array([step.start]), step.totals)[0]
        return population.born(self.weighted(population.fertility) + recruits)

    def densities(self, ages: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """u at these ages, without the released; at a node, that of the older side. ``shares`` may give other times."""
        lattice = self._population.lattice
        inside = np.clip(ages / lattice.step + 1e-11, 0, self._population.case.age_cells - 1e-11)
        times = np.full(len(ages), self.share) if shares is None else shares
        return self._population.integrals.densities(self.step.values, self.step.factor, inside, times)

    def followed(self, ages: np.ndarray) -> np.ndarray:
        """The same up to the oldest age that is followed, which may lie past ``age.max``."""
        step, population = self.step, self._population
        ages = ages / population.lattice.step
        return population.integrals.densities(step.values, step.factor, ages, 0 * ages + self.share)

    def oldest(self) -> np.ndarray:
        """The number per area in an open class past that age, without the released."""
        return replace(self, step=replace(self.step, released=[])).number(self._population.lattice.last)

    def flows(self) -> dict[str, np.ndarray]:
        """The individuals gained in each way since the step began, on each balance sheet.

        Those of the characteristics are summed by the plain polynomials. What an integrating factor changes in that is
        exact survival, and so counts among the deaths.
        """
        population, step, share = self._population, self.step, self.share
        lattice, integrals, sites = population.lattice, population.integrals, population.sites
        numbers, leaving = sites.accounts(step.values), integrals.aged_out(step.factor, share)
        plain = integrals.alive(None, share) + integrals.aged_out(None, share)
        gained = np.tensordot(plain, step.flows, 3)
        gained[0] += np.tensordot(self.node_weights + leaving - plain, numbers, 3)
        gained[0] -= np.tensordot(step.before.weights - lattice.step * lattice.node_weights, numbers[1:, 0], 2)
        times, weights = gauss_on(np.array([0, share]), lattice.degree + 1)
        born = lattice.step * weights[0] @ legendre(lattice.degree, 2 * times[0] - 1) @ sites.accounts(step.births)
        left = np.tensordot(leaving, numbers, 3)
        for own, aged_out in (path.gained(share) for path in step.released):
            gained, left = gained + own, left + aged_out
        names = ["births", *population.transport.flow_names, "aged_out"]
        return dict(zip(names, sites.gather(np.vstack([born, gained, -left])).sum(axis=0), strict=True))
