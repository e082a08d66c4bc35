"""A mesh as plain arrays on one rank: what the Gmsh scripts make, before it is distributed."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from popfem.meshes.reference import CellMap, bounds

_SAMPLES_AT_ONCE = 100_000


class TooCoarseError(Exception):
    """Halving this grid would not give the mesh that the case asks for."""


@dataclass
class Grid:
    """Nodes, cells and named groups.

    A facet is written as ``cell * facets per cell + local facet``. A large mesh is held as a coarse grid, whose
    cells the ranks halve ``halvings`` times once they are shared out.
    """

    cell_map: CellMap
    points: np.ndarray  # (nodes, dimension)
    cells: np.ndarray  # (cells, nodes per cell)
    cell_groups: dict[str, np.ndarray] = field(default_factory=dict)  # cells
    edge_groups: dict[str, np.ndarray] = field(default_factory=dict)  # facets
    warnings: list[str] = field(default_factory=list)
    halvings: int = 0
    simplified: bool = False  # whether its outlines are those of a map, simplified
    cut: dict[str, np.ndarray] = field(default_factory=dict)  # the cells that each place's outline passes through
    lines: dict[str, np.ndarray] = field(default_factory=dict)  # the inner facets of each barrier and zone, by its key
    shapes: dict[str, Any] = field(default_factory=dict)  # of the areas that formulas use, as the cells have them
    overlays: dict[object, Any] = field(default_factory=dict, init=False, repr=False)  # on rasters, once they are made

    @property
    def dimension(self) -> int:
        """1 or 2."""
        return int(self.points.shape[1])

    @property
    def nodes(self) -> np.ndarray:
        """The coordinates of each cell's nodes."""
        return np.asarray(self.points[self.cells])

    @property
    def tolerance(self) -> float:
        """Points closer than this are the same point."""
        return float(1e-9 * np.ptp(self.points, axis=0).max() + 1e-14 * np.abs(self.points).max())

    def samples(self) -> Iterator[np.ndarray]:
        """Points inside every cell of the halved mesh, a few cells of the grid at a time: (cells, points, dimension).

        The first point is the cell's middle.
        """
        cell_map = self.cell_map
        reference = cell_map.in_descendants(cell_map.inner_points(), self.halvings)
        reference = np.vstack([cell_map.centre, reference]) if self.halvings else reference
        for cells in np.array_split(self.cells, 1 + len(self.cells) * len(reference) // _SAMPLES_AT_ONCE):
            yield cell_map.push_forward(self.points[cells], reference)

    def facet_vertices(self, facets: np.ndarray) -> np.ndarray:
        """The node numbers at the ends of facets: (facets, dimension)."""
        cell, local = np.divmod(facets, len(self.cell_map.facets))
        return np.asarray(self.cells[cell[:, None], self.cell_map.facets[local]])

    def facet_nodes(self, facets: np.ndarray) -> np.ndarray:
        """The numbers of all nodes on each facet: the ends, then those between them in order."""
        cell, local = np.divmod(facets, len(self.cell_map.facets))
        return np.asarray(self.cells[cell[:, None], np.array(self.cell_map.element.entity_closure_dofs[-2])[local]])

    def nearest_vertex(self, point: np.ndarray) -> int:
        """The number of the vertex nearest to a point."""
        vertices = self.cells[:, : len(self.cell_map.corners)].ravel()
        return int(vertices[np.linalg.norm(self.points[vertices] - point, axis=1).argmin()])

    def along(self, facets: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """Points at these fractions of the way along each facet: (facets, fractions, dimension)."""
        cell, local = np.divmod(facets, len(self.cell_map.facets))
        found = np.empty((len(facets), len(fractions), self.dimension))
        for index, ends in enumerate(self.cell_map.corners[self.cell_map.facets]):
            reference = ends[0] + fractions[:, None] * (ends[-1] - ends[0])
            found[local == index] = self.cell_map.push_forward(self.points[self.cells[cell[local == index]]], reference)
        return found

    def _key(self, vertices: np.ndarray) -> np.ndarray:
        first, last = vertices[..., 0].astype(np.int64), vertices[..., -1].astype(np.int64)
        return np.asarray(np.minimum(first, last) * len(self.points) + np.maximum(first, last)).ravel()

    @functools.cached_property
    def _sorted_facets(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self._key(self.cells[:, self.cell_map.facets])
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    @functools.cached_property
    def boundary(self) -> np.ndarray:
        """The facets that belong to one cell only, in rising order."""
        keys, order = self._sorted_facets
        differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
        return np.sort(order[differs[:-1] & differs[1:]])

    @property
    def branches(self) -> bool:
        """Whether more than two cells meet at some facet, as they do where cells overlap."""
        keys = self._sorted_facets[0]
        return bool(np.any(keys[2:] == keys[:-2]))

    def find_facets(self, vertices: np.ndarray) -> np.ndarray:
        """The facets with these end nodes; those that no cell has are left out."""
        keys, order = self._sorted_facets
        wanted = self._key(vertices)
        position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.unique(order[position[keys[position] == wanted]])

    @functools.cached_property
    def inner(self) -> np.ndarray:
        """The facets between two cells, as each of those has them: (facets, 2)."""
        keys, order = self._sorted_facets
        return np.asarray(np.c_[order[:-1], order[1:]][keys[1:] == keys[:-1]])

    def facets_between(self, marks: np.ndarray) -> np.ndarray:
        """The facets whose two cells have different marks."""
        sides = marks[self.inner // len(self.cell_map.facets)]
        return np.asarray(self.inner[sides[:, 0] != sides[:, 1], 1])

    def pieces(self, vertices: np.ndarray) -> np.ndarray:
        """For cells or facets given by their vertices: a label that those joined to each other share."""
        # SciPy's connected_components would take longer to import than a whole check of a case takes.
        first, second, labels = (
            vertices[:, :-1].ravel(),
            vertices[:, 1:].ravel(),
            np.arange(vertices.max(initial=0) + 1),
        )
        while (apart := labels[first] != labels[second]).any():
            first, second = labels[first[apart]], labels[second[apart]]
            np.minimum.at(labels, np.maximum(first, second), np.minimum(first, second))
            while (labels != (followed := labels[labels])).any():
                labels = followed
        return np.asarray(labels[vertices[:, 0]])

    def unknowns(self, degree: int) -> int:
        """The number of unknowns of continuous elements of this degree, once the cells are halved."""
        cell_map, cells = self.cell_map, len(self.cells)
        along = degree * 2**self.halvings  # the unknowns of the halved cells lie as those of this degree do
        inner = {"interval": along - 1, "triangle": (along - 1) * (along - 2) // 2, "quadrilateral": (along - 1) ** 2}
        sides = (cells * len(cell_map.facets) + len(self.boundary)) // 2 if self.dimension == 2 else 0
        return int(
            len(np.unique(self.cells[:, : len(cell_map.corners)])) + sides * (along - 1) + cells * inner[cell_map.cell]
        )

    def areas(self) -> np.ndarray:
        """The area (or length) of each cell, by the midpoint rule."""
        reference_area = 0.5 if self.cell_map.cell == "triangle" else 1.0
        return reference_area * np.abs(self.cell_map.determinants(self.nodes, self.cell_map.centre)[:, 0])

    def tangled(self) -> np.ndarray:
        """The cells that are flat or folded over."""
        cell_map = self.cell_map
        affine = cell_map.order == 1 and cell_map.cell != "quadrilateral"
        # Just inside the cell: a quarter-point cell is singular on its boundary, and sound.
        samples = cell_map.centre if affine else 0.99 * cell_map.lattice(2 * cell_map.order) + 0.01 * cell_map.centre
        nodes = self.nodes
        determinants = cell_map.determinants(nodes, samples)
        determinants *= np.sign(determinants.mean(axis=1, keepdims=True))
        low, high = bounds(nodes)
        flat = 1e-13 * (high - low).prod(axis=1)
        return np.flatnonzero(~(determinants.min(axis=1) > flat))
