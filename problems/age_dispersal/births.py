"""The births that cohorts give, per area and time. Every method is collective."""

import numpy as np

from popfem.cases.age import Ages
from popfem.forms.ages import births
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age_dispersal.checks import RateSamples
from popfem.problems.age_dispersal.movement import Movement
from popfem.problems.dispersal.rates import as_rate
from popfem.runtime.compiler import compile_form
from popfem.solvers.linear import assemble_vector


class Births:
    """Where fertility is the same everywhere they are a weighted sum of densities; elsewhere, a projection."""

    def __init__(self, age: Ages, movement: Movement, samples: RateSamples) -> None:
        self._age, self._movement, self._samples, problem = age, movement, samples, movement.problem
        self.seasonal = samples.depends_on("fertility", "t")
        self.assemblies = 0
        self._form, self._parents = None, problem.basis.function(0.0)
        fertility = as_rate("fertility", problem.given["fertility"], problem.domain, problem.scope, np.zeros(1))
        if fertility and samples.is_local("fertility"):
            born = births(fertility(self._parents), self._parents)
            self._form = compile_form(born * problem.equation.tests()["u"] * problem.equation.dx)
        self._weights: tuple[tuple[float, ...], np.ndarray] | None = None

    def forget(self) -> None:
        """For when the parameters have changed."""
        self._weights = None

    def mean_fertility(self, edges: np.ndarray, time: float) -> np.ndarray:
        """The highest fertility anywhere, averaged between these ages."""
        ages, weights = gauss_on(edges, 4)
        fertility = self._samples("fertility", np.minimum(ages, self._age.max), time)
        return np.asarray((weights * fertility.max(axis=-1)).sum(axis=1) / np.diff(edges))

    def of_cells(
        self, densities: np.ndarray, cells: np.ndarray, width: float, time: float, apart: bool = False
    ) -> np.ndarray:
        """Of columns of densities in these age cells: their sum, or with ``apart`` each column's."""
        if self._form is None:
            key = (width, time if self.seasonal else 0.0)
            if self._weights is None or self._weights[0] != key:
                edges = width * np.arange(round(self._age.max / width) + self._age.open + 1)
                self._weights = key, width * self.mean_fertility(edges, time)
            weights = self._weights[1][cells]
            return np.asarray(densities * weights if apart else densities @ weights)
        loads = np.zeros((len(densities), len(cells) if apart else 1))
        for column, cell in enumerate(cells):
            loads[:, column * apart] += width * self._load(densities[:, column], width * cell, width, time)
        projected = self._movement.project(loads)
        return projected if apart else projected[:, 0]

    def of_parents(self, number: np.ndarray, age: float, width: float, time: float) -> np.ndarray:
        """Of this number per area, at the mean fertility from this age on over this width."""
        if self._form is None:
            return np.asarray(number * self.mean_fertility(np.array([age, age + width]), time))
        return self._movement.project(self._load(number, age, width, time)[:, None])[:, 0]

    def _load(self, number: np.ndarray, youngest: float, width: float, time: float) -> np.ndarray:
        load, self.assemblies = np.zeros(len(number)), self.assemblies + 1
        self._movement.problem.basis.function(number, self._parents)
        for age in gauss_on(np.array([youngest, youngest + width]), 2)[0][0]:
            self._movement.set_clock(age, time)
            load += assemble_vector(self._form) / 2
        return load
