"""The stable, non-negative steady state of one species, found without a starting guess.

This strategy leans on the maximum principle, which holds for one species only: the principal eigenvalue is real and
decides persistence, and under Verhulst's crowding Newton's method descends to the solution from any state above it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from popfem.analyses.stability import NO_LIMIT, Disturbance, bistability_warning, unlimited_growth_warning
from popfem.problems.spatial.coarse import starts_from_coarse
from popfem.problems.spatial.invasion import sparse_growth
from popfem.problems.spatial.long_run import SolveRecord, has_inflow, is_convex, similarity_scaling, with_upwinding
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.starts import balanced_density, coarse_state, highest_capacity, sampled
from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.parallel import anywhere, largest
from popfem.runtime.progress import report
from popfem.runtime.thresholds import EXTINCT, SPARSE
from popfem.solvers.eigenvalues import Eigenvalue, principal_eigenvalue, slowest_rate, surely_stable
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import Outcome, descent_newton, newton, picard
from popfem.solvers.pseudo_transient import pseudo_transient
from popfem.solvers.system import System

_MOST_CHANGE = 1 / 3  # in one step of relaxation; a longer one could jump to another basin


class Way(Enum):
    """How a route goes from its start to a steady state."""

    ITERATE = auto()  # by the nonlinear method that the user chose
    POLISH = auto()  # by Newton's method with one Jacobian, as the start is close
    RELAX = auto()  # in pseudo-time, which ends at stable states only
    FOLLOW = auto()  # the same, keeping to the path that the start really takes


@dataclass(frozen=True)
class Route:
    """One attempt at the steady state: its name in the summary, the unknowns to start from, and the way to go."""

    name: str
    start: np.ndarray | float
    way: Way


class SteadySearch:
    """Leaves the steady state in ``system``. Every method is collective."""

    def __init__(self, problem: Problem, system: System, earlier: DispersalSolution | None = None) -> None:
        """``earlier`` is a solution at another resolution, to start from."""
        self.problem, self.system, self._earlier = problem, system, earlier
        self.record, self._on_threshold = SolveRecord(stability={"stable": True}), False
        self.has_inflow = has_inflow(system)
        if not anywhere(system.free) and not self.has_inflow:
            raise InputError("mesh: every node lies on an edge where u = 0. Use more cells or a higher degree.")
        self.sparse = problem.survey()
        self.convex = is_convex(problem, [self.sparse])

    def run(self) -> SolveRecord:
        """Find the state, or raise a SolverError that says why there is none to be found."""
        problem, system, linear, inflow = self.problem, self.system, self.problem.equation.is_linear, self.has_inflow
        sparse = self._invasion() if problem.output.growth_rate or not inflow else None
        persists = sparse is not None and sparse.value > sparse.noise
        if problem.manufactured and inflow and not linear:
            # A manufactured problem may have several solutions; the one to verify is beside the exact one.
            system.state = problem.projected(system, problem.exact)
            self._require(self._solve(self._method), "the exact solution")
            self._judge_stability(fatal=False)
        elif linear and inflow:
            system.state = 0.0
            outcome = self._count(newton(system, damped=False, most=20))
            self._judge_stability(fatal=not problem.exact)
            self._require(outcome, "")
        elif linear or (self.convex and sparse and sparse.reliable and not persists and not inflow):
            system.state = 0.0
            self.record.route = "the principal eigenvalue"
            if persists:
                self.record.stability = {"stable": False}
                self.record.warnings.append(unlimited_growth_warning("steady state"))
                self._judge_uniqueness()
        else:
            self._search(zero_is_stable=not inflow and sparse is not None and not persists)
        if problem.species and problem.output.growth_rate is not False:  # alone, it invades an empty domain
            self.record.invasions[problem.name] = None if inflow else sparse
            self.record.residents[problem.name] = np.zeros(system.size)
        return self.record

    def reached_from(self, density: float) -> np.ndarray | None:
        """The state at which a uniform density comes to rest; None unless that is stable and not negative."""
        system = self.system
        system.state = density
        if self._take(Way.FOLLOW).failure or system.is_negative():
            return None
        if not self.has_inflow and peak(system.state) <= EXTINCT * density:
            system.assign(SPARSE)
            return None if self._instability() is not None else np.zeros(system.size)
        return system.state if self._instability() is None else None

    def _invasion(self) -> Eigenvalue | None:
        found = sparse_growth(self.problem, self.system, self.record)
        if found and found.reliable and abs(found.value) <= max(found.noise, 1e-5 * peak(self.sparse.reaction_rate)):
            self._on_threshold = True
            self.record.warnings.append(
                "The growth rate is zero to within the accuracy of the mesh: the population is on the threshold "
                "of persistence, where the steady state is not unique or is barely held."
            )
        return found

    def _count(self, outcome: Outcome) -> Outcome:
        self.record.iterations += outcome.iterations
        return outcome

    def _method(self) -> Outcome:
        chosen = self.problem.method.nonlinear
        if chosen == "picard":
            return picard(self.system)
        return (newton if chosen == "newton" else descent_newton)(self.system, damped=not self.convex)

    def _solve(self, iterate: Callable[[], Outcome]) -> Outcome:
        return self._count(with_upwinding(self.problem, self.system, iterate))

    def _require(self, outcome: Outcome, start: str) -> None:
        self.record.route = f"{self.problem.method.nonlinear} from {start}" if start else "a linear solve"
        if outcome.failure:
            raise SolverError(
                f"The solve ({self.record.route}) failed: {outcome.failure}. Check that diffusion is positive "
                "and that every rate is finite."
            )

    def _instability(self) -> float | None:
        """The rate at which a change of the current state grows, unless it decays."""
        report("Checking stability")
        if surely_stable(self.system):
            return None
        # Movement only spreads individuals or loses them, so the fastest local growth bounds the rate from above.
        survey = self.problem.survey(self.system.state)
        if not np.isfinite((ceiling := largest(survey.reaction_rate)) + survey.transport_rate):
            return None
        found = principal_eigenvalue(
            self.system, ceiling, 0.1 * survey.transport_rate, similarity_scaling(self.problem, survey)
        )
        return None if found is None or found.value < -found.noise else max(found.value, 0.0)

    def _judge_uniqueness(self) -> None:
        growth = largest(self.problem.survey(self.system.state).reaction_rate)
        if growth > 0 and slowest_rate(self.system) < 1e-3 * growth:
            self.record.warnings.append(
                "The steady state is not unique: a pattern can be added to it that neither grows nor decays, to "
                "within the accuracy of the mesh. Add [initial] and [time] to follow one particular state."
            )

    def _judge_stability(self, fatal: bool) -> None:
        if not fatal:
            self._judge_uniqueness()
        if (rate := self._instability()) is None:
            return
        if fatal:
            raise SolverError(
                "There is no stable steady state: losses do not outweigh growth, so the population rises "
                f"without bound (growth rate {rate:.4g}). {NO_LIMIT}"
            )
        self.record.stability = {"stable": False}
        self.record.warnings.append(Disturbance(rate).warning())

    def _search(self, zero_is_stable: bool) -> None:
        """Try each route in turn, until one ends at a state that is stable and not negative."""
        system = self.system
        failures: list[tuple[Route, Outcome]] = []
        # On the threshold, the population is so sparse that rounding hides what holds it from zero.
        may_end_at_zero = zero_is_stable or self._on_threshold or self.record.growth_rate is None
        negative: tuple[str, np.ndarray] | None = None
        for route in self._routes():
            system.state = route.start
            at_first, outcome = peak(system.state), self._take(route.way)
            failure, size = outcome.failure, peak(system.state)
            extinct = not self.has_inflow and size <= EXTINCT * at_first
            if failure:
                pass
            elif extinct:
                # Newton's method may overshoot to zero past a viable state; relaxation cannot.
                failure = "" if may_end_at_zero and route.way in (Way.RELAX, Way.FOLLOW) else "it ended at u = 0"
                system.state = 0.0
            elif system.is_negative():
                failure = "it ended at negative densities"
                if not negative and self._instability() is None:
                    negative = route.name, system.state
                    if self.convex:  # the only stable state
                        break
            elif not (self.convex and self.problem.method.nonlinear == "newton" and not anywhere(self._uncrowded)):
                failure = "" if self._instability() is None else "it ended at an unstable state"
            if not failure:
                self._accept(route.name, zero_is_stable and not extinct)
                self.record.warnings += [
                    f"The population does not get here from [initial]: {lost.failure}. Add [time] to follow it."
                    for failed, lost in failures
                    if failed.way is Way.FOLLOW
                ]
                return
            failures.append((route, replace(outcome, failure=failure)))
        if negative:
            name, system.state = negative
            self._accept(name, False)
        elif zero_is_stable and not failures:
            system.state = 0.0
            self.record.route = "the principal eigenvalue"
        else:
            tried = "; ".join(f"by {route.name}, {outcome.failure}" for route, outcome in failures)
            remedy = (
                "Add [initial] and [time] to see what becomes of the population. If it settles, start from an "
                "[initial] u near that state."
            )
            if self._is_harvested():
                remedy = f"Check that removals do not exceed what the population can bear. {remedy}"
            raise SolverError(
                f"No stable steady state was found: {tried}. {NO_LIMIT if failures[-1][1].unbounded else remedy}"
            )

    def _accept(self, route: str, bistable: bool) -> None:
        self.record.route, self.record.is_bistable = route, bistable
        if bistable:
            self.record.warnings.append(bistability_warning(has_start=bool(self.problem.initial)))

    @property
    def _uncrowded(self) -> np.ndarray:
        return np.asarray((self.sparse.reaction_rate > 0) & (self.sparse.crowding == 0))

    def _is_harvested(self) -> bool:
        """Whether individuals are taken even from an empty domain."""
        with self.system.kept():
            self.system.state = 0.0
            removals = self.system.residual()
        return largest(removals) > 0.2 * peak(removals)  # a point source has small loads of either sign

    def _routes(self) -> Iterator[Route]:
        """From the likeliest and cheapest to the most patient. A start is worked out only if it is needed."""
        problem, system, method = self.problem, self.system, self.problem.method.nonlinear
        if problem.initial and (not self.convex or self._is_harvested()):
            yield Route("relaxation from [initial]", problem.projected(system, problem.initial), Way.FOLLOW)
        elif self._earlier and self._earlier.summary["total"] and method == "newton":
            level = next((i for i, one in enumerate(problem.domain.hierarchy) if one is self._earlier.basis.domain), -1)
            origin = "a coarser mesh" if level > 0 else "the mesh before" if level else "a lower degree"
            yield Route(f"newton from {origin}", sampled(self._earlier, problem), Way.POLISH)
        elif starts_from_coarse(problem) and (near := coarse_state(problem, not self.convex)) is not None:
            origin = "a coarser mesh" if problem.domain.halvings else "linear elements"
            yield Route(f"{method} from {origin}", near, Way.POLISH)
        if capacity := highest_capacity(self.sparse):
            yield Route(f"{method} from the capacity", capacity, Way.ITERATE)
        if (balanced := balanced_density(problem, system)) is not None:
            yield Route(f"{method} from a balanced uniform density", balanced, Way.ITERATE)
            yield Route("relaxation from a balanced uniform density", balanced, Way.RELAX)
        if capacity:
            yield Route("relaxation from below the capacity", 0.9 * capacity, Way.RELAX)
        elif balanced is None and self.has_inflow:
            yield Route("relaxation from an empty domain", 0.0, Way.RELAX)
        elif balanced is None and (self.record.growth_rate is None or self.record.growth_rate > 0):
            yield Route("relaxation from u = 1", 1.0, Way.RELAX)

    def _take(self, way: Way) -> Outcome:
        if way in (Way.ITERATE, Way.POLISH):
            return self._solve(self._method if way is Way.ITERATE else self._polish)
        here = self.problem.survey(self.system.state)
        pace = here.transport_rate + peak(here.reaction_rate)
        first_step = 0.1 / pace if 0 < pace < np.inf else 1.0
        adapt = partial(self.problem.upwinding.follow, self.system)
        return self._solve(
            lambda: pseudo_transient(self.system, first_step, _MOST_CHANGE, False, adapt, follow_flow=way is Way.FOLLOW)
        )

    def _polish(self) -> Outcome:
        """The first step is the coarse mesh's error. Stop at a thousandth of what full order would leave of that."""
        halvings, order = self.problem.domain.halvings, self.problem.basis.degree + 1
        share = 1e-3 / 2 ** (halvings * order) if halvings else 0.0
        return newton(self.system, not self.convex, most=20, lagged=True, of_first_step=share)
