"""The course of formulas along time or age: where they jump, bend and peak, however briefly. No DOLFINx is needed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from popfem.cases.enclosures import enclose
from popfem.cases.formulas import Formula
from popfem.cases.syntax import Call, Node
from popfem.elements.polynomials import legendre
from popfem.elements.rules import quadrature
from popfem.meshes.contours import crossings
from popfem.meshes.quadrature import gauss_on

_FIRST_SAMPLES, _MOST_SAMPLES = 2049, 1_000_000
_MOST_HALVINGS = 30
_UNFOLLOWED, _MISCOUNTED = 0.05, 1e-6  # of a formula's integral


@dataclass(frozen=True)
class Kinks:
    """Stands among formulas for something that is linear between these times, as a raster is between its frames."""

    times: tuple[float, ...]
    names: frozenset[str] = frozenset("t")


@dataclass(frozen=True)
class Course:
    """Those parts of some formulas that depend on one variable alone, as it goes from ``start`` to ``end``."""

    parts: list[Formula]
    values: Mapping[str, float]
    variable: str
    start: float
    end: float
    kinks: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, rates: Iterable[object], parameters: Mapping[str, float], variable: str, start: float, end: float
    ) -> "Course":
        """Python functions and tables cannot be looked into, and are left out."""
        rates = list(rates)
        kinks = tuple(sorted({time for rate in rates if isinstance(rate, Kinks) for time in rate.times}))
        parts = [part for rate in rates if isinstance(rate, Formula) for part in rate.parts_in({variable}, parameters)]
        return cls(list(dict.fromkeys(parts)), parameters, variable, start, end, kinks)

    def jumps(self) -> list[float]:
        """Where a test or a sign changes."""
        return self._zeros([node for part in self.parts for node in part.breaks])

    def landmarks(self) -> np.ndarray:
        """Every kink, peak and trough, in order. Between them and the jumps, each part is smooth and monotone."""
        kinks = self._zeros([node for part in self.parts for node in part.turning_on("abs", "min", "max")])
        return np.unique(np.concatenate([kinks, self.kinks, *map(self._turns, self.parts)]))

    def unfollowed(self, cuts: np.ndarray, degree: int = 1) -> float | None:
        """A place where a part is far from a polynomial between these cuts, if that is so for much of its integral."""
        cuts = np.union1d(cuts, [self.start, self.end])
        middles, halves, points = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2, quadrature("gauss", degree + 1)[0]
        within = np.array([time for time in self.kinks if np.abs(cuts - time).min() > 1e-6 * halves.max()])
        if len(crowded := np.flatnonzero(np.diff(np.searchsorted(cuts, within)) == 0)):  # two kinks between two cuts
            return float(within[crowded[0]])
        for part in self.parts:
            samples, values = self._sampled(part)
            if not np.isfinite(values).all():
                continue
            places, widths = (samples[1:] + samples[:-1]) / 2, np.diff(samples)
            spans, span = np.unique(np.searchsorted(cuts, places) - 1, return_inverse=True)
            at_points = self._at(part, middles[spans] + points[:, None] * halves[spans])
            coefficients = np.linalg.solve(legendre(degree, points), at_points).T[span]
            followed = (legendre(degree, (places - middles[spans][span]) / halves[spans][span]) * coefficients).sum(1)
            values = self._at(part, places)
            gaps = np.bincount(span, widths * np.abs(values - followed))
            if gaps.sum() > _UNFOLLOWED * widths @ np.abs(values):
                return float(middles[spans[gaps.argmax()]])
        return None

    def resolving(self, cuts: np.ndarray, count: int) -> np.ndarray:
        """These cuts, halved until a Gauss rule of ``count`` points, cut at the jumps too, integrates every part."""

        def integrals(part: Formula, edges: np.ndarray) -> np.ndarray:
            places, weights = gauss_on(edges, count)
            return np.asarray((weights * np.nan_to_num(self._at(part, places), posinf=0, neginf=0)).sum(axis=1))

        jumps = self.jumps()
        for part in self.parts:
            samples = self._sampled(part)[0]
            for _ in range(_MOST_HALVINGS):
                finest = np.union1d(samples, pieces := np.union1d(cuts, jumps))
                exact = np.add.reduceat(integrals(part, finest), np.searchsorted(finest, pieces[:-1]))
                wrong = np.abs(integrals(part, pieces) - exact) > _MISCOUNTED * np.abs(exact).sum()
                if not wrong.any():
                    break
                cuts = np.union1d(cuts, (pieces[:-1] + pieces[1:])[wrong] / 2)
        return cuts

    def _at(self, part: Formula, places: np.ndarray) -> np.ndarray:
        return part({**self.values, self.variable: places})

    def _zeros(self, nodes: list[Node]) -> list[float]:
        tests, span = [Formula("", Call(">", (node, 0.0))) for node in dict.fromkeys(nodes)], self.end - self.start
        found = crossings(tests, self.values, lambda s: self.start + span * s[:, None], self.variable)
        return [self.start + span * fraction for fraction in found]

    def _sampled(self, part: Formula) -> tuple[np.ndarray, np.ndarray]:
        """Places so close that the part does little between them, and its values there."""
        samples = np.linspace(self.start, self.end, _FIRST_SAMPLES)
        values = self._at(part, samples)
        for _ in range(10):
            low, high = enclose(part.tree, self.values, {self.variable: (samples[:-1], samples[1:])})
            finite = np.nan_to_num(values, posinf=0, neginf=0)
            scale = max(np.ptp(finite), 1e-3 * np.abs(finite).max())
            with np.errstate(all="ignore"):
                wide = np.flatnonzero(high - low > np.minimum(np.abs(np.diff(finite)) + 1e-3 * scale, 0.05 * scale))
            if not 0 < 3 * len(wide) < _MOST_SAMPLES - len(samples):
                break
            samples = np.union1d(samples, np.linspace(samples[wide], samples[wide + 1], 5)[1:-1])
            values = self._at(part, samples)
        return samples, values

    def _turns(self, part: Formula) -> np.ndarray:
        samples, values = self._sampled(part)
        samples, values = samples[np.isfinite(values)], values[np.isfinite(values)]
        rises = np.diff(values)
        moving = np.flatnonzero(np.abs(rises) > 1e-12 * np.abs(values).max(initial=0))
        turning = np.flatnonzero(np.diff(np.sign(rises[moving])))
        low, high, sense = samples[moving[turning]], samples[moving[turning + 1] + 1], np.sign(rises[moving[turning]])
        for _ in range(40 if len(turning) else 0):  # ternary search, which ends in the middle of a plateau
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            gain = sense * (self._at(part, right) - self._at(part, left))
            low, high = np.where(gain < 0, low, left), np.where(gain > 0, high, right)
        return np.asarray((low + high) / 2)
