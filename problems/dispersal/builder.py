"""From a case to its problem. The analyses see only the problem, and never the case."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.dispersal import DispersalCase
from popfem.forms.equation import Densities, Equation, Gain, Term, rate_of_change
from popfem.forms.parabolic import OpenEdge
from popfem.forms.verhulst import Rates, verhulst
from popfem.meshes.domain import Domain
from popfem.meshes.quadrature import lobatto_rule
from popfem.problems.dispersal.density import DensitySpace
from popfem.problems.dispersal.initial import start_field
from popfem.problems.dispersal.loads import FixedEdges, PointLoads
from popfem.problems.dispersal.problem import Field, Problem
from popfem.problems.dispersal.rates import ByHabitat, as_rate
from popfem.problems.dispersal.signs import stays_positive
from popfem.problems.dispersal.survey import Surveyor, Upwinding
from popfem.problems.scope import Scope

_TIMES = 17  # at which rates are sampled for their sign


def build(case: DispersalCase, domain: Domain, varying: Sequence[str] = ()) -> Problem:
    """Continuous elements for a case on a domain. ``varying`` names the parameters that will be changed. Collective.

    With ages it is the problem that one cohort follows, in which each local total is a given function.
    """
    basis, scope = DensitySpace(domain, case.method.degree), Scope(case, domain.mesh)
    if aged := "P" in scope.symbols:
        totals = fem.functionspace(domain.mesh, ("DG", basis.degree))
        scope.symbols |= {name: fem.Function(totals) for name in case.total_names}  # type: ignore[attr-defined]
    given = {
        name: [case.rate_in(habitat, name) for habitat in (None, *domain.habitat_names)] for name in case.rate_names
    }
    on_edges = {
        name: {key: value for key in ("influx", "loss") if (value := getattr(edge, key))}
        for name, edge in case.boundary.items()
    }

    times = np.linspace(case.start, case.end, _TIMES if case.time else 1)
    positive = bool(case.time and not case.exact and not aged) and stays_positive(
        _supplies(case, basis, given["source"]), scope, times
    )

    def rate(name: str) -> Any:
        return as_rate(name, given[name], domain, scope, times, positive)

    def open_edge(name: str) -> OpenEdge:
        rates = {
            key: as_rate(key, [(f"boundary.{name}.{key}", value)], domain, scope, times, positive)
            for key, value in on_edges[name].items()
        }
        return OpenEdge(domain.edge_mark(name), **rates)

    rates = Rates(
        diffusion=rate("diffusion"),
        drift=rate("drift"),
        growth=rate("growth"),
        crowding=rate("capacity"),
        mortality=rate("mortality"),
        source=rate("source"),
        edges={name: open_edge(name) for name in on_edges},
        advective=case.rates.drift_form == "advective",
        restoring=positive,
    )
    initial, exact = (
        start_field(key, table.u, basis, scope) if table else None
        for key, table in (("initial.u", case.initial), ("exact.u", case.exact))
    )
    terms, manufactured = verhulst(rates), bool(case.exact and case.exact.manufacture)
    if exact and manufactured:
        terms.append(_missing_source(terms, exact, scope, bool(case.time)))

    equation = Equation(["u"], terms, fem.Function(basis.space, name="u"), time=scope.symbols["t"])
    if basis.distance is not None:
        equation = replace(
            equation, weight=abs(basis.distance) ** scope.constant(basis.exponent), test_weight=basis.distance
        )
    # Exact for Verhulst's u²v on straight cells, with two degrees to spare for rates that vary.
    degree = max(2 * basis.degree + 2, 0 if equation.is_linear else 3 * basis.degree)
    degree += 2 * (domain.cell_map.order > 1) + 4 * (basis.distance is not None)
    rule = {"quadrature_degree": degree}
    dx, ds = ufl.dx(domain.mesh, metadata=rule), ufl.ds(domain.mesh, subdomain_data=domain.edge_tags, metadata=rule)
    if case.method.spectral:  # under this rule the mass matrix is diagonal
        points, weights = lobatto_rule(basis.degree, domain.dimension)
        dx = dx(metadata={"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights})

    survey = Surveyor(equation, rates, basis, scope)
    changing = [scope.symbols[name] for name in (*scope.clocks, *varying)]
    upwinding = Upwinding(survey, changing, everywhere=aged)
    # SUPG is compiled even when no cell needs it, so that a faster drift is only a changed number.
    supg = {"u": upwinding.function} if rates.drift else {}
    equation = replace(equation, dx=dx, ds=ds, supg=supg, stabilised=dx(1, subdomain_data=[(1, upwinding.cells)]))
    return Problem(
        equation,
        rates,
        basis,
        scope,
        FixedEdges({name: edge.u for name, edge in case.boundary.items() if edge.u}, basis, scope),
        PointLoads({"point_source", "line_source"}, basis, scope),
        PointLoads({"release"}, basis, scope),
        survey,
        upwinding,
        given,
        on_edges,
        {key: rate for key, rate in case.formulas() if "t" in rate.names and key != "initial.u"},
        initial,
        exact,
        manufactured,
        degree,
        case.method,
        case.time,
        case.output,
        lambda domain, degree: build(case.with_parameters(scope.constants).with_degree(degree), domain),
    )


def _supplies(case: DispersalCase, basis: DensitySpace, source: ByHabitat) -> list[tuple[str, Any, np.ndarray]]:
    """The start, and whatever adds or removes individuals in an empty place, with points where each holds."""
    domain, centres = basis.domain, basis.domain.nodes.mean(axis=1)
    found = [(key, rate, centres[domain.habitat_marks == mark]) for mark, (key, rate) in enumerate(source)]
    found += [("initial.u", case.initial and case.initial.u, centres)]
    found += [(one.key, one.rate, one.points) for one in domain.sources]
    for name, edge in case.boundary.items():
        found.append(
            (f"boundary.{name}.{'u' if edge.u else 'influx'}", edge.u or edge.influx, domain.edge_middles(name))
        )
    return [supply for supply in found if supply[1] is not None]


def _missing_source(terms: list[Term], exact: Field, scope: Scope, in_time: bool) -> Term:
    """The source that makes the exact density a solution: its change with time and age, less what the terms give."""
    change = sum(ufl.diff(exact.ufl, scope.symbols[clock]) for clock in "ta" if in_time and clock in scope.symbols)
    missing = change - rate_of_change(terms, "u", Densities({"u": exact.ufl}))
    return Gain("source", "u", lambda _: missing)
