"""One step of the age model: the strip, coupled to births, the open class and crowding."""

from dataclasses import dataclass

import numpy as np

from popfem.elements.polynomials import legendre
from popfem.elements.rules import quadrature
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.route import FastDeathsError, are_fast
from popfem.problems.structured.alone.strip import Strip
from popfem.problems.structured.rates import AgeRate
from popfem.runtime.errors import SolverError
from popfem.solvers.bordered import Bordered, FewEquations


@dataclass(frozen=True)
class Step:
    """A solved step. ``births``, ``oldest`` and ``total`` are Legendre coefficients in time."""

    u: np.ndarray
    births: np.ndarray
    oldest: np.ndarray
    total: np.ndarray
    flows: tuple[float, float, float, float]  # gained in the step by births, deaths, the source and ageing out


def simpson_weights(cells: int) -> np.ndarray:
    """Simpson's weights for a unit step; with an odd number of cells, the last three take the 3/8 rule."""
    weights, paired = np.zeros(cells + 1), cells - 3 * (cells % 2)
    for offset, weight in enumerate((1 / 3, 4 / 3, 1 / 3)):
        weights[offset : paired + offset : 2] += weight
    if paired < cells:
        weights[paired:] += np.array([3, 9, 9, 3]) / 8
    return weights


class StripStepper:
    """Takes steps on one strip, assembling again only what depends on time or on the total."""

    def __init__(self, strip: Strip, longest: float = 0.0) -> None:
        self.strip, self._longest, case = strip, longest, strip.case
        self.mortality, self.fertility, self.source = (
            AgeRate.at(case, f"rates.{name}") for name in ("mortality", "fertility", "source")
        )
        self._length = strip.step * strip.height
        self._manufactured = bool(case.exact and case.exact.manufacture)
        crowded = any("P" in rate.names for rate in (self.mortality, self.fertility, self.source))
        self._crowding = FewEquations(strip.degree + 1) if crowded else None
        self.assemblies = 0
        self._stale, self._by_simpson = True, case.method.births == "simpson"
        self._points, self._weights = quadrature("gauss", strip.degree + 3)
        self._polynomials = legendre(strip.degree, self._points)
        self._at_start = legendre(strip.degree, -1.0)
        size = strip.degree + 1
        self._open = (np.zeros((size, size)),) * 3

    @property
    def iterations(self) -> int:
        """Nonlinear iterations so far."""
        return self._crowding.iterations if self._crowding else 0

    def __call__(self, start: float, profile: Profile, birth_rate: float) -> Step:
        """The step from this time, profile and rate of births."""
        self._stale |= self.strip.move_to(start)
        load = self.strip.load_of(profile)
        total = np.eye(self.strip.degree + 1)[0] * profile.total

        def at_total(total: np.ndarray) -> Step:
            return self._linear_step(start, load, profile.oldest, birth_rate, total)

        if self._crowding:
            scale = abs(profile.total) or np.abs(at_total(total).total).max() or 1.0
            root = self._crowding.solve(lambda q: q - at_total(scale * q).total / scale, total / scale)
            if root is None:
                self._check_rates(start, total)
                raise SolverError(
                    f"Newton's method found no total P for the step from t = {start:g}. The population may be "
                    "blowing up; if it is not, use more age.cells."
                )
            total = scale * root
        step = at_total(total)
        self._check_rates(start, total, only_varying=bool(np.isfinite(step.total).all()))
        if not np.abs(step.total).max() < 1e290:
            raise SolverError(f"The population is too large to hold in a number by t = {start:g}. End the run sooner.")
        return step

    def _check_rates(self, start: float, total: np.ndarray, only_varying: bool = False) -> None:
        ages = self.strip.step * (np.arange(self.strip.cells)[:, None] + 0.5)
        times, totals = self._times(start), self._polynomials @ total
        for rate in (self.mortality, self.fertility, self.source):
            if self._varies(rate) or not only_varying:
                values = rate.checked(ages, times, totals)
                if rate is self.mortality and are_fast(rate, self._longest, values.max(axis=1) * self.strip.step):
                    raise FastDeathsError

    def _times(self, start: float) -> np.ndarray:
        return np.asarray(start + self._length * (self._points + 1) / 2)

    @staticmethod
    def _varies(rate: AgeRate) -> bool:
        """Whether it changes from step to step. The strip itself says when a life table does."""
        return rate.key not in rate.case.schedules and not rate.names.isdisjoint("tP")

    def _linear_step(self, start: float, load: np.ndarray, oldest: float, birth_rate: float, total: np.ndarray) -> Step:
        self._assemble(start, total)
        offset = np.zeros(len(total))
        if self._by_simpson:
            self._birth_rows = self._simpson_rows(start, total)
            offset = self._from_level(birth_rate)
        strip, rows, load = self.strip, self._birth_rows, load + self._source
        # The load on the open class of those who are in it when the step begins.
        carried = self._at_start * (2 * np.arange(len(self._at_start)) + 1) * oldest / self._length
        filling, dying, bearing = self._open
        if is_open := strip.case.age.open:
            rows, offset = rows + bearing @ filling @ strip.leaving_rows, offset + bearing @ filling @ carried
        u, births = self._solver.solve(load, rows, offset)
        leaving = strip.leaving_rows @ u
        in_open = filling @ (leaving + carried)
        flows = (
            self._length * births[0],
            self._death_row @ u - self._length * (dying @ in_open)[0],
            strip.step * self._source.sum(),
            0.0 if is_open else -self._length * leaving[0],
        )
        return Step(u, births, in_open, strip.total_rows @ u + in_open, flows)

    def _assemble(self, start: float, total: np.ndarray) -> None:
        strip, stale = self.strip, self._stale
        if self._crowding:
            strip.set_total(total)
        if stale or self._varies(self.mortality):
            self._solver = Bordered(strip.operator.assemble(), strip.newborn_loads)
            self._death_row = strip.death_row()
        if (stale or self._varies(self.fertility)) and not self._by_simpson:
            self._birth_rows = strip.birth_rows()
        if stale or self._varies(self.source) or self._manufactured:
            self._source = strip.source()
        if strip.case.age.open and (stale or self._varies(self.mortality) or self._varies(self.fertility)):
            self._open = self._open_class(start, total)
        self.assemblies += (
            stale or self._manufactured or any(map(self._varies, (self.mortality, self.fertility, self.source)))
        )
        self._stale = False

    def _open_class(self, start: float, total: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """DG in time for W' = u(max) − μ(max) W: its solution operator, and multiplication by μ and by β."""
        degree, place = self.strip.degree, (self.strip.case.age.max, self._times(start), self._polynomials @ total)
        norms = (np.arange(degree + 1) + 0.5)[:, None]
        project = norms * self._polynomials.T * self._weights
        dying, bearing = (project * rate(*place) @ self._polynomials for rate in (self.mortality, self.fertility))
        slopes = legendre(degree, self._points, derivative=True)
        change = 2 / self._length * (project @ slopes + norms * np.outer(self._at_start, self._at_start))
        return np.linalg.inv(change + dying), dying, bearing

    def simpson_row(self, time: float, total: float) -> np.ndarray:
        """Simpson's weights times β at the nodes past 0, with the rule solved for its own term at age 0."""
        strip, fertility = self.strip, self.fertility.checked
        ages = np.linspace(0, strip.case.age.max, strip.cells + 1)
        weighted = strip.step * simpson_weights(strip.cells) * fertility(ages, time, total)
        return np.asarray(weighted[1:] / (1 - weighted[0]))

    def _simpson_rows(self, start: float, total: np.ndarray) -> np.ndarray:
        """Births run linearly between levels. This is the part of the new level, by Simpson's rule."""
        unknowns, values = self.strip.corner_values
        rows = np.zeros_like(self.strip.in_time)
        rows[:2, unknowns] = self.simpson_row(start + self._length, total.sum())[:, None] * values / 2
        return rows

    def _from_level(self, birth_rate: float) -> np.ndarray:
        """And this is the part of the old level."""
        return np.r_[birth_rate / 2, -birth_rate / 2, np.zeros(self.strip.degree)][: self.strip.degree + 1]
