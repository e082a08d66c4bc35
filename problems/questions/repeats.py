"""Solving a steady case again on one mesh, with other values of its rates."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import load
from popfem.problems.dispersal.balance import Balance
from popfem.problems.dispersal.builder import build
from popfem.problems.dispersal.census import Census
from popfem.problems.dispersal.checks import _check_rates
from popfem.problems.dispersal.coarse import starts_from_coarse
from popfem.problems.dispersal.meshing import Meshed, meshed
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.models import solve
from popfem.problems.questions.keys import parameter_of
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Solution
from popfem.runtime.errors import InputError

_UNDERSHOOT = 1e-3  # of the peak: a negative density that a whole solve would warn of


def rates_suit(case: Any, mesh: Meshed) -> bool:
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
        self.mesh = meshed(resolution.applied(case), resolution.mesh)
        self._last: DispersalSolution | None = None
        # A number in a rate gets a name, as only parameters can be changed in the forms.
        self._names = {key: parameter_of(case, key) or f"swept_{index}" for index, key in enumerate(keys)}
        named = {key: name for key, name in self._names.items() if name not in case.parameters}
        self._is_plain = not (case.species or case.exact or case.method.positive)
        if self._is_plain:
            given = dict(case.formulas())
            numbers = {f"parameters.{name}": (given.get(key) or given[f"{key}.1"])({}) for key, name in named.items()}
            varied = resolution.applied(load(case, named | {key: float(one) for key, one in numbers.items()}))
            self._problem = problem = build(varied, self.mesh.domain, varying=list(self._names.values()))
            self._system = self.enter_context(problem.system(whole=starts_from_coarse(problem)))
            self._census, self._balance = Census(problem), Balance(problem)

    def solve(self, case: DispersalCase, values: dict[str, float]) -> Solution:
        """The solution, without its errors, of a case that differs from the first in these values alone."""
        found = self._updated(case, values) if self._is_plain else None
        return found or solve(case, self.resolution, earlier=self.mesh)

    def _updated(self, case: DispersalCase, values: dict[str, float]) -> DispersalSolution | None:
        """By changing numbers in the forms; None if it takes a whole solve."""
        problem, system, balance = self._problem, self._system, self._balance
        problem.update(system, {self._names[key]: value for key, value in values.items()})
        system.forget_factors()
        if problem.upwinding.varies:
            problem.upwinding.set(problem.survey().tau_drift, system)
        search = SteadySearch(problem, system, self._last)
        if not (search.convex or problem.equation.is_linear):
            return None
        findings = search.run()
        summary = self._census.figures(system.function)
        if summary["min"] < -_UNDERSHOOT * summary["max"]:
            return None
        summary["balance"] = balance.sheets(balance.flows(system.imbalance()), [None])[0]
        summary |= findings.stability | {"warnings": [*self.mesh.domain.warnings, *findings.warnings]}
        if findings.growth_rate is not None and case.output.growth_rate is not False:
            summary |= {"growth_rate": findings.growth_rate, "persists": findings.growth_rate > 0}
        scales = replace(self._census.scales(system.function), rate_noise=findings.growth_rate_noise)
        frames = {0.0: system.function.x.array.copy()}
        self._last = DispersalSolution(case, None, summary, {}, self.resolution, scales, problem, self.mesh, frames)
        return self._last
