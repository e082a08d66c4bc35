"""Small changes under coefficients that repeat: M dφ/dt = −J(t) φ, through one period. Every function is collective.

Where little happens in a period, its map is close to exp(−T M⁻¹J̄), with J̄ the mean of J. Its multipliers then crowd
together, and iterating the map gets nowhere. As 1/(1 − exp(−x)) is close to 1 + 1/x, one solve with J̄ mends that.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import total
from popfem.solvers.linear import carry, copy_of, nonlocal_part, norm
from popfem.solvers.operators import Operator
from popfem.solvers.pencils import solver_for
from popfem.solvers.schemes import ESDIRK4, Stages
from popfem.solvers.stepping import linearised_step
from popfem.solvers.system import System

_FEWEST_STEPS, _MOST_STEPS = 8, 20_000
_MOST_VECTORS = 30  # of Davidson's method, each of which costs a period
_INSIDE = 1e-9  # of a step: how far its stages keep from its ends, where a rate may jump


class MeanJacobian:
    """A weighted sum of a system's Jacobians, with the last one's nonlocal part. Use it in a ``with`` block."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._matrix: Any = None

    def __enter__(self) -> "MeanJacobian":
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def clear(self) -> None:
        """Start the sum again."""
        if self._matrix:
            self._matrix.destroy()
        self._matrix = None

    def add(self, weight: float, matrix: Any = None) -> None:
        """Add the Jacobian at the system's present state and time, or else this matrix."""
        if matrix is None:
            self._system.linearise()
            matrix = self._system.matrix
        if self._matrix:
            self._matrix.axpy(weight, matrix)
        else:
            self._matrix = matrix.copy()
            self._matrix.scale(weight)
        if part := nonlocal_part(matrix):
            carry(self._matrix, part)

    def times(self, array: np.ndarray) -> np.ndarray:
        """J̄ times an array."""
        return self._system.work.times(self._matrix, array)

    @contextmanager
    def resolvent(self, shift: np.ndarray | float, transposed: bool = False) -> Iterator[Operator]:
        """The operator (J̄ + shift·M)⁻¹ M, which is zero on the fixed unknowns. The shift may differ by row."""
        system, matrix = self._system, copy_of(self._matrix, transposed)
        shifted, shifts = system.mass.copy(), matrix.createVecLeft()
        shifts.array[:] = shift
        shifted.diagonalScale(shifts)
        matrix.axpy(1.0, shifted)
        shifted.destroy()
        shifts.destroy()
        try:
            with solver_for(system, matrix) as solver:
                yield lambda array: solver.solve(system.work.apply(system.mass.mult, array))
        finally:
            matrix.destroy()


@dataclass(frozen=True)
class Plan:
    """Steps between ``times``. In each, φ is divided by exp(shift·t), which takes out most of its growth."""

    times: np.ndarray
    shifts: np.ndarray

    @property
    def growth(self) -> float:
        """The logarithm of all that is taken out."""
        return float(np.diff(self.times) @ self.shifts)

    def halved(self) -> "Plan":
        """With twice as many steps."""
        return Plan(halved(self.times), np.repeat(self.shifts, 2))


def halved(times: np.ndarray) -> np.ndarray:
    """Rising times, with the middle of each interval added."""
    return np.asarray(np.union1d(times, (times[1:] + times[:-1]) / 2))


