"""A dispersal case in, its solution out."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from popfem.cases.base import TOLERANCE
from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import coordinates
from popfem.meshes.landscape import MAX_HALVINGS
from popfem.problems.accuracy.work import dispersal_work
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.balance import Balance, RunningBalance, summed
from popfem.problems.dispersal.builder import build
from popfem.problems.dispersal.census import Census
from popfem.problems.dispersal.coarse import starts_from_coarse
from popfem.problems.dispersal.community import CommunitySearch
from popfem.problems.dispersal.cycle import CycleSearch, FromState, is_fed
from popfem.problems.dispersal.floquet import Seasons, floquet_growth
from popfem.problems.dispersal.invasion import growth_of_all
from popfem.problems.dispersal.meshing import Meshed, meshed
from popfem.problems.dispersal.positivity import Limiters
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.solution import DispersalSolution
from popfem.problems.dispersal.stability import Findings, has_inflow, invasion
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.dispersal.transient import Dispersal
from popfem.problems.observers import Checkpointer, Frames, Series, frame_times
from popfem.problems.repetition import judge_repetition
from popfem.problems.resolution import Resolution
from popfem.problems.scope import SPARSE
from popfem.problems.solution import Scales, begin_summary
from popfem.problems.spread import Ranges, add_occupied
from popfem.runtime.errors import PopfemError, counted
from popfem.runtime.parallel import from_root, largest, total, world
from popfem.runtime.progress import Stopwatch, as_part_of
from popfem.solvers.linear import peak
from popfem.solvers.marching import march
from popfem.solvers.system import FAINT, System


def solve_dispersal(
    case: DispersalCase, resolution: Resolution, checkpoints: Checkpoints | None = None, earlier: Any = None
) -> DispersalSolution:
    """Solve a case to which this resolution has been applied.

    ``earlier`` is a solution or a mesh to start from. Collective.
    """
    clock, is_settled, tolerance = Stopwatch(), not case.time, case.method.tolerance or TOLERANCE
    case = case.as_marched()
    assert resolution.mesh
    with clock.stage("mesh", "Meshing"):
        most_halvings = checkpoints.most_halvings() if checkpoints else MAX_HALVINGS
        mesh = meshed(case, resolution.mesh, getattr(earlier, "meshed", earlier), most_halvings)
        changing, doubts = repetition_on(case, mesh)
    with clock.stage("compile", "Compiling and assembling the equations"):
        problem = build(case, mesh.domain)
    near = earlier if isinstance(earlier, DispersalSolution) else None
    with clock.stage("solve", "Solving"):
        forerunner = None if near else _forerunner(case, resolution, problem, mesh)
        near = near or forerunner
    with clock.stage("compile", "Compiling and assembling the equations"):
        system = problem.system(whole=starts_from_coarse(problem))
    tables: dict[str, dict[str, np.ndarray]] = {}
    extras: dict[str, Any] = {}
    with system, clock.stage("solve", "Solving"):
        seasons = Seasons(problem, system, case.seasons.period, tolerance) if case.seasons else None
        if seasons and is_settled:
            findings, balance = _sparse_growth(problem, system, seasons), Balance(problem)
            (cycle := CycleSearch(seasons, findings, near)).run()
            evolution: Dispersal = FromState(problem, system, cycle.state, cycle.times, balance)
            figures, frames, tables["series"], _ = _in_time(evolution, balance, findings, None, None)
            findings.route, extras = f"shooting, with {findings.route}", {"step_error": cycle.step_error}
            figures |= findings.stability
        elif case.time and resolution.steps:
            evolution = Dispersal(problem, system, balance := Balance(problem), times=resolution.steps.times)
            findings = _sparse_growth(problem, system, seasons)
            period = seasons.period if seasons else None
            figures, frames, tables["series"], arrivals = _in_time(evolution, balance, findings, checkpoints, period)
            rule = evolution.rule
            extras = {
                "arrivals": arrivals,
                "landmarks": np.union1d([*rule.jumps, *rule.landmarks], case.time.save or []),
                "follows_rates": bool(resolution.steps.times) or evolution.follows_rates(),
            }
        else:
            findings, figures = _steady(problem, system, near)
            frames, extras = {0.0: system.function.x.array.copy()}, {"is_neutral": findings.is_neutral}

    basis, domain = problem.basis, mesh.domain
    summary = begin_summary(case, basis.count, world().size)
    summary |= {"cells": domain.cell_count, "degree": basis.degree}
    summary |= {"halvings": domain.halvings, "layer": domain.layer.treatment, "layer_at": list(domain.layer.edges)}
    summary["stabilised_cells"] = int(total(np.count_nonzero(problem.upwinding.tau_drift.any(axis=1))))
    summary |= {"route": findings.route, "iterations": findings.iterations, **figures, **changing}
    summary["warnings"] = [*domain.warnings, *doubts, *findings.warnings]
    summary["warnings"] += [one for part in problem.parts for one in part.survey(system.state).warnings()]
    summary |= {"linear_solver": system.solver.method, "linear_iterations": system.solver.iterations}
    if system.solver.fell_back:
        summary["warnings"].append(
            "Multigrid did not converge, so LU took over. The answer is as good, but took longer."
        )
    if case.output.probes:
        tables["probes"] = {**coordinates(case.mesh.as_given(case.output.probes)), "u": np.array(summary["probes"])}
        tables["probes"] |= {name: np.array(own["probes"]) for name, own in summary.get("species", {}).items()}
    scales = Census(problem).scales(system.function)
    extras |= {
        "own": _of_species(problem, system, findings, scales),
        "residents": findings.residents,
        "forerunner": forerunner,
    }
    if findings.growth_rate is not None and case.output.growth_rate is not False:
        summary |= {"growth_rate": findings.growth_rate, "persists": findings.growth_rate > 0}
        sparse = problem.surveys()
        growth = max(largest(one.fastest) for one in sparse) if findings.fastest is None else findings.fastest
        scales = replace(
            scales,
            rate=max(growth, *(one.pace for one in sparse)),
            rate_noise=findings.growth_rate_noise,
            can_grow=growth > 0,
        )
    density = basis.density(system.function)
    summary |= {"seconds": sum(clock.seconds.values()), "stages": clock.seconds}
    steps = summary.get("steps", 0) + (seasons.steps if seasons else 0)
    extras["work"] = dispersal_work(basis.count, domain.dimension, basis.degree, steps, findings.iterations)
    extras["work"] *= 1 + (domain.cell_map.order > 2)  # the maps of curved cells cost as much as the elements
    extras["work"] *= len(problem.parts)  # each row of a matrix has entries for every species
    return DispersalSolution(
        case, density, summary, tables, resolution, scales, problem, mesh, frames, mode=findings.mode, **extras
    )


def _forerunner(case: DispersalCase, at: Resolution, problem: Problem, mesh: Meshed) -> DispersalSolution | None:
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
        return solve_dispersal(lower.applied(case), lower, earlier=mesh.finest)
    return None


def _of_species(
    problem: Problem, system: System, findings: Findings, whole: Scales
) -> dict[str, tuple[Scales, np.ndarray | None]]:
    """Each named species' scales, and the mode of its invasion rate."""
    found = {}
    for part, function in zip(problem.species, problem.basis.functions(system.function), strict=False):
        scales, rate = replace(Census(part).scales(function), company=whole.mass), findings.invasions.get(part.name)
        if rate:
            there = part.survey(np.where((others := findings.residents[part.name]) == 0, SPARSE, others))
            pace = max(peak(there.slope), there.pace, abs(rate.value))
            scales = replace(scales, rate=pace, rate_noise=rate.noise, can_grow=largest(there.slope) > 0)
        found[part.name] = scales, rate.mode if rate else None
    return found


