"""Ages alone as cohorts at one place, whose survival is exact however fast they die. Each species is one site."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from popfem.analyses.accuracy.work import cohort_work
from popfem.cases.age import AgeCase
from popfem.problems.scope import Scope
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.transfers import Transfers, missing_source
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.evolution import Cohorts
from popfem.problems.structured.cohorts.lattice import without_repeats
from popfem.problems.structured.cohorts.population import WHOLE, Setting
from popfem.problems.structured.cohorts.step import Census
from popfem.problems.structured.cohorts.vital import Sites
from popfem.problems.structured.rates import AgeRate
from popfem.runtime.errors import counted

#: A profile with steep falls has so many pieces for each e-fold, and so many more degrees, to follow them closely.
_PIECES_PER_HAZARD, _MORE_DEGREES = 2, 4
_BAR = 0.01  # of the last age


class OnePlace(CohortDynamics[AgeCase]):
    """The cohorts of a case without space."""

    def __init__(self, case: AgeCase) -> None:
        super().__init__()
        scope, sites = Scope(case), Sites().for_species(case.kinds)
        transfers = Transfers(case, scope) if case.transfer else None
        is_manufactured = any(one.exact and one.exact.manufacture for one in map(case.of_species, case.kinds))
        supplies = {"source": missing_source(case, scope, sites, transfers)} if is_manufactured else {}
        self.case, self.setting = case, Setting(scope, sites, transfers, supplies, transfers.rates if transfers else ())


def counting(case: AgeCase, species: str | None) -> np.ndarray:
    """The weights of the sites in the number of one species, or with None in that of all."""
    return np.array([species in (None, kind) for kind in case.kinds], dtype=float)


def _bars(census: Census) -> Iterator[tuple[float, float, np.ndarray]]:
    """Each cohort of one exact age has no density, and is shown as a narrow bar: its ends, and its height."""
    last, step = census.step.population.case.age.max, census.step.population.lattice.step
    for path in census.step.released:
        if (age := path.age + step * census.share) < last * (1 - WHOLE):
            young = min(age, (1 - _BAR) * last)
            yield young, young + _BAR * last, path.number(census.share) / (_BAR * last)


def _shown(census: Census, ages: np.ndarray) -> np.ndarray:
    """The densities at these ages, with those bars."""
    bars = (np.outer((young <= ages) & (ages < old), height) for young, old, height in _bars(census))
    return sum(bars, census.densities(ages))


def profile_of(census: Census, weights: np.ndarray) -> Profile:
    """A sum of the sites' densities up to ``age.max``, as polynomials on pieces that are short where it is steep."""
    population, factor = census.step.population, census.step.factor
    lattice, cells = population.lattice, population.case.age_cells
    cuts = [np.arange(cells + 1.0), np.arange(cells) + census.share % 1]
    for cohort, spread in zip(factor.cohorts, factor.spreads, strict=True):
        pieces = np.linspace(0, 1, 1 + math.ceil(_PIECES_PER_HAZARD * spread))
        cuts += [cohort - 1 + census.share + pieces, lattice.breaks]
    cuts += [np.array(bar[:2]) / lattice.step for bar in _bars(census)]
    edges = without_repeats(np.concatenate(cuts).round(10))
    edges = lattice.step * edges[(edges >= 0) & (edges <= cells)]

    def density(ages: np.ndarray) -> np.ndarray:
        return np.asarray(_shown(census, ages.ravel()) @ weights).reshape(ages.shape)

    degree = lattice.degree + _MORE_DEGREES * bool(len(factor.cohorts))
    oldest = float(census.number(edges[-1]) @ weights) if lattice.is_open else 0.0
    return Profile(edges, Profile.projected(density, edges, degree, []).coefficients, oldest)


class CohortProjection:
    """The evolution of some cohorts, seen as ``Projection`` is: all of them together, or one species."""

    def __init__(self, cohorts: Cohorts, species: str | None = None) -> None:
        whole = cohorts.case
        assert isinstance(whole, AgeCase)
        self._cohorts, self._weights = cohorts, counting(whole, species)
        self.case, self.cells, self.count = whole.of_species(species), whole.age_cells, cohorts.population.steps
        self.count += len(cohorts.population.events)  # each is a step of no length
        self.start, self.step, self.reaches = cohorts.start, cohorts.step, cohorts.reaches
        self.save, self.load = cohorts.save, cohorts.load
        self.flow_names = (
            "births",
            "deaths",
            "source",
            "aged_out",
            *(cohorts.population.movement.flow_names if cohorts.population.movement else ()),
            *["events"] * bool(whole.event),
        )
        #: The headings of ``totals``.
        self.total_names = [] if species else [f"totals.{name}" for name in whole.totals]
        self.total_names += [] if species else [tally.heading for tally in whole.tallies if tally.is_figure]
        #: Whether it has an exact solution to be measured against. A sum of species has none.
        self.is_known = bool(self.case.exact) and bool(species or not whole.species)

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return self._cohorts.time

    @property
    def _census(self) -> Census:
        return self._cohorts.state(self.time)

    @property
    def total(self) -> float:
        """The number of individuals."""
        return float(self._census.number() @ self._weights)

    @property
    def births(self) -> float:
        """The newborn per time."""
        return float(self._census.births() @ self._weights)

    def state(self, time: float) -> Profile:
        """The profile at a time in the last step."""
        return profile_of(self._cohorts.state(time), self._weights)

    @property
    def flows(self) -> tuple[float, ...]:
        """Those gained in the last step, in the order of ``flow_names``."""
        gained = self._cohorts.gained
        return tuple(float(gained[name] @ self._weights) if name in gained else 0.0 for name in self.flow_names)

    def totals(self) -> list[float]:
        """The weighted totals, the removals and the figures."""
        if not self.total_names:
            return []
        tallied = (value for tally, value in self._cohorts.tallied().items() if tally.is_figure)
        return [*(float(value.sum()) for value in self._census.totals().values()), *tallied]

    def densities(self, ages: np.ndarray) -> np.ndarray:
        """u at these ages."""
        return np.asarray(_shown(self._census, ages) @ self._weights)

    def last_step(self) -> Callable[[float, np.ndarray], np.ndarray]:
        """u in the last step, as a function of a time and some ages. Later steps do not change it."""
        step, weights = self._census.step, self._weights
        return lambda time, ages: _shown(step.at(time), ages) @ weights

    def squared_error(self) -> float:
        """∫∫ (u − exact)² over the last step."""
        census, lattice = self._census, self._cohorts.population.lattice
        points = lattice.area(np.arange(self.cells + 1), lattice.degree + 4, np.array([0, census.share]))
        ages, weights = lattice.step * points.ages, lattice.step**2 * points.weights * (points.ages < self.cells)
        exact = AgeRate.at(self.case, "exact.u")(ages, census.step.start + lattice.step * points.times)
        return float(weights @ (census.densities(ages, points.times) @ self._weights - exact) ** 2)

    def figures(self) -> tuple[dict[str, Any], float]:
        """The summary's keys on how it was solved, and the work that it took."""
        population, sweeps = self._cohorts.population, self._cohorts.stepper.sweeps
        values = 3 * population.lattice.classes * population.lattice.cohort_nodes * population.sites.count
        figures = {
            "route": f"{counted(population.steps, 'step')} along the characteristics",
            "steps": population.steps,
            "iterations": sweeps * population.is_crowded,
        }
        varies = population.is_crowded or population.is_timed
        return figures, cohort_work(values * (10 if varies and population.movement else 1), sweeps, varies)
