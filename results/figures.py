"""The frame that all pictures share: axes, titles, colour bars and saving."""

import textwrap
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from PIL import Image

from popfem.results.digits import about
from popfem.results.raster import Surface, render

_DPI, _MARGIN = 140, 14  # pixels in an inch, and round a picture
_MOST_EVENTS = 60
_MOST_LETTERS = 26  # in a line of the label beside a panel


def literal(text: str) -> str:
    """A user's words, kept from being read as mathematics."""
    return text.replace(r"\$", "$").replace("$", r"\$")


def new_axes(title: str, x_label: str, y_label: str, height: float = 4.8) -> Axes:
    """Empty axes in a figure of their own; no window is opened."""
    axes = Figure(figsize=(8, height), layout="compressed").add_subplot()
    axes.set_title(literal(title), wrap=True)
    axes.set(xlabel=literal(x_label), ylabel=literal(y_label))
    return axes


def new_panels(title: str, x_label: str, y_labels: list[str], columns: int = 1) -> list[Axes]:
    """Axes that share their horizontal scale, one for each label."""
    rows = -(-len(y_labels) // columns)
    figure = Figure(figsize=(8, 1.2 + 2.1 * rows), layout="constrained")
    figure.suptitle(literal(title), wrap=True)
    panels = list(figure.subplots(rows, columns, sharex=True, squeeze=False).flat)
    for axes, label in zip(panels, y_labels, strict=False):
        axes.set_ylabel(literal(label if len(label) <= _MOST_LETTERS else textwrap.fill(label, _MOST_LETTERS)))
        axes.grid(alpha=0.3)
    for axes in panels[-columns:]:
        axes.set_xlabel(literal(x_label))
    return panels


def mark_events(panels: list[Axes], times: np.ndarray) -> None:
    """A dotted line at each time that a series has twice, before and after an event, unless they are a crowd."""
    events = times[1:][np.diff(times) == 0]
    for axes in panels if 0 < len(events) <= _MOST_EVENTS else ():
        axes.vlines(events, 0, 1, "tab:red", ":", linewidth=0.9, transform=axes.get_xaxis_transform())


def map_axes(title: str, points: np.ndarray) -> Axes:
    """Axes for a map of these points: true to scale, unless the domain is too slender to see."""
    width, height = np.ptp(points, axis=0)
    axes = new_axes(title, "x", "y", float(np.clip(1.3 + 6 * height / width, 3, 7.5)))
    axes.set_aspect("equal" if 1 / 12 < height / width < 12 else "auto")
    return axes


def colour_limits(values: np.ndarray) -> tuple[float, float]:
    """The range of the values, without a narrow peak that would leave all else one colour.

    A uniform field gets a wider range, so that rounding does not show as a pattern.
    """
    low, middle, bulk, high = np.quantile(values, [0, 0.5, 0.98, 1]).tolist()
    if high - low <= 1e-8 * max(abs(low), abs(high)):
        return (low - 0.1 * abs(low), high + 0.1 * abs(high)) if high else (0.0, 1.0)
    return low, bulk if 0.02 * (high - low) < bulk - low < min(0.4 * (high - low), 10 * (middle - low)) else high


def paint(axes: Axes, surface: Surface, label: str | None) -> None:
    """Draw a surface with PyVista into the axes, with a colour bar if it has a label."""
    show_image(axes, surface, render(surface)[0])
    if label:
        add_colour_bar([axes], surface, label)


def show_image(axes: Axes, surface: Surface, image: np.ndarray) -> None:
    """Put a rendered frame of a surface into the axes."""
    axes.imshow(image, extent=surface.box, aspect=axes.get_aspect())
    frame_map(axes, surface)


def frame_map(axes: Axes, surface: Surface) -> None:
    """Make the axes span a surface."""
    axes.set(xlim=surface.box[:2], ylim=surface.box[2:])
    if max(map(abs, surface.box[:2])) >= 1e4:  # labels as long as a map's eastings would run into each other
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        axes.tick_params(axis="x", labelrotation=90)


def add_colour_bar(panels: list[Axes], surface: Surface, label: str) -> None:
    """One bar beside these axes. If the colours leave out a peak, it gives the peak's height."""
    scale = ScalarMappable((LogNorm if surface.is_log else Normalize)(*surface.limits), surface.colours)
    low, high = (end.reduce(surface.values, axis=None) for end in (np.fmin, np.fmax))
    top, end = (low, "min") if -low > high and surface.limits[0] == -surface.limits[1] else (high, "max")
    clipped = not surface.limits[0] <= top <= surface.limits[1]
    label += f", peak {about(top, None)}" if clipped else ""
    panels[0].figure.colorbar(scale, ax=panels, label=literal(label), extend=end if clipped else "neither")


def save(axes: Axes, path: Path) -> None:
    """Write the figure in the format that the path's ending names."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    for axis in (axis for one in figure.axes for axis in (one.xaxis, one.yaxis)):
        is_far = not 1e-4 <= np.abs(axis.get_view_interval()).max() < 1e6
        if is_far and isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useMathText(True)  # ×10⁷, and not 1e7
    with warnings.catch_warnings(action="ignore"):  # about letters in a title that the font lacks
        if path.suffix.lower() == ".png":
            _save_cropped(figure, path)
        else:
            figure.savefig(path, dpi=_DPI, bbox_inches="tight")


def _save_cropped(figure: Figure, path: Path) -> None:
    """Cutting the margins off the pixels takes one drawing, where Matplotlib's own way takes two."""
    figure.set_dpi(_DPI)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())
    inked = pixels.view(np.uint32)[..., 0] != 0xFFFFFFFF
    rows, columns = (np.flatnonzero(inked.any(axis=axis)) for axis in (1, 0))
    if inked[[0, -1]].any() or inked[:, [0, -1]].any():  # something reaches over the edge
        figure.savefig(path, dpi=_DPI, bbox_inches="tight")
        return
    kept = pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1, :3]
    padded = np.pad(kept, ((_MARGIN, _MARGIN), (_MARGIN, _MARGIN), (0, 0)), constant_values=255)
    Image.fromarray(padded).save(path, "PNG", compress_level=3, dpi=(_DPI, _DPI))


def rehearse() -> None:
    """Draw a small picture that nobody sees, so that fonts and OpenGL are loaded before a real one is due."""
    axes, corners = new_axes("t = 1", "x", "y"), np.array([[0.0, 0], [1, 0], [0, 1]])
    surface = Surface(corners, np.array([[0, 1, 2]]), corners[:, 0], "viridis", (0, 1))
    show_image(axes, surface, render(surface, 16)[0])
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.set(dpi=_DPI, layout_engine="none")
    FigureCanvasAgg(figure).draw()
