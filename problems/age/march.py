"""The steps of a projection, one after another."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popfem.cases.age import AgeCase
from popfem.elements.polynomials import legendre
from popfem.problems.age.profile import Profile, gauss_on
from popfem.problems.age.step import Step, Stepper
from popfem.problems.age.strip import Strip
from popfem.runtime.errors import SolverError
from popfem.runtime.progress import report

_WHOLE = 1e-7  # a fraction of a step that is only rounding


def step_lengths(span: float, step: float) -> list[tuple[float, int]]:
    """The length of the whole steps and of a short last one, as fractions of a step, and how many there are."""
    whole = math.floor(span / step + _WHOLE)
    rest = span / step - whole
    return [(1.0, whole)] * (whole > 0) + [(rest, 1)] * (rest > _WHOLE or whole == 0)


@dataclass(frozen=True)
class Taken:
    """A step, with what it began from."""

    stepper: Stepper
    start: float
    end: float
    birth_rate: float  # at its start
    solved: Step
    profile: Profile  # at its end

    def reaches(self, time: float) -> bool:
        """Whether this time is no later than its end."""
        return time <= self.end + _WHOLE * self.stepper.strip.step

    def profile_at(self, time: float, of: Step | None = None) -> Profile:
        """The profile of the step, or of a tangent of it, at a time in it."""
        strip, of = self.stepper.strip, of or self.solved
        level = (time - self.start) / strip.step
        level = strip.height if level > strip.height - _WHOLE else level
        return strip.section(level)(of.u, float(of.oldest @ legendre(strip.degree, 2 * level / strip.height - 1)))


class Projection:
    """The strips of a case, compiled once."""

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
        self.steppers = [Stepper(strip) for strip in self._strips]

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

    def steps(self, profile: Profile) -> Iterator[Taken]:
        """Every step from this population at the start."""
        case, birth_rate, index = self.case, self.birth_rate(profile), 0
        for stepper, (height, steps) in zip(self.steppers, self._parts, strict=True):
            step = stepper.strip.step
            for _ in range(steps):
                report("Projecting", index / self.count)
                start, index = case.start + index * step, index + 1
                try:
                    with np.errstate(over="ignore", invalid="ignore"):
                        solved = stepper(start, profile, birth_rate)
                except np.linalg.LinAlgError:
                    raise SolverError("The newborn reproduce too fast for this step. Use more age.cells.") from None
                profile = stepper.strip.section(height)(solved.u, float(solved.oldest.sum()))
                yield Taken(
                    stepper, start, case.end if index == self.count else start + step, birth_rate, solved, profile
                )
                birth_rate = float(solved.births.sum())
