"""The equilibrium of a population with crowding, recruits or sources.

Its unknowns z are the totals that the rates use and the births, at every site. One life under them gives new totals
and births Φ(z), and the equilibrium is z = Φ(z). Pseudo-transient continuation follows z' = Φ(z) − z. That
flow settles even where the population itself would cycle, as it has no delay.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.renewal import Renewal
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.step import Census
from popfem.problems.structured.cohorts.survivorship import Survivorship
from popfem.problems.structured.cohorts.vital import NOBODY, Totals
from popfem.runtime.errors import SolverError
from popfem.runtime.progress import report
from popfem.runtime.thresholds import EXTINCT, SPARSE
from popfem.solvers.fixed_points import UnsettledError, settle_map

_SETTLED = 1e-10
_SEEDED = 1e-6  # of the largest total: one that was zero with other age cells, and may not be with these
_SMALLEST, _LARGEST = 1e-15, 1e30  # totals that are searched, in any units
_ENDLESS = (
    "There is no equilibrium: the population grows without bound, as nothing crowds it enough. "
    "Let mortality rise or births fall with a total, or add a [time] table."
)


@dataclass(frozen=True)
class Equilibrium:
    """Its cohorts and their census. ``lives`` counts the lives that were followed to find it."""

    unknowns: np.ndarray  # the totals that crowd it, and its births: (totals + 1, sites)
    state: State
    census: Census
    iterations: int
    lives: int
    is_empty: bool


class GenerationMap:
    """The next-generation map Φ of one population, and the search for its fixed point. Every method is collective."""

    def __init__(self, population: Population) -> None:
        self.population, self.sites, self.lives = population, population.sites, 0

    def survivorship(self, totals: np.ndarray) -> Survivorship:
        population, self.lives = self.population, self.lives + 1
        return Survivorship(
            population, Totals(population.crowding, totals[:, None]) if len(totals) else NOBODY, supplied=True
        )

    def census(self, unknowns: np.ndarray) -> Census:
        """The population that has these totals and births."""
        survivorship = self.survivorship(unknowns[:-1])
        return survivorship.census(survivorship.state(survivorship.follow(unknowns[-1])))

    def outcome(self, survivorship: Survivorship, births: np.ndarray) -> np.ndarray:
        """Φ: the totals and births that one life gives."""
        with np.errstate(all="ignore"):
            census = survivorship.census(survivorship.state(survivorship.follow(births)))
            return np.array([*map(census.total, self.population.crowding), census.births()])

    def surplus(self, totals: np.ndarray, mode: np.ndarray) -> tuple[float, np.ndarray]:
        """With the multiple of these births that makes the totals so large: the share by which births then rise."""
        survivorship, total = self.survivorship(totals), self.sites.total
        unaided = self.outcome(survivorship, 0 * mode)
        size = total(totals).sum() / total(mode) / self.population.case.age.max  # so that neither part drowns the other
        per_mode = (self.outcome(survivorship, size * mode) - unaided) / size
        self.population.next_round()
        lacking, each = total(totals - unaided[:-1]).sum(), total(per_mode[:-1]).sum()
        if lacking <= 0:  # the sources alone give more
            return math.inf, mode * 0
        with np.errstate(all="ignore"):
            size = lacking / each
            surplus = float((total(unaided[-1]) / size + total(per_mode[-1])) / total(mode) - 1)
        return surplus if not math.isnan(surplus) else -1.0, mode * np.nan_to_num(size, posinf=0)

    def start(self, mode: np.ndarray, hint: float | None, sparse_grows: bool) -> np.ndarray | None:
        """Unknowns in the shape of a sparse population, at the size that just replaces itself; None if none does."""
        shape = self.outcome(Survivorship(self.population, NOBODY, supplied=False), mode)[:-1]
        shape = shape if 0 < self.sites.total(shape).sum() < math.inf else np.ones_like(shape) * mode
        # A total that a sparse population lacks, as of the infected, is seeded so that it can take hold.
        shape = np.where(self.sites.peaks(shape)[:, None] > 0, shape, shape.max(axis=0) / 100)
        shape /= self.sites.total(shape).sum()

        def grows(size: float) -> bool:
            return self.surplus(size * shape, mode)[0] > 0

        low = hint or 1.0
        if sparse_grows or hint:
            while not grows(low):
                if (low := low / (10 if sparse_grows else 3)) < _SMALLEST * (hint or 1):
                    return None
        elif (found := self._past_threshold(shape, mode)) is None:
            return None
        else:
            low = found
        while grows(10 * low):
            if (low := 10 * low) > _LARGEST:
                raise SolverError(_ENDLESS)
        high = 10 * low
        for _ in range(3 if self.sites.points is not None else 10):
            low, high = (middle, high) if grows(middle := math.sqrt(low * high)) else (low, middle)
        return np.vstack([high * shape, self.surplus(high * shape, mode)[1]])

    def _past_threshold(self, shape: np.ndarray, mode: np.ndarray) -> float | None:
        """A size at which a population grows although a sparse one does not, as under an Allee effect."""
        size, best, factor = _SMALLEST**0.6, -1.0, 100.0
        sparse = self.surplus(size * shape, mode)[0]
        while (size := size * factor) < _LARGEST**0.6:
            surplus = self.surplus(size * shape, mode)[0]
            if surplus > 0:
                return size
            if surplus + 1 < (best + 1) / 10:
                return None
            best, factor = max(best, surplus), 10.0 if surplus <= sparse + 1e-6 else 3.0 if surplus < -0.9 else 1.3
        return None

    def settle(self, unknowns: np.ndarray) -> tuple[np.ndarray | None, int]:
        """The equilibrium that the flow leads to, or None if that is the empty one; and the number of steps."""
        sites, first, steps = self.sites, self.sites.peaks(unknowns), itertools.count(1)

        def scales(before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
            report(f"Finding the equilibrium, step {next(steps)}")
            self.population.next_round()
            if ((sizes := sites.peaks(before)) < EXTINCT * first).all():
                return None
            return np.asarray(np.maximum(np.maximum(sizes, sites.peaks(after)), EXTINCT * first + 1e-290)[:, None])

        try:
            return settle_map(
                lambda z: self.outcome(self.survivorship(z[:-1]), z[-1]), unknowns, scales, sites.shared, _SETTLED
            )
        except UnsettledError as error:
            lost = "No equilibrium was found. Add a [time] table, and see where the population goes."
            raise SolverError(_ENDLESS if error.diverged else lost) from None


def equilibrium(
    population: Population, sparse: Renewal, hint: float | None, near: Equilibrium | None = None
) -> Equilibrium:
    """The equilibrium nearest to a total of ``hint``. Without one, it is not empty if it need not be. Collective.

    The search begins at one that is ``near``, of the same sites with other age cells, if that is not empty.
    """
    search, sites = GenerationMap(population), population.sites
    population.check(population.start)
    empty = np.r_[np.full((len(population.crowding), sites.count), SPARSE), np.zeros((1, sites.count))]
    from_nobody = search.survivorship(empty[:-1])
    supplied = search.outcome(from_nobody, empty[-1])
    is_fed = bool(sites.peaks(np.vstack([supplied, from_nobody.follow(empty[-1])])).max() > math.sqrt(SPARSE))
    if not population.crowding and sparse.net_reproduction >= 1:
        raise SolverError(_ENDLESS)
    unknowns: np.ndarray | None = supplied
    if population.crowding and near and not near.is_empty:
        totals = near.unknowns[:-1]
        unknowns = np.r_[np.where(totals > SPARSE, totals, _SEEDED * totals.max(axis=0)), near.unknowns[-1:]]
    elif population.crowding:
        mode = np.ones(sites.count) if sparse.mode is None else np.abs(sparse.mode) / sites.peaks(sparse.mode[None])
        unknowns = search.start(mode, hint, is_fed or sparse.net_reproduction > 1)
        if unknowns is None and is_fed:
            unknowns = supplied
        elif unknowns is not None and sites.points is not None:  # places that the mode hardly reaches may fill up too
            unknowns = unknowns + sites.peaks(unknowns)[:, None] / 2
    unknowns, steps = (None, 0) if unknowns is None else search.settle(unknowns)
    found = empty if unknowns is None else unknowns
    survivorship = search.survivorship(found[:-1])
    population.check(population.start, survivorship.totals)
    state = survivorship.state(survivorship.follow(found[-1]))
    if not np.isfinite(sites.total(state.number)):
        raise SolverError("There is no equilibrium, as nobody dies in the open class. Check the last death rate.")
    census = survivorship.census(state)
    found = np.array([*map(census.total, population.crowding), census.births()])
    return Equilibrium(found, state, census, steps, search.lives, unknowns is None)
