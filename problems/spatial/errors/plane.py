"""The error of laying a part of the Earth flat."""

import math
from collections.abc import Collection, Hashable, Iterable

import numpy as np

from popfem.analyses.figures import MINOR, Figure
from popfem.analyses.interfaces.sources import Comparison, ErrorSource
from popfem.analyses.resolution import Resolution
from popfem.problems.spatial.solution import DispersalSolution


class Plane(ErrorSource[DispersalSolution]):
    """An equal-area plane changes lengths by up to the share ``distortion``, and so diffusion by twice that."""

    name, along, is_open, effort = "laying the map flat", "space", False, 0.0

    def __init__(self, distortion: float) -> None:
        self._distortion = distortion

    def key(self, resolution: Resolution) -> Hashable:
        return None

    def comparisons(self, solution: DispersalSolution, solved: Collection[DispersalSolution]) -> Iterable[Comparison]:
        return []

    def unseen(self, solution: DispersalSolution) -> np.ndarray:
        """A tail changes in proportion to its e-folds."""

        def error(figure: Figure) -> float:
            is_tail = figure.kind == "part" and figure.scale > MINOR * figure.size
            e_folds = math.log(figure.scale / MINOR / figure.size) if is_tail else 0.0
            return 0.0 if figure.kind == "area" else self._distortion * (1 + e_folds) * figure.size

        return solution.by_figure(error)

    def advice(self, solution: DispersalSolution, excess: float) -> str:
        return "Use a smaller part of the map."
