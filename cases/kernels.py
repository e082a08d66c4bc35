"""``[[jump]]`` and ``[nearby]``; and a kernel, which is a formula in the distance, as a distribution of distances."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from popfem.cases.fields import FormulaField, Names, Table, about
from popfem.cases.formulas import Formula

_KERNEL = "A formula in `distance`, which popfem scales to integrate to 1 over the line or the plane."
_E_FOLDS, _PANEL = (-90, 230), 0.02  # the logarithms of the distances that are sampled, and the width of a panel
_MOST_JUMPS = 20
_ENDS, _UNSEEN = 10, 1e-4  # the e-folds at either end, and the share of a finite integral that may lie in them


class Jump(Table):
    """Individuals leave, and land at a distance, across lakes and barriers. Those who land outside are lost."""

    rate: FormulaField = about("The jumps per head and time.")
    kernel: FormulaField = about(_KERNEL)
    to: FormulaField | None = about("A weight or a test for the landing place. With it, nobody is lost.", None)
    species: Names = about("Those that jump. Default: all.", ())


class Nearby(Table):
    """The kernel's integral over the density within the domain, which formulas may use by this NAME."""

    kernel: FormulaField = about(_KERNEL)
    of: str | None = about("The species that it counts, or with ages a total. Default: everyone.", None)


def is_kernel(key: str) -> bool:
    """Whether a dotted key is that of a kernel."""
    parts = key.split(".")
    return len(parts) == 3 and (parts[0], parts[2]) in {("jump", "kernel"), ("nearby", "kernel"), ("event", "spread")}


class Kernel:
    """A formula on the line or in the plane, before it is scaled."""

    def __init__(self, formula: Formula, parameters: Mapping[str, Any], dimension: int, breaks: Any = ()) -> None:
        """Its integrals heed any ``breaks``, which are distances."""
        self._formula, self._parameters, self._dimension, self._breaks = formula, parameters, dimension, breaks

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        """Its values. One that overflows on its way to 0 is 0."""
        values = np.broadcast_to(self._formula({**self._parameters, "distance": distances}), distances.shape)
        return np.where(np.isnan(values) & (np.abs(np.log(distances)) > 12), 0, values)

    @cached_property
    def edges(self) -> np.ndarray:
        """The distances at which it may jump."""
        found, distances = [], np.exp(np.arange(*_E_FOLDS, _PANEL))
        for switch in (Formula("", one) for one in self._formula.switches):

            def side(at: np.ndarray, switch: Formula = switch) -> np.ndarray:
                return np.broadcast_to(switch({**self._parameters, "distance": at}) > 0, at.shape)

            before = np.flatnonzero(np.diff(side(distances)))[:_MOST_JUMPS]
            low, high = distances[before], distances[before + 1]
            for _ in range(45):
                is_past = side(middle := (low + high) / 2) != side(low)
                low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
            found += low.tolist()
        return np.array(found)

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's, in the logarithm of the distance, which suits any units, a pole at 0 and a fat tail."""
        ends = np.union1d(np.arange(*_E_FOLDS, _PANEL), np.log(np.r_[self._breaks, self.edges]))
        points, weights = np.polynomial.legendre.leggauss(3)
        halves = np.diff(ends)[:, None] / 2
        distances = np.exp(ends[:-1, None] + halves * (points + 1))
        return distances.ravel(), (distances * weights * halves).ravel()

    @cached_property
    def _rings(self) -> np.ndarray:
        distances, weights = self._rule
        with np.errstate(all="ignore"):
            return np.asarray(self(distances) * weights * (2 * np.pi * distances if self._dimension == 2 else 2))

    def fault(self) -> str:
        """Why it is no kernel, or nothing."""
        distances, rings = self._rule[0], self._rings
        for index in np.flatnonzero(~(rings >= 0))[:1]:
            what = "negative" if rings[index] < 0 else "not a number"
            return f"is {what} at a distance of {distances[index]:.3g}. Correct it, or write max(0, …)."
        if not (whole := rings.sum()):
            return "is 0 at every distance. Correct it."
        ends = round(3 * _ENDS / _PANEL)
        if not (np.isfinite(whole) and max(rings[:ends].sum(), rings[-ends:].sum()) <= _UNSEEN * whole):
            where, power = ("the plane", "distance²") if self._dimension == 2 else ("the line", "distance")
            return (
                f"has no finite integral over {where}. It must fall faster than 1/{power} far off, and slower near 0."
            )
        return ""

    def reach(self, share: float) -> float:
        """The distance beyond which this share lands."""
        beyond = np.cumsum(self._rings[::-1])
        return float(self._rule[0][::-1][np.searchsorted(beyond, share * beyond[-1])])

    def outside(self, half_widths: np.ndarray) -> float:
        """Its integral outside an interval or a rectangle round 0."""
        breaks = np.r_[
            np.outer(half_widths, np.r_[1, 1 + 0.5 ** np.arange(4, 24)]).ravel(), np.linalg.norm(half_widths)
        ]
        closer = Kernel(self._formula, self._parameters, self._dimension, breaks)
        ratios = np.minimum(half_widths[:, None] / closer._rule[0], 1)
        shares = ratios[0] < 1 if self._dimension == 1 else np.minimum(np.arccos(ratios).sum(axis=0) * 2 / np.pi, 1)
        return float(closer._rings @ shares)
