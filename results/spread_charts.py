"""Drawing the range of a spreading population, and its times of arrival."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from popfem.cases.labels import with_unit
from popfem.results.figures import literal, map_axes, new_axes, new_panels, save
from popfem.results.maps import draw_setting
from popfem.results.scene import Setting, lattice_surface
from popfem.results.spread import Arrivals

_NOT_YET = "0.85"  # the grey of places that are not occupied by the end


def draw_growth(
    title: str, setting: Setting, series: Mapping[str, np.ndarray], species: list[str], dimension: int, path: Path
) -> None:
    """The occupied length or area, and the reach, against time."""
    labels = {
        "occupied": with_unit(f"occupied {'length' if dimension == 1 else 'area'}", setting.labels.area(dimension))
    }
    labels |= {"reach": with_unit("reach", setting.labels.length)} if "reach" in series else {}
    panels = new_panels(title, setting.clock.words, list(labels.values()))
    for axes, key in zip(panels, labels, strict=True):
        for name in species or [""]:
            axes.plot(series["t"], series[f"{name} {key}".lstrip()], label=literal(name))
        axes.set_ylim(bottom=0)
    if species:
        panels[0].legend()
    save(panels[0], path)


def _label(arrivals: Arrivals, absent: str) -> str:
    return f"{arrivals.setting.clock.words} at arrival\n{absent}: not by {arrivals.setting.when(arrivals.span[1])}"


def draw_arrivals_on_line(arrivals: Arrivals, path: Path) -> None:
    """A curve for each species."""
    setting, x = arrivals.setting, arrivals.points.ravel()
    axes = new_axes(arrivals.title, setting.labels.axes[0], _label(arrivals, "no curve"))
    order = np.argsort(x)
    for name, own in arrivals.times.items():
        axes.plot(x[order], np.where(np.isinf(own), np.nan, own).ravel()[order], label=literal(name))
        probes = zip(arrivals.setting.probes, arrivals.at_probes[name], strict=True)
        for index, ((probe,), time) in enumerate(probes, start=1):
            if time is not None:
                axes.plot(probe, time, "ko", markersize=4)
                axes.annotate(literal(setting.probe(index)), (probe, time), xytext=(4, -10), textcoords="offset points")
    for border in np.unique(arrivals.borders):
        axes.axvline(border, color="0.5", linewidth=0.8, linestyle="--")
    axes.set_xlim(x.min(), x.max())
    axes.grid(alpha=0.3)
    if any(arrivals.times):
        axes.legend()
    save(axes, path)


def draw_arrivals_on_maps(arrivals: Arrivals, path: Path) -> None:
    """Bands between round times, whose edges are the fronts at those times."""
    (start, end), times = arrivals.span, arrivals.times
    lattice = lattice_surface(arrivals.reference, arrivals.points, arrivals.points[..., 0], "viridis", (0, 1))
    x, y = lattice.points.T
    mesh, span = Triangulation(x, y, lattice.triangles), end - start
    latest = max(own[np.isfinite(own)].max(initial=start + 1e-3 * span) for own in times.values())
    levels = np.unique(np.clip(MaxNLocator(12).tick_values(start, latest), start, end))
    panels = _panels(arrivals.title, lattice.points, len(times))
    for axes, (name, own) in zip(panels, times.items(), strict=True):
        # Beside a place that is never reached, interpolating towards the end would draw a fringe of late arrivals.
        last_in_cell = np.where(np.isfinite(own), own, start).max(axis=1, keepdims=True)
        bands = axes.tricontourf(mesh, np.minimum(own, last_in_cell).ravel(), levels, cmap="viridis")
        beyond = [levels[-1] + 1e-9 * span, end + span]
        axes.tricontourf(mesh, np.minimum(own, end + 0.02 * span).ravel(), beyond, colors=_NOT_YET)
        axes.add_collection(LineCollection(list(arrivals.borders), colors="w", lw=0.8), autolim=False)
        draw_setting(axes, arrivals.setting)
        if name:
            axes.set_title(literal(name))
    panels[0].figure.colorbar(bands, ax=panels, label=literal(_label(arrivals, "grey")))
    save(panels[0], path)


def _panels(title: str, points: np.ndarray, count: int) -> list[Axes]:
    first = map_axes(title, points)
    if count == 1:
        return [first]
    figure, aspect, (width, height) = first.get_figure(root=True), first.get_aspect(), np.ptp(points, axis=0)
    assert figure is not None
    columns = 1 if width > 2 * height else 2
    rows = -(-count // columns)
    figure.clear()
    figure.set_figheight(0.8 + rows * float(np.clip(0.8 + 6 * height / width / columns, 1.6, 6)))
    figure.suptitle(literal(title), wrap=True)
    return [
        figure.add_subplot(rows, columns, index + 1, aspect=aspect, xlabel="x", ylabel="y") for index in range(count)
    ]
