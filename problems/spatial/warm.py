"""The search for a steady state in a problem that is searched many times, with rates that change a little."""

import numpy as np

from popfem.problems.spatial.long_run import similarity_scaling
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.steady import SteadySearch
from popfem.problems.spatial.survey import Survey
from popfem.runtime.errors import SolverError
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.eigenvalues import Eigenvalue, inverse_iteration, principal_eigenvalue
from popfem.solvers.system import System

_STALE_SCALING = 2.0  # the change of its exponent across the domain
_MARGIN = 1e-2  # of the pace of movement, which is about the gap to the next eigenvalue


class GrowthRates:
    """The growth rate of a sparse population, again and again. For one rank."""

    def __init__(self, problem: Problem, system: System) -> None:
        self._problem, self._system = problem, system
        self._slope: np.ndarray | None = None  # of the scaling, when that was worked out
        self._log_scaling: np.ndarray | None = None
        self._noise = 0.0

    def find(self, sparse: Survey, near: tuple[float, float] | None) -> Eigenvalue:
        """``near`` is an estimate and how far off it may be. Raises SolverError if the rate is in doubt."""
        problem, system = self._problem, self._system
        if problem.survey.drifts:  # any scaling keeps the eigenvalues, so one that is nearly right serves
            slope = sparse.scaling_gradient()
            if self._slope is None or np.abs(slope - self._slope).max() * problem.domain.extent > _STALE_SCALING:
                # In the problem itself each call would take a new constant, and so compile a new form.
                fresh = problem.rebuilt(problem.domain, problem.basis.degree)
                self._slope, self._log_scaling, near = slope, similarity_scaling(fresh, sparse), None
        with system.kept():
            system.assign(SPARSE)
            found = near and inverse_iteration(
                system,
                Eigenvalue(near[0], self._noise, True, None, self._log_scaling),
                near[1] + _MARGIN * sparse.transport_rate,
            )
            if not found:
                found = principal_eigenvalue(
                    system, float(sparse.reaction_rate.max()), 0.1 * sparse.transport_rate, self._log_scaling
                )
                self._noise = found.noise if found else 0.0
        if not (found and found.reliable and abs(found.value) > found.noise):
            raise SolverError("The growth rate is in doubt.")
        return found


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
        self.record.growth_rate, self.record.growth_rate_noise = found.value, found.noise
        return found
