"""The kinds of answer with ages alone: a projection, an equilibrium, a settled cycle, and a stable age distribution."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from popfem.analyses.accuracy.work import cohort_work
from popfem.cases.age import AgeCase
from popfem.cases.loading import located
from popfem.cases.tallies import Tally
from popfem.problems.checkpoints import Checkpoints, Nowhere
from popfem.problems.observers import Checkpointer
from popfem.problems.structured.alone.characteristics import CohortProjection, OnePlace, counting, profile_of
from popfem.problems.structured.alone.checks import initial_profile, weight_of
from popfem.problems.structured.alone.demography import Demography
from popfem.problems.structured.alone.history import History
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.projection import Projection
from popfem.problems.structured.alone.route import FastDeathsError, longest_step, needs_cohorts
from popfem.problems.structured.cohorts.equilibrium import Equilibrium
from popfem.problems.structured.cohorts.evolution import Cohorts, balance_sheet
from popfem.problems.structured.cohorts.renewal import Renewal
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.steady import equilibrium_figures, flows_at_rest
from popfem.problems.structured.cohorts.step import Census
from popfem.problems.structured.cohorts.survivorship import Survivorship
from popfem.problems.structured.cohorts.tallies import Tallies
from popfem.problems.structured.cohorts.vital import NOBODY
from popfem.runtime.errors import InputError
from popfem.runtime.progress import Stopwatch
from popfem.solvers.marching import march

_BARREN = "nobody survives to a fertile age, so there is no stable age distribution. Check it, and the mortality."
_OUTLASTED = "is missing. There is no stable age distribution, as the open class would outlast all other ages."

_EXPONENTIALS = 150  # the work of following transfers through a life, as a multiple of that without


@dataclass
class Outcome:
    """A profile with its figures for the summary. With several species it is their sum, and each has its own."""

    profile: Profile
    figures: dict[str, Any]
    history: History | None = None
    species: dict[str, "Outcome"] = field(default_factory=dict)
    work: float = 0.005
    equilibrium: Equilibrium | None = None
    tallied: dict[Tally, float] = field(default_factory=dict)


def _initial_total(case: AgeCase) -> float:
    return sum(initial_profile(case.of_species(name), case.age_cells).total for name in case.kinds)


def stable(case: AgeCase, demography: Demography, warnings: list[str]) -> Outcome:
    """The stable age distribution, with the initial total or else 1. Without fertility it is the stationary one."""
    rate, fertility, initial = demography.growth_rate, case.rates.fertility, initial_profile(case, case.age_cells)
    if rate is None and fertility and getattr(fertility, "tree", None) != 0:
        raise InputError(located(case.path, "rates.fertility", " ".join([_BARREN, *warnings])))
    if (profile := demography.stable_profile(initial.edges, initial.degree, rate or 0.0)) is None:
        raise InputError(located(case.path, "time.end", _OUTLASTED))
    size, route = initial.total or 1.0, "integrating the life table" if rate is None else "the Euler-Lotka equation"
    figures: dict[str, Any] = {"route": route, "iterations": 0}
    if case.totals:
        figures["totals"] = {name: size * demography.mean(weight_of(case, name), rate or 0.0) for name in case.totals}
    return Outcome(replace(profile, coefficients=size * profile.coefficients, oldest=size * profile.oldest), figures)


def _at_rest(case: AgeCase, census: Census, flows: dict[str, np.ndarray] | None = None) -> Outcome:
    """A population that has no history, and perhaps its flows per unit time."""

    def part(species: str | None) -> Outcome:
        weights = counting(case, species)
        figures: dict[str, Any] = {
            "total": float(census.number() @ weights),
            "birth_rate": float(census.births() @ weights),
        }
        figures |= (
            {"balance": balance_sheet(flows, None if species is None else case.kinds.index(species))} if flows else {}
        )
        return Outcome(profile_of(census, weights), figures)

    outcome = replace(part(None), species={name: part(name) for name in case.species})
    outcome.tallied = Tallies(census.step.population).at(census)
    if case.totals:
        outcome.figures["totals"] = {name: float(value.sum()) for name, value in census.totals().items()}
    return outcome


def stable_together(case: AgeCase, sparse: Renewal) -> Outcome:
    """The stable distribution over ages and species. Without fertility, each species has the same number of births."""
    survivorship, rate = Survivorship(OnePlace(case).population(), NOBODY, supplied=False), sparse.growth_rate or 0.0
    nodes = survivorship.follow(np.ones(len(case.kinds)) if sparse.mode is None else np.abs(sparse.mode))
    if not np.isfinite(number := survivorship.state(nodes, rate).number.sum()):
        raise InputError(located(case.path, "time.end", _OUTLASTED))
    outcome = _at_rest(
        case, survivorship.census(survivorship.state(nodes * (_initial_total(case) or 1) / number, rate))
    )
    outcome.figures |= {"route": "the next-generation matrix", "iterations": 0}
    return outcome


def settle(case: AgeCase, sparse: Renewal, near: Equilibrium | None) -> Outcome:
    """The equilibrium. Where there are several, the initial total chooses."""
    _initial_total(case)  # which also checks the start
    found = (place := OnePlace(case)).equilibrium(population := place.population(), sparse, near)
    outcome = _at_rest(case, found.census, flows_at_rest(population, found))
    outcome.figures |= equilibrium_figures(found)
    values = found.state.values.size * (_EXPONENTIALS if population.movement else 1)
    return replace(outcome, work=cohort_work(values, found.lives + 6, True), equilibrium=found)


def cycle(case: AgeCase, sparse: Renewal, mode: State, clock: Stopwatch, warnings: list[str]) -> Outcome:
    """One period of the settled cycle, for a case without time whose sparse population has this mode."""
    with clock.stage("cycle", "Finding the cycle"):
        found = OnePlace(case.over_one_period()).cycle(sparse, mode)
    outcome = _by_cohorts(found.cohorts, clock, None)
    outcome.figures |= found.figures | {"route": f"shooting, with {outcome.figures['route']}"}
    outcome.work *= 1 + found.sweeps / found.cohorts.population.steps
    warnings += found.warnings
    return outcome


def project(case: AgeCase, demography: Demography, clock: Stopwatch, checkpoints: Checkpoints | None) -> Outcome:
    """On the strip if it will do, and otherwise along the characteristics."""
    if not needs_cohorts(case, demography):
        with clock.stage("compile", "Compiling the equations (once for each kind of case)"):
            projection = Projection(case, case.age_cells, longest_step(case))
        projection.initial = initial_profile(case, case.age_cells)
        with suppress(FastDeathsError):
            return _marched(projection, {}, clock, checkpoints)
    _initial_total(case)  # which also checks the start
    return _by_cohorts(OnePlace(case).cohorts(), clock, checkpoints)


def _by_cohorts(cohorts: Cohorts, clock: Stopwatch, checkpoints: Checkpoints | None) -> Outcome:
    species = {name: CohortProjection(cohorts, name) for name in cohorts.case.species}
    outcome = _marched(CohortProjection(cohorts), species, clock, checkpoints)
    return replace(outcome, tallied=cohorts.tallied())


def _marched(
    whole: Projection | CohortProjection,
    species: dict[str, CohortProjection],
    clock: Stopwatch,
    checkpoints: Checkpoints | None,
) -> Outcome:
    case, views = whole.case, [whole, *species.values()]
    assert case.time
    histories = [History(view, str(index or "")) for index, view in enumerate(views)]
    checkpointer = Checkpointer(checkpoints, Nowhere(), [whole, *histories])
    with clock.stage("solve", "Projecting"):
        resumed = checkpointer.resume(holding="strip" if isinstance(whole, Projection) else "cohorts")
        march(whole, case.time.saved_times, [*histories, checkpointer], resumed)

    def seen(view: Projection | CohortProjection, history: History) -> Outcome:
        figures: dict[str, Any] = {"total": view.total, "birth_rate": view.births, "balance": history.balance()}
        if case.totals and view is whole:
            figures["totals"] = dict(zip(case.totals, view.totals(), strict=False))
        figures |= {"error_l2_spacetime": math.sqrt(history.squared_error)} if view.is_known else {}
        return Outcome(history.profiles[case.end], figures, history)

    (outcome, *parts), (method, work) = map(seen, views, histories), whole.figures()
    outcome.figures |= {"time": case.end, "steps": whole.count} | method
    return replace(outcome, species=dict(zip(species, parts, strict=True)), work=work)
