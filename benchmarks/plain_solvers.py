"""The PETSc options of the plain DOLFINx scripts."""

import sys
from typing import Any

from petsc4py import PETSc

GAMG = {
    "ksp_type": "gmres",
    "pc_type": "gamg",
    "snes_ksp_ew": None,
    "pc_gamg_reuse_interpolation": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
BOOMERAMG = {"ksp_type": "gmres", "pc_type": "hypre", "snes_ksp_ew": None}  # about twice as fast, where PETSc has it
MULTIGRID = BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else GAMG
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solver_options(tolerance: float) -> dict[str, Any]:
    """Newton's method without a line search; by multigrid, unless the command line says "mumps"."""
    newton = {"snes_rtol": tolerance, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}
    return newton | (MUMPS if "mumps" in sys.argv else MULTIGRID)
