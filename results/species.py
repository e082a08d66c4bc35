"""Pictures of several species, with a panel and a scale for each."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popfem.cases.labels import with_unit
from popfem.results.animation import animate
from popfem.results.figures import add_colour_bar, frame_map, literal, mark_events, new_panels, save, show_image
from popfem.results.maps import draw_setting, outline
from popfem.results.motion import draw_curves, heights, on_own_peaks, shared_limits
from popfem.results.raster import Surface, render
from popfem.results.scene import Scene, Setting

type Scenes = Mapping[str, Scene]

_MOST_LABELS = 12


def _first(scenes: Scenes) -> Scene:
    return next(iter(scenes.values()))


def _graphs(scenes: Scenes) -> list[Axes]:
    """On an interval: empty axes for each species, with the borders of habitats."""
    setting = _first(scenes).setting
    panels = new_panels(setting.title, setting.labels.axes[0], [f"{name}: {setting.label}" for name in scenes])
    for axes, scene in zip(panels, scenes.values(), strict=True):
        axes.set_ylim(heights(scene, (scene.values.min(), shared_limits(scene)[1])))
        for border in np.unique(scene.borders):
            axes.axvline(border, color="0.5", linewidth=0.8, linestyle="--")
    return panels


def _maps(scene: Scene, count: int, columns: int | None = None) -> list[Axes]:
    """In two dimensions: axes for so many maps, in rows."""
    width, height = np.ptp(scene.points.reshape(-1, 2), axis=0)
    columns = columns or (1 if width > 2.5 * height else 3 if count == 3 or count > 4 else min(count, 2))
    rows = -(-count // columns)
    tall = 0.8 + rows * (0.6 + 8.4 / columns * np.clip(height / width, 0.15, 1.5))
    figure = Figure(figsize=(11, tall), layout="compressed")
    figure.suptitle(literal(scene.title))
    panels = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    for index, axes in enumerate(panels):
        axes.set(aspect="equal" if 1 / 12 < height / width < 12 else "auto", visible=index < count)
    return panels[:count]


def _panels(scenes: Scenes) -> tuple[list[Axes], list[Artist], list[tuple[Axes, Surface]], Callable[[int], None]]:
    """A graph or an empty map of each species, what changes with the time, and the function that shows one time."""
    first = _first(scenes)
    is_flat, lines, maps = first.points.shape[-1] == 1, [], []
    panels = _graphs(scenes) if is_flat else _maps(first, len(scenes))
    for axes, (name, scene) in zip(panels, scenes.items(), strict=True):
        if is_flat:
            lines += axes.plot(*scene.graph(0))
            continue
        maps.append((axes, surface := scene.surface(shared_limits(scene))))
        axes.set_title(literal(name))
        frame_map(axes, surface)
        add_colour_bar([axes], surface, scene.label)
        outline(axes, scene)
        draw_setting(axes, scene.setting)
    title = panels[0].figure.suptitle("", wrap=True)

    def show(index: int) -> None:
        title.set_text(
            literal(first.title + (f": {first.setting.when(first.times[index])}" if first.setting.has_time else ""))
        )
        for line, scene in zip(lines, scenes.values(), strict=False):
            line.set_data(*scene.graph(index))

    return panels, [title, *lines], maps, show


def draw_densities(scenes: Scenes, path: Path) -> None:
    """Each species at the end."""
    panels, _, maps, show = _panels(scenes)
    for axes, surface in maps:
        show_image(axes, surface, render(surface, 900)[-1])
    show(-1)
    save(panels[0], path)


def draw_animation(scenes: Scenes, path: Path) -> None:
    """Every saved time in turn, as a GIF."""
    _, changing, maps, show = _panels(scenes)
    animate(len(_first(scenes).times), show, changing, maps, path)


def draw_snapshots(scenes: Scenes, path: Path) -> None:
    """A row of maps for each species, at a few saved times; on an interval, a curve for each time."""
    first = _first(scenes)
    count = len(first.times)
    if first.points.shape[-1] == 1:
        panels = _graphs(scenes)
        for axes, scene in zip(panels, scenes.values(), strict=True):
            draw_curves(axes, scene)
        panels[0].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        save(panels[0], path)
        return
    panels = _maps(first, len(scenes) * count, count)
    for row, (species, scene) in enumerate(scenes.items()):
        scaled, names, label, limits = on_own_peaks(scene)
        surface, own = scaled.surface(limits), panels[row * count : (row + 1) * count]
        for axes, name, image in zip(own, names, render(surface, 500), strict=True):
            axes.set_title(literal(name), fontsize="medium")
            show_image(axes, surface, image)
            outline(axes, scene)
        add_colour_bar(own, surface, f"{species}\n" + label.replace(" (", "\n(", 1))
    save(panels[0], path)


def draw_series(setting: Setting, species: Sequence[str], series: Mapping[str, np.ndarray], path: Path) -> None:
    """Each species' total against time, and beside it the density at each probe."""
    probes = [name for name in series if name.startswith("probe ") and name.removeprefix("probe ").isdigit()]
    kinds = [with_unit("total", setting.labels.individuals), *[setting.label] * bool(probes)]
    panels = new_panels(
        setting.title, setting.clock.words, [f"{name}: {kind}" for name in species for kind in kinds], len(kinds)
    )
    for row, name in enumerate(species):
        panels[row * len(kinds)].plot(series["t"], series[f"{name} total"], color="black")
        panels[row * len(kinds)].update_datalim([(series["t"][0], 0)])
        for number, probe in enumerate(probes, start=1):
            panels[2 * row + 1].plot(series["t"], series[f"{name} {probe}"], label=literal(setting.probe(number)))
    mark_events(panels, series["t"])
    if 0 < len(probes) <= _MOST_LABELS:
        panels[0].figure.legend(
            *panels[1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    save(panels[0], path)
