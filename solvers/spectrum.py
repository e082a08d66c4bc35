"""The rightmost eigenvalues of −J φ = σ M φ for any number of components. They may be complex.

No maximum principle is assumed, so a mode may change sign, and the eigenvalue nearest to a shift need not be the
rightmost. Krylov-Schur iteration on the shifted inverse therefore keeps the Ritz values with the largest real parts.
Slow real modes still converge long before a fast oscillation does, so that is sought from a complex shift of its own.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from popfem.runtime.parallel import total, world
from popfem.runtime.petsc_options import FALLBACK
from popfem.runtime.tangents import linearly
from popfem.solvers.linear import carry, nonlocal_part, norm, peak
from popfem.solvers.linear_solver import LinearSolver
from popfem.solvers.pencils import Pair, SLEPc, rounding_of, shift_and_invert, shifted_pencil, solver_for
from popfem.solvers.system import System

#: The residuals to try for in turn. Where a component does not move, eigenvalues crowd, and only a rough one is met.
_RESIDUALS = (1e-10, 1e-4)
_VECTORS, _RESTARTS = 40, 25  # enough vectors for a complex pair to show beside the real eigenvalues near the shift
_BESIDE = 0.05  # of its frequency: how far to the right of an oscillation its shift lies
_REACH = 100  # times the shift's distance: how far to its right eigenvalues are sought. Ritz values beyond are spurious


@dataclass(frozen=True)
class Mode:
    """An eigenvalue σ and its eigenvector at this rank's unknowns, whose largest entry is 1.

    A real part that is smaller than ``noise`` is zero as far as can be told.
    """

    value: complex
    vector: np.ndarray
    noise: float


def rightmost(
    system: System, ceiling: float, scale: float, log_scaling: np.ndarray | None = None, count: int = 1
) -> list[Mode]:
    """The modes that grow fastest at the system's state, the fastest first; none if SLEPc fails. Collective.

    There are ``count`` or more, unless fewer converge, and a complex pair is given once, with Im σ > 0. ``ceiling`` is
    a guess at Re σ, and ``scale`` at the gaps between eigenvalues and at Im σ; neither need be a bound.
    ``log_scaling`` is the logarithm of each unknown's expected size, which keeps a mode accurate where it is small.
    """
    if not (free := int(total(np.count_nonzero(system.free)))):
        return []
    noise = rounding_of(system)
    margin = max(scale, 1e-2 * abs(ceiling), 1e3 * noise) or 1.0
    with shifted_pencil(system, ceiling + margin, margin, log_scaling) as (shifted, mass):
        for residual in _RESIDUALS if np.isfinite(shifted.norm()) else ():
            if pairs := _leftmost(system, shifted, mass, min(2 * count, free), free, residual):
                break
        else:
            return []
    modes = []
    for distance, vector in pairs:
        if distance.imag <= 0:
            value, error = ceiling + margin * (1 - distance), 10 * residual * margin * abs(distance)
            modes.append(Mode(value, _unscaled(vector, log_scaling), noise + error))
    return modes


def oscillating(system: System, near: complex, log_scaling: np.ndarray | None = None) -> list[Mode]:
    """Modes whose σ lies beside this one, which is above the real axis. Collective.

    In real arithmetic, the shift a + ib makes the pencil [[J + aM, −bM], [bM, J + aM]], with the eigenvalues of both
    a + ib and a − ib. If x and y are the halves of its eigenvector, x + iy and x − iy are those of the pencil itself,
    or else zero.
    """
    margin, size, free = _BESIDE * near.imag, system.size, int(total(np.count_nonzero(system.free)))
    with shifted_pencil(system, near.real + margin, margin, log_scaling) as (shifted, mass):
        turn = np.array([[0, -1], [1, 0]]) * near.imag / margin
        doubled, masses = _in_blocks((shifted, np.eye(2)), (mass, turn)), _in_blocks((mass, np.eye(2)))
        if part := nonlocal_part(shifted):
            carry(doubled, lambda array: np.c_[part(array[::2]), part(array[1::2])].ravel())
        guess = np.repeat(_guess(system), 2) * np.tile([1, 0], size)
        with LinearSolver(doubled, None, False, f"{FALLBACK}st_") as inner:
            inner.prepare()
            pairs = shift_and_invert(inner, doubled, masses, guess, partial(_nearest, min(_VECTORS, 2 * free)), 8)
        modes = []
        for _, whole in pairs:
            vector = max((whole[::2] + sign * whole[1::2] for sign in (1j, -1j)), key=lambda one: norm(np.abs(one)))
            pushed, weighed = (
                system.work.times(one, vector.real) + 1j * system.work.times(one, vector.imag)
                for one in (shifted, mass)
            )
            above, below = linearly(total, np.array([np.vdot(weighed, pushed), np.vdot(weighed, weighed)]))
            value = near.real + margin * (1 - above / below)
            value, vector = (value, vector) if value.imag > 0 else (value.conjugate(), vector.conj())
            modes.append(Mode(complex(value), _unscaled(vector, log_scaling), rounding_of(system) + 1e-8 * near.imag))
        for made in (doubled, masses):
            made.destroy()
    distinct = {np.round(mode.value / near.imag, 6): mode for mode in modes}  # each is found with its conjugate
    return [mode for mode in distinct.values() if mode.value.imag > margin]


def _nearest(vectors: int, solver: Any, _: bool) -> None:
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setDimensions(min(4, vectors // 2), vectors)
    solver.setTolerances(1e-9, _RESTARTS)


def _in_blocks(*terms: tuple[Any, np.ndarray]) -> Any:
    """The sum of the Kronecker products of matrices with 2 × 2 blocks, shared among the ranks as they are.

    SciPy adds them, since PETSc's own LU can crash on a matrix that its axpy has given new entries.
    """
    matrix = terms[0][0]
    rows, whole = matrix.getLocalSize()[0], matrix.getSize()[0]
    own: Any = sum(
        sparse.kron(sparse.csr_array(one.getValuesCSR()[::-1], shape=(rows, whole)), block, format="csr")
        for one, block in terms
    )
    layout = (own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data)
    return PETSc.Mat().createAIJ(((2 * rows, 2 * whole),) * 2, csr=layout, comm=matrix.comm)


def _guess(system: System) -> np.ndarray:
    return np.asarray((1 + np.random.default_rng(world().rank).normal(size=system.size)) * system.free)


def _unscaled(vector: np.ndarray, log_scaling: np.ndarray | None) -> np.ndarray:
    vector = vector if log_scaling is None else vector * np.exp(np.clip(log_scaling, -300, 300))
    return np.asarray(vector / peak(np.abs(vector)))


def _leftmost(system: System, matrix: Any, mass: Any, count: int, free: int, residual: float) -> list[Pair]:
    """The converged eigenpairs of a pencil that have the least real parts, by shift-and-invert at zero."""

    def configure(solver: Any, is_iterative: bool) -> None:
        solver.setTarget(-_REACH)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_REAL)
        solver.getST().setShift(0.0)
        solver.setDimensions(count, min(max(_VECTORS, 3 * count), matrix.getSize()[0], free + 1))
        solver.setTolerances(max(residual, 1e-8 * is_iterative), _RESTARTS)

    with solver_for(system, matrix, FALLBACK) as inner:
        pairs = shift_and_invert(inner, matrix, mass, _guess(system), configure, most=free)
    return sorted((pair for pair in pairs if pair[0].real > -2 * _REACH), key=lambda pair: pair[0].real)
