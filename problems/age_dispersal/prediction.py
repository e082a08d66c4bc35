"""Counts by age and place at sample times, and their derivatives by central differences of the discrete problem."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.samples import Samples
from popfem.problems.age.prediction import check_ages
from popfem.problems.age_dispersal.cohorts import Cohorts, open_cohorts
from popfem.problems.dispersal.meshing import meshed
from popfem.problems.dispersal.prediction import samples_on
from popfem.problems.observers import Sampler
from popfem.problems.resolution import Resolution
from popfem.solvers.marching import march


@contextmanager
def open_predictor(
    case: AgeDispersalCase, names: list[str], resolution: Resolution, derivatives: bool
) -> Iterator[tuple["CohortPredictor", Samples]]:
    """Mesh and compile a case for repeated projections. Collective."""
    assert resolution.mesh
    with open_cohorts(case, meshed(case, resolution.mesh, most_halvings=0)) as cohorts:
        samples = samples_on(case, cohorts.problem.domain, aged=True)
        check_ages(samples, case.age.max)
        yield CohortPredictor(cohorts, samples, names, derivatives), samples


class CohortPredictor:
    """The steps are fixed, so the discrete answer is smooth in the parameters and differences give nine digits."""

    def __init__(self, cohorts: Cohorts, samples: Samples, names: list[str], derivatives: bool) -> None:
        self.names, self._cohorts, self._samples = names, cohorts, samples
        self._differentiated = names if derivatives else []
        self.cost = 1 + 2 * len(self._differentiated)
        self._at_samples = cohorts.problem.basis.evaluator(cohorts.case.mesh.to_plane(samples.points))
        self._young, self._old = samples.ages.T[..., None]
        centres = cohorts.width * (np.arange(cohorts.cells) + 0.5)
        self._nearest = np.maximum(
            1 - np.abs(np.clip(self._young, centres[0], centres[-1]) - centres) / cohorts.width, 0
        )

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """The samples' expected values, then their derivatives by each parameter."""
        found = np.zeros((1 + len(self.names), len(self._samples.values)))
        chosen = {name: parameters[name] for name in self.names}
        found[0] = self._project(chosen)
        for row, name in enumerate(self._differentiated, start=1):
            step = 1e-5 * scales[name]
            low, high = (
                max(chosen[name] - step, min(chosen[name], 0)) if chosen[name] >= 0 else chosen[name] - step,
                chosen[name] + step,
            )
            found[row] = (self._project(chosen | {name: high}) - self._project(chosen | {name: low})) / (high - low)
        return found

    def _project(self, parameters: Mapping[str, float]) -> np.ndarray:
        self._cohorts.problem.scope.set(parameters)
        sampler = Sampler(self._samples.times, 1, lambda time, chosen: self._counts(time)[chosen])
        march(self._cohorts, sampler.stops, [sampler])
        return np.asarray(sampler.found[0])

    def _counts(self, time: float) -> np.ndarray:
        cohorts = self._cohorts
        at_places = cohorts.at_points(self._at_samples, cohorts.state(time))
        at_age = (cohorts.by_age(at_places, time) * self._nearest).sum(axis=1)
        in_band = (at_places * cohorts.counted(self._young, self._old, time)).sum(axis=1)
        return np.where((self._young == self._old)[:, 0], at_age, in_band)
