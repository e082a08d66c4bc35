"""The files of ``popfem scan``."""

from pathlib import Path
from typing import Any

from popfem.cases.base import Case
from popfem.results.saving import save_folder
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root


def save_scan(case: Case, summary: dict[str, Any], folder: Path, plots: bool) -> None:
    """The summary, ``scan.csv`` and ``scan.png``. Collective."""

    def write(into: Path) -> None:
        headings = [summary["parameter"], *list(summary["scan"][0])[1:]]
        write_csv(into / "scan.csv", headings, (row.values() for row in summary["scan"]))
        if plots:
            from popfem.results.fit_charts import draw_scan

            draw_scan(summary, into / "scan.png")

    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])
