"""An equilibrium as a solution needs it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popfem.cases.base import Case
from popfem.problems.solution import CaseSolution
from popfem.problems.structured.cohorts.equilibrium import Equilibrium
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.stepper import Stepper


@dataclass(kw_only=True)
class AgedSolution[C: Case](CaseSolution[C]):
    """A solution with ages, and the equilibrium if it is one."""

    equilibrium: Equilibrium | None = field(default=None, repr=False)


def equilibrium_figures(found: Equilibrium) -> dict[str, Any]:
    """The summary's keys on how it was found."""
    return {"route": "Newton's method on whole lives", "iterations": found.iterations}


def flows_at_rest(population: Population, found: Equilibrium) -> dict[str, np.ndarray]:
    """The flows per unit time, which are those of one step from the equilibrium."""
    step = population.lattice.step
    census = Stepper(population, 1e-9)(population.start, found.state)[0].at(population.start + step)
    return {name: flow / step for name, flow in census.flows().items()}
