"""Carrying cohorts through one step: they disperse, and die, by the forms of the dispersal model.

Densities are columns of an array with a row for each of this rank's unknowns. Every method is collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.forms.dispersal import reactions
from popfem.problems.age.profile import gauss_on
from popfem.problems.age_dispersal.checks import RateSamples, at_age, is_local
from popfem.problems.dispersal.model import Model
from popfem.problems.dispersal.rates import set_cellwise
from popfem.problems.dispersal.survey import Surveyor
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, total
from popfem.solvers.affine import Affine
from popfem.solvers.columns import ColumnSolver, solve_columns
from popfem.solvers.linear import assemble_matrix
from popfem.solvers.schemes import GAMMA


@dataclass(frozen=True)
class Passage:
    """One cohort's step: its solver, what feeds it, and its survival over each half."""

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

    def __init__(self, model: Model, samples: RateSamples) -> None:
        self.model, self._samples, case = model, samples, model.case
        assert isinstance(case, AgeDispersalCase)
        self._case = case
        self._local_deaths = is_local(case, "mortality")
        without = [] if self._local_deaths else ["mortality"]
        everywhere = np.full(len(model.domain.cells), True)
        self._moving = Affine(model.residual(model.test, everywhere, without=without), model.unknowns)
        # Edges mean nothing to those who stay put.
        gains = {
            name: gain
            for name, gain in reactions(model.rates, model.u).items()
            if name != "deaths" or self._local_deaths
        }
        self._still = Affine(
            -sum(gains.values(), model.symbols.number(0) * model.u) * model.test * model.dx, model.unknowns
        )
        self._mass = compile_form(model.mass(everywhere))
        self.plain_mass = assemble_matrix(compile_form(ufl.TrialFunction(model.space) * model.test * model.dx), [])
        self._projector = ColumnSolver(self.plain_mass.copy(), self.plain_mass.copy(), model.fixed[:0])
        self._surveyor = Surveyor(model) if model.rates.drift is not None else None
        self._fed = model.rates.source is not None or any(edge.influx for edge in case.boundary.values())
        self._fed |= bool(case.point_source or case.line_source)
        self._lethal = all(getattr(edge.u, "tree", 1) == 0 for edge in case.boundary.values() if edge.u)
        in_matrix = ("diffusion", "drift", "loss", *["mortality"] * self._local_deaths)
        self._matrix_uses = sorted(
            {name for key, rate in case.formulas() if {*in_matrix} & {*key.split(".")} for name in rate.names}
            - {"x", "y"}
        )
        #: Whether passages differ from one step to the next.
        self.vary = self.varies("diffusion", "drift", "mortality", "source", "boundary", "point_source", "line_source")
        self.vary |= bool(case.exact and case.exact.manufacture)
        self._probe = np.random.default_rng(0).random((2, model.size))
        self._solvers: list[tuple[np.ndarray, ColumnSolver]] = []
        self._recent: dict[Any, ColumnSolver | None] = {}
        self.factorisations, self.peclet = 0, 0.0

    def varies(self, *keys: str, variables: str = "tP") -> bool:
        """Whether a formula or life table under one of these keys changes with time or with the total."""
        periods = any(len(table.times) > 1 and key.endswith(keys) for key, table in self._case.schedules.items())
        return periods or any(self._case.depends_on(variable, *keys) for variable in variables)

    def set_clock(self, age: float, time: float) -> None:
        """Give the forms this age and time."""
        self.model.set_values(
            {name: float(value) for name, value in at_age(self._case, min(age, self._case.age.max), time).items()}
        )

    def project(self, loads: np.ndarray) -> np.ndarray:
        """The densities that have these columns of loads."""
        return solve_columns([self._projector] * loads.shape[1], loads)

    def passages(
        self,
        starts: Sequence[tuple[float, float, float]],
        fed: bool = True,
        frozen: bool = False,
        keep: Sequence[Passage] = (),
    ) -> list[Passage]:
        """For each age, time and length of step. Earlier passages become unusable, but for those to ``keep``.

        Unless ``fed``, sources and edges add nobody. ``frozen`` holds the rates at that time.
        """
        self._recent = {}
        found = [self._passage(age, time, length, fed, frozen) for age, time, length in starts]
        used = {id(passage.solver) for passage in (*found, *keep)}
        for _, solver in self._solvers:
            if id(solver) not in used:
                solver.destroy()
        self._solvers = [pair for pair in self._solvers if id(pair[1]) in used]
        return found

    def _passage(self, age: float, time: float, length: float, fed: bool, frozen: bool) -> Passage:
        model, last, pace = self.model, self._case.age.max, 0 if frozen else 1

        def sampled(name: str, offsets: np.ndarray) -> np.ndarray:
            return self._samples(name, np.minimum(age + offsets, last), time + pace * offsets, model.values)

        offsets, weights = gauss_on(length * np.array([0, GAMMA, 0.5, 1]), 6)
        hazards = (weights * sampled("mortality", offsets).min(axis=-1)).sum(axis=1)
        halves = length * np.array([0.25, 0.75])
        clocks = [(age + half, time + pace * half) for half in halves]
        moves = np.array([self._samples.moves(min(then, last), when, model.values) for then, when in clocks])
        solver = None
        if moves.any() or self._local_deaths or (self._fed and fed):
            solver = self._solver(clocks, moves, length, float(sampled("mortality", halves).min(axis=-1).mean()))
        load = edges = None
        if self._fed and fed:
            load = np.zeros(model.size)
            for clock, moving in zip(clocks, moves, strict=True):
                self.set_clock(*clock)
                (part := self._moving if moving else self._still).forget()
                load += (model.load(model.values) - part.constant) / 2 * (clock[0] < last)  # none into an open class
        if moves.any() and fed and not self._lethal and age < last:
            stages = []
            for share, hazard in ((GAMMA, -hazards[1]), (1, hazards[2])):  # on the scale of the middle of the step
                self.set_clock(age + share * length, time + share * length)
                stages.append(model.fixed_values(model.values) * math.exp(min(hazard, 30)))
            edges = stages[0], stages[1]
        return Passage(solver, load, edges, (math.exp(-hazards[:2].sum()), math.exp(-hazards[2])))

    def _solver(
        self, clocks: list[tuple[float, float]], moves: np.ndarray, length: float, lowest: float
    ) -> ColumnSolver:
        model = self.model
        values = [{**model.values, **at_age(self._case, min(age, self._case.age.max), time)} for age, time in clocks]
        key = (length, *moves, *(float(given[name]) for given in values for name in self._matrix_uses))
        if (solver := self._recent.get(key)) is not None:
            self._upwind(solver.upwinding)
            return solver
        offset = np.zeros_like(model.offset)
        for clock in clocks if self._surveyor else ():
            self.set_clock(*clock)
            survey = self._surveyor()  # type: ignore[misc]
            offset, self.peclet = offset + survey.offset / 2, max(self.peclet, survey.peclet.max(initial=0))
        self._upwind(offset)
        mass = assemble_matrix(self._mass, []) if anywhere(offset) else self.plain_mass.copy()
        matrix = mass.copy()
        matrix.scale(1 - GAMMA * length * lowest * self._local_deaths)
        for clock, moving in zip(clocks, moves, strict=True):
            self.set_clock(*clock)
            (part := self._moving if moving else self._still).forget()
            matrix.axpy(GAMMA * length / 2, part.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        fixed = model.fixed[model.fixed < model.size] if moves.any() else model.fixed[:0]
        solver = ColumnSolver(matrix, mass, fixed, GAMMA * length, offset)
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

    def _upwind(self, offset: np.ndarray) -> None:
        set_cellwise(self.model.offset_function, offset)

    def destroy(self) -> None:
        """Free the matrices."""
        self.passages([])
        self._moving.forget()
        self._still.forget()
        self._projector.destroy()
        self.plain_mass.destroy()


def carry(passages: list[Passage], densities: np.ndarray) -> np.ndarray:
    """Each column after its passage, by the L-stable SDIRK scheme of second order."""
    # Column by column, so that each stays in the cache while it is worked on.
    members: list[Any] = [(index, passage) for index, passage in enumerate(passages) if passage.solver]
    work = np.empty((len(densities), len(members)), order="F")
    for stage in range(2 * bool(members)):
        for (index, passage), column in zip(members, work.T, strict=True):
            known = passage.survival[0] * densities[:, index]
            if stage:
                known += (1 / GAMMA - 1) * (column - known)
            load = None if passage.load is None else passage.solver.weight * passage.load
            column[:] = passage.solver.right_side(known, load, passage.edges and passage.edges[stage])
        work = solve_columns([passage.solver for _, passage in members], work)
    carried, solved = np.empty(densities.shape, order="F"), iter(work.T)
    for passage, before, after in zip(passages, densities.T, carried.T, strict=True):
        after[:] = next(solved) * passage.survival[1] if passage.solver else before * math.prod(passage.survival)
    return carried


def as_function(model: Model, values: np.ndarray, into: fem.Function | None = None) -> fem.Function:
    """A function with these unknowns, ghosts brought up to date."""
    function = into or fem.Function(model.space)
    function.x.array[: model.size] = values
    function.x.scatter_forward()
    return function
