"""The population as cohorts, one for each age cell, and the step that ages them all by one cell."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.meshes.distribution import distribute
from popfem.problems.age.checks import initial_course
from popfem.problems.age.profile import gauss_on
from popfem.problems.age_dispersal.births import Births
from popfem.problems.age_dispersal.checks import RateSamples, aged_landscape, one_cohort
from popfem.problems.age_dispersal.movement import Movement, Passage, as_function, carry
from popfem.problems.age_dispersal.released import Released
from popfem.problems.dispersal.model import Model
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, largest, on_root, world
from popfem.solvers.linear import assemble_vector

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
def open_cohorts(case: AgeDispersalCase, refinements: int) -> Iterator["Cohorts"]:
    """Mesh and compile a case. Collective."""
    landscape, samples = on_root(lambda: aged_landscape(case, refinements)) or (None, None)
    model = Model(one_cohort(case), distribute(landscape), clocks=("t", "a"), fields=("P",))
    cohorts = Cohorts(case, model, world().bcast(samples), case.age_cells * 2**refinements)
    try:
        yield cohorts
    finally:
        cohorts.movement.destroy()


class Cohorts:
    """Each cohort follows the characteristic through the middle of its cell. Every method is collective.

    Those born in a step are half a step old at its end, on average. Their number is the mean of the birth
    rates at its two ends, and the local total in its middle is extrapolated, both to second order.
    """

    def __init__(self, case: AgeDispersalCase, model: Model, samples: RateSamples, cells: int) -> None:
        self.case, self.model, self.cells, self.step = case, model, cells, case.age.max / cells
        self.movement, self._samples = Movement(model, samples), samples
        self.births = Births(case, self.movement, samples)
        self.released = Released(case, self.movement, self.births, self.step)
        self.classes = cells + case.age.open
        self._crowded = any("P" in rate.names for _, rate in model.case.formulas())
        self._seasonal = self.movement.varies("fertility", variables="t")
        self._passages: list[Passage] | None = None
        # Found once, so that the start is smooth in the parameters.
        self._cuts = initial_course(case).resolving(np.linspace(0, case.age.max, cells + 1), _POINTS)

    def local_total(self, densities: np.ndarray) -> np.ndarray:
        """P, the number per area of all ages."""
        return np.asarray(self.step * densities.sum(axis=1))

    def set_total(self, values: np.ndarray | float) -> None:
        """Give the forms a local total, without its undershoots."""
        as_function(self.model, np.maximum(values, 0), self.model.symbols.values["P"])

    def counted(self, young: Any, old: Any, time: float) -> np.ndarray:
        """Along a last axis: the weights that sum the columns to the number between these ages."""
        old, ages = np.where(old > self.case.age.max, np.inf, old), self.released.ages(time)
        widths = np.diff(np.clip(self.step * np.arange(self.classes + 1), young, old))
        return np.concatenate([widths, self.step * ((young <= ages) & (ages < old))], axis=-1)

    def by_age(self, values: np.ndarray, time: float) -> np.ndarray:
        """One column for each age cell, in which the released of that age count too."""
        in_cell = self.released.ages(time)[:, None] // self.step == np.arange(self.cells)
        return np.asarray(values[:, : self.cells] + values[:, self.classes :] @ in_cell)

    def start(self) -> State:
        """The initial density averaged over each cell and projected, and the releases."""
        case, model, loads = self.case, self.model, np.zeros((self.model.size, self.classes))
        self._passages = None
        self.births.forget()
        if model.initial is not None:
            form = compile_form(model.initial * model.test * model.dx)
            table = case.schedules.get("initial.u")
            now = case.with_parameters({name: model.values[name] for name in case.parameters})
            pieces = np.union1d(self._cuts, table.ages if table else initial_course(now).jumps())
            for ages, weights in zip(*gauss_on(pieces, 1 if table else _POINTS), strict=True):
                for age, weight in zip(ages, weights, strict=True):
                    if (column := min(int(age / self.step), self.cells)) < self.classes:
                        self.movement.set_clock(age, case.start)
                        model.set_values({"initial.u": float(table(age, case.start))} if table else {})
                        loads[:, column] += weight / self.step * assemble_vector(form)
        densities = self.movement.project(np.hstack([loads, self.released.loads()]))
        return self._state(case.start, densities, self._birth_rate(densities, case.start), None)

    def _state(self, time: float, densities: np.ndarray, born: np.ndarray, earlier_total: np.ndarray | None) -> State:
        return State(
            time, densities, born + self.released.birth_rate(densities[:, self.classes :], time), earlier_total
        )

    def _birth_rate(self, densities: np.ndarray, time: float) -> np.ndarray:
        """∫ β u da of all but the released, at the total of these densities."""
        if self._crowded:
            self.set_total(self.local_total(densities))
        return self.births.of_cells(densities[:, : self.classes], np.arange(self.classes), self.step, time)

    def advance(self, state: State) -> State:
        """One step."""
        total = self.local_total(state.densities)
        if state.earlier_total is not None:
            return self._step(state, 1.5 * total - 0.5 * state.earlier_total, total)
        first = self._step(state, total, total)
        return self._step(state, (total + self.local_total(first.densities)) / 2, total) if self._crowded else first

    def _step(self, state: State, middle_total: np.ndarray, total: np.ndarray) -> State:
        step, time, classes, is_open = self.step, state.time, self.classes, self.case.age.open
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
        margin = 1e-8 * step * self._seasonal  # fertility may jump at either end, so it is taken just inside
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

    def is_hurried(self, crowd: float) -> bool:
        """Whether a tenth of some cohort dies or breeds in a step, at the start and up to this local total."""
        ages = self.step * (np.arange(max(self.cells - 1, 1)) + 0.5)
        return self._samples.fastest(ages, self.case.start, self.model.values, crowd) * self.step > 0.1

    def function(self, values: np.ndarray) -> fem.Function:
        """A field as a DOLFINx function."""
        return as_function(self.model, values)


def between(before: State, after: State, time: float) -> State:
    """The state at a time inside a step, by linear interpolation at each age."""
    share = (time - before.time) / (after.time - before.time)
    if share > 1 - 1e-7:
        return after
    densities, born = (
        old + share * (new - old) for old, new in ((before.densities, after.densities), (before.births, after.births))
    )
    return State(time, densities, born, None)
