"""The steps of a projection, one after another."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from popfem.analyses.accuracy.work import age_work
from popfem.cases.age import AgeCase
from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on
from popfem.problems.checkpoints import Snapshot
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.step import Step, StripStepper
from popfem.problems.structured.alone.strip import Strip
from popfem.runtime.errors import SolverError, counted
from popfem.runtime.progress import report

_WHOLE = 1e-7  # a fraction of a step that is only rounding


def step_lengths(span: float, step: float) -> list[tuple[float, int]]:
    """The length of the whole steps and of a short last one, as fractions of a step, and how many there are."""
    whole = math.floor(span / step + _WHOLE)
    rest = span / step - whole
    return [(1.0, whole)] * (whole > 0) + [(rest, 1)] * (rest > _WHOLE or whole == 0)


class Projection:
    """The evolution of a case from its ``initial`` profile. Its strips are compiled once, and serve any parameters."""

    initial: Profile
    #: The last step: its stepper, the time at which it began, and its solution.
    stepper: StripStepper
    began: float
    solved: Step
    flow_names = ("births", "deaths", "source", "aged_out")
    total_names: tuple[str, ...] = ()
    _sampled: tuple[Any, ...] = (None,)

    def __init__(self, case: AgeCase, cells: int, longest: float = 0.0) -> None:
        """It raises FastDeathsError if deaths turn out to be fast in a step of the length ``longest``."""
        self._longest, self.is_known = longest, bool(case.exact)
        self._parts = step_lengths(case.end - case.start, case.age.max / cells)
        self._strips = [Strip(case, cells, height) for height, _ in self._parts]
        self.cells, self.count = cells, sum(steps for _, steps in self._parts)
        self.use(case)

    def use(self, case: AgeCase) -> None:
        """Take the parameters of this case, which differs in nothing else."""
        self.case = case
        for strip in self._strips:
            strip.use(case)
        self.steppers = [StripStepper(strip, self._longest) for strip in self._strips]

    def birth_rate(self, profile: Profile) -> float:
        """The births per time that a population has at the start."""
        case, stepper = self.case, self.steppers[0]
        fertility = stepper.fertility
        from_oldest = profile.oldest * fertility(case.age.max, case.start, profile.total) if profile.oldest else 0
        if case.method.births == "simpson":
            return float(
                stepper.simpson_row(case.start, profile.total) @ profile.coefficients.sum(axis=1) + from_oldest
            )
        ages, weights = gauss_on(np.union1d(profile.edges, fertility.age_breaks(case.start)), profile.degree + 4)
        return float(np.sum(weights * fertility(ages, case.start, profile.total) * profile(ages)) + from_oldest)

    def start(self) -> None:
        """Go back to ``initial``. From here on, ``profile`` and ``births`` are those at ``time``."""
        self.time, self.profile, self.births, self._taken = (
            self.case.start,
            self.initial,
            self.birth_rate(self.initial),
            0,
        )

    def step(self, stop: float) -> None:
        """Take the next step, wherever the stop is."""
        report("Projecting", self._taken / self.count)
        self.stepper = self.steppers[0 if self._taken < self._parts[0][1] else 1]
        strip = self.stepper.strip
        self.began, self._taken = self.case.start + self._taken * strip.step, self._taken + 1
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                self.solved = self.stepper(self.began, self.profile, self.births)
        except np.linalg.LinAlgError:
            raise SolverError("The newborn reproduce too fast for this step. Use more age.cells.") from None
        self.time = self.case.end if self._taken == self.count else self.began + strip.step
        self.profile = strip.section(strip.height)(self.solved.u, float(self.solved.oldest.sum()))
        self.births = float(self.solved.births.sum())

    @property
    def total(self) -> float:
        """The number of individuals."""
        return self.profile.total

    @property
    def flows(self) -> tuple[float, ...]:
        """Those gained in the last step, in the order of ``flow_names``."""
        return self.solved.flows

    def totals(self) -> list[float]:
        """The weighted totals, of which a case on the strip has none."""
        return []

    def densities(self, ages: np.ndarray) -> np.ndarray:
        """u at these ages, which must be the same in every call."""
        if self.profile.edges is not self._sampled[0]:
            self._sampled = (self.profile.edges, *self.profile.basis_at(ages))
        return np.asarray((self.profile.coefficients[self._sampled[1]] * self._sampled[2]).sum(axis=1))

    def last_step(self) -> Callable[[float, np.ndarray], np.ndarray]:
        """u in the last step, as a function of a time and some ages. Later steps do not change it."""
        now = copy.copy(self)
        return lambda time, ages: now.state(time)(ages)

    def squared_error(self) -> float:
        """∫∫ (u − exact)² over the last step."""
        return self.stepper.strip.squared_error(self.solved.u)

    def figures(self) -> tuple[dict[str, Any], float]:
        """The summary's keys on how it was solved, and the work that it took."""
        degree, assemblies = self.case.method.degree, sum(stepper.assemblies for stepper in self.steppers)
        figures = {
            "route": f"{counted(self.count, 'step')} of upwind DG",
            "iterations": sum(stepper.iterations for stepper in self.steppers),
        }
        return figures, age_work(self.cells * (degree + 1) * (degree + 2), degree, self.count, assemblies)

    def save(self, snapshot: Snapshot) -> None:
        snapshot.arrays["coefficients"] = self.profile.coefficients[None]
        snapshot.record["strip"] = {"taken": self._taken, "oldest": self.profile.oldest, "births": self.births}

    def load(self, snapshot: Snapshot) -> None:
        record = snapshot.record["strip"]
        self.profile = Profile(self.initial.edges, snapshot.arrays["coefficients"][0], record["oldest"])
        self._taken, self.births = record["taken"], record["births"]
        self.time = self.case.start + self._taken * self._strips[0].step

    def reaches(self, time: float) -> bool:
        """Whether this time is no later than the end of the last step."""
        return time <= self.time + _WHOLE * self._strips[0].step * (self._taken > 0)

    def state(self, time: float) -> Profile:
        """The profile at a time in the last step."""
        if not self._taken:
            return self.initial
        strip, solved = self.stepper.strip, self.solved
        level = (time - self.began) / strip.step
        level = strip.height if level > strip.height - _WHOLE else level
        return strip.section(level)(
            solved.u, float(solved.oldest @ legendre(strip.degree, 2 * level / strip.height - 1))
        )
