"""The density at fixed points, and the transpose of that. Every method is collective."""

from typing import Any

import numpy as np

from popfem.problems.spatial.problem import Problem


class Probes:
    """Each point is of the species that is named for it, or of all together if that name is empty.

    As a figure they are the sum of their densities times ``weights``, which may be changed at any time.
    """

    def __init__(self, problem: Problem, points: np.ndarray, species: np.ndarray | str | None = None) -> None:
        self._basis, self.weights = problem.basis, np.ones(len(points))
        names = np.broadcast_to("" if species is None else species, len(points))
        self._flags = {name: names == name for name in np.unique(names).tolist()}
        self._evaluators = {
            name: problem.basis.evaluator(points[own], species=name or None) for name, own in self._flags.items()
        }
        self._parts = [
            (part.basis, part.basis.evaluator(points), np.isin(names, ["", part.name])) for part in problem.parts
        ]

    def __call__(self, function: Any) -> np.ndarray:
        """The density at each point, for a function of the unknowns or a Derivative of one."""
        found = np.empty(len(self.weights))
        for name, evaluator in self._evaluators.items():
            found[self._flags[name]] = evaluator(function)
        return found

    def load(self) -> np.ndarray:
        """The derivative of the weighted sum by this rank's unknowns."""
        return self._basis.joined([basis.load(at, counts * self.weights) for basis, at, counts in self._parts])
