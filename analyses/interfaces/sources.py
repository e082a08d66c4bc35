"""One source of error, such as the cells or the steps: how to measure it, and how to reduce it."""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution


@dataclass(frozen=True)
class Comparison:
    """Other resolutions to solve at, and how to get a solution's absolute errors from its gaps to them.

    ``cost`` is their work, as a multiple of the solution's own.
    """

    resolutions: Sequence[Resolution]
    errors: Callable[..., np.ndarray]
    cost: float
    among_themselves: bool = False  # whether the gaps are from the first of them, and not from the solution

    @classmethod
    def of(cls, resolution: Resolution, factor: float, cost: float) -> "Comparison":
        """With one other resolution, the error being ``factor`` times the gap."""
        return cls([resolution], lambda gap: factor * gap, cost)


@dataclass(frozen=True)
class Refinement:
    """A finer resolution. ``cost`` is the work of solving at it and of estimating its error, as for a Comparison."""

    resolution: Resolution
    cost: float


class ErrorSource[S: Solution]:
    """``is_open`` says whether popfem may refine it, and ``name`` is what a warning calls it.

    Methods are collective.
    """

    name: str
    along: str  # "space", "time" or "age"
    is_open: bool
    effort = 1.0  # about what its comparisons cost, as a multiple of a solve; for showing progress

    def first(self, resolution: Resolution) -> Resolution:
        """Where to start on an open source: a resolution that shows the lengths and times in the rates."""
        return resolution

    def key(self, resolution: Resolution) -> Hashable:
        """The part of a resolution on which this source's error depends."""
        raise NotImplementedError

    def suits(self, solution: S) -> bool:
        """Whether the error is well measured on this solution, in place of a dearer one with the same key."""
        steps, mesh = solution.resolution.steps, solution.resolution.mesh
        return not (steps and steps.times) and not (mesh and mesh.coarsened)

    def comparisons(self, solution: S, solved: Collection[S]) -> Iterable[Comparison]:
        """Ways to measure the error, the cheapest first.

        A later one is tried if an earlier finds too large an error.
        """
        raise NotImplementedError

    def unseen(self, solution: S) -> np.ndarray | float:
        """Absolute errors that no comparison would show, because every resolution misses the same thing."""
        return 0.0

    def refinements(self, solution: S, solved: Collection[S], excess: np.ndarray) -> list[Refinement]:
        """Ways to go on, the best first, given how many times too large this source's error is in each figure."""
        raise NotImplementedError

    def finer(self, solution: S) -> Resolution | None:
        """The next resolution, if its gap to this solution will do as its own estimate."""
        return None

    def remedy(self, solution: S, excess: float) -> str:
        """The setting that would cut the error by about ``excess``, such as "mesh.size = 8"."""
        raise NotImplementedError

    def advice(self, solution: S, excess: float) -> str:
        """What a warning tells the user to do about it."""
        setting = self.remedy(solution, min(excess, 1e4))
        return f"Try {setting}; or set method.tolerance = {solution.tolerance:g}, and popfem refines for you."

    def caveat(self) -> str:
        """What a warning adds if refining is of little use, or else nothing."""
        return ""
