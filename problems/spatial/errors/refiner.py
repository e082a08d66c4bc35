"""Choosing the elements of a mesh that is left open: the first from the rates, and each later one from the error."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from popfem.analyses.accuracy.work import BUDGETS, FILL, dispersal_work, next_degree_cost
from popfem.analyses.interfaces.sources import Refinement
from popfem.analyses.resolution import Resolution
from popfem.cases.dispersal import DispersalCase
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.errors.indicators import error_indicators, halvings_for
from popfem.problems.spatial.meshing import Meshed, meshed, release_spots
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.transient import Dispersal
from popfem.runtime.parallel import total

_NODES_PER_LENGTH = {1: 1.5, 2: 0.75}  # on the first mesh, by dimension; intervals are cheap
_FIRST_UNKNOWNS = {1: 10_000, 2: 20_000}  # at most, on the first mesh of a steady case or an interval
_ON_PIXELS = 3  # the least degree to march with: at 2, the error of the elements would hide that of the outline
_FRONT_DEGREE = 4  # the highest to start from
#: Several species and cycles are dear on a plane. If the rates allow, with this margin, they start on cells up to so
#: many times wider than the default and at a higher degree, which gives a smaller error with fewer unknowns.
_MARGIN, _WIDER = 0.75, 3
_HIGHEST_DEGREE = 6  # beyond it, compiling and assembling cost more than they gain
_MOST_UNKNOWNS = 1_500_000  # so that the solve at one degree more still fits in a few GB
_PERIODS = 15  # that shooting for a cycle marches, with those for Floquet's rate
_LOCAL = 0.2  # the largest share of the cells for which refining only them beats raising the degree
_FAR = 30  # times the tolerance: an error that calls for both smaller cells and a higher degree
_CORE = 0.2  # of the mesh's size: the distance from a blurred release within which the cells get no smaller
_STALLED = 0.8  # of the error: if local refinement leaves more than this, it has been in the wrong place


def first_mesh(case: DispersalCase, resolution: Resolution, free_degree: bool) -> tuple[Resolution, Meshed | None]:
    """A resolution whose nodes show the shortest length in the rates, if that is affordable. Collective.

    With it comes the default mesh, if that was made in order to look at the rates.
    """
    assert resolution.mesh
    plan = replace(resolution.mesh, adaptive=True)
    resolution = replace(resolution, mesh=plan)
    if case.mesh.is_set or resolution.age_cells:
        return resolution, None
    mesh = meshed(applied := at_resolution(case, resolution).as_marched(), plan)
    problem = build(applied, mesh.domain)
    dimension, (length, growth) = problem.domain.dimension, problem.shortest_length()
    spacing, degree = length / _NODES_PER_LENGTH[dimension], resolution.degree  # between nodes
    if free_degree and case.time:  # the degree is the cheap way to follow a front
        needed = math.ceil(case.mesh.spacing / spacing) if dimension == 2 else _FRONT_DEGREE
        degree = max(degree, min(needed, _FRONT_DEGREE))
    # Over pixels the density is rough, so that wide cells of a high degree gain nothing.
    is_dear, widening = free_degree and dimension == 2 and bool(case.species or (case.seasons and not case.time)), 1
    if case.method.quick:
        widening = _WIDER if is_dear else dimension
    elif free_degree and case.time and case.raster and case.mesh.edition > 1:
        degree = max(degree, _ON_PIXELS)
    elif is_dear:
        degree, widening = _FRONT_DEGREE if case.time else _FRONT_DEGREE - 1, _WIDER
    if (size := min(spacing * degree * _MARGIN, widening * case.mesh.spacing)) > case.mesh.spacing:
        wider = replace(resolution, degree=degree, mesh=replace(plan, size=size))
        return _graded(case, problem, wider, free_degree), None
    unknowns, most = problem.basis.count * (degree / resolution.degree) ** dimension, _FIRST_UNKNOWNS[dimension]
    if applied.time and dimension == 2:  # a quarter of the budget, which leaves enough for the estimate
        steps = max(20, 2 * growth * (applied.end - applied.start)) * (1 if case.time else _PERIODS)
        most = int(most * BUDGETS[False] / 4 / dispersal_work(most, 2, degree, steps) / len(problem.parts)) + 1
    size = max(spacing * degree, case.mesh.spacing * (unknowns / most) ** (1 / dimension))
    plan = replace(plan, size=size) if size < 0.8 * case.mesh.spacing else plan  # a smaller change is not worth a mesh
    return _graded(case, problem, replace(resolution, degree=degree, mesh=plan), free_degree), mesh


def _graded(case: DispersalCase, problem: Problem, resolution: Resolution, free_degree: bool) -> Resolution:
    """With small cells round each release, if it would be blurred, or an arrival is wanted only a few cells from it.

    The blur is as wide as a cell at any degree, so a comparison of two degrees would not show it.
    """
    spots, plan = release_spots(case), resolution.mesh
    if not (len(spots) and plan and case.time) or case.mesh.cell == "quadrilateral" or case.mesh.edition < 2:
        return resolution
    size, cores = plan.size or case.mesh.spacing, np.full(len(spots), np.inf)
    if case.output.threshold and case.output.probes:
        apart = np.linalg.norm(spots[:, None] - np.array(case.output.probes), axis=-1)
        cores = np.where(apart > 0, apart, np.inf).min(axis=1)
        if free_degree and cores.min() < 2 * size:
            resolution = replace(resolution, degree=_FRONT_DEGREE)
    if not problem.equation.is_linear:
        with problem.system() as system:
            (evolution := Dispersal(problem, system)).start()
            for time, jumps in problem.events.until(case.end):
                if any(jump.releases.sources for jump in jumps):
                    evolution.happen(jumps, time)
                    break
        cores = np.minimum(cores, _CORE * size if evolution.is_blurred else np.inf)
    return (
        replace(resolution, mesh=replace(plan, cores=tuple(cores.tolist()))) if cores.min() < 2 * size else resolution
    )


class Refiner:
    """Halves cells where the error lies in a few, and raises the degree where it is spread out. Collective."""

    def __init__(self, free_degree: bool) -> None:
        self._free_degree = free_degree
        self._before_local = math.inf  # the excess that the last round set out from, if it refined locally

    def options(
        self, solution: DispersalSolution, solved: Collection[DispersalSolution], excess: np.ndarray
    ) -> list[Refinement]:
        """The ways to go on, the best first, given how many times too large the error of each figure is."""
        here, domain, worst = solution.resolution, solution.basis.domain, float(min(excess.max(), 1e6))
        higher = replace(here, degree=here.degree + 1)
        # The part of the error that is the quadrature's goes to the cells that cause it.
        by_data = min(solution.misintegration.share / (solution.tolerance * worst), 1.0)
        best = next((one for one in solved if one.resolution == higher and one.basis.domain is domain), solution)
        shares = (1 - by_data) * _shares(error_indicators(best, excess)) + by_data * _shares(
            solution.misintegration.by_cell
        )
        halvings, interval = halvings_for(solution, shares, worst), domain.dimension == 1

        # Ahead of a front the error is in a tail so thin that no indicator shows it.
        blind = solution.has_fronts and (self._free_degree or interval)
        if (
            (blind or worst > _STALLED * self._before_local) and by_data < 0.5
        ) or domain.cell_map.cell == "quadrilateral":
            halvings = np.ones_like(halvings)
        local = np.mean(halvings > 0) <= _LOCAL
        self._before_local = worst if local else math.inf
        by_cells = [
            one for times in range(halvings.max(), 0, -1) for one in _cut(solution, here, np.minimum(halvings, times))
        ]
        if not self._free_degree or here.degree >= _HIGHEST_DEGREE or solution.basis.count > _MOST_UNKNOWNS:
            return by_cells
        by_degree = Refinement(higher, next_degree_cost(here.degree, domain.dimension))
        # Over pixels the density is rough, so that only the first rise of the degree pays.
        if by_data > 0.5 or (solution.case.raster and not here.steps and here.degree > solution.case.method.degree):
            return [*by_cells, by_degree]
        if not (local or (interval and not blind)):  # a new degree must be compiled, and intervals are cheap
            return [by_degree, *by_cells]
        both = _cut(solution, higher, halvings) if worst > _FAR and here.degree < _FRONT_DEGREE else []
        return [*both, *by_cells, by_degree]


def _shares(by_cell: np.ndarray) -> np.ndarray:
    return by_cell / (float(total(by_cell.sum())) or 1)


def _cut(solution: DispersalSolution, resolution: Resolution, halvings: np.ndarray) -> list[Refinement]:
    """The refinement that halves these cells of a resolution, with its estimate's cost; none if it is too large."""
    dimension, degree = solution.basis.domain.dimension, solution.resolution.degree
    cells = float(np.mean(2.0 ** (dimension * halvings)))
    if solution.basis.count * cells * (resolution.degree / degree) ** dimension > _MOST_UNKNOWNS:
        return []
    cells **= 1 + FILL * (dimension - 1) * bool(resolution.steps)
    cost = cells * (next_degree_cost(degree, dimension) if resolution.degree > degree else 1)
    return [Refinement(resolution.marked(halvings), cost * (1 + next_degree_cost(resolution.degree, dimension)))]
