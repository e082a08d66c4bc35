"""Convolution with a kernel over a mesh, by way of a regular grid. Every method is collective.

Individuals are shared among the nodes of the grid by cubic B-splines, convolved there by FFT, and brought back by
the transpose. Each of these steps keeps their number. Every rank holds the whole grid.
"""

import math
from functools import reduce

import numpy as np
import scipy  # its submodules load when they are first used
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.cases.kernels import Kernel
from popfem.meshes.domain import Domain
from popfem.meshes.quadrature import gauss_on
from popfem.meshes.reference import basis_values
from popfem.runtime.parallel import largest, smallest, total

_POINTS = 200_000  # of quadrature, at one time
_PER_SPACING = {1: 12, 2: 2.2}  # of them along a cell, by dimension; fewer would not see the splines evenly
_ROUNDING = 1e-15  # of the product of two norms: what an FFT may leave where nobody lands
_FAINT = 1e-9  # of the peak: those who are fewer are convolved apart, so that its rounding does not swamp them
#: Splines blur three times over. This polynomial in the second difference undoes that to sixth order, and is local.
_SHARPENING = (41 / 240, 1 / 2, 1)


def _splines(places: np.ndarray, shape: np.ndarray) -> "scipy.sparse.csr_array":
    """The share of each point in each node, for places (points, dimension) that count nodes."""
    nodes, shares = np.zeros((len(places), 1), dtype=np.int64), np.ones((len(places), 1))
    for along, count in zip(places.T, shape, strict=True):
        past = (along - (below := np.floor(along).astype(int)))[:, None]
        rest, width = 1 - past, 4 * nodes.shape[1]
        own = np.hstack([rest**3, 4 - 3 * past**2 * (2 - past), 4 - 3 * rest**2 * (2 - rest), past**3]) / 6
        nodes = (count * nodes[..., None] + (below[:, None] + np.arange(-1, 3))[:, None]).reshape(-1, width)
        shares = (shares[..., None] * own[:, None]).reshape(-1, width)
    return _by_rows(shares, nodes, math.prod(shape))


def _by_rows(entries: np.ndarray, columns: np.ndarray, width: int) -> "scipy.sparse.csr_array":
    starts = entries.shape[1] * np.arange(len(entries) + 1)
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


