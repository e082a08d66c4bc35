"""Life tables as schedules: rates, densities or broods by age group and period."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popfem.cases.groups import Label, group_edges
from popfem.cases.tables.closure import death_rates
from popfem.cases.tables.columns import Column, Period, find_periods, read_column
from popfem.cases.tables.doubts import doubts_of_fertility, doubts_of_mortality, doubts_of_scale
from popfem.cases.tables.life_table import LifeTable, Role, ScheduleField
from popfem.cases.tables.sheets import Sheet
from popfem.cases.tables.survival import FEW, from_person_years, from_probabilities, from_survivors
from popfem.runtime.errors import InputError

__all__ = ["LifeTable", "Role", "Schedule", "ScheduleField", "read_schedule"]

type Steps = tuple[np.ndarray, np.ndarray]  # the ages at which a value changes, and the value from each on
_ONLY_FOR = {"survival": "mortality", "probability": "mortality", "person-years": "mortality", "brood": "fertility"}


@dataclass(frozen=True)
class Schedule:
    """Values that hold over each age group and period.

    Group i runs from ``ages[i]`` to the next, and the last for ever; periods likewise, and the first from
    the beginning. Where survival reaches zero it does so linearly, at the age ``last_age``.
    Each survivor has ``broods[period, i]`` offspring at exactly the age ``brood_ages[i]``.
    """

    ages: np.ndarray
    times: np.ndarray
    values: np.ndarray  # (periods, groups)
    last_age: np.ndarray  # (periods,)
    warnings: list[str] = field(default_factory=list)
    brood_ages: np.ndarray = field(default_factory=lambda: np.empty(0))
    broods: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (periods, brood ages)

    def __post_init__(self) -> None:
        object.__setattr__(self, "broods", self.broods.reshape(len(self.times), len(self.brood_ages)))

    def beyond(self, age: float) -> np.ndarray:
        """In each period: the integral over the groups past this age, but for one without end."""
        return np.asarray(self.values[:, :-1] @ np.diff(np.maximum(self.ages, age)))

    def __call__(self, age: Any, time: Any) -> np.ndarray:
        """The value at each age and time."""
        period = np.maximum(np.searchsorted(self.times, time, side="right") - 1, 0)
        values = self.values[period, np.maximum(np.searchsorted(self.ages, age, side="right") - 1, 0)]
        with np.errstate(divide="ignore"):
            return np.where(np.isinf(values), 1 / (self.last_age[period] - age), values)


def read_schedule(table: LifeTable, role: Role, start: float, end: float, oldest: float = math.inf) -> Schedule:
    """The periods of a table that a run from ``start`` to ``end`` needs, as a rate or density per unit age.

    The schedule has every age. If nobody is followed past the age ``oldest``, what is assumed there is no warning.
    """
    kind = _kind(table, role)
    sheet, entries = find_periods(table)
    warnings = list(sheet.warnings)
    periods, times = _periods(sheet, entries, role, start, end, warnings)
    columns = [read_column(table, entries[period]) for period in periods]
    for column in columns if role != "source" else ():
        for index in np.flatnonzero(column.values < 0).tolist():
            age = column.labels[index].text
            raise column.fault(index, f"the value {column.values[index]:g} at age {age} is negative. Correct it.")
    if kind == "brood":
        return _broods(columns, times, warnings)
    warnings += [warning for column in columns for warning in _skipped_ages(column)]
    if role == "mortality":
        steps = _mortality(columns, kind, oldest, warnings)
        warnings += doubts_of_mortality(columns[0])
    else:
        steps = [_densities(column, role, kind) for column in columns]
        warnings += doubts_of_fertility(columns[0]) if role == "fertility" else ()
    ages = np.unique(np.concatenate([[0.0], *(edges for edges, _ in steps)]))
    values = np.array([np.r_[0, values][np.searchsorted(edges, ages, side="right")] for edges, values in steps])
    last_age = np.array(
        [edges[np.isinf(values).argmax() + 1] if np.isinf(values).any() else np.inf for edges, values in steps]
    )
    changes = np.r_[True, (values[:, 1:] != values[:, :-1]).any(axis=0)] | np.isin(ages, last_age)
    return Schedule(ages[changes], times, values[:, changes], last_age, list(dict.fromkeys(warnings)))


def _kind(table: LifeTable, role: Role) -> str:
    kind = table.kind or ("count" if role == "initial" else "rate")
    if _ONLY_FOR.get(kind, role) != role:
        raise InputError(f'kind = "{kind}" is for {_ONLY_FOR[kind]} only. Use "rate" or "count".')
    if kind == "count" and table.exposure and role in ("mortality", "fertility"):
        return "rate"
    if kind == "count" and role == "mortality":
        raise InputError(
            "counts of deaths are not a mortality. Name the column to divide them by as exposure, "
            'or give death rates, or an lx column with kind = "survival".'
        )
    return kind


def _periods(
    sheet: Sheet, entries: dict[Label | None, Period], role: Role, start: float, end: float, warnings: list[str]
) -> tuple[list[Label | None], np.ndarray]:
    """The periods in use, and the time at which each begins."""
    labels = sorted((label for label in entries if label), key=lambda label: label.low)
    if not labels:
        return [None], np.array([start])
    edges = group_edges(labels, lambda index, message: sheet.fault(entries[labels[index]].sheet.rows[0][0], message))
    first = int(np.clip(np.searchsorted(edges, start, side="right") - 1, 0, len(labels) - 1))
    covered = f"{sheet.path.name} covers the times from {edges[0]:g} to {edges[-1]:g}"
    if end < edges[0] or start > edges[-1] or (role == "initial" and not edges[0] <= start < edges[-1]):
        raise InputError(f"{covered}, but the run starts at {start:g}. Set time.start to a time in the table.")
    if role == "initial":
        if start != edges[first] and labels[first].high is None:
            warnings.append(f"{sheet.path.name} has no count at {start:g}; that of {edges[first]:g} stands for it.")
        return [labels[first]], np.array([start])
    if start < edges[0] or end > edges[-1]:
        warnings.append(f"{covered}; outside them its nearest period holds.")
    last = int(np.clip(np.searchsorted(edges, end), first + 1, len(labels)))
    return list(labels[first:last]), edges[first:last]


def _skipped_ages(column: Column) -> list[str]:
    """A warning for each single age whose group is much wider than its equal neighbours."""
    edges, widths = column.edges, np.diff(column.edges)
    return [
        f"{column.sheet.path.name} jumps from age {edges[index]:g} to {edges[index + 1]:g}. Is a row missing?"
        for index in np.flatnonzero((widths[:-2] == widths[2:]) & (widths[1:-1] > 1.5 * widths[2:])) + 1
        if column.labels[index].high is None
    ]


def _mortality(columns: list[Column], kind: str, oldest: float, warnings: list[str]) -> list[Steps]:
    """Each period's death rates. Of the doubts about the oldest ages, the first period's stands for all."""
    steps, doubts = [], []
    for column in columns:
        if column.edges[0] > 0:
            raise column.fault(
                0, f"there is a gap from 0 to {column.edges[0]:g}, before the first group. Add the youngest ages."
            )
        if kind == "rate":
            steps.append((column.edges[:-1], _given_death_rates(column)))
            continue
        if kind == "person-years":
            survival = from_person_years(column, warnings)
        else:
            survival = from_survivors(column) if kind == "survival" else from_probabilities(column)
        ages, rates, doubt = death_rates(column, survival, oldest)
        steps.append((ages, rates))
        doubts += [doubt] if doubt else []
    if doubts:
        warnings.append(doubts[0] + " Later periods are closed likewise." * (len(doubts) > 1))
    return steps


def _given_death_rates(column: Column) -> np.ndarray:
    """The scaled rates. Where few or none are left, a missing one is the rate before it."""
    rates, widths = column.values * column.table.scale, np.diff(column.edges)
    for index in np.flatnonzero(np.isnan(rates)).tolist():
        if math.exp(-rates[:index] @ widths[:index]) > FEW and not _nobody_left(column, index):
            raise _missing(column, index)
        rates[index] = rates[index - 1]
    return rates


def _nobody_left(column: Column, index: int) -> bool:
    """Whether the table's own lx has reached zero by this row."""
    survivors = [other for other in column.companions if other.measure == "lx"]
    nearest = [other for other in survivors if other.kinship == max(one.kinship for one in survivors)]
    return index > 0 and bool(nearest) and all(np.any(other.values[: index + 1] == 0) for other in nearest)


