"""PyVista's part of a picture: a surface seen from above, as pixels.

It finds once which triangle each pixel shows. Every frame is then a matter of interpolating other values.
"""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from popfem.results import painters
from popfem.runtime.errors import RenderingError

_DARK = 0.1  # of a colour map: what looks like nothing
_DEPTH = 1e-4  # of a logarithmic scale


@dataclass(frozen=True)
class Surface:
    """Triangles with a value at each point (or a row of them for each frame), and the range of values that the
    colour map spans.
    """

    points: np.ndarray
    triangles: np.ndarray
    values: np.ndarray
    colours: str
    limits: tuple[float, float]
    is_log: bool = False

    def legible(self) -> "Surface":
        """On a logarithmic scale, if nine tenths of every frame would be dark and that would light twice as much."""
        (low, high), sides = self.limits, np.diff(self.points[self.triangles], axis=1)
        areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
        samples = np.atleast_2d(self.values)[:, self.triangles[:, 0]]
        linear, log = (((samples > level * high) @ areas).max() for level in (_DARK, _DEPTH ** (1 - _DARK)))
        is_dark = abs(low) < _DARK * high and linear < 0.1 * areas.sum() and log > 2 * linear
        return replace(self, limits=(_DEPTH * high, high), is_log=True) if is_dark else self

    @cached_property
    def box(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top."""
        x, y = self.points.T
        return x.min(), x.max(), y.min(), y.max()

    def size(self, longer: int) -> tuple[int, int]:
        """The width and the height of an image of it that has so many pixels on its longer side."""
        extent = np.diff(self.box)[::2]
        width, height = np.maximum(np.rint(longer * extent / extent.max()), longer // 2).astype(int).tolist()
        return width, height


class Raster:
    """The pixels of an image of this width and height that exactly covers ``surface.box``. Its first row is the top."""

    def __init__(self, surface: Surface, size: tuple[int, int]) -> None:
        left, right, bottom, top = surface.box
        # VTK draws in single precision, so it is given pixels, not the case's units.
        points = (surface.points - (left, bottom)) / (right - left, top - bottom) * size
        shown = painters.call("raster.triangles_shown", points, surface.triangles, size)
        #: Which pixels lie on the surface.
        self.covered = shown >= 0
        rows, columns = np.nonzero(self.covered)
        self._surface, self._corners = surface, [corner[shown[self.covered]] for corner in surface.triangles.T]
        (x0, x1, x2), (y0, y1, y2) = (axis.astype(np.float32)[self._corners] for axis in points.T)
        x, y = columns.astype(np.float32) + 0.5 - x0, size[1] - 0.5 - rows.astype(np.float32) - y0
        x1, x2, y1, y2 = x1 - x0, x2 - x0, y1 - y0, y2 - y0
        area = np.where((area := x1 * y2 - x2 * y1) == 0, np.inf, area)
        self._weights = np.clip([(x * y2 - x2 * y) / area, (x1 * y - x * y1) / area], 0, 1)

    def shades(self, count: int) -> Iterator[np.ndarray]:
        """For each frame, the number of the colour of each covered pixel, when the limits span so many.

        A value that is not a number has the number ``count``.
        """
        surface = self._surface
        low, high = np.log(surface.limits) if surface.is_log else surface.limits
        for given in np.atleast_2d(surface.values):
            values = np.log(np.maximum(given, surface.limits[0] / 10)) if surface.is_log else given
            first, second, third = ((values - low) * (count / (high - low))).astype(np.float32)[self._corners]
            shades = first + self._weights[0] * (second - first) + self._weights[1] * (third - first)
            yield np.nan_to_num(np.clip(shades, 0, count - 1), nan=count).astype(np.uint16)


def palette(colours: str, count: int) -> np.ndarray:
    """So many RGB colours of a colour map, and then the grey of what is not a number."""
    from matplotlib import colormaps

    shades = colormaps[colours]((np.arange(count) + 0.5) / count, bytes=True)[:, :3]
    return np.r_[shades, np.full((1, 3), 200, np.uint8)]


def render(surface: Surface, pixels: int = 1000) -> np.ndarray:
    """For each frame, an RGB image that exactly covers ``surface.box`` and has this many pixels on its longer side."""
    raster, colours = Raster(surface, surface.size(pixels)), palette(surface.colours, 256)
    images = np.full((len(np.atleast_2d(surface.values)), *raster.covered.shape, 3), 255, dtype=np.uint8)
    for image, shades in zip(images, raster.shades(256), strict=True):
        image[raster.covered] = colours[shades]
    return images


def triangles_shown(points: np.ndarray, triangles: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The triangle at the centre of each pixel, or −1. Each is drawn in a colour that spells its number."""
    # conda-forge's EGL does not look for its own Mesa, so a system without drivers could not draw.
    if (drivers := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", str(drivers))
    import pyvista

    mesh = pyvista.PolyData.from_regular_faces(np.pad(points, ((0, 0), (0, 1))), triangles)
    mesh.cell_data["number"] = np.arange(1, len(triangles) + 1, dtype="<u4").view(np.uint8).reshape(-1, 4)[:, :3].copy()
    plotter = pyvista.Plotter(off_screen=True, window_size=list(size), lighting="none")
    plotter.disable_anti_aliasing()
    plotter.set_background("black")
    plotter.add_mesh(mesh, scalars="number", preference="cell", rgb=True, lighting=False, show_scalar_bar=False)
    plotter.enable_parallel_projection()
    plotter.view_xy()
    plotter.camera.parallel_scale = size[1] / 2
    red, green, blue = np.moveaxis(plotter.screenshot(return_img=True), -1, 0).astype(np.int32)
    plotter.close()
    if not 0 <= (shown := red + (green << 8) + (blue << 16) - 1).max() < len(triangles):
        raise RenderingError(painters.CANNOT_RENDER)
    return np.asarray(shown)
