"""Where a table's header is, and what it calls each column. A header may be several rows deep."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from popfem.cases.numerals import is_missing
from popfem.cases.tables.cells import ALIGNED, Rows, is_datum, is_period
from popfem.cases.text import folded, spaced

_HEADER_WITHIN = 200  # lines
_MAX_DEPTH = 3  # rows of headings above, and below, the row that was found
type Stack = tuple[str, ...]  # the headings over one column, from the top down


@dataclass(frozen=True)
class Layout:
    """A file's rows, cut into the header and what lies below it."""

    delimiter: str
    headings: list[str]  # one for each column, from the fullest row of the header
    stacks: list[Stack]
    header: Rows
    below: Rows


def columns_called(name: str, headings: Sequence[str], stacks: Sequence[Stack]) -> list[int]:
    """The columns that answer to a name: by their heading, or else by any of their stacked headings joined."""
    spellings: tuple[Callable[[str], str], ...] = (str.strip, spaced, folded)
    for same in spellings:
        if found := [i for i, heading in enumerate(headings) if same(heading) == same(name)]:
            return found
        if found := [i for i, stack in enumerate(stacks) if same(name) in _joinings(stack, same)]:
            return found
    return []


def _joinings(stack: Stack, same: Callable[[str], str]) -> set[str]:
    parts = [same(part) for part in stack]
    choices = (chosen for size in range(len(parts)) for chosen in itertools.combinations(parts, size + 1))
    return {" ".join(order) for chosen in choices for order in (chosen, chosen[::-1])}


def find_header(readings: Iterable[tuple[str, Rows]], wanted: Sequence[str]) -> Layout | None:
    """The first header that has most of the wanted headings, in any reading of a file; None if the file is empty."""
    names = set(map(folded, wanted))
    best: tuple[tuple[int, bool], str, Rows, int] = ((-1, False), "", [], 0)
    for delimiter, rows in readings:
        for start, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
            own = set(map(folded, cells))
            found = names & own
            in_part = any(f" {cell} " in f" {name} " for cell in own for name in names)
            if found != names and in_part and _holds_headings(cells):
                stacks = _layout(delimiter, rows[: start + _MAX_DEPTH + 2], start).stacks
                found = names & set().union(*(_joinings(stack, folded) for stack in stacks))
            score = (len(found), sum(map(bool, cells)) > 1)
            if score > best[0]:
                best = score, delimiter, rows, start
            if score == (len(names), True):
                return _layout(*best[1:])
    return _layout(*best[1:]) if best[2] else None


def number_columns(readings: Iterable[tuple[str, Rows]], wanted: Sequence[str]) -> Layout | None:
    """A table with no header, in the reading that has most rows with data in the wanted columns."""
    positions = [int(name) - 1 for name in wanted if name.isdecimal() and int(name) > 0]
    best: tuple[tuple[int, int], Layout | None] = ((-1, 0), None)
    for delimiter, rows in readings:
        if not rows:
            continue
        width = Counter(len(cells) for _, cells in rows[::-1]).most_common(1)[0][0]
        data = [[i < len(cells) and is_datum(cells[i]) for i in positions] for _, cells in rows[:_HEADER_WITHIN]]
        # A title may hold a number, but starts with a word; a first row with a missing value must not be skipped.
        starts = (
            all(found) or (any(found) and not row[0].istitle()) for found, (_, row) in zip(data, rows, strict=False)
        )
        start = next((i for i, is_start in enumerate(starts) if is_start), 0)
        score = sum(map(all, data)), sum(map(is_datum, rows[-1][1]))
        if score > best[0]:
            width = width if delimiter == ALIGNED else max(width, len(rows[start][1]))
            numbers = [str(i + 1) for i in range(width)]
            best = score, Layout(delimiter, numbers, [(number,) for number in numbers], [], rows[start:])
    return best[1]


def is_data(layout: Layout) -> bool:
    """Whether what was taken for a header is a row of data."""
    cells = [cell for cell in layout.headings if cell]
    numbered = cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))
    return bool(layout.headings[0]) and all(map(is_datum, cells)) and not numbered


