"""The levels of multigrid: linear elements on a mesh and on those that it was halved from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from popfem.runtime.parallel import largest
from popfem.solvers.linear import cell_unknowns

_HARMLESS_SKEW = 0.15


@dataclass(frozen=True)
class Level:
    """The vertices of a mesh. Each of its cells holds as many cells of the level above, in order.

    ``weights`` has the value of each of a cell's hat functions (columns) at each node of those cells (rows).
    """

    topology: Any
    weights: np.ndarray


@dataclass(frozen=True)
class Hierarchy:
    """A space, a flag for each of this rank's unknowns that is not fixed, and the levels below it, finest first."""

    space: fem.FunctionSpace
    free: np.ndarray
    levels: Sequence[Level]

    @property
    def degree(self) -> int:
        """That of the elements."""
        return int(self.space.ufl_element().degree)

    @property
    def components(self) -> int:
        """How many unknowns each vertex of a level has. They are numbered vertex by vertex."""
        return max(int(self.space.num_sub_spaces), 1)


def prolongations(hierarchy: Hierarchy) -> list[Any]:
    """For each level, the matrix that interpolates from it to the one above. The caller destroys them. Collective.

    A fixed vertex feeds its own node alone, so fixed unknowns stay apart from the rest on every level.
    """
    space, free, block = hierarchy.space, hierarchy.free, hierarchy.components

    def unrolled(nodes: np.ndarray) -> np.ndarray:
        return nodes if block == 1 else (block * nodes[..., None] + np.arange(block, dtype=nodes.dtype))

    fine_map, fine_cells, matrices = space.dofmap.index_map, cell_unknowns(space), []
    fine_block = space.dofmap.index_map_bs
    for level in hierarchy.levels:
        coarse_map, weights = level.topology.index_map(0), np.kron(level.weights, np.eye(block))
        corners = weights.shape[1]
        coarse_cells = unrolled(level.topology.connectivity(level.topology.dim, 0).array).reshape(-1, corners)
        fine_cells = fine_cells.reshape(len(coarse_cells), len(weights))
        flags = la.vector(fine_map, fine_block)
        flags.array[: len(free)] = free
        flags.scatter_forward()
        vertices = np.arange(coarse_map.size_local + coarse_map.num_ghosts, dtype=np.int32)
        coarse_free = np.empty(block * len(vertices), dtype=bool)
        coarse_free[coarse_cells] = flags.array[fine_cells[:, weights.argmax(axis=0)]] > 0

        seen_at = np.empty(len(flags.array), dtype=np.int32)
        seen_at[fine_cells.ravel()] = np.arange(fine_cells.size, dtype=np.int32)
        cell, node = np.divmod(seen_at[: len(free)], np.int32(len(weights)))
        columns = coarse_cells.take(cell, axis=0)
        kept = (np.abs(weights) > 1e-12).take(node, axis=0) & coarse_free.take(columns) & free[:, None]
        kept |= (weights > 1 - 1e-12).take(node, axis=0)
        entries = np.flatnonzero(kept)
        starts = np.r_[0, np.cumsum(np.bincount(entries // corners, minlength=len(free)))]
        rows = (
            starts.astype(PETSc.IntType),
            unrolled(coarse_map.local_to_global(vertices).astype(PETSc.IntType)).take(columns.take(entries)),
            weights.take(node, axis=0).take(entries),
        )
        sizes = [(n * one.size_local, n * one.size_global) for n, one in ((fine_block, fine_map), (block, coarse_map))]
        matrices.append(PETSc.Mat().createAIJ(sizes, csr=rows, comm=space.mesh.comm))
        fine_map, fine_cells, free = coarse_map, coarse_cells, coarse_free[: block * coarse_map.size_local]
        fine_block = block
    return matrices


def upwind(matrix: Any, components: int = 1) -> float:
    """Add diffusion to a coarse operator wherever its cells are too large for the drift. Collective.

    Drift is the skew part of a component's own block. Smoothers diverge once that is large beside the diagonal. The
    outcome is how many times too large the worst cell was, so that below 1 nothing has changed.
    """
    mirror = matrix.copy().transpose()
    starts, columns, entries = matrix.getValuesCSR()
    skew = np.abs(entries - mirror.getValuesCSR()[2]) / 2
    mirror.destroy()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    on_diagonal = columns == rows + matrix.getOwnershipRange()[0]
    if components > 1:  # between components, a skew part is an interaction
        skew[(columns - rows) % components != 0] = 0
    harmless = _HARMLESS_SKEW * np.abs(entries[on_diagonal])[rows]
    if (excess := largest(skew / np.maximum(harmless, 1e-3 * skew + 1e-300))) <= 1:
        return excess
    added = np.maximum(skew - harmless, 0)
    added[on_diagonal] = -np.bincount(rows, added)
    matrix.setValuesCSR(starts, columns, entries - added)
    matrix.assemble()
    return excess
