"""One spectral/hp element: a cell, a basis and a grid of quadrature points."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from popfem.elements import numbering
from popfem.elements.bases import lobatto_nodes, make_basis
from popfem.elements.cells import Cell
from popfem.elements.errors import ElementError, require_choice, require_count
from popfem.elements.factorisation import Factorisation
from popfem.elements.polynomials import differentiation_matrix
from popfem.elements.rules import quadrature

type Field = Callable[..., ArrayLike] | ArrayLike  # f(x, y), f(x) on an interval, or its samples at the points


class Element:
    """Polynomials of one degree on a straight-sided interval, triangle or quadrilateral, vertices anticlockwise.

    ``basis`` is "modal", "orthogonal" or "nodal". ``points`` is Q, the number of quadrature points a direction; the
    default, degree + 2, makes the mass matrix exact. They are Lobatto points, except towards a triangle's last vertex,
    where they are the Radau points of ``radau``: "jacobi" absorbs the factor (1 − η₂)/2, and "legendre" does not.

    Samples have the shape of ``weights``, [Q] or [Q, Q]; ``points`` holds their coordinates, [d, Q] or [d, Q, Q].
    Coefficients are in tensor order, and ``labels`` gives the (p, q) of each of the ``size`` modes.
    """

    def __init__(
        self,
        vertices: ArrayLike,
        degree: int,
        basis: str = "modal",
        points: int | None = None,
        *,
        radau: str = "jacobi",
    ) -> None:
        self._cell = Cell(vertices)
        self.vertices, self.shape = self._cell.vertices, self._cell.shape
        self._basis = make_basis(basis, self.shape, degree)
        self.degree, self.basis = int(degree), basis
        self.labels, self.size = self._basis.labels, len(self._basis.labels)

        count = require_count(self.degree + 2 if points is None else points, 2, "The number of points a direction")
        self._axes, weights = zip(*_rules(self._cell, count, radau), strict=True)
        eta = np.array(np.meshgrid(*self._axes, indexing="ij"))
        jacobian = self._cell.jacobian(eta)
        self.points = self._cell.place(eta)
        self.weights: np.ndarray = functools.reduce(np.multiply.outer, weights) * np.linalg.det(jacobian)
        self._metric = np.moveaxis(np.linalg.inv(jacobian), (-2, -1), (0, 1))  # ∂η_k/∂x_i as [k, i, ...]
        for array in (self.labels, self.points, self.weights):
            array.flags.writeable = False

    def __repr__(self) -> str:
        return f"Element({self.vertices.tolist()}, {self.degree}, basis={self.basis!r}, points={len(self.weights)})"

    def sample(self, f: Field) -> np.ndarray:
        """f at the points. A function is called once, with arrays."""
        values, grid = np.asarray(f(*self.points.copy()) if callable(f) else f), self.weights.shape
        if values.dtype.kind not in "biuf":
            raise ElementError(f"Samples must be real numbers, not {values.dtype}. Give f(x, y) or its values.")
        if values.shape not in ((), grid, (1, *grid), (self.weights.size,)):
            raise ElementError(f"The samples have shape {values.shape}. Give one for each point, in shape {grid}.")
        return values.astype(float).reshape(grid) if values.ndim else np.full(grid, float(values))

    def integrate(self, f: Field) -> float:
        """∫ f over the cell."""
        return float(np.sum(self.weights * self.sample(f)))

    def gradient(self, f: Field) -> np.ndarray:
        """∇f at the points, [d, ...], by collocation: exact if f has degree below Q in each of η₁ and η₂."""
        samples = self.sample(f)
        slopes = [
            np.moveaxis(np.tensordot(matrix, samples, (1, k)), 0, k) for k, matrix in enumerate(self._differentiation)
        ]
        return np.einsum("ki...,k...->i...", self._metric, slopes)

    def moments(self, f: Field) -> np.ndarray:
        """∫ f φ_m for each mode m."""
        return self._sums.contract(self.weights * self.sample(f))

    def project(self, f: Field) -> np.ndarray:
        """The coefficients of the L2 projection of f: the solution of M c = ``moments(f)``."""
        from scipy.linalg import cho_solve

        samples, coefficients = self.sample(f), np.zeros(self.size)
        for _ in range(2):  # projecting the misfit wins back the digits that an ill-conditioned M loses
            misfit = samples - self.evaluate(coefficients)
            coefficients += cho_solve(self._mass_factor, self.moments(misfit), check_finite=False)
        return coefficients

    def evaluate(self, coefficients: ArrayLike, *at: ArrayLike) -> np.ndarray:
        """Σ_m c_m φ_m at the points, or with ``evaluate(c, x, y)`` anywhere in the cell."""
        checked = self._coefficients(coefficients)
        return np.inner(checked, self.modes(*at)) if at else self._sums.expand(checked)

    def modes(self, *at: ArrayLike) -> np.ndarray:
        """Every mode at (x, y) in the cell, along a new last axis."""
        if len(at) != self._cell.dimension:
            wanted = "x alone" if self.shape == "interval" else "x and y as two arguments"
            raise ElementError(
                f"Points in this {self.shape} cannot have {len(at)} coordinate{'s' * (len(at) != 1)}. Give {wanted}."
            )
        points = np.array(np.broadcast_arrays(*at), dtype=float)
        return self._basis.at(self._cell.locate(points.reshape(len(at), -1))).reshape(*points.shape[1:], self.size)

    def apply_mass(self, coefficients: ArrayLike) -> np.ndarray:
        """M c without forming M, where M_mn = ∫ φ_m φ_n. Leading axes pass through."""
        return self._sums.contract(self.weights * self.evaluate(coefficients))

    def apply_laplacian(self, coefficients: ArrayLike) -> np.ndarray:
        """L c without forming L, where L_mn = ∫ ∇φ_m · ∇φ_n. Leading axes pass through."""
        checked, directions = self._coefficients(coefficients), range(self._cell.dimension)
        slopes = [self._sums.expand(checked, along=k) for k in directions]
        fluxes = [sum(self._conductance[j, k] * slopes[k] for k in directions) for j in directions]
        return np.sum([self._sums.contract(np.asarray(flux), along=j) for j, flux in enumerate(fluxes)], axis=0)

    def mass(self, order: str = "tensor") -> np.ndarray:
        """The matrix of ``apply_mass``, in "tensor" or "boundary-first" order."""
        return self._matrix(self.apply_mass, order)

    def laplacian(self, order: str = "tensor") -> np.ndarray:
        """The matrix of ``apply_laplacian``, in "tensor" or "boundary-first" order."""
        return self._matrix(self.apply_laplacian, order)

    def boundary_modes(self) -> np.ndarray:
        """The modes that do not vanish on the boundary: vertices, then edges. In the orthogonal basis, all of them."""
        return np.arange(self.size) if self.basis == "orthogonal" else numbering.boundary_modes(self.shape, self.labels)

    def ordering(self, order: str) -> np.ndarray:
        """The tensor index of each mode in this order, so that ``c[ordering(order)]`` goes with ``mass(order)``."""
        require_choice(order, ("tensor", "boundary-first"), "order of modes")
        every, boundary = np.arange(self.size), self.boundary_modes()
        return every if order == "tensor" else np.concatenate([boundary, np.setdiff1d(every, boundary)])

    def edge_modes(self, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The modes that live on the edge from vertex ``start`` to vertex ``end``, and their signs.

        Along the edge, sign × mode runs through the basis of an interval. Neighbours join continuously when they agree
        on ``signs * c[modes]``.
        """
        if self.basis == "orthogonal":
            raise ElementError("Orthogonal modes belong to no one edge. Use the modal or the nodal basis.")
        edges, signs = numbering.edges(self.shape, self.labels), np.ones(self.degree + 1)
        if (start, end) in edges:
            return edges[start, end], signs
        if (end, start) not in edges:
            raise ElementError(f"No edge joins vertices {start} and {end}. Give two neighbours, counted from 0.")
        modes = edges[end, start]
        if self.basis == "nodal":
            return modes[::-1], signs
        signs[2:-1:2] = -1  # these bubbles are odd functions
        return np.concatenate([modes[-1:], modes[1:-1], modes[:1]]), signs

    def nodes(self) -> np.ndarray:
        """The points [d, mode] at which the modes of the nodal basis are 1."""
        if self.basis != "nodal":
            raise ElementError(f"The {self.basis} basis has no nodes. Use the nodal basis.")
        return self._cell.place(lobatto_nodes(self.shape, self.degree))

    @functools.cached_property
    def _sums(self) -> Factorisation:
        return Factorisation(self._basis, self._axes)

    @functools.cached_property
    def _differentiation(self) -> list[np.ndarray]:
        return [differentiation_matrix(axis) for axis in self._axes]

    @functools.cached_property
    def _conductance(self) -> np.ndarray:
        """The weights times ∇η_j · ∇η_k, as [j, k, ...]."""
        return self.weights * np.einsum("ji...,ki...->jk...", self._metric, self._metric)

    @functools.cached_property
    def _mass_factor(self) -> tuple[np.ndarray, bool]:
        if len(self.weights) <= self.degree:
            raise ElementError(
                f"{len(self.weights)} points a direction cannot determine a polynomial of degree {self.degree}. "
                f"To project, use points={self.degree + 1} or more."
            )
        return np.linalg.cholesky(self.mass()), True

    def _matrix(self, apply: Callable[[np.ndarray], np.ndarray], order: str) -> np.ndarray:
        modes = self.ordering(order)
        matrix = apply(np.eye(self.size)[modes])[:, modes]
        return (matrix + matrix.T) / 2

    def _coefficients(self, coefficients: ArrayLike) -> np.ndarray:
        array = np.asarray(coefficients, dtype=float)
        if array.shape[-1:] != (self.size,):
            raise ElementError(f"The coefficients have shape {array.shape}. Give one for each of {self.size} modes.")
        return array


def _rules(cell: Cell, count: int, radau: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rule for ∫ dη in each direction. Radau points stay off the collapsed vertex, where ∂η₁/∂x is infinite."""
    require_choice(radau, ("jacobi", "legendre"), "Radau rule")
    lobatto = quadrature("lobatto", count)
    if cell.shape != "triangle":
        return [lobatto] * cell.dimension
    alpha = int(radau == "jacobi")
    points, weights = quadrature("radau", count, alpha)
    return [lobatto, (points, weights / (1 - points) ** alpha)]  # the map's Jacobian brings the factor back
