"""The error of the age cells, which are the steps in time too."""

import math
from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace

import numpy as np

from popfem.analyses.accuracy.work import BUDGETS, SMALL, WORTH_KEEPING
from popfem.analyses.interfaces.sources import Comparison, ErrorSource, Refinement
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution
from popfem.cases.age import MAX_AGE_CELLS, AgedCase
from popfem.problems.structured.cells import cells_on_jumps, cells_that_follow, first_cells

_HIGHEST_DEGREE = 6
_AGREE = 0.5  # totals this close, in proportion, are of the same order


class AgeCells(ErrorSource[Solution]):
    """Compared with twice as many cells; or with a count that follows the rates, where these cells do not."""

    name, along = "the age cells", "age"

    def __init__(self, case: AgedCase, is_open: bool) -> None:
        self._case, self.is_open, self._alone = case.as_marched(), is_open, not case.space_dimension
        self._free_degree = self._alone and (case.method.tolerance or "degree" not in case.method.model_fields_set)

    def key(self, resolution: Resolution) -> Hashable:
        return resolution.age_cells, self._alone and resolution.degree

    def first(self, resolution: Resolution) -> Resolution:
        return replace(resolution, age_cells=first_cells(self._case))

    def _suited(self, solution: Solution, at_least: int) -> tuple[int, bool]:
        """An affordable count that follows the rates, and whether it has a node at every jump."""
        cells = _cells(solution.resolution)
        most = max(at_least, min(int(cells * math.sqrt(BUDGETS[False] / 2 / solution.work)), MAX_AGE_CELLS))
        count = cells_that_follow(self._case, at_least, most)
        on_jumps = cells_on_jumps(self._case, count) or math.inf
        return (int(on_jumps), True) if on_jumps <= most else (count, False)

    def comparisons(self, solution: Solution, solved: Collection[Solution]) -> Iterable[Comparison]:
        """Fast deaths can put a total out by orders of magnitude.

        Cells that are kept are then doubled until two agree.
        """
        yield from self._nearest(solution, solved)
        here = solution.resolution
        while not self.is_open:
            totals = {
                _cells(one.resolution): one.summary["total"] for one in solved if self._differs_in_cells(one, here)
            }
            if len(counts := sorted(totals)[-2:]) < 2 or math.isclose(*(totals[n] for n in counts), rel_tol=_AGREE):
                return
            further = replace(here, age_cells=2 * counts[1])
            yield Comparison.of(further, 1.5, (2 * counts[1] / _cells(here)) ** 2)
            if not any(one.resolution == further for one in solved):
                return

    @staticmethod
    def _differs_in_cells(other: Solution, here: Resolution) -> bool:
        return bool(replace(other.resolution, age_cells=here.age_cells) == here)

    def _nearest(self, solution: Solution, solved: Collection[Solution]) -> list[Comparison]:
        here, cells = solution.resolution, _cells(solution.resolution)
        count, on_jumps = self._suited(solution, 2 * cells)
        if not on_jumps:  # the error is then erratic, and one gap may be small by luck
            counts = (count, math.ceil(0.7 * count))
            return [
                Comparison(
                    [replace(here, age_cells=n) for n in counts],
                    lambda *gaps: 2 * np.maximum(*gaps),
                    1.5 * (count / cells) ** 2,
                )
            ]
        finer = Comparison.of(replace(here, age_cells=count), 1.5, (count / cells) ** 2)
        if solution.work <= WORTH_KEEPING or count != 2 * cells:
            return [finer]
        lower, half = replace(here, degree=here.degree - 2), replace(here, age_cells=cells // 2)
        if self._alone and any(one.resolution == lower for one in solved):
            return [Comparison.of(lower, 0.5, 0.3), finer]
        is_dear = self.is_open or solution.work > SMALL
        if cells % 2 or not is_dear or self._suited(solution, cells // 2) != (cells // 2, True):
            return [finer]
        return [Comparison.of(half, 0.5, 0.25), finer]

    def finer(self, solution: Solution) -> Resolution | None:
        cells = _cells(solution.resolution)
        is_smooth = self._suited(solution, cells) == (cells, True)
        return replace(solution.resolution, age_cells=2 * cells) if is_smooth else None

    def refinements(self, solution: Solution, solved: Collection[Solution], excess: np.ndarray) -> list[Refinement]:
        here = solution.resolution
        count, on_jumps = self._suited(solution, 2 * _cells(here))
        cost, smooth = (count / _cells(here)) ** 2, on_jumps and count == 2 * _cells(here)
        found = [Refinement(replace(here, age_cells=count), cost * (1 if on_jumps else 7))] * (count <= MAX_AGE_CELLS)
        if self._free_degree and smooth and here.degree < _HIGHEST_DEGREE and solution.work * cost > 4 * SMALL:
            found.insert(0, Refinement(replace(here, degree=here.degree + 2), 3.0))
        return found

    def remedy(self, solution: Solution, excess: float) -> str:
        cells, order = _cells(solution.resolution), 1 + (solution.resolution.degree if self._alone else 1)
        wanted = cells * int(np.clip(math.ceil(excess ** (1 / order)), 2, 16))
        count, on_jumps = self._suited(solution, wanted)
        mends_jumps = on_jumps and cells_on_jumps(self._case, cells) != cells
        return f"age.cells = {count}" + ", which puts every jump of the rates on a node" * mends_jumps


def _cells(resolution: Resolution) -> int:
    assert resolution.age_cells
    return resolution.age_cells
