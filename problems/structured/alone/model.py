"""The model of ages alone."""

from contextlib import AbstractContextManager, nullcontext

from popfem.analyses.interfaces.family import Family
from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.interfaces.prediction import Predictor
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.resolution import Resolution
from popfem.cases.age import AgeCase
from popfem.problems.resolving import at_resolution
from popfem.problems.sensitivity import Mapper
from popfem.problems.structured.alone.characteristics import OnePlace
from popfem.problems.structured.alone.description import describe_ages
from popfem.problems.structured.alone.prediction import age_predictor
from popfem.problems.structured.alone.solution import AgeSolution
from popfem.problems.structured.alone.solve import solve_age
from popfem.problems.structured.model import AgedModel


class AgesAlone(AgedModel[AgeCase, AgeSolution]):
    """Lotka-McKendrick's equation at one place."""

    @property
    def resolution(self) -> Resolution:
        return Resolution(self.case.method.degree, age_cells=self.case.age_cells)

    def error_sources(self, all_kept: bool = False) -> list[ErrorSource[AgeSolution]]:
        return [self.source_in_age(all_kept)]

    _solved = staticmethod(solve_age)

    def _dynamics(self, solution: AgeSolution) -> OnePlace:
        return OnePlace(at_resolution(self.case, solution.resolution))

    def _mapper(self, rate: str) -> Mapper[AgeSolution]:
        from popfem.problems.structured.alone.sensitivity import map_by_age  # slow to import

        return map_by_age

    def _predictor(
        self, case: AgeCase, names: list[str], resolution: Resolution, derivatives: bool
    ) -> AbstractContextManager[Predictor]:
        return nullcontext(age_predictor(case, names, derivatives))

    def _check(self, case: AgeCase) -> None:
        describe_ages(case)

    def family(self, parameter: ContinuationParameter, resolution: Resolution) -> Family:
        from popfem.problems.structured.alone.family import AgeFamily  # slow to import

        return AgeFamily(self._varied(parameter), resolution)
