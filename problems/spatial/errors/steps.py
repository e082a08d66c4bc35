"""The error of the steps in time, from a second march with other steps."""

import math
from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.analyses.interfaces.sources import Comparison, ErrorSource, Refinement
from popfem.analyses.resolution import FINEST_STEPS, Resolution, StepPlan
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.thresholds import TOLERANCE
from popfem.solvers.integrator import joined_steps, shows_error

_SLACK = 100.0
_FOLLOWING = 1e-6  # the tolerance of adaptive steps that check fixed ones


class Steps(ErrorSource[DispersalSolution]):
    """Fixed steps are compared with steps half as long, and adaptive ones with the same steps joined in pairs."""

    name, along, effort = "the time steps", "time", 0.5

    def __init__(self, is_open: bool, goal: float = 0.0) -> None:
        """``goal`` is the tolerance of the figures, if their errors are to be estimated."""
        self.is_open, self._goal = is_open, goal

    def first(self, resolution: Resolution) -> Resolution:
        """Most of one step's error is in parts that diffusion soon removes. The estimate finds out if it is not."""
        plan = resolution.steps
        if not plan or plan.step or self._goal < TOLERANCE:
            return resolution
        return replace(
            resolution, steps=replace(plan, tolerance=max(plan.tolerance, self._goal / _SLACK), slack=_SLACK)
        )

    def key(self, resolution: Resolution) -> Hashable:
        return resolution.steps

    def suits(self, solution: DispersalSolution) -> bool:
        return True

    def comparisons(self, solution: DispersalSolution, solved: Collection[DispersalSolution]) -> Iterable[Comparison]:
        here, plan = solution.resolution, solution.resolution.steps
        assert plan

        def by(factor: float, cost: float, **changes: Any) -> Comparison:
            return Comparison.of(replace(here, steps=replace(plan, **changes)), factor, cost)

        if plan.step and not solution.follows_rates:  # shorter ones might miss the same pulse
            return [by(1.25, 10.0, step=None, theta=None, tolerance=_FOLLOWING)]
        times = np.unique(solution.tables["series"]["t"])  # an event has two rows
        middles = tuple(np.union1d(times[1:], (times[1:] + times[:-1]) / 2).tolist())
        halved = by(1.5 if plan.order == 2 else 2.5, 2.0, times=middles)
        if plan.step:
            return [halved]
        joined = joined_steps(times, solution.landmarks)
        if not shows_error(joined, times, solution.turns):
            return [halved]
        # Fourth order would make the gap 15 times the error; stiffness and rough starts can make it as little as 3.
        return [by(0.3 if solution.has_slack else 0.13, 0.5, times=tuple(joined)), *([] if self.is_open else [halved])]

    def refinements(
        self, solution: DispersalSolution, solved: Collection[DispersalSolution], excess: np.ndarray
    ) -> list[Refinement]:
        here, plan = solution.resolution, solution.resolution.steps
        assert plan
        finer, more = self._finer(plan, float(excess.max()))
        return [] if finer == plan else [Refinement(replace(here, steps=finer), more * (3 if plan.step else 1.5))]

    def _finer(self, plan: StepPlan, excess: float) -> tuple[StepPlan, float]:
        """The plan that cuts the error by about ``excess``, and how many times as many steps it takes."""
        if plan.step:
            order = plan.order
            times = 2 ** int(np.clip(math.ceil(math.log2(min(1.5 * excess, 1e9)) / order), 1, 5))
            return replace(plan, step=plan.step / times), times
        tolerance = max(plan.tolerance * float(np.clip(0.3 / excess, 1e-3, 0.2)), FINEST_STEPS)
        return replace(plan, tolerance=tolerance), (plan.tolerance / tolerance) ** 0.25

    def remedy(self, solution: DispersalSolution, excess: float) -> str:
        assert solution.resolution.steps
        finer = self._finer(solution.resolution.steps, excess)[0]
        return f"time.step = {finer.step:.2g}" if finer.step else f"time.tolerance = {finer.tolerance:.0e}"
