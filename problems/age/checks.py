"""The start of an age case, and what is wrong or doubtful about it. No DOLFINx is needed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popfem.cases.age import AgeCase, AgedCase, cells_to_fit
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.schedules import Schedule
from popfem.meshes.courses import Course
from popfem.meshes.quadrature import gauss_on
from popfem.problems.age.demography import Demography, OpenClass
from popfem.problems.age.profile import Profile
from popfem.problems.age.rates import AgeRate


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


def mesh_warnings(case: AgedCase, rates: list[AgeRate], cells: int, degree: int) -> list[str]:
    """The life tables' own warnings, and those for what happens inside cells or steps of this degree."""
    found = [f"{key}: {warning}" for key, schedule in case.schedules.items() for warning in schedule.warnings]
    found += [warning for rate in rates for warning in _at_the_last_age(rate)]
    step, all_breaks, inside = case.age.max / cells, [], []
    for rate in rates if case.time else ():
        ages = rate.age_breaks(case.start)
        for name, origin, breaks in (("age", 0, ages), ("time", case.start, rate.time_breaks() * (rate.key[0] != "i"))):
            all_breaks += [point - origin for point in breaks]
            off = [point for point in breaks if abs((point - origin) / step - round((point - origin) / step)) > 1e-6]
            inside += [f"{rate.key} may jump at {name} {off[0]:.6g}"] if off else []
    if inside:
        fitting = cells_to_fit(case.age.max, all_breaks, cells)
        remedy = f"age.cells = {fitting} puts every jump on a node" if fitting else "Check with `popfem converge`"
        harm = "life expectancy and the growth rate are not" if case.model == "age" else "so is the growth rate"
        found.append(
            f"{'; '.join(inside)}: inside a cell, where a higher degree does not help. The projection is less "
            f"accurate for it; {harm}. {remedy}."
        )
    return found + [warning for rate in rates if case.time for warning in _too_sharp(rate, step, degree)]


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


def _too_sharp(rate: AgeRate, step: float, degree: int) -> Iterator[str]:
    case, at_start = rate.case, rate.key in ("initial.u", "exact.u")
    values = {**case.parameters, **({"t": case.start} if at_start else {})}
    for name, variable, start, end in (("age", "a", 0, case.age.max), ("time", "t", case.start, case.end)):
        # Mortality may soar at the ages that nobody reaches.
        if rate.key.endswith("mortality") if variable == "a" else at_start:
            continue
        course = Course.of([rate.given], values, variable, start, end)
        cuts = np.r_[np.arange(start, end, step), course.jumps()] if course.parts else np.zeros(0)
        if (place := course.unfollowed(cuts, max(degree, 1))) is not None:
            yield (
                f"{rate.key} changes too fast for the age cells near {name} {place:.4g}, so the answer may be far off. "
                "Use more age.cells."
            )


def case_warnings(case: AgeCase, cells: int, demography: Demography) -> list[str]:
    """What can be foreseen to spoil the answer."""
    rates = [AgeRate.at(case, f"rates.{name}") for name in ("mortality", "fertility", "source")]
    rates[2].checked(gauss_on(age_nodes(case, cells), 2)[0], case.start)
    found = mesh_warnings(case, [*rates, initial_rate(case)], cells, case.method.degree)
    if not demography.resolved:
        found.append("The rates are too rough to integrate fully, so the demographic figures may be off.")
    if case.age.open and demography.figures()["life_expectancy"] is None:
        found.append("Nobody dies in the open class, so life expectancy is infinite. Check the last death rate.")
    if case.age.open and (demography.growth_rate or 0) < (decline := -float(rates[0](case.age.max, case.start))):
        found.append(f"The open class outlasts the breeders, so the total falls at {decline:.4g}, not at growth_rate.")
    if case.method.births == "simpson" and case.method.degree > 1:
        found.append("Simpson's births hold the order at 2, whatever the degree. Use degree 1, or Galerkin births.")
    return found
