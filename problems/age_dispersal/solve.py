"""A case with ages and space in, its solution out."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.formulas import coordinates
from popfem.meshes.quadrature import gauss_on
from popfem.problems.accuracy.work import cohort_work
from popfem.problems.age.checks import table_warnings
from popfem.problems.age_dispersal.cell_means import CohortsFromMeans
from popfem.problems.age_dispersal.habitat import AGE_DEGREE, Habitat, open_habitat
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.cohorts import step
from popfem.problems.cohorts.equilibrium import equilibrium
from popfem.problems.cohorts.evolution import Cohorts, balance_sheet
from popfem.problems.cohorts.others import add_other_equilibria, unknowns_of
from popfem.problems.cohorts.population import Population
from popfem.problems.cohorts.renewal import Renewal, renewal
from popfem.problems.cohorts.seasons import Floquet, require_whole_steps, settled_cycle
from popfem.problems.cohorts.stability import Disturbance, leading_disturbance
from popfem.problems.cohorts.state import State
from popfem.problems.cohorts.steady import add_net_reproduction, equilibrium_figures, flows_at_rest, judge_stability
from popfem.problems.dispersal.census import Census
from popfem.problems.dispersal.meshing import meshed
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.problems.dispersal.solve import repetition_on
from popfem.problems.observers import Checkpointer, Frames, Series, frame_times
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Solution, begin_summary
from popfem.problems.spread import Ranges, add_occupied
from popfem.runtime.errors import counted
from popfem.runtime.parallel import total, world
from popfem.runtime.progress import Stopwatch
from popfem.solvers.marching import march


@dataclass
class AgeDispersalSolution(DispersalSolution):
    """``u`` and the frames are the local total. ``maps`` holds the births, the age bands and the totals at the end."""

    maps: dict[str, fem.Function] = field(repr=False)
    equilibrium: State | None = field(default=None, repr=False)
    replaced: np.ndarray | None = field(default=None, repr=False)  # the totals and the births of the equilibrium

    def conclude(self, solved: Collection[Solution]) -> None:
        def disturbance(one: "AgeDispersalSolution") -> Disturbance:
            assert one.equilibrium
            with _opened(one) as population:
                return leading_disturbance(population, one.equilibrium)

        def net_reproduction(one: "AgeDispersalSolution", rate: float) -> float | None:
            with open_habitat(one.resolution.applied(one.case), one.meshed) as habitat:
                return _floquet(habitat).net_reproduction(rate)

        if self.case.seasons:
            add_net_reproduction(self, solved, net_reproduction)
        elif self.equilibrium:
            judge_stability(self, solved, disturbance, is_dear=True)
            add_other_equilibria(self, solved, _opened)


@contextmanager
def _opened(solution: AgeDispersalSolution) -> Iterator[Population]:
    with open_habitat(solution.resolution.applied(solution.case), solution.meshed) as habitat:
        yield habitat.population()


@dataclass
class _Outcome:
    """The population at the end or at rest, and how it was reached. ``sweeps`` counts steps of all the cohorts."""

    population: step.Census
    figures: dict[str, Any]
    frames: dict[float, np.ndarray]
    sweeps: float
    tables: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    equilibrium: State | None = None
    warnings: list[str] = field(default_factory=list)
    arrivals: dict[str, np.ndarray] = field(default_factory=dict)
    replaced: np.ndarray | None = None
    step_error: float = 0.0


def solve_age_dispersal(
    case: AgeDispersalCase, resolution: Resolution, checkpoints: Checkpoints | None = None, earlier: Any = None
) -> AgeDispersalSolution:
    """Solve a case to which this resolution has been applied.

    ``earlier`` is a solution whose mesh may serve. Collective.
    """
    clock, sparse, floquet, is_settled = Stopwatch(), None, None, not case.time
    case = case.as_marched()
    assert resolution.mesh
    with clock.stage("mesh", "Meshing"):
        mesh = meshed(case, resolution.mesh, getattr(earlier, "meshed", earlier), most_halvings=0)
        changing, doubts = repetition_on(case, mesh)
    with clock.stage("all", "Compiling the equations"), open_habitat(case, mesh) as habitat:
        space, batches, problem = habitat.space, habitat.movement.batches, _for_results(habitat)
        census = Census(problem)
        if case.output.growth_rate is not False or is_settled:
            with clock.stage("growth rate", "Finding the growth rate"):
                floquet = _floquet(habitat) if case.seasons else None
                sparse = floquet.renewal() if floquet else _frozen_growth(habitat)
        before = batches.factorisations
        with clock.stage("solve", "Ageing and dispersing" if case.time else "Finding the equilibrium"):
            if not (is_settled and sparse):
                outcome = _project(habitat, habitat.cohorts(), census, checkpoints, False)
            else:
                outcome = _cycle(habitat, census, sparse, floquet.mode) if floquet else _settle(habitat, sparse)
        last, lattice = outcome.population, outcome.population.step.population.lattice
        density, totals = space.function(last.number()), last.totals()
        maps = {"births": last.births()} | {
            f"ages {low:g} to {high:g}": last.number(low, np.inf if high > case.age.max else high)
            for low, high in case.output.age_bands
        }
        summary = begin_summary(case, space.basis.count * lattice.classes * (lattice.degree + 1), world().size)
        summary |= {"cells": problem.domain.cell_count, "degree": space.basis.degree, "age_cells": case.age_cells}
        summary |= {
            "factorisations": batches.factorisations - before,
            "linear_solver": "multigrid" if batches.by_multigrid else "LU",
        }
        summary |= outcome.figures | {"birth_rate": float(space.sites.total(maps["births"]))} | census.figures(density)
        summary |= {"totals": {name: float(space.sites.total(one)) for name, one in totals.items()}} if totals else {}
        summary |= {"open_class": float(space.sites.total(last.number(case.age.max)))} if case.age.open else {}
        if not case.time:
            add_occupied(summary, problem, density)
        summary |= _errors(habitat, census, last) | (sparse.figures() if sparse else {})
        tables = outcome.tables | _at_probes(habitat, census, last, summary["probes"])

    warnings = [*problem.domain.warnings, *(checkpoints.warnings if checkpoints else ()), *_doubts(case, summary)]
    summary |= {
        **changing,
        "warnings": doubts + warnings + outcome.warnings + table_warnings(case),
        "seconds": clock.seconds.pop("all") + clock.seconds["mesh"],
        "stages": clock.seconds,
    }
    density.name, pace, residual = "u", 2 / case.age.max, sparse.residual if sparse else 0.0  # that of generations
    scales = replace(
        census.scales(density), rate=pace, rate_noise=(residual**2 if residual < 1e-5 else residual) * pace
    )
    values = lattice.classes * lattice.cohort_nodes * int(total(space.sites.count))
    varies, count = last.step.population.is_crowded or last.step.population.is_timed, space.basis.count
    work = cohort_work(
        values,
        outcome.sweeps + (sparse.sweeps if sparse else 0),
        varies,
        batches.calls,
        batches.solves * count,
        batches.factorisations * count,
    )
    mode = None if not sparse or sparse.mode is None else space.function(sparse.mode).x.array[: problem.basis.size]
    functions = {
        name: space.function(one)
        for name, one in (maps | {f"total {name}": one for name, one in totals.items()}).items()
    }
    return AgeDispersalSolution(
        case,
        density,
        summary,
        tables,
        resolution,
        scales,
        problem,
        mesh,
        outcome.frames,
        functions,
        outcome.equilibrium,
        outcome.replaced,
        mode=mode,
        arrivals=outcome.arrivals,
        work=work,
        step_error=outcome.step_error,
    )


def _for_results(habitat: Habitat) -> Problem:
    """The cohort's problem in the broken elements, which hold the local total. Its survey is that of the newborn."""
    problem = habitat.problem
    problem.scope.set({"a": 1e-6 * habitat.case.age.max})
    survey = problem.survey()
    return replace(problem, basis=habitat.space.broken, quadrature=habitat.space.quadrature, survey=lambda *_: survey)  # type: ignore[arg-type]


