"""The rightmost root of a characteristic equation with distributed delays, by the argument principle and Newton."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_PADDING = 16  # points along a line, in the distance between two roots that the longest delay can set
_AROUND = 120  # points on each of the other sides of a contour
_LARGEST = 1e7  # times the kernel: terms so large would cancel to rounding


@dataclass(frozen=True)
class Characteristic:
    """det ``matrix``(s, Σₘ ``kernel``[m] exp(−s m ``lag``)), for arrays of s. It is real on the real axis.

    It counts only where the lag resolves it: where neither part of s is over 1/lag.
    """

    kernel: np.ndarray
    lag: float
    matrix: Callable[[np.ndarray, np.ndarray], np.ndarray]

    @cached_property
    def _delays(self) -> np.ndarray:
        return self.lag * np.arange(len(self.kernel))

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.linalg.det(self.matrix(s, np.tensordot(np.exp(-np.outer(s, self._delays)), self.kernel, 1)))
        )

    def _along(self, real: float) -> tuple[np.ndarray, np.ndarray]:
        """Close points upward from the real axis, and the values there."""
        count = _PADDING * 2 ** len(self.kernel).bit_length()
        discounted = self.kernel * np.exp(-real * self._delays)[:, None, None]
        sums = np.fft.rfft(discounted, count, axis=0)[: int(count / (2 * np.pi))]
        s = real + 2j * np.pi * np.arange(len(sums)) / (count * self.lag)
        return s, np.linalg.det(self.matrix(s, sums))

    def _has_roots_beyond(self, real: float) -> bool:
        s, values = self._along(real)
        span, edge = self._delays[-1], 1 / self.lag
        top = real + np.expm1(np.linspace(0, np.log1p((edge - real) * span), _AROUND)) / span + 1j * s[-1].imag
        values = np.r_[values, self(np.r_[top, np.linspace(top[-1], edge, _AROUND // 4)])]
        return bool(np.angle(values[1:] / values[:-1]).sum() < -np.pi / 2)

    def rightmost_root(self) -> complex | None:
        """None if it is not resolved, or lies so far to the left that rounding hides it."""
        span, sizes = self._delays[-1], np.abs(self.kernel).max(axis=(1, 2))
        if not (np.isfinite(sizes).all() and sizes.any()):
            return None
        leftmost = max((np.log(sizes[1:] / sizes.max() / _LARGEST + 1e-300) / self._delays[1:]).max(), -600 / span)
        low, high = -1 / span, 1 / self.lag
        while not self._has_roots_beyond(low):
            if low <= leftmost:
                return None
            low, high = max(2 * low, leftmost), low
        while high - low > 0.02 / span:
            middle = np.sinh((np.arcsinh(low * span) + np.arcsinh(high * span)) / 2) / span
            low, high = (middle, high) if self._has_roots_beyond(middle) else (low, middle)
        s, values = self._along(low)
        nearest = s[np.argsort(np.abs(values) / (np.abs(np.gradient(values)) + 1e-300))[: 3 * _PADDING : 4]]
        for _ in range(40):  # enough for a double root, at which each step only halves the error
            here, ahead = self(nearest), self(nearest + (nudge := 1e-7 / span))
            nearest = nearest - (move := np.nan_to_num(here * nudge / (ahead - here)))
            is_near = np.abs(nearest.real - low) * span < 0.2
            if (np.abs(move[is_near]) * span < 1e-7).all() and is_near.any():
                break
        roots = nearest[(np.abs(move) * span < 1e-5) & is_near]
        return max((complex(one.real, abs(one.imag)) for one in roots), key=lambda one: one.real, default=None)
