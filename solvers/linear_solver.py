"""The one linear solver: LU while that is quick, and multigrid beyond."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from popfem.runtime.errors import InputError, MatrixTooLarge, SolverError
from popfem.runtime.parallel import anywhere
from popfem.runtime.petsc_options import FALLBACK, by_default, set_aside, tuning
from popfem.solvers.levels import Hierarchy
from popfem.solvers.linear import WorkVectors, assemble_matrix, assemble_vector, constrained, nonlocal_part, owned_size
from popfem.solvers.multigrid import Multigrid
from popfem.solvers.residuals import ACCURATE, Refinement, ResidualCheck, complete

#: Unknowns from which multigrid wins: when each matrix serves a few solves, and when it serves many.
MULTIGRID_FROM = {False: 60_000, True: 150_000}
#: PETSc's own LU factorises in twice the time of MUMPS, and solves in a third. These are the most unknowns at which it
#: wins: for Newton's method in the plane, for other short work, and when each matrix serves many solves.
_NEWTON, _SMALL, _LASTING = 5_000, 30_000, 150_000
_MINIMUM_FILL = 2  # an ordering of MUMPS. Its default takes three times as long as the factorisation, for no less fill
_MOST_ITERATIONS = 100
_EXACT = ("lu", "cholesky", "redundant")  # preconditioners that solve in one application
#: PETSc's own nested dissection leaves up to twice the fill on a graded mesh, but every build has it.
PLANE_ORDERING = "amd" if PETSc.Sys.hasExternalPackage("amd") else "nd"
_OWN_LU = {"factor_mat_ordering_type": PLANE_ORDERING, "factor_zeropivot": 1e-300, "factor_shift_type": "none"}
_ON_ONE_RANK = ("ilu", "icc")
#: The codes with which MUMPS says that pivoting outgrew the work space it had foreseen, and that memory was refused.
_CRAMPED, _REFUSED = (-8, -9, -11, -12, -14, -15, -17, -20), (-5, -7, -13, -19)
_MARGINS = (100, 400, 1600)  # per cent of that work space, to add in turn


class LinearSolver:
    """A KSP for one matrix, which PETSc options can change. Every method is collective over the matrix's ranks.

    Multigrid's coarse operators are kept while they work, as the matrix changes. Where it is slow it takes a dearer
    smoother, and where it fails, LU takes over. LU also takes over from a solver in the options that fails, unless
    the options limit its iterations. A solve counts as converged only if its residual passes ``solvers.residuals``.
    """

    def __init__(
        self,
        matrix: Any,
        hierarchy: Hierarchy | None = None,
        reused: bool = False,
        prefix: str | None = None,
        ordering: str | None = None,
        symmetric: bool = False,
    ) -> None:
        """Without a ``hierarchy`` it is LU. ``reused`` says that the factors of one matrix will serve many solves.

        An ``ordering``, such as "natural" or "nd", is for a matrix on one rank that is known to need no pivoting.
        A ``symmetric`` matrix has Cholesky's factors, which are half the size.
        """
        self._matrix, self.hierarchy, self._prefix, self._ordering = matrix, hierarchy, prefix or "", ordering
        size = matrix.getSize()[0]
        self._options = tuning(f"{self._prefix}(ksp|pc|mg|mat|sub)_")
        chosen = self._is_given("ksp_type") or self._is_given("pc_type")
        self.method = "multigrid" if hierarchy and size >= MULTIGRID_FROM[reused] and not chosen else "LU"
        self._shared = matrix.comm.size > 1
        is_small = size <= (_LASTING if reused else _NEWTON if hierarchy else _SMALL)
        self._pivoting = not (is_small or ordering) or self._shared or chosen
        self._symmetric = symmetric and not self._options and PETSc.Sys.hasExternalPackage("mumps")
        # Every rank then solves the whole of it, which takes less time than a share of a solve by MUMPS.
        self._on_each_rank = reused and self._shared and is_small and not self._options
        self._margins = iter(_MARGINS)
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

    def _is_given(self, option: str) -> bool:
        return self._prefix + option in self._options

    def _build(self) -> None:
        self.ksp = ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(self._prefix or None)
        ksp.setOperators(self._matrix)
        self._stale, self._cycle, self._work = True, None, WorkVectors(self._matrix)
        if self.iterative and self.hierarchy:
            ksp.setType("gmres")
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setTolerances(rtol=ACCURATE, atol=0.0, max_it=_MOST_ITERATIONS)
            self._cycle = Multigrid(ksp.getPC(), self.hierarchy)
        elif self._on_each_rank:
            use_factorisation(ksp, False)
            ksp.getPC().setType("redundant")
            ksp.getPC().setOptionsPrefix("symmetric_" if self._symmetric else "general_")
            kind = "cholesky" if self._symmetric else "lu"
            by_default(ksp.getPC(), {f"redundant_pc_{key}": value for key, value in {"type": kind, **_OWN_LU}.items()})
        else:
            use_factorisation(ksp, self._pivoting, self._ordering, "cholesky" if self._symmetric else "lu")
        ksp.setFromOptions()
        if self._options:
            self._complete_options()
        check, matrix = (Refinement if self._options else ResidualCheck)(self._matrix, self.iterative), self._matrix

        def finish(ksp: Any, right: Any, solution: Any) -> None:
            check(ksp, right, solution)
            complete(ksp, matrix, right, solution)

        ksp.setPostSolve(finish)

    def _complete_options(self) -> None:
        """Make a working solver of what the options ask for."""
        ksp, pc = self.ksp, self.ksp.getPC()
        if pc.getType() not in _EXACT and not self.iterative and not self._is_given("ksp_type"):
            ksp.setType("gmres")
            ksp.setFromOptions()
        if self._shared and pc.getType() in _ON_ONE_RANK and not self._is_given("pc_factor_mat_solver_type"):
            pc.setType("bjacobi")  # an incomplete factorisation of each rank's block
        if self.iterative:  # each caller sets the accuracy that it needs
            ksp.setTolerances(rtol=ACCURATE)

    def solve(self, array: np.ndarray) -> np.ndarray:
        """The inverse of the matrix times an array of this rank's entries; not finite if the matrix is singular."""
        if self._cycle or nonlocal_part(self._matrix):
            self.prepare()
            self.ksp.setTolerances(rtol=ACCURATE)
        outcome = self._work.apply(self.ksp.solve, array)
        self.note_solve()
        if self.ksp.getConvergedReason() > 0:
            return outcome
        is_finite = np.isfinite(array).all()
        if (not anywhere(not is_finite) if self._shared else is_finite) and self.recover():
            return self.solve(array)
        return np.full_like(outcome, np.nan)

    def solve_block(self, rows: np.ndarray) -> np.ndarray:
        """The same for each row, with a matrix on one rank. Once the first has checked the factors, they take all."""
        if not np.isfinite(first := self.solve(rows[0])).all() or self._options or self.iterative:
            return np.array([first, *map(self.solve, rows[1:])])
        solved = np.empty(rows.shape)
        blocks = [
            PETSc.Mat().createDense(rows.shape[::-1], array=one.ravel(), comm=PETSc.COMM_SELF) for one in (rows, solved)
        ]
        self.ksp.getPC().matApply(*blocks)
        for block in blocks:
            block.destroy()
        return solved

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
        """After a failed solve: start afresh, and say whether with a sturdier method that is worth a try.

        Raises SolverError if the user's limit on iterations stopped the solve, and MatrixTooLarge if memory did.
        """
        failed = self.ksp.getConvergedReason() < 0 or self.ksp.getPC().getFailedReason() != 0
        if not (anywhere(failed) if self._shared else failed):
            return False
        if self._widen_work_space():
            return True
        is_finite = bool(np.isfinite(self._matrix.norm()))
        is_direct = self.ksp.getType() == "preonly" and self.ksp.getPC().getType() == "lu"
        if is_finite and self._options:
            self._drop_options(blame=not is_direct)
            return True
        sturdier = is_finite and not (is_direct and self._pivoting)
        tried = self._cycle.factors if self._cycle else None
        if sturdier and (self._cycle is None or (tried and tried.damped)):
            self.fall_back()
            return True
        self.restart()
        if sturdier and self._cycle:
            self._cycle.smooth_by_factors(damped=bool(tried))
        return sturdier

    def _widen_work_space(self) -> bool:
        """Whether MUMPS failed for lack of work space, and now has more."""
        if self.ksp.getPC().getType() not in ("lu", "cholesky") or self.ksp.getPC().getFactorSolverType() != "mumps":
            return False
        if (code := self.ksp.getPC().getFactorMatrix().getMumpsInfog(1)) not in _CRAMPED + _REFUSED:
            return False
        if code in _REFUSED or (margin := next(self._margins, None)) is None:
            raise MatrixTooLarge(
                f"The direct solver, MUMPS, ran out of memory on {self._matrix.getSize()[0]:,} unknowns (its error "
                f"{code}). The model is not at fault. Use fewer cells or a lower degree, or allow the run more memory."
            )
        self.restart()
        self.ksp.getPC().setFactorSetUpSolverType()
        self.ksp.getPC().getFactorMatrix().setMumpsIcntl(14, margin)
        return True

    def _drop_options(self, blame: bool) -> None:
        """Start afresh without the user's options. Unless they are to ``blame``, the matrix is, and nothing is said."""
        if self._is_given("ksp_max_it") and self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise SolverError(
                f"The iterative solver reached its limit, -{self._prefix}ksp_max_it {self.ksp.getTolerances()[3]}, "
                "with a residual that is still too large."
            )
        if blame:
            set_aside(self._options)
        self._prefix, self._options = FALLBACK, []
        self.restart()

    def restart(self) -> None:
        """Replace the KSP by a new one, without its factors."""
        self.destroy()
        self._build()

    def fall_back(self) -> None:
        """Use LU with pivoting from now on."""
        self.fell_back, self.method, self._pivoting = self.iterative, "LU", True
        self._symmetric = self._on_each_rank = False
        self.restart()

    def destroy(self) -> None:
        """Free its PETSc objects."""
        if self.ksp:
            # Garbage may still refer to the PC on some ranks only, and MUMPS frees its factors on all at once.
            self.ksp.reset()
        self.ksp.destroy()
        self._work.destroy()
        if self._cycle:
            self._cycle.destroy()


