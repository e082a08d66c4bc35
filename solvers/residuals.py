"""Checks that what a KSP returns solves the system, whatever the KSP says of it."""

from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.solvers.linear import WorkVectors, nonlocal_part, norm
from popfem.solvers.operators import solve_roughly

#: The relative residual that a linear solve aims at.
ACCURATE = 1e-10
_SLACK = 10  # the norms here are not the one that the KSP stopped on
_ROUNDING = 1e-13  # of the terms that cancel in a residual: what a backward stable solve leaves of them
_UNSTABLE = 1e-9  # the same share, where it shows that a factorisation has broken down
_ROUNDS, _GAIN = 5, 1e-4  # of refinement, and what each is to gain: together more than all the digits there are
_MOST_ITERATIONS, _RESTART = 1000, 60  # of one round; a preconditioner that needs more is of no use
_LONGEST, _STALLED = 400, 1e-5  # for a nonlocal part: the products of a round, and what rounding may leave
_MISSED = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN


class ResidualCheck:
    """For ``KSP.setPostSolve``, so that it also sees the solves of SNES and SLEPc. A bad solve is marked diverged.

    This one is for popfem's own solvers, which fail by their matrix and not by the right-hand side. It checks the
    first solve with each matrix, at the cost of one product. Collective.
    """

    def __init__(self, matrix: Any, inexact: bool) -> None:
        """``inexact`` says that the KSP's own relative tolerance is the one to meet, and not ``ACCURATE``."""
        self._matrix, self._inexact = matrix, inexact
        self._checked_state = -1

    def __call__(self, ksp: Any, right: Any, solution: Any) -> None:
        if (state := self._matrix.stateGet()) == self._checked_state or ksp.getConvergedReason() < 0:
            return
        if not 0 < (size := right.norm()) < np.inf:
            return
        self._checked_state, work = state, self._matrix.getDiagonal()
        work.pointwiseMult(work, solution)
        allowed = self._tolerance(ksp) * size + _UNSTABLE * work.norm()
        self._residual(right, solution, work)
        if work.norm() > allowed:
            ksp.setConvergedReason(_MISSED)
        work.destroy()

    def _tolerance(self, ksp: Any) -> float:
        return _SLACK * float(ksp.getTolerances()[0] if self._inexact else ACCURATE)

    def _residual(self, right: Any, solution: Any, into: Any) -> None:
        self._matrix.mult(solution, into)
        into.aypx(-1.0, right)


class Refinement(ResidualCheck):
    """The check for a KSP that the user's options have changed. It sees every solve, and finishes any that stop early.

    Each row is measured against its own entries, since those of fixed unknowns have other units than the rest.
    """

    def __call__(self, ksp: Any, right: Any, solution: Any) -> None:
        if ksp.getConvergedReason() < 0 or not np.isfinite(right.norm()):
            return
        if (state := self._matrix.stateGet()) != self._checked_state:
            self._checked_state, self._row_sizes = state, _row_sizes(self._matrix)
        residual, work = right.duplicate(), right.duplicate()

        def scaled_norm(vector: Any) -> float:
            work.array[:] = vector.array_r / self._row_sizes
            return float(work.norm())

        allowed = self._tolerance(ksp) * scaled_norm(right)
        for rounds in range(_ROUNDS + 1):
            self._residual(right, solution, residual)
            if scaled_norm(residual) <= allowed + _ROUNDING * solution.norm() < np.inf:
                break
            if rounds == _ROUNDS or not self._correct(ksp.getPC(), residual, work):
                ksp.setConvergedReason(_MISSED)
                break
            solution.axpy(1.0, work)
        residual.destroy()
        work.destroy()

    def _correct(self, preconditioner: Any, residual: Any, into: Any) -> bool:
        """Solve for a correction by flexible GMRES with this preconditioner, and say whether that converged."""
        krylov = PETSc.KSP().create(self._matrix.comm)
        krylov.setType("fgmres")
        krylov.setGMRESRestart(_RESTART)
        krylov.setPC(preconditioner)
        krylov.setTolerances(rtol=_GAIN, atol=0.0, max_it=_MOST_ITERATIONS)
        krylov.solve(residual, into)
        converged = bool(krylov.getConvergedReason() > 0)
        spare = PETSc.PC().create(self._matrix.comm)
        krylov.setPC(spare)  # destroying a KSP may reset its preconditioner
        krylov.destroy()
        spare.destroy()
        return converged


def complete(ksp: Any, matrix: Any, right: Any, solution: Any) -> None:
    """After a solve with the entries of a matrix, finish it for any ``nonlocal_part``, by GMRES with the same PC."""
    if not nonlocal_part(matrix) or ksp.getConvergedReason() < 0 or not 0 < (size := right.norm()) < np.inf:
        return
    work, wanted = WorkVectors(matrix), size * max(ksp.getTolerances()[0], ACCURATE)
    inverse, found, last = partial(work.apply, ksp.getPC().apply), np.array(solution.array_r), np.inf
    for _ in range(_ROUNDS):
        if not wanted < (left := norm(residual := right.array_r - work.times(matrix, found))) < last / 2:
            break
        move = solve_roughly(lambda one: work.times(matrix, inverse(one)), residual, True, wanted / left / 2, _LONGEST)
        found, last = found + inverse(move), left
    work.destroy()
    solution.array[:] = found
    if not left <= max(wanted, _STALLED * size):
        ksp.setConvergedReason(_MISSED)


def _row_sizes(matrix: Any) -> np.ndarray:
    """The sum of the magnitudes in each of this rank's rows; 1 for a row of zeros."""
    starts, _, entries = matrix.getValuesCSR()
    count = len(starts) - 1
    sums = np.bincount(np.repeat(np.arange(count), np.diff(starts)), np.abs(entries), minlength=count)
    return np.where(sums > 0, sums, 1.0)
