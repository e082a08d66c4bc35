"""The principal eigenvalue: the rate σ at which small changes of the state grow, from −J φ = σ M φ.

It is found by shift-and-invert, with a shift that lies to the right of the spectrum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from popfem.runtime.parallel import anywhere, largest, smallest, total
from popfem.runtime.petsc_options import FALLBACK, set_aside, tuning
from popfem.solvers.linear import norm, peak
from popfem.solvers.linear_solver import LinearSolver
from popfem.solvers.pencils import Pair, SLEPc, rounding_of, shift_and_invert, shifted_pencil, solver_for
from popfem.solvers.system import System

#: The largest residuals of an eigenpair: of the inverted pencil, and beside the terms that cancel in the pencil itself.
_INVERSE_RESIDUAL, _BACKWARD_ERROR = 1e-7, 1e-5
_FEW_RESTARTS, _RESTARTS = 4, 100  # of SLEPc: enough from a good shift, and from any that serves at all
_LOWERINGS = 6
_NEAR = 0.05  # the share by which a finer mesh may move the rate of one and the same mode, as at a corner under drift


@dataclass(frozen=True)
class Eigenvalue:
    """The rightmost eigenvalue. Values below ``noise`` in size are zero to within rounding.

    Its eigenvector is ``mode`` times exp(``log_scaling``), at this rank's unknowns.
    """

    value: float
    noise: float
    reliable: bool
    mode: np.ndarray | None = None
    log_scaling: np.ndarray | None = None

    def vector(self) -> np.ndarray:
        """The eigenvector, with a positive peak of 1. Collective."""
        assert self.mode is not None
        scaling = 0.0 if self.log_scaling is None else self.log_scaling - largest(self.log_scaling)
        vector = self.mode * np.exp(scaling) * np.sign(total(self.mode.sum()))
        return np.asarray(vector / peak(vector))


def surely_stable(system: System) -> bool:
    """A quick test that σ < 0: an operator with a maximum principle is stable if J z = M 1 has z > 0."""
    system.linearise()
    response = system.solver.solve(system.work.apply(system.mass.mult, np.ones(system.size)))
    lifetime = largest(response[system.free])
    return smallest(response[system.free]) > 0 and lifetime * rounding_of(system) < 1


def principal_eigenvalue(
    system: System, ceiling: float, scale: float, log_scaling: np.ndarray | None
) -> Eigenvalue | None:
    """σ at the current state, or None if SLEPc cannot find it.

    The eigenvalue nearest to a real shift on the right of the spectrum is the rightmost. ``ceiling`` is an
    estimate of σ from above, and ``scale`` a typical gap. The true principal mode has one sign; if the mode
    found does not, the ceiling was too low and is raised. In a long strip or a river it is far too high: seen from
    there, the leading eigenvalues crowd together and SLEPc is slow to part them, so it is lowered.

    Strong drift makes modes vary like exp(ψ) and the eigenvalue as ill-conditioned. ``log_scaling`` is ψ at each
    unknown: the similarity exp(−ψ) J exp(ψ) keeps the eigenvalues and removes that.
    """
    if not anywhere(system.free):
        return None
    noise = rounding_of(system)
    least = max(scale, 1e-2 * abs(ceiling), 1e3 * noise)

    def near(shift: float, margin: float, restarts: int = _RESTARTS) -> Eigenvalue | None:
        with shifted_pencil(system, shift, margin, log_scaling) as (shifted, mass):
            if (nearest := _nearest_zero(system, shifted, mass, system.free, restarts)) is None:
                return None
            distance, mode = nearest
            reliable = distance.real > 0 and abs(distance.imag) <= 1e-8 * distance.real and is_one_signed(mode)
            if (
                reliable and log_scaling is not None
            ):  # an eigenvalue spoilt by rounding differs from that of the transpose
                again = _nearest_zero(system, shifted.transpose(), mass.transpose(), system.free)
                reliable = again is not None and abs(again[0].real - distance.real) <= 1e-6 * distance.real
        value = float(shift - margin * distance.real)
        return Eigenvalue(value, float(noise + 1e-11 * max(abs(shift), shift - value)), reliable, mode, log_scaling)

    shift = ceiling + least
    if (found := near(shift, least, _FEW_RESTARTS)) is None:
        found = near(lower := _lowered(system, shift, least, log_scaling), least)
        if lower < shift:  # so the ceiling was high enough
            return found
    for margin in (1e2 * least, 1e4 * least):
        if found is None or not found.reliable:
            found = near(ceiling + margin, margin) or found
    return found


def _lowered(system: System, shift: float, margin: float, log_scaling: np.ndarray | None) -> float:
    """A shift that is still above σ, and about ``margin`` from it; the given one if it may lie below σ.

    If (J + shift·M) z = M 1 has z > 0, then σ ≤ shift − 1/max z, by the bound of Collatz and Wielandt. Each step stops
    short of that, as finite elements keep the maximum principle only nearly.
    """
    for _ in range(_LOWERINGS):
        with shifted_pencil(system, shift, 1.0, log_scaling) as (shifted, mass), solver_for(system, shifted) as inner:
            response = inner.solve(system.work.apply(mass.mult, system.free))
        if not (total(response.sum()) > 0 and is_one_signed(response) and (room := 1 / peak(response)) > margin):
            break
        shift -= 0.95 * room
    return shift


def inverse_iteration(system: System, near: Eigenvalue, margin: float, left: bool = False) -> Eigenvalue | None:
    """σ from an estimate of it, with a shift that is ``margin`` above that; None unless it is found close by.

    Without a mode it starts from a uniform one, which misses no far patch. Its first iterate is then positive only if
    the shift lies above every eigenvalue. Each step is written as a correction, so that rough solves serve.
    It takes less time than SLEPc on multigrid and in a sweep, as benchmarks/eigenvalues.py shows.
    It finds the ``left`` eigenvector instead, if asked, which a drift skews the other way.
    """
    if left and near.log_scaling is not None:
        near = replace(near, log_scaling=-near.log_scaling)
    mode, last, apply = system.free * (1.0 if near.mode is None else near.mode), np.inf, system.work.apply
    with (
        shifted_pencil(system, near.value + margin, margin, near.log_scaling, left) as (shifted, mass),
        solver_for(system, shifted) as inner,
    ):
        if near.mode is None and not smallest((mode := inner.solve(apply(mass.mult, mode)))[system.free]) > 0:
            return None
        if inner.iterative:
            inner.ksp.setTolerances(rtol=0.03)
        for _ in range(20):
            pushed, weighed = system.work.times(shifted, mode), apply(mass.mult, mode)
            distance = float(total(mode @ pushed) / total(mode @ weighed))
            if abs(distance - last) < 1e-6:
                value = near.value + margin * (1 - distance)
                close = abs(value - near.value) < max(10 * margin, _NEAR * abs(near.value)) and is_one_signed(mode)
                return Eigenvalue(value, near.noise + 1e-6 * margin, True, mode, near.log_scaling) if close else None
            mode, last = mode - apply(inner.ksp.solve, pushed - distance * weighed), distance
            if inner.ksp.getConvergedReason() < 0:
                break
    return None


def is_one_signed(mode: np.ndarray) -> bool:
    return bool(abs(total(mode.sum())) > 0.5 * total(np.abs(mode).sum()))


def slowest_rate(system: System) -> float:
    """The size of the eigenvalue nearest to zero; if it is zero, the state is one of a family."""
    system.linearise()
    nearest = _nearest_zero(
        system, system.matrix, system.mass, np.random.default_rng(0).normal(size=system.size) * system.free
    )
    return abs(nearest[0].real) if nearest else 0.0


def _nearest_zero(system: System, matrix: Any, mass: Any, guess: np.ndarray, restarts: int = _RESTARTS) -> Pair | None:
    """The eigenvalue of the pencil nearest to zero, and the real part of its mode; None if it cannot be found.

    The user's options get one try. They may lead to another eigenvalue, so only a mode of one sign is taken from it.
    """
    if not np.isfinite(matrix.norm()):
        return None
    if not (options := tuning("(eps|st|bv|ds|rg)_")):
        return _first_pair(system, matrix, mass, guess, restarts)
    tried = _first_pair(system, matrix, mass, guess, _RESTARTS, tuned=True)
    if tried and is_one_signed(tried[1]):
        return tried
    found = _first_pair(system, matrix, mass, guess, restarts, FALLBACK)
    if found and not tried:
        set_aside(options)
    return found


def _first_pair(
    system: System, matrix: Any, mass: Any, guess: np.ndarray, restarts: int, prefix: str = "", tuned: bool = False
) -> Pair | None:
    """One run of SLEPc for ``_nearest_zero``, under the options with this prefix; it is ``tuned`` if there are any."""

    def configure(solver: Any, is_iterative: bool) -> None:
        solver.setOptionsPrefix(prefix or None)
        solver.setDimensions(1, 8 if is_iterative else min(30, matrix.getSize()[0]))
        solver.setTolerances(tolerance := 1e-8 if is_iterative else 1e-12, restarts)
        solver.setFromOptions()
        # Options choose the method, but neither the eigenvalue that is sought nor a lower accuracy.
        solver.setTarget(0.0)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setTolerances(min(tolerance, solver.getTolerances()[0]), solver.getTolerances()[1])

    with solver_for(system, matrix, prefix, reused=True) as inner:
        pairs = shift_and_invert(inner, matrix, mass, guess, configure, most=1)
        if inner.fell_back:
            system.solver.fall_back()
        if not (pairs and _is_eigenpair(system, matrix, mass, *pairs[0], inner if tuned else None)):
            return None
    return pairs[0][0], pairs[0][1].real / peak(pairs[0][1].real)


def _is_eigenpair(
    system: System, matrix: Any, mass: Any, value: complex, mode: np.ndarray, inverse: LinearSolver | None
) -> bool:
    """Whether the residual of A φ = λ M φ is small. Given A⁻¹, the sharper test of φ = λ A⁻¹ M φ is made."""

    def applied(operation: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
        return operation(array.real) + 1j * operation(array.imag) if value.imag else operation(array.real)

    weighed = value * applied(partial(system.work.apply, mass.mult), mode)
    if inverse:
        return norm(np.abs(applied(inverse.solve, weighed) - mode)) <= _INVERSE_RESIDUAL * norm(np.abs(mode))
    diagonal = matrix.getDiagonal()
    terms = np.abs(diagonal.array_r) * peak(np.abs(mode)) + np.abs(weighed)
    diagonal.destroy()
    residual = applied(partial(system.work.times, matrix), mode) - weighed
    return norm(np.abs(residual)) <= _BACKWARD_ERROR * norm(terms)
