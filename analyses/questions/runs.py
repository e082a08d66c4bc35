"""Making the runs of a sweep, each on one rank."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from popfem.analyses.accuracy.search import solve_accurately
from popfem.analyses.interfaces.model import Model, Repeats
from popfem.analyses.questions.checked import infer_errors, neighbours, runs_to_check
from popfem.analyses.questions.journal import Journal
from popfem.analyses.questions.plan import Plan
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution
from popfem.analyses.summary import findings_of
from popfem.runtime.compiler import _flags
from popfem.runtime.errors import InputError, PopfemError
from popfem.runtime.parallel import alone, from_root, together, world
from popfem.runtime.progress import quietly, report

type Findings = dict[str, Any]


class Viewer[S: Solution](Protocol):
    """Collects the densities of the runs. Neither method communicates."""

    def sample(self, run: int, solution: S) -> dict[str, np.ndarray]:
        """What is wanted of a solution."""

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        """Keep what was sampled, now or before an interruption. One rank is given each run, once."""


class Runs[S: Solution]:
    """The findings of every run of a plan. One that failed has only ``failed``, its message, and ``refused``."""

    def __init__(
        self,
        model: Model[S],
        plan: Plan,
        journal: Journal | None,
        viewer: Viewer[S] | None,
        repeats: Repeats[S] | None = None,
    ) -> None:
        """``repeats`` gives the model of each run, if that is not this one with other values. Collective."""
        self._model, self._plan, self._journal, self._viewer = model, plan, journal, viewer
        self.found: dict[int, Findings] = from_root(self._recalled)
        self.resumed = len(self.found)
        self._resolutions: dict[int, tuple[float, Resolution]] = {}  # of each checked run, after its work
        self._repeats = repeats or model.repeats(
            plan.keys, next(filter(self._is_sound, map(plan.__getitem__, range(len(plan))[:8])), {})
        )

    def make(self) -> None:
        """Make those that are missing, and give every rank the findings of all. Collective."""
        plan = self._plan
        _flags()  # the ranks agree on them once, so none may do that alone
        checked = runs_to_check(plan) if self._repeats.are_quick else list(range(len(plan)))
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
        with self._repeats:
            self._share(between, lambda run: self._repeated(run, finest[run], around[run]) or self._in_full(run))

    def _recalled(self) -> dict[int, Findings]:
        found = {}
        for run, findings, arrays in self._journal.read() if self._journal else ():
            found[run] = findings
            if self._viewer and arrays:
                self._viewer.take(run, arrays)
        return found

    def _is_sound(self, values: Mapping[str, float]) -> bool:
        with suppress(InputError):
            return bool(self._model.with_values(values))
        return False

    def _finest(self, runs: Sequence[int]) -> Resolution | None:
        """The dearest resolution of these checked runs; None if one of them failed."""
        if all(run in self._resolutions for run in runs):
            return max((self._resolutions[run] for run in runs), key=lambda one: one[0])[1]
        return None

    def _share(self, runs: Sequence[int], solve: Callable[[int], S]) -> None:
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

    def _one(self, run: int, solve: Callable[[int], S]) -> Findings | None:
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

    def _in_full(self, run: int) -> S:
        """As a run by itself would solve it."""
        solution = solve_accurately(model := self._repeats.model(self._plan[run]))
        solution.summary["checked"] = model.estimates_error
        self._repeats.keep(self._plan[run], solution)
        if self._repeats.are_quick:
            self._resolutions[run] = solution.work, solution.resolution
        return solution

    def _repeated(self, run: int, resolution: Resolution | None, around: Sequence[int]) -> S | None:
        """By one solve at the resolution of its neighbours; None if anything calls for more."""
        with suppress(PopfemError):
            solution = resolution and self._repeats.quick_solution(self._plan[run], resolution, self._plan.places[run])
            if solution:
                solution.summary["checked"] = False
                if not self._model.estimates_error or infer_errors(solution, [self.found[one] for one in around]):
                    return solution
        return None
