"""A figure of the summary as a function of the state."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from popfem.analyses.summary import Address, name_of
from popfem.cases.formulas import Formula
from popfem.forms.equation import Flux, Gain, Term
from popfem.forms.formulas import Expr
from popfem.problems.spatial.probes import Probes
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.rates import as_rate
from popfem.runtime.errors import InputError

RATES = ("growth_rate", "invasion_rate")


@dataclass(frozen=True)
class Goal:
    """A sum of a functional ``at_end``, one ``over_time``, ``probes`` at instants and ``traps``; or else a ``rate``.

    ``species`` is empty for all together. The figure of an ``arrival`` is the time at which its one probe is reached.
    """

    species: str
    at_end: Any = field(default_factory=lambda: ufl.Form([]))
    over_time: Any = field(default_factory=lambda: ufl.Form([]))
    probes: Probes | None = None
    traps: Probes | None = None  # which are summed over time
    rate: bool = False
    arrival: bool = False


def refusal(address: Address) -> InputError:
    """The error for a figure whose derivative is not found."""
    return InputError(
        f"{name_of(address)} has no derivative that popfem can find. Choose a total, a probe, a removal, a figure of "
        "your own, the growth rate, or for dispersal alone an arrival, a gain in the balance or a flow at a barrier."
    )


def in_place(problem: Problem, table: str, name: str) -> Expr:
    """1 in a habitat or a zone, and 0 elsewhere."""
    if table == "zones":
        return problem.zones[name]

    def flag(habitat: str | None) -> tuple[str, Formula]:
        return str(habitat), Formula.of(float(habitat == name))

    given = [problem.scope.in_cells_of(habitat, flag) for habitat in (None, *problem.domain.habitat_names)]
    rate = as_rate("habitat", given, problem.domain, problem.scope, np.zeros(1))
    return rate and rate(None)


def goal_of(problem: Problem, address: Address) -> Goal:
    """That of a figure which the problem's summary has. Raises an InputError if it has no derivative."""
    species, path = (str(address[1]), address[2:]) if address[0] == "species" else ("", address)
    equation, one = problem.equation, problem.scope.constant(1)
    names = [species] if species else equation.components

    def of_terms(terms: list[Term], over_time: bool, sign: float = 1) -> Goal:
        form = sum((equation.integral(term, sign * one) for term in terms), ufl.Form([]))
        if form.empty():
            raise refusal(address)
        return Goal(species, over_time=form) if over_time else Goal(species, form)

    def named(*wanted: str) -> list[Term]:
        gains = (term for term in equation.terms if not isinstance(term, Flux))
        return [term for term in gains if term.name in wanted and term.component in names]

    def counted(inside: Expr) -> Goal:
        return of_terms([Gain("", names[0], lambda u: inside * sum(u[name] for name in names))], False)

    tallies: dict[Address, Any] = {tally.address: (tally, term) for tally, term in problem.tallies.items()}
    in_time = bool(problem.time)
    match path:
        case (str(key),) if key in RATES:
            return Goal(species, rate=True)
        case ("total",):
            return counted(one)
        case ("habitats" | "zones" as table, str(name), "total"):
            return counted(in_place(problem, str(table), name))
        case ("probes" | "arrivals" as key, int(index)):
            probes = Probes(problem, np.array([problem.output.probes[index]]), species)
            return Goal(species, probes=probes, arrival=key == "arrivals")
        case ("removals" | "figures", _) if address in tallies:
            return of_terms([tallies[address][1]], tallies[address][0].over_time)
        case ("barriers", name, "crossings"):
            return of_terms(named(f"crossing {name}"), in_time)
        case ("barriers", name, "killed"):
            return of_terms(named(f"crossing {name}", f"leaving {name}"), in_time, -1)
        case ("balance", "edges", name):
            return of_terms(named(f"edge {name}"), in_time)
        case ("balance", "terms", name):
            return of_terms(named(f"terms.{name}"), in_time)
        case ("balance", str(name)):  # removals are counted apart from the deaths
            removed = [term for at, (_, term) in tallies.items() if "balance" in at and species in ("", at[1])]
            return of_terms(named(name) + (removed if name == "deaths" else []), in_time)
    raise refusal(address)
