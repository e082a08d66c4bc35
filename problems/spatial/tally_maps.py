"""Where in the domain a removal or a figure comes from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from dolfinx import fem

from popfem.cases.tallies import Tally
from popfem.problems.spatial.balance import Integrals
from popfem.problems.spatial.problem import Problem
from popfem.runtime.compiler import compile_expression
from popfem.runtime.parallel import largest, smallest

_MOMENTS = 20
_MOST_FACTOR = 100  # beyond this, the moments say nothing of a cell
_RIPPLE = 0.01  # of the largest sum in a cell: those of the other sign that only undershoots cause


@dataclass(frozen=True)
class TallyMap:
    """A tally per area is ``factors`` · Σ ``weights`` · (its integrand at ``times`` and ``states``) + ``rests``.

    A factor and a rest belong to a cell. An integrand with a gradient is given by ``functions``, one for each state.
    """

    times: np.ndarray
    weights: np.ndarray
    states: list[np.ndarray]
    functions: list[fem.Function]
    factors: np.ndarray
    rests: np.ndarray


def tally_map(
    problem: Problem,
    tally: Tally,
    frames: Mapping[float, np.ndarray],
    series: Mapping[str, np.ndarray],
    summed: np.ndarray | None,
) -> TallyMap:
    """At the last of the frames; or, given what the march has ``summed`` in each cell, over the run. Collective.

    Each cell then has exactly its sum, and some moments of the run only say how that lies within the cell.
    """
    end, ones = max(frames), np.ones(len(problem.domain.cells))
    moments = [(end, 1.0, frames[end])] if summed is None else _moments(frames, series["t"], series[tally.heading])
    equation = replace(problem.equation, unknowns=fem.Function(problem.basis.space), fields=())
    term, scope, now = problem.tallies[tally], problem.scope, problem.scope.values["t"]
    integrals, sampled, functions = Integrals(equation, [] if summed is None else [term]), 0 * ones, []
    if not tally.is_pointwise:
        space = fem.functionspace(problem.domain.mesh, ("DG", 2 * problem.basis.degree))
        expression = compile_expression(term.value(equation.densities), space.element.interpolation_points)
    for time, weight, state in moments:
        scope.set({} if summed is None else {"t": time})
        equation.unknowns.x.array[:] = state
        sampled += weight * integrals.by_cell().sum(axis=1)
        if not tally.is_pointwise:
            functions.append(fem.Function(space))
            functions[-1].interpolate(expression)
    scope.set({"t": now})
    times, weights, states = zip(*moments, strict=True)
    found = TallyMap(np.array(times), np.array(weights), list(states), functions, ones, 0 * ones)
    if summed is None:
        return found
    # Gains and losses may cancel in a cell, and a ratio of what is left means nothing.
    if min(largest(summed), -smallest(summed)) <= _RIPPLE * largest(np.abs(summed)):
        found = replace(found, factors=np.divide(summed, sampled, out=ones, where=sampled != 0).clip(0, _MOST_FACTOR))
    return replace(found, rests=(summed - found.factors * sampled) / problem.domain.areas())


def _moments(
    frames: Mapping[float, np.ndarray], times: np.ndarray, so_far: np.ndarray
) -> list[tuple[float, float, np.ndarray]]:
    """A time, a weight and a state for each of some spans between frames.

    The time is in the step that adds fastest to the tally, as a season may lie wholly between two frames.
    """
    saved, lengths = list(frames), np.diff(times)
    rates = np.abs(np.diff(so_far)) / np.where(lengths > 0, lengths, np.inf)
    found: list[tuple[float, float, np.ndarray]] = []
    for early, late in pairwise([*saved[: -1 : math.ceil(len(saved) / (_MOMENTS + 1))], saved[-1]]):
        overlaps = (np.minimum(times[1:], late) - np.maximum(times[:-1], early)).clip(0)
        step = int(np.argmax(np.where(overlaps > 0, rates, -1)))
        weight = overlaps @ rates / rates[step] if rates[step] else 0.0
        state = (frames[early] + frames[late]) / 2 if found else frames[late]  # the start may be a point, with ripples
        found.append((max(times[step], early) + overlaps[step] / 2, weight, state))
    return found
