"""The density that a case starts from, in UFL."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from popfem.cases.first_census import Census
from popfem.cases.formulas import coordinates
from popfem.meshes.domain import Domain
from popfem.meshes.reference import basis_values
from popfem.problems.scope import Scope
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.problem import Field
from popfem.runtime.parallel import largest, total

_MOST_POINTS = 2_000_000  # of quadrature, over the whole mesh: about a second's work
_HIGHEST_DEGREE = 400  # of a rule; its points take long to compute beyond this
_PER_GAP = 16  # degrees of the rule for each gap of the census in a cell, which integrate its kinks to a thousandth
_UNCOVERED = 0.25  # of the domain: more than the margin round a regular grid of places


def start_field(key: str, given: Any, basis: DensitySpace, scope: Scope) -> Field:
    """What was written at this key. Collective."""
    if not isinstance(given, Census):
        return Field(key, given, scope.ufl(key, given))
    domain = basis.domain
    doubts = [f"{key}: {doubt}" for doubt in (*given.warnings, *_gaps(given, domain))]
    domain.warnings.extend(doubt for doubt in doubts if doubt not in domain.warnings)
    return Field(key, given, _projected(given, domain, basis.degree))


def _projected(census: Census, domain: Domain, degree: int) -> fem.Function:
    """A census's L2 projection on each cell. It keeps the individuals of a peak that lies between the nodes."""
    from scipy.spatial import KDTree  # slow to import

    places, cell_map = census.points, domain.cell_map
    gap = np.quantile(KDTree(places).query(places, 2)[0][:, 1], 0.25)  # where the census is dense
    wanted = _PER_GAP * (1 + largest(np.ptp(domain.nodes, axis=1)) / gap)
    affordable = 2 * (_MOST_POINTS / domain.cell_count) ** (1 / domain.dimension)
    points, weights = basix.make_quadrature(
        cell_map.kind,
        2 * degree + int(min(wanted, affordable, _HIGHEST_DEGREE)),
        rule=basix.QuadratureType.gauss_jacobi,
    )
    density = fem.Function(space := fem.functionspace(domain.mesh, ("DG", degree)))
    shapes = basis_values(space.element.basix_element, points)
    measure = weights * np.abs(cell_map.determinants(domain.nodes, points))
    loads = (measure * census(coordinates(cell_map.push_forward(domain.nodes, points)))) @ shapes
    masses = np.tensordot(measure, shapes[:, :, None] * shapes[:, None], 1)
    density.x.array[space.dofmap.list] = np.linalg.solve(masses, loads[..., None])[..., 0]
    return density


def _gaps(census: Census, domain: Domain) -> list[str]:
    """Warnings of a coordinate that a census lacks, and of much of the domain that it does not reach."""
    name, axes = census.file.name, len(census.names)
    found = [f"{name} has no column y, so the start depends on x alone."] if axes < domain.dimension else []
    centres, areas = domain.nodes.mean(axis=1)[:, :axes], domain.areas()
    outside, whole = total([areas[(census.nearest_covered(centres) != centres).any(axis=1)].sum(), areas.sum()])
    if outside > _UNCOVERED * whole:
        found.append(
            f"much of the domain lies beyond the places in {name}, and takes the density of the nearest. Check their "
            "units, and add places with the value 0 where there are none."
        )
    return found
