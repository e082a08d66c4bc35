"""The error of outlines that the cells only approximate."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.problems.accuracy.axis import Axis, Comparison, Refinement
from popfem.problems.resolution import Resolution
from popfem.runtime.parallel import from_root


class Outline(Axis):
    """A map's outlines, which are simplified, and those of habitats and edges that cut through cells."""

    name, along = "outlines that the cells do not follow", "space"

    def __init__(self, is_open: bool) -> None:
        self.is_open = is_open

    def key(self, resolution: Resolution) -> Hashable:
        return resolution.mesh and (resolution.mesh.size, resolution.mesh.halvings, resolution.mesh.outline)

    def _finer(self, resolution: Resolution) -> Resolution:
        assert resolution.mesh
        return replace(resolution, mesh=replace(resolution.mesh, outline=resolution.mesh.outline + 1, marks=()))

    def comparisons(self, solution: Any, solved: Collection[Any]) -> Iterable[Comparison]:
        here = solution.resolution
        if not solution.meshed.approximate:
            return []
        # Local refinement does not carry over to another outline, so all are compared without it.
        plain = replace(here, mesh=replace(here.mesh, marks=()))
        others = [replace(plain, mesh=replace(plain.mesh, outline=here.mesh.outline - 1))] * (here.mesh.outline > 0)

        def errors(to_finer: np.ndarray, to_coarser: np.ndarray | float = 0.0) -> np.ndarray:
            return np.asarray(2 * np.maximum(to_finer, to_coarser / 16))  # a gap that has fallen further is luck

        resolutions: list[Any] = [plain, self._finer(here), *others]
        found = [Comparison(resolutions, errors, 4.0, among_themselves=True)]
        if levels := _levels_to_spare(solution):
            coarse = [replace(one, mesh=replace(one.mesh, halvings=one.mesh.halvings - levels)) for one in resolutions]
            found.insert(0, Comparison(coarse, errors, 8 / 4**levels, among_themselves=True))
        return found

    def refinements(self, solution: Any, solved: Collection[Any], excess: np.ndarray) -> list[Refinement]:
        return [Refinement(self._finer(solution.resolution), 12.0)]

    def remedy(self, solution: Any, excess: float) -> str:
        return "smaller cells"


def _levels_to_spare(solution: Any) -> int:
    """How often the cells of a large mesh may be doubled in size, and still follow the same outlines. Collective."""
    from popfem.meshes.landscape import worthwhile_halvings

    plan, landscape = solution.resolution.mesh, solution.meshed.landscape
    if not solution.case.mesh.land or plan.coarsened or from_root(lambda: bool(landscape.grid.cut)):
        return 0
    levels = worthwhile_halvings(solution.resolution.applied(solution.case), plan.halvings)
    return levels and levels + 1  # the cells along the outlines stay small, and only the gap between two solves counts
