"""Solving a model to its tolerance: estimate the error from each source, refine the largest, and repeat."""

import itertools
import time
from collections.abc import Callable, Iterator

from popfem.analyses.accuracy.estimator import ANSWER, Estimator
from popfem.analyses.accuracy.goal import Excess, Goal
from popfem.analyses.accuracy.verdict import error_warnings, record_errors
from popfem.analyses.accuracy.work import SPARE, WORTH_KEEPING
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution
from popfem.runtime.errors import MatrixTooLarge, PopfemError
from popfem.runtime.interruption import Interrupted, stoppable
from popfem.runtime.progress import preview

_MOST_ROUNDS = 30  # a probe on a point source, whose true value is infinite, would go on for ever
_UNCHECKED = (
    "The run was interrupted before this answer was checked, so its error is unknown and may be large. Run again with "
    "--resume to finish, or with --quick for a rough answer with its error."
)
_UNTESTED = "The run was interrupted before the stability of this answer was tested, or other states were sought."


def first_resolution[S: Solution](model: Model[S], sources: list[ErrorSource[S]]) -> Resolution:
    """What the user has set, and for each open source of error what the rates call for. Collective."""
    resolution = model.resolution
    for source in sources:
        resolution = source.first(resolution) if source.is_open else resolution
    return resolution


def solve_accurately[S: Solution](
    model: Model[S],
    start: Resolution | None = None,
    allowed: Callable[[Figure], float] | None = None,
    may_stop: bool = False,
) -> S:
    """The solution that meets the tolerance, or the best within the budget, with its errors in its summary. Collective.

    ``start`` is a resolution to begin at, in place of the one that the rates suggest. ``allowed`` gives the absolute
    error that a figure may have, in place of the tolerance. The caller then judges the errors, and the summary has no
    warning about them, and nothing that ``Model.conclude`` adds. If it ``may_stop``, a request to stop after the first
    solve returns the latest answer, which is marked as interrupted.
    """
    began, sources, estimator = time.perf_counter(), model.error_sources(), Estimator(model)
    share = ANSWER if model.estimates_error else 1.0
    answer = estimator.solve(start or first_resolution(model, sources), shares=(0.0, share))
    try:
        with stoppable(may_stop):
            for finer in _rounds(model, estimator, sources, answer, allowed) if model.estimates_error else ():
                answer = finer
            if not allowed:
                model.conclude(answer, estimator.solved)
    except Interrupted:
        answer.summary["interrupted"] = True
        answer.summary["warnings"].append(_UNTESTED if "refinements" in answer.summary else _UNCHECKED)
    seconds, stages = time.perf_counter() - began, answer.summary["stages"]
    answer.summary |= {
        "seconds": seconds,
        "stages": stages | {"accuracy": max(seconds - answer.summary["seconds"], 0.0)},
    }
    return answer


def _rounds[S: Solution](
    model: Model[S],
    estimator: Estimator[S],
    sources: list[ErrorSource[S]],
    answer: S,
    allowed: Callable[[Figure], float] | None,
) -> Iterator[S]:
    """Each better answer. The last gets its errors."""
    goal, spare = Goal(model.tolerance, allowed), 0.0
    for rounds in itertools.count():
        if not rounds or answer.work > WORTH_KEEPING:
            preview(answer)
        errors = estimator.errors(sources, answer)
        (excess, wish), failure, finer = goal.excesses(answer, errors), "", None
        if not excess:  # the work that the minor figures may have, counted from when the others are done
            spare = spare or min(estimator.spent + max(estimator.spent, SPARE), estimator.budget)
        if (excess or wish) and rounds < _MOST_ROUNDS:
            try:
                budget = estimator.budget if excess else spare
                finer = _refined(estimator, answer, excess or wish, budget, f"Refining, round {rounds + 1}")
            except (PopfemError, MatrixTooLarge) as error:
                failure = str(error)
        if not (finer or excess or allowed):
            made = (estimator.made(source.finer(answer)) for source in sources if source.is_open)
            finer = max(
                (one for one in made if one and one.work > WORTH_KEEPING), key=lambda one: one.work, default=None
            )
        if finer is None:
            record_errors(answer, errors, estimator.solved)
            if not allowed:
                answer.summary["warnings"] += error_warnings(
                    model, answer, errors, estimator.solved, bool(excess), failure
                )
            answer.summary["refinements"] = rounds
            return
        yield (answer := finer)


def estimate_error[S: Solution](model: Model[S], solution: S) -> None:
    """Add its errors to the summary of a solution whose resolution is to stay as it is. Collective."""
    if model.estimates_error:
        estimator = Estimator(model)
        estimator.add(solution)
        errors = estimator.errors(model.error_sources(all_kept=True), solution)
        record_errors(solution, errors, estimator.solved)
        solution.summary["warnings"] += error_warnings(model, solution, errors, estimator.solved)
    model.conclude(solution, [solution])


def _refined[S: Solution](estimator: Estimator[S], answer: S, excess: Excess, budget: float, purpose: str) -> S | None:
    """The solution at the best finer resolution that the budget allows; None if it allows none."""
    for source, by_figure in excess.items():
        for step in source.refinements(answer, estimator.solved, by_figure):
            if estimator.spent + step.cost * answer.work <= budget or (
                step.resolution == source.finer(answer) and estimator.made(step.resolution)
            ):
                return estimator.solve(step.resolution, answer, purpose, (0.0, ANSWER))
    return None