def _figures(problem: Problem, function: fem.Function, sheets: list[dict[str, Any]]) -> dict[str, Any]:
    """The summary's figures of a state, given each species' balance sheet."""
    each: dict[str, dict[str, Any]] = {}
    for part, own, sheet in zip(problem.parts, problem.basis.functions(function), sheets, strict=True):
        census = Census(part)
        each[part.name] = census.figures(own) | census.errors(own) | {"balance": sheet}
    if not problem.species:
        return each["u"]
    figures = Census(problem).figures(function)
    if known := [own for own in each.values() if "error_l2" in own]:
        figures["error_l2"] = float(np.linalg.norm([own["error_l2"] for own in known]))
        figures["error_max"] = max(own["error_max"] for own in known)
    return figures | {"balance": summed(sheets), "species": each}


def _steady(problem: Problem, system: System, earlier: DispersalSolution | None) -> tuple[Findings, dict[str, Any]]:
    findings, balance = (
        (CommunitySearch if problem.species else SteadySearch)(problem, system, earlier).run(),
        Balance(problem),
    )
    sheets = balance.sheets(balance.flows(system.imbalance()), [None] * len(problem.parts))
    moved = Limiters(problem)(system.function) if problem.method.positive else 0.0
    system.release()  # measuring takes memory too
    figures = _figures(problem, system.function, sheets) | findings.stability
    add_occupied(figures, problem, system.function)
    for name, rate in findings.invasions.items():
        figures["species"][name]["invasion_rate"] = rate and rate.value
    extremes = [[(own["min"], own["max"])] for own in figures.get("species", {"u": figures}).values()]
    findings.warnings += _about_sign(problem, extremes, moved)
    return findings, figures


