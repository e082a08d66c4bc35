"""Parameters that place a jump, such as an age at maturity. Tangent equations do not see a jump move."""

from collections.abc import Mapping, Sequence

import numpy as np

from popfem.analyses.interfaces.prediction import Predictor

_REACH = 0.02  # of a parameter's scale; wide, as the answer moves in small stairs from one quadrature point to the next


class AcrossJumps:
    """A predictor whose derivative by a threshold is a central difference, where the tangent's falls short of that."""

    def __init__(self, predictor: Predictor, thresholds: set[str], bounds: Mapping[str, Sequence[float]]) -> None:
        self.names, self._predictor, self._bounds = predictor.names, predictor, bounds
        self._rows = {name: row for row, name in enumerate(self.names, start=1) if name in thresholds}
        self.jumping: set[str] = set()  # the names for which it did
        self.samples = predictor.samples
        self.cost = predictor.cost * (1 + 2 * len(self._rows))

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """As the predictor's own. Collective."""
        found = self._predictor(parameters, scales)
        for name, row in self._rows.items():
            least, most = self._bounds[name]
            reach = _REACH * min(max(scales[name], (most - least) / 10 * (least <= 0)), most - least)
            ends = np.clip(parameters[name] + reach * np.array([-1, 1]), least, most).tolist()
            low, high = (self._predictor({**parameters, name: end}, scales)[0] for end in ends)
            across = (high - low) / (ends[1] - ends[0])
            if np.linalg.norm(across - found[row]) > 0.05 * np.linalg.norm(across):
                found[row] = across
                self.jumping.add(name)
        return found