def use_factorisation(ksp: Any, pivoting: bool = True, ordering: str | None = None, kind: str = "lu") -> None:
    """Make a KSP solve by LU, with the best package that this PETSc has.

    Without ``pivoting`` it is PETSc's own, which runs on one rank only, and is the quickest on small matrices.
    """
    ksp.setType("preonly")
    ksp.setTolerances(rtol=ACCURATE, atol=0.0)  # in case the user's options ask for an iterative method
    ksp.getPC().setType(kind)
    if not pivoting:
        ksp.getPC().setFactorPivot(zeropivot=1e-300)
        ksp.getPC().setFactorOrdering(ordering or PLANE_ORDERING)
    elif package := next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), None):
        ksp.getPC().setFactorSolverType(package)
        by_default(ksp, {"mat_mumps_icntl_7": _MINIMUM_FILL})
    elif ksp.comm.size > 1:
        raise InputError("This PETSc has neither MUMPS nor SuperLU_DIST. Run on one rank, or add one of them.")


def solve_homogeneous(bilinear: fem.Form, linear: fem.Form, fixed: np.ndarray) -> np.ndarray:
    """This rank's unknowns of a linear problem in which those listed in ``fixed`` are zero. Collective."""
    fixed = fixed[fixed < owned_size(linear.function_spaces[0])]
    whole, load = assemble_matrix(bilinear), assemble_vector(linear)
    matrix, load[fixed] = constrained(whole, fixed), 0
    with LinearSolver(matrix, prefix="auxiliary_") as solver:
        solution = solver.solve(load)
    whole.destroy()
    matrix.destroy()
    return solution
