"""A formula, function or life table as one kind of thing: a value at each age, time and total."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popfem.cases.age import AgedCase
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.loading import located
from popfem.cases.schedules import Schedule
from popfem.meshes.contours import crossings
from popfem.problems.scope import NOT_NEGATIVE, Limit, Scope
from popfem.runtime.errors import InputError
from popfem.runtime.thresholds import SPARSE

_FARTHEST = 10  # times age.max: how far a source's formula is searched for the age at which it ends


def limit_of(key: str) -> Limit | None:
    """The values that the rate at this key may not have."""
    return (
        NOT_NEGATIVE
        if (key.endswith(("mortality", "fertility", "recruits", "weight")) and not key.startswith("figures."))
        or key.startswith("transfer")
        else None
    )


@dataclass(frozen=True)
class AgeRate:
    """The value at one key of a case; zero if the case gives none. Past ``age.max``, a formula keeps its value."""

    case: AgedCase
    key: str
    given: Formula | PythonRate | Schedule

    @classmethod
    def at(cls, case: AgedCase, key: str) -> "AgeRate":
        """The rate at a key such as ``rates.mortality``."""
        key, given = case.written(key)
        return cls(case, key, case.schedules.get(key) or given or Formula.of(0))

    @cached_property
    def _scope(self) -> Scope:
        return Scope(self.case)

    @cached_property
    def names(self) -> frozenset[str]:
        """What it depends on."""
        return self._scope.names(self.key, self.given)

    @cached_property
    def formulas(self) -> list[Formula]:
        """Its formula, or that of each entry of a Python function; none for a life table."""
        if isinstance(self.given, PythonRate):
            from popfem.forms.tracing import traced

            return list(traced(self.key, self.given).ravel())
        return [self.given] if isinstance(self.given, Formula) else []

    @property
    def is_start(self) -> bool:
        """Whether it is a density, and not a rate."""
        return self.key.endswith(("initial.u", "exact.u"))

    def _given(self, age: Any, time: Any, total: Any) -> dict[str, Any]:
        if isinstance(self.given, Schedule):
            return {"a": age, "t": time, "P": total}
        tables = self._scope.tables_at(self.given.names, time, age)
        return {"a": np.minimum(age, self.case.age.max), "t": time, "P": total, **tables}

    def __call__(self, age: Any, time: Any, total: Any = SPARSE) -> np.ndarray:
        """Its values; NaN or infinite where it is undefined."""
        return self._scope.numbers(self.key, self.given, **self._given(age, time, total))

    def checked(self, age: Any, time: Any, total: Any = SPARSE) -> np.ndarray:
        """Its values, which must be finite and within ``limit_of`` its key."""
        return self._scope.checked(self.key, self.given, limit_of(self.key), **self._given(age, time, total))

    def fault(self, message: str) -> InputError:
        """An error about this rate."""
        return InputError(located(self.case.path, self.key, message))

    @cached_property
    def reach(self) -> float:
        """The oldest age at which it is looked up.

        For a formula that is ``age.max``. But a source feeds an open class if its own tests end it at a later age.
        """
        last, start = self.case.age.max, self.case.start
        if isinstance(self.given, Schedule):
            return math.inf if self.case.age.open else last
        if not (
            self.case.age.open
            and self.key.endswith(("source", "rate"))
            and not self.key.startswith(("transfer", "removal"))
        ):
            return last
        end = max(self._crossings("a", 0, _FARTHEST * last, {"t": start}), default=0.0)
        ages, times = end * np.array([[1 + 1e-9], [1.1], [2], [_FARTHEST]]), np.linspace(start, self.case.end, 17)
        return last if end <= last or self._scope.numbers(self.key, self.given, a=ages, t=times).any() else end

    def age_breaks(self, time: float) -> list[float]:
        """The ages at which it may jump, at this time, or at which there is a brood."""
        if isinstance(self.given, Schedule):
            return [float(age) for age in (*self.given.ages, *self.given.brood_ages) if 0 < age < self.reach]
        tables = (AgeRate(self.case, key, one) for key, one in self.case.schedules.items() if key in self.given.names)
        own = self._crossings("a", 0, self.reach, {"t": time}) + [self.reach] * (self.reach > self.case.age.max)
        return own + [age for table in tables for age in table.age_breaks(time)]

    def time_breaks(self, end: float | None = None) -> list[float]:
        """The times inside the run, or before this end, at which it may jump at all ages at once."""
        start, end = self.case.start, self.case.end if end is None else end
        if isinstance(self.given, Schedule):
            return self.given.times[1:].tolist()
        at_two_ages = [self._crossings("t", start, end, {"a": share * self.case.age.max}) for share in (0.3, 0.7)]
        return [time for time in at_two_ages[0] if time in at_two_ages[1]]

    def _crossings(self, name: str, low: float, high: float, others: dict[str, float]) -> list[float]:
        tests = [formula for formula in self.formulas if formula.switches] if name in self.names else []
        if not tests or low == high:
            return []
        values = dict.fromkeys((one for test in tests for one in test.names), 1.0)  # such as a raster
        values |= {**self.case.parameters, **others, **dict.fromkeys(self.case.total_names, 0.0)}
        found = crossings(tests, values, lambda s: low + (high - low) * s[:, None], axes=name)
        return [low + (high - low) * share for share in found]


def initial_rate(case: AgedCase, species: str | None = None) -> AgeRate:
    """The density of a species at the start: [initial], or else the exact solution."""
    initial, exact = case.own("initial", species), case.own("exact", species)
    key, table = exact if exact[1] and not initial[1] else initial
    key = case.written(f"{key}.u")[0] if "." not in key else f"{key}.u"
    return AgeRate(case, key, case.schedules.get(key) or (table.u if table else Formula.of(0)))


def rates_over_age(case: AgedCase) -> list[AgeRate]:
    """Every formula and life table of a case that may depend on age or time.

    With space they are taken at the middle of the domain's box, so a jump that depends on the place is not found.
    """
    tables = ["rates", "totals", "habitat", "boundary", "point_source", "line_source", "initial", "species", "transfer"]
    tables += ["zone", "barrier", "removal", "event", "figures", "jump"]
    stand_ins = dict.fromkeys(["u", *case.species.keys() - case.total_names], 1.0) if case.figures else {}
    if isinstance(case, AgeDispersalCase):
        is_box = case.mesh.shape in ("interval", "rectangle")
        x, y = (np.mean(case.mesh.x), np.mean(case.mesh.y)) if is_box else (0, 0)
        middle = case.mesh.variables(np.array([x, y], dtype=float)) | dict.fromkeys(case.mesh.areas, 1.0)
        stand_ins |= {name: float(value) for name, value in middle.items() if name not in case.parameters}
    elif not case.own("initial", None)[1]:
        tables.append("exact")
    return [
        AgeRate(case.with_parameters(stand_ins), key, rate)
        for key, rate in case.rates_by_key()
        if key.startswith(tuple(tables)) and (isinstance(rate, Schedule) or rate.names & {"a", "t"})
    ]


def last_followed_age(case: AgedCase) -> float:
    """The age up to which each cohort is followed. Past ``age.max`` it is that from which an open class is uniform."""
    reaches = [rate.reach for rate in rates_over_age(case) if rate.reach < math.inf] if case.age.open else []
    return max([case.last_tabulated_age, *reaches])
