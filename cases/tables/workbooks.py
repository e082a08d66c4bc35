"""The cells of .xlsx workbooks, as a spreadsheet program shows them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from popfem.cases.numerals import StoredNumber, spelled
from popfem.cases.tables.cells import WORKBOOK, Rows, Uncomputed, tidy
from popfem.runtime.errors import InputError, suggest

_MAX_UNPACKED = 2 * 10**9
type Grid = dict[int, dict[int, str]]  # the cells that are not empty, by row and column from 1


def worksheets(path: Path, contents: bytes, name: str | None) -> Iterator[tuple[str, Rows]]:
    """The rows of the sheet with this name, or of each sheet in turn."""
    import openpyxl  # slow to import

    try:
        archive = zipfile.ZipFile(io.BytesIO(contents))
        if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(f"{path.name} unpacks to more than 2 GB. Save the rows that you need as .csv.")
        with warnings.catch_warnings(action="ignore"):  # about styles that we do not read
            book = openpyxl.load_workbook(io.BytesIO(contents), read_only=True, data_only=True)
        if name is not None and name not in book.sheetnames:
            raise InputError(f"{path.name} has no sheet '{name}'. {suggest(name, book.sheetnames)}")
        for sheet in [book[name]] if name else book.worksheets:
            yield WORKBOOK, _rows(sheet, archive)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in any of many ways
        raise InputError(f"{path.name} cannot be read as an .xlsx workbook ({error}). Save it as .csv.") from None


def _rows(sheet: Any, archive: zipfile.ZipFile) -> Rows:
    sheet.reset_dimensions()  # some programs write a size that is too small
    with warnings.catch_warnings(action="ignore"):
        grid: Grid = {
            line: {column: _text(cell) for column, cell in enumerate(cells, start=1) if cell is not None}
            for line, cells in enumerate(sheet.iter_rows(values_only=True), start=1)
        }
    # In its streaming mode, openpyxl tells neither of merged cells nor of formulas without values.
    xml = archive.read(sheet._worksheet_path)
    for line, column in _uncomputed(xml, _awaits_calculation(archive)):
        grid.setdefault(line, {})[column] = Uncomputed("=")
    width = max((max(cells, default=0) for cells in grid.values()), default=0)
    for merged in re.findall(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", xml):
        _fill_merged(grid, merged.decode(), width)
    return tidy((line, [cells.get(i + 1, "") for i in range(width)]) for line, cells in sorted(grid.items()) if cells)


def _text(cell: object) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return StoredNumber(spelled(cell))
    return str(cell).removesuffix(" 00:00:00")


def _fill_merged(grid: Grid, merged: str, width: int) -> None:
    """Repeat a merged cell in each of its rows. Only a number is repeated across: words there are a title or a note."""
    from openpyxl.utils import range_boundaries

    left, top, right, bottom = range_boundaries(merged)
    cell = grid.get(top, {}).get(left, "")
    columns = range(left, min(right, width) + 1) if isinstance(cell, StoredNumber | Uncomputed) else [left]
    for line in range(top, min(bottom, len(grid)) + 1):
        if grid.get(line):
            grid[line].update(dict.fromkeys(columns, cell))


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook asks the program that opens it to compute its formulas."""
    parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"fullCalcOnLoad=[\"'](1|true)", part) for part in parts)


def _uncomputed(xml: bytes, awaits_calculation: bool) -> list[tuple[int, int]]:
    """The row and column of each formula with no value, or with the 0 that some libraries write for every one."""
    from openpyxl.utils import coordinate_to_tuple

    if not re.search(rb"<(\w+:)?f[\s>/]", xml):
        return []
    values: dict[tuple[int, int], str | None] = {}
    line = 0
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.endswith("}row"):
            line, column = int(float(row.get("r", line + 1))), 0
            for cell in row:
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                if cell.find("{*}f") is not None:
                    value = cell.findtext("{*}v")
                    values[line, column] = value if cell.get("t") == "str" else value or None  # text may be empty
            row.clear()
    placeholders = awaits_calculation and set(values.values()) <= {"0", None}
    return [place for place, value in values.items() if value is None or placeholders]
