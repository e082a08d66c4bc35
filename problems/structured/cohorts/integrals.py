"""Integrals of the density over age, weighted by a rate: at one time, or as polynomials in time over a step."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from popfem.cases.schedules import Schedule
from popfem.elements.polynomials import legendre
from popfem.problems.structured.cohorts.integrating_factor import IntegratingFactor
from popfem.problems.structured.cohorts.lattice import Lattice, Points, as_matrix
from popfem.problems.structured.cohorts.vital import Index, LocalRate, Piece, Totals
from popfem.runtime.arrays import keeping_last
from popfem.runtime.recent import Recent

_MOST_POINTS = 24  # in each direction, however steep the integrating factor
_CHUNK = 300_000  # values at a time, so that they stay in the cache

#: The points of an integral in some cohorts, given how many Gauss points to take.
type Layout = Callable[[np.ndarray, int], Points]


def in_time(degree: int, times: np.ndarray) -> np.ndarray:
    """What to weigh a function by, at these shares of a step, to get its Legendre coefficients: (degree + 1, times)."""
    return np.asarray((2 * np.arange(degree + 1) + 1)[:, None] * legendre(degree, 2 * times - 1).T)


def brood_sizes(table: Schedule, ages: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The size of the brood that is nearest to each age, at each time."""
    period = np.maximum(np.searchsorted(table.times, times, side="right") - 1, 0)
    return np.asarray(table.broods[period, np.abs(ages[:, None] - table.brood_ages).argmin(axis=1)])


def has_broods(piece: Piece) -> bool:
    """Whether a fertility is a table of broods."""
    return isinstance(piece.given, Schedule) and len(piece.given.brood_ages) > 0


