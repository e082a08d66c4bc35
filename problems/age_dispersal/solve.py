"""A case with ages and space in, its solution out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.formulas import coordinates
from popfem.problems.age_dispersal.cohorts import Cohorts, State, open_cohorts
from popfem.problems.age_dispersal.history import Run
from popfem.problems.age_dispersal.movement import as_function
from popfem.problems.age_dispersal.renewal import reproduction
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.ledger import Ledger
from popfem.problems.dispersal.roughness import roughness_warnings
from popfem.problems.dispersal.solve import DispersalSolution
from popfem.problems.solution import begin_summary
from popfem.runtime.parallel import largest, smallest, total, world
from popfem.runtime.progress import Stopwatch


@dataclass
class AgeDispersalSolution(DispersalSolution):
    """``u`` and the frames are the local total. ``maps`` holds the births and the age bands at the end."""

    maps: dict[str, fem.Function] = field(repr=False)


def solve_age_dispersal(
    case: AgeDispersalCase, refinements: int = 0, checkpoints: Checkpoints | None = None
) -> AgeDispersalSolution:
    """Project a case to its end, with its cells in age and space halved ``refinements`` times. Collective."""
    clock = Stopwatch()
    with clock.stage("all", "Meshing and compiling"), open_cohorts(case, refinements) as cohorts:
        model, warnings = cohorts.model, list(cohorts.model.domain.warnings)
        ledger = Ledger(model)
        with clock.stage("solve", "Ageing and dispersing"):
            run = Run(cohorts, ledger, checkpoints)
            state = run.finish()
        errors, factorisations = _errors(cohorts, state), cohorts.movement.factorisations
        warnings += [*(checkpoints.warnings if checkpoints else ()), *_doubts(cohorts, state)]
        warnings += roughness_warnings(model, case.parameters)
        with clock.stage("growth rate", "Finding the growth rate"):
            renewal = reproduction(cohorts, warnings) if case.output.growth_rate is not False else {}

    domain = model.domain
    probes, tables = np.array(case.output.probes), {}
    if len(probes):
        gauge = model.basis.gauge(probes)
        at_probes = np.transpose([gauge(cohorts.function(column)) for column in state.densities.T])
        tables["profiles"] = {"age": cohorts.step * (np.arange(cohorts.cells) + 0.5)} | {
            f"probe {i}": row for i, row in enumerate(cohorts.by_age(at_probes, state.time), start=1)
        }
    maps = {"births": cohorts.function(state.births)}
    for low, high in case.output.age_bands:
        maps[f"ages {low:g} to {high:g}"] = cohorts.function(state.densities @ cohorts.counted(low, high, state.time))
    oldest = (
        {"open_class": run.count(state.densities @ cohorts.counted(case.age.max, np.inf, state.time))}
        if case.age.open
        else {}
    )
    as_function(model, cohorts.local_total(state.densities), model.unknowns)

    summary = begin_summary(case, model.space.dofmap.index_map.size_global * cohorts.classes, world().size)
    summary |= {"cells": domain.cell_count, "degree": case.method.degree}
    summary |= {"age_cells": cohorts.cells, "time": case.end, "steps": run.steps, "factorisations": factorisations}
    summary |= {
        "route": f"{run.steps:,} steps of {cohorts.cells} cohorts",
        "iterations": 0,
        "birth_rate": run.rows[-1][-1],
    }
    summary |= ledger.figures(errors=False) | oldest | errors | renewal | {"warnings": warnings}
    summary |= {"seconds": clock.seconds.pop("all"), "stages": clock.seconds}
    names = ["t", "total", *(f"probe {index + 1}" for index in range(len(probes))), "birth_rate"]
    tables["series"] = dict(zip(names, np.array(run.rows).T, strict=True))
    if len(probes):
        tables["probes"] = {**coordinates(case.mesh.as_given(probes)), "P": np.array(summary["probes"])}
    frames, hurried = dict(zip(run.times, run.frames, strict=True)), cohorts.is_hurried(max(map(largest, run.frames)))
    return AgeDispersalSolution(case, model.unknowns, summary, tables, model.basis, frames, maps, in_doubt=hurried)


def _errors(cohorts: Cohorts, state: State) -> dict[str, Any]:
    """Over space, and over age by the midpoint rule."""
    model = cohorts.model
    if model.exact is None:
        return {}
    form, squared = model.squared_error(), 0.0
    for cell, density in enumerate(cohorts.by_age(state.densities, state.time).T):
        cohorts.movement.set_clock((cell + 0.5) * cohorts.step, state.time)
        as_function(model, density, model.unknowns)
        squared += cohorts.step * fem.assemble_scalar(form)
    return {"error_l2": float(np.sqrt(total(squared)))}


def _doubts(cohorts: Cohorts, state: State) -> list[str]:
    found, local = [], cohorts.local_total(state.densities)
    if (peclet := largest(cohorts.movement.peclet)) > 1:
        found.append(
            "The mesh does not resolve the drift at some ages (Péclet number up to "
            f"{peclet:.3g}), so it was stabilised "
            "by SUPG. Thin layers are smeared. Use smaller cells."
        )
    if smallest(local) < -1e-2 * largest(local) and not cohorts.case.exact:
        found.append(
            f"The local total falls below zero, to {smallest(local):.3g}. Use smaller cells, or more age.cells."
        )
    if cohorts.births.mean_fertility(np.array([0, cohorts.step]), state.time)[0] * cohorts.step > 0.7:
        found.append("The newborn reproduce too fast for this step, so the answer is rough. Use more age.cells.")
    return found
