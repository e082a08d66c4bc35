"""A case with ages and space in, its solution out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.analyses.accuracy.work import cohort_work
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.tallies import Tally
from popfem.meshes.quadrature import gauss_on
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.model import Request
from popfem.problems.observers import Checkpointer, Frames, Series, between_frames, frame_times
from popfem.problems.spatial.broken import for_results
from popfem.problems.spatial.census import Censuses, probe_table
from popfem.problems.spatial.meshing import Meshed
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.spread import Ranges, add_occupied
from popfem.problems.structured.cells import table_warnings
from popfem.problems.structured.cohorts import step
from popfem.problems.structured.cohorts.equilibrium import Equilibrium
from popfem.problems.structured.cohorts.evolution import Cohorts, balance_sheet
from popfem.problems.structured.cohorts.renewal import Renewal
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.steady import (
    equilibrium_figures,
    flows_at_rest,
)
from popfem.problems.structured.cohorts.tallies import Tallies
from popfem.problems.structured.in_space.cell_means import CohortsFromMeans
from popfem.problems.structured.in_space.habitat import Habitat
from popfem.problems.structured.in_space.solution import AgeDispersalSolution
from popfem.problems.tallies import add_tallies
from popfem.runtime.errors import counted
from popfem.runtime.parallel import total
from popfem.solvers.eigenvalues import Eigenvalue
from popfem.solvers.marching import march


@dataclass
class _Outcome:
    """The population at the end or at rest, and how it was reached. ``sweeps`` counts steps of all the cohorts."""

    population: step.Census
    figures: dict[str, Any]
    sheets: list[dict[str, Any]]  # the balance of each species
    frames: dict[float, np.ndarray]
    sweeps: float
    tables: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    equilibrium: Equilibrium | None = None
    warnings: list[str] = field(default_factory=list)
    step_error: float = 0.0
    ranges: Ranges | None = None
    tallied: dict[Tally, float] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)  # the fields of the solution that only a march has


def solve_age_dispersal(mesh: Meshed, request: Request[AgeDispersalCase, AgeDispersalSolution]) -> AgeDispersalSolution:
    """The run in time, the settled cycle or the equilibrium, on this mesh. Collective."""
    sparse, mode, is_settled, case, clock = None, None, not request.case.time, request.case.as_marched(), request.clock
    with clock.stage("compile", "Compiling the equations"):
        habitat = Habitat(case, mesh)
    with habitat:
        space, batches, census = habitat.space, habitat.movement.batches, Censuses(_for_results(habitat))
        if case.output.growth_rate is not False or is_settled:
            with clock.stage("growth rate", "Finding the growth rate"):
                sparse, mode = habitat.growth()
        before = batches.factorisations
        with clock.stage("solve", "Ageing and dispersing" if case.time else "Finding the equilibrium"):
            if not (is_settled and sparse):
                outcome = _project(habitat, habitat.cohorts(), census, request.checkpoints, False)
            else:
                outcome = _cycle(habitat, census, sparse, mode) if mode else _settle(habitat, sparse)
            last, population = outcome.population, outcome.population.step.population
            unknowns, lattice = space.function(last.number()), population.lattice
            summary: dict[str, Any] = {
                "unknowns": space.basis.count * lattice.classes * (lattice.degree + 1),
                "cells": mesh.domain.cell_count,
                "degree": space.basis.degree,
                "age_cells": case.age_cells,
                "factorisations": batches.factorisations - before,
                "linear_solver": "multigrid" if batches.by_multigrid else "LU",
            }
            summary |= _figures(habitat, census, outcome, unknowns) | (sparse.figures() if sparse else {})
            tallies = Tallies(population)
            by_site = {one: tallies.by_site(last, one) for one in case.tallies if not one.over_time}
            by_site |= outcome.kept.get("summed", {})
            tallied = {one: space.function(values) for one, values in by_site.items() if one.is_figure}
            add_tallies(summary, outcome.tallied, case.barrier)
            tables = outcome.tables | _profiles(habitat, last) | probe_table(case, summary, "P")

    summary["warnings"] = [*mesh.domain.warnings, *_doubts(case, summary), *outcome.warnings, *table_warnings(case)]
    pace, residual = 2 / case.age.max, sparse.residual if sparse else 0.0  # that of generations
    scales = census.whole.scales(unknowns)
    work = cohort_work(
        lattice.classes * lattice.cohort_nodes * int(total(space.sites.count)),
        outcome.sweeps + (sparse.sweeps if sparse else 0),
        population.is_crowded or population.is_timed,
        batches.calls,
        batches.solves * space.basis.count,
        batches.factorisations * space.basis.count,
    )
    bands = {
        f"ages {low:g} to {high:g}": (low, np.inf if high > case.age.max else high)
        for low, high in case.output.age_bands
    }
    maps = {"births": last.births()} | {name: last.number(*band) for name, band in bands.items()}
    maps |= {f"total {name}": one for name, one in last.totals().items()}
    shape = sparse.mode if sparse else None
    return AgeDispersalSolution(
        case=case,
        u=space.broken.density(unknowns),
        summary=summary,
        tables=tables,
        resolution=request.resolution,
        scales=replace(scales, rate=pace, rate_noise=(residual**2 if residual < 1e-5 else residual) * pace),
        own={name: (own, None) for name, own in census.own_scales(unknowns, scales).items()},
        problem=census.problem,
        meshed=mesh,
        frames=outcome.frames,
        maps={name: space.function(one) for name, one in maps.items()},
        tallied=tallied,
        equilibrium=outcome.equilibrium,
        mode=shape if shape is None else Eigenvalue(0.0, 0.0, True, space.function(shape).x.array[: space.broken.size]),
        work=work + (habitat.problem.kernels.work if habitat.problem.kernels else 0),
        step_error=outcome.step_error,
        **outcome.kept,
    )


def _figures(habitat: Habitat, census: Censuses, outcome: _Outcome, unknowns: fem.Function) -> dict[str, Any]:
    """The summary's figures of the population at the end. Warnings about its range are added to the outcome."""
    case, sites, last = habitat.case, habitat.space.sites, outcome.population
    sums = {"birth_rate": sites.numbers(last.births())}
    sums |= {"open_class": sites.numbers(last.number(case.age.max))} if case.age.open else {}
    more = [
        {"balance": sheet, **errors, **{name: float(numbers[index]) for name, numbers in sums.items()}}
        for index, (sheet, errors) in enumerate(zip(outcome.sheets, _errors(habitat, census, last), strict=True))
    ]
    figures = outcome.figures | census.figures(unknowns, more) | {name: float(one.sum()) for name, one in sums.items()}
    figures |= {"totals": {name: float(sites.total(one)) for name, one in last.totals().items()}} if case.totals else {}
    if outcome.ranges:
        period = case.seasons.period if case.seasons else None
        outcome.warnings += outcome.ranges.add_figures(figures, outcome.tables["series"], (), period)
    else:
        add_occupied(figures, census.problem, unknowns)
    return figures


