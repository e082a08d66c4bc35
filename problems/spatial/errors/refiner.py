"""Choosing the elements of a mesh that is left open: the first from the rates, and each later one from the error."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from popfem.analyses.accuracy.work import BUDGETS, dispersal_work, next_degree_cost
from popfem.analyses.interfaces.sources import Refinement
from popfem.analyses.resolution import Resolution
from popfem.cases.dispersal import DispersalCase
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.errors.indicators import error_indicators, halvings_for
from popfem.problems.spatial.meshing import Meshed, meshed
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.parallel import from_root, total

_NODES_PER_LENGTH = {1: 1.5, 2: 0.75}  # on the first mesh, by dimension; intervals are cheap
_FIRST_UNKNOWNS = {1: 10_000, 2: 20_000}  # at most, on the first mesh of a steady case or an interval
_FRONT_DEGREE = 4  # the highest to start from
#: Several species and cycles are dear on a plane. If the rates allow, with this margin, they start on cells up to so
#: many times wider than the default and at a higher degree, which gives a smaller error with fewer unknowns.
_MARGIN, _WIDER = 0.75, 3
_HIGHEST_DEGREE = 6  # beyond it, compiling and assembling cost more than they gain
_MOST_UNKNOWNS = 1_500_000  # so that the solve at one degree more still fits in a few GB
_PERIODS = 15  # that shooting for a cycle marches, with those for Floquet's rate
_LOCAL = 0.2  # the largest share of the cells for which refining only them beats raising the degree
_FAR = 30  # times the tolerance: an error that calls for both smaller cells and a higher degree
_GRADINGS, _OF_DISTANCE = 10, 0.6  # round a release: the most halvings, and the width of a cell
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
    if free_degree and (case.species or (case.seasons and not case.time)) and dimension == 2:
        degree = _FRONT_DEGREE if case.time else _FRONT_DEGREE - 1
        widest = _WIDER * case.mesh.spacing
        if (size := min(spacing * degree * _MARGIN, widest)) > case.mesh.spacing:
            return _graded(case, replace(resolution, degree=degree, mesh=replace(plan, size=size)), None, free_degree)
    unknowns, most = problem.basis.count * (degree / resolution.degree) ** dimension, _FIRST_UNKNOWNS[dimension]
    if applied.time and dimension == 2:  # a quarter of the budget, which leaves enough for the estimate
        steps = max(20, 2 * growth * (applied.end - applied.start)) * (1 if case.time else _PERIODS)
        most = int(most * BUDGETS[False] / 4 / dispersal_work(most, 2, degree, steps) / len(problem.parts)) + 1
    size = max(spacing * degree, case.mesh.spacing * (unknowns / most) ** (1 / dimension))
    plan = replace(plan, size=size) if size < 0.8 * case.mesh.spacing else plan  # a smaller change is not worth a mesh
    return _graded(case, replace(resolution, degree=degree, mesh=plan), mesh, free_degree)


def _graded(
    case: DispersalCase, resolution: Resolution, mesh: Meshed | None, free_degree: bool
) -> tuple[Resolution, Meshed | None]:
    """With small cells round each release, if an arrival is wanted at a probe that is only a few cells from it."""
    spots = np.array([one.at for kind in case.kinds for one in case.own("release", kind)[1]])
    if not (len(spots) and case.output.threshold and case.output.probes) or case.mesh.cell == "quadrilateral":
        return resolution, mesh
    apart = np.linalg.norm(spots[:, None] - np.array(case.output.probes), axis=-1)
    nearest = np.where(apart > 0, apart, np.inf).min(axis=1)
    for _ in range(_GRADINGS):
        assert resolution.mesh
        mesh = meshed(at_resolution(case, resolution), resolution.mesh, mesh)
        halvings = from_root(partial(_towards, mesh, spots, nearest))
        if not halvings.any():
            break
        resolution = replace(resolution.marked(halvings), degree=_FRONT_DEGREE if free_degree else resolution.degree)
    return resolution, mesh


def _towards(mesh: Meshed, spots: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Flags on the cells that are too wide for their distance from a spot, or for that of its nearest probe."""
    assert mesh.landscape
    nodes = mesh.landscape.grid.nodes
    distances = np.maximum(np.linalg.norm(nodes.mean(axis=1)[:, None] - spots, axis=-1), nearest).min(axis=1)
    return np.asarray(np.ptp(nodes, axis=1).max(axis=1) > _OF_DISTANCE * distances, dtype=np.int8)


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
        if by_data > 0.5:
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
    cost = cells * (next_degree_cost(degree, dimension) if resolution.degree > degree else 1)
    return [Refinement(resolution.marked(halvings), cost * (1 + next_degree_cost(resolution.degree, dimension)))]
