"""Curvilinear grids, which give the longitude and latitude of every pixel's centre."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from popfem.cases.rasters.grid import PixelGrid

_STEPS = 12  # of Newton's method, which takes three from the nearest centre


def _vectors(points: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(np.moveaxis(points, -1, 0))
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _triple(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    return np.asarray(np.vecdot(np.cross(first, second), third))


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvedGrid(PixelGrid):
    """Bilinear between the centres, and linear beyond the outer ones.

    The ``centres`` (rows, columns, 3) are unit vectors, for which neither a pole nor the 180th meridian is special.
    """

    centres: np.ndarray
    is_curved: ClassVar[bool] = True

    @classmethod
    def of_points(cls, points: np.ndarray, crs: Any) -> "CurvedGrid":
        """From longitudes and latitudes (rows, columns, 2). Those that are NaN are put in line with the others."""
        centres = _vectors(points)
        for lines in (centres, centres.swapaxes(0, 1)):
            for line in (line for line in lines if np.isnan(line).any()):
                if len(known := np.flatnonzero(~np.isnan(line[:, 0]))) > 1:
                    before = np.clip(np.searchsorted(known, places := np.arange(len(line))) - 1, 0, len(known) - 2)
                    low, high = known[before], known[before + 1]
                    line[:] = line[low] + ((places - low) / (high - low))[:, None] * (line[high] - line[low])
        centres /= np.linalg.norm(centres, axis=-1, keepdims=True)
        return cls(points.shape[1], points.shape[0], np.eye(2, 3), crs, centres=centres)

    @property
    def is_even(self) -> bool:
        return False

    @cached_property
    def is_periodic(self) -> bool:
        return False

    @property
    def is_sound(self) -> bool:
        """Whether nearly all its cells have an area, and the same side up. Over land a model's grid may fold."""
        corner = self.centres[:-1, :-1]
        turns = np.sign(_triple(self.centres[:-1, 1:] - corner, self.centres[1:, :-1] - corner, corner))
        return bool(abs(turns.mean()) > 0.9)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self.centres.reshape(-1, 3))

    def _surface(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vectors at pixel coordinates, and their slopes along the rows and down the columns."""
        first = np.clip(np.floor(np.nan_to_num(pixels) - 0.5), 0, [self.columns - 2, self.rows - 2]).astype(int)
        column, row = np.moveaxis(first, -1, 0)
        a, b, c, d = (self.centres[row + down, column + along] for down in (0, 1) for along in (0, 1))
        s, t = np.moveaxis(pixels - 0.5 - first, -1, 0)[..., None]
        inner_s, inner_t, twist = np.clip(s, 0, 1), np.clip(t, 0, 1), a - b - c + d
        along, down = b - a + inner_t * twist, c - a + inner_s * twist
        return a + s * along + t * down - inner_s * inner_t * twist, along, down

    def coordinates(self, pixels: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis(self._surface(np.asarray(pixels, dtype=float))[0], -1, 0)
        middle = np.arctan2(*self.centres[self.rows // 2, self.columns // 2, 1::-1])
        longitude = (np.arctan2(y, x) - middle + np.pi) % (2 * np.pi) + middle - np.pi
        return np.asarray(np.degrees(np.stack([longitude, np.arctan2(z, np.hypot(x, y))], axis=-1)))

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """By Newton's method, from the nearest centre. It is NaN on the far side of the Earth."""
        with np.errstate(all="ignore"):
            wanted = _vectors(points).reshape(-1, 3)
            row, column = np.divmod(self._tree.query(np.nan_to_num(wanted))[1], self.columns)
            found, waiting = np.c_[column, row] + 0.5, np.arange(len(wanted))
            for _ in range(_STEPS):
                (here, along, down), goal = self._surface(found[waiting]), wanted[waiting]
                step = (
                    np.c_[_triple(down, here, goal), _triple(here, along, goal)] / _triple(along, down, goal)[:, None]
                )
                found[waiting] += np.where(np.vecdot(here, goal)[:, None] > 0, step, np.nan)
                waiting = waiting[np.abs(step).max(axis=1, initial=0) > 1e-6]
        return found.reshape(np.shape(points))

    def is_torn(self, lattice: np.ndarray) -> bool:
        on_grid = ((lattice >= 0) & (lattice <= [self.columns, self.rows])).all(axis=-1)
        columns = np.where(on_grid, lattice[..., 0], np.nan)
        return any((np.abs(np.diff(columns, axis=axis)) > 0.75 * self.columns + 2).any() for axis in range(2))

    def is_like(self, other: PixelGrid) -> bool:
        return isinstance(other, CurvedGrid) and np.array_equal(self.centres, other.centres)
