"""Other stable equilibria of a population with ages. Every function is collective.

The answer's totals are scaled from sparse to dense. Wherever births turn from more than replacing themselves to less,
an equilibrium is sought, and kept if it is stable.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from popfem.analyses.other_states import Candidate
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.equilibrium import GenerationMap
from popfem.problems.structured.cohorts.stability import leading_disturbance
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.steady import AgedSolution
from popfem.runtime.errors import PopfemError
from popfem.runtime.thresholds import SAME, SPARSE

_FACTORS = 1.6 ** (np.arange(-15, 10) + 0.5)  # of the answer: from a thousandth to a hundred times


def other_equilibria[S: AgedSolution](
    opened: Callable[[S], CohortDynamics], persists: bool | None, base: S
) -> list[Candidate[S]]:
    """Those that differ from this solution's. ``opened`` gives the dynamics at the resolution of a solution."""

    def figures(factor: float, solution: S) -> dict[str, Any] | None:
        assert solution.equilibrium
        with opened(solution) as dynamics:
            found = _settled(GenerationMap(dynamics.population()), solution.equilibrium.unknowns, factor)
            if not (found and (numbers := dynamics.setting.sites.numbers(found[0].number)).any()):
                return None
        species = {name: {"total": number} for name, number in zip(solution.species, numbers.tolist(), strict=False)}
        return {"total": float(numbers.sum())} | ({"species": species} if species else {})

    assert base.equilibrium
    with opened(base) as dynamics:
        search, unknowns = GenerationMap(dynamics.population()), base.equilibrium.unknowns
        found: list[Candidate[S]] = [
            ("a sparser population" if factor < 1 else "a denser population", partial(figures, factor))
            for factor in _stable_factors(search, unknowns, base.summary["total"])
        ]
        if persists is False and not _is_fed(search, unknowns):
            found.insert(0, ("a sparse population", lambda _: {"total": 0.0}))
    return found


def _is_fed(search: GenerationMap, unknowns: np.ndarray) -> bool:
    supplied = search.outcome(search.survivorship(0 * unknowns[:-1] + SPARSE), 0 * unknowns[-1])
    return bool(search.sites.peaks(supplied).max() > math.sqrt(SPARSE))


def _settled(search: GenerationMap, unknowns: np.ndarray, factor: float) -> tuple[State, np.ndarray] | None:
    """The state and the unknowns of the equilibrium beside these unknowns times a factor; None if there is none."""
    with suppress(PopfemError):
        totals = factor * unknowns[:-1]
        if (found := search.settle(np.vstack([totals, search.surplus(totals, unknowns[-1])[1]]))[0]) is not None:
            return search.census(found).step.before, found
    return None


def _stable_factors(search: GenerationMap, unknowns: np.ndarray, known_total: float) -> list[float]:
    """Multiples of an equilibrium that lie beside other stable equilibria."""
    known, found, grew = [known_total], [], False
    for factor in _FACTORS:
        try:
            grows = search.surplus(factor * unknowns[:-1], unknowns[-1])[0] > 0
        except PopfemError:  # so crowded that the rates make no sense
            break
        if grew and not grows and not 1 < factor < 1.5 and (other := _settled(search, unknowns, factor)):
            total = float(search.sites.total(other[0].number))
            is_new = all(abs(total / one - 1) > SAME for one in known)
            if is_new and leading_disturbance(search.population, *other).exponent.real < 0:
                known.append(total)
                found.append(float(factor))
        grew = grows
    return found
