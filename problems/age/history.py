"""What is kept of a projection: a row for each step, the saved profiles, and a picture's worth of the rest."""

import numpy as np

from popfem.problems.age.profile import Profile
from popfem.problems.age.projection import Projection
from popfem.solvers.marching import Observer

_FLOWS = ("births", "deaths", "source", "aged_out")
_PIXELS = 400


class History(Observer):
    """Watches the steps of a projection."""

    def __init__(self, projection: Projection) -> None:
        self._projection = projection
        self.profiles: dict[float, Profile] = {}
        #: The deepest fall below zero that was seen, as a fraction of the peak at that time.
        self.undershoot = 0.0
        #: ∫∫ (u − exact)² over age and time so far, if the case has an exact solution.
        self.squared_error = 0.0
        self.surface_ages = np.linspace(0, projection.case.age.max, _PIXELS + 1)
        self.surface: dict[float, np.ndarray] = {}
        self._rows = np.zeros((projection.count + 1, 3 + len(_FLOWS)))
        self._count, self._stride = 0, -(-projection.count // _PIXELS)
        self._cells = self._polynomials = np.zeros(0, dtype=int)
        self._edges: np.ndarray | None = None

    def started(self) -> None:
        self._add((0, 0, 0, 0))

    def stepped(self) -> None:
        projection = self._projection
        self._add(projection.solved.flows)
        self.squared_error += (
            projection.stepper.strip.squared_error(projection.solved.u) if projection.case.exact else 0
        )

    def reached(self, stop: float) -> None:
        self.profiles[stop] = self._projection.state(stop)

    def _add(self, flows: tuple[float, ...]) -> None:
        time, profile = self._projection.time, self._projection.profile
        self._rows[self._count] = (time, profile.total, self._projection.births, *flows)
        self._count += 1
        if (self._count - 1) % self._stride == 0 or self._count == len(self._rows):
            if profile.edges is not self._edges:
                self._edges, (self._cells, self._polynomials) = profile.edges, profile.basis_at(self.surface_ages)
            values = self.surface[time] = (profile.coefficients[self._cells] * self._polynomials).sum(axis=1)
            if values.min() < 0:
                self.undershoot = max(self.undershoot, -values.min() / np.abs(values).max())

    def balance(self) -> dict[str, float]:
        """Individuals gained over the whole run, losses negative. ``net`` is what the flows leave unexplained."""
        flows = dict(zip(_FLOWS, self._rows[:, 3:].sum(axis=0).tolist(), strict=True))
        change = float(self._rows[-1, 1] - self._rows[0, 1])
        return {**flows, "change": change, "net": sum(flows.values()) - change}

    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        """The series, with flows as numbers in the step that ends at t; and the saved profiles."""
        series = dict(
            zip(("t", "total", "birth_rate", *_FLOWS), (self._rows * (1, 1, 1, 1, -1, 1, -1) + 0.0).T, strict=True)
        )
        edges = next(iter(self.profiles.values())).edges
        ages = np.linspace(0, edges[-1], 2 * len(edges) - 1)
        profiles = {f"t={time:.10g}": profile(ages) for time, profile in self.profiles.items()}
        return {"series": series, "profiles": {"age": ages, **profiles}}
