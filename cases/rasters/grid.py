"""Where a raster's pixels lie in its own coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

#: Centres that are this share of a pixel from even spacing are evenly spaced, and were rounded when they were saved.
_ROUNDING = 0.02


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """Pixel coordinates are (column, row), and the first pixel reaches from (0, 0) to (1, 1).

    ``affine`` (2, 3) takes them, with a 1 appended, to the raster's x and y. Along an unevenly spaced axis, they
    first go through its ``edges``. ``crs`` is a pyproj CRS, or None for plain coordinates.
    """

    columns: int
    rows: int
    affine: np.ndarray
    crs: Any = None
    edges: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    is_curved: ClassVar[bool] = False

    @classmethod
    def of_centres(cls, x: np.ndarray, y: np.ndarray, crs: Any) -> "PixelGrid":
        """The grid whose pixels have these centres, which rise or fall along each axis."""
        affine, edges = np.zeros((2, 3)), list[np.ndarray | None]()
        for axis, centres in enumerate((x, y)):
            step = (centres[-1] - centres[0]) / (len(centres) - 1)
            origin = centres[0] - step / 2
            affine[axis, [axis, 2]] = step, origin
            inner = (centres - origin) / step
            if np.abs(inner - 0.5 - np.arange(len(inner))).max() < _ROUNDING:
                edges.append(None)
            else:
                middles = (inner[1:] + inner[:-1]) / 2
                edges.append(np.r_[2 * inner[0] - middles[0], middles, 2 * inner[-1] - middles[-1]])
        return cls(len(x), len(y), affine, crs, (edges[0], edges[1]))

    @property
    def is_even(self) -> bool:
        """Whether all pixels have the same size in the raster's coordinates."""
        return all(edges is None for edges in self.edges)

    @property
    def in_degrees(self) -> bool:
        """Whether x and y are longitude and latitude."""
        return bool(self.crs and self.crs.is_geographic)

    @cached_property
    def is_periodic(self) -> bool:
        """Whether its columns go right round the Earth, so that the first follows the last."""
        step = abs(self.affine[0, 0])
        return self.in_degrees and abs(step * self.columns - 360) < step / 4

    def coordinates(self, pixels: np.ndarray) -> np.ndarray:
        """The raster's x and y at pixel coordinates (..., 2)."""
        pixels = self._through_edges(pixels, inverse=False)
        points = pixels @ self.affine[:, :2].T + self.affine[:, 2]
        if self.in_degrees:  # a pixel that is centred on a pole ends there
            points[..., 1] = np.clip(points[..., 1], -90, 90)
        return np.asarray(points)

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """The inverse of ``coordinates``."""
        return self._through_edges((points - self.affine[:, 2]) @ np.linalg.inv(self.affine[:, :2]).T, inverse=True)

    def _through_edges(self, pixels: np.ndarray, inverse: bool) -> np.ndarray:
        pixels = np.array(pixels, dtype=float, copy=None if self.is_even else True)
        for axis, edges in enumerate(self.edges):
            if edges is not None:
                start, end = (edges, np.arange(len(edges))) if inverse else (np.arange(len(edges)), edges)
                given = pixels[..., axis]
                pixels[..., axis] = np.interp(given, start, end) + given - np.clip(given, start[0], start[-1])
        return pixels

    def is_torn(self, lattice: np.ndarray) -> bool:
        """Whether the pixel coordinates (n, n, 2) of evenly spaced points jump across a seam that is not joined."""
        return False

    def is_like(self, other: "PixelGrid") -> bool:
        """Whether each pixel of the other grid is a whole block of this one's, so that their sides coincide."""
        if self is other:
            return True
        if not (self.is_even and other.is_even and self.crs == other.crs):
            return False
        corners = self.pixels(other.coordinates(np.array([[0, 0], [1, 0], [0, 1], [other.columns, other.rows]])))
        return bool(np.abs(corners - np.rint(corners)).max() < 1e-3)


def areas_at(to_plane: Callable[[np.ndarray], np.ndarray], pixels: np.ndarray) -> np.ndarray:
    """The area in a plane of a pixel that is centred on each of these pixel coordinates (..., 2)."""
    with np.errstate(invalid="ignore"):
        across, down = (to_plane(pixels + step) - to_plane(pixels - step) for step in np.eye(2) / 2)
        return np.asarray(np.abs(across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0]))
