"""The principal eigenvalue: the rate σ at which small changes of the state grow, from −J φ = σ M φ."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from popfem.runtime.parallel import anywhere, largest, smallest, total, world
from popfem.solvers.linear import peak
from popfem.solvers.linear_solver import LinearSolver, use_factorisation
from popfem.solvers.system import Stage, System

# SLEPc tests for convergence only when it restarts, so its space is small where each product is dear.
_KRYLOV_VECTORS, _KRYLOV_RESTARTS, _KRYLOV_RESIDUAL = 6, 14, 1e-6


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
    return smallest(response[system.free]) > 0 and lifetime * _rounding(system) < 1


def principal_eigenvalue(system: System, ceiling: float, scale: float, tilt: np.ndarray | None) -> Eigenvalue | None:
    """σ at the current state, or None if SLEPc cannot find it.

    The eigenvalue nearest to a real shift on the right of the spectrum is the rightmost. ``ceiling`` is an
    estimate of σ from above, and ``scale`` a typical gap. The true principal mode has one sign; if the mode
    found does not, the ceiling was too low and is raised.

    Strong drift makes modes vary like exp(ψ) and the eigenvalue as ill-conditioned. ``tilt`` is ψ at each
    unknown: the similarity exp(−ψ) J exp(ψ) keeps the eigenvalues and removes that.
    """
    if not anywhere(system.free):
        return None
    found, noise = None, _rounding(system)
    for margin in max(scale, 1e-2 * abs(ceiling), 1e3 * noise) * np.array([1, 1e2, 1e4]):
        shift = ceiling + margin
        with _pencil(system, shift, margin, tilt) as (shifted, mass):
            if (nearest := _nearest_zero(system, shifted, mass, system.free)) is None:
                continue
            distance, mode = nearest
            reliable = distance.real > 0 and abs(distance.imag) <= 1e-8 * distance.real and _is_one_signed(mode)
            if reliable and tilt is not None:  # an eigenvalue spoilt by rounding differs from that of the transpose
                again = _nearest_zero(system, shifted.transpose(), mass.transpose(), system.free)
                reliable = again is not None and abs(again[0].real - distance.real) <= 1e-6 * distance.real
        found = Eigenvalue(
            float(shift - margin * distance.real), float(noise + 1e-11 * abs(shift)), reliable, mode, tilt
        )
        if reliable:
            break
    return found


def polished(system: System, near: Eigenvalue, scale: float) -> Eigenvalue | None:
    """σ from an estimate of it and its mode; None unless it is found close by. The solver must be iterative.

    This is inverse iteration written as a correction, so that rough solves serve, and SLEPc's accurate ones are saved.
    """
    assert near.mode is not None
    noise, mode, last = _rounding(system), near.mode * system.free, np.inf
    margin = 0.1 * max(scale, 1e-2 * abs(near.value), 1e4 * noise)
    with (
        _pencil(system, near.value + margin, margin, near.tilt) as (shifted, mass),
        _solver_for(system, shifted) as inner,
    ):
        inner.ksp.setTolerances(rtol=0.03)
        for _ in range(20):
            pushed, weighed = system.work.apply(shifted.mult, mode), system.work.apply(mass.mult, mode)
            distance = float(total(mode @ pushed) / total(mode @ weighed))
            if abs(distance - last) < 1e-6:
                value = near.value + margin * (1 - distance)
                close = abs(1 - distance) < 10 and _is_one_signed(mode)
                return Eigenvalue(value, noise + 1e-6 * margin, True, mode, near.tilt) if close else None
            mode, last = mode - system.work.apply(inner.ksp.solve, pushed - distance * weighed), distance
            if inner.ksp.getConvergedReason() < 0:
                break
    return None


@contextmanager
def _pencil(system: System, shift: float, margin: float, tilt: np.ndarray | None) -> Iterator[tuple[Any, Any]]:
    """J + shift·M and margin·M, both tilted."""
    system.linearise(Stage(inertia=shift))
    shifted, mass = system.matrix.copy(), system.mass.copy()
    mass.scale(margin)
    for matrix in (shifted, mass) if tilt is not None else ():
        _tilt(matrix, tilt)
    yield shifted, mass
    shifted.destroy()
    mass.destroy()


def _solver_for(system: System, matrix: Any) -> LinearSolver:
    """A solver for a matrix like the system's, which is multigrid if the system's own is."""
    inner = LinearSolver(matrix, system.solver.hierarchy if system.solver.iterative else None, prefix="st_")
    inner.prepare()
    return inner


def _is_one_signed(mode: np.ndarray) -> bool:
    return bool(abs(total(mode.sum())) > 0.5 * total(np.abs(mode).sum()))


def slowest_rate(system: System) -> float:
    """The size of the eigenvalue nearest to zero; if it is zero, the state is one of a family."""
    system.linearise()
    nearest = _nearest_zero(
        system, system.matrix, system.mass, np.random.default_rng(0).normal(size=system.size) * system.free
    )
    return abs(nearest[0].real) if nearest else 0.0


def _rounding(system: System) -> float:
    """The size of the error that rounding in J causes in an eigenvalue."""
    system.linearise()
    diagonals = [matrix.getDiagonal() for matrix in (system.matrix, system.mass)]
    stiffness, mass = total([np.abs(diagonal.array_r[system.free]).sum() for diagonal in diagonals])
    for diagonal in diagonals:
        diagonal.destroy()
    return float(1e-15 * stiffness / mass) if mass else 0.0


def _nearest_zero(system: System, matrix: Any, mass: Any, guess: np.ndarray) -> tuple[complex, np.ndarray] | None:
    """The eigenvalue of the pencil nearest to zero, and the real part of its mode."""
    if not np.isfinite(matrix.norm()):
        return None
    solver = SLEPc.EPS().create(matrix.comm)
    solver.setOperators(matrix, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    solver.getST().setType("sinvert")
    inner = _solver_for(system, matrix)
    if inner.iterative:
        solver.getST().setKSP(inner.ksp)
    else:
        use_factorisation(solver.getST().getKSP())
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setDimensions(1, 8 if inner.iterative else min(30, matrix.getSize()[0]))
    solver.setTolerances(1e-8 if inner.iterative else 1e-12, 100)
    mode = matrix.createVecRight()
    mode.array[:] = guess
    solver.setInitialSpace([mode])
    solver.setFromOptions()
    try:
        solver.solve()
        if solver.getConverged() == 0:
            return None
        value = complex(solver.getEigenpair(0, mode))
        return value, mode.array_r / peak(mode.array_r)
    except PETSc.Error:  # the shifted matrix is singular, or too much for multigrid
        if not inner.iterative:
            return None
        system.solver.fall_back()
        return _nearest_zero(system, matrix, mass, guess)
    finally:
        solver.destroy()
        inner.destroy()
        mode.destroy()


def dominant_subspace(
    operator: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """Vectors whose span holds the leading mode of a linear operator on arrays, and its relative residual.

    They are all the vectors that Arnoldi's method applied the operator to, so they serve for nearby operators too.
    """
    vectors: list[np.ndarray] = []

    class Shell:
        def mult(self, _: Any, x: Any, y: Any) -> None:
            vectors.append(x.array_r.copy())
            y.array[:] = operator(vectors[-1])

    sizes = (len(start), int(total(len(start))))
    matrix = PETSc.Mat().createPython((sizes, sizes), Shell(), comm=world())
    solver, first = SLEPc.EPS().create(matrix.comm), matrix.createVecRight()
    first.array[:] = start
    solver.setOperators(matrix)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.setDimensions(1, min(_KRYLOV_VECTORS, sizes[1]))
    solver.setTolerances(_KRYLOV_RESIDUAL, _KRYLOV_RESTARTS)
    solver.setInitialSpace([first])
    residuals = [1.0]
    solver.setMonitor(lambda *reported: residuals.extend(reported[-1][:1]))
    solver.solve()
    residual = min(float(residuals[-1]), 1.0)
    for made in (solver, matrix, first):
        made.destroy()
    return vectors, residual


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
