"""The age cells that a case's rates call for, and what is doubtful about its tables. No DOLFINx is needed."""

import itertools
from collections.abc import Iterator

import numpy as np

from popfem.cases.age import AgedCase, cells_to_fit
from popfem.cases.schedules import Schedule
from popfem.meshes.courses import Course
from popfem.problems.scope import Scope
from popfem.problems.structured.rates import AgeRate, rates_over_age

#: By the dimension of space: the age cells to start from, and the most that are taken in order to follow the rates.
_FEWEST, _MODEST = {0: 100, 1: 20, 2: 20}, {0: 2000, 1: 400, 2: 120}


def initial_course(density: AgeRate) -> Course:
    """The course of an initial density along age."""
    case = density.case
    return Course.of([density.given], {**case.parameters, "t": case.start}, "a", 0, case.age.max)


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


def first_cells(case: AgedCase) -> int:
    """The count to start refining from: the case's own, raised to follow the rates and their jumps if that is cheap."""
    dimension = case.space_dimension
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


def _too_sharp(rates: list[AgeRate], case: AgedCase, cells: int) -> Iterator[str]:
    """A sentence for each rate that is far from a polynomial on these cells, in age or in time."""
    degree, spans = (
        case.age_degree,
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
