"""The errors of a diagram, and the resolution that makes them small enough.

The diagram is followed at one resolution, and its points and some of its states are found again with every cell
halved. Where the case leaves the resolution open, that goes on until they meet the tolerance or the budget is spent.
"""

from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from popfem.analyses.accuracy.work import BUDGETS
from popfem.analyses.branches.diagram import Diagram
from popfem.analyses.branches.points import Point, Sample, exponents_at, relocated, transferred
from popfem.analyses.interfaces.family import Family
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.resolution import Resolution
from popfem.runtime.errors import PopfemError
from popfem.runtime.progress import as_part_of, report
from popfem.runtime.thresholds import NOTABLE, TOLERANCE

_CHECKED = 4  # states of each branch that are found again at the finer resolution
_SOLVES = 6  # that locating one point takes
_MOST_HALVINGS = 7
_KEPT = 2.0  # the error of the coarser of two answers over their gap, if it falls only like the size of the cells


@dataclass(frozen=True)
class Located:
    """A point in one family, with its value, frequency and totals, and their absolute errors if those are known."""

    point: Point
    family: Family
    figures: np.ndarray
    errors: np.ndarray | None = None

    @classmethod
    def of(cls, point: Point, family: Family) -> "Located":
        """With no errors yet."""
        totals = family.totals(point.solution.uq)
        return cls(
            point, family, np.r_[family.parameter.shown(point.solution.q), point.frequency or 0, totals.sum(), totals]
        )

    @property
    def relative_error(self) -> float:
        """The larger of those of its value and its frequency."""
        sizes = np.array([self.family.parameter.size(self.figures[0]), self.figures[1] or np.inf])
        return np.inf if self.errors is None else float((self.errors[:2] / sizes).max())


