"""The principal eigenvalue: the rate σ at which small changes of the state grow, from −J φ = σ M φ."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.runtime.errors import MatrixTooLarge, SolverError
from popfem.runtime.parallel import anywhere, largest, smallest, total
from popfem.runtime.petsc_options import FALLBACK, set_aside, tuning
from popfem.runtime.stack import load_slepc
from popfem.solvers.inverses import without_zeros
from popfem.solvers.linear import norm, peak
from popfem.solvers.linear_solver import LinearSolver
from popfem.solvers.system import Stage, System

SLEPc = load_slepc()

#: The largest residuals of an eigenpair: of the inverted pencil, and beside the terms that cancel in the pencil itself.
_INVERSE_RESIDUAL, _BACKWARD_ERROR = 1e-7, 1e-5
_FEW_RESTARTS, _RESTARTS = 4, 100  # of SLEPc: enough from a good shift, and from any that serves at all
_LOWERINGS = 6
_NEAR = 0.05  # the share by which a finer mesh may move the rate of one and the same mode, as at a corner under drift
FAILURES = (PETSc.Error, SystemError)  # some builds of slepc4py wrap the first in the second

type _Pair = tuple[complex, np.ndarray]


@dataclass(frozen=True)
class Eigenvalue:
    """The rightmost eigenvalue. Values below ``noise`` in size are zero to within rounding.

    Its eigenvector is ``mode`` times exp(``tilt``), at this rank's unknowns.
    """

    value: float
    noise: float
    reliable: bool
    mode: np.ndarray | None = None
    tilt: np.ndarray | None = None


def surely_stable(system: System) -> bool:
    """A quick test that σ < 0: an operator with a maximum principle is stable if J z = M 1 has z > 0."""
    system.linearise()
    response = system.solver.solve(system.work.apply(system.mass.mult, np.ones(system.size)))
    lifetime = largest(response[system.free])
    return smallest(response[system.free]) > 0 and lifetime * rounding_of(system) < 1


def principal_eigenvalue(system: System, ceiling: float, scale: float, tilt: np.ndarray | None) -> Eigenvalue | None:
    """σ at the current state, or None if SLEPc cannot find it.

    The eigenvalue nearest to a real shift on the right of the spectrum is the rightmost. ``ceiling`` is an
    estimate of σ from above, and ``scale`` a typical gap. The true principal mode has one sign; if the mode
    found does not, the ceiling was too low and is raised. In a long strip or a river it is far too high: seen from
    there, the leading eigenvalues crowd together and SLEPc is slow to part them, so it is lowered.

    Strong drift makes modes vary like exp(ψ) and the eigenvalue as ill-conditioned. ``tilt`` is ψ at each
    unknown: the similarity exp(−ψ) J exp(ψ) keeps the eigenvalues and removes that.
    """
    if not anywhere(system.free):
        return None
    noise = rounding_of(system)
    least = max(scale, 1e-2 * abs(ceiling), 1e3 * noise)

    def near(shift: float, margin: float, restarts: int = _RESTARTS) -> Eigenvalue | None:
        with shifted_pencil(system, shift, margin, tilt) as (shifted, mass):
            if (nearest := _nearest_zero(system, shifted, mass, system.free, restarts)) is None:
                return None
            distance, mode = nearest
            reliable = distance.real > 0 and abs(distance.imag) <= 1e-8 * distance.real and is_one_signed(mode)
            if reliable and tilt is not None:  # an eigenvalue spoilt by rounding differs from that of the transpose
                again = _nearest_zero(system, shifted.transpose(), mass.transpose(), system.free)
                reliable = again is not None and abs(again[0].real - distance.real) <= 1e-6 * distance.real
        value = float(shift - margin * distance.real)
        return Eigenvalue(value, float(noise + 1e-11 * max(abs(shift), shift - value)), reliable, mode, tilt)

    shift = ceiling + least
    if (found := near(shift, least, _FEW_RESTARTS)) is None:
        found = near(lower := _lowered(system, shift, least, tilt), least)
        if lower < shift:  # so the ceiling was high enough
            return found
    for margin in (1e2 * least, 1e4 * least):
        if found is None or not found.reliable:
            found = near(ceiling + margin, margin) or found
    return found


def _lowered(system: System, shift: float, margin: float, tilt: np.ndarray | None) -> float:
    """A shift that is still above σ, and about ``margin`` from it; the given one if it may lie below σ.

    If (J + shift·M) z = M 1 has z > 0, then σ ≤ shift − 1/max z, by the bound of Collatz and Wielandt. Each step stops
    short of that, as finite elements keep the maximum principle only nearly.
    """
    for _ in range(_LOWERINGS):
        with shifted_pencil(system, shift, 1.0, tilt) as (shifted, mass), solver_for(system, shifted) as inner:
            response = inner.solve(system.work.apply(mass.mult, system.free))
        if not (total(response.sum()) > 0 and is_one_signed(response) and (room := 1 / peak(response)) > margin):
            break
        shift -= 0.95 * room
    return shift


def polished(system: System, near: Eigenvalue, scale: float) -> Eigenvalue | None:
    """σ from an estimate of it and its mode; None unless it is found close by. The solver must be iterative.

    This is inverse iteration written as a correction, so that rough solves serve, and SLEPc's accurate ones are saved.
    """
    assert near.mode is not None
    noise, mode, last = rounding_of(system), near.mode * system.free, np.inf
    margin = 0.1 * max(scale, 1e-2 * abs(near.value), 1e4 * noise)
    with (
        shifted_pencil(system, near.value + margin, margin, near.tilt) as (shifted, mass),
        solver_for(system, shifted) as inner,
    ):
        inner.ksp.setTolerances(rtol=0.03)
        for _ in range(20):
            pushed, weighed = system.work.apply(shifted.mult, mode), system.work.apply(mass.mult, mode)
            distance = float(total(mode @ pushed) / total(mode @ weighed))
            if abs(distance - last) < 1e-6:
                value = near.value + margin * (1 - distance)
                close = abs(value - near.value) < max(10 * margin, _NEAR * abs(near.value)) and is_one_signed(mode)
                return Eigenvalue(value, noise + 1e-6 * margin, True, mode, near.tilt) if close else None
            mode, last = mode - system.work.apply(inner.ksp.solve, pushed - distance * weighed), distance
            if inner.ksp.getConvergedReason() < 0:
                break
    return None


@contextmanager
def shifted_pencil(system: System, shift: float, margin: float, tilt: np.ndarray | None) -> Iterator[tuple[Any, Any]]:
    """J + shift·M and margin·M, both tilted."""
    system.linearise(Stage(inertia=shift))
    shifted, mass = system.matrix.copy(), system.mass.copy()
    mass.scale(margin)
    for matrix in (shifted, mass) if tilt is not None else ():
        _tilt(matrix, tilt)
    if not (system.is_scalar or system.solver.iterative):
        shifted = without_zeros(shifted)
    yield shifted, mass
    shifted.destroy()
    mass.destroy()


def solver_for(system: System, matrix: Any, prefix: str = "", reused: bool = False) -> LinearSolver:
    """A solver for a matrix like the system's. It is multigrid if that is, unless ``reused`` factors pay."""
    hierarchy = system.solver.hierarchy if system.solver.iterative else None
    inner = LinearSolver(matrix, hierarchy, reused and bool(hierarchy), f"{prefix}st_")
    inner.prepare()
    return inner


