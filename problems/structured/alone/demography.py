"""The demographer's quantities, from the rates alone, so that their accuracy owes nothing to the mesh.

With survival Π = exp(−∫μ): life expectancy is ∫Π, net reproduction is ∫βΠ, and the growth rate r solves
∫ β Π exp(−r a) da = 1. An open class adds the ages past the last, at the last age's rates. Broods b at
exact ages add Σ b Π exp(−r a) to the integrals of β.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its submodules load when they are first used

from popfem.cases.schedules import Schedule
from popfem.elements.polynomials import legendre
from popfem.elements.rules import quadrature
from popfem.meshes.quadrature import gauss_on
from popfem.problems.structured.alone.profile import Profile

type OfAge = Callable[[np.ndarray], np.ndarray]

_POINTS = 16
_NOBODY = 700.0  # a cumulative hazard past which survival underflows


@dataclass(frozen=True)
class OpenClass:
    """The rates of those past the last age."""

    mortality: float
    fertility: float


@dataclass(frozen=True)
class Broods:
    """The offspring that each survivor has at exactly these ages."""

    ages: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, fertility: object, last_age: float) -> "Broods":
        """Those in a life table's first period, up to an age; none if the fertility is no table."""
        if not isinstance(fertility, Schedule):
            return cls(np.zeros(0), np.zeros(0))
        reached = fertility.brood_ages <= last_age * (1 + 1e-12)
        return cls(fertility.brood_ages[reached], fertility.broods[0, reached])


@functools.cache
def _to_legendre() -> np.ndarray:
    points, weights = quadrature("gauss", _POINTS)
    return np.asarray(weights[:, None] * legendre(_POINTS - 1, points) * (np.arange(_POINTS) + 0.5))


@functools.cache
def _running_integral() -> np.ndarray:
    """Takes values at the Gauss points of [−1, 1] to their integral from −1 up to each of those points."""
    points = quadrature("gauss", _POINTS)[0]
    at = legendre(_POINTS, points)
    integrals = np.c_[points + 1, (at[:, 2:] - at[:, :-2]) / (2 * np.arange(1, _POINTS) + 1)]
    return np.asarray(_to_legendre() @ integrals.T)


