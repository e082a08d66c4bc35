"""What the models of all kinds of case share: their keys, their checkpoints and the frame of their summaries."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.interfaces.planning import Planner
from popfem.analyses.interfaces.prediction import Calibration, Predictor
from popfem.analyses.resolution import Resolution
from popfem.analyses.summary import begin_summary
from popfem.analyses.troughs import trough_warnings
from popfem.cases.base import Case
from popfem.cases.formulas import Formula, Rate
from popfem.cases.loading import changed, located
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.guards import guarded_key
from popfem.problems.keys import check_keys, with_values
from popfem.problems.resolving import at_resolution
from popfem.problems.sensitivity import Mapper, add_sensitivity, with_field
from popfem.problems.solution import CaseSolution
from popfem.problems.varied import Varied
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import on_root, together
from popfem.runtime.progress import Stopwatch

_BRIEF = 1e-3  # of a run or a life


@dataclass(frozen=True)
class Request[C: Case, S: CaseSolution]:
    """One solve. The resolution has been applied to the case, and ``earlier`` is a solution to start from."""

    case: C
    resolution: Resolution
    earlier: S | None = None
    checkpoints: Checkpoints | None = None
    clock: Stopwatch = field(default_factory=Stopwatch)  # which times its stages


class CaseModel[C: Case, S: CaseSolution](Model[S]):
    """A case as the analyses see it. Its marches keep their states in the ``checkpoints``, if there are any."""

    #: What adds to each solution, as its sensitivities do.
    question: Callable[[S], None] | None = None

    def __init__(self, case: C, checkpoints: Checkpoints | None = None) -> None:
        self.case, self._checkpoints = case, checkpoints
        self.species, self.parameters, self.in_time = list(case.species), case.parameters, bool(case.time)
        self.tolerance, self.is_strict = case.method.goal, bool(case.method.tolerance)
        self.estimates_error = case.output.error

    def header(self) -> dict[str, Any]:
        return begin_summary(self.case.model, self.case.title or self.case.name)

    def check_keys(self, keys: Iterable[str]) -> None:
        check_keys(self.case, keys)

    def with_values(self, values: Mapping[str, float]) -> Self:
        return type(self)(with_values(self.case, values))

    def is_open(self, is_set: bool, all_kept: bool) -> bool:
        """Whether popfem may refine what the user has or has not set. Collective."""
        # A checkpoint that names no resolution was made at the case's own, and carries on there.
        all_kept = all_kept or bool(self._checkpoints and self._checkpoints.is_of_fixed_resolution())
        return not all_kept and (self.is_strict or not is_set)

    def solve(self, resolution: Resolution, earlier: S | None = None) -> S:
        checkpoints = self._checkpoints and self._checkpoints.of_march(resolution)
        request = Request(at_resolution(self.case, resolution), resolution, earlier, checkpoints)
        solution, clock = self._solved(request), request.clock
        for one in filter(None, (solution, solution.coarse)):
            one.case, one.tolerance, one.is_settled = self.case, self.tolerance, not self.in_time
        if solution.has_density:
            solution.summary["warnings"] += trough_warnings(solution) + self._without_false_growth(solution)
        for one in filter(None, (solution, solution.coarse)) if self.question else ():
            with clock.stage("adjoint", "Solving the adjoint"):
                self.question(one)  # type: ignore[misc]
        solution.summary = self.header() | solution.summary
        if (names := self.case.probe_names) and len(names) == len(solution.summary.get("probes", names)):
            solution.summary["probe_names"] = names
        solution.summary["warnings"] += checkpoints.warnings if checkpoints else []
        solution.summary |= {"seconds": sum(clock.seconds.values()), "stages": clock.seconds}
        return solution

    def _without_false_growth(self, solution: S) -> list[str]:
        """Remove a growth rate that only a tiny constant has set, and return the warning that says so."""
        summary = solution.summary
        if summary.get("growth_rate") is None or not (key := guarded_key(self.case, solution.least_peak or 1.0)):
            return []
        summary |= dict.fromkeys({"growth_rate", "persists", "net_reproduction", "generation_time"} & {*summary})
        return [
            f"There is no growth rate, as a tiny constant in a denominator of {key} would set it, and may "
            "keep a sparse population from growing. Leave the constant out: popfem takes 0/0 between densities as 0."
        ]

    @abstractmethod
    def _solved(self, request: Request[C, S]) -> S:
        """The solution, whose summary still lacks its header and its times."""

    def for_growth_rate(self, key: str) -> tuple[Self, list[str]]:
        """A long run costs many times more than the rate, so a short one takes its place."""
        case, doubts = self.case, []
        if not case.seasons and (
            case.event or any(not rate.names.isdisjoint(case.clocks) for _, rate in case.dynamics())
        ):
            doubts.append(
                "Something in this case changes with time, but the growth rate is that of the rates at the start. "
                "If they repeat, set seasons.period."
            )

        def briefly() -> C:
            wanted = {"output.growth_rate": True}
            if not key.startswith(("seasons.", "initial.", "time.")):
                with suppress(InputError):  # such as a release after the new end
                    return changed(case, wanted | self._brief_run(_BRIEF))
            return changed(case, wanted)

        return type(self)(together(briefly)), doubts

    def with_sensitivity(self, figure: str, rate: str) -> Self:
        case, field = together(lambda: with_field(self.case, rate))
        model = type(self)(case)
        model.question = partial(add_sensitivity, model._mapper(rate), figure, rate, field)
        return model

    @abstractmethod
    def _mapper(self, rate: str) -> Mapper[S]:
        """What finds a sensitivity to the rate with this key."""

    def planner(self) -> Planner[S] | None:
        return None

    def _brief_run(self, share: float) -> dict[str, Any]:
        """The settings that cut a run to this share of its length, or to one period."""
        case, period = self.case, self.case.seasons and self.case.seasons.period
        if not case.time:
            return {}
        span = min(period, case.end - case.start) if period else share * (case.end - case.start)
        return {"time.end": case.start + span, "time.save": None} | ({} if period else {"time.step": None})

    def _equations_formulas(self) -> list[Rate]:
        return [rate for _, rate in self.case.dynamics()]

    def calibration(self) -> Calibration:
        if (fit := self.case.fit) is None:
            message = "is missing. Add a [fit] table with parameters and samples."
            raise InputError(located(self.case.path, "fit", message))
        breaks = (node for rate in self._equations_formulas() if isinstance(rate, Formula) for node in rate.breaks)
        thresholds = {name for node in breaks for name in Formula("", node).names}
        return Calibration(fit.parameters, fit.noise, fit.catchability, thresholds, fit.starts)

    def predictor(
        self, names: Sequence[str], resolution: Resolution, derivatives: bool
    ) -> AbstractContextManager[Predictor]:
        used = [name for name in names if any(name in rate.names for rate in self._equations_formulas())]
        return self._predictor(at_resolution(self.case, resolution), used, resolution, derivatives)

    @abstractmethod
    def _predictor(
        self, case: C, names: list[str], resolution: Resolution, derivatives: bool
    ) -> AbstractContextManager[Predictor]:
        """That of the case, to which this resolution has been applied."""

    def along(self, key: str, start: float, end: float) -> tuple[Self, ContinuationParameter]:
        varied = together(lambda: Varied.of(self.case, key, start, end))
        on_root(lambda: [self._check(varied.case_at(q)) for q in (0.0, 1.0)])
        return type(self)(varied.case), varied

    @abstractmethod
    def _check(self, case: C) -> None:
        """Raise an InputError for what ``popfem check`` would find. For one rank."""

    def _varied(self, parameter: ContinuationParameter) -> Varied[C]:
        return Varied(parameter.key, parameter.start, parameter.end, parameter.name, self.case)
