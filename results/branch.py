"""The files of ``popfem branch``, and its summary in words."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from popfem.cases.base import Case
from popfem.results.digits import with_error
from popfem.results.tables import write_csv
from popfem.runtime.errors import counted
from popfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from popfem.analyses.branches.follow import Followed

KINDS = {"fold": "Fold", "branch": "Branch point", "hopf": "Hopf point"}
_STABILITY = {True: "stable", False: "unstable", "partly": "partly stable", None: "unknown"}


def save_branch(case: Case, followed: "Followed", folder: Path, plots: bool) -> None:
    """The summary, ``branch.csv`` and ``branch.png``. Collective."""
    from popfem.results.saving import save_folder  # its report uses the words below

    summary, table = followed.summary, followed.table

    def write(into: Path) -> None:
        headings = [summary["parameter"] if name == "value" else name for name in table]
        write_csv(into / "branch.csv", headings, zip(*table.values(), strict=True))
        if plots:
            from popfem.results.branch_chart import draw_branch

            draw_branch(summary, table, into / "branch.png")

    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])


def _meaning(point: dict[str, Any]) -> str:
    if point["kind"] == "fold":
        return "two steady states meet and vanish"
    if frequency := point["frequency"]:
        period = 2 * math.pi / frequency
        return (
            f"cycles start, with a period of {with_error(period, (point['frequency_error'] or 0) * period / frequency)}"
        )
    if "invaders" in point:
        return f"the threshold at which {' and '.join(point['invaders']) or 'a sparse population'} can grow"
    return "other states, such as a pattern in space, branch off and are not followed"


def branch_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The range and each special point, with their labels."""
    key, (start, end), error = summary["parameter"], summary["range"], summary["branch_error"]
    count = len(summary["branches"])
    words = f"{key} from {start:g} to {end:g}, on {counted(count, 'branch') if count == 1 else f'{count} branches'}"
    yield (
        "Followed",
        words + (f", to within {max(100 * error, 1e-4):.1g}%" if error is not None and error < 0.09 else ""),
    )
    for point in summary["points"]:
        total = with_error(point["total"], (point["total_error"] or 0) * abs(point["total"]))
        yield (
            KINDS[point["kind"]],
            f"{key} = {with_error(point['value'], point['error'])}, total {total}: {_meaning(point)}",
        )
    if not summary["points"]:
        yield "Points", "no fold, branch point or Hopf point was met"


def branch_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """The table of the branches, with its title and its headings first."""
    rows = [["branch", summary["parameter"], "total", "stability", "ends where"]]
    for number, one in enumerate(summary["branches"], start=1):
        spans = [f"{one[f'{key}from']:.4g} to {one[f'{key}to']:.4g}" for key in ("", "total_")]
        rows.append([str(number), *spans, _STABILITY[one["stable"]], one["end"]])
    yield "Branches", rows
