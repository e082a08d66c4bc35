"""The modal, orthogonal and nodal bases, as products φ_pq(η) = a_p(η₁) b_pq(η₂).

Tensor order counts q fastest. On an interval q = 0 and b = 1.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popfem.elements.errors import require_choice, require_count
from popfem.elements.polynomials import jacobi, lagrange, legendre
from popfem.elements.rules import quadrature

type Family = Callable[[np.ndarray], np.ndarray]  # points to [value or slope, point, function]


@dataclass(frozen=True)
class Basis:
    """The factors of a basis. Product m is function ``row[m]`` of ``first`` times ``column[m]`` of that row's family.

    Where no product form exists, mode n is Σ_m product m × ``mixing[m, n]``.
    """

    labels: np.ndarray  # (p, q) of each mode
    first: Family
    second: Sequence[Family]
    row: np.ndarray
    column: np.ndarray
    mixing: np.ndarray | None = None

    def at(self, eta: np.ndarray) -> np.ndarray:
        """Every mode at scattered points [d, n], as [point, mode]."""
        values = self.first(eta[0])[0][:, self.row]
        for row, family in enumerate(self.second):
            values[:, self.row == row] *= family(eta[-1])[0][:, self.column[self.row == row]]
        return values if self.mixing is None else values @ self.mixing


def make_basis(name: str, shape: str, degree: int) -> Basis:
    """The basis of this name and degree on a cell of this shape."""
    require_choice(name, _LINE_FAMILIES, "basis")
    degree = require_count(degree, 0 if name == "orthogonal" else 1, f"The degree of the {name} basis")
    if shape == "triangle":
        return _TRIANGLE_BASES[name](degree)
    line = functools.partial(_LINE_FAMILIES[name], degree)
    second, count = (_one, 1) if shape == "interval" else (line, degree + 1)
    return _products(line, [second] * (degree + 1), [count] * (degree + 1))


def lobatto_nodes(shape: str, degree: int) -> np.ndarray:
    """The coordinates η [d, mode] at which the nodal modes are 1."""
    if shape == "triangle":
        return _triangle_nodes(degree)
    line = quadrature("lobatto", degree + 1)[0]
    return line[None] if shape == "interval" else np.array(np.meshgrid(line, line, indexing="ij")).reshape(2, -1)


def _products(first: Family, second: Sequence[Family], counts: Sequence[int]) -> Basis:
    labels = np.array([(p, q) for p, count in enumerate(counts) for q in range(count)])
    return Basis(labels, first, second, *labels.T.copy())


def _one(x: np.ndarray) -> np.ndarray:
    return _damped_jacobi(0, (0, 0), (0, 0), x)


def _damped_jacobi(degree: int, weight: tuple[int, int], powers: tuple[int, int], x: np.ndarray) -> np.ndarray:
    """((1 − x)/2)^m ((1 + x)/2)^n P_k^weight(x) for k = 0 to degree, where (m, n) are the powers."""
    if degree < 0:
        return np.empty((2, len(x), 0))
    (m, n), down, up = powers, (1 - x[:, None]) / 2, (1 + x[:, None]) / 2
    damping = down**m * up**n
    slope = (n * down**m * up ** max(n - 1, 0) - m * down ** max(m - 1, 0) * up**n) / 2
    values = jacobi(degree, *weight, x)
    return np.array([damping * values, slope * values + damping * jacobi(degree, *weight, x, derivative=True)])


def _psi_b(degree: int, p: int, x: np.ndarray) -> np.ndarray:
    """ψᵇ_p0 = ((1 − x)/2)^(p+1), then ψᵇ_pq = ψᵇ_p0 (1 + x)/2 P_{q−1}^{2p+1,1} for 0 < q < degree − p."""
    edge = _damped_jacobi(0, (0, 0), (p + 1, 0), x)
    return np.concatenate([edge, _damped_jacobi(degree - p - 2, (2 * p + 1, 1), (p + 1, 1), x)], axis=-1)


def _psi_a(degree: int, x: np.ndarray) -> np.ndarray:
    """ψᵃ_p = ψᵇ_0p for p < degree, which are (1 − x)/2 and the bubbles, then (1 + x)/2."""
    return np.concatenate([_psi_b(degree, 0, x), _damped_jacobi(0, (0, 0), (0, 1), x)], axis=-1)


def _legendre(degree: int, x: np.ndarray) -> np.ndarray:
    return np.array([legendre(degree, x), legendre(degree, x, derivative=True)])


def _lagrange(degree: int, x: np.ndarray) -> np.ndarray:
    nodes = quadrature("lobatto", degree + 1)[0]
    return np.array([lagrange(nodes, x), lagrange(nodes, x, derivative=True)])


def _modal_triangle(degree: int) -> Basis:
    """ψᵃ_p ψᵇ_pq, with ψᵇ = ψᵃ on the sides p = 0 and p = degree.

    Those two sides meet at the collapsed vertex. Their modes there add up to one, labelled (0, degree), whose first
    factor is the constant: an extra row.
    """
    side = functools.partial(_psi_a, degree)
    inner = [functools.partial(_psi_b, degree, p) for p in range(1, degree)]
    basis = _products(
        lambda x: np.concatenate([side(x), _one(x)], axis=-1),
        [side, *inner, side, side],
        [degree + 1, *range(degree - 1, 0, -1), degree],
    )
    return replace(basis, row=np.where(basis.column == degree, degree + 1, basis.row))


def _dubiner(degree: int) -> Basis:
    """L_p(η₁) ((1 − η₂)/2)^p P_q^{2p+1,0}(η₂) for p + q ≤ degree."""
    second = [functools.partial(_damped_jacobi, degree - p, (2 * p + 1, 0), (p, 0)) for p in range(degree + 1)]
    return _products(functools.partial(_legendre, degree), second, range(degree + 1, 0, -1))


def _nodal_triangle(degree: int) -> Basis:
    """Lagrange polynomials on a triangle are not products, so they are written in Dubiner's basis."""
    basis = _dubiner(degree)
    return replace(basis, mixing=np.linalg.inv(basis.at(_triangle_nodes(degree))))


def _triangle_nodes(degree: int) -> np.ndarray:
    """The coordinates η of nodes that are the Lobatto points on each side.

    A node with barycentric indices (i, j, k) is a mean of three points, one on each side. The one opposite the first
    vertex is Lobatto point j of degree j + k, and its share is Lobatto point j + k of the full degree, on [0, 1].
    """
    lobatto = [np.array([0.5]), *((1 + quadrature("lobatto", n + 1)[0]) / 2 for n in range(1, degree + 1))]
    nodes = []
    for p, q in _dubiner(degree).labels:
        indices, node = np.array([degree - p - q, p, q]), np.zeros(3)
        for side in ([1, 2], [0, 2], [0, 1]):
            n = indices[side].sum()
            node[side] += lobatto[degree][n] * lobatto[n][indices[side]]
        nodes.append([node[1] / (node[0] + node[1]) if q < degree else 0, node[2] / node.sum()])
    return 2 * np.transpose(nodes) - 1


_LINE_FAMILIES = {"modal": _psi_a, "orthogonal": _legendre, "nodal": _lagrange}
_TRIANGLE_BASES = {"modal": _modal_triangle, "orthogonal": _dubiner, "nodal": _nodal_triangle}
