"""A dispersal problem on one mesh, ready to solve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from popfem.cases.dispersal_tables import Method, Output
from popfem.cases.formulas import Formula, PythonRate, Rate
from popfem.cases.tallies import Tally
from popfem.cases.timing import Interval
from popfem.forms.equation import Equation, Term
from popfem.forms.formulas import Expr
from popfem.meshes.domain import Domain
from popfem.problems.scope import Scope
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.events import Events
from popfem.problems.spatial.kernels import Kernels
from popfem.problems.spatial.loads import FixedEdges, PointLoads
from popfem.problems.spatial.rates import ByHabitat
from popfem.problems.spatial.survey import Survey, Surveyor, Upwinding, linked
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest, smallest
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.linear import assemble_vector
from popfem.solvers.system import System

LONG = 1e7  # times the time that movement takes between nodes; rounding would then change the total by 1e-9


@dataclass(frozen=True)
class Field:
    """A density that the user wrote: its key, what was written there, and the same in UFL."""

    key: str
    given: Rate
    ufl: Expr


@dataclass(frozen=True)
class Problem:
    """An equation with its space, its edges and loads, and its start. Every method is collective.

    With several ``species``, its space, edges, loads and upwinding are those of all together. What belongs to one,
    from its ``survey`` to its ``exact`` solution, is then read from ``parts``. Each part shares the whole equation.
    """

    equation: Equation
    basis: DensitySpace
    scope: Scope
    edges: FixedEdges
    sources: PointLoads
    releases: PointLoads
    survey: Surveyor
    upwinding: Upwinding
    #: The rates as they were written, by name, for messages and for what must be sampled outside the forms.
    given: Mapping[str, ByHabitat]
    given_on_edges: Mapping[str, Mapping[str, Rate]]
    varying: Mapping[str, Rate]  # those that use t, by dotted key
    initial: Field | None
    exact: Field | None
    manufactured: bool
    stays_positive: bool  # whether no true density can be negative, so that the rates restore an undershoot
    is_ecological: bool
    quadrature: int  # the degree of the forms' rule
    method: Method
    time: Interval | None
    output: Output
    #: The same problem, with the present parameters, on another domain and with elements of another degree.
    rebuilt: Callable[[Domain, int], "Problem"]
    name: str  # of its component in the equation
    events: Events
    kernels: Kernels | None
    tallies: Mapping[Tally, Term]
    zones: Mapping[str, Expr]  # 1 in each, and 0 elsewhere
    #: The equation of the rates in the cells alone; if it is given True, as it would be without the habitats.
    in_cells: Callable[[bool], Equation]
    integrands: Sequence[tuple[str, Formula]] = ()  # the formulas of events, tallies and zones, in the first species
    species: Sequence["Problem"] = ()
    edge_keys: Mapping[str, str] = field(default_factory=dict)  # where the condition on each edge was written

    @property
    def parts(self) -> Sequence["Problem"]:
        """What belongs to each species; itself, in a case that names none."""
        return self.species or [self]

    def surveys(self, unknowns: np.ndarray | float = SPARSE) -> list[Survey]:
        """The survey of each species at these unknowns; by default, with all of them sparse."""
        return linked([part.survey(unknowns) for part in self.parts])

    def mixing(self) -> float:
        """The fastest rate at which the movement of a sparse population mixes neighbouring nodes."""
        return max(largest(part.survey().mixing()) for part in self.parts)

    @property
    def domain(self) -> Domain:
        """This rank's share of the mesh."""
        return self.basis.domain

    @property
    def start(self) -> Field | None:
        """The density at the start: the initial one, or else the exact solution."""
        return self.initial or self.exact

    @property
    def projection_quadrature(self) -> int:
        """The degree of the rule that projects a density. It is used once, so it can afford to be finer."""
        return self.quadrature + 4

    def system(self, whole: bool = False) -> System:
        """The matrices and the solver, for use in a ``with`` block. ``whole`` is as for System."""
        if self.time and not whole:
            # A matrix's rows do not sum exactly to zero, which over a long run would add or remove individuals.
            whole = self.mixing() * (self.time.end - self.time.start) > LONG
        system = System(self.equation, self.edges.unknowns, self.basis.levels(), bool(self.time), whole)
        system.values, system.load = self.edges.values(), self.sources.load()
        return system

    def uses(self, *names: str) -> bool:
        """Whether a term, a fixed density or a source depends on any of these names of the scope."""
        outside_forms = self.edges.names | self.sources.names
        return any(name in outside_forms or self.equation.uses(self.scope.symbols[name]) for name in names)

    def update(self, system: System, changes: Mapping[str, float]) -> None:
        """Give the time or some parameters new values. The state is left as it is."""
        self.scope.set(changes)
        if not self.edges.names.isdisjoint(changes):
            system.values = self.edges.values()
        if not self.sources.names.isdisjoint(changes):
            system.load = self.sources.load()
        if any(part.preference and part.preference.names & changes.keys() for part in self.basis.parts):
            system.forget_mass()
        if self.uses(*changes):
            system.changed(only_time=changes.keys() == {"t"})

    def shortest_length(self) -> tuple[float, float]:
        """The shortest length that a first mesh should show, and the fastest growth of a sparse population.

        It is the width of a front, the depth of a layer of decay, or on an interval D/|V|. In two dimensions the layers
        are left to local refinement. It is infinite if there is none.
        """
        length, growth, now = np.inf, 0.0, self.scope.values["t"]
        # A species may multiply only where others are, as a disease does.
        states: list[np.ndarray | float] = [SPARSE, self._start_at_nodes()] if self.species and self.time else [SPARSE]
        for time in np.linspace(self.time.start, self.time.end, 13) if self.time and self.uses("t") else [now]:
            self.scope.set({"t": time})
            for survey in (one for state in states for one in self.surveys(state)):
                lengths, growing = survey.reaction_lengths(), survey.fastest > 0
                if self.domain.dimension == 1:
                    peclet = np.where(survey.diffuses, survey.peclet, 0)
                    lengths = np.minimum(lengths, 2 * survey.spacing / np.maximum(peclet, 1e-30))
                length = min(length, smallest(lengths[growing | (self.domain.dimension == 1)]))
                growth = max(growth, largest(survey.fastest))
        self.scope.set({"t": now})
        return length, growth if growth < 1e20 else 0.0

    def _start_at_nodes(self) -> np.ndarray:
        """The unknowns that the starts' formulas give at the nodes, and a sparse population wherever they give less."""
        each = []
        for part in self.parts:
            start, basis = part.start, part.basis
            written = start and isinstance(start.given, Formula | PythonRate)
            values = self.scope.numbers(start.key, start.given, basis.nodes) if start and written else 0.0
            each.append(np.maximum(np.nan_to_num(values / basis.weight_at_nodes, posinf=0), SPARSE)[: basis.size])
        return self.basis.joined(each)

    def projected(
        self, system: System, fields: Field | Sequence[Field | None] | None, load: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The unknowns of the L2 projection of densities plus a load, which keeps the number of individuals.

        There is a field for each species, and None stands for zero.
        """
        if form := self.projection(fields):
            load = load + assemble_vector(compile_form(form))
        return system.projected(load)

    def projection(self, fields: Field | Sequence[Field | None] | None) -> Any:
        """The linear form M u of such fields; None if there are none."""
        equation = self.equation
        if not self.method.spectral:
            finer = {"degree": self.projection_quadrature}
            equation = replace(equation, dx=equation.dx(**finer), stabilised=equation.stabilised(**finer))
        each = zip(equation.components, fields if isinstance(fields, Sequence) else [fields], strict=True)
        densities = {name: one.ufl for name, one in each if one}
        return equation.mass(densities) if densities else None