@dataclass(eq=False)
class Rule:
    """Points at some ages and at some times since a step began, and a row of weights for each number wanted.

    ``basis`` takes the values at the nodes that are listed in ``nodes`` to those at the points.
    """

    ages: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    basis: sparse.csr_array
    nodes: slice
    _on_nodes: dict[Piece | None, np.ndarray] = field(default_factory=dict)

    def on_nodes(self, piece: Piece | None = None, start: float = 0.0) -> np.ndarray:
        """The weights of the nodes in the integral of the density, times a uniform rate if one is given."""
        if piece not in self._on_nodes or (piece and "t" in piece.names):
            rate: np.ndarray | float = 1.0
            if piece and has_broods(piece):
                rate = brood_sizes(piece.given, self.ages, start + self.times)  # type: ignore[arg-type]
            elif piece:
                rate = piece(self.ages, start + self.times)[:, 0]
            self._on_nodes[piece] = (self.weights * rate) @ self.basis
        return self._on_nodes[piece]

    def apply(
        self, piece: Piece, values: np.ndarray, start: float, totals: Totals, kept: np.ndarray | None = None
    ) -> np.ndarray:
        """The integrals at a piece's sites, from all values (nodes, sites), or from those flagged as ``kept``."""
        values, flags = values[self.nodes][:, piece.index], 1.0 if kept is None else kept[self.nodes]
        if piece.is_uniform:
            return np.asarray((self.on_nodes(piece, start) * flags) @ values)
        values, found = np.ascontiguousarray(values if kept is None else values * kept[self.nodes, None]), 0.0
        size = max(_CHUNK // max(values.shape[1], 1), 16)
        for first in range(0, max(len(self.ages), 1), size):
            some = slice(first, first + size)
            basis = self.basis if size >= len(self.ages) else self.basis[some]
            found = found + self.weights[:, some] @ (
                piece(self.ages[some], start + self.times[some], totals) * (basis @ values)
            )
        return np.asarray(found)


def rule_of(lattice: Lattice, points: Points, factor: IntegratingFactor | None, weights: np.ndarray) -> Rule:
    """The rule with these rows of weights at points of the lattice. Any ``factor`` must cover their cohorts."""
    cohorts, size = points.cohorts, lattice.cohort_nodes
    nodes, values = lattice.basis(points)
    if factor:
        rows, (along, across) = np.searchsorted(factor.cohorts, cohorts), np.divmod(np.arange(size), lattice.degree + 1)
        at_nodes = factor(np.arange(len(factor.cohorts))[:, None], lattice.nodes[across], lattice.nodes[along])
        at_points = factor(rows, points.ages - points.times - cohorts + 1, points.times)
        values = values * np.exp(at_nodes[rows[:, None], nodes] - at_points[:, None])
    first, last = (int(cohorts.min()), int(cohorts.max()) + 1) if len(cohorts) else (0, 0)
    basis = as_matrix(nodes + size * (cohorts - first)[:, None], values, size * (last - first))
    return Rule(
        lattice.step * points.ages, lattice.step * points.times, weights, basis, slice(size * first, size * last)
    )


class Integrals:
    """Makes the rules of a lattice, and keeps those in use. Cohorts with an integrating factor have their own."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self.memory = lattice, Recent()
        #: The newborn, the others, and both.
        self.young, self.old, self.all = (
            np.arange(*ends) for ends in ((1,), (1, lattice.classes + 1), (lattice.classes + 1,))
        )

    def _rules(
        self,
        key: Hashable,
        layout: Layout,
        weigh: Callable[[Points], np.ndarray],
        cohorts: np.ndarray,
        factor: IntegratingFactor | None,
        count: int,
    ) -> Iterator[tuple[Rule, np.ndarray | None]]:
        """Rules that together cover these consecutive cohorts, each with the flags of the nodes that it is for."""
        lattice = self._lattice

        def made(cohorts: np.ndarray, factor: IntegratingFactor | None, count: int) -> Rule:
            points = layout(cohorts, count)
            return rule_of(lattice, points, factor, weigh(points))

        kept, shaped = None, 0
        if factor and (inside := (cohorts[0] <= factor.cohorts) & (factor.cohorts <= cohorts[-1])).any():
            own, shaped = factor.keeping(inside), inside.sum()
            more = min(lattice.degree + 3 + math.ceil(1.3 * math.sqrt(own.spreads.max())), max(_MOST_POINTS, count))
            yield self.memory.get((key, own.key), lambda: made(own.cohorts, own, more)), None
            kept = np.ones((lattice.classes + 1, lattice.cohort_nodes))
            kept[own.cohorts] = 0
        if shaped < len(cohorts):
            plain = self.memory.get((key, cohorts[0], cohorts[-1], count), lambda: made(cohorts, None, count))
            yield plain, None if kept is None else kept.ravel()

    def _sum(
        self,
        rate: LocalRate,
        rules: Callable[[Piece, int], Iterator[tuple[Rule, np.ndarray | None]]],
        rows: int,
        values: np.ndarray,
        start: float,
        totals: Totals,
    ) -> np.ndarray:
        flat = keeping_last(values)
        parts: list[tuple[Index, Any]] = []
        for piece in rate:
            # A uniform rate goes into the weights of the nodes, so further points cost nothing.
            count = self._lattice.degree + (3 if piece.is_uniform else 1)
            parts.append(
                (piece.index, sum(rule.apply(piece, flat, start, totals, kept) for rule, kept in rules(piece, count)))
            )
        return rate.joined(parts, rows)

    def _brood_ages(self, piece: Piece) -> np.ndarray:
        ages = piece.given.brood_ages / self._lattice.step  # type: ignore[union-attr]
        return np.asarray(ages[ages < min(self._lattice.cells, piece.end / self._lattice.step) + 1e-7])

    def over_step(
        self,
        rate: LocalRate,
        cohorts: np.ndarray,
        values: np.ndarray,
        factor: IntegratingFactor,
        start: float,
        cuts: np.ndarray,
        totals: Totals,
    ) -> np.ndarray:
        """∫ rate·u da over some cohorts, as Legendre coefficients in time. The ``cuts`` run from 0 to 1."""
        lattice = self._lattice

        def rules(piece: Piece, count: int) -> Iterator[tuple[Rule, np.ndarray | None]]:
            is_brood = has_broods(piece)

            def layout(cohorts: np.ndarray, count: int) -> Points:
                if is_brood:
                    return lattice.lines(cohorts, count, self._brood_ages(piece), cuts)
                return lattice.area(cohorts, count, cuts)

            def weigh(points: Points) -> np.ndarray:
                return in_time(lattice.degree, points.times) * points.weights * (1 if is_brood else lattice.step)

            return self._rules(("step", is_brood and piece, cuts.tobytes()), layout, weigh, cohorts, factor, count)

        return self._sum(rate, rules, lattice.degree + 1, values, start, totals)

    def at_time(
        self, rate: LocalRate, values: np.ndarray, factor: IntegratingFactor, start: float, time: float, totals: Totals
    ) -> np.ndarray:
        """∫ rate·u da at this share of the step."""

        return np.asarray(self._sum(rate, partial(self._at_time, factor, time), 1, values, start, totals)[0])

    def weights_at_start(self, rate: LocalRate, factor: IntegratingFactor, start: float, totals: Totals) -> np.ndarray:
        """Those of the values of a step in ∫ rate·u da as it begins, with their axes."""
        lattice = self._lattice
        found = np.zeros(((lattice.classes + 1) * lattice.cohort_nodes, rate.count))
        for piece in rate:
            for rule, kept in self._at_time(factor, 0.0, piece, lattice.degree + 3):
                if piece.is_uniform:
                    own = rule.on_nodes(piece, start).T
                else:
                    own = rule.basis.T @ (rule.weights.T * piece(rule.ages, start + rule.times, totals))
                found[rule.nodes, piece.index] += own if kept is None else own * kept[rule.nodes, None]
        return found.reshape(-1, lattice.degree + 1, lattice.degree + 1, rate.count)

    def _at_time(
        self, factor: IntegratingFactor, time: float, piece: Piece, count: int
    ) -> Iterator[tuple[Rule, np.ndarray | None]]:
        if not has_broods(piece):
            return self._section(factor, time, (0.0, math.inf), count)
        points = Points.of(self._brood_ages(piece) - 1e-9, time, 1.0)
        return self._rules((piece, time), lambda some, _: points.within(some), _own_weights, self.all, factor, 0)

    def _section(
        self, factor: IntegratingFactor | None, time: float, band: tuple[float, float], count: int
    ) -> Iterator[tuple[Rule, np.ndarray | None]]:
        lattice = self._lattice

        def weigh(points: Points) -> np.ndarray:
            return (lattice.step * points.weights * (band[0] < points.ages) * (points.ages < band[1]))[None]

        def layout(cohorts: np.ndarray, count: int) -> Points:
            return lattice.section(cohorts, count, time, tuple(age for age in band if age < math.inf))

        return self._rules(("section", time, band), layout, weigh, self.all, factor, count)

    def _on_nodes(self, rules: Iterator[tuple[Rule, np.ndarray | None]]) -> np.ndarray:
        lattice = self._lattice
        found = np.zeros((lattice.classes + 1) * lattice.cohort_nodes)
        for rule, kept in rules:
            found[rule.nodes] += rule.on_nodes()[0] * (1 if kept is None else kept[rule.nodes])
        return found.reshape(-1, lattice.degree + 1, lattice.degree + 1)

    def alive(
        self, factor: IntegratingFactor | None, time: float, band: tuple[float, float] = (0.0, math.inf)
    ) -> np.ndarray:
        """The weights of the nodes in the number between two ages, at this share of the step. Ages count steps."""
        return self._on_nodes(self._section(factor, time, band, self._lattice.degree + 3))

    def aged_out(self, factor: IntegratingFactor | None, time: float) -> np.ndarray:
        """Their weights in the number that has left through the last age, from the beginning of the step until then."""
        lattice = self._lattice
        if lattice.is_open:
            return self._on_nodes(iter(()))

        def layout(cohorts: np.ndarray, count: int) -> Points:
            return lattice.lines(cohorts, count, np.array([float(lattice.cells)]), np.array([0, time]))

        rules = self._rules(("out", time), layout, _own_weights, self.all[-1:], factor, lattice.degree + 1)
        return lattice.step * self._on_nodes(rules)

    def densities(
        self, values: np.ndarray, factor: IntegratingFactor, ages: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """u at points of the step, whose ages and times count steps: (points, sites)."""
        lattice, flat = self._lattice, keeping_last(values)
        points, found = Points.of(ages, times, 1.0), np.empty((len(ages), values.shape[-1]), values.dtype)
        is_shaped = np.isin(points.cohorts, factor.cohorts)

        def at(some: Points, factor: IntegratingFactor | None) -> np.ndarray:
            key = ("densities", some.ages.tobytes(), some.times.tobytes(), factor and factor.key)
            rule = self.memory.get(key, lambda: rule_of(lattice, some, factor, np.zeros(0)))
            return np.asarray(rule.basis @ flat[rule.nodes])

        for chosen, own in ((~is_shaped, None), (is_shaped, factor)):
            if chosen.any():
                found[chosen] = at(Points.of(ages[chosen], times[chosen], 1.0), own)
        return found


def _own_weights(points: Points) -> np.ndarray:
    return points.weights[None]
