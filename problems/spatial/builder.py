"""From a case to its problem. The analyses see only the problem, and never the case."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import entries_of
from popfem.cases.formulas import Formula, has_moving_jump, renamed
from popfem.cases.syntax import Call
from popfem.cases.terms import sloped
from popfem.cases.zones import overlaid
from popfem.forms.equation import (
    Densities,
    Equation,
    Flux,
    Gain,
    MissingSource,
    Nonlocal,
    OwnGain,
    Term,
    rate_of_change,
)
from popfem.forms.interactions import coupled, transfer
from popfem.forms.parabolic import OpenEdge, barrier
from popfem.forms.verhulst import Rates, verhulst
from popfem.meshes.courses import Kinks
from popfem.meshes.domain import Domain
from popfem.meshes.quadrature import lobatto_rule
from popfem.problems.scope import Scope
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.events import Events, Stage
from popfem.problems.spatial.initial import start_field
from popfem.problems.spatial.joint import JointEdges, JointLoads, JointSpace, JointUpwinding
from popfem.problems.spatial.kernels import Kernels, nonlocal_terms
from popfem.problems.spatial.loads import FixedEdges, PointLoads
from popfem.problems.spatial.preference import Preference
from popfem.problems.spatial.problem import Field, Problem
from popfem.problems.spatial.raster_vectors import slope_of, turned
from popfem.problems.spatial.rates import ByHabitat, as_rate
from popfem.problems.spatial.roughness import Conductance
from popfem.problems.spatial.signs import stays_positive
from popfem.problems.spatial.survey import Surveyor, Upwinding
from popfem.runtime.errors import InputError

_TIMES = 17  # at which rates are sampled for their sign

#: The degree of the rule on an interval along which a jump moves. The load then leaps only slightly as it passes each
#: point. In the plane it passes so many that the usual rule does as well.
_UNDER_JUMP = 400


def build(
    case: DispersalCase, domain: Domain, varying: Sequence[str] = (), tensors: Mapping[str, np.ndarray] | None = None
) -> Problem:
    """Elements for a case on a domain. ``varying`` names the parameters that will be changed. Collective.

    With ages it is the problem that one cohort follows, in which each local total is a given function.
    ``tensors`` has, for some species, one in each cell that stands for the conductance of its pixels.
    """
    scope, degree = Scope(case.with_areas(domain.shapes), domain.mesh), case.method.degree
    scope.lay_over(domain, degree, {name for _, one in case.formulas() for name in one.names})
    if aged := bool(scope.totals):
        totals = fem.functionspace(domain.mesh, ("DG", degree))
        scope.symbols |= {name: fem.Function(totals) for name in scope.totals}
    kernels = Kernels(case, domain, scope) if case.kernels else None
    scope.symbols |= {name: fem.Function(kernels.space) for name in scope.nearby if kernels}
    readers = {kind or "u": _Reader(case, kind, domain, scope) for kind in case.kinds}
    symbols = {name: ufl.Coefficient(readers[name].basis.space) for name in scope.species}
    scope.symbols |= symbols
    first, *others = readers
    basis = JointSpace({name: one.basis for name, one in readers.items()}) if others else readers[first].basis

    exact_solutions = [case.own("exact", kind)[1] for kind in case.kinds]
    positive = bool(case.time and not any(exact_solutions) and not aged)
    positive = positive and all(one.stays_positive() for one in readers.values())
    rates = {name: one.rates(positive, (tensors or {}).get(name)) for name, one in readers.items()}
    initial, exact = ({name: one.field(table) for name, one in readers.items()} for table in ("initial", "exact"))
    terms = [term for name in readers for term in verhulst(rates[name], name)]
    for index, one in enumerate(case.transfer, start=1):
        lost, gained = (readers[one.origin].transfer_rate(index, key, positive) for key in ("rate", "yield"))
        terms += transfer(one.origin, one.to, lost, gained)
    terms += [term for name, one in readers.items() for term in one.barriers(positive)]
    terms += [term for one in readers.values() for term in one.own_terms(positive)]
    terms = [coupled(term, symbols) for term in terms] if symbols else terms

    def integrand(key: str, formula: Formula, kind: str | None) -> Term:
        value, of = readers[kind or first].everywhere(key, formula), kind or first
        return coupled(Gain(key, of, lambda u: value(u[of])), symbols)

    fields, spreads = list[Nonlocal](), dict[int, list[Term]]()
    if kernels:
        fields, leaps, spreads = nonlocal_terms(case, kernels, integrand)
        terms += leaps
    # Cohorts have their own, which they integrate over age too.
    tallies = [] if aged else case.tallies
    gains = [] if aged else [(f"event.{index + 1}", case.gains(index)) for index in range(len(case.event))]
    zones = {name: Formula("", case.inside(name)) for name in case.zone}
    integrands = [(one.key, one.formula) for one in tallies] + [(f"zone.{name}", one) for name, one in zones.items()]
    integrands += [(key, formula) for key, own in gains for formula in own.values()]
    integrands += [
        (f"jump.{i}", one) for i, jump in enumerate(case.jump, start=1) for one in (jump.rate, jump.to) if one
    ]
    manufactured = [name for name, table in zip(readers, exact_solutions, strict=True) if table and table.manufacture]
    known = Densities({name: field.ufl for name, field in exact.items() if field})
    terms += [_missing_source(terms, name, known, scope, bool(case.time)) for name in manufactured]

    weights = {name: one.weight(rates[name]) for name, one in readers.items()}
    unknowns = fem.Function(basis.space, name="u")
    weight = weights if others else weights[first]
    equation = Equation(list(readers), terms, unknowns, time=scope.symbols["t"], weight=weight, fields=fields)
    layer = 1 if basis.distance is None else abs(basis.distance) ** scope.constant(basis.exponent)
    if basis.distance is not None:
        equation = replace(equation, weight=equation.weight * layer, test_weight=basis.distance)
    # Exact for Verhulst's u²v on straight cells, with two degrees to spare for rates that vary.
    quadrature = max(2 * degree + 2, 0 if equation.is_linear else 3 * degree)
    quadrature += 2 * (domain.cell_map.order > 1) + 4 * (basis.distance is not None)
    rule = {"quadrature_degree": quadrature}
    dx, ds = ufl.dx(domain.mesh, metadata=rule), ufl.ds(domain.mesh, subdomain_data=domain.edge_tags, metadata=rule)
    if domain.dimension == 1 and not aged and any(map(has_moving_jump, dict(case.formulas()).values())):
        dx = dx(degree=_UNDER_JUMP)
    if case.method.spectral:  # under this rule the mass matrix is diagonal
        points, lobatto = lobatto_rule(degree, domain.dimension)
        dx = dx(metadata={"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": lobatto})

    surveys = {name: Surveyor(equation, one.basis, scope, name, weights[name]) for name, one in readers.items()}
    changing = [scope.symbols[name] for name in (*scope.clocks, *varying)]
    upwindings = {name: Upwinding(survey, changing, everywhere=aged) for name, survey in surveys.items()}
    upwinding = JointUpwinding(list(upwindings.values())) if others else upwindings[first]
    # SUPG is compiled even when no cell needs it, so that a faster drift is only a changed number.
    supg = {name: upwindings[name].function for name, survey in surveys.items() if survey.drifts}
    equation = replace(equation, dx=dx, ds=ds, supg=supg, stabilised=dx(1, subdomain_data=[(1, upwinding.cells)]))
    inner = [(mark, pairs.ravel()) for mark, pairs in enumerate(domain.barriers.values(), start=1)]
    equation = replace(equation, dS=ufl.dS(domain.mesh, subdomain_data=inner, metadata=rule)) if inner else equation

    def joined(loads: list[PointLoads]) -> PointLoads:
        return JointLoads(loads, basis) if isinstance(basis, JointSpace) else loads[0]

    later = [
        joined([one.loads(f"event.{index + 1}.release") for one in readers.values()])
        for index in range(len(case.event))
    ]

    def stages(index: int) -> list[Stage]:
        changes, born = (
            [integrand(f"event.{index + 1}", formula, kind) for kind, formula in own.items()]
            for own in (gains[index][1], case.gains(index, born=True) if case.output.establishment else {})
        )
        return [one for one in (Stage(changes, born), Stage(spreads.get(index, []), [])) if one.gains]

    def in_cells(without_habitats: bool) -> Equation:
        each = {name: one.outside() if without_habitats else one for name, one in readers.items()}
        own = {name: replace(one.rates(positive), edges={}) for name, one in each.items()}
        terms = [term for name, one in each.items() for term in (*verhulst(own[name], name), *one.own_terms(positive))]
        terms = [coupled(term, symbols) for term in terms]
        weight = {name: one.weight(own[name]) * layer for name, one in each.items()}
        return replace(equation, terms=terms, weight=weight, supg={})

    shared: dict[str, Any] = {
        "in_cells": in_cells,
        "events": Events(case, equation, scope, list(map(stages, range(len(gains)))), later),
        "kernels": kernels,
        "tallies": {one: integrand(one.key, one.formula, None) for one in tallies},
        "zones": {name: scope.ufl(f"zone.{name}", test) for name, test in zones.items()},
    }

    def part(name: str, reader: _Reader) -> Problem:
        reader.basis.quadrature = quadrature
        return Problem(
            equation,
            reader.basis,
            scope,
            reader.fixed_edges(),
            reader.loads("point_source", "line_source"),
            reader.loads("release"),
            surveys[name],
            upwindings[name],
            reader.given,
            reader.on_edges,
            _varying(case),
            initial[name],
            exact[name],
            bool(manufactured),
            positive,
            rates[name].ecological,
            quadrature,
            case.method,
            case.time,
            case.output,
            lambda domain, degree: build(case.with_parameters(scope.constants).with_degree(degree), domain),
            name,
            edge_keys={edge: key for edge, (key, _) in reader.conditions.items()},
            integrands=integrands * (name == first),
            **shared,
        )

    parts = [part(name, reader) for name, reader in readers.items()]
    if not isinstance(basis, JointSpace):
        return replace(parts[0], species=parts) if case.species else parts[0]
    return replace(
        parts[0],
        basis=basis,
        edges=JointEdges([one.edges for one in parts], basis),
        sources=joined([one.sources for one in parts]),
        releases=joined([one.releases for one in parts]),
        upwinding=upwinding,
        species=parts,
    )


def _varying(case: DispersalCase) -> dict[str, Any]:
    """The rates that change in time, by dotted key; and the kinks of the rasters that they use."""
    found: dict[str, Any] = {
        key: rate
        for key, rate in case.formulas()
        if not rate.names.isdisjoint(case.clocks)
        and not key.endswith(("initial.u", "mesh.where"))
        and not key.startswith("event.")
    }
    used = {name for rate in found.values() for name in rate.names}
    used |= {name for kind in case.kinds for name in case.followed_by(kind)}
    for name in used.intersection(case.clocks[1:]):
        found[f"raster.{name}"] = Kinks(tuple(case.mesh.rasters[name].frames.between(case.start, case.end)))
    return found


class _Reader:
    """What a case says of one species. Its ``kind`` is its name, or None in a case that names none."""

    def __init__(self, case: DispersalCase, kind: str | None, domain: Domain, scope: Scope) -> None:
        self._case, self._kind, self._domain, self._scope = case, kind, domain, scope
        self._name, self._prefix = kind or "u", f"species.{kind}." if kind else ""
        self._times = np.linspace(case.start, case.end, _TIMES if case.time else 1)
        self._habitats = (None, *domain.habitat_names)
        names = [*case.rate_names, *(f"taxis.{name}" for name in case.followed_by(kind))]
        self.given: dict[str, ByHabitat] = {name: self._by_habitat(name) for name in names}
        for index, one in enumerate(case.transfer, start=1):
            for key in ("rate", "yield") if one.origin == kind else ():
                everywhere = [(f"transfer.{index}.{key}", getattr(one, key))] * len(self._habitats)
                self.given[f"transfer.{index}.{key}"] = everywhere
        for key, term in case.terms_of(kind).items():
            for inner, entry in entries_of(term.value, f"{key}.{'flux' if term.flux else 'gain'}"):
                as_own = Formula(entry.text, renamed(entry.tree, {} if scope.totals else {self._name: "u"}))
                self.given[inner] = [(inner, as_own)] * len(self._habitats)
        if case.moves(kind) and case.values_of("preference", kind):
            self.given["preference"] = [(key, one or Formula.of(1)) for key, one in self._by_habitat("preference")]
        self.conditions = case.conditions(kind)
        self.on_edges = {
            name: {key: value for key in ("influx", "loss") if (value := getattr(edge, key))}
            for name, (_, edge) in self.conditions.items()
        }
        # A diffusion that changes has no jumps, so the unknown need not take it in.
        self._over_diffusion = case.is_ecological(kind) and not case.diffusion_changes(kind)
        factors = [(self.given["preference"], 1)] if "preference" in self.given else []
        factors += [(self._held("diffusion"), -1)] if self._over_diffusion else []
        # Those who stay put have no reason to be continuous, unless others need their gradient.
        needed = any(kind in self._differentiated_by(other) for other in case.species) or bool(case.sloping(kind))
        preference = Preference(factors, domain, scope) if factors else None
        self.basis = DensitySpace(domain, case.method.degree, not (case.moves(kind) or needed), preference)

    def outside(self) -> "_Reader":
        """The same with the rates of no habitat everywhere. Movement that only the habitats give stays as it is."""
        other = copy(self)
        other.given = dict(self.given)
        for name in (name for name in self.given if not name.startswith(("transfer.", "terms."))):
            key, value = self._case.rate_in(None, name, self._kind)
            if value is not None or name != "diffusion":
                other.given[name] = [(key, value or (Formula.of(1) if name == "preference" else None))] * len(
                    self._habitats
                )
        return other

    def _by_habitat(self, name: str) -> ByHabitat:
        given, changes = (
            partial(self._case.rate_beneath, name=name, species=self._kind),
            self._case.changes_to(name, self._kind),
        )
        return [overlaid(name, *self._scope.in_cells_of(habitat, given), changes) for habitat in self._habitats]

    def _held(self, name: str) -> ByHabitat:
        """A rate by habitat, with 1 in a habitat that has no cells and so no value."""
        return [(key, value or Formula.of(1)) for key, value in self.given[name]]

    def _differentiated_by(self, other: str) -> set[str]:
        case = self._case
        diffusions = case.values_of("diffusion", other) if case.is_ecological(other) else []
        return {*case.followed_by(other), *(name for one in diffusions for name in one.names)}

    def _rate(self, name: str, given: ByHabitat, positive: bool) -> Any:
        own = self._name if self._name in self._scope.species else "u"  # with ages, its name is a total
        return as_rate(name, given, self._domain, self._scope, self._times, positive, own)

    def everywhere(self, key: str, formula: Formula, positive: bool = False) -> Any:
        """A formula that holds in every habitat, as a function of this species' density."""
        return self._rate(key, [(key, formula)], positive)

    def barriers(self, positive: bool) -> list[Term]:
        """The terms of its crossings. One that stays put has none."""
        terms = []
        for mark, name in enumerate(self._domain.barriers if self._case.moves(self._kind) else (), start=1):
            given = (self._case.crossing(name, key, self._kind) for key in ("permeability", "survival"))
            permeability, survival = (self.everywhere(*one, positive) for one in given)
            terms += barrier(name, mark, permeability, survival, self._name)
        return terms

    def own_terms(self, positive: bool) -> list[Term]:
        """The user's terms that change it."""

        def term(key: str, is_flux: bool) -> Term:
            of, names = self._name, (name for name in self.given if name.startswith(f"{key}."))
            entries = [self._rate("term", self.given[name], positive) for name in names]
            if is_flux:
                return Flux(key, of, lambda u: ufl.as_vector([entry(u[of]) for entry in entries]))
            return OwnGain(key, of, lambda u: entries[0](u[of]))

        return [term(key, bool(one.flux)) for key, one in self._case.terms_of(self._kind).items()]

    def transfer_rate(self, index: int, key: str, positive: bool) -> Any:
        """The rate or the yield of a transfer that starts from this species."""
        return self._rate(key, self.given[f"transfer.{index}.{key}"], positive)

    def rates(self, positive: bool, tensors: np.ndarray | None = None) -> Rates:
        """Its rates in UFL. ``positive`` says that no true density can be negative."""

        def rate(name: str) -> Any:
            return self._rate(name, self.given[name], positive)

        def open_edge(name: str) -> OpenEdge:
            table = self.conditions[name][0]
            rates = {
                key: self._rate(key, [(f"{table}.{key}", one)], positive) for key, one in self.on_edges[name].items()
            }
            return OpenEdge(self._domain.edge_mark(name), **rates)

        followed = self._case.followed_by(self._kind)
        rates = Rates(
            diffusion=rate("diffusion"),
            drift=turned(rate("drift"), self._case.values_of("drift", self._kind), self._scope),
            growth=rate("growth"),
            crowding=rate("capacity"),
            mortality=rate("mortality"),
            source=rate("source"),
            edges={name: open_edge(name) for name in self.on_edges},
            preference=rate("preference")(None) if "preference" in self.given else None,
            ecological=self._case.is_ecological(self._kind),
            taxis={name: rate(f"taxis.{name}") for name in followed},
            slopes={name: slope_of(name, self._scope) for name in followed if name not in self._scope.species},
            advective=self._case.rate_in(None, "drift_form", self._kind)[1] == "advective",
            restoring=positive,
        )
        if rates.ecological and rates.diffusion(self._scope.constant(1)).ufl_shape:
            key = self.given["diffusion"][0][0]
            raise InputError(f"{key}: the function must return a scalar under ecological diffusion, not a tensor.")
        conductance = Conductance.of(self._scope, self.given, rates.ecological)
        if conductance.names and (self._case.mesh.is_harmonic or tensors is not None):
            factor: Any = 1 if rates.preference is None else rates.preference
            factor *= 1 if rates.ecological else rates.diffusion(self._scope.constant(1))
            factor = ufl.tr(factor) / 2 if factor.ufl_shape else factor
            hindrance = conductance.lowering(factor) if tensors is None else self._domain.cellwise(tensors) / factor
            rates = replace(rates, hindrance=hindrance)
        return rates

    def weight(self, rates: Rates) -> Any:
        """The density over the unknown in UFL, which is the basis's ``preference``."""
        weight = 1 if rates.preference is None else rates.preference
        return weight / rates.diffusion(None) if self._over_diffusion else weight

    def field(self, table: str) -> Field | None:
        """Its "initial" or its "exact" density, if it has one."""
        key, given = self._case.own(table, self._kind)
        return start_field(f"{key}.u", given.u, self.basis, self._scope) if given else None

    def fixed_edges(self) -> FixedEdges:
        """The edges on which its density is given."""
        densities = {name: edge.u for name, (_, edge) in self.conditions.items() if edge.u}
        return FixedEdges(
            densities, self.basis, self._scope, {name: f"{self.conditions[name][0]}.u" for name in densities}
        )

    def loads(self, *kinds: str) -> PointLoads:
        """Its sources of these kinds."""
        return PointLoads({self._prefix + kind for kind in kinds}, self.basis, self._scope)

    def stays_positive(self) -> bool:
        """Whether neither its start nor anything that acts in an empty place can make it negative."""
        domain, centres = self._domain, self._domain.nodes.mean(axis=1)
        key, initial = self._case.own("initial", self._kind)
        found = [(f"{key}.u", initial and initial.u, centres)]
        found += [(*one, centres[domain.habitat_marks == mark]) for mark, one in enumerate(self.given["source"])]
        gains = (self._case.gains(index).get(self._kind) for index in range(len(self._case.event)))
        found += [("event", gain, centres) for gain in gains]
        found += [(one.key, one.rate, one.points) for one in domain.sources if one.key.startswith(self._prefix)]
        for key, formula in (pairs[0] for name, pairs in self.given.items() if name.startswith("terms.")):
            found.append((key, formula, centres))
            if not key.endswith(".gain") or sloped(formula):  # it takes from an empty place, whichever its sign
                found.append((key, Formula("", Call("negative", (Call("abs", (formula.tree,)),))), centres))
        for name, (table, edge) in self.conditions.items():
            found.append((f"{table}.{'u' if edge.u else 'influx'}", edge.u or edge.influx, domain.edge_middles(name)))
        supplies = [supply for supply in found if supply[1] is not None]
        return stays_positive(supplies, self._scope, self._times, self._name)


def _missing_source(terms: list[Term], of: str, exact: Densities, scope: Scope, in_time: bool) -> Term:
    """The source that makes the exact density a solution: its change with time and age, less what the terms give."""
    change = sum(ufl.diff(exact[of], scope.symbols[clock]) for clock in "ta" if in_time and clock in scope.symbols)
    missing = change - rate_of_change(terms, of, exact)
    return MissingSource("source", of, lambda _: missing)
