"""Solvers for matrices that stay the same through many solves."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.runtime.parallel import anywhere
from popfem.solvers.linear_solver import LinearSolver


def without_zeros(matrix: Any) -> Any:
    """A matrix in place of this one, without its zeros. Components that are held or unlinked then cost LU nothing."""
    starts, columns, entries = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    kept = (entries != 0) | (columns == rows + matrix.getOwnershipRange()[0])
    starts = np.r_[0, np.cumsum(kept)][starts].astype(starts.dtype)
    lean = PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns[kept], entries[kept]), comm=matrix.comm)
    matrix.destroy()
    return lean


class LastingInverse:
    """The inverse of a matrix that it takes over, by the same kind of method as the solver ``like``. Collective."""

    def __init__(self, matrix: Any, like: LinearSolver, is_scalar: bool, is_mass: bool = False) -> None:
        self._like, self._is_lean = like, not (is_scalar or like.iterative)
        self._matrix = without_zeros(matrix) if self._is_lean else matrix
        self._symmetric = self._is_symmetric()
        if not is_mass:
            hierarchy = like.hierarchy if like.iterative else None
            self._solver = LinearSolver(self._matrix, hierarchy, reused=True, symmetric=self._symmetric)
        elif like.iterative:  # its diagonal preconditions a mass matrix on any mesh
            self._solver = LinearSolver(self._matrix, prefix="mass_")
            self._solver.ksp.setType("bcgs")
            self._solver.ksp.getPC().setType("jacobi")
            self._solver.ksp.setTolerances(rtol=1e-13)
        else:
            self._solver = LinearSolver(self._matrix, prefix="mass_", reused=True, symmetric=self._symmetric)

    def takes(self, matrix: Any) -> bool:
        """Whether it can be the inverse of this matrix instead, and keep its ordering. If not, it is of no more use.

        The matrix has the pattern that the first had, and stays the caller's.
        """
        if self._is_lean:
            lean = without_zeros(matrix.copy())
            patterns = zip(lean.getValuesCSR()[:2], self._matrix.getValuesCSR()[:2], strict=True)
            if is_alike := not anywhere(not all(np.array_equal(*pair) for pair in patterns)):
                lean.copy(self._matrix, matrix.Structure.SAME_NONZERO_PATTERN)
            lean.destroy()
            if not is_alike:
                return False
        else:
            matrix.copy(self._matrix, matrix.Structure.SAME_NONZERO_PATTERN)
        self._solver.outdate()
        return not self._symmetric or self._is_symmetric()

    def _is_symmetric(self) -> bool:
        """Whether it is so to within rounding, on the scale of each row."""
        if self._like.iterative:
            return False
        scale, probe, image, mirrored = self._matrix.getDiagonal(), *(self._matrix.createVecLeft() for _ in range(3))
        probe.array[:] = np.random.default_rng(0).uniform(0.5, 1.5, probe.local_size)
        self._matrix.mult(probe, image)
        self._matrix.multTranspose(probe, mirrored)
        image.array[:] = (image.array_r - mirrored.array_r) / np.where(scale.array_r != 0, scale.array_r, 1e-300)
        symmetric = bool(image.norm(PETSc.NormType.INFINITY) < 1e-13)
        for made in (scale, probe, image, mirrored):
            made.destroy()
        return symmetric

    def __call__(self, array: np.ndarray) -> np.ndarray:
        return self._solver.solve(array)

    def destroy(self) -> None:
        """Free it, and add what its solves did to the record of ``like``."""
        self._like.iterations += self._solver.iterations
        self._like.fell_back |= self._solver.fell_back
        self._solver.destroy()
        self._matrix.destroy()
