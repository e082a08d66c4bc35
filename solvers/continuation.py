"""Pseudo-arclength continuation: the curve of solutions of G(u, q) = 0, for q from 0 to 1.

A pair (u, q) is one array ``uq``, with this rank's unknowns and then q. Lengths are relative to the size of
each component, so they depend neither on units nor on the mesh. Every method is collective.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

#: The longest step. It changes the unknowns by at most this share, or q by this over ``STRETCH``.
LONGEST, STRETCH = 0.2, 5.0
_SHORTEST = 1e-6  # a step that fails even at this length ends the curve
_TURN = 0.25  # the angle between the tangents of one step to aim for; twice this is refused
_NUDGE = 1e-6  # of q, for the derivative by it
_CONVERGED, _STALLED = 1e-8, 1e-5  # Newton's last step; rounding may stop it at the second near a singular point
_MOST_ITERATIONS = 10
_PASSES = 0.02  # of its change over a bracket: a test that comes no nearer to zero than this jumps over it
_MEMORY = 0.1  # a component that has shrunk is still measured against this share of its greatest size


class Equations(Protocol):
    """G. Each unknown belongs to one of ``count`` components, whose units may differ."""

    component: np.ndarray
    count: int

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over the ranks that share the unknowns."""

    def residual(self, uq: np.ndarray) -> np.ndarray:
        """G; not finite where it is undefined."""

    def inverse(self, uq: np.ndarray, held: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplication by the inverse of ∂G/∂u, without the rows and columns of the components flagged ``held``."""


@dataclass(frozen=True)
class CurvePoint:
    """A solution with its unit tangent, and the size against which each component is measured there."""

    uq: np.ndarray
    tangent: np.ndarray
    scales: np.ndarray

    @property
    def q(self) -> float:
        """The parameter."""
        return float(self.uq[-1])

    def reversed(self) -> "CurvePoint":
        """The same, facing the other way."""
        return replace(self, tangent=-self.tangent)


type Test = Callable[[CurvePoint], float]


class _LostError(Exception):
    """The curve or a test function could not be evaluated."""


class Curve:
    """The solutions in which the components flagged ``held`` are zero."""

    def __init__(self, equations: Equations, held: np.ndarray) -> None:
        self.equations, self.held = equations, held
        self._free = ~held[equations.component]
        self._counts = np.maximum(self._sums(np.ones(len(self._free))), 1)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        equations = self.equations
        return equations.summed(np.bincount(equations.component, values[: len(self._free)], equations.count))

    def means(self, array: np.ndarray) -> np.ndarray:
        """The mean of each component of a pair (u, q), a tangent or a residual."""
        return np.asarray(self._sums(array) / self._counts)

    def sizes(self, array: np.ndarray) -> np.ndarray:
        """The root mean square of each component."""
        return np.sqrt(self.means(array**2))

    def dot(self, first: np.ndarray, second: np.ndarray, scales: np.ndarray) -> float:
        """The inner product in which lengths and angles are measured."""
        shares = self.means(first * second)[scales > 0] / scales[scales > 0] ** 2
        return float(shares.sum() / max(len(shares), 1) + STRETCH**2 * first[-1] * second[-1])

    def length(self, array: np.ndarray, scales: np.ndarray) -> float:
        """The norm of that product."""
        return math.sqrt(self.dot(array, array, scales))

    def corrected(self, guess: np.ndarray, normal: np.ndarray, scales: np.ndarray) -> CurvePoint | None:
        """The solution in the plane through a guess, by Newton's method; None if that fails.

        Its tangent points to the same side as the plane's normal. The bordered system is solved by elimination, whose
        rounding near a fold is removed by the next iteration.
        """
        equations, uq, last = self.equations, np.append(guess[:-1] * self._free, guess[-1]), math.inf
        for _ in range(_MOST_ITERATIONS):
            nudged = np.append(uq[:-1], uq[-1] + (nudge := _NUDGE if uq[-1] < 0.5 else -_NUDGE))
            with np.errstate(all="ignore"):
                beside, here = (np.where(self._free, equations.residual(one), 0) for one in (nudged, uq))
                if not np.isfinite(self.sizes(beside - here)).all():
                    return None
                solve = equations.inverse(uq, self.held)
                step, tangent = np.append(solve(-here), 0), np.append(solve((here - beside) / nudge), 1)
                if not abs(slope := self.dot(normal, tangent, scales)) > 0:
                    return None
                step -= tangent * self.dot(normal, step, scales) / slope
                uq = uq + step
                size = self.length(step, np.maximum(scales, self.sizes(uq)))
            if size < _CONVERGED or last / 2 < size < _STALLED:
                # A component that is only just leaving zero is measured against what it would reach.
                scales = np.where(scales > 0, scales, self.sizes(uq))
                scales = np.where(scales > 0, scales, self.sizes(tangent)) * ~self.held
                return CurvePoint(uq, tangent * math.copysign(1 / self.length(tangent, scales), slope), scales)
            if not size < 2 * last or abs(uq[-1] - 0.5) > 1:
                return None
            last = size
        return None

    def pinned(self, guess: np.ndarray, scales: np.ndarray) -> CurvePoint | None:
        """The solution at the q of a guess, facing greater q."""
        found = self.corrected(guess, np.append(np.zeros(len(guess) - 1), 1), scales)
        return found and replace(found, uq=np.append(found.uq[:-1], guess[-1]))

    def ahead(self, solution: CurvePoint, distance: float) -> CurvePoint | None:
        """The solution at this distance along a tangent."""
        return self.corrected(solution.uq + distance * solution.tangent, solution.tangent, solution.scales)

    def step(self, solution: CurvePoint, distance: float) -> tuple[CurvePoint, float] | None:
        """The next solution, at most so far on and with q within [0, 1], and the length for the step after it."""
        while distance > _SHORTEST:
            guess = solution.uq + distance * solution.tangent
            found = (
                self.ahead(solution, distance)
                if 0 <= guess[-1] <= 1
                else CurvePoint(guess, solution.tangent, solution.scales)
            )
            if found and not 0 <= found.q <= 1:
                end = float(found.q > 1)
                guess = solution.uq + (found.uq - solution.uq) * (end - solution.q) / (found.q - solution.q)
                found = self.pinned(np.append(guess[:-1], end), solution.scales)
                found = found if not found or end else found.reversed()
            if found:
                turn = math.acos(np.clip(self.dot(found.tangent, solution.tangent, solution.scales), -1, 1))
                strayed = self.length(found.uq - guess, solution.scales) / distance
                # At a kink, as of max() in a rate, the turn stays however short the step.
                if max(turn, 2 * strayed) < 2 * _TURN or (distance < 1e3 * _SHORTEST and strayed < 10):
                    return found, min(distance * float(np.clip(_TURN / (turn + 1e-9), 0.5, 2)), LONGEST)
            distance /= 2
        return None

    def rescaled(self, solution: CurvePoint, greatest: np.ndarray) -> CurvePoint:
        """A solution measured against its own size, given the greatest that each component has had."""
        scales = np.maximum(self.sizes(solution.uq), _MEMORY * greatest)
        return CurvePoint(solution.uq, solution.tangent / self.length(solution.tangent, scales), scales)

    def distance(self, solution: CurvePoint, other: CurvePoint) -> float:
        """How far another solution lies along the tangent of this one."""
        return self.dot(other.uq - solution.uq, solution.tangent, solution.scales)

    def root(self, origin: CurvePoint, test: Test, *ends: tuple[CurvePoint, float]) -> tuple[CurvePoint, float] | None:
        """Where a test is zero between two solutions at which its values differ in sign, and the doubt left in q.

        Both lie near the tangent of ``origin``. It is None if the test jumps there, and does not pass through zero.
        """
        known = {self.distance(origin, solution): (solution, value) for solution, value in ends}
        low, high = min(known), max(known)
        first, last = known[low][0].uq, known[high][0].uq

        def value_at(distance: float) -> float:
            if distance not in known:
                guess = first + (last - first) * (distance - low) / (high - low)
                solution = self.corrected(guess, origin.tangent, origin.scales)
                if solution is None or not math.isfinite(value := test(solution)):
                    raise _LostError
                known[distance] = solution, value
            return known[distance][1]

        with suppress(_LostError):  # the matrix may be singular at the root itself
            brentq(value_at, low, high, xtol=1e-7 * LONGEST, maxiter=25, disp=False)
        solution, value = min(known.values(), key=lambda one: abs(one[1]))
        share = abs(value) / (abs(ends[0][1] - ends[1][1]) or 1)
        if share > _PASSES:
            return None
        # Where another curve crosses, the tangent of the root itself may be that one's.
        part = (self.distance(origin, solution) - low) / (high - low)
        tangent = (1 - part) * known[low][0].tangent + part * known[high][0].tangent
        solution = replace(solution, tangent=tangent / self.length(tangent, solution.scales))
        return solution, (share * (high - low) + _CONVERGED) / STRETCH

    def root_near(self, origin: CurvePoint, test: Test, reach: float) -> tuple[CurvePoint, float] | None:
        """The same for a root that is not bracketed, by secants within a distance of ``reach``."""
        before, at, distance = (origin, test(origin)), 0.0, math.copysign(1e-3, (0.5 - origin.q) * origin.tangent[-1])
        for _ in range(8):
            solution = self.ahead(origin, distance)
            if solution is None or not math.isfinite((value := test(solution)) + before[1]) or value == before[1]:
                return None
            if value * before[1] <= 0:
                return self.root(origin, test, before, (solution, value))
            move = 1.2 * value * (at - distance) / (value - before[1])  # a little too far, so as to bracket it
            before, at, distance = (solution, value), distance, float(np.clip(distance + move, -reach, reach))
            if distance == at:
                return None
        return None
