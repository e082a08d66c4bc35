"""One figure of a dispersal case with its gradient, at a solution or for ever new rates. Everything is collective."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.analyses.periodic import settled_cycle
from popfem.analyses.summary import Address, name_of, value_at
from popfem.cases.dispersal import DispersalCase
from popfem.forms.equation import Equation
from popfem.problems.spatial.adjoint.derivatives import Derivatives
from popfem.problems.spatial.adjoint.goals import RATES, goal_of
from popfem.problems.spatial.adjoint.lagrangian import Gradient, Wanted
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.community import settle_again, steady_search
from popfem.problems.spatial.coverage import Layer, as_tests
from popfem.problems.spatial.cycle import Shooting, is_fed
from popfem.problems.spatial.floquet import Seasons, floquet_growth
from popfem.problems.spatial.invasion import sparse_growth
from popfem.problems.spatial.long_run import SolveRecord, has_inflow
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.transient import Dispersal
from popfem.runtime.errors import InputError, SolverError

#: The name of the map of what the habitats add to the figure.
LOSS = "the loss of habitat"
_SHARPER = 0.1  # of the tolerance: that of Floquet's rate, whose mode settles later


def habitats_worth(in_cells: Callable[[bool], Equation], figure: Any, z: fem.Function, rate: fem.Function) -> Any:
    """As LOSS: the Lagrangian less what it would be without the habitats, which is their worth to first order.

    Where individuals gather in a habitat, the same unknowns stand for fewer without it, in the ``figure`` too.
    """
    own, bare = in_cells(False), in_cells(True)
    kept, lost = (ufl.action(one.mass(one.densities.current), rate) - one.residual(test=z) for one in (own, bare))
    fewer = [u * bare.weight[name] / own.weight[name] for name, u in own.named(own.unknowns, 1).items()]
    if any(weight != 1 for weight in own.weight.values()) and (inside := figure.integrals_by_type("cell")):
        kept += ufl.Form(inside)
        lost += ufl.replace(ufl.Form(inside), {own.unknowns: ufl.as_vector(fewer) if len(fewer) > 1 else fewer[0]})
    return {LOSS: kept - lost}


class Differentiated(ExitStack):
    """Use it in a ``with`` block. Its ``problem`` may be another than the one given, on the same cells."""

    def __init__(
        self,
        case: DispersalCase,
        problem: Problem,
        address: Address,
        wanted: Wanted,
        changing: Sequence[str],
        losses: bool,
    ) -> None:
        """``changing`` names what will be given other values. With ``losses`` it also maps LOSS."""
        super().__init__()
        self._case, self._address = case, address
        self._is_floquet = bool(case.seasons and (problem.uses("t") or problem.varying or problem.events))
        if address[-1] in RATES and self._is_floquet:
            problem = build(case.over_one_period(), problem.domain, changing)
        elif changing:
            problem = build(case.as_marched(), problem.domain, changing)
        self._goal = goal_of(problem, address)
        self.problem, self._system = problem, self.enter_context(problem.system())
        figure = self._goal.over_time if problem.time else self._goal.at_end
        integrals: Any = partial(habitats_worth, problem.in_cells, figure) if losses else lambda *_: {}
        self._derivatives = Derivatives(problem, self._system, self._goal, wanted, case.method.goal, integrals)
        self.enter_context(self._derivatives)
        self._cycle: Shooting | None = None
        self._is_warm = False

    def update(self, parameters: Mapping[str, float]) -> None:
        """Take up these parameters, and any new plans."""
        self.problem.update(self._system, parameters)
        self._system.values = self.problem.edges.values()
        self._system.forget_mass()
        self._system.forget_factors()

    def values(self) -> list[Layer]:
        """For each species: what one more individual adds to the figure, at the start or in each unit of time."""
        return as_tests(self.problem, self._derivatives.z)

    @property
    def dual(self) -> np.ndarray:
        """The unknowns of those."""
        return np.array(self._derivatives.z.x.array)

    def __call__(self, known: DispersalSolution | None = None) -> Gradient:
        """At a solution of the problem, or else at a new one."""
        problem, system, size = self.problem, self._system, self._system.size
        problem.update(system, {"t": self._case.start})
        if self._goal.rate:
            return self._of_rate(known)
        if self._case.time:
            return self._of_run(known)
        if self._case.seasons:
            return self._derivatives.of_cycle(known.frames[min(known.frames)][:size] if known else self._settled())
        if not known:
            settle_again(problem, system, self._is_warm)
            self._is_warm = True
        return self._derivatives.at_rest(known.frames[0.0][:size] if known else system.state)

    def _seasons(self, share: float = 1.0) -> Seasons:
        assert self._case.seasons
        return Seasons(self.problem, self._system, self._case.seasons.period, share * self._case.method.goal)

    def _of_rate(self, known: DispersalSolution | None) -> Gradient:
        problem, system, species, record = self.problem, self._system, self._goal.species, SolveRecord()
        if not species and (is_fed(self._seasons()) if self._is_floquet else has_inflow(system)):
            raise InputError(
                "growth_rate: leave out the sources and the inflows to differentiate it. They do not bear on it."
            )
        if self._is_floquet:
            floquet_growth(self._seasons(_SHARPER), record)
        elif known:
            record = SolveRecord(mode=known.part(species).mode, residents=dict(known.residents))
        elif species:
            record = steady_search(problem, system).run()
            record.mode = record.invasions[species]
        else:
            sparse_growth(problem, system, record)
        if not (rate := record.mode) or rate.mode is None:
            cause = "nobody moves, so that the best place alone sets it" if rate else "it could not be found"
            raise SolverError(f"{name_of(self._address)} has no derivative, as {cause}. Choose another figure.")
        if self._is_floquet:
            return self._derivatives.of_cycle(rate.vector(), rate.value)
        return self._derivatives.of_rate(rate, record.residents.get(species, np.zeros(system.size)))

    def _of_run(self, known: DispersalSolution | None) -> Gradient:
        plan, end = known and known.resolution.steps, self._case.end
        steps: dict[str, Any] = {"times": plan.times, "slack": plan.slack} if plan else {}
        evolution = Dispersal(self.problem, self._system, **steps)
        if self._goal.arrival:
            end = value_at(known.summary, self._address) if known else self._case.start
            if end is None or end in (self._case.start, *evolution.instants):
                raise InputError(
                    f"{name_of(self._address)} has no derivative here: it must fall inside the run, and not at an "
                    "event, and no plan can be sought for it. Use the density at that probe."
                )
        return self._derivatives.of_run(evolution, end)

    def _settled(self) -> np.ndarray:
        """The start of the cycle, from the last one if that leads to it."""
        with suppress(SolverError):
            if self._cycle and self._cycle.times:
                self._cycle.state = self._cycle.nearby()
                return self._cycle.state
        seasons, record = self._seasons(), SolveRecord()
        if not is_fed(seasons):
            floquet_growth(seasons, record)
        self._cycle = Shooting(seasons, record.growth_rate)
        return settled_cycle(self._cycle, record.growth_rate)
