"""Small problems on one rank: a sparse matrix with a low-rank coupling, and a few nonlinear equations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from popfem.runtime.errors import SolverError
from popfem.runtime.petsc_options import FALLBACK, tuning
from popfem.solvers.linear import WorkVectors, assemble_matrix
from popfem.solvers.linear_solver import LinearSolver

_SOLVED = 1e-11  # the residual that rounding in the sparse solves may leave in equations of order one


class Operator:
    """The matrix of a form on a mesh that one rank holds whole."""

    def __init__(self, form: fem.Form) -> None:
        self._form, self._matrix = form, petsc.create_matrix(form)
        self._work = WorkVectors(self._matrix)
        #: A⁻¹ b. The blocks are independent, so nothing fills in; the factors are kept until the next assembly.
        self.solve = LinearSolver(self._matrix, ordering="natural").solve

    def assemble(self) -> "Operator":
        """Take up the current values of the form's coefficients."""
        assemble_matrix(self._form, into=self._matrix)
        return self

    def times(self, array: np.ndarray) -> np.ndarray:
        """A x."""
        return self._work.apply(self._matrix.mult, array)


class Bordered:
    """Solves A u = load + G b, where b = C u + offset has few entries, by Woodbury's identity."""

    def __init__(self, operator: Operator, feeds: np.ndarray) -> None:
        """``feeds`` has a row for each column of G."""
        self._operator = operator
        self._responses = np.array([operator.solve(feed) for feed in feeds])

    def solve(self, load: np.ndarray, coupling: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and b, for the matrix C = ``coupling``."""
        uncoupled = self._operator.solve(load)
        border = np.linalg.solve(np.eye(len(offset)) - coupling @ self._responses.T, coupling @ uncoupled + offset)
        return uncoupled + border @ self._responses, border


class FewEquations:
    """SNES for a sequence of like systems G(q) = 0 in a few unknowns, where each G costs a sparse solve.

    The Jacobian, by differences, is kept from one system to the next for as long as it converges fast.
    """

    def __init__(self, size: int) -> None:
        self.iterations = 0
        self._matrix = PETSc.Mat().createDense((size, size), comm=PETSc.COMM_SELF)
        self._matrix.setUp()
        self._x, self._work = self._matrix.createVecs()
        self._jacobian: np.ndarray | None = None
        self._snes = PETSc.SNES().create(PETSc.COMM_SELF)
        self._snes.setTolerances(max_it=60)
        self._snes.getKSP().setOptionsPrefix(FALLBACK)  # the user's linear solver is meant for sparse matrices
        self._snes.getKSP().setType("preonly")
        self._snes.getKSP().getPC().setType("lu")
        self._snes.setFromOptions()
        self._snes.setTolerances(rtol=0, atol=1e-13, stol=1e-13)
        self._is_tuned = bool(tuning("(npc_)?snes_"))

    def solve(self, equations: Callable[[np.ndarray], np.ndarray], guess: np.ndarray) -> np.ndarray | None:
        """The root near ``guess``, or None. Unknowns and equations must be scaled to order one."""
        last = np.inf

        def residual(_: Any, x: Any, into: Any) -> None:
            into.array[:] = equations(x.array_r.copy())

        def jacobian(snes: Any, x: Any, *_: Any) -> None:
            nonlocal last
            now = snes.getFunctionNorm()
            if self._jacobian is None or now > 0.02 * last:
                here, value = x.array_r.copy(), self._work.array_r.copy()
                self._jacobian = np.array(
                    [(equations(here + step) - value) / 1e-7 for step in 1e-7 * np.eye(len(here))]
                ).T
            last = now
            self._matrix.getDenseArray()[:] = self._jacobian
            self._matrix.assemble()
            self._matrix.stateIncrease()

        self._snes.setFunction(residual, self._work)
        self._snes.setJacobian(jacobian, self._matrix)
        for _ in range(2):  # the kept Jacobian may be what failed
            self._x.array[:] = guess
            self._snes.solve(None, self._x)
            self.iterations += self._snes.getIterationNumber()
            root, converged = np.array(self._x.array_r), self._snes.getConvergedReason() > 0
            # Some of SNES's methods do not evaluate the equations at their last iterate.
            left = np.linalg.norm(equations(root)) if self._is_tuned else self._snes.getFunctionNorm()
            if left < _SOLVED * (max(10 * float(np.linalg.norm(root)), 10) if converged else 1):
                return root
            self._jacobian = None
        if converged and self._is_tuned:
            raise SolverError(f"The nonlinear solver stopped with a residual that is too large: {left:.1g}.")
        return None
