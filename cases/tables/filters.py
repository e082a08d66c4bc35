"""Which cells of a column a value in ``where`` or ``exclude`` stands for."""

import itertools
import re
from collections.abc import Sequence

from popfem.cases.numerals import StoredNumber, marks_shown, number_in
from popfem.cases.text import folded

#: Spreadsheets show 15 digits, so that 0.1 + 0.2 is the 0.3 that a user sees.
_DIGITS_SHOWN = 15
_CODE_AND_LABEL = re.compile(r"(\S+?)(?: - |: ?)(\S.*)")


def matching(value: str, cells: Sequence[str], decimal: str | None) -> set[str]:
    """The cells that equal a value: as numbers, or else as text, or else by the code or label in "lx - survivors"."""
    distinct = set(cells)
    typed = (cell for cell in distinct if not isinstance(cell, StoredNumber))
    marks = decimal or "".join(marks_shown(typed))
    if (number := _number(value, None)) is not None:
        mark = marks if len(marks) == 1 else None
        if found := {cell for cell in distinct if _number(cell, mark) == number}:
            return found
    # Letter case counts only where it tells survivors (lx) from person-years (Lx).
    cased = re.fullmatch(r"n?l\(?x\)?", folded(value)) and value in distinct
    if found := {cell for cell in distinct if (cell == value if cased else folded(cell) == folded(value))}:
        return found
    parts = {cell: match.groups() for cell in distinct if (match := _CODE_AND_LABEL.fullmatch(cell))}
    exact = {cell for cell in parts if value in parts[cell]}
    return exact or {cell for cell in parts if folded(value) in map(folded, parts[cell])}


def _number(text: str, mark: str | None) -> float | None:
    """With no known mark, a lone point or comma is the decimal one. Whole numbers are exact, as they may be codes."""
    if re.fullmatch(r"-?[0-9]{1,100}", text):
        return int(text)
    number = number_in(text, mark or (",." if text.count(",") == 1 else ".,"))
    return None if number is None else float(f"{number:.{_DIGITS_SHOWN}g}")


def labels_blocks(cells: Sequence[str]) -> bool:
    """Whether a column names each block of rows once, on the block's first row, and is empty in the others."""
    return bool(cells and cells[0]) and all(not (cell and after) for cell, after in itertools.pairwise([*cells, "end"]))


def filled_down(cells: Sequence[str]) -> list[str]:
    """A column with each empty cell replaced by the nearest above it."""
    filled = list(cells[:1])
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled
