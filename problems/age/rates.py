"""A formula, function or life table as one kind of thing: a value at each age, time and total."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popfem.cases.age import AgedCase
from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.loading import located
from popfem.cases.schedules import Schedule
from popfem.meshes.contours import crossings
from popfem.problems.scope import NOT_NEGATIVE, Scope
from popfem.runtime.errors import InputError


@dataclass(frozen=True)
class AgeRate:
    """The value at one key of a case; zero if the case gives none."""

    case: AgedCase
    key: str
    given: Formula | PythonRate | Schedule

    @classmethod
    def at(cls, case: AgedCase, key: str) -> "AgeRate":
        """The rate at a key such as ``rates.mortality``."""
        table, name = key.split(".")
        given = getattr(getattr(case, table), name, None)
        return cls(case, key, case.schedules.get(key) or given or Formula.of(0))

    @cached_property
    def _scope(self) -> Scope:
        return Scope(self.case)

    @cached_property
    def names(self) -> frozenset[str]:
        """What it depends on."""
        return self._scope.names(self.key, self.given)

    def __call__(self, age: Any, time: Any, total: Any = 0.0) -> np.ndarray:
        """Its values; NaN or infinite where it is undefined."""
        return self._scope.numbers(self.key, self.given, a=age, t=time, P=total)

    def checked(self, age: Any, time: Any, total: Any = 0.0) -> np.ndarray:
        """Its values, which must be finite and, for mortality and fertility, not negative."""
        limit = NOT_NEGATIVE if self.key.endswith(("mortality", "fertility")) else None
        return self._scope.checked(self.key, self.given, limit, a=age, t=time, P=total)

    def fault(self, message: str) -> InputError:
        """An error about this rate."""
        return InputError(located(self.case.path, self.key, message))

    def age_breaks(self, time: float) -> list[float]:
        """The ages inside the domain at which it may jump, at this time."""
        last = self.case.age.max
        if isinstance(self.given, Schedule):
            return [float(age) for age in self.given.ages if 0 < age < last]
        return [last * s for s in self._crossings("a", 0, last, {"t": time})]

    def time_breaks(self) -> list[float]:
        """The times inside the run at which it may jump at all ages at once."""
        start, end = self.case.start, self.case.end
        if isinstance(self.given, Schedule):
            return self.given.times[1:].tolist()
        at_two_ages = [self._crossings("t", start, end, {"a": share * self.case.age.max}) for share in (0.3, 0.7)]
        return [start + s * (end - start) for s in at_two_ages[0] if s in at_two_ages[1]]

    def _crossings(self, name: str, low: float, high: float, others: dict[str, float]) -> list[float]:
        if not isinstance(self.given, Formula) or name not in self.names or not self.given.switches or low == high:
            return []
        values = {**self.case.parameters, **others, "P": 0.0}
        return crossings([self.given], values, lambda s: low + (high - low) * s[:, None], axes=name)
