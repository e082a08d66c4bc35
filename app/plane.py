"""Between the points of a case's text and those of the map on the page."""

import math
from typing import Any

import numpy as np

from popfem.cases.projection import Projection


class Plane:
    """That of the last sound state of a case, so that a place can be dragged back from where it is a mistake."""

    def __init__(self, dimension: int = 0, of_map: tuple[dict[str, Any], str] | None = None) -> None:
        """A map gives its described projection, and the case's ``mesh.points``."""
        self.dimension, self._given_as = dimension, of_map[1] if of_map else "plane"
        self._projection = Projection.of(of_map[0]) if of_map else Projection(None, None, 1.0, 1.0)

    def to_plane(self, points: np.ndarray) -> np.ndarray:
        """Points (n, dimension) as the case gives them, on the map."""
        return self._projection.to_plane(points, self._given_as)

    def as_given(self, points: Any, step: float) -> Any:
        """The inverse, as lists, with only the digits that tell places ``step`` apart."""
        given, beside = (self._projection.from_plane(np.add(points, shift), self._given_as) for shift in (0, step))
        digits = -math.floor(math.log10(np.abs(beside - given).max()))
        return (given.round(digits) + 0.0 if digits > 0 else given.round(digits).astype(int)).tolist()
