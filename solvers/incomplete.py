"""Incomplete LU in the order of the nodes in space, as a smoother for strong drift and anisotropy."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from popfem.solvers.linear import cell_unknowns, owned_size

_FILL = 2  # levels; with fewer, some directions of drift make it diverge
_DAMPING = 0.05  # of the diagonal
_OVERLAP = 2  # layers of neighbours' unknowns; without them, two ranks take nearly twice the iterations of one


def positions(space: fem.FunctionSpace) -> np.ndarray:
    """The x and the y of the node of each of this rank's own unknowns. Collective."""
    scalar, indices = space.sub(0).collapse()[0] if space.num_sub_spaces else space, space.dofmap.index_map
    node_of = np.empty((indices.size_local + indices.num_ghosts) * space.dofmap.index_map_bs, dtype=np.int32)
    node_of[cell_unknowns(space)] = scalar.dofmap.list[..., None]
    return np.asarray(scalar.tabulate_dof_coordinates()[node_of[: owned_size(space)], :2].T)


class IncompleteLU:
    """The context of a PETSc preconditioner of the type "python": restricted additive Schwarz, row by row of nodes.

    The numbering of DOLFINx is made for the cache. In it the same factors take three times as long to make, and leave
    twice as many iterations. Every method is collective.
    """

    def __init__(self, space: fem.FunctionSpace, damped: bool) -> None:
        """``damped`` factors are less exact, and stay stable where the plain ones do not."""
        self._space, self.damped = space, damped
        self._block: list[Any] | None = None
        self._made: list[Any] = []
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        self._factors.setType("ilu")
        self._factors.setFactorLevels(_FILL)

    def _choose(self, matrix: Any) -> None:
        """Find the unknowns of this rank's block, in order."""
        first, end = matrix.getOwnershipRange()
        near, whole = _listed(np.arange(first, end)), matrix.createVecLeft()
        matrix.increaseOverlap(near, _OVERLAP * (matrix.comm.size > 1))
        self._right, self._solution = (PETSc.Vec().createSeq(near.size) for _ in range(2))
        gather, coordinates = PETSc.Scatter().create(whole, near, self._right, None), []
        for along in positions(self._space):
            whole.array[:] = along
            gather.scatter(whole, self._right)
            coordinates.append(self._right.array_r.copy())
        x, y = coordinates
        rows = np.rint((y - y.min()) * (1e7 / (np.ptp(y) or 1))) if len(y) else y  # rounding must not split a row
        numbers = near.indices[np.lexsort((near.indices, x, rows))]
        self._chosen = _listed(numbers)
        self._gather = PETSc.Scatter().create(whole, self._chosen, self._right, None)
        self._own = np.empty(end - first, dtype=np.intp)
        (kept,) = np.nonzero((first <= numbers) & (numbers < end))
        self._own[numbers[kept] - first] = kept
        self._made = [self._right, self._solution, self._chosen, self._gather]
        for made in (near, whole, gather):
            made.destroy()

    def setUp(self, pc: Any) -> None:
        """PETSc calls this when the matrix has changed."""
        matrix = pc.getOperators()[1]
        if self._block is None:
            self._choose(matrix)
        self._block = matrix.createSubMatrices(self._chosen, self._chosen, self._block)
        if self.damped:
            self._block[0].getDiagonal(self._right)
            self._right.scale(1 + _DAMPING)
            self._block[0].setDiagonal(self._right)
        self._factors.setOperators(self._block[0])

    def apply(self, _: Any, right: Any, solution: Any) -> None:
        """Solve with the factors."""
        self._gather.scatter(right, self._right)
        self._factors.apply(self._right, self._solution)
        self._solution.array_r.take(self._own, out=solution.array_w, mode="clip")

    def destroy(self, _: Any) -> None:
        """PETSc calls this when the preconditioner is destroyed."""
        for made in (self._factors, *(self._block or ()), *self._made):
            made.destroy()


def _listed(numbers: np.ndarray) -> Any:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
