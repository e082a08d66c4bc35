"""A threshold, a sweep and a branch in words, for the terminal and the report."""

from collections.abc import Iterator
from typing import Any


def question_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The key figures, each with its label; none if the summary is of another kind."""
    if "points" in summary:
        from popfem.results.branch import branch_rows

        yield from branch_rows(summary)
    elif "trials" in summary:
        from popfem.results.threshold import threshold_rows

        yield from threshold_rows(summary)
    elif "varied" in summary:
        from popfem.results.sweep import sweep_rows

        yield from sweep_rows(summary)


def question_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each table's title, and its rows with the headings first."""
    if "points" in summary:
        from popfem.results.branch import branch_tables

        yield from branch_tables(summary)
    elif "trials" in summary:
        from popfem.results.threshold import threshold_tables

        yield from threshold_tables(summary)
    elif "varied" in summary:
        from popfem.results.sweep import sweep_tables

        yield from sweep_tables(summary)
