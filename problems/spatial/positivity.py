"""Removing negative densities without changing the number of individuals."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from popfem.meshes.reference import CellMap
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.problem import Problem
from popfem.runtime.parallel import anywhere, total

_SWEEPS = 8


class Limiters:
    """A Limiter for each species of a problem. Every method is collective."""

    def __init__(self, problem: Problem) -> None:
        self._basis = problem.basis
        self._each = [Limiter(part.basis, part.edges.unknowns) for part in problem.parts]

    def __call__(self, function: fem.Function, chosen: Sequence[bool] | None = None) -> float:
        """Limit every species, or the chosen ones, and return the largest share of one that was moved."""
        functions, most = self._basis.functions(function), 0.0
        for index, (limiter, part, own) in enumerate(zip(self._each, self._basis.parts, functions, strict=True)):
            if (chosen is None or chosen[index]) and (moved := limiter(own)):
                most = max(most, moved / max(part.total(own), moved))
        function.x.array[:] = self._basis.joined([own.x.array for own in functions])
        return most


class Limiter:
    """A polynomial whose Bernstein coefficients are not negative is nowhere negative, between nodes too.

    Each negative coefficient is raised to zero, and what that adds is taken from those around it.
    """

    def __init__(self, basis: DensitySpace, fixed: np.ndarray) -> None:
        space = basis.space
        self._cells = space.dofmap.list
        self._work = la.vector(space.dofmap.index_map)
        self._owned = space.dofmap.index_map.size_local
        self._to_nodes = CellMap(basis.domain.cell_map.cell, basis.degree).bernstein(space.element.interpolation_points)
        self._from_nodes = np.linalg.inv(self._to_nodes)
        self._sizes = self._summed(basis.cell_integrals @ self._to_nodes)
        self._free = ~np.isin(np.arange(len(self._sizes)), fixed)

    def _summed(self, by_cell: np.ndarray) -> np.ndarray:
        """For each unknown, ghosts too, the sum of the cells' entries over all ranks."""
        self._work.array[:] = np.bincount(
            self._cells.ravel(), np.broadcast_to(by_cell, self._cells.shape).ravel(), len(self._work.array)
        )
        self._work.scatter_reverse(la.InsertMode.add)
        self._work.scatter_forward()
        return np.array(self._work.array)

    def _around(self, values: np.ndarray) -> np.ndarray:
        return self._summed(values[self._cells].sum(axis=1, keepdims=True))

    def __call__(self, function: fem.Function) -> float:
        """Limit the function, and return the number of individuals that were moved. Collective."""
        sharing = self._summed(np.ones((len(self._cells), 1)))
        numbers = (
            self._sizes * self._summed(function.x.array[self._cells] @ self._from_nodes.T) / np.maximum(sharing, 1)
        )
        if not anywhere(numbers < 0):
            return 0.0
        moved = -float(total(np.minimum(numbers[: self._owned], 0).sum()))
        for _ in range(_SWEEPS):
            spare, owed = np.maximum(numbers, 0) * self._free, np.maximum(-numbers, 0)
            available = self._around(spare)
            paid = np.minimum(owed, available)
            numbers += paid - spare * self._around(np.divide(paid, available, out=np.zeros_like(paid), where=paid > 0))
        # What no neighbour could pay, everyone pays in proportion.
        owed, spare = np.maximum(-numbers, 0), np.maximum(numbers, 0) * self._free
        debt, means = total([owed[: self._owned].sum(), spare[: self._owned].sum()])
        numbers = np.maximum(numbers, 0) - spare * (min(debt / means, 1) if means else 0)
        nodal = (numbers / self._sizes)[self._cells] @ self._to_nodes.T
        function.x.array[:] = np.maximum(self._summed(nodal) / np.maximum(sharing, 1), 0)
        return moved
