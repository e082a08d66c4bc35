"""A dispersal case in, its solution out."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from popfem.analyses.accuracy.work import dispersal_work, march_work
from popfem.analyses.periodic import judge_cycle, settled_cycle
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Scales
from popfem.cases.dispersal import DispersalCase
from popfem.problems.model import Request
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.balance import Balance
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.census import Census, Censuses, probe_table
from popfem.problems.spatial.coarse import starts_from_coarse
from popfem.problems.spatial.community import steady_search
from popfem.problems.spatial.cycle import FromState, Shooting, is_fed
from popfem.problems.spatial.floquet import Seasons, floquet_growth
from popfem.problems.spatial.invasion import sparse_growth
from popfem.problems.spatial.lineages import Lineages, add_chances
from popfem.problems.spatial.long_run import SolveRecord, has_inflow
from popfem.problems.spatial.meshing import Meshed, meshed
from popfem.problems.spatial.positivity import Limiters
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.recording import recorded_march, sign_warnings
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.spatial.spread import add_occupied
from popfem.problems.spatial.transient import Dispersal
from popfem.runtime.errors import PopfemError
from popfem.runtime.parallel import largest, total
from popfem.runtime.progress import as_part_of
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.eigenvalues import Eigenvalue
from popfem.solvers.linear import peak
from popfem.solvers.system import System


def solve_dispersal(mesh: Meshed, request: Request[DispersalCase, DispersalSolution]) -> DispersalSolution:
    """The steady state, the settled cycle or the run in time, on this mesh. Collective."""
    case, resolution, near, clock = request.case, request.resolution, request.earlier, request.clock
    is_settled, tolerance, case = not case.time, case.method.goal, case.as_marched()
    with clock.stage("compile", "Compiling and assembling the equations"):
        problem = build(case, mesh.domain)
    with clock.stage("solve", "Solving"):
        rough = None if near else _coarse_solution(case, resolution, problem, mesh)
        near = near or rough
    with clock.stage("compile", "Compiling and assembling the equations"):
        system = problem.system(whole=starts_from_coarse(problem))
    tables: dict[str, dict[str, np.ndarray]] = {}
    extras: dict[str, Any] = {}
    with system, clock.stage("solve", "Solving"):
        fed = case.output.establishment and has_inflow(system)
        seasons = Seasons(problem, system, case.seasons.period, tolerance) if case.seasons else None
        if seasons and is_settled:
            record, balance = _growth_in_time(problem, system, seasons), Balance(problem)
            state = settled_cycle(cycle := Shooting(seasons, record.growth_rate, near), record.growth_rate)
            record.stability, doubts = judge_cycle(cycle, state, record.growth_rate)
            record.warnings += doubts
            evolution: Dispersal = FromState(problem, system, state, cycle.times, balance)
            figures, frames, tables["series"], extras = recorded_march(evolution, balance, record, None, None)
            record.route, extras["step_error"] = f"shooting, with {record.route}", cycle.step_error
            figures |= record.stability
        elif case.time and resolution.steps:
            balance, plan = Balance(problem), resolution.steps
            evolution = Dispersal(problem, system, balance, times=plan.times, slack=plan.slack)
            record = _growth_in_time(problem, system, seasons)
            figures, frames, tables["series"], extras = recorded_march(
                evolution, balance, record, request.checkpoints, case.rhythm
            )
            rule = evolution.rule
            extras |= {
                "turns": np.union1d(rule.jumps, evolution.turns),
                "landmarks": np.union1d([*rule.jumps, *rule.landmarks], case.time.save or []),
                "has_slack": rule.slack > 1,
                "follows_rates": bool(resolution.steps.times) or evolution.follows_rates(),
            }
        else:
            record, figures = _steady(problem, system, near)
            frames, extras = {0.0: system.function.x.array.copy()}, {"is_neutral": record.is_neutral}

    basis, domain = problem.basis, mesh.domain
    summary: dict[str, Any] = {"unknowns": basis.count, "cells": domain.cell_count, "degree": basis.degree}
    summary |= {"halvings": domain.halvings, "layer": domain.layer.treatment, "layer_at": list(domain.layer.edges)}
    summary["stabilised_cells"] = int(total(np.count_nonzero(problem.upwinding.tau_drift.any(axis=1))))
    summary |= {"route": record.route, "iterations": record.iterations, **figures}
    summary["warnings"] = [*domain.warnings, *record.warnings]
    surveys = [part.survey(system.state) for part in problem.parts]
    summary["warnings"] += [one for survey in surveys for one in survey.warnings()]
    summary |= {"linear_solver": system.solver.method, "linear_iterations": system.solver.iterations}
    if system.solver.fell_back:
        summary["warnings"].append(
            "Multigrid did not converge, so LU took over. The answer is as good, but took longer."
        )
    if case.output.establishment:
        find = partial(
            Lineages.find,
            tolerance=tolerance,
            period=seasons.period if seasons else None,
            in_run=not is_settled,
            growth_rate=record.growth_rate,
        )
        if found := add_chances(problem, summary, next(iter(frames.values()))[: basis.size], fed, find):
            extras |= {"coverages": found.coverages(), "duals": [(found.chances.x.array,) * 2]}
    tables |= probe_table(case, summary, "u")
    scales = replace(Census(problem).scales(system.function), rate=max(one.transport_rate for one in surveys))
    extras |= {"own": _of_species(problem, system, record, scales), "residents": record.residents}
    if record.growth_rate is not None and case.output.growth_rate is not False:
        summary |= {"growth_rate": record.growth_rate, "persists": record.growth_rate > 0}
        sparse = problem.surveys()
        growth = max(largest(one.fastest) for one in sparse) if record.fastest is None else record.fastest
        scales = replace(
            scales,
            rate=max(growth, *(one.transport_rate for one in sparse)),
            rate_noise=record.growth_rate_noise,
            can_grow=growth > 0,
        )
    density = basis.density(system.function)
    steps = summary.get("steps", 0) + (seasons.steps if seasons else 0)
    size = basis.count, domain.dimension, basis.degree, steps, record.iterations
    extras["work"] = dispersal_work(*size) if is_settled or seasons else march_work(*size, bool(case.raster))
    extras["work"] *= 1 + (domain.cell_map.order > 2)  # the maps of curved cells cost as much as the elements
    extras["work"] *= (1 + len(problem.parts)) / 2  # a row of a matrix may have entries for every species
    extras["work"] *= 1 + case.output.establishment
    extras["work"] += problem.kernels.work if problem.kernels else 0
    return DispersalSolution(
        case=case,
        u=density,
        summary=summary,
        tables=tables,
        resolution=resolution,
        scales=scales,
        problem=problem,
        meshed=mesh,
        frames=frames,
        mode=record.mode,
        coarse=rough,
        is_bistable=record.is_bistable and not case.time,
        **extras,
    )


def _coarse_solution(case: DispersalCase, at: Resolution, problem: Problem, mesh: Meshed) -> DispersalSolution | None:
    """The steady state at the resolution that a large mesh's error is estimated from, which is also a good start.

    That is on the grid halved once, or else on the grid itself; or one degree lower, where the mesh was made whole.
    """
    if not (starts_from_coarse(problem) and case.output.error):
        return None
    assert at.mesh
    if halvings := problem.domain.halvings:
        lower = replace(at, mesh=replace(at.mesh, coarsened=at.mesh.coarsened + max(halvings - 1, 1)))
    else:
        lower = replace(at, degree=at.degree - 1)
    with suppress(PopfemError), as_part_of("Solving coarsely first"):
        assert lower.mesh
        coarse = at_resolution(case, lower)
        return solve_dispersal(meshed(coarse, lower.mesh, mesh.finest), Request(coarse, lower))
    return None


def _of_species(
    problem: Problem, system: System, record: SolveRecord, whole: Scales
) -> dict[str, tuple[Scales, Eigenvalue | None]]:
    """Each named species' scales, and the mode of its invasion rate."""
    found = {}
    for part, scales in zip(
        problem.species, Censuses(problem).own_scales(system.function, whole).values(), strict=True
    ):
        rate = record.invasions.get(part.name)
        if rate:
            there = part.survey(np.where((others := record.residents[part.name]) == 0, SPARSE, others))
            pace = max(peak(there.reaction_rate), there.transport_rate, abs(rate.value))
            scales = replace(scales, rate=pace, rate_noise=rate.noise, can_grow=largest(there.reaction_rate) > 0)
        found[part.name] = scales, rate
    return found


