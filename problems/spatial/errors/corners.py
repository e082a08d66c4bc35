"""Points at which two barriers only touch, as the pixels of a diagonal road do.

With the contrast R in diffusion, u behaves there like r^α with α = (4/π) atan(1/√R), as in Kellogg's checkerboard.
Elements leak through such a point, and their error falls only like (h/p²)^2α.
"""

import math
from functools import partial

import numpy as np

from popfem.problems.spatial.problem import Problem
from popfem.runtime.parallel import from_root, largest, smallest, world

_USUAL = 0.5  # the exponent that every estimate allows for
_MILD = 1 / math.tan(_USUAL * math.pi / 4) ** 2  # the contrast that has it


def slowness(problem: Problem) -> float:
    """How many times slower the error falls at the worst such point than at a √r singularity, or 1. Collective."""
    domain, contrast = problem.domain, _MILD
    for part in problem.parts if domain.dimension == 2 else ():
        if part.is_ecological:  # it has D in its weight, and none in its conductance
            continue
        values = np.abs(part.survey().diffusion).max(axis=(1, 2, 3))
        if largest(values) > _MILD * smallest(values) > 0:
            topology = domain.mesh.topology
            local = topology.connectivity(2, 0).array.reshape(-1, len(domain.cell_map.corners))[domain.cells]
            corners = topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)
            shares = world().gather((corners, values))
            contrast = max(contrast, from_root(partial(_contrast, shares, np.array(domain.cell_map.facets))))
    return _USUAL / (4 / math.pi * math.atan(contrast**-0.5))


def _contrast(shares: list[tuple[np.ndarray, np.ndarray]], sides: np.ndarray) -> float:
    """The greatest at any vertex round which values rise and fall twice, given each rank's cells and their values."""
    corners, values = map(np.concatenate, zip(*shares, strict=True))
    count, at = corners.max() + 1, np.broadcast_to(values[:, None], corners.shape)

    def extreme(choose: np.ufunc, among: np.ndarray, start: float) -> np.ndarray:
        choose.at(found := np.full(count, start), corners[among], at[among])
        return found

    low, high = extreme(np.minimum, at > 0, np.inf), extreme(np.maximum, at > 0, 0.0)
    is_high = at > np.sqrt(low * high)[corners]
    # Each side is seen from both its ends, and lies between a high cell and a low one if its two sightings differ.
    ends, others = np.r_[sides, sides[:, ::-1]].T
    near = (high > _MILD * low)[corners[:, ends]]
    keys = (corners[:, ends] * count + corners[:, others])[near]
    changes = np.intersect1d(keys[is_high[:, ends][near]], keys[~is_high[:, ends][near]]) // count
    is_crossed = np.bincount(changes, minlength=count) >= 4
    contrasts = extreme(np.minimum, is_high, np.inf)[is_crossed] / extreme(np.maximum, ~is_high, 0.0)[is_crossed]
    return float(contrasts.max(initial=1.0))
