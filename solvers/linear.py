"""Matrices and vectors from forms, and their products with arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc

from popfem.runtime.parallel import largest, total

#: The product with an array of a part of a matrix; or, given ``transposed=True``, that of its transpose.
type NonlocalPart = Callable[..., np.ndarray]


def owned_size(space: fem.FunctionSpace) -> int:
    """How many unknowns this rank owns, counting every component."""
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def cell_unknowns(space: fem.FunctionSpace) -> np.ndarray:
    """The unknowns of each cell, as (cells, nodes, components), for blocked or mixed elements of one degree."""
    cells, block = space.dofmap.list, space.dofmap.index_map_bs
    if block > 1:
        return np.asarray(block * cells[..., None] + np.arange(block, dtype=cells.dtype))
    count = max(space.num_sub_spaces, 1)
    return np.asarray(cells.reshape(len(cells), count, cells.shape[1] // count).swapaxes(1, 2))


def component_of(space: fem.FunctionSpace) -> np.ndarray:
    """The number of the component that each of this rank's own unknowns belongs to."""
    cells, indices = cell_unknowns(space), space.dofmap.index_map
    found = np.zeros((indices.size_local + indices.num_ghosts) * space.dofmap.index_map_bs, dtype=np.intp)
    found[cells] = np.arange(cells.shape[2])
    return found[: owned_size(space)]


def assemble_matrix(form: fem.Form, into: Any = None) -> Any:
    """The matrix of a bilinear form, with every row and column. Collective."""
    matrix = petsc.create_matrix(form) if into is None else into
    matrix.zeroEntries()
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


def constrained(matrix: Any, fixed: np.ndarray, diagonal: float = 1.0) -> Any:
    """A copy in which the rows and columns of this rank's fixed unknowns hold only ``diagonal``. Collective."""
    copy = matrix.copy()
    copy.zeroRowsColumns(fixed.astype(np.int32) + matrix.getOwnershipRange()[0], diagonal)
    return copy


def assemble_vector(form: fem.Form) -> np.ndarray:
    """This rank's own entries of a linear form. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return np.asarray(vector.array[: vector.index_map.size_local * vector.block_size])


def nonlocal_part(matrix: Any) -> NonlocalPart | None:
    """What a sparse matrix carries besides its entries, as a product with an array. Products and solves count it."""
    return matrix.getAttr("nonlocal")


def carry(matrix: Any, part: NonlocalPart | None) -> None:
    """Give a matrix its ``nonlocal_part``, which a copy lacks."""
    matrix.setAttr("nonlocal", part)


def copy_of(matrix: Any, transposed: bool = False) -> Any:
    """A new matrix that is this one or its transpose, with its ``nonlocal_part``. Collective."""
    copy, part = matrix.copy(), nonlocal_part(matrix)
    carry(copy, part)
    if transposed:
        copy.transpose()
        carry(copy, part and (lambda array, transposed=False: part(array, transposed=not transposed)))
    return copy


class WorkVectors:
    """Two PETSc vectors through which operations such as ``matrix.mult`` act on arrays of this rank's entries."""

    def __init__(self, matrix: Any) -> None:
        self._given, self._outcome = matrix.createVecs()

    def apply(self, operation: Callable[[Any, Any], None], array: np.ndarray) -> np.ndarray:
        """The outcome of the operation on the array, as a new array."""
        self._given.array[:] = array
        operation(self._given, self._outcome)
        return np.array(self._outcome.array_r)

    def times(self, matrix: Any, array: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The product of a matrix or its transpose, with any ``nonlocal_part``."""
        product = self.apply(matrix.multTranspose if transposed else matrix.mult, array)
        return product + part(array, transposed=transposed) if (part := nonlocal_part(matrix)) else product

    def destroy(self) -> None:
        """Free the vectors."""
        self._given.destroy()
        self._outcome.destroy()


def peak(array: np.ndarray) -> float:
    """The largest magnitude on any rank."""
    return max(largest(np.abs(array)), 0.0)


def norm(array: np.ndarray) -> float:
    """The Euclidean norm over all ranks."""
    return float(np.sqrt(total(array @ array)))