def _rule(cell: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's, with about so many points along each axis of a reference cell."""
    points, weights = (one.ravel() for one in gauss_on(np.linspace(0, 1, 2 + count // 40), count // (1 + count // 40)))
    if cell == "interval":
        return points[:, None], weights
    x, y = np.repeat(points, len(points)), np.tile(points, len(points))
    narrowing = 1 - x if cell == "triangle" else 1
    return np.c_[x, y * narrowing], np.outer(weights, weights).ravel() * narrowing


def box_of(domain: Domain) -> np.ndarray:
    """The lower and the upper corner of a domain."""
    return np.array([[end(domain.nodes[..., axis]) for axis in range(domain.dimension)] for end in (smallest, largest)])


class KernelGrid:
    """A grid over a domain, and the ways to it from a discontinuous space and back. Arrays have a row a field."""

    def __init__(self, domain: Domain, space: fem.FunctionSpace, spacing: float) -> None:
        (low, high), self.spacing, self._cell = box_of(domain), spacing, spacing**domain.dimension
        margin = 2.5 * spacing + 0.01 * (high - low) * (domain.cell_map.order > 1)  # a curved side passes its nodes
        self._origin, self.shape = low - margin, np.ceil((high - low + 2 * margin) / spacing).astype(int) + 1
        #: From loads, which are integrals against the basis functions, to the number at each node.
        self.transfer, covered = self._transfer(domain, space)
        # Quadrature misses a little of a spline. Within the domain its integral is known, and is made exact.
        is_inner = (self._along_edges(domain) == 0) & (np.abs(covered / self._cell - 1) < 0.05)
        self.per_area = 1 / np.where(is_inner, covered, self._cell)

    def _splines_at(self, points: np.ndarray) -> "scipy.sparse.csr_array":
        return _splines((points.reshape(-1, len(self.shape)) - self._origin) / self.spacing, self.shape)

    def _transfer(self, domain: Domain, space: fem.FunctionSpace) -> tuple["scipy.sparse.csr_array", np.ndarray]:
        element, cell_map, unknowns = space.element.basix_element, domain.cell_map, space.dofmap.list
        widths = np.linalg.norm(np.ptp(domain.nodes, axis=1), axis=1) / self.spacing * _PER_SPACING[domain.dimension]
        counts = element.degree + cell_map.order + np.ceil(1.5 ** np.ceil(np.log(widths) / np.log(1.5))).astype(int)
        matrix, covered = (
            scipy.sparse.csr_array((math.prod(self.shape), unknowns.size)),
            np.zeros(math.prod(self.shape)),
        )
        for count in np.unique(counts).tolist():
            (reference, weights), alike = _rule(cell_map.cell, count), np.flatnonzero(counts == count)
            values = basis_values(element, reference)
            for cells in np.array_split(alike, min(len(alike), 1 + len(alike) * len(weights) // _POINTS)):
                areas = np.abs(cell_map.determinants(domain.nodes[cells], reference)) * weights
                weighted = areas[..., None] * values
                dual = (weighted @ np.linalg.inv(values.T @ weighted)).reshape(-1, values.shape[1])
                splines = self._splines_at(cell_map.push_forward(domain.nodes[cells], reference)).T.tocsr()
                matrix += splines @ _by_rows(dual, np.repeat(unknowns[cells], len(weights), axis=0), unknowns.size)
                covered += splines @ areas.ravel()
        return matrix, total(covered)

    def _along_edges(self, domain: Domain) -> np.ndarray:
        """Above 0 at the nodes whose splines reach the domain's edge."""
        mesh, dimension = domain.mesh, domain.dimension
        nodes = dolfinx_mesh.entities_to_geometry(mesh, dimension - 1, domain.edge_tags.indices)
        first, last = (mesh.geometry.x[nodes[:, end], :dimension] for end in (0, dimension - 1))
        shares = np.linspace(0, 1, 2 + int(4 * np.abs(last - first).max(initial=0) / self.spacing))[:, None, None]
        return np.asarray(total(self._splines_at(first + shares * (last - first)).sum(axis=0)))

    def numbers(self, loads: np.ndarray) -> np.ndarray:
        """Those at the nodes, from this rank's loads."""
        return np.asarray(total(np.ascontiguousarray((self.transfer @ loads.T).T)))

    def unknowns(self, densities: np.ndarray) -> np.ndarray:
        """Those of the L2 projection of the splines that have these coefficients."""
        return np.asarray((self.transfer.T @ densities.T).T)


class Convolution:
    """With a kernel, scaled to integrate to 1, on a grid. Those who would land beyond the grid are lost."""

    def __init__(self, grid: KernelGrid, kernel: Kernel) -> None:
        self._shape, spacing = grid.shape, grid.spacing
        reaches = np.minimum(grid.shape + 3, min(kernel.reach(_ROUNDING / 100) / spacing, 1e9) + 1).astype(int)
        (first, along_first), *others = (self._moments(reach, kernel.edges / spacing) for reach in reaches)
        table = along_first @ kernel(spacing * reduce(np.hypot.outer, [one for one, _ in others], first))
        for _, along in others:
            table = (along @ table.T).T
        table /= table.sum() + kernel.outside(spacing * reaches) / spacing ** len(reaches)
        self._padded = [scipy.fft.next_fast_len(int(one), real=True) for one in grid.shape + reaches + 4]
        wrapped = np.zeros(self._padded)
        offsets = (np.arange(-reach - 1, reach + 2) % size for reach, size in zip(reaches, self._padded, strict=True))
        np.add.at(wrapped, np.ix_(*offsets), table)
        self._spectrum = scipy.fft.rfftn(wrapped).real
        for size, waves in zip(self._padded, np.indices(self._spectrum.shape, sparse=True), strict=True):
            self._spectrum *= np.polyval(_SHARPENING, 4 * np.sin(np.pi * waves / size) ** 2)
        self._noise, self.size = _ROUNDING * np.linalg.norm(table), wrapped.size

    @staticmethod
    def _moments(reach: int, breaks: np.ndarray) -> tuple[np.ndarray, "scipy.sparse.csr_array"]:
        """Points from 0 to ``reach``, and the matrix that integrates an even function against each spline."""
        ends = np.union1d(np.r_[0.5 ** np.arange(40), np.arange(reach + 1)], breaks[breaks < reach])
        rules = gauss_on(ends[ends <= 32], 6), gauss_on(ends[ends >= 32], 3)
        points, weights = (np.concatenate([rule[part].ravel() for rule in rules]) for part in (0, 1))
        left, right = (_splines(reach + 1 + sign * points[:, None], np.array([2 * reach + 3])) for sign in (-1, 1))
        return points, scipy.sparse.csr_array((left + right).T * weights)

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers that land. What is within the rounding of the FFT is 0, or else it would found colonies."""
        is_faint = np.abs(numbers) < _FAINT * np.abs(numbers).max(axis=1, keepdims=True)
        landed, axes = np.zeros(numbers.shape), range(1, len(self._shape) + 1)
        for part in (one for one in (numbers * ~is_faint, numbers * is_faint) if one.any()):
            peaks = np.abs(part).max(axis=1, keepdims=True) + 1e-300  # so that no square underflows
            spectrum = scipy.fft.rfftn((part := part / peaks).reshape(-1, *self._shape), self._padded, axes)
            found = scipy.fft.irfftn(spectrum * self._spectrum, self._padded, axes)[:, *map(slice, self._shape)]
            found = found.reshape(numbers.shape)
            landed += peaks * found * (np.abs(found) > self._noise * np.linalg.norm(part, axis=1, keepdims=True))
        return landed
