"""The search for a steady state in a problem that is searched many times, with rates that change a little."""

import numpy as np

from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.stability import tilt_of_modes
from popfem.problems.spatial.steady import SteadySearch
from popfem.problems.spatial.survey import Survey
from popfem.runtime.errors import SolverError
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.eigenvalues import Eigenvalue, principal_eigenvalue, shifted_pencil, solver_for
from popfem.solvers.system import System

_STALE_TILT = 2.0  # the change of its exponent across the domain
_MOST_ITERATIONS, _CONVERGED = 12, 1e-7  # of inverse iteration, and the change of a mode whose peak is 1
_MARGIN = 1e-2  # of the pace of movement, which is about the gap to the next eigenvalue


class GrowthRates:
    """The growth rate of a sparse population, again and again. For one rank."""

    def __init__(self, problem: Problem, system: System) -> None:
        self._problem, self._system = problem, system
        self._slope: np.ndarray | None = None  # of the tilt, when that was worked out
        self._tilt: np.ndarray | None = None
        self._noise = 0.0

    def find(self, sparse: Survey, near: tuple[float, float] | None) -> Eigenvalue:
        """``near`` is an estimate and how far off it may be. Raises SolverError if the rate is in doubt."""
        problem, system = self._problem, self._system
        if problem.survey.drifts:  # any tilt keeps the eigenvalues, so one that is nearly right serves
            slope = sparse.tilt()
            if self._slope is None or np.abs(slope - self._slope).max() * problem.domain.extent > _STALE_TILT:
                # In the problem itself each call would take a new constant, and so compile a new form.
                fresh = problem.rebuilt(problem.domain, problem.basis.degree)
                self._slope, self._tilt, near = slope, tilt_of_modes(fresh, sparse), None
        with system.kept():
            system.assign(SPARSE)
            found = near and self._beside(near[0], near[1] + _MARGIN * sparse.pace)
            if not found:
                found = principal_eigenvalue(system, float(sparse.slope.max()), 0.1 * sparse.pace, self._tilt)
                self._noise = found.noise if found else 0.0
        if not (found and found.reliable and abs(found.value) > found.noise):
            raise SolverError("The growth rate is in doubt.")
        return found

    def _beside(self, estimate: float, margin: float) -> Eigenvalue | None:
        """By inverse iteration with a shift just above an estimate; None unless that converges fast.

        It starts from a uniform density and not from the last mode, which would miss a far patch that has overtaken.
        The first iterate is positive only if the shift lies above every eigenvalue, so that the nearest is the largest.
        """
        system, shift = self._system, estimate + margin
        mode = system.free.astype(float)
        with shifted_pencil(system, shift, margin, self._tilt) as (shifted, mass), solver_for(system, shifted) as inner:
            for iteration in range(_MOST_ITERATIONS):
                image = system.work.apply(inner.ksp.solve, system.work.apply(mass.mult, mode))
                if not np.isfinite(image).all() or (iteration == 0 and image[system.free].min() <= 0):
                    return None
                distance, before, mode = (mode @ image) / (image @ image), mode, image / image.max()
                if np.abs(mode - before).max() < _CONVERGED:
                    noise = self._noise + _CONVERGED * margin * distance
                    return Eigenvalue(float(shift - margin * distance), float(noise), True)
        return None


class WarmSearch(SteadySearch):
    """Starts from a prediction of the state, and from one of the growth rate with how far off that may be."""

    def __init__(
        self,
        problem: Problem,
        system: System,
        rates: GrowthRates,
        state: DispersalSolution | None,
        rate: tuple[float, float] | None,
    ) -> None:
        super().__init__(problem, system, state)
        self._rates, self._rate = rates, rate

    def _invasion(self) -> Eigenvalue | None:
        if not self.sparse.diffuses.all() or self.system.solver.iterative:
            return super()._invasion()
        found = self._rates.find(self.sparse, self._rate)
        self.findings.growth_rate, self.findings.growth_rate_noise = found.value, found.noise
        return found
