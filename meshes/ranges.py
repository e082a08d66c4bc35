"""The part of a mesh where a function is at least some level: its size, and points on its border.

Each cell that the border may cross is cut into small simplices, on which the function is taken to be linear.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from popfem.meshes.domain import Domain
from popfem.meshes.reference import CellMap, bounds, cross

#: A function's values less the level, (cells, points), given reference points and the numbers of some cells.
type Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]

_BULGE = 0.2  # of the spread of a cell's samples: how far the function may go beyond them


@dataclass(frozen=True)
class Range:
    """This rank's part of a range. Its border runs from the points ``inner`` to the nearby points ``outer``.

    It lies at the ``shares`` of the way between them, in the ``cells``.
    """

    size: float
    inner: np.ndarray
    outer: np.ndarray
    shares: np.ndarray
    cells: np.ndarray

    @property
    def border(self) -> np.ndarray:
        """Points on the border, (points, dimension)."""
        return np.asarray(self.inner + self.shares[:, None] * (self.outer - self.inner))


@cache
def _simplices(cell: str, divisions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A lattice on the reference cell, and the numbers of the points of its simplices and of its edges."""
    points = CellMap(cell, 1).lattice(divisions)
    number = {tuple(index): at for at, index in enumerate(np.rint(points * divisions).astype(int).tolist())}
    shapes = [[(0,), (1,)]] if points.shape[1] == 1 else [[(0, 0), (1, 0), (0, 1)], [(1, 0), (0, 1), (1, 1)]]
    corners = ([tuple(np.add(index, step).tolist()) for step in shape] for index in number for shape in shapes)
    simplices = np.array([[number[one] for one in each] for each in corners if all(one in number for one in each)])
    edges = np.stack([simplices, np.roll(simplices, 1, axis=1)], axis=-1).reshape(-1, 2)
    return points, simplices, np.unique(np.sort(edges, axis=1), axis=0)


def range_of(
    domain: Domain, areas: np.ndarray, samples: np.ndarray, excess: Excess, divisions: int, is_rough: bool
) -> Range:
    """Where the excess is not negative, given the cells' ``areas`` and some ``samples`` of it in each.

    A cell on the border is cut so many times along each side. If the excess ``is_rough``, it jumps from pixel to pixel,
    and its size at two points does not tell where between them. A simplex then counts by the share of its corners.
    """
    low, high = bounds(samples)
    near = (low - _BULGE * (high - low) < 0) & (high + _BULGE * (high - low) >= 0)
    cells, (reference, simplices, edges) = np.flatnonzero(near), _simplices(domain.cell_map.cell, divisions)
    whole = float(areas[~near & (low >= 0)].sum())
    if not len(cells):
        nowhere = np.zeros((0, domain.dimension))
        return Range(whole, nowhere, nowhere, np.zeros(0), cells)
    values, points = excess(reference, cells), domain.cell_map.push_forward(domain.nodes[cells], reference)
    sides = points[:, simplices[:, 1:]] - points[:, simplices[:, :1]]
    sizes = np.abs(sides[..., 0, 0] if domain.dimension == 1 else cross(sides[..., 0, :], sides[..., 1, :]))
    corners = values[:, simplices]
    above = (corners >= 0).mean(axis=-1) if is_rough else _shares_above(np.sort(corners, axis=-1))
    covered = (sizes * above).sum(axis=1) / sizes.sum(axis=1)
    inside = values[:, edges] >= 0
    cell, edge = np.nonzero(inside[..., 0] != inside[..., 1])
    inner, outer = np.where(inside[cell, edge, :1], edges[edge], edges[edge, ::-1]).T
    shares = values[cell, inner] / (values[cell, inner] - values[cell, outer])
    return Range(whole + float(covered @ areas[cells]), points[cell, inner], points[cell, outer], shares, cells[cell])


def _shares_above(corners: np.ndarray) -> np.ndarray:
    """The share of each simplex where a linear function is not negative, given its rising values at the corners."""
    low, high = corners[..., 0], corners[..., -1]
    with np.errstate(all="ignore"):
        share = high / (high - low)
        if corners.shape[-1] == 3:
            middle = corners[..., 1]
            share = np.where(middle < 0, share * high / (high - middle), 1 - (1 - share) * low / (low - middle))
    return np.asarray(np.where(low >= 0, 1.0, np.where(high < 0, 0.0, share)))
