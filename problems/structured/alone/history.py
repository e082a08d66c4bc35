"""What is kept of a projection: a row for each step, the saved profiles, and a picture's worth of the rest."""

from collections.abc import Callable

import numpy as np

from popfem.problems.checkpoints import Snapshot
from popfem.problems.structured.alone.characteristics import CohortProjection
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.projection import Projection
from popfem.solvers.marching import Observer

_LOSSES = ("deaths", "aged_out", "transfer_out")
_PIXELS = 400
_MOST_STEPS, _MOST_CELLS = 1000, 60_000  # that are kept whole; beyond these, a cohort is about as thin as a pixel


class History(Observer):
    """Watches the steps of a projection."""

    def __init__(self, projection: Projection | CohortProjection, label: str = "") -> None:
        """``label`` tells it from other histories in a checkpoint."""
        self._projection, self._label = projection, label
        self.profiles: dict[float, Profile] = {}
        #: The deepest fall below zero that was seen, as a fraction of the peak at that time.
        self.undershoot = 0.0
        #: ∫∫ (u − exact)² over age and time so far, if the case has an exact solution.
        self.squared_error = 0.0
        self.surface_ages = np.linspace(0, projection.case.age.max, _PIXELS + 1)
        self.surface: dict[float, np.ndarray] = {}
        #: The start and the end of each step, and u in it by time and age; nothing for a long or a resumed run.
        self.steps: list[tuple[float, float, Callable[[float, np.ndarray], np.ndarray]]] = []
        self.cells, self._keeps_steps = projection.cells, False
        self._headings = [
            "t",
            "total",
            "birth_rate",
            *projection.flow_names,
            *projection.total_names,
        ]
        self._rows = np.zeros((projection.count + 1, len(self._headings)))
        self._count, self._stride = 0, -(-projection.count // _PIXELS)

    def started(self) -> None:
        self._keeps_steps = self._projection.count <= min(_MOST_STEPS, _MOST_CELLS / self.cells)
        self._add((0,) * len(self._projection.flow_names))

    def stepped(self) -> None:
        if self._keeps_steps and (began := self._rows[self._count - 1, 0]) < self._projection.time:
            self.steps.append((began, self._projection.time, self._projection.last_step()))
        self._add(self._projection.flows)
        self.squared_error += self._projection.squared_error() if self._projection.is_known else 0

    def reached(self, stop: float) -> None:
        if stop not in self.profiles:
            self.profiles[stop] = self._projection.state(stop)

    def _add(self, flows: tuple[float, ...]) -> None:
        projection = self._projection
        self._rows[self._count] = (
            projection.time,
            projection.total,
            projection.births,
            *flows,
            *projection.totals(),
        )
        self._count += 1
        if (self._count - 1) % self._stride == 0 or self._count == len(self._rows):
            values = self.surface[projection.time] = projection.densities(self.surface_ages)
            if values.min() < 0:
                self.undershoot = max(self.undershoot, -values.min() / np.abs(values).max())

    def balance(self) -> dict[str, float]:
        """Individuals gained over the whole run, losses negative. ``net`` is what the flows leave unexplained."""
        flows = dict(zip(self._projection.flow_names, self._rows[:, 3:].sum(axis=0).tolist(), strict=False))
        change = float(self._rows[-1, 1] - self._rows[0, 1])
        return {**flows, "change": change, "net": sum(flows.values()) - change}

    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        """The series, with flows as numbers in the step that ends at t; and the saved profiles."""
        signs = [-1 if heading in _LOSSES else 1 for heading in self._headings]
        ages = np.linspace(0, self._projection.case.age.max, 2 * self._projection.cells + 1)
        profiles = {f"t={time:.10g}": profile(ages) for time, profile in self.profiles.items()}
        return {
            "series": dict(zip(self._headings, (self._rows * signs + 0.0).T, strict=True)),
            "profiles": {"age": ages, **profiles},
        }

    def save(self, snapshot: Snapshot) -> None:
        label, surface = self._label, np.array([list(self.surface.values())])
        snapshot.arrays |= {f"rows{label}": self._rows[None, : self._count], f"surface{label}": surface}
        for index, profile in enumerate(self.profiles.values()):
            snapshot.lasting[f"edges{label}-{index}"] = profile.edges[None]
            snapshot.lasting[f"profile{label}-{index}"] = profile.coefficients[None]
        snapshot.record[f"history{label}"] = {
            "surface": list(self.surface),
            "profiles": [(time, profile.oldest) for time, profile in self.profiles.items()],
            "sums": [self.undershoot, self.squared_error],
        }

    def load(self, snapshot: Snapshot) -> None:
        label, arrays = self._label, {name: rows[0] for name, rows in snapshot.arrays.items()}
        record = snapshot.record[f"history{label}"]
        self._count, (self.undershoot, self.squared_error) = len(arrays[f"rows{label}"]), record["sums"]
        self._rows[: self._count] = arrays[f"rows{label}"]
        self.surface = dict(zip(record["surface"], arrays[f"surface{label}"], strict=True))
        self.profiles = {
            time: Profile(arrays[f"edges{label}-{index}"], arrays[f"profile{label}-{index}"], oldest)
            for index, (time, oldest) in enumerate(record["profiles"])
        }
