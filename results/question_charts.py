"""The pictures of a threshold and of a sweep."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from popfem.analyses.summary import Address, error_at, name_of, value_at
from popfem.cases.base import Case
from popfem.results.digits import typeset, with_error
from popfem.results.explorer.frames import Frame, curve_of
from popfem.results.figures import literal, new_axes, new_panels, save
from popfem.results.naming import label_for
from popfem.results.panels import draw_frames
from popfem.runtime.errors import counted

_MOST_FIGURES, _MOST_KEYS = 4, 4  # that have panels
_MOST_CURVES = 5  # with more values of the second key, a grid is a heat map
_WIDE = 30  # a ratio of values that calls for a logarithmic axis

type Rows = Sequence[dict[str, Any]]


def _panels(title: str, rows: int, columns: int, size: tuple[float, float], **shared: Any) -> np.ndarray:
    figure = Figure(figsize=(size[0], 0.6 + size[1] * rows), layout="constrained")
    figure.suptitle(literal(title), wrap=True)
    return np.asarray(figure.subplots(rows, columns, squeeze=False, **shared))


def _column(rows: Rows, address: Address) -> np.ndarray:
    return np.array([value_at(row, address) for row in rows], dtype=float)


def _is_geometric(values: np.ndarray) -> bool:
    """Whether values are spread more evenly by their logarithms."""
    values = np.unique(values)
    return bool(values[0] > 0 and values[-1] > _WIDE * values[0] and np.median(values) < values[-1] / 4)


def draw_threshold(case: Case, summary: dict[str, Any], path: Path) -> None:
    """The figure at each value that was tried. Values that lie far from the target are drawn closer to it."""
    found, trials = summary["threshold"], sorted(summary["trials"], key=lambda one: one["value"])
    values, figures, errors = (_column(trials, (key,)) for key in ("value", "figure", "error"))
    axes = new_axes(summary["title"], found["key"], label_for(case, found["figure"]))
    axes.errorbar(values, figures, np.nan_to_num(errors), fmt="o:", capsize=3, label="runs")
    axes.axhline(found["target"], color="0.4", linewidth=0.8)
    label = literal(f"{found['key']} = {typeset(with_error(found['value'], found['error']))}")
    axes.axvline(found["value"], color="tab:red", linewidth=1.2, label=label)
    if error := found["error"]:
        axes.axvspan(found["value"] - error, found["value"] + error, color="tab:red", alpha=0.15, linewidth=0)
    near, far = np.sort(np.abs(figures[[0, -1]] - found["target"]))
    if far > 10 * near > 0:
        axes.set_yscale("asinh", linear_width=float(near + abs(found["target"])))
        axes.yaxis.set_major_formatter("{x:g}")
    if _is_geometric(values):
        axes.set_xscale("log")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    save(axes, path)


def _title(summary: dict[str, Any]) -> str:
    failures = summary["failures"]
    return f"{summary['title']}\nwithout {counted(failures, 'run')} that failed" if failures else str(summary["title"])


def draw_grid(summary: dict[str, Any], figures: list[Address], path: Path, case: Case | None = None) -> None:
    """Curves over the key with the most values, one for each combination of the others; or a heat map of two."""
    rows, figures = summary["rows"], figures[:_MOST_FIGURES]
    counts = {key: len({row[key] for row in rows}) for key in summary["varied"]}
    keys = [key for key in counts if counts[key] > 1] or list(counts)[:1]
    if len(keys) == 2 and min(counts[key] for key in keys) >= _MOST_CURVES:
        save(_heat_maps(_title(summary), rows, keys, figures, case), path)
        return
    along = max(keys, key=counts.__getitem__)
    curves: dict[str, list[dict[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row[along]):
        curves.setdefault(", ".join(f"{key} = {row[key]:.6g}" for key in keys if key != along), []).append(row)
    panels = new_panels(_title(summary), along, [label_for(case, name_of(one)) for one in figures])
    for axes, address in zip(panels, figures, strict=True):
        for index, (label, curve) in enumerate(curves.items()):
            colour = colormaps["viridis"](0.85 * index / (len(curves) - 1)) if len(curves) > 1 else "tab:blue"
            x, errors = _column(curve, (along,)), [error_at(row, address) or 0 for row in curve]
            axes.errorbar(
                x, _column(curve, address), errors, fmt="o-", markersize=3, color=colour, label=literal(label)
            )
        values = _column(rows, address)
        if address == ("growth_rate",) and np.nanmin(values) < 0 < np.nanmax(values):
            axes.axhline(0, color="0.4", linewidth=0.8)
        elif np.nanmax(values) > _WIDE**2 * np.nanmin(values) > 0:
            axes.set_yscale("log")
    if _is_geometric(_column([row for row in rows if not row["failed"]], (along,))):
        panels[0].set_xscale("log")
    if 1 < len(curves) <= 4 * _MOST_CURVES:
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(panels[0], path)


def _heat_maps(title: str, rows: Rows, keys: list[str], figures: list[Address], case: Case | None) -> Axes:
    """A panel for each figure. A line on each divides growth from decline."""
    rows = sorted(rows, key=lambda row: (row[keys[1]], row[keys[0]]))
    x, y = (np.unique(_column(rows, (key,))) for key in keys)
    rates = _column(rows, ("growth_rate",)).reshape(len(y), -1)
    columns = min(len(figures), 2)
    panels: list[Axes] = list(_panels(title, -(-len(figures) // columns), columns, (5 * columns + 0.5, 3.8)).flat)

    def edges(values: np.ndarray) -> np.ndarray:
        forth, back = (np.log, np.exp) if _is_geometric(values) else (np.asarray, np.asarray)
        padded = np.pad(forth(values), 1, "reflect", reflect_type="odd")
        return np.asarray(back((padded[1:] + padded[:-1]) / 2))

    for axes, address in zip(panels, figures, strict=False):
        values = _column(rows, address).reshape(len(y), -1)
        signed = address == ("growth_rate",) and np.nanmin(values) < 0 < np.nanmax(values)
        colours, norm = ("BrBG", TwoSlopeNorm(0)) if signed else ("viridis", Normalize())
        cells = axes.pcolormesh(edges(x), edges(y), values, cmap=colours, norm=norm)
        axes.figure.colorbar(cells, ax=axes, label=literal(label_for(case, name_of(address))))
        if (rates > 0).any() and (rates < 0).any():
            axes.contour(x, y, rates, [0], colors="tab:red", linewidths=1.2)
        axes.patch.set(hatch="xx", edgecolor="0.7")  # shows where a run has no figure
        axes.set(xlabel=literal(keys[0]), ylabel=literal(keys[1]))
        axes.set(**{f"{axis}scale": "log" for axis, along in (("x", x), ("y", y)) if _is_geometric(along)})
    for axes in panels[len(figures) :]:
        axes.set_visible(False)
    return panels[0]


def draw_draws(summary: dict[str, Any], figures: list[Address], path: Path, case: Case | None = None) -> None:
    """For each figure: how it depends on the parameters that matter most, and its histogram with the quantiles."""
    rows, influences = summary["rows"], summary.get("influences", {})
    figures = [one for one in figures if value_at(summary["mean"], one) is not None][:_MOST_FIGURES]
    keys = sorted(summary["varied"], key=lambda key: -max((one.get(key, 0) for one in influences.values()), default=0))
    keys = keys[:_MOST_KEYS]
    size = (min(3.2 * len(keys) + 4, 12), 2.5)
    panels = _panels(_title(summary), len(figures), len(keys) + 1, size, sharey="row")
    for (*scatters, histogram), address in zip(panels, figures, strict=True):
        values, name = _column(rows, address), name_of(address)
        for axes, key in zip(scatters, keys, strict=True):
            drawn = _column(rows, (key,))
            axes.plot(drawn, values, ".", markersize=4, alpha=0.7)
            share = influences.get(name, {}).get(key) if len(summary["varied"]) > 1 else None
            axes.set_xlabel(literal(key) + ("" if share is None else f": {share:.0%} of the variance"))
            axes.grid(alpha=0.3)
            if _is_geometric(drawn):
                axes.set_xscale("log")
        low, _, middle, _, high = value_at(summary["quantiles"], address)
        known = values[np.isfinite(values)]
        span = (known.min(), known.max()) if name in influences else None
        span = span or tuple(middle + np.array([-1, 1]) * max(np.ptp(known), 0.01 * abs(middle) or 1))
        bins = int(np.clip(len(known) ** 0.5, 5, 40))
        histogram.hist(known, bins, range=span, orientation="horizontal", color="0.65")
        histogram.axhspan(low, high, color="tab:blue", alpha=0.12, linewidth=0, label="95% of draws")
        histogram.axhline(middle, color="tab:blue", label="median")
        histogram.set_xlabel("draws")
        scatters[0].set_ylabel(literal(textwrap.fill(label_for(case, name), 26)))
        for axes in (*scatters, histogram) if name == "growth_rate" and known.min() < 0 < known.max() else ():
            axes.axhline(0, color="tab:red", linewidth=0.8)
    panels[0, -1].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    save(panels[0, 0], path)


def draw_moments(title: str, frames: Sequence[Frame], path: Path) -> None:
    """Maps of the mean and the deviation, which alternate in ``frames``; in one dimension, a curve in a band."""
    if (first := frames[0]).points.shape[-1] > 1:
        return draw_frames(title, [replace(frame, name="") for frame in frames], "viridis", path)
    panels = new_panels(title, first.axes[0], [first.quantity] * (len(frames) // 2))
    for axes, of_mean, of_spread in zip(panels, frames[::2], frames[1::2], strict=True):
        (x, mean), spread = curve_of(of_mean), curve_of(of_spread)[1]
        axes.plot(x, mean, label=literal(of_mean.subject))
        lower = np.maximum(mean - spread, np.minimum(mean, 0))
        axes.fill_between(x, lower, mean + spread, alpha=0.25, linewidth=0, label="± one standard deviation")
        axes.legend(frameon=False)
    save(panels[0], path)


def draw_budgets(summary: dict[str, Any], label: str, path: Path) -> None:
    """The best figure against the budget, with what doing nothing and an even spread give."""
    found, rows = summary["optimum"], summary["optimum"]["budgets"]
    axes = new_axes(summary["title"], literal(f"budget of {rows[0]['control']}"), literal(label))
    budgets, values, errors = (np.array([row[key] for row in rows], float) for key in ("budget", "value", "error"))
    axes.errorbar(budgets, values, np.nan_to_num(errors), fmt="o-", label="the best plan")
    if found["without"] is not None:
        axes.axhline(found["without"], color="0.5", linestyle="--", label="doing nothing")
    if found["even"] is not None and (own := summary["plan"][rows[0]["control"]]["budget"]) is not None:
        axes.plot(own, found["even"], "s", label="spread evenly")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    save(axes, path)
