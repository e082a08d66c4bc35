"""Where in the domain a removal or a figure comes from."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from dolfinx import fem

from popfem.cases.tallies import Tally
from popfem.forms.equation import Equation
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


def map_at_end(problem: Problem, tally: Tally, frames: Mapping[float, np.ndarray]) -> TallyMap:
    """At the last of the frames, whose time the problem must have. Collective."""
    end, ones = max(frames), np.ones(len(problem.domain.cells))
    equation = _equation_of(problem)
    equation.unknowns.x.array[:] = frames[end]
    functions = [] if tally.is_pointwise else [_interpolator(problem, tally, equation)()]
    return TallyMap(np.array([end]), np.ones(1), [frames[end]], functions, ones, 0 * ones)


def map_over_run(
    problem: Problem,
    tally: Tally,
    frames: Mapping[float, np.ndarray],
    series: Mapping[str, np.ndarray],
    summed: np.ndarray,
) -> TallyMap:
    """Each cell has exactly what the march has ``summed`` in it. Collective.

    Some moments of the run only say how that lies within the cell.
    """
    times, weights, states = zip(*_moments(frames, series["t"], series[tally.heading]), strict=True)
    equation, scope, now = _equation_of(problem), problem.scope, problem.scope.values["t"]
    integrals = Integrals(equation, [problem.tallies[tally]])
    interpolate = None if tally.is_pointwise else _interpolator(problem, tally, equation)
    sampled, factors, functions = np.zeros(len(summed)), np.ones(len(summed)), []
    for time, weight, state in zip(times, weights, states, strict=True):
        scope.set({"t": time})
        equation.unknowns.x.array[:] = state
        sampled += weight * integrals.by_cell()[:, 0]
        if interpolate:
            functions.append(interpolate())
    scope.set({"t": now})
    # Gains and losses may cancel in a cell, and a ratio of what is left means nothing.
    if min(largest(summed), -smallest(summed)) <= _RIPPLE * largest(np.abs(summed)):
        factors = np.divide(summed, sampled, out=factors, where=sampled != 0).clip(0, _MOST_FACTOR)
    rests = (summed - factors * sampled) / problem.domain.areas()
    return TallyMap(np.array(times), np.array(weights), list(states), functions, factors, rests)


def _equation_of(problem: Problem) -> Equation:
    """With unknowns of its own, so that the problem keeps its state."""
    return replace(problem.equation, unknowns=fem.Function(problem.basis.space), fields=())


def _interpolator(problem: Problem, tally: Tally, equation: Equation) -> Callable[[], fem.Function]:
    """Gives the integrand in discontinuous elements, at the state that the equation then has."""
    space = fem.functionspace(problem.domain.mesh, ("DG", 2 * problem.basis.degree))
    integrand = problem.tallies[tally].value(equation.densities)
    expression = compile_expression(integrand, space.element.interpolation_points)

    def interpolate() -> fem.Function:
        (function := fem.Function(space)).interpolate(expression)
        return function

    return interpolate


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
