"""Straight-sided cells, as images of the coordinates η in [−1, 1]^d.

A quadrilateral is the bilinear image of the square. A triangle is the same map with its last vertex taken twice,
which on the standard triangle gives the collapsed coordinates η₁ = 2(1 + ξ₁)/(1 − ξ₂) − 1, η₂ = ξ₂.
"""

import numpy as np
from numpy.typing import ArrayLike

from popfem.elements.errors import ElementError
from popfem.runtime.errors import at_point

STANDARD_INTERVAL = (-1, 1)
STANDARD_TRIANGLE = ((-1, -1), (1, -1), (-1, 1))
STANDARD_SQUARE = ((-1, -1), (1, -1), (1, 1), (-1, 1))

_SHAPES = {(2, 1): "interval", (3, 2): "triangle", (4, 2): "quadrilateral"}
_SLACK = 1e-12  # of the cell's size: thinner is degenerate, and nearer is inside
_NEWTON_STEPS = 60  # a few suffice, except beside a nearly straight corner, where each step only halves the error


class Cell:
    """An interval, triangle or convex quadrilateral. Arrays of points have the coordinate as their first axis."""

    def __init__(self, vertices: ArrayLike) -> None:
        self.vertices = _as_vertices(vertices)
        self.shape = _SHAPES[self.vertices.shape]
        self.dimension: int = self.vertices.shape[1]
        self._size = float(np.ptp(self.vertices, axis=0).max())
        self._rounding = 4 * float(np.spacing(np.abs(self.vertices).max()))
        self._sides = np.roll(self.vertices, -1, axis=0) - self.vertices
        self._check_ends() if self.dimension == 1 else self._check_corners()

    def place(self, eta: np.ndarray) -> np.ndarray:
        """The points x(η)."""
        return (self.vertices[0] + self._offset(eta).T).T

    def jacobian(self, eta: np.ndarray) -> np.ndarray:
        """∂x_i/∂η_j as [..., i, j]. On a triangle its determinant holds the factor (1 − η₂)/2."""
        if self.dimension == 1:
            return np.full((*eta.shape[1:], 1, 1), self._sides[0] / 2)
        along, across, twist = self._spans()
        s, t = (1 + eta[..., None]) / 2
        return np.stack([along + t * twist, across + s * twist], axis=-1) / 2

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The coordinates η of points [d, n] in the cell. At a triangle's last vertex any η₁ will do."""
        self._require_inside(points)
        offset = points - self.vertices[0][:, None]
        if self.shape == "interval":
            eta = 2 * offset / self._sides[0] - 1
        elif self.shape == "triangle":
            s, t = np.linalg.solve(np.transpose(self._spans()[:2]), offset)
            eta = 2 * np.array([np.divide(s, 1 - t, out=np.zeros_like(s), where=t < 1), t]) - 1
        else:
            eta = np.zeros_like(offset)
            for _ in range(_NEWTON_STEPS):
                step = np.linalg.solve(self.jacobian(eta), (offset - self._offset(eta)).T[..., None])[..., 0].T
                eta += step
                if np.all(np.abs(step) < 1e-14):
                    break
        return np.clip(eta, -1, 1)

    def _spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vectors a, b, c of x = x₀ + a s + b t + c s t, where (s, t) = (1 + η)/2."""
        first, second, third, last = self.vertices[[0, 1, 2, -1]]
        return second - first, last - first, (third - last) - (second - first)

    def _offset(self, eta: np.ndarray) -> np.ndarray:
        """x(η) − x₀, which keeps its digits when a small cell lies far from the origin."""
        if self.dimension == 1:
            return self._sides[0, 0] * (1 + eta) / 2
        along, across, twist = self._spans()
        s, t = (1 + eta[..., None]) / 2
        return np.moveaxis(along * s + across * t + twist * s * t, -1, 0)

    def _require_inside(self, points: np.ndarray) -> None:
        inward = self._sides if self.dimension == 1 else self._sides[:, ::-1] * [-1, 1]
        inward = inward / np.linalg.norm(inward, axis=1, keepdims=True)
        depths = np.einsum("vd,vdn->vn", inward, points - self.vertices[..., None])
        inside = np.all(depths >= -(_SLACK * self._size + self._rounding), axis=0)
        if not inside.all():
            raise ElementError(
                f"The point {at_point(points[:, np.argmin(inside)])} is outside {self._name()}. Give points in it."
            )

    def _check_ends(self) -> None:
        if self._size <= self._rounding:
            raise ElementError(f"{self._name().capitalize()} is degenerate: it has no length. Give two distinct ends.")
        if self._sides[0, 0] < 0:
            raise ElementError(f"{self._name().capitalize()} runs backwards. Give its left end first.")

    def _check_corners(self) -> None:
        name = self._name().capitalize()
        arriving = np.roll(self._sides, 1, axis=0)
        turns = arriving[:, 0] * self._sides[:, 1] - arriving[:, 1] * self._sides[:, 0]
        flat = np.abs(turns) <= self._size * (_SLACK * self._size + self._rounding)
        if flat.any():
            raise ElementError(
                f"{name} is degenerate: the vertex {at_point(self.vertices[np.argmax(flat)])} is in line with its "
                "neighbours, or on one of them. Move it or leave it out."
            )
        if np.all(turns < 0):
            raise ElementError(f"{name} is clockwise. List its vertices anticlockwise.")
        if np.sum(turns < 0) == 2:
            raise ElementError(f"{name} is not convex: two sides cross. List its vertices anticlockwise around it.")
        if np.any(turns < 0):
            dent = self.vertices[np.argmin(turns * np.sign(turns.sum()))]
            raise ElementError(f"{name} is not convex at {at_point(dent)}. Cut it there into two triangles.")

    def _name(self) -> str:
        return f"the {self.shape} {', '.join(map(at_point, self.vertices))}"


def _as_vertices(vertices: ArrayLike) -> np.ndarray:
    try:
        array = np.array(vertices, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    array = array[:, None] if array.ndim == 1 else array
    if array.shape not in _SHAPES or not np.isfinite(array).all():
        raise ElementError(
            f"{vertices!r} are not the vertices of a cell. Give two finite numbers for an interval, "
            "or three or four (x, y) pairs, anticlockwise."
        )
    array.flags.writeable = False
    return array
