"""Jumps, spreading events and nearby totals at the sites of cohorts. Every method is collective."""

from collections.abc import Callable
from functools import partial

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.events import within
from popfem.cases.formulas import Formula
from popfem.cases.syntax import as_number
from popfem.problems.spatial.problem import Problem
from popfem.problems.structured.cohorts.vital import NOBODY, LocalRate, Totals
from popfem.problems.structured.in_space.sites import SiteSpace

#: Takes a stage, some segments and their densities, and gives those who land per area and time.
type Landings = Callable[[int, slice, np.ndarray], np.ndarray]


class Leaps:
    """Values are arrays (vectors, sites), as for a SiteSpace."""

    def __init__(self, case: AgeDispersalCase, problem: Problem, space: SiteSpace, adjoint: bool) -> None:
        """For the ``adjoint`` each is transposed."""
        self._case, self._scope, self._space, self._is_adjoint = case, problem.scope, space, adjoint
        spreaders = problem.kernels.spreaders if problem.kernels else {}
        self._spreaders = {key: one.backward() if adjoint else one for key, one in spreaders.items()}
        #: What turns the local total of each such name into the nearby one.
        self.nearby = {name: partial(self._convolved, f"nearby.{name}.kernel") for name in case.nearby}

    def _convolved(self, key: str, values: np.ndarray) -> np.ndarray:
        return self._space.convolved(self._spreaders[key], values)

    def _landed(self, key: str, leaving: np.ndarray, landing: np.ndarray | float, values: np.ndarray) -> np.ndarray:
        first, last = (landing, leaving) if self._is_adjoint else (leaving, landing)
        return np.asarray(last * self._convolved(key, first * values))

    def _rate(self, key: str, formula: Formula, kinds: tuple[str, ...]) -> LocalRate:
        def given(kind: str | None, _: str | None) -> tuple[str, Formula | None]:
            return (key, Formula(formula.text, as_number(formula.tree))) if not kinds or kind in kinds else ("", None)

        return LocalRate.of(given, self._case, self._scope, self._space.sites, not key.endswith(".to"))

    def landings(self, ages: np.ndarray, times: np.ndarray, totals: Totals, stages: int) -> Landings | None:
        """For segments whose stages have these ages and times, stage by stage; None if there are no jumps."""
        sites, each, units = self._space.sites, [], self._space.weights if self._is_adjoint else 1.0
        for number, one in enumerate(self._case.jump, start=1):
            key, able = f"jump.{number}", self._spreaders[f"jump.{number}.kernel"].able[sites.cells]
            rates = self._rate(f"{key}.rate", one.rate, one.species)(ages, times, totals)
            rates = rates * np.tile(np.repeat(able, len(self._space.reference)), sites.species)
            weights = self._rate(f"{key}.to", one.to or Formula.of(1), ())(ages[:1], times[:1], totals)
            each.append((f"{key}.kernel", rates.reshape(stages, -1, sites.count), weights))

        def landed(stage: int, rows: slice, values: np.ndarray) -> np.ndarray:
            return np.asarray(
                sum(self._landed(key, rates[stage, rows] * units, to / units, values) for key, rates, to in each)
            )

        return landed if each else None

    def spread(self, index: int, values: np.ndarray) -> np.ndarray:
        """After the spread of the event with this index. There may be further axes before that of the sites."""
        event, key = self._case.event[index], f"event.{index + 1}.spread"
        if not event.spread:
            return values
        taking_part = self._rate(key, within(event.place and self._case.inside(event.place), 1.0), event.species)
        leaving = taking_part(np.zeros(1), np.zeros(1), NOBODY)[0]
        return np.asarray(values - leaving * values + self._landed(key, leaving, 1.0, values))
