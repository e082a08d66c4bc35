"""SLEPc and KSP for linear operators that are known only by what they do to an array.

If an operator is ``shared``, each rank holds a part of the array and every function is collective. Otherwise each rank
holds all of it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.runtime.parallel import total, world
from popfem.runtime.stack import load_slepc

SLEPc = load_slepc()

type Operator = Callable[[np.ndarray], np.ndarray]

# SLEPc tests for convergence only when it restarts, so its space is small where each product is dear.
_VECTORS, _RESTARTS, _RESIDUAL = 6, 14, 1e-6
_MANY_VECTORS = 40  # for eigenvalues that lie close together


def _summed(values: np.ndarray, shared: bool) -> np.ndarray:
    return total(values) if shared else np.asarray(values)


class _Shell:
    """The context of a matrix that applies an operator."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self.failures: list[BaseException] = []

    def mult(self, _: Any, x: Any, y: Any) -> None:
        try:
            y.array[:] = 0 if self.failures else self._operator(x.array_r.copy())
        except BaseException as failure:  # PETSc would print it, and raise its own
            self.failures.append(failure)


@contextmanager
def _shell(operator: Operator, start: np.ndarray, shared: bool) -> Iterator[tuple[Any, Any]]:
    """The operator as a matrix, and an array as a vector. An exception in the operator is raised as it was."""
    shell, sizes = _Shell(operator), (len(start), int(_summed(np.array(len(start)), shared)))
    matrix = PETSc.Mat().createPython((sizes, sizes), shell, comm=world() if shared else PETSc.COMM_SELF)
    vector = matrix.createVecRight()
    vector.array[:] = start
    try:
        yield matrix, vector
    finally:
        matrix.destroy()
        vector.destroy()
        for failure in shell.failures:
            raise failure


def _arnoldi(
    operator: Operator, start: np.ndarray, shared: bool, which: Any, vectors: int, residual: float, restarts: int
) -> tuple[complex, float]:
    """The first eigenvalue by Krylov-Schur, and its relative residual, whether or not that has converged."""
    reports: list[tuple[complex, float]] = [(complex(np.nan), 1.0)]
    with _shell(operator, start, shared) as (matrix, first):
        solver = SLEPc.EPS().create(matrix.comm)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(which)
        solver.setDimensions(1, min(vectors, matrix.getSize()[0]))
        solver.setTolerances(residual, restarts)
        solver.setInitialSpace([first])
        solver.setMonitor(lambda *reported: reports.extend(zip(reported[-2][:1], reported[-1][:1], strict=True)))
        try:
            solver.solve()
        finally:
            solver.destroy()
    return complex(reports[-1][0]), min(float(reports[-1][1]), 1.0)


def dominant_mode(operator: Operator, start: np.ndarray, shared: bool) -> tuple[float, np.ndarray, float]:
    """The rightmost eigenvalue of a positive operator, its mode, and the relative residual.

    They are the best that the span of all the vectors of Arnoldi's method holds, so there is always an answer.
    """
    pairs = [(start := start / np.sqrt(_summed(start @ start, shared)), operator(start))]

    def best() -> tuple[float, np.ndarray, float]:
        vectors, images = (np.array(one) for one in zip(*pairs, strict=True))
        strengths, directions = np.linalg.eigh(_summed(vectors @ vectors.T, shared))
        basis = (directions[:, strengths > 1e-9] / np.sqrt(strengths[strengths > 1e-9])).T
        values, modes = np.linalg.eig(basis @ _summed(vectors @ images.T, shared) @ basis.T)
        value, mixture = float(values.real.max()), modes[:, values.real.argmax()].real @ basis
        mode, missed = mixture @ vectors, mixture @ images - value * mixture @ vectors
        squares = _summed(
            np.array([mode @ mode, (missed / (value or 1)) @ (missed / (value or 1)), mode.sum()]), shared
        )
        return value, mode * (1 if squares[2] >= 0 else -1), float(np.sqrt(squares[1] / squares[0]))

    def recorded(vector: np.ndarray) -> np.ndarray:
        pairs.append((vector, operator(vector)))
        return pairs[-1][1]

    if best()[2] > _RESIDUAL:
        _arnoldi(recorded, start, shared, SLEPc.EPS.Which.LARGEST_REAL, _VECTORS, _RESIDUAL, _RESTARTS)
    return best()


def largest_multiplier(
    operator: Operator, start: np.ndarray, shared: bool, residual: float, products: int, vectors: int = _MANY_VECTORS
) -> tuple[complex, float]:
    """The eigenvalue of greatest size and its relative residual, after at most about so many ``products``."""
    restarts = max(2 * products // vectors, 2)
    return _arnoldi(operator, start, shared, SLEPc.EPS.Which.LARGEST_MAGNITUDE, vectors, residual, restarts)


def solve_roughly(
    operator: Operator, right: np.ndarray, shared: bool, tolerance: float, most: int = _MANY_VECTORS
) -> np.ndarray:
    """What GMRES makes of a linear system in at ``most`` so many products, for a caller that checks it."""
    with _shell(operator, right, shared) as (matrix, vector):
        solver, solution = PETSc.KSP().create(matrix.comm), vector.duplicate()
        solver.setOperators(matrix)
        solver.getPC().setType("none")
        solver.setGMRESRestart(most)
        solver.setTolerances(rtol=tolerance, atol=0.0, max_it=most)
        solver.solve(vector, solution)
        found = np.array(solution.array_r)
        solver.destroy()
        solution.destroy()
    return found
