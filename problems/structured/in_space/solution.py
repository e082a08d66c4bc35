"""A density over age and space, as the results need it."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from popfem.cases.dispersal import DispersalCase
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.structured.cohorts.steady import AgedSolution


@dataclass(kw_only=True)
class AgeDispersalSolution(DispersalSolution, AgedSolution[DispersalCase]):
    """``u`` and the frames are the local total. ``maps`` holds the births, the age bands and the totals at the end."""

    maps: dict[str, fem.Function] = field(repr=False)
    tallied: dict[str, fem.Function] = field(default_factory=dict, repr=False)

    def tally_densities(self, reference: np.ndarray) -> dict[str, np.ndarray]:
        return {heading: self.basis.sample(function, reference) for heading, function in self.tallied.items()}
