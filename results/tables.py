"""CSV files."""

import csv
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """A table that a spreadsheet opens. Text that it would take for a formula is marked as text; NaN is empty."""

    def inert(cell: object) -> object:
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")):
            return f"'{cell}"
        return None if cell != cell else cell

    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([inert(cell) for cell in row] for row in itertools.chain([headings], rows))
