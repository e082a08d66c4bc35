"""The one reader of users' tables: delimited or aligned text, and .xlsx workbooks."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from popfem.cases.fields import File, Table, about, listed
from popfem.cases.numerals import is_missing, read_numbers
from popfem.cases.text import decode, read_bytes
from popfem.runtime.errors import InputError, suggest

_HEADER_WITHIN = 200  # lines
_MAX_UNPACKED = 2 * 10**9
type Rows = list[tuple[int, list[str]]]  # a line number, and its cells


def _as_text(given: object) -> object:
    return f"{given:g}" if isinstance(given, float) else str(given) if isinstance(given, int) else given


Heading = Annotated[str, BeforeValidator(_as_text, Annotated[str | float, Field(title="heading")])]
Filter = dict[str, Annotated[tuple[Heading, ...], BeforeValidator(listed)]]


def folded(text: str) -> str:
    """Text without the differences that people do not mean: case, spacing, underscores and kinds of dash."""
    text = re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", text))
    return re.sub(r"[\s_]+", " ", text).strip(" #").casefold()


@dataclass(frozen=True)
class Sheet:
    """The rows below a table's header."""

    path: Path
    headings: list[str]
    rows: Rows
    decimal: str | None  # the decimal mark, if it is known
    all_rows: Rows  # before filtering: evidence of how numbers are written
    delimiter: str

    def fault(self, line: int | None, message: str) -> InputError:
        """An error at a line of this table."""
        return InputError(f"{self.path.name}{f', line {line}' if line else ''}: {message}")

    def column(self, heading: str) -> int:
        """The position of a column. Letter case counts only where it tells two apart, as with lx and Lx."""
        for same in (str.strip, folded):
            found = [i for i, other in enumerate(self.headings) if same(other) == same(heading)]
            if len(found) == 1:
                return found[0]
            if found:
                raise self.fault(None, f"two columns are headed '{heading}'. Rename one.")
        raise self.fault(None, f"there is no column '{heading}'. {suggest(heading, filter(None, self.headings))}")

    def texts(self, heading: str) -> list[str]:
        """The cells of a column."""
        position = self.column(heading)
        return [cells[position] for _, cells in self.rows]

    def numbers(self, heading: str) -> list[float]:
        """The cells of a column as numbers; NaN where one is missing."""
        evidence = (cell for _, cells in self.all_rows for cell in cells)

        def fault(index: int, message: str) -> InputError:
            return self.fault(self.rows[index][0], f"in column '{heading}', {message}")

        return read_numbers(self.texts(heading), evidence, self.decimal, self.delimiter, fault)

    def filtered(self, where: Mapping[str, Sequence[str]], exclude: Mapping[str, Sequence[str]]) -> "Sheet":
        """The rows that have one of the ``where`` values in each column named, and none of the ``exclude`` ones."""
        sheet = self
        for filters, keep in ((where, True), (exclude, False)):
            for heading, values in filters.items():
                present = sheet.texts(heading)
                keys = {text: _filter_key(text) for text in {*present, *values}}
                for value in values if keep else ():
                    if keys[value] not in map(keys.get, present):
                        raise self.fault(None, f"no row has {heading} = {value}. {suggest(value, present)}")
                wanted = {keys[value] for value in values}
                rows = [row for row, text in zip(sheet.rows, present, strict=True) if (keys[text] in wanted) == keep]
                sheet = replace(sheet, rows=rows)
        if not sheet.rows:
            raise self.fault(None, "no rows are left below the header. Check the file, and the exclude filter.")
        return sheet


def _filter_key(text: str) -> str | float:
    return float(text.replace(",", ".")) if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", text) else folded(text)


class SheetSource(Table):
    """The keys that say which rows of which file to read."""

    file: File = about("Delimited or aligned text, or an `.xlsx` workbook.")
    sheet: str | None = about("The sheet of a workbook. Default: the first that has the headings.", None)
    decimal: Literal[".", ","] | None = about(
        "The decimal mark. Needed only if nothing in the table shows whether `1,234` has decimals or thousands.", None
    )
    where: Filter = about(
        'Keep the rows with these values: `{ name = "World", Year = [2020, 2021] '
        "}`. A value that no row has is an error.",
        {},
    )
    exclude: Filter = about("Drop the rows with these values.", {})

    def read(self, headings: Sequence[str]) -> Sheet:
        """The chosen rows. The header is the first line that has most of these headings."""
        wanted = {folded(heading) for heading in (*headings, *self.where, *self.exclude)}
        contents = read_bytes(self.file)
        if contents.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{self.file.name} is in Excel's old format. Save it as .xlsx or .csv.")
        workbook = contents.startswith(b"PK\x03\x04")
        readings = _worksheets(self.file, contents, self.sheet) if workbook else _splittings(decode(contents))
        best: tuple[tuple[int, bool], str, Rows] = ((-1, False), "", [])
        for delimiter, rows in readings:
            for start, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
                score = (len(wanted & set(map(folded, cells))), sum(map(bool, cells)) > 1)
                if score > best[0]:
                    best = score, delimiter, rows[start:]
            if best[0] == (len(wanted), True):
                break
        _, delimiter, rows = best
        if not rows:
            raise InputError(f"{self.file.name} is empty. Give a table with a line of headings.")
        sheet = Sheet(self.file, rows[0][1], [], self.decimal, [], delimiter)
        for heading in (*headings, *self.where, *self.exclude):
            sheet.column(heading)
        body = list(_body(sheet, rows[1:]))
        return replace(sheet, rows=body, all_rows=body).filtered(self.where, self.exclude)


