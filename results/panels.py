"""Frames side by side, with one scale for those of each subject."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from popfem.results.explorer.frames import Frame, curve_of
from popfem.results.figures import add_colour_bar, colour_limits, literal, new_panels, save, show_image
from popfem.results.raster import render
from popfem.results.scene import lattice_surface
from popfem.runtime.thresholds import NEGATIVE

_DIVERGING = "RdBu"


def _label(frame: Frame) -> str:
    return frame.quantity if frame.quantity.startswith(frame.subject) else f"{frame.subject}: {frame.quantity}"


def draw_frames(title: str, frames: Sequence[Frame], colours: str, path: Path) -> None:
    """A map of each, or in one dimension a graph for each subject. The colours "RdBu" are centred on zero.

    A map with negative values always has those.
    """
    if not frames:
        return
    first, subjects = frames[0], {one.subject: [] for one in frames}  # type: ignore[var-annotated]
    for frame in frames:
        subjects[frame.subject].append(frame)
    if first.points.shape[-1] == 1:
        panels = new_panels(title, first.axes[0], [_label(own[0]) for own in subjects.values()])
        for axes, own in zip(panels, subjects.values(), strict=True):
            for index, frame in enumerate(own, start=colours == _DIVERGING):  # the base has the first colour
                axes.plot(*curve_of(frame), color=f"C{index}", label=literal(frame.name))
            if own[0].name:
                axes.legend(frameon=False)
        save(panels[0], path)
        return
    width, height = np.ptp(first.points.reshape(-1, 2), axis=0)
    columns = min(len(frames), 1 if width > 2.5 * height else 2 if width > height or len(frames) == 4 else 3)
    rows = -(-len(frames) // columns)
    figure = Figure(
        (11, 0.8 + rows * (0.6 + 8.4 / max(columns, 1.5) * np.clip(height / width, 0.2, 1.5))), layout="compressed"
    )
    figure.suptitle(literal(title), wrap=True)
    free = iter(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    for subject, own in subjects.items():
        values, panels = np.array([frame.values for frame in own]), list(itertools.islice(free, len(own)))
        known = np.nan_to_num(values[~np.isnan(values)] if not np.isnan(values).all() else values)
        is_signed = colours == _DIVERGING or known.min() < -NEGATIVE * known.max()
        limits = colour_limits(np.abs(known) if is_signed else known)
        limits, shades = ((-limits[1], limits[1]), _DIVERGING) if is_signed else (limits, colours)
        surface = lattice_surface(own[0].reference, own[0].points, values, shades, limits).legible()
        for axes, frame, image in zip(panels, own, render(surface, 800), strict=True):
            words = frame.name if len(subjects) == 1 else ": ".join(filter(None, (subject, frame.name)))
            axes.set(title=literal(words or subject), xlabel=literal(frame.axes[0]), ylabel=literal(frame.axes[1]))
            axes.set_aspect("equal" if 1 / 12 < height / width < 12 else "auto")
            axes.label_outer()
            show_image(axes, surface, image)
            ink = "0.3" if is_signed else "white"
            axes.add_collection(LineCollection(list(frame.borders), colors=ink, linewidths=0.8), autolim=False)
        add_colour_bar(panels, surface, own[0].quantity)
    for axes in free:
        axes.set_visible(False)
    save(panels[0], path)
