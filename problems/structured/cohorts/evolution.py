"""The steps of the cohorts, one after another, with their balance sheet and their checkpoints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from popfem.cases.tallies import Tally
from popfem.problems.checkpoints import Snapshot
from popfem.problems.structured.cohorts.events import Events
from popfem.problems.structured.cohorts.population import WHOLE, Population
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.step import Census
from popfem.problems.structured.cohorts.stepper import Stepper
from popfem.problems.structured.cohorts.sweeps import SweepRule
from popfem.problems.structured.cohorts.tallies import Tallies
from popfem.runtime.progress import report

_EXACTLY = 1e-12  # how closely the totals of a step are iterated where that costs little
_MARGIN = 1e-3  # otherwise: how closely, as a share of the case's tolerance
_DEAR = 1e6  # sites times cohorts times steps, from which every sweep that can be is saved


def balance_sheet(
    by_species: dict[str, np.ndarray], species: int | None, change: float | None = None
) -> dict[str, Any]:
    """The flows of one species, or with None of all, by name. ``net`` is their sum, less any change of the total."""
    flows = {name: float(flow[species].sum()) for name, flow in by_species.items()}
    edges = {name.removeprefix("edge "): flow for name, flow in flows.items() if name.startswith("edge ")}
    named = {"births": 0.0, "deaths": 0.0, "source": 0.0} | {
        name: flow for name, flow in flows.items() if not name.startswith("edge ")
    }
    over_time = {} if change is None else {"change": change}
    return {**named, **({"edges": edges} if edges else {}), **over_time, "net": sum(flows.values()) - (change or 0)}


class Cohorts:
    """The evolution of a population. Every method is collective."""

    def __init__(self, population: Population, initial: Callable[[], State], exactly: bool = False) -> None:
        """Crowding over a habitat is iterated to rounding only if it is wanted ``exactly``, or for a known answer."""
        self.population, self._initial, self.case = population, initial, population.case
        wanted, sites = self.case.method.goal, population.sites
        if (
            sites.points is None
            or not population.is_crowded
            or exactly
            or any(self.case.own("exact", kind)[1] for kind in self.case.kinds)
        ):
            self.stepper = Stepper(population, _EXACTLY)
        else:
            size = sites.gather(np.array(sites.count)).sum() * population.lattice.classes * population.steps
            rule = SweepRule(wanted, population.steps) if size > _DEAR and not population.is_timed else None
            self.stepper = Stepper(population, _MARGIN * wanted, rule)
        #: The individuals gained in each way: in the last step, and in the run so far.
        self.gained: dict[str, np.ndarray] = {}
        self.flows: dict[str, np.ndarray] = {}
        self._events, self.tallies = Events(self.stepper), Tallies(population)

    def start(self) -> None:
        """Take up the initial state."""
        self.population.check(self.case.start)
        self.resume(0, self._initial())

    def resume(self, taken: int, state: State) -> None:
        """Take up the state after so many steps, and count the flows from there."""
        self.taken, self.flows, self._summed = taken, {}, np.zeros(len(self.tallies.summed))
        self._by_site = np.zeros((len(self._summed), self.population.sites.count))
        self._is_due = self.time in self.population.events  # whether the events of this time are still to happen
        self._take_up(state)
        self._first_totals = self.population.sites.numbers(state.number)

    def _take_up(self, state: State) -> None:
        self.now, self._latest = state, self.stepper.census(self.time, state)

    @property
    def time(self) -> float:
        """The time that has been reached. A step may pass an event or the end, but the run stops there."""
        return float(self.population.ends[self.taken - 1]) if self.taken else self.case.start

    def reaches(self, time: float) -> bool:
        """Whether this time is no later than the end of the last step, and its events have happened."""
        slack = WHOLE * self.population.lattice.step
        return time < self.time - slack if self._is_due else time <= self.time + slack * (self.taken > 0)

    def step(self, stop: float) -> None:
        """Age everyone by one cell, wherever the stop is; or else let the events of this time happen."""
        sites = self.population.sites
        report(
            "Ageing and dispersing" if sites.points is not None else "Projecting", self.taken / self.population.steps
        )
        if self._is_due:
            before = self._latest.number()
            self._take_up(self._events.happen(self.time, self.now))
            self.gained, self._is_due = {"events": sites.numbers(self._latest.number() - before)}, False
        else:
            self._latest, self.now = self._events.step(self.taken, self.now)
            self.taken += 1
            self.gained, self._is_due = self._latest.flows(), self.time in self.population.events
            if len(added := self.tallies.until(self._latest)):
                self._summed, self._by_site = self._summed + sites.total(added), self._by_site + added
        self.flows |= {name: self.flows.get(name, 0.0) + flow for name, flow in self.gained.items()}

    def state(self, time: float) -> Census:
        """The population at a time that the last step reached."""
        return self._latest.step.at(time) if time < self.time and self._latest.share else self._latest

    def tallied(self) -> dict[Tally, float]:
        """The tallies of the run so far."""
        return self.tallies.at(self._latest, self._summed)

    @property
    def by_site(self) -> dict[Tally, np.ndarray]:
        """Those that are summed, at each site; none if the run went on from a checkpoint that lacks them."""
        is_known = not self.population.sites.gather(np.isnan(self._by_site).any(axis=1)).any()
        return dict(zip(self.tallies.summed, self._by_site, strict=True)) if is_known else {}

    def balances(self) -> list[dict[str, Any]]:
        """Each species' balance sheet of the run so far."""
        changes = self.population.sites.numbers(self.state(self.time).number()) - self._first_totals
        return [balance_sheet(self.flows, index, change) for index, change in enumerate(changes.tolist())]

    def ages_of_release(self, taken: int) -> np.ndarray:
        """Those of the case's releases after so many steps, for a checkpoint that does not hold them."""
        return np.array(self.case.release_ages) + taken * self.population.lattice.step

    def save(self, snapshot: Snapshot) -> None:
        now, sites = self.now, self.population.sites
        arrays = {name: getattr(now, name) for name in ("values", "released", "guess")}
        arrays |= {"summed": self._by_site} if len(self._summed) else {}
        snapshot.arrays |= {name: sites.by_cell(array) for name, array in arrays.items() if array is not None}
        shaped = np.flatnonzero(now.hazards.any(axis=1))
        snapshot.record["cohorts"] = {
            **{
                "taken": self.taken,
                "flows": {name: flow.tolist() for name, flow in self.flows.items()},
                "first_total": self._first_totals.tolist(),
            },
            **{"shaped": shaped.tolist(), "hazards": now.hazards[shaped].tolist()},
            **{"weights": now.weights.tolist(), "continuous": now.continuous.tolist()},
            **{"ages": now.ages.tolist(), "summed": self._summed.tolist(), "due": self._is_due},
        }
        if rule := self.stepper.rule:
            snapshot.record["sweeps"] = [rule.contraction, rule.age, rule.error]

    def load(self, snapshot: Snapshot) -> None:
        record, lattice = snapshot.record["cohorts"], self.population.lattice
        stored = {"values", "released", "guess"} & snapshot.arrays.keys()
        arrays = {name: self.population.sites.of_cells(snapshot.arrays[name]) for name in stored}
        hazards = np.zeros((lattice.classes, len(lattice.knots)))
        hazards[record["shaped"]] = np.reshape(record["hazards"], (-1, len(lattice.knots)))
        ages = np.array(record.get("ages", self.ages_of_release(record["taken"])))
        weights, continuous = np.array(record["weights"]), np.array(record["continuous"])
        self.resume(
            record["taken"], State(hazards=hazards, weights=weights, continuous=continuous, ages=ages, **arrays)
        )
        self._summed, self._is_due = np.array(record.get("summed", [])), record.get("due", False)
        summed = snapshot.arrays.get("summed")
        self._by_site = np.nan * self._by_site if summed is None else self.population.sites.of_cells(summed)
        if (rule := self.stepper.rule) and "sweeps" in snapshot.record:
            rule.contraction, rule.age, rule.error = snapshot.record["sweeps"]
        self.flows = {name: np.array(flow) for name, flow in record["flows"].items()}
        self._first_totals = np.array(record["first_total"], ndmin=1)
