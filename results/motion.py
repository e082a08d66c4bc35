"""Pictures of a run in time: snapshots, an animation, and the total and probes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popfem.cases.labels import with_unit
from popfem.results.animation import animate
from popfem.results.digits import about
from popfem.results.figures import (
    add_colour_bar,
    colour_limits,
    frame_map,
    literal,
    map_axes,
    mark_events,
    new_axes,
    new_panels,
    save,
    show_image,
)
from popfem.results.maps import outline
from popfem.results.raster import render
from popfem.results.scene import Scene, Setting


def shared_limits(scene: Scene) -> tuple[float, float]:
    """One range for all times, which the spike of a release at the start does not set."""
    later = (
        scene.values[1:]
        if len(scene.times) > 1 and scene.values[0].max() > 3 * scene.values[1:].max()
        else scene.values
    )
    ranges = np.array([colour_limits(frame) for frame in later])
    return float(ranges[:, 0].min()), float(ranges[:, 1].max())


def heights(scene: Scene, limits: tuple[float, float]) -> tuple[float, float]:
    """The vertical range of a graph that shows these limits."""
    low, high = limits[0], scene.values[1:].max(initial=limits[1])
    return min(low, 0) - 0.03 * (high - low), high + 0.05 * (high - low)


def on_own_peaks(scene: Scene) -> tuple[Scene, list[str], str, tuple[float, float]]:
    """The scene, its frames' names, its label and its range. Maps whose peaks differ tenfold are scaled by those."""
    names, peaks = [scene.setting.when(time) for time in scene.times], scene.values.max(axis=(1, 2))
    if scene.points.shape[-1] == 1 or not 10 * peaks[peaks > 0].min(initial=np.inf) < peaks.max():
        return scene, names, scene.label, shared_limits(scene)
    shares = scene.values / np.where(peaks > 0, peaks, 1)[:, None, None]
    names = [f"{name}, peak {about(peak, None)}" for name, peak in zip(names, peaks, strict=True)]
    return replace(scene, values=shares), names, f"{scene.label},\nas a share of its peak", (0, 1)


def draw_curves(axes: Axes, scene: Scene) -> None:
    """On an interval: a curve for each time, on a logarithmic scale if growth or decline would hide some."""
    for index, time in enumerate(scene.times):
        colour = colormaps["viridis"](0.9 * index / len(scene.times))
        axes.plot(*scene.graph(index), color=colour, label=literal(scene.setting.when(time)))
    peaks = scene.values.max(axis=(1, 2))
    if 100 * (least := peaks[peaks > 0].min(initial=np.inf)) < peaks[1:].max(initial=0):
        axes.set(yscale="log", ylim=(max(least / 100, 1e-12 * peaks.max()), 2 * peaks.max()))
    else:
        axes.set_ylim(heights(scene, shared_limits(scene)))


def draw_snapshots(scene: Scene, path: Path) -> None:
    """The density at a few saved times."""
    if scene.points.shape[-1] == 1:
        draw_curves(axes := new_axes(scene.title, scene.setting.labels.axes[0], scene.label), scene)
        axes.legend(frameon=False)
        save(axes, path)
        return
    scene, names, label, limits = on_own_peaks(scene)
    width, height = np.ptp(scene.points.reshape(-1, 2), axis=0)
    columns = min(len(scene.times), 2 if width > 1.4 * height else 3)
    rows = -(-len(scene.times) // columns)
    figure = Figure(
        figsize=(10, 0.8 + rows * (0.5 + 8.4 / columns * np.clip(height / width, 0.2, 1.5))), layout="compressed"
    )
    figure.suptitle(literal(scene.title))
    panels = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    surface = scene.surface(limits)
    for axes, name, image in zip(panels, names, render(surface, 600), strict=False):
        axes.set(title=literal(name), aspect="equal" if 1 / 12 < height / width < 12 else "auto")
        show_image(axes, surface, image)
        outline(axes, scene)
    for axes in panels[len(scene.times) :]:
        axes.set_visible(False)
    add_colour_bar(panels, surface, label)
    save(panels[0], path)


def draw_animation(scene: Scene, path: Path) -> None:
    """Every saved time in turn, as a GIF."""
    scene, names, label, limits = on_own_peaks(scene)
    lines, maps = [], []
    if scene.points.shape[-1] == 1:
        axes = new_axes(scene.title, scene.setting.labels.axes[0], label)
        lines = axes.plot(*scene.graph(0))
        axes.set_ylim(heights(scene, limits))
    else:
        axes, surface = map_axes(scene.title, scene.points.reshape(-1, 2)), scene.surface(limits)
        frame_map(axes, surface)
        add_colour_bar([axes], surface, label)
        outline(axes, scene)
        maps = [(axes, surface)]

    def show(index: int) -> None:
        axes.title.set_text(literal(f"{scene.title}: {names[index]}"))
        for line in lines:
            line.set_data(*scene.graph(index))

    animate(len(names), show, [axes.title, *lines], maps, path)


def draw_series(setting: Setting, series: Mapping[str, np.ndarray], path: Path) -> None:
    """The total, and the density at each probe, against time."""
    probes = [name for name in series if name.startswith("probe")]
    total = with_unit("total", setting.labels.individuals)
    panels = new_panels(setting.title, setting.clock.words, [total, *[setting.label] * bool(probes)])
    panels[0].plot(series["t"], series["total"], color="black")
    panels[0].update_datalim([(series["t"][0], 0)])
    mark_events(panels, series["t"])
    for number, name in enumerate(probes, start=1):
        panels[1].plot(series["t"], series[name], label=literal(setting.probe(number)))
    if 0 < len(probes) <= 12:
        panels[1].legend(frameon=False, ncols=2)
    save(panels[0], path)


def draw_tallies(title: str, time: str, series: Mapping[str, np.ndarray], path: Path) -> None:
    """Each column of a series against its time."""
    panels = new_panels(title, time, names := [name for name in series if name != "t"])
    for axes, name in zip(panels, names, strict=True):
        axes.plot(series["t"], series[name], color="black")
        axes.update_datalim([(series["t"][0], 0)])
    mark_events(panels, series["t"])
    save(panels[0], path)