def _steady(problem: Problem, system: System, earlier: DispersalSolution | None) -> tuple[SolveRecord, dict[str, Any]]:
    record, balance, census = steady_search(problem, system, earlier).run(), Balance(problem), Censuses(problem)
    sheets = balance.sheets(flows := balance.flows(system.full_residual()), [None] * len(problem.parts))
    moved = Limiters(problem)(system.function) if problem.method.positive else 0.0
    system.release()  # measuring takes memory too
    more = [own | {"balance": sheet} for own, sheet in zip(census.errors(system.function), sheets, strict=True)]
    figures = census.figures(system.function, more) | (
        record.stability if problem.species or problem.scope.nearby else {}
    )
    balance.add_tallies(figures, flows)
    add_occupied(figures, problem, system.function)
    for name, rate in record.invasions.items() if problem.species else ():
        figures["species"][name]["invasion_rate"] = rate and rate.value
    extremes = [[(own["min"], own["max"]) for own in figures.get("species", {"u": figures}).values()]]
    record.warnings += sign_warnings(problem, extremes, moved)
    return record, figures


def _growth_in_time(problem: Problem, system: System, seasons: Seasons | None) -> SolveRecord:
    """The record on the growth rate of a problem that has a time. By default, only if it tells the long run."""
    record, wanted, varies = SolveRecord(), problem.output.growth_rate, problem.uses("t") or bool(problem.varying)
    if seasons and (varies or problem.events):
        if wanted or (wanted is None and not is_fed(seasons)):
            floquet_growth(seasons, record)
    elif wanted or (wanted is None and not (problem.uses("t") or problem.events or has_inflow(system))):
        sparse_growth(problem, system, record)
    return record
