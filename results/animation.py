"""A GIF of a figure in which only some lines, titles and coloured surfaces change."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from popfem.results.raster import Raster, Surface, palette

_SHADES = 160  # of a GIF's 256 colours, for the colour map; the others are greys, and what the first frame needs
_GREYS = 32


def animate(
    count: int,
    show: Callable[[int], None],
    changing: Sequence[Artist],
    maps: Sequence[tuple[Axes, Surface]],
    path: Path,
) -> None:
    """Write so many frames, which repeat and rest on the last. ``show`` makes the ``changing`` artists show one.

    ``maps`` are axes to fill with the frames of a surface. The surfaces share one colour map.
    """
    figure = changing[0].get_figure(root=True)
    assert figure is not None
    canvas: Any = FigureCanvasAgg(figure)
    with warnings.catch_warnings(action="ignore"):  # about letters in a title that the font lacks
        show(count - 1)
        canvas.draw()
        figure.set_layout_engine("none")  # or the frame would shift with the title
        colours = _colours(_pixels(canvas), maps[0][1].colours if maps else "viridis")
        for artist in changing:
            artist.set_alpha(0)  # a title that is hidden would be placed elsewhere
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        fillings, frames = [_filling(canvas, *one) for one in maps], []
        for index in range(count):
            canvas.restore_region(background)
            show(index)
            for artist in changing:
                artist.set_alpha(None)
                figure.draw_artist(artist)
            frame = np.array(_pixels(canvas).quantize(palette=colours, dither=Image.Dither.NONE))
            for places, shades in fillings:
                frame.ravel()[places] = next(shades)
            frames.append(Image.fromarray(frame))
            frames[-1].putpalette(colours.getpalette() or [])
    durations = [150] * (count - 1) + [1200]
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0, optimize=False)


def _pixels(canvas: Any) -> Image.Image:
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _colours(frame: Image.Image, colour_map: str) -> Image.Image:
    """A picture that holds the palette."""
    fixed = np.r_[palette(colour_map, _SHADES), np.linspace([0] * 3, [255] * 3, _GREYS)].astype(int).ravel().tolist()
    colours = frame.quantize(256 - len(fixed) // 3, Image.Quantize.FASTOCTREE)
    entries = np.reshape((fixed + (colours.getpalette() or []))[:768], (-1, 3))
    entries[entries.min(axis=1) >= 248] = 255  # Pillow matches colours only roughly, and would tint the paper
    colours.putpalette(entries.ravel().tolist())
    return colours


def _filling(canvas: Any, axes: Axes, surface: Surface) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """The canvas's pixels where the surface shows, beneath all else in the axes, and their colours in each frame."""
    canvas.get_renderer().clear()
    for artist in (*axes.collections, *axes.lines, *axes.texts, *axes.artists, *axes.spines.values()):
        axes.draw_artist(artist)
    is_clear = np.asarray(canvas.buffer_rgba())[..., 3] < 100
    left, bottom, right, top = np.rint(axes.bbox.extents).astype(int).tolist()
    raster = Raster(surface, (right - left, top - bottom))
    rows, columns = np.nonzero(raster.covered)
    places = (rows + len(is_clear) - top) * is_clear.shape[1] + columns + left
    shown = is_clear.ravel()[places]
    return places[shown], (shades[shown] for shades in raster.shades(_SHADES))
