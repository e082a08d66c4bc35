"""The discrete dispersal problem: a case's space, forms, fixed densities and loads on one domain."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula, Rate, coordinates
from popfem.cases.loading import located
from popfem.forms import dispersal as terms
from popfem.forms.formulas import Expr
from popfem.meshes.domain import Domain
from popfem.problems.dispersal.rates import cellwise, coefficients
from popfem.problems.symbols import Symbols
from popfem.runtime.compiler import compile_expression
from popfem.runtime.errors import InputError, at_point
from popfem.runtime.parallel import first_flagged
from popfem.solvers.system import Forms, System


class Model:
    """Continuous Lagrange elements for one case. Making it is collective."""

    def __init__(self, case: DispersalCase, domain: Domain) -> None:
        self.case, self.domain = case, domain
        self.space = fem.functionspace(domain.mesh, ("Lagrange", case.method.degree))
        self.size: int = self.space.dofmap.index_map.size_local
        self.u = fem.Function(self.space, name="u")
        position = dict(zip("xy", ufl.SpatialCoordinate(domain.mesh), strict=False))
        self.symbols = Symbols(domain.mesh, case.parameters, {**position, "u": self.u})

        # Exact for Verhulst's u²v on straight cells, with two degrees to spare for rates that vary.
        degree = case.method.degree
        self.quadrature = max(2 * degree + 2, 0 if case.linear else 3 * degree) + (
            2 if domain.cell_map.order > 1 else 0
        )
        self.dx = ufl.Measure("dx", domain.mesh, metadata={"quadrature_degree": self.quadrature})
        self.ds = ufl.Measure("ds", domain.mesh, subdomain_data=domain.edge_tags, metadata=self.dx.metadata())

        self.rates = coefficients(case, domain, self.symbols)
        self.exact = self.symbols.translate("exact.u", case.exact.u) if case.exact else None
        if case.exact and case.exact.manufacture:
            missing = -terms.rate_of_change(self.rates.substituted(self.u, self.exact), self.exact)
            self.rates = replace(
                self.rates, source=missing if self.rates.source is None else self.rates.source + missing
            )

        edges = case.boundary.items()
        self.open_edges = {
            name: tuple(self._edge_rate(name, key) for key in ("influx", "loss"))
            for name, edge in edges
            if edge.influx or edge.loss
        }
        self.fixed_edges = {name: self._unknowns_on(name) for name, edge in edges if edge.u}
        self.delay = np.zeros(len(domain.cells))  # SUPG's τ in each cell
        self._tau = cellwise(domain, self.delay)
        self.upwinding_varies = self.rates.drift is not None and any(
            self.u in ufl.algorithms.extract_coefficients(rate) for rate in (self.rates.diffusion, self.rates.drift)
        )
        self.loads = {source.key: self._load(source) for source in domain.sources}

    def _edge_rate(self, name: str, key: str) -> Expr:
        rate = getattr(self.case.boundary[name], key)
        return self.symbols.translate(f"boundary.{name}.{key}", rate or Formula.of(0))

    def _unknowns_on(self, edge: str) -> np.ndarray:
        facets = self.domain.edge_tags.find(self.domain.edge_mark(edge))
        return np.asarray(fem.locate_dofs_topological(self.space, self.domain.dimension - 1, facets))

    def _load(self, source: Any) -> np.ndarray:
        mine, unknowns, basis = self.domain.basis_at(self.space, source.points)
        strength = source.weights * source.rate({**self.case.parameters, **coordinates(source.points)})
        load = la.vector(self.space.dofmap.index_map)
        np.add.at(load.array, unknowns, strength[mine, None] * basis)
        load.scatter_reverse(la.InsertMode.add)
        return np.array(load.array[: self.size])

    def at_unknowns(self, key: str, rate: Rate, unknowns: np.ndarray) -> np.ndarray:
        """A function of place at the nodes of some unknowns. Collective."""
        points = self.space.tabulate_dof_coordinates()[unknowns, : self.domain.dimension]
        if isinstance(rate, Formula):
            values = np.array(rate({**self.case.parameters, **coordinates(points)}))
        else:
            function = fem.Function(self.space)
            nodes = self.space.element.interpolation_points
            function.interpolate(compile_expression(self.symbols.translate(key, rate), nodes))
            function.x.scatter_forward()
            values = function.x.array[unknowns]
        if point := first_flagged(~np.isfinite(values), points):
            message = f"is not a finite number at {at_point(point)}. Guard it there with abs(), max() or where()."
            raise InputError(located(self.case.path, key, message))
        return values

    def system(self, delay: np.ndarray) -> System:
        """The equations, stabilised by SUPG in the cells where ``delay`` (its τ) is not zero."""
        values = np.zeros(len(self.u.x.array))
        for name, unknowns in self.fixed_edges.items():  # where two meet, the later one holds
            values[unknowns] = self.at_unknowns(f"boundary.{name}.u", self.case.boundary[name].u, unknowns)  # type: ignore[arg-type]
        fixed = np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *self.fixed_edges.values()]))
        load = sum(self.loads.values(), np.zeros(self.size))
        system = System(self.u, self._forms(self.upwinding_varies | (delay > 0)), fixed, values[: self.size], load)
        self.stabilise(system, delay)
        return system

    def stabilise(self, system: System, delay: np.ndarray) -> None:
        """Change τ. Unless ``upwinding_varies``, it stays zero in the cells where it was at first."""
        self.delay = delay
        self._tau.x.array[self._tau.function_space.dofmap.list[:, 0]] = delay
        system.forget_matrices()

    def _forms(self, upwinded: np.ndarray) -> Forms:
        u, v, trial = self.u, ufl.TestFunction(self.space), ufl.TrialFunction(self.space)
        tau = self._tau
        # Compiled even when no cell needs it, so that a faster drift is only a changed number.
        unresolved = self.dx(1, subdomain_data=[(1, self.domain.cells[upwinded])])

        def residual(frozen: Expr | None) -> Any:
            rates = self.rates if frozen is None else self.rates.substituted(u, frozen)
            form = terms.weak_loss(rates, u, v, frozen) * self.dx
            for name, edge_rates in self.open_edges.items():
                influx, loss = (rate if frozen is None else ufl.replace(rate, {u: frozen}) for rate in edge_rates)
                form += terms.edge_outflow(influx, loss, u) * v * self.ds(self.domain.edge_mark(name))
            if rates.drift is not None:
                form -= terms.rate_of_change(rates, u, frozen) * terms.upwind_weight(rates.drift, tau, v) * unresolved
            return form

        mass = trial * v * self.dx
        if self.rates.drift is not None:
            mass += trial * terms.upwind_weight(self.rates.drift, tau, v) * unresolved
        frozen = None
        if self.case.method.nonlinear == "picard":
            last = ufl.Coefficient(self.space)
            frozen = ufl.replace(ufl.derivative(residual(last), u), {last: u})
        return Forms(residual(None), mass, frozen, self.case.linear)
