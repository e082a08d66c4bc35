"""The gradient of a figure of a steady state, a growth rate, a run or a cycle. Every method is collective.

A rate r is taken as a figure of the state εφ, where φ is its mode and ε is far too small to crowd. In time the adjoint
is the continuous one, with steps of its own through a cubic spline of the states. ``forms.adjoint`` has the equations.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.forms.adjoint import Adjoint, with_multipliers
from popfem.problems.sampling import WeightedSum
from popfem.problems.spatial.adjoint.goals import Goal
from popfem.problems.spatial.adjoint.lagrangian import Gradient, Lagrangian, Wanted
from popfem.problems.spatial.backward import Backwards, Mark, Tape
from popfem.problems.spatial.cycle import FromState, Path
from popfem.problems.spatial.events import EventMap
from popfem.problems.spatial.invasion import both_modes, with_traces
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.transient import Dispersal
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, from_each, total
from popfem.runtime.progress import as_part_of
from popfem.runtime.thresholds import TRACE
from popfem.solvers.anderson import fixed_point
from popfem.solvers.eigenvalues import Eigenvalue
from popfem.solvers.fields import Fields
from popfem.solvers.marching import march
from popfem.solvers.monodromy import MeanJacobian
from popfem.solvers.system import System

_MANY = 4  # parameters, from which it pays to keep a matrix for each
_PERIODIC = 0.05  # of the tolerance: how closely an adjoint must return after a period


class Derivatives(ExitStack):
    """Those of one goal, in a ``with`` block. It works on ``system``, and leaves ``z`` as at the start, or at rest.

    ``integrals`` takes z and dz/dt, and returns further functionals that are to be mapped, and summed over any time.
    """

    def __init__(
        self,
        problem: Problem,
        system: System,
        goal: Goal,
        wanted: Wanted,
        tolerance: float,
        integrals: Callable[[fem.Function, fem.Function], Mapping[str, Any]] = lambda *_: {},
    ) -> None:
        super().__init__()
        self.problem, self.system, self.goal, self._wanted, self.tolerance = problem, system, goal, wanted, tolerance
        self.z, self.dz_dt = fem.Function(problem.basis.space), fem.Function(problem.basis.space)
        self._integrals, self.event = integrals(self.z, self.dz_dt), cache(self._of_event)
        self._mass = problem.equation.mass(problem.equation.densities.current)

    def _lagrangian(self, form: Any, fields: Any = None, **more: Any) -> Lagrangian:
        """With (dz/dt)·M u added. Unless it is given its fields, it is closed over those of the equation."""
        equation = self.problem.equation
        if not isinstance(fields, Fields):
            form, nonlocals = with_multipliers(form, equation, [*equation.fields, *(fields or ())], fem.Function)
            fields = Fields(equation, nonlocals)
        form += ufl.action(self._mass, self.dz_dt)
        return Lagrangian(self.problem, self._wanted, form, fields, self.z, **more)

    def assign(self, z: np.ndarray | float, rate: np.ndarray | float = 0.0) -> None:
        """Give z and dz/dt these unknowns."""
        self.problem.basis.function(z, self.z)
        self.problem.basis.function(rate, self.dz_dt)

    @cached_property
    def _resting(self) -> Lagrangian:
        figure, sources = self.goal.at_end, self.problem.sources
        form = figure - self.problem.equation.residual(test=self.z)
        return self._lagrangian(form, figure=figure, loads=sources, probes=self.goal.probes, integrals=self._integrals)

    def at_rest(self, state: np.ndarray) -> Gradient:
        """Of a steady state."""
        return self._balanced(with_traces(self.system, state), 0 * state, 0.0, np.full(len(self.problem.parts), False))

    def of_rate(self, rate: Eigenvalue, residents: np.ndarray) -> Gradient:
        """Of the rate at which some species invade a steady state of the others, which may be empty."""
        system, (right, left) = self.system, both_modes(self.problem, self.system, rate, residents)
        is_invader = system.peaks(right) > 0
        state = np.where(is_invader[system.component], TRACE * right, with_traces(system, residents))
        found = self._balanced(state, left, -rate.value * left, system.peaks(residents) == 0)
        self.assign(left)
        return found.scaled(1 / float(total(left @ system.apply_mass(TRACE * right))), rate.value)

    def _balanced(self, state: np.ndarray, z: np.ndarray, rate: np.ndarray | float, held: np.ndarray) -> Gradient:
        """With z completed in the species that are not held, so that the Lagrangian is stationary."""
        system = self.system
        system.assign(state)
        self.assign(z, rate)
        if not held.all():
            with system.holding(held):
                system.linearise()
                self.assign(z := z + system.solve_transposed([self._resting.by_state()])[0], rate)
        if anywhere(~np.isfinite(z)):
            raise SolverError("The steady state is one of a family, or on a threshold, and so has no derivative.")
        return self._resting.gradient()

    @cached_property
    def _adjoint(self) -> Adjoint:
        return Adjoint.of(self.problem.equation, self.z, self.goal.over_time, fem.Function)

    @cached_property
    def running(self) -> Lagrangian:
        """The Lagrangian of a unit of time."""
        fields = Fields(self.problem.equation, self._adjoint.fields)
        more = {"figure": self.goal.over_time, "loads": self.problem.sources, "integrals": self._integrals}
        equation, form = self.problem.equation, self._adjoint.lagrangian
        if len(self._wanted.parameters) >= _MANY and not equation.supg:
            form, more["lasting"] = self._adjoint.parts[1] or ufl.Form([]), equation.split()[0]
        self.callback((found := self._lagrangian(form, fields, probes=self.goal.traps, **more)).forget)
        return found

    @cached_property
    def ending(self) -> Lagrangian:
        """The Lagrangian of an instant at which the goal is counted, with z as it is just after."""
        form = self.goal.at_end + ufl.action(self._mass, self.z)
        return self._lagrangian(form, figure=self.goal.at_end, probes=self.goal.probes)

    @cached_property
    def _starting(self) -> Lagrangian:
        starts = self.problem.projection([part.start for part in self.problem.parts])
        return self._lagrangian(ufl.action(starts, self.z) if starts else ufl.Form([]), loads=self.problem.releases)

    @cached_property
    def _continuing(self) -> Lagrangian:
        """The start of a period, whose state is that of the end of the last."""
        return self._lagrangian(ufl.Form([]))

    def _of_event(self, event: EventMap) -> Lagrangian:
        return self._lagrangian(ufl.action(event.load, self.z), list(event.fields), loads=event.releases)

    @cached_property
    def _backward(self) -> System:
        problem = self.problem
        return self.enter_context(System(self._adjoint, problem.edges.unknowns, problem.basis.levels(), marching=True))

    def _renewed(self) -> System:
        """The adjoint's system, without the matrices of earlier parameters."""
        self.running.forget()
        self._backward.forget_mass()
        self._backward.forget_factors()
        return self._backward

    def of_run(self, evolution: Dispersal, end: float) -> Gradient:
        """Of a march from its start to this time."""
        tape, system, probes = Tape.until(evolution, end), self.system, self.goal.probes
        if not (probes and self.goal.arrival):
            return self.of_tape(tape)
        rising = probes(self.problem.basis.function(system.solve_mass(-system.residual())))
        return self.of_tape(tape).scaled(-1 / rising[0], end)

    def of_tape(self, tape: Tape, weighted: WeightedSum | None = None) -> Gradient:
        """Of a march that has been made. The goal's probes count at its end, unless they are ``weighted`` samples."""
        found, z = _Pass(self, self._renewed(), tape, True, weighted)(np.zeros(self.system.size))
        tape.evolution.set_time(tape.evolution.rule.start)
        self.assign(z)
        return found + self._starting.gradient()

    def of_cycle(self, state: np.ndarray, rate: float | None = None) -> Gradient:
        """Of the cycle that starts from a state; or, given Floquet's rate and its mode as that state, of the rate."""
        problem, system, time = self.problem, self.system, self.problem.time
        assert time
        period, state = time.end - time.start, state if rate is None else TRACE * state
        evolution, pace = FromState(problem, system, state, ()), max(one.transport_rate for one in problem.surveys())
        with MeanJacobian(system) as mean:
            tape, adjoint = Tape.until(evolution, time.end, [Path(evolution, mean, period)]), self._renewed()
            with mean.resolvent(1e-6 / period if rate is None else rate + 0.1 * pace, transposed=True) as resolvent:
                z = (state / TRACE if rate is not None else 0 * state)[None]

                def update(last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                    change = _Pass(self, adjoint, tape, False)(last[0])[1]
                    change *= 1 if rate is None else total(last[0] @ state) / total(change @ state)
                    z[0] = change + resolvent(change - last[0]) / period
                    z[0] *= 1 if rate is None else total(last[0] @ state) / total(z[0] @ state)
                    return z.copy(), system.peaks(z[0]).max(keepdims=True)

                if not fixed_point(update, z.copy(), _PERIODIC * self.tolerance, from_each):
                    raise SolverError("The adjoint did not settle into a cycle, so the figure has no derivative.")
            found, first = _Pass(self, adjoint, tape, True)(z[0])
        system.assign(state)
        evolution.set_time(time.start)
        self.assign(first, first)
        found += self._continuing.gradient()
        return found if rate is None else found.scaled(1 / period / total(first @ system.apply_mass(state)), rate)


class _Pass(Backwards):
    """One march of the adjoint through a tape. If it ``measures``, it is its own accounts, whose flows are dL."""

    averages = False

    def __init__(
        self, of: Derivatives, adjoint: System, tape: Tape, measures: bool, weighted: WeightedSum | None = None
    ) -> None:
        super().__init__(of.problem, adjoint, of.tolerance, self._follow, self if measures else None)
        self._of, self._tape, self._measures, self._forward = of, tape, measures, tape.evolution
        self._state: Callable[[float], np.ndarray] = lambda _: tape.ends[1]
        self._summed: np.ndarray | float = 0.0
        self._weighted, self._waiting = weighted, list(weighted.stops) if weighted else [tape.end]
        self.position.time, self._inside = -tape.end, tape.end  # the second lies in the stretch that is being marched
        problem = of.problem  # dz/dt counts only through the weight or the fixed unknowns
        self._needs_rate = not problem.edges.are_lethal or any(part.preference for part in problem.basis.parts)

    def _follow(self, time: float) -> None:
        self._forward.system.assign(self._state(time))
        if self._weighted and (traps := self._of.goal.traps):
            traps.weights = self._weighted.rates(time, self._inside)
            self.system.load = traps.load()

    def flows(self, full_residual: np.ndarray, reactions: np.ndarray | None = None) -> np.ndarray:
        rate = self.system.solve_mass(np.where(self.system.free, full_residual, 0)) if self._needs_rate else 0.0
        self._of.problem.basis.function(rate, self._of.dz_dt)
        return self._of.running()

    def held(self, masses: np.ndarray) -> Any:
        return 0.0

    def reacts_slowly(self, length: float) -> bool:
        self.set_time(self.time + length / 2)
        return self._forward.is_slow_now(length)

    def step(self, stop: float) -> None:
        self.set_time(self.time)
        if self._of.problem.upwinding.follow(self._forward.system):
            self.system.forget_mass()
        super().step(stop)
        self._summed = self._summed + self.taken.flows

    def __call__(self, z: np.ndarray) -> tuple[Gradient, np.ndarray]:
        """The gradient and z at the start, given z just after the end."""
        from scipy.interpolate import make_interp_spline  # slow to import

        self._of.assign(z)
        found = self._instants()
        for leg in self._tape.legs():
            if leg[0].position.events < leg[-1].position.events:
                found += self._through_events(leg[0])
                continue
            times, states = [one.position.time for one in leg], [one.state for one in leg]
            self._state = make_interp_spline(times, states, min(len(leg) - 1, 3), check_finite=False)
            while not self.is_past(-times[0]):
                # Samples leave z too rough to show where u changes fast, so the steps of u are kept as well.
                ahead = next(time for time in reversed(times) if not self.is_past(-time))
                stop = max([ahead if self._weighted else times[0], *self._waiting[-1:]])
                self._inside = (stop - self.time) / 2
                with as_part_of("Going back in time"):
                    march(self, [-stop])
                found += self._instants()
        if self._measures:
            found += self._of.running.gradient(np.asarray(self._summed))
        return found, self.system.state

    def _instants(self) -> Gradient:
        """Take z back through what the goal counts at the time that has been reached."""
        found = Gradient()
        while self._waiting and self.is_past(-self._waiting[-1]):
            stop = self._waiting.pop()
            if self._weighted and (probes := self._of.goal.probes):
                probes.weights = self._weighted.at(stop)
            self.set_time(self.time)
            found += self._before(self._of.ending)
        return found

    def _before(self, instant: Lagrangian) -> Gradient:
        """Take z back through an instant, with the state as it was just before."""
        self._of.assign(after := self.system.state)
        before = self.system.solve_mass(np.where(self.system.free, instant.by_state(), 0))
        self._of.assign(after, -before)
        found = instant.gradient() if self._measures else Gradient()
        self._of.assign(before)
        return found

    def _through_events(self, mark: Mark) -> Gradient:
        forward, (time, events) = self._forward, self._forward.schedule[mark.position.events]
        forward.set_time(time)
        states, found = [mark.state], Gradient()
        for event in events[:-1]:
            forward.system.assign(states[-1])
            event.happen(forward.system)
            states.append(forward.system.state)
        for event, state in zip(reversed(events), reversed(states), strict=True):
            forward.system.assign(state)
            found += self._before(self._of.event(event))
        return found
