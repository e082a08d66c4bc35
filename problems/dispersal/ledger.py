"""Totals, errors and the balance sheet of a solved model."""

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
from popfem.solvers.system import System


class Ledger:
    """Integrates everything that a summary reports in one form, cell by cell."""

    def __init__(self, model: Model) -> None:
        self._model = model
        u, domain = model.u, model.domain
        # Gains use the quadrature of the residual, so that the balance closes to the solver's tolerance.
        entries = {"area": (1, model.dx), "total": (u, model.dx)}
        entries |= {name: (gain, model.dx) for name, gain in terms.gains(model.rates, u).items()}
        for name, (influx, loss) in model.open_edges.items():
            entries[f"edge {name}"] = (-terms.edge_outflow(influx, loss, u), model.ds(domain.edge_mark(name)))
        if model.exact is not None:
            entries["squared error"] = (
                (u - model.exact) ** 2,
                model.dx(degree=2 * model.case.method.degree + 6),
            )
        self._names = list(entries)
        self._space = fem.functionspace(domain.mesh, ("DG", 0, (len(entries),)))
        each = ufl.TestFunction(self._space)
        self._form = compile_form(sum(value * each[i] * measure for i, (value, measure) in enumerate(entries.values())))

    def summary(self, system: System) -> dict[str, Any]:
        """The summary's figures at the current density. Collective."""
        model, domain = self._model, self._model.domain
        by_cell = assemble_vector(self._form).reshape(-1, len(self._names))[self._space.dofmap.list[:, 0]]
        count = len(domain.habitat_names) + 1
        by_habitat = total([np.bincount(domain.habitat_marks, column, count) for column in by_cell.T])
        sums = dict(zip(self._names, by_habitat.sum(axis=1).tolist(), strict=True))

        lattice = domain.cell_map.lattice(2 * model.case.method.degree)
        samples = domain.sample(model.u, lattice)
        probes = np.array(model.case.output.probes).reshape(-1, domain.dimension)
        summary = {
            "total": sums["total"],
            "min": smallest(samples),
            "max": largest(samples),
            "area": sums["area"],
            "probes": domain.evaluate(model.u, probes).tolist() if len(probes) else [],
            "habitats": {
                name: {"area": float(by_habitat[0, mark]), "total": float(by_habitat[1, mark])}
                for mark, name in enumerate(domain.habitat_names, start=1)
            },
            "balance": self._balance(system, sums),
        }
        if model.exact is not None:
            errors = np.abs(samples - self._exact_at(lattice))
            summary["error_l2"] = float(np.sqrt(abs(sums["squared error"])))
            summary["error_max"] = largest(errors[np.isfinite(errors)])
        return summary

    def _exact_at(self, reference: np.ndarray) -> np.ndarray:
        case, domain = self._model.case, self._model.domain
        if case.exact and isinstance(case.exact.u, Formula):
            return case.exact.u(
                {**case.parameters, **coordinates(domain.cell_map.push_forward(domain.nodes, reference))}
            )
        return np.asarray(compile_expression(self._model.exact, reference).eval(domain.mesh, domain.cells))

    def _balance(self, system: System, sums: dict[str, float]) -> dict[str, Any]:
        """Individuals gained per unit time in each way; losses are negative, and ``net`` is the sum."""
        model = self._model
        balance: dict[str, Any] = {name: sums.get(name, 0.0) for name in ("growth", "deaths", "source")}
        for kind in ("point_source", "line_source"):
            balance[kind] = float(total(sum(load.sum() for key, load in model.loads.items() if key.startswith(kind))))
        if "drift" in sums:
            balance["drift"] = sums["drift"]
        fixed = self._fixed_inflows(system)
        edges = {name: fixed.get(name, sums.get(f"edge {name}", 0.0)) for name in model.case.boundary}
        return {**balance, "edges": edges, "net": sum(balance.values()) + sum(edges.values())}

    def _fixed_inflows(self, system: System) -> dict[str, float]:
        """The inflow through each fixed edge: the residual in its rows, which conserves individuals exactly.

        At a node where two such edges meet, each takes its own computed flux and they share the remainder.
        """
        model = self._model
        rows = np.array([np.isin(np.arange(model.size), unknowns) for unknowns in model.fixed_edges.values()])
        if len(rows) == 0:
            return {}
        sharing, own = rows.sum(axis=0), np.zeros(rows.shape)
        if anywhere(sharing > 1):
            inflow = -ufl.dot(terms.flux(model.rates, model.u), ufl.FacetNormal(model.domain.mesh))
            facets = [model.ds(model.domain.edge_mark(name)) for name in model.fixed_edges]
            switches = fem.Constant(model.domain.mesh, np.zeros(len(facets)))
            v = ufl.TestFunction(model.space)
            form = compile_form(sum(switches[i] * inflow * v * measure for i, measure in enumerate(facets)))
            for i, switch in enumerate(np.eye(len(facets))):
                switches.value = switch
                own[i] = np.nan_to_num(assemble_vector(form), nan=0, posinf=0, neginf=0) * rows[i]
        shares = own + rows * (system.imbalance() - own.sum(axis=0)) / np.maximum(sharing, 1)
        return dict(zip(model.fixed_edges, total(shares.sum(axis=1)).tolist(), strict=True))
