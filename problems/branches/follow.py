"""A case and a range in, its branches out, with errors from a second resolution.

The diagram is followed at one resolution, and its points and some of its states are found again with every cell
halved. Where the case leaves the resolution open, that goes on until they meet the tolerance or the budget is spent.
"""

import time
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popfem.cases.base import NOTABLE, TOLERANCE, Case
from popfem.problems.accuracy.search import axes_of, first_resolution
from popfem.problems.accuracy.work import BUDGETS
from popfem.problems.branches.diagram import Diagram
from popfem.problems.branches.dial import Dial
from popfem.problems.branches.family import Family
from popfem.problems.branches.points import Point, relocated, transferred
from popfem.problems.models import describe
from popfem.problems.resolution import Resolution
from popfem.problems.solution import begin_summary
from popfem.runtime.errors import PopfemError
from popfem.runtime.parallel import on_root, together, world
from popfem.runtime.progress import as_part_of, report

_CHECKED = 4  # states of each branch that are found again at the finer resolution
_SOLVES = 6  # that locating one point takes
_MOST_HALVINGS = 7
_KEPT = 2.0  # the error of the coarser of two answers over their gap, if it falls only like the size of the cells


@dataclass(frozen=True)
class Followed:
    """The summary, and the table of every state as columns."""

    summary: dict[str, Any]
    table: dict[str, list[Any]]


@dataclass(frozen=True)
class _Located:
    """A point in one family, with its value, frequency and totals, and their absolute errors if those are known."""

    point: Point
    family: Family
    figures: np.ndarray
    errors: np.ndarray | None = None

    @classmethod
    def of(cls, point: Point, family: Family) -> "_Located":
        totals = family.totals(point.spot.place)
        return cls(point, family, np.r_[family.dial.value(point.spot.q), point.frequency or 0, totals.sum(), totals])

    @property
    def relative_error(self) -> float:
        """The larger of those of its value and its frequency."""
        sizes = np.array([self.family.dial.size(self.figures[0]), self.figures[1] or np.inf])
        return np.inf if self.errors is None else float((self.errors[:2] / sizes).max())


def follow_branch(case: Case, key: str, start: float, end: float) -> Followed:
    """The steady states as the number at ``key`` goes from ``start`` to ``end``. Collective."""
    began, dial = time.perf_counter(), together(lambda: Dial(case, key, start, end))
    report("Checking the case")
    on_root(lambda: [describe(dial.case_at(q)) for q in (0.0, 1.0)])
    with ExitStack() as stack:
        search = _Search(dial, stack)
        followed = search.followed(case)
    followed.summary["seconds"] = time.perf_counter() - began
    return followed


def _family(dial: Dial, resolution: Resolution) -> Family:
    report("Meshing and compiling")
    if dial.case.model == "dispersal":
        from popfem.problems.branches.dispersal import DispersalFamily

        from popfem.problems.branches.stretching import StretchedFamily

        return (StretchedFamily if dial.shapes_mesh else DispersalFamily)(dial, resolution)
    if dial.case.model == "age":
        from popfem.problems.branches.ages import AgeFamily

        return AgeFamily(dial, resolution)
    from popfem.problems.branches.ages_in_space import AgesInSpace

    return AgesInSpace(dial, resolution)


def _first_resolution(dial: Dial) -> Resolution:
    """The finer of those that the rates at the two ends call for."""
    cases = [dial.case_at(q) for q in (0.0, 1.0)]
    if dial.case.model != "dispersal":
        from popfem.problems.branches.ages import first_lattice

        return first_lattice(cases)
    found = [first_resolution(case, axes_of(case)) for case in ([dial.case_at(0.5)] if dial.shapes_mesh else cases)]
    return min(found, key=lambda one: (one.mesh and one.mesh.size) or np.inf)


