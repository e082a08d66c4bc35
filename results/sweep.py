"""The words and the files of ``popfem sweep``."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from popfem.analyses.summary import Address, error_at, figures_in, main_figures, name_of, value_at
from popfem.cases.base import Case
from popfem.results.digits import rounded, with_error
from popfem.results.tables import write_csv
from popfem.runtime.errors import counted
from popfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from popfem.results.sweep_maps import Moments, Slides

_MOST_ROWS, _MOST_COLUMNS = 40, 4  # of a table for reading
_ANSWERS = {True: "yes", False: "no", None: ""}


def shown_figures(summary: dict[str, Any]) -> list[Address]:
    """The main figures that any row has."""
    return list(dict.fromkeys(address for row in summary["rows"] for address in main_figures(row)))


def sweep_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What was run, and the chance of persisting."""
    words = f"{summary['runs']:,}, {'drawing' if 'draws' in summary else 'over'} {', '.join(summary['varied'])}"
    words += f" with seed {summary['seed']}" if "draws" in summary else ""
    words += f"; {summary['failures']:,} failed" if summary["failures"] else ""
    yield "Runs", words + (f"; {summary['resumed']:,} were kept from before" if summary["resumed"] else "")
    if "chance_persists" in summary:
        chance, error = 100 * summary["chance_persists"], 100 * summary["chance_persists_error"]
        yield "Chance of persisting", f"{with_error(chance, error)} %, by the growth rate of a sparse population"
    if len(summary.get("influence", ())) > 1:
        name, share = max(summary["influence"].items(), key=lambda one: one[1])
        words = with_error(100 * share, 100 * summary["influence_error"][name])
        yield "Matters most", f"{name}, with {words} % of the variance of {summary['influence_on']}"
    solved = [row for row in summary["rows"] if not row["failed"]]
    if 0 < (checked := sum(row["checked"] for row in solved)) < len(solved):
        yield "Errors", f"measured in {counted(checked, 'run')}, and inferred from those in the others"
    yield "Time", f"{summary['seconds']:.1f} s on {counted(summary['ranks'], 'rank')}"


def sweep_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """A grid's rows; or the statistics of the draws, and the influence of each parameter."""
    figures = shown_figures(summary)
    if "draws" not in summary:
        yield _grid_table(summary, figures[:_MOST_COLUMNS])
        return
    levels = summary["quantile_levels"]
    rows = [["figure", "mean", "deviation", *(f"{100 * levels[index]:g}%" for index in (0, 2, -1))]]
    for address in (one for one in figures if value_at(summary["mean"], one) is not None):
        mean, error, deviation, quantiles, errors = (
            value_at(summary[key], address)
            for key in ("mean", "mean_error", "standard_deviation", "quantiles", "quantile_errors")
        )
        spread = [with_error(quantiles[index], errors[index]) for index in (0, 2, -1)]
        rows.append([name_of(address), with_error(mean, error), rounded(deviation, error), *spread])
    yield "Over the draws", rows
    if len(summary.get("influence", ())) > 1:
        names = list(summary["influences"])[:_MOST_COLUMNS]
        rows = [
            [key, *(_percent(summary["influences"][one][key], summary["influence_errors"][one][key]) for one in names)]
            for key in summary["influence"]
        ]
        yield "Share of the variance that each explains by itself, in %", [["parameter", *names], *rows]


def _percent(share: float, error: float) -> str:
    return f"{100 * share:.0f} ± {max(100 * error, 1):.0f}"


def _grid_table(summary: dict[str, Any], figures: list[Address]) -> tuple[str, list[list[str]]]:
    keys, rows = summary["varied"], summary["rows"]
    flags = [flag for flag in ("persists", "stable") if any(row.get(flag) is not None for row in rows)]

    def cell(row: dict[str, Any], address: Address) -> str:
        value = value_at(row, address)
        return "failed" if row["failed"] else "" if value is None else with_error(value, error_at(row, address))

    every = -(-len(rows) // _MOST_ROWS)
    lines = [
        [*(f"{row[key]:.7g}" for key in keys), *(cell(row, one) for one in figures)]
        + [_ANSWERS[row.get(flag)] for flag in flags]
        for row in rows[::every]
    ]
    title = "Each run" if every == 1 else f"One run in {every}; sweep.csv has them all"
    return title, [[*keys, *map(name_of, figures), *flags], *lines]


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
    case: Case, summary: dict[str, Any], folder: Path, plots: bool, viewer: "Moments | Slides | None" = None
) -> None:
    """The summary, ``sweep.csv``, and the pictures of a grid or of draws. Collective."""
    from popfem.results.saving import save_folder

    def write(into: Path) -> None:
        _write_table(summary, into / "sweep.csv")
        if plots:
            from popfem.results.question_charts import draw_draws, draw_grid

            draw, name = (draw_draws, "draws.png") if "draws" in summary else (draw_grid, "sweep.png")
            draw(summary, shown_figures(summary), into / name)

    frames = viewer.gathered() if viewer else []
    writers = [lambda into: on_root(lambda: write(into))]
    if viewer and "draws" in summary:
        from popfem.results.sweep_maps import write_moments

        writers.append(lambda into: on_root(lambda: write_moments(case, frames, into, plots)))
    save_folder(folder, case, summary, writers, frames if plots else [])
