"""The error of the elements in space."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from popfem.analyses.accuracy.work import SMALL, WORTH_KEEPING, next_degree_cost
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.sources import Comparison, ErrorSource, Refinement
from popfem.analyses.resolution import Resolution
from popfem.cases.dispersal import DispersalCase
from popfem.problems.spatial.errors.corners import slowness
from popfem.problems.spatial.errors.refiner import Refiner, first_mesh
from popfem.problems.spatial.meshing import Meshed
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.thresholds import MAX_DEGREE

_STUBBORN = 2.0  # the slowness of a corner that no affordable mesh resolves
_SAFETY = 1.25  # on an error that is worked out from the slowest convergence that is common


class Space(ErrorSource[DispersalSolution]):
    """The cells and the degree.

    At a √r singularity the error falls only like h/p², and the factors here allow for that. Where the solution is
    smooth they make an estimate a few times too large.
    """

    name, along = "the mesh", "space"

    def __init__(self, case: DispersalCase, is_open: bool, keep_mesh: Callable[[Meshed], None]) -> None:
        """``keep_mesh`` is given a mesh that was made in order to look at the rates, for the first solve to use."""
        self._case, self.is_open, self._keep_mesh = case, is_open, keep_mesh
        self._free_degree = bool(case.method.tolerance) or "degree" not in case.method.model_fields_set
        self._refiner = Refiner(self._free_degree)
        self._pixels, self._slowness = None, 1.0
        if case.raster:
            from popfem.problems.spatial.errors.pixels import Pixels

            self._pixels = Pixels()

    def key(self, resolution: Resolution) -> Hashable:
        mesh = resolution.mesh and replace(resolution.mesh, outline=0)
        return replace(resolution, mesh=mesh, steps=None, age_cells=None, kernel_halvings=0)

    def suits(self, solution: DispersalSolution) -> bool:
        """The march with joined steps serves at half the cost, unless its finer twin may become the answer."""
        return super().suits(solution) if self.is_open else not solution.meshed.plan.coarsened

    def first(self, resolution: Resolution) -> Resolution:
        resolution, mesh = first_mesh(self._case, resolution, self._free_degree)
        if mesh:
            self._keep_mesh(mesh)
        return resolution

    def comparisons(self, solution: DispersalSolution, solved: Collection[DispersalSolution]) -> Iterable[Comparison]:
        found = self._of_elements(solution, solved)
        self._slowness = factor = slowness(solution.problem)
        found = [replace(one, errors=partial(_times, factor, one.errors)) for one in found]
        return self._pixels.added_to(found, solution) if self._pixels else found

    def _of_elements(self, solution: DispersalSolution, solved: Collection[DispersalSolution]) -> list[Comparison]:
        here, domain = solution.resolution, solution.basis.domain
        degree, dimension = here.degree, domain.dimension
        if here.steps and here.steps.explicit:
            here = replace(here, steps=replace(here.steps, theta=None))  # on finer elements it would be unstable
        if degree < MAX_DEGREE:
            factor = _SAFETY / (1 - (degree / (degree + 1)) ** 2)
            finer = Comparison.of(replace(here, degree=degree + 1), factor, next_degree_cost(degree, dimension))
        else:
            finer = Comparison.of(self._halved(solution), 2.0, 2**dimension)
        if (levels := domain.halvings) > 1:
            coarser = [replace(here, mesh=replace(solution.meshed.plan, coarsened=levels - up)) for up in (0, 1)]
            return [Comparison(coarser, partial(_extrapolated, levels, degree), 5 / 4**levels), finer]
        if levels:
            return [Comparison.of(replace(here, mesh=replace(solution.meshed.plan, coarsened=1)), 0.5, 0.25), finer]
        lower = replace(here, degree=degree - 1)
        by_lower = degree > 1 and solution.work * finer.cost > 3 * SMALL
        if self.is_open:  # a finer solve is not wasted if this one will not do, for it is then the next answer
            is_made = solution.work > WORTH_KEEPING and any(one.resolution == lower for one in solved)
            by_lower = is_made or (by_lower and degree > 2 and bool(self._case.time))
        if not by_lower:
            return [finer]
        # In time the error is seldom all from a singularity, and further solves are dear, so less is allowed for one.
        factor = (0.6 if self._case.time else _SAFETY) / ((degree / (degree - 1)) ** 2 - 1)
        return [Comparison.of(lower, factor, 1 / next_degree_cost(degree - 1, dimension)), finer]

    def finer(self, solution: DispersalSolution) -> Resolution | None:
        return replace(solution.resolution, degree=solution.resolution.degree + 1) if self._free_degree else None

    def _halved(self, solution: DispersalSolution) -> Resolution:
        here = solution.resolution
        assert here.mesh
        if here.mesh.adaptive:
            return here.marked(np.ones(solution.basis.domain.cell_count, dtype=np.int8))
        return replace(here, mesh=replace(here.mesh, halvings=here.mesh.halvings + 1))

    def unseen(self, solution: DispersalSolution) -> np.ndarray:
        miscounted = solution.misintegration

        def error(figure: Figure) -> float:
            if figure.kind == "rate":
                return (
                    miscounted.share * miscounted.in_rates * figure.size
                    + solution.part(figure.species).scales.rate_noise
                )
            if figure.address in solution.blurred_arrivals:
                return max(figure.size, figure.scale)
            if figure.kind == "demographic":  # the logarithm of net reproduction is the growth rate times a generation
                return figure.size * (miscounted.share + solution.scales.rate_noise / (solution.scales.rate or 1))
            return (
                0.0 if figure.kind == "area" else (miscounted.share + solution.step_error) * figure.size + figure.spread
            )

        return solution.by_figure(error) + (self._pixels.unseen(solution) if self._pixels else 0)

    def _blames_pixels(self, solution: DispersalSolution, excess: float) -> bool:
        """Whether the pixels are to blame for so large an error. A warning then calls this source after them."""
        blamed = bool(self._pixels and self._pixels.matter(solution, excess))
        self.name = "pixels that the cells do not follow" if blamed else Space.name
        return blamed

    def refinements(
        self, solution: DispersalSolution, solved: Collection[DispersalSolution], excess: np.ndarray
    ) -> list[Refinement]:
        if self._pixels and self._blames_pixels(solution, float(excess.max())):
            return self._pixels.refinements(solution, excess)
        return self._refiner.options(solution, solved, excess)

    def caveat(self) -> str:
        if self._slowness < _STUBBORN:
            return ""
        return (
            "A barrier has parts that touch only at a corner, as the pixels of a diagonal road do, and any mesh leaks "
            "there. Widen it until they share a side."
        )

    def remedy(self, solution: DispersalSolution, excess: float) -> str:
        if self._pixels and self._blames_pixels(solution, excess):
            return self._pixels.remedy(solution)
        table, degree = self._case.mesh, solution.resolution.degree
        times = int(np.clip(math.ceil(excess ** (1 / (degree + 2))), 2, 4))
        higher = f"method.degree = {degree + 1 + (excess > 30)}" if degree < MAX_DEGREE - 1 else "a finer mesh"
        if table.cells:
            counts = [times * count for count in table.cells]
            return f"mesh.cells = {counts[0] if len(counts) == 1 else counts} or {higher}"
        return f"mesh.size = {table.size / times:.2g} or {higher}" if table.size else higher


def _times(factor: float, errors: Callable[..., np.ndarray], *gaps: np.ndarray) -> np.ndarray:
    return factor * errors(*gaps)


def _extrapolated(levels: int, degree: int, coarsest: np.ndarray, next_gap: np.ndarray) -> np.ndarray:
    """Richardson's estimate, from the gaps to the meshes that were halved ``levels`` and ``levels − 1`` times less.

    Only a part of any order above 1 is trusted, as a singularity may show on the finest mesh alone.
    """
    orders = np.linspace(1, 2 * degree, 50)
    ratios = (2 ** (orders * levels) - 1) / (2 ** (orders * (levels - 1)) - 1)
    next_gap = np.maximum(next_gap, coarsest / ratios[-1])  # a smaller one is luck
    seen = np.interp(coarsest / np.maximum(next_gap, 1e-300), ratios, orders)
    return np.asarray(1.5 * next_gap / (2 ** ((1 + 0.6 * (seen - 1)) * (levels - 1)) - 1))
