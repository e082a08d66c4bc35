"""Products and solves for many vectors at once, each with one of a few matrices that share a pattern of nonzeros.

Vectors are the rows of an array, with this rank's unknowns. Matrices and vectors may carry tangents.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakSet

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from popfem.runtime.parallel import together, world
from popfem.runtime.recent import Recent
from popfem.solvers.levels import Hierarchy
from popfem.solvers.linear import WorkVectors, constrained
from popfem.solvers.linear_solver import MULTIGRID_FROM, PLANE_ORDERING, LinearSolver

#: Up to this size, a rank solves whole systems several times faster than all ranks solve one together.
SHARED_BY_VECTOR = 200_000
_STACKED = 1200  # unknowns, up to which a call costs more than its work, and the matrices are joined into one
_BLOCK = 8  # vectors for each matrix, from which that beats joining copies of it
_FEW = 20  # matrices, up to which their factors are worth keeping in memory


@dataclass(frozen=True, eq=False)
class Entries:
    """A matrix, as the values in this rank's rows of the pattern."""

    values: np.ndarray

    @cached_property
    def tangent(self) -> "Entries | None":
        """The imaginary part, if it has one."""
        return Entries(self.values.imag) if np.iscomplexobj(self.values) else None


class _Matrix:
    """A PETSc matrix, with whatever else it comes to need."""

    def __init__(self, matrix: Any, solver: LinearSolver | None = None) -> None:
        self.matrix, self.solver, self.work = matrix, solver, WorkVectors(matrix)

    def destroy(self) -> None:
        if self.solver:
            self.solver.destroy()
        self.work.destroy()
        self.matrix.destroy()


class Batches:
    """Keeps the PETSc matrices and factors that are in use. Every method is collective."""

    def __init__(self, pattern: Any, fixed: np.ndarray, hierarchy: Hierarchy | None) -> None:
        """``fixed`` lists this rank's unknowns that have given values. A ``hierarchy`` allows multigrid."""
        self._starts, self._columns, values = pattern.getValuesCSR()
        self._ranges, self.fixed, self._hierarchy = np.array(pattern.getOwnershipRanges()), fixed, hierarchy
        self._size = int(self._ranges[-1])
        ones = self._joined([np.ones(len(values))])
        marked = constrained(ones, fixed, 2.0)
        self._marks = marked.getValuesCSR()[2]  # 0 beside a fixed unknown, and 2 on its diagonal
        ones.destroy()
        marked.destroy()
        self.memory = Recent(_Matrix.destroy)
        self._factorised: WeakSet[Entries] = WeakSet()
        #: How many different matrices and vectors have been solved with, in how many calls, and whether by multigrid.
        self.factorisations, self.solves, self.calls, self.by_multigrid = 0, 0, 0, False

    def _joined(self, values: Sequence[np.ndarray]) -> Any:
        """The block-diagonal matrix of these. Each rank holds its own rows of every block, one block after another."""
        count, sizes, blocks = len(values), np.diff(self._ranges), np.arange(len(values))[:, None]
        owners = np.searchsorted(self._ranges, self._columns, side="right") - 1
        columns = self._columns + (count - 1) * self._ranges[owners] + blocks * sizes[owners]
        starts = np.r_[(self._starts[:-1] + blocks * len(self._columns)).ravel(), columns.size]
        rows = (starts.astype(PETSc.IntType), columns.ravel().astype(PETSc.IntType), np.concatenate(values))
        size = (len(starts) - 1, count * self._size)
        return PETSc.Mat().createAIJ((size, size), csr=rows, comm=world())

    def _groups(self, matrices: Sequence[Entries], vectors: np.ndarray) -> tuple[list[tuple[Entries, ...]], np.ndarray]:
        if self._size <= _STACKED:
            return [tuple(matrices)], vectors.reshape(1, -1)
        return [(matrix,) for matrix in matrices], vectors

    def _are_mostly_alike(self, matrices: Sequence[Entries]) -> bool:
        """Whether each small matrix has enough vectors to take them as one block, on the only rank."""
        return self._size <= _STACKED and world().size == 1 and _BLOCK * len(set(matrices)) <= len(matrices)

    def _in_scipy(self, matrix: Entries) -> sparse.csr_array:
        return sparse.csr_array((matrix.values.real, self._columns, self._starts), shape=(self._size,) * 2)

    def _real_times(self, matrices: Sequence[Entries], vectors: np.ndarray) -> np.ndarray:
        def made(group: tuple[Entries, ...]) -> _Matrix:
            return self.memory.get(group, lambda: _Matrix(self._joined([one.values.real for one in group])))

        if self._are_mostly_alike(matrices):
            return _by_matrix(lambda one, rows: (self._in_scipy(one) @ rows.T).T, matrices, vectors)
        groups, rows = self._groups(matrices, vectors)
        products = [
            (one := made(group)).work.apply(one.matrix.mult, row) for group, row in zip(groups, rows, strict=True)
        ]
        return (products[0] if len(products) == 1 else np.array(products)).reshape(vectors.shape)

    def _tangent_times(self, matrices: Sequence[Entries], vectors: np.ndarray) -> np.ndarray | float:
        if not any(one.tangent for one in matrices):
            return 0.0
        return self._real_times([one.tangent or self._nothing for one in matrices], vectors)

    @cached_property
    def _nothing(self) -> Entries:
        return Entries(np.zeros(len(self._columns)))

    def times(self, matrices: Sequence[Entries], vectors: np.ndarray) -> np.ndarray:
        """Each matrix times its vector."""
        product = self._real_times(matrices, vectors.real)
        if not np.iscomplexobj(vectors):
            return product
        return product + 1j * (self._real_times(matrices, vectors.imag) + self._tangent_times(matrices, vectors.real))

    def solve(
        self, matrices: Sequence[Entries], right: np.ndarray, given: np.ndarray | None = None, free: bool = False
    ) -> np.ndarray:
        """Each matrix's solution; not finite where there is none.

        The fixed unknowns take the values ``given``, or zero, unless they are left ``free``.
        """
        fixed = self.fixed[: 0 if free else None]
        right = right.copy() if given is None else right - self.times(matrices, given)
        right[:, fixed] = 0
        solution = self._real_solve(matrices, right.real, free)
        if np.iscomplexobj(right):
            tangent = right.imag - self._tangent_times(matrices, solution)
            tangent[:, fixed] = 0
            solution = solution + 1j * self._real_solve(matrices, tangent, free)
        return solution if given is None else solution + given

    def _real_solve(self, matrices: Sequence[Entries], right: np.ndarray, free: bool) -> np.ndarray:
        reused = len(self.memory) < _FEW
        alone = self._size <= min(SHARED_BY_VECTOR, MULTIGRID_FROM[False] - 1 if self._hierarchy else np.inf)

        def made(group: tuple[Entries, ...]) -> _Matrix:
            values = [one.values.real for one in group]
            matrix = self._joined(
                values if free else [np.where(self._marks == 1, one, self._marks / 2) for one in values]
            )
            matrix = _on_every_rank(matrix) if alone and matrix.comm.size > 1 else matrix
            # The mass matrix makes pivoting needless.
            ordering = (PLANE_ORDERING if self._hierarchy else "rcm") if matrix.comm.size == 1 else None
            solver = LinearSolver(matrix, None if alone or free else self._hierarchy, reused, ordering=ordering)
            self._factorised.update(fresh := set(group).difference(self._factorised))
            self.factorisations += len(fresh)
            self.by_multigrid |= solver.iterative
            return _Matrix(matrix, solver)

        def solver_of(group: tuple[Entries, ...]) -> Any:
            self.calls += 1
            return self.memory.get((free, group), lambda: made(group)).solver

        self.solves += len(right)
        if self._are_mostly_alike(matrices):
            return _by_matrix(lambda one, rows: solver_of((one,)).solve_block(rows), matrices, right)
        groups, rows = self._groups(matrices, right)
        solvers = list(map(solver_of, groups))
        if alone and world().size > 1:
            sizes = np.diff(self._ranges) * len(groups[0])
            return _shared_out(solvers, np.ascontiguousarray(rows), sizes).reshape(right.shape)
        solutions = [solver.solve(row) for solver, row in zip(solvers, rows, strict=True)]
        return (solutions[0] if len(solutions) == 1 else np.array(solutions)).reshape(right.shape)


