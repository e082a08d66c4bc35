"""Reference cells, and the polynomial maps that take them to the cells of a mesh."""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from popfem.elements.polynomials import bernstein


@dataclass(frozen=True)
class CellMap:
    """The Lagrange map of one order from a reference cell, with equispaced nodes in Basix's order.

    ``nodes`` arguments have the shape (cells, nodes per cell, dimension).
    """

    cell: str
    order: int

    @property
    def kind(self) -> Any:
        """The Basix cell type."""
        return basix.CellType[self.cell]

    @property
    def element(self) -> Any:
        """The Basix element."""
        return _lagrange(self.cell, self.order)

    @property
    def points(self) -> np.ndarray:
        """The reference coordinates of the nodes; the vertices come first."""
        return np.asarray(self.element.points)

    @property
    def corners(self) -> np.ndarray:
        """The reference coordinates of the vertices."""
        return np.asarray(basix.geometry(self.kind))

    @property
    def centre(self) -> np.ndarray:
        """The reference centroid, as an array of one point."""
        return self.corners.mean(axis=0, keepdims=True)

    @property
    def facets(self) -> np.ndarray:
        """The vertices of each facet."""
        return np.array(basix.topology(self.kind)[-2])

    def lattice(self, divisions: int) -> np.ndarray:
        """Equispaced reference points, the boundary included."""
        return np.asarray(basix.create_lattice(self.kind, divisions, basix.LatticeType.equispaced, True))

    def inner_points(self) -> np.ndarray:
        """The centroid, and a point a little way in from each vertex."""
        return np.vstack([self.centre, 0.9 * self.corners + 0.1 * self.centre])

    @property
    def halves(self) -> np.ndarray:
        """The vertices of the children that halve the cell in each direction: (children, vertices, dimension)."""
        corners = self.corners
        return np.array(
            [(corner + corners) / 2 for corner in corners] + [(1 - corners) / 2] * (self.cell == "triangle")
        )

    @property
    def at_halves(self) -> np.ndarray:
        """Each basis function at the vertices of those children: (children × vertices, functions)."""
        return basis_values(self.element, self.halves.reshape(-1, self.corners.shape[1]))

    def in_descendants(self, reference: np.ndarray, halvings: int) -> np.ndarray:
        """The same reference points in each cell that this many halvings make, in the coordinates of the first."""
        for _ in range(halvings):
            reference = CellMap(self.cell, 1).push_forward(self.halves, reference).reshape(-1, reference.shape[1])
        return reference

    def facets_under(self, children: np.ndarray) -> np.ndarray:
        """The cell's facet that each facet of each child lies on, or −1: (children, facets)."""
        middles = children[:, self.facets].mean(axis=2).reshape(-1, children.shape[-1])
        lies_on = basis_values(CellMap(self.cell, 1).element, middles)[:, self.facets].sum(axis=2) > 1 - 1e-12
        return np.where(lies_on.any(axis=1), lies_on.argmax(axis=1), -1).reshape(len(children), -1)

    def push_forward(self, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The same reference points in every cell: (cells, points, dimension)."""
        return _combined(basis_values(self.element, reference), nodes)

    def jacobians(self, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """dx/dX at the same reference points in every cell: (cells, points, dimension, dimension)."""
        slopes = self.element.tabulate(1, reference)[1:, :, :, 0]
        by_axis = _combined(slopes.reshape(-1, slopes.shape[-1]), nodes - nodes[:, :1])
        return np.moveaxis(by_axis.reshape(len(nodes), *slopes.shape[:2], nodes.shape[-1]), 1, -1)

    def determinants(self, nodes: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """det(dx/dX): (cells, points)."""
        return _determinant(self.jacobians(nodes, reference))

    def blended(self, nodes: np.ndarray) -> np.ndarray:
        """The nodes, with a curved triangle's inner ones placed so that elements keep their full order.

        A side's departure from its chord, λa λb q(λb − λa) in barycentric coordinates, is carried into the
        cell by that same polynomial. Gmsh's own placing costs up to one order from degree 4 on.
        """
        if self.cell != "triangle" or self.order < 3:
            return nodes
        barycentric = np.c_[1 - self.points.sum(axis=1), self.points]
        straight = barycentric @ nodes[:, :3]
        placed = straight.copy()
        for (a, b), on_side in zip(self.facets, self.element.entity_dofs[1], strict=True):
            first, second = barycentric[:, a], barycentric[:, b]
            modes = (first * second)[:, None] * np.vander(second - first, self.order - 1)
            placed += modes @ np.linalg.inv(modes[on_side]) @ (nodes - straight)[:, on_side]
        return np.where((barycentric > 1e-9).all(axis=1)[:, None], placed, nodes)

    def bernstein(self, points: np.ndarray) -> np.ndarray:
        """Bernstein's polynomials of this order at points, numbered like the nodes at which they peak."""
        peaks = np.rint(self.order * self.points)
        simplices = [[0, 1]] if self.cell == "triangle" else [[axis] for axis in range(points.shape[1])]
        return np.asarray(
            np.prod([bernstein(self.order, peaks[:, axes], points[:, axes]) for axes in simplices], axis=0)
        )

    def clamp(self, reference: np.ndarray) -> np.ndarray:
        """Reference points moved into the cell."""
        inside = np.clip(reference, 0, 1)
        return inside / np.maximum(inside.sum(axis=1, keepdims=True), 1) if self.cell == "triangle" else inside

    def pull_back(self, nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one point in each cell: its reference coordinates, and its distance outside the cell.

        Newton's method starts at the centroid and stays inside the cell, where the map is invertible.
        """
        points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
        reference = np.repeat(self.centre, len(points), axis=0)
        moving = np.arange(len(points))
        for _ in range(60):
            if len(moving) == 0:
                break
            # A hair inside the cell, since a map may be singular on its boundary.
            here = self.centre + (reference[moving] - self.centre) * (1 - 1e-14)
            mapped = np.einsum("kcn,cnd->cdk", self.element.tabulate(1, here)[..., 0], nodes[moving])
            jacobian = mapped[..., 1:].copy()
            jacobian[_determinant(jacobian) == 0] = np.eye(points.shape[1])
            step = np.linalg.solve(jacobian, (points[moving] - mapped[..., 0])[..., None])[..., 0]
            previous = reference[moving]
            reference[moving] = self.clamp(here + step)
            moving = moving[np.abs(reference[moving] - previous).max(axis=1) > 1e-13]
        reached = np.einsum("cn,cnd->cd", basis_values(self.element, reference), nodes)
        return reference, np.linalg.norm(reached - points, axis=1)


@functools.cache
def _lagrange(cell: str, order: int) -> Any:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], order, basix.LagrangeVariant.equispaced)


def _combined(weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """``weights @ nodes`` for every cell, as one product: NumPy is slow at many small ones."""
    cells, count, dimension = nodes.shape
    flat = nodes.reshape(cells, count * dimension) @ np.kron(weights.T, np.eye(dimension))
    return np.asarray(flat.reshape(cells, len(weights), dimension))


def bounds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest along a short second axis, over which NumPy's own reductions are slow."""
    columns = list(values.swapaxes(0, 1))
    return functools.reduce(np.minimum, columns), functools.reduce(np.maximum, columns)


def _determinant(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    return np.asarray(matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0])


def basis_values(element: Any, reference: np.ndarray) -> np.ndarray:
    """A scalar Basix element at reference points: (points, basis functions)."""
    if len(reference) == 0:
        return np.zeros((0, element.dim))
    return np.asarray(element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0])


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The signed area that two plane vectors span."""
    return np.asarray(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0])
