"""A dispersal case in, its solution out."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import coordinates
from popfem.meshes.landscape import MAX_HALVINGS
from popfem.problems.accuracy.work import dispersal_work
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.balance import Balance, RunningBalance
from popfem.problems.dispersal.builder import build
from popfem.problems.dispersal.census import Census
from popfem.problems.dispersal.coarse import starts_from_coarse
from popfem.problems.dispersal.meshing import meshed
from popfem.problems.dispersal.positivity import Limiter
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.problems.dispersal.stability import Findings, has_inflow, invasion
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.dispersal.transient import Dispersal
from popfem.problems.observers import Checkpointer, Frames, Series, frame_times
from popfem.problems.resolution import Resolution
from popfem.problems.solution import begin_summary
from popfem.runtime.errors import counted
from popfem.runtime.parallel import largest, total, world
from popfem.runtime.progress import Stopwatch
from popfem.solvers.marching import march
from popfem.solvers.system import System


def solve_dispersal(
    case: DispersalCase, resolution: Resolution, checkpoints: Checkpoints | None = None, earlier: Any = None
) -> DispersalSolution:
    """Solve a case to which this resolution has been applied.

    ``earlier`` is a solution or a mesh to start from. Collective.
    """
    clock = Stopwatch()
    assert resolution.mesh
    with clock.stage("mesh", "Meshing"):
        most_halvings = checkpoints.most_halvings() if checkpoints else MAX_HALVINGS
        mesh = meshed(case, resolution.mesh, getattr(earlier, "meshed", earlier), most_halvings)
    with clock.stage("compile", "Compiling and assembling the equations"):
        problem = build(case, mesh.domain)
        system = problem.system(whole=starts_from_coarse(problem))
    tables: dict[str, dict[str, np.ndarray]] = {}
    extras: dict[str, Any] = {}
    with system, clock.stage("solve", "Solving"):
        if case.time and resolution.steps:
            evolution = Dispersal(problem, system, balance := Balance(problem), times=resolution.steps.times)
            findings, figures, frames, tables["series"] = _in_time(evolution, balance, checkpoints)
            rule = evolution.rule
            extras = {
                "landmarks": np.union1d([*rule.jumps, *rule.landmarks], case.time.save or []),
                "follows_rates": bool(resolution.steps.times) or evolution.follows_rates(),
            }
        else:
            findings, figures = _steady(problem, system, earlier if isinstance(earlier, DispersalSolution) else None)
            frames = {0.0: system.function.x.array.copy()}

    basis, domain, survey = problem.basis, mesh.domain, problem.survey(system.state)
    summary = begin_summary(case, basis.count, world().size)
    summary |= {"cells": domain.cell_count, "degree": basis.degree}
    summary |= {"halvings": domain.halvings, "layer": domain.layer.treatment, "layer_at": list(domain.layer.edges)}
    summary["stabilised_cells"] = int(total(np.count_nonzero(problem.upwinding.tau_drift.any(axis=1))))
    summary |= {"route": findings.route, "iterations": findings.iterations, **figures}
    summary["warnings"] = [*domain.warnings, *findings.warnings, *survey.warnings()]
    summary |= {"linear_solver": system.solver.method, "linear_iterations": system.solver.iterations}
    if system.solver.fell_back:
        summary["warnings"].append(
            "Multigrid did not converge, so LU took over. The answer is as good, but took longer."
        )
    if case.output.probes:
        tables["probes"] = {**coordinates(case.mesh.as_given(case.output.probes)), "u": np.array(summary["probes"])}
    scales = Census(problem).scales(system.function)
    if findings.growth_rate is not None and case.output.growth_rate is not False:
        summary |= {"growth_rate": findings.growth_rate, "persists": findings.growth_rate > 0}
        sparse = problem.survey()
        growth = largest(sparse.slope)
        scales = replace(
            scales, rate=max(growth, sparse.pace), rate_noise=findings.growth_rate_noise, can_grow=growth > 0
        )
    density = basis.function(system.state * basis.weight_at_nodes[: basis.size], fem.Function(basis.space, name="u"))
    summary |= {"seconds": sum(clock.seconds.values()), "stages": clock.seconds}
    extras["work"] = dispersal_work(
        basis.count, domain.dimension, basis.degree, summary.get("steps", 0), findings.iterations
    )
    extras["work"] *= 1 + (domain.cell_map.order > 2)  # the maps of curved cells cost as much as the elements
    return DispersalSolution(
        case, density, summary, tables, resolution, scales, problem, mesh, frames, mode=findings.mode, **extras
    )


def _steady(problem: Problem, system: System, earlier: DispersalSolution | None) -> tuple[Findings, dict[str, Any]]:
    findings, balance, census = SteadySearch(problem, system, earlier).run(), Balance(problem), Census(problem)
    sheet = balance.sheet(balance.flows(system.imbalance()))
    moved = Limiter(problem.basis, problem.edges.unknowns)(system.function) if problem.method.positive else 0.0
    system.release()  # measuring takes memory too
    figures: dict[str, Any] = census.figures(system.function) | census.errors(system.function) | {"balance": sheet}
    undershoot = _undershoot(figures["min"], figures["max"])
    findings.warnings += _about_sign(problem, undershoot, moved / max(figures["total"], moved, 1e-300))
    return findings, figures


def _in_time(
    evolution: Dispersal, balance: Balance, checkpoints: Checkpoints | None
) -> tuple[Findings, dict[str, Any], dict[float, np.ndarray], dict[str, np.ndarray]]:
    """The findings, the summary's figures, the unknowns at each saved time, and the time series."""
    problem, system = evolution.problem, evolution.system
    findings, wanted, function = Findings(), problem.output.growth_rate, system.function
    if wanted or (wanted is None and not problem.uses("t") and not has_inflow(system)):
        invasion(problem, system, findings)
    census = Census(problem)
    assert problem.time
    gained = RunningBalance(balance, evolution)
    series = Series(
        ["t", *census.headings, *balance.names], lambda: [evolution.time, *census.row(function), *gained.flows]
    )
    frames = Frames(frame_times(problem.time, evolution.rule.step), problem.basis.space, evolution.state)
    checkpointer = Checkpointer(checkpoints, problem.domain, [evolution, gained, series, frames])
    march(evolution, frames.times, [gained, series, frames, checkpointer], checkpointer.resume())
    evolution.set_time(problem.time.end)

    at, columns = evolution.position, series.columns()
    moved = evolution.moved / max(at.steps, 1) ** 0.5
    if problem.method.positive:
        moved = max(moved, _limit_frames(problem, frames.saved))
    figures: dict[str, Any] = {"time": problem.time.end, "steps": at.steps, "factorisations": system.factorisations}
    figures |= census.figures(function) | census.errors(function)
    figures["balance"] = balance.sheet(gained.flows, float(columns["total"][-1] - columns["total"][0]))
    kind = "fixed step" if evolution.rule.step else "adaptive step"
    findings.route = f"{counted(at.steps, kind)} of {evolution.stepper.scheme.name}"
    findings.iterations = evolution.stepper.iterations
    findings.warnings += [*(checkpoints.warnings if checkpoints else ()), *evolution.warnings]
    later = (problem.basis.function(frame[: system.size]) for frame in list(frames.saved.values())[1:])
    undershoot = max(_undershoot(*census.extremes(frame)) for frame in later)
    findings.warnings += _about_sign(problem, undershoot, moved)
    if not columns["total"].any() and not problem.start:
        findings.warnings.append(
            "Nobody is there at the start, and nobody arrives. Add [initial], a release or a source."
        )
    if at.halved:
        findings.warnings.append(
            f"The step was too long to solve, and was halved {counted(at.halved, 'time')}. Use a shorter one."
        )
    return findings, figures, frames.saved, columns


