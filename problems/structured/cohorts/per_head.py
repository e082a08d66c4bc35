"""Formulas that are linear in the densities by age, as rates per head."""

import math
from collections.abc import Collection, Mapping

from popfem.cases.formulas import Formula, renamed
from popfem.cases.syntax import Call, Node
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.vital import LocalRate


def degree_in(node: Node, names: Collection[str]) -> float:
    """A tree's degree as a polynomial in some names; infinite if it is none."""
    if not isinstance(node, Call):
        return float(node in names)
    inner = [degree_in(one, names) for one in node.arguments]
    if node.name == "*" or not any(inner):
        return sum(inner)
    is_linear = node.name in ("+", "-", "negative") or (node.name, inner[0]) == ("where", 0)
    return max(inner) if is_linear or (node.name, inner[-1]) == ("/", 0) else math.inf


def coefficient(formula: Formula | None, densities: Collection[str], of: str | None) -> Formula | None:
    """That of one density in a formula that is linear in them all, or with None its constant. None stands for 0."""
    if formula is None or (of and of not in formula.names):
        return None
    constant = renamed(formula.tree, nobody := dict.fromkeys(densities, 0.0))
    return Formula(formula.text, Call("-", (renamed(formula.tree, nobody | {of: 1.0}), constant)) if of else constant)


def by_species(population: Population, key: str, formulas: Mapping[str | None, Formula | None]) -> LocalRate:
    """The rate that has each species' formula at its sites."""
    return population.rate(lambda kind, _: (f"{key} for {kind}" if kind else key, formulas.get(kind)))
