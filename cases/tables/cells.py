"""Rows of cells, as every kind of file gives them."""

import re
from collections.abc import Iterable

from popfem.cases.groups import is_label
from popfem.cases.numerals import is_number

type Row = tuple[int, list[str]]  # a line number, and its cells
type Rows = list[Row]

#: What stands for the separator in aligned text, and in a workbook.
ALIGNED, WORKBOOK = " ", "cells"
UNCOMPUTED = (
    "a formula has no stored value. Open the workbook in a spreadsheet program, recalculate it and save it again."
)


class Uncomputed(str):
    """A workbook's cell that holds a formula and no value."""


def tidy(rows: Iterable[Row]) -> Rows:
    """The rows that are not empty, without spacing round their text."""
    tidied = (
        (line, [cell.strip().strip("\ufeff\u200b") if type(cell) is str else cell for cell in cells])
        for line, cells in rows
    )
    return [(line, cells) for line, cells in tidied if any(cells)]


def is_datum(cell: str) -> bool:
    """Whether a cell is a number, a formula or the label of a group, rather than words."""
    return isinstance(cell, Uncomputed) or is_number(cell) or is_label(cell)


def is_period(cell: str) -> bool:
    """Whether a cell is a calendar year or a span of them, and so may be a heading although it is a number."""
    return bool(re.fullmatch(r"[12]\d{3}( ?[-–] ?[12]\d{3})?", cell))
