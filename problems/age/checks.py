"""The start of an age case, and what is wrong or doubtful about it. No DOLFINx is needed."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.age import AgeCase, AgedCase, cells_to_fit
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.schedules import Schedule
from popfem.meshes.courses import Course
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age.demography import Demography, OpenClass
from popfem.problems.age.profile import Profile
from popfem.problems.age.rates import AgeRate

#: The most age cells that a first solve takes in order to follow the rates.
_MODEST = {"age": 2000, "age-dispersal": 200}


def age_nodes(case: AgedCase, cells: int) -> np.ndarray:
    """The ages at which demography is reported: the nodes, and enough between them to draw a curve."""
    return np.linspace(0, case.age.max, cells * -(-200 // cells) + 1)


def demography_of(case: AgeCase, cells: int) -> Demography:
    """For a sparse population, with the rates at the start."""
    mortality, fertility = rates = [AgeRate.at(case, f"rates.{name}") for name in ("mortality", "fertility")]
    oldest = None
    if case.age.open:
        if not mortality(case.age.max, case.start) < 1e10 / case.age.max:
            raise mortality.fault("is not finite at age.max, so nobody could live in an open class. Remove age.open.")
        oldest = OpenClass(*(float(rate.checked(case.age.max, case.start)) for rate in rates))
    nodes = age_nodes(case, cells)
    breaks = [
        age for rate in rates for age in rate.age_breaks(case.start) if np.abs(nodes - age).min() > 1e-13 * nodes[-1]
    ]
    return Demography(
        lambda ages: mortality.checked(ages, case.start),
        lambda ages: fertility.checked(ages, case.start),
        np.union1d(nodes, breaks),
        oldest,
    )


def initial_rate(case: AgeCase | AgeDispersalCase) -> AgeRate:
    """The density at the start: [initial], or else the exact solution."""
    return AgeRate.at(case, "exact.u" if case.exact and not case.initial else "initial.u")


def initial_course(case: AgeCase | AgeDispersalCase) -> Course:
    """That density's course along age."""
    return Course.of([initial_rate(case).given], {**case.parameters, "t": case.start}, "a", 0, case.age.max)


def initial_profile(case: AgeCase, cells: int, warnings: list[str], checked: bool = True) -> Profile:
    """The population at the start. Those whom a table counts past the last age join the open class."""
    density, edges = initial_rate(case), np.linspace(0, case.age.max, cells + 1)
    breaks = [*density.age_breaks(case.start), *initial_course(case).resolving(edges, case.method.degree + 8)]
    profile = Profile.projected(lambda ages: density.checked(ages, case.start), edges, case.method.degree, breaks)
    samples = density(gauss_on(edges, 3)[0], case.start)
    if samples.min() < -1e-9 * np.abs(samples).max() and checked and not case.exact:
        raise density.fault(f"falls to {samples.min():.4g}, and cannot be negative. Correct it, or write max(0, …).")
    beyond = 0.0
    if isinstance(table := density.given, Schedule):
        beyond = float(table.beyond(case.age.max)[0])
    if beyond and not case.age.open:
        warnings.append(
            f"initial.u counts {beyond:.6g} individuals older than age.max, who are left out. "
            "Raise age.max, or set age.open = true."
        )
    return replace(profile, oldest=beyond if case.age.open else 0.0)


def rates_over_age(case: Any) -> list[AgeRate]:
    """Every formula and life table of a case that may depend on age or time.

    With space they are taken at the middle of the domain's box, so a jump that depends on the place is not found.
    """
    if isinstance(case, AgeCase):
        return [
            *(AgeRate.at(case, f"rates.{name}") for name in ("mortality", "fertility", "source")),
            initial_rate(case),
        ]
    middle = (np.mean(case.mesh.x), np.mean(case.mesh.y)) if case.mesh.shape in ("interval", "rectangle") else (0, 0)
    somewhere = case.with_parameters({"x": float(middle[0]), "y": float(middle[1])})
    tables = ("rates", "habitat", "boundary", "point_source", "line_source", "initial")
    given = {key: value for key, value in case.formulas() if key.startswith(tables) and value.names & {"a", "t"}}
    return [AgeRate(somewhere, key, value) for key, value in (given | case.schedules).items()]


