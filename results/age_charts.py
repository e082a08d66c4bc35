"""Pictures of an age-structured population."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection

from popfem.meshes.grid import Grid
from popfem.problems.age.history import History
from popfem.problems.age.profile import Profile
from popfem.results.figures import colour_limits, new_axes, new_panels, paint, save
from popfem.results.raster import Surface

type Columns = Mapping[str, np.ndarray]


def _spans_decades(peaks: np.ndarray) -> bool:
    """Whether growth or decline would hide most of a run on a linear scale."""
    return bool(peaks.min() > 0 and peaks.max() > 300 * peaks.min())


def draw_surface(title: str, history: History, path: Path) -> None:
    """u over time and age: a Lexis diagram, on which cohorts run diagonally."""
    values, label = np.array(list(history.surface.values())), "individuals per unit age"
    if _spans_decades(peaks := values.max(axis=1)):
        values, label = np.log10(np.maximum(values, peaks.min() / 10)), f"log₁₀ of {label}"
    points = np.stack(np.meshgrid(list(history.surface), history.surface_ages, indexing="ij"), axis=-1)
    index = np.arange(values.size).reshape(values.shape)
    low, high = index[:-1, :-1], index[1:, 1:]
    triangles = np.stack([low, index[1:, :-1], high, low, high, index[:-1, 1:]], axis=-1).reshape(-1, 3)
    axes = new_axes(title, "time", "age")
    paint(axes, Surface(points.reshape(-1, 2), triangles, values.ravel(), "viridis", colour_limits(values)), label)
    save(axes, path)


def draw_profiles(title: str, profiles: Mapping[float, Profile], path: Path) -> None:
    """u against age at each saved time."""
    axes, peaks = new_axes(title, "age", "individuals per unit age"), []
    for index, (time, profile) in enumerate(profiles.items()):
        ages, values = profile.within_cells(np.linspace(-1, 1, 2 * profile.degree + 2))
        named = index % -(-len(profiles) // 10) == 0 or index == len(profiles) - 1
        colour = colormaps["viridis"](0.9 * index / (len(profiles) - 1))
        axes.plot(ages.ravel(), values.ravel(), color=colour, label=f"t = {time:.6g}" if named else None)
        peaks.append(values.max())
    if _spans_decades(np.array(peaks)):
        axes.set(yscale="log", ylim=(min(peaks) / 100, 2 * max(peaks)))
    axes.legend(frameon=False)
    save(axes, path)


def draw_totals(title: str, series: Columns, path: Path) -> None:
    """The total, and births and deaths per unit time."""
    above, below = new_panels(title, "time", ["total", "individuals per unit time"])
    times = series["t"]
    above.plot(times, series["total"], color="black")
    for name in ("births", "deaths", "source", "aged_out"):
        if series[name].any() or name == "births":
            below.plot((times[1:] + times[:-1]) / 2, series[name][1:] / np.diff(times), label=name.replace("_", " "))
    for axes in (above, below):
        axes.set_yscale("log") if _spans_decades(series["total"]) else axes.update_datalim([(times[0], 0)])
        axes.autoscale_view()
    below.legend(frameon=False)
    save(above, path)


def draw_demography(title: str, columns: Columns, path: Path) -> None:
    """Survival, the stable distribution, reproductive value and sensitivities, against age."""
    names = [name for name in columns if name != "age"]
    panels = new_panels(title, "age", [name.replace("_", " ").replace(" to ", " of r\nto ") for name in names], 2)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(columns["age"], columns[name])
    save(panels[0], path)


def draw_strip(title: str, grid: Grid, step: float, path: Path) -> None:
    """The first cells of the strip that every step reuses."""
    axes = new_axes(f"{title}: one step", "age", "time in the step", 2.5)
    axes.add_collection(LineCollection(list(step * grid.nodes[:, [0, 1, 2, 0]]), colors="0.2", linewidths=0.8))
    axes.set(xlim=(0, step * min(grid.points[:, 0].max(), 12)), ylim=(0, step), aspect="equal")
    save(axes, path)
