"""Derivatives by central differences, for a prediction that has no tangent equations."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from popfem.cases.samples import Samples

_STEP = 1e-3  # of a parameter's scale; the searches leave far less than its square


class Differenced:
    """A Predictor made of a function of the parameters.

    That is also told whether they lie just beside the last ones that did not, so that it may keep the same steps.
    """

    def __init__(
        self,
        predict: Callable[[Mapping[str, float], bool], np.ndarray],
        samples: "Samples",
        names: list[str],
        derivatives: bool,
    ) -> None:
        self._predict, self.samples, self.names = predict, samples, names
        self._differentiated = names if derivatives else []
        self.cost = 1.0 + 2 * len(self._differentiated)

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """The samples' expected values, then their derivatives by each parameter. Collective."""
        chosen = {name: parameters[name] for name in self.names}
        found = np.zeros((1 + len(self.names), self.samples.nodes.size))
        found[0] = self._predict(chosen, False)
        for row, name in enumerate(self._differentiated, start=1):
            value, step = chosen[name], _STEP * scales[name]
            ends = (value if 0 <= value < step else value - step, value + step)  # a rate must not turn negative
            low, high = (self._predict(chosen | {name: end}, True) for end in ends)
            found[row] = (high - low) / (ends[1] - ends[0])
        return found
