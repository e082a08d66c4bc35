"""Which cells are to blame for an error, and how often to halve each. Every function is collective.

In a cell, let ρ(w) be the energy of the part of w that elements of one degree less cannot hold. The error that the
cell causes in a figure is bounded by a multiple of √(ρ(u) ρ(z)), where z solves the figure's adjoint problem: this is
the dual-weighted residual. For the growth rate, u and z are both its mode. In time and with ages, z is taken to be u.
With several species, the products are summed over them.
"""

from collections.abc import Iterator

import basix
import numpy as np
import ufl

from popfem.meshes.reference import CellMap, basis_values
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import total, world
from popfem.solvers.linear import assemble_vector, cell_unknowns

_MOST_HALVINGS = 3  # of one cell in one round


def blame(solution: DispersalSolution, excess: np.ndarray) -> np.ndarray:
    """Each of this rank's cells' part in the error, given how many times too large the error of each figure is."""
    basis, problem, shares = solution.basis, solution.problem, np.zeros(len(solution.basis.domain.cells))
    roughness = _Roughness(solution)
    whole, *each = solution.by_species(np.minimum(excess, 1e6))
    weights = [own for _, own in each or [whole]]  # the sum's figures are as good as those of its species

    def add(weight: float, indicator: np.ndarray) -> None:
        shares[:] += weight * indicator / (float(total(indicator.sum())) or 1)

    if problem.time or solution.case.model != "dispersal":
        frames = list(solution.frames.values())[bool(problem.time) :]
        relative = np.sum([roughness.relative(frame) for frame in frames], axis=0)
        for own, indicator in zip(weights, relative, strict=True):
            add(own[:-1].max(), indicator)
        if problem.output.probes:  # a probe also suffers from the interpolation in its own cell
            placed, at_probes = basis.domain.locate(np.array(problem.output.probes)), np.max(weights, axis=0)[1:-1]
            np.add.at(shares, placed.cells, 0.1 * at_probes[placed.mine] * (at_probes[placed.mine] > 1))
    elif solution.summary["total"]:
        of_state = roughness(solution.frames[0.0])
        for weight, adjoint in _adjoints(solution, weights):
            add(weight, np.sqrt(of_state * roughness(basis.function(adjoint).x.array)).sum(axis=0))
    for one, own in (whole, *each):
        if (mode := getattr(one, "mode", None)) is not None:
            extinct = not (problem.time or one.summary["total"])  # then the mode alone says whether that is right
            add(own.max() if extinct else own[-1], roughness(basis.function(mode).x.array).sum(axis=0))
    return shares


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
            survey.mixing() + np.nan_to_num(np.abs(survey.slope), posinf=0).mean(axis=1) + (span and 1 / span)
            for survey in solution.problem.surveys(solution.frames[max(solution.frames)][: basis.size])
        ]
        middle = cell_map.centre  # the unknown is the density over its preference
        weights = [part.preference.in_cells(middle)[:, 0] if part.preference else 1.0 for part in basis.parts]
        self._energy = self._areas * np.array([rate * weight for rate, weight in zip(rates, weights, strict=True)])

    def __call__(self, unknowns: np.ndarray) -> np.ndarray:
        return np.asarray(self._energy * ((unknowns[self._cells] @ self._top.T) ** 2).sum(axis=-1))

    def relative(self, unknowns: np.ndarray) -> np.ndarray:
        """ρ over the square of each species' norm."""
        sizes = total((unknowns[self._cells] ** 2).mean(axis=-1) @ self._areas)
        return np.asarray(self(unknowns) / np.where(sizes > 0, sizes, 1)[:, None])


def _adjoints(solution: DispersalSolution, weights: list[np.ndarray]) -> Iterator[tuple[float, np.ndarray]]:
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
        loads = [(own[0], of_total)]
        if len(at_probes := own[1:-1]):
            probes = one.basis.evaluator(np.array(problem.output.probes))
            loads.append((at_probes.max(), one.basis.load(probes, at_probes / one.sizes()[1:-1])))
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
            adjoints = system.solve_transposed([goal * system.free for _, goal in goals])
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
