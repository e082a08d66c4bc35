"""The steps of a projection, one after another."""

import math

import numpy as np

from popfem.cases.age import AgeCase
from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age.profile import Profile
from popfem.problems.age.step import Step, StripStepper
from popfem.problems.age.strip import Strip
from popfem.runtime.errors import SolverError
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

    def __init__(self, case: AgeCase, cells: int) -> None:
        self._parts = step_lengths(case.end - case.start, case.age.max / cells)
        self._strips = [Strip(case, cells, height) for height, _ in self._parts]
        self.count = sum(steps for _, steps in self._parts)
        self.use(case)

    def use(self, case: AgeCase) -> None:
        """Take the parameters of this case, which differs in nothing else."""
        self.case = case
        for strip in self._strips:
            strip.use(case)
        self.steppers = [StripStepper(strip) for strip in self._strips]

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

    def reaches(self, time: float) -> bool:
        """Whether this time is no later than the end of the last step."""
        return time <= self.time + _WHOLE * self._strips[0].step * (self._taken > 0)

    def state(self, time: float, of: Step | None = None) -> Profile:
        """The profile at a time in the last step; or that of a tangent of the step."""
        if not self._taken:
            return self.initial
        strip, of = self.stepper.strip, of or self.solved
        level = (time - self.began) / strip.step
        level = strip.height if level > strip.height - _WHOLE else level
        return strip.section(level)(of.u, float(of.oldest @ legendre(strip.degree, 2 * level / strip.height - 1)))
