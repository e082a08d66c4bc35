"""Released individuals. All of a release have one exact age, which a cohort, spread over a cell, could not keep."""

import math

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.problems.age_dispersal.births import Births
from popfem.problems.age_dispersal.movement import Movement, Passage, carry

_ON_A_NODE = 1e-7  # of a step


class Released:
    """A column for each age at which any are released: their number per area, divided by the age step. Collective."""

    def __init__(self, case: AgeDispersalCase, movement: Movement, births: Births, step: float) -> None:
        self._case, self._movement, self._births, self._step = case, movement, births, step
        self._first_ages = sorted({release.age for release in case.release})
        self.columns = len(self._first_ages)

    def ages(self, time: float) -> np.ndarray:
        """Their ages, raised by a trifle so that one on a node counts in the cell that it enters."""
        return np.array(self._first_ages) + (time - self._case.start + _ON_A_NODE * self._step)

    def loads(self) -> np.ndarray:
        """The loads whose projections are the columns at the start."""
        problem = self._movement.problem
        loads = np.zeros((problem.basis.size, self.columns))
        for index, release in enumerate(self._case.release, start=1):
            loads[:, self._first_ages.index(release.age)] += problem.releases.load(f"release.{index}") / self._step
        return loads

    def birth_rate(self, densities: np.ndarray, time: float) -> np.ndarray:
        """Their births per area and time, at an instant."""
        born, instant = np.zeros(len(densities)), _ON_A_NODE * self._step
        for column, age in zip(densities.T, self.ages(time), strict=True):
            born += self._births.of_parents(self._step * column, age, instant, time) if self._alive(age) else 0
        return born

    def advance(self, densities: np.ndarray, time: float, keep: list[Passage]) -> tuple[np.ndarray, np.ndarray]:
        """The columns a step later, and their mean birth rate over it. The passages to ``keep`` stay usable."""
        legs = [(column, *leg) for column, first in enumerate(self._first_ages) for leg in self._legs(first, time)]
        passages = self._movement.passages([leg[1:] for leg in legs], inflow=False, keep=keep)
        after, born = densities.copy(), np.zeros(len(densities))
        for (column, age, then, length), passage in zip(legs, passages, strict=True):
            carried = carry([passage], after[:, [column]])[:, 0]
            born += self._births.of_parents(length * (after[:, column] + carried) / 2, age, length, then + length / 2)
            after[:, column] = carried
        return after * [self._alive(age) for age in self.ages(time + self._step)], born

    def _alive(self, age: float) -> bool:
        return bool(self._case.age.open or age < self._case.age.max)

    def _legs(self, first_age: float, time: float) -> list[tuple[float, float, float]]:
        """The age, time and length of the parts of a step on either side of an age node, where rates may jump."""
        step, age = self._step, first_age + time - self._case.start
        to_node = step * math.floor(first_age / step + 1) - first_age
        if not _ON_A_NODE < to_node / step < 1 - _ON_A_NODE:
            legs = [(age, time, step)]
        else:
            legs = [(age, time, to_node), (age + to_node, time + to_node, step - to_node)]
        return [leg for leg in legs if self._alive(leg[0] + leg[2] / 2)]
