"""The few runs of a long sweep whose errors are measured, and what they say of the runs between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from popfem.analyses.questions.plan import Plan
from popfem.analyses.solution import Solution
from popfem.analyses.summary import value_at
from popfem.runtime.thresholds import NOTABLE

_SAFETY = 2  # on the largest error of the neighbours
_SETTLED = 3  # times its error: a rate whose sign is sure
_SMALL = 1e-3  # of the greatest density: a probe below it is judged as if it were that large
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
    for name, one in [("", solution), *solution.species.items()]:
        own, others = one.summary, [value_at(found, ("species", name) if name else ()) for found in around]
        alike = [other for other in others if other["total"]]
        if any(other.get("total_error") is None for other in others) or (own["total"] and not alike):
            return False
        share = _SAFETY * max((other["total_error"] for other in alike), default=0.0)
        near_threshold = 0.0
        if (rate := own.get(key := one.rate_key)) is not None:
            if None in (errors := [other.get(f"{key}_error") for other in others]):
                return False
            own[f"{key}_error"] = error = _SAFETY * max(errors) + one.scales.rate_noise
            if _SETTLED * error >= abs(rate):
                return False
            near_threshold = error / abs(rate)  # there the density is in proportion to the rate
        own["total_error"] = share + near_threshold if own["total"] else 0.0
        shares = [np.array(other["probe_errors"]) / _probe_sizes(other) for other in alike]
        of_probes = _SAFETY * np.max([np.zeros(len(own["probes"])), *shares], axis=0) + near_threshold
        own["probe_errors"] = (of_probes * _probe_sizes(own)).tolist()
        if max([own["total_error"], *of_probes]) > NOTABLE:
            return False
    return True


def _probe_sizes(found: Mapping[str, Any]) -> np.ndarray:
    return np.asarray(np.maximum(np.abs(found["probes"]), _SMALL * max(found["max"], -found["min"])))
