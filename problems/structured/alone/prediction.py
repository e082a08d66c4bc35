"""Counts by age at sample times."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from popfem.analyses.fitting.differenced import Differenced
from popfem.analyses.interfaces.prediction import Predictor
from popfem.cases.age import AgeCase
from popfem.cases.loading import located
from popfem.cases.samples import Samples
from popfem.problems.sampling import sampled, samples_of
from popfem.problems.structured.alone.characteristics import OnePlace, counting
from popfem.problems.structured.alone.checks import demography_of, initial_profile
from popfem.problems.structured.alone.projection import Projection
from popfem.problems.structured.alone.route import needs_cohorts
from popfem.problems.structured.cohorts.prediction import cohort_predictor
from popfem.runtime.errors import InputError


def age_predictor(case: AgeCase, names: list[str], derivatives: bool) -> Predictor:
    """Compile a case for repeated solves. Collective."""
    if not (case.time or case.seasons or case.has_equilibrium):
        message = "is missing. Nothing sets the size of this population, so a fit must compare a projection."
        raise InputError(located(case.path, "time.end", message))
    samples = samples_of(case)
    if case.time and not needs_cohorts(case, demography_of(case, case.age_cells)):
        return Differenced(partial(_on_strip, Projection(case, case.age_cells), samples), samples, names, derivatives)
    counted = np.array(
        [counting(case, name or None) for name in ([None] if samples.species is None else samples.species.tolist())]
    )
    return cohort_predictor(OnePlace(case.as_marched()), counted.dot, samples, names, derivatives, bool(case.time))


def _on_strip(projection: Projection, samples: Samples, parameters: Mapping[str, float], _: bool) -> np.ndarray:
    projection.use(case := projection.case.with_parameters(parameters))
    projection.initial = initial_profile(case, case.age_cells)

    def counts(time: float, chosen: np.ndarray) -> np.ndarray:
        profile = projection.state(time)
        return np.array([[profile.between(*ages) for ages in samples.ages[chosen]]])

    return np.asarray(sampled(projection, samples, 1, counts)[0])