def is_one_signed(mode: np.ndarray) -> bool:
    return bool(abs(total(mode.sum())) > 0.5 * total(np.abs(mode).sum()))


def slowest_rate(system: System) -> float:
    """The size of the eigenvalue nearest to zero; if it is zero, the state is one of a family."""
    system.linearise()
    nearest = _nearest_zero(
        system, system.matrix, system.mass, np.random.default_rng(0).normal(size=system.size) * system.free
    )
    return abs(nearest[0].real) if nearest else 0.0


def rounding_of(system: System) -> float:
    """The size of the error that rounding in J causes in an eigenvalue."""
    system.linearise()
    diagonals = [matrix.getDiagonal() for matrix in (system.matrix, system.mass)]
    stiffness, mass = total([np.abs(diagonal.array_r[system.free]).sum() for diagonal in diagonals])
    for diagonal in diagonals:
        diagonal.destroy()
    return float(1e-15 * stiffness / mass) if mass else 0.0


def _nearest_zero(system: System, matrix: Any, mass: Any, guess: np.ndarray, restarts: int = _RESTARTS) -> _Pair | None:
    """The eigenvalue of the pencil nearest to zero, and the real part of its mode; None if it cannot be found.

    The user's options get one try. They may lead to another eigenvalue, so only a mode of one sign is taken from it.
    """
    if not np.isfinite(matrix.norm()):
        return None
    if not (options := tuning("(eps|st|bv|ds|rg)_")):
        return _shift_and_invert(system, matrix, mass, guess, restarts)
    tried = _shift_and_invert(system, matrix, mass, guess, _RESTARTS, tuned=True)
    if tried and is_one_signed(tried[1]):
        return tried
    found = _shift_and_invert(system, matrix, mass, guess, restarts, FALLBACK)
    if found and not tried:
        set_aside(options)
    return found