def _for_results(habitat: Habitat) -> Problem:
    """The cohort's problem in the broken elements, which hold the local total. Its survey is that of the newborn."""
    problem = habitat.problem
    problem.scope.set({"a": 1e-6 * habitat.case.age.max})
    return for_results(problem, habitat.space.broken, quadrature=habitat.space.quadrature)


def _cycle(habitat: Habitat, census: Censuses, sparse: Renewal, mode: State) -> _Outcome:
    found = habitat.cycle(sparse, mode)
    outcome = _project(habitat, found.cohorts, census, None, True)
    outcome.figures |= found.figures | {"route": f"shooting, with {outcome.figures['route']}"}
    return replace(outcome, sweeps=outcome.sweeps + found.sweeps, warnings=found.warnings)


def _project(
    habitat: Habitat, cohorts: Cohorts, census: Censuses, checkpoints: Checkpoints | None, settled: bool
) -> _Outcome:
    case, space = habitat.case, habitat.space
    assert case.time

    def local_total(time: float) -> fem.Function:
        return space.function(cohorts.state(time).number())

    ranges = Ranges(census.problem, now := lambda: (cohorts.time, local_total(cohorts.time)), settled)
    between = between_frames(case.time, space.broken.space, now, ranges.need_states)

    def row() -> list[float]:
        now = cohorts.state(cohorts.time)
        sums = space.sites.total(np.array([now.births(), *now.totals().values()]))
        return [
            cohorts.time,
            *census.row(space.function(now.number())),
            *sums.tolist(),
            *ranges.row(),
            *(value for one, value in cohorts.tallied().items() if one.is_figure),
        ]

    headings = ["t", *census.headings, "birth_rate", *(f"totals.{name}" for name in case.totals), *ranges.headings]
    series = Series([*headings, *(one.heading for one in case.tallies if one.is_figure)], row)
    frames = Frames(frame_times(case.time, cohorts.population.lattice.step), space.broken.space, local_total)
    observers: list[Any] = [*ranges.observers, *between, series, frames]
    parts: list[Any] = [CohortsFromMeans(habitat, cohorts), habitat.movement.references, *observers]
    checkpointer = Checkpointer(checkpoints, space.basis.domain, parts)
    march(cohorts, frames.times, [*observers, checkpointer], checkpointer.resume())
    steps, sweeps = cohorts.population.steps, cohorts.stepper.sweeps
    figures: dict[str, Any] = {"time": case.end, "steps": steps, "iterations": sweeps * cohorts.population.is_crowded}
    figures["route"] = f"{counted(steps, 'step')} of {counted(case.age_cells, 'cohort')}"
    step_error = cohorts.stepper.rule.error if cohorts.stepper.rule else 0.0
    last, tables = cohorts.state(case.end), {"series": series.columns()}
    return _Outcome(
        last,
        figures,
        cohorts.balances(),
        frames.saved,
        sweeps,
        tables,
        step_error=step_error,
        ranges=ranges,
        tallied=cohorts.tallied(),
        kept=ranges.kept | {one.name: one.saved for one in between} | {"summed": cohorts.by_site},
    )


