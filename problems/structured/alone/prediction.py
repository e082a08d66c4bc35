"""Counts by age at sample times, and their exact derivatives by parameters."""

from collections.abc import Mapping

import numpy as np

from popfem.analyses.differences import slope
from popfem.analyses.fitting.misfit import Predictor
from popfem.cases.age import AgeCase
from popfem.cases.loading import located
from popfem.cases.samples import Samples, read_samples
from popfem.problems.sampling import sampled, span_of
from popfem.problems.structured.alone.characteristics import OnePlace, counting
from popfem.problems.structured.alone.checks import demography_of, initial_profile
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.projection import Projection
from popfem.problems.structured.alone.route import needs_cohorts
from popfem.problems.structured.alone.step import Step
from popfem.problems.structured.cohorts.prediction import check_ages, cohort_predictor
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import from_root
from popfem.solvers.marching import Observer


def age_predictor(case: AgeCase, names: list[str], derivatives: bool) -> Predictor:
    """Compile a case for repeated solves. Collective."""
    assert case.fit
    fit = case.fit
    if not (case.time or case.seasons or case.has_equilibrium):
        message = "is missing. Nothing sets the size of this population, so a fit must compare a projection."
        raise InputError(located(case.path, "time.end", message))
    try:
        samples = from_root(lambda: read_samples(fit, 0, True, span_of(case), species=case.species))
        check_ages(samples, case.age.max)
    except InputError as error:
        raise InputError(located(case.path, "fit.samples", str(error))) from None
    if case.time and not needs_cohorts(case, demography_of(case, case.age_cells)):
        return AgePredictor(case, case.age_cells, samples, names, derivatives)
    counted = np.array(
        [counting(case, name or None) for name in ([None] if samples.species is None else samples.species.tolist())]
    )
    return cohort_predictor(OnePlace(case.as_marched()), counted.dot, samples, names, derivatives, bool(case.time))


class AgePredictor(Observer):
    """Carries the derivative by each parameter through the steps, beside the projection."""

    def __init__(self, case: AgeCase, cells: int, samples: Samples, names: list[str], derivatives: bool) -> None:
        self.names, self._cells, self.samples = names, cells, samples
        self._differentiated = names if derivatives else []
        self._projection, self.cost = Projection(case, cells), 1.0

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """The samples' expected values, then their derivatives by each parameter."""
        projection, case = self._projection, self._projection.case.with_parameters(parameters)
        self._scales = scales
        # For each parameter: the derivatives of the present profile and birth rate, and that of the last step.
        self._changes = [self._at_start(case, name, scales[name]) for name in self._differentiated]
        self._tangents: list[Step] = []
        projection.use(case)
        projection.initial = initial_profile(case, self._cells)
        return sampled(projection, self.samples, 1 + len(self.names), self._counts, [self])

    def stepped(self) -> None:
        projection = self._projection
        self._tangents = [
            projection.stepper.tangent(projection.began, projection.solved, *change, name, self._scales[name])
            for name, change in zip(self._differentiated, self._changes, strict=True)
        ]
        self._changes = [(projection.state(projection.time, one), float(one.births.sum())) for one in self._tangents]

    def _counts(self, time: float, chosen: np.ndarray) -> np.ndarray:
        changes = [self._projection.state(time, one) for one in self._tangents] or [one for one, _ in self._changes]
        found = np.zeros((1 + len(self.names), chosen.sum()))
        for row, profile in enumerate([self._projection.state(time), *changes]):
            found[row] = [profile.between(*ages) for ages in self.samples.ages[chosen]]
        return found

    def _at_start(self, case: AgeCase, name: str, scale: float) -> tuple[Profile, float]:
        """The derivatives of the initial profile and of its birth rate."""

        def start(change: float) -> np.ndarray:
            self._projection.use(shifted := case.with_parameters({name: case.parameters[name] + change}))
            profile = initial_profile(shifted, self._cells, checked=False)
            return np.r_[profile.coefficients.ravel(), self._projection.birth_rate(profile)]

        changes = slope(start, scale)
        return Profile(np.linspace(0, case.age.max, self._cells + 1), changes[:-1].reshape(self._cells, -1)), float(
            changes[-1]
        )
