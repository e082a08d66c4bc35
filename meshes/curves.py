"""Smooth pieces of a boundary or border, and the nearest point on them."""

from dataclasses import dataclass

import numpy as np

from popfem.meshes.grid import Grid
from popfem.meshes.reference import CellMap

_CORNER = np.cos(np.radians(55))  # a sharper turn than this ends a piece


@dataclass(frozen=True)
class Curve:
    """Facets as polynomial arcs through their nodes, which run from end to end; or a single point."""

    vertices: np.ndarray  # the grid's numbers of the ends
    nodes: np.ndarray  # (arcs, nodes per arc), the grid's numbers in Basix's order
    points: np.ndarray  # their coordinates

    @classmethod
    def of(cls, grid: Grid, facets: np.ndarray) -> "Curve":
        """The curve made of these facets, where they now lie."""
        nodes = grid.facet_nodes(facets)
        return cls(np.unique(nodes[:, : grid.dimension]), nodes, grid.points[nodes])

    @classmethod
    def at_node(cls, grid: Grid, node: int) -> "Curve":
        """One vertex."""
        return cls(np.array([node]), np.array([[node]]), grid.points[[[node]]])

    @property
    def is_kinked(self) -> bool:
        """Whether it turns by more than two degrees where two arcs meet."""
        if self.nodes.shape[1] == 1:
            return False
        headings = _inward(self.points)
        sums = np.zeros((len(self.vertices), 2))
        position = np.searchsorted(self.vertices, self.nodes[:, :2].ravel())
        np.add.at(sums, position, headings)
        return bool(np.any(np.linalg.norm(sums, axis=1)[np.bincount(position) == 2] > np.radians(2)))

    def feet(self, points: np.ndarray) -> np.ndarray:
        """The nearest point of the curve to each point."""
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        if self.nodes.shape[1] == 1:
            return np.broadcast_to(self.points[0, 0], points.shape)
        arc_map, fractions = CellMap("interval", self.nodes.shape[1] - 1), (np.arange(8)[:, None] + 0.5) / 8
        samples = arc_map.push_forward(self.points, fractions).reshape(-1, 2)
        arcs, nearest = np.divmod(KDTree(samples).query(points, k=3)[1], len(fractions))
        nodes, along, targets = self.points[arcs.ravel()], fractions[nearest.ravel()], np.repeat(points, 3, axis=0)
        for _ in range(8):
            at, tangent = np.einsum("kcn,cnd->kcd", arc_map.element.tabulate(1, along)[..., 0], nodes)
            speed = np.maximum((tangent**2).sum(axis=1), 1e-300)
            along = np.clip(along + (((targets - at) * tangent).sum(axis=1) / speed)[:, None], 0, 1)
        best = np.linalg.norm(at - targets, axis=1).reshape(-1, 3).argmin(axis=1)
        return np.asarray(at.reshape(-1, 3, 2)[np.arange(len(points)), best])


def _inward(arcs: np.ndarray) -> np.ndarray:
    """At each end of each arc, the unit vector along it."""
    near = CellMap("interval", arcs.shape[1] - 1).push_forward(
        arcs - arcs[:, :1], np.array([[0], [1], [1e-3], [1 - 1e-3]])
    )
    inward = (near[:, 2:] - near[:, :2]).reshape(-1, 2)
    return np.asarray(inward / np.linalg.norm(inward, axis=1, keepdims=True))


def smooth_pieces(grid: Grid, facets: np.ndarray) -> list[np.ndarray]:
    """These facets, in runs that neither turn a corner nor branch."""
    if grid.dimension == 1 or len(facets) == 0:
        return list(facets[:, None])
    from scipy.sparse import coo_array, csgraph

    inward = _inward(grid.points[grid.facet_nodes(facets)])
    ends = grid.facet_vertices(facets).ravel()
    order = np.argsort(ends, kind="stable")
    first, second = order[:-1], order[1:]
    joined = (ends[first] == ends[second]) & (np.bincount(ends)[ends[first]] == 2)
    joined &= -(inward[first] * inward[second]).sum(axis=1) > _CORNER
    links = coo_array((np.ones(joined.sum()), (first[joined] // 2, second[joined] // 2)), shape=(len(facets),) * 2)
    count, labels = csgraph.connected_components(links, directed=False)
    return [facets[labels == label] for label in range(count)]