def _jumps(case: AgedCase) -> Iterator[tuple[str, float]]:
    """Each jump that a projection meets, in words, with its distance from age 0 or from the start."""
    for rate in rates_over_age(case):
        yield from ((f"{rate.key} may jump at age {age:.6g}", age) for age in rate.age_breaks(case.start))
        for time in rate.time_breaks() if rate.key != "initial.u" else ():
            yield f"{rate.key} may jump at time {time:.6g}", time - case.start


def cells_on_jumps(case: AgedCase, at_least: int) -> int | None:
    """The fewest age cells, from this many on, that have a node at every jump; None if that is very many."""
    return cells_to_fit(case.age.max, [place for _, place in _jumps(case)] if case.time else [], at_least)


def cells_that_follow(case: AgedCase, at_least: int, most: int) -> int:
    """The first of this count and its doublings, up to ``most``, whose cells follow every pulse and season."""
    cells, rates = at_least, rates_over_age(case) if case.time else []
    while 2 * cells <= most and any(_too_sharp(rates, case, cells)):
        cells *= 2
    return cells


def first_cells(case: AgedCase) -> int:
    """The count to start refining from: the case's own, raised to follow the rates and their jumps if that is cheap."""
    most = max(_MODEST[case.model], case.age_cells)
    cells = cells_that_follow(case, case.age_cells, most)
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
        if rate.key.endswith("source") and table.beyond(last).any():
            yield f"{rate.key} has migrants older than age.max, who are left out, even of an open class. Raise age.max."
    elif case.age.open and rate.key.endswith(("mortality", "fertility")) and getattr(rate.given, "switches", None):
        here, past = rate(last * np.array([1, 1 + 1e-12]), case.start)
        if abs(past - here) > 1e-6 * max(abs(here), abs(past)):
            yield (
                f"{rate.key} jumps from {here:.4g} to {past:.4g} just past age.max, and the open class has the first. "
                f"For the second, test with a >= {last:g} or a < {last:g}."
            )


def _too_sharp(rates: list[AgeRate], case: Any, cells: int) -> Iterator[str]:
    """A sentence for each rate that is far from a polynomial on these cells, in age or in time."""
    degree, spans = (
        case.method.degree if case.model == "age" else 1,
        {"a": (0, case.age.max), "t": (case.start, case.end)},
    )
    for rate, (variable, (start, end)) in itertools.product(rates, spans.items()):
        at_start = rate.key in ("initial.u", "exact.u")
        # Mortality may soar at the ages that nobody reaches.
        if rate.key.endswith("mortality") if variable == "a" else at_start:
            continue
        values = {**rate.case.parameters, **({"t": case.start} if at_start else {})}
        course = Course.of([rate.given], values, variable, start, end)
        cuts = np.r_[np.arange(start, end, case.age.max / cells), course.jumps()] if course.parts else np.zeros(0)
        if (place := course.unfollowed(cuts, max(degree, 1))) is not None:
            near = f"{'age' if variable == 'a' else 'time'} {place:.4g}"
            yield f"{rate.key} changes too fast for the age cells near {near}. Use more age.cells, or leave it out."


def case_warnings(case: AgeCase, cells: int, demography: Demography) -> list[str]:
    """What is doubtful about the rates themselves."""
    AgeRate.at(case, "rates.source").checked(gauss_on(age_nodes(case, cells), 2)[0], case.start)
    found = table_warnings(case)
    if not demography.resolved:
        found.append("The rates are too rough to integrate fully, so life expectancy and net reproduction may be off.")
    if case.age.open and demography.figures()["life_expectancy"] is None:
        found.append("Nobody dies in the open class, so life expectancy is infinite. Check the last death rate.")
    decline = -float(AgeRate.at(case, "rates.mortality")(case.age.max, case.start))
    if case.age.open and (demography.growth_rate or 0) < decline:
        found.append(f"The open class outlasts the breeders, so the total falls at {decline:.4g}, not at growth_rate.")
    return found
