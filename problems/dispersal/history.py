"""What is kept of a run in time: a row for each step, and the unknowns at the saved times."""

from dataclasses import asdict

import numpy as np

from popfem.cases.timing import Stepping
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.ledger import Ledger
from popfem.problems.dispersal.transient import March, Position
from popfem.runtime.parallel import total

_FRAMES = 20


def frame_times(time: Stepping) -> list[float]:
    """The times to save: those asked for, or else twenty that cost no extra step."""
    if time.save is not None:
        return time.saved_times
    times = np.linspace(0, time.end - time.start, _FRAMES + 1)[:-1]
    if time.step:
        times = np.round(times / time.step) * time.step
    return sorted({*(time.start + times[times < (time.end - time.start) * (1 - 1e-9)]).tolist(), time.end})


class History:
    """Watches a march, from its start or from a checkpoint, to its end."""

    def __init__(self, march: March, ledger: Ledger, checkpoints: Checkpoints | None) -> None:
        self._march, self._ledger, self._checkpoints = march, ledger, checkpoints
        self.times = frame_times(march.time)
        #: This rank's unknowns, ghosts included, at each of ``times``.
        self.frames: list[np.ndarray] = []
        #: The deepest fall below zero at a saved time after the start, as a fraction of the peak then.
        self.undershoot = 0.0
        self._rows: list[list[float]] = []

    def run(self) -> None:
        """March to the end. Collective."""
        march = self._march
        if not self._restore():
            march.start()
            self._add_row()
        for time in self.times[len(self.frames) :]:
            for _ in march.advance(time):
                self._add_row()
                if self._checkpoints and self._checkpoints.due():
                    self._store(self._checkpoints)
            low, high = self._ledger.extremes()
            if self.frames and low < 0:
                self.undershoot = max(self.undershoot, -low / max(high, -low))
            self.frames.append(march.model.unknowns.x.array.copy())
        march.set_time(self.times[-1])

    def _add_row(self) -> None:
        at = self._march.position
        self._rows.append([at.time, float(total(self._ledger.cell_totals().sum())), *self._ledger.probes(), *at.flows])

    def series(self) -> dict[str, np.ndarray]:
        """The total and the probes at each step, and the individuals gained so far in each way."""
        probes = [f"probe {index + 1}" for index in range(len(self._march.model.case.output.probes))]
        return dict(zip(["t", "total", *probes, *self._ledger.names], np.array(self._rows).T, strict=True))

    def _store(self, checkpoints: Checkpoints) -> None:
        model = self._march.model
        cells = model.space.dofmap.list
        record = {"position": asdict(self._march.position), "rows": self._rows, "undershoot": self.undershoot}
        record["iterations"] = self._march.stepper.iterations
        frames = {f"frame{index}": frame[cells] for index, frame in enumerate(self.frames)}
        state = {"unknowns": model.unknowns.x.array[cells], "upwinding": model.offset}
        checkpoints.write(model.domain, record, state, frames)

    def _restore(self) -> bool:
        march, model = self._march, self._march.model
        stored = self._checkpoints.read(model.domain) if self._checkpoints else None
        if stored is None:
            return False
        record, arrays = stored
        for name in [*(f"frame{index}" for index in range(len(arrays) - 2)), "unknowns"]:
            model.unknowns.x.array[model.space.dofmap.list] = arrays[name]
            self.frames.append(model.unknowns.x.array.copy())
        self.frames.pop()
        march.position, march.stepper.iterations = Position(**record["position"]), record["iterations"]
        self._rows, self.undershoot = record["rows"], record["undershoot"]
        model.stabilise(march.system, arrays["upwinding"])
        march.set_time(march.position.time)
        return True
