"""Error indicators, and Dörfler's marking of the cells to halve. Every function is collective.

In a cell, let ρ(w) be the energy of the part of w that elements of one degree less cannot hold. The error that the
cell causes in a figure is bounded by a multiple of √(ρ(u) ρ(z)), where z solves the figure's adjoint problem: this is
the dual-weighted residual. For the growth rate, they are its two eigenvectors. In time and with ages, z is taken to
be u. With several species, the products are summed over them. Behind a barrier z rises as u falls, so for a faint part
of the population, or an arrival, the indicator is ρ(u)/u² down to the density that matters.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import basix
import numpy as np
import ufl

from popfem.analyses.figures import MINOR
from popfem.meshes.reference import CellMap, basis_values
from popfem.problems.spatial.invasion import both_modes
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import total, world
from popfem.solvers.eigenvalues import Eigenvalue
from popfem.solvers.linear import assemble_vector, cell_unknowns

_MOST_HALVINGS = 3  # of one cell in one round
_ROUNDING = 1e-11


@dataclass(frozen=True)
class _Weights:
    """How many times too large the errors of one species are. Those of probes are beside ``probe_sizes``."""

    total: float
    probes: np.ndarray
    probe_sizes: np.ndarray
    rate: float


def _weights(solution: DispersalSolution, excess: np.ndarray) -> dict[str, _Weights]:
    """By species, from an array by figure. A range counts as a total, for it is as good as the density everywhere."""

    def of(species: str) -> _Weights:
        own = solution.by_figure(lambda one: one.species == species)
        is_probe, is_rate = (own & solution.by_figure(lambda one: one.kind == kind) for kind in ("probe", "rate"))  # noqa: B023
        is_range = solution.by_figure(lambda one: one.kind == "range" and one.path[0] != "arrivals")
        of_total = excess[(own & solution.by_figure(lambda one: one.kind in ("total", "extreme"))) | is_range].max()
        of_rate = excess[is_rate | (own & solution.by_figure(lambda one: one.kind == "demographic"))].max()
        return _Weights(of_total, excess[is_probe], solution.sizes[is_probe], of_rate)

    return {species: of(species) for species in ("", *solution.species)}


def error_indicators(solution: DispersalSolution, excess: np.ndarray) -> np.ndarray:
    """Each of this rank's cells' part in the error, given how many times too large the error of each figure is."""
    basis, problem, shares = solution.basis, solution.problem, np.zeros(len(solution.basis.domain.cells))
    roughness = _Roughness(solution)

    def add(weight: float, indicator: np.ndarray) -> None:
        shares[:] += weight * indicator / (float(total(indicator.sum())) or 1)

    for figure, weight in zip(solution.figures, excess, strict=True):
        if figure.spread > solution.tolerance * figure.size * weight / 3 and weight > 1:
            return np.asarray(solution.cut_cells * basis.domain.areas() ** 0.5)
    of_duals = (excess * solution.by_figure(lambda one: one.kind in ("chance", "derived"))).max()
    for first, second in solution.duals:
        add(min(of_duals, 1e6), (np.sqrt(roughness(first)) * np.sqrt(roughness(second))).sum(axis=0))
    if not solution.has_density:
        return shares
    weights = _weights(solution, np.minimum(excess, 1e6))
    own = [weights[name] for name in solution.species or [""]]  # the sum's figures are as good as those of its species
    if problem.time or solution.resolution.age_cells:
        frames = list(solution.frames.values())[bool(problem.time) :]
        relative = np.sum([roughness.relative(frame) for frame in frames], axis=0)
        for one, indicator in zip(own, relative, strict=True):
            add(one.probes.max(initial=one.total), indicator)
        if problem.output.probes:  # a probe also suffers from the interpolation in its own cell
            placed = basis.domain.locate(np.array(problem.output.probes))
            at_probes = np.max([one.probes for one in own], axis=0)[placed.mine]
            np.add.at(shares, placed.cells, 0.1 * at_probes * (at_probes > 1))
    elif solution.summary["total"]:
        of_state = roughness(solution.frames[0.0])
        for weight, adjoint in _adjoints(solution, own):
            add(weight, np.sqrt(of_state * roughness(basis.function(adjoint).x.array)).sum(axis=0))
    for weight, frames, floors in _tails(solution, np.minimum(excess, 1e6)):
        add(weight, np.sum([roughness.pointwise(frame, floors) for frame in frames], axis=(0, 1)))
    for name, one in weights.items():
        if (rate := solution.part(name).mode) and rate.mode is not None:
            # Without a population, the mode alone says whether that is right.
            is_extinct = not (problem.time or solution.part(name).summary["total"])
            weight = one.probes.max(initial=max(one.total, one.rate)) if is_extinct else one.rate
            right, left = (np.sqrt(roughness(basis.function(one).x.array)) for one in _modes(solution, name, rate))
            add(weight, (right * left).sum(axis=0))
    return shares


def _modes(solution: DispersalSolution, species: str, rate: Eigenvalue) -> tuple[np.ndarray, np.ndarray]:
    """The right and the left eigenvector of a rate. The first stands for both if they are alike, or rates vary."""
    problem, equation = solution.problem, solution.problem.equation
    is_skewed = len(problem.parts) > 1 or equation.supg or equation.fields
    if is_skewed and not (solution.resolution.age_cells or problem.uses("t") or problem.events):
        with problem.system(whole=True) as system, suppress(SolverError):
            return both_modes(problem, system, rate, solution.residents.get(species, np.zeros(system.size)))
    return (mode := rate.vector()), mode


def _tails(solution: DispersalSolution, excess: np.ndarray) -> Iterator[tuple[float, list[np.ndarray], np.ndarray]]:
    """For the parts together, and for each arrival: a weight, the frames that bear on it, and each species' floor."""
    wanting = [pair for pair in zip(solution.figures, excess, strict=True) if pair[1] > 1]
    densities = np.array([one.scales.density for one in solution.species.values() or [solution]])
    if parts := [(figure.size / figure.scale, weight) for figure, weight in wanting if figure.kind == "part"]:
        shares, weights = zip(*parts, strict=True)
        frames = list(solution.frames.values())[len(solution.frames) > 1 :]
        yield max(weights), frames, densities * min(min(shares) * MINOR, 1)
    kept = {**solution.early, **solution.frames}
    for figure, weight in (pair for pair in wanting if pair[0].path[0] == "arrivals"):
        times = np.array(sorted(kept))
        around = times[max(np.searchsorted(times, figure.value) - 1, 0) :][:2]
        yield weight, [kept[time] for time in around], np.full(len(densities), solution.case.output.threshold)


