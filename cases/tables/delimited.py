"""Text cut into cells: by a separator, by alignment, or as in Eurostat's TSV files."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from popfem.cases.tables.cells import ALIGNED, Rows, tidy

#: Eurostat's first heading lists the keys of a row, then the key of the columns: freq,sex,age,geo\TIME_PERIOD.
_EUROSTAT_KEYS = re.compile(r"(\w+(?:,\w+)*)\\\w+")
_EUROSTAT_FLAGS = re.compile(r"(?<=[0-9:]) ?[a-z]+$| @\w+$")


def splittings(text: str) -> Iterator[tuple[str, Rows]]:
    """Each way in which the text may be a table: the separator, and the rows that it gives."""
    for delimiter in "\t;,|":
        if delimiter in text:
            yield delimiter, _unpack_eurostat(tidy(_records(text, delimiter)))
    for cell in (r'"[^"]*"|\S+(?: \S+)*', r'"[^"]*"|\S+'):  # columns two spaces apart may hold single ones
        lines = enumerate(text.split("\n"), start=1)
        rows = tidy((number, [word.strip('"') for word in re.findall(cell, line)]) for number, line in lines)
        if cell.endswith("+") or len({len(cells) for _, cells in rows[-len(rows) // 2 :]}) == 1:
            yield ALIGNED, rows


def _records(text: str, delimiter: str) -> Rows:
    """The rows of delimited text. A quoted cell may have several lines, unless each of them is a whole row."""
    lines = text.split("\n")
    width = Counter(line.count(delimiter) + 1 for line in lines if delimiter in line).most_common(1)[0][0]

    def is_row(line: str) -> bool:
        return line.count(delimiter) + 1 == width

    def alone(line: str) -> list[str]:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True), [])
            if len(cells) >= width or not is_row(line):
                return cells
        return line.split(delimiter)

    rows: Rows = []
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):  # a stray quote swallowed more than any cell holds
        for cells in reader:
            own = [line for line in lines[rows[-1][0] if rows else 0 : reader.line_num] if line.strip()]
            if len(own) > 1 and sum(len(alone(line)) == width for line in own) > max(len(own) / 2, 1):
                break
            is_merged = delimiter == "\t" and len(own) == 1 and len(cells) < width and is_row(own[0])
            rows.append((reader.line_num, alone(own[0]) if is_merged else cells))
        else:
            return rows
    return [(number, alone(line)) for number, line in enumerate(lines, start=1)]


def _unpack_eurostat(rows: Rows) -> Rows:
    """If the rows are Eurostat's: a column for each key in the first cell, and values without their flags."""
    if not rows or not (keys := _EUROSTAT_KEYS.fullmatch(rows[0][1][0])):
        return rows
    (first, headings), *body = rows
    return [
        (first, keys[1].split(",") + headings[1:]),
        *((line, cells[0].split(",") + [_EUROSTAT_FLAGS.sub("", cell) for cell in cells[1:]]) for line, cells in body),
    ]
