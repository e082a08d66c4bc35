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
from popfem.meshes.landscape import MAX_HALVINGS, Landscape
from popfem.meshes.reference import CellMap
from popfem.meshes.sources import sources_on
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.dispersal.accuracy import error_of_total, halvings_for, may_persist
from popfem.problems.dispersal.checks import checked_landscape
from popfem.problems.dispersal.coarse import starts_from_coarse
from popfem.problems.dispersal.density import Basis, in_cells
from popfem.problems.dispersal.history import History
from popfem.problems.dispersal.ledger import Ledger
from popfem.problems.dispersal.model import SPARSE, Model
from popfem.problems.dispersal.positivity import Limiter
from popfem.problems.dispersal.roughness import roughness_warnings
from popfem.problems.dispersal.stability import Findings, invasion, is_fed
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.dispersal.survey import Surveyor
from popfem.problems.dispersal.transient import March
from popfem.problems.solution import Solution, begin_summary
from popfem.runtime.parallel import largest, on_root, total, world
from popfem.runtime.progress import Stopwatch
from popfem.solvers.system import System

_MOST_ROUNDS, _MOST_UNKNOWNS = 30, 1_000_000  # of adaptive refinement


@dataclass
class DispersalSolution(Solution):
    """A density over a domain. ``frames`` holds the unknowns at each saved time; a steady state has one."""

    basis: Basis = field(repr=False)
    frames: dict[float, np.ndarray] = field(repr=False)

    def unknowns(self, time: float | None = None) -> fem.Function:
        """The function of the basis at a saved time, or at the end."""
        function = fem.Function(self.basis.space)
        function.x.array[:] = self.frames[max(self.frames) if time is None else time]
        return function

    def at(self, points: np.ndarray) -> np.ndarray:
        values = self.basis.gauge(points)(self.unknowns())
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
        solution, model = _solve_on(case, landscape, clock, checkpoints, solution)
        summary, tolerance = solution.summary, case.method.tolerance
        if tolerance is None:
            break
        with clock.stage("refine", f"Refining, round {rounds + 1}"):
            model.unknowns.x.array[:] = solution.frames[0.0]
            error, shares = error_of_total(model, summary["total"])
            if solution.in_doubt and not summary["total"] and may_persist(model):
                error, shares = 1.0, np.ones_like(shares)
            solution.in_doubt = False
            summary |= {"total_error": error, "refinements": rounds}
            model.unknowns.x.array[:] *= model.basis.weight_at_nodes
            if not error > tolerance:
                break
            if rounds == _MOST_ROUNDS or summary["unknowns"] > _MOST_UNKNOWNS:
                summary["warnings"].append(
                    f"Refining stopped with the total's error at about {error:.1e}, above method.tolerance. "
                    "Use a higher degree, and triangles, which can be refined locally."
                )
                break
            halvings = halvings_for(model, shares, error / tolerance, 1.1 * _MOST_UNKNOWNS / summary["unknowns"])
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
) -> tuple[DispersalSolution, Model]:
    with clock.stage("distribute", "Sharing out the mesh"):
        domain = distribute(landscape)
    with clock.stage("compile", "Compiling and assembling the equations"):
        model = Model(case, domain)
        surveyor, ledger = Surveyor(model), Ledger(model)
        model.unknowns.x.array[:] = SPARSE
        sparse = surveyor()
        offset, hurried, fastest_growth = sparse.offset, sparse.is_hurried(), largest(sparse.slope)
        del sparse  # it is as large as the mesh
        system = model.system(offset, whole=starts_from_coarse(model))
    tables: dict[str, dict[str, np.ndarray]] = {}
    with system, clock.stage("solve", "Solving"):
        if case.time:
            findings, figures, history = _in_time(model, system, surveyor, ledger, checkpoints)
            frames, tables["series"] = dict(zip(history.times, history.frames, strict=True)), history.series()
        else:
            findings, figures = _steady(model, system, surveyor, ledger, earlier)
            frames = {0.0: model.unknowns.x.array.copy()}

    summary = begin_summary(case, model.space.dofmap.index_map.size_global, world().size)
    summary |= {"cells": domain.cell_count, "degree": case.method.degree}
    summary |= {"halvings": domain.halvings, "layer": domain.layer.treatment, "layer_at": list(domain.layer.edges)}
    summary |= {"route": findings.route, "iterations": findings.iterations, **figures}
    if findings.growth_rate is not None and case.output.growth_rate is not False:
        summary |= {"growth_rate": findings.growth_rate, "persists": findings.growth_rate > 0}
    summary["warnings"] = [*domain.warnings, *findings.warnings, *surveyor().warnings()]
    summary["warnings"] += roughness_warnings(model, case.parameters)
    summary |= {"linear_solver": system.solver.method, "linear_iterations": system.solver.iterations}
    if system.solver.fell_back:
        summary["warnings"].append(
            "Multigrid did not converge, so LU took over. The answer is as good, but took longer."
        )
    if case.output.probes:
        tables["probes"] = {**coordinates(case.mesh.as_given(case.output.probes)), "u": np.array(summary["probes"])}
    model.unknowns.x.array[:] *= model.basis.weight_at_nodes
    # Near the threshold of persistence the growth rate is a small difference, which magnifies the mesh's error.
    in_doubt = hurried or abs(findings.growth_rate or np.inf) < 0.1 * fastest_growth
    return DispersalSolution(case, model.unknowns, summary, tables, model.basis, frames, in_doubt=in_doubt), model


