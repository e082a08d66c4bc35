"""The steps of the cohorts, one after another, with their balance sheet and their checkpoints."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.problems.checkpoints import Snapshot
from popfem.problems.structured.cohorts.population import WHOLE, Population
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.step import Census, Step
from popfem.problems.structured.cohorts.stepper import Stepper
from popfem.problems.structured.cohorts.sweeps import SweepRule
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

    def start(self) -> None:
        """Take up the initial state."""
        self.population.check(self.case.start)
        self.resume(0, self._initial())

    def resume(self, taken: int, state: State) -> None:
        """Take up the state after so many steps, and count the flows from there."""
        self.taken, self.now, self.flows = taken, state, {}
        self.solved: Step | None = None
        self._latest = self.stepper.census(self._reached, state)
        self._first_totals = self.population.sites.numbers(state.number)

    @property
    def _reached(self) -> float:
        return float(self.case.start + self.taken * self.population.lattice.step)

    @property
    def time(self) -> float:
        """The time that has been reached. The last step may pass the end, but the run stops there."""
        return self.case.end if self.taken == self.population.steps else self._reached

    def reaches(self, time: float) -> bool:
        """Whether this time is no later than the end of the last step."""
        return time <= self._reached + WHOLE * self.population.lattice.step * (self.taken > 0)

    def step(self, stop: float) -> None:
        """Age everyone by one cell, wherever the stop is."""
        report(
            "Ageing and dispersing" if self.population.sites.points is not None else "Projecting",
            self.taken / self.population.steps,
        )
        self.solved, self.now = self.stepper(self._reached, self.now)
        self.taken += 1
        self._latest = self.solved.at(self.time)
        self.gained = self._latest.flows()
        self.flows = {name: self.flows.get(name, 0.0) + flow for name, flow in self.gained.items()}

    def state(self, time: float) -> Census:
        """The population at a time that the last step reached."""
        return self.solved.at(time) if self.solved and time != self.time else self._latest

    def balances(self) -> list[dict[str, Any]]:
        """Each species' balance sheet of the run so far."""
        changes = self.population.sites.numbers(self.state(self.time).number()) - self._first_totals
        return [balance_sheet(self.flows, index, change) for index, change in enumerate(changes.tolist())]

    def save(self, snapshot: Snapshot) -> None:
        now, sites = self.now, self.population.sites
        assert now.guess is not None
        snapshot.arrays |= {name: sites.by_cell(getattr(now, name)) for name in ("values", "released", "guess")}
        shaped = np.flatnonzero(now.hazards.any(axis=1))
        snapshot.record["cohorts"] = {
            **{
                "taken": self.taken,
                "flows": {name: flow.tolist() for name, flow in self.flows.items()},
                "first_total": self._first_totals.tolist(),
            },
            **{"shaped": shaped.tolist(), "hazards": now.hazards[shaped].tolist()},
            **{"weights": now.weights.tolist(), "continuous": now.continuous.tolist()},
        }
        if rule := self.stepper.rule:
            snapshot.record["sweeps"] = [rule.contraction, rule.age, rule.error]

    def load(self, snapshot: Snapshot) -> None:
        record, lattice = snapshot.record["cohorts"], self.population.lattice
        values, released, guess = (
            self.population.sites.of_cells(snapshot.arrays[name]) for name in ("values", "released", "guess")
        )
        hazards = np.zeros((lattice.classes, len(lattice.knots)))
        hazards[record["shaped"]] = np.reshape(record["hazards"], (-1, len(lattice.knots)))
        state = State(values, hazards, np.array(record["weights"]), np.array(record["continuous"]), released)
        self.resume(record["taken"], replace(state, guess=guess))
        if (rule := self.stepper.rule) and "sweeps" in snapshot.record:
            rule.contraction, rule.age, rule.error = snapshot.record["sweeps"]
        self.flows = {name: np.array(flow) for name, flow in record["flows"].items()}
        self._first_totals = np.array(record["first_total"], ndmin=1)
