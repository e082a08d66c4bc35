"""One factorisation, applied to many right-hand sides at once."""

import time
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere
from popfem.solvers.linear import direct_solver


class ColumnSolver:
    """Solves S x = M b + load for each column b, with given values in the fixed rows. Every method is collective."""

    #: Seconds spent in the triangular solves themselves, by all solvers: the floor that a march is measured against.
    solving_seconds = 0.0

    def __init__(self, matrix: Any, mass: Any, fixed: np.ndarray, weight: float = 1.0, note: Any = None) -> None:
        """It owns both matrices. ``weight`` and ``note`` are kept for the caller."""
        self._matrix, self._mass, self._fixed = matrix, mass, fixed.astype(PETSc.IntType)
        self.weight, self.note = weight, note
        self._ksp: Any = None

    def times(self, matrix: Any, columns: np.ndarray) -> np.ndarray:
        """A matrix times each column."""
        given, product = matrix.createVecs()
        outcome = np.empty(columns.shape, order="F")
        for index in range(columns.shape[1]):
            given.array[:] = columns[:, index]
            matrix.mult(given, product)
            outcome[:, index] = product.array_r
        given.destroy()
        product.destroy()
        return outcome

    def solve(
        self, columns: np.ndarray | None, loads: np.ndarray | None, values: np.ndarray | None = None
    ) -> np.ndarray:
        """``columns``, ``loads`` and the fixed ``values`` may each be None, for zero."""
        if self._ksp is None:
            self._constrained = self._matrix.copy()
            self._constrained.zeroRowsColumns(self._fixed + self._matrix.getOwnershipRange()[0], 1.0)
            self._ksp = direct_solver(self._constrained)
            self._ksp.setUp()
            if anywhere(self._ksp.getPC().getFailedReason()):
                raise SolverError(
                    "A cohort's matrix is singular or not finite. Check that every rate is finite at all ages."
                )
        right = np.array(loads, order="F") if columns is None else self.times(self._mass, columns)
        if columns is not None and loads is not None:
            right += loads
        if values is not None:
            right -= self.times(self._matrix, values)
        right[self._fixed] = 0 if values is None else values[self._fixed]
        sizes = (self._matrix.getSizes()[0], (None, right.shape[1]))
        given, outcome = (PETSc.Mat().createDense(sizes, comm=self._matrix.comm) for _ in range(2))
        for dense in (given, outcome):
            dense.setUp()
            dense.assemble()
        given.getDenseArray()[:] = right
        began = time.perf_counter()
        self._ksp.matSolve(given, outcome)
        ColumnSolver.solving_seconds += time.perf_counter() - began
        right[:] = outcome.getDenseArray(readonly=True)
        given.destroy()
        outcome.destroy()
        return right

    def destroy(self) -> None:
        """Free the matrices and the factors."""
        for made in (self._matrix, self._mass, *([self._ksp, self._constrained] if self._ksp else [])):
            made.destroy()
