"""The steady state of several species, found without a starting guess.

The community is assembled as in nature. From the start, or from an empty domain, it relaxes until it is at rest. Any
species that can then invade is brought in, and it relaxes again. So a species is absent only if it cannot invade. The
rightmost eigenvalues then say whether the state holds, or gives way to cycles or to a pattern.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from popfem.analyses.stability import IN_TIME, NO_LIMIT, Disturbance, bistability_warning
from popfem.forms.equation import Flux
from popfem.problems.spatial.coarse import carried, coarse_problem, has_coarse
from popfem.problems.spatial.invasion import (
    fastest_modes,
    groups_among,
    interpolated,
    invasion_rate,
    sparse_growth,
    with_traces,
)
from popfem.problems.spatial.long_run import SolveRecord, has_inflow, with_upwinding
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.starts import highest_capacity, sampled, turning_density
from popfem.problems.spatial.steady import SteadySearch
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, total
from popfem.runtime.progress import report
from popfem.solvers.eigenvalues import Eigenvalue, surely_stable
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import Outcome, descent_newton, newton, picard
from popfem.solvers.pseudo_transient import pseudo_transient
from popfem.solvers.spectrum import Mode
from popfem.solvers.system import System

#: The most that a step may change a species: when only the end matters, and when the path from [initial] does.
_FREELY, _FAITHFULLY = 0.5, 0.1
_FELT = 0.1  # of an invader's growth rate: the change in any rate per head at which its presence starts to count
_NEUTRAL = 1e-7  # of the fastest rate: a mode that is slower than this neither grows nor decays
_PUSH = 0.02  # of each species: how far a state is moved off a saddle
_ONE_SIGNED = 0.5  # of ∫|φ|: a mode whose ∫φ is smaller changes sign, and so is a pattern


class _NoRestError(Exception):
    """A community that does not come to rest, with the outcome that says why."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


@dataclass(frozen=True)
class _Rest:
    """A steady state at this rank's unknowns, and the fastest mode of the species in it; None if that is unknown."""

    state: np.ndarray
    mode: Mode | None