def _limit_frames(problem: Problem, frames: dict[float, np.ndarray]) -> float:
    """Limit every saved state, and return the share of the population that this moves in the last.

    The problem's unknowns are left at that last one.
    """
    limiter, function = Limiter(problem.basis, problem.edges.unknowns), problem.equation.unknowns
    for frame in frames.values():
        function.x.array[:] = frame
        moved = limiter(function)
        frame[:] = function.x.array
    return moved / max(problem.basis.total(function), moved, 1e-300)


def _undershoot(least: float, greatest: float) -> float:
    """How far a density falls below zero, as a fraction of its peak."""
    return -least / max(greatest, -least, 1e-300)


def _about_sign(problem: Problem, undershoot: float, moved: float) -> list[str]:
    """A warning if the density fell below zero by this share of its peak, or the limiter moved this share of all."""
    cause = "Either more is removed than is there, or the mesh is too coarse"
    if (theta := getattr(problem.time, "theta", None)) is not None and theta < 1:
        cause += ", or the θ-method rings after a rough start (leave theta out)"
    if moved > 1e-2:
        return [f"To keep u from falling below zero, {moved:.0%} of the population was moved. {cause}."]
    # Where the true density cannot be negative, a slight undershoot is an error like any other, and is estimated.
    notable = 1e-2 if problem.rates.restoring else 1e-3
    if undershoot > notable and not (problem.exact and undershoot > 0.2):  # an exact solution may change sign by design
        return [
            f"The density falls below zero, by {undershoot:.2%} of its peak. {cause}. "
            "method.positive = true prevents it."
        ]
    return []
