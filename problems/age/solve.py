"""An age case in, its solution out."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.cases.age import AgeCase
from popfem.cases.limits import require_memory
from popfem.cases.loading import located
from popfem.problems.accuracy.work import age_work
from popfem.problems.age.checks import age_nodes, case_warnings, demography_of, initial_profile
from popfem.problems.age.demography import Demography
from popfem.problems.age.history import History
from popfem.problems.age.profile import Profile
from popfem.problems.age.projection import Projection
from popfem.problems.age.rates import AgeRate
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Scales, Solution, begin_summary
from popfem.runtime.errors import InputError, counted
from popfem.runtime.parallel import world
from popfem.runtime.progress import Stopwatch
from popfem.runtime.stack import load_mpi
from popfem.solvers.marching import march


@dataclass
class AgeSolution(Solution):
    """A density over age, and its history unless the case has no time."""

    profile: Profile = field(repr=False)
    history: History | None = field(repr=False)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.profile.inside(points[:, 0])

    @cached_property
    def around_probes(self) -> tuple[np.ndarray, np.ndarray]:
        probes, edges = np.ravel(dict(self.case)["output"].probes), self.profile.edges
        cells = self.profile.basis_at(probes)[0]
        ages = (probes[:, None] + edges[cells, None] + np.diff(edges)[cells, None] * np.array([0.05, 0.5, 0.95])) / 2
        return ages[..., None], self.profile(ages)

    def stored(self) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        edges, mine = self.profile.edges, np.arange(len(self.profile.coefficients))[world().rank :: world().size]
        return (
            mine,
            {"nodes": np.c_[edges[mine], edges[mine + 1]][..., None], "coefficients": self.profile.coefficients[mine]},
            {},
        )

    def distance(self, finer: Solution) -> float:
        assert isinstance(finer, AgeSolution)
        return self.profile.distance(finer.profile, finer.profile.edges)


def solve_age(case: AgeCase, resolution: Resolution) -> AgeSolution:
    """Project a case to its end, with this resolution applied to it. Every rank does the same work."""
    clock, cells, degree = Stopwatch(), case.age_cells, case.method.degree
    in_cell = (degree + 1) * (degree + 2) // 2
    require_memory("age.cells", 2 * cells * in_cell, in_cell, 0, "Use fewer cells or a lower degree.")
    with clock.stage("demography", "Integrating the life table"):
        demography = demography_of(case, cells)
        warnings = case_warnings(case, cells, demography)
        profile = initial_profile(case, cells, warnings)
    summary = begin_summary(case, cells * (degree + 1) * (degree + 2), world().size) | {
        "cells": cells,
        "degree": degree,
    }
    tables = {"demography": demography.by_age(age_nodes(case, cells))}
    history, assemblies = None, 0
    if case.time:
        history, figures, assemblies = _project(case, cells, profile, clock)
        profile, tables = history.profiles[case.end], tables | history.tables()
        warnings += _doubts(case, history)
    else:
        profile, figures = (
            _stable(case, demography, profile, warnings),
            {"route": "the Euler-Lotka equation", "iterations": 0},
        )

    ages, samples = profile.within_cells(np.linspace(-1, 1, 2 * degree + 2))
    summary |= {"total": profile.total, "min": float(samples.min()), "max": float(samples.max())}
    summary |= {"probes": profile(np.array(case.output.probes).reshape(-1)).tolist(), **figures, **demography.figures()}
    if case.age.open:
        summary["open_class"] = profile.oldest
    if case.exact:
        exact = AgeRate.at(case, "exact.u")
        # Just inside each cell, since the exact solution may jump between them.
        ages, samples = profile.within_cells((1 - 1e-9) * np.linspace(-1, 1, 2 * degree + 2))
        summary["error_l2"] = profile.distance(lambda ages: exact.checked(ages, case.end))
        summary["error_max"] = float(np.nanmax(np.abs(samples - exact(ages, case.end))))
    summary |= {"warnings": warnings, "seconds": sum(clock.seconds.values()), "stages": clock.seconds}
    if case.output.probes:
        tables["probes"] = {"age": np.ravel(case.output.probes), "u": np.array(summary["probes"])}
    numbers = np.abs(profile.coefficients[:, 0]) * np.diff(profile.edges)
    typical = float((numbers / (numbers.sum() or 1)) @ np.abs(profile.coefficients[:, 0]))
    scales = Scales(float(numbers.sum()), typical, 1 / (summary["mean_age_of_parents"] or case.age.max))
    work = age_work(summary["unknowns"], degree, summary.get("steps", 0), assemblies)
    return AgeSolution(case, _as_function(profile), summary, tables, resolution, scales, profile, history, work=work)


def _stable(case: AgeCase, demography: Demography, initial: Profile, warnings: list[str]) -> Profile:
    """The stable age distribution, with the initial total or else 1."""
    stable = demography.stable_profile(initial.edges, initial.degree)
    rates = [AgeRate.at(case, f"rates.{name}") for name in ("mortality", "fertility")]
    if stable is None and demography.growth_rate is not None:
        message = "is missing. There is no stable age distribution, as the open class would outlast all other ages."
        raise InputError(located(case.path, "time.end", message))
    if stable is None and case.rates.fertility:
        message = (
            "nobody survives to a fertile age, so there is no stable age distribution. Check it, and the mortality."
        )
        raise InputError(located(case.path, "rates.fertility", " ".join([message, *warnings])))
    if stable is None or case.rates.source or any("P" in rate.names for rate in rates):
        message = "is missing. A stable age distribution needs fertility, no source, and no rate that depends on P."
        raise InputError(located(case.path, "time.end", message))
    size = initial.total or 1.0
    return replace(stable, coefficients=size * stable.coefficients, oldest=size * stable.oldest)


def _project(case: AgeCase, cells: int, profile: Profile, clock: Stopwatch) -> tuple[History, dict[str, Any], int]:
    """The history, the summary's figures, and how often the forms were assembled."""
    assert case.time
    with clock.stage("compile", "Compiling the equations (once for each kind of case)"):
        projection = Projection(case, cells)
    projection.initial, history = profile, History(projection)
    with clock.stage("solve", "Projecting"):
        march(projection, case.time.saved_times, [history])
    figures = {
        "time": case.end,
        "steps": projection.count,
        "birth_rate": projection.births,
        "balance": history.balance(),
    }
    iterations = sum(stepper.iterations for stepper in projection.steppers)
    figures |= {"route": f"{counted(projection.count, 'step')} of upwind DG", "iterations": iterations}
    figures |= {"error_l2_spacetime": math.sqrt(history.squared_error)} if case.exact else {}
    return history, figures, sum(stepper.assemblies for stepper in projection.steppers)


def _doubts(case: AgeCase, history: History) -> list[str]:
    found = []
    if history.undershoot > 1e-2 and not case.exact:
        found.append(
            f"The density falls below zero, by up to {history.undershoot:.0%} of its peak. Either more is removed "
            "than is there, or the cells are too wide: use more age.cells."
        )
    return found


def _as_function(profile: Profile) -> fem.Function:
    mesh = dolfinx_mesh.create_interval(load_mpi().COMM_SELF, len(profile.edges) - 1, (0, len(profile.edges) - 1))
    function = fem.Function(fem.functionspace(mesh, ("DG", profile.degree)), name="u")
    space, nodes = function.function_space, np.rint(mesh.geometry.x[:, 0]).astype(int)
    mesh.geometry.x[:, 0] = profile.edges[nodes]
    values = profile.within_cells(2 * space.element.interpolation_points[:, 0] - 1)[1]
    function.x.array[space.dofmap.list] = values[nodes[mesh.geometry.dofmaps[0][:, 0]]]
    return function
