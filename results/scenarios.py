"""The files of ``popfem scenarios``."""

from pathlib import Path
from typing import Any

from popfem.analyses.summary import error_at, figures_in, name_of, value_at
from popfem.cases.base import Case
from popfem.results.painters import draw
from popfem.results.question_wording import shown_figures
from popfem.results.saving import save_folder
from popfem.results.sweep_maps import CHANGE, Differences
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root

_OVER_DRAWS = ["mean change", "change at 2.5%", "change at 97.5%", "chance highest", "chance lowest"]


def _write_table(summary: dict[str, Any], path: Path) -> None:
    """A line for each figure under each scenario, with absolute errors."""
    scenarios = summary["scenarios"]
    changing = (address for own in scenarios.values() for address, _ in figures_in(own["change"]))
    lines = []
    for address in dict.fromkeys([*shown_figures(summary), *changing]):
        for name, own in scenarios.items():
            line = [name_of(address), name, value_at(own, address), error_at(own, address)]
            line += [value_at(own[key], address) for key in ("change", "change_errors")]
            if draws := own.get("draws"):
                quantiles = value_at(draws["change"]["quantiles"], address) or [None]
                line += [value_at(draws["change"]["mean"], address), quantiles[0], quantiles[-1]]
                line += [value_at(draws[key], address) for key in ("chance_highest", "chance_lowest")]
            lines.append(line)
    headings = ["figure", "scenario", "value", "error", "change", "change error", *_OVER_DRAWS * ("draws" in summary)]
    write_csv(path, headings, lines)


def save_scenarios(case: Case, summary: dict[str, Any], folder: Path, plots: bool, viewer: Differences) -> None:
    """The summary, ``scenarios.csv``, any GeoTIFFs, and the pictures if they are wanted. Collective."""
    frames = viewer.gathered() if plots else []
    title, changes = summary["title"], [frame for frame in frames if frame.subject.startswith(CHANGE)]
    densities = frames[: len(frames) - len(changes)]
    summary["warnings"] += viewer.warnings()
    writers = [
        lambda into: on_root(lambda: _write_table(summary, into / "scenarios.csv")),
        lambda into: on_root(lambda: viewer.write_geotiffs(into)),
    ]
    if plots:
        writers += [
            lambda into: draw("panels.draw_frames", title, densities, "viridis", into / "scenarios.png"),
            lambda into: draw("panels.draw_frames", f"{title}: changes", changes, "RdBu", into / "differences.png"),
        ]
    save_folder(folder, case, summary, writers, frames)
