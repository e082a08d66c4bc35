"""Sum factorisation: u_ij = Σ_p a_p(η₁ᵢ) Σ_q b_pq(η₂ⱼ) c_pq, one direction at a time.

With P modes and Q points a direction, the two sums cost O(P²Q + PQ²), where a matrix would cost O(P²Q²).
"""

from collections.abc import Sequence

import numpy as np

from popfem.elements.bases import Basis


class Factorisation:
    """A basis tabulated on each direction of a grid. Leading axes of the arguments pass through."""

    def __init__(self, basis: Basis, axes: Sequence[np.ndarray]) -> None:
        self._basis = basis
        self._grid = tuple(map(len, axes))
        across = axes[1] if len(axes) == 2 else np.zeros(1)
        self._first = basis.first(axes[0])  # [value or slope, i, p]
        self._second = np.zeros((2, len(basis.second), len(across), basis.column.max() + 1))  # [.., p, j, q]
        for p, family in enumerate(basis.second):
            table = family(across)
            self._second[:, p, :, : table.shape[-1]] = table  # a triangle's rows shorten as p grows

    def expand(self, coefficients: np.ndarray, along: int | None = None) -> np.ndarray:
        """Σ_m c_m φ_m on the grid, or its derivative along one direction of η."""
        basis, (first, second) = self._basis, self._tables(along)
        batch = coefficients.shape[:-1]
        table = np.zeros((*batch, len(second), second.shape[-1]))
        table[..., basis.row, basis.column] = coefficients if basis.mixing is None else coefficients @ basis.mixing.T
        rows = (second @ table[..., None])[..., 0]
        return (first @ rows).reshape(*batch, *self._grid)

    def contract(self, samples: np.ndarray, along: int | None = None) -> np.ndarray:
        """Σ_ij f_ij φ_m(η_ij) for each mode m: the transpose of ``expand``."""
        basis, (first, second) = self._basis, self._tables(along)
        rows = first.T @ (samples if len(self._grid) == 2 else samples[..., None])
        sums = (rows[..., None, :] @ second)[..., basis.row, 0, basis.column]
        return sums if basis.mixing is None else sums @ basis.mixing

    def _tables(self, along: int | None) -> tuple[np.ndarray, np.ndarray]:
        return self._first[int(along == 0)], self._second[int(along == 1)]
