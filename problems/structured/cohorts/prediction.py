"""Counts by age at the samples, and their derivatives by parameters. Everything here is collective."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from popfem.analyses.fitting.differenced import Differenced
from popfem.analyses.interfaces.prediction import Predictor
from popfem.analyses.periodic import settled_cycle
from popfem.cases.samples import Samples
from popfem.cases.timing import Interval
from popfem.problems.sampling import in_first_periods, sampled
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.equilibrium import GenerationMap
from popfem.problems.structured.cohorts.evolution import Cohorts
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.renewal import Renewal
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.step import Census
from popfem.runtime.tangents import TANGENT
from popfem.runtime.thresholds import SPARSE

#: Takes values at the sites to those at each sample's place, for its species.
type AtSamples = Callable[[np.ndarray], np.ndarray]


def cohort_predictor(
    dynamics: CohortDynamics,
    at_samples: AtSamples,
    samples: Samples,
    names: list[str],
    derivatives: bool,
    in_time: bool,
) -> Predictor:
    """That of a projection if it is ``in_time``, and else of a settled cycle or an equilibrium."""
    if in_time:
        return _Projected(dynamics, at_samples, samples, names, derivatives)
    settled = _OnCycle if dynamics.case.seasons else _AtRest
    return Differenced(settled(dynamics, at_samples, samples), samples, names, derivatives)


def _counts(census: Census, at_samples: AtSamples, samples: Samples, chosen: np.ndarray) -> np.ndarray:
    """The real and the imaginary parts of what the flagged samples find."""
    found = np.zeros(len(chosen), complex)
    for young, old in np.unique(samples.ages[chosen], axis=0):
        values = census.densities(np.array([young]))[0] if young == old else census.number(young, old)
        found = np.where((samples.ages == (young, old)).all(axis=1), at_samples(values), found)
    return np.array([found.real, found.imag])[:, chosen]


def _marched(cohorts: Cohorts, at_samples: AtSamples, samples: Samples) -> np.ndarray:
    return sampled(cohorts, samples, 2, lambda time, chosen: _counts(cohorts.state(time), at_samples, samples, chosen))


class _Projected:
    """Each derivative is exact. It is carried through one march as the complex step of a parameter."""

    def __init__(
        self, dynamics: CohortDynamics, at_samples: AtSamples, samples: Samples, names: list[str], derivatives: bool
    ) -> None:
        self.names, self.samples, self._dynamics, self._at_samples = names, samples, dynamics, at_samples
        self._differentiated = names if derivatives else []
        self.cost = 2.5 * len(self._differentiated) or 1

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """The samples' expected values, then their derivatives by each parameter."""
        found = np.zeros((1 + len(self.names), self.samples.nodes.size))
        chosen = {name: parameters[name] for name in self.names}
        for row, name in enumerate(self._differentiated, start=1):
            found[0], tangents = self._project({**chosen, name: chosen[name] + 1j * TANGENT * scales[name]})
            found[row] = tangents / TANGENT / scales[name]
        if not self._differentiated:
            found[0] = self._project(chosen)[0]
        self._dynamics.setting.scope.set(chosen)
        return found

    def _project(self, parameters: Mapping[str, complex]) -> np.ndarray:
        self._dynamics.setting.scope.set(parameters)
        return _marched(self._dynamics.cohorts(exactly=True), self._at_samples, self.samples)


@dataclass
class _AtRest:
    """What the samples find at the equilibrium, as ``Differenced`` calls it."""

    dynamics: CohortDynamics
    at_samples: AtSamples
    samples: Samples

    def __call__(self, parameters: Mapping[str, float], is_nearby: bool) -> np.ndarray:
        self.dynamics.setting.scope.set(parameters)
        if not is_nearby:
            sparse = self.dynamics.growth()[0]
            self._found = self.dynamics.equilibrium(self.dynamics.population(), sparse)
        census = self._found.census
        if is_nearby and not self._found.is_empty:
            search = GenerationMap(self.dynamics.population())
            unknowns = search.settle(self._found.unknowns)[0]
            census = search.census(SPARSE + 0 * self._found.unknowns if unknowns is None else unknowns)
        return np.asarray(_counts(census, self.at_samples, self.samples, np.full(len(self.samples.values), True))[0])


class _OnCycle(_AtRest):
    """The same on the settled cycle."""

    _sparse: Renewal
    _mode: State
    _state: State

    def __call__(self, parameters: Mapping[str, float], is_nearby: bool) -> np.ndarray:
        dynamics, case = self.dynamics, self.dynamics.case
        dynamics.setting.scope.set(parameters)
        if is_nearby and case.crowding:  # otherwise the cycle may be the mode itself
            cycles = dynamics.cycles(self._sparse, self._mode)
            state = cycles.beside(self._state, cycles.periods.number(self._state))
        else:
            sparse, mode = dynamics.growth()
            assert mode
            self._sparse, self._mode = sparse, mode
            self._state = state = settled_cycle(dynamics.cycles(sparse, mode), sparse.growth_rate)
        samples, count = in_first_periods(self.samples, case.seasons.period)
        longer = dynamics.population().case.model_copy(update={"time": Interval(end=count * case.seasons.period)})
        cohorts = Cohorts(Population(longer, dynamics.setting, dynamics.degree), lambda: state, exactly=True)
        return np.asarray(_marched(cohorts, self.at_samples, samples)[0])
