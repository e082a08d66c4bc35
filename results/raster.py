"""PyVista's part of a picture: a coloured surface seen from above, as pixels.

It runs in a child process, because VTK without an OpenGL library crashes rather than raises.
"""

import atexit
from dataclasses import dataclass

import numpy as np

from popfem.runtime.child import Child
from popfem.runtime.errors import RenderingError

_RENDERER = Child()  # kept, as starting VTK takes ten times longer than a picture
atexit.register(_RENDERER.close)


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

    @property
    def box(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top."""
        (left, bottom), (right, top) = self.points.min(axis=0), self.points.max(axis=0)
        return left, right, bottom, top


def render(surface: Surface, pixels: int = 1400) -> np.ndarray:
    """For each frame, an RGB image that exactly covers ``surface.box`` and has this many pixels on its longer side."""
    if (images := _RENDERER(_rendered, surface, pixels)) is None:
        raise RenderingError("PyVista cannot render here. On Debian or Ubuntu run `sudo apt-get install libosmesa6`.")
    return images


def _rendered(surface: Surface, longer: int) -> np.ndarray | None:
    """None if the images come out blank."""
    import pyvista

    extent = np.ptp(surface.points, axis=0)
    pixels = np.maximum(np.rint(longer * extent / extent.max()), longer // 2).astype(int)
    # VTK draws in single precision, so it is given pixels and values from 0 to 1, not the case's units.
    points = (surface.points - surface.points.min(axis=0)) / extent * pixels
    low, high = surface.limits
    mesh = pyvista.PolyData.from_regular_faces(np.pad(points, ((0, 0), (0, 1))), surface.triangles)
    plotter = pyvista.Plotter(off_screen=True, window_size=pixels.tolist())
    plotter.set_background("white")
    frames = (np.atleast_2d(surface.values) - low) / (high - low)
    mesh["shade"] = frames[0].copy()
    plotter.add_mesh(mesh, scalars="shade", cmap=surface.colours, clim=(0, 1), lighting=False, show_scalar_bar=False)
    plotter.enable_parallel_projection()
    plotter.view_xy()
    plotter.camera.parallel_scale = pixels[1] / 2
    images = []
    for frame in frames:
        mesh["shade"][:] = frame
        plotter.render()
        images.append(plotter.screenshot(return_img=True))
    plotter.close()
    return np.array(images) if (images[0] < 250).any() else None
