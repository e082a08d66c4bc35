"""Solving a steady case again on one mesh, with other values of its rates."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.analyses.resolution import Resolution
from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import changed
from popfem.problems.keys import parameter_of
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.balance import Balance
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.census import Census
from popfem.problems.spatial.checks import _check_rates
from popfem.problems.spatial.coarse import starts_from_coarse
from popfem.problems.spatial.meshing import Meshed, meshed
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.spread import add_occupied
from popfem.problems.spatial.warm import GrowthRates, WarmSearch
from popfem.runtime.errors import InputError

_FARTHEST = 10  # times the last step: how far a start is extrapolated
_UNDERSHOOT = 1e-3  # of the peak: a negative density that a whole solve would warn of


def rates_suit(case: DispersalCase, mesh: Meshed) -> bool:
    """Whether a case's rates give no cause for a message on a mesh that was made for other values. For one rank."""
    assert mesh.landscape
    landscape = replace(mesh.landscape, grid=replace(mesh.landscape.grid, warnings=[]))
    try:
        for kind in case.kinds:
            _check_rates(case, landscape, kind)
    except InputError:
        return False
    return not landscape.grid.warnings


class Repeater(ExitStack):
    """Holds a mesh, and the forms and matrices on it, until it is closed. For one rank.

    Only a case that has a single steady state starts from the run before. Any other could then end elsewhere than a
    run by itself does.
    """

    def __init__(self, case: DispersalCase, keys: list[str], resolution: Resolution) -> None:
        super().__init__()
        assert resolution.mesh
        self.resolution = resolution
        self.mesh = meshed(at_resolution(case, resolution), resolution.mesh)
        self._before: list[tuple[np.ndarray, DispersalSolution]] = []  # the last two runs, after their places
        # A number in a rate gets a name, as only parameters can be changed in the forms.
        self._names = {key: parameter_of(case, key) or f"swept_{index}" for index, key in enumerate(keys)}
        named = {key: name for key, name in self._names.items() if name not in case.parameters}
        self._is_plain = not (
            case.species or case.exact or case.method.positive or case.kernels or case.output.establishment
        )
        if self._is_plain:
            given: dict[str, Any] = dict(case.formulas())
            numbers = {f"parameters.{name}": (given.get(key) or given[f"{key}.1"])({}) for key, name in named.items()}
            varied = at_resolution(changed(case, named | {key: float(one) for key, one in numbers.items()}), resolution)
            self._problem = problem = build(varied, self.mesh.domain, varying=list(self._names.values()))
            self._system = self.enter_context(problem.system(whole=starts_from_coarse(problem)))
            self._census, self._balance = Census(problem), Balance(problem)
            self._rates = GrowthRates(problem, self._system)

    def solve(self, case: DispersalCase, values: Mapping[str, float], place: np.ndarray) -> DispersalSolution | None:
        """The solution, without its errors, of a case that differs from the first in these values alone.

        ``place`` is the same values, scaled alike. It is None if it takes a whole solve.
        """
        found = self._updated(case, values, place) if self._is_plain else None
        self._before = [*self._before[-1:], (place, found)] if found else []
        return found

    def _predicted(self, place: np.ndarray) -> tuple[DispersalSolution | None, tuple[float, float] | None]:
        """The solution, and the growth rate with how far off it may be, along the line through the last two runs."""
        if len(self._before) < 2:
            return (self._before[0][1] if self._before else None), None
        (first, older), (second, last) = self._before
        along = (place - second) @ (second - first) / (np.sum((second - first) ** 2) or 1)
        along = float(np.clip(along, -_FARTHEST, _FARTHEST))
        state = last.frames[0.0] + along * (last.frames[0.0] - older.frames[0.0]) * bool(older.summary["total"])
        solution = replace(last, frames={0.0: np.maximum(state, last.frames[0.0] / 2)})
        if not all("growth_rate" in one.summary for one in (older, last)):
            return solution, None
        change = last.summary["growth_rate"] - older.summary["growth_rate"]
        return solution, (last.summary["growth_rate"] + along * change, max(abs(along), 1) * abs(change) / 2)

    def _updated(self, case: DispersalCase, values: Mapping[str, float], place: np.ndarray) -> DispersalSolution | None:
        """By changing numbers in the forms; None if it takes a whole solve."""
        problem, system, balance = self._problem, self._system, self._balance
        problem.update(system, {self._names[key]: value for key, value in values.items()})
        system.forget_factors()
        if problem.upwinding.varies:
            problem.upwinding.set(problem.survey().tau_drift, system)
        search = WarmSearch(problem, system, self._rates, *self._predicted(place))
        if not (search.convex or problem.equation.is_linear):
            return None
        record = search.run()
        summary = self._census.figures(system.function)
        if summary["min"] < -_UNDERSHOOT * summary["max"]:
            return None
        add_occupied(summary, problem, system.function)
        summary["balance"] = balance.sheets(flows := balance.flows(system.full_residual()), [None])[0]
        balance.add_tallies(summary, flows)
        summary |= {"warnings": [*self.mesh.domain.warnings, *record.warnings]}
        if record.growth_rate is not None and case.output.growth_rate is not False:
            summary |= {"growth_rate": record.growth_rate, "persists": record.growth_rate > 0}
        scales = replace(self._census.scales(system.function), rate_noise=record.growth_rate_noise)
        frames = {0.0: system.function.x.array.copy()}
        return DispersalSolution(
            case=case,
            u=None,
            summary=summary,
            tables={},
            resolution=self.resolution,
            scales=scales,
            problem=problem,
            meshed=self.mesh,
            frames=frames,
        )
