"""The error of the grids on which kernels are convolved."""

import math
from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace

import numpy as np

from popfem.analyses.interfaces.sources import Comparison, ErrorSource, Refinement
from popfem.analyses.resolution import Resolution
from popfem.problems.spatial.solution import DispersalSolution

_MOST_NODES = 5_000_000


class KernelGrids(ErrorSource[DispersalSolution]):
    """The order is 4 or more for a smooth kernel. It falls to 1 at a coast, for one far narrower than the grid."""

    name, along, is_open = "the grid of the kernels", "space", True

    def key(self, resolution: Resolution) -> Hashable:
        return resolution.kernel_halvings

    @staticmethod
    def _halved(solution: DispersalSolution, times: int) -> tuple[Resolution, float] | None:
        """The resolution, and its work as a multiple of the solution's; None if the grid would be too large."""
        here, kernels = solution.resolution, solution.problem.kernels
        assert kernels
        if kernels.nodes * (growth := 2.0 ** (times * kernels.dimension)) > _MOST_NODES:
            return None
        cost = 1 + (growth - 1) * min(kernels.work / solution.work, 1)
        return replace(here, kernel_halvings=here.kernel_halvings + times), cost

    def comparisons(self, solution: DispersalSolution, solved: Collection[DispersalSolution]) -> Iterable[Comparison]:
        assert solution.problem.kernels
        factors = (0.3, 1.3) if solution.problem.kernels.are_resolved else (1.0, 2.0)
        each = zip((self._halved(solution, times) for times in (-1, 1)), factors, strict=True)
        return [Comparison.of(other[0], factor, other[1]) for other, factor in each if other]

    def refinements(
        self, solution: DispersalSolution, solved: Collection[DispersalSolution], excess: np.ndarray
    ) -> list[Refinement]:
        most = int(np.clip(math.ceil(math.log(max(excess.max(), 1), 8)), 1, 2))
        return [Refinement(*finer) for times in range(most, 0, -1) if (finer := self._halved(solution, times))]

    def advice(self, solution: DispersalSolution, excess: float) -> str:
        return f"Set method.tolerance = {solution.tolerance:g}, and popfem refines further."
