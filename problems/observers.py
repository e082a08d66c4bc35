"""What is recorded during a march of any model: a table, saved states, samples and checkpoints."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from dolfinx import fem

from popfem.cases.timing import Interval
from popfem.meshes.domain import Domain
from popfem.problems.checkpoints import Checkpoints, Nowhere, Snapshot
from popfem.solvers.marching import Observer

_FRAMES = 20

type Now = Callable[[], tuple[float, fem.Function]]  # the time that has been reached, and the unknowns then


def frame_times(time: Interval, step: float | None) -> list[float]:
    """The times to save: those asked for, or else twenty that cost no extra step of this length."""
    if time.save is not None:
        return time.saved_times
    times = np.linspace(0, time.end - time.start, _FRAMES + 1)[:-1]
    if step:
        times = np.round(times / step) * step
    return sorted({*(time.start + times[times < (time.end - time.start) * (1 - 1e-9)]).tolist(), time.end})


class Resumable(Protocol):
    """A part of a march that has something to keep in a checkpoint."""

    def save(self, snapshot: Snapshot) -> None:
        """Add it to the snapshot."""

    def load(self, snapshot: Snapshot) -> None:
        """Take it from the snapshot."""


class Series(Observer):
    """A table with a row for the start and for each step."""

    def __init__(self, headings: Sequence[str], row: Callable[[], list[float]]) -> None:
        self._headings, self._row = headings, row
        self.rows: list[list[float]] = []

    def stepped(self) -> None:
        self.rows.append(self._row())

    started = stepped

    def columns(self) -> dict[str, np.ndarray]:
        """Each column by its heading."""
        return dict(zip(self._headings, np.array(self.rows).T, strict=True))

    def save(self, snapshot: Snapshot) -> None:
        snapshot.record["rows"] = self.rows

    def load(self, snapshot: Snapshot) -> None:
        self.rows = snapshot.record["rows"]


class Frames(Observer):
    """This rank's unknowns of a field, ghosts included, at each of the saved ``times``."""

    def __init__(self, times: list[float], space: fem.FunctionSpace, field: Callable[[float], fem.Function]) -> None:
        self.times, self._space, self._field = times, space, field
        self.saved: dict[float, np.ndarray] = {}

    def reached(self, stop: float) -> None:
        if stop not in self.saved:
            self.saved[stop] = self._field(stop).x.array.copy()

    def save(self, snapshot: Snapshot) -> None:
        cells = self._space.dofmap.list
        snapshot.lasting |= {f"frame{index}": frame[cells] for index, frame in enumerate(self.saved.values())}

    def load(self, snapshot: Snapshot) -> None:
        names = {time: f"frame{index}" for index, time in enumerate(self.times)}
        self.saved = {
            time: snapshot.unknowns(name, self._space) for time, name in names.items() if name in snapshot.arrays
        }


class Glimpses(Observer):
    """The unknowns at the start, and after each ``gap``, which is a function of the time that they span so far."""

    def __init__(self, name: str, space: fem.FunctionSpace, now: Now, gap: Callable[[float], float]) -> None:
        self.name, self._space, self._now, self._gap = name, space, now, gap
        self.saved: dict[float, np.ndarray] = {}

    def stepped(self) -> None:
        time, function = self._now()
        if not self.saved or time - max(self.saved) > self._gap(max(self.saved) - min(self.saved)):
            self.saved[time] = function.x.array.copy()

    started = stepped

    def save(self, snapshot: Snapshot) -> None:
        snapshot.record[self.name], cells = list(self.saved), self._space.dofmap.list
        snapshot.lasting |= {f"{self.name}{index}": one[cells] for index, one in enumerate(self.saved.values())}

    def load(self, snapshot: Snapshot) -> None:
        times = enumerate(snapshot.record.get(self.name, ()))
        self.saved = {time: snapshot.unknowns(f"{self.name}{index}", self._space) for index, time in times}


def between_frames(time: Interval, space: fem.FunctionSpace, now: Now, wanted: bool) -> list[Glimpses]:
    """If they are wanted, those that make a run's states as close as the usual frames, whatever ``time.save`` is."""
    gap = (time.end - time.start) / (1.5 * _FRAMES)
    return [Glimpses("between", space, now, lambda _: gap)] if wanted and time.save is not None else []


class Sampler(Observer):
    """Fills in ``found``, which has a column for each sample, as the march reaches the samples' times."""

    def __init__(self, times: np.ndarray, rows: int, measure: Callable[[float, np.ndarray], np.ndarray]) -> None:
        """``measure`` takes a time and the flags of the samples taken then, and returns their columns."""
        self._times, self._measure = times, measure
        self.stops: list[float] = np.unique(times).tolist()
        self.found = np.zeros((rows, len(times)))

    def reached(self, stop: float) -> None:
        self.found[:, self._times == stop] = self._measure(stop, self._times == stop)


class Checkpointer(Observer):
    """Writes the parts of a march to disk from time to time, if there are ``checkpoints``."""

    def __init__(self, checkpoints: Checkpoints | None, domain: Domain | Nowhere, parts: Sequence[Resumable]) -> None:
        self._checkpoints, self._domain, self._parts = checkpoints, domain, parts
        self._stepped = False

    def resume(self, holding: str | None = None) -> bool:
        """Restore the parts, and say whether there was a checkpoint to restore them from. Collective.

        One whose record lacks the entry ``holding`` was made by another scheme, and does not count.
        """
        if not self._checkpoints or (snapshot := self._checkpoints.read(self._domain)) is None:
            return False
        if holding and holding not in snapshot.record:
            return False
        for part in self._parts:
            part.load(snapshot)
        return True

    def stepped(self) -> None:
        self._stepped = True

    def before_step(self) -> None:
        if self._stepped and self._checkpoints and self._checkpoints.due():
            snapshot = Snapshot()
            for part in self._parts:
                part.save(snapshot)
            self._checkpoints.write(self._domain, snapshot)
