"""Exercises on element matrices: which of their entries are not zero."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.elements.element import Element
from popfem.elements.studies import CELLS

ZERO = 1e-12  # a coupling below this is rounding


@dataclass(frozen=True)
class Matrix:
    """The "mass" or "laplacian" matrix of one of the exercises' cells."""

    operator: str
    cell: str
    basis: str
    degree: int
    points: int
    order: str = "tensor"

    @functools.cached_property
    def element(self) -> Element:
        return Element(degree=self.degree, basis=self.basis, points=self.points, **CELLS[self.cell])

    def couplings(self) -> np.ndarray:
        """|A_mn| / √(A_mm A_nn), which does not depend on how the modes are scaled."""
        matrix = getattr(self.element, self.operator)(self.order)
        scale = np.sqrt(matrix.diagonal())
        return np.abs(matrix) / np.outer(scale, scale)

    def describe(self) -> dict[str, Any]:
        """Its size and sparsity. A bandwidth is the largest |m − n| of an entry that is not zero."""
        pattern, boundary = self.couplings() > ZERO, self.element.boundary_modes()
        interior = ~np.isin(self.element.ordering(self.order), boundary)
        return {
            **{key: getattr(self, key) for key in self.__dataclass_fields__},
            "modes": self.element.size,
            "boundary_modes": len(boundary),
            "nonzeros": int(pattern.sum()),
            "diagonal": _bandwidth(pattern) == 0,
            "bandwidth": _bandwidth(pattern),
            "interior_bandwidth": _bandwidth(pattern[np.ix_(interior, interior)]) if interior.any() else None,
        }


def _bandwidth(pattern: np.ndarray) -> int:
    rows, columns = np.nonzero(pattern)
    return int(np.abs(rows - columns).max())


MATRICES = {
    "mass_square_modal": Matrix("mass", "standard square", "modal", 7, 9),
    "mass_square_modal_boundary_first": Matrix("mass", "standard square", "modal", 7, 9, "boundary-first"),
    "mass_square_orthogonal": Matrix("mass", "standard square", "orthogonal", 7, 9),
    "mass_square_nodal": Matrix("mass", "standard square", "nodal", 7, 9),
    "mass_square_nodal_collocated": Matrix("mass", "standard square", "nodal", 7, 8),
    "mass_triangle_modal": Matrix("mass", "standard triangle", "modal", 14, 16, "boundary-first"),
    "mass_triangle_orthogonal": Matrix("mass", "standard triangle", "orthogonal", 14, 16),
    "laplacian_square": Matrix("laplacian", "standard square", "modal", 14, 16, "boundary-first"),
    "laplacian_triangle": Matrix("laplacian", "standard triangle", "modal", 14, 16, "boundary-first"),
}
