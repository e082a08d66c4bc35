"""A fit and a scan in words, for the terminal and the report."""

from collections.abc import Iterator
from typing import Any

from popfem.results.digits import rounded
from popfem.runtime.errors import counted


def fit_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The key figures, each with its label; none if the summary is of neither."""
    for name, estimate in summary.get("fit", {}).items():
        low, high = estimate["ci95"]
        value, low, high = (rounded(one, (high - low) / 50) for one in (estimate["value"], low, high))
        yield f"Fitted {name}", f"{value} (95% interval {low} to {high})"
    if "fit" in summary:
        sides = f"the model is above {summary['above']} and below {summary['below']} of {summary['samples']} samples"
        yield "Deviation", f"{100 * summary['relative_deviation']:.3g}%; {sides}"
        yield "Search", f"{counted(summary['solves'], 'solve')}, with {summary['noise'].title()} noise"
    if summary.get("overdispersion") is not None:
        yield "Overdispersion", f"{summary['overdispersion']:.3g}"
    if "best" in summary:
        yield f"Best {summary['parameter']}", f"{summary['best']:.6g}, of the values tried"


def fit_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each table's title, and its rows with the headings first."""
    if len(correlations := summary.get("correlations", {})) > 1:
        rows = [[name, *(f"{value:.3f}" for value in row.values())] for name, row in correlations.items()]
        yield "Correlations", [["", *correlations], *rows]
    if "scan" in summary:
        rows = [
            [f"{row['value']:.6g}", f"{row['relative_deviation']:.4g}", str(row["above"]), str(row["below"])]
            for row in summary["scan"]
        ]
        yield "Scan", [[summary["parameter"], "relative deviation", "above", "below"], *rows]
