"""Pictures of an age-structured population."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection

from popfem.results.figures import colour_limits, mark_events, new_axes, new_panels, paint, save
from popfem.results.raster import Surface

if TYPE_CHECKING:
    from popfem.meshes.grid import Grid

type Columns = Mapping[str, np.ndarray]
type Curve = tuple[np.ndarray, np.ndarray]  # ages, and the density at each
type Lexis = tuple[np.ndarray, Mapping[float, np.ndarray]]  # ages, and the densities at each time


def _spans_decades(peaks: np.ndarray) -> bool:
    """Whether growth or decline would hide most of a run on a linear scale."""
    return bool(peaks.min() > 0 and peaks.max() > 300 * peaks.min())


def draw_surface(title: str, histories: Mapping[str, Lexis], path: Path) -> None:
    """u over time and age, in a panel for each species: a Lexis diagram, on which cohorts run diagonally."""
    alone = len(histories) == 1
    panels = (
        [new_axes(title, "time", "age")] if alone else new_panels(title, "time", [f"age, {name}" for name in histories])
    )
    for axes, (ages, by_time) in zip(panels, histories.values(), strict=True):
        values, label = np.array(list(by_time.values())), "individuals per unit age"
        if _spans_decades(peaks := values.max(axis=1)):
            values, label = np.log10(np.maximum(values, peaks.min() / 10)), f"log₁₀ of {label}"
        elif _spans_decades(extremes := np.array([np.median(values), values.max()])):  # the young outnumber the rest
            values, label = np.log10(np.maximum(values, extremes[0] / 100)), f"log₁₀ of {label}"
        points = np.stack(np.meshgrid(list(by_time), ages, indexing="ij"), axis=-1)
        index = np.arange(values.size).reshape(values.shape)
        low, high = index[:-1, :-1], index[1:, 1:]
        triangles = np.stack([low, index[1:, :-1], high, low, high, index[:-1, 1:]], axis=-1).reshape(-1, 3)
        surface = Surface(points.reshape(-1, 2), triangles, values.ravel(), "viridis", colour_limits(values))
        paint(axes, surface, label if alone else label.replace("individuals per unit age", "density"))
    save(panels[0], path)


def draw_profiles(title: str, profiles: Mapping[float, Curve], path: Path) -> None:
    """u against age at each saved time."""
    axes, peaks = new_axes(title, "age", "individuals per unit age"), []
    for index, (time, (ages, values)) in enumerate(profiles.items()):
        named = index % -(-len(profiles) // 10) == 0 or index == len(profiles) - 1
        colour = colormaps["viridis"](0.9 * index / (len(profiles) - 1))
        axes.plot(ages, values, color=colour, label=f"t = {time:.6g}" if named else None)
        peaks.append(values.max())
    if _spans_decades(np.array(peaks)):
        axes.set(yscale="log", ylim=(min(peaks) / 100, 2 * max(peaks)))
    axes.legend(frameon=False)
    save(axes, path)


def draw_local_profiles(title: str, columns: Columns, path: Path) -> None:
    """u against age at each of some places."""
    axes = new_axes(title, "age", "individuals per area and unit age")
    for name in list(columns)[1:]:
        axes.plot(columns["age"], columns[name], label=name)
    axes.update_datalim(np.zeros((1, 2)))
    axes.legend(frameon=False)
    save(axes, path)


def draw_sensitivity(title: str, columns: Columns, path: Path) -> None:
    """A sensitivity against age, above the reproductive value of each species."""
    above, below = new_panels(title, "age", ["per unit age", "reproductive value"])
    above.plot(columns["age"], columns["sensitivity"])
    for name in list(columns)[2:]:
        below.plot(columns["age"], columns[name], label=name.removeprefix("reproductive value"))
    if len(columns) > 3:
        below.legend(frameon=False)
    save(above, path)


def draw_totals(title: str, time: str, series: Columns, species: list[str], path: Path) -> None:
    """The total and that of each species, and births and deaths per unit time."""
    above, below = new_panels(title, time, ["total", "individuals per unit time"])
    times, steps = series["t"], np.diff(series["t"]) > 0
    above.plot(times, series["total"], color="black", label="all")
    for name in species:
        above.plot(times, series[name], label=name)
    if species:
        above.legend(frameon=False)
    for name in ("births", "deaths", "source", "aged_out"):
        if series[name].any() or name == "births":
            rates = series[name][1:][steps] / np.diff(times)[steps]
            below.plot((times[1:] + times[:-1])[steps] / 2, rates, label=name.replace("_", " "))
    mark_events([above, below], times)
    for axes in (above, below):
        axes.set_yscale("log") if _spans_decades(series["total"]) else axes.update_datalim([(times[0], 0)])
        axes.autoscale_view()
    below.legend(frameon=False)
    save(above, path)


def draw_density(title: str, profiles: Mapping[str, Curve], path: Path) -> None:
    """u against age, for each of some species."""
    axes, lowest = new_axes(title, "age", "individuals per unit age"), np.inf
    for name, (ages, values) in profiles.items():
        axes.plot(ages, values, label=name)
        lowest = min(lowest, np.median(np.interp(np.linspace(0, ages[-1], 99), ages, values)) or np.inf)
    if _spans_decades(np.array([lowest, axes.dataLim.ymax])):
        axes.set(yscale="log", ylim=(lowest / 300, 2 * axes.dataLim.ymax))
    else:
        axes.set_ylim(bottom=0)
    if len(profiles) > 1:
        axes.legend(frameon=False)
    save(axes, path)


def draw_pyramid(title: str, last: Mapping[str, Curve], first: Mapping[str, Curve], path: Path) -> None:
    """Two species back to back at the end, with age upward, over the outlines of those at the start, if any."""
    axes = new_axes(title, "individuals per unit age", "age")
    for side, colour, (name, (ages, values)) in zip((-1, 1), ("C0", "C1"), last.items(), strict=True):
        axes.fill_betweenx(ages, side * values, color=colour, alpha=0.7, linewidth=0, label=name)
    for side, (ages, values) in zip((-1, 1), first.values(), strict=False):
        axes.plot(side * values, ages, "k", linewidth=0.8, label="at the start" if side > 0 else None)
    widest = 1.05 * np.abs(axes.dataLim.intervalx).max() or 1
    axes.set(xlim=(-widest, widest), ylim=(0, ages.max()))
    axes.xaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    axes.legend(frameon=False)
    save(axes, path)


def draw_demography(title: str, columns: Columns, path: Path) -> None:
    """Survival, the stable distribution, reproductive value and sensitivities, against age."""
    names = [name for name in columns if name != "age"]
    panels = new_panels(title, "age", [name.replace("_", " ").replace(" to ", " of r\nto ") for name in names], 2)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(columns["age"], columns[name])
    save(panels[0], path)


def draw_strip(title: str, grid: "Grid", step: float, path: Path) -> None:
    """The first cells of the strip that every step reuses."""
    axes = new_axes(f"{title}: one step", "age", "time in the step", 2.5)
    axes.add_collection(LineCollection(list(step * grid.nodes[:, [0, 1, 2, 0]]), colors="0.2", linewidths=0.8))
    axes.set(xlim=(0, step * min(grid.points[:, 0].max(), 12)), ylim=(0, step), aspect="equal")
    save(axes, path)
