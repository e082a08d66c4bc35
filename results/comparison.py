"""The files of ``popfem compare``."""

import itertools
from pathlib import Path
from typing import Any

from popfem.cases.base import Case
from popfem.results.saving import save_folder
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root


def save_comparison(case: Case, summary: dict[str, Any], folder: Path, plots: bool) -> None:
    """The summary, ``comparison.csv`` and ``comparison.png``. Collective."""

    def write(into: Path) -> None:
        rows = [
            (name, level["cells"], level["unknowns"], level["seconds"], error, order)
            for name, study in summary["treatments"].items()
            for level, error, order in itertools.zip_longest(study["levels"], study["errors"], [None, *study["orders"]])
        ]
        write_csv(into / "comparison.csv", ["treatment", "cells", "unknowns", "seconds", "error", "order"], rows)
        if plots:
            from popfem.results.convergence import draw_comparison

            draw_comparison(summary, into / "comparison.png")

    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])
