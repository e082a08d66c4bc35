"""The values of a life table by age, one column for each period, with the table's other functions beside them."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popfem.cases.groups import YEAR, Label, group_edges, in_one_unit, is_label, is_open_ended, parse_label
from popfem.cases.tables.cells import Rows
from popfem.cases.tables.headers import Stack, columns_called
from popfem.cases.tables.life_table import LifeTable
from popfem.cases.tables.measures import Measure, measure_of
from popfem.cases.tables.sheets import Sheet
from popfem.runtime.errors import InputError, suggest

#: A filter's column may name the functions of the table if it has no more values than this. Countries are more.
_MAX_INDICATORS = 20
_YEARS = r"[12]\d{3}(?: ?[-–] ?[12]\d{3})?"
_DATED = re.compile(rf"X?({_YEARS})(?: \[YR\d+\]|[ _,]+(.+))?|(.+?)[ _,]+({_YEARS})")


@dataclass(frozen=True)
class Companion:
    """Another function of the same table, at the same ages; NaN where it has no value."""

    name: str
    measure: Measure | None
    values: np.ndarray
    kinship: int  # how many headings it shares with the column that is read, such as that of the sex


@dataclass(frozen=True)
class Column:
    """One period's values, in the order of age."""

    table: LifeTable
    sheet: Sheet  # with this period's rows, in that order
    position: int
    labels: list[Label]
    values: np.ndarray

    def fault(self, index: int, message: str) -> InputError:
        """An error at the row of one age."""
        return self.sheet.fault(self.sheet.rows[index][0], message)

    @cached_property
    def edges(self) -> np.ndarray:
        """The edges of the age groups; the last is infinite if that group is open."""
        return group_edges(self.labels, self.fault)

    @property
    def headings(self) -> list[str]:
        """All that says what the values are: the column's headings from the lowest up, and the filters' values."""
        return [*self.sheet.stacks[self.position][::-1], *(v for values in self.table.where.values() for v in values)]

    @cached_property
    def measure(self) -> Measure | None:
        """The function that the headings name."""
        return measure_of(self.headings)

    @property
    def name(self) -> str:
        """What to call the values in a message."""
        stack = self.sheet.stacks[self.position]
        chosen = (heading for heading in self.headings[len(stack) :] if measure_of([heading]))
        return self.sheet.name(self.position) if measure_of(stack) else next(chosen, self.sheet.name(self.position))

    @property
    def in_years(self) -> bool:
        """Whether the ages may be years: no label says otherwise."""
        return max((label.unit for label in self.labels if label.unit), default=YEAR) == YEAR

    @cached_property
    def companions(self) -> list[Companion]:
        """The other columns of these rows, and this column in the rows that differ only in one filter."""
        return [*self._beside(), *self._in_other_rows()]

    def _beside(self) -> Iterator[Companion]:
        sheet, stack = self.sheet, self.sheet.stacks[self.position]
        period = _dated(stack)[0]
        for position, other in enumerate(sheet.stacks):
            if position not in (self.position, sheet.column(self.table.age)) and _dated(other)[0] in (period, None):
                try:
                    values = np.array(sheet.numbers(position))
                except InputError:  # a column of words
                    continue
                yield Companion(sheet.name(position), measure_of(other[::-1]), values, len({*stack} & {*other}))

    def _in_other_rows(self) -> Iterator[Companion]:
        table, sheet = self.table, self.sheet
        keys = [sheet.column(table.age), *([sheet.column(table.time)] if table.time not in (None, "columns") else [])]

        def place(cells: list[str]) -> tuple[str, ...]:
            return tuple(cells[key] for key in keys)

        indices = {place(cells): index for index, (_, cells) in enumerate(sheet.rows)}
        for heading in table.where:
            position = sheet.column(heading)
            fixed = {at: set(sheet.texts(at)) for at in map(sheet.column, table.where) if at != position}
            groups: dict[str, Rows] = defaultdict(list)
            for line, cells in sheet.all_rows:
                if all(cells[at] in fixed[at] for at in fixed) and place(cells) in indices:
                    groups[cells[position]].append((line, cells))
            for name in sorted(groups.keys() - sheet.texts(position)) if len(groups) <= _MAX_INDICATORS else ():
                values = np.full(len(self.labels), np.nan)
                try:
                    other = replace(sheet, rows=groups[name]).filtered({}, table.exclude)
                    values[[indices[place(cells)] for _, cells in other.rows]] = other.numbers(self.position)
                except InputError:  # all excluded, or not numbers
                    continue
                yield Companion(name, measure_of([name]), values, len(sheet.stacks[self.position]))


@dataclass(frozen=True)
class Period:
    """Where one period's values are: some rows of one column, and perhaps of another with the exposure."""

    sheet: Sheet
    position: int
    exposure: int | None


def find_periods(table: LifeTable) -> tuple[Sheet, dict[Label | None, Period]]:
    """The chosen rows of a table, and its periods by their labels; None stands for all times."""
    if table.time == "columns":
        sheet = table.read([table.age])
        exposures = _columns_by_period(sheet, table, table.exposure) if table.exposure else {}
        columns = _columns_by_period(sheet, table, table.value)
        for label in (label for label in columns if table.exposure and label not in exposures):
            raise sheet.fault(None, f"there is no column '{table.exposure}' for {label.text}. Add one.")
        return sheet, {label: Period(sheet, position, exposures.get(label)) for label, position in columns.items()}
    if table.value is None:
        raise InputError('give either value, the heading of the column to read, or time = "columns".')
    sheet = table.read([table.age, *filter(None, [table.value, table.exposure, table.time])])
    whole = Period(sheet, sheet.column(table.value), sheet.column(table.exposure) if table.exposure else None)
    if not table.time:
        return sheet, {None: whole}
    rows = defaultdict(list)
    for row, text in zip(sheet.rows, sheet.texts(table.time), strict=True):
        rows[text].append(row)
    return sheet, {
        _label(sheet, chosen[0][0], text): replace(whole, sheet=replace(sheet, rows=chosen))
        for text, chosen in rows.items()
    }


