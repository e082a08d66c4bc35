"""The linear solver of a system: LU while that is quick, and multigrid beyond."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from popfem.runtime.parallel import anywhere
from popfem.solvers.levels import Level, prolongations, upwind
from popfem.solvers.linear import use_factorisation

#: Unknowns from which multigrid wins: when each matrix serves a few solves, and when it serves many.
MULTIGRID_FROM = {False: 60_000, True: 150_000}
_SMALL = 30_000  # below this, on one rank, MUMPS spends more on setting up than on solving
_COARSEST_BY_LU = 30_000
_MOST_ITERATIONS = 100
ACCURATE = 1e-10
_ALGEBRAIC = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_reuse_interpolation": True,
}


class LinearSolver:
    """A KSP for one matrix, which PETSc options can change. Every method is collective.

    Multigrid is GMRES with a cycle that smooths on the elements' own degree, then on the Galerkin operators of the
    ``levels``. The last goes to LU if it is small, and else to algebraic multigrid. Those operators are kept while
    they work, as the matrix changes. Where the cycle is slow it takes a dearer smoother, and where it fails, LU.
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
        self._owned: list[Any] = []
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
        self._owned.append(ksp)
        self._stale, self._incomplete = True, False
        self._coarse: list[Any] = []
        if self.iterative:
            self._use_multigrid()
        else:
            use_factorisation(ksp, self._pivoting)
        ksp.setFromOptions()

    def _use_multigrid(self) -> None:
        ksp, pc = self.ksp, self.ksp.getPC()
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=ACCURATE, atol=0.0, max_it=_MOST_ITERATIONS)
        self._prolongations = prolongations(self._space, self._free, self.levels)
        self._owned += self._prolongations
        pc.setType("mg")
        pc.setMGLevels(len(self.levels) + 1)
        for level, prolongation in enumerate(reversed(self._prolongations), start=1):
            pc.setMGInterpolation(level, prolongation)
        # Visiting coarse levels twice costs little, and keeps corner singularities from slowing a deep cycle.
        for level in range(1, top := len(self.levels)):
            pc.setMGCycleTypeOnLevel(level, PETSc.PC.MGCycleType.W)
            self._smooth(pc.getMGSmoother(level), "symmetric", 1)
        sweeps = 1 + self._space.ufl_element().degree // 3
        self._smooth(pc.getMGSmootherDown(top), "forward", sweeps)
        self._smooth(pc.getMGSmootherUp(top), "backward", sweeps)
        coarsest = pc.getMGCoarseSolve()
        coarsest.setType("preonly")
        if self._prolongations[-1].getSize()[1] < _COARSEST_BY_LU:
            coarsest.getPC().setType("redundant")
        else:
            coarsest.getPC().setType("gamg")
            _by_default(coarsest, _ALGEBRAIC)

    def _smooth(self, smoother: Any, direction: str, sweeps: int) -> None:
        smoother.setOptionsPrefix(f"{self._prefix or ''}mg_{direction}_")
        smoother.setType("richardson")
        smoother.setTolerances(max_it=sweeps)
        smoother.getPC().setType("sor")
        _by_default(smoother, {f"pc_sor_local_{direction}": True})

    def _smooth_by_factors(self) -> None:
        """Incomplete LU on the finest level: dearer than Gauss-Seidel, but it follows strong drift and anisotropy."""
        if self._incomplete:
            return
        self._incomplete, pc, top = True, self.ksp.getPC(), len(self.levels)
        down = pc.getMGSmootherDown(top)
        down.getPC().setType("bjacobi")
        _by_default(down, {"sub_pc_factor_levels": 2})
        pc.getMGSmootherUp(top).setPC(down.getPC())

    def prepare(self) -> None:
        """Call this before solving. It renews the coarse levels if the last solve was slow."""
        if not (self.iterative and self._stale):
            return
        finer, pc = self._matrix, self.ksp.getPC()
        for depth, prolongation in enumerate(self._prolongations):
            product = finer.ptap(prolongation)  # copied, as it keeps work space that is larger than itself
            if depth == len(self._coarse):
                self._coarse.append(product.copy())
                self._owned.append(self._coarse[-1])
            else:
                product.copy(self._coarse[depth], product.Structure.SAME_NONZERO_PATTERN)
            product.destroy()
            finer = self._coarse[depth]
            pc.getMGSmoother(len(self.levels) - 1 - depth).setOperators(finer)
        if all(map(upwind, reversed(self._coarse))):  # once a level needs none, finer ones need none either
            self._smooth_by_factors()
        self._stale, self._best_rate = False, 0.0

    def note_solve(self) -> None:
        """Call this after solving, to count the iterations and judge the coarse levels by them."""
        if self.iterative and (count := self.ksp.getIterationNumber()):
            self.iterations += count
            digits_each = -np.log10(self.ksp.getTolerances()[0]) / count
            self._stale |= count > 3 and digits_each < 0.6 * self._best_rate
            self._best_rate = max(self._best_rate, digits_each if count > 2 else 0)
            if count > 15 and digits_each < 0.25:
                self._smooth_by_factors()

    def outdate(self) -> None:
        """The matrix has changed in kind, as with another time step."""
        self._stale = True

    def recover(self) -> bool:
        """After a failed solve: start afresh, and say whether with a sturdier method that is worth a try."""
        failed = anywhere(self.ksp.getConvergedReason() < 0 or self.ksp.getPC().getFailedReason() != 0)
        if not failed:
            return False
        sturdier = (self.iterative or not self._pivoting) and bool(np.isfinite(self._matrix.norm()))
        if sturdier and (self._incomplete or not self.iterative):
            self.fall_back()
            return True
        self.destroy()
        self._build()
        if sturdier:
            self._smooth_by_factors()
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


def _by_default(ksp: Any, settings: Mapping[str, Any]) -> None:
    """Set options that petsc4py has no calls for, unless the user has."""
    options = PETSc.Options(ksp.getOptionsPrefix())
    for name, value in settings.items():
        if not options.hasName(name):
            options[name] = value
