"""What is kept of a run with ages and space."""

import math
from dataclasses import replace

import numpy as np

from popfem.cases.timing import Stepping
from popfem.problems.age_dispersal.cohorts import Cohorts, State, between
from popfem.problems.age_dispersal.movement import as_function
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.history import frame_times
from popfem.problems.dispersal.ledger import Ledger
from popfem.runtime.parallel import total
from popfem.runtime.progress import report


class Run:
    """Steps from the start, or from a checkpoint, keeping a row for each step and the total at the saved times."""

    def __init__(self, cohorts: Cohorts, ledger: Ledger, checkpoints: Checkpoints | None) -> None:
        self.cohorts, self._ledger, self._checkpoints, case = cohorts, ledger, checkpoints, cohorts.case
        self.times = frame_times(Stepping.model_construct(**dict(case.time), step=cohorts.step))
        self.steps = math.ceil((case.end - case.start) / cohorts.step - 1e-7) or 1
        self.frames: list[np.ndarray] = []
        self.rows: list[list[float]] = []

    def count(self, values: np.ndarray) -> float:
        """The integral of a field over the domain."""
        as_function(self.cohorts.model, values, self.cohorts.model.unknowns)
        return float(total(self._ledger.cell_totals().sum()))

    def _record(self, state: State) -> None:
        births = self.count(state.births)
        self.rows.append(
            [state.time, self.count(self.cohorts.local_total(state.densities)), *self._ledger.probes(), births]
        )

    def finish(self) -> State:
        """The state at the end."""
        cohorts, case = self.cohorts, self.cohorts.case
        if (state := self._restore()) is None:
            self._record(state := cohorts.start())
            self.frames.append(cohorts.model.unknowns.x.array.copy())
        for index in range(len(self.rows), self.steps + 1):
            report("Ageing and dispersing", (index - 1) / self.steps)
            before, state = state, replace(cohorts.advance(state), time=case.start + index * cohorts.step)
            for time in self.times[len(self.frames) :]:
                if time <= state.time + 1e-7 * cohorts.step:
                    self.frames.append(
                        cohorts.function(cohorts.local_total(between(before, state, time).densities)).x.array.copy()
                    )
            self._record(
                state := replace(between(before, state, case.end), time=case.end) if index == self.steps else state
            )
            if index < self.steps and self._checkpoints and self._checkpoints.due():
                self._store(self._checkpoints, state)
        return state

    def _store(self, checkpoints: Checkpoints, state: State) -> None:
        model, cells = self.cohorts.model, self.cohorts.model.space.dofmap.list
        columns = np.column_stack([state.births, state.earlier_total, state.densities])  # type: ignore[list-item]
        cellwise = np.stack([self.cohorts.function(column).x.array[cells] for column in columns.T], axis=-1)
        frames = {f"frame{index}": frame[cells] for index, frame in enumerate(self.frames)}
        checkpoints.write(model.domain, {"rows": self.rows}, {"state": cellwise}, frames)

    def _restore(self) -> State | None:
        model = self.cohorts.model
        if not self._checkpoints or (stored := self._checkpoints.read(model.domain)) is None:
            return None
        record, arrays = stored

        def spread(cellwise: np.ndarray) -> np.ndarray:
            values = np.empty((len(model.unknowns.x.array), *cellwise.shape[2:]))
            values[model.space.dofmap.list] = cellwise
            return values

        self.rows, self.frames = record["rows"], [spread(arrays[f"frame{index}"]) for index in range(len(arrays) - 1)]
        columns = spread(arrays["state"])[: model.size]
        # A checkpoint may lack the columns of the released, and count them among the cohorts.
        missing = 2 + self.cohorts.classes + self.cohorts.released.columns - columns.shape[1]
        columns = np.pad(columns, [(0, 0), (0, missing)])
        return State(self.rows[-1][0], columns[:, 2:], columns[:, 0], columns[:, 1])
