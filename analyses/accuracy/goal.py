"""When to go on refining, and for which figures."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from popfem.analyses.accuracy.estimator import Errors, Unmeasured
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.solution import Solution

_PATIENCE = 3  # rounds in which a minor figure's error must halve; an infinite flow at a corner never does

#: For each open source to refine, the worst first: how many times too large its error is in each figure.
type Excess = dict[ErrorSource, np.ndarray]


class Goal:
    """The tolerance for every figure; or else the absolute error that is ``allowed`` in each."""

    def __init__(self, tolerance: float, allowed: Callable[[Figure], float] | None = None) -> None:
        self._tolerance, self._allowed = tolerance, allowed
        self._misses: dict[str, list[float]] = defaultdict(list)  # each minor figure's errors, while they are too large

    def excesses(self, answer: Solution, errors: Errors) -> tuple[Excess, Excess]:
        """What must be refined, and what is worth refining while that costs little. Call it once in each round."""
        known = {source: found for source, found in errors.items() if not isinstance(found, Unmeasured)}
        if self._allowed:
            return _excess(answer, known, answer.by_figure(self._allowed)), {}
        for figure, error in zip(answer.figures, sum(known.values(), 0 * answer.sizes), strict=True):
            if figure.scale and error > self._tolerance * figure.size:
                self._misses[figure.name].append(error)
        tolerances = answer.by_figure(lambda figure: np.inf if self._has_stalled(figure) else self._tolerance)
        needed = answer.by_figure(lambda figure: figure.needed)
        return _excess(answer, known, tolerances * needed), _excess(answer, known, tolerances * answer.sizes)

    def _has_stalled(self, figure: Figure) -> bool:
        misses = self._misses.get(figure.name, [])
        return len(misses) > _PATIENCE and misses[-1] > misses[-1 - _PATIENCE] / 2


def _excess(answer: Solution, known: dict[ErrorSource, np.ndarray], wanted: np.ndarray) -> Excess:
    opened = {
        source: found * answer.by_figure(lambda one: one.attainable)
        for source, found in known.items()
        if source.is_open
    }
    kept = sum(found for source, found in known.items() if not source.is_open)
    # Where the user's own resolution leaves a large error, it is enough that the rest be small beside it.
    allowed = np.maximum(np.maximum(wanted - kept, wanted / 2), kept / 10)
    if (sum(opened.values()) <= allowed).all():
        return {}
    excess = {
        source: found / np.maximum(allowed - (sum(opened.values()) - found), allowed / 2)
        for source, found in opened.items()
    }
    worst, *others = sorted(excess, key=lambda source: -excess[source].max())
    # If the worst cannot be afforded, another is worth refining only if it is nearly as bad.
    return {
        source: excess[source]
        for source in [worst, *(one for one in others if excess[one].max() > max(1, excess[worst].max() / 3))]
    }
