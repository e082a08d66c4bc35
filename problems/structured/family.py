"""The equilibria of a case with ages: G = z − Φ(z), for the totals and births z of ``cohorts.equilibrium``."""

from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import connected_components

from popfem.analyses.branches.family import Family, Invasion
from popfem.analyses.resolution import Resolution
from popfem.cases.age import AgedCase
from popfem.problems.structured.cells import table_warnings
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.equilibrium import Replacement
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.renewal import renewal
from popfem.problems.structured.cohorts.stability import disturbances
from popfem.problems.structured.cohorts.state import State
from popfem.problems.varied import Varied
from popfem.runtime.errors import PopfemError, SolverError
from popfem.runtime.parallel import total
from popfem.runtime.progress import quietly
from popfem.runtime.tangents import TANGENT
from popfem.runtime.thresholds import SPARSE, TRACE


class Equilibria[C: AgedCase](Family):
    """A place holds z row by row, with the births last. Each species' part of each row is a component."""

    parameter: Varied[C]

    def __init__(self, parameter: Varied[C], resolution: Resolution) -> None:
        super().__init__(parameter, resolution)
        self._last: tuple[float, Replacement] | None = None
        self.warnings += table_warnings(parameter.case)

    def dynamics(self, q: float) -> CohortDynamics[C]:
        """The cohorts, with the number that belongs to q."""
        raise NotImplementedError

    def _number_components(self) -> Population:
        population = self.search(0.0).population
        rows, sites = len(population.crowding) + 1, population.sites
        self.count, self.component = (
            rows * sites.species,
            np.add.outer(sites.species * np.arange(rows), sites.kinds).ravel(),
        )
        return population

    def summed(self, values: np.ndarray) -> np.ndarray:
        return total(values) if self.parameter.case.space_dimension else values

    def search(self, q: float) -> Replacement:
        """Φ at q."""
        if self._last is None or self._last[0] != q:
            self._last = None
            self._last = q, Replacement(self.dynamics(q).population())
        self._last[1].population.next_round()
        return self._last[1]

    def outcome(self, unknowns: np.ndarray, q: float) -> np.ndarray:
        """Φ, of unknowns that may carry tangents."""
        search = self.search(q)
        rows = unknowns.reshape(len(search.population.crowding) + 1, -1)
        return search.outcome(search.life(rows[:-1]), rows[-1]).ravel()

    def slope(self, unknowns: np.ndarray, q: float, change: np.ndarray) -> np.ndarray:
        """Φ' times a change, which should be about as large as the unknowns."""
        return np.asarray(self.outcome(unknowns + 1j * TANGENT * change, q).imag / TANGENT)

    @staticmethod
    def with_traces(place: np.ndarray) -> np.ndarray:
        """The unknowns of a place, with SPARSE for zero, at which a ratio of totals is undefined."""
        return np.where(place[:-1] == 0, SPARSE, place[:-1])

    def _state(self, place: np.ndarray) -> tuple[Population, State, np.ndarray]:
        """The population at a place, its cohorts, and their number at each site."""
        search = self.search(place[-1])
        shape = (len(search.population.crowding) + 1, -1)
        life = search.life(self.with_traces(place).reshape(shape)[:-1])
        state = life.state(life.follow(place[:-1].reshape(shape)[-1]))
        number = life.census(state).number()
        return search.population, state, np.where(np.abs(number) > TRACE**2, number, 0)

    def residual(self, place: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(place[:-1] - self.outcome(self.with_traces(place), place[-1]))
        except PopfemError:  # a trial value beyond the range, which the case does not allow
            return np.full(len(place) - 1, np.nan)

    def steady(self, q: float) -> np.ndarray:
        population = self.search(q).population
        found = self.dynamics(q).equilibrium(population, renewal(population))
        rows = found.unknowns * (not found.is_empty)
        # The search leaves a species that dies out at a tiny share of its first size.
        sizes = self.summed(np.bincount(self.component, np.abs(rows).ravel(), self.count))
        after = self.summed(
            np.bincount(self.component, np.abs(self.outcome(np.maximum(rows.ravel(), SPARSE), q)), self.count)
        )
        is_gone = (sizes < TRACE) | ((after < (1 - 1e-6) * sizes) & (sizes < 1e-6 * sizes.max()))
        return np.append(rows.ravel() * ~is_gone[self.component], q)

    def exponents(self, place: np.ndarray, held: np.ndarray) -> list[complex] | None:
        if held.all():
            return []
        with quietly(), suppress(SolverError):  # a step of a coarse lattice may not settle
            return disturbances(*self._state(place)[:2])
        return None

    def totals(self, place: np.ndarray) -> np.ndarray:
        population, _, number = self._state(place)
        return population.sites.numbers(number)

    def invasions(self, place: np.ndarray, held: np.ndarray) -> list[Invasion]:
        """A rate here is the factor by which Φ multiplies a sparse group, less 1."""
        if not held.any():
            return []
        labels = np.full(self.count, -1)
        labels[held] = connected_components(self._feeds(place, held), connection="strong")[1]
        return [self._invasion(place, labels == label) for label in dict.fromkeys(labels[held])]

    def _feeds(self, place: np.ndarray, among: np.ndarray) -> np.ndarray:
        """For each pair of these components, whether one adds to the other."""
        raise NotImplementedError

    def _invasion(self, place: np.ndarray, group: np.ndarray) -> Invasion:
        raise NotImplementedError

    def is_negative(self, place: np.ndarray) -> bool:
        return bool((self.totals(place) < 0).any())
