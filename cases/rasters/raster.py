"""A raster as a function of the place in the mesh's plane, and of the time."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import shapely

from popfem.cases.projection import LONLAT, Projection, is_on_earth, transformed
from popfem.cases.rasters.frames import Frames
from popfem.cases.rasters.grid import areas_at
from popfem.cases.rasters.source import Source
from popfem.cases.rasters.tiles import Tiles
from popfem.runtime.errors import InputError, at_point

#: Grids that differ disagree about a coast by up to this many pixels, and a gap so narrow is filled anywhere.
NARROW_GAP = 3
_FAR = 2.0**30  # in pixels: where a point lies that cannot be projected
_AREA_KNOTS = 17
_PLAIN = Projection(None, None, 1.0, 1.0)

#: Values at fixed places, as a function of the time.
type Sampler = Callable[[float], np.ndarray]


class Raster:
    """Pixel coordinates are (column, row), as in ``PixelGrid``. It must be placed before it is sampled."""

    def __init__(self, name: str, source: Source, frames: Frames, moving: bool) -> None:
        self.name, self.source, self.frames = name, source, frames
        self.table, self.grid, self.tiles = source.table, source.grid, Tiles(source)
        #: Whether it changes during the run, and whether it does so within a pixel.
        self.varies, self.is_linear = moving and len(frames.times) > 1, self.table.interpolation == "linear"
        self.plane, self.centre = _PLAIN, np.zeros(2)
        #: The outline of a map, and the distance from it within which a gap may be wider by that much.
        self.coast: tuple[shapely.Geometry, float] | None = None
        self._longitude = 0.0  # of the domain's centre, as this raster writes it
        self._given: Callable[[np.ndarray], np.ndarray] = np.asarray

    def place(self, plane: Projection | None, centre: np.ndarray, given: Callable[[np.ndarray], np.ndarray]) -> None:
        """Lay it under the plane of a domain with this centre. ``given`` turns points into those of messages."""
        self.plane, self.centre, self._given = plane or _PLAIN, centre, given
        if self.grid.in_degrees:
            middle = self.grid.coordinates(np.array([self.grid.columns, self.grid.rows]) / 2)[0]
            self._longitude = _near(transformed(centre / self.plane.scale, self.plane.target, self._crs)[0], middle)
        if self.table.per == "pixel":
            self.tiles.areas = self._areas

    def _areas(self, rows: slice, columns: slice) -> np.ndarray:
        """Those of a window's pixels in the plane. Along a row of an even grid they hardly change."""
        every = np.r_[columns] + 0.5
        some = np.linspace(every[0], every[-1], min(len(every), _AREA_KNOTS)) if self.grid.is_even else every
        found = areas_at(self.to_plane, np.stack(np.meshgrid(some, np.r_[rows] + 0.5), axis=-1))
        return np.array([np.interp(every, some, row) for row in np.where(found > 0, found, np.inf)])

    @cached_property
    def _crs(self) -> object:
        """Its coordinate system as the plane knows it: the very object that the plane has, if they are the same."""
        crs, plane = self.grid.crs, self.plane
        if not (is_on_earth(crs) and plane.source):
            return plane.source
        return plane.target if crs == plane.target else crs

    @property
    def is_in_plane(self) -> bool:
        """Whether its pixels are equal parallelograms in the plane."""
        return self._crs is self.plane.target and self.grid.is_even

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        """The pixel coordinates of points (..., 2) of the plane."""
        own = np.array(transformed(points / self.plane.scale, self.plane.target, self._crs))
        with np.errstate(invalid="ignore"):
            if self.grid.in_degrees:
                own[..., 0] = _near(own[..., 0], self._longitude)
            return np.clip(np.nan_to_num(self.grid.pixels(own), nan=_FAR), -_FAR, _FAR)

    def to_plane(self, pixels: np.ndarray) -> np.ndarray:
        """The inverse of ``to_pixels``."""
        return self.plane.scale * transformed(self.grid.coordinates(pixels), self._crs, self.plane.target)

    @cached_property
    def pixel_size(self) -> float:
        """The side of a square as large as the pixel at the domain's centre, or else as the raster's nearest one."""
        pixel = self.to_pixels(self.centre)
        pixel = pixel if self.grid.is_periodic else np.clip(pixel, 0, [self.grid.columns - 1, self.grid.rows - 1])
        return math.sqrt(np.nan_to_num(areas_at(self.to_plane, pixel), nan=np.inf, posinf=np.inf))

    @cached_property
    def typical(self) -> float:
        """Its first value at the domain's centre, or 1 if it has none there."""
        columns, rows = np.floor(self.to_pixels(self.centre[None])).astype(int).T
        return float(np.nan_to_num(self.tiles.at(self.frames.around(0.0)[0][0], rows, columns)[0], nan=1))

    def at(self, points: np.ndarray, time: float | np.ndarray = 0.0) -> np.ndarray:
        """The values at points (..., 2), at times that broadcast with them. A wide gap is an InputError."""
        sampler, shape = self.sampler(self.to_pixels(points).reshape(-1, 2)), points.shape[:-1]
        if np.ndim(time) == 0 or not self.varies:
            return sampler(float(np.real(time)) if self.varies else 0.0).reshape(shape)
        times, which = np.unique(np.real(time), return_inverse=True)
        rows = np.array([sampler(one) for one in times]).reshape(len(times), math.prod(shape))
        return np.asarray(rows[which.reshape(np.shape(time)), np.arange(rows.shape[1]).reshape(shape)])

    def sampler(self, pixels: np.ndarray) -> Sampler:
        """The values at pixel coordinates (n, 2). It keeps those of the two frames last used."""
        if not self.is_linear:
            columns, rows = np.floor(pixels).astype(int).T
            return self._in_time(lambda frame: self.of_pixels(frame, rows, columns))
        corners, shares = self._between_centres(pixels)
        across, down = np.clip(shares, 0, 1).T
        weights = np.array([(1 - across) * (1 - down), across * (1 - down), (1 - across) * down, across * down])
        return self._in_time(lambda frame: (weights * corners(frame)).sum(axis=0))

    def slope_sampler(self, pixels: np.ndarray, axis: int) -> Sampler:
        """Like ``sampler``, for the slope along an axis of the plane, of the bilinear surface between the centres."""
        corners, shares = self._between_centres(pixels)
        across, down = np.clip(shares, 0, 1).T
        step = np.eye(2)[axis] * self.pixel_size / 100
        points = self.to_plane(pixels)
        rightward, downward = (self.to_pixels(points + step) - self.to_pixels(points - step)).T / (2 * step[axis])

        def slope(frame: int) -> np.ndarray:
            a, b, c, d = corners(frame)
            return np.asarray(
                rightward * ((b - a) * (1 - down) + (d - c) * down)
                + downward * ((c - a) * (1 - across) + (d - b) * across)
            )

        return self._in_time(slope)

    def _between_centres(self, pixels: np.ndarray) -> tuple[Callable[[int], np.ndarray], np.ndarray]:
        """The values (4, n) of a frame at the centres round each point, and the point's place between them."""
        counts = np.array([self.grid.columns, self.grid.rows])
        on_raster = (pixels >= 0) & (pixels <= counts) & [not self.grid.is_periodic, True]
        first = np.floor(pixels - 0.5).astype(int)
        first = np.where(on_raster, np.clip(first, 0, np.maximum(counts - 2, 0)), first)
        (left, top), (right, bottom) = first.T, np.where(on_raster, np.minimum(first + 1, counts - 1), first + 1).T
        rows, columns = np.r_[top, top, bottom, bottom], np.r_[left, right, left, right]
        return lambda frame: self.of_pixels(frame, rows, columns).reshape(4, -1), pixels - 0.5 - first

    def _in_time(self, of_frame: Callable[[int], np.ndarray]) -> Sampler:
        kept = lru_cache(2)(of_frame)

        def sample(time: float) -> np.ndarray:
            (frame, weight), *later = self.frames.around(time if self.varies else 0.0)
            return weight * kept(frame) + later[0][1] * kept(later[0][0]) if later else kept(frame)

        return sample

    def of_pixels(self, frame: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values of whole pixels (n,), with gaps filled. One that is too wide is an InputError."""
        values = self.tiles.at(frame, rows, columns, filled=False)
        if not np.isnan(values).any():
            return values
        if self.table.missing is not None and self.tiles.kept is None:
            return np.nan_to_num(values, nan=self.table.missing)
        gaps = np.flatnonzero(np.isnan(self.tiles.fill(frame, rows, columns, values, self.tiles.reach)))
        if len(gaps) and self.coast:
            outline, width = self.coast
            points = shapely.points(self.to_plane(np.c_[columns[gaps], rows[gaps]] + 0.5))
            near = gaps[shapely.dwithin(outline, points, width + self.pixel_size)]
            reach = self.tiles.reach + width / self.pixel_size
            values[near] = self.tiles.fill(frame, rows[near], columns[near], values[near], reach)
        if (gaps := np.isnan(values)).any():
            if self.table.missing is None:
                raise InputError(self._about_gap(frame, int(rows[gaps][0]), int(columns[gaps][0])))
            values[gaps] = self.table.missing
        return values

    def _about_gap(self, frame: int, row: int, column: int) -> str:
        grid, name, key = self.grid, self.table.file.name, f"raster.{self.name}"
        place = self._given(self.to_plane(np.array([column, row]) + 0.5))
        near = f" near {at_point(place)}" if np.isfinite(place).all() else ""
        if 0 <= row < grid.rows and (grid.is_periodic or 0 <= column < grid.columns):
            when = f" on {self.source.dates.stamps[frame]}" if self.source.dates else ""
            return (
                f"{key}: {name} has no value{near}{when}, nor within {self.tiles.reach:.0f} pixels of it. Set "
                f"{key}.missing to the value that holds in its gaps, or leave that place out of the domain."
            )
        return (
            f"{key}: {name} does not cover the domain{near}. {self.coverage()} Check {key}.crs; or use a larger "
            f"raster, or set {key}.missing to the value that holds beyond it."
        )

    def coverage(self) -> str:
        """A sentence that says what it covers, in its own coordinates."""
        corners = self.grid.coordinates(
            np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * [self.grid.columns, self.grid.rows]
        )
        low, high = at_point(corners.min(axis=0)), at_point(corners.max(axis=0))
        return f"In its own coordinates the raster reaches from {low} to {high}."

    @property
    def is_turned(self) -> bool:
        """Whether the parts of a vector that it holds lie along other axes than those of the plane."""
        return bool(self.source.by_compass and self.plane.source) or self._crs is not self.plane.target

    def axes(self, points: np.ndarray) -> np.ndarray:
        """At points (n, 2): the matrices (n, 2, 2) that turn the parts of a vector that it holds into the plane's.

        Those parts are eastward and northward if it says so, and else lie along the axes of its grid. A unit of either
        is a unit of length in the plane.
        """
        if self.grid.is_curved and not self.source.by_compass:
            pixels = self.to_pixels(points)
            columns = np.stack(
                [self.to_plane(pixels + step) - self.to_plane(pixels - step) for step in np.eye(2) / 2], -1
            )
            columns[..., 1] *= np.sign(np.linalg.det(columns))[:, None]  # its rows may have been reversed
        else:
            crs = LONLAT if self.source.by_compass and self.plane.source else self._crs
            own = transformed(points / self.plane.scale, self.plane.target, crs)
            step = 1e-4 if crs is LONLAT or self.grid.in_degrees else 10.0  # about ten metres
            ahead = [transformed(own + step * unit, crs, self.plane.target) for unit in np.eye(2)]
            columns = np.stack(ahead, axis=-1) - points[..., None] / self.plane.scale
        return np.asarray(columns / np.linalg.norm(columns, axis=1, keepdims=True))


def _near[T: (float, np.ndarray)](longitude: T, middle: float) -> T:
    """The same meridian, written within half a turn of another."""
    return (longitude - middle + 180) % 360 + middle - 180
