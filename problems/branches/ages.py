"""The equilibria of a case with ages: G = z − Φ(z), for the totals and births z of ``cohorts.equilibrium``."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from popfem.cases.loading import located
from popfem.problems.accuracy.work import cohort_work
from popfem.problems.age.characteristics import population_of, start_of
from popfem.problems.age.checks import cells_on_jumps, cells_that_follow, first_cells, table_warnings
from popfem.problems.branches.dial import Dial
from popfem.problems.branches.family import Family, Invasion
from popfem.problems.cohorts.equilibrium import Replacement, equilibrium
from popfem.problems.cohorts.population import Population
from popfem.problems.cohorts.renewal import renewal
from popfem.problems.cohorts.stability import disturbances
from popfem.problems.cohorts.state import State
from popfem.problems.resolution import Resolution
from popfem.problems.scope import SPARSE
from popfem.runtime.errors import InputError, PopfemError, SolverError
from popfem.runtime.progress import quietly
from popfem.runtime.tangents import TANGENT

_FEW_CELLS = 24  # to start from, as eigenvalues are dear; a third as many with species or space
_NIL = 1e-40  # a slope this small is left over from SPARSE
_MOST_ROUNDS = 30  # of the proportions among sparse totals, on which a rate may depend


def first_lattice(cases: list[Any]) -> Resolution:
    """Few age cells, unless the cases set them, that still follow their rates and have a node at each jump."""
    case, most = cases[0], max(map(first_cells, cases))
    if not any(one.has_equilibrium for one in cases):
        message = "nothing sets the size of the population, so it has no equilibrium. Let a rate depend on a total."
        raise InputError(located(case.path, "rates", message))
    few = _FEW_CELLS if case.model == "age" and not case.species else _FEW_CELLS // 3
    cells = max(cells_that_follow(one, case.fitting_cells(min(few, most)), most) for one in cases)
    cells = min(cells_on_jumps(case, cells) or most, most)
    return replace(Resolution.of(case), age_cells=case.age.cells or cells)


class Equilibria(Family):
    """What ages alone and ages in space share. A place holds z row by row, with the births last."""

    def __init__(self, dial: Dial, resolution: Resolution) -> None:
        super().__init__(dial, resolution)
        self._last: tuple[float, Replacement] | None = None
        self.warnings += table_warnings(dial.case)

    def population(self, q: float) -> Population:
        """A new one, with the number that belongs to q."""
        raise NotImplementedError

    def start(self, population: Population) -> State:
        """The case's initial densities."""
        raise NotImplementedError

    def search(self, q: float) -> Replacement:
        """Φ at q."""
        if self._last is None or self._last[0] != q:
            self._last = None
            self._last = q, Replacement(self.population(q))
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
        return search.population, state, np.where(np.abs(number) > _NIL**2, number, 0)

    def residual(self, place: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(place[:-1] - self.outcome(self.with_traces(place), place[-1]))
        except PopfemError:  # a trial value beyond the range, which the case does not allow
            return np.full(len(place) - 1, np.nan)

    def steady(self, q: float) -> np.ndarray:
        population = self.search(q).population
        case, sites = population.case, population.sites
        has_start = any(case.of_species(name).initial for name in case.kinds) if case.species else case.initial
        hint = float(sites.total(self.start(population).number)) if has_start else 0.0
        found = equilibrium(population, renewal(population), hint or None)
        rows = np.array([*map(found.census.total, population.crowding), found.census.births()]) * (not found.is_empty)
        # The search leaves a species that dies out at a tiny share of its first size.
        sizes = self.summed(np.bincount(self.component, np.abs(rows).ravel(), self.count))
        after = self.summed(
            np.bincount(self.component, np.abs(self.outcome(np.maximum(rows.ravel(), SPARSE), q)), self.count)
        )
        is_gone = (sizes < _NIL) | ((after < (1 - 1e-6) * sizes) & (sizes < 1e-6 * sizes.max()))
        return np.append(rows.ravel() * ~is_gone[self.component], q)

    def exponents(self, place: np.ndarray, held: np.ndarray) -> list[complex] | None:
        if held.all():
            return []
        with quietly(), suppress(SolverError):  # a step of a coarse lattice may not settle
            return disturbances(*self._state(place)[:2])
        return None

    def totals(self, place: np.ndarray) -> np.ndarray:
        population, _, number = self._state(place)
        return np.asarray(number.real) if population.sites.apart else population.sites.total(number.real)[None]

    def is_negative(self, place: np.ndarray) -> bool:
        return bool((self.totals(place) < 0).any())


class AgeFamily(Equilibria):
    """Ages alone. Each of the few unknowns is a component, and every rank holds them all."""

    def __init__(self, dial: Dial, resolution: Resolution) -> None:
        super().__init__(dial, resolution)
        population = self.search(0.0).population
        lattice, species = population.lattice, population.sites.count
        self.count = (len(population.crowding) + 1) * species
        self.component, values = np.arange(self.count), lattice.classes * (lattice.degree + 1) * species
        self.is_dear = population.sites.apart
        self.work = cohort_work(values, 5 * self.count + 2 * values * self.is_dear, True) + 1e-9 * values**3
        self.figures = {"unknowns": values, "cells": resolution.age_cells, "degree": lattice.degree}

    def population(self, q: float) -> Population:
        return population_of(self.resolution.applied(self.dial.case_at(q)))

    def start(self, population: Population) -> State:
        return start_of(population)

    def summed(self, values: np.ndarray) -> np.ndarray:
        return values

    def _jacobian(self, unknowns: np.ndarray, q: float, among: np.ndarray) -> np.ndarray:
        columns = [self.slope(unknowns, q, change)[among] for change in np.diag(unknowns)[among]]
        return np.asarray(np.reshape(columns, (among.sum(),) * 2).T / unknowns[among])

    def inverse(self, place: np.ndarray, held: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        matrix = np.eye(self.count)
        matrix[np.ix_(~held, ~held)] -= self._jacobian(self.with_traces(place), place[-1], ~held)

        def solve(right: np.ndarray) -> np.ndarray:
            try:
                return np.linalg.solve(matrix, right)
            except np.linalg.LinAlgError:
                return np.full(self.count, np.nan)

        return solve

    def invasions(self, place: np.ndarray, held: np.ndarray) -> list[Invasion]:
        """A rate here is the factor by which Φ multiplies a sparse group, less 1."""
        if not held.any():
            return []
        feeds = np.abs(self._jacobian(self.with_traces(place), place[-1], held)) > _NIL
        labels = np.full(self.count, -1)
        labels[held] = connected_components(feeds, connection="strong")[1]
        return [self._invasion(place, labels == label) for label in dict.fromkeys(labels[held])]

    def _invasion(self, place: np.ndarray, group: np.ndarray) -> Invasion:
        unknowns, mode, factor = self.with_traces(place), np.zeros(self.count), np.inf
        for _ in range(_MOST_ROUNDS):
            if not np.isfinite(jacobian := self._jacobian(unknowns, place[-1], group)).all():
                return Invasion(group, np.nan, None)
            values, vectors = np.linalg.eig(jacobian)
            last, factor, mode[group] = factor, values.real.max(), np.abs(vectors[:, values.real.argmax()])
            unknowns[group] = SPARSE * np.maximum(mode[group], 1e-12)
            if group.sum() == 1 or abs(factor - last) < 1e-10:
                break
        return Invasion(group, float(factor - 1), mode)

    def carried(self, other: Any, array: np.ndarray) -> np.ndarray:
        return array
