"""Other stable equilibria of a population with ages. Every function is collective.

The answer's totals are scaled from sparse to dense. Wherever births turn from more than replacing themselves to less,
an equilibrium is sought, and kept if it is stable.
"""

import math
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from popfem.problems.cohorts.equilibrium import Equilibrium, Replacement
from popfem.problems.cohorts.population import Population
from popfem.problems.cohorts.stability import leading_disturbance
from popfem.problems.cohorts.state import State
from popfem.problems.other_states import report_other_states, total_error
from popfem.problems.scope import SPARSE
from popfem.runtime.errors import PopfemError
from popfem.runtime.progress import quietly, report

_FACTORS = 1.6 ** (np.arange(-15, 10) + 0.5)  # of the answer: from a thousandth to a hundred times
_SAME = 1e-2  # totals that differ by less than this share are of one state
_ALIKE = 0.03  # a solution whose total is this close may stand in for the answer


def unknowns_of(population: Population, found: Equilibrium) -> np.ndarray:
    """The totals that crowd an equilibrium, and its births: (totals + 1, sites)."""
    return np.array([*map(found.census.total, population.crowding), found.census.births()])


def add_other_equilibria(
    answer: Any, solved: Collection[Any], opened: Callable[[Any], AbstractContextManager[Population]]
) -> None:
    """Write ``other_states`` into the summary. ``opened`` gives the population of a solution with ``replaced``."""
    summary, states = answer.summary, []
    if summary["total"] and answer.case.crowding:
        report("Looking for other stable states")
        alike = [one for one in solved if abs(one.summary["total"] / summary["total"] - 1) < _ALIKE]
        alike.sort(key=lambda one: one.work)
        with quietly():
            with opened(alike[0]) as population:
                search = Replacement(population)
                factors = _stable_factors(search, alike[0])
                if summary.get("persists") is False and not _is_fed(search, alike[0].replaced):
                    states.append({"from": "a sparse population", "total": 0.0, "total_error": 0.0})
            others = [one for one in alike if one is not answer]
            states += filter(None, (_figures(factor, [answer, *others[-2:]], opened) for factor in factors))
    report_other_states(summary, states, bool(answer.case.initial))


def _is_fed(search: Replacement, unknowns: np.ndarray) -> bool:
    supplied = search.outcome(search.life(0 * unknowns[:-1] + SPARSE), 0 * unknowns[-1])
    return bool(search.sites.peaks(supplied).max() > math.sqrt(SPARSE))


def _settled(search: Replacement, unknowns: np.ndarray, factor: float) -> State | None:
    """The equilibrium beside these unknowns times a factor; None if there is none."""
    with suppress(PopfemError):
        totals = factor * unknowns[:-1]
        if (found := search.settle(np.vstack([totals, search.surplus(totals, unknowns[-1])[1]]))[0]) is not None:
            life = search.life(found[:-1])
            return life.state(life.follow(found[-1]))
    return None


def _stable_factors(search: Replacement, solution: Any) -> list[float]:
    """Multiples of a solution that lie beside other stable equilibria."""
    unknowns, known, found, grew = solution.replaced, [solution.summary["total"]], [], False
    for factor in _FACTORS:
        try:
            grows = search.surplus(factor * unknowns[:-1], unknowns[-1])[0] > 0
        except PopfemError:  # so crowded that the rates make no sense
            break
        if grew and not grows and not 1 < factor < 1.5 and (state := _settled(search, unknowns, factor)):
            total = float(search.sites.total(state.number))
            is_new = all(abs(total / one - 1) > _SAME for one in known)
            if is_new and leading_disturbance(search.population, state).exponent.real < 0:
                known.append(total)
                found.append(float(factor))
        grew = grows
    return found


def _figures(
    factor: float, solutions: list[Any], opened: Callable[[Any], AbstractContextManager[Population]]
) -> dict[str, Any] | None:
    """Those of the equilibrium beside a multiple of the first solution, with the error that the others show."""
    totals = []
    for one in solutions:
        with opened(one) as population:
            state = _settled(Replacement(population), one.replaced, factor)
            totals.append(float(population.sites.total(state.number)) if state else None)
    first, *others = totals
    if not first:
        return None
    errors = [total_error(first, one) for one in others if one]
    figures = {"from": "a sparser population" if factor < 1 else "a denser population", "total": first}
    return figures | ({"total_error": max(errors, default=None)} if solutions[0].case.output.error else {})
