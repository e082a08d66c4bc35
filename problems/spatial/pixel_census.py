"""The areas and the totals of habitats that are made of pixels."""

from collections.abc import Iterator

import basix
import numpy as np
from dolfinx import fem

from popfem.meshes.evaluation import in_cells
from popfem.meshes.pixels.habitats import by_habitat, shares
from popfem.meshes.pixels.lattice import Pieces
from popfem.problems.scope import Scope
from popfem.problems.spatial.density import DensitySpace


def by_habitat_of_pixels(
    basis: DensitySpace, scope: Scope, function: fem.Function, areas: np.ndarray, numbers: np.ndarray
) -> list[np.ndarray]:
    """This rank's area and number of individuals for each mark, given those in each cell. Collective."""
    domain, pixels, degree = basis.domain, scope.pixels, basis.degree
    patchwork, marks = domain.patchwork, domain.habitat_marks
    assert pixels and patchwork
    flags, count = shares(patchwork, marks, scope.constants), len(patchwork.tests)
    points, weights = basix.make_quadrature(domain.cell_map.kind, 2 * degree + 2 * domain.cell_map.order - 1)
    measure = weights * np.abs(domain.cell_map.determinants(domain.nodes, points))
    inside = np.zeros((count, len(areas)))
    for part, own in zip(basis.parts, basis.functions(function), strict=True):
        rough = part.preference if part.is_rough else None

        def weighted(pieces: Pieces) -> Iterator[np.ndarray]:
            weight = rough.on_pieces(pieces) if rough else 1.0  # noqa: B023
            return (weight * one for one in flags(pieces))

        found = pixels.project(patchwork.uses | (rough.uses if rough else set()), weighted, count, degree)
        smooth = in_cells(own, points) * (part.layer_in_cells(points) if rough else part.weight_in_cells(points))
        inside += [(measure * smooth * pixels.at(one, degree, points)).sum(axis=1) for one in found]
    covered = pixels.project(patchwork.uses, flags, count, 0)[..., 0] * areas
    return [by_habitat(patchwork, marks, areas, covered), by_habitat(patchwork, marks, numbers, inside)]