def _missing(column: Column, index: int) -> InputError:
    lack = "is missing, or has no exposure" if column.table.exposure else "is missing"
    return column.fault(
        index, f"the value at age {column.labels[index].text} {lack}. Fill it in, with 0 if that is meant."
    )


def _completed(column: Column) -> np.ndarray:
    """The scaled values, with zero for those that are missing where nobody is left."""
    for index in np.flatnonzero(np.isnan(column.values)).tolist():
        if not _nobody_left(column, index):
            raise _missing(column, index)
    return np.asarray(np.nan_to_num(column.values) * column.table.scale)


def _densities(column: Column, role: Role, kind: str) -> Steps:
    """Values per unit age, and zero past the last group."""
    edges, values = column.edges.copy(), _completed(column)
    if edges[-1] == math.inf and (kind == "count" or role == "initial"):
        edges[-1] = edges[-2] + (edges[-2] - edges[-3] if len(values) > 1 else 1)
    values = values / np.diff(edges) if kind == "count" else values
    return (edges[:-1], values) if edges[-1] == math.inf else (edges, np.r_[values, 0])


def _broods(columns: list[Column], times: np.ndarray, warnings: list[str]) -> Schedule:
    """A schedule with offspring at exact ages, and none in between."""
    by_age: list[dict[float, float]] = []
    for column in columns:
        by_age.append({})
        for index, (label, brood) in enumerate(zip(column.labels, _completed(column), strict=True)):
            if brood == 0:
                continue
            if label.low == 0:
                raise column.fault(
                    index,
                    "the newborn cannot have a brood at age 0. Label each brood with the age at which it is born, "
                    'such as 1 for the end of the first season, or use kind = "rate".',
                )
            if label.high == math.inf:
                raise column.fault(
                    index, f"'{label.text}' is not an exact age. Give a row for each age at which there is a brood."
                )
            if label.high not in (None, label.low):
                warnings.append(
                    f"{column.sheet.path.name}: each brood is taken to be born at the start of its age group. "
                    "Label the rows with exact ages to settle it."
                )
            by_age[-1][label.low] = by_age[-1].get(label.low, 0) + brood
    warnings += doubts_of_scale(columns[0])
    ages = np.array(sorted(set().union(*by_age)), dtype=float)
    broods = np.array([[period.get(age, 0.0) for age in ages] for period in by_age])
    nothing, never = np.zeros((len(times), 1)), np.full(len(times), np.inf)
    return Schedule(np.zeros(1), times, nothing, never, list(dict.fromkeys(warnings)), ages, broods)