def _label(sheet: Sheet, line: int, text: str) -> Label:
    try:
        return parse_label(text)
    except ValueError as error:
        raise sheet.fault(line, str(error)) from None


def _dated(stack: Stack) -> tuple[str | None, Stack]:
    """The year or period in a column's headings, if there is one, and the rest of them."""
    for level, heading in reversed(list(enumerate(stack))):
        if match := _DATED.fullmatch(heading):
            return match[1] or match[4], (*stack[:level], *filter(None, [match[2], match[3]]), *stack[level + 1 :])
    return None, stack


def _columns_by_period(sheet: Sheet, table: LifeTable, name: str | None) -> dict[Label, int]:
    """The position of each period's column. If a name is given, the rest of the column's headings must answer to it."""
    keys = {sheet.column(heading) for heading in (table.age, *table.where, *table.exclude)}
    free = [i for i, heading in enumerate(sheet.headings) if heading and table.header and i not in keys]
    plain = {i: (sheet.headings[i], sheet.stacks[i]) for i in free if is_label(sheet.headings[i])}
    dated = {i: found for i in free if (found := _dated(sheet.stacks[i]))[0]}
    found_in = {i: (dated.get(i) or plain[i]) for i in plain} or dated
    if not found_in:
        raise sheet.fault(None, "no heading is a year or a period such as 2020-2025. Name the column with value.")
    positions, rests = list(found_in), [rest for _, rest in found_in.values()]
    choices = suggest(name or "", dict.fromkeys(" ".join(rest) for rest in rests))
    if name is not None:
        positions = [positions[i] for i in columns_called(name, [" ".join(rest) for rest in rests], rests)]
        if not positions:
            remedy = choices if any(rests) else 'Give either value or time = "columns".'
            raise sheet.fault(None, f"no period has a column '{name}'. {remedy}")
    columns: dict[Label, int] = {}
    for position in positions:
        label = _label(sheet, sheet.rows[0][0], str(found_in[position][0]))
        if columns.setdefault(label, position) != position:
            raise sheet.fault(None, f"{label.text} has several columns, so value must name one. {choices}")
    return columns


def read_column(table: LifeTable, period: Period) -> Column:
    """One period's values by age, divided by their exposure."""
    sheet = period.sheet
    texts, values = sheet.texts(table.age), np.array(sheet.numbers(period.position))
    if period.exposure is not None:
        exposure = np.array(sheet.numbers(period.exposure))
        for index in np.flatnonzero(exposure < 0):
            raise sheet.fault(sheet.rows[index][0], f"the exposure {exposure[index]:g} is negative. Correct it.")
        values = values / np.where(exposure > 0, exposure, np.nan)
    labels = [
        Label(text, math.inf, math.inf) if is_open_ended(text) else _label(sheet, line, text)
        for (line, _), text in zip(sheet.rows, texts, strict=True)
    ]
    labels = in_one_unit(labels, lambda index, message: sheet.fault(sheet.rows[index][0], message))
    order = _without_unused_groups(sorted(range(len(labels)), key=lambda index: labels[index].low), labels, values)
    sheet = replace(sheet, rows=[sheet.rows[index] for index in order])
    column = Column(table, sheet, period.position, [labels[index] for index in order], values[order])
    _refuse_repeats(column)
    if column.labels[-1].low == math.inf:
        if len(column.labels) == 1:
            raise column.fault(0, f"'{column.labels[0].text}' starts where the other groups end. Add them.")
        end = group_edges(column.labels[:-1], column.fault)[-1]
        column.labels[-1] = replace(column.labels[-1], low=float(end))
    return column


def _without_unused_groups(order: list[int], labels: list[Label], values: np.ndarray) -> list[int]:
    """Exports of many places and years list every open group that any has, with no value where it does not apply."""
    opened = [i for i in order if labels[i].high == math.inf and not np.isnan(values[i])]
    if not opened:
        last = labels[order[-1]].low
        return [i for i in order if not (labels[i].high == math.inf and np.isnan(values[i]) and labels[i].low < last)]
    start = labels[opened[0]].low
    if start == math.inf:
        start = max((labels[i].low for i in order if labels[i].high != math.inf and not np.isnan(values[i])), default=0)
    return [i for i in order if not (np.isnan(values[i]) and (labels[i].low >= start or labels[i].high == math.inf))]


def _refuse_repeats(column: Column) -> None:
    labels, sheet = column.labels, column.sheet
    for index in range(1, len(labels)):
        if (labels[index].low, labels[index].high) == (labels[index - 1].low, labels[index - 1].high):
            (line, one), (_, other) = sheet.rows[index - 1 : index + 1]
            differ = [i for i in range(len(sheet.headings)) if one[i] != other[i] and i != column.position]
            hint = (
                f"Choose between them with where or time, by a column such as '{sheet.name(differ[0])}'."
                if differ
                else "Remove one."
            )
            raise column.fault(index, f"age '{labels[index].text}' is also on line {line}, so groups overlap. {hint}")