class Demography:
    """Gauss panels that are halved until both rates, survival and exp(−r a) are polynomials on each."""

    def __init__(
        self, mortality: OfAge, fertility: OfAge, edges: np.ndarray, oldest: OpenClass | None, broods: Broods
    ) -> None:
        """The ``edges`` must include the ages of the broods."""
        self._rates, self._oldest, self._broods = (mortality, fertility), oldest, broods
        self.edges = edges
        self.resolved = True
        self.growth_rate: float | None = None
        self._integrate()
        for _ in range(60):
            if not (rough := self._rough()).any():
                break
            if len(self.edges) > 20_000 + len(edges):
                self.resolved = False
                break
            self.edges = np.union1d(self.edges, self._ages[rough].mean(axis=1))
            self._integrate()

    def _integrate(self) -> None:
        self._ages, self._weights = gauss_on(self.edges, _POINTS)
        self._mortality, self._fertility = (rate(self._ages) for rate in self._rates)
        self._hazard_at_edges = np.r_[0, np.cumsum((self._weights * self._mortality).sum(axis=1))]
        within = np.diff(self.edges)[:, None] / 2 * (self._mortality @ _running_integral())
        self._hazard = self._hazard_at_edges[:-1, None] + np.maximum(within, 0)
        self._list_parents()
        self.growth_rate = self._euler_lotka()

    def _rough(self) -> np.ndarray:
        widths = np.diff(self.edges)
        rough = np.diff(self._hazard_at_edges) + abs(self.growth_rate or 0) * widths > 6
        for values in (self._mortality, self._fertility):
            tail = np.abs(values @ _to_legendre()[:, -2:]).sum(axis=1)
            # Rounding in the ages themselves puts a floor under the tail where a rate is steep.
            floor = 1e-13 * np.abs(values).max(axis=1) + 1e-14 * np.ptp(values, axis=1) * self.edges[-1] / widths
            rough |= (tail * widths > 1e-14) & (tail > floor)
        alive = self._hazard_at_edges[:-1] + min(self.growth_rate or 0, 0) * self.edges[:-1] < _NOBODY
        return np.asarray(rough & alive & (widths > 1e-12 * self.edges[-1]))

    def _list_parents(self) -> None:
        """Each panel's Gauss points and then its older edge, where a brood may be: their ages, and log(β Π da)."""
        broods = np.zeros(len(self.edges) - 1)
        np.add.at(broods, np.abs(self.edges[1:, None] - self._broods.ages).argmin(axis=0), self._broods.sizes)
        self._parent_ages = np.c_[self._ages, self.edges[1:]]
        with np.errstate(divide="ignore"):
            offspring = np.log(np.c_[self._weights * self._fertility, broods])
        self._log_offspring = offspring - np.c_[self._hazard, self._hazard_at_edges[1:]]

    def _offspring(self, rate: float) -> tuple[np.ndarray, float]:
        """The logarithm of ∫ β Π exp(−r a) at each age of parents, and over the open class."""
        inside = self._log_offspring - rate * self._parent_ages
        if not (self._oldest and self._oldest.fertility):
            return inside, -np.inf
        if (exits := rate + self._oldest.mortality) <= 0:
            return inside, np.inf
        return inside, float(np.log(self._oldest.fertility / exits) - self._hazard_at_edges[-1] - rate * self.edges[-1])

    def _renewal(self, rate: float) -> tuple[float, float]:
        """The logarithm of ∫ β Π exp(−r a), and the mean age under that integral."""
        inside, beyond = self._offspring(rate)
        if not np.isfinite(logarithm := float(np.logaddexp(scipy.special.logsumexp(inside), beyond))):
            return logarithm, np.nan
        mean_age = float(np.sum(np.exp(inside - logarithm) * self._parent_ages))
        if self._oldest and beyond > -np.inf:
            mean_age += np.exp(beyond - logarithm) * (self.edges[-1] + 1 / (rate + self._oldest.mortality))
        return logarithm, mean_age

    def _euler_lotka(self) -> float | None:
        """Newton's method on a convex, falling function, kept above the open class's pole."""
        pole = -self._oldest.mortality if self._oldest and self._oldest.fertility else -np.inf
        rate = self.growth_rate or max(0.0, pole + 1 / self.edges[-1])
        for _ in range(200):
            logarithm, mean_age = self._renewal(rate)
            if not np.isfinite(logarithm):
                return None if logarithm < 0 else pole
            rate, previous = max(rate + logarithm / mean_age, (rate + pole) / 2), rate
            if abs(rate - previous) <= 1e-15 * (abs(rate) + 1 / mean_age):
                break
        return float(rate)

    def _person_years(self, rate: float) -> tuple[np.ndarray, float]:
        """The logarithm of ∫ Π exp(−r a) at each Gauss point, and over the open class."""
        inside = np.log(self._weights) - self._hazard - rate * self._ages
        if not self._oldest:
            return inside, -np.inf
        exits = rate + self._oldest.mortality
        return inside, -self._hazard_at_edges[-1] - rate * self.edges[-1] - np.log(exits) if exits > 0 else np.inf

    def hazard(self, ages: np.ndarray) -> np.ndarray:
        """∫μ up to these ages."""
        return np.interp(ages, self.edges, self._hazard_at_edges)

    def figures(self) -> dict[str, Any]:
        """The summary's keys; None for what is undefined or infinite."""
        rate = self.growth_rate
        log_offspring, cohort_age = self._renewal(0.0)
        parents_age = np.nan if rate is None else self._renewal(rate)[1]
        stationary = rate is None or abs(rate * parents_age) < 1e-6  # where ln R0 / r is 0/0
        years, beyond = self._person_years(0.0)
        with np.errstate(over="ignore"):
            figures = {
                "growth_rate": np.nan if rate is None else rate,
                "net_reproduction": np.exp(log_offspring),
                "life_expectancy": np.exp(years).sum() + np.exp(beyond),
                "generation_time": (cohort_age + parents_age) / 2 if stationary or not rate else log_offspring / rate,
                "mean_age_of_parents": parents_age,
                "cohort_generation_time": cohort_age,
            }
        finite = {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}
        return {**finite, "persists": bool(log_offspring > 1e-13)}

    def stable_profile(self, edges: np.ndarray, degree: int, rate: float) -> Profile | None:
        """The age distribution, with a total of 1, of a population that grows at this rate; None if there is none.

        Those who are older than the last of these edges are its open class.
        """
        inside, beyond = self._person_years(rate)
        if not np.isfinite(everyone := np.logaddexp(scipy.special.logsumexp(inside), beyond)):
            return None
        fine = Profile(self.edges, np.exp(inside - everyone) / self._weights @ _to_legendre())
        coarse = Profile.projected(fine, edges, degree, self.edges.tolist())
        older = np.exp(inside - everyone)[self._ages > edges[-1]].sum()
        return Profile(edges, coarse.coefficients, float(older + np.exp(beyond - everyone)))

    def mean(self, weight: Callable[[np.ndarray, float], np.ndarray], rate: float) -> float:
        """The mean of a weight, by age and at time 0, in the age distribution that grows at this rate."""
        inside, beyond = self._person_years(rate)
        everyone = np.logaddexp(scipy.special.logsumexp(inside), beyond)
        oldest = np.exp(beyond - everyone) * weight(self.edges[-1], 0.0) if self._oldest else 0.0
        return float(np.sum(np.exp(inside - everyone) * weight(self._ages, 0.0)) + oldest)

    def by_age(self, ages: np.ndarray) -> dict[str, np.ndarray]:
        """Columns at these ages, which must be among the edges that the panels started from.

        At the age of a brood, the reproductive value is that just after it.
        The sensitivities are densities: changing the rate by δ(a) changes r by ∫ sensitivity·δ da.
        """
        at, hazard = np.searchsorted(self.edges, ages), self._hazard_at_edges

        def from_each_age_on(inside: np.ndarray, beyond: float) -> np.ndarray:
            return np.asarray(
                np.logaddexp.accumulate(np.r_[scipy.special.logsumexp(inside, axis=1), beyond][::-1])[::-1][at]
            )

        columns = {"age": ages, "survival": np.exp(-hazard[at])}
        with np.errstate(over="ignore", invalid="ignore"):
            reached = np.where(hazard[at] < _NOBODY, 1, np.nan)
            columns["life_expectancy"] = reached * np.exp(from_each_age_on(*self._person_years(0.0)) + hazard[at])
            if (rate := self.growth_rate) is not None:
                discounted, parents_age = -hazard[at] - rate * ages, self._renewal(rate)[1]
                to_come = from_each_age_on(*self._offspring(rate))
                columns["stable_distribution"] = np.exp(discounted - from_each_age_on(*self._person_years(rate))[0])
                columns["reproductive_value"] = reached * np.exp(to_come - discounted)
                columns["sensitivity_to_mortality"] = -np.exp(to_come) / parents_age
                columns["sensitivity_to_fertility"] = np.exp(discounted) / parents_age
        return columns
