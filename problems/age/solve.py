"""An age case in, its solution out."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.cases.age import AgeCase
from popfem.cases.limits import require_memory
from popfem.cases.loading import located
from popfem.problems.accuracy.work import cohort_work
from popfem.problems.age.characteristics import CohortProjection, population_of, profile_of
from popfem.problems.age.checks import age_nodes, case_warnings, demography_of, initial_profile, weight_of
from popfem.problems.age.demography import Demography
from popfem.problems.age.history import History
from popfem.problems.age.profile import Profile
from popfem.problems.age.projection import Projection
from popfem.problems.age.rates import AgeRate
from popfem.problems.age.route import FastDeathsError, longest_step, needs_cohorts
from popfem.problems.checkpoints import Checkpoints, Nowhere
from popfem.problems.cohorts.equilibrium import equilibrium
from popfem.problems.cohorts.renewal import Renewal
from popfem.problems.cohorts.stability import Disturbance, leading_disturbance
from popfem.problems.cohorts.state import State
from popfem.problems.cohorts.steady import equilibrium_figures, judge_stability
from popfem.problems.observers import Checkpointer
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Scales, Solution, begin_summary
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import world
from popfem.runtime.progress import Stopwatch
from popfem.runtime.stack import load_mpi
from popfem.solvers.marching import march


@dataclass
class AgeSolution(Solution):
    """A density over age, and its history unless the case has no time."""

    profile: Profile = field(repr=False)
    history: History | None = field(repr=False)
    equilibrium: State | None = field(default=None, repr=False)

    def conclude(self, solved: Collection[Solution]) -> None:
        def disturbance(one: "AgeSolution") -> Disturbance:
            assert one.equilibrium
            return leading_disturbance(population_of(one.resolution.applied(one.case)), one.equilibrium)

        if self.equilibrium:
            judge_stability(self, solved, disturbance, is_dear=False)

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


@dataclass
class _Outcome:
    """What a scheme adds to the demography."""

    profile: Profile
    figures: dict[str, Any]
    work: float = 0.005
    history: History | None = None
    equilibrium: State | None = None


def solve_age(case: AgeCase, resolution: Resolution, checkpoints: Checkpoints | None = None) -> AgeSolution:
    """Solve a case to which this resolution has been applied. Every rank does the same work."""
    clock, cells, degree = Stopwatch(), case.age_cells, case.method.degree
    in_cell = (degree + 1) * (degree + 2) // 2
    require_memory("age.cells", 2 * cells * in_cell, in_cell, 0, "Use fewer cells or a lower degree.")
    with clock.stage("demography", "Integrating the life table"):
        demography = demography_of(case, cells)
        warnings = case_warnings(case, cells, demography) + (checkpoints.warnings if checkpoints else [])
        initial = initial_profile(case, cells)
    tables = {"demography": demography.by_age(age_nodes(case, cells))}
    if case.time:
        outcome = _project(case, demography, initial, clock, checkpoints)
    elif case.has_equilibrium:
        with clock.stage("solve", "Finding the equilibrium"):
            outcome = _settle(case, demography, initial)
    else:
        outcome = _stable(case, demography, initial, warnings)
    if history := outcome.history:
        tables |= history.tables()
        warnings += _doubts(case, history)

    profile = outcome.profile
    ages, samples = profile.within_cells(np.linspace(-1, 1, 2 * degree + 2))
    summary = begin_summary(case, cells * (degree + 1) * (degree + 2), world().size)
    summary |= {"cells": cells, "degree": degree, "total": profile.total}
    summary |= {"min": float(samples.min()), "max": float(samples.max())}
    summary |= {"probes": profile(np.array(case.output.probes).reshape(-1)).tolist()}
    summary |= outcome.figures | demography.figures()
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
    return AgeSolution(
        case,
        _as_function(profile),
        summary,
        tables,
        resolution,
        scales,
        profile,
        history,
        outcome.equilibrium,
        work=outcome.work,
    )


def _stable(case: AgeCase, demography: Demography, initial: Profile, warnings: list[str]) -> _Outcome:
    """The stable age distribution, with the initial total or else 1. Without fertility it is the stationary one."""
    rate, fertility = demography.growth_rate, case.rates.fertility
    if rate is None and fertility and getattr(fertility, "tree", None) != 0:
        message = (
            "nobody survives to a fertile age, so there is no stable age distribution. Check it, and the mortality."
        )
        raise InputError(located(case.path, "rates.fertility", " ".join([message, *warnings])))
    if (stable := demography.stable_profile(initial.edges, initial.degree, rate or 0.0)) is None:
        message = "is missing. There is no stable age distribution, as the open class would outlast all other ages."
        raise InputError(located(case.path, "time.end", message))
    size = initial.total or 1.0
    figures: dict[str, Any] = {
        "route": "the Euler-Lotka equation" if rate is not None else "integrating the life table",
        "iterations": 0,
    }
    if case.totals:
        figures["totals"] = {name: size * demography.mean(weight_of(case, name), rate or 0.0) for name in case.totals}
    return _Outcome(replace(stable, coefficients=size * stable.coefficients, oldest=size * stable.oldest), figures)


def _settle(case: AgeCase, demography: Demography, initial: Profile) -> _Outcome:
    """The equilibrium. Where there are several, the initial total chooses."""
    population, number = population_of(case), demography.figures()["net_reproduction"]
    found = equilibrium(population, Renewal(math.inf if number is None else number), initial.total or None)
    census = found.census
    figures = {"total": float(census.number()[0]), "birth_rate": float(census.births()[0])}
    totals = {"totals": {name: float(value[0]) for name, value in census.totals().items()}} if case.totals else {}
    work = cohort_work(found.state.values.size, found.lives, True)
    return _Outcome(
        profile_of(census), figures | totals | equilibrium_figures(population, found), work, None, found.state
    )


def _project(
    case: AgeCase, demography: Demography, initial: Profile, clock: Stopwatch, checkpoints: Checkpoints | None
) -> _Outcome:
    """On the strip if it will do, and otherwise along the characteristics."""

    def marched(projection: Projection | CohortProjection) -> _Outcome:
        assert case.time
        history = History(projection)
        checkpointer = Checkpointer(checkpoints, Nowhere(), [projection, history])
        with clock.stage("solve", "Projecting"):
            resumed = checkpointer.resume(holding="strip" if isinstance(projection, Projection) else "cohorts")
            march(projection, case.time.saved_times, [history, checkpointer], resumed)
        figures = {"total": projection.total, "time": case.end, "steps": projection.count}
        figures |= {"birth_rate": projection.births, "balance": history.balance()}
        figures |= {"totals": projection.totals()} if case.totals else {}
        figures |= {"error_l2_spacetime": math.sqrt(history.squared_error)} if case.exact else {}
        method, work = projection.figures()
        return _Outcome(history.profiles[case.end], figures | method, work, history)

    if not needs_cohorts(case, demography):
        with clock.stage("compile", "Compiling the equations (once for each kind of case)"):
            projection = Projection(case, case.age_cells, longest_step(case))
        projection.initial = initial
        with suppress(FastDeathsError):
            return marched(projection)
    return marched(CohortProjection(case))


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
