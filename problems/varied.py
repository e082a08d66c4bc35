"""A steady case along the number that a branch follows."""

import math
from dataclasses import dataclass, replace

from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.cases.base import Case
from popfem.cases.formulas import Formula
from popfem.cases.loading import changed, located
from popfem.problems.keys import check_keys, parameter_of
from popfem.runtime.errors import InputError

#: Tables that a steady state does not depend on, and keys that only say how it is found.
_UNUSED = ("time", "release", "event", "figures", "scenario", "fit", "uncertain", "output")
_NUMERICAL = (*_UNUSED, "method", "initial", "mesh.cells", "mesh.size", "age.cells")


@dataclass(frozen=True)
class Varied[C: Case](ContinuationParameter):
    """``case`` is the steady case at the start of the range."""

    case: C

    @classmethod
    def of(cls, case: C, key: str, start: float, end: float) -> "Varied[C]":
        """A key that takes a formula is given a parameter of its own, so that changing it compiles nothing."""
        if not (math.isfinite(start) and math.isfinite(end) and start != end):
            raise InputError(f"The range of {key} needs two different finite numbers, not {start:g} and {end:g}.")
        steady = _steady(case)
        if any(f"{key}.".startswith(f"{one}.") for one in _NUMERICAL):
            raise InputError(f"{key} is no part of the steady equations. Vary a parameter or a rate.")
        check_keys(steady, [key])
        if name := parameter_of(steady, key):
            _require_smooth(steady, name)
        else:
            name = "varied" + "_" * max(map(len, steady.parameters), default=0)
            for value in (start, end):
                changed(steady, {key: value})
            try:
                steady = changed(steady, {key: name, f"parameters.{name}": start})
            except InputError:  # it takes only a number
                name = None
        return cls(key, start, end, name, cls(key, start, end, name, steady).case_at(0.0))

    def refusal(self, reason: str) -> InputError:
        """The error for a number along which the equations do not change smoothly."""
        return InputError(f"{self.key} {reason}, so no branch can be followed along it. Use popfem threshold or sweep.")

    def case_at(self, q: float) -> C:
        """The steady case with the number that belongs to q."""
        value = self.value(q)
        return self.case.with_parameters({self.name: value}) if self.name else changed(self.case, {self.key: value})

    @property
    def shapes_mesh(self) -> bool:
        """Whether a mesh, its habitats or its edges may depend on it."""
        users = (key for key, rate in self.case.formulas() if self.name in rate.names)
        return not self.name or any(key.endswith("where") for key in users)


def _require_smooth(case: Case, name: str) -> None:
    """A jump that moves through fixed cells changes the equations only when it passes a point of their rule."""
    place = {"x", "y", "lon", "lat", *case.rasters}
    followed = {one for key, test in case.formulas() if key.endswith("where") for one in getattr(test, "breaks", ())}
    for key, rate in case.formulas():
        if not isinstance(rate, Formula) or key.endswith("initial.u"):
            continue
        for names in (replace(rate, tree=one).names for one in rate.breaks if one not in followed):
            if name in names and not place.isdisjoint(names):
                message = f"jumps at a place that moves with {name}. Give that place a habitat of its own."
                raise InputError(located(case.path, key, message))


def _steady[C: Case](case: C) -> C:
    """A case without what only a run in time, a fit or a map of results needs."""
    for index in (index for index, event in enumerate(case.event, start=1) if event.repeats):
        message = "changes with time, so there is no steady state to follow. Use popfem threshold or sweep."
        raise InputError(located(case.path, f"event.{index}", message))
    for key, rate in case.dynamics():
        changes = not rate.names.isdisjoint(case.clocks)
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
    return changed(case, dict.fromkeys(dropped) | kept)
