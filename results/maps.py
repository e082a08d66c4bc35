"""Pictures of a density over space."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from popfem.cases.numerals import round_length
from popfem.results.figures import colour_limits, map_axes, new_axes, paint, save
from popfem.results.scene import Scene, Setting

if TYPE_CHECKING:
    from popfem.cases.dispersal import DispersalCase


def outline(axes: Axes, scene: Scene) -> None:
    """Draw the habitats' borders on a map, and its scale if it has units."""
    axes.add_collection(LineCollection(list(scene.borders), colors="white", linewidths=0.8), autolim=False)
    add_scale_bar(axes, scene.setting)


def density_axes(scene: Scene) -> Axes:
    """A map of u with habitat borders, sources and probes; in one dimension, a graph."""
    title = scene.title + (f": {scene.setting.when(scene.times[-1])}" if scene.setting.has_time else "")
    if scene.points.shape[-1] == 1:
        axes = new_axes(title, "x", scene.label)
        axes.plot(*scene.graph(-1))
        axes.axhline(0, color="0.7", linewidth=0.8)
        for border in np.unique(scene.borders):
            axes.axvline(border, color="0.5", linewidth=0.8, linestyle="--")
        for index, (probe,) in enumerate(scene.setting.probes, start=1):
            height = np.interp(probe, *scene.graph(-1))
            axes.plot(probe, height, "ko", markersize=4)
            axes.annotate(str(index), (probe, height), xytext=(4, 4), textcoords="offset points")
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


def draw_setting(axes: Axes, setting: Setting) -> None:
    """Add the units, the sources and the probes to a map."""
    if setting.units:
        axes.set(xlabel=f"x ({setting.units})", ylabel=f"y ({setting.units})")
        add_scale_bar(axes, setting)
    for line in setting.lines:
        axes.plot(*line.T, color="tab:red", linewidth=1.2, scalex=False, scaley=False)
    for spot in setting.spots:
        axes.plot(*spot, "*", color="tab:red", markersize=9, scalex=False, scaley=False)
    for index, (x, y) in enumerate(setting.probes, start=1):
        label = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5}
        axes.text(x, y, str(index), fontsize=7, ha="center", va="center", bbox=label, clip_on=True)
