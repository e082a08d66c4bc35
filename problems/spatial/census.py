"""The figures of a density: its totals, extremes and probes, and its distance from an exact solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.analyses.solution import Scales
from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula, coordinates
from popfem.forms.equation import Gain
from popfem.meshes.evaluation import in_cells
from popfem.meshes.reference import bounds
from popfem.problems.spatial.balance import Integrals, summed
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.problem import Problem
from popfem.runtime.compiler import compile_expression, compile_form
from popfem.runtime.parallel import largest, smallest, total

_LIKELY = 6  # cells of each rank that may hold an extreme
_CLOSER = {1: 64, 2: 8}  # times as many samples along their sides, by dimension


def likely_extremes(basis: DensitySpace, function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """This rank's cells that seem to hold the extremes of a density, and a close lattice of reference points."""
    cell_map = basis.domain.cell_map
    low, high = bounds(basis.sample(function, cell_map.lattice(2 * basis.degree)))
    cells = np.union1d(np.argsort(low)[:_LIKELY], np.argsort(high)[-_LIKELY:]).astype(np.int32)
    return cells, cell_map.lattice(2 * basis.degree * _CLOSER[basis.domain.dimension])


def closely(basis: DensitySpace, function: fem.Function, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The density at those points of those cells, as a flat array."""
    each = zip(basis.parts, basis.functions(function), strict=True)
    return np.ravel(sum(part.weight_in_cells(reference, cells) * in_cells(own, reference, cells) for part, own in each))


class Census:
    """Measures any function of a problem's unknowns, without changing it. Every method is collective.

    Given several species it measures their sum, and given one of their ``parts``, a function of that one's own space.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._basis, self._positive = problem, problem.basis, problem.method.positive
        probes = problem.output.probes
        self._probes = self._basis.evaluator(np.array(probes)) if probes else None
        self._lattice = problem.domain.cell_map.lattice(2 * self._basis.degree)
        #: The headings of the columns in ``row``.
        self.headings = ["total", *(f"probe {index + 1}" for index in range(len(probes)))]

    def probes(self, function: fem.Function) -> list[float]:
        """The density at the probes."""
        values = self._probes(function) if self._probes else np.zeros(0)
        return list(np.maximum(values, 0).tolist() if self._positive else values.tolist())

    def row(self, function: fem.Function) -> list[float]:
        """The total and the probes, for a row of a time series."""
        return [self._basis.total(function), *self.probes(function)]

    def extremes(self, function: fem.Function) -> tuple[float, float]:
        """The least and the greatest density, between the nodes too, and at the probes."""
        samples = np.r_[closely(self._basis, function, *likely_extremes(self._basis, function)), self.probes(function)]
        return max(smallest(samples), 0.0) if self._positive else smallest(samples), largest(samples)

    def figures(self, function: fem.Function) -> dict[str, Any]:
        """The summary's total, extremes, area, probes and habitats."""
        sums = self.sums(function)
        return {"total": sums["total"], **dict(zip(("min", "max"), self.extremes(function), strict=True))} | sums

    def sums(self, function: fem.Function) -> dict[str, Any]:
        """The same without the extremes."""
        domain = self._basis.domain
        count = len(domain.habitat_names) + 1
        by_cell = (domain.areas(), self._basis.cell_totals(function))
        if domain.patchwork:
            from popfem.problems.spatial.pixel_census import by_habitat_of_pixels

            areas, totals = total(by_habitat_of_pixels(self._basis, self.problem.scope, function, *by_cell))
        else:
            areas, totals = total([np.bincount(domain.habitat_marks, values, count) for values in by_cell])
        habitats = {
            name: {"area": float(areas[i]), "total": float(totals[i])}
            for i, name in enumerate(domain.habitat_names, start=1)
        }
        places = {"habitats": habitats} | ({"zones": self._zones(function)} if self.problem.zones else {})
        return {"total": float(totals.sum()), "area": float(areas.sum()), "probes": self.probes(function), **places}

    @cached_property
    def _in_zones(self) -> tuple[fem.Function, Integrals]:
        """Unknowns, and at those the integrals of each zone's area and number."""
        problem, unknowns = self.problem, fem.Function(self._basis.space)
        names = [part.name for part in problem.parts]
        equation = replace(problem.equation, components=names, unknowns=unknowns)
        everyone = sum(equation.densities.current.values())
        values = (one for inside in problem.zones.values() for one in (inside, inside * everyone))
        return unknowns, Integrals(
            equation, [Gain("zone", names[0], partial(lambda one, _: one, one)) for one in values]
        )

    def _zones(self, function: fem.Function) -> dict[str, dict[str, float]]:
        unknowns, integrals = self._in_zones
        unknowns.x.array[:] = function.x.array
        each = zip(self.problem.zones, total(integrals()).reshape(-1, 2).tolist(), strict=True)
        return {name: {"area": area, "total": number} for name, (area, number) in each}

    def scales(self, function: fem.Function) -> Scales:
        """The sizes beside which the errors of this density's total and probes are judged."""
        numbers = np.abs(self._basis.cell_totals(function))
        mass, squares = total([numbers.sum(), (numbers * (numbers / self._basis.domain.areas())).sum()])
        return Scales(float(mass), float(squares / mass) if mass else 0.0)

    def squared_error(self, function: fem.Function) -> fem.Form:
        """The form of ∫ (u − exact)² over this rank's cells."""
        problem = self.problem
        assert problem.exact
        weight = problem.equation.weight
        error = (weight[problem.name] if isinstance(weight, dict) else weight) * function - problem.exact.ufl
        return compile_form(error**2 * ufl.dx(degree=2 * self._basis.degree + 6))

    def errors(self, function: fem.Function) -> dict[str, float]:
        """The summary's distances from the exact solution, if there is one."""
        domain, exact = self._basis.domain, self.problem.exact
        if exact is None:
            return {}
        if isinstance(exact.given, Formula):
            points = domain.cell_map.push_forward(domain.nodes, self._lattice)
            known = self.problem.scope.numbers(exact.key, exact.given, points)
        else:
            known = compile_expression(exact.ufl, self._lattice).eval(domain.mesh, domain.cells)
        errors = np.abs(self._basis.sample(function, self._lattice) - known)
        return {
            "error_l2": float(np.sqrt(abs(total(fem.assemble_scalar(self.squared_error(function)))))),
            "error_max": largest(errors[np.isfinite(errors)]),
        }


class Censuses:
    """The census of all the species together, and of each that has a name. Every method is collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.whole = problem, Census(problem)
        self.each = [Census(part) for part in problem.species] or [self.whole]
        named = [f"{part.name} {heading}" for part in problem.species for heading in self.whole.headings]
        #: The headings of the columns in ``row``.
        self.headings = [*self.whole.headings, *named]

    def _split(self, function: fem.Function) -> Iterator[tuple[Census, fem.Function]]:
        return zip(self.each, self.problem.basis.functions(function), strict=True)

    def row(self, function: fem.Function) -> list[float]:
        """The totals and the probes, for a row of a time series."""
        rows = [one.row(own) for one, own in self._split(function)]
        return [*np.sum(rows, axis=0).tolist(), *(np.ravel(rows).tolist() if self.problem.species else ())]

    def extremes(self, function: fem.Function) -> list[tuple[float, float]]:
        """The least and the greatest density of each species."""
        return [one.extremes(own) for one, own in self._split(function)]

    def figures(self, function: fem.Function, more: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """The summary's figures, given ``more`` of them for each species, such as its balance sheet."""
        each = [one.figures(own) | others for (one, own), others in zip(self._split(function), more, strict=True)]
        if not self.problem.species:
            return each[0]
        figures = self.whole.figures(function) | {"balance": summed([own["balance"] for own in each])}
        for key, joined in {"error_l2": math.hypot, "error_max": lambda *errors: max(errors)}.items():
            if errors := [own[key] for own in each if key in own]:
                figures[key] = joined(*errors)
        return figures | {"species": {part.name: own for part, own in zip(self.problem.species, each, strict=True)}}

    def errors(self, function: fem.Function) -> list[dict[str, Any]]:
        """Each species' distances from its exact solution."""
        return [one.errors(own) for one, own in self._split(function)]

    def own_scales(self, function: fem.Function, whole: Scales) -> dict[str, Scales]:
        """Those of each named species, given those of all together."""
        each = zip(self.problem.species, self._split(function), strict=False)
        return {part.name: replace(one.scales(own), company=whole.mass) for part, (one, own) in each}


def probe_table(case: DispersalCase, summary: dict[str, Any], heading: str) -> dict[str, dict[str, np.ndarray]]:
    """The table of the probes, in which the sum of the species has this heading; nothing if there are no probes."""
    if not case.output.probes:
        return {}
    columns = {heading: summary["probes"]} | {name: own["probes"] for name, own in summary.get("species", {}).items()}
    places = coordinates(case.mesh.as_given(case.output.probes))
    return {"probes": places | {name: np.array(column) for name, column in columns.items()}}
