"""A density over age and space, as the results need it."""

from dataclasses import dataclass, field

from dolfinx import fem

from popfem.cases.dispersal import DispersalCase
from popfem.cases.tallies import Tally
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.structured.cohorts.steady import AgedSolution


@dataclass(kw_only=True)
class AgeDispersalSolution(DispersalSolution, AgedSolution[DispersalCase]):
    """``u`` and the frames are the local total. ``maps`` holds the births, the age bands and the totals at the end."""

    maps: dict[str, fem.Function] = field(repr=False)
    tallied: dict[Tally, fem.Function] = field(default_factory=dict, repr=False)

    @property
    def tally_maps(self) -> dict[Tally, fem.Function]:
        return {one: self.tallied[one] for one in self.mapped_tallies}
