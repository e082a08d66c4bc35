"""The words and the files of ``popfem threshold``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from popfem.cases.base import Case
from popfem.results.digits import with_error
from popfem.results.tables import write_csv
from popfem.runtime.errors import counted
from popfem.runtime.parallel import on_root


def threshold_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The threshold, and what lies on either side of it."""
    found = summary["threshold"]
    yield "Threshold", f"{found['key']} = {with_error(found['value'], found['error'])}"
    if (found["figure"], found["target"]) == ("growth_rate", 0):
        sides = ["a sparse population does not grow", "a sparse population grows"]
    else:
        sides = [f"{found['figure']} is {side} than {found['target']:.7g}" for side in ("less", "more")]
    yield from zip(("Below it", "Above it"), sides if found["rises"] else sides[::-1], strict=True)
    yield (
        "Time",
        f"{summary['seconds']:.1f} s for {counted(summary['solves'], 'run')} on {counted(summary['ranks'], 'rank')}",
    )


def threshold_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """The values that were tried, in rising order."""
    found = summary["threshold"]
    rows = [
        [f"{one['value']:.7g}", "none" if one["figure"] is None else with_error(one["figure"], one["error"])]
        for one in sorted(summary["trials"], key=lambda one: one["value"])
    ]
    yield "Values tried", [[found["key"], found["figure"]], *rows]


def save_threshold(case: Case, summary: dict[str, Any], folder: Path, plots: bool) -> None:
    """The summary, ``threshold.csv`` and ``threshold.png``. Collective."""
    from popfem.results.saving import save_folder

    def write(into: Path) -> None:
        key, figure = summary["threshold"]["key"], summary["threshold"]["figure"]
        write_csv(into / "threshold.csv", [key, figure, f"{figure} error"], (one.values() for one in summary["trials"]))
        if plots:
            from popfem.results.question_charts import draw_threshold

            draw_threshold(summary, into / "threshold.png")

    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])
