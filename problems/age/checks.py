"""The start of an age case, and what is wrong or doubtful about it. No DOLFINx is needed."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.age import AgeCase, AgedCase, cells_to_fit
from popfem.cases.formulas import Formula
from popfem.cases.schedules import Schedule
from popfem.meshes.courses import Course
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age.demography import Broods, Demography, OpenClass
from popfem.problems.age.profile import Profile
from popfem.problems.age.rates import AgeRate, initial_rate, rates_over_age
from popfem.problems.scope import SPARSE, Scope
from popfem.runtime.tangents import TANGENT

#: By the dimension of space: the age cells to start from, and the most that are taken in order to follow the rates.
_FEWEST, _MODEST = {0: 100, 1: 20, 2: 20}, {0: 2000, 1: 400, 2: 120}


def age_nodes(case: AgedCase, cells: int) -> np.ndarray:
    """The ages at which demography is reported: the nodes, and enough between them to draw a curve."""
    return np.linspace(0, case.age.max, cells * -(-200 // cells) + 1)


def demography_of(case: AgeCase, cells: int) -> Demography:
    """For a sparse population, with the rates at the start. Recruits that a sparse stock causes count as its births."""
    mortality, fertility = (AgeRate.at(case, f"rates.{name}") for name in ("mortality", "fertility"))
    spawning, start, last = _recruits_per_head(case), case.start, case.last_tabulated_age

    def births(ages: Any) -> np.ndarray:
        return fertility.checked(ages, start) + sum(slope * weight.checked(ages, start) for slope, weight in spawning)

    oldest = None
    if case.age.open:
        if not mortality(last, start) < 1e10 / last:
            raise mortality.fault("is not finite at age.max, so nobody could live in an open class. Remove age.open.")
        oldest = OpenClass(float(mortality.checked(last, start)), float(births(last)))
    nodes = np.union1d(age_nodes(case, cells), last)
    broods = Broods.of(fertility.given, last)
    breaks = [
        age
        for rate in (mortality, fertility, *(weight_of(case, name) for name in case.totals))
        for age in rate.age_breaks(start)
        if np.abs(nodes - age).min() > 1e-13 * last
    ]
    return Demography(lambda ages: mortality.checked(ages, start), births, np.union1d(nodes, breaks), oldest, broods)


def weight_of(case: AgedCase, name: str) -> AgeRate:
    """What an individual counts for in the total of this name."""
    key, written = f"totals.{name}.weight", case.totals[name].weight if name in case.totals else Formula.of(1)
    return AgeRate(case, key, case.schedules.get(key, written))  # type: ignore[arg-type]


def _recruits_per_head(case: AgeCase) -> list[tuple[float, AgeRate]]:
    """For each total that the recruits depend on: their slope where it is zero, and its weight."""
    recruits, found = AgeRate.at(case, "rates.recruits"), []
    for name in sorted(recruits.names.intersection(case.total_names)):
        slope = (
            Scope(case)
            .numbers(
                recruits.key,
                recruits.given,
                **{name: SPARSE * (1 + 1j * TANGENT)},
            )
            .imag
        )
        found.append((max(float(slope / SPARSE / TANGENT), 0.0), weight_of(case, name)))
    return found


def initial_course(density: AgeRate) -> Course:
    """The course of an initial density along age."""
    case = density.case
    return Course.of([density.given], {**case.parameters, "t": case.start}, "a", 0, case.age.max)


def initial_profile(case: AgeCase, cells: int, checked: bool = True) -> Profile:
    """The population at the start. Those whom a table counts past the last age join the open class."""
    density, edges = initial_rate(case), np.linspace(0, case.age.max, cells + 1)
    breaks = [*density.age_breaks(case.start), *initial_course(density).resolving(edges, case.method.degree + 8)]
    profile = Profile.projected(lambda ages: density.checked(ages, case.start), edges, case.method.degree, breaks)
    samples = density(gauss_on(edges, 3)[0], case.start)
    if samples.min() < -1e-9 * np.abs(samples).max() and checked and not case.exact:
        raise density.fault(f"falls to {samples.min():.4g}, and cannot be negative. Correct it, or write max(0, …).")
    is_counted = case.age.open and isinstance(density.given, Schedule)
    return replace(profile, oldest=float(density.given.beyond(case.age.max)[0])) if is_counted else profile  # type: ignore[union-attr]


def _jumps(case: AgedCase) -> Iterator[tuple[str, float]]:
    """Each jump that a projection meets, in words, with its distance from age 0 or from the start."""
    if case.seasons:
        yield f"the seasons repeat after {case.seasons.period:.6g}", case.seasons.period
    for rate in rates_over_age(case):
        yield from ((f"{rate.key} may jump at age {age:.6g}", age) for age in rate.age_breaks(case.start))
        for time in rate.time_breaks() if not rate.key.endswith("initial.u") else ():
            yield f"{rate.key} may jump at time {time:.6g}", time - case.start


def cells_on_jumps(case: AgedCase, at_least: int) -> int | None:
    """The fewest age cells, from this many on, that have a node at every jump; None if that is very many."""
    places = [place for _, place in _jumps(case)] if case.time or case.has_equilibrium else []
    return cells_to_fit(case.age.max, places, at_least)


def cells_that_follow(case: AgedCase, at_least: int, most: int) -> int:
    """The first of this count and its doublings, up to ``most``, whose cells follow every pulse and season."""
    cells, rates = at_least, rates_over_age(case) if case.time or case.has_equilibrium else []
    while 2 * cells <= most and any(_too_sharp(rates, case, cells)):
        cells *= 2
    return cells


def first_cells(case: Any) -> int:
    """The count to start refining from: the case's own, raised to follow the rates and their jumps if that is cheap."""
    dimension = 0 if isinstance(case, AgeCase) else case.mesh.dimension or 2
    fewest = case.age.cells or case.fitting_cells(_FEWEST[dimension])
    most = max(_MODEST[dimension], fewest)
    cells = cells_that_follow(case, fewest, most)
    on_jumps = cells_on_jumps(case, cells)
    return on_jumps if on_jumps and on_jumps <= most else cells


