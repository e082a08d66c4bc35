"""A dispersal case in, its solution out."""

import itertools
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import coordinates
from popfem.meshes.adapt import refine_where
from popfem.meshes.distribution import distribute
from popfem.meshes.evaluation import in_cells
from popfem.meshes.landscape import MAX_HALVINGS, Landscape
from popfem.meshes.reference import CellMap
from popfem.meshes.sources import sources_on
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.accuracy import error_of_total, halvings_for, may_persist
from popfem.problems.dispersal.balance import Balance, RunningBalance
from popfem.problems.dispersal.builder import build
from popfem.problems.dispersal.census import Census
from popfem.problems.dispersal.checks import checked_landscape
from popfem.problems.dispersal.coarse import starts_from_coarse
from popfem.problems.dispersal.density import DensitySpace
from popfem.problems.dispersal.positivity import Limiter
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.roughness import roughness_warnings
from popfem.problems.dispersal.stability import Findings, has_inflow, invasion
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.dispersal.transient import Dispersal
from popfem.problems.observers import Checkpointer, Frames, Series, frame_times
from popfem.problems.solution import Solution, begin_summary
from popfem.runtime.parallel import largest, on_root, total, world
from popfem.runtime.progress import Stopwatch
from popfem.solvers.marching import march
from popfem.solvers.system import System

_MOST_ROUNDS, _MOST_UNKNOWNS = 30, 1_000_000  # of adaptive refinement


@dataclass
class DispersalSolution(Solution):
    """A density over a domain. ``frames`` holds the unknowns at each saved time; a steady state has one."""

    basis: DensitySpace = field(repr=False)
    frames: dict[float, np.ndarray] = field(repr=False)

    def unknowns(self, time: float | None = None) -> fem.Function:
        """The function of the basis at a saved time, or at the end."""
        function = fem.Function(self.basis.space)
        function.x.array[:] = self.frames[max(self.frames) if time is None else time]
        return function

    def at(self, points: np.ndarray) -> np.ndarray:
        values = self.basis.evaluator(points)(self.unknowns())
        return np.maximum(values, 0) if self.summary["min"] >= 0 else values

    def stored(self) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        basis, domain, cell = self.basis, self.basis.domain, self.basis.domain.cell_map.cell
        arrays = {"nodes": domain.nodes, "values": in_cells(self.unknowns(), CellMap(cell, basis.degree).points)}
        if basis.distance is not None:
            arrays["distance"] = in_cells(basis.distance, CellMap(cell, max(basis.degree, 2)).points)
        return (
            domain.original_cells,
            arrays,
            {"cell": cell, "order": domain.cell_map.order, "degree": basis.degree, "exponent": basis.exponent},
        )

    def distance(self, finer: Solution) -> float:
        domain = self.basis.domain
        reference, weights = basix.make_quadrature(domain.cell_map.kind, 2 * finer.summary["degree"] + 4)
        points = domain.cell_map.push_forward(domain.nodes, reference).reshape(-1, domain.dimension)
        areas = (np.abs(domain.cell_map.determinants(domain.nodes, reference)) * weights).ravel()
        gaps = self.basis.sample(self.unknowns(), reference).ravel() - finer.at_own(points)
        return float(np.sqrt(total(np.nansum(areas * gaps**2))))


def solve_dispersal(
    case: DispersalCase, refinements: int = 0, checkpoints: Checkpoints | None = None
) -> DispersalSolution:
    """Solve a case on its mesh halved ``refinements`` times; then refine until it meets any tolerance. Collective."""
    clock = Stopwatch()
    with clock.stage("mesh", "Meshing"):
        most_halvings = checkpoints.most_halvings() if checkpoints else MAX_HALVINGS
        landscape = on_root(lambda: checked_landscape(case, refinements, most_halvings))
    solution = None
    for rounds in itertools.count():
        solution, problem = _solve_on(case, landscape, clock, checkpoints, solution)
        summary, tolerance = solution.summary, case.method.tolerance
        if tolerance is None:
            break
        with clock.stage("refine", f"Refining, round {rounds + 1}"):
            error, shares = error_of_total(problem, summary["total"])
            if solution.in_doubt and not summary["total"] and may_persist(problem, summary.get("growth_rate", 0.0)):
                error, shares = 1.0, np.ones_like(shares)
            solution.in_doubt = False
            summary |= {"total_error": error, "refinements": rounds}
            if not error > tolerance:
                break
            if rounds == _MOST_ROUNDS or summary["unknowns"] > _MOST_UNKNOWNS:
                summary["warnings"].append(
                    f"Refining stopped with the total's error at about {error:.1e}, above method.tolerance. "
                    "Use a higher degree, and triangles, which can be refined locally."
                )
                break
            halvings = halvings_for(problem, shares, error / tolerance, 1.1 * _MOST_UNKNOWNS / summary["unknowns"])
            landscape = on_root(partial(_refined, case, landscape, halvings))
    assert solution
    summary |= {"seconds": sum(clock.seconds.values()), "stages": clock.seconds}
    return solution


def _refined(case: DispersalCase, landscape: Any, halvings: Any) -> Landscape:
    finer = refine_where(landscape, halvings)
    return replace(finer, sources=sources_on(finer.grid, case))


