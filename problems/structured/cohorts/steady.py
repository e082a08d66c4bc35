"""The long run as a solution needs it: the flows and stability of an equilibrium, and a periodic net reproduction."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popfem.analyses.solution import Solution, stand_ins
from popfem.cases.base import Case
from popfem.problems.solution import CaseSolution
from popfem.problems.structured.cohorts.equilibrium import Equilibrium
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.stability import Disturbance, stability_figures
from popfem.problems.structured.cohorts.stepper import Stepper
from popfem.runtime.thresholds import ALIKE

_CLEAR = 0.2  # of a rate of one per life: a disturbance that grows or fades faster needs no second opinion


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


def judge_stability[S: AgedSolution](
    answer: S, solved: Collection[S], disturbance: Callable[[S], Disturbance], is_dear: bool
) -> None:
    """Write into the summary of an equilibrium whether it is stable. Collective.

    It is tested on the cheapest solutions that are like the answer: on two, unless each test ``is_dear`` and the
    first is clear.
    """
    summary, life = answer.summary, answer.case.age.max
    if not summary["total"]:
        summary["stable"] = not summary["persists"]
        return
    first, *others = stand_ins(answer, solved)
    found = [disturbance(first)]
    if others and not (is_dear and abs(found[0].exponent.real) * life > _CLEAR):
        found.append(disturbance(answer if is_dear and answer is not first else others[0]))
    figures, warnings = stability_figures(found, life)
    if len(found) == 1:
        figures["disturbance_rate_error"] += abs(first.summary["total"] / summary["total"] - 1) / life
    summary |= figures
    summary["warnings"] += warnings


def add_net_reproduction[S: Solution](
    answer: S, solved: Collection[S], find: Callable[[S, float], float | None]
) -> None:
    """Write the periodic net reproduction into a summary, which ``find`` gives from a solution and its growth rate.

    Its logarithm is nearly proportional to that rate. So it is found on the cheapest solution whose rate is close, and
    scaled to the answer's. Collective.
    """
    if not (rate := answer.summary.get("growth_rate")):
        return
    alike = [one for one in solved if abs((one.summary["growth_rate"] or 0) / rate - 1) < ALIKE / 10]
    cheapest = min(alike, key=lambda one: one.work)
    number = find(cheapest, known := cheapest.summary["growth_rate"])
    answer.summary["net_reproduction"] = number and number ** (rate / known)
