"""The error of a solution along each axis, from solves at other resolutions.

Each is made once, and its work counted.
"""

from collections.abc import Collection, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.cases.base import NOTABLE
from popfem.problems.accuracy.axis import Axis, Comparison
from popfem.problems.accuracy.work import BUDGETS
from popfem.problems.models import solve
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Solution
from popfem.runtime.errors import MatrixTooLarge, PopfemError
from popfem.runtime.progress import as_part_of

if TYPE_CHECKING:
    from popfem.problems.checkpoints import Checkpoints

_ALIKE = 0.1  # solutions whose figures differ by less than this share have about the same error along a common axis


@dataclass(frozen=True)
class Unmeasured:
    """Stands for an error that could not be estimated, with the failure of the last solve that was tried for it."""

    reason: str


#: The absolute error that each axis causes in each figure.
type Errors = dict[Axis, np.ndarray | Unmeasured]


class Estimator:
    """Holds every solve of one case. Every method is collective."""

    def __init__(self, case: Any, checkpoints: "Checkpoints | None" = None) -> None:
        self._case, self._checkpoints = case, checkpoints
        self._solved: dict[Resolution, Solution] = {}
        self._errors: dict[tuple[Axis, Resolution], np.ndarray] = {}
        self.budget = BUDGETS[bool(case.method.tolerance)]

    @property
    def solved(self) -> Collection[Solution]:
        """The solutions so far, as a view that takes in later ones."""
        return self._solved.values()

    def made(self, resolution: Resolution | None) -> Solution | None:
        """The solution at this resolution, if it has been made."""
        return self._solved.get(resolution) if resolution else None

    def add(self, solution: Solution) -> None:
        """Take up a solution that was made elsewhere."""
        self._solved[solution.resolution] = solution
        before = solution.forerunner
        while before:
            self._solved.setdefault(before.resolution, before)
            before = before.forerunner

    def solve(self, resolution: Resolution, earlier: Any = None, purpose: str = "") -> Solution:
        """The solution at a resolution.

        ``earlier`` is one to start from, or a mesh, and ``purpose`` is shown as progress.
        """
        if resolution not in self._solved:
            checkpoints = self._checkpoints and self._checkpoints.of_march(resolution, first=not self._solved)
            with as_part_of(purpose) if purpose else nullcontext():
                self.add(solve(self._case, resolution, checkpoints, earlier))
        return self._solved[resolution]

    def affords(self, work: float) -> bool:
        """Whether so much more work would stay within the budget."""
        return sum(one.work for one in self._solved.values()) + work <= self.budget

    def errors(self, axes: Sequence[Axis], answer: Solution) -> Errors:
        """The absolute error that each axis causes in each figure."""
        # What one axis solves may be a cheap stand-in for the next: a coarser level for the steps, or else fewer steps
        # for a mesh that is kept.
        steps_first = not answer.summary.get("halvings") and not any(
            one.is_open for one in axes if one.along == "space"
        )
        return {
            axis: self._along(axis, answer)
            for axis in sorted(axes, key=lambda one: not (steps_first and one.along == "time"))
        }

    def _along(self, axis: Axis, answer: Solution) -> np.ndarray | Unmeasured:
        """One axis's errors, measured on the cheapest solution that is like the answer and shares that axis."""
        key: Hashable = axis.key(answer.resolution)
        alike = [
            one
            for one in self.solved
            if axis.key(one.resolution) == key
            and (one is answer or (abs(answer.figures() - one.figures()) <= _ALIKE * answer.sizes()).all())
        ]
        proxy = min(alike, key=lambda one: ((axis, one.resolution) not in self._errors, not axis.suits(one), one.work))
        if (axis, proxy.resolution) not in self._errors:
            if isinstance(found := self._measured(axis, proxy), Unmeasured):
                return found
            self._errors[axis, proxy.resolution] = found
        return np.asarray(self._errors[axis, proxy.resolution] + axis.unseen(answer))

    def _measured(self, axis: Axis, solution: Solution) -> np.ndarray | Unmeasured:
        """By the first comparison that finds an error too small to matter; or else by the last that can be afforded."""
        found: np.ndarray | Unmeasured | None = None
        matters = (solution.tolerance / 2 if axis.is_open else NOTABLE / 2) * solution.sizes()
        for comparison in axis.comparisons(solution, self.solved):
            is_free = all(resolution in self._solved for resolution in comparison.resolutions)
            is_dear = not is_free and not self.affords(comparison.cost * solution.work)
            if isinstance(found, np.ndarray) and (is_dear or (not is_free and (found <= matters).all())):
                break
            try:
                found = self._compared(comparison, solution, f"Estimating the error from {axis.name}")
            except (PopfemError, MatrixTooLarge) as error:
                found = found if isinstance(found, np.ndarray) else Unmeasured(str(error))
        return np.zeros(len(solution.figures())) if found is None else found

    def _compared(self, comparison: Comparison, solution: Solution, purpose: str) -> np.ndarray:
        others = [self.solve(resolution, solution, purpose) for resolution in comparison.resolutions]
        first = others.pop(0) if comparison.among_themselves else solution
        return comparison.errors(*(first.gap(other) for other in others))
