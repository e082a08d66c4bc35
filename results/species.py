"""Pictures of several species, with a panel and a scale for each."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from popfem.results.figures import add_colour_bar, literal, new_panels, save, show_image
from popfem.results.maps import Scene, mark_places
from popfem.results.motion import heights, save_animation, shared_limits
from popfem.results.raster import render

type Scenes = Mapping[str, Scene]

_MOST_LABELS = 12


def _first(scenes: Scenes) -> Scene:
    return next(iter(scenes.values()))


def _graphs(scenes: Scenes) -> list[Axes]:
    """On an interval: empty axes for each species, with the borders of habitats."""
    panels = new_panels(_first(scenes).title, "x", list(scenes))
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


def _panels(scenes: Scenes, pixels: int) -> tuple[list[Axes], Callable[[int], None]]:
    """A graph or a map of each species, and the function that makes them show one of the times."""
    first = _first(scenes)
    is_flat, lines, images = first.points.shape[-1] == 1, [], []
    panels = _graphs(scenes) if is_flat else _maps(first, len(scenes))
    for axes, (name, scene) in zip(panels, scenes.items(), strict=True):
        if is_flat:
            lines += axes.plot(*scene.graph(0))
            continue
        images.append(render(surface := scene.surface(shared_limits(scene)), pixels))
        axes.set_title(literal(name))
        show_image(axes, surface, images[-1][0])
        add_colour_bar([axes], surface, "density")
        scene.outline(axes)
        mark_places(axes, scene.case)

    def show(index: int) -> None:
        when = f": t = {first.times[index]:.6g}" if first.case.time else ""
        panels[0].figure.suptitle(literal(first.title) + when, wrap=True)
        for line, scene in zip(lines, scenes.values(), strict=False):
            line.set_data(*scene.graph(index))
        for axes, frames in zip(panels, images, strict=False):
            axes.images[0].set_data(frames[index])

    return panels, show


def draw_densities(scenes: Scenes, path: Path) -> None:
    """Each species at the end."""
    panels, show = _panels(scenes, 900)
    show(-1)
    save(panels[0], path)


def draw_animation(scenes: Scenes, path: Path) -> None:
    """Every saved time in turn, as a GIF."""
    panels, show = _panels(scenes, 500)
    canvas, frames = FigureCanvasAgg(panels[0].get_figure(root=True)), []
    for index in range(len(_first(scenes).times)):
        show(index)
        canvas.draw()
        canvas.figure.set_layout_engine("none")  # or the frame would shift with the title
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
    save_animation(frames, path)


def draw_snapshots(scenes: Scenes, path: Path) -> None:
    """A row of maps for each species, at a few saved times; on an interval, a curve for each time."""
    first = _first(scenes)
    names = [f"t = {time:.6g}" for time in first.times]
    if first.points.shape[-1] == 1:
        panels = _graphs(scenes)
        for axes, scene in zip(panels, scenes.values(), strict=True):
            for index, name in enumerate(names):
                axes.plot(*scene.graph(index), color=colormaps["viridis"](0.9 * index / len(names)), label=name)
        panels[0].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        save(panels[0], path)
        return
    panels = _maps(first, len(scenes) * len(names), len(names))
    for row, (species, scene) in enumerate(scenes.items()):
        surface, own = scene.surface(shared_limits(scene)), panels[row * len(names) : (row + 1) * len(names)]
        for axes, name, image in zip(own, names, render(surface, 500), strict=True):
            axes.set_title(name if row == 0 else "")
            show_image(axes, surface, image)
            scene.outline(axes)
        add_colour_bar(own, surface, literal(species))
    save(panels[0], path)


def draw_series(title: str, species: Sequence[str], series: Mapping[str, np.ndarray], path: Path) -> None:
    """Each species' total against time, and beside it the density at each probe."""
    probes = [name for name in series if name.startswith("probe ") and name.removeprefix("probe ").isdigit()]
    kinds = ["total", *["density"] * bool(probes)]
    panels = new_panels(title, "time", [f"{name}: {kind}" for name in species for kind in kinds], len(kinds))
    for row, name in enumerate(species):
        panels[row * len(kinds)].plot(series["t"], series[f"{name} total"], color="black")
        panels[row * len(kinds)].update_datalim([(series["t"][0], 0)])
        for probe in probes:
            panels[2 * row + 1].plot(series["t"], series[f"{name} {probe}"], label=probe)
    if 0 < len(probes) <= _MOST_LABELS:
        panels[1].legend(frameon=False, ncols=2)
    save(panels[0], path)