def _solve_on(
    case: DispersalCase,
    landscape: Landscape | None,
    clock: Stopwatch,
    checkpoints: Checkpoints | None,
    earlier: Solution | None,
) -> tuple[DispersalSolution, Problem]:
    with clock.stage("distribute", "Sharing out the mesh"):
        domain = distribute(landscape)
    with clock.stage("compile", "Compiling and assembling the equations"):
        problem = build(case, domain)
        system = problem.system(whole=starts_from_coarse(problem))
    tables: dict[str, dict[str, np.ndarray]] = {}
    with system, clock.stage("solve", "Solving"):
        if case.time:
            findings, figures, frames, tables["series"] = _in_time(problem, system, checkpoints)
        else:
            findings, figures = _steady(problem, system, earlier)
            frames = {0.0: system.function.x.array.copy()}

    basis, survey = problem.basis, problem.survey(system.state)
    summary = begin_summary(case, basis.count, world().size)
    summary |= {"cells": domain.cell_count, "degree": basis.degree}
    summary |= {"halvings": domain.halvings, "layer": domain.layer.treatment, "layer_at": list(domain.layer.edges)}
    summary |= {"route": findings.route, "iterations": findings.iterations, **figures}
    if findings.growth_rate is not None and case.output.growth_rate is not False:
        summary |= {"growth_rate": findings.growth_rate, "persists": findings.growth_rate > 0}
    summary["warnings"] = [*domain.warnings, *findings.warnings, *survey.warnings(system.function)]
    summary["warnings"] += roughness_warnings(problem)
    summary |= {"linear_solver": system.solver.method, "linear_iterations": system.solver.iterations}
    if system.solver.fell_back:
        summary["warnings"].append(
            "Multigrid did not converge, so LU took over. The answer is as good, but took longer."
        )
    if case.output.probes:
        tables["probes"] = {**coordinates(case.mesh.as_given(case.output.probes)), "u": np.array(summary["probes"])}
    density = basis.function(system.state * basis.weight_at_nodes[: basis.size], fem.Function(basis.space, name="u"))
    in_doubt = bool(case.time and problem.survey().is_underresolved(case.time))
    # Near the threshold of persistence the growth rate is a small difference, which magnifies the mesh's error.
    in_doubt |= bool(findings.growth_rate and abs(findings.growth_rate) < 0.1 * largest(problem.survey().slope))
    return DispersalSolution(case, density, summary, tables, basis, frames, in_doubt=in_doubt), problem


def _steady(problem: Problem, system: System, earlier: Solution | None) -> tuple[Findings, dict[str, Any]]:
    findings, balance, census = SteadySearch(problem, system, earlier).run(), Balance(problem), Census(problem)
    sheet = balance.sheet(balance.flows(system.imbalance()))
    moved = Limiter(problem.basis, problem.edges.unknowns)(system.function) if problem.method.positive else 0.0
    system.release()  # measuring takes memory too
    figures: dict[str, Any] = census.figures(system.function) | census.errors(system.function) | {"balance": sheet}
    undershoot = _undershoot(figures["min"], figures["max"])
    findings.warnings += _about_sign(problem, undershoot, moved / max(figures["total"], moved, 1e-300))
    return findings, figures


def _in_time(
    problem: Problem, system: System, checkpoints: Checkpoints | None
) -> tuple[Findings, dict[str, Any], dict[float, np.ndarray], dict[str, np.ndarray]]:
    """The findings, the summary's figures, the unknowns at each saved time, and the time series."""
    findings, wanted, function = Findings(), problem.output.growth_rate, system.function
    if wanted or (wanted is None and not problem.uses("t") and not has_inflow(system)):
        invasion(problem, system, findings)
    balance, census = Balance(problem), Census(problem)
    evolution = Dispersal(problem, system, balance)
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
    figures: dict[str, Any] = {"time": problem.time.end, "steps": at.steps, "factorisations": system.factorisations}
    figures |= census.figures(function) | census.errors(function)
    figures["balance"] = balance.sheet(gained.flows, float(columns["total"][-1] - columns["total"][0]))
    findings.route = (
        f"{at.steps:,} {'fixed' if evolution.rule.step else 'adaptive'} steps of {evolution.stepper.scheme.name}"
    )
    findings.iterations = evolution.stepper.iterations
    findings.warnings += [*(checkpoints.warnings if checkpoints else ()), *evolution.warnings, *evolution.doubts()]
    later = (problem.basis.function(frame[: system.size]) for frame in list(frames.saved.values())[1:])
    undershoot = max(_undershoot(*census.extremes(frame)) for frame in later)
    findings.warnings += _about_sign(problem, undershoot, evolution.moved / max(at.steps, 1) ** 0.5)
    if not columns["total"].any() and not problem.start:
        findings.warnings.append(
            "Nobody is there at the start, and nobody arrives. Add [initial], a release or a source."
        )
    if at.halved:
        findings.warnings.append(
            f"The step was too long to solve, and was halved {at.halved} time(s). Use a shorter one."
        )
    return findings, figures, frames.saved, columns


def _undershoot(least: float, greatest: float) -> float:
    """How far a density falls below zero, as a fraction of its peak."""
    return -least / max(greatest, -least, 1e-300)


def _about_sign(problem: Problem, undershoot: float, moved: float) -> list[str]:
    """A warning if the density fell below zero by this share of its peak, or the limiter moved this share of all."""
    cause = "Either more is removed than is there, or the mesh is too coarse"
    if (theta := getattr(problem.time, "theta", None)) is not None and theta < 1:
        cause += ", or the θ-method rings after a rough start (leave theta out)"
    if moved > 1e-2:
        return [f"To keep u from falling below zero, a noticeable share of the population was moved. {cause}."]
    if undershoot > 1e-3 and not (problem.exact and undershoot > 0.2):  # an exact solution may change sign by design
        return [
            f"The density falls below zero, by {undershoot:.2%} of its peak. {cause}. "
            "method.positive = true prevents it."
        ]
    return []
