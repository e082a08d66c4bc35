"""Other stable states than the one that a steady run reports: those that a sparse or a dense population reaches.

They are sought once, on the cheapest solution of the case, and then carried to the answer's mesh and to one more, for
their errors. Every function is collective.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.problems.dispersal.census import Census
from popfem.problems.dispersal.coarse import carried, coarse_problem, has_coarse
from popfem.problems.dispersal.community import CommunitySearch
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.problems.dispersal.stability import is_logistic
from popfem.problems.dispersal.starts import balanced_density, highest_capacity, sampled
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.other_states import report_other_states, total_error
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere
from popfem.runtime.progress import quietly, report
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import newton
from popfem.solvers.system import System

_SPARSE, _DENSE = 1e-6, 1e3  # of the answer's density: the starts, where no capacity gives a better one
_SAME = 1e-2  # of a species' peak: states that differ by less are one
_ALIKE = 0.05  # a solution whose total is this close may stand in for the answer
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Found:
    """A stable state at this rank's unknowns, and the start that leads to it, in words."""

    start: str
    state: np.ndarray


def add_other_states(answer: DispersalSolution, solved: Collection[Any]) -> None:
    """Write ``other_states`` into the summary of a steady state, with a warning if there are any."""
    summary, problem = answer.summary, answer.problem
    summary["other_states"] = states = []
    if problem.equation.is_linear or problem.manufactured or _is_logistic(problem):
        return
    if problem.species and (not summary.get("stable") or answer.is_neutral):
        return
    alike = [one for one in solved if abs(one.summary["total"] - summary["total"]) <= _ALIKE * abs(summary["total"])]
    alike = [one for one in alike if one.basis.degree >= min(answer.basis.degree, 2)]
    base = min(alike, key=lambda one: one.work)
    report("Looking for other stable states")
    with quietly():
        found = _search(base)
        partner = max((one for one in alike if one is not answer), key=lambda one: one.basis.count, default=None)
        for one in found:
            if (figures := _polished(base, one.state, answer)) is None:
                continue
            other = _polished(base, one.state, partner) if partner else None
            if other:
                error = total_error(figures["total"], other["total"])
                figures = other if partner and partner.basis.count > answer.basis.count else figures
                figures["total_error"] = error
            elif problem.output.error:
                figures["total_error"] = None
            states.append({"from": one.start, **figures})
    report_other_states(summary, states, any(part.initial for part in problem.parts))


def _is_logistic(problem: Problem) -> bool:
    if problem.species or not is_logistic(problem):
        return False
    sparse = problem.survey()
    return not anywhere(sparse.growth * sparse.crowding < 0)


def _is_concave(problem: Problem, scale: float) -> bool:
    """Whether, at any density near this one, gains only level off and movement only spreads more as u rises.

    One species then has one stable state, by the maximum principle.
    """
    if not problem.equation.keeping(lambda term: term.name.startswith("edge")).is_linear:
        return False
    lower = problem.survey(_SPARSE * scale)
    for density in scale * np.geomspace(_SPARSE, _DENSE, 55)[1:]:
        higher = problem.survey(density)
        levels_off = higher.slope <= lower.slope + _ROUNDING * np.abs(lower.slope)
        spreads = np.abs(higher.diffusion) >= (1 - _ROUNDING) * np.abs(lower.diffusion)
        if anywhere(not (levels_off.all() and spreads.all() and (higher.drift == lower.drift).all())):
            return False
        lower = higher
    return True


def _search(base: DispersalSolution) -> list[_Found]:
    """The stable states that differ from this solution's and from each other, in its unknowns."""
    fine, found = base.problem, []
    main = base.frames[0.0][: fine.basis.size]
    with ExitStack() as stack, suppress(SolverError):  # a start that cannot be followed does not spoil the answer
        if has_coarse(fine):
            problem, system = stack.enter_context(coarse_problem(fine))
            system.state = sampled(base, problem)
            newton(system, most=20)
        else:
            problem, system = fine, stack.enter_context(fine.system())
            system.state = main
        known = [system.state]
        for start, state in (_of_several if fine.species else _of_one)(base, problem, system):
            if state is not None and all(_differ(system, state, one) for one in known):
                known.append(state)
                found.append(_Found(start, state if problem is fine else carried(problem, state, fine)))
    return found


def _differ(system: System, state: np.ndarray, other: np.ndarray) -> bool:
    return bool((system.peaks(state - other) > _SAME * np.maximum(system.peaks(state), system.peaks(other))).any())


def _of_one(base: DispersalSolution, problem: Problem, system: System) -> Iterator[tuple[str, np.ndarray | None]]:
    """Each start of one species, and where it comes to rest."""
    size, capacity = peak(system.state), highest_capacity(problem.survey())
    search = SteadySearch(problem, system)
    if not (scale := size or capacity or balanced_density(problem, system)) or _is_concave(problem, scale):
        return
    if search.has_inflow:
        yield "an empty domain", search.reached_from(0.0)
    elif base.summary.get("persists") is False:
        yield "a sparse population", np.zeros(system.size)
    else:
        yield "a sparse population", search.reached_from(_SPARSE * scale)
    # Rates that make no sense so far above the answer get a second try.
    for density in (2 * max(capacity, scale),) if capacity else (_DENSE * scale, 10 * scale):
        if (state := search.reached_from(density)) is not None:
            yield "a dense population", state
            return


def _of_several(base: DispersalSolution, problem: Problem, system: System) -> Iterator[tuple[str, np.ndarray | None]]:
    """The same for several species. Those that a start lacks are brought in if they can invade."""
    sizes, capacities = system.peaks(system.state), [highest_capacity(one) or 0.0 for one in problem.surveys()]
    scales = np.maximum(sizes, capacities)
    if not scales.any():
        return
    scales, search = np.where(scales > 0, scales, scales.max()), CommunitySearch(problem, system)
    for name, own in base.summary["species"].items():
        # The others at rest without it are a stable state, if it cannot invade them.
        if own["total"] and (own.get("invasion_rate") or 0) < 0 and name in base.residents:
            start = base.residents[name] if problem is base.problem else sampled(base, problem, base.residents[name])
            yield f"too few of {name}", search.reached_from(start)
    yield "a sparse population", search.reached_from(1e-3 * scales[system.component])
    yield "a dense population", search.reached_from(2 * scales[system.component])
    for index in np.flatnonzero((sizes == 0) & (np.array(capacities) > 0)).tolist():
        alone = np.where(np.arange(len(scales)) == index, scales, 0.0)
        yield f"{problem.species[index].name} alone", search.reached_from(alone[system.component])


def _polished(base: DispersalSolution, state: np.ndarray, on: DispersalSolution) -> dict[str, Any] | None:
    """The figures of a state of one solution's problem, at another's resolution; None if it is not found there."""
    problem = on.problem
    with problem.system() as system:
        start = state if on is base else sampled(base, problem, state)
        main, absent = on.frames[0.0][: system.size], system.peaks(start) == 0
        with system.holding(absent):
            system.state = start
            for _ in range(0 if absent.all() else 6):
                if newton(system, most=20).failure:
                    return None
                if not problem.upwinding.follow(system):
                    break
        if not _differ(system, system.state, main):
            return None
        each = zip(problem.species, problem.basis.functions(system.function), strict=False)
        species = {part.name: _figures(part, function) for part, function in each}
        return _figures(problem, system.function) | ({"species": species} if species else {})


def _figures(problem: Problem, function: Any) -> dict[str, Any]:
    return {"total": problem.basis.total(function), "max": Census(problem).extremes(function)[1]}