class Refinement:
    """The diagram and its points, as finely as is needed, and the ``error`` of its curves.

    The stack frees the families. Collective.
    """

    def __init__(self, model: Model, parameter: ContinuationParameter, stack: ExitStack) -> None:
        self._model, self._parameter, self._stack = model, parameter, stack
        self._is_open = model.estimates_error and any(source.is_open for source in model.error_sources())
        self._tolerance, self._budget = model.tolerance, BUDGETS[model.is_strict]
        self._families = [self._family(model.branch_resolution(parameter))]
        self._failure = ""
        self._unsure: set[float] = set()
        for level in range(_MOST_HALVINGS):
            with as_part_of(f"Refining, round {level}") if level else nullcontext():
                self.diagram = Diagram(family := self._families[level])
            states = sum(len(branch.rows) for branch in self.diagram.branches)
            self._budget -= states * family.work
            self.points, self.error = [Located.of(point, family) for point in self.diagram.points], None
            if not (model.estimates_error and (finer := self._finer(family))):
                return
            self.error, self._unsure = self._error_of_states(finer), self._unsure_ends(finer)
            self.points = [self._improved(one) for one in self.points]
            # A point that is lost may be the mesh's own making. If it is lost again and again, a finer one is no help.
            is_whole = not self._unsure and all(one.errors is not None for one in self.points)
            is_sound = self.error <= self._tolerance and (is_whole or level > 1)
            if is_sound or not self._is_open or states * finer.work > self._budget:
                break
        self.points = [self._refined(one) for one in self.points] if self._is_open else self.points

    def _family(self, resolution: Resolution) -> Family:
        report("Meshing and compiling")
        return self._stack.enter_context(self._model.family(self._parameter, resolution))

    def _finer(self, family: Family) -> Family | None:
        if family is self._families[-1]:
            try:
                self._families.append(self._family(family.finer()))
            except PopfemError as error:
                self._failure = f" A finer solve failed. {error}"
                return None
        return self._families[self._families.index(family) + 1]

    def _error_of_states(self, finer: Family) -> float:
        """How far the curves may lie from the true ones, as a share of the greatest totals and of the range."""
        diagram, parameter, gap = self.diagram, self._parameter, 0.0
        greatest = np.max([np.abs(row.totals) for branch in diagram.branches for row in branch.rows], axis=0)
        for branch in diagram.branches:
            rows = [row for row in branch.rows if not row.point and row.totals.any()]
            for index in np.unique(np.linspace(0, len(rows) - 1, _CHECKED + 1).round().astype(int)[1:]) if rows else ():
                report(f"Estimating the error at {parameter.key} = {parameter.value(rows[index].solution.q):.6g}")
                self._budget -= finer.work / 2
                if (solution := transferred(rows[index].solution, branch.held, diagram.family, finer)) is None:
                    return np.inf
                shares = np.abs(finer.totals(solution.uq) - rows[index].totals) / np.where(
                    greatest > 0, greatest, np.inf
                )
                gap = max(gap, shares.max(), abs(solution.q - rows[index].solution.q))
        return float(_KEPT * gap)

    def _unsure_ends(self, finer: Family) -> set[float]:
        """The ends of the range at which a state's stability is another at the finer resolution."""
        found, family = set(), self.diagram.family
        for branch in self.diagram.branches:
            for row in (one for one in (branch.rows[0], branch.rows[-1]) if one.solution.q in (0, 1) and not one.point):
                if solution := transferred(row.solution, branch.held, family, finer):
                    invasions = finer.invasions(solution.uq, branch.held)
                    sample = Sample(
                        solution, None if family.is_dear else exponents_at(finer, solution, branch.held), invasions
                    )
                    if {sample.is_stable, row.is_stable} == {True, False}:
                        found.add(self._parameter.value(solution.q))
        return found

    def _improved(self, old: Located) -> Located:
        """A point with its errors, from the next resolution. It moves there if the resolution is open."""
        report(f"Estimating the error of the point at {self._parameter.key} = {old.figures[0]:.6g}")
        finer = self._finer(old.family)
        if finer is None or (point := relocated(old.point, old.family, finer)) is None:
            return old
        self._budget -= _SOLVES * finer.work
        new = Located.of(point, finer)
        errors = np.abs(new.figures - old.figures) * (1 if self._is_open else _KEPT) + 1e-7 * np.abs(new.figures)
        errors[0] += abs(self._parameter.value(point.solution.q + point.doubt + old.point.doubt) - new.figures[0])
        return replace(new if self._is_open else old, errors=errors)

    def _refined(self, located: Located) -> Located:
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

    def doubts(self) -> list[str]:
        """The warnings that the errors call for."""
        model, key, found = self._model, self._parameter.key, []
        if not model.estimates_error:
            return []
        if not self._is_open:
            remedy = f"Set method.tolerance = {self._tolerance:g}, and popfem refines for you."
        elif model.is_strict:
            remedy = "Refining stopped at its budget of work. To go on, set a finer resolution to start from."
        else:
            remedy = f"Refining stopped at its budget of work. To go on, set method.tolerance = {TOLERANCE:g}."
        limit, remedy = self._tolerance if self._is_open else NOTABLE, self._failure.strip() or remedy
        for one in self.points:
            name = f"The point at {key} = {one.figures[0]:.6g}"
            if one.errors is None:
                found.append(f"{name} was not found again at a finer resolution, so it may not be real.{self._failure}")
            elif one.relative_error > limit:
                found.append(f"{name} may be off by about {100 * one.relative_error:.2g}%. {remedy}")
        for value in sorted(self._unsure):
            found.append(
                f"The stability at {key} = {value:.6g} is not settled, as a point lies close. Widen the range."
            )
        if self.error is None or not np.isfinite(self.error):
            found.append(
                f"The error of the branches is unknown, as some were not found at a finer resolution. {remedy}"
            )
        elif self.error > (limit if model.is_strict else NOTABLE):
            found.append(f"The branches may be off by about {100 * self.error:.2g}%. {remedy}")
        return found
