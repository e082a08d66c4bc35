"""The equilibria of ages alone, along a parameter."""

from collections.abc import Callable
from typing import Self

import numpy as np

from popfem.analyses.accuracy.work import cohort_work
from popfem.analyses.branches.family import Invasion
from popfem.analyses.resolution import Resolution
from popfem.cases.age import AgeCase
from popfem.problems.resolving import at_resolution
from popfem.problems.structured.alone.characteristics import OnePlace
from popfem.problems.structured.family import Equilibria
from popfem.problems.varied import Varied
from popfem.runtime.thresholds import SPARSE, TRACE

_MOST_ROUNDS = 30  # of the proportions among sparse totals, on which a rate may depend


class AgeFamily(Equilibria[AgeCase]):
    """Ages alone. Each of the few unknowns is a component, and every rank holds them all."""

    def __init__(self, parameter: Varied[AgeCase], resolution: Resolution) -> None:
        super().__init__(parameter, resolution)
        population = self._number_components()
        lattice, self.is_dear = population.lattice, population.sites.species > 1
        values = lattice.classes * (lattice.degree + 1) * population.sites.count
        self.work = cohort_work(values, 5 * self.count + 2 * values * self.is_dear, True) + 1e-9 * values**3
        self.figures = {"unknowns": values, "cells": resolution.age_cells, "degree": lattice.degree}

    def dynamics(self, q: float) -> OnePlace:
        return OnePlace(at_resolution(self.parameter.case_at(q), self.resolution))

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

    def _feeds(self, place: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.abs(self._jacobian(self.with_traces(place), place[-1], among)) > TRACE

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

    def carried(self, other: Self, array: np.ndarray) -> np.ndarray:
        return array
