"""Maps besides the density, which keep the detail of the pixels as it does. Every function is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from popfem.cases.formulas import Formula
from popfem.cases.syntax import Node
from popfem.meshes.domain import Domain
from popfem.meshes.evaluation import in_cells
from popfem.meshes.reference import basis_values
from popfem.problems.spatial.census import Census
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.preference import Preference
from popfem.problems.spatial.problem import Problem

#: Elements, whose preference is any function of the rasters, and a function in them.
type Layer = tuple[DensitySpace, fem.Function]


@dataclass(frozen=True)
class Coverage:
    """The sum of some layers, kept within ``limits``. ``name`` is the stem of its files, and ``picture`` of its own."""

    name: str
    picture: str
    subject: str
    quantity: str
    layers: Sequence[Layer]
    limits: tuple[float, float] = (-np.inf, np.inf)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Its values at points that every rank passes alike."""
        return np.clip(sum(basis.evaluator(points)(function) for basis, function in self.layers), *self.limits)

    def sample(self, reference: np.ndarray) -> np.ndarray:
        """Its values at the same reference points of each cell."""
        return np.clip(sum(basis.sample(function, reference) for basis, function in self.layers), *self.limits)


def for_species(kind: str | None, coverage: Coverage) -> Coverage:
    """With the name of its species, if that has one."""
    return (
        replace(coverage, name=f"{coverage.name}-{kind}", subject=f"{coverage.subject} of {kind}") if kind else coverage
    )


def as_tests(problem: Problem, unknowns: fem.Function) -> list[Layer]:
    """Each species' test function that has these unknowns, such as an adjoint. No preference weighs it."""
    found = []
    for part, own in zip(problem.basis.parts, problem.basis.functions(unknowns), strict=True):
        plain = DensitySpace(part.domain, part.degree, part.discontinuous, is_plain=True)
        found.append((plain, function := fem.Function(plain.space)))
        function.x.array[:] = own.x.array
        if part.distance is not None:  # which multiplies the test functions
            nodes = plain.space.element.interpolation_points
            function.x.array[plain.space.dofmap.list] = in_cells(own, nodes) * in_cells(part.distance, nodes)
    return found


def cellwise_projection(domain: Domain, space: Any, loads: np.ndarray) -> np.ndarray:
    """The unknowns in each cell of the discontinuous functions that have these loads: (..., cells, nodes)."""
    cell_map, element = domain.cell_map, space.element.basix_element
    points, weights = basix.make_quadrature(cell_map.kind, 2 * (element.degree + cell_map.order) - 1)
    shapes, measure = basis_values(element, points), weights * np.abs(cell_map.determinants(domain.nodes, points))
    if cell_map.order == 1 and cell_map.cell != "quadrilateral":  # the cells' matrices are multiples of one
        return np.asarray(loads @ np.linalg.inv(shapes.T * weights @ shapes) / (measure[:, :1] / weights[0]))
    masses = np.tensordot(measure, shapes[:, :, None] * shapes[:, None], 1)
    return np.asarray(np.linalg.solve(masses, loads[..., None])[..., 0])


def layers_of(problem: Problem, degree: int, loads: Mapping[Node, Any]) -> list[Layer]:
    """Σ formula · factor, given each formula of the rasters with the loads (cells, nodes) of its factor, or None."""
    domain, found = problem.domain, []
    for tree, own in loads.items():
        everywhere = [("a map", Formula("", tree))] * (len(domain.habitat_names) + 1)
        rough = None if tree == 1.0 else Preference([(everywhere, 1)], domain, problem.scope)
        basis = DensitySpace(domain, degree, True, rough, is_plain=True)
        found.append((basis, function := fem.Function(basis.space)))
        function.x.array[basis.space.dofmap.list] = 0 if own is None else cellwise_projection(domain, basis.space, own)
    return found


def measured(problem: Problem, layers: Sequence[Layer]) -> dict[str, Any]:
    """The ``total`` of the sum of some layers, its ``probes``, and its integrals over ``habitats`` and ``zones``."""
    each, signed = [], problem.method.model_copy(update={"positive": False})
    for basis, function in layers:
        weight = problem.scope.ufl(*basis.preference.first) if basis.preference else 1
        equation = replace(problem.equation, weight=weight, test_weight=1)
        census = Census(replace(problem.parts[0], basis=basis, species=(), equation=equation, method=signed))
        each.append(census.sums(function))
    found = {"total": sum(one["total"] for one in each), "probes": np.sum([one["probes"] for one in each], 0).tolist()}
    for table in ("habitats", "zones"):
        found[table] = {name: sum(one[table][name]["total"] for one in each) for name in each[0].get(table, ())}
    return found
