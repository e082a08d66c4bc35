"""The balance sheet: the individuals that each term, source and edge adds or removes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.tallies import Tally
from popfem.forms.equation import Equation, Flux, Term, sum_of
from popfem.forms.interactions import TRANSFERS
from popfem.problems.checkpoints import Snapshot
from popfem.problems.spatial.problem import Problem
from popfem.problems.tallies import add_tallies
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, total
from popfem.solvers.fields import Fields
from popfem.solvers.integrator import Integrator
from popfem.solvers.linear import assemble_vector
from popfem.solvers.marching import Observer

_ALWAYS_LISTED = ("growth", "deaths", "source", "point_source", "line_source")


class Balance:
    """The flows of every species, one after another. Every method is collective."""

    def __init__(self, problem: Problem) -> None:
        self._split = problem.basis.split
        self._each = [_Accounts(part, problem) for part in problem.parts]
        #: The ways in which individuals are gained: the entries of ``flows``.
        self.names = [
            f"{part.name} {name}" if problem.species else name
            for part, accounts in zip(problem.parts, self._each, strict=True)
            for name in accounts.names
        ]
        #: After those come the tallies that are summed over time; and then, without names, their parts in each cell.
        self.summed = [tally for tally in problem.tallies if tally.over_time]
        self.names += [tally.heading for tally in self.summed]
        terms = [problem.tallies[tally] for tally in self.summed]
        self._summed, self._problem = Integrals(problem.equation, terms), problem
        self.in_cells = len(problem.domain.cells), len(terms)
        self._instant = {one: term for one, term in problem.tallies.items() if not one.over_time}
        self._now = Integrals(problem.equation, [*self._instant.values()])
        self.averages = problem.basis.distance is None and "t" not in problem.sources.names
        self.averages &= (
            all(len(one.reacting) <= 1 for one in self._each) and not replace(problem.equation, terms=terms).rest
        )

    def instants(self, at: Problem | None = None) -> dict[Tally, float]:
        """The tallies that are not summed over time, at the present state, or at that of another problem."""
        integrals = Integrals(at.equation, [*self._instant.values()]) if at else self._now
        return dict(zip(self._instant, total(integrals()).tolist(), strict=True))

    def totals(self, function: fem.Function) -> np.ndarray:
        """Each species' total, placed as its events are in ``flows``."""
        basis = self._problem.basis
        each = zip(self._each, basis.parts, basis.functions(function), strict=True)
        return self._joined([part.total(own) * np.equal(one.names, "events") for one, part, own in each])

    def _joined(self, each: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([*each, np.zeros(len(self.summed)), np.zeros(self.in_cells).ravel()])

    def flows(self, full_residual: np.ndarray, reactions: np.ndarray | None = None) -> np.ndarray:
        """Individuals gained per unit time in each way, given F in every row.

        The test functions add up to 1, so the rows of any ``reactions`` add up to the flow of a species' only one.
        """
        each = [one.flows(rows) for one, rows in zip(self._each, self._split(full_residual), strict=True)]
        if reactions is not None:
            for one, flows, rows in zip(self._each, each, self._split(reactions), strict=True):
                flows[one.reacting] = -total(rows.sum() + one.apart)
        if self.summed:
            parts = self._summed.by_cell()
            each += [total(parts.sum(axis=0)), parts.ravel()]
        return np.concatenate(each)

    def held(self, masses: np.ndarray) -> np.ndarray:
        """The individuals in the rows of each fixed edge, placed as in ``flows``, given M u in every row."""
        return self._joined([one.held(rows) for one, rows in zip(self._each, self._split(masses), strict=True)])

    def sheets(self, flows: np.ndarray, changes: Sequence[float | None]) -> list[dict[str, Any]]:
        """Each species' flows by name, given the change of its total over a run in time, or None."""
        each = np.split(flows, np.cumsum([len(one.names) for one in self._each]))[:-1]
        return [one.sheet(own, change) for one, own, change in zip(self._each, each, changes, strict=True)]

    def add_tallies(self, figures: dict[str, Any], flows: np.ndarray, at: Problem | None = None) -> None:
        """Complete figures that have the ``sheets`` of these flows, with the ``instants``."""
        summed = dict(zip(self.summed, flows[len(flows) - len(self.summed) :].tolist(), strict=True))
        values = summed | self.instants(at)
        add_tallies(figures, {tally: values[tally] for tally in self._problem.tallies}, self._problem.domain.barriers)


class Integrals:
    """This rank's part in the integrals of some terms, with the quadrature of an equation and at its state."""

    def __init__(self, equation: Equation, terms: Sequence[Term]) -> None:
        self._count, self._fields = len(terms), Fields(replace(equation, terms=terms))
        if terms:
            space = fem.functionspace(equation.unknowns.function_space.mesh, ("DG", 0, (len(terms),)))
            each, self._rows = ufl.TestFunction(space), space.dofmap.list[: space.dofmap.index_map.size_local, 0]
            self._form = compile_form(sum(equation.integral(term, each[index]) for index, term in enumerate(terms)))

    def __call__(self) -> np.ndarray:
        return np.asarray(self._assembled().sum(axis=0)) if self._count else np.zeros(0)

    def by_cell(self) -> np.ndarray:
        """The same in each cell, of one term or more: (cells, terms)."""
        return np.asarray(self._assembled()[self._rows])

    def _assembled(self) -> np.ndarray:
        self._fields.update()
        return assemble_vector(self._form).reshape(-1, self._count)


def summed(sheets: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The balance sheet of several species together."""
    found = {key: [sheet[key] for sheet in sheets if key in sheet] for one in sheets for key in one}
    return {key: summed(values) if key == "edges" else sum(values) for key, values in found.items()}


class _Accounts:
    """Measures one species' flows at the problem's current state and time. Every method is collective.

    The inflow through a fixed edge is the residual in its rows, which conserves individuals exactly. The special basis
    is the exception, for its test functions do not add up to 1. There the residual is taken with ordinary test
    functions, and what the flows then leave unexplained is what that basis really gains or loses.
    """

    def __init__(self, problem: Problem, whole: Problem) -> None:
        self._problem, equation = problem, problem.equation
        self._own = lambda rows: whole.basis.split(rows)[equation.components.index(problem.name)]
        gains = [term for term in equation.terms if not isinstance(term, Flux) and term.component == problem.name]
        self._edges = {name: f"edge {name}" for name in problem.given_on_edges}
        others = [term.name for term in gains if term.name not in self._edges.values()]
        others += ["events"] * bool(problem.events)
        #: The ways in which individuals are gained: the entries of ``flows``.
        self.names = list(
            dict.fromkeys([*_ALWAYS_LISTED, *TRANSFERS * bool(whole.species), *others, *self._edges.values()])
        )
        self._integrated = [self.names.index(term.name) for term in gains]
        #: Flags on the gains that are assembled with the reactions, though they are linear and constant in time.
        self._apart = np.array(
            [equation.is_nonlocal(term) and equation.is_steadily_linear(term) for term in gains], bool
        )
        self.apart = 0.0  # their sum, in the last ``flows``
        rest = {term.name for term in gains if not equation.is_steadily_linear(term)}
        #: The entry of each term that shares a name with one that is not linear, or that changes in time.
        self.reacting = [self.names.index(term.name) for term in gains if term.name in rest]
        self._gains = Integrals(equation, gains)  # so that the balance closes to the solver's tolerance
        self._fixed = [self.names.index(self._edges[name]) for name in problem.edges.on_edge]
        self._rows = np.array([np.isin(np.arange(problem.basis.size), on) for on in problem.edges.on_edge.values()])
        self._sharing = self._rows.sum(axis=0)
        self._edges_meet = anywhere(self._sharing > 1)
        self._plain = None if problem.basis.distance is None else replace(equation, test_weight=1, supg={})

    def flows(self, full_residual: np.ndarray) -> np.ndarray:
        """Individuals gained per unit time in each way, given F in every row.

        At a node where two fixed edges meet, each takes its own computed flux and they share the remainder.
        """
        flows = np.zeros(len(self.names))
        if self._plain:
            full_residual = assemble_vector(self._plain_forms[0])
        if self._integrated:
            np.add.at(flows, self._integrated, gains := self._gains())
            self.apart = float(gains[self._apart].sum())
        if self._edges_meet:
            own = self._rows * [
                np.nan_to_num(self._own(assemble_vector(form)), posinf=0, neginf=0) for form in self._edge_fluxes
            ]
            flows[self._fixed], full_residual = own.sum(axis=1), full_residual - own.sum(axis=0)
        flows = total(flows) + self._through_fixed_edges(full_residual)
        for source in self._problem.sources.sources:
            flows[self.names.index(source.key.split(".")[-2])] += source.strengths(self._problem.scope.values).sum()
        return flows

    def held(self, masses: np.ndarray) -> np.ndarray:
        """The individuals in the rows of each fixed edge, placed as in ``flows``, given M u in every row."""
        return self._through_fixed_edges(assemble_vector(self._plain_forms[1]) if self._plain else masses)

    def _through_fixed_edges(self, rows: np.ndarray) -> np.ndarray:
        flows = np.zeros(len(self.names))
        if self._fixed:
            flows[self._fixed] = total(self._rows @ (rows / np.maximum(self._sharing, 1)))
        return flows

    @cached_property
    def _plain_forms(self) -> list[fem.Form]:
        assert self._plain
        return [compile_form(self._plain.residual()), compile_form(self._plain.mass(self._plain.densities.current))]

    @cached_property
    def _edge_fluxes(self) -> list[fem.Form]:
        equation, domain = self._plain or self._problem.equation, self._problem.domain
        flux = sum_of(Flux, equation.terms, self._problem.name, equation.densities)
        inflow = -ufl.dot(flux, ufl.FacetNormal(domain.mesh)) * equation.tests()[self._problem.name]
        alone = map(domain.tags_of, self._problem.edges.on_edge)  # all are mark 1, so one form is compiled
        return [compile_form(inflow * equation.ds(1, subdomain_data=one)) for one in alone]

    def sheet(self, flows: np.ndarray, change: float | None = None) -> dict[str, Any]:
        """The flows by name. ``net`` is their sum, less the change of the total over a run in time."""
        named = dict(zip(self.names, flows.tolist(), strict=True))
        edges = {name: named.pop(entry) for name, entry in self._edges.items()}
        over_time = {} if change is None else {"change": change}
        return {**named, "edges": edges, **over_time, "net": float(flows.sum() - (change or 0))}


class RunningBalance(Observer):
    """Sums the flows over the steps of a march, whose stepper has this balance as its accounts."""

    def __init__(self, balance: Balance, integrator: Integrator) -> None:
        self._integrator, self._tallies = integrator, balance.summed
        self.flows, self._in_cells = np.zeros(len(balance.names)), np.zeros(balance.in_cells)

    def stepped(self) -> None:
        flows, parts = np.split(self._integrator.taken.flows, [len(self.flows)])
        self.flows = self.flows + flows
        self._in_cells = self._in_cells + parts.reshape(self._in_cells.shape)

    @property
    def in_cells(self) -> dict[Tally, np.ndarray]:
        """The sum of each tally in each cell; none if the march went on from a checkpoint that lacks them."""
        return {} if anywhere(np.isnan(self._in_cells)) else dict(zip(self._tallies, self._in_cells.T, strict=True))

    def save(self, snapshot: Snapshot) -> None:
        snapshot.record["position"]["flows"] = self.flows.tolist()
        snapshot.arrays |= {"summed": self._in_cells} if self._tallies else {}

    def load(self, snapshot: Snapshot) -> None:
        self.flows = np.array(snapshot.record["position"]["flows"])
        self._in_cells = snapshot.arrays.get("summed", np.nan * self._in_cells)