class CommunitySearch:
    """Leaves the steady state in ``system``. Every method is collective."""

    def __init__(self, problem: Problem, system: System, earlier: DispersalSolution | None = None) -> None:
        """``earlier`` is a solution at another resolution, to start from."""
        self.problem, self.system, self._earlier = problem, system, earlier
        self.record, self._names = SolveRecord(), list(problem.equation.components)
        self._nobody = np.full(len(self._names), False)
        self._has_start = any(part.initial for part in problem.parts)
        self._near: dict[str, Eigenvalue | None] = {}  # invasion rates on a coarser mesh
        self._mode: Mode | None = None  # the fastest of the answer, or of the coarse problem if that stands in
        self._coarse_verdict: tuple[dict[str, Any], list[str]] = {}, []

    def run(self) -> SolveRecord:
        """Find the state and the invasion rates, or raise a SolverError that says why there is none to be found."""
        problem, system, record = self.problem, self.system, self.record
        if problem.output.growth_rate or (problem.output.growth_rate is None and not has_inflow(system)):
            sparse_growth(problem, system, record)
        start, residents = self._known_states()
        try:
            rest = self._polished(start, self._nobody) if start is not None else None
            rest = rest or self._from_nothing()
        except _NoRestError as error:
            remedy = NO_LIMIT if error.outcome.unbounded else IN_TIME
            raise SolverError(f"No steady state was found: {error.outcome.failure}. {remedy}") from None
        for index, name in enumerate(self._names) if problem.output.growth_rate is not False else ():
            report(f"Finding the invasion rate of {name}")
            record.invasions[name] = self._invasion_of(index, rest, residents.get(name), start is None)
        system.state = rest.state
        problem.upwinding.follow(system)
        self._judge(rest)
        return record

    def reached_from(self, start: np.ndarray) -> np.ndarray | None:
        """The state at which a start comes to rest, once whoever can invade has; None unless that is stable."""
        self._has_start = True
        try:
            rest = self._assembled(start * self.system.free, self._nobody, _FREELY)
        except _NoRestError:
            return None
        holds = (
            rest.mode.value.real < -self._neutral(rest.mode) if rest.mode else not self.system.peaks(rest.state).any()
        )
        return rest.state if holds else None

    def _known_states(self) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        """The steady state and those without each species, as another resolution has them."""
        problem, earlier = self.problem, self._earlier
        if has_coarse(problem):
            with coarse_problem(problem) as (coarse, system):
                search = CommunitySearch(coarse, system, earlier)
                found, state = search.run(), system.state
            # The modes that decide stability are smooth, and on a large mesh they would cost more than all the rest.
            self._mode = search._mode if self.system.solver.iterative else None
            self._near = {name: interpolated(rate, coarse, problem) for name, rate in found.invasions.items()}
            self.record.route = "newton from " + ("a coarser mesh" if problem.domain.halvings else "linear elements")
            self.record.is_bistable = found.is_bistable and self._mode is not None
            self._coarse_verdict = found.stability, [one for one in found.warnings if one not in self.record.warnings]
            return carried(coarse, state, problem), {
                name: carried(coarse, one, problem) for name, one in found.residents.items()
            }
        if earlier:
            self.record.route = "newton from the mesh before"
            return sampled(earlier, problem), {
                name: sampled(earlier, problem, one) for name, one in earlier.residents.items()
            }
        return None, {}

    def _from_nothing(self) -> _Rest:
        problem, system = self.problem, self.system
        self._mode = None
        if problem.manufactured:  # it may have several solutions, and the one to verify is beside the exact one
            system.state = problem.projected(system, [part.exact for part in problem.parts])
            self.record.route = f"{problem.method.nonlinear} from the exact solution"
            if failure := self._iterate().failure:
                raise _NoRestError(Outcome(0, failure))
            return self._at_rest()
        self.record.route = "relaxation from " + ("[initial]" if self._has_start else "an empty domain")
        if self._has_start:
            start = problem.projected(system, [part.initial for part in problem.parts])
            return self._assembled(start, self._nobody, _FAITHFULLY)
        try:
            return self._assembled(np.zeros(system.size), self._nobody, _FREELY)
        except _NoRestError:  # as when a harvest goes on in an empty domain
            if not (capacities := np.array([highest_capacity(one) or 0.0 for one in problem.surveys()])).any():
                raise
            self.record.route = "relaxation from the capacities"
            return self._assembled(capacities[system.component] * system.free, self._nobody, _FREELY)

    def _iterate(self) -> Outcome:
        """The user's nonlinear method from the current state."""
        methods: dict[str, Callable[[System], Outcome]] = {"picard": picard, "descent-newton": descent_newton}
        method = methods.get(self.problem.method.nonlinear, partial(newton, most=20))
        outcome = with_upwinding(self.problem, self.system, partial(method, self.system))
        self.record.iterations += outcome.iterations
        return outcome

    def _polished(self, start: np.ndarray, barred: np.ndarray, judged: bool = True) -> _Rest | None:
        """The steady state beside a start, if it has the same species and no other can invade it."""
        system = self.system
        sizes = system.peaks(start)
        with system.holding(sizes == 0):
            system.state = start
            failure = self._iterate().failure if sizes.any() else ""
        if failure or system.is_negative() or (system.peaks(system.state) < 0.1 * sizes).any():
            return None
        if not judged:
            return _Rest(system.state, None)
        if self._mode and abs(self._mode.value.real) > self._neutral(self._mode):
            return _Rest(system.state, self._mode)
        self._mode = None
        rest = self._at_rest()
        return None if self._is_neutral(rest) or self._invader(rest.state, barred) else rest

    def _at_rest(self) -> _Rest:
        """The system's state with its fastest mode."""
        report("Checking stability")
        system = self.system
        with system.holding(system.peaks(system.state) == 0):
            return _Rest(system.state, next(iter(fastest_modes(self.problem, system)), None))

    def _fastest_rate(self, state: np.ndarray) -> float:
        """The fastest rate at which a species mixes the domain or reacts."""
        rates = [
            one.transport_rate + peak(one.reaction_rate)
            for one in self.problem.surveys(with_traces(self.system, state))
        ]
        return max((rate for rate in rates if 0 < rate < 1e20), default=1.0)

    def _neutral(self, mode: Mode) -> float:
        return max(mode.noise, _NEUTRAL * max(one.transport_rate for one in self.problem.surveys()))

    def _is_neutral(self, rest: _Rest) -> bool:
        return rest.mode is not None and abs(rest.mode.value) <= self._neutral(rest.mode)

    def _settled(self, start: np.ndarray, barred: np.ndarray, most_change: float, growth: float = 0.0) -> _Rest:
        """Where a start comes to rest without the barred species. ``growth`` is that at a saddle on the way."""
        system, adapt = self.system, partial(self.problem.upwinding.follow, self.system)
        for finish_early in (True, False):
            with system.holding(barred):
                system.state = start
                idle = self._idle()
            with system.holding(barred | idle):
                system.state = start
                if not (barred | idle).all():
                    adapt()
                    outcome = pseudo_transient(
                        system, 0.1 / self._fastest_rate(system.state), most_change, finish_early, adapt, growth
                    )
                    self.record.iterations += outcome.iterations
                    if outcome.failure:
                        raise _NoRestError(outcome)
            if not self._is_neutral(rest := self._at_rest()):
                break
        # Long implicit steps leave the last digits to the nonlinear method.
        if not self._is_neutral(rest) and (polished := self._polished(rest.state, barred, judged=False)):
            return _Rest(polished.state, rest.mode)
        return rest

    def _idle(self) -> np.ndarray:
        """The species that are absent from the system's state, and that neither a source nor another species feeds."""
        system = self.system
        state, sizes = system.state, system.peaks(system.state)
        idle = sizes == 0
        with system.kept():
            for _ in self._names:
                system.state = np.where(((sizes == 0) & ~idle)[system.component], sizes.max() or 1.0, state)
                idle &= ~(system.peaks(system.residual()) > 0)
        return np.asarray(idle)

    def _assembled(self, start: np.ndarray, barred: np.ndarray, most_change: float) -> _Rest:
        """Settle, and bring in whoever can invade, until nobody can. The barred species are kept out."""
        system, untried, pushes = self.system, ~barred, 0
        rest, visited = self._settled(start, barred, most_change), []
        for _ in range(4 * len(self._names) + 4):
            if invader := self._invader(rest.state, barred):
                visited.append(rest.state)
                start = rest.state + self._seed(rest.state, *invader)
                rest = self._settled(start, barred, _FREELY)
            elif rest.mode and pushes < 2 and self._is_saddle(rest):
                # The path may only have passed close by. If it ends there again, it truly leads there.
                pushes, start = pushes + 1, self._pushed(rest) if pushes else start
                rest = self._settled(start, barred, _FAITHFULLY, rest.mode.value.real)
            elif not self._has_start and (absent := untried & (system.peaks(rest.state) == 0)).any():
                untried = untried & ~absent
                rest = self._with_crowds(rest, absent, barred)
            else:
                return rest
        # Each displaces the next, as in the game of rock, paper and scissors. They may balance all together.
        if together := self._polished(np.mean(visited[-len(self._names) :] or [rest.state], axis=0), barred):
            return together
        raise _NoRestError(Outcome(0, "the species keep displacing one another"))

    def _invader(self, state: np.ndarray, barred: np.ndarray) -> tuple[np.ndarray, Eigenvalue] | None:
        """The group of absent species that grows fastest in this state, and its rate; None if none grows."""
        absent = (self.system.peaks(state) == 0) & ~barred
        groups = groups_among(self.system, state, absent) if absent.any() else []
        rates = [(group, invasion_rate(self.problem, self.system, state, group)) for group in groups]
        growing = [(group, rate) for group, rate in rates if rate and rate.value > rate.noise * rate.reliable]
        return max(growing, key=lambda one: one[1].value, default=None)

    def _seed(self, state: np.ndarray, group: np.ndarray, rate: Eigenvalue) -> np.ndarray:
        """The invaders' mode, at the size where their presence starts to count: their scale, in any units."""
        system = self.system
        inside = group[system.component] & system.free
        shape = inside * (1.0 if rate.mode is None else np.abs(rate.mode))
        if rate.log_scaling is not None:
            shape = shape * np.exp(np.maximum(rate.log_scaling - peak(rate.log_scaling), -300))
        shape = shape / peak(shape)

        def per_head(size: float) -> np.ndarray:
            system.state = state + size * shape
            numbers = system.norms(system.masses())
            change = system.residual() / np.where(numbers > 0, numbers, np.inf)[system.component]
            return np.asarray(change)

        with system.kept():
            sparse = per_head(1e-40)
            for size in 10.0 ** np.arange(-30, 31):
                if not (system.norms(per_head(size) - sparse) <= _FELT * rate.value).all():
                    return np.asarray(size / 3 * shape)
        raise _NoRestError(Outcome(0, f"{self._listed(group)} can grow without bound", unbounded=True))

    def _with_crowds(self, rest: _Rest, absent: np.ndarray, barred: np.ndarray) -> _Rest:
        """The state with any absent species that ousts nobody, and holds once dense, as under an Allee effect."""
        system, present = self.system, self.system.peaks(rest.state) > 0
        alone = [np.arange(len(absent)) == index for index in np.flatnonzero(absent)]
        for group in [absent] * (len(alone) > 1) + alone:
            inside = group[system.component] & system.free

            def gain(density: float, inside: np.ndarray = inside) -> float:
                system.state = rest.state + density * inside
                return -float(total(system.residual() @ inside))

            if (density := turning_density(gain)) is None:
                continue
            try:
                found = self._settled(rest.state + density * inside, barred, _FREELY)
            except _NoRestError:
                continue
            held = system.peaks(found.state) > 0
            if (held >= present).all() and (held > present).any():
                return found
        return rest

    def _is_saddle(self, rest: _Rest) -> bool:
        """Whether it gives way to another state of the same shape, and neither to cycles nor to a pattern."""
        mode = rest.mode
        return bool(
            mode and mode.value.real > self._neutral(mode) and not mode.value.imag and not self._is_pattern(mode)
        )

    def _is_pattern(self, mode: Mode) -> bool:
        each = self.problem.basis.split(mode.vector.real)
        signed, unsigned = total([[own.sum() for own in each], [np.abs(own).sum() for own in each]])
        return bool((np.abs(signed) < _ONE_SIGNED * unsigned).any())

    def _pushed(self, rest: _Rest) -> np.ndarray:
        """A saddle, moved a little along its growing mode."""
        assert rest.mode
        direction, sizes = rest.mode.vector.real, self.system.peaks(rest.state)
        shares = self.system.peaks(direction) / np.where(sizes > 0, sizes, np.inf)
        return np.asarray(rest.state + _PUSH * direction / shares.max())

    def _invasion_of(self, index: int, rest: _Rest, near: np.ndarray | None, afresh: bool) -> Eigenvalue | None:
        """One species' growth rate when sparse, with the others at rest without it.

        It is None if they do not come to a stable rest, or if it is fed even when absent. ``near`` is close to their
        state, which is otherwise sought only if the search is ``afresh``.
        """
        problem, system, name = self.problem, self.system, self._names[index]
        own, state = np.arange(len(self._names)) == index, rest.state
        if self._is_fed(np.zeros(system.size), own):
            return None
        if system.peaks(state)[index]:
            others = self._polished(near, own, judged=False) if near is not None else None
            try:
                if others is None and (afresh or near is not None):
                    others = self._assembled(np.where(own[system.component], 0, state), own, _FREELY)
            except _NoRestError:
                return None
            if others is None or (others.mode and others.mode.value.real > self._neutral(others.mode)):
                return None
            state = others.state
        if self._is_fed(state, own):
            return None
        self.record.residents[name] = state
        group = next(one for one in groups_among(system, state, system.peaks(state) == 0) if one[index])
        return invasion_rate(problem, system, state, group, self._near.get(name))

    def _is_fed(self, state: np.ndarray, species: np.ndarray) -> bool:
        """Whether a source, an edge or another species adds to one that is absent from this state."""
        system = self.system
        with system.kept():
            system.state = state
            return bool((system.peaks(system.state) + system.peaks(system.residual()))[species].any())

    def _listed(self, flags: np.ndarray) -> str:
        return " and ".join(name for name, flag in zip(self._names, flags, strict=True) if flag)

    def _judge(self, rest: _Rest) -> None:
        """Put into the record whether the state is stable, and what it gives way to if it is not."""
        record, mode, present = self.record, rest.mode, self.system.peaks(rest.state) > 0
        if self._mode:  # that of the coarse problem
            record.stability, warnings = self._coarse_verdict
            record.warnings += warnings
            return
        self._mode = mode
        rates = [record.invasions.get(name) for name in self._names]
        unsure = np.array([bool(rate and rate.value < -rate.noise) for rate in rates]) & present
        if unsure.any():
            record.is_bistable = True
            record.warnings.append(bistability_warning(self._listed(unsure), self._has_start))
        if mode is None:
            record.stability = {"stable": None if present.any() else True}
            if present.any():
                record.warnings.append(
                    f"Whether this state is stable is unknown: the eigenvalue solver failed. {IN_TIME}"
                )
            return
        record.stability = {"stable": bool(mode.value.real <= self._neutral(mode))}
        if self._is_neutral(rest):
            record.is_neutral = True
            family = "The steady state is one of a family, as when a total is conserved. Give [initial] to choose one."
            record.warnings += [family] * (not self._has_start)
        elif not record.stability["stable"]:
            record.warnings.append(Disturbance(mode.value, mode.noise, self._is_pattern(mode)).warning())


def steady_search(
    problem: Problem, system: System, earlier: DispersalSolution | None = None
) -> SteadySearch | CommunitySearch:
    """The search that suits an equation. One species has the maximum principle, whether or not it has a name.

    That is of no help if it only moves, for then its total is conserved, and its start decides.
    """
    only_moves = all(isinstance(term, Flux) for term in problem.equation.terms) and not anywhere(~system.free)
    is_monotone = system.is_scalar and not problem.scope.nearby  # crowding from a distance can make patterns
    return (SteadySearch if is_monotone and not only_moves else CommunitySearch)(problem, system, earlier)


def settle_again(problem: Problem, system: System, is_near: bool) -> None:
    """Leave the steady state in a system, by Newton's method alone if its state ``is_near`` and that is safe."""
    if is_near and system.is_scalar and not problem.equation.is_linear:
        size = peak(system.state)
        problem.upwinding.follow(system)
        has_settled = not newton(system, most=12).failure and peak(system.state) > 1e-3 * size > 0
        if has_settled and not system.is_negative() and surely_stable(system):
            return
    steady_search(problem, system).run()
