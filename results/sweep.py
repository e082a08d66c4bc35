"""The files of ``popfem sweep``."""

from pathlib import Path
from typing import Any

from popfem.analyses.summary import error_at, figures_in, name_of, value_at
from popfem.cases.base import Case
from popfem.results.question_wording import shown_figures
from popfem.results.saving import save_folder
from popfem.results.sweep_maps import Moments, Slides, write_moments
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root


def _write_table(summary: dict[str, Any], path: Path) -> None:
    """A line for each run. Each main figure is followed by its absolute error."""
    keys, rows, main = summary["varied"], summary["rows"], shown_figures(summary)
    others = dict.fromkeys(address for row in rows for address, _ in figures_in(row))
    rest = [address for address in others if address not in main and address[0] not in keys]
    flags = [flag for flag in ("persists", "stable", "checked") if any(flag in row for row in rows)]
    headings = [*keys, *(name_of(one) + ending for one in main for ending in ("", " error"))]
    lines = (
        [
            *(row[key] for key in keys),
            *(of(row, one) for one in main for of in (value_at, error_at)),
            *(value_at(row, one) for one in rest),
            *(row.get(flag) for flag in flags),
            row["failed"],
            " ".join(row["warnings"]),
        ]
        for row in rows
    )
    write_csv(path, [*headings, *map(name_of, rest), *flags, "failed", "warnings"], lines)


def save_sweep(
    case: Case, summary: dict[str, Any], folder: Path, plots: bool, viewer: Moments | Slides | None = None
) -> None:
    """The summary, ``sweep.csv``, and the pictures of a grid or of draws. Collective."""

    def write(into: Path) -> None:
        _write_table(summary, into / "sweep.csv")
        if plots:
            from popfem.results.question_charts import draw_draws, draw_grid

            draw, name = (draw_draws, "draws.png") if "draws" in summary else (draw_grid, "sweep.png")
            draw(summary, shown_figures(summary), into / name, case)

    frames = viewer.gathered() if viewer else []
    writers = [lambda into: on_root(lambda: write(into))]
    if isinstance(viewer, Moments):
        summary["warnings"] += viewer.warnings()
        writers.append(lambda into: on_root(lambda: viewer.write_geotiffs(into)))
        writers.append(lambda into: on_root(lambda: write_moments(case, frames, into, plots)))
    save_folder(folder, case, summary, writers, frames if plots else [])
