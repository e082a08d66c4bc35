"""The chance that a founder's line lasts, and that all of a run's lines die out. Every function is collective."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.forms.equation import Densities, Gain, sum_of
from popfem.forms.formulas import Expr
from popfem.forms.lineages import Backward
from popfem.problems.spatial.backward import STEP_SHARE, Backwards
from popfem.problems.spatial.coverage import Coverage, Layer, as_tests, for_species
from popfem.problems.spatial.events import EventMap, Schedule, Stage
from popfem.problems.spatial.loads import PointLoads
from popfem.problems.spatial.problem import Problem
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import anywhere, from_each, total
from popfem.runtime.progress import as_part_of
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.anderson import fixed_point
from popfem.solvers.fields import Fields
from popfem.solvers.linear import assemble_vector, peak
from popfem.solvers.marching import march
from popfem.solvers.nonlinear import newton
from popfem.solvers.system import System

_SURE = 1 - 1e-15
_FELT = 0.1  # of the fastest rate per head: a change by crowding or by company that makes the chances doubtful
_FEW = 100  # individuals, from which a settled population may well die out later
_ASSUMED = "independent individuals at the rates of a sparse population, with growth as births and mortality as deaths"


class Lineages:
    """The chances p of a problem, whose unknowns are ``chances``."""

    def __init__(self, problem: Problem) -> None:
        self._problem, space = problem, problem.basis.space
        self.chances, self._sparse = fem.Function(space), problem.basis.function(SPARSE)
        self._log_extinct, self._event = 0.0, cache(self._before)
        self._added: dict[Stage, fem.Form] = {}
        self.in_run = False  # whether they are those of lasting to the end of a run

    def _backward(self) -> Backward:
        problem = self._problem

        def new(like: fem.Function) -> fem.Function:
            return fem.Function(like.function_space)

        scalar, trace = problem.parts[0].basis.space, problem.scope.constant(SPARSE)
        return Backward(problem.equation, self._sparse, self.chances, scalar, new, trace)

    def _before(self, stage: Stage) -> tuple[Fields, fem.Form]:
        equation, chances = self._backward().before(stage.gains, stage.born)
        return Fields(equation), compile_form(equation.mass(chances))

    def find(self, tolerance: float, period: float | None, in_run: bool, growth_rate: float | None) -> None:
        """To the end of a run, or else for ever, under seasons with this period if there is one."""
        problem, self.in_run = self._problem, in_run
        if not in_run and growth_rate is not None and growth_rate <= 0:
            return
        equation = self._backward().lineage()
        system = System(equation, problem.edges.unknowns, problem.basis.levels(), bool(problem.time))
        with system, as_part_of("Finding the chance of lasting"):
            system.state = system.projected(
                assemble_vector(compile_form(equation.mass(dict.fromkeys(equation.components, 1))))
            )
            if in_run:
                assert problem.time
                self._go_back(system, problem.events.until(problem.time.end), tolerance)
            elif period:

                def update(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                    system.state = chances[0]
                    self._go_back(system, problem.events.in_period(), tolerance)
                    return system.state[None], np.array([peak(system.state)])

                for _ in range(3):  # so that the iteration is not drawn to p = 0
                    update(system.state[None])
                if not fixed_point(update, system.state[None], STEP_SHARE * tolerance, from_each):
                    raise SolverError("it did not settle into a cycle")
            elif failure := newton(system, damped=False).failure:
                raise SolverError(failure)

    def _go_back(self, system: System, schedule: Schedule, tolerance: float) -> None:
        """From the end of the problem's time to its start."""
        problem, time = self._problem, self._problem.time
        assert time
        evolution = Backwards(problem, system, tolerance)
        self._log_extinct, happenings = 0.0, list[tuple[float, list[EventMap]]](reversed(schedule))
        for instant, events in [*happenings, (time.start, [])]:
            march(evolution, [-instant], [])
            evolution.set_time(-instant)
            for event in reversed(events):
                self._count(event.releases)
                for stage in reversed(event.stages):
                    self._count_added(stage)
                    fields, load = self._event(stage)
                    fields.update()
                    system.state = system.projected(assemble_vector(load))
        self._count(problem.releases)

    def _count(self, releases: PointLoads) -> None:
        """Add the chance that the lines of these all die out."""
        own = dict(zip(self._problem.equation.components, self.each(), strict=True))
        for source in releases.sources:
            basis, chances = own[source.key.split(".")[1] if source.key.startswith("species.") else self._problem.name]
            lost = np.log1p(-np.clip(basis.evaluator(source.points)(chances), 0, _SURE))
            self._log_extinct += float(source.strengths(self._problem.scope.values) @ lost)

    def _count_added(self, stage: Stage) -> None:
        """The same for those whom a change adds even where nobody is."""
        equation = self._problem.equation
        if stage not in self._added:
            nobody, names = Densities(equation.named(self._sparse, equation.weight)), equation.components
            added = [equation.if_uniform(ufl.as_ufl(sum_of(Gain, stage.gains, name, nobody)), nobody) for name in names]
            self._added[stage] = self._losses(dict(zip(names, added, strict=True)))
        self._log_extinct += float(total(fem.assemble_scalar(self._added[stage])))

    def _losses(self, densities: Mapping[str, Expr]) -> fem.Form:
        """∫ u log(1 − p) for each species' density, which is the logarithm of the chance that all their lines end."""
        problem, p = self._problem, self._problem.equation.tests(self.chances)
        lost = sum(u * ufl.ln(1 - ufl.min_value(ufl.max_value(p[name], 0), _SURE)) for name, u in densities.items())
        return compile_form(lost * problem.equation.dx(degree=problem.projection_quadrature))

    def each(self) -> list[Layer]:
        """The elements and the chances of each species."""
        return as_tests(self._problem, self.chances)

    def coverages(self) -> list[Coverage]:
        """The map of each species."""
        name = "establishment"
        kinds: list[str | None] = [part.name for part in self._problem.species] or [None]
        each = (Coverage(name, name, name, "chance that the line lasts", [one], (0, 1)) for one in self.each())
        return list(map(for_species, kinds, each))

    def add_figures(self, summary: dict[str, Any]) -> None:
        """Put the chances at the probes into a summary, and for a run the chance that all die out."""
        problem, probes = self._problem, np.array(self._problem.output.probes)
        for part, (basis, chances) in zip(problem.parts, self.each(), strict=True):
            values = np.clip(basis.evaluator(probes)(chances), 0, 1).tolist() if len(probes) else []
            (summary["species"][part.name] if problem.species else summary)["establishment"] = values
        if self.in_run:
            starts = {part.name: part.start.ufl for part in problem.parts if part.start}
            logarithm = self._log_extinct + (float(total(fem.assemble_scalar(self._losses(starts)))) if starts else 0)
            summary["chance_extinct"] = math.exp(min(logarithm, 0))
        summary["chances_assume"] = _ASSUMED


