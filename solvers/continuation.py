"""Pseudo-arclength continuation: the curve of solutions of G(u, q) = 0, for q from 0 to 1.

A place is one array, with this rank's unknowns and then q. Lengths are relative to the size of each component, so
they depend neither on units nor on the mesh. Every method is collective.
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

    def residual(self, place: np.ndarray) -> np.ndarray:
        """G; not finite where it is undefined."""

    def inverse(self, place: np.ndarray, held: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplication by the inverse of ∂G/∂u, without the rows and columns of the components flagged ``held``."""


@dataclass(frozen=True)
class CurvePoint:
    """A solution with its unit tangent, and the size against which each component is measured there."""

    place: np.ndarray
    tangent: np.ndarray
    scales: np.ndarray

    @property
    def q(self) -> float:
        """The parameter."""
        return float(self.place[-1])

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
        """The mean of each component of a place, a tangent or a residual."""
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
        equations, place, last = self.equations, np.append(guess[:-1] * self._free, guess[-1]), math.inf
        for _ in range(_MOST_ITERATIONS):
            nudged = np.append(place[:-1], place[-1] + (nudge := _NUDGE if place[-1] < 0.5 else -_NUDGE))
            with np.errstate(all="ignore"):
                beside, here = (np.where(self._free, equations.residual(one), 0) for one in (nudged, place))
                if not np.isfinite(self.sizes(beside - here)).all():
                    return None
                solve = equations.inverse(place, self.held)
                step, tangent = np.append(solve(-here), 0), np.append(solve((here - beside) / nudge), 1)
                if not abs(slope := self.dot(normal, tangent, scales)) > 0:
                    return None
                step -= tangent * self.dot(normal, step, scales) / slope
                place = place + step
                size = self.length(step, np.maximum(scales, self.sizes(place)))
            if size < _CONVERGED or last / 2 < size < _STALLED:
                # A component that is only just leaving zero is measured against what it would reach.
                scales = np.where(scales > 0, scales, self.sizes(place))
                scales = np.where(scales > 0, scales, self.sizes(tangent)) * ~self.held
                return CurvePoint(place, tangent * math.copysign(1 / self.length(tangent, scales), slope), scales)
            if not size < 2 * last or abs(place[-1] - 0.5) > 1:
                return None
            last = size
        return None

    def pinned(self, guess: np.ndarray, scales: np.ndarray) -> CurvePoint | None:
        """The solution at the q of a guess, facing greater q."""
        found = self.corrected(guess, np.append(np.zeros(len(guess) - 1), 1), scales)
        return found and replace(found, place=np.append(found.place[:-1], guess[-1]))

    def ahead(self, spot: CurvePoint, distance: float) -> CurvePoint | None:
        """The solution at this distance along a tangent."""
        return self.corrected(spot.place + distance * spot.tangent, spot.tangent, spot.scales)

    def step(self, spot: CurvePoint, distance: float) -> tuple[CurvePoint, float] | None:
        """The next solution, at most so far on and with q within [0, 1], and the length for the step after it."""
        while distance > _SHORTEST:
            guess = spot.place + distance * spot.tangent
            found = self.ahead(spot, distance) if 0 <= guess[-1] <= 1 else CurvePoint(guess, spot.tangent, spot.scales)
            if found and not 0 <= found.q <= 1:
                end = float(found.q > 1)
                guess = spot.place + (found.place - spot.place) * (end - spot.q) / (found.q - spot.q)
                found = self.pinned(np.append(guess[:-1], end), spot.scales)
                found = found if not found or end else found.reversed()
            if found:
                turn = math.acos(np.clip(self.dot(found.tangent, spot.tangent, spot.scales), -1, 1))
                strayed = self.length(found.place - guess, spot.scales) / distance
                # At a kink, as of max() in a rate, the turn stays however short the step.
                if max(turn, 2 * strayed) < 2 * _TURN or (distance < 1e3 * _SHORTEST and strayed < 10):
                    return found, min(distance * float(np.clip(_TURN / (turn + 1e-9), 0.5, 2)), LONGEST)
            distance /= 2
        return None

    def rescaled(self, spot: CurvePoint, greatest: np.ndarray) -> CurvePoint:
        """A spot measured against its own size, given the greatest that each component has had."""
        scales = np.maximum(self.sizes(spot.place), _MEMORY * greatest)
        return CurvePoint(spot.place, spot.tangent / self.length(spot.tangent, scales), scales)

    def distance(self, spot: CurvePoint, other: CurvePoint) -> float:
        """How far another spot lies along the tangent of this one."""
        return self.dot(other.place - spot.place, spot.tangent, spot.scales)

    def root(self, origin: CurvePoint, test: Test, *ends: tuple[CurvePoint, float]) -> tuple[CurvePoint, float] | None:
        """Where a test is zero between two spots at which its values differ in sign, and the doubt that leaves in q.

        Both lie near the tangent of ``origin``. It is None if the test jumps there, and does not pass through zero.
        """
        known = {self.distance(origin, spot): (spot, value) for spot, value in ends}
        low, high = min(known), max(known)
        first, last = known[low][0].place, known[high][0].place

        def value_at(distance: float) -> float:
            if distance not in known:
                guess = first + (last - first) * (distance - low) / (high - low)
                spot = self.corrected(guess, origin.tangent, origin.scales)
                if spot is None or not math.isfinite(value := test(spot)):
                    raise _LostError
                known[distance] = spot, value
            return known[distance][1]

        with suppress(_LostError):  # the matrix may be singular at the root itself
            brentq(value_at, low, high, xtol=1e-7 * LONGEST, maxiter=25, disp=False)
        spot, value = min(known.values(), key=lambda one: abs(one[1]))
        share = abs(value) / (abs(ends[0][1] - ends[1][1]) or 1)
        if share > _PASSES:
            return None
        # Where another curve crosses, the tangent of the root itself may be that one's.
        part = (self.distance(origin, spot) - low) / (high - low)
        tangent = (1 - part) * known[low][0].tangent + part * known[high][0].tangent
        spot = replace(spot, tangent=tangent / self.length(tangent, spot.scales))
        return spot, (share * (high - low) + _CONVERGED) / STRETCH

    def root_near(self, origin: CurvePoint, test: Test, reach: float) -> tuple[CurvePoint, float] | None:
        """The same for a root that is not bracketed, by secants within a distance of ``reach``."""
        before, at, distance = (origin, test(origin)), 0.0, math.copysign(1e-3, (0.5 - origin.q) * origin.tangent[-1])
        for _ in range(8):
            spot = self.ahead(origin, distance)
            if spot is None or not math.isfinite((value := test(spot)) + before[1]) or value == before[1]:
                return None
            if value * before[1] <= 0:
                return self.root(origin, test, before, (spot, value))
            move = 1.2 * value * (at - distance) / (value - before[1])  # a little too far, so as to bracket it
            before, at, distance = (spot, value), distance, float(np.clip(distance + move, -reach, reach))
            if distance == at:
                return None
        return None
