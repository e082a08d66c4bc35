"""Which scheme projects a case with ages alone: upwind DG on the strip, or cohorts along their characteristics."""

import numpy as np

from popfem.cases.age import AgeCase
from popfem.problems.structured.alone.demography import Demography
from popfem.problems.structured.cohorts.integrating_factor import FAST, fast_cells
from popfem.problems.structured.rates import AgeRate, last_followed_age


class FastDeathsError(Exception):
    """Deaths have become too fast for the strip, through the time or the crowd."""


def longest_step(case: AgeCase) -> float:
    """The step by which deaths are judged; 0 if the case has asked for a scheme that only the strip has.

    It is no shorter than that of the case as it was written, so that all its refinements take the same scheme.
    """
    if case.method.births == "simpson" or case.method.degree == 0:
        return 0.0
    return case.age.max / min(case.age_cells, case.given["age"].get("cells") or case.fitting_cells(100))


def are_fast(mortality: AgeRate, step: float, hazards: np.ndarray) -> bool:
    """Whether deaths are fast for this step, given the hazards of a number of equal cells."""
    last = mortality.case.age.max
    if not hazards.max() * step * len(hazards) > FAST * last:
        return False
    cumulative = np.interp(
        np.arange(0, last + step / 2, step), np.linspace(0, last, len(hazards) + 1), np.r_[0, np.cumsum(hazards)]
    )
    start = mortality.case.start
    ends = np.array([*mortality.age_breaks(start), last]) / step
    return bool(fast_cells(np.diff(cumulative), lambda ages: mortality(ages, start), step, ends).any())


def needs_cohorts(case: AgeCase, demography: Demography) -> bool:
    """Whether it has what the strip lacks: species, fast deaths, broods, totals, events, recruits or older ages."""
    has_more = case.species or case.totals or case.tallies or case.event or case.rates.recruits
    if has_more or last_followed_age(case) > case.age.max:
        return True
    if any(len(table.brood_ages) for table in case.schedules.values()):
        return True
    mortality, edges = AgeRate.at(case, "rates.mortality"), np.linspace(0, case.age.max, case.age_cells + 1)
    hazards = [np.diff(demography.hazard(edges))]
    if table := case.schedules.get("rates.mortality"):
        hazards += [table((edges[1:] + edges[:-1]) / 2, time) * edges[1] for time in table.times[1:]]
    return are_fast(mortality, longest_step(case), np.max(hazards, axis=0))
