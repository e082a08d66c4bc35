"""Functions of the rasters along the boundary, as polynomials on each facet."""

import math
from collections.abc import Collection

import numpy as np

from popfem.cases.geometry import MeshTable
from popfem.meshes.domain import Domain
from popfem.meshes.pixels.lattice import Lattice, Pieces, rasters_in
from popfem.meshes.pixels.overlay import Integrands
from popfem.meshes.pixels.polynomials import orthonormal

#: Samples on a facet: for each pixel that it crosses, and at least. The latter puts a jump within 1/1000 of its place.
_PER_PIXEL, _FEWEST = 8, 512
_AT_ONCE = 2**20
_INSIDE = 1e-7  # of the way to the cell's middle, so that a facet along the side of a pixel takes the inner one


def on_facets(
    mesh: MeshTable, domain: Domain, facet: int, names: Collection[str], integrands: Integrands, count: int, degree: int
) -> np.ndarray:
    """As ``Overlay.project``, for polynomials whose values on one local facet are the projection along that facet.

    They are zero in the cells where it is not on a named edge or a barrier.
    """
    cell_map, tags = domain.cell_map, domain.edge_tags
    facets = domain.mesh.topology.connectivity(2, 1).array.reshape(len(domain.cells), len(cell_map.facets))
    beside = [facets[pairs[..., 0], pairs[..., 1]].ravel() for pairs in domain.barriers.values()]
    cells = np.flatnonzero(np.isin(facets[:, facet], np.concatenate([tags.indices[tags.values > 0], *beside])))
    lattice = Lattice(mesh, rasters_in(mesh, names), True, 1)
    ends, (start, end) = domain.nodes[cells][:, cell_map.facets[facet]], cell_map.corners[cell_map.facets[facet]]
    longest = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).max(initial=0)
    samples = max(_FEWEST, math.ceil(_PER_PIXEL * longest / lattice.lead.pixel_size))
    reference = start + (np.arange(samples)[:, None] + 0.5) / samples * (end - start)
    fit = np.linalg.pinv(orthonormal(cell_map.cell, degree, reference), rcond=1e-9)
    reference += _INSIDE * (cell_map.centre - reference)
    found = np.zeros((count, len(domain.cells), fit.shape[1]))
    for some in np.array_split(cells, 1 + len(cells) * samples // _AT_ONCE) if len(cells) else ():
        pixels = lattice.from_plane(cell_map.push_forward(domain.nodes[some], reference)).reshape(-1, 2)
        for number, values in enumerate(integrands(Pieces(lattice, np.repeat(some, samples), pixels - 0.5))):
            found[number, some] = values.reshape(len(some), samples) @ fit
    return found
