"""An age case in, its solution out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.age import AgeCase
from popfem.cases.limits import require_memory
from popfem.problems.model import Request
from popfem.problems.repetition import judge_repetition
from popfem.problems.structured.alone import outcomes
from popfem.problems.structured.alone.characteristics import OnePlace
from popfem.problems.structured.alone.checks import age_nodes, case_warnings, demography_of
from popfem.problems.structured.alone.demography import Demography
from popfem.problems.structured.alone.history import History
from popfem.problems.structured.alone.solution import AgeSolution
from popfem.problems.structured.cohorts.renewal import Renewal
from popfem.problems.structured.cohorts.state import State
from popfem.problems.tallies import add_tallies

_AGREE = 1e-4  # how closely the growth rates of the cohorts and of the demography must agree, per life


def solve_age(request: Request[AgeCase, AgeSolution]) -> AgeSolution:
    """The projection, the settled cycle, the equilibrium or the stable distribution. Every rank does the same work."""
    case, resolution, clock = request.case, request.resolution, request.clock
    cells, degree = case.age_cells, case.method.degree
    in_cell = (degree + 1) * (degree + 2) // 2
    require_memory("age.cells", 2 * cells * in_cell, in_cell, 0, "Use fewer cells or a lower degree.")
    with clock.stage("demography", "Integrating the life table"):
        demographies = {name: demography_of(case.of_species(name), cells) for name in case.kinds}
        warnings = case_warnings(case, cells, demographies)
        demography = demographies[case.kinds[0]]
        changing, doubts = judge_repetition(case)
    with clock.stage("growth rate", "Finding the growth rate"):
        sparse, mode, growth = _sparse_growth(case, demography)
    if case.time:
        outcome = outcomes.project(case, demography, clock, request.checkpoints)
    elif mode:
        outcome = outcomes.cycle(case, sparse, mode, clock, warnings)
    elif case.has_equilibrium:
        with clock.stage("solve", "Finding the equilibrium"):
            outcome = outcomes.settle(case, sparse, request.earlier.equilibrium if request.earlier else None)
    elif case.species or case.tallies:
        outcome = outcomes.stable_together(case, sparse)
    else:
        outcome = outcomes.stable(case, demography, warnings)

    pace = 1 / (growth.get("mean_age_of_parents") or case.age.max)
    solution = AgeSolution.of(case, resolution, outcome.profile, outcome.history, outcome.figures | growth, pace)
    for name, part in outcome.species.items():
        figures = part.figures | {"life_expectancy": demographies[name].figures()["life_expectancy"]}
        own = solution.parts[name] = AgeSolution.of(
            case.of_species(name), resolution, part.profile, part.history, figures, pace
        )
        own.scales = replace(own.scales, company=solution.scales.mass)
    unknowns = cells * (degree + 1) * (degree + 2) * len(case.kinds)
    solution.summary = {"unknowns": unknowns, "cells": cells, "degree": degree} | solution.summary
    solution.tables = {"demography": demography.by_age(age_nodes(case, cells))} | solution.tables
    if case.species:
        _add_species(solution, demographies, age_nodes(case, cells))
    add_tallies(solution.summary, outcome.tallied)
    warnings += [doubt for one in solution.parts.values() or [solution] for doubt in _doubts(one.case, one.history)][:1]
    solution.summary |= changing | {"warnings": doubts + warnings}
    solution.work, solution.equilibrium = outcome.work + 2e-3 * sparse.sweeps * bool(mode), outcome.equilibrium
    return solution


def _sparse_growth(case: AgeCase, demography: Demography) -> tuple[Renewal, State | None, dict[str, Any]]:
    """What ``CohortDynamics.growth`` gives, and the summary's keys for that.

    The demography knows one species, whose rates do not depend on the ratio of two totals. The cohorts know any.
    """
    if case.seasons:
        sparse, mode = OnePlace(case).growth()
        return sparse, mode, sparse.figures()
    figures = demography.figures()
    number, rate = figures["net_reproduction"], figures["growth_rate"]
    known = Renewal(math.inf if number is None else number, rate)
    if not case.species and len(case.crowding) < 2:
        return known, None, figures
    sparse = OnePlace(case).growth()[0]
    if not case.species and abs((sparse.growth_rate or 0) - (rate or 0)) * case.age.max < _AGREE:
        return known, None, figures
    figures = sparse.figures()
    is_defined = figures["growth_rate"] and figures["net_reproduction"]
    return (
        sparse,
        None,
        figures
        | {"generation_time": math.log(sparse.net_reproduction) / figures["growth_rate"] if is_defined else None},
    )


def _add_species(solution: AgeSolution, demographies: dict[str | None, Demography], ages: np.ndarray) -> None:
    """Put each species' summary and columns into those of their sum."""
    parts, summary, tables = solution.parts, solution.summary, solution.tables
    summary["species"] = {name: one.summary for name, one in parts.items()}
    for key in ("error_l2", "error_l2_spacetime"):
        if errors := [one.summary[key] for one in parts.values() if key in one.summary]:
            summary[key] = math.hypot(*errors)
    tables["demography"] = {"age": ages}
    for name, one in parts.items():
        by_age = demographies[name].by_age(ages)
        tables["demography"] |= {f"{name} {column}": by_age[column] for column in ("survival", "life_expectancy")}
        for table, heading in (("series", "total"), ("probes", "u")):
            if table in tables:
                tables[table][name] = one.tables[table][heading]
        for heading, column in list(one.tables.get("profiles", {}).items())[1:]:
            tables["profiles"][f"{name} {heading}"] = column


def _doubts(case: AgeCase, history: History | None) -> list[str]:
    if not history or history.undershoot <= 1e-2 or case.exact:
        return []
    return [
        f"The density falls below zero, by up to {history.undershoot:.0%} of its peak. Either more is removed "
        "than is there, or the cells are too wide: use more age.cells."
    ]
