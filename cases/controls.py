"""``[control]`` and ``[optimise]``: the fields that a manager may choose, and what they are chosen for."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from popfem.cases.fields import File, FormulaField, Mistake, Number, Positive, Span, Table, Test, about
from popfem.cases.formulas import Formula
from popfem.cases.rasters.table import RasterTable
from popfem.cases.tables.sheets import SheetSource

#: The columns of a plan on an interval.
STRETCH_HEADINGS = ("from", "to", "value")
_ROUNDING = 1e-6  # of a range, which single precision may overstep


class Control(Table):
    """A field that formulas use as NAME, and that `popfem optimise` chooses."""

    range: Span = about("`[low, high]`. The low end is doing nothing.", (0.0, 1.0))
    cost: FormulaField = about("Of one unit of it, per area. It may vary with the place.", Formula.of(1))
    budget: Number | None = about("The most that ∫ cost · NAME may be. Default: no limit.", None)
    where: Test | None = about("A test that is true where it may be raised.", None)
    patch: Positive | None = about("The smallest width worth acting on. Default: a pixel, or 1/200 of the width.", None)
    file: File | None = about(
        "A plan, as `optimise` writes it: a raster, or on an interval a table. Default: the low end everywhere.", None
    )

    def require_in_range(self, values: np.ndarray, key: str) -> None:
        """Raise a Mistake at ``key`` if one of these values of its file lies outside its range."""
        low, high = self.range
        for value in values[np.abs(values - (low + high) / 2) > (0.5 + _ROUNDING) * (high - low)][:1]:
            raise Mistake(key, f"holds {value:g}, outside the range from {low:g} to {high:g}. Correct either.")


class Optimise(Table):
    """What `popfem optimise` aims at."""

    maximise: str | None = about("A figure of the summary, such as `removals.catch`.", None)
    minimise: str | None = about("The same, to be made small.", None)
    parameters: dict[str, Span] = about("Parameters to choose as well, each with its `[low, high]`.", {})

    @model_validator(mode="after")
    def _one_aim(self) -> Self:
        if bool(self.maximise) == bool(self.minimise):
            raise ValueError('give either maximise or minimise, as in maximise = "total".')
        return self


class PlanTable(RasterTable):
    """The raster of a control. On a plain shape it has no coordinate system."""

    default_crs: ClassVar[str | None] = "none"


@dataclass
class Stretches:
    """A plan on an interval: ``values`` between rising ``ends``, and beyond them ``elsewhere``."""

    ends: np.ndarray
    values: np.ndarray
    elsewhere: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Its values at these places."""
        index = np.searchsorted(self.ends, x) + (x == self.ends[0])
        return np.asarray(np.r_[self.elsewhere, self.values, self.elsewhere][index])

    @classmethod
    def read(cls, file: Path, elsewhere: float) -> Self:
        """From a table with a row for each stretch. Raises an InputError that names a wrong row."""
        sheet = SheetSource(file=file).read(STRETCH_HEADINGS)
        rows = np.transpose([sheet.numbers(heading) for heading in STRETCH_HEADINGS])
        order = np.argsort(rows[:, 0])
        (starts, stops, values), lines = rows[order].T, np.array([line for line, _ in sheet.rows])[order]
        for line in lines[~np.isfinite(rows[order]).all(axis=1) | (stops <= starts)]:
            raise sheet.fault(line, "a stretch needs three numbers, with 'from' below 'to'. Correct it, or remove it.")
        for line in lines[1:][starts[1:] < stops[:-1]]:
            raise sheet.fault(line, "this stretch overlaps another. Correct it, or remove it.")
        ends = np.union1d(starts, stops)
        filled = np.full(len(ends) - 1, elsewhere)
        filled[np.searchsorted(ends, starts)] = values
        return cls(ends, filled, elsewhere)