def _holds_headings(cells: list[str]) -> bool:
    """Whether a row has only words and years: no value, even with a unit, and no mark of a missing one."""
    return not any(
        is_datum(cell) or re.fullmatch(r"[-+]?[\d.,]+ ?\w+", cell) or (is_missing(cell) and cell not in "-–—")
        for cell in cells
        if cell and not is_period(cell)
    )


def _continues(upper: list[str], cells: list[str]) -> bool:
    """Whether a row is more of the header above it. Years are, only under a heading that spans columns."""
    if not _holds_headings(cells) or cells == upper or cells[0].startswith("#") or is_rule(cells):
        return False
    spans = len(set(filter(None, upper))) < len(cells)
    return not any(map(is_period, cells)) or (spans and not is_period(cells[0]) and sum(map(is_period, cells)) > 1)


def _spans(cells: list[str], lower: list[str], delimiter: str) -> bool:
    """Whether a row above a header is part of it. A title has one cell, or as many as its commas happen to make."""
    in_columns = delimiter == ALIGNED or len(cells) == len(lower) or not all(cells)
    return in_columns and any(cells[1:]) and not cells[0].startswith("#") and _holds_headings(cells)


def is_rule(cells: list[str]) -> bool:
    """Whether a row is a line drawn across the table."""
    return bool(re.fullmatch(r"[-=:+ ]{6,}", "".join(cells)))


def _layout(delimiter: str, rows: Rows, start: int) -> Layout:
    """The header that has the row at ``start``, with the rows of headings above it and of headings or units below."""
    first, end = start, start + 1
    while first > max(start - _MAX_DEPTH, 0) and _spans(rows[first - 1][1], rows[start][1], delimiter):
        first -= 1
    while end < min(start + _MAX_DEPTH + 1, len(rows)) and _continues(rows[end - 1][1], rows[end][1]):
        end += 1
    levels = [
        cells[1:] if delimiter == ALIGNED and cells[0] == "#" and cells[1:] else cells for _, cells in rows[first:end]
    ]
    main = max(levels[start - first :], key=lambda cells: len(set(filter(None, cells))))
    if delimiter == ALIGNED:
        main = main if len(levels[start - first]) != len(rows[min(end, len(rows) - 1)][1]) else levels[start - first]
        levels = [_aligned_over(main, cells) for cells in levels]
    width = max(map(len, levels[start - first :]))
    levels = [(cells + [""] * width)[:width] for cells in levels]
    stacks = _stacks(levels)
    headings = [
        cell or (stack[-1] if stack else "") for cell, stack in itertools.zip_longest(main, stacks, fillvalue="")
    ]
    return Layout(delimiter, headings, _told_apart(stacks), rows[first:end], rows[end:])


def _aligned_over(main: list[str], cells: list[str]) -> list[str]:
    """Aligned text has no empty cells, so spanning headings go to the places where the lower ones start again."""
    if len(cells) == len(main):
        return cells
    repeated = next((cell for cell in main if main.count(cell) > 1), None)
    starts = [i for i, cell in enumerate(main) if cell == repeated]
    if len(starts) < len(cells) and starts and starts[0] > 0:
        starts.insert(0, 0)  # the heading of the ages
    placed = dict(zip(starts, cells, strict=True)) if len(starts) == len(cells) else {}
    return [placed.get(i, "") for i in range(len(main))]


def _stacks(levels: list[list[str]]) -> list[Stack]:
    """Each column's headings. One with empty cells to its right spans the columns that have a heading lower down."""
    stacks, spanning = [], [""] * len(levels)
    for cells in zip(*levels, strict=True):
        filled = [level for level, cell in enumerate(cells) if cell]
        for level in filled:
            if cells[level] != spanning[level]:
                spanning[level:] = [cells[level], *[""] * (len(levels) - level - 1)]
        stacks.append(tuple(dict.fromkeys(filter(None, spanning[: filled[-1] + 1]))) if filled else ())
    return stacks


def _told_apart(stacks: list[Stack]) -> list[Stack]:
    """A column with no heading is called by its number, and those with the same headings end in (1), (2) and so on."""
    totals, seen = Counter(stacks), Counter[Stack]()
    named = []
    for position, stack in enumerate(stacks, start=1):
        seen[stack] += 1
        named.append((str(position),) if not stack else (*stack, f"({seen[stack]})") if totals[stack] > 1 else stack)
    return named
