"""The number of a case that is varied, as a function of q from 0 to 1."""

import math
from dataclasses import replace
from typing import Any

from popfem.cases.base import Case
from popfem.cases.formulas import Formula
from popfem.cases.loading import load, located
from popfem.problems.questions.keys import check_keys, parameter_of
from popfem.runtime.errors import InputError

_WIDE = 20  # a range whose ends are further apart than this ratio is followed by its logarithm
#: Tables that a steady state does not depend on, and keys that only say how it is found.
_UNUSED = ("time", "release", "fit", "uncertain", "output")
_NUMERICAL = (*_UNUSED, "method", "initial", "mesh.cells", "mesh.size", "age.cells")


class Dial:
    """``case`` is the steady case at the start. ``name`` is the parameter of its formulas that varies, if one does.

    A key that takes a formula is given a parameter of its own, so that changing it compiles nothing.
    """

    def __init__(self, case: Case, key: str, start: float, end: float) -> None:
        if not (math.isfinite(start) and math.isfinite(end) and start != end):
            raise InputError(f"The range of {key} needs two different finite numbers, not {start:g} and {end:g}.")
        self.key, self.start, self.end = key, start, end
        self.is_logarithmic = start * end > 0 and not 1 / _WIDE < end / start < _WIDE
        steady = _steady(case)
        if any(f"{key}.".startswith(f"{one}.") for one in _NUMERICAL):
            raise InputError(f"{key} is no part of the steady equations. Vary a parameter or a rate.")
        check_keys(steady, [key])
        self.name = parameter_of(steady, key)
        if self.name:
            self._require_smooth(steady)
        else:
            self.name = name = "varied" + "_" * max(map(len, steady.parameters), default=0)
            for value in (start, end):
                load(steady, {key: value})
            try:
                steady = load(steady, {key: name, f"parameters.{name}": start})
            except InputError:  # it takes only a number
                self.name = None
        self.case: Any = steady
        self.case = self.case_at(0.0)

    def refusal(self, reason: str) -> InputError:
        """The error for a number along which the equations do not change smoothly."""
        return InputError(f"{self.key} {reason}, so no branch can be followed along it. Use popfem threshold or sweep.")

    def _require_smooth(self, case: Any) -> None:
        """A jump that moves through fixed cells changes the equations only when it passes a point of their rule."""
        place = {"x", "y", "lon", "lat", *getattr(case, "raster", ())}
        for key, rate in case.formulas():
            is_rate = isinstance(rate, Formula) and not key.endswith(("where", "initial.u"))
            for names in (replace(rate, tree=one).names for one in (rate.breaks if is_rate else ())):
                if self.name in names and not place.isdisjoint(names):
                    message = f"jumps at a place that moves with {self.name}. Give that place a habitat of its own."
                    raise InputError(located(case.path, key, message))

    def value(self, q: float) -> float:
        """The number itself."""
        if self.is_logarithmic and q != 1:
            return float(self.start * (self.end / self.start) ** q)
        return float((1 - q) * self.start + q * self.end)

    def shown(self, q: float) -> float:
        """The same, with zero for what only rounding keeps from it."""
        return value if abs(value := self.value(q)) > 1e-8 * self.size(0.0) else 0.0

    def case_at(self, q: float) -> Any:
        """The steady case with that number."""
        value = self.value(q)
        return self.case.with_parameters({self.name: value}) if self.name else load(self.case, {self.key: value})

    def size(self, value: float) -> float:
        """What an error in a value is relative to. A value may be zero, and is then judged by the range."""
        return max(abs(value), 0.0 if self.is_logarithmic else abs(self.end - self.start) / 100)

    @property
    def shapes_mesh(self) -> bool:
        """Whether the mesh, its habitats or its edges may depend on it."""
        users = (key for key, rate in self.case.formulas() if self.name in rate.names)
        return hasattr(self.case, "mesh") and (not self.name or any(key.endswith("where") for key in users))


def _steady(case: Any) -> Case:
    """A case without what only a run in time, a fit or a map of results needs."""
    for key, rate in case.formulas():
        changes = not rate.names.isdisjoint(getattr(case, "clocks", "t"))
        if changes and not {"initial", "exact", "release"} & {*key.split(".")}:
            message = "changes with time, so there is no steady state to follow. Give it a constant value."
            raise InputError(located(case.path, key, message))
    dropped = [
        *_UNUSED,
        "seasons",
        "exact",
        *(f"species.{name}.{one}" for name in case.species for one in ("release", "exact")),
    ]
    kept = {"parameters": case.parameters, "output.error": case.output.error}
    return load(case, dict.fromkeys(dropped) | kept)
