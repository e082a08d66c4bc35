"""The cohorts between two steps, and at the start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popfem.cases.schedules import Schedule
from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on
from popfem.problems.structured.cells import initial_course
from popfem.problems.structured.cohorts.integrating_factor import FAST, IntegratingFactor, bounded, interpolated
from popfem.problems.structured.cohorts.lattice import ROUNDING, without_repeats
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.vital import NOBODY, LocalRate, Sites
from popfem.problems.structured.rates import AgeRate, initial_rate

_CHUNK = 500_000  # values of the initial density at a time

#: A density at some ages, as (ages, sites).
type OfAges = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class State:
    """``values`` are the densities per unit age, with the axes (cohort, characteristic, site).

    An open class is the last cohort, and has its number divided by the step on every characteristic.
    """

    values: np.ndarray
    hazards: np.ndarray  # each cohort's g at the knots, as ``IntegratingFactor`` explains
    weights: np.ndarray  # of each characteristic in the number per area
    continuous: np.ndarray  # flags the characteristics that dispersal has just left in the continuous elements
    released: np.ndarray  # the number per area of each exact age, from a release or a pulse of births
    ages: np.ndarray  # those that the released have reached
    guess: np.ndarray | None = None  # of the coming step's totals, and of the births that its own newborn give

    @classmethod
    def of(
        cls,
        population: Population,
        values: np.ndarray,
        hazards: np.ndarray | None = None,
        released: np.ndarray | None = None,
        ages: Sequence[float] | np.ndarray = (),
    ) -> "State":
        """The state with these densities, about which nothing else is known."""
        lattice = population.lattice
        hazards = np.zeros((lattice.classes, len(lattice.knots))) if hazards is None else hazards
        factor = IntegratingFactor.of(lattice.knots, hazards, np.zeros((1, len(lattice.knots))))
        weights = population.integrals.alive(factor, 0.0)[1:, 0]
        released = np.zeros((0, values.shape[-1])) if released is None else released
        return cls(values, hazards, weights, np.full(values.shape[:2], False), released, np.array(ages, dtype=float))

    @property
    def stacked(self) -> np.ndarray:
        """All its unknowns, in the shape of ``values``: each age of release is one more cohort, as if of unit width."""
        return np.r_[self.values, np.repeat(self.released[:, None], self.values.shape[1], axis=1)]

    def holding(self, stacked: np.ndarray) -> "State":
        """The same with these unknowns."""
        return replace(self, values=stacked[: len(self.values)], released=stacked[len(self.values) :, 0])

    @property
    def number(self) -> np.ndarray:
        """The number per area of all ages."""
        return np.asarray(np.tensordot(self.weights, self.values, 2) + self.released.sum(axis=0))


def initial_state(
    population: Population, density: Callable[[AgeRate], OfAges], released: np.ndarray | None = None
) -> State:
    """The case's start, given a function that evaluates a species' initial density at all the sites. Collective."""
    rates = [initial_rate(population.case, kind) for kind in population.case.kinds]
    values, hazards = _of_start(population, rates[0], density(rates[0]), shaped=len(rates) == 1)
    for index, rate in enumerate(rates[1:], start=1):
        values = np.where(population.sites.kinds == index, _of_start(population, rate, density(rate), False)[0], values)
    return State.of(population, values, hazards, released, population.case.release_ages)


def _of_start(population: Population, rate: AgeRate, density: OfAges, shaped: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values and the hazards of an initial density that is written as ``rate``.

    It keeps the number in every cell. If it may be ``shaped``, the polynomials are multiplied by its own
    fall through a cell of fast deaths.
    """
    lattice, case = population.lattice, population.case
    step, is_table = lattice.step, isinstance(rate.given, Schedule)
    nodes = np.arange((lattice.cells if is_table else case.age_cells) + 1.0)
    breaks = np.array([age for age in rate.age_breaks(case.start) if age < step * nodes[-1]]) / step
    hazards = hazards_of(population, density, (len(nodes) - 1) * shaped, population.start)
    count = lattice.degree + (3 if is_table else 5)
    cuts = np.r_[initial_course(rate).resolving(step * nodes[: case.age_cells + 1], count) / step, nodes, breaks]
    values = projected(population, density, hazards, cuts, count)
    if isinstance(rate.given, Schedule) and lattice.is_open:
        values[-1] = rate.given.beyond(step * lattice.cells)[0] / step
    return values, hazards


