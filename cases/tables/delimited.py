"""Text cut into cells: by a separator, by alignment, or as in Eurostat's TSV files."""

import csv
import io
import re
from collections.abc import Iterator

from popfem.cases.tables.cells import ALIGNED, Rows, tidy

#: Eurostat's first heading lists the keys of a row, then the key of the columns: freq,sex,age,geo\TIME_PERIOD.
_EUROSTAT_KEYS = re.compile(r"(\w+(?:,\w+)*)\\\w+")
_EUROSTAT_FLAGS = re.compile(r"(?<=[0-9:]) ?[a-z]+$| @\w+$")


def splittings(text: str) -> Iterator[tuple[str, Rows]]:
    """Each way in which the text may be a table: the separator, and the rows that it gives."""
    for delimiter in "\t;,|":
        if delimiter in text:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            try:
                yield delimiter, _unpack_eurostat(tidy((reader.line_num, cells) for cells in reader))
            except csv.Error:  # a stray quote swallowed the rest of the file
                continue
    for cell in (r'"[^"]*"|\S+(?: \S+)*', r'"[^"]*"|\S+'):  # columns two spaces apart may hold single ones
        lines = enumerate(text.split("\n"), start=1)
        rows = tidy((number, [word.strip('"') for word in re.findall(cell, line)]) for number, line in lines)
        if cell.endswith("+") or len({len(cells) for _, cells in rows[-len(rows) // 2 :]}) == 1:
            yield ALIGNED, rows


def _unpack_eurostat(rows: Rows) -> Rows:
    """If the rows are Eurostat's: a column for each key in the first cell, and values without their flags."""
    if not rows or not (keys := _EUROSTAT_KEYS.fullmatch(rows[0][1][0])):
        return rows
    (first, headings), *body = rows
    return [
        (first, keys[1].split(",") + headings[1:]),
        *((line, cells[0].split(",") + [_EUROSTAT_FLAGS.sub("", cell) for cell in cells[1:]]) for line, cells in body),
    ]
