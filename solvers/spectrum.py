"""The rightmost eigenvalues of −J φ = σ M φ for any number of components. They may be complex.

No maximum principle is assumed, so a mode may change sign, and the eigenvalue nearest to a shift need not be the
rightmost. Krylov-Schur iteration on the shifted inverse therefore keeps the Ritz values with the largest real parts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.runtime.parallel import total
from popfem.runtime.petsc_options import FALLBACK
from popfem.solvers.linear import peak
from popfem.solvers.pencils import Pair, SLEPc, rounding_of, shift_and_invert, shifted_pencil, solver_for
from popfem.solvers.system import System

#: The residuals to try for in turn. Where a component does not move, eigenvalues crowd, and only a rough one is met.
_RESIDUALS = (1e-10, 1e-4)
_VECTORS, _RESTARTS = 40, 25  # enough vectors for a complex pair to show beside the real eigenvalues near the shift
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
    modes, factors = [], 1.0 if log_scaling is None else np.exp(np.clip(log_scaling, -300, 300))
    for distance, vector in pairs:
        if distance.imag <= 0:
            value, error = ceiling + margin * (1 - distance), 10 * residual * margin * abs(distance)
            modes.append(Mode(value, vector * factors / peak(np.abs(vector * factors)), noise + error))
    return modes


def _leftmost(system: System, matrix: Any, mass: Any, count: int, free: int, residual: float) -> list[Pair]:
    """The converged eigenpairs of a pencil that have the least real parts, by shift-and-invert at zero."""

    def configure(solver: Any, is_iterative: bool) -> None:
        solver.setTarget(-_REACH)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_REAL)
        solver.getST().setShift(0.0)
        solver.setDimensions(count, min(max(_VECTORS, 3 * count), matrix.getSize()[0], free + 1))
        solver.setTolerances(max(residual, 1e-8 * is_iterative), _RESTARTS)

    guess = (1 + np.random.default_rng(matrix.comm.rank).normal(size=system.size)) * system.free
    with solver_for(system, matrix, FALLBACK) as inner:
        pairs = shift_and_invert(inner, matrix, mass, guess, configure, most=free)
    return sorted((pair for pair in pairs if pair[0].real > -2 * _REACH), key=lambda pair: pair[0].real)
