"""The equilibria of ages alone, along a parameter."""

from typing import Self

import numpy as np

from popfem.analyses.accuracy.work import cohort_work
from popfem.analyses.resolution import Resolution
from popfem.cases.age import AgeCase
from popfem.problems.resolving import at_resolution
from popfem.problems.structured.alone.characteristics import OnePlace
from popfem.problems.structured.family import Equilibria
from popfem.problems.varied import Varied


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

    def carried(self, other: Self, array: np.ndarray) -> np.ndarray:
        return array
