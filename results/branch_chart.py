"""The picture of ``popfem branch``: the total of each steady state against the parameter."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from popfem.cases.base import Case
from popfem.cases.labels import with_unit
from popfem.results.figures import new_axes, new_panels, save
from popfem.results.question_wording import KINDS

_LINES = {"stable": ("-", "C0", 2.2), "unstable": ("--", "C3", 1.4), "stability unknown": (":", "0.4", 1.4)}
_MARKERS = {"fold": "o", "branch": "s", "hopf": "D"}
_MOST_LABELS = 8  # points whose values are written beside them


def draw_branch(case: Case, summary: dict[str, Any], table: dict[str, list[Any]], path: Path) -> None:
    """One panel, or one for each species. Stable parts are solid, and unstable ones dashed."""
    columns, key = [name for name in table if name.endswith(" total")], summary["parameter"]
    unit = case.units.individuals
    if columns:
        panels = new_panels(summary["title"], key, [with_unit(one, unit) for one in columns])
    else:
        columns, panels = ["total"], [new_axes(summary["title"], key, with_unit("total", unit))]
    for axes, column in zip(panels, columns, strict=True):
        _draw_lines(axes, table, column)
        marked = sorted({one for one in zip(table["point"], table["value"], table[column], strict=True) if one[0]})
        for kind, value, total in marked:
            axes.plot(value, total, _MARKERS[kind], color="k", markerfacecolor="w", label=KINDS[kind], zorder=4)
            if axes is panels[0] and len(marked) <= _MOST_LABELS:
                axes.annotate(f"{value:.4g}", (value, total), xytext=(7, 6), textcoords="offset points", fontsize=9)
        axes.grid(alpha=0.3)
        axes.update_datalim([(value, 0) for value in summary["range"]])
        axes.autoscale_view()
        if summary["logarithmic"] and summary["range"][0] > 0:
            axes.set_xscale("log")
    handles, labels = panels[0].get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    panels[0].figure.legend(once.values(), once.keys(), loc="outside lower center", ncols=len(once), frameon=False)
    save(panels[0], path)


def _draw_lines(axes: Axes, table: dict[str, list[Any]], column: str) -> None:
    def style(row: int) -> str | None:
        """Of the piece from this row to the next. A special point has no stability, and takes its neighbour's."""
        if table["branch"][row] != table["branch"][row + 1]:
            return None
        ends = table["stable"][row : row + 2]
        return "unstable" if False in ends else "stable" if True in ends else "stability unknown"

    values, totals = np.array(table["value"]), np.array(table[column])
    for name, run in itertools.groupby(range(len(values) - 1), style):
        if name:
            rows, (dashes, colour, width) = list(run), _LINES[name]
            piece = slice(rows[0], rows[-1] + 2)
            axes.plot(values[piece], totals[piece], dashes, color=colour, linewidth=width, label=name, zorder=1 + width)
