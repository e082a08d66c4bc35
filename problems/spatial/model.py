"""The models that live on a mesh: what they share, and dispersal without ages."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np

from popfem.analyses.accuracy.search import first_resolution
from popfem.analyses.interfaces.family import Family
from popfem.analyses.interfaces.model import Repeats
from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.interfaces.planning import Planner
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.other_states import add_other_states
from popfem.analyses.resolution import MeshPlan, Resolution, StepPlan
from popfem.analyses.summary import Address
from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import MAX_HALVINGS
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.keys import keeps_mesh, may_shape_layer, parameter_of, with_values
from popfem.problems.model import CaseModel, Request
from popfem.problems.repetition import judge_repetition
from popfem.problems.resolving import at_resolution
from popfem.problems.sensitivity import Mapper
from popfem.problems.spatial.checks import checked_landscape
from popfem.problems.spatial.errors.kernels import KernelGrids
from popfem.problems.spatial.errors.outline import Outline
from popfem.problems.spatial.errors.plane import Plane
from popfem.problems.spatial.errors.space import Space
from popfem.problems.spatial.errors.steps import Steps
from popfem.problems.spatial.meshing import Meshed, meshed
from popfem.problems.spatial.others import may_have_other_states, other_states
from popfem.problems.spatial.prediction import open_predictor
from popfem.problems.spatial.repeats import Repeater, rates_suit
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.solve import solve_dispersal
from popfem.runtime.parallel import from_root


class MeshModel[C: DispersalCase, S: DispersalSolution](CaseModel[C, S]):
    """A case that has a mesh."""

    #: A mesh that has been made already, and that a solve uses if it suits.
    spare_mesh: Meshed | None = None
    most_halvings = MAX_HALVINGS  # that are left to the ranks

    def __init__(self, case: C, checkpoints: Checkpoints | None = None) -> None:
        if checkpoints and (edition := checkpoints.edition()) != case.mesh.edition:
            case = case.model_copy(update={"mesh": case.mesh.of_edition(edition)})
        super().__init__(case, checkpoints)

    def sources_in_space(self, all_kept: bool) -> list[ErrorSource]:
        """The outlines and the elements. Steps that are not implicit enough would be unstable on finer cells."""
        is_open = self.is_open(self.case.mesh.is_set, all_kept) and not (
            (steps := self.resolution.steps) and steps.explicit
        )
        distortion = self.case.mesh.land.projection.distortion if self.case.mesh.land else 0.0
        plane: list[ErrorSource] = [Plane(distortion)] if distortion else []
        return [
            *plane,
            Outline(is_open, bool(self.case.mesh.land)),
            Space(self.case, is_open, partial(setattr, self, "spare_mesh")),
            *([KernelGrids()] if self.case.kernels else []),
        ]

    def _solved(self, request: Request[C, S]) -> S:
        case, plan, checkpoints = request.case, request.resolution.mesh, request.checkpoints
        assert plan
        with request.clock.stage("mesh", "Meshing"):
            most = min(self.most_halvings, checkpoints.most_halvings()) if checkpoints else self.most_halvings
            marched = case.as_marched()
            mesh = meshed(marched, plan, request.earlier.meshed if request.earlier else self.spare_mesh, most)
            changing, doubts = _repetition_on(marched, mesh)
        solution = self._solved_on(mesh, request)
        solution.summary |= changing | {"warnings": doubts + solution.summary["warnings"]}
        return solution

    @abstractmethod
    def _solved_on(self, mesh: Meshed, request: Request[C, S]) -> S:
        """The same as ``_solved``, on the mesh of that resolution."""

    def _mapper(self, rate: str) -> Mapper[S]:
        from popfem.problems.spatial.adjoint.sensitivity import map_in_space  # slow to import

        return partial(map_in_space, self.differentiated, rate)

    def planner(self) -> Planner[S] | None:
        from popfem.problems.spatial.planning import ControlPlanner  # slow to import

        return ControlPlanner(self.case, type(self)) if self.case.control else None

    @abstractmethod
    def differentiated(self, solution: S, address: Address, wanted: Any, changing: Sequence[str] = ()) -> Any:
        """A figure's gradient on the cells of a solution, as ``adjoint.figure.Differentiated`` has it.

        ``changing`` names the controls and parameters that will be given other values.
        """

    def conclude(self, answer: S, solved: Collection[S]) -> None:
        if answer.losses:
            from popfem.problems.spatial.adjoint.patches import rank_patches

            rank_patches(answer)

    def with_probes(self, points: np.ndarray) -> Self:
        probes = tuple(map(tuple, self.case.mesh.to_plane(points).tolist()))
        output = self.case.output.model_copy(update={"probes": probes})
        return type(self)(self.case.model_copy(update={"output": output}))

    def repeats(self, keys: list[str], first: Mapping[str, float]) -> Repeats[S]:
        """The runs share a mesh if the keys allow."""
        is_shared = bool(first) and all(keeps_mesh(with_values(self.case, first), key) for key in keys)
        return OnOneMesh(self, keys) if is_shared else Repeats(self)


def _repetition_on(case: DispersalCase, mesh: Meshed) -> tuple[dict[str, Any], list[str]]:
    """The summary's keys on how the rates change in time, and warnings. Collective."""
    if not case.time:
        return {}, []
    return from_root(lambda: judge_repetition(case, mesh.landscape.grid.nodes.mean(axis=1) if mesh.landscape else None))