def add_chances(
    problem: Problem, summary: dict[str, Any], state: np.ndarray, is_fed: bool, find: Callable[[Lineages], None]
) -> Lineages | None:
    """Give a summary the chances and any doubts about them. ``state`` is the start of a run, or the long run."""
    lineages, warnings, now = Lineages(problem), summary["warnings"], problem.scope.values["t"]
    try:
        find(lineages)
        lineages.add_figures(summary)
    except SolverError:
        remedy = "Check that a sparse population has finite rates, and either births or deaths."
        warnings.append(f"The chance of establishment is missing, as its equation could not be solved. {remedy}")
        return None
    finally:
        problem.scope.set({"t": now})
    sparse, there = (np.array([one.reaction_rate for one in problem.surveys(at)]) for at in (SPARSE, state))
    felt = _FELT * peak(sparse)
    some = (np.array([one.reaction_rate for one in problem.surveys(share * state)]) for share in (0.01, 0.1, 0.3, 1))
    if any(anywhere(one > sparse + felt) for one in some):
        warnings.append(
            "The chances are those of a sparse population, but here individuals do better in company, as under an "
            "Allee effect or when they need another species. So a group may last more often than they say."
        )
    elif lineages.in_run and problem.start and anywhere(there < sparse - felt) and summary["chance_extinct"] > 1e-6:
        warnings.append("chance_extinct leaves out crowding, which is felt at the start. So it may be too low.")
    elif not lineages.in_run and 0 < summary["total"] < _FEW:
        warnings.append(
            f"The chances leave out crowding, which holds the population at about {summary['total']:.2g} individuals. "
            "So few may well die out after they have become established."
        )
    if is_fed and lineages.in_run:
        warnings.append("chance_extinct leaves out those who arrive from sources or through edges.")
    return lineages
