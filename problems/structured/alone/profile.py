"""A density over age at one time: a polynomial on each cell."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on


@dataclass(frozen=True)
class Profile:
    """Legendre coefficients (cells, degree + 1) between ``edges``, and the number in the open class."""

    edges: np.ndarray
    coefficients: np.ndarray
    oldest: float = 0.0

    @classmethod
    def projected(
        cls, density: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, degree: int, breaks: list[float]
    ) -> "Profile":
        """The L2 projection of a density that may jump at ``breaks``. It keeps the number in every cell."""
        pieces = np.union1d(edges, np.clip(breaks, 0, edges[-1]))
        ages, weights = gauss_on(pieces, degree + 8)
        cell = np.searchsorted(edges, pieces[:-1], side="right") - 1
        width = np.diff(edges)[cell, None]
        moments = np.einsum(
            "cq,cqk->ck", weights * density(ages) / width, legendre(degree, 2 * (ages - edges[cell, None]) / width - 1)
        )
        coefficients = np.zeros((len(edges) - 1, degree + 1))
        np.add.at(coefficients, cell, moments * (2 * np.arange(degree + 1) + 1))
        return cls(edges, coefficients)

    @property
    def degree(self) -> int:
        """Of the polynomials."""
        return int(self.coefficients.shape[1] - 1)

    @property
    def total(self) -> float:
        """The number of individuals, with the open class."""
        return float(self.coefficients[:, 0] @ np.diff(self.edges) + self.oldest)

    def within_cells(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ages and densities at the same points of [−1, 1] in every cell."""
        ages = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (reference + 1) / 2
        return ages, self.coefficients @ legendre(self.degree, reference).T

    def basis_at(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each age (at a node, the older one), and the Legendre polynomials there."""
        nudged = ages + 1e-12 * self.edges[-1]
        cell = np.clip(np.searchsorted(self.edges, nudged, side="right") - 1, 0, len(self.edges) - 2)
        reference = 2 * (ages - self.edges[cell]) / np.diff(self.edges)[cell] - 1
        return cell, legendre(self.degree, reference)

    def __call__(self, ages: np.ndarray) -> np.ndarray:
        """The density at each age."""
        cell, polynomials = self.basis_at(ages)
        return np.asarray((self.coefficients[cell] * polynomials).sum(axis=-1))

    def inside(self, ages: np.ndarray) -> np.ndarray:
        """The density at each age; NaN outside the ages."""
        return np.where((ages >= 0) & (ages <= self.edges[-1] * (1 + 1e-12)), self(ages), np.nan)

    def between(self, youngest: float, oldest: float) -> float:
        """The number of individuals between two ages; if the two are one, the density there."""
        if youngest == oldest:
            return float(self(np.array(youngest)))
        ages, weights = gauss_on(np.unique(np.clip(self.edges, youngest, oldest)), self.degree + 1)
        return float(np.sum(weights * self(ages)) + self.oldest * (oldest > self.edges[-1]))

    def distance(self, other: Callable[[np.ndarray], np.ndarray], edges: np.ndarray | None = None) -> float:
        """The L2 norm of the difference from a density that is smooth between these edges and ours."""
        ages, weights = gauss_on(self.edges if edges is None else np.union1d(self.edges, edges), self.degree + 8)
        return float(np.sqrt(np.sum(weights * (self(ages) - other(ages)) ** 2)))
