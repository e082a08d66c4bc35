"""The files of ``popfem fit`` with rival cases."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from popfem.results.result import Result
from popfem.results.saving import save_folder
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root

_COLUMNS = ("case", "noise", "log_likelihood", "aic", "delta_aic", "weight")


def save_ranking(results: Mapping[str, Result], summary: dict[str, Any], folder: Path, plots: bool) -> None:
    """The summary, ``ranking.csv``, and each case's own results under ``cases/``. Collective."""

    def write(into: Path) -> None:
        rows = [[row[key] for key in _COLUMNS] for row in summary["ranking"]]
        on_root(lambda: write_csv(into / "ranking.csv", _COLUMNS, rows))
        for name, result in results.items():
            result.save(into / "cases" / name, plots)

    save_folder(folder, results[summary["ranking"][0]["case"]].case, summary, [write])
