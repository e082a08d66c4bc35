"""The start of an age case, and what is wrong or doubtful about it. No DOLFINx is needed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.age import AgeCase, AgedCase
from popfem.cases.formulas import Formula
from popfem.cases.schedules import Schedule
from popfem.meshes.quadrature import gauss_on
from popfem.problems.scope import Scope
from popfem.problems.structured.alone.demography import Broods, Demography, OpenClass
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.cells import initial_course, table_warnings
from popfem.problems.structured.rates import AgeRate, initial_rate
from popfem.problems.tallies import check_ranges
from popfem.runtime.tangents import TANGENT
from popfem.runtime.thresholds import SPARSE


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


def initial_profile(case: AgeCase, cells: int) -> Profile:
    """The population at the start. Those whom a table counts past the last age join the open class."""
    density, edges = initial_rate(case), np.linspace(0, case.age.max, cells + 1)
    breaks = [*density.age_breaks(case.start), *initial_course(density).resolving(edges, case.method.degree + 8)]
    profile = Profile.projected(lambda ages: density.checked(ages, case.start), edges, case.method.degree, breaks)
    samples = density(gauss_on(edges, 3)[0], case.start)
    if samples.min() < -1e-9 * np.abs(samples).max() and not case.exact:
        raise density.fault(f"falls to {samples.min():.4g}, and cannot be negative. Correct it, or write max(0, …).")
    is_counted = case.age.open and isinstance(density.given, Schedule)
    return replace(profile, oldest=float(density.given.beyond(case.age.max)[0])) if is_counted else profile  # type: ignore[union-attr]


def case_warnings(case: AgeCase, cells: int, demographies: Mapping[str | None, Demography]) -> list[str]:
    """What is doubtful about the rates themselves, given the demography of each species."""
    check_ranges(case)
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
