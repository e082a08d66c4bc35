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
from popfem.problems.pixels.homogenisation import HarmonicCoordinates, Homogenised
from popfem.problems.spatial.errors.indicators import error_indicators, halvings_for
from popfem.problems.spatial.errors.unfollowed import mean_over, rough_names, unfollowed
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.roughness import Conductance
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.parallel import anywhere, largest, total, world

_MOST_RECTANGLES = 150_000  # of a mesh that follows the pixels; at degree 3 that is 1.35 million unknowns
_MOST_CELLS = 300_000
_SHARE = 0.3
_OF_COARSER = 1 / 3  # of the gap to cells twice as wide, which is right for an error of second order
_ROUNDING = 1e-9  # between the two means of a conductance that is constant
#: Halving rough cells pays while the error is within this factor of the tolerance, or they are under this share of all.
#: Once they are homogenised the error falls slowly, so it pays only beyond that factor.
_NEAR, _FEW = 30, 0.2
#: A round that leaves over this share of such an error is the last, unless the relative error is still so gross.
_STALLED, _GROSS = 0.8, 0.3


class Pixels:
    """This part of the error of the mesh. Every method is collective.

    A rough conductance is solved again with its harmonic means. The gap holds the truth, or most of the way to it.
    One that is homogenised is solved again with its lowered tensors instead, and on its last coarser mesh.
    """

    def __init__(self) -> None:
        self._known: dict[Resolution, tuple[np.ndarray, np.ndarray]] = {}
        self._gaps: dict[object, np.ndarray] = {}  # the last such gap on each plan of the mesh
        self._excess = math.inf  # of the last homogenised answer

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
        needed, is_most, here = solution.by_figure(lambda one: one.needed), False, solution.resolution
        factors: dict[Resolution, float]
        if isinstance(here, Homogenised):
            coarser = replace(solution.meshed.plan, marks=solution.meshed.plan.marks[:-1])
            factors = {replace(here, is_lowered=True): 1.0, replace(here, mesh=coarser): _OF_COARSER}
        else:  # a thin barrier still leaks through the cells that hold only a corner of it
            factors = {Harmonic(**vars(here)): 1 + contrast**2}

        def errors(of_elements: Callable[..., np.ndarray], *gaps: np.ndarray) -> np.ndarray:
            nonlocal is_most
            own = self._gaps[here.mesh] = np.array(list(factors.values())) @ gaps[-len(factors) :]
            others = of_elements(*gaps[: -len(factors)])
            is_most = (own / needed).max() > max(solution.tolerance, 2 * (others / needed).max())
            return np.asarray(others + own)

        for one in itertools.takewhile(lambda _: not is_most, comparisons):
            yield Comparison([*one.resolutions, *factors], partial(errors, one.errors), one.cost + 1)

    def matter(self, solution: DispersalSolution, excess: float) -> bool:
        """Whether they cause a good share of an error that is so many times the tolerance."""
        errors = self.unseen(solution) + self._gaps.get(solution.resolution.mesh, 0)
        worst = (errors / solution.by_figure(lambda one: one.needed)).max()
        if isinstance(solution.resolution, Homogenised) and worst < _STALLED * solution.tolerance:
            return False  # it is cheaper to gain the rest from the elements
        return bool(worst > _SHARE * min(excess * solution.tolerance, 1))

    def _unfollowed(self, solution: DispersalSolution) -> tuple[np.ndarray, np.ndarray]:
        """The absolute errors from the other rates, and each cell's relative one."""
        if (key := solution.resolution) not in self._known:
            each = {  # journeys have no solution for each species
                part.name: _of_one(solution.species.get(part.name) or _narrowed(solution, index), part)
                for index, part in enumerate(solution.problem.parts)
            }

            def error(figure: Figure) -> float:
                return sum(each[name][0](figure) for name in ([figure.species] if figure.species else each))

            self._known[key] = solution.by_figure(error), np.sum([by_cell for _, by_cell in each.values()], axis=0)
        return self._known[key]

    def unseen(self, solution: DispersalSolution) -> np.ndarray:
        """The absolute errors from rough rates, which no comparison shows."""
        return self._unfollowed(solution)[0]

    def refinements(self, solution: DispersalSolution, excess: np.ndarray) -> list[Refinement]:
        """Cells that follow the pixels, if there can be such; homogenising; and smaller rough cells, if that pays."""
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
        if isinstance(here, Homogenised):
            before, self._excess = self._excess, excess.max()
            falls = self._excess < _STALLED * before or self._excess * solution.tolerance > _GROSS
            pays = falls and (self._excess > _NEAR or solution.case.method.tolerance)
            pays = pays or not solution.meshed.plan.marks  # as on a new outline
            return options + (_homogenised(solution, here, excess) if pays else [])
        if coordinates := _coordinates(solution):
            work = sum(one.work for one in coordinates.values())
            options += _homogenised(solution, Homogenised(**vars(here), coordinates=coordinates), excess, work)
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


def _coordinates(solution: DispersalSolution) -> dict[str, HarmonicCoordinates]:
    """Those of each species whose conductance is rough; or none, unless all of these can be homogenised.

    That takes a scalar which is a function of the pixels alone, and no drift. A density is left as it is, for its
    peaks and its derivatives by parameters would need more than a tensor.
    """
    found, domain = {}, solution.basis.domain
    for part, one in zip(solution.problem.parts, _conductances(solution), strict=True):
        if one.names and not solution.has_density and (pixels := part.scope.pixels):
            lattice, survey = pixels.overlay(one.names).lattice, part.survey()
            is_skewed = ~np.isclose(survey.diffusion, survey.diffusion[..., :1, :1] * np.eye(2), atol=0)
            is_plain = one.names <= {*part.scope.rasters, *part.scope.values} and not lattice.is_graded
            if not is_plain or anywhere(is_skewed) or anywhere(survey.drift != 0):
                return {}
            if (coordinates := HarmonicCoordinates.of(lattice, domain, one.values)) is None:
                return {}
            found[part.name] = coordinates
    return found


def _homogenised(
    solution: DispersalSolution, resolution: Homogenised, excess: np.ndarray, work: float = 0.0
) -> list[Refinement]:
    """That resolution with smaller cells where the answer bends most within one; none if they are too many.

    A tensor stands for its pixels only as far as the gradient is even over them. ``work`` comes before the solves.
    """
    halvings = halvings_for(solution, error_indicators(solution, excess), 1)
    growth = 1.5 * np.mean(4.0**halvings)  # neighbours are cut too
    cost = work / solution.work + growth * (2 + next_degree_cost(resolution.degree, 2))
    return [Refinement(resolution.marked(halvings), cost)] if growth * len(halvings) < _MOST_CELLS else []


def _narrowed(solution: DispersalSolution, index: int) -> DispersalSolution:
    return replace(solution, index=index) if solution.problem.species else solution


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