class _Roughness:
    """ρ as (species, cells), for arrays of unknowns with their ghosts."""

    def __init__(self, solution: DispersalSolution) -> None:
        basis, cell_map = solution.basis, solution.basis.domain.cell_map
        points, weights = basix.make_quadrature(cell_map.kind, 2 * basis.degree)
        lower = (
            basis_values(CellMap(cell_map.cell, basis.degree - 1).element, points)
            if basis.degree > 1
            else points[:, :1] ** 0
        )
        own, lower = (
            np.sqrt(weights)[:, None] * one
            for one in (basis_values(basis.parts[0].space.element.basix_element, points), lower)
        )
        self._top, self._cells = (
            own - lower @ np.linalg.pinv(lower) @ own,
            np.moveaxis(cell_unknowns(basis.space), 2, 0),
        )
        span = solution.case.end - solution.case.start
        self._areas = basis.domain.areas()
        rates = [
            survey.mixing() + np.nan_to_num(np.abs(survey.reaction_rate), posinf=0).mean(axis=1) + (span and 1 / span)
            for survey in solution.problem.surveys(solution.frames[max(solution.frames)][: basis.size])
        ]
        middle = cell_map.centre  # the unknown is the density over its preference
        each = [part.preference.in_cells(middle)[:, 0] if part.preference else 1.0 for part in basis.parts]
        self._preferences = np.array([weight * np.ones(len(self._areas)) for weight in each])
        self._energy = self._areas * np.array(rates) * self._preferences

    def __call__(self, unknowns: np.ndarray) -> np.ndarray:
        # Where conservation makes an adjoint constant, the floor keeps rounding from choosing the cells.
        floor = (_ROUNDING * unknowns[self._cells].mean(axis=-1)) ** 2
        return np.asarray(self._energy * (((unknowns[self._cells] @ self._top.T) ** 2).sum(axis=-1) + floor))

    def pointwise(self, unknowns: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """ρ over the square of the density in each cell, or of a species' floor where that is larger."""
        squares = (unknowns[self._cells] ** 2).mean(axis=-1) + (floors[:, None] / self._preferences) ** 2
        return np.asarray(self(unknowns) / (squares + 1e-300))

    def relative(self, unknowns: np.ndarray) -> np.ndarray:
        """ρ over the square of each species' norm."""
        sizes = total((unknowns[self._cells] ** 2).mean(axis=-1) @ self._areas)
        return np.asarray(self(unknowns) / np.where(sizes > 0, sizes, 1)[:, None])


def _adjoints(solution: DispersalSolution, weights: list[_Weights]) -> Iterator[tuple[float, np.ndarray]]:
    """For each species, the adjoint solution of its total and one for all its probes together, each with its weight."""
    problem, basis, equation = solution.problem, solution.basis, solution.problem.equation
    of_totals = ufl.derivative(sum(equation.densities.current.values()) * equation.dx, equation.unknowns)
    each = zip(
        solution.species.values() or [solution],
        weights,
        basis.split(assemble_vector(compile_form(of_totals))),
        strict=True,
    )
    goals = []
    for index, (one, own, of_total) in enumerate(each):
        loads = [(own.total, of_total)]
        if len(at_probes := own.probes):
            probes = one.basis.evaluator(np.array(problem.output.probes))
            loads.append((at_probes.max(), one.basis.load(probes, at_probes / own.probe_sizes)))
        for weight, load in loads if one.summary["total"] else ():
            goals.append(
                (
                    weight,
                    basis.joined([load if i == index else np.zeros(part.size) for i, part in enumerate(basis.parts)]),
                )
            )
    with problem.system(whole=True) as system:
        system.assign(solution.frames[0.0][: basis.size])
        with system.holding(system.peaks(system.state) == 0):  # a species that is absent stays so on any mesh
            system.linearise()
            adjoints = system.solve_transposed([goal for _, goal in goals])
    return ((weight, np.nan_to_num(adjoint)) for (weight, _), adjoint in zip(goals, adjoints, strict=True))


def halvings_for(solution: DispersalSolution, shares: np.ndarray, excess: float) -> np.ndarray:
    """How often to halve each cell of the whole mesh, so as to cut the error by ``excess``. The same on every rank."""
    gathered = world().allgather((solution.basis.domain.original_cells, shares))
    numbers, values = (np.concatenate(parts) for parts in zip(*gathered, strict=True))
    ranked = -np.sort(-values)
    share = 1 - max(0.3 / excess, 0.02)  # of the error, to be dealt with in this round
    threshold = ranked[min(np.searchsorted(np.cumsum(ranked), share * values.sum()), len(ranked) - 1)]
    halvings = np.ones(len(numbers), dtype=np.int8)
    if threshold > 0:
        # Cells far above the rest hold a singularity, where each halving only halves the error.
        above = np.log2(np.maximum(values / (threshold * (1 - 1e-6)), 1e-9))
        halvings[numbers] = np.clip(1 + above // 2, 0, _MOST_HALVINGS)
    return halvings
