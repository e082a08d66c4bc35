"""The error of outlines that the cells only approximate."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace

import numpy as np
import shapely

from popfem.analyses.interfaces.sources import Comparison, ErrorSource, Refinement
from popfem.analyses.resolution import Resolution
from popfem.meshes.landscape import worthwhile_halvings
from popfem.meshes.outlines import simplified
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.parallel import from_root

_MORE_CORNERS = 1.2  # times as many: an outline with fewer would share most of its error


class Outline(ErrorSource[DispersalSolution]):
    """A map's outlines, which are simplified, and those of habitats and edges that cut through cells."""

    name, along = "outlines that the cells do not follow", "space"

    def __init__(self, is_open: bool, is_map: bool) -> None:
        self.is_open, self.effort = is_open, float(is_map)
        self._steps: dict[Hashable, float] = {}

    def _step(self, solution: DispersalSolution) -> float:
        if (key := self.key(solution.resolution)) not in self._steps:
            self._steps[key] = from_root(lambda: _to_next_outline(solution))
        return self._steps[key]

    def key(self, resolution: Resolution) -> Hashable:
        return resolution.mesh and (resolution.mesh.size, resolution.mesh.halvings, resolution.mesh.outline)

    def suits(self, solution: DispersalSolution) -> bool:
        return not solution.meshed.plan.coarsened

    def comparisons(self, solution: DispersalSolution, solved: Collection[DispersalSolution]) -> Iterable[Comparison]:
        if not solution.meshed.approximate:
            return []
        here, plan, step = solution.resolution, solution.meshed.plan, self._step(solution)
        # Local refinement does not carry over to another outline, so all are compared without it.
        plain, outlines = replace(plan, marks=()), [plan.outline + step, plan.outline - 1]
        plans = [plain, *(replace(plain, outline=one) for one in outlines if one >= 0)]

        def errors(to_finer: np.ndarray, to_coarser: np.ndarray | float = 0.0) -> np.ndarray:
            return np.asarray(2 * np.maximum(to_finer, to_coarser / 16))  # a gap that has fallen further is luck

        found = [
            Comparison([replace(here, mesh=one) for one in plans], errors, 4.0 ** min(step, 1), among_themselves=True)
        ]
        if levels := _levels_to_spare(solution):
            coarse = [replace(here, mesh=replace(one, halvings=one.halvings - levels)) for one in plans]
            found.insert(0, Comparison(coarse, errors, 8 / 4**levels, among_themselves=True))
        return found

    def refinements(
        self, solution: DispersalSolution, solved: Collection[DispersalSolution], excess: np.ndarray
    ) -> list[Refinement]:
        plan, step = solution.meshed.plan, self._step(solution)
        finer = replace(plan, outline=plan.outline + step, marks=())
        return [Refinement(replace(solution.resolution, mesh=finer), 3 * 4.0 ** min(step, 1))]

    def remedy(self, solution: DispersalSolution, excess: float) -> str:
        return "smaller cells"


def _to_next_outline(solution: DispersalSolution) -> float:
    """A raster's coast keeps its area, so halving its distance at least halves its error, if that adds corners."""
    table, landscape = at_resolution(solution.case, solution.resolution).mesh, solution.meshed.landscape
    if not (table.raster and table.edition > 1) or (landscape and landscape.grid.cut):
        return 1

    def corners(step: float) -> float:
        assert table.land
        outlines = simplified(table.land, table.spacing, table.detail / 4**step, table.edition)
        return float(shapely.get_num_coordinates(outlines.areas[""])) if outlines.moved else np.inf

    enough = _MORE_CORNERS * corners(0)
    return next((step for step in (0.5, 1, 1.5) if corners(step) >= enough), 2)


def _levels_to_spare(solution: DispersalSolution) -> int:
    """How often the cells of a large mesh may be doubled in size, and still follow the same outlines. Collective."""
    plan, landscape = solution.meshed.plan, solution.meshed.landscape
    if not solution.case.mesh.land or plan.coarsened or from_root(lambda: bool(landscape and landscape.grid.cut)):
        return 0
    levels = worthwhile_halvings(at_resolution(solution.case, solution.resolution), plan.halvings)
    return levels and levels + 1  # the cells along the outlines stay small, and only the gap between two solves counts
