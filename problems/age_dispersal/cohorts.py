"""The population as cohorts, one for each age cell, and the step that ages them all by one cell."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.schedules import Schedule
from popfem.forms.ages import births
from popfem.meshes.distribution import distribute
from popfem.problems.age.profile import gauss_on
from popfem.problems.age_dispersal.checks import RateSamples, aged_landscape, is_local, one_cohort
from popfem.problems.age_dispersal.movement import Movement, Passage, as_function, carry
from popfem.problems.dispersal.model import Model
from popfem.problems.dispersal.rates import local_rate
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, largest, on_root, world
from popfem.solvers.columns import ColumnSolver, solve_columns
from popfem.solvers.linear import assemble_vector


@dataclass(frozen=True)
class State:
    """The mean density per unit age of each cohort, as columns; an open class is one more, divided by the age step."""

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
        cohorts.destroy()


class Cohorts:
    """Each cohort follows the characteristic through the middle of its cell. Every method is collective.

    Those born in a step are half a step old at its end, on average. Their number is the mean of the birth
    rates at its two ends, and the local total in its middle is extrapolated, both to second order.
    """

    def __init__(self, case: AgeDispersalCase, model: Model, samples: RateSamples, cells: int) -> None:
        self.case, self.model, self.cells, self.step = case, model, cells, case.age.max / cells
        self.movement, self._samples = Movement(model, samples), samples
        self._projector = ColumnSolver(
            self.movement.plain_mass.copy(), self.movement.plain_mass.copy(), model.fixed[:0]
        )
        cohort = model.case
        self._local_births = is_local(cohort, "fertility")
        if self._local_births:
            fertility = local_rate(cohort, model.domain, model.symbols, "fertility", model.u)
            self._births = compile_form(births(fertility, model.u) * model.test * model.dx)
        self._crowded = any("P" in rate.names for _, rate in cohort.formulas())
        self._seasonal = self.movement.varies("fertility", variables="t")
        self._passages: list[Passage] | None = None
        self._fertility: tuple[tuple[float, ...], np.ndarray] | None = None

    def destroy(self) -> None:
        """Free the matrices."""
        self.movement.destroy()
        self._projector.destroy()

    def local_total(self, densities: np.ndarray) -> np.ndarray:
        """P, the number per area of all ages."""
        return np.asarray(self.step * densities.sum(axis=1))

    def set_total(self, values: np.ndarray | float) -> None:
        """Give the forms a local total, without its undershoots."""
        as_function(self.model, np.maximum(values, 0), self.model.symbols.values["P"])

    def start(self) -> State:
        """The initial density averaged over each cell and projected, and the releases."""
        case, model, edges = self.case, self.model, np.linspace(0, self.case.age.max, self.cells + 1)
        loads = np.zeros((model.size, self.cells + case.age.open))
        self._passages = self._fertility = None
        if model.initial is not None:
            form = compile_form(model.initial * model.test * model.dx)
            table = case.schedules.get("initial.u")
            pieces = np.union1d(edges, table.ages if isinstance(table, Schedule) else [])
            for ages, weights in zip(*gauss_on(pieces, 1 if table else 3), strict=True):
                for age, weight in zip(ages, weights, strict=True):
                    if (column := min(int(age / self.step), self.cells)) < loads.shape[1]:
                        self.movement.set_clock(age, case.start)
                        model.set_values({"initial.u": float(table(age, case.start))} if table else {})
                        loads[:, column] += weight / self.step * assemble_vector(form)
        for index, release in enumerate(case.release, start=1):
            loads[:, int(release.age / self.step + 1e-9)] += model.load(model.values, f"release.{index}") / self.step
        densities = solve_columns([self._projector] * loads.shape[1], loads)
        return State(case.start, densities, self.birth_rate(densities, case.start), None)

    def mean_fertility(self, edges: np.ndarray, time: float) -> np.ndarray:
        """The highest fertility anywhere, averaged over each cell; then that of an open class."""
        ages, weights = gauss_on(edges, 4)
        means = (weights * self._samples("fertility", ages, time, self.model.values).max(axis=-1)).sum(
            axis=1
        ) / np.diff(edges)
        return np.r_[
            means,
            self._samples("fertility", edges[-1:], time, self.model.values).max(axis=-1)[: int(self.case.age.open)],
        ]

    def offspring(
        self, densities: np.ndarray, cells: np.ndarray, width: float, time: float, apart: bool = False
    ) -> np.ndarray:
        """Births per area and time of columns of densities in these cells: their sum, or with ``apart`` each
        column's.
        """
        model, last = self.model, self.case.age.max
        if not self._local_births:
            key = (width, time if self.movement.varies("fertility") else 0.0)
            if self._fertility is None or self._fertility[0] != key:
                self._fertility = key, width * self.mean_fertility(np.linspace(0, last, round(last / width) + 1), time)
            weights = self._fertility[1][cells]
            return np.asarray(densities * weights if apart else densities @ weights)
        loads = np.zeros((model.size, len(cells) if apart else 1))
        for column, cell in enumerate(cells):
            as_function(model, densities[:, column], model.unknowns)
            for age in gauss_on(width * np.array([cell, cell + 1.0]), 2)[0][0]:
                self.movement.set_clock(age, time)
                loads[:, column * apart] += width / 2 * assemble_vector(self._births)
        projected = solve_columns([self._projector] * loads.shape[1], loads)
        return projected if apart else projected[:, 0]

    def birth_rate(self, densities: np.ndarray, time: float) -> np.ndarray:
        """∫ β u da, at the total of these densities."""
        if self._crowded:
            self.set_total(self.local_total(densities))
        return self.offspring(densities, np.arange(densities.shape[1]), self.step, time)

    def advance(self, state: State) -> State:
        """One step."""
        total = self.local_total(state.densities)
        if state.earlier_total is not None:
            return self._step(state, 1.5 * total - 0.5 * state.earlier_total, total)
        first = self._step(state, total, total)
        return self._step(state, (total + self.local_total(first.densities)) / 2, total) if self._crowded else first

    def _step(self, state: State, middle_total: np.ndarray, total: np.ndarray) -> State:
        step, time, cells, is_open = self.step, state.time, self.cells, self.case.age.open
        if self._passages is None or self.movement.vary:
            self.set_total(middle_total)
            starts = [((cell + 0.5) * step, time, step) for cell in range(cells - 1 + 2 * is_open)]
            self._passages = self.movement.passages([(0, time + step / 2, step / 2), *starts])
        newborn, *others = self._passages
        densities = np.empty(state.densities.shape, order="F")
        if others:
            carried = carry(others, state.densities[:, : len(others)])
            densities[:, 1:] = carried[:, : densities.shape[1] - 1]
            densities[:, -1] += carried[:, -1] if is_open else 0
        # The newborn's own offspring, and their part in the crowd, are of the order of the step: one correction
        # will do.
        densities[:, 0] = state.densities[:, 0]
        margin = 1e-8 * step * self._seasonal  # fertility may jump at either end, so it is taken just inside
        at_first = self.birth_rate(state.densities, time + margin) if margin else state.births
        born = self.birth_rate(densities, time + step - margin)
        for _ in range(2):
            densities[:, :1] = carry([newborn], (at_first + born)[:, None] / 2)
            guessed, born = born, self.birth_rate(densities, time + step - margin)
            if not anywhere(born != guessed):
                break
        if not largest(np.abs(born)) + largest(np.abs(densities[:, 0])) < 1e290:
            raise SolverError(
                f"The population is not finite by t = {time:g}. End the run sooner, or use more age.cells."
            )
        return State(time + step, densities, born, total)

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