def _by_matrix(
    operation: Callable[[Entries, np.ndarray], np.ndarray], matrices: Sequence[Entries], vectors: np.ndarray
) -> np.ndarray:
    """The outcome for each vector, of an operation that takes one matrix and all of its vectors."""
    outcomes = np.empty(vectors.shape)
    for matrix in dict.fromkeys(matrices):
        own = np.array([one is matrix for one in matrices])
        outcomes[own] = operation(matrix, vectors[own])
    return outcomes


def _on_every_rank(matrix: Any) -> Any:
    """A sequential copy of the whole matrix. The original is destroyed."""
    starts, columns, entries = matrix.getValuesCSR()
    lengths, columns, entries = (
        np.concatenate(world().allgather(part)) for part in (np.diff(starts), columns, entries)
    )
    rows = (np.r_[0, np.cumsum(lengths)].astype(PETSc.IntType), columns, entries)
    whole = PETSc.Mat().createAIJ(matrix.getSize(), csr=rows, comm=PETSc.COMM_SELF)
    matrix.destroy()
    return whole


def _shared_out(solvers: Sequence[LinearSolver], right: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each rank collects its share of the vectors whole, solves for them alone, and hands the parts back.

    ``sizes`` are the lengths of the ranks' parts. A single vector is solved for by all, which saves the way back.
    """
    comm, solution = world(), np.empty_like(right)
    if len(solvers) == 1:
        comm.Allgatherv(right, (joined := np.empty(sizes.sum()), sizes))
        return solvers[0].solve(joined)[sizes[: comm.rank].sum() :][: right.size]
    ends = np.linspace(0, len(solvers), comm.size + 1).astype(int)
    mine = solvers[ends[comm.rank] : ends[comm.rank + 1]]
    here, away = right.shape[1] * np.diff(ends), (np.empty(sizes.sum() * len(mine)), sizes * len(mine))
    comm.Alltoallv((right, here), away)
    parts = np.split(away[0], np.cumsum(away[1])[:-1])
    blocks = [part.reshape(len(mine), size) for part, size in zip(parts, sizes, strict=True)]

    def solve_mine() -> None:
        for index, solver in enumerate(mine):
            whole = solver.solve(np.concatenate([block[index] for block in blocks]))
            for block, part in zip(blocks, np.split(whole, np.cumsum(sizes)[:-1]), strict=True):
                block[index] = part

    together(solve_mine)
    comm.Alltoallv(away, (solution, here))
    return solution
