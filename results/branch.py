"""The files of ``popfem branch``."""

from pathlib import Path
from typing import TYPE_CHECKING

from popfem.cases.base import Case
from popfem.results.saving import save_folder
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from popfem.analyses.branches.follow import Followed


def save_branch(case: Case, followed: "Followed", folder: Path, plots: bool) -> None:
    """The summary, ``branch.csv`` and ``branch.png``. Collective."""
    summary, table = followed.summary, followed.table

    def write(into: Path) -> None:
        headings = [summary["parameter"] if name == "value" else name for name in table]
        write_csv(into / "branch.csv", headings, zip(*table.values(), strict=True))
        if plots:
            from popfem.results.branch_chart import draw_branch

            draw_branch(case, summary, table, into / "branch.png")

    save_folder(folder, case, summary, [lambda into: on_root(lambda: write(into))])
