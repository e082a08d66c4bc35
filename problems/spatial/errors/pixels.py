"""The error of cells that hold many pixels, where integrating over those is not enough."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from popfem.analyses.accuracy.work import dispersal_work, next_degree_cost
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.sources import Comparison, Refinement
from popfem.analyses.resolution import Harmonic, OnPixels, Resolution
from popfem.meshes.pixels.aligned import pixel_lines
from popfem.problems.spatial.errors.unfollowed import mean_over, rough_names, unfollowed
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.roughness import Conductance
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.parallel import largest, total, world

_MOST_RECTANGLES = 150_000  # of a mesh that follows the pixels; at degree 3 that is 1.35 million unknowns
_MOST_CELLS = 300_000
_SHARE = 0.3
_ROUNDING = 1e-9  # between the two means of a conductance that is constant
#: Halving rough cells pays while the error is within this factor of the tolerance, or they are under this share of all.
_NEAR, _FEW = 30, 0.2


class Pixels:
    """This part of the error of the mesh. Every method is collective.

    A rough conductance is solved again with its harmonic means. The gap holds the truth, or most of the way to it.
    """

    def __init__(self) -> None:
        self._known: dict[Resolution, tuple[np.ndarray, np.ndarray]] = {}
        self._gaps: dict[object, np.ndarray] = {}  # to the harmonic means, by the plan of the mesh

    def _contrasts(self, solution: DispersalSolution) -> np.ndarray:
        """In each cell, by what share the harmonic mean of any conductance is below its mean."""
        found = np.zeros(len(solution.basis.domain.cells))
        for mean, harmonic in (one.means() for one in _conductances(solution) if one.names):
            found = np.maximum(found, (mean - harmonic) / np.maximum(mean, 1e-300))
        return np.where(found > _ROUNDING, found, 0)

    def added_to(self, comparisons: list[Comparison], solution: DispersalSolution) -> Iterator[Comparison]:
        """Comparisons of the elements that count the gap to the harmonic means too, if those differ from the means.

        They end once that gap is most of the error, for a closer look at the elements would then change little.
        """
        if (contrast := largest(self._contrasts(solution))) <= 0:
            yield from comparisons
            return
        needed, is_most = solution.by_figure(lambda one: one.needed), False

        def errors(of_elements: Callable[..., np.ndarray], *gaps: np.ndarray) -> np.ndarray:
            nonlocal is_most
            # A thin barrier still leaks through the cells that hold only a corner of it.
            own = self._gaps[solution.resolution.mesh] = (1 + contrast**2) * gaps[-1]
            others = of_elements(*gaps[:-1])
            is_most = (own / needed).max() > max(solution.tolerance, 2 * (others / needed).max())
            return np.asarray(others + own)

        harmonic = Harmonic(**vars(solution.resolution))
        for one in itertools.takewhile(lambda _: not is_most, comparisons):
            yield Comparison([*one.resolutions, harmonic], partial(errors, one.errors), one.cost + 1)

    def matter(self, solution: DispersalSolution, excess: float) -> bool:
        """Whether they cause a good share of an error that is so many times the tolerance."""
        errors = self.unseen(solution) + self._gaps.get(solution.resolution.mesh, 0)
        sizes = solution.by_figure(lambda one: one.needed)
        return bool((errors / sizes).max() > _SHARE * min(excess * solution.tolerance, 1))

    def _unfollowed(self, solution: DispersalSolution) -> tuple[np.ndarray, np.ndarray]:
        """The absolute errors from the other rates, and each cell's relative one."""
        if (key := solution.resolution) not in self._known:
            names = list(solution.species) or [""]
            each = {
                name: _of_one(solution.part(name), part)
                for name, part in zip(names, solution.problem.parts, strict=True)
            }

            def error(figure: Figure) -> float:
                return sum(each[name][0](figure) for name in ([figure.species] if figure.species else names))

            self._known[key] = solution.by_figure(error), np.sum([by_cell for _, by_cell in each.values()], axis=0)
        return self._known[key]

    def unseen(self, solution: DispersalSolution) -> np.ndarray:
        """The absolute errors from rough rates, which no comparison shows."""
        return self._unfollowed(solution)[0]

    def refinements(self, solution: DispersalSolution, excess: np.ndarray) -> list[Refinement]:
        """Cells that follow the pixels, if there can be such; and smaller rough cells, if that pays."""
        here, domain, options = solution.resolution, solution.basis.domain, []
        rasters = {name for one in _conductances(solution) for name in one.names} & {*solution.case.raster}
        rasters |= {name for part in solution.problem.parts for name in rough_names(part)}
        lines = None if isinstance(here.mesh, OnPixels) or domain.barriers else pixel_lines(solution.case.mesh, rasters)
        if lines and (rectangles := (len(lines[1]) - 1) * (len(lines[2]) - 1)) <= _MOST_RECTANGLES:
            degree = solution.case.method.degree
            plan = OnPixels(adaptive=True, rasters=tuple(sorted(rasters)))
            cost = dispersal_work(rectangles * degree**2, 2, degree) / dispersal_work(
                domain.cell_count / 2 * here.degree**2, 2, here.degree
            )
            options.append(
                Refinement(replace(here, degree=degree, mesh=plan), cost * (1 + next_degree_cost(degree, 2)))
            )
        indicators = self._contrasts(solution) + self._unfollowed(solution)[1]
        marks = np.zeros(domain.cell_count, dtype=np.int8)
        for cells in world().allgather(domain.original_cells[indicators > 0.1 * largest(indicators)]):
            marks[cells] = 1
        growth = 1 + 5 * marks.mean()  # neighbours are cut too
        pays = excess.max() < _NEAR or marks.mean() < _FEW or solution.case.method.tolerance
        if pays and marks.any() and growth * len(marks) < _MOST_CELLS:
            options.append(Refinement(here.marked(marks), growth * (2 + next_degree_cost(here.degree, 2))))
        return options

    def remedy(self, solution: DispersalSolution) -> str:
        """What would make this error smaller."""
        size = min((raster.pixel_size for raster in solution.case.mesh.rasters.values()), default=math.inf)
        is_fickian = any(one.diffusion and one.names for one in _conductances(solution))
        other = ', or diffusion_form = "ecological" if that suits the animal' * is_fickian
        return f"cells nearer the pixels' size, {size:.3g}{other}"


def _conductances(solution: DispersalSolution) -> list[Conductance]:
    return [Conductance.of(part.scope, part.given, part.is_ecological) for part in solution.problem.parts]


def _of_one(solution: DispersalSolution, part: Problem) -> tuple[Callable[[Figure], float], np.ndarray]:
    """For one species: the absolute error that it causes in a figure, and each cell's relative error."""
    case, domain = solution.case, solution.basis.domain
    at_probes, areas = np.zeros(len(case.output.probes)), domain.areas()
    if not rough_names(part):
        return lambda _: 0.0, 0 * areas
    numbers = solution.basis.cell_totals(solution.unknowns())
    found = unfollowed(part, numbers / areas, case.end - case.start)
    if case.output.probes:
        placed = domain.locate(np.array(case.output.probes))
        at_probes[placed.mine] = found.in_density[placed.cells]
        at_probes = total(at_probes)
    share, in_rate = mean_over(found.in_total, areas, numbers), mean_over(found.in_rate, areas)

    def error(figure: Figure) -> float:
        if figure.kind == "rate":
            return in_rate if figure.value else 0.0
        if figure.kind == "probe":
            return float(at_probes[figure.index])
        if figure.kind == "area":
            return 0.0
        return share * (solution.mass() if figure.kind == "total" else figure.size)

    return error, found.in_total
