"""Ages alone as cohorts at one place, whose survival is exact however fast they die."""

import math
from typing import Any

import numpy as np

from popfem.cases.age import AgeCase
from popfem.problems.accuracy.work import cohort_work
from popfem.problems.age.profile import Profile
from popfem.problems.age.rates import AgeRate
from popfem.problems.checkpoints import Snapshot
from popfem.problems.cohorts.evolution import Cohorts
from popfem.problems.cohorts.lattice import without_repeats
from popfem.problems.cohorts.population import Population, Setting
from popfem.problems.cohorts.state import density_of, initial_state
from popfem.problems.cohorts.step import Census
from popfem.problems.scope import Scope
from popfem.runtime.errors import counted

_PIECES_PER_HAZARD = 4  # in a profile, so that each polynomial follows its part of a steep fall


def population_of(case: AgeCase, scope: Scope | None = None) -> Population:
    """The case at one place, with the parameters of this scope if one is given."""
    return Population(case, Setting(scope or Scope(case)), max(case.method.degree, 1))


def cohorts_of(population: Population) -> Cohorts:
    """Its evolution from the case's initial density."""
    return Cohorts(population, lambda: initial_state(population, density_of(population)))


def profile_of(census: Census) -> Profile:
    """The density up to ``age.max`` as polynomials, on pieces that are short where it falls steeply."""
    population, shape = census.step.population, census.step.shape
    lattice, cells = population.lattice, population.case.age_cells
    cuts = [np.arange(cells + 1.0), np.arange(cells) + census.share % 1]
    for cohort, spread in zip(shape.cohorts, shape.spreads, strict=True):
        cuts += [
            cohort - 1 + census.share + np.linspace(0, 1, 1 + math.ceil(_PIECES_PER_HAZARD * spread)),
            lattice.breaks,
        ]
    edges = without_repeats(np.concatenate(cuts).round(10))
    edges = lattice.step * edges[(edges >= 0) & (edges <= cells)]
    inside = Profile.projected(
        lambda ages: census.densities(ages.ravel()).reshape(ages.shape), edges, lattice.degree, []
    )
    return Profile(edges, inside.coefficients, float(census.number(edges[-1])[0]) if lattice.is_open else 0.0)


class CohortProjection:
    """The evolution of a case, seen as ``Projection`` is."""

    def __init__(self, case: AgeCase) -> None:
        self.case, self._cohorts = case, cohorts_of(population_of(case))
        self.cells, self.count, self.reaches = case.age_cells, self._cohorts.population.steps, self._cohorts.reaches

    def _look(self) -> None:
        self.time = self._cohorts.time
        self._census = self._cohorts.state(self.time)
        self.total, self.births = float(self._census.number()[0]), float(self._census.births()[0])

    def start(self) -> None:
        """Take up the initial state."""
        self._cohorts.start()
        self._look()

    def step(self, stop: float) -> None:
        """Take the next step, wherever the stop is."""
        self._cohorts.step(stop)
        self._look()

    def state(self, time: float) -> Profile:
        """The profile at a time in the last step."""
        return profile_of(self._cohorts.state(time))

    @property
    def flows(self) -> tuple[float, ...]:
        """Those gained in the last step by births, deaths, the source and ageing out."""
        return tuple(self._cohorts.gained.get(name, 0.0) for name in ("births", "deaths", "source", "aged_out"))

    def totals(self) -> dict[str, float]:
        """The weighted totals, by name."""
        return {name: float(value[0]) for name, value in self._census.totals().items()}

    def densities(self, ages: np.ndarray) -> np.ndarray:
        """u at these ages."""
        return self._census.densities(ages)[:, 0]

    def squared_error(self) -> float:
        """∫∫ (u − exact)² over the last step."""
        census, lattice = self._census, self._cohorts.population.lattice
        points = lattice.area(np.arange(self.cells + 1), lattice.degree + 4, np.array([0, census.share]))
        ages, weights = lattice.step * points.ages, lattice.step**2 * points.weights * (points.ages < self.cells)
        exact = AgeRate.at(self.case, "exact.u")(ages, census.step.start + lattice.step * points.times)
        return float(weights @ (census.densities(ages, points.times)[:, 0] - exact) ** 2)

    def figures(self) -> tuple[dict[str, Any], float]:
        """The summary's keys on how it was solved, and the work that it took."""
        population, sweeps = self._cohorts.population, self._cohorts.stepper.sweeps
        values = 3 * population.lattice.classes * population.lattice.cohort_nodes
        figures = {
            "route": f"{counted(self.count, 'step')} along the characteristics",
            "iterations": sweeps * population.is_crowded,
        }
        return figures, cohort_work(values, sweeps, population.is_crowded or population.is_timed)

    def save(self, snapshot: Snapshot) -> None:
        self._cohorts.save(snapshot)

    def load(self, snapshot: Snapshot) -> None:
        self._cohorts.load(snapshot)
        self._look()
