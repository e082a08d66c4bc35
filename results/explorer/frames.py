"""What a command hands to the report's explorer."""

from dataclasses import dataclass, field

import numpy as np

from popfem.cases.base import Case
from popfem.results.explorer.places import HabitatMap

MOST_TIMES = 101
LEADING = ("plan", "sensitivity")  # the maps that answer the question that was put, and so come first


@dataclass(frozen=True, eq=False)
class Frame:
    """One map or graph, as values at the same reference points of every cell. It holds plain arrays, and pickles.

    Frames with the same ``subject`` make one entry of the explorer's menu, and their order is that of its slider.
    They may lie on different meshes.
    """

    subject: str  # such as a species
    name: str  # beside the slider, such as "t = 2" or "growth = 0.5"
    reference: np.ndarray  # (lattice points, dimension): an equispaced lattice on an interval, triangle or square
    points: np.ndarray  # (cells, lattice points, dimension)
    values: np.ndarray  # (cells, lattice points)
    quantity: str = "density"
    axes: tuple[str, ...] = ("x", "y")
    to_scale: bool = True  # whether the two axes of a map are in one unit
    borders: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 2)))  # (lines, points, dimension)
    habitats: HabitatMap | None = None  # the first frame of a run has those of all


def graph_frame(subject: str, name: str, x: np.ndarray, values: np.ndarray, quantity: str, axis: str) -> Frame:
    """A curve through values at rising x, both (points,); or both (cells, points), if it may jump between cells."""
    x, values = np.atleast_2d(x, values)
    return Frame(subject, name, np.linspace(0, 1, x.shape[1])[:, None], x[..., None], values, quantity, (axis,))


def curve_of(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """In one dimension: x in rising order, cell by cell, and the values there."""
    cells, inner = np.argsort(frame.points.mean(axis=1)[:, 0]), np.argsort(frame.reference[:, 0])
    return frame.points[cells][:, inner].ravel(), frame.values[cells][:, inner].ravel()


def evenly[T](items: list[T], most: int) -> list[T]:
    """At most this many of the items, evenly spread, the last among them."""
    return [items[i] for i in np.unique(np.linspace(len(items) - 1, 0, min(most, len(items))).round().astype(int))]


def moment(case: Case, time: float) -> str:
    """The name of a saved time on the slider."""
    return case.units.moment(f"{time:.6g}") if case.time or case.seasons else "steady state"
