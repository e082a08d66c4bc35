"""Pictures of an age-structured population."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from popfem.cases.labels import Labels, with_unit
from popfem.results.digits import typeset
from popfem.results.explorer.frames import Frame, curve_of
from popfem.results.figures import colour_limits, literal, mark_events, new_axes, new_panels, paint, save
from popfem.results.scene import lattice_surface

if TYPE_CHECKING:
    from popfem.meshes.grid import Grid

type Columns = Mapping[str, np.ndarray]

_NOBODY = 1e-14  # of a peak


def _spans_decades(peaks: np.ndarray) -> bool:
    """Whether growth or decline would hide most of a run on a linear scale."""
    return bool(peaks.min() > 0 and peaks.max() > 300 * peaks.min())


def _log_limits(profiles: Sequence[np.ndarray]) -> tuple[float, float] | None:
    """The range of a logarithmic scale, if a linear one would hide a whole profile, or most of the ages in one.

    Each profile has values at evenly spread ages. The ages that nobody has do not count.
    """
    typical = [np.median(one[one > _NOBODY * one.max()]) for one in profiles if one.max() > 0]
    if not typical or not _spans_decades(extremes := np.array([min(typical), max(one.max() for one in profiles)])):
        return None
    return extremes[0] / 100, extremes[1]


def _oldest(curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    """Where an axis of age should end: a little beyond the oldest age that anyone has."""
    held = max(ages[values > _NOBODY * values.max()].max(initial=0) for ages, values in curves)
    return float(min(1.1 * held or np.inf, max(ages.max() for ages, _ in curves)))


def _fit_to(axes: Axes, curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
    """Choose the scale of some curves of densities by age, so that each of them shows."""
    if limits := _log_limits([np.interp(np.linspace(0, ages[-1], 999), ages, values) for ages, values in curves]):
        axes.set(yscale="log", ylim=(limits[0], 2 * limits[1]))
    else:
        axes.set_ylim(bottom=min(axes.dataLim.ymin, 0))


def draw_surface(title: str, frames: Sequence[Frame], path: Path) -> None:
    """u over time and age, in a panel for each species."""
    time, age = frames[0].axes
    labels = [f"{one.subject}: {age}" for one in frames]
    panels = [new_axes(title, time, age)] if len(frames) == 1 else new_panels(title, time, labels)
    for axes, one in zip(panels, frames, strict=True):
        surface = lattice_surface(one.reference, one.points, one.values, "viridis", colour_limits(one.values))
        times = one.points[:, 0, 0]
        if limits := _log_limits(np.split(one.values, np.flatnonzero(np.diff(times)) + 1)):
            surface = replace(surface, limits=limits, is_log=True)
        paint(axes, surface, one.quantity if len(frames) == 1 else one.quantity.replace(" per", "\nper", 1))
    save(panels[0], path)


def draw_profiles(title: str, frames: Sequence[Frame], path: Path) -> None:
    """u against age at each saved time, of which about ten are named."""
    every = -(-len(frames) // 10)
    named = [
        one if index % every == 0 or one is frames[-1] else replace(one, name="") for index, one in enumerate(frames)
    ]
    draw_curves(title, named, path, colormaps["viridis"](np.linspace(0, 0.9, len(frames))).tolist())


def draw_curves(title: str, frames: Sequence[Frame], path: Path, colours: list[list[float]] | None = None) -> None:
    """u against age, for each of some species, places or times."""
    axes, curves = new_axes(title, frames[0].axes[0], frames[0].quantity), list(map(curve_of, frames))
    for index, (frame, curve) in enumerate(zip(frames, curves, strict=True)):
        axes.plot(*curve, color=colours[index] if colours else None, label=literal(frame.name))
    axes.set_xlim(np.array([-0.02, 1.02]) * _oldest(curves))
    _fit_to(axes, curves)
    if frames[0].name:
        axes.legend(frameon=False)
    save(axes, path)


def draw_sensitivity(title: str, units: Labels, columns: Columns, path: Path) -> None:
    """A sensitivity against age, above the reproductive value of each species."""
    above, below = new_panels(title, units.age_axis, ["per unit age", "reproductive value"])
    above.plot(columns["age"], columns["sensitivity"])
    for name in list(columns)[2:]:
        below.plot(columns["age"], columns[name], label=name.removeprefix("reproductive value"))
    if len(columns) > 3:
        below.legend(frameon=False)
    save(above, path)


def draw_totals(title: str, time: str, units: Labels, series: Columns, species: list[str], path: Path) -> None:
    """The total and that of each species, and births and deaths per unit time."""
    flows = f"{units.individuals or 'individuals'} {units.per_time}"
    above, below = new_panels(title, time, [with_unit("total", units.individuals), flows])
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


def draw_pyramid(title: str, last: Sequence[Frame], first: Sequence[Frame], path: Path) -> None:
    """Two species back to back at the end, with age upward, over the outlines of those at the start, if any."""
    axes, curves = new_axes(title, last[0].quantity, last[0].axes[0]), list(map(curve_of, [*last, *first]))
    for side, colour, frame, (ages, values) in zip((-1, 1), ("C0", "C1"), last, curves, strict=False):
        axes.fill_betweenx(ages, side * values, color=colour, alpha=0.7, linewidth=0, label=literal(frame.name))
    for side, (ages, values) in zip((-1, 1), curves[2:], strict=False):
        axes.plot(side * values, ages, "k", linewidth=0.8, label="at the start" if side > 0 else None)
    widest = 1.05 * np.abs(axes.dataLim.intervalx).max() or 1
    axes.set(xlim=(-widest, widest), ylim=(0, _oldest(curves)))
    axes.xaxis.set_major_formatter(lambda value, _: typeset(f"{abs(value):g}"))
    axes.legend(frameon=False)
    save(axes, path)


def draw_demography(title: str, units: Labels, columns: Columns, path: Path) -> None:
    """Survival, the stable distribution, reproductive value and sensitivities, against age."""
    names = [name for name in columns if name != "age"]
    labels = [name.replace("_", " ").replace(" to ", " of r\nto ") for name in names]
    panels = new_panels(title, units.age_axis, labels, 2)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(columns["age"], columns[name])
        if name.endswith(("survival", "distribution")):
            _fit_to(axes, [(columns["age"], columns[name])])
    save(panels[0], path)


def draw_strip(title: str, grid: "Grid", step: float, path: Path) -> None:
    """The first cells of the strip that every step reuses."""
    axes = new_axes(f"{title}: one step", "age", "time in the step", 2.5)
    axes.add_collection(LineCollection(list(step * grid.nodes[:, [0, 1, 2, 0]]), colors="0.2", linewidths=0.8))
    axes.set(xlim=(0, step * min(grid.points[:, 0].max(), 12)), ylim=(0, step), aspect="equal")
    save(axes, path)