def repetition_on(case: DispersalCase, mesh: Meshed) -> tuple[dict[str, Any], list[str]]:
    """The summary's keys on how the rates change in time, and warnings. Collective."""
    if not case.time:
        return {}, []
    return from_root(lambda: judge_repetition(case, mesh.landscape.grid.nodes.mean(axis=1) if mesh.landscape else None))


def _sparse_growth(problem: Problem, system: System, seasons: Seasons | None) -> Findings:
    """The findings on the growth rate of a problem that has a time. By default, only if it tells the long run."""
    findings, wanted, varies = Findings(), problem.output.growth_rate, problem.uses("t") or bool(problem.varying)
    if seasons and varies:
        if wanted or (wanted is None and not is_fed(seasons)):
            floquet_growth(seasons, findings)
    elif wanted or (wanted is None and not problem.uses("t") and not has_inflow(system)):
        (growth_of_all if problem.species else invasion)(problem, system, findings)
    return findings


def _in_time(
    evolution: Dispersal, balance: Balance, findings: Findings, checkpoints: Checkpoints | None, period: float | None
) -> tuple[dict[str, Any], dict[float, np.ndarray], dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The summary's figures, the unknowns at each saved time, the time series, and the maps of arrival.

    It adds to the findings. ``period`` is that of the seasons.
    """
    problem, system, function = evolution.problem, evolution.system, evolution.system.function
    census, each = Census(problem), [Census(part) for part in problem.parts]
    assert problem.time
    gained, is_cycle = RunningBalance(balance, evolution), isinstance(evolution, FromState)
    ranges = Ranges(problem, lambda: (evolution.time, function), settled=is_cycle)

    def row() -> list[float]:
        rows = [one.row(own) for one, own in zip(each, problem.basis.functions(function), strict=True)]
        of_species = np.ravel(rows).tolist() if problem.species else []
        return [evolution.time, *np.sum(rows, axis=0).tolist(), *of_species, *ranges.row(), *gained.flows]

    named = [f"{part.name} {heading}" for part in problem.species for heading in census.headings]
    series = Series(["t", *census.headings, *named, *ranges.headings, *balance.names], row)
    step = None if is_cycle else evolution.rule.step  # a cycle's steps end at the usual saved times
    frames = Frames(frame_times(problem.time, step), problem.basis.space, evolution.state)
    checkpointer = Checkpointer(checkpoints, problem.domain, [evolution, gained, *ranges.observers, series, frames])
    march(evolution, frames.times, [gained, *ranges.observers, series, frames, checkpointer], checkpointer.resume())
    evolution.set_time(problem.time.end)

    at, columns = evolution.position, series.columns()
    moved = evolution.moved / max(at.steps, 1) ** 0.5
    if problem.method.positive:
        moved = max(moved, _limit_frames(problem, frames.saved))
    figures: dict[str, Any] = {"time": problem.time.end, "steps": at.steps, "factorisations": system.factorisations}
    totals = [columns[f"{part.name} total" if problem.species else "total"] for part in problem.parts]
    figures |= _figures(problem, function, balance.sheets(gained.flows, [float(one[-1] - one[0]) for one in totals]))
    findings.warnings += ranges.add_figures(figures, columns, evolution.rule.jumps, period)
    kind = "fixed step" if evolution.rule.step else "adaptive step"
    findings.route = f"{counted(at.steps, kind)} of {evolution.stepper.scheme.name}"
    findings.iterations = evolution.stepper.iterations
    findings.warnings += [*(checkpoints.warnings if checkpoints else ()), *evolution.warnings]
    extremes: list[list[tuple[float, float]]] = [[] for _ in each]
    for frame in list(frames.saved.values())[1:]:
        later = problem.basis.functions(problem.basis.function(frame[: system.size]))
        for found, one, own in zip(extremes, each, later, strict=True):
            found.append(one.extremes(own))
    findings.warnings += _about_sign(problem, extremes, moved)
    if not (is_cycle or columns["total"].any()) and not any(part.start for part in problem.parts):
        findings.warnings.append(
            "Nobody is there at the start, and nobody arrives. Add [initial], a release or a source."
        )
    if at.halved:
        findings.warnings.append(
            f"The step was too long to solve, and was halved {counted(at.halved, 'time')}. Use a shorter one."
        )
    return figures, frames.saved, columns, ranges.arrivals


def _limit_frames(problem: Problem, frames: dict[float, np.ndarray]) -> float:
    """Limit every saved state, and return the share of the population that this moves in the last.

    The problem's unknowns are left at that last one.
    """
    limiter, function = Limiters(problem), problem.equation.unknowns
    for frame in frames.values():
        function.x.array[:] = frame
        moved = limiter(function)
        frame[:] = function.x.array
    return moved


def _about_sign(problem: Problem, extremes: list[list[tuple[float, float]]], moved: float) -> list[str]:
    """A warning if a density fell below zero, or the limiter moved this share of a population.

    ``extremes`` has, for each species, its least and its greatest density at each saved time.
    """
    least, greatest = np.moveaxis(np.array(extremes), -1, 0)
    peaks = np.maximum(greatest, -least)
    shares = (-least / np.maximum(peaks, np.maximum(FAINT * peaks.max(axis=0), 1e-300))).max(axis=1)
    undershoot, part = shares.max(), problem.parts[int(shares.argmax())]
    cause = "Either more is removed than is there, or the mesh is too coarse"
    if (theta := getattr(problem.time, "theta", None)) is not None and theta < 1:
        cause += ", or the θ-method rings after a rough start (leave theta out)"
    if moved > 1e-2:
        return [f"To keep u from falling below zero, {moved:.0%} of the population was moved. {cause}."]
    # Where the true density cannot be negative, a slight undershoot is an error like any other, and is estimated.
    notable = 1e-2 if problem.rates.restoring else 1e-3
    if undershoot > notable and not (part.exact and undershoot > 0.2):  # an exact solution may change sign by design
        whose = f" of {part.name}" * bool(problem.species)
        return [
            f"The density{whose} falls below zero, by {undershoot:.2%} of its peak. {cause}. "
            "method.positive = true prevents it."
        ]
    return []
