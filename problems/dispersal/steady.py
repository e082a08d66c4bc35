"""Finding the stable, non-negative steady state without a starting guess."""

from collections.abc import Callable, Iterator

import numpy as np

from popfem.problems.dispersal.coarse import starts_from_coarse
from popfem.problems.dispersal.model import SPARSE, Model
from popfem.problems.dispersal.stability import Findings, growth_of_changes, invasion, is_fed
from popfem.problems.dispersal.starts import balanced_density, coarse_state, highest_capacity, sampled
from popfem.problems.dispersal.survey import Surveyor
from popfem.problems.solution import Solution
from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.parallel import anywhere, largest, smallest
from popfem.runtime.progress import report
from popfem.solvers.eigenvalues import Eigenvalue, slowest_rate, surely_stable
from popfem.solvers.nonlinear import Outcome, descent_newton, newton, picard
from popfem.solvers.relaxation import UNBOUNDED, relax
from popfem.solvers.system import System, peak

_FROM_INITIAL = "relaxation from [initial]"
_NO_LIMIT = "Add a capacity or more mortality."


class SteadySearch:
    """Leaves the steady state in ``system``. Every method is collective."""

    def __init__(self, model: Model, system: System, surveyor: Surveyor, earlier: Solution | None = None) -> None:
        """``earlier`` is the solution on a mesh that this one refines."""
        self.model, self.system, self.survey, self._earlier = model, system, surveyor, earlier
        self.case = model.case
        self.findings = Findings()
        self._last_start = 0.0

        self.fed = is_fed(system)
        if not anywhere(system.free) and not self.fed:
            raise InputError("mesh: every node lies on an edge where u = 0. Use more cells or a higher degree.")
        system.assign(SPARSE)
        self.sparse = surveyor()
        # Where crowding only ever slows growth the problem is convex: it has one stable state, and Newton's
        # method descends to it from above.
        self.convex = not self.case.density_dependent and not anywhere(self.sparse.growth * self.sparse.crowding < 0)

    def run(self) -> Findings:
        """Find the state, or raise a SolverError that says why there is none to be found."""
        case, system = self.case, self.system
        sparse = self._invasion() if case.output.growth_rate or not self.fed else None
        persists = sparse is not None and sparse.value > sparse.noise
        if case.exact and case.exact.manufacture and self.fed and not case.linear:
            # A manufactured problem may have several solutions; the one to verify is beside the exact one.
            self.model.project(system, self.model.exact)
            self._require(self._solve(), "the exact solution")
            self._judge_stability(fatal=False)
        elif case.linear and self.fed:
            system.state = 0.0
            outcome = self._count(newton(system, damped=False, most=20))
            self._judge_stability(fatal=not case.exact)
            self._require(outcome, "")
        elif case.linear or (self.convex and sparse and sparse.reliable and not persists and not self.fed):
            system.state = 0.0
            self.findings.route = "the principal eigenvalue"
            if persists:
                self.findings.warnings.append(
                    "With no capacity the population grows exponentially, at growth_rate, and never settles. "
                    f"The steady state reported, u = 0, is unstable. {_NO_LIMIT}"
                )
                self._judge_uniqueness()
        else:
            self._search(zero_is_stable=not self.fed and sparse is not None and not persists)
        return self.findings

    def _invasion(self) -> Eigenvalue | None:
        found = invasion(self.system, self.survey, self.findings)
        if found and found.reliable and abs(found.value) <= max(found.noise, 1e-6 * peak(self.sparse.slope)):
            self.findings.warnings.append(
                "The growth rate is zero to within the accuracy of the mesh: the population is on the threshold "
                "of persistence, where the steady state is not unique or is barely held."
            )
        return found

    def _count(self, outcome: Outcome) -> Outcome:
        self.findings.iterations += outcome.iterations
        return outcome

    def _method(self) -> Outcome:
        chosen = self.case.method.nonlinear
        if chosen == "picard":
            return picard(self.system)
        return (newton if chosen == "newton" else descent_newton)(self.system, damped=not self.convex)

    def _solve(self, iterate: Callable[[], Outcome] | None = None) -> Outcome:
        """Iterate from the current state, and again while the density found calls for other upwinding."""
        self.model.follow_density(self.system, self.survey)
        outcome = self._count((iterate or self._method)())
        for _ in range(5):
            if outcome.failure or not self.model.follow_density(self.system, self.survey):
                break
            outcome = self._count(newton(self.system))
        return outcome

    def _require(self, outcome: Outcome, start: str) -> None:
        self.findings.route = f"{self.case.method.nonlinear} from {start}" if start else "a linear solve"
        if outcome.failure:
            raise SolverError(
                f"The solve ({self.findings.route}) failed: {outcome.failure}. Check that diffusion is positive "
                "and that every rate is finite."
            )

    def _instability(self) -> float | None:
        """The rate at which a change of the current state grows, unless it decays."""
        report("Checking stability")
        if surely_stable(self.system):
            return None
        found = growth_of_changes(self.system, self.survey())
        return None if found is None or found.value < -found.noise else max(found.value, 0.0)

    def _judge_uniqueness(self) -> None:
        growth = largest(self.survey().slope)
        if growth > 0 and slowest_rate(self.system) < 1e-3 * growth:
            self.findings.warnings.append(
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
                f"without bound (growth rate {rate:.4g}). {_NO_LIMIT}"
            )
        self.findings.warnings.append(
            f"This steady state is unstable: a small change of it grows at the rate {rate:.4g}."
        )

    def _search(self, zero_is_stable: bool) -> None:
        """Try each route in turn, until one ends at a state that is stable and not negative."""
        system = self.system
        failures: list[tuple[str, str]] = []
        negative: tuple[str, np.ndarray] | None = None
        for route, follow in self._routes():
            failure = follow().failure
            size = peak(system.state)
            extinct = not self.fed and size <= 1e-20 * self._last_start
            if failure:
                pass
            elif extinct:
                # Newton's method may overshoot to zero past a viable state; relaxation cannot.
                failure = "" if zero_is_stable and route.startswith("relaxation") else "it ended at u = 0"
                system.state = 0.0
            elif smallest(system.state) < -0.05 * size:
                failure = "it ended at negative densities"
                if not negative and self._instability() is None:
                    negative = route, system.state
                    if self.convex:  # the only stable state
                        break
            elif not (self.convex and self.case.method.nonlinear == "newton" and not anywhere(self._uncrowded)):
                failure = "" if self._instability() is None else "it ended at an unstable state"
            if not failure:
                self._accept(route, zero_is_stable and not extinct)
                if lost := dict(failures).get(_FROM_INITIAL):
                    self.findings.warnings.append(
                        f"The population does not get here from [initial]: {lost}. Add [time] to follow it."
                    )
                return
            failures.append((route, failure))
        if negative:
            route, system.state = negative
            self._accept(route, False)
        elif zero_is_stable and not failures:
            system.state = 0.0
            self.findings.route = "the principal eigenvalue"
        else:
            tried = "; ".join(f"by {route}, {failure}" for route, failure in failures)
            remedy = (
                _NO_LIMIT
                if failures[-1][1] == UNBOUNDED
                else (
                    "Check that removals do not exceed what the population can bear, refine the mesh, or give an "
                    "[initial] u near the expected state."
                )
            )
            raise SolverError(f"No stable steady state was found: {tried}. {remedy}")

    def _accept(self, route: str, bistable: bool) -> None:
        self.findings.route = route
        if bistable:
            self.findings.warnings.append(
                "Extinction is stable too: a sparse population dies out, but one as dense as this holds."
                + " Give an [initial] u to see where a particular start ends." * (not self.case.initial)
            )

    @property
    def _uncrowded(self) -> np.ndarray:
        return np.asarray((self.sparse.slope > 0) & (self.sparse.crowding == 0))

    def _is_harvested(self) -> bool:
        """Whether individuals are taken even from an empty domain. It leaves the state at zero."""
        self.system.state = 0.0
        removals = self.system.residual()
        return largest(removals) > 0.2 * peak(removals)  # a point source has small loads of either sign

    def _routes(self) -> Iterator[tuple[str, Callable[[], Outcome]]]:
        system, method = self.system, self.case.method.nonlinear

        def route(
            start: np.ndarray | float, relaxing: bool, close: bool = False, faithful: bool = False
        ) -> Callable[[], Outcome]:
            def follow() -> Outcome:
                system.state = start
                self._last_start = peak(system.state)
                if close:
                    return self._solve(self._from_close_by)
                if not relaxing:
                    return self._solve()
                here = self.survey()
                pace = here.pace + peak(here.slope)
                first_step = 0.1 / pace if 0 < pace < np.inf else 1.0
                return self._solve(lambda: relax(system, first_step, lambda: newton(system), not self.fed, faithful))

            return follow

        if self.case.initial and (not self.convex or self._is_harvested()):
            self.model.project(system, self.model.initial)
            yield _FROM_INITIAL, route(system.state, True, faithful=True)
        elif self._earlier and self._earlier.summary["total"] and method == "newton":
            yield "newton from the mesh before", route(sampled(self._earlier, self.model), False, close=True)
        elif starts_from_coarse(self.model) and (near := coarse_state(self.model, not self.convex)) is not None:
            yield (
                f"{method} from {'a coarser mesh' if self.model.domain.halvings else 'linear elements'}",
                route(near, False, close=True),
            )
        if capacity := highest_capacity(self.sparse):
            yield f"{method} from the capacity", route(capacity, False)
        if (balanced := balanced_density(self.model, system)) is not None:
            yield f"{method} from a balanced uniform density", route(balanced, False)
            yield "relaxation from a balanced uniform density", route(balanced, True)
        if capacity:
            yield "relaxation from below the capacity", route(0.9 * capacity, True)
        elif balanced is None and (self.fed or self.findings.growth_rate is None or self.findings.growth_rate > 0):
            yield (
                "relaxation from " + ("an empty domain" if self.fed else "u = 1"),
                route(0.0 if self.fed else 1.0, True),
            )

    def _from_close_by(self) -> Outcome:
        """The first step is the coarse mesh's error. Stop at a thousandth of what full order would leave of that."""
        halvings, order = self.model.domain.halvings, self.case.method.degree + 1
        share = 1e-3 / 2 ** (halvings * order) if halvings else 0.0
        return newton(self.system, not self.convex, most=20, lagged=True, of_first_step=share)
