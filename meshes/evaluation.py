"""The values of finite element functions at points, without DOLFINx's search for their cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.meshes.domain import Placed
from popfem.meshes.reference import basis_values
from popfem.runtime.parallel import total


@dataclass(frozen=True)
class PointEvaluator:
    """A linear map from the unknowns to values at fixed points."""

    placed: Placed
    unknowns: np.ndarray
    weights: np.ndarray

    def __call__(self, function: fem.Function) -> np.ndarray:
        """The values, on every rank; NaN at a point outside the domain. Collective."""
        values = np.zeros(len(self.placed.found))
        values[self.placed.mine] = (function.x.array[self.unknowns] * self.weights).sum(axis=1)
        return np.where(self.placed.found, total(values), np.nan)


def in_cells(function: fem.Function, reference: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
    """A function at the same reference points of each cell."""
    space = function.function_space
    return np.asarray(
        function.x.array[space.dofmap.list[cells]] @ basis_values(space.element.basix_element, reference).T
    )