class OnOneMesh[C: DispersalCase, S: DispersalSolution](Repeats[S]):
    """Runs that share a mesh. Steady ones without ages share their forms and matrices too."""

    def __init__(self, model: MeshModel[C, S], keys: list[str]) -> None:
        super().__init__(model)
        self._of_case, self._keys = model, keys
        self._mesh: Meshed | None = None
        self._repeater: Repeater | None = None
        self.callback(self._close_repeater)
        self.are_quick = not (model.in_time or model.case.seasons or model.resolution.age_cells or model.is_strict)

    def _suits(self, values: Mapping[str, float], case: DispersalCase, mesh: Meshed) -> bool:
        """Whether a mesh may pass between this run and another. A zero may remove a term, or make an edge lethal."""
        layered = mesh.domain.layer.treatment != "none" and any(may_shape_layer(case, key) for key in self._keys)
        return all(values.values()) and not layered and rates_suit(case, mesh)

    def model(self, values: Mapping[str, float]) -> MeshModel[C, S]:
        model = self._of_case.with_values(values)
        model.spare_mesh = self._mesh if self._mesh and self._suits(values, model.case, self._mesh) else None
        return model

    def keep(self, values: Mapping[str, float], solution: S) -> None:
        self._mesh = solution.meshed if self._suits(values, solution.case, solution.meshed) else self._mesh

    def quick_solution(self, values: Mapping[str, float], resolution: Resolution, place: np.ndarray) -> S | None:
        if not all(values.values()):
            return None
        case = self._quickly(values)
        if self._repeater and self._repeater.resolution != resolution:
            self._close_repeater()
        repeater = self._repeater or Repeater(with_values(self._of_case.case, values), self._keys, resolution)
        if not self._suits(values, case, repeater.mesh):
            if repeater is not self._repeater:
                repeater.close()
            return None
        self._repeater, model = repeater, type(self._of_case)(case)
        model.spare_mesh = repeater.mesh
        return cast(S | None, repeater.solve(case, values, place)) or model.solve(resolution)

    def _close_repeater(self) -> None:
        if self._repeater:
            self._repeater.close()
        self._repeater = None

    def _quickly(self, values: Mapping[str, float]) -> C:
        """The case with these values, without reading its maps and tables again if that can be helped."""
        case = self._of_case.case
        if not all(parameter_of(case, key) for key in values):
            return with_values(case, values)
        return case.with_parameters({key.removeprefix("parameters."): one for key, one in values.items()})


class DispersalModel(MeshModel[DispersalCase, DispersalSolution]):
    """Diffusion, drift and growth of one species or several."""

    @property
    def resolution(self) -> Resolution:
        time = self.case.time
        return Resolution(
            self.case.method.degree, MeshPlan(), StepPlan(time.step, time.theta, time.tolerance) if time else None
        )

    def error_sources(self, all_kept: bool = False) -> list[ErrorSource[DispersalSolution]]:
        if not (time := self.case.time):
            return self.sources_in_space(all_kept)
        is_set = not time.model_fields_set.isdisjoint(["step", "tolerance"])
        goal = self.tolerance if self.estimates_error and not is_set else 0.0
        return [*self.sources_in_space(all_kept), Steps(self.is_open(is_set, all_kept), goal)]

    _solved_on, _predictor = staticmethod(solve_dispersal), staticmethod(open_predictor)

    def differentiated(
        self, solution: DispersalSolution, address: Address, wanted: Any, changing: Sequence[str] = ()
    ) -> Any:
        from popfem.problems.spatial.adjoint.figure import Differentiated  # slow to import

        case = at_resolution(self.case, solution.resolution)
        losses = bool(solution.basis.domain.habitat_names) and not changing
        return Differentiated(case, solution.problem, address, wanted, changing, losses)

    def conclude(self, answer: DispersalSolution, solved: Collection[DispersalSolution]) -> None:
        super().conclude(answer, solved)
        if not answer.problem.time:
            answer.summary["other_states"] = []
            if may_have_other_states(answer):
                has_start = any(part.initial for part in answer.problem.parts)
                add_other_states(answer, solved, other_states, self.estimates_error, has_start)

    def _check(self, case: DispersalCase) -> None:
        checked_landscape(case)

    def branch_resolution(self, parameter: ContinuationParameter) -> Resolution:
        """The finer of those that the rates at the two ends call for."""
        varied = self._varied(parameter)
        models = [DispersalModel(varied.case_at(q)) for q in ((0.5,) if varied.shapes_mesh else (0.0, 1.0))]
        found = [first_resolution(model, model.error_sources()) for model in models]
        return min(found, key=lambda one: (one.mesh and one.mesh.size) or np.inf)

    def family(self, parameter: ContinuationParameter, resolution: Resolution) -> Family:
        from popfem.problems.spatial.family import DispersalFamily  # slow to import
        from popfem.problems.spatial.stretching import StretchedFamily

        varied = self._varied(parameter)
        return (StretchedFamily if varied.shapes_mesh else DispersalFamily)(varied, resolution)
