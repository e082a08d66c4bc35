"""Many right-hand sides, each with one of a few factorised matrices."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, together, world
from popfem.solvers.linear import WorkVectors, constrained
from popfem.solvers.linear_solver import LinearSolver

#: Up to this size, a rank solves whole systems several times faster than all ranks solve one together.
SHARED_BY_COLUMN = 200_000


class ColumnSolver:
    """The system S x = M b + load, with given values in the fixed rows. Every method is collective."""

    #: Seconds spent in the triangular solves themselves, by all solvers: the floor that a march is measured against.
    solving_seconds = 0.0

    def __init__(self, matrix: Any, mass: Any, fixed: np.ndarray, weight: float = 1.0, upwinding: Any = None) -> None:
        """It owns both matrices.

        ``weight`` (of the operator in S) and the ``upwinding`` that S was made with are for loads.
        """
        self._matrix, self._mass, self._fixed = matrix, mass, fixed.astype(PETSc.IntType)
        self.weight, self.upwinding = weight, upwinding
        self.by_column = matrix.getSize()[0] <= SHARED_BY_COLUMN
        self._work = WorkVectors(matrix)
        self._owned = [matrix, mass, self._work]
        self._solver: Any = None

    def times(self, matrix: Any, array: np.ndarray) -> np.ndarray:
        """A matrix times an array."""
        return self._work.apply(matrix.mult, array)

    def right_side(self, known: np.ndarray, load: np.ndarray | None, values: np.ndarray | None) -> np.ndarray:
        """The right-hand side for b = ``known``. The load and the fixed ``values`` may be None, for zero."""
        right = self.times(self._mass, known)
        if load is not None:
            right += load
        if values is not None:
            right -= self.times(self._matrix, values)
        right[self._fixed] = 0 if values is None else values[self._fixed]
        return right

    def prepare(self) -> None:
        """Constrain the matrix and, if solves are shared out by column, give each rank a copy."""
        if self._solver is not None:
            return
        matrix = constrained(self._matrix, self._fixed)
        if self.by_column and matrix.comm.size > 1:
            matrix = _on_every_rank(matrix)
        # The mass matrix makes pivoting needless.
        self._solver = LinearSolver(matrix, ordering="nd" if self.by_column else None)
        self._owned += [self._solver, matrix]

    def solve_in_place(self, column: np.ndarray) -> None:
        """Overwrite a right-hand side by its solution. The matrix is factorised on first use."""
        self._solver.ksp.setUp()
        began = time.perf_counter()
        column[:] = self._solver.solve(column)
        ColumnSolver.solving_seconds += time.perf_counter() - began

    def destroy(self) -> None:
        """Free the matrices and the factors."""
        for made in self._owned:
            made.destroy()


def _on_every_rank(matrix: Any) -> Any:
    """A sequential copy of the whole matrix. The original is destroyed."""
    starts, columns, entries = matrix.getValuesCSR()
    lengths, columns, entries = (
        np.concatenate(world().allgather(part)) for part in (np.diff(starts), columns, entries)
    )
    rows = (np.r_[0, np.cumsum(lengths)].astype(PETSc.IntType), columns, entries)
    whole = PETSc.Mat().createAIJ(matrix.getSize(), csr=rows, comm=PETSc.COMM_SELF)
    matrix.destroy()
    return whole


def solve_columns(solvers: Sequence[ColumnSolver], right: np.ndarray) -> np.ndarray:
    """The solution for each column of this rank's rows, by that column's solver. Collective."""
    comm, right = world(), np.asfortranarray(right)
    for solver in dict.fromkeys(solvers):
        solver.prepare()
    if comm.size == 1 or not solvers[0].by_column:
        for solver, column in zip(solvers, right.T, strict=True):
            solver.solve_in_place(column)
    else:
        rows = np.array(comm.allgather(len(right)))
        ends = np.linspace(0, len(solvers), comm.size + 1).astype(int)
        mine = solvers[ends[comm.rank] : ends[comm.rank + 1]]
        here, away = (right.T, len(right) * np.diff(ends)), (np.empty(rows.sum() * len(mine)), rows * len(mine))
        comm.Alltoallv(here, away)
        blocks = [
            block.reshape(len(mine), count)
            for block, count in zip(np.split(away[0], np.cumsum(away[1])[:-1]), rows, strict=True)
        ]

        def solve_mine() -> None:
            for index, solver in enumerate(mine):
                solver.solve_in_place(column := np.concatenate([block[index] for block in blocks]))
                for block, part in zip(blocks, np.split(column, np.cumsum(rows)[:-1]), strict=True):
                    block[index] = part

        together(solve_mine)
        comm.Alltoallv(away, here)
    if anywhere(not np.isfinite(right.sum())):
        raise SolverError(
            "A cohort's density is not finite. Check that every rate, and initial.u, is finite at all ages."
        )
    return right
