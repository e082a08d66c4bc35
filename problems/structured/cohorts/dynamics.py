"""What can be asked of cohorts, at one place or over a habitat. Every method is collective."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from popfem.analyses.periodic import judge_cycle, settled_cycle
from popfem.cases.age import AgedCase
from popfem.problems.structured.cohorts.equilibrium import Equilibrium, equilibrium
from popfem.problems.structured.cohorts.evolution import Cohorts
from popfem.problems.structured.cohorts.population import Population, Setting
from popfem.problems.structured.cohorts.renewal import Renewal, renewal
from popfem.problems.structured.cohorts.seasons import CohortCycles, Floquet
from popfem.problems.structured.cohorts.state import State, density_of, initial_state


@dataclass(frozen=True)
class Cycle:
    """The evolution through one period of a settled cycle, with the summary's keys and warnings."""

    cohorts: Cohorts
    figures: dict[str, Any]
    warnings: list[str]
    sweeps: int  # of all the cohorts, that it took to find


class CohortDynamics[C: AgedCase](ExitStack):
    """A case at one resolution, with the parameters that its setting's scope has at present. Use it in a ``with``."""

    case: C
    setting: Setting

    def population(self, frozen: bool = False) -> Population:
        """A new one. Any that was made before can no longer be used."""
        return Population(self.case, self.setting, self.degree, frozen)

    @property
    def degree(self) -> int:
        """That of the cohorts' polynomials."""
        return max(self.case.age_degree, 1)

    def start(self, population: Population) -> State:
        """The case's initial densities."""
        return initial_state(population, partial(density_of, population))

    def mode_scaling(self) -> np.ndarray | float:
        """The expected size of a sparse population at each site, in units of which its growth rate is found."""
        return 1.0

    def cohorts(self, exactly: bool = False) -> Cohorts:
        """The evolution of a new population from the start."""
        population = self.population()
        return Cohorts(population, lambda: self.start(population), exactly)

    def floquet(self) -> Floquet:
        """The sparse population under the seasons."""
        return Floquet(self.case, self.setting, self.degree, self.mode_scaling())

    def growth(self) -> tuple[Renewal, State | None]:
        """How a sparse population grows; and under seasons, its shape at the start of a period."""
        if self.case.seasons:
            return (floquet := self.floquet()).renewal(), floquet.mode
        (population := self.population(frozen=True)).check(self.case.start)
        return renewal(population, self.mode_scaling()), None

    def equilibrium(self, population: Population, sparse: Renewal, near: Equilibrium | None = None) -> Equilibrium:
        """Where there are several, the total at the start chooses, or else one that is ``near``."""
        has_start = self.case.has_start or any(self.case.own("exact", kind)[1] for kind in self.case.kinds)
        hint = float(population.sites.total(self.start(population).number)) if has_start else 0.0
        return equilibrium(population, sparse, hint or None, near)

    def cycles(self, sparse: Renewal, mode: State) -> CohortCycles:
        """The map of a new population through a period, given what ``growth`` returns."""
        population = self.population()
        return CohortCycles(population, sparse, mode, self.start(population))

    def cycle(self, sparse: Renewal, mode: State) -> Cycle:
        """The settled cycle."""
        state = settled_cycle(cycles := self.cycles(sparse, mode), sparse.growth_rate)
        figures, warnings = judge_cycle(cycles, state, sparse.growth_rate)
        return Cycle(
            Cohorts(cycles.periods.population, lambda: state), figures, warnings, cycles.periods.stepper.sweeps
        )
