"""All the branches that are connected to the steady states at the two ends of the range, at one resolution.

The branch from the start comes first. At a junction it goes on with the population that starts to persist, or without
the one that vanishes. The arms that this leaves out are followed afterwards.
"""

import itertools
import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from popfem.analyses.branches.junctions import onto_positive, towards_absence, unfed
from popfem.analyses.branches.points import (
    Point,
    Sample,
    Watch,
    exponents_at,
    is_uneventful,
    points_between,
    sampled,
)
from popfem.analyses.interfaces.family import WATCHED, Family
from popfem.runtime.errors import SolverError
from popfem.runtime.progress import as_part_of, report
from popfem.solvers.continuation import LONGEST, STRETCH, Curve, CurvePoint

_MOST_STEPS, _MOST_BRANCHES = 500, 24
_HEADROOM = 200  # the size that invaders are expected to reach, over that of their first state
_STRIDE = 6  # steps from one look at the eigenvalues to the next, where they are dear
_SAME = 1e-4  # the distance within which two states are one
_MET = 1e-2  # the same for a branch point, which is found less sharply from the arms that turn there
_AT_END = 1e-3  # of the range: a branch that stops this near to an end, where it may be singular, has reached it
_ENDLESS = 1e2  # the factor by which a state grows while q stays within _AT_END, if it has no bound
_CAREFUL = LONGEST / 8  # the step near an eigenvalue that is about to cross zero, and might cross back


@dataclass(frozen=True)
class Row:
    """A state of a branch. Its stability is None at a special point, and if it is unknown."""

    solution: CurvePoint
    totals: np.ndarray
    is_stable: bool | None
    point: Point | None = None


@dataclass
class Branch:
    """The states of one curve in order, and in words why it ends."""

    held: np.ndarray
    rows: list[Row] = field(default_factory=list)
    end: str = ""


@dataclass
class _Junction:
    """``open`` lists the arms still to follow: 0 has the invaders, and ±1 is the sign of their rate on one without."""

    point: Point
    open: set[int]


