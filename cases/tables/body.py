"""Which of the rows below a header are data, and which are comments, rules and notes."""

import re
from collections.abc import Callable, Collection

from popfem.cases.groups import is_label
from popfem.cases.numerals import is_missing, is_number
from popfem.cases.tables.cells import ALIGNED, Rows, Uncomputed, is_datum
from popfem.cases.tables.headers import Layout, is_rule

_ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's, such as #DIV/0!
_TOTALS = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"\d{1,2}[.)]? +[A-Z][a-z]* \w+ \w")


def data_rows(layout: Layout, read: Collection[int], fault: Callable[[int, str], Exception]) -> tuple[Rows, list[int]]:
    """The rows of data, each as wide as the header; and the lines skipped as comments that may have been data.

    ``read`` has the positions of the columns that hold ages, places or values.
    """
    width = max((i for i, heading in enumerate(layout.headings, start=1) if heading), default=1)
    header = [cells for _, cells in layout.header]
    rows = [row for row in layout.below if row[1] not in header and not is_rule(row[1]) and _has_content(row[1], read)]
    while rows and _is_note(rows[-1][1], layout.delimiter, width):
        rows.pop()
    rows, doubtful = _without_comments(rows, layout, read)
    for line, cells in rows:
        if any(cells[len(layout.headings) :]) or (layout.delimiter == ALIGNED and len(cells) != width):
            raise fault(
                line,
                f"{len(cells)} cells stand under {width} headings. Put quotes round a cell that holds the "
                "separator, such as a decimal comma, and write . for a missing value.",
            )
    return [(line, cells + [""] * (len(layout.headings) - len(cells))) for line, cells in rows], doubtful


def ends_in_totals(rows: Rows) -> bool:
    """Whether the last row, and no other, is labelled as a total or a mean."""
    labelled = [bool(_TOTALS.fullmatch(cells[0])) for _, cells in rows]
    return len(rows) > 1 and labelled[-1] and sum(labelled) == 1


def _has_content(cells: list[str], read: Collection[int]) -> bool:
    """False for a row that has only formulas, filled down past the data in columns that are not read."""
    return any(cell and (i in read or not isinstance(cell, Uncomputed)) for i, cell in enumerate(cells))


def _is_note(cells: list[str], delimiter: str, width: int) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    if delimiter == ALIGNED and filled and cells[0].endswith(":"):
        return not is_label(cells[0][:-1])
    wordy = bool(filled) and not any(map(is_datum, filled))
    wordy &= not cells[0][:1].isdigit() or bool(_FOOTNOTE.match(" ".join(cells)))
    return wordy and (len(filled) < width or ":" in cells[0] or delimiter == ALIGNED or bool(_FOOTNOTE.match(cells[0])))


def _without_comments(rows: Rows, layout: Layout, read: Collection[int]) -> tuple[Rows, list[int]]:
    """A row that starts with # is a comment, unless it has values and starts with a name such as #1."""
    plain = [cells[0] for _, cells in rows if not cells[0].startswith("#")]
    kept, doubtful = [], []
    for line, cells in rows:
        if not cells[0].startswith("#") or _ERROR_VALUE.fullmatch(cells[0]):
            kept.append((line, cells))
        elif 0 not in read and _has_values(cells, layout, read):
            if not plain or (re.fullmatch(r"#\d+\w?", cells[0]) and not any(map(is_number, plain))):
                kept.append((line, cells))
            elif not cells[0].startswith("# "):
                doubtful.append(line)
    return kept, doubtful


def _has_values(cells: list[str], layout: Layout, read: Collection[int]) -> bool:
    fits = len(cells) == len(layout.headings) or layout.delimiter != ALIGNED
    return fits and any(is_datum(cells[i]) for i in read if i < len(cells))