def table_warnings(case: AgedCase) -> list[str]:
    """The life tables' own warnings, and those about the last age."""
    found = [f"{key}: {warning}" for key, schedule in case.schedules.items() for warning in schedule.warnings]
    return found + [warning for rate in rates_over_age(case) for warning in _at_the_last_age(rate)]


def foreseen_warnings(case: AgedCase) -> list[str]:
    """What can be seen, without a solve, to be too fine for age cells that the user has set."""
    if not (case.time and (cells := case.age.cells)):
        return []
    steps = {words: place * cells / case.age.max for words, place in _jumps(case)}
    found = list(_too_sharp(rates_over_age(case), case, cells))
    if inside := [words for words, count in steps.items() if abs(count - round(count)) > 1e-6]:
        fitting = cells_on_jumps(case, cells)
        remedy = f" age.cells = {fitting} puts every jump on a node." if fitting else ""
        found.append(f"{'; '.join(inside[:3])}: inside a cell, where a higher degree does not help.{remedy}")
    return found


def _at_the_last_age(rate: AgeRate) -> Iterator[str]:
    case, last = rate.case, rate.case.age.max
    if isinstance(table := rate.given, Schedule):
        if rate.key.endswith("source") and table.beyond(last).any() and not case.age.open:
            yield f"{rate.key} has migrants older than age.max, who are left out. Raise it, or set age.open = true."
        if rate.is_start and (beyond := table.beyond(last)[0]) and not case.age.open:
            yield (
                f"{rate.key} counts {beyond:.6g} individuals older than age.max, who are left out. "
                "Raise age.max, or set age.open = true."
            )
        if (table.brood_ages > last).any() and not case.age.open:
            yield f"{rate.key} has broods past age.max, which are left out. Raise it, or set age.open = true."
    elif (
        case.age.open
        and rate.key.endswith(("mortality", "fertility", "weight"))
        and getattr(rate.given, "switches", None)
    ):
        here, past = Scope(case).numbers(rate.key, rate.given, a=last * np.array([1, 1 + 1e-12]))
        if abs(past - here) > 1e-6 * max(abs(here), abs(past)):
            yield (
                f"{rate.key} jumps from {here:.4g} to {past:.4g} just past age.max, and the open class has the first. "
                f"For the second, test with a >= {last:g} or a < {last:g}."
            )


def _too_sharp(rates: list[AgeRate], case: Any, cells: int) -> Iterator[str]:
    """A sentence for each rate that is far from a polynomial on these cells, in age or in time."""
    degree, spans = (
        case.method.degree if case.model == "age" else 2,
        {"a": (0, case.age.max), "t": (case.start, case.end)},
    )
    for rate, (variable, (start, end)) in itertools.product(rates, spans.items()):
        at_start = rate.is_start
        # Mortality may soar at the ages that nobody reaches.
        if rate.key.endswith("mortality") if variable == "a" else at_start or not case.time:
            continue
        values = {**rate.case.parameters, **({"t": case.start} if at_start else {})}
        course = Course.of([rate.given], values, variable, start, end)
        cuts = np.r_[np.arange(start, end, case.age.max / cells), course.jumps()] if course.parts else np.zeros(0)
        if (place := course.unfollowed(cuts, max(degree, 1))) is not None:
            near = f"{'age' if variable == 'a' else 'time'} {place:.4g}"
            yield f"{rate.key} changes too fast for the age cells near {near}. Use more age.cells, or leave it out."


def case_warnings(case: AgeCase, cells: int, demographies: Mapping[str | None, Demography]) -> list[str]:
    """What is doubtful about the rates themselves, given the demography of each species."""
    found = table_warnings(case)
    for name, demography in demographies.items():
        own = case.of_species(name)
        AgeRate.at(own, "rates.source").checked(gauss_on(age_nodes(case, cells), 2)[0], case.start)
        if not demography.resolved:
            found.append(
                "The rates are too rough to integrate fully, so life expectancy and net reproduction may be off."
            )
        if case.age.open and demography.figures()["life_expectancy"] is None and not case.transfer:
            found.append("Nobody dies in the open class, so life expectancy is infinite. Check the last death rate.")
    if case.age.open and not case.species and not case.has_equilibrium:
        decline = -float(AgeRate.at(case, "rates.mortality")(case.last_tabulated_age, case.start))
        if (demographies[None].growth_rate or 0) < decline:
            found.append(
                f"The open class outlasts the breeders, so the total falls at {decline:.4g}, not at growth_rate."
            )
    return list(dict.fromkeys(found))