def _floquet(habitat: Habitat) -> Floquet:
    return Floquet(habitat.case, habitat.population().setting, AGE_DEGREE, habitat.scale_along_drift())


def _frozen_growth(habitat: Habitat) -> Renewal:
    (population := habitat.population(frozen=True)).check(habitat.case.start)
    return renewal(population, habitat.scale_along_drift())


def _cycle(habitat: Habitat, census: Census, sparse: Renewal, mode: State) -> _Outcome:
    require_whole_steps(habitat.case)
    population = habitat.population()
    found = settled_cycle(population, sparse, mode, habitat.start(population))
    outcome = _project(habitat, Cohorts(population, lambda: found.state), census, None, True)
    outcome.figures |= found.figures | {"route": f"shooting, with {outcome.figures['route']}"}
    return replace(outcome, sweeps=outcome.sweeps + found.sweeps, warnings=found.warnings)


def _project(
    habitat: Habitat, cohorts: Cohorts, census: Census, checkpoints: Checkpoints | None, settled: bool
) -> _Outcome:
    case, space = habitat.case, habitat.space
    assert case.time

    def local_total(time: float) -> fem.Function:
        return space.function(cohorts.state(time).number())

    ranges = Ranges(census.problem, lambda: (cohorts.time, local_total(cohorts.time)), settled)

    def row() -> list[float]:
        now = cohorts.state(cohorts.time)
        sums = space.sites.total(np.array([now.births(), *now.totals().values()]))
        return [cohorts.time, *census.row(space.function(now.number())), *sums.tolist(), *ranges.row()]

    series = Series(
        ["t", *census.headings, "birth_rate", *(f"totals.{name}" for name in case.totals), *ranges.headings], row
    )
    frames = Frames(frame_times(case.time, cohorts.population.lattice.step), space.broken.space, local_total)
    parts = [CohortsFromMeans(habitat, cohorts), habitat.movement.references, *ranges.observers, series, frames]
    checkpointer = Checkpointer(checkpoints, space.basis.domain, parts)  # type: ignore[arg-type]
    march(cohorts, frames.times, [*ranges.observers, series, frames, checkpointer], checkpointer.resume())
    steps, sweeps = cohorts.population.steps, cohorts.stepper.sweeps
    figures = {"time": case.end, "steps": steps, "iterations": sweeps * cohorts.population.is_crowded}
    figures |= {
        "route": f"{counted(steps, 'step')} of {counted(case.age_cells, 'cohort')}",
        "balance": cohorts.balance(),
    }
    columns = series.columns()
    warnings = ranges.add_figures(figures, columns, (), case.seasons.period if case.seasons else None)
    last = cohorts.state(case.end)
    found = _Outcome(last, figures, frames.saved, sweeps, {"series": columns}, None, warnings, ranges.arrivals)
    return replace(found, step_error=cohorts.stepper.rule.error) if cohorts.stepper.rule else found


