"""Making the runs of a sweep, each on one rank."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from popfem.cases.base import Case
from popfem.problems.accuracy.search import solve_accurately
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.problems.questions.checked import infer_errors, neighbours, runs_to_check
from popfem.problems.questions.figures import findings_of
from popfem.problems.questions.journal import Journal
from popfem.problems.questions.keys import keeps_mesh, may_shape_layer, parameter_of, with_values
from popfem.problems.questions.plans import Plan
from popfem.problems.questions.repeats import Repeater, rates_suit
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Solution
from popfem.runtime.compiler import _flags
from popfem.runtime.errors import InputError, PopfemError
from popfem.runtime.parallel import alone, from_root, together, world
from popfem.runtime.progress import quietly, report

type Findings = dict[str, Any]


class Viewer(Protocol):
    """Collects the densities of the runs. Neither method communicates."""

    def sample(self, run: int, solution: Solution) -> dict[str, np.ndarray]:
        """What is wanted of a solution."""

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        """Keep what was sampled, now or before an interruption. One rank is given each run, once."""


class Runs:
    """The findings of every run of a plan. One that failed has only ``failed``, its message, and ``refused``."""

    def __init__(self, case: Case, plan: Plan, journal: Journal | None, viewer: Viewer | None) -> None:
        """Collective."""
        self._case, self._plan, self._journal, self._viewer = case, plan, journal, viewer
        self.found: dict[int, Findings] = from_root(self._recalled)
        self.resumed = len(self.found)
        self._resolutions: dict[int, tuple[float, Resolution]] = {}  # of each checked run, after its work
        self._mesh: Any = None
        self._repeater: Repeater | None = None
        self._first = next(filter(None, map(self._loaded, range(min(len(plan), 8)))), None)
        self._one_mesh = bool(self._first and all(keeps_mesh(self._first, key) for key in plan.keys))
        self._only_parameters = all(parameter_of(case, key) for key in plan.keys)

    def make(self) -> None:
        """Make those that are missing, and give every rank the findings of all. Collective."""
        case, plan = self._case, self._plan
        _flags()  # the ranks agree on them once, so none may do that alone
        is_steady = case.model == "dispersal" and not (case.time or case.seasons)
        repeats = is_steady and self._one_mesh and not dict(case)["method"].tolerance
        checked = runs_to_check(plan) if repeats else list(range(len(plan)))
        between = sorted(set(range(len(plan))).difference(checked, self.found))
        self._share([run for run in checked if between or run not in self.found], self._in_full)
        around = {run: neighbours(plan, run, checked) for run in between}
        finest = {run: self._finest(around[run]) for run in between}
        order = list(dict.fromkeys(finest.values()))
        bands = max(round(len(plan) ** (1 / len(plan.keys))), 1)
        # One resolution after another, and within each from neighbour to neighbour.
        between.sort(
            key=lambda run: (
                order.index(finest[run]),
                *np.rint(plan.places[run, :-1] * bands).tolist(),
                plan.places[run, -1],
            )
        )
        try:
            self._share(between, lambda run: self._repeated(run, finest[run], around[run]) or self._in_full(run))
        finally:
            if self._repeater:
                self._repeater.close()

    def _recalled(self) -> dict[int, Findings]:
        found = {}
        for run, findings, arrays in self._journal.read() if self._journal else ():
            found[run] = findings
            if self._viewer and arrays:
                self._viewer.take(run, arrays)
        return found

    def _loaded(self, run: int) -> Case | None:
        with suppress(InputError):
            return with_values(self._case, self._plan[run])
        return None

    def _finest(self, runs: Sequence[int]) -> Resolution | None:
        """The dearest resolution of these checked runs; None if one of them failed."""
        if all(run in self._resolutions for run in runs):
            return max((self._resolutions[run] for run in runs), key=lambda one: one[0])[1]
        return None

    def _share(self, runs: Sequence[int], solve: Callable[[int], Solution]) -> None:
        """Deal the runs out in turn, so that each rank has its share of the dear ones."""
        comm, before = world(), len(self.found)
        mine: dict[int, Findings] = {}

        def work() -> None:
            with alone():
                for run in runs[comm.rank :: comm.size]:
                    done = min(before + len(mine) * comm.size, len(self._plan) - 1)
                    report(f"Run {done + 1} of {len(self._plan)}", done / len(self._plan))
                    with quietly():
                        if findings := self._one(run, solve):
                            mine[run] = findings

        together(work)
        for found, resolutions in comm.allgather((mine, self._resolutions)):
            self.found |= found
            self._resolutions |= resolutions

    def _one(self, run: int, solve: Callable[[int], Solution]) -> Findings | None:
        """Solve and record a run; None if it is known already, and was solved only for its resolution."""
        solution = None
        try:
            solution = together(lambda: solve(run))
            findings = findings_of(solution.summary)
        except PopfemError as error:
            findings = {"failed": str(error), "refused": isinstance(error, InputError)}
        if run in self.found:
            return None
        arrays = self._viewer.sample(run, solution) if self._viewer and solution else {}
        if self._journal:
            self._journal.write(run, findings, arrays)
        if self._viewer and arrays:
            self._viewer.take(run, arrays)
        return findings

    def _suits(self, run: int, case: Case, mesh: Any) -> bool:
        """Whether a mesh may pass between this run and another. A zero may remove a term, or make an edge lethal."""
        layered = mesh.domain.layer.treatment != "none" and any(may_shape_layer(case, key) for key in self._plan.keys)
        return bool(self._one_mesh and self._plan.values[run].all() and not layered and rates_suit(case, mesh))

    def _in_full(self, run: int) -> Solution:
        """As a run by itself would solve it."""
        case = with_values(self._case, self._plan[run])
        mesh = self._mesh if self._mesh and self._suits(run, case, self._mesh) else None
        solution = solve_accurately(case, mesh=mesh)
        solution.summary["checked"] = dict(case)["output"].error
        if self._one_mesh and isinstance(solution, DispersalSolution):
            self._mesh = solution.meshed if self._suits(run, case, solution.meshed) else self._mesh
            self._resolutions[run] = solution.work, solution.resolution
        return solution

    def _repeated(self, run: int, resolution: Resolution | None, around: Sequence[int]) -> Solution | None:
        """By one solve at the resolution of its neighbours; None if anything calls for more."""
        values = self._plan[run]
        if resolution is None or not all(values.values()):
            return None
        with suppress(PopfemError):
            case: Any = self._quickly(values)
            if self._repeater and self._repeater.resolution != resolution:
                self._repeater.close()
                self._repeater = None
            repeater = self._repeater or Repeater(with_values(self._case, values), self._plan.keys, resolution)  # type: ignore[arg-type]
            if not self._suits(run, case, repeater.mesh):
                if repeater is not self._repeater:
                    repeater.close()
                return None
            self._repeater = repeater
            solution = repeater.solve(case, values, self._plan.places[run])
            solution.summary["checked"] = False
            if not case.output.error or infer_errors(solution, [self.found[one] for one in around]):
                return solution
        return None

    def _quickly(self, values: dict[str, float]) -> Case:
        """The case with these values, without reading its maps and tables again if that can be helped."""
        if not self._only_parameters:
            return with_values(self._case, values)
        return self._case.with_parameters({key.removeprefix("parameters."): one for key, one in values.items()})
