"""The error of a solution from each source, from solves at other resolutions.

Each is made once, and its work counted.
"""

import itertools
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from popfem.analyses.accuracy.work import BUDGETS
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.sources import Comparison, ErrorSource
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution
from popfem.runtime.errors import MatrixTooLarge, PopfemError
from popfem.runtime.interruption import stop_if_asked
from popfem.runtime.progress import as_part_of
from popfem.runtime.thresholds import NOTABLE

#: About what share of a round's work is in its answer. The rest is in the estimate.
ANSWER = 0.3
_SHARING = 0.1  # solutions whose figures differ by less than this share have about the same error from a common source
_LEEWAY = 0.9  # of the tolerance: a smaller error may leave room for the others, and if not, refining measures it anew


@dataclass(frozen=True)
class Unmeasured:
    """Stands for an error that could not be estimated, with the failure of the last solve that was tried for it."""

    reason: str


#: The absolute error that each source causes in each figure.
type Errors = dict[ErrorSource, np.ndarray | Unmeasured]


class Estimator[S: Solution]:
    """Holds every solve of one model. Every method is collective."""

    def __init__(self, model: Model[S]) -> None:
        self._model = model
        self._solved: dict[Resolution, S] = {}
        self._errors: dict[tuple[ErrorSource, Resolution], np.ndarray] = {}
        self.budget = BUDGETS[model.is_strict]

    @property
    def solved(self) -> Collection[S]:
        """The solutions so far, as a view that takes in later ones."""
        return self._solved.values()

    def made(self, resolution: Resolution | None) -> S | None:
        """The solution at this resolution, if it has been made."""
        return self._solved.get(resolution) if resolution else None

    def add(self, solution: S) -> None:
        """Take up a solution that was made elsewhere."""
        self._solved[solution.resolution] = solution
        before = solution.coarse
        while before:
            self._solved.setdefault(before.resolution, before)
            before = before.coarse

    def solve(
        self,
        resolution: Resolution,
        earlier: S | None = None,
        purpose: str = "",
        shares: tuple[float, float] = (0.0, 1.0),
    ) -> S:
        """The solution at a resolution.

        ``earlier`` is one to start from, and ``purpose`` and ``shares`` are shown as progress.
        """
        if resolution not in self._solved:
            stop_if_asked()
            with as_part_of(purpose, shares):
                self.add(self._model.solve(resolution, earlier))
        return self._solved[resolution]

    @property
    def spent(self) -> float:
        """The work of all the solves so far."""
        return sum(one.work for one in self._solved.values())

    def errors(self, sources: Sequence[ErrorSource], answer: S) -> Errors:
        """The absolute error that each source causes in each figure."""
        # What one source solves may stand in cheaply for the next: a coarser level for the steps, or else fewer steps.
        steps_first = not answer.summary.get("halvings")
        ordered = sorted(sources, key=lambda one: not (steps_first and one.along == "time"))
        errors: Errors = {}
        ends = np.cumsum([0, *(source.effort for source in ordered)])
        for source, shares in zip(ordered, itertools.pairwise(ANSWER + (1 - ANSWER) * ends / ends[-1]), strict=True):
            with as_part_of(f"Estimating the error from {source.name}", shares):
                errors[source] = self._along(source, answer)
        return errors

    def _along(self, source: ErrorSource, answer: S) -> np.ndarray | Unmeasured:
        """One source's errors, measured on the cheapest solution that is like the answer and shares that source."""
        key: Hashable = source.key(answer.resolution)
        near = answer.by_figure(lambda figure: _SHARING * max(figure.size, figure.scale))
        alike = [
            one
            for one in self.solved
            if source.key(one.resolution) == key and (one is answer or (answer.differences(one) <= near).all())
        ]
        proxy = min(
            alike, key=lambda one: ((source, one.resolution) not in self._errors, not source.suits(one), one.work)
        )
        if (source, proxy.resolution) not in self._errors:
            if isinstance(found := self._measured(source, proxy), Unmeasured):
                return found
            self._errors[source, proxy.resolution] = found
        shares = answer.aligned(proxy, self._errors[source, proxy.resolution] / proxy.sizes)
        return np.asarray(shares * answer.sizes + source.unseen(answer))

    def _measured(self, source: ErrorSource, solution: S) -> np.ndarray | Unmeasured:
        """By the first comparison that finds an error too small to matter; or else by the last that can be afforded."""
        found: np.ndarray | Unmeasured | None = None

        def mattering(figure: Figure) -> float:
            if figure.scale and (source.is_open or not figure.attainable):  # the search decides what it is worth
                return np.inf
            return (_LEEWAY * solution.tolerance if source.is_open else NOTABLE / 2) * figure.needed

        matters = solution.by_figure(mattering)
        for comparison in source.comparisons(solution, self.solved):
            is_free = all(resolution in self._solved for resolution in comparison.resolutions)
            is_dear = not is_free and self.spent + comparison.cost * solution.work > self.budget
            if isinstance(found, np.ndarray) and (is_dear or (not is_free and (found <= matters).all())):
                break
            try:
                found = self._compared(comparison, solution)
            except (PopfemError, MatrixTooLarge) as error:
                found = found if isinstance(found, np.ndarray) else Unmeasured(str(error))
        return np.zeros(len(solution.figures)) if found is None else found

    def _compared(self, comparison: Comparison, solution: S) -> np.ndarray:
        others = [self.solve(resolution, solution) for resolution in comparison.resolutions]
        first = others.pop(0) if comparison.among_themselves else solution
        return comparison.errors(*(solution.aligned(first, first.gap(other)) for other in others))
