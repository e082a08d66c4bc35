"""The few runs of a long sweep whose errors are measured, and what they say of the runs between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from popfem.analyses.questions.plan import Plan
from popfem.analyses.solution import Solution
from popfem.analyses.summary import error_at, is_relative, set_error, value_at
from popfem.runtime.thresholds import NOTABLE

_SAFETY = 2  # on the largest error of the neighbours
_SETTLED = 3  # times its error: a rate whose sign is sure
_RUNS_A_CHECK = 200  # in a very long sweep


def runs_to_check(plan: Plan) -> list[int]:
    """The extremes, and then each run that is farthest from those before it; or all, if that would save little."""
    count = 2 * len(plan.keys) + 3 + len(plan) // _RUNS_A_CHECK
    if len(plan) <= 2 * count:
        return list(range(len(plan)))
    chosen = [int(np.linalg.norm(plan.places - 0.5, axis=1).argmax())]
    distances = np.full(len(plan), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(plan.places - plan.places[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return chosen


def neighbours(plan: Plan, run: int, checked: Sequence[int]) -> list[int]:
    """The nearest checked runs, enough to lie round this one."""
    distances = np.linalg.norm(plan.places[list(checked)] - plan.places[run], axis=1)
    return [checked[index] for index in np.argsort(distances, kind="stable")[: len(plan.keys) + 1]]


def infer_errors(solution: Solution, around: Sequence[Mapping[str, Any]]) -> bool:
    """Write errors into a summary from the findings of the runs around it, and say whether they can be trusted.

    They cannot if they are large, leave a rate's sign open, or come from runs that are unlike this one.
    """
    errors, near_threshold = {}, dict[str, float]()
    for figure in solution.figures:  # a species' rate comes before its other figures
        if value_at(solution.summary, figure.address) is None:
            continue
        others = [(value_at(found, figure.address), error_at(found, figure.address)) for found in around]
        if any(error is None for _, error in others):
            return False
        if figure.kind == "rate":
            error = _SAFETY * max(error or 0 for _, error in others) + solution.part(figure.species).scales.rate_noise
            if _SETTLED * error >= abs(figure.value):
                return False
            near_threshold[figure.species] = error / abs(figure.value)  # there the density is in proportion to the rate
        else:
            least = figure.size if figure.size > abs(figure.value) else 0.0  # where it is next to nothing
            shares = [(error or 0) / max(abs(value), least, error or 0) for value, error in others if value]
            if figure.kind == "total" and figure.value and not shares:
                return False
            share = _SAFETY * max(shares, default=0.0) + near_threshold.get(figure.species, 0) * (figure.kind != "area")
            if figure.doubt(error := share * figure.size * bool(figure.value)) > NOTABLE:
                return False
        errors[figure.address] = error / (abs(figure.value) or 1) if is_relative(figure.address) else error
    for one in (solution, *solution.species.values()):
        one.summary["probe_errors"] = [None] * len(one.summary["probes"])
    for address, error in errors.items():
        set_error(solution.summary, address, error)
    return True
