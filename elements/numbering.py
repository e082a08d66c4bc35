"""Which modes of a modal or nodal basis belong to which vertex and edge, from their labels (p, q)."""

import numpy as np


def edges(shape: str, labels: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """The modes that live on each edge, keyed by its two vertices in the direction in which η grows."""
    p, q = labels.T
    bottom, left = np.flatnonzero(q == 0), np.flatnonzero(p == 0)
    if shape == "interval":
        return {(0, 1): bottom}
    right = np.array([np.flatnonzero(q == level)[-1] for level in range(q.max() + 1)])
    if shape == "triangle":
        return {(0, 1): bottom, (1, 2): right, (0, 2): left}
    return {(0, 1): bottom, (1, 2): right, (3, 2): np.flatnonzero(q == q.max()), (0, 3): left}


def boundary_modes(shape: str, labels: np.ndarray) -> np.ndarray:
    """The modes of the vertices, in their order, then those of each edge in turn."""
    found = edges(shape, labels)
    corners = {vertex: modes[end] for pair, modes in found.items() for vertex, end in zip(pair, (0, -1), strict=True)}
    between = [] if shape == "interval" else [modes[1:-1] for modes in found.values()]
    return np.concatenate([[corners[vertex] for vertex in sorted(corners)], *between])