def _body(sheet: Sheet, rows: Rows) -> Iterator[tuple[int, list[str]]]:
    """Rows of the header's width, without comments, rules, repeated headers and notes at the foot."""
    width = max(i for i, heading in enumerate(sheet.headings, start=1) if heading)
    while rows and _is_note(rows[-1][1], sheet, width):
        rows = rows[:-1]
    if rows and not rows[0][1][0] and _is_note(rows[0][1], sheet, width):  # units
        rows = rows[1:]
    for line, cells in rows:
        if cells == sheet.headings or cells[0].startswith("#") or re.fullmatch(r"[-=:+ ]{6,}", "".join(cells)):
            continue
        if any(cells[len(sheet.headings) :]) or (sheet.delimiter == " " and len(cells) != width):
            raise sheet.fault(
                line,
                f"{len(cells)} cells stand under {width} headings. Put quotes round a cell that holds the "
                "separator, such as a decimal comma, and write . for a missing value.",
            )
        yield line, cells + [""] * (width - len(cells))


def _is_note(cells: list[str], sheet: Sheet, width: int) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    wordy = bool(filled) and not any(re.fullmatch(r"[-+−]?[\d.,]+([eE][-+]?\d+)?", cell) for cell in filled)
    return wordy and not cells[0][:1].isdigit() and (len(filled) < width or ":" in cells[0] or sheet.delimiter == " ")


def _tidy(rows: Iterator[tuple[int, list[str]]]) -> Rows:
    tidied = ((line, [cell.strip().strip("\ufeff\u200b") for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in tidied if any(cells)]


def _splittings(text: str) -> Iterator[tuple[str, Rows]]:
    """The text cut into cells in each way that tables are written."""
    for delimiter in "\t;,|":
        if delimiter in text:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            try:
                yield delimiter, _tidy((reader.line_num, cells) for cells in reader)
            except csv.Error:  # a stray quote swallowed the rest of the file
                continue
    for cell in (r'"[^"]*"|\S+(?: \S+)*', r'"[^"]*"|\S+'):  # columns two spaces apart may hold single ones
        lines = enumerate(text.split("\n"), start=1)
        rows = _tidy((number, [word.strip('"') for word in re.findall(cell, line)]) for number, line in lines)
        if cell.endswith("+") or len({len(cells) for _, cells in rows[-len(rows) // 2 :]}) == 1:
            yield " ", rows


def _worksheets(path: Path, contents: bytes, name: str | None) -> Iterator[tuple[str, Rows]]:
    import openpyxl  # slow to import

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(contents)).infolist()) > _MAX_UNPACKED:
            raise InputError(f"{path.name} unpacks to more than 2 GB. Save the rows that you need as .csv.")
        with warnings.catch_warnings(action="ignore"):  # about styles that we do not read
            book = openpyxl.load_workbook(io.BytesIO(contents), read_only=True, data_only=True)
            if name is not None and name not in book.sheetnames:
                raise InputError(f"{path.name} has no sheet '{name}'. {suggest(name, book.sheetnames)}")
            for sheet in [book[name]] if name else book.worksheets:
                rows = enumerate(sheet.iter_rows(values_only=True), start=1)
                yield "cells", _tidy((line, [_cell_text(cell) for cell in cells]) for line, cells in rows)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in any of many ways
        raise InputError(f"{path.name} cannot be read as an .xlsx workbook ({error}). Save it as .csv.") from None


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):  # with an exponent, which no one takes for thousands
        return f"{cell:.0f}" if cell.is_integer() else text if "e" in (text := repr(cell)) else f"{text}e0"
    return "" if cell is None else str(cell).removesuffix(" 00:00:00")
