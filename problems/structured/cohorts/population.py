"""A case with ages, made ready for its cohorts to be followed: its lattice, its rates at the sites, and its transport.

u_t + u_a = (dispersal) − μ u + f,    u(0) = ∫ β u da + R,    Q = ∫ weight · u da for each total Q.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from popfem.cases.age import AgedCase, Total
from popfem.cases.formulas import Formula
from popfem.meshes.quadrature import gauss_on
from popfem.problems.scope import Scope
from popfem.problems.structured.cohorts.hazards import Mortality
from popfem.problems.structured.cohorts.integrals import Integrals
from popfem.problems.structured.cohorts.lattice import ROUNDING, Lattice, without_repeats
from popfem.problems.structured.cohorts.propagation import Movement, Supply, Transport
from popfem.problems.structured.cohorts.vital import NOBODY, LocalRate, Lookup, Sites, Totals
from popfem.problems.structured.rates import AgeRate, last_followed_age, rates_over_age

#: A share of a step that is too short to be a step of its own.
WHOLE = 1e-7


@dataclass(frozen=True)
class Setting:
    """Where the cohorts live. Without ``movement`` nobody passes between sites, and by default there is just one.

    ``supplies`` are further sources by name; one called "source" is added to that of the rates.
    The ``further_rates`` are checked with the population's own. A release takes each step in ``release_stretches``.
    """

    scope: Scope
    sites: Sites = field(default_factory=Sites)
    movement: Movement | None = None
    supplies: Mapping[str, Supply] = field(default_factory=dict)
    further_rates: Sequence[LocalRate] = ()
    release_stretches: int = 1
    #: Takes the index and the time of an event, and gives the age and the number per area of each of its releases.
    releases: Callable[[int, float], list[tuple[float, np.ndarray]]] = lambda *_: []
    #: Takes the index of an event and some densities, and gives them after its spread.
    spread: Callable[[int, np.ndarray], np.ndarray] = lambda _, values: values
    #: By its name, what turns a local total into one that counts those nearby.
    nearby: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)


class Population:
    """It takes the parameters that its setting's scope has when it is made. Every method is collective."""

    time_breaks: np.ndarray
    #: Whether sources, edges and crowding are left out.
    is_sparse = False
    #: What all births are divided by.
    divisor = 1.0

    def __init__(
        self, case: AgedCase, setting: Setting, degree: int, frozen: bool = False, step: float | None = None
    ) -> None:
        """With ``frozen``, and in a case without time, the rates stay as they are at the start.

        A ``step`` other than the case's own may leave the last age inside a cell.
        """
        scope, self.sites = setting.scope, setting.sites
        self.case = case = case.with_parameters({name: np.real(value) for name, value in scope.constants.items()})
        self.setting, self.movement, self.start = setting, setting.movement, case.start
        self.dtype = np.result_type(float, *scope.constants.values())
        step, written = step or case.age.max / case.age_cells, rates_over_age(case)
        self._last = last_followed_age(case)
        rates = [rate for rate in written if not rate.is_start]
        breaks = np.array([case.age.max, *(age for rate in rates for age in rate.age_breaks(case.start))]) / step
        self.lattice = Lattice(
            step, math.ceil(self._last / step - WHOLE), degree, case.age.open, without_repeats(breaks)
        )
        #: The indices of the events at each of their times, from which the steps begin anew.
        self.events = {
            time: [index for _, index in together]
            for time, together in itertools.groupby(case.happenings() if case.time else (), lambda one: one[0])
        }
        self._pauses = np.unique([case.start, *self.events, case.end])
        each = [(one, math.ceil((later - one) / step - WHOLE) or 1) for one, later in itertools.pairwise(self._pauses)]
        #: The time at which each step begins, and that at which it is left. An event or the end may cut it short.
        self.starts = np.concatenate([one + step * np.arange(count) for one, count in each or [(case.start, 1)]])
        self.ends, self.steps = np.r_[self.starts[1:], case.end], len(self.starts)
        scope.horizon, self.time_breaks = self._times(rates) if case.time and not frozen else (case.start, np.zeros(0))

        def local(name: str, default: Formula | None = None) -> LocalRate:
            def given(species: str | None, habitat: str | None) -> tuple[str, Any]:
                key, value = case.rate_in(habitat, name, species)
                return key, value or default

            return self.rate(given, per_head=name in ("mortality", "fertility"))

        end = math.inf if case.age.open else case.age.max * (1 + ROUNDING)
        self.fertility, self.recruits, self._source = local("fertility").ending(end), local("recruits"), local("source")
        #: What an individual counts for in each total, by name.
        self.weights = {
            name: self.rate(partial(_weight, name, one), True).ending(end) for name, one in case.counted.items()
        }
        shares = [case.offspring_of(name) for name in case.species]
        #: The share of each species' young (rows) that each gets.
        self._offspring = np.array(
            [[one[to](scope.values) if to in one else 0 for to in case.species] for one in shares]
        )
        self.crowding: list[str] = [name for name in case.crowding if not self.is_sparse or self.recruits.uses([name])]
        self.mortality = Mortality(local("mortality", Formula.of(0)), case.crowding, self.sites, self.lattice)
        self._reaches = {rate.key: min(rate.reach, self._last) for rate in written}
        supplies = dict(setting.supplies)
        if self._source.pieces:
            supplies["source"] = self.migrants
        self.transport = Transport(self.mortality, supplies, self.movement, self.sites, self.lattice, self.time_breaks)
        self.integrals = Integrals(self.lattice)
        carried = {name for rate in (self.mortality.rate, self._source) for piece in rate for name in piece.names}
        carried |= self.movement.uses if self.movement else set()
        carried |= {"t", *self.crowding} if "source" in setting.supplies else set()
        #: Whether propagations differ from step to step by the time, and by the totals.
        self.is_timed, self.is_crowded = "t" in carried, not (self.is_sparse or carried.isdisjoint(self.crowding))
        if self.movement:
            self.movement.forget()

    def rate(self, given: Lookup, per_head: bool = False) -> LocalRate:
        """The rate that a lookup describes."""
        return LocalRate.of(given, self.case, self.setting.scope, self.sites, per_head)

    def _times(self, rates: list[AgeRate]) -> tuple[float, np.ndarray]:
        """The time from which the rates are held, and the earlier ones at which they may jump.

        The last step may pass the end. The rates go on as they were written, as far as they are smooth and defined.
        """
        case, step = self.case, self.lattice.step
        passed, slack = self.starts[-1] + step, WHOLE * step
        breaks = np.unique([time for rate in rates for time in rate.time_breaks(passed)])
        ages, beyond = step * (np.arange(case.age_cells)[:, None] + 0.5), np.linspace(case.end, passed, 5)
        horizon = breaks[breaks > case.end - slack].min(initial=passed)
        for rate in (one for one in rates if "t" in one.names and passed > case.end + slack):
            now, *later = np.moveaxis(rate(ages, beyond), 1, 0)
            horizon = horizon if np.isfinite(later).all() and np.min(later) >= min(now.min(), 0) * 2 else case.end
        return float(horizon - ROUNDING * step), breaks[breaks < case.end - slack]

    def migrants(self, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        """The source f. Each piece of it ends at its own age, and so adds a finite number to an open class."""
        parts = []
        for piece in self._source:
            reach = self._reaches.get(piece.key, self.case.age.max)
            parts.append((piece.index, np.where(ages[:, None] < reach, piece.past(reach)(ages, times, totals), 0)))
        found = self._source.joined(parts, len(ages))
        further = self.setting.supplies.get("source")
        return np.asarray(found + further(ages, times, totals)) if further else found

    def totals(self, start: float, coefficients: np.ndarray) -> Totals:
        """The totals with these coefficients in the step from ``start``."""
        return Totals(self.crowding, coefficients, start, self.lattice.step)

    def recruited(self, times: np.ndarray, totals: Totals) -> np.ndarray:
        """The recruits at these times: (times, sites)."""
        return self.recruits(np.zeros(len(times)), times, totals)

    def pooled(self, name: str, totals: np.ndarray) -> np.ndarray:
        """The total of this name that each site meets, from its own part in it."""
        if self.sites.species > 1:
            totals = np.tile(self.sites.by_species(totals).sum(axis=-2), self.sites.species)
        return self.setting.nearby[name](totals) if name in self.setting.nearby else totals

    def born(self, young: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The births at each site, from the young that each site's individuals give; or the transpose of that."""
        if not len(self._offspring):
            return young
        shares = self._offspring if transposed else self._offspring.T
        return np.asarray(shares @ self.sites.by_species(young)).reshape(young.shape)

    def shared_out(self, sums: np.ndarray) -> np.ndarray:
        """Both of those, for an array that has the totals and then the young along its first axis."""
        if not (len(self._offspring) or self.setting.nearby):
            return sums
        return np.array([*map(self.pooled, self.crowding, sums), self.born(sums[-1])])

    @property
    def periods_in_half_a_life(self) -> int:
        """For a case of one period: how many of them last at least that long."""
        return math.ceil(self.lattice.last / 2 / (self.case.end - self.start) - WHOLE)

    def pause_after(self, start: float) -> float:
        """The time of the next event, or else the end."""
        return float(np.r_[self._pauses[self._pauses > start], self.case.end][0])

    def time_cuts(self, start: float) -> np.ndarray:
        """The shares of the step from ``start`` between which the rates are smooth in time, from 0 to 1."""
        shares = (self.time_breaks - start) / self.lattice.step
        return np.r_[0, shares[(shares > WHOLE) & (shares < 1 - WHOLE)].round(12), 1]

    def check(self, start: float, totals: Totals = NOBODY, only_varying: bool = False) -> None:
        """Raise an InputError if a rate has a value that is not allowed, in the step from ``start``."""
        lattice = self.lattice
        ages = lattice.step * gauss_on(lattice.pieces, 1 if only_varying else 2)[0].ravel()
        ages = ages[ages < self._last] if not lattice.is_open else ages
        rates = (
            self.mortality.rate,
            self.fertility,
            self._source,
            self.recruits,
            *self.weights.values(),
            *self.setting.further_rates,
        )

        def checks() -> None:
            for piece in (piece for rate in rates for piece in rate):
                if not (only_varying and piece.names.isdisjoint(["t", *self.crowding])):
                    some = ages if "a" in piece.names else ages[:1]
                    for share in (0.2, 0.8) if "t" in piece.names else (0.5,):
                        piece.check(some, np.full(len(some), start + share * lattice.step), totals)

        self.sites.together(checks)

    def next_round(self) -> None:
        """Forget the rules, hazards and matrices that have not been used since the last call."""
        self.integrals.memory.next_round()
        self.mortality.memory.next_round()
        if self.movement:
            self.movement.next_round()


def _weight(name: str, total: Total, species: str | None, _: str | None) -> tuple[str, Any]:
    return f"totals.{name}.weight", total.weight if total.of in (None, species) else None
