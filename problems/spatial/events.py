"""Events in a dispersal problem: maps u → E(u), which the L2 projection brings back into the elements.

That keeps the number of individuals. Events at one time are composed before they are projected, so that none sees the
ripples that another's jump would leave. Every method is collective.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.analyses.differences import slope
from popfem.cases.base import Case
from popfem.forms.coefficients import reaction_jacobian
from popfem.forms.equation import Densities, Equation, Gain, Nonlocal, Term, sum_of
from popfem.problems.scope import Scope
from popfem.problems.spatial.loads import PointLoads
from popfem.runtime.compiler import compile_form
from popfem.solvers.affine import unless_empty
from popfem.solvers.fields import Fields
from popfem.solvers.linear import assemble_matrix, assemble_vector, constrained
from popfem.solvers.system import System, Tangent

_LEAST_FACTOR = 0.05  # whose logarithm a preconditioner takes


@dataclass(frozen=True, eq=False)
class Stage:
    """A change to the densities at one instant: all its gains, and for the chance of lasting, those who are born."""

    gains: Sequence[Term]
    born: Sequence[Term]


class EventMap:
    """Some events, one after another at one time. ``equation`` has what they add as its gains, if all is uniform."""

    def __init__(self, whole: Equation, scope: Scope, stages: Sequence[Stage], releases: PointLoads) -> None:
        """The ``releases`` come last."""
        own: list[Nonlocal] = []

        def anew(field: Nonlocal, u: Densities) -> Any:
            """Each stage needs a field's value at the densities that it meets."""
            own.append(replace(field, function=fem.Function(field.function.function_space), of=lambda _: field.of(u)))
            return own[-1].function

        def after(u: Densities, meaning: Callable[[Nonlocal, Densities], Any]) -> Densities:
            for stage in stages:
                gains = {name: ufl.as_ufl(sum_of(Gain, stage.gains, name, u)) for name in whole.components}
                fields = {field.function: meaning(field, u) for field in whole.fields_in(*gains.values())}
                u = Densities(
                    {name: u[name] + (ufl.replace(one, fields) if fields else one) for name, one in gains.items()}
                )
            return u

        def gain(name: str) -> Term:
            return Gain("event", name, lambda u: after(u, lambda field, u: field.if_uniform(u))[name] - u[name])

        self._whole, self._scope, self.stages, self.releases = whole, scope, stages, releases
        self.equation = replace(whole, terms=list(map(gain, whole.components)))
        #: Those that it leaves, in terms of the unknowns before it.
        self.densities = after(whole.densities, anew).current
        #: M times those, without the releases.
        self.load = whole.mass(self.densities)
        self.fields = Fields(whole, own)
        self._direction = fem.Function(whole.unknowns.function_space)
        self._derivatives: dict[Any, fem.Form | None] = {}

    @cached_property
    def _compiled(self) -> fem.Form:
        return compile_form(self.load)

    def _changed_load(self, change: np.ndarray, symbol: Any = None) -> np.ndarray:
        """The derivative of the load along a change of the unknowns, and of any parameter."""
        if symbol not in self._derivatives:
            self._derivatives[symbol] = unless_empty(self.fields.derivative(self.load, self._direction, symbol))
        self._direction.x.array[: len(change)] = change
        self._direction.x.scatter_forward()
        self.fields.follow(self._direction, symbol)
        found = assemble_vector(form) if (form := self._derivatives[symbol]) else 0 * change
        for name in (name for name in self.releases.names if self._scope.symbols.get(name) is symbol):
            value = self._scope.values[name]
            found = found + slope(lambda change: self.releases.load(**{name: value + change}), abs(value) or 1)  # noqa: B023
        return found

    def happen(self, system: System, tangents: Sequence[Tangent] = ()) -> None:
        """Change the state of a system, and its derivatives by parameters."""
        loads = [self._changed_load(one.state, one.function.by) for one in tangents]
        self.fields.update()
        system.state = system.projected(assemble_vector(self._compiled) + self.releases.load())
        for tangent, load in zip(tangents, loads, strict=True):
            tangent.assign(tangent.state + system.solve_mass(np.where(system.free, load - tangent.masses(), 0)))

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
type Schedule = list[tuple[float, list[EventMap]]]


class Events:
    """Those of a case, given the stages and the releases of each. It is false if there are none."""

    def __init__(
        self, case: Case, equation: Equation, scope: Scope, stages: list[list[Stage]], releases: list[PointLoads]
    ) -> None:
        self._case, self._equation, self._scope, self._stages, self.releases = case, equation, scope, stages, releases
        self._jumps: dict[tuple[int, ...], EventMap] = {}

    def __bool__(self) -> bool:
        return bool(self._stages)

    @property
    def are_linear(self) -> bool:
        """Whether each is linear in the densities, apart from a constant."""
        terms = [term for stage in itertools.chain(*self._stages) for term in stage.gains]
        return replace(self._equation, terms=terms).is_linear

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

    def _jump(self, indices: tuple[int, ...]) -> EventMap:
        if indices not in self._jumps:
            stages = [stage for index in indices for stage in self._stages[index]]
            self._jumps[indices] = EventMap(self._equation, self._scope, stages, self.releases[indices[-1]])
        return self._jumps[indices]
