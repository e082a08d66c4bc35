"""Survivorship under constant rates and totals: the ages that a steady flow of births fills. Methods are collective."""

from functools import cached_property

import numpy as np

from popfem.problems.structured.cohorts.integrating_factor import bounded
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.propagation import Segments
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.step import Census, Step
from popfem.problems.structured.cohorts.vital import Totals


class Survivorship:
    """Of a population whose rates are frozen. Unless it is ``supplied``, sources and edges add nobody."""

    def __init__(self, population: Population, totals: Totals, supplied: bool) -> None:
        self.population, self.totals, self._supplied, lattice = population, totals, supplied, population.lattice
        length, count = lattice.step / lattice.degree, lattice.degree * lattice.cells
        self._ages = length * np.arange(count + 1)
        segments = Segments(self._ages[:-1], np.full(count, population.start), np.full(count, length))
        self._propagation = population.transport.propagation(segments, totals, supplied)
        self._beyond = Segments(self._ages[-1:], segments.times[:1], segments.lengths[:1])

    def follow(self, births: np.ndarray) -> np.ndarray:
        """The density at every node of age, (nodes, sites), with these births per area and time."""
        nodes = np.empty((len(self._ages), len(births)), np.result_type(births, self.totals.coefficients))
        self._added = self._propagation.in_turn(nodes, births)
        return nodes

    def advanced(self, nodes: np.ndarray) -> np.ndarray:
        """What the density at each node but the last has become at the next."""
        values = nodes[:-1].astype(np.result_type(nodes, self.totals.coefficients))
        self._propagation.carry(values, np.full(len(values), False))
        return values

    def oldest(self, entering: np.ndarray, discount: float = 0.0) -> np.ndarray:
        """The number per area in the open class; not finite if it has no bound."""
        return self.population.transport.settled(entering, self._beyond, self.totals, discount)

    @cached_property
    def _hazards(self) -> np.ndarray:
        population, lattice = self.population, self.population.lattice
        fast = population.mortality.fast_cells(population.start, self.totals)
        hazards = population.mortality.through(fast, population.start, self.totals)[: lattice.classes].copy()
        hazards[lattice.cells :] = 0
        return bounded(hazards)

    def state(self, nodes: np.ndarray, discount: float = 0.0, with_oldest: bool = True) -> State:
        """The cohorts with these densities, each discounted by exp(−discount · age)."""
        population, lattice = self.population, self.population.lattice
        nodes = nodes * np.exp(np.minimum(-discount * self._ages, 600))[:, None] if discount else nodes
        values = np.zeros((lattice.classes, lattice.degree + 1, nodes.shape[1]), nodes.dtype)
        values[: lattice.cells] = nodes[
            lattice.degree * np.arange(lattice.cells)[:, None] + np.arange(lattice.degree + 1)
        ]
        if lattice.is_open and with_oldest:
            values[-1] = self.oldest(nodes[-1], discount) / lattice.step
        hazards = self._hazards
        if self._supplied and hazards.any():  # as in a step, those who are added must not outnumber the survivors
            added = population.sites.gather(self._added).sum(axis=0).reshape(lattice.cells, -1).sum(axis=1)
            left = np.abs(population.sites.total(values[: lattice.cells, 0].real)) * np.exp(
                -hazards[: lattice.cells, -1]
            )
            hazards = hazards * np.r_[added <= left, [False] * lattice.is_open][:, None]
        return State.of(population, values, hazards)

    def census(self, state: State) -> Census:
        """A state, with the totals of this life in its rates."""
        return Step.resting(self.population, self.population.start, state, self.totals, []).at(self.population.start)
