"""The equilibria of a case with ages: G = z − Φ(z), for the totals and births z of ``cohorts.equilibrium``."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from popfem.analyses.interfaces.family import Family, Invasion
from popfem.analyses.resolution import Resolution
from popfem.cases.age import AgedCase
from popfem.problems.structured.cells import table_warnings
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.equilibrium import GenerationMap
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.renewal import renewal
from popfem.problems.structured.cohorts.stability import disturbances
from popfem.problems.structured.cohorts.state import State
from popfem.problems.varied import Varied
from popfem.runtime.errors import PopfemError, SolverError
from popfem.runtime.progress import quietly
from popfem.runtime.thresholds import SPARSE, TRACE
from popfem.solvers.fixed_points import slope_along
from popfem.solvers.operators import Operator, dominant_mode, solve_roughly

_ACCURATE = 1e-5  # the residual of a linear solve. One of them gives the tangent, whose zero is a fold
_MOST_ROUNDS = 30


class Equilibria[C: AgedCase](Family):
    """A pair (u, q) holds z row by row, with the births last. Each species' part of each row is a component."""

    parameter: Varied[C]

    def __init__(self, parameter: Varied[C], resolution: Resolution) -> None:
        super().__init__(parameter, resolution)
        self._last: tuple[float, GenerationMap] | None = None
        self.warnings += table_warnings(parameter.case)

    def dynamics(self, q: float) -> CohortDynamics[C]:
        """The cohorts, with the number that belongs to q."""
        raise NotImplementedError

    def _number_components(self) -> Population:
        population = self.search(0.0).population
        rows, sites = len(population.crowding) + 1, population.sites
        self._sites = sites
        self.count, self.component = (
            rows * sites.species,
            np.add.outer(sites.species * np.arange(rows), sites.kinds).ravel(),
        )
        return population

    def summed(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._sites.gather(values).sum(axis=0))

    def search(self, q: float) -> GenerationMap:
        """Φ at q."""
        if self._last is None or self._last[0] != q:
            self._last = None
            self._last = q, GenerationMap(self.dynamics(q).population())
        self._last[1].population.next_round()
        return self._last[1]

    def outcome(self, unknowns: np.ndarray, q: float) -> np.ndarray:
        """Φ, of unknowns that may carry tangents."""
        search = self.search(q)
        rows = unknowns.reshape(len(search.population.crowding) + 1, -1)
        return search.outcome(search.survivorship(rows[:-1]), rows[-1]).ravel()

    @staticmethod
    def with_traces(uq: np.ndarray) -> np.ndarray:
        """The unknowns of a pair (u, q), with SPARSE for zero, at which a ratio of totals is undefined."""
        return np.where(uq[:-1] == 0, SPARSE, uq[:-1])

    def _state(self, uq: np.ndarray) -> tuple[Population, State, np.ndarray]:
        """The population at a pair (u, q), its cohorts, and their number at each site."""
        search = self.search(uq[-1])
        shape = (len(search.population.crowding) + 1, -1)
        survivorship = search.survivorship(self.with_traces(uq).reshape(shape)[:-1])
        state = survivorship.state(survivorship.follow(uq[:-1].reshape(shape)[-1]))
        number = survivorship.census(state).number()
        return search.population, state, np.where(np.abs(number) > TRACE**2, number, 0)

    def residual(self, uq: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(uq[:-1] - self.outcome(self.with_traces(uq), uq[-1]))
        except PopfemError:  # a trial value beyond the range, which the case does not allow
            return np.full(len(uq) - 1, np.nan)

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

    def exponents(self, uq: np.ndarray, held: np.ndarray) -> list[complex] | None:
        if held.all():
            return []
        with quietly(), suppress(SolverError):  # a step of a coarse lattice may not settle
            return disturbances(*self._state(uq)[:2])
        return None

    def totals(self, uq: np.ndarray) -> np.ndarray:
        population, _, number = self._state(uq)
        return population.sites.numbers(number)

    def invasions(self, uq: np.ndarray, held: np.ndarray) -> list[Invasion]:
        """A rate here is the factor by which Φ multiplies a sparse group, less 1."""
        if not held.any():
            return []
        labels = np.full(self.count, -1)
        labels[held] = connected_components(self._feeds(uq, held), connection="strong")[1]
        return [self._invasion(uq, labels == label) for label in dict.fromkeys(labels[held])]

    def _scaled_slope(self, uq: np.ndarray, among: np.ndarray) -> tuple[Operator, np.ndarray]:
        """Φ' among some components, in units of what one life makes of each; and those units.

        Each product is a complex step through one life. At one place they are so few that the matrix is made.
        """
        unknowns, inside = self.with_traces(uq), among[self.component]
        sizes = np.maximum(np.abs(unknowns), np.abs(self.outcome(unknowns, uq[-1])))
        units = self._sites.peaks(sizes.reshape(self.count, -1))[self.component]

        def slope(change: np.ndarray) -> np.ndarray:
            return np.asarray(inside * slope_along(partial(self.outcome, q=uq[-1]), unknowns, units, inside * change))

        if self._sites.points is not None:
            return slope, units
        return np.transpose([slope(one) if one @ inside else 0 * one for one in np.eye(self.count)]).dot, units

    def inverse(self, uq: np.ndarray, held: np.ndarray) -> Operator:
        if held.all():
            return np.zeros_like
        (slope, units), sites = self._scaled_slope(uq, ~held), self._sites
        tolerance = _ACCURATE if sites.points is not None else _ACCURATE**2
        return lambda right: units * solve_roughly(lambda x: x - slope(x), right / units, sites.shared, tolerance)

    def _feeds(self, uq: np.ndarray, among: np.ndarray) -> np.ndarray:
        """For each pair of these components, whether one adds to the other."""
        slope = self._scaled_slope(uq, among)[0]
        fed = [slope(1.0 * (self.component == one)).reshape(self.count, -1) for one in np.flatnonzero(among)]
        return np.array([self._sites.peaks(one) for one in fed])[:, among] > TRACE

    def _invasion(self, uq: np.ndarray, group: np.ndarray) -> Invasion:
        """Where rates use several totals they may depend on their ratios, which are then iterated too."""
        uq, inside, factor = uq.copy(), group[self.component], np.inf
        for _ in range(_MOST_ROUNDS if self.count > 2 * self._sites.species else 1):
            slope, units = self._scaled_slope(uq, group)
            if not np.isfinite(self.summed(slope(1.0 * inside).sum())):
                return Invasion(group, np.nan, None)
            last, (factor, mode, _) = factor, dominant_mode(slope, 1.0 * inside, self._sites.shared)
            mode = np.abs(mode) * units / self._sites.peaks((mode * units)[None])[0]
            uq[:-1][inside] = SPARSE * np.maximum(mode[inside], 1e-12)
            if abs(factor - last) < 1e-8:
                break
        return Invasion(group, factor - 1, mode)

    def is_negative(self, uq: np.ndarray) -> bool:
        return bool((self.totals(uq) < 0).any())
