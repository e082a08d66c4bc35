"""Events in a dispersal problem: maps u → E(u), which the L2 projection brings back into the elements.

That keeps the number of individuals. Events at one time are composed before they are projected, so that none sees the
ripples that another's jump would leave. Every method is collective.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.analyses.differences import slope
from popfem.cases.base import Case
from popfem.forms.coefficients import reaction_jacobian
from popfem.forms.equation import Densities, Equation, Gain, Term, sum_of
from popfem.problems.scope import Scope
from popfem.problems.spatial.loads import PointLoads
from popfem.runtime.compiler import compile_form
from popfem.solvers.affine import unless_empty
from popfem.solvers.linear import assemble_matrix, assemble_vector, constrained
from popfem.solvers.system import System, Tangent

_LEAST_FACTOR = 0.05  # whose logarithm a preconditioner takes


class Jump:
    """Some events, one after another at one time. ``equation`` has what they add as its gains."""

    def __init__(self, whole: Equation, scope: Scope, events: Sequence[Sequence[Term]], releases: PointLoads) -> None:
        """Each event is given by its gains. The ``releases`` come last."""

        def after(u: Densities) -> Densities:
            for terms in events:
                u = Densities({name: u[name] + sum_of(Gain, terms, name, u) for name in whole.components})
            return u

        def gain(name: str) -> Term:
            return Gain("event", name, lambda u: after(u)[name] - u[name])

        self._whole, self._scope, self.releases = whole, scope, releases
        self.equation = replace(whole, terms=list(map(gain, whole.components)))
        #: Those that it leaves, in terms of the unknowns before it.
        self.densities = after(whole.densities).current
        self._load = whole.mass(self.densities)
        self._by_parameter: dict[Any, fem.Form | None] = {}

    @cached_property
    def _compiled(self) -> fem.Form:
        return compile_form(self._load)

    @cached_property
    def _derivative(self) -> tuple[fem.Function, fem.Form]:
        direction = fem.Function(self._whole.unknowns.function_space)
        return direction, compile_form(ufl.derivative(self._load, self._whole.unknowns, direction))

    def _changed_load(self, change: np.ndarray) -> np.ndarray:
        direction, form = self._derivative
        direction.x.array[: len(change)] = change
        direction.x.scatter_forward()
        return assemble_vector(form)

    def happen(self, system: System, tangents: Sequence[Tangent] = ()) -> None:
        """Change the state of a system, and its derivatives by parameters."""
        loads = [self._changed_load(one.state) + self._slope(one.function.by) for one in tangents]
        system.state = system.projected(assemble_vector(self._compiled) + self.releases.load())
        for tangent, load in zip(tangents, loads, strict=True):
            tangent.assign(tangent.state + system.solve_mass(np.where(system.free, load - tangent.masses(), 0)))

    def _slope(self, symbol: Any) -> np.ndarray | float:
        """The derivative of the load by a parameter."""
        if symbol not in self._by_parameter:
            self._by_parameter[symbol] = unless_empty(ufl.diff(self._load, symbol))
        found = assemble_vector(form) if (form := self._by_parameter[symbol]) else 0.0
        for name in (name for name in self.releases.names if self._scope.symbols.get(name) is symbol):
            value = self._scope.values[name]
            found = found + slope(lambda change: self.releases.load(**{name: value + change}), abs(value) or 1)  # noqa: B023
        return found

    def linearised(self, system: System, change: np.ndarray) -> np.ndarray:
        """What becomes of a small change to the system's state."""
        return system.solve_mass(np.where(system.free, self._changed_load(change), 0))

    @cached_property
    def _logarithm(self) -> fem.Form:
        whole, space = self._whole, self._whole.unknowns.function_space
        element = space.ufl_element().sub_elements[0] if space.num_sub_spaces else space.ufl_element()
        scalar = ufl.FunctionSpace(space.ufl_domain(), element)
        trials = whole.named(ufl.TrialFunction(space), whole.weight)
        losses = {}
        for name in trials:
            row = dict(
                zip(trials, reaction_jacobian(self.equation.terms, name, whole.densities.current, scalar), strict=True)
            )
            row[name] = ufl.ln(ufl.max_value(1 + row[name], _LEAST_FACTOR))
            losses[name] = self._scope.constant(-1) * sum(row[other] * trial for other, trial in trials.items())
        return compile_form(whole.mass(losses) + self._scope.constant(0) * whole.mass())

    def as_jacobian(self, system: System) -> Any:
        """About the Jacobian of rates that would do the same in a unit of time, here. The caller destroys it."""
        matrix = assemble_matrix(self._logarithm)
        kept = constrained(matrix, system.fixed, diagonal=0.0)
        matrix.destroy()
        return kept


#: Each time at which something happens, with its jumps in order.
type Schedule = list[tuple[float, list[Jump]]]


class Events:
    """Those of a case, given the gains and the releases of each. It is false if there are none."""

    def __init__(
        self, case: Case, equation: Equation, scope: Scope, gains: list[list[Term]], releases: list[PointLoads]
    ) -> None:
        self._case, self._equation, self._scope, self._gains, self.releases = case, equation, scope, gains, releases
        self._jumps: dict[tuple[int, ...], Jump] = {}

    def __bool__(self) -> bool:
        return bool(self._gains)

    @property
    def are_linear(self) -> bool:
        """Whether each is linear in the densities, apart from a constant."""
        return replace(self._equation, terms=list(itertools.chain(*self._gains))).is_linear

    def until(self, end: float) -> Schedule:
        """Those of a run from the start to this time."""
        return self._grouped(self._case.happenings(end)) if self else []

    def in_period(self) -> Schedule:
        """Those that repeat, in the first period of the seasons."""
        return self._grouped(self._case.over_one_period().happenings()) if self else []

    def _grouped(self, happenings: list[tuple[float, int]]) -> Schedule:
        found: Schedule = []
        for time, together in itertools.groupby(happenings, lambda one: one[0]):
            indices = [index for _, index in together]
            ends = [place + 1 for place, index in enumerate(indices[:-1]) if self.releases[index].sources]
            found.append((time, [self._jump(tuple(some.tolist())) for some in np.split(indices, ends)]))
        return found

    def _jump(self, indices: tuple[int, ...]) -> Jump:
        if indices not in self._jumps:
            gains = [self._gains[index] for index in indices]
            self._jumps[indices] = Jump(self._equation, self._scope, gains, self.releases[indices[-1]])
        return self._jumps[indices]