def _steady(
    model: Model, system: System, surveyor: Surveyor, ledger: Ledger, earlier: Solution | None
) -> tuple[Findings, dict[str, Any]]:
    findings = SteadySearch(model, system, surveyor, earlier).run()
    balance = ledger.balance(ledger.closed(ledger.flows(system.imbalance()), 0.0))
    moved = Limiter(model.basis, model.fixed)(model.unknowns) if model.case.method.positive else 0.0
    system.release()  # measuring takes memory too
    figures: dict[str, Any] = {**ledger.figures(), "balance": balance}
    undershoot = -figures["min"] / max(figures["max"], -figures["min"], 1e-300)
    findings.warnings += _about_sign(model.case, undershoot, moved / max(figures["total"], moved, 1e-300))
    return findings, figures


def _in_time(
    model: Model, system: System, surveyor: Surveyor, ledger: Ledger, checkpoints: Checkpoints | None
) -> tuple[Findings, dict[str, Any], History]:
    case, findings = model.case, Findings()
    varies = case.depends_on("t", "rates", "habitat", "boundary", "point_source", "line_source")
    if case.output.growth_rate or (case.output.growth_rate is None and not varies and not is_fed(system)):
        invasion(system, surveyor, findings)
    march = March(model, system, surveyor, ledger)
    history = History(march, ledger, checkpoints)
    history.run()

    at, totals = march.position, history.series()["total"]
    figures = {"time": case.end, "steps": at.steps, "factorisations": system.factorisations, **ledger.figures()}
    figures["balance"] = ledger.balance(np.array(at.flows), float(totals[-1] - totals[0]))
    findings.route = f"{at.steps:,} {'fixed' if march.time.step else 'adaptive'} steps of {march.stepper.scheme.name}"
    findings.iterations = march.stepper.iterations
    findings.warnings += [*(checkpoints.warnings if checkpoints else ()), *at.warnings, *march.doubts()]
    findings.warnings += _about_sign(case, history.undershoot, at.moved / max(at.steps, 1) ** 0.5)
    if not totals.any() and not (case.initial or case.exact):
        findings.warnings.append(
            "Nobody is there at the start, and nobody arrives. Add [initial], a release or a source."
        )
    if at.halved:
        findings.warnings.append(
            f"The step was too long to solve, and was halved {at.halved} time(s). Use a shorter one."
        )
    return findings, figures, history


def _about_sign(case: DispersalCase, undershoot: float, moved: float) -> list[str]:
    """Both are fractions: of the peak, and of the total."""
    cause = "Either more is removed than is there, or the mesh is too coarse"
    if case.time and case.time.theta is not None and case.time.theta < 1:
        cause += ", or the θ-method rings after a rough start (leave theta out)"
    if moved > 1e-2:
        return [f"To keep u from falling below zero, a noticeable share of the population was moved. {cause}."]
    if undershoot > 1e-3 and not (case.exact and undershoot > 0.2):  # an exact solution may change sign by design
        return [
            f"The density falls below zero, by {undershoot:.2%} of its peak. {cause}. "
            "method.positive = true prevents it."
        ]
    return []