def _settle(habitat: Habitat, sparse: Renewal) -> _Outcome:
    found = habitat.equilibrium(population := habitat.population(), sparse)
    flows = flows_at_rest(population, found)
    sheets = [balance_sheet(flows, index) for index in range(population.sites.species)]
    frames = {0.0: habitat.space.function(found.census.number()).x.array}
    outcome = _Outcome(found.census, equilibrium_figures(found), sheets, frames, found.lives, equilibrium=found)
    return replace(outcome, tallied=Tallies(found.census.step.population).at(found.census))


def _profiles(habitat: Habitat, last: step.Census) -> dict[str, dict[str, np.ndarray]]:
    """The table of each species' density by age at the probes, in which a release is spread over its age cell."""
    case = habitat.case
    if not len(probes := np.array(case.output.probes)):
        return {}
    width = case.age.max / case.age_cells
    ages, at_probes = width * (np.arange(case.age_cells) + 0.5), habitat.space.at_points(probes)
    densities = last.densities(ages)
    for path in last.step.released:
        cell = int(path.age / width + last.share + 1e-7)
        densities[cell : cell + 1] += path.number(last.share) / width
    headings = [f"{kind or ''} probe {index + 1}".lstrip() for kind in case.kinds for index in range(len(probes))]
    columns = np.transpose([at_probes(one).ravel() for one in densities])
    return {"profiles": {"age": ages, **dict(zip(headings, columns, strict=True))}}


def _errors(habitat: Habitat, census: Censuses, last: step.Census) -> list[dict[str, Any]]:
    """Each species' L2 distance from any exact solution, over space and age."""
    case, broken = habitat.case, habitat.space.broken
    if not any(one.problem.exact for one in census.each):
        return [{} for _ in census.each]
    functions, nodes = [fem.Function(part.space) for part in broken.parts], np.arange(case.age_cells + 1.0)
    forms = [one.problem.exact and one.squared_error(own) for one, own in zip(census.each, functions, strict=True)]
    cuts, squared = np.union1d(nodes, nodes[:-1] + last.share % 1) * case.age.max / case.age_cells, np.zeros(len(forms))
    for ages, weights in zip(*gauss_on(cuts, 4), strict=True):
        for age, weight, density in zip(ages, weights, last.densities(ages), strict=True):
            habitat.problem.scope.set({"a": age, "t": case.end})
            for own, values in zip(functions, broken.functions(habitat.space.function(density)), strict=True):
                own.x.array[:] = values.x.array
            squared += weight * np.array([fem.assemble_scalar(form) if form else 0.0 for form in forms])
    return [
        {"error_l2": error} if form else {} for form, error in zip(forms, np.sqrt(total(squared)).tolist(), strict=True)
    ]


def _doubts(case: AgeDispersalCase, summary: dict[str, Any]) -> list[str]:
    if (least := summary["min"]) < -1e-2 * (peak := summary["max"]) and not case.exact:
        return [
            f"The local total falls below zero, by {-least / max(peak, -least):.0%} of its peak. "
            "Use smaller cells, or more age.cells."
        ]
    return []
