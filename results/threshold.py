"""The files of ``popfem threshold``."""

from pathlib import Path
from typing import Any

from popfem.cases.base import Case
from popfem.results.saving import save_folder
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root


def save_threshold(case: Case, summary: dict[str, Any], folder: Path, plots: bool) -> None:
    """The summary, ``threshold.csv`` and ``threshold.png``. Collective."""

    def write(into: Path) -> None:
        key, figure = summary["threshold"]["key"], summary["threshold"]["figure"]
        write_csv(into / "threshold.csv", [key, figure, f"{figure} error"], (one.values() for one in summary["trials"]))
        if plots:
            from popfem.results.question_charts import draw_threshold

            draw_threshold(case, summary, into / "threshold.png")

    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])
