"""Life tables: rates, survival or counts by age group and period."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ValidatorFunctionWrapHandler, WrapValidator

from popfem.cases.fields import Positive, WrittenFormula, about, read_rate
from popfem.cases.groups import Label, group_edges, parse_label
from popfem.cases.sheets import Heading, Sheet, SheetSource
from popfem.runtime.errors import InputError

type Role = Literal["mortality", "fertility", "source", "initial"]
type Entries = dict[Label | None, list[tuple[Label, float, int]]]  # by period: age, value and line

#: The hazard, per group's width, beyond the age at which an lx column reaches zero.
_LETHAL = 30.0
#: A death rate may be missing where fewer than this fraction of the newborn are left, as at 109 years.
_FEW = 0.01


class LifeTable(SheetSource):
    """A life table: where it is, and how to read it."""

    age: Heading = about("The column of age groups.", "age")
    value: Heading | None = about("The column to read.", None)
    time: Heading | None = about(
        'The column of periods. `"columns"` takes each heading that is a year or a period as one, in place of `value`.',
        None,
    )
    scale: Positive = about("A factor, such as 1000 for counts in thousands.", 1.0)
    kind: Literal["rate", "survival", "count", "brood"] | None = about(
        '`"survival"` is an lx column, for mortality, and `"count"` is per age group. '
        "Default: counts for `initial.u`, and otherwise rates.",
        None,
    )


def _table_or_rate(given: Any, as_table: ValidatorFunctionWrapHandler) -> Any:
    return as_table(given) if isinstance(given, dict) else read_rate(given)


ScheduleField = Annotated[LifeTable, WrapValidator(_table_or_rate, WrittenFormula | LifeTable)]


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


def read_schedule(table: LifeTable, role: Role, start: float, end: float) -> Schedule:
    """The part of a table that a run from ``start`` to ``end`` needs, as a rate or density per unit age."""
    kind = table.kind or ("count" if role == "initial" else "rate")
    if kind == "survival" and role != "mortality":
        raise InputError('kind = "survival" is for mortality only. Use "rate" or "count".')
    if kind == "count" and role == "mortality":
        raise InputError(
            'counts of deaths are not a mortality. Give death rates, or an lx column with kind = "survival".'
        )
    if kind == "brood" and role != "fertility":
        raise InputError('kind = "brood" is for fertility only.')
    sheet, entries = _entries(table)
    warnings: list[str] = []
    periods, times = _periods(sheet, entries, role, start, end, warnings)
    if kind == "brood":
        rows = [{age.low: value for age, value, _ in entries[period] if value > 0} for period in periods]
        at = np.array(sorted(set().union(*rows)))
        if 0 in at:
            raise sheet.fault(None, "the newborn cannot have a brood at age 0. Give the age at which they breed.")
        broods = table.scale * np.array([[row.get(age, 0.0) for age in at] for row in rows])
        return Schedule(
            np.zeros(1), times, np.zeros((len(times), 1)), np.full(len(times), np.inf), warnings, at, broods
        )
    steps = [_steps(sheet, entries[period], role, kind, warnings) for period in periods]
    ages = np.unique(np.concatenate([[0.0], *(edges for edges, _ in steps)]))
    values = np.array([np.r_[0, values][np.searchsorted(edges, ages, side="right")] for edges, values in steps])
    last_age = np.array(
        [edges[np.isinf(values).argmax() + 1] if np.isinf(values).any() else np.inf for edges, values in steps]
    )
    changes = np.r_[True, (values[:, 1:] != values[:, :-1]).any(axis=0)] | np.isin(ages, last_age)
    if role == "mortality" and kind == "rate":
        warnings += _doubts_of_death_rates(table, ages, values)
    if role == "fertility" and "scale" not in table.model_fields_set and _like_births_per_thousand(ages, values):
        warnings.append(f"Fertility reaches {values.max():g}. If that is per thousand, add scale = 0.001; if not, 1.")
    scale = 1.0 if kind == "survival" else table.scale
    return Schedule(ages[changes], times, scale * values[:, changes], last_age, list(dict.fromkeys(warnings)))


def _doubts_of_death_rates(table: LifeTable, ages: np.ndarray, values: np.ndarray) -> list[str]:
    """Signs that a column holds something else, unless the case has said what it holds."""
    heading, hazards = re.sub(r"[\W_]", "", table.value or "").casefold(), values[:, :-1] * np.diff(ages)
    if table.kind is None and heading in ("lx", "survival", "survivors", "survivorship"):
        return [f"'{table.value}' is read as death rates. If it counts survivors, add kind = \"survival\"."]
    if table.kind is None and heading in ("qx", "nqx"):
        return [f"'{table.value}' is read as death rates, not as chances of dying. Use the mx column, or lx with kind."]
    if "scale" not in table.model_fields_set and hazards.shape[1] > 2 and np.median(hazards) > 2:
        return ["Nearly all die within each age group. If the rates are per thousand, add scale = 0.001."]
    return []


def _like_births_per_thousand(ages: np.ndarray, values: np.ndarray) -> bool:
    """Whether a schedule has the span of human fertility, at a thousand times its height."""
    fertile = ages[values.any(axis=0)]
    return bool(20 < values.max() < 600 and 10 <= fertile[0] <= 20 and 40 <= fertile[-1] <= 55)


def _label(sheet: Sheet, line: int, text: str) -> Label:
    try:
        return parse_label(text)
    except ValueError as error:
        raise sheet.fault(line, str(error)) from None


def _entries(table: LifeTable) -> tuple[Sheet, Entries]:
    in_columns = table.time == "columns"
    if in_columns == (table.value is not None):
        raise InputError('give either value, the heading of the column to read, or time = "columns".')
    sheet = table.read([table.age, *([] if in_columns else filter(None, [table.value, table.time]))])
    lines = [line for line, _ in sheet.rows]
    ages = [_label(sheet, *pair) for pair in zip(lines, sheet.texts(table.age), strict=True)]
    entries: Entries = defaultdict(list)
    if table.value is not None:
        times = sheet.texts(table.time) if table.time else [""] * len(lines)
        for age, value, line, time in zip(ages, sheet.numbers(table.value), lines, times, strict=True):
            entries[_label(sheet, line, time) if table.time else None].append((age, value, line))
        return sheet, entries
    for heading in sheet.headings:
        try:
            period = parse_label(heading)
        except ValueError:
            continue
        entries[period] = list(zip(ages, sheet.numbers(heading), lines, strict=True))
    if not entries:
        raise sheet.fault(None, "no heading is a year or a period such as 2020-2025. Name the column with value.")
    return sheet, entries


def _periods(
    sheet: Sheet, entries: Entries, role: Role, start: float, end: float, warnings: list[str]
) -> tuple[list[Label | None], np.ndarray]:
    """The periods in use, and the time at which each begins."""
    labels = sorted((label for label in entries if label), key=lambda label: label.low)
    if not labels:
        return [None], np.array([start])
    edges = group_edges(labels, lambda index, message: sheet.fault(entries[labels[index]][0][2], message))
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


def _steps(
    sheet: Sheet, entries: list[tuple[Label, float, int]], role: Role, kind: str, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The ages at which one period's schedule changes, and its value from each on."""
    labels, numbers, lines = zip(*sorted(entries, key=lambda entry: entry[0].low), strict=True)
    values = np.array(numbers)

    def fault(index: int, message: str) -> InputError:
        return sheet.fault(lines[index], message)

    for index in range(1, len(labels)):
        if labels[index] == labels[index - 1]:
            rows = [cells for line, cells in sheet.rows if line in lines[index - 1 : index + 1]]
            differ = [heading for heading, *pair in zip(sheet.headings, *rows, strict=False) if len(set(pair)) > 1]
            hint = (
                f"Choose between them with where or time, by a column such as '{differ[0]}'."
                if differ
                else "Remove one."
            )
            raise fault(
                index, f"age '{labels[index].text}' is also on line {lines[index - 1]}, so groups overlap. {hint}"
            )
    edges = group_edges(list(labels), fault)
    widths = np.diff(edges)
    for index in (np.flatnonzero((widths[:-2] == widths[2:]) & (widths[1:-1] > 1.5 * widths[2:])) + 1).tolist():
        if labels[index].high is None:
            warnings.append(
                f"{sheet.path.name} jumps from age {edges[index]:g} to {edges[index + 1]:g}. Is a row missing?"
            )
    for index in np.flatnonzero(values < 0).tolist() if role != "source" else ():
        raise fault(index, f"the value {values[index]:g} at age {labels[index].text} is negative. Correct it.")
    if role == "mortality" and edges[0] > 0:
        raise fault(0, f"there is a gap from 0 to {edges[0]:g}, before the first group. Add the youngest ages.")
    if kind == "survival":
        return _hazards(edges[:-1], values, fault)
    for index in np.flatnonzero(np.isnan(values)).tolist():
        if role != "mortality" or math.exp(-values[:index] @ widths[:index]) > _FEW:
            raise fault(
                index, f"the value at age {labels[index].text} is missing. Fill it in, with 0 if that is meant."
            )
        values[index] = values[index - 1]
    if role == "mortality":
        return edges[:-1], values
    if edges[-1] == math.inf and (kind == "count" or role == "initial"):
        edges[-1] = edges[-2] + (widths[-2] if len(widths) > 1 else 1)
    values = values / np.diff(edges) if kind == "count" else values
    return (edges[:-1], values) if edges[-1] == math.inf else (edges, np.r_[values, 0])


def _hazards(ages: np.ndarray, alive: np.ndarray, fault: Any) -> tuple[np.ndarray, np.ndarray]:
    """The constant death rate in each group that gives this lx column; infinite marks the group where it ends."""
    for index in np.flatnonzero(np.isnan(alive)):
        raise fault(index, f"survival at age {ages[index]:g} is missing. Fill it in.")
    if len(alive) < 2 or alive[0] == 0:
        raise fault(0, "an lx column needs two or more ages, and somebody alive at the first.")
    for index in np.flatnonzero(np.diff(alive) > 0) + 1:
        raise fault(
            index,
            f"survival rises from {alive[index - 1]:g} to {alive[index]:g} at age {ages[index]:g}, "
            "but an lx column can only fall. Correct it, or check that this is the right column.",
        )
    count = min(int(np.count_nonzero(alive)) + 1, len(alive))
    with np.errstate(divide="ignore"):
        hazards = np.log(alive[: count - 1] / alive[1:count]) / np.diff(ages[:count])
    if np.isinf(hazards[-1]):
        return ages[:count], np.r_[hazards, _LETHAL / (ages[count - 1] - ages[count - 2])]
    return ages[:-1], hazards
