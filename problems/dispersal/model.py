"""The discrete dispersal problem: a case's space, forms, fixed densities and loads on one domain."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula, coordinates
from popfem.cases.loading import located
from popfem.elements.rules import quadrature
from popfem.forms import dispersal as terms
from popfem.forms.formulas import Expr
from popfem.meshes.domain import Domain
from popfem.problems.dispersal.density import Basis
from popfem.problems.dispersal.rates import cellwise, coefficients, density_for, set_cellwise
from popfem.problems.symbols import Symbols
from popfem.problems.values import values_of
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import InputError, at_point
from popfem.runtime.parallel import anywhere, first_flagged, together
from popfem.solvers.linear import assemble_vector
from popfem.solvers.system import Forms, Stage, System, Unknowns, peak

#: Stands for u = 0, where the derivative of a rate such as √u is 0·∞.
SPARSE = 1e-100


def _collocated(degree: int, dimension: int) -> dict[str, Any]:
    """Lobatto's rule at the elements' own nodes, under which the mass matrix is diagonal."""
    points, weights = quadrature("lobatto", degree + 1)
    return {
        "quadrature_rule": "custom",
        "quadrature_points": np.array(list(itertools.product((points + 1) / 2, repeat=dimension))),
        "quadrature_weights": np.prod(list(itertools.product(weights / 2, repeat=dimension)), axis=1),
    }


class Model:
    """Continuous elements for one case. Making it, and every method, is collective.

    ``unknowns`` is the finite element function, and ``u`` the density that it stands for, in UFL.
    """

    def __init__(
        self,
        case: DispersalCase,
        domain: Domain,
        varying: Sequence[str] = (),
        clocks: Sequence[str] = ("t",),
        fields: Sequence[str] = (),
    ) -> None:
        """``varying`` names the parameters that ``update`` will change.

        ``clocks`` are the variables that advance with time, and ``fields`` parameters that become functions of place.
        """
        self.case, self.domain = case, domain
        self.basis = Basis(domain, case.method.degree)
        self.space = self.basis.space
        self.size: int = self.space.dofmap.index_map.size_local
        self.unknowns = fem.Function(self.space, name="u")
        #: The parameters and the time, as the forms now have them.
        self.values = {**case.parameters, "t": case.start}
        self.symbols = Symbols(
            domain.mesh, self.values, dict(zip("xy", ufl.SpatialCoordinate(domain.mesh), strict=False))
        )
        self.symbols.values |= {name: fem.Function(self.space) for name in fields}
        distance = self.basis.distance
        self._weight = 1 if distance is None else abs(distance) ** self.symbols.number(self.basis.exponent)
        self.u = self._weight * self.unknowns
        self.test = ufl.TestFunction(self.space) * (1 if distance is None else distance)

        # Exact for Verhulst's u²v on straight cells, with two degrees to spare for rates that vary.
        degree = case.method.degree
        self.quadrature = max(2 * degree + 2, 0 if case.linear else 3 * degree)
        self.quadrature += 2 * (domain.cell_map.order > 1) + 4 * (distance is not None)
        self.projection_quadrature = self.quadrature + 4
        self.dx = ufl.Measure("dx", domain.mesh, metadata={"quadrature_degree": self.quadrature})
        self.ds = ufl.Measure("ds", domain.mesh, subdomain_data=domain.edge_tags, metadata=self.dx.metadata())
        if case.method.spectral:
            self.dx = ufl.Measure("dx", domain.mesh, metadata=_collocated(degree, domain.dimension))

        self.exact = self.symbols.translate("exact.u", case.exact.u) if case.exact else None
        self.initial = self.symbols.translate("initial.u", case.initial.u) if case.initial else self.exact
        self._manufactured = None
        if case.exact and case.exact.manufacture:
            change = sum(ufl.diff(self.exact, self.symbols.values[clock]) for clock in clocks)
            self._manufactured = change - terms.rate_of_change(self.rates_at(self.exact), self.exact)
        self.rates = self.rates_at(self.u)
        edges = case.boundary.items()
        self.open_edges = {name: self._edge_rates(name, self.u) for name, edge in edges if edge.influx or edge.loss}
        singular = domain.layer.edges if distance is not None else ()  # there the basis itself vanishes
        self.fixed_edges = {
            name: self.basis.unknowns_on([name]) for name, edge in edges if edge.u and name not in singular
        }
        self.fixed_edges = {
            name: found[self.basis.weight_at_nodes[found] > 0] for name, found in self.fixed_edges.items()
        }
        self.fixed = np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *self.fixed_edges.values()]))
        self._gauges = {source.key: self.basis.gauge(source.points, testing=True) for source in domain.sources}

        self.offset = np.zeros((len(domain.cells), domain.dimension))  # SUPG's τV in each cell
        self.offset_function = cellwise(domain, self.offset)
        self.upwinding_varies = self.rates.drift is not None and any(
            case.depends_on(v, "diffusion", "drift") for v in ("u", "t", *varying)
        )

    def rates_at(self, u: Expr) -> terms.Coefficients:
        """The rates at some density."""
        rates = coefficients(self.case, self.domain, self.symbols, u)
        if self._manufactured is None:
            return rates
        return replace(rates, source=self._manufactured + (0 if rates.source is None else rates.source))

    def _edge_rates(self, name: str, u: Expr) -> list[Expr]:
        """The influx and the loss."""
        found = []
        for key in ("influx", "loss"):
            rate = getattr(self.case.boundary[name], key) or Formula.of(0)
            self.symbols.values["u"] = density_for(self.case, self.domain, key, rate, u)
            found.append(self.symbols.translate(f"boundary.{name}.{key}", rate))
        return found

    @cached_property
    def _edge_points(self) -> dict[str, np.ndarray]:
        nodes = self.space.tabulate_dof_coordinates()[:, : self.domain.dimension] if self.fixed_edges else np.zeros(0)
        return {name: nodes[unknowns] for name, unknowns in self.fixed_edges.items()}

    def fixed_values(self, values: Mapping[str, float]) -> np.ndarray:
        """This rank's unknowns as the fixed edges give them, for these parameters and this time."""
        found = np.zeros(len(self.unknowns.x.array))
        for name, unknowns in self.fixed_edges.items():  # where two meet, the later one holds
            key, rate, points = f"boundary.{name}.u", self.case.boundary[name].u, self._edge_points[name]
            densities = together(lambda: values_of(key, rate, {**values, **coordinates(points)}))  # type: ignore[arg-type]  # noqa: B023
            if point := first_flagged(~np.isfinite(densities), points):
                when = f" and t = {values['t']:.6g}" if self.case.time else ""
                message = (
                    f"is not a finite number at {at_point(point)}{when}. Guard it there with abs(), max() or where()."
                )
                raise InputError(located(self.case.path, key, message))
            found[unknowns] = densities / self.basis.weight_at_nodes[unknowns]
        return found[: self.size]

    def load(self, values: Mapping[str, float], *keys: str) -> np.ndarray:
        """The load of the sources under these keys, such as ``release``; by default, of the point and line sources."""
        load = la.vector(self.space.dofmap.index_map)
        for source in self.domain.sources:
            if {source.key, source.key.split(".")[0]} & {*(keys or ("point_source", "line_source"))}:
                gauge = self._gauges[source.key]
                np.add.at(load.array, gauge.unknowns, source.strengths(values)[gauge.placed.mine, None] * gauge.weights)
        load.scatter_reverse(la.InsertMode.add)
        return np.array(load.array[: self.size])

    def set_values(self, changes: Mapping[str, float]) -> None:
        """Change the time or some parameters in the forms."""
        self.values |= changes
        for name, value in changes.items():
            self.symbols.set(name, value)

    def update(self, system: System, changes: Mapping[str, float]) -> None:
        """Give the time or some parameters new values. The state is left as it is."""
        self.set_values(changes)
        users = {table for name in changes for table in self._tables_using.get(name, ())}
        if "boundary" in users:
            system.values = self.fixed_values(self.values)
        if users & {"point_source", "line_source"}:
            system.load = self.load(self.values)
        if users - {"initial", "release", "fit"} - (set() if self._manufactured is not None else {"exact"}):
            system.changed(only_time=changes.keys() == {"t"})

    def uses(self, name: str, *tables: str) -> bool:
        """Whether a formula in one of these tables of the case uses a parameter, or t."""
        return not self._tables_using[name].isdisjoint(tables)

    @cached_property
    def _tables_using(self) -> dict[str, set[str]]:
        formulas = list(self.case.formulas())
        return {name: {key.split(".")[0] for key, rate in formulas if name in rate.names} for name in self.values}

    def project(
        self, system: System, density: Expr | None, load: np.ndarray | float = 0.0, into: Unknowns | None = None
    ) -> None:
        """Set the unknowns to the L2 projection of a density plus a load, which keeps the number of individuals."""
        if density is not None:
            test = (
                self.test
                if self.rates.drift is None
                else self.test + terms.upwind_weight(self.offset_function, self.test)
            )
            dx = self.dx if self.case.method.spectral else self.dx(degree=self.projection_quadrature)
            load = load + assemble_vector(compile_form(density * test * dx))
        into, stage = into or system, Stage(0.0, 1.0, load)
        into.state = 0.0
        into.state = -system.solve_mass(system.residual(stage, into))

    def squared_error(self) -> fem.Form:
        """∫ (u − exact)² over this rank's cells."""
        return compile_form((self.u - self.exact) ** 2 * ufl.dx(degree=2 * self.case.method.degree + 6))

    def system(self, offset: np.ndarray, whole: bool = False) -> System:
        """The equations, stabilised by SUPG in the cells where ``offset`` is not zero.

        The linear terms get a matrix of their own unless ``whole``, which pays where one Jacobian will do.
        """
        self.offset = offset
        set_cellwise(self.offset_function, offset)
        forms = self._forms(self.upwinding_varies | offset.any(axis=1), whole)
        system = System(self.unknowns, forms, self.fixed, self.basis.levels(), bool(self.case.time))
        system.values, system.load = self.fixed_values(self.values), self.load(self.values)
        return system

    def stabilise(self, system: System, offset: np.ndarray) -> None:
        """Change τV. Unless ``upwinding_varies``, it must stay zero in the cells where it was at first."""
        self.offset = offset
        set_cellwise(self.offset_function, offset)
        system.forget_mass()

    def follow_density(self, system: System, survey: Callable[[], Any]) -> bool:
        """Suit the stabilisation to the current density and time, if it varies, and say whether it changed."""
        if not self.upwinding_varies:
            return False
        old, new = self.offset, np.nan_to_num(survey().offset)
        if peak(new - old) <= 0.05 * peak(old) and anywhere(new) == anywhere(old):
            return False
        self.stabilise(system, new)
        return True

    def residual(self, v: Expr, upwinded: np.ndarray, frozen: Expr | None = None, without: Sequence[str] = ()) -> Any:
        """F tested with v, ``without`` some rates; for Picard's method, with the rates at a frozen density."""
        u, rates = self.u, self.rates if frozen is None else self.rates_at(frozen)
        rates = replace(rates, **dict.fromkeys(without))  # type: ignore[arg-type]
        form = terms.weak_loss(rates, u, v, frozen) * self.dx
        for name, edge_rates in self.open_edges.items():
            influx, loss = edge_rates if frozen is None else self._edge_rates(name, frozen)
            form += terms.edge_outflow(influx, loss, u) * v * self.ds(self.domain.edge_mark(name))
        return form - self._upwinded(terms.rate_of_change(rates, u, frozen), v, upwinded)

    def _upwinded(self, strong: Expr, v: Expr, cells: np.ndarray) -> Any:
        # Compiled even when no cell needs it, so that a faster drift is only a changed number.
        return (
            0 if self.rates.drift is None else strong * terms.upwind_weight(self.offset_function, v) * self._over(cells)
        )

    def _split(self, upwinded: np.ndarray) -> tuple[Any, Any]:
        """F in two parts: what can be assembled once, and what must be again as u and t change."""
        case = self.case

        def varies(*keys: str) -> bool:
            return any(case.depends_on(variable, *keys) for variable in "ut")

        if varies("diffusion", "drift", "influx", "loss"):
            return None, self.residual(self.test, upwinded)
        changing = {
            "growth": self.rates.crowding is not None or varies("growth"),
            "mortality": varies("mortality"),
            "source": varies("source") or self._manufactured is not None,
        }
        names = [name for name, changes in changing.items() if changes and getattr(self.rates, name) is not None]
        lasting = dict.fromkeys(changing.keys() - names)
        gain = sum(terms.reactions(replace(self.rates, **lasting), self.u).values())  # type: ignore[arg-type]
        rest = -gain * self.test * self.dx - self._upwinded(gain, self.test, upwinded) if names else None
        return self.residual(self.test, upwinded, without=names), rest

    def _over(self, cells: np.ndarray) -> ufl.Measure:
        return self.dx(1, subdomain_data=[(1, self.domain.cells[cells])])

    def mass(self, upwinded: np.ndarray) -> Any:
        """The form of the time derivative."""
        trial = self._weight * ufl.TrialFunction(self.space)
        return trial * self.test * self.dx + self._upwinded(trial, self.test, upwinded)

    def _forms(self, upwinded: np.ndarray, whole: bool) -> Forms:
        frozen = None
        if self.case.method.nonlinear == "picard":
            last = ufl.Coefficient(self.space)
            linearised = ufl.derivative(self.residual(self.test, upwinded, self._weight * last), self.unknowns)
            frozen = ufl.replace(linearised, {last: self.unknowns})
        affine, rest = (None, self.residual(self.test, upwinded)) if whole else self._split(upwinded)
        return Forms(affine, rest, self.mass(upwinded), frozen, self.case.linear)
