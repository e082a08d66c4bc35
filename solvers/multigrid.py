"""One cycle of multigrid, as a preconditioner."""

from typing import Any

from petsc4py import PETSc

from popfem.runtime.petsc_options import by_default
from popfem.solvers.incomplete import IncompleteLU
from popfem.solvers.levels import Hierarchy, prolongations, upwind

_COARSEST_BY_LU = 30_000  # vertices
_LAST_AGGREGATES = 500
_ALGEBRAIC = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": _LAST_AGGREGATES,
    "pc_gamg_reuse_interpolation": True,
}
#: Smoothed aggregates diverge once the last are so many times too large for the drift. Plain ones upwind by themselves.
_DRIFT_FOR_SMOOTHING = 6
_PLAIN_AGGREGATES = {"pc_gamg_agg_nsmooths": 0, "pc_gamg_aggressive_coarsening": 1, "pc_mg_cycle_type": "w"}


class Multigrid:
    """Smooths on the elements' own degree, then on the Galerkin operators of the levels. Every method is collective.

    The last level goes to LU if it is small, and else to algebraic multigrid.
    """

    def __init__(self, pc: Any, hierarchy: Hierarchy) -> None:
        """Set up ``pc``. Call ``renew`` before using it."""
        self._pc, self._prolongations = pc, prolongations(hierarchy)
        self._coarse: list[Any] = []
        self._space, self._components = hierarchy.space, hierarchy.components
        #: The sturdier smoother, once it has that.
        self.factors: IncompleteLU | None = None
        pc.setType("mg")
        pc.setMGLevels(len(hierarchy.levels) + 1)
        for level, prolongation in enumerate(reversed(self._prolongations), start=1):
            pc.setMGInterpolation(level, prolongation)
        # Visiting coarse levels twice costs little, and keeps corner singularities from slowing a deep cycle.
        for level in range(1, top := len(hierarchy.levels)):
            pc.setMGCycleTypeOnLevel(level, PETSc.PC.MGCycleType.W)
            self._smooth(pc.getMGSmoother(level), "symmetric", 1)
        sweeps = 1 + hierarchy.degree // 3
        self._smooth(pc.getMGSmootherDown(top), "forward", sweeps)
        self._smooth(pc.getMGSmootherUp(top), "backward", sweeps)

    def _choose_coarsest(self, excess: float) -> None:
        """The solver of the last level, whose cells are so many times too large for the drift."""
        coarsest, vertices = self._pc.getMGCoarseSolve(), self._coarse[-1].getSize()[0] / self._components
        coarsest.setType("preonly")
        if vertices < _COARSEST_BY_LU:
            coarsest.getPC().setType("redundant")
            return
        drifts = excess * (vertices / _LAST_AGGREGATES) ** 0.5 > _DRIFT_FOR_SMOOTHING
        if drifts and self._components == 1 and PETSc.Sys.hasExternalPackage("hypre"):
            # BoomerAMG then takes a third of the iterations of plain aggregates. Without drift it gains nothing.
            coarsest.getPC().setType("hypre")
            return
        coarsest.getPC().setType("gamg")
        if drifts:
            coarsest.appendOptionsPrefix("drift_")
            by_default(coarsest, _PLAIN_AGGREGATES)
        by_default(coarsest, _ALGEBRAIC)

    def _smooth(self, smoother: Any, direction: str, sweeps: int) -> None:
        smoother.setOptionsPrefix(f"{self._pc.getOptionsPrefix() or ''}mg_{direction}_")
        smoother.setType("richardson")
        smoother.setTolerances(max_it=sweeps)
        smoother.getPC().setType("sor")
        by_default(smoother, {f"pc_sor_local_{direction}": True})

    def smooth_by_factors(self, damped: bool = False) -> None:
        """Incomplete LU on the finest level: dearer than Gauss-Seidel, but it follows strong drift and anisotropy."""
        if self.factors:
            return
        self.factors, top = IncompleteLU(self._space, damped), len(self._prolongations)
        shared = self._pc.getMGSmootherDown(top).getPC()
        shared.setType("python")
        shared.setPythonContext(self.factors)
        self._pc.getMGSmootherUp(top).setPC(shared)

    def renew(self, matrix: Any) -> None:
        """Make the coarse operators of this matrix."""
        finer, is_first = matrix, not self._coarse
        for depth, prolongation in enumerate(self._prolongations):
            product = finer.ptap(prolongation)  # copied, as it keeps work space that is larger than itself
            if depth == len(self._coarse):
                self._coarse.append(product.copy())
            else:
                product.copy(self._coarse[depth], product.Structure.SAME_NONZERO_PATTERN)
            product.destroy()
            finer = self._coarse[depth]
            self._pc.getMGSmoother(len(self._prolongations) - 1 - depth).setOperators(finer)
        excess = upwind(self._coarse[-1], self._components)
        if is_first:
            self._choose_coarsest(excess)
        # Once a level needs no upwinding, finer ones need none either.
        if excess > 1 and all(upwind(level, self._components) > 1 for level in reversed(self._coarse[:-1])):
            self.smooth_by_factors()

    def destroy(self) -> None:
        """Free the matrices."""
        for matrix in (*self._prolongations, *self._coarse):
            matrix.destroy()
