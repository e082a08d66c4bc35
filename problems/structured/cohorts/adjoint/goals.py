"""A figure of the summary as an integral over the ages and the sites."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from popfem.analyses.summary import Address, name_of
from popfem.cases.formulas import Formula, degree_in
from popfem.cases.syntax import as_number
from popfem.problems.structured.cohorts.integrals import has_broods
from popfem.problems.structured.cohorts.per_head import by_species, coefficient
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.vital import LocalRate
from popfem.runtime.errors import InputError

#: The figures of a sparse population.
RATES = ("growth_rate", "net_reproduction")


@dataclass(frozen=True)
class Goal:
    """∫∫ weight · (per_head · u + constant) da dx + ∫ births · u(0) dx, at the end or ``over_time``."""

    per_head: LocalRate
    constant: LocalRate
    weight: np.ndarray | float = 1.0
    births: np.ndarray | float = 0.0
    over_time: bool = False

    @property
    def names(self) -> set[str]:
        """What it depends on."""
        return {name for piece in (*self.per_head, *self.constant) for name in piece.names}


def goal_of(population: Population, address: Address, probes: list[np.ndarray]) -> Goal:
    """Given each probe's weights at the sites. A rate has an empty one. Raises an InputError if there is none."""
    case, sites, nothing = population.case, population.sites, LocalRate([], population.sites.count)
    species, path = (address[1], address[2:]) if address[0] == "species" else (None, address)
    whose = np.array([species in (None, kind) for kind in case.kinds], float)[sites.kinds]
    tally, names = next((one for one in case.tallies if one.address == address), None), case.densities

    def counted(formula: Formula) -> LocalRate:
        return by_species(population, name_of(address), dict.fromkeys(case.kinds, formula))

    is_sized = case.time or case.has_equilibrium  # or else the total is only a choice of scale
    match path:
        case (str(key),) if key in RATES and not (case.seasons and key == "net_reproduction"):
            return Goal(nothing, nothing)
        case ("total",) if is_sized:
            return Goal(population.weights["P"], nothing, whose)
        case ("totals", str(name)) if is_sized:
            return Goal(population.weights[name], nothing)
        case ("open_class",) if is_sized:
            return Goal(counted(Formula.of(f"1*(a >= {case.age.max * (1 - 1e-12)!r})")), nothing, whose)
        case ("habitats" | "zones", str(name), "total"):
            return Goal(counted(Formula(name, as_number(case.inside(name)))), nothing, whose)
        case ("probes", int(index)) if probes:
            return Goal(population.weights["P"], nothing, whose * probes[index])
        case ("birth_rate",) if is_sized and not (case.time and any(map(has_broods, population.fertility))):
            return Goal(nothing, nothing, births=population.born(whose, transposed=True))
        case _ if is_sized and tally and degree_in(tally.formula.tree, names.values()) <= 1:
            slopes = {kind: coefficient(tally.formula, names.values(), name) for kind, name in names.items()}
            constant = {case.kinds[0]: coefficient(tally.formula, names.values(), None)}
            rates = partial(by_species, population, tally.key)
            return Goal(rates(slopes), rates(constant, per_head=False), over_time=tally.over_time)
    raise InputError(
        f"{name_of(address)} has no derivative that popfem can find. With ages, choose growth_rate or "
        "net_reproduction; or, where the population has a size, a total, a removal or a figure that is linear in u."
    )
