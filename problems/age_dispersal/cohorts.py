"""The population as cohorts, one for each age cell, and the step that ages them all by one cell."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.meshes.evaluation import PointEvaluator
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age.checks import initial_course
from popfem.problems.age_dispersal.births import Births
from popfem.problems.age_dispersal.checks import RateSamples, checked_places
from popfem.problems.age_dispersal.movement import Movement, Passage, carry
from popfem.problems.age_dispersal.released import Released
from popfem.problems.checkpoints import Snapshot
from popfem.problems.dispersal.builder import build
from popfem.problems.dispersal.meshing import Meshed
from popfem.problems.dispersal.problem import Problem
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, from_root, largest
from popfem.runtime.progress import report
from popfem.solvers.linear import assemble_vector

_WHOLE = 1e-7  # a fraction of a step that is only rounding
_POINTS = 3  # of the Gauss rule that averages the initial density over age


@dataclass(frozen=True)
class State:
    """The mean density per unit age of each cohort, as columns.

    After them come an open class, if any, and the released: numbers per area, divided by the age step.
    """

    time: float
    densities: np.ndarray
    births: np.ndarray  # per area and time
    earlier_total: np.ndarray | None  # the local total one step before


@contextmanager
def open_cohorts(case: AgeDispersalCase, mesh: Meshed) -> Iterator["Cohorts"]:
    """Compile a case on a mesh that was made whole. Collective."""
    places = from_root(lambda: checked_places(case, mesh.landscape))  # type: ignore[arg-type]
    problem = build(case, mesh.domain)
    cohorts = Cohorts(case, problem, RateSamples(case, places, problem.scope), case.age_cells)
    try:
        yield cohorts
    finally:
        cohorts.movement.destroy()


class Cohorts:
    """The evolution of a case with ages and space.

    Each cohort follows the characteristic through the middle of its cell. Every method is collective.

    Those born in a step are half a step old at its end, on average. Their number is the mean of the birth
    rates at its two ends, and the local total in its middle is extrapolated, both to second order.
    """

    def __init__(self, case: AgeDispersalCase, problem: Problem, samples: RateSamples, cells: int) -> None:
        """``problem`` is the one that a cohort follows. The ``width`` of an age cell is the length of a step too."""
        self.case, self.problem, self.cells, self.width = case, problem, cells, case.age.max / cells
        self.movement = Movement(problem, samples, case.age.max)
        self.births = Births(case.age, self.movement, samples)
        self.released = Released(case, self.movement, self.births, self.width)
        self.classes = cells + case.age.open
        self.steps = math.ceil((case.end - case.start) / self.width - _WHOLE) or 1
        self._crowded = problem.uses("P") or samples.depends_on("fertility", "P")
        self._passages: list[Passage] | None = None
        # Found once, so that the start is smooth in the parameters.
        self._cuts = initial_course(case).resolving(np.linspace(0, case.age.max, cells + 1), _POINTS)

    @property
    def solved_share(self) -> float:
        """The share of the cohorts whose steps take a solve. The others are only multiplied by their survival."""
        return float(np.mean([passage.solver is not None for passage in self._passages])) if self._passages else 1.0

    def local_total(self, densities: np.ndarray) -> np.ndarray:
        """P, the number per area of all ages."""
        return np.asarray(self.width * densities.sum(axis=1))

    def set_total(self, values: np.ndarray | float) -> None:
        """Give the forms a local total, without its undershoots."""
        self.problem.basis.function(np.maximum(values, 0), self.problem.scope.symbols["P"])

    def counted(self, young: Any, old: Any, time: float) -> np.ndarray:
        """Along a last axis: the weights that sum the columns to the number between these ages."""
        old, ages = np.where(old > self.case.age.max, np.inf, old), self.released.ages(time)
        widths = np.diff(np.clip(self.width * np.arange(self.classes + 1), young, old))
        return np.concatenate([widths, self.width * ((young <= ages) & (ages < old))], axis=-1)

    def by_age(self, values: np.ndarray, time: float) -> np.ndarray:
        """One column for each age cell, in which the released of that age count too."""
        in_cell = self.released.ages(time)[:, None] // self.width == np.arange(self.cells)
        return np.asarray(values[:, : self.cells] + values[:, self.classes :] @ in_cell)

    def at_points(self, evaluator: PointEvaluator, state: State) -> np.ndarray:
        """Each column of a state at some points: (points, columns)."""
        return np.transpose([evaluator(self.problem.basis.function(column)) for column in state.densities.T])

    def start(self) -> None:
        """Take up the initial density, averaged over each cell and projected, and the releases."""
        case, problem, loads = self.case, self.problem, np.zeros((self.problem.basis.size, self.classes))
        self._passages = None
        self.births.forget()
        if problem.start:
            form = compile_form(replace(problem.equation, supg={}).mass({"u": problem.start.ufl}))
            table, now = case.schedules.get("initial.u"), case.with_parameters(problem.scope.constants)
            pieces = np.union1d(self._cuts, table.ages if table else initial_course(now).jumps())
            for ages, weights in zip(*gauss_on(pieces, 1 if table else _POINTS), strict=True):
                for age, weight in zip(ages, weights, strict=True):
                    if (column := min(int(age / self.width), self.cells)) < self.classes:
                        problem.scope.set({"a": age, "t": case.start})  # a table may count some past the last age
                        loads[:, column] += weight / self.width * assemble_vector(form)
        densities = self.movement.project(np.hstack([loads, self.released.loads()]))
        self._before = self._now = self._state(case.start, densities, self._birth_rate(densities, case.start), None)

    @property
    def time(self) -> float:
        """The time that has been reached. The last step may pass the end, but the run stops there."""
        return self.case.end if self.reaches(self.case.end) else self._now.time

    def reaches(self, time: float) -> bool:
        """Whether this time is no later than the end of the last step."""
        return time <= self._now.time + _WHOLE * self.width * (self._now.time > self.case.start)

    def state(self, time: float) -> State:
        """The state at a time inside the last step, by linear interpolation at each age."""
        before, after = self._before, self._now
        if before is after or (share := (time - before.time) / (after.time - before.time)) > 1 - _WHOLE:
            return after
        densities = before.densities + share * (after.densities - before.densities)
        return State(time, densities, before.births + share * (after.births - before.births), None)

    def _state(self, time: float, densities: np.ndarray, born: np.ndarray, earlier_total: np.ndarray | None) -> State:
        return State(
            time, densities, born + self.released.birth_rate(densities[:, self.classes :], time), earlier_total
        )

    def _birth_rate(self, densities: np.ndarray, time: float) -> np.ndarray:
        """∫ β u da of all but the released, at the total of these densities."""
        if self._crowded:
            self.set_total(self.local_total(densities))
        return self.births.of_cells(densities[:, : self.classes], np.arange(self.classes), self.width, time)

    def step(self, stop: float) -> None:
        """Age everyone by one cell, wherever the stop is."""
        self._before = state = self._now
        taken, total = round((state.time - self.case.start) / self.width), self.local_total(state.densities)
        report("Ageing and dispersing", taken / self.steps)
        earlier = state.earlier_total
        after = self._step(state, total if earlier is None else 1.5 * total - 0.5 * earlier, total)
        if earlier is None and self._crowded:
            after = self._step(state, (total + self.local_total(after.densities)) / 2, total)
        self._now = replace(after, time=self.case.start + (taken + 1) * self.width)

    def _step(self, state: State, middle_total: np.ndarray, total: np.ndarray) -> State:
        step, time, classes, is_open = self.width, state.time, self.classes, self.case.age.open
        if self._crowded:
            self.set_total(middle_total)
        if self._passages is None or self.movement.vary:
            starts = [((cell + 0.5) * step, time, step) for cell in range(classes - 1 + is_open)]
            self._passages = self.movement.passages([(0, time + step / 2, step / 2), *starts])
        newborn, *others = self._passages
        densities = np.empty(state.densities.shape, order="F")
        if others:
            carried = carry(others, state.densities[:, : len(others)])
            densities[:, 1:classes] = carried[:, : classes - 1]
            densities[:, classes - 1] += carried[:, -1] if is_open else 0
        densities[:, classes:], to_released = self.released.advance(state.densities[:, classes:], time, self._passages)
        # The newborn's own offspring, and their part in the crowd, are of the order of the step: one correction
        # will do.
        densities[:, 0] = state.densities[:, 0]
        margin = 1e-8 * step * self.births.seasonal  # fertility may jump at either end, so it is taken just inside
        at_first = self._birth_rate(state.densities, time + margin) if margin or self.released.columns else state.births
        born = self._birth_rate(densities, time + step - margin)
        for _ in range(2):
            densities[:, :1] = carry([newborn], ((at_first + born) / 2 + to_released)[:, None])
            guessed, born = born, self._birth_rate(densities, time + step - margin)
            if not anywhere(born != guessed):
                break
        if not largest(np.abs(born)) + largest(np.abs(densities[:, 0])) < 1e290:
            raise SolverError(
                f"The population is not finite by t = {time:g}. End the run sooner, or use more age.cells."
            )
        return self._state(time + step, densities, born, total)

    def save(self, snapshot: Snapshot) -> None:
        basis, now = self.problem.basis, self._now
        columns = np.column_stack([now.births, now.earlier_total, now.densities])  # type: ignore[list-item]
        by_cell = [basis.function(column).x.array[basis.space.dofmap.list] for column in columns.T]
        snapshot.arrays["state"] = np.stack(by_cell, axis=-1)

    def load(self, snapshot: Snapshot) -> None:
        columns = snapshot.unknowns("state", self.problem.basis.space)[: self.problem.basis.size]
        # A checkpoint may lack the columns of the released, and count them among the cohorts.
        columns = np.pad(columns, [(0, 0), (0, 2 + self.classes + self.released.columns - columns.shape[1])])
        self._before = self._now = State(snapshot.record["rows"][-1][0], columns[:, 2:], columns[:, 0], columns[:, 1])
