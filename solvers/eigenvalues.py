"""The principal eigenvalue: the rate σ at which small changes of the state grow, from −J φ = σ M φ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from popfem.runtime.parallel import anywhere, largest, smallest, total
from popfem.solvers.linear import use_factorisation
from popfem.solvers.multigrid import LinearSolver
from popfem.solvers.system import Stage, System, peak


@dataclass(frozen=True)
class Eigenvalue:
    """The rightmost eigenvalue. Values below ``noise`` in size are zero to within rounding."""

    value: float
    noise: float
    reliable: bool


def surely_stable(system: System) -> bool:
    """A quick test that σ < 0: an operator with a maximum principle is stable if J z = M 1 has z > 0."""
    system.linearise()
    response = system.solve(system.apply(system.mass.mult, np.ones(system.size)))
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
        system.linearise(Stage(inertia=shift))
        shifted, mass = system.matrix.copy(), system.mass.copy()
        mass.scale(margin)
        for matrix in (shifted, mass) if tilt is not None else ():
            _tilt(matrix, tilt)
        nearest = _nearest_zero(system, shifted, mass, system.free)
        if nearest is not None:
            distance, one_signed = nearest
            agrees = True
            if tilt is not None:  # an eigenvalue spoilt by rounding differs from that of the transpose
                again = _nearest_zero(system, shifted.transpose(), mass.transpose(), system.free)
                agrees = again is not None and abs(again[0] - distance) <= 1e-6 * abs(distance)
            found = Eigenvalue(
                float(shift - margin * distance), float(noise + 1e-11 * abs(shift)), one_signed and agrees
            )
        shifted.destroy()
        mass.destroy()
        if found and found.reliable:
            break
    return found


def slowest_rate(system: System) -> float:
    """The size of the eigenvalue nearest to zero; if it is zero, the state is one of a family."""
    system.linearise()
    nearest = _nearest_zero(
        system, system.matrix, system.mass, np.random.default_rng(0).normal(size=system.size) * system.free
    )
    return abs(nearest[0]) if nearest else 0.0


def _rounding(system: System) -> float:
    """The size of the error that rounding in J causes in an eigenvalue."""
    system.linearise()
    diagonals = [matrix.getDiagonal() for matrix in (system.matrix, system.mass)]
    stiffness, mass = total([np.abs(diagonal.array_r[system.free]).sum() for diagonal in diagonals])
    for diagonal in diagonals:
        diagonal.destroy()
    return float(1e-15 * stiffness / mass) if mass else 0.0


def _nearest_zero(system: System, matrix: Any, mass: Any, guess: np.ndarray) -> tuple[float, bool] | None:
    """The eigenvalue of the pencil nearest to zero, and whether it is real with a mode of one sign."""
    if not np.isfinite(matrix.norm()):
        return None
    solver = SLEPc.EPS().create(matrix.comm)
    solver.setOperators(matrix, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    solver.getST().setType("sinvert")
    inner = LinearSolver(
        matrix, system.function.function_space, system.free, prefix="st_", direct=not system.solver.iterative
    )
    if inner.iterative:
        inner.prepare()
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
        shape = mode.array_r / peak(mode.array_r)
        one_signed = abs(total(shape.sum())) > 0.5 * total(np.abs(shape).sum())
        return value.real, bool(one_signed and value.real > 0 and abs(value.imag) <= 1e-8 * value.real)
    except PETSc.Error:  # the shifted matrix is singular, or too much for multigrid
        if not inner.iterative:
            return None
        system.solver.fall_back()
        return _nearest_zero(system, matrix, mass, guess)
    finally:
        solver.destroy()
        inner.destroy()
        mode.destroy()


def _tilt(matrix: Any, tilt: np.ndarray | None) -> None:
    """Multiply each entry by exp(ψ_column − ψ_row). Only neighbours' differences occur, so nothing overflows."""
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
