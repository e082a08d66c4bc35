"""Formulas that are linear in the densities by age, as rates per head."""

from collections.abc import Collection, Mapping

from popfem.cases.formulas import Formula, renamed
from popfem.cases.syntax import Call
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.vital import LocalRate


def coefficient(formula: Formula | None, densities: Collection[str], of: str | None) -> Formula | None:
    """That of one density in a formula that is linear in them all, or with None its constant. None stands for 0."""
    if formula is None or (of and of not in formula.names):
        return None
    constant = renamed(formula.tree, nobody := dict.fromkeys(densities, 0.0))
    return Formula(formula.text, Call("-", (renamed(formula.tree, nobody | {of: 1.0}), constant)) if of else constant)


def by_species(
    population: Population, key: str, formulas: Mapping[str | None, Formula | None], per_head: bool = True
) -> LocalRate:
    """The rate that has each species' formula at its sites."""
    return population.rate(lambda kind, _: (f"{key} for {kind}" if kind else key, formulas.get(kind)), per_head)
