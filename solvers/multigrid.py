"""The linear solver of a system: LU while that is quick, and multigrid beyond."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from popfem.runtime.parallel import anywhere, largest
from popfem.solvers.linear import use_factorisation

#: Unknowns from which multigrid wins: when each matrix serves a few solves, and when it serves many.
MULTIGRID_FROM = {False: 60_000, True: 600_000}
_SMALL = 30_000  # below this, on one rank, MUMPS spends more on setting up than on solving
_MOST_ITERATIONS = 100
ACCURATE = 1e-10


class LinearSolver:
    """A KSP for one matrix, which PETSc options can change. Every method is collective.

    Multigrid is GMRES with a V-cycle that smooths on the elements' own degree, then hands the linear elements'
    Galerkin operator to algebraic multigrid. That hierarchy is kept while it works, as the matrix changes.
    """

    def __init__(
        self,
        matrix: Any,
        space: fem.FunctionSpace,
        free: np.ndarray,
        reused: bool = False,
        prefix: str | None = None,
        direct: bool = False,
    ) -> None:
        """``reused`` says that the factors of one matrix will serve many solves."""
        self._matrix, self._space, self._free, self._prefix = matrix, space, free, prefix
        size = matrix.getSize()[0]
        chosen = any(PETSc.Options(prefix).hasName(name) for name in ("ksp_type", "pc_type"))
        self.method = "LU"
        if size >= MULTIGRID_FROM[reused] and space.mesh.topology.dim > 1 and not (chosen or direct):
            self.method = "multigrid"
        self._pivoting = size > _SMALL or matrix.comm.size > 1 or chosen
        self.fell_back = False
        self.iterations = 0
        self._owned: list[Any] = []
        self._best_rate = 0.0
        self._build()

    @property
    def iterative(self) -> bool:
        """Whether the accuracy of a solve is a matter of choice."""
        return self.method == "multigrid"

    def _build(self) -> None:
        self.ksp = ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._matrix)
        self._owned.append(ksp)
        self._stale, self._coarse = True, None
        if self.iterative:
            self._use_multigrid()
        else:
            use_factorisation(ksp, self._pivoting)
        ksp.setFromOptions()

    def _use_multigrid(self) -> None:
        ksp, pc, mesh = self.ksp, self.ksp.getPC(), self._space.mesh
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=ACCURATE, atol=0.0, max_it=_MOST_ITERATIONS)
        linear = fem.functionspace(mesh, ("Lagrange", 1))
        self._prolong = _without_zeros(petsc.interpolation_matrix(linear, self._space))
        coarse_free, fine_free = self._prolong.createVecs()
        fine_free.array[:] = self._free
        corners = linear.dofmap.list.shape[1]
        flags = np.ones(linear.dofmap.index_map.size_local + linear.dofmap.index_map.num_ghosts, dtype=bool)
        whole = fem.Function(self._space)
        whole.x.array[: len(self._free)] = self._free
        whole.x.scatter_forward()
        flags[linear.dofmap.list] = whole.x.array[self._space.dofmap.list[:, :corners]] > 0
        coarse_free.array[:] = flags[: coarse_free.getLocalSize()]
        self._prolong.diagonalScale(fine_free, coarse_free)
        self._coarse_fixed = (np.flatnonzero(coarse_free.array_r == 0) + coarse_free.getOwnershipRange()[0]).astype(
            PETSc.IntType
        )
        self._owned += [self._prolong, coarse_free, fine_free]

        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._prolong)
        smoother = pc.getMGSmoother(1)
        smoother.setType("richardson")
        smoother.getPC().setType("sor")
        smoother.setTolerances(max_it=1 + self._space.ufl_element().degree // 3)
        pc.getMGCoarseSolve().setType("preonly")
        pc.getMGCoarseSolve().getPC().setType("gamg")
        options = PETSc.Options(f"{self._prefix or ''}mg_coarse_")
        for name, value in (
            ("mg_levels_ksp_type", "richardson"),
            ("mg_levels_pc_type", "sor"),
            ("mg_levels_ksp_max_it", 1),
            ("pc_gamg_coarse_eq_limit", 500),
            ("pc_gamg_reuse_interpolation", True),
        ):
            if not options.hasName(name):
                options[name] = value

    def prepare(self) -> None:
        """Call this before solving. It renews the coarse levels if the last solve was slow."""
        if not (self.iterative and self._stale):
            return
        if self._coarse is None:
            self._coarse = self._matrix.ptap(self._prolong)
            self._coarse.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._owned.append(self._coarse)
        else:
            self._matrix.ptap(self._prolong, self._coarse)
        diagonal = self._coarse.getDiagonal()
        self._coarse.zeroRowsColumns(self._coarse_fixed, largest(np.abs(diagonal.array_r)))
        diagonal.destroy()
        self.ksp.getPC().getMGCoarseSolve().setOperators(self._coarse)
        self._stale, self._best_rate = False, 0.0

    def note_solve(self) -> None:
        """Call this after solving, to count the iterations and judge the coarse levels by them."""
        if self.iterative and (count := self.ksp.getIterationNumber()):
            self.iterations += count
            digits_each = -np.log10(self.ksp.getTolerances()[0]) / count
            self._stale |= count > 3 and digits_each < 0.6 * self._best_rate
            self._best_rate = max(self._best_rate, digits_each if count > 2 else 0)

    def outdate(self) -> None:
        """The matrix has changed in kind, as with another time step."""
        self._stale = True

    def recover(self) -> bool:
        """After a failed solve: start afresh, and say whether with a sturdier method that is worth a try."""
        failed = anywhere(self.ksp.getConvergedReason() < 0 or self.ksp.getPC().getFailedReason() != 0)
        if not failed:
            return False
        sturdier = (self.iterative or not self._pivoting) and bool(np.isfinite(self._matrix.norm()))
        if sturdier:
            self.fall_back()
        else:
            self.destroy()
            self._build()
        return sturdier

    def fall_back(self) -> None:
        """Use LU with pivoting from now on."""
        self.fell_back, self.method, self._pivoting = self.iterative, "LU", True
        self.destroy()
        self._build()

    def destroy(self) -> None:
        """Free its PETSc objects."""
        while self._owned:
            self._owned.pop().destroy()


def _without_zeros(matrix: Any) -> Any:
    """A copy without the stored zeros, which would make the coarse operator denser. The original is destroyed."""
    matrix.assemble()
    starts, columns, entries = matrix.getValuesCSR()
    kept = np.abs(entries) > 1e-12
    starts = np.r_[0, np.cumsum(kept)][starts].astype(PETSc.IntType)
    sparser = PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns[kept], entries[kept]), comm=matrix.comm)
    matrix.destroy()
    return sparser
