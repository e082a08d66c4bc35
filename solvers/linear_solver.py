"""The linear solver of a system: LU while that is quick, and multigrid beyond."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from popfem.runtime.parallel import anywhere
from popfem.solvers.levels import Level
from popfem.solvers.linear import use_factorisation
from popfem.solvers.multigrid import Multigrid

#: Unknowns from which multigrid wins: when each matrix serves a few solves, and when it serves many.
MULTIGRID_FROM = {False: 60_000, True: 150_000}
_SMALL = 30_000  # below this, on one rank, MUMPS spends more on setting up than on solving
_MOST_ITERATIONS = 100
ACCURATE = 1e-10


class LinearSolver:
    """A KSP for one matrix, which PETSc options can change. Every method is collective.

    Multigrid's coarse operators are kept while they work, as the matrix changes. Where it is slow it takes a dearer
    smoother, and where it fails, LU takes over.
    """

    def __init__(
        self,
        matrix: Any,
        space: fem.FunctionSpace,
        free: np.ndarray,
        levels: Sequence[Level],
        reused: bool = False,
        prefix: str | None = None,
        direct: bool = False,
    ) -> None:
        """``reused`` says that the factors of one matrix will serve many solves."""
        self._matrix, self._space, self._free, self._prefix = matrix, space, free, prefix
        self.levels = levels
        size = matrix.getSize()[0]
        chosen = any(PETSc.Options(prefix).hasName(name) for name in ("ksp_type", "pc_type"))
        self.method = "LU"
        if size >= MULTIGRID_FROM[reused] and space.mesh.topology.dim > 1 and not (chosen or direct):
            self.method = "multigrid"
        self._pivoting = size > _SMALL or matrix.comm.size > 1 or chosen
        self.fell_back = False
        self.iterations = 0
        self._best_rate = 0.0
        self._build()

    def __enter__(self) -> "LinearSolver":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    @property
    def iterative(self) -> bool:
        """Whether the accuracy of a solve is a matter of choice."""
        return self.method == "multigrid"

    def _build(self) -> None:
        self.ksp = ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._matrix)
        self._stale, self._cycle = True, None
        if self.iterative:
            ksp.setType("gmres")
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setTolerances(rtol=ACCURATE, atol=0.0, max_it=_MOST_ITERATIONS)
            self._cycle = Multigrid(ksp.getPC(), self._space, self._free, self.levels)
        else:
            use_factorisation(ksp, self._pivoting)
        ksp.setFromOptions()

    def prepare(self) -> None:
        """Call this before solving. It renews the coarse operators if the last solve was slow."""
        if self._cycle and self._stale:
            self._cycle.renew(self._matrix)
            self._stale, self._best_rate = False, 0.0

    def note_solve(self) -> None:
        """Call this after solving, to count the iterations and judge the coarse levels by them."""
        if self._cycle and (count := self.ksp.getIterationNumber()):
            self.iterations += count
            digits_each = -np.log10(self.ksp.getTolerances()[0]) / count
            self._stale |= count > 3 and digits_each < 0.6 * self._best_rate
            self._best_rate = max(self._best_rate, digits_each if count > 2 else 0)
            if count > 15 and digits_each < 0.25 and self.ksp.getConvergedReason() > 0:
                self._cycle.smooth_by_factors()

    def outdate(self) -> None:
        """The matrix has changed in kind, as with another time step."""
        self._stale = True

    def recover(self) -> bool:
        """After a failed solve: start afresh, and say whether with a sturdier method that is worth a try."""
        failed = anywhere(self.ksp.getConvergedReason() < 0 or self.ksp.getPC().getFailedReason() != 0)
        if not failed:
            return False
        sturdier = (self.iterative or not self._pivoting) and bool(np.isfinite(self._matrix.norm()))
        if sturdier and (self._cycle is None or self._cycle.by_factors):
            self.fall_back()
            return True
        self.destroy()
        self._build()
        if sturdier and self._cycle:
            self._cycle.smooth_by_factors()
        return sturdier

    def fall_back(self) -> None:
        """Use LU with pivoting from now on."""
        self.fell_back, self.method, self._pivoting = self.iterative, "LU", True
        self.destroy()
        self._build()

    def destroy(self) -> None:
        """Free its PETSc objects."""
        self.ksp.destroy()
        if self._cycle:
            self._cycle.destroy()
