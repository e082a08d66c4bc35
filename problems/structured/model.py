"""What the models with ages share."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.other_states import add_other_states
from popfem.analyses.periodic import add_net_reproduction
from popfem.analyses.resolution import Resolution
from popfem.analyses.stability import Disturbance, add_stability
from popfem.cases.age import AgedCase
from popfem.cases.loading import located
from popfem.problems.model import CaseModel
from popfem.problems.structured.age_cells import AgeCells
from popfem.problems.structured.cells import cells_on_jumps, cells_that_follow, first_cells
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.others import other_equilibria
from popfem.problems.structured.cohorts.stability import leading_disturbance
from popfem.problems.structured.cohorts.steady import AgedSolution
from popfem.runtime.errors import InputError

_FEW_CELLS = 24  # that a branch starts from, as eigenvalues are dear; a third as many with species or space


class AgedModel[C: AgedCase, S: AgedSolution](CaseModel[C, S]):
    """A case whose population has ages."""

    @abstractmethod
    def _dynamics(self, solution: S) -> CohortDynamics[C]:
        """The cohorts at the resolution of a solution."""

    def source_in_age(self, all_kept: bool) -> ErrorSource:
        """The age cells, which are the steps in time too."""
        return AgeCells(self.case, self.is_open(bool(self.case.age.cells), all_kept))

    @property
    def _is_dear(self) -> bool:
        """Whether the state has more than one site, so that its eigenvalues cost far more than itself."""
        return bool(self.species or self.case.space_dimension)

    def conclude(self, answer: S, solved: Collection[S]) -> None:
        def net_reproduction(solution: S, rate: float) -> float | None:
            with self._dynamics(solution) as dynamics:
                return dynamics.floquet().net_reproduction(rate)

        def disturbance(solution: S) -> Disturbance:
            found = solution.equilibrium
            assert found
            with self._dynamics(solution) as dynamics:
                return leading_disturbance(dynamics.population(), found.state, found.unknowns)

        if self.case.seasons:
            add_net_reproduction(answer, solved, net_reproduction)
        elif answer.equilibrium:
            add_stability(answer, solved, disturbance, self.case.age.max, bool(self.case.space_dimension))
            answer.summary["other_states"] = []
            if answer.summary["total"] and self.case.crowding:
                search = partial(other_equilibria, self._dynamics, answer.summary.get("persists"))
                add_other_states(answer, solved, search, self.estimates_error, self.case.has_start)

    def _brief_run(self, share: float) -> dict[str, Any]:
        """An equilibrium beside the threshold is dear too, and a short run from nobody takes its place."""
        case = self.case
        if case.time or not (case.seasons or case.has_equilibrium):
            return super()._brief_run(share)
        return {"time.end": case.seasons.period if case.seasons else share * case.age.max, "initial": {"u": 0}}

    def branch_resolution(self, parameter: ContinuationParameter) -> Resolution:
        """Few age cells, unless the case sets them, that still follow its rates and have a node at each jump."""
        cases = [self._varied(parameter).case_at(q) for q in (0.0, 1.0)]
        case, most = cases[0], max(map(first_cells, cases))
        if not any(one.has_equilibrium for one in cases):
            message = "nothing sets the size of the population, so it has no equilibrium. Let a rate depend on a total."
            raise InputError(located(case.path, "rates", message))
        few = _FEW_CELLS // 3 if self._is_dear else _FEW_CELLS
        cells = max(cells_that_follow(one, case.fitting_cells(min(few, most)), most) for one in cases)
        return replace(self.resolution, age_cells=case.age.cells or min(cells_on_jumps(case, cells) or most, most))
