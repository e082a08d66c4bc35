"""Pictures of a density over space."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from popfem.cases.numerals import round_length
from popfem.results.figures import colour_limits, literal, map_axes, new_axes, paint, save
from popfem.results.scene import Scene, Setting

if TYPE_CHECKING:
    from popfem.cases.dispersal import DispersalCase

_MOST_NAMES = 12  # of probes on a map


def outline(axes: Axes, scene: Scene) -> None:
    """Draw the habitats' borders on a map, its axes' labels, and its scale if it has units."""
    name_axes(axes, scene.setting)
    axes.add_collection(LineCollection(list(scene.borders), colors="white", linewidths=0.8), autolim=False)
    add_scale_bar(axes, scene.setting)


def density_axes(scene: Scene) -> Axes:
    """A map of u with habitat borders, sources and probes; in one dimension, a graph."""
    title = scene.title + (f": {scene.setting.when(scene.times[-1])}" if scene.setting.has_time else "")
    if scene.points.shape[-1] == 1:
        axes = new_axes(title, scene.setting.labels.axes[0], scene.label)
        axes.plot(*scene.graph(-1))
        axes.axhline(0, color="0.7", linewidth=0.8)
        for border in np.unique(scene.borders):
            axes.axvline(border, color="0.5", linewidth=0.8, linestyle="--")
        for index, (probe,) in enumerate(scene.setting.probes, start=1):
            height = np.interp(probe, *scene.graph(-1))
            axes.plot(probe, height, "ko", markersize=4)
            axes.annotate(
                literal(scene.setting.probe(index)), (probe, height), xytext=(4, 4), textcoords="offset points"
            )
    else:
        axes = map_axes(title, scene.points.reshape(-1, 2))
        paint(axes, scene.surface(colour_limits(scene.values)), scene.label)
        outline(axes, scene)
        draw_setting(axes, scene.setting)
    return axes


def draw_density(scene: Scene, path: Path) -> None:
    """The density at the end."""
    save(density_axes(scene), path)


def add_scale_bar(axes: Axes, setting: Setting) -> None:
    """A bar of a round length, up to a quarter of a map's width, in its lower left corner."""
    if (
        not setting.units
        or axes.get_aspect() == "auto"
        or any(isinstance(one, AnchoredSizeBar) for one in axes.artists)
    ):
        return
    length = round_length(np.ptp(axes.get_xlim()) / 4)
    metres = length * setting.metres
    label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    bar = AnchoredSizeBar(axes.transData, length, label, "lower left", pad=0.3, sep=3, label_top=True)
    bar.size_bar.get_children()[0].set_linewidth(2.5)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def mark_places(axes: Axes, case: "DispersalCase") -> None:
    """Add the case's sources and probes to a map."""
    draw_setting(axes, Setting.of(case))


def name_axes(axes: Axes, setting: Setting) -> None:
    """Label x and y, where a map is not an inner one among panels."""
    x, y = map(literal, setting.labels.axes)
    axes.set(xlabel=x, ylabel=y)
    axes.label_outer()


def draw_setting(axes: Axes, setting: Setting) -> None:
    """Add the units, the sources and the probes to a map."""
    name_axes(axes, setting)
    add_scale_bar(axes, setting)
    for line in setting.lines:
        axes.plot(*line.T, color="tab:red", linewidth=1.2, scalex=False, scaley=False)
    for spot in setting.spots:
        axes.plot(*spot, "*", color="tab:red", markersize=9, scalex=False, scaley=False)
    for index, (x, y) in enumerate(setting.probes, start=1):
        label = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5}
        axes.text(x, y, str(index), fontsize=7, ha="center", va="center", bbox=label, clip_on=True)
        if 0 < len(setting.probe_names) <= _MOST_NAMES:
            paper = {"boxstyle": "square,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
            name, shift = literal(setting.probe_names[index - 1]), {"xytext": (7, -2), "textcoords": "offset points"}
            axes.annotate(name, (x, y), fontsize=8, bbox=paper, in_layout=False, **shift)  # type: ignore[arg-type]
