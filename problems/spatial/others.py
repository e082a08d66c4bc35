"""Other stable states than the one that a steady run reports: those that a sparse or a dense population reaches.

Every function is collective.
"""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from popfem.analyses.other_states import Candidate
from popfem.cases.terms import sloped
from popfem.forms.equation import EdgeGain
from popfem.problems.spatial.census import Census
from popfem.problems.spatial.coarse import carried, coarse_problem, has_coarse
from popfem.problems.spatial.community import CommunitySearch
from popfem.problems.spatial.long_run import is_convex, with_upwinding
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.starts import balanced_density, highest_capacity, sampled
from popfem.problems.spatial.steady import SteadySearch
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere
from popfem.runtime.thresholds import SAME
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import newton
from popfem.solvers.system import System

_SPARSE, _DENSE = 1e-6, 1e3  # of the answer's density: the starts, where no capacity gives a better one
_ROUNDING = 1e-9


def may_have_other_states(answer: DispersalSolution) -> bool:
    """Whether it is worth looking for them."""
    problem = answer.problem
    if (
        problem.equation.is_linear
        or problem.manufactured
        or is_convex(problem, (one.survey() for one in problem.parts))
    ):
        return False
    return len(problem.parts) == 1 or bool(answer.summary.get("stable") and not answer.is_neutral)


def _is_concave(problem: Problem, scale: float) -> bool:
    """Whether, at any density near this one, gains only level off and movement only spreads more as u rises.

    One species then has one stable state, by the maximum principle.
    """
    if not problem.equation.keeping(lambda term: isinstance(term, EdgeGain)).is_linear:
        return False
    if any(sloped(value) for pairs in problem.given.values() for _, value in pairs):  # uniform states hide gradients
        return False
    lower = problem.survey(_SPARSE * scale)
    for density in scale * np.geomspace(_SPARSE, _DENSE, 55)[1:]:
        higher = problem.survey(density)
        levels_off = higher.reaction_rate <= lower.reaction_rate + _ROUNDING * np.abs(lower.reaction_rate)
        spreads = np.abs(higher.diffusion) >= (1 - _ROUNDING) * np.abs(lower.diffusion)
        if anywhere(not (levels_off.all() and spreads.all() and (higher.drift == lower.drift).all())):
            return False
        lower = higher
    return True


def other_states(base: DispersalSolution) -> list[Candidate[DispersalSolution]]:
    """The stable states that differ from this solution's and from each other."""
    fine, found = base.problem, list[Candidate[DispersalSolution]]()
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
        for start, state in (_of_one if system.is_scalar else _of_several)(base, problem, system):
            if state is not None and all(_differ(system, state, one) for one in known):
                known.append(state)
                own = state if problem is fine else carried(problem, state, fine)
                found.append((start, partial(_polished, base, own)))
    return found


def _differ(system: System, state: np.ndarray, other: np.ndarray) -> bool:
    return bool((system.peaks(state - other) > SAME * np.maximum(system.peaks(state), system.peaks(other))).any())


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
            if not absent.all() and with_upwinding(problem, system, partial(newton, system, most=20)).failure:
                return None
        if not _differ(system, system.state, main):
            return None
        each = zip(problem.species, problem.basis.functions(system.function), strict=False)
        species = {part.name: _figures(part, function) for part, function in each}
        return _figures(problem, system.function) | ({"species": species} if species else {})


def _figures(problem: Problem, function: Any) -> dict[str, Any]:
    return {"total": problem.basis.total(function), "max": Census(problem).extremes(function)[1]}
