"""The adjoint of cohorts along their characteristics. Every method is collective.

    −z_t − z_a = (movement)* z − μ z + ζ β + Σ η · weight + j_u,    z = 0 at the last age,    ζ = z(0).

It is carried by the cohorts' own propagators, transposed. ζ and η are constant over a life at rest, and in time over
each sub-step, which gives order 2. Arrays of z have a row for each age of a level.
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from popfem.problems.spatial.adjoint.lagrangian import Gradient
from popfem.problems.structured.cohorts.adjoint.lagrangian import Lagrangian
from popfem.problems.structured.cohorts.adjoint.levels import INSIDE, Leg, Level, Tape
from popfem.problems.structured.cohorts.events import Event
from popfem.problems.structured.cohorts.integrals import brood_sizes, has_broods
from popfem.problems.structured.cohorts.propagation import Propagation, Segments, Supply, Transport
from popfem.problems.structured.cohorts.vital import Totals
from popfem.runtime.errors import SolverError
from popfem.runtime.progress import report
from popfem.solvers.anderson import fixed_point


class Backwards:
    """The adjoint of a Lagrangian. It leaves in ``newborn`` the last z that it found at the age 0."""

    def __init__(self, lagrangian: Lagrangian, tolerance: float) -> None:
        """In each sub-step, ζ and η are iterated to this relative ``tolerance``."""
        self._tolerance, self._trend = tolerance, np.zeros(())
        self.lagrangian, self._population, self._medium = lagrangian, lagrangian.population, lagrangian.medium
        self._lattice, self._sites = self._population.lattice, self._population.sites
        self.newborn, self._worth = (
            np.zeros(self._sites.count),
            np.zeros((len(lagrangian.names) + 1, self._sites.count)),
        )

    def _transport(self, gains: Supply) -> Transport:
        population, movement = self._population, self._medium.movement
        population.mortality.memory.next_round()
        if movement:
            movement.next_round()
        supplies = {"source": lambda *clocks: self._medium.weights * gains(*clocks)}
        return Transport(population.mortality, supplies, movement, self._sites, self._lattice, population.time_breaks)

    def _broods(
        self, transport: Transport, paths: Segments, widths: np.ndarray, totals: Totals, births: np.ndarray, rate: float
    ) -> np.ndarray:
        """What the broods add at the younger end of each path, given ζ and a rate of discount.

        A path stands for those whose ages lie within its width, of whom only a share may pass the age of a brood.
        """
        found, slack = np.zeros((len(paths), self._sites.count)), 2 * INSIDE * self._lattice.step
        middles, widths = (paths.ages + slack * (widths == 0))[:, None], np.maximum(widths, slack / 10)[:, None]
        for piece in filter(has_broods, self._population.fertility):
            table: Any = piece.given
            ages = table.brood_ages[table.brood_ages < piece.end + slack]
            low, high = (
                np.maximum(middles - widths / 2, ages - paths.lengths[:, None]),
                np.minimum(middles + widths / 2, ages),
            )
            rows, broods = passing = np.nonzero((shares := (high - low) / widths) > 10 * INSIDE)
            if len(rows):
                young, values = (low + high)[passing] / 2, np.zeros((len(rows), self._sites.count))
                parts = replace(paths[rows], ages=young, lengths=ages[broods] - young)
                sizes = shares[passing] * brood_sizes(table, ages[broods], parts.times + parts.lengths - slack)
                worth = (self._medium.weights * births)[piece.index]
                values[:, piece.index] = np.outer(sizes * np.exp(-rate * ages[broods]), worth)
                np.add.at(found, rows, _carried(transport.propagation(parts, totals, supplied=False), values))
        return found

    def _worth_of(self, levels: list[Level], each: list[np.ndarray], births: np.ndarray, share: float) -> np.ndarray:
        """The mean η of some levels, each with its z; and then ζ."""
        worth, of = np.vstack([np.zeros((len(levels[0].totals.names), len(births))), births]), self.lagrangian
        found = [
            of.by_totals(partial(of.running, z, worth, share), level, self._medium.by_totals(level, z))
            for level, z in zip(levels, each, strict=True)
        ]
        return np.vstack([np.mean(found, axis=0), births])

    def life(
        self, level: Level, worth: np.ndarray, share: float, discount: float = 0.0, divisor: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """z at rest under this worth, and the worth that it gives. Deaths are raised by a ``discount``."""
        lattice, of, weights = self._lattice, self.lagrangian, self._medium.weights

        def gains(ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
            return np.asarray(of.per_head(worth, share, ages, times, totals) * np.exp(-discount * ages[:, None]))

        ends, transport = np.r_[0, level.nodes[0], lattice.last][::-1], self._transport(gains)
        stretches = Segments(ends[1:], np.full(len(ends) - 1, level.time), -np.diff(ends), backwards=True)
        z = np.zeros((len(ends), self._sites.count))
        if lattice.is_open:
            beyond = Segments(ends[:1], stretches.times[:1], np.array([lattice.step]), backwards=True)
            inflow = weights * of.per_head(worth, share, *beyond.at(np.array([0.5])), level.totals)[0]
            z[0] = transport.settled(inflow, beyond, level.totals, discount) * np.exp(-discount * lattice.last)
        propagation = transport.propagation(stretches, level.totals)
        each = self._broods(transport, stretches, 0 * stretches.ages, level.totals, worth[-1], discount)
        for index, broods in enumerate(each):
            z[index + 1] = _carried(propagation, z[index : index + 1].copy(), index)[0] + broods
        z *= np.exp(discount * ends)[:, None] / weights
        self.newborn, z = z[-1], z[::-1][1 : 1 + len(level.ages)]
        births = self._population.born(self.newborn, transposed=True) / divisor + share * of.goal.births
        return z, self._worth_of([level], [z], births, share)

    def gradient(self, level: Level, z: np.ndarray, worth: np.ndarray, share: float) -> Gradient:
        """That of each unit of time at a level, with the figure's gain in it."""
        of = self.lagrangian
        found = of.gradient(partial(of.running, z, worth, share), level)
        found += self._medium.gradient(level, z, of.per_head(worth, share, *level.clocks))
        return replace(found + of.losses(z, worth, share, level), value=of.figure(level) if share else 0.0)

    def _step(self, earlier: Level, later: Level, length: float, z: np.ndarray) -> np.ndarray:
        """z at a level from that at the next. A sub-step that is cut short starts between two nodes."""
        lattice, of, (ages, widths) = self._lattice, self.lagrangian, later.nodes
        count, part, share = len(ages), min(length / widths[0], 1.0), float(of.goal.over_time)
        older = np.r_[z[1:count], z[count : count + 1] if lattice.is_open else 0 * z[:1]]
        # The last row is the characteristic that reaches the age 0 halfway through.
        start = np.r_[(1 - part) * z[:count] + part * older, z[count:], z[:1]] * self._medium.weights
        young, times = np.r_[earlier.ages, 0], earlier.time + np.r_[np.zeros(len(z)), length / 2]
        paths, found = Segments(young, times, np.r_[np.full(len(z), length), length / 2], True), np.zeros(start.shape)
        lengths = paths.lengths if lattice.is_open else np.minimum(paths.lengths, lattice.last - young)
        stretches = replace(paths, lengths=lengths)[alive := np.flatnonzero(lengths > 2 * INSIDE * length)]
        widths = np.pad(widths, (0, len(young) - count))
        first, last = earlier.totals.coefficients, later.totals.coefficients
        totals = Totals(later.totals.names, np.hstack([last + first, last - first]) / 2, earlier.time, length)

        def update(worth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            transport = self._transport(partial(of.per_head, worth, share))
            found[:] = self._broods(transport, paths, widths, totals, worth[-1], 0.0)
            found[alive] += _carried(transport.propagation(stretches, totals), start[alive])
            found[:] /= self._medium.weights
            births = self._population.born(found[-1], transposed=True)
            self._worth = self._worth_of([earlier, later], [found[:-1], z], births, share)
            return self._worth, self._sites.peaks(self._worth)

        if not fixed_point(update, (before := self._worth) + self._trend, self._tolerance, self._sites.gather):
            raise SolverError(f"The adjoint does not settle at t = {earlier.time:g}. Use more age.cells.")
        self.newborn, self._trend = found[-1], (self._worth - before) * (part > 0.99)
        return found[:-1]

    def _through_leg(self, leg: Leg, z: np.ndarray, measures: bool) -> tuple[np.ndarray, Gradient]:
        """z at its start, and the gradient over it if that ``measures``."""
        each, worths, found = [z], list[np.ndarray](), Gradient()
        for (earlier, later), length in reversed(list(zip(itertools.pairwise(leg.levels), leg.lengths, strict=True))):
            each.insert(0, self._step(earlier, later, length, each[0]))
            worths.insert(0, self._worth)
        for level, z, weights in zip(leg.levels, each, leg.weights, strict=True):
            if measures and (duration := weights.sum()):
                worth = np.average(worths, axis=0, weights=weights)
                own = self.gradient(level, z, worth, float(self.lagrangian.goal.over_time))
                found += own.scaled(duration, own.value * duration)
        return each[0], found

    def _through_event(
        self, event: Event, before: Level, after: Level, z: np.ndarray, measures: bool
    ) -> tuple[np.ndarray, Gradient]:
        """The released, and those born in it, are found again by their exact ages."""
        lattice, z = self._lattice, self._medium.spread(event.index, z)
        count = len(before.nodes[0]) + lattice.is_open

        def at(age: float) -> np.ndarray:
            rows = count + np.flatnonzero(np.abs(after.ages[count:] - age) < 3 * INSIDE * lattice.step)
            return np.asarray(z[rows[0]] if len(rows) else z[count - 1] * lattice.is_open)

        kept, newborn = np.vstack([z[:count], *map(at, before.ages[count:])]), self._population.born(at(0.0), True)
        return self.lagrangian.through(partial(self.lagrangian.of_event, event, kept, newborn), before, measures)

    def run(self, tape: Tape, z: np.ndarray, measures: bool = True) -> tuple[np.ndarray, Gradient]:
        """z at the start of a tape and the gradient through it, given z just after its end."""
        of, after, case = self.lagrangian, tape.last, self._population.case
        ending, found = of.through(partial(of.of_goal, float(not of.goal.over_time)), after, measures)
        z, found.value = z + ending, 0.0 if of.goal.over_time else of.figure(after)
        for record in reversed(tape):
            report("Going back in time", (case.end - after.time) / (case.end - case.start))
            if isinstance(record, Leg):
                (z, own), after = self._through_leg(record, z, measures), record.levels[0]
            else:
                (z, own), after = self._through_event(*record, after, z, measures), record[1]
            found += own
        return z, found


def _carried(propagation: Propagation, values: np.ndarray, first: int = 0) -> np.ndarray:
    propagation.carry(values, np.full(len(values), False), first)
    return values