class Diagram:
    """``branches`` and ``points`` are in the order met. Collective."""

    def __init__(self, family: Family) -> None:
        self.family, self.parameter = family, family.parameter
        self.branches: list[Branch] = []
        self.points: list[Point] = []
        self.warnings: list[str] = []
        self._junctions: list[_Junction] = []
        self._waiting: deque[tuple[_Junction, int]] = deque()
        failures = []
        for q in (0.0, 1.0):
            try:
                curve, solution = self._steady(q)
            except SolverError as error:
                failures.append(f"At {self._at(q)}: {error}")
            else:
                self._from_end(curve, solution)
        if not self.branches:
            raise SolverError(f"There is no steady state to start from. {failures[0]}")
        if self.branches[0].rows[0].solution.q:
            self.warnings.append(f"The branch was followed from the other end. {failures[0]}")
        if any(row.is_stable is None and not row.point for branch in self.branches for row in branch.rows):
            self.warnings.append("The eigenvalue solver failed at some states, so their stability is unknown.")

    def invaders(self, point: Point) -> np.ndarray:
        """Flags on the species that are absent at a junction and present beside it."""
        ends = [branch.rows[::way][:2] for branch in self.branches for way in (1, -1)]
        return np.any(
            [(rows[0].totals == 0) & (rows[-1].totals > 0) for rows in ends if rows[0].point is point], axis=0
        )

    def _at(self, q: float) -> str:
        return f"{self.parameter.key} = {self.parameter.shown(q):.6g}"

    def _steady(self, q: float) -> tuple[Curve, CurvePoint]:
        family = self.family
        with as_part_of(f"Finding the steady state at {self._at(q)}"):
            uq = family.steady(q)
        sizes = Curve(family, np.full(family.count, False)).sizes(uq)
        curve = Curve(family, unfed(family, uq, sizes == 0))
        if (solution := curve.pinned(uq, sizes)) is None:
            raise SolverError(
                "The steady state is not isolated, or its rates are not smooth. Start a little further in."
            )
        return curve, solution

    def _from_end(self, curve: Curve, solution: CurvePoint) -> None:
        """Follow all that is connected to the state at one end of the range, unless that has been done."""
        family, q = self.family, solution.q
        ends = (row.solution for branch in self.branches for row in (branch.rows[0], branch.rows[-1]))
        if any(abs(end.q - q) < _AT_END and self._are_alike(curve, end, solution, 10 * _AT_END) for end in ends):
            return
        self._follow(curve, sampled(family, solution.reversed() if q else solution, curve.held))
        while self._waiting:
            junction, arm = self._waiting.popleft()
            if arm in junction.open and len(self.branches) >= _MOST_BRANCHES:
                self.warnings.append(f"Only {_MOST_BRANCHES} branches were followed. Narrow the range to see the rest.")
                self._waiting.clear()
            elif arm in junction.open:
                junction.open.remove(arm)
                self._leave(junction.point, arm)

    @staticmethod
    def _are_alike(curve: Curve, first: CurvePoint, second: CurvePoint, within: float) -> bool:
        return curve.length(first.uq - second.uq, np.maximum(first.scales, second.scales)) < within

    def _leave(self, point: Point, arm: int) -> None:
        """Follow one arm of a junction."""
        family, curve = self.family, Curve(self.family, point.held)
        if arm:
            watch = Watch(family, point.held, group=point.group)
            sides = (curve.step(solution, _CAREFUL / 4) for solution in (point.solution, point.solution.reversed()))
            solution = next((side[0] for side in sides if side and watch(side[0]) * arm > 0), None)
        elif entered := onto_positive(family, point):
            curve, solution = entered
        else:
            solution = None
            self.warnings.append(
                f"No branch could be followed from {self._at(point.solution.q)}. The population may be steady at any "
                "size there, as when nothing limits it or its growth is zero at every density."
            )
        if solution and -_SAME < solution.q < 1 + _SAME:
            self._follow(curve, sampled(family, solution, curve.held), point)

    def _row(self, at: Sample | Point) -> Row:
        totals = self.family.totals(at.solution.uq)
        return Row(at.solution, totals, None, at) if isinstance(at, Point) else Row(at.solution, totals, at.is_stable)

    def _follow(self, curve: Curve, here: Sample, origin: Point | None = None) -> None:
        family, distance = self.family, _CAREFUL
        # Those who have only just arrived are measured against more than their own size, or steps would stay tiny.
        sizes = here.solution.scales * (np.where(origin.held, _HEADROOM, 1) if origin else 1)
        self.branches.append(branch := Branch(curve.held, [self._row(one) for one in (origin, here) if one]))
        greatest, examined, count, stride = sizes, here, len(branch.rows), _STRIDE if family.is_dear else 1
        while not branch.end:
            report(
                f"Following branch {len(self.branches)}, at {self._at(here.solution.q)}",
                float(np.clip(here.solution.q, 0, 1)),
            )
            greatest = np.maximum(greatest, curve.sizes(here.solution.uq))
            solution = curve.rescaled(here.solution, greatest)
            if family.adapt(solution.uq) and solution.q not in (0, 1):
                solution = curve.ahead(solution, 0) or solution
            here = replace(here, solution=solution)
            longest, junction = towards_absence(family, curve, solution)
            if junction:
                self._arrive(branch, junction, 0)
            elif (stepped := curve.step(solution, min(distance, longest))) is None:
                self._stop(branch, "no state was found beyond it. A rate may jump there, or be undefined")
            elif family.is_negative(stepped[0].uq):
                distance = curve.distance(solution, stepped[0]) / 2
                branch.end = "the density falls below zero" if distance < _CAREFUL / 8 else ""
            else:
                there = Sample(stepped[0], here.exponents, family.invasions(stepped[0].uq, curve.held))
                skipped = len(branch.rows) - count
                if skipped + 1 < stride and longest > distance and is_uneventful(here, there):
                    self._record(branch, curve, here, there)
                    here, distance = there, min(stepped[1], _to_crossing(curve, here, there))
                    continue
                there = replace(there, exponents=exponents_at(family, there.solution, curve.held))
                if skipped and there.unstable != examined.unstable:  # go over those steps again, one by one
                    del branch.rows[count:]
                    here, stride = examined, 1
                    continue
                stride = _STRIDE if family.is_dear and there.unstable != here.unstable else stride
                self._record(branch, curve, here, there)
                distance = min(stepped[1], math.inf if skipped else _to_crossing(curve, here, there))
                here, examined, count = there, there, len(branch.rows)

    def _record(self, branch: Branch, curve: Curve, here: Sample, there: Sample) -> None:
        """Add one step to a branch, up to the first junction in it."""
        found = points_between(self.family, curve, here, there)
        if None in found:
            self.warnings.append(
                f"Stability changes between {self._at(here.solution.q)} and "
                f"{self.parameter.value(there.solution.q):.6g}, at a point that could not be located. "
                "Try a narrow range around it."
            )
        for point in sorted(filter(None, found), key=lambda one: curve.distance(here.solution, one.solution)):
            last = branch.rows[-1]
            if last.point and (middle := curve.ahead(last.solution, curve.distance(last.solution, point.solution) / 2)):
                branch.rows.append(self._row(sampled(self.family, middle, curve.held)))
            if point.group is not None:
                rate = max(one.rate for one in here.invasions if (one.group & point.group).any())
                self._arrive(branch, point, 1 if rate > 0 else -1)
                return
            # Two branches pass through a branch point.
            alike = (one for one in self.points if one.kind == point.kind == "branch" and one.group is None)
            if known := next(
                (one for one in alike if self._are_alike(curve, one.solution, point.solution, _MET)), None
            ):
                point = known
            else:
                self.points.append(point)
            branch.rows.append(self._row(point))
        branch.rows.append(self._row(there))
        if there.solution.q in (0, 1):
            branch.end = "the range ends"
        elif _is_endless(branch):
            branch.end = "the population grows without bound"
        elif len(branch.rows) > _MOST_STEPS:
            self._stop(branch, f"it has taken {_MOST_STEPS} steps. Narrow the range")

    def _stop(self, branch: Branch, reason: str) -> None:
        solution = branch.rows[-1].solution
        if abs(solution.q - (solution.tangent[-1] > 0)) < _AT_END:
            branch.end = "the range ends"
        else:
            branch.end = "it could not be followed"
            self.warnings.append(f"Branch {len(self.branches)} stops at {self._at(solution.q)}, as {reason}.")

    def _arrive(self, branch: Branch, point: Point, arm: int) -> None:
        """End a branch at a junction, which it reaches by this arm."""
        curve = Curve(self.family, point.held)
        for junction in self._junctions:
            known = junction.point
            if (known.held == point.held).all() and self._are_alike(
                curve, known.solution, point.solution, STRETCH * _SAME
            ):
                break
        else:
            self._junctions.append(junction := _Junction(point, {-1, 0, 1}))
            self.points.append(point)
            self._waiting.appendleft((junction, 0 if arm else -1))
            self._waiting.append((junction, -arm or 1))
        junction.open.discard(arm)
        branch.rows.append(self._row(junction.point))
        branch.end = "it meets another"


def _is_endless(branch: Branch) -> bool:
    """Whether the total has lately grown a great deal at almost one q, other than by leaving a junction."""
    last = branch.rows[-1]
    lately = list(
        itertools.takewhile(lambda row: abs(row.solution.q - last.solution.q) < _AT_END, reversed(branch.rows))
    )
    return len(lately) < len(branch.rows) and bool(last.totals.sum() > _ENDLESS * lately[-1].totals.sum())


def _to_crossing(curve: Curve, before: Sample, now: Sample) -> float:
    """A step that only just passes the next zero to which any rate is heading, so that a brief crossing is seen."""
    old, new = before.rates(), now.rates()
    if len(old) != len(new):
        return math.inf
    watched = np.r_[np.arange(WATCHED) <= now.unstable, np.full(len(new) - WATCHED, True)]
    nearing = watched & (old * new > 0) & (np.abs(new) < np.abs(old))
    steps = (new[nearing] / (old - new)[nearing]).min(initial=np.inf)
    return max(1.5 * float(steps) * abs(curve.distance(before.solution, now.solution)), _CAREFUL)