class Monodromy:
    """Takes arrays through a period, in ``units`` of each unknown. ``steps`` counts the steps that it has taken."""

    def __init__(
        self, system: System, set_time: Callable[[float], None], units: np.ndarray, jumps: Mapping[float, Operator]
    ) -> None:
        """``set_time`` brings the system to the state and the coefficients at which J is taken.

        ``jumps`` are linear maps that act in an instant, each at a time at which a step ends.
        """
        self._system, self._set_time, self._units, self._jumps = system, set_time, units, jumps
        self.steps = 0

    def __call__(self, plan: Plan, array: np.ndarray) -> np.ndarray:
        """The array at the end of a plan. It is exactly linear."""
        for time, end, shift in zip(plan.times, plan.times[1:], plan.shifts, strict=False):
            array = self._jumped(self._step(array, time, end - time, shift)[0], end)
        return array

    def _jumped(self, array: np.ndarray, time: float) -> np.ndarray:
        if time not in self._jumps:
            return array
        self._set_time(time)
        return np.asarray(self._jumps[time](array * self._units) / self._units)

    def pilot(
        self, array: np.ndarray, stops: Sequence[float], shift: float, tolerance: float
    ) -> tuple[Plan, np.ndarray]:
        """Adaptive steps through the ``stops`` that suit this array, and its shape at the end."""
        times, shifts, longest = [stops[0]], [], (stops[-1] - stops[0]) / _FEWEST_STEPS
        step, array = longest, array / norm(array)
        for stop in stops[1:]:
            while (left := stop - times[-1]) > 0:
                length = left / math.ceil(left / min(step, longest) - 1e-9)
                after, stages = self._step(array, times[-1], length, shift)
                size = norm(after)
                error = norm(self._system.solve_each(stages.error())[0] / self._units)
                ratio = max(error / size / tolerance, math.log(size) ** 4) if 0 < size < math.inf else math.inf
                if ratio <= 1:
                    times.append(stop if length == left else times[-1] + length)
                    shifts.append(shift := shift + math.log(size) / length)
                    array = after / size
                elif length < 1e-12 * longest or len(times) > _MOST_STEPS:
                    raise SolverError(f"its steps became too short at t = {times[-1]:.6g}")
                proposed = length * float(np.clip(0.85 * max(ratio, 1e-9) ** -0.25, 0.2, 4))
                step = max(step, proposed) if proposed >= length else proposed
            if stop in self._jumps and (size := norm(after := self._jumped(array, stop))) > 0:
                array = after / size
        return Plan(np.array(times), np.array(shifts)), array

    def _step(self, array: np.ndarray, time: float, length: float, shift: float) -> tuple[np.ndarray, Stages]:
        def move_to(stage: int) -> float:
            self._set_time(time + length * float(np.clip(ESDIRK4.times[stage], _INSIDE, 1 - _INSIDE)))
            return 0.0

        self.steps += 1
        (state,), stages = linearised_step(
            self._system, ESDIRK4, array[None] * self._units, length, move_to, None, shift
        )
        return state / self._units, stages


def leading_multiplier(
    operator: Operator,
    start: np.ndarray,
    improve: Callable[[float, np.ndarray], np.ndarray],
    wanted: Callable[[float], float],
) -> tuple[float, np.ndarray, float]:
    """The rightmost eigenvalue of a positive operator, its mode, and its relative error, by Davidson's method.

    Given an estimate of the eigenvalue, ``improve`` turns its residual into a correction of the mode, and ``wanted``
    gives the relative error to reach. SLEPc's methods cannot change their preconditioner with the estimate, and take
    several times as many periods where little happens in one, as benchmarks/eigenvalues.py shows.
    """
    vectors, images, direction = np.zeros((0, len(start))), np.zeros((0, len(start))), start
    value, residual = math.inf, math.inf
    for _ in range(_MOST_VECTORS):
        for _ in range(2):  # once leaves rounding errors
            direction = direction - total(vectors @ direction) @ vectors
        if not (size := norm(direction)) > 0:
            break
        vectors, images = np.vstack([vectors, direction / size]), np.vstack([images, operator(direction / size)])
        if not np.isfinite(small := total(vectors @ images.T)).all():
            raise SolverError("a rate or the density was not a finite number")
        values, mixtures = np.linalg.eig(small)
        mixture = mixtures[:, values.real.argmax()].real
        before, value, last = value, max(float(values.real.max()), 1e-150), residual
        mode = mixture @ vectors
        direction = (mixture @ images / value - mode) / norm(mode)
        residual = norm(direction)
        # The eigenvalue settles long before its mode does.
        if (error := min(residual, max(abs(before / value - 1), residual / 30))) <= wanted(value):
            break
        if residual > last / 10:
            direction = improve(value, direction)
    return value, mode * math.copysign(1, float(total(mode.sum()))), error
