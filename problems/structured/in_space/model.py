"""The model of ages and space together."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from popfem.analyses.interfaces.family import Family
from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.interfaces.prediction import Predictor
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.resolution import MeshPlan, Resolution
from popfem.analyses.summary import Address
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.meshing import meshed
from popfem.problems.spatial.model import MeshModel
from popfem.problems.spatial.prediction import samples_on
from popfem.problems.structured.cohorts.prediction import cohort_predictor
from popfem.problems.structured.in_space.checks import aged_landscape
from popfem.problems.structured.in_space.habitat import Habitat
from popfem.problems.structured.in_space.solution import AgeDispersalSolution
from popfem.problems.structured.in_space.solve import solve_age_dispersal
from popfem.problems.structured.model import AgedModel


class AgesInSpace(AgedModel[AgeDispersalCase, AgeDispersalSolution], MeshModel[AgeDispersalCase, AgeDispersalSolution]):
    """Cohorts that disperse over a habitat."""

    most_halvings = 0

    @property
    def resolution(self) -> Resolution:
        return Resolution(self.case.method.degree, MeshPlan(), age_cells=self.case.age_cells)

    def error_sources(self, all_kept: bool = False) -> list[ErrorSource[AgeDispersalSolution]]:
        return [*self.sources_in_space(all_kept), self.source_in_age(all_kept)]

    _solved_on = staticmethod(solve_age_dispersal)

    def _dynamics(self, solution: AgeDispersalSolution) -> Habitat:
        return Habitat(at_resolution(self.case, solution.resolution), solution.meshed)

    def conclude(self, answer: AgeDispersalSolution, solved: Collection[AgeDispersalSolution]) -> None:
        MeshModel.conclude(self, answer, solved)
        super().conclude(answer, solved)

    def differentiated(
        self, solution: AgeDispersalSolution, address: Address, wanted: Any, changing: Sequence[str] = ()
    ) -> Any:
        from popfem.problems.structured.in_space.adjoint import Differentiated  # slow to import

        habitat = Habitat(at_resolution(self.case, solution.resolution).as_marched(), solution.meshed)
        has_broods = any(len(table.brood_ages) for key, table in self.case.schedules.items() if "habitat" in key)
        losses = bool(solution.basis.domain.habitat_names) and not (changing or has_broods)
        return Differentiated(habitat, address, wanted, losses)

    @contextmanager
    def _predictor(
        self, case: AgeDispersalCase, names: list[str], resolution: Resolution, derivatives: bool
    ) -> Iterator[Predictor]:
        assert resolution.mesh
        with Habitat(marched := case.as_marched(), meshed(marched, resolution.mesh, most_halvings=0)) as habitat:
            samples = samples_on(case, habitat.problem.domain)
            at_points = habitat.space.at_points(case.mesh.to_plane(samples.points))
            kinds = samples.species
            counted = 1 if kinds is None else np.array([(kinds == "") | (kinds == name) for name in case.kinds])
            yield cohort_predictor(
                habitat,
                lambda values: (counted * at_points(values)).sum(axis=0),
                samples,
                names,
                derivatives,
                bool(case.time),
            )

    def _check(self, case: AgeDispersalCase) -> None:
        aged_landscape(case)

    def family(self, parameter: ContinuationParameter, resolution: Resolution) -> Family:
        from popfem.problems.structured.in_space.family import HabitatFamily  # slow to import

        return HabitatFamily(self._varied(parameter), resolution)
