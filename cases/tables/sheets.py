"""The one reader of users' tables: delimited or aligned text, and .xlsx workbooks."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field, StrictBool

from popfem.cases.fields import File, Table, about, listed
from popfem.cases.numerals import read_numbers, spelled
from popfem.cases.tables.body import data_rows, ends_in_totals
from popfem.cases.tables.cells import UNCOMPUTED, Rows, Uncomputed
from popfem.cases.tables.delimited import splittings
from popfem.cases.tables.filters import filled_down, labels_blocks, matching
from popfem.cases.tables.headers import Layout, Stack, columns_called, find_header, is_data, number_columns
from popfem.cases.tables.workbooks import worksheets
from popfem.cases.text import decode, folded, is_text, read_bytes
from popfem.runtime.errors import InputError, counted, suggest

__all__ = ["Heading", "Sheet", "SheetSource", "folded"]


def _as_text(given: object) -> object:
    if isinstance(given, float):
        return spelled(float(given))
    return str(given) if isinstance(given, int | datetime.date) else given


Heading = Annotated[str, BeforeValidator(_as_text, Annotated[str | float, Field(title="heading")])]
Filter = dict[str, Annotated[tuple[Heading, ...], BeforeValidator(listed)]]


@dataclass(frozen=True)
class Sheet:
    """The rows below a table's header. A column is given by its heading, or by its position from 0."""

    path: Path
    headings: list[str]
    rows: Rows
    decimal: str | None  # the decimal mark, if it is known
    all_rows: Rows  # before filtering
    delimiter: str
    stacks: list[Stack] = field(default_factory=list)  # all the headings over each column
    warnings: list[str] = field(default_factory=list)

    def fault(self, line: int | None, message: str) -> InputError:
        """An error at a line of this table."""
        return InputError(f"{self.path.name}{f', line {line}' if line else ''}: {message}")

    def name(self, position: int) -> str:
        """A name that no other column has: the heading, or else all the column's headings joined."""
        heading = self.headings[position]
        return heading if heading and self.headings.count(heading) == 1 else " ".join(self.stacks[position])

    def column(self, heading: str | int) -> int:
        """The position of a column. Letter case counts only where it tells two apart, as with lx and Lx."""
        if isinstance(heading, int):
            return heading
        found = columns_called(heading, self.headings, self.stacks)
        if not found:
            names = [self.name(i) for i in range(len(self.headings))]
            raise self.fault(None, f"there is no column '{heading}'. {suggest(heading, names)}")
        # Tables set side by side repeat their column of ages.
        if len(found) > 1 and (
            not self.all_rows or any(row[i] != row[found[0]] for _, row in self.all_rows for i in found)
        ):
            names = [" ".join(self.stacks[i]) for i in found]
            raise self.fault(None, f"{len(found)} columns are headed '{heading}'. {suggest('', names)}")
        return found[0]

    def first_of(self, names: Sequence[str], besides: str = "") -> str | None:
        """The heading that answers to the first of these names that any has. They are in lower case, without spaces."""
        present = {folded(one).replace(" ", ""): one for one in self.headings if one != besides}
        return next((present[name] for name in names if name in present), None)

    def texts(self, heading: str | int) -> list[str]:
        """The cells of a column."""
        position = self.column(heading)
        for line, cells in self.rows:
            if isinstance(cells[position], Uncomputed):
                raise self.fault(line, f"in column '{self.name(position)}', {UNCOMPUTED}")
        return [cells[position] for _, cells in self.rows]

    def numbers(self, heading: str | int) -> list[float]:
        """The cells of a column as numbers; NaN where one is missing."""
        evidence = (cell for _, cells in self.all_rows for cell in cells)

        def fault(index: int, message: str) -> InputError:
            return self.fault(self.rows[index][0], f"in column '{self.name(self.column(heading))}', {message}")

        return read_numbers(self.texts(heading), evidence, self.decimal, self.delimiter, fault)

    def warned(self, message: str) -> "Sheet":
        """The same rows, with one more warning."""
        return replace(self, warnings=[*self.warnings, f"{self.path.name}: {message}"])

    def filtered(self, where: Mapping[str, Sequence[str]], exclude: Mapping[str, Sequence[str]]) -> "Sheet":
        """The rows that have one of the ``where`` values in each column named, and none of the ``exclude`` ones."""
        sheet = self
        for heading, values in where.items():
            present = sheet.texts(heading)
            matches = [matching(value, present, self.decimal) for value in values]
            for value in (value for value, found in zip(values, matches, strict=True) if not found):
                raise self.fault(None, f"no row has {heading} = {value}. {suggest(value, present)}")
            wanted = set().union(*matches)
            sheet = replace(sheet, rows=[row for row, cell in zip(sheet.rows, present, strict=True) if cell in wanted])
        for heading, values in exclude.items():
            position, unwanted = self.column(heading), set()
            everywhere = [cells[position] for _, cells in self.rows]  # rows that `where` has dropped count as a match
            for value in values:
                unwanted |= (found := matching(value, everywhere, self.decimal))
                if not found:
                    choices = suggest(value, filter(None, everywhere))
                    sheet = sheet.warned(f"exclude drops nothing for {heading} = {value}, which no row has. {choices}")
            if unwanted and labels_blocks(everywhere):
                sheet = sheet.warned(
                    f"exclude keeps the rows whose '{heading}' is empty. Fill in any that it should drop."
                )
            present = sheet.texts(heading)
            sheet = replace(
                sheet, rows=[row for row, cell in zip(sheet.rows, present, strict=True) if cell not in unwanted]
            )
        if not sheet.rows:
            raise self.fault(None, "no rows are left below the header. Check the file, and the exclude filter.")
        return sheet