def _shift_and_invert(
    system: System, matrix: Any, mass: Any, guess: np.ndarray, restarts: int, prefix: str = "", tuned: bool = False
) -> _Pair | None:
    """One run of SLEPc for ``_nearest_zero``, under the options with this prefix; it is ``tuned`` if there are any."""
    solver, inner = SLEPc.EPS().create(matrix.comm), solver_for(system, matrix, prefix, reused=True)
    solver.setOptionsPrefix(prefix or None)
    solver.setOperators(matrix, mass)
    solver.getST().setType("sinvert")
    solver.setDimensions(1, 8 if inner.iterative else min(30, matrix.getSize()[0]))
    solver.setTolerances(tolerance := 1e-8 if inner.iterative else 1e-12, restarts)
    solver.setFromOptions()
    # Options choose the method, but neither the eigenvalue that is sought nor a lower accuracy.
    solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setTolerances(min(tolerance, solver.getTolerances()[0]), solver.getTolerances()[1])
    inverse = Inverse(inner)
    inverse.serve(solver)
    real, imaginary = matrix.createVecs()
    real.array[:] = guess
    solver.setInitialSpace([real])
    try:
        solver.solve()
        if solver.getConverged() == 0 or inverse.has_failed:
            return None
        value = complex(solver.getEigenpair(0, real, imaginary))
        mode = real.array_r + 1j * imaginary.array_r if value.imag else real.array_r
        if not _is_eigenpair(system, matrix, mass, value, mode, inverse if tuned else None):
            return None
        return value, real.array_r / peak(real.array_r)
    except FAILURES:  # the shifted matrix is singular, or the options ask for a method that does not suit it
        return None
    finally:
        if inner.fell_back:
            system.solver.fall_back()
        for made in (solver, inner, real, imaginary):
            made.destroy()
        inverse.raise_shortage()


class Inverse:
    """A linear solver as a PETSc preconditioner. It raises nothing, as SLEPc cannot be freed after an error in one."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver, self.has_failed = solver, False
        self._shortage: MatrixTooLarge | None = None

    def serve(self, eigensolver: Any) -> None:
        """Become the inverse in SLEPc's shift-and-invert transformation."""
        ksp = PETSc.KSP().create(eigensolver.comm)
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        eigensolver.getST().setKSP(ksp)
        ksp.destroy()

    def raise_shortage(self) -> None:
        """Call this once SLEPc has returned, to raise a lack of memory that it met."""
        if self._shortage:
            raise self._shortage

    def __call__(self, given: Any, outcome: Any) -> None:
        if not self.has_failed:
            try:
                outcome.array[:] = self._solver.solve(given.array_r)
                self.has_failed = not np.isfinite(outcome.norm())
            except MatrixTooLarge as shortage:
                self.has_failed, self._shortage = True, shortage
            except (SolverError, PETSc.Error):
                self.has_failed = True
        if self.has_failed:
            given.copy(outcome)

    def apply(self, _: Any, given: Any, outcome: Any) -> None:
        """What PETSc calls."""
        self(given, outcome)


def _is_eigenpair(
    system: System, matrix: Any, mass: Any, value: complex, mode: np.ndarray, inverse: Inverse | None
) -> bool:
    """Whether the residual of A φ = λ M φ is small. Given A⁻¹, the sharper test of φ = λ A⁻¹ M φ is made."""

    def applied(operation: Callable[[Any, Any], None], array: np.ndarray) -> np.ndarray:
        outcome = system.work.apply(operation, array.real)
        return outcome + 1j * system.work.apply(operation, array.imag) if value.imag else outcome

    weighed = value * applied(mass.mult, mode)
    if inverse:
        residual = applied(inverse, weighed) - mode
        return not inverse.has_failed and norm(np.abs(residual)) <= _INVERSE_RESIDUAL * norm(np.abs(mode))
    diagonal = matrix.getDiagonal()
    terms = np.abs(diagonal.array_r) * peak(np.abs(mode)) + np.abs(weighed)
    diagonal.destroy()
    return norm(np.abs(applied(matrix.mult, mode) - weighed)) <= _BACKWARD_ERROR * norm(terms)


def _tilt(matrix: Any, tilt: Any) -> None:
    """Multiply each entry by exp(ψ_column − ψ_row). A steep ψ is taken by differences, which do not overflow."""
    if peak(tilt) < 200:  # scaling rows and columns is far quicker
        left, right = matrix.createVecs()
        left.array[:], right.array[:] = np.exp(-tilt), np.exp(tilt)
        matrix.diagonalScale(left, right)
        left.destroy()
        right.destroy()
        return
    starts, columns, entries = matrix.getValuesCSR()
    needed, position = np.unique(columns, return_inverse=True)
    spread = matrix.createVecRight()
    spread.array[:] = tilt
    indices = PETSc.IS().createGeneral(needed, comm=matrix.comm)
    fetched = spread.getSubVector(indices)
    differences = fetched.array_r[position] - np.repeat(spread.array_r, np.diff(starts))
    spread.restoreSubVector(indices, fetched)
    matrix.setValuesCSR(starts, columns, entries * np.exp(differences))
    matrix.assemble()
    indices.destroy()
    spread.destroy()
