"""Removals and figures among cohorts: integrals over age and space, and over time. Every method is collective."""

from collections.abc import Callable
from functools import partial

import numpy as np

from popfem.cases.formulas import degree_in
from popfem.cases.tallies import Tally
from popfem.meshes.quadrature import gauss_on
from popfem.problems.structured.cohorts.lattice import without_repeats
from popfem.problems.structured.cohorts.per_head import by_species, coefficient
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.step import Census


class Tallies:
    """A formula that is linear in the densities counts the open class and the released. No other has a value there."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self._each = {tally: self._integral(tally) for tally in population.case.tallies}
        #: Those that are summed over time.
        self.summed = [tally for tally in self._each if tally.over_time]

    def _integral(self, tally: Tally) -> Callable[[Census], np.ndarray]:
        names, formula = self._population.case.densities, tally.formula
        if degree_in(formula.tree, names.values()) > 1:
            return partial(self._by_quadrature, tally, False)
        slopes = {kind: coefficient(formula, names.values(), name) for kind, name in names.items()}
        per_head = by_species(self._population, tally.key, slopes)
        if tally.key.startswith("removal."):
            return lambda census: census.weighted(per_head)
        return lambda census: census.weighted(per_head) + self._by_quadrature(tally, True, census)

    def _by_quadrature(self, tally: Tally, is_empty: bool, census: Census) -> np.ndarray:
        """∫ formula da, shared evenly among the species' sites; with nobody there, if it ``is_empty``."""
        population, step = self._population, census.step
        lattice, sites = population.lattice, population.sites
        rule = lattice.section(population.integrals.all, lattice.degree + 2, census.share)
        kept = rule.ages < population.case.age_cells
        ages, names = lattice.step * rule.ages[kept], population.case.densities.values()
        given = {"a": ages[:, None], "t": step.start + lattice.step * census.share}
        given |= step.totals.at(np.array([given["t"]]), tally.formula.names)
        each = np.zeros((len(names), 1, 1)) if is_empty else np.moveaxis(sites.by_species(census.densities(ages)), 1, 0)
        given |= {
            name: 0.0 if is_empty else np.tile(np.maximum(u, 0), sites.species)
            for name, u in zip(names, each, strict=True)
        }
        values = population.setting.scope.numbers(tally.key, tally.formula, sites.points, **given)
        return np.asarray(
            lattice.step * rule.weights[kept] @ np.broadcast_to(values, (len(ages), sites.count)) / sites.species
        )

    def by_site(self, census: Census, tally: Tally) -> np.ndarray:
        """The integral over age at each site."""
        return self._each[tally](census.with_totals(tally.formula.names)).real

    def at(self, census: Census, summed: np.ndarray | None = None) -> dict[Tally, float]:
        """Each at one time; but those that are summed over time have these sums, if they are given."""
        sums = {} if summed is None else dict(zip(self.summed, summed.tolist(), strict=True))
        total = self._population.sites.total
        return {one: sums[one] if one in sums else float(total(self.by_site(census, one))) for one in self._each}

    def until(self, census: Census) -> np.ndarray:
        """The integrals of the ``summed`` at each site, from the beginning of a step until a census."""
        population, step = self._population, census.step
        if not self.summed:
            return np.zeros((0, population.sites.count))
        cuts = np.concatenate([population.time_cuts(step.start), *(path.cuts for path in step.released)])
        shares, weights = gauss_on(without_repeats(np.minimum(cuts, census.share)), population.lattice.degree + 1)
        rates = [[self.by_site(Census(step, share), one) for one in self.summed] for share in shares.ravel().tolist()]
        return np.asarray(population.lattice.step * np.tensordot(weights.ravel(), np.array(rates), 1))