def projected(population: Population, density: OfAges, hazards: np.ndarray, cuts: np.ndarray, count: int) -> np.ndarray:
    """The values of the L2 projection of a density on the cohorts' polynomials, times the factor of these hazards.

    Its rule has so many Gauss points between the ``cuts``, which count steps and include the nodes.
    """
    lattice = population.lattice
    degree, step = lattice.degree, lattice.step
    cuts = np.r_[cuts, (np.flatnonzero(hazards.any(axis=1))[:, None] + lattice.knots).ravel()]
    ages, weights = (one.ravel() for one in gauss_on(without_repeats(cuts), count))
    cells, offsets = ages.astype(int), ages % 1
    at_nodes = legendre(degree, 2 * lattice.nodes - 1) * (2 * np.arange(degree + 1) + 1)
    shares = (weights * np.exp(interpolated(lattice.knots, hazards, cells, offsets)))[:, None] * (
        legendre(degree, 2 * offsets - 1) @ at_nodes.T
    )
    values = np.zeros((lattice.classes, degree + 1, population.sites.count), population.dtype)
    size = max(_CHUNK // int(population.sites.gather(np.array(population.sites.count)).max()), count)
    for first in range(0, len(ages), size):
        some = slice(first, first + size)
        starts = np.flatnonzero(np.r_[True, np.diff(cells[some]) > 0])
        parts = shares[some, :, None] * density(step * ages[some])[:, None]
        values = values.astype(np.result_type(values, parts), copy=False)  # it may carry a derivative
        values[cells[some][starts]] += np.add.reduceat(parts, starts)
    values *= np.exp(-interpolated(lattice.knots, hazards, np.arange(lattice.classes)[:, None], lattice.nodes))[
        ..., None
    ]
    return values


def hazards_of(population: Population, density: OfAges, cells: int, time: float) -> np.ndarray:
    """g for a density that already falls steeply through a cell of fast deaths, as a stable one does."""
    lattice = population.lattice
    hazards = np.zeros((lattice.classes, len(lattice.knots)))
    fast = population.mortality.fast_cells(time, NOBODY)[:cells]
    for cell in np.flatnonzero(fast):
        places = np.clip(lattice.knots, 100 * ROUNDING, 1 - 100 * ROUNDING)
        numbers = population.sites.total(density(lattice.step * (cell + places)).real)
        # A jump would pass for a steep stretch between two knots, and is told by its neighbours.
        slopes = -np.diff(np.log(np.maximum(numbers, 1e-300))) / np.diff(lattice.knots)
        is_smooth = numbers.min() > 0 and slopes.min() > -ROUNDING and slopes.max() <= 2 * np.sort(slopes)[-2]
        if is_smooth and slopes @ np.diff(lattice.knots) > FAST:
            hazards[cell] = bounded(-np.log(numbers)[None])[0]
    return hazards


def density_of(population: Population, written: AgeRate, sites: Sites | None = None) -> OfAges:
    """An initial density at some sites, by default the population's own. Collective."""
    sites = sites or population.sites
    (piece,) = LocalRate.of(lambda *_: (written.key, written.given), population.case, population.setting.scope, sites)

    def density(ages: np.ndarray) -> np.ndarray:
        times = np.full(len(ages), population.start)
        values = piece(ages, times)
        sites.together(lambda: None if np.isfinite(values).all() else piece.check(ages, times, NOBODY))
        return np.broadcast_to(values, (len(ages), sites.count))

    return density
