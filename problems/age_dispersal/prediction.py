"""Counts by age and place at sample times, and their exact derivatives by parameters."""

from collections.abc import Iterator
from contextlib import contextmanager

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.loading import located
from popfem.cases.samples import Samples
from popfem.problems.age.prediction import check_ages
from popfem.problems.age_dispersal.habitat import open_habitat
from popfem.problems.cohorts.prediction import CohortPredictor
from popfem.problems.dispersal.meshing import meshed
from popfem.problems.dispersal.prediction import samples_on
from popfem.problems.resolution import Resolution
from popfem.runtime.errors import InputError


@contextmanager
def open_predictor(
    case: AgeDispersalCase, names: list[str], resolution: Resolution, derivatives: bool
) -> Iterator[tuple[CohortPredictor, Samples]]:
    """Mesh and compile a case for repeated projections. Collective."""
    assert resolution.mesh
    if not case.time:
        raise InputError(
            located(case.path, "time.end", "is missing. A fit with ages compares a projection with the samples.")
        )
    with open_habitat(case, meshed(case, resolution.mesh, most_halvings=0)) as habitat:
        samples = samples_on(case, habitat.problem.domain, aged=True)
        check_ages(samples, case.age.max)
        at_samples = habitat.space.at_points(case.mesh.to_plane(samples.points))
        scope = habitat.problem.scope
        yield (
            CohortPredictor(scope, lambda: habitat.cohorts(exactly=True), at_samples, samples, names, derivatives),
            samples,
        )