class _Search:
    """The diagram and its points, as finely as is needed. The stack frees the families."""

    def __init__(self, dial: Dial, stack: ExitStack) -> None:
        case, self._dial, self._stack = dial.case, dial, stack
        self._is_open = case.output.error and any(axis.is_open for axis in axes_of(case))
        self._tolerance, self._budget = case.method.tolerance or TOLERANCE, BUDGETS[bool(case.method.tolerance)]
        self._families = [stack.enter_context(_family(dial, _first_resolution(dial)))]
        self._failure = ""
        for level in range(_MOST_HALVINGS):
            with as_part_of(f"Refining, round {level}") if level else nullcontext():
                self.diagram = Diagram(family := self._families[level])
            states = sum(len(branch.rows) for branch in self.diagram.branches)
            self._budget -= states * family.work
            self.points, self.error = [_Located.of(point, family) for point in self.diagram.points], None
            if not (case.output.error and (finer := self._finer(family))):
                return
            self.error = self._error_of_states(finer)
            self.points = [self._improved(one) for one in self.points]
            is_sound = self.error <= self._tolerance and all(one.errors is not None for one in self.points)
            if is_sound or not self._is_open or states * finer.work > self._budget:
                break
        self.points = [self._refined(one) for one in self.points] if self._is_open else self.points

    def _finer(self, family: Family) -> Family | None:
        if family is self._families[-1]:
            try:
                self._families.append(self._stack.enter_context(_family(self._dial, family.finer())))
            except PopfemError as error:
                self._failure = f" A finer solve failed. {error}"
                return None
        return self._families[self._families.index(family) + 1]

    def _error_of_states(self, finer: Family) -> float:
        """How far the curves may lie from the true ones, as a share of the greatest totals and of the range."""
        diagram, dial, gap = self.diagram, self._dial, 0.0
        greatest = np.max([np.abs(row.totals) for branch in diagram.branches for row in branch.rows], axis=0)
        for branch in diagram.branches:
            rows = [row for row in branch.rows if not row.point and row.totals.any()]
            for index in np.unique(np.linspace(0, len(rows) - 1, _CHECKED + 1).round().astype(int)[1:]) if rows else ():
                report(f"Estimating the error at {dial.key} = {dial.value(rows[index].spot.q):.6g}")
                self._budget -= finer.work / 2
                if (spot := transferred(rows[index].spot, branch.held, diagram.family, finer)) is None:
                    return np.inf
                shares = np.abs(finer.totals(spot.place) - rows[index].totals) / np.where(
                    greatest > 0, greatest, np.inf
                )
                gap = max(gap, shares.max(), abs(spot.q - rows[index].spot.q))
        return float(_KEPT * gap)

    def _improved(self, old: _Located) -> _Located:
        """A point with its errors, from the next resolution. It moves there if the resolution is open."""
        report(f"Estimating the error of the point at {self._dial.key} = {old.figures[0]:.6g}")
        finer = self._finer(old.family)
        if finer is None or (point := relocated(old.point, old.family, finer)) is None:
            return old
        self._budget -= _SOLVES * finer.work
        new = _Located.of(point, finer)
        errors = np.abs(new.figures - old.figures) * (1 if self._is_open else _KEPT) + 1e-7 * np.abs(new.figures)
        errors[0] += abs(self._dial.value(point.spot.q + point.doubt + old.point.doubt) - new.figures[0])
        return replace(new if self._is_open else old, errors=errors)

    def _refined(self, located: _Located) -> _Located:
        while self._tolerance < located.relative_error < np.inf:
            level = self._families.index(located.family)
            work = located.family.work**2 / self._families[level - 1].work
            if (
                level >= _MOST_HALVINGS
                or _SOLVES * work > self._budget
                or (better := self._improved(located)) is located
            ):
                break
            located = better
        return located

    def followed(self, case: Any) -> Followed:
        """The summary and the table."""
        dial, diagram, names = self._dial, self.diagram, list(case.species)
        family, numbers = diagram.family, {id(point): index for index, point in enumerate(diagram.points)}
        rows = []
        for number, branch in enumerate(diagram.branches, start=1):
            for row in branch.rows:
                figures = np.r_[dial.value(row.spot.q), 0, row.totals.sum(), row.totals]
                value, _, total, *each = (
                    self.points[numbers[id(row.point)]].figures if row.point else figures
                ).tolist()
                rows.append((number, value, total, *each[: len(names)], row.is_stable, row.point and row.point.kind))
        headings = ["branch", "value", "total", *(f"{name} total" for name in names), "stable", "point"]
        table = dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))
        summary = begin_summary(case, family.figures["unknowns"], world().size) | family.figures
        summary |= {"parameter": dial.key, "range": [dial.start, dial.end], "logarithmic": dial.is_logarithmic}
        summary["points"] = [self._described(one, names) for one in self.points]
        summary["branches"] = []
        for number, branch in enumerate(diagram.branches, start=1):
            own = [row for row in rows if row[0] == number]
            ends = {"from": own[0][1], "to": own[-1][1], "total_from": own[0][2], "total_to": own[-1][2]}
            stable = {row[-2] for row in own if not row[-1]}
            summary["branches"].append(
                ends | {"stable": stable.pop() if len(stable) == 1 else "partly", "end": branch.end}
            )
        summary["branch_error"] = self.error if self.error is not None and np.isfinite(self.error) else None
        summary["warnings"] = list(dict.fromkeys([*family.warnings, *diagram.warnings, *self._doubts()]))
        return Followed(summary, table)

    def _described(self, located: _Located, names: list[str]) -> dict[str, Any]:
        point, (value, frequency, total, *each) = located.point, located.figures.tolist()
        errors = [None] * 3 if located.errors is None else located.errors.tolist()
        found = {"kind": point.kind, "value": value, "error": errors[0], "total": total}
        found["total_error"] = errors[2] and errors[2] / (abs(total) or 1)
        found |= {"frequency": frequency or None, "frequency_error": errors[1] if frequency else None}
        if names:
            found["species"] = dict(zip(names, each, strict=True))
        if point.group is not None:
            rows = [
                b.rows[step]
                for b in self.diagram.branches
                for at, step in ((0, 1), (-1, -2))
                if self._is(b.rows[at].point, located)
            ]
            arriving = np.any([row.totals > 0 for row in rows], axis=0) & (np.array(each) == 0)
            found["invaders"] = [name for name, flag in zip(names, arriving, strict=False) if flag]
        return found

    def _is(self, point: Point | None, located: _Located) -> bool:
        return any(point is one and located is now for one, now in zip(self.diagram.points, self.points, strict=True))

    def _doubts(self) -> list[str]:
        case, key, found = self._dial.case, self._dial.key, []
        if not case.output.error:
            return []
        if not self._is_open:
            remedy = f"Set method.tolerance = {self._tolerance:g}, and popfem refines for you."
        elif case.method.tolerance:
            remedy = "Refining stopped at its budget of work. To go on, set a finer resolution to start from."
        else:
            remedy = f"Refining stopped at its budget of work. To go on, set method.tolerance = {TOLERANCE:g}."
        limit, remedy = self._tolerance if self._is_open else NOTABLE, self._failure.strip() or remedy
        for one in self.points:
            name = f"The point at {key} = {one.figures[0]:.6g}"
            if one.errors is None:
                found.append(f"{name} was not found again at a finer resolution, so it may not be real. {remedy}")
            elif one.relative_error > limit:
                found.append(f"{name} may be off by about {100 * one.relative_error:.2g}%. {remedy}")
        if self.error is None or not np.isfinite(self.error):
            found.append(
                f"The error of the branches is unknown, as some were not found at a finer resolution. {remedy}"
            )
        elif self.error > (limit if case.method.tolerance else NOTABLE):
            found.append(f"The branches may be off by about {100 * self.error:.2g}%. {remedy}")
        return found
