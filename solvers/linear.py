"""Matrices, vectors and the direct solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from popfem.runtime.errors import InputError

GAVE_UP = "The iterative solver in the PETSc options did not converge. Choose another, or leave them out."


def use_factorisation(ksp: Any, pivoting: bool = True) -> None:
    """Make a KSP solve by LU, with the best package that this PETSc has.

    Without ``pivoting`` it is PETSc's own, which runs on one rank only, and is the quickest on small matrices.
    """
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-10, atol=0.0)  # in case the user's options ask for an iterative method
    ksp.getPC().setType("lu")
    if not pivoting:
        ksp.getPC().setFactorPivot(zeropivot=1e-300)
        return
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            ksp.getPC().setFactorSolverType(package)
            break
    else:
        if ksp.comm.size > 1:
            raise InputError("This PETSc has neither MUMPS nor SuperLU_DIST. Run on one rank, or add one of them.")


def direct_solver(matrix: Any, prefix: str | None = None, pivoting: bool = True) -> Any:
    """An LU solver that PETSc options with this prefix can change. The caller destroys it."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    use_factorisation(ksp, pivoting)
    ksp.setFromOptions()
    return ksp


def gave_up(ksp: Any) -> bool:
    """Whether an iterative method, which only the user's options can have chosen, stopped short of the answer."""
    return bool(ksp.getConvergedReason() < 0 and ksp.getType() != "preonly")


def assemble_matrix(form: fem.Form, fixed: Sequence[Any], diagonal: float = 1.0, into: Any = None) -> Any:
    """The matrix of a form, with the rows and columns of fixed unknowns replaced by ``diagonal``."""
    matrix = petsc.create_matrix(form) if into is None else into
    matrix.zeroEntries()
    petsc.assemble_matrix(matrix, form, bcs=list(fixed), diag=diagonal)
    matrix.assemble()
    return matrix


def assemble_vector(form: fem.Form) -> np.ndarray:
    """This rank's own entries of a linear form. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return np.asarray(vector.array[: vector.index_map.size_local * vector.block_size])


def applied(operation: Any, vectors: Sequence[Any], array: np.ndarray) -> np.ndarray:
    """The outcome of a PETSc operation such as ``matrix.mult`` on an array, by way of two work vectors."""
    given, outcome = vectors
    given.array[:] = array
    operation(given, outcome)
    return np.array(outcome.array_r)


def solve_homogeneous(bilinear: fem.Form, linear: fem.Form, fixed: Sequence[Any], into: fem.Function) -> None:
    """Solve a linear problem whose fixed unknowns are zero."""
    matrix = assemble_matrix(bilinear, fixed)
    ksp, load = direct_solver(matrix, "auxiliary_"), matrix.createVecLeft()
    load.array[:] = assemble_vector(linear)
    for condition in fixed:
        unknowns, owned = condition.dof_indices()
        load.array[unknowns[:owned]] = 0
    ksp.solve(load, into.x.petsc_vec)
    into.x.scatter_forward()
    for made in (ksp, load, matrix):
        made.destroy()
