"""Solvers for matrices that stay the same through many solves."""

from typing import Any

import numpy as np
from petsc4py import PETSc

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
        self._matrix, self._like = matrix if is_scalar or like.iterative else without_zeros(matrix), like
        if not is_mass:
            hierarchy = like.hierarchy if like.iterative else None
            self._solver = LinearSolver(self._matrix, hierarchy, reused=True, symmetric=self._is_symmetric())
        elif like.iterative:  # its diagonal preconditions a mass matrix on any mesh
            self._solver = LinearSolver(self._matrix, prefix="mass_")
            self._solver.ksp.setType("bcgs")
            self._solver.ksp.getPC().setType("jacobi")
            self._solver.ksp.setTolerances(rtol=1e-13)
        else:
            self._solver = LinearSolver(self._matrix, prefix="mass_", reused=True, symmetric=self._is_symmetric())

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