def _settle(habitat: Habitat, sparse: Renewal) -> _Outcome:
    population, sites = habitat.population(), habitat.space.sites
    hint = float(sites.total(habitat.start(population).number)) if habitat.case.initial or habitat.case.exact else 0.0
    found = equilibrium(population, sparse, hint or None)
    figures = equilibrium_figures(found) | {"balance": balance_sheet(flows_at_rest(population, found))}
    frames = {0.0: habitat.space.function(found.census.number()).x.array}
    return _Outcome(
        found.census, figures, frames, found.lives, {}, found.state, replaced=unknowns_of(population, found)
    )


def _at_probes(
    habitat: Habitat, census: Census, last: step.Census, totals: list[float]
) -> dict[str, dict[str, np.ndarray]]:
    """The tables of the local total and of the density by age, in which a release is spread over its age cell."""
    case = habitat.case
    if not len(probes := np.array(case.output.probes)):
        return {}
    width = case.age.max / case.age_cells
    ages, at_probes = width * (np.arange(case.age_cells) + 0.5), habitat.space.at_points(probes)
    densities = last.densities(ages)
    for path in last.step.released:
        cell = int(path.age / width + last.share + 1e-7)
        densities[cell : cell + 1] += path.number(last.share) / width
    return {
        "profiles": {
            "age": ages,
            **dict(zip(census.headings[1:], np.transpose(list(map(at_probes, densities))), strict=True)),
        },
        "probes": {**coordinates(case.mesh.as_given(probes)), "P": np.array(totals)},
    }


def _errors(habitat: Habitat, census: Census, last: step.Census) -> dict[str, Any]:
    """The L2 distance from any exact solution, over space and age."""
    case = habitat.case
    if case.exact is None:
        return {}
    function, nodes = fem.Function(habitat.space.broken.space), np.arange(case.age_cells + 1.0)
    form, squared = census.squared_error(function), 0.0
    cuts = np.union1d(nodes, nodes[:-1] + last.share % 1) * case.age.max / case.age_cells
    for ages, weights in zip(*gauss_on(cuts, 4), strict=True):
        for age, weight, density in zip(ages, weights, last.densities(ages), strict=True):
            habitat.problem.scope.set({"a": age, "t": case.end})
            habitat.space.function(density, function)
            squared += weight * fem.assemble_scalar(form)
    return {"error_l2": float(np.sqrt(total(squared)))}


def _doubts(case: AgeDispersalCase, summary: dict[str, Any]) -> list[str]:
    if (least := summary["min"]) < -1e-2 * (peak := summary["max"]) and not case.exact:
        return [
            f"The local total falls below zero, by {-least / max(peak, -least):.0%} of its peak. "
            "Use smaller cells, or more age.cells."
        ]
    return []
