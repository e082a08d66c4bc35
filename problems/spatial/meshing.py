"""The mesh of a resolution, made from an earlier one where that saves work."""

from dataclasses import dataclass, replace

import numpy as np

from popfem.analyses.resolution import MeshPlan, OnPixels
from popfem.cases.dispersal import DispersalCase
from popfem.meshes.adapt import refine_where
from popfem.meshes.distribution import distribute
from popfem.meshes.domain import Domain
from popfem.meshes.landscape import MAX_HALVINGS, Landscape, curved_order
from popfem.meshes.places import mark_edges, mark_habitats
from popfem.problems.spatial.checks import all_sources, checked_landscape
from popfem.runtime.parallel import on_root, world

_GRADINGS, _OF_DISTANCE = 10, 0.6  # round a release: the most halvings, and the width of a cell


@dataclass(frozen=True)
class Meshed:
    """A mesh with the plan that it was made by. Only the first rank has the ``landscape``."""

    plan: MeshPlan
    order: int  # of the maps of curved cells
    landscape: Landscape | None
    domain: Domain
    approximate: bool  # whether it only approximates the outline of the domain, of a habitat or of an edge
    finer: "Meshed | None" = None  # the mesh that it is a coarser level of

    @property
    def finest(self) -> "Meshed":
        """The mesh with all its levels."""
        return self.finer or self


def meshed(
    case: DispersalCase, plan: MeshPlan, earlier: Meshed | None = None, most_halvings: int = MAX_HALVINGS
) -> Meshed:
    """The mesh of a case to which the resolution has been applied. Collective."""
    order, known = curved_order(case), None
    if earlier and (earlier.order == order or earlier.domain.cell_map.order == 1 or plan.adaptive):
        if replace(plan, coarsened=0) == earlier.plan:
            return replace(earlier, plan=plan, domain=earlier.domain.hierarchy[plan.coarsened], finer=earlier)
        known = earlier if replace(plan, marks=plan.marks[: len(earlier.plan.marks)]) == earlier.plan else None

    def make() -> Landscape:
        landscape = known.landscape if known else _outlined(case, plan, most_halvings)
        assert landscape
        for marks in plan.marks[len(known.plan.marks) if known else 0 :]:
            landscape = refine_where(landscape, np.frombuffer(marks, dtype=np.int8))
        is_cut = plan.marks or plan.outline or plan.cores
        return replace(landscape, sources=all_sources(landscape.grid, case)) if is_cut else landscape

    landscape = on_root(make)
    domain = distribute(landscape).hierarchy[plan.coarsened]
    return Meshed(plan, order, landscape, domain, world().bcast(landscape and landscape.approximate))


def _outlined(case: DispersalCase, plan: MeshPlan, most_halvings: int) -> Landscape:
    """The landscape with the cells that outlines cut halved twice for each round, and given to their places anew.

    Its cells are then graded toward the releases.
    """
    if isinstance(plan, OnPixels):
        case = case.model_copy(update={"mesh": case.mesh.over_pixels(plan.rasters)})
    landscape = checked_landscape(case, plan.halvings, most_halvings)
    for _ in range(int(2 * plan.outline) if landscape.grid.cut else 0):
        marks = np.isin(np.arange(len(landscape.grid.cells)), np.concatenate([[], *landscape.grid.cut.values()]))
        landscape = refine_where(landscape, marks.astype(int))
        grid = landscape.grid
        landscape = replace(landscape, habitats=mark_habitats(grid, case), edges=mark_edges(grid, case))
    landscape.grid.warnings[:] = dict.fromkeys(landscape.grid.warnings)
    for _ in range(_GRADINGS if plan.cores else 0):
        nodes = landscape.grid.nodes
        apart = np.linalg.norm(nodes.mean(axis=1)[:, None] - release_spots(case), axis=-1)
        too_wide = np.ptp(nodes, axis=1).max(axis=1) > _OF_DISTANCE * np.maximum(apart, plan.cores).min(axis=1)
        if not too_wide.any():
            break
        landscape = refine_where(landscape, too_wide.astype(np.int8))
    return landscape


def release_spots(case: DispersalCase) -> np.ndarray:
    """The place of each release of every species."""
    tables = [*(case.own("release", kind)[1] for kind in case.kinds), *(event.release for event in case.event)]
    return np.array([one.at for table in tables for one in table])
