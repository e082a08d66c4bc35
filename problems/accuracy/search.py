"""Solving a case to its tolerance: estimate the error along each axis, refine the one most to blame, and repeat."""

import itertools
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.problems.accuracy.ages import AgeCells
from popfem.problems.accuracy.axis import Axis
from popfem.problems.accuracy.estimator import Errors, Estimator, Unmeasured
from popfem.problems.accuracy.outline import Outline
from popfem.problems.accuracy.steps import Steps
from popfem.problems.accuracy.verdict import pass_verdict
from popfem.problems.accuracy.work import WORTH_KEEPING
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Solution
from popfem.runtime.errors import MatrixTooLarge, PopfemError
from popfem.runtime.progress import preview

if TYPE_CHECKING:
    from popfem.problems.checkpoints import Checkpoints

_MOST_ROUNDS = 30  # a probe on a point source, whose true value is infinite, would go on for ever


def axes_of(case: Any, all_kept: bool = False) -> list[Axis]:
    """A case's sources of error. One is open if the user has left it open, or has set a tolerance."""

    def is_open(is_set: Any) -> bool:
        return not all_kept and (bool(case.method.tolerance) or not is_set)

    axes: list[Axis] = []
    if hasattr(case, "mesh"):
        from popfem.problems.accuracy.space import Space  # ages alone need none of its imports

        # Steps that are not implicit enough would be unstable on finer cells.
        explicit = (theta := getattr(case.time, "theta", None)) is not None and theta < 0.5
        mesh_is_open = is_open(case.mesh.is_set) and not explicit
        axes += [Outline(mesh_is_open), Space(case, mesh_is_open)]
    if hasattr(case, "age"):
        axes.append(AgeCells(case, is_open(case.age.cells)))
    elif case.time:
        axes.append(Steps(is_open(case.time.model_fields_set & {"step", "tolerance"})))
    return axes


def first_resolution(case: Any, axes: list[Axis]) -> Resolution:
    """What the user has set, and on each open axis what the rates call for. Collective."""
    resolution = Resolution.of(case)
    for axis in axes:
        resolution = axis.first(resolution) if axis.is_open else resolution
    return resolution


def solve_accurately(
    case: Any,
    checkpoints: "Checkpoints | None" = None,
    start: Resolution | None = None,
    *,
    mesh: Any = None,
    allowed: Callable[[Solution], np.ndarray] | None = None,
) -> Solution:
    """The solution that meets the tolerance, or the best within the budget, with its errors in its summary. Collective.

    ``start`` is a resolution to begin at, in place of the one that the rates suggest, and ``mesh`` one that may
    serve. ``allowed`` gives the absolute error that each figure may have, in place of the tolerance. The caller then
    judges the errors, and the summary has no warning about them, and nothing that ``Solution.conclude`` adds.
    """
    began = time.perf_counter()
    # A checkpoint that names no resolution was made at the case's own, and carries on there.
    axes = axes_of(case, all_kept=bool(checkpoints and checkpoints.is_of_fixed_resolution()))
    estimator, resolution = Estimator(case, checkpoints), start or first_resolution(case, axes)
    answer = estimator.solve(resolution, next(filter(None, (axis.meshed for axis in axes)), mesh))
    for rounds in itertools.count() if case.output.error else ():
        if not rounds or answer.work > WORTH_KEEPING:
            preview(answer)
        errors = estimator.errors(axes, answer)
        excess = _excess(answer, errors, allowed(answer) if allowed else answer.tolerance * answer.sizes())
        failure, finer = "", None
        if excess and rounds < _MOST_ROUNDS:
            try:
                finer = _refined(estimator, answer, excess, f"Refining, round {rounds + 1}")
            except (PopfemError, MatrixTooLarge) as error:
                failure = str(error)
        elif not (excess or allowed):
            made = (estimator.made(axis.finer(answer)) for axis in axes if axis.is_open)
            finer = max(
                (one for one in made if one and one.work > WORTH_KEEPING), key=lambda one: one.work, default=None
            )
        if finer is None:
            before = list(answer.summary["warnings"])
            pass_verdict(answer, errors, estimator.solved, bool(excess), failure)
            answer.summary |= {"warnings": before} if allowed else {}
            answer.summary["refinements"] = rounds
            break
        answer = finer
    if not allowed:
        answer.conclude(estimator.solved)
    seconds, stages = time.perf_counter() - began, answer.summary["stages"]
    answer.summary |= {
        "seconds": seconds,
        "stages": stages | {"accuracy": max(seconds - answer.summary["seconds"], 0.0)},
    }
    return answer


def estimate_error(solution: Solution) -> None:
    """Add its errors to the summary of a solution whose resolution is to stay as it is. Collective."""
    case: Any = solution.case
    if case.output.error:
        estimator = Estimator(case)
        estimator.add(solution)
        errors = estimator.errors(axes_of(case, all_kept=True), solution)
        pass_verdict(solution, errors, estimator.solved)
    solution.conclude([solution])


def _excess(answer: Solution, errors: Errors, wanted: np.ndarray) -> dict[Axis, np.ndarray]:
    """For each open axis to refine, the worst first: how many times too large its error is in each figure."""
    known = {axis: found for axis, found in errors.items() if not isinstance(found, Unmeasured)}
    opened = {axis: found * answer.attainable() for axis, found in known.items() if axis.is_open}
    kept = sum(found for axis, found in known.items() if not axis.is_open)
    # Where the user's own resolution leaves a large error, it is enough that the rest be small beside it.
    allowed = np.maximum(np.maximum(wanted - kept, wanted / 2), kept / 10)
    if (sum(opened.values()) <= allowed).all():
        return {}
    excess = {
        axis: found / np.maximum(allowed - (sum(opened.values()) - found), allowed / 2)
        for axis, found in opened.items()
    }
    worst, *others = sorted(excess, key=lambda axis: -excess[axis].max())
    # If the worst cannot be afforded, another is worth refining only if it is nearly as bad.
    return {
        axis: excess[axis]
        for axis in [worst, *(one for one in others if excess[one].max() > max(1, excess[worst].max() / 3))]
    }


def _refined(estimator: Estimator, answer: Solution, excess: dict[Axis, np.ndarray], purpose: str) -> Solution | None:
    """The solution at the best finer resolution that the budget allows; None if it allows none."""
    for axis, by_figure in excess.items():
        for step in axis.refinements(answer, estimator.solved, by_figure):
            if estimator.affords(step.cost * answer.work) or (
                step.resolution == axis.finer(answer) and estimator.made(step.resolution)
            ):
                return estimator.solve(step.resolution, answer, purpose)
    return None
