"""The error of cells that hold many pixels, where integrating over those is not enough."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from popfem.meshes.pixels.aligned import pixel_lines
from popfem.problems.accuracy.axis import Comparison, Refinement
from popfem.problems.accuracy.work import dispersal_work, next_degree_cost
from popfem.problems.dispersal.roughness import Conductance, mean_over, rough_names, unfollowed
from popfem.problems.pixels.resolutions import Harmonic, OnPixels
from popfem.problems.resolution import Resolution
from popfem.runtime.parallel import anywhere, largest, total, world

_MOST_RECTANGLES = 150_000  # of a mesh that follows the pixels; at degree 3 that is 1.35 million unknowns
_MOST_CELLS = 300_000
_SHARE = 0.3
_ROUNDING = 1e-9  # between the two means of a conductance that is constant
#: Halving rough cells pays while the error is within this factor of the tolerance, or they are under this share of all.
_NEAR, _FEW = 30, 0.2


class Pixels:
    """This part of the error of the mesh. Every method is collective.

    A rough conductance is solved again with its harmonic means. The gap holds the truth, and is the error.
    """

    def __init__(self) -> None:
        self._known: dict[Resolution, tuple[np.ndarray, np.ndarray]] = {}
        self._gaps: dict[object, np.ndarray] = {}  # to the harmonic means, by the plan of the mesh

    def _contrasts(self, solution: Any) -> np.ndarray:
        """In each cell, by what share the harmonic mean of any conductance is below its mean."""
        found = np.zeros(len(solution.basis.domain.cells))
        for mean, harmonic in (one.means() for one in _conductances(solution) if one.names):
            found = np.maximum(found, (mean - harmonic) / np.maximum(mean, 1e-300))
        return np.where(found > _ROUNDING, found, 0)

    def added_to(self, comparisons: list[Comparison], solution: Any) -> list[Comparison]:
        """Comparisons of the elements that count the gap to the harmonic means too, if those differ from the means."""
        if not anywhere(self._contrasts(solution)):
            return comparisons

        def errors(of_elements: Callable[..., np.ndarray], *gaps: np.ndarray) -> np.ndarray:
            self._gaps[solution.resolution.mesh] = gaps[-1]
            return np.asarray(of_elements(*gaps[:-1]) + gaps[-1])

        harmonic = Harmonic(**vars(solution.resolution))
        return [
            Comparison([*one.resolutions, harmonic], partial(errors, one.errors), one.cost + 1) for one in comparisons
        ]

    def matter(self, solution: Any, excess: float) -> bool:
        """Whether they cause a good share of an error that is so many times the tolerance."""
        errors = self.unseen(solution) + self._gaps.get(solution.resolution.mesh, 0)
        return bool((errors / solution.sizes()).max() > _SHARE * min(excess * solution.tolerance, 1))

    def _unfollowed(self, solution: Any) -> tuple[np.ndarray, np.ndarray]:
        """The absolute errors from the other rates, and each cell's relative one."""
        if (key := solution.resolution) not in self._known:
            each = [_of_one(one, part) for one, part in zip(_species(solution), solution.problem.parts, strict=True)]
            errors, by_cell = (np.sum(parts, axis=0) for parts in zip(*each, strict=True))
            errors[-1] *= solution.summary.get(solution.rate_key) is not None
            if solution.species:
                errors = np.concatenate([errors[:-1], *(own for own, _ in each), errors[-1:]])
            self._known[key] = errors, by_cell
        return self._known[key]

    def unseen(self, solution: Any) -> np.ndarray:
        """The absolute errors from rough rates, which no comparison shows."""
        return self._unfollowed(solution)[0]

    def refinements(self, solution: Any, excess: np.ndarray) -> list[Refinement]:
        """Cells that follow the pixels, if there can be such; and smaller rough cells, if that pays."""
        here, domain, options = solution.resolution, solution.basis.domain, []
        rasters = {name for one in _conductances(solution) for name in one.names} & {*solution.case.raster}
        rasters |= {name for part in solution.problem.parts for name in rough_names(part)}
        lines = None if isinstance(here.mesh, OnPixels) else pixel_lines(solution.case.mesh, rasters)
        if lines and (rectangles := (len(lines[1]) - 1) * (len(lines[2]) - 1)) <= _MOST_RECTANGLES:
            degree = solution.case.method.degree
            plan = OnPixels(adaptive=True, rasters=tuple(sorted(rasters)))
            cost = dispersal_work(rectangles * degree**2, 2, degree) / dispersal_work(
                domain.cell_count / 2 * here.degree**2, 2, here.degree
            )
            options.append(
                Refinement(replace(here, degree=degree, mesh=plan), cost * (1 + next_degree_cost(degree, 2)))
            )
        blame = self._contrasts(solution) + self._unfollowed(solution)[1]
        marks = np.zeros(domain.cell_count, dtype=np.int8)
        for cells in world().allgather(domain.original_cells[blame > 0.1 * largest(blame)]):
            marks[cells] = 1
        growth = 1 + 5 * marks.mean()  # neighbours are cut too
        pays = excess.max() < _NEAR or marks.mean() < _FEW or solution.case.method.tolerance
        if pays and marks.any() and growth * len(marks) < _MOST_CELLS:
            options.append(Refinement(here.marked(marks), growth * (2 + next_degree_cost(here.degree, 2))))
        return options

    def remedy(self, solution: Any) -> str:
        """What would make this error smaller."""
        size = min((raster.pixel_size for raster in solution.case.mesh.rasters.values()), default=math.inf)
        is_fickian = any(one.diffusion and one.names for one in _conductances(solution))
        other = ', or diffusion_form = "ecological" if that suits the animal' * is_fickian
        return f"cells nearer the pixels' size, {size:.3g}{other}"


def _conductances(solution: Any) -> list[Conductance]:
    return [Conductance.of(part.scope, part.given, part.rates.ecological) for part in solution.problem.parts]


def _species(solution: Any) -> list[Any]:
    return list(solution.species.values()) or [solution]


def _of_one(solution: Any, part: Any) -> tuple[np.ndarray, np.ndarray]:
    """For one species: the absolute errors in its total, its probes and its rate; and each cell's relative error."""
    case, domain = solution.case, solution.basis.domain
    errors, areas = np.zeros(len(case.output.probes) + 2), domain.areas()
    if not rough_names(part):
        return errors, 0 * areas
    numbers = solution.basis.cell_totals(solution.unknowns())
    found = unfollowed(part, numbers / areas, case.end - case.start)
    if case.output.probes:
        placed = domain.locate(np.array(case.output.probes))
        errors[1 + placed.mine] = found.in_density[placed.cells]
        errors = total(errors)
    errors[0] = mean_over(found.in_total, areas, numbers) * solution.mass()
    errors[-1] = mean_over(found.in_rate, areas) * (solution.summary.get(solution.rate_key) is not None)
    return errors, found.in_total
