"""Carrying cohorts through one step: they disperse, and die, by the forms of the dispersal model.

Densities are columns of an array with a row for each of this rank's unknowns. Every method is collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from popfem.forms.equation import Gain
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age_dispersal.checks import RateSamples
from popfem.problems.dispersal.problem import Problem
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, total
from popfem.solvers.affine import Affine
from popfem.solvers.columns import ColumnSolver, solve_columns
from popfem.solvers.linear import assemble_matrix
from popfem.solvers.schemes import GAMMA, SDIRK2


@dataclass(frozen=True)
class Passage:
    """One cohort's step: its solver, its sources and edges, and its survival over each half."""

    solver: ColumnSolver | None  # None if it neither moves nor meets anything that depends on the place
    load: np.ndarray | None
    edges: tuple[np.ndarray, np.ndarray] | None  # the fixed densities at the two stages
    survival: tuple[float, float]


class Movement:
    """Makes passages, and shares one factorisation among all whose matrices are equal.

    The lowest mortality at each age, which may blow up, is integrated exactly along the characteristic. What
    the place and the crowd add to it stays in the matrix. Rates are averaged over the two halves of a step,
    because its middle is a node of the age mesh, where they may jump.
    """

    def __init__(self, problem: Problem, samples: RateSamples, last_age: float) -> None:
        self.problem, self._samples, self._last, scope = problem, samples, last_age, problem.scope
        self._local_deaths = samples.is_local("mortality")
        moving = problem.equation.keeping(lambda term: term.name != "deaths" or self._local_deaths)
        # Edges mean nothing to those who stay put. The term that is zero gives them a matrix in any case.
        nothing = Gain("nothing", "u", lambda u: scope.constant(0) * u["u"])
        gains = [term for term in moving.terms if isinstance(term, Gain) and term.name != "drift"]
        still = replace(moving, terms=[nothing, *gains], supg={})
        self._moving, self._still = (Affine(one.residual(), one.unknowns) for one in (moving, still))
        self._mass = compile_form(moving.mass())
        self.plain_mass = assemble_matrix(compile_form(still.mass()))
        self._fixed = problem.edges.unknowns[problem.edges.unknowns < problem.basis.size]
        self._projector = ColumnSolver(self.plain_mass.copy(), self.plain_mass.copy(), self._fixed[:0])
        self._has_sources = bool(problem.sources.sources) or any(moving.degree(term) == 0 for term in moving.terms)
        in_matrix = moving.keeping(lambda term: moving.degree(term) > 0)
        self._matrix_uses = [name for name in scope.values if in_matrix.uses(scope.symbols[name])]
        #: Whether passages differ from one step to the next.
        self.vary = problem.uses(*scope.clocks, "P")
        self._probe = np.random.default_rng(0).random((2, problem.basis.size))
        self._solvers: list[tuple[np.ndarray, ColumnSolver]] = []
        self._recent: dict[Any, ColumnSolver | None] = {}
        self.factorisations = self.assemblies = self.passages_made = 0

    def set_clock(self, age: float, time: float) -> None:
        """Give the forms this age and time."""
        self.problem.scope.set({"a": min(age, self._last), "t": time})

    def project(self, loads: np.ndarray) -> np.ndarray:
        """The densities that have these columns of loads."""
        return solve_columns([self._projector] * loads.shape[1], loads)

    def passages(
        self,
        starts: Sequence[tuple[float, float, float]],
        inflow: bool = True,
        frozen: bool = False,
        keep: Sequence[Passage] = (),
    ) -> list[Passage]:
        """For each age, time and length of step. Earlier passages become unusable, but for those to ``keep``.

        Without ``inflow``, sources and edges add nobody. ``frozen`` holds the rates at that time.
        """
        self._recent, self.passages_made = {}, self.passages_made + len(starts)
        found = [self._passage(age, time, length, inflow, frozen) for age, time, length in starts]
        used = {id(passage.solver) for passage in (*found, *keep)}
        for _, solver in self._solvers:
            if id(solver) not in used:
                solver.destroy()
        self._solvers = [pair for pair in self._solvers if id(pair[1]) in used]
        return found

    def _passage(self, age: float, time: float, length: float, inflow: bool, frozen: bool) -> Passage:
        problem, last, pace = self.problem, self._last, 0 if frozen else 1

        def sampled(name: str, offsets: np.ndarray) -> np.ndarray:
            return self._samples(name, np.minimum(age + offsets, last), time + pace * offsets)

        offsets, weights = gauss_on(length * np.array([0, GAMMA, 0.5, 1]), 6)
        hazards = (weights * sampled("mortality", offsets).min(axis=-1)).sum(axis=1)
        halves = length * np.array([0.25, 0.75])
        clocks = [(age + half, time + pace * half) for half in halves]
        moves = np.array([self._samples.moves(min(then, last), when) for then, when in clocks])
        solver = None
        if moves.any() or self._local_deaths or (self._has_sources and inflow):
            solver = self._solver(clocks, moves, length, float(sampled("mortality", halves).min(axis=-1).mean()))
        load = edges = None
        if self._has_sources and inflow:
            load = np.zeros(problem.basis.size)
            for clock, moving in zip(clocks, moves, strict=True):
                self.set_clock(*clock)
                (part := self._moving if moving else self._still).forget()
                load += (problem.sources.load() - part.constant) / 2 * (clock[0] < last)  # none into an open class
        if moves.any() and inflow and not problem.edges.are_lethal and age < last:
            stages = []
            for share, hazard in ((GAMMA, -hazards[1]), (1, hazards[2])):  # on the scale of the middle of the step
                self.set_clock(age + share * length, time + share * length)
                stages.append(problem.edges.values() * math.exp(min(hazard, 30)))
            edges = stages[0], stages[1]
        return Passage(solver, load, edges, (math.exp(-hazards[:2].sum()), math.exp(-hazards[2])))

    def _solver(
        self, clocks: list[tuple[float, float]], moves: np.ndarray, length: float, lowest: float
    ) -> ColumnSolver:
        problem, key = self.problem, (length, *moves)
        for clock in clocks if self._matrix_uses else ():
            self.set_clock(*clock)
            key += tuple(problem.scope.values[name] for name in self._matrix_uses)
        if (solver := self._recent.get(key)) is not None:
            problem.upwinding.set(solver.upwinding)
            return solver
        tau_drift = np.zeros_like(problem.upwinding.tau_drift)
        for clock in clocks if problem.rates.drift else ():
            self.set_clock(*clock)
            tau_drift += problem.survey().tau_drift / 2
        problem.upwinding.set(tau_drift)
        self.assemblies += 1
        mass = assemble_matrix(self._mass) if anywhere(tau_drift) else self.plain_mass.copy()
        matrix = mass.copy()
        matrix.scale(1 - GAMMA * length * lowest * self._local_deaths)
        for clock, moving in zip(clocks, moves, strict=True):
            self.set_clock(*clock)
            (part := self._moving if moving else self._still).forget()
            matrix.axpy(GAMMA * length / 2, part.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        fixed = self._fixed if moves.any() else self._fixed[:0]
        solver = ColumnSolver(matrix, mass, fixed, GAMMA * length, tau_drift)
        mark = np.r_[
            total([solver.times(one, self._probe[0]) @ self._probe[1] for one in (matrix, mass)]),
            length,
            moves.any(),
            matrix.norm(PETSc.NormType.FROBENIUS),
        ]
        for known, equal in self._solvers:
            if np.allclose(known, mark, rtol=1e-12, atol=0):
                solver.destroy()
                solver = equal
                break
        else:
            self._solvers.append((mark, solver))
            self.factorisations += 1
        self._recent[key] = solver
        return solver

    def destroy(self) -> None:
        """Free the matrices."""
        self.passages([])
        self._moving.forget()
        self._still.forget()
        self._projector.destroy()
        self.plain_mass.destroy()


def carry(passages: list[Passage], densities: np.ndarray) -> np.ndarray:
    """Each column after its passage, by SDIRK2. A stage solves (M + γ Δt A) y = M·known + γ Δt·load."""
    # Column by column, so that each stays in the cache while it is worked on.
    members: list[Any] = [(index, passage) for index, passage in enumerate(passages) if passage.solver]
    work = np.empty((len(densities), len(members)), order="F")
    for stage in range(2 * bool(members)):
        for (index, passage), column in zip(members, work.T, strict=True):
            start = passage.survival[0] * densities[:, index]
            known = SDIRK2.known(stage, start, [(start - column) * (1 / GAMMA)] if stage else [])
            load = None if passage.load is None else passage.solver.weight * passage.load
            column[:] = passage.solver.right_side(known, load, passage.edges and passage.edges[stage])
        work = solve_columns([passage.solver for _, passage in members], work)
    carried, solved = np.empty(densities.shape, order="F"), iter(work.T)
    for passage, before, after in zip(passages, densities.T, carried.T, strict=True):
        after[:] = next(solved) * passage.survival[1] if passage.solver else before * math.prod(passage.survival)
    return carried
