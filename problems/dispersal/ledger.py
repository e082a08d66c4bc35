"""Totals, errors and the balance sheet of a solved model."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.formulas import Formula, coordinates
from popfem.forms import dispersal as terms
from popfem.problems.dispersal.model import Model
from popfem.runtime.compiler import compile_expression, compile_form
from popfem.runtime.parallel import anywhere, largest, smallest, total
from popfem.solvers.linear import assemble_vector


class Ledger:
    """Measures a model at its current density and time. Every method is collective."""

    def __init__(self, model: Model) -> None:
        self._model = model
        # Gains use the quadrature of the residual, so that the balance closes to the solver's tolerance.
        entries = {name: (gain, model.dx) for name, gain in terms.gains(model.rates, model.u).items()}
        for name, (influx, loss) in model.open_edges.items():
            entries[f"edge {name}"] = (
                -terms.edge_outflow(influx, loss, model.u),
                model.ds(model.domain.edge_mark(name)),
            )
        kinds = ["growth", "deaths", "source", "point_source", "line_source", *["drift"] * ("drift" in entries)]
        #: The ways in which individuals are gained: the entries of ``flows``.
        self.names = [*kinds, *(f"edge {name}" for name in model.case.boundary)]
        self._integrated = [self.names.index(name) for name in entries]
        if entries:
            each = ufl.TestFunction(fem.functionspace(model.domain.mesh, ("DG", 0, (len(entries),))))
            self._form = compile_form(
                sum(value * each[i] * measure for i, (value, measure) in enumerate(entries.values()))
            )
        self._fixed = [self.names.index(f"edge {name}") for name in model.fixed_edges]
        self._rows = np.array([np.isin(np.arange(model.size), unknowns) for unknowns in model.fixed_edges.values()])
        self._sharing = self._rows.sum(axis=0)
        self._edges_meet = anywhere(self._sharing > 1)
        probes = model.case.output.probes
        self._probes = model.basis.gauge(np.array(probes)) if probes else None

    def cell_totals(self) -> np.ndarray:
        """The number of individuals in each of this rank's cells."""
        model = self._model
        return np.asarray(
            np.einsum("cn,cn->c", model.basis.cell_integrals, model.unknowns.x.array[model.space.dofmap.list])
        )

    def probes(self) -> list[float]:
        """The density at the probes."""
        values = self._probes(self._model.unknowns) if self._probes else np.zeros(0)
        return list(np.maximum(values, 0).tolist() if self._model.case.method.positive else values.tolist())

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest density, at and between the nodes, and at the probes."""
        model, probes = self._model, self.probes()
        samples = model.basis.sample(model.unknowns, self._lattice)
        least, greatest = min([smallest(samples), *probes]), max([largest(samples), *probes])
        return max(least, 0.0) if model.case.method.positive else least, greatest

    @property
    def _lattice(self) -> np.ndarray:
        return self._model.domain.cell_map.lattice(2 * self._model.case.method.degree)

    def figures(self, errors: bool = True) -> dict[str, Any]:
        """The summary's figures, but for the balance."""
        domain = self._model.domain
        count = len(domain.habitat_names) + 1
        areas, totals = total(
            [np.bincount(domain.habitat_marks, by_cell, count) for by_cell in (domain.areas(), self.cell_totals())]
        )
        figures = {"total": float(totals.sum()), **dict(zip(("min", "max"), self.extremes(), strict=True))}
        habitats = {
            name: {"area": float(areas[i]), "total": float(totals[i])}
            for i, name in enumerate(domain.habitat_names, start=1)
        }
        return (
            figures
            | {"area": float(areas.sum()), "probes": self.probes(), "habitats": habitats}
            | (self._errors() if errors else {})
        )

    def _errors(self) -> dict[str, float]:
        model, domain, exact = self._model, self._model.domain, self._model.case.exact
        if exact is None:
            return {}
        if isinstance(exact.u, Formula):
            known = exact.u({**model.values, **coordinates(domain.cell_map.push_forward(domain.nodes, self._lattice))})
        else:
            known = compile_expression(model.exact, self._lattice).eval(domain.mesh, domain.cells)
        errors = np.abs(model.basis.sample(model.unknowns, self._lattice) - known)
        return {
            "error_l2": float(np.sqrt(abs(total(fem.assemble_scalar(model.squared_error()))))),
            "error_max": largest(errors[np.isfinite(errors)]),
        }

    def flows(self, imbalance: np.ndarray) -> np.ndarray:
        """Individuals gained per unit time in each way, given F in every row.

        The inflow through a fixed edge is F in its rows, which conserves individuals exactly. At a node where
        two such edges meet, each takes its own computed flux and they share the remainder.
        """
        model, flows = self._model, np.zeros(len(self.names))
        if self._integrated:
            flows[self._integrated] = assemble_vector(self._form).reshape(-1, len(self._integrated)).sum(axis=0)
        if self._edges_meet:
            own = (
                np.array([np.nan_to_num(assemble_vector(form), posinf=0, neginf=0) for form in self._edge_fluxes])
                * self._rows
            )
            flows[self._fixed], imbalance = own.sum(axis=1), imbalance - own.sum(axis=0)
        flows = total(flows) + self.through_fixed_edges(imbalance)
        for source in model.domain.sources:
            if (kind := source.key.split(".")[0]) != "release":
                flows[self.names.index(kind)] += source.strengths(model.values).sum()
        return flows

    def through_fixed_edges(self, rows: np.ndarray | float) -> np.ndarray:
        """The sum of an array over the rows of each fixed edge, placed as in ``flows``."""
        flows = np.zeros(len(self.names))
        if self._fixed:
            flows[self._fixed] = total(self._rows @ (rows / np.maximum(self._sharing, 1)))
        return flows

    @cached_property
    def _edge_fluxes(self) -> list[fem.Form]:
        model = self._model
        inflow = -ufl.dot(terms.flux(model.rates, model.u), ufl.FacetNormal(model.domain.mesh)) * model.test
        alone = (model.domain.tags_of(name) for name in model.fixed_edges)  # all are mark 1, so one form is compiled
        return [compile_form(inflow * model.ds(1, subdomain_data=one)) for one in alone]

    def closed(self, flows: np.ndarray, change: float) -> np.ndarray:
        """With the special basis: the flows, with what they leave of ``change`` given to the singular edges.

        Its test functions do not add up to 1, so it has no conservation law of its own to check. The edges
        share in proportion to the residual that ordinary test functions leave on them.
        """
        model = self._model
        if model.basis.distance is None:
            return flows
        edges, rows = model.domain.layer.edges, assemble_vector(self._plain_residual)
        on_edges = [np.isin(np.arange(model.size), model.basis.unknowns_on([name])) for name in edges]
        shares = np.abs(total([rows[on_edge].sum() for on_edge in on_edges])) + 1e-300
        closed = flows.copy()
        closed[[self.names.index(f"edge {name}") for name in edges]] += (change - flows.sum()) * shares / shares.sum()
        return closed

    @cached_property
    def _plain_residual(self) -> fem.Form:
        model = self._model
        return compile_form(
            model.residual(ufl.TestFunction(model.space), np.zeros(len(model.domain.cells), dtype=bool))
        )

    def balance(self, flows: np.ndarray, change: float | None = None) -> dict[str, Any]:
        """The flows by name. ``net`` is their sum, less the change of the total over a run in time."""
        named = dict(zip(self.names, flows.tolist(), strict=True))
        edges = {name: named.pop(f"edge {name}") for name in self._model.case.boundary}
        over_time = {} if change is None else {"change": change}
        return {**named, "edges": edges, **over_time, "net": float(flows.sum() - (change or 0))}
