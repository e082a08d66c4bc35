"""Counts by age at sample times, and their exact derivatives by parameters."""

from collections.abc import Callable, Mapping

import numpy as np

from popfem.cases.samples import Samples
from popfem.problems.cohorts.evolution import Cohorts
from popfem.problems.sampling import sampled
from popfem.problems.scope import Scope
from popfem.runtime.tangents import TANGENT


class CohortPredictor:
    """Each derivative is carried through one march as the tangent of a complex parameter. Collective."""

    def __init__(
        self,
        scope: Scope,
        cohorts: Callable[[], Cohorts],
        at_samples: Callable[[np.ndarray], np.ndarray],
        samples: Samples,
        names: list[str],
        derivatives: bool,
    ) -> None:
        """``cohorts`` makes the evolution for the scope's parameters. ``at_samples`` takes values at the sites."""
        self.names, self._scope, self._cohorts, self._at_samples, self._samples = (
            names,
            scope,
            cohorts,
            at_samples,
            samples,
        )
        self._differentiated = names if derivatives else []
        self.cost = 2.5 * len(self._differentiated) or 1

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """The samples' expected values, then their derivatives by each parameter."""
        found = np.zeros((1 + len(self.names), self._samples.nodes.size))
        chosen = {name: parameters[name] for name in self.names}
        for row, name in enumerate(self._differentiated, start=1):
            found[0], tangents = self._project({**chosen, name: chosen[name] + 1j * TANGENT * scales[name]})
            found[row] = tangents / TANGENT / scales[name]
        if not self._differentiated:
            found[0] = self._project(chosen)[0]
        self._scope.set(chosen)
        return found

    def _project(self, parameters: Mapping[str, complex]) -> np.ndarray:
        """The real and the imaginary parts of the expected values."""
        self._scope.set(parameters)
        cohorts = self._cohorts()

        def counts(time: float, chosen: np.ndarray) -> np.ndarray:
            census, found = cohorts.state(time), np.zeros(len(chosen), complex)
            for young, old in np.unique(self._samples.ages[chosen], axis=0):
                values = census.densities(np.array([young]))[0] if young == old else census.number(young, old)
                found = np.where((self._samples.ages == (young, old)).all(axis=1), self._at_samples(values), found)
            return np.array([found.real, found.imag])[:, chosen]

        return sampled(cohorts, self._samples, 2, counts)
