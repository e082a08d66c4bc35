"""A dispersal case in, its solution out."""

from dataclasses import dataclass, field
from typing import Any

import basix
import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import coordinates
from popfem.meshes.domain import Domain, distribute
from popfem.problems.dispersal.checks import checked_landscape
from popfem.problems.dispersal.ledger import Ledger
from popfem.problems.dispersal.model import Model
from popfem.problems.dispersal.stability import SPARSE
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.dispersal.survey import Surveyor
from popfem.problems.solution import Solution, begin_summary
from popfem.runtime.parallel import on_root, world
from popfem.runtime.progress import Stopwatch


@dataclass
class DispersalSolution(Solution):
    """A density over a domain."""

    domain: Domain = field(repr=False)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.domain.evaluate(self.u, points)

    def distance(self, finer: Solution) -> float:
        domain, comm = self.domain, world()
        reference, weights = basix.make_quadrature(domain.cell_map.kind, 2 * finer.summary["degree"] + 4)
        points = domain.cell_map.push_forward(domain.nodes, reference).reshape(-1, domain.dimension)
        areas = (np.abs(domain.cell_map.determinants(domain.nodes, reference)) * weights).ravel()
        table = np.column_stack([areas, domain.sample(self.u, reference).ravel(), points])
        squared = 0.0
        for rank in range(comm.size):
            share = comm.bcast(table, root=rank)
            squared += np.nansum(share[:, 0] * (share[:, 1] - finer.at(share[:, 2:])) ** 2)
        return float(np.sqrt(squared))


def solve_dispersal(case: DispersalCase, refinements: int = 0) -> DispersalSolution:
    """The steady state of a case, on its mesh halved ``refinements`` times. Collective."""
    clock = Stopwatch()
    with clock.stage("mesh", "Meshing"):
        domain = distribute(on_root(lambda: checked_landscape(case, refinements)))
    with clock.stage("compile", "Compiling the equations (once for each kind of case)"):
        model = Model(case, domain)
        surveyor, ledger = Surveyor(model), Ledger(model)
        model.u.x.array[:] = SPARSE
        system = model.system(surveyor().delay)
    with system, clock.stage("solve", "Solving"):
        findings = SteadySearch(model, system, surveyor).run()
        figures = ledger.summary(system)

    summary = begin_summary(case, model.space.dofmap.index_map.size_global, world().size)
    summary |= {
        "cells": domain.mesh.topology.index_map(domain.dimension).size_global,
        "degree": case.method.degree,
    }
    summary |= {"route": findings.route, "iterations": findings.iterations, **figures}
    if findings.growth_rate is not None and case.output.growth_rate is not False:
        summary |= {"growth_rate": findings.growth_rate, "persists": findings.growth_rate > 0}
    summary["warnings"] = [
        *domain.warnings,
        *findings.warnings,
        *surveyor().warnings(),
        *_doubts(case, figures),
    ]
    summary |= {"seconds": sum(clock.seconds.values()), "stages": clock.seconds}
    tables = {}
    if case.output.probes:
        tables["probes"] = {**coordinates(np.array(case.output.probes)), "u": np.array(summary["probes"])}
    return DispersalSolution(case, model.u, summary, tables, domain)


def _doubts(case: DispersalCase, figures: dict[str, Any]) -> list[str]:
    doubts = []
    if figures["min"] < -1e-3 * abs(figures["max"]) and not case.exact:
        doubts.append(
            f"The density falls below zero, to {figures['min']:.3g}. Either more is removed than is there, "
            "or the mesh is too coarse."
        )
    return doubts
