"""A case with ages and space in, its solution out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.formulas import coordinates
from popfem.problems.accuracy.work import cohort_work
from popfem.problems.age.checks import table_warnings
from popfem.problems.age_dispersal.cohorts import Cohorts, State, open_cohorts
from popfem.problems.age_dispersal.renewal import reproduction
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.census import Census
from popfem.problems.dispersal.meshing import meshed
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.problems.observers import Checkpointer, Frames, Series, frame_times
from popfem.problems.resolution import Resolution
from popfem.problems.solution import begin_summary
from popfem.runtime.errors import counted
from popfem.runtime.parallel import largest, smallest, total, world
from popfem.runtime.progress import Stopwatch
from popfem.solvers.marching import march

_SWEEPS = 30  # through a life: about as many as the growth rate takes


@dataclass
class AgeDispersalSolution(DispersalSolution):
    """``u`` and the frames are the local total. ``maps`` holds the births and the age bands at the end."""

    maps: dict[str, fem.Function] = field(repr=False)


def solve_age_dispersal(
    case: AgeDispersalCase, resolution: Resolution, checkpoints: Checkpoints | None = None, earlier: Any = None
) -> AgeDispersalSolution:
    """Project a case to which this resolution has been applied.

    ``earlier`` is a solution whose mesh may serve. Collective.
    """
    clock = Stopwatch()
    assert resolution.mesh
    with clock.stage("mesh", "Meshing"):
        mesh = meshed(case, resolution.mesh, getattr(earlier, "meshed", earlier), most_halvings=0)
    with clock.stage("all", "Compiling the equations"), open_cohorts(case, mesh) as cohorts:
        problem, basis, census = cohorts.problem, cohorts.problem.basis, Census(cohorts.problem)

        def local_total(time: float) -> fem.Function:
            return basis.function(cohorts.local_total(cohorts.state(time).densities))

        def row() -> list[float]:
            births = basis.total(basis.function(cohorts.state(cohorts.time).births))
            return [cohorts.time, *census.row(local_total(cohorts.time)), births]

        series = Series(["t", *census.headings, "birth_rate"], row)
        frames = Frames(frame_times(case.time, cohorts.width), basis.space, local_total)
        checkpointer = Checkpointer(checkpoints, problem.domain, [cohorts, series, frames])
        with clock.stage("solve", "Ageing and dispersing"):
            march(cohorts, frames.times, [series, frames, checkpointer], checkpointer.resume())
        state, density, factorisations = cohorts.state(case.end), local_total(case.end), cohorts.movement.factorisations
        errors = _errors(cohorts, census, state)
        warnings = [*problem.domain.warnings, *(checkpoints.warnings if checkpoints else ()), *_doubts(cohorts, state)]
        warnings += table_warnings(case)
        with clock.stage("growth rate", "Finding the growth rate"):
            renewal, residual, mode = reproduction(cohorts) if case.output.growth_rate is not False else ({}, 0.0, None)

    def aged(young: float, old: float) -> fem.Function:
        return basis.function(state.densities @ cohorts.counted(young, old, state.time))

    maps = {"births": basis.function(state.births)}
    maps |= {f"ages {low:g} to {high:g}": aged(low, high) for low, high in case.output.age_bands}
    summary = begin_summary(case, basis.count * cohorts.classes, world().size)
    summary |= {"cells": problem.domain.cell_count, "degree": basis.degree, "age_cells": cohorts.cells}
    summary |= {
        "time": case.end,
        "steps": cohorts.steps,
        "factorisations": factorisations,
        "iterations": 0,
    }
    summary |= {
        "route": f"{counted(cohorts.steps, 'step')} of {counted(cohorts.cells, 'cohort')}",
        "birth_rate": series.rows[-1][-1],
    }
    summary |= census.figures(density) | (
        {"open_class": basis.total(aged(case.age.max, np.inf))} if case.age.open else {}
    )
    summary |= (
        errors
        | renewal
        | {"warnings": warnings, "seconds": clock.seconds.pop("all") + clock.seconds["mesh"], "stages": clock.seconds}
    )
    tables = {"series": series.columns()}
    if len(probes := np.array(case.output.probes)):
        by_age = cohorts.by_age(cohorts.at_points(basis.evaluator(probes), state), state.time)
        ages = cohorts.width * (np.arange(cohorts.cells) + 0.5)
        tables["profiles"] = {"age": ages, **dict(zip(census.headings[1:], by_age, strict=True))}
        tables["probes"] = {**coordinates(case.mesh.as_given(probes)), "P": np.array(summary["probes"])}
    density.name, pace = "u", 2 / case.age.max  # that of generations, roughly
    scales = replace(
        census.scales(density), rate=pace, rate_noise=residual**2 * pace if residual < 1e-5 else residual * pace
    )
    carried, movement = cohorts.cells * (cohorts.steps + _SWEEPS * bool(renewal)), cohorts.movement
    counts = (
        round(carried * (0.1 + 0.9 * cohorts.solved_share)),
        movement.passages_made,
        movement.assemblies,
        cohorts.births.assemblies,
    )
    work = cohort_work(basis.count, counts[0], False)
    return AgeDispersalSolution(
        case, density, summary, tables, resolution, scales, problem, mesh, frames.saved, maps, mode=mode, work=work
    )


def _errors(cohorts: Cohorts, census: Census, state: State) -> dict[str, Any]:
    """The distance from any exact solution: over space, and over age by the midpoint rule."""
    if cohorts.problem.exact is None:
        return {}
    function = cohorts.problem.basis.function(0.0)
    form, squared = census.squared_error(function), 0.0
    for cell, density in enumerate(cohorts.by_age(state.densities, state.time).T):
        cohorts.movement.set_clock((cell + 0.5) * cohorts.width, state.time)
        cohorts.problem.basis.function(density, function)
        squared += cohorts.width * fem.assemble_scalar(form)
    return {"error_l2": float(np.sqrt(total(squared)))}


def _doubts(cohorts: Cohorts, state: State) -> list[str]:
    local = cohorts.local_total(state.densities)
    if (least := smallest(local)) < -1e-2 * (peak := largest(local)) and not cohorts.case.exact:
        return [
            f"The local total falls below zero, by {-least / max(peak, -least):.0%} of its peak. "
            "Use smaller cells, or more age.cells."
        ]
    return []