class SheetSource(Table):
    """The keys that say which rows of which file to read."""

    #: The columns that are read without being named.
    default_headings: ClassVar[tuple[str, ...]] = ()

    file: File = about("Delimited or aligned text, or an `.xlsx` workbook.")
    sheet: str | None = about("The sheet of a workbook. Default: the first that has the headings.", None)
    header: StrictBool = about(
        "`false` if the file has no headings. Its columns are then called 1, 2, 3 and so on.", True
    )
    decimal: Literal[".", ","] | None = about(
        "The decimal mark. Needed only if nothing in the table shows whether `1,234` has decimals or thousands.", None
    )
    where: Filter = about(
        'Keep the rows with these values: `{ name = "World", Year = [2020, 2021] '
        "}`. A value that no row has is an error.",
        {},
    )
    exclude: Filter = about("Drop the rows with these values. A value that no row has is a warning.", {})

    def read(self, headings: Sequence[str]) -> Sheet:
        """The chosen rows. The header is the first line, or stack of lines, that has most of these headings."""
        layout = self.arranged(self._layout(headings))
        sheet = Sheet(self.file, layout.headings, [], self.decimal, [], layout.delimiter, layout.stacks)
        for heading in (*headings, *self.where, *self.exclude):
            if not columns_called(heading, layout.headings, layout.stacks):
                self._refuse_missing(heading, sheet, layout)
        names = (*headings, *self.default_headings)
        read = {i for name in names for i in columns_called(name, layout.headings, layout.stacks)}
        rows, doubtful = data_rows(layout, read, sheet.fault)
        sheet = replace(sheet, rows=rows, all_rows=rows)
        if doubtful:
            sheet = sheet.warned(
                f"{counted(len(doubtful), 'row')} with values left out for starting with #, the first on line "
                f"{doubtful[0]}. Remove the # to use a row, or put a space after it to mark a comment."
            )
        for heading in self.where:
            if labels_blocks(cells := sheet.texts(heading)):
                position = sheet.column(heading)
                for (_, row), cell in zip(rows, filled_down(cells), strict=True):
                    row[position] = cell
                sheet = sheet.warned(f"each empty cell of '{heading}' is taken to repeat the one above it.")
        sheet = sheet.filtered(self.where, self.exclude)
        if ends_in_totals(sheet.rows):
            line, cells = sheet.rows[-1]
            return sheet.warned(f"'{cells[0]}' on line {line} is read as data. If it sums up the rest, exclude it.")
        return sheet

    def arranged(self, layout: Layout) -> Layout:
        """The rows as this kind of table means them."""
        return layout

    def has(self, heading: str) -> bool:
        """Whether the file has such a column."""
        layout = self._layout([heading])
        return bool(columns_called(heading, layout.headings, layout.stacks))

    def _layout(self, headings: Sequence[str]) -> Layout:
        contents = read_bytes(self.file)
        if contents.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{self.file.name} is in Excel's old format. Save it as .xlsx or .csv.")
        workbook = contents.startswith(b"PK\x03\x04")
        if not (workbook or is_text(contents)):
            raise InputError(f"{self.file.name} is not text, nor an .xlsx workbook. Export the table as .csv.")
        readings = worksheets(self.file, contents, self.sheet) if workbook else splittings(decode(contents))
        if self.header:
            layout = find_header(readings, [*headings, *self.where, *self.exclude])
        else:
            layout = number_columns(readings, headings)
        if layout is None:
            raise InputError(f"{self.file.name} is empty. Give a table with a line of headings.")
        for line, cells in layout.header:
            if is_data(layout) and any(isinstance(cell, Uncomputed) for cell in cells):
                raise InputError(f"{self.file.name}, line {line}: {UNCOMPUTED}")
        if self.header and is_data(layout):
            raise InputError(
                f"{self.file.name}, line {layout.header[-1][0]}: this row holds numbers, not headings. If the file has "
                "no header, add header = false and name the columns by number, as in value = 2."
            )
        return layout

    def _refuse_missing(self, heading: str, sheet: Sheet, layout: Layout) -> None:
        if not self.header:
            raise sheet.fault(
                None,
                f"there is no column '{heading}'. With header = false, "
                f"name each column by its number, from 1 to {len(layout.headings)}.",
            )
        for line, cells in layout.header:
            if any(isinstance(cell, Uncomputed) for cell in cells):
                raise sheet.fault(line, f"there is no column '{heading}', and among the headings {UNCOMPUTED}")
        sheet.column(heading)
