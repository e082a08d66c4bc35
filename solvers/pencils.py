"""The matrix pencil (J + shift·M, M) of a system, and its eigenvalues near the shift by SLEPc's Krylov-Schur method.

Every function is collective.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.runtime.errors import MatrixTooLarge, SolverError
from popfem.runtime.parallel import total
from popfem.runtime.stack import load_slepc
from popfem.solvers.inverses import without_zeros
from popfem.solvers.linear import carry, copy_of, nonlocal_part, peak
from popfem.solvers.linear_solver import LinearSolver
from popfem.solvers.system import Stage, System

SLEPc = load_slepc()

#: An eigenvalue, and its complex eigenvector at this rank's unknowns.
type Pair = tuple[complex, np.ndarray]


@contextmanager
def shifted_pencil(
    system: System, shift: float, margin: float, log_scaling: np.ndarray | None, transposed: bool = False
) -> Iterator[tuple[Any, Any]]:
    """J + shift·M and margin·M, or their transposes, under the diagonal similarity scaling by exp(``log_scaling``)."""
    system.linearise(Stage(shift=shift))
    shifted, mass = copy_of(system.matrix, transposed), copy_of(system.mass, transposed)
    part = nonlocal_part(shifted)
    mass.scale(margin)
    for matrix in (shifted, mass) if log_scaling is not None else ():
        _scale_similarly(matrix, log_scaling)
    if not (system.is_scalar or system.solver.iterative):
        shifted = without_zeros(shifted)
    if part:
        units = 1.0 if log_scaling is None else np.exp(log_scaling)
        carry(shifted, lambda array, **way: part(units * array, **way) / units)
    yield shifted, mass
    shifted.destroy()
    mass.destroy()


def solver_for(system: System, matrix: Any, prefix: str = "", reused: bool = False) -> LinearSolver:
    """A solver for a matrix like the system's. It is multigrid if that is, unless ``reused`` factors pay."""
    hierarchy = system.solver.hierarchy if system.solver.iterative else None
    inner = LinearSolver(matrix, hierarchy, reused and bool(hierarchy), f"{prefix}st_")
    inner.prepare()
    return inner


def rounding_of(system: System) -> float:
    """The size of the error that rounding in J causes in an eigenvalue."""
    system.linearise()
    diagonals = [matrix.getDiagonal() for matrix in (system.matrix, system.mass)]
    stiffness, mass = total([np.abs(diagonal.array_r[system.free]).sum() for diagonal in diagonals])
    for diagonal in diagonals:
        diagonal.destroy()
    return float(1e-15 * stiffness / mass) if mass else 0.0


def shift_and_invert(
    inner: LinearSolver, matrix: Any, mass: Any, guess: np.ndarray, configure: Callable[[Any, bool], None], most: int
) -> list[Pair]:
    """Up to so many converged eigenpairs of a pencil, in SLEPc's order; none if it fails. ``inner`` inverts ``matrix``.

    ``configure`` is given the EPS, and whether that solver is iterative, and chooses the eigenvalues and the accuracy.
    """
    solver, ksp, inverse = SLEPc.EPS().create(matrix.comm), PETSc.KSP().create(matrix.comm), _Inverse(inner)
    solver.setOperators(matrix, mass)
    solver.getST().setType("sinvert")
    configure(solver, inner.iterative or bool(nonlocal_part(matrix)))
    solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(inverse)
    solver.getST().setKSP(ksp)
    real, imaginary = matrix.createVecs()
    real.array[:] = guess
    solver.setInitialSpace([real])
    try:
        solver.solve()
        return [
            (complex(solver.getEigenpair(index, real, imaginary)), real.array_r + 1j * imaginary.array_r)
            for index in range(0 if inverse.has_failed else min(solver.getConverged(), most))
        ]
    except (PETSc.Error, SystemError):  # a singular matrix, or unsuitable options; some builds wrap the first error
        return []
    finally:
        for made in (solver, ksp, real, imaginary):
            made.destroy()
        if inverse.shortage:
            raise inverse.shortage


class _Inverse:
    """A linear solver as a PETSc preconditioner. It raises nothing, as SLEPc cannot be freed after an error in one."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self.has_failed = solver, False
        self.shortage: MatrixTooLarge | None = None

    def apply(self, _: Any, given: Any, outcome: Any) -> None:
        if not self.has_failed:
            try:
                outcome.array[:] = self._solver.solve(given.array_r)
                self.has_failed = not np.isfinite(outcome.norm())
            except MatrixTooLarge as shortage:
                self.has_failed, self.shortage = True, shortage
            except (SolverError, PETSc.Error):
                self.has_failed = True
        if self.has_failed:
            given.copy(outcome)


def _scale_similarly(matrix: Any, log_scaling: Any) -> None:
    """Multiply each entry by exp(ψ_column − ψ_row). A steep ψ is taken by differences, which do not overflow."""
    if peak(log_scaling) < 200:  # scaling rows and columns is far quicker
        left, right = matrix.createVecs()
        left.array[:], right.array[:] = np.exp(-log_scaling), np.exp(log_scaling)
        matrix.diagonalScale(left, right)
        left.destroy()
        right.destroy()
        return
    starts, columns, entries = matrix.getValuesCSR()
    needed, position = np.unique(columns, return_inverse=True)
    spread = matrix.createVecRight()
    spread.array[:] = log_scaling
    indices = PETSc.IS().createGeneral(needed, comm=matrix.comm)
    fetched = spread.getSubVector(indices)
    differences = fetched.array_r[position] - np.repeat(spread.array_r, np.diff(starts))
    spread.restoreSubVector(indices, fetched)
    matrix.setValuesCSR(starts, columns, entries * np.exp(differences))
    matrix.assemble()
    indices.destroy()
    spread.destroy()
