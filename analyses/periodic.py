"""The long run under seasons: the settled cycle with its stability, and the periodic net reproduction number.

Every function is collective.
"""

from collections.abc import Callable, Collection
from typing import Any

from popfem.analyses.interfaces.period_map import PeriodMap
from popfem.analyses.solution import Solution
from popfem.analyses.stability import IN_TIME, NO_LIMIT, bistability_warning, unlimited_growth_warning
from popfem.runtime.errors import SolverError
from popfem.runtime.thresholds import ALIKE

UNBOUNDED = f"There is no settled cycle: the population grows without bound. {NO_LIMIT}"
_NEUTRAL = 1e-3  # a multiplier this close to 1 cannot be told from it


def settled_cycle[X](periods: PeriodMap[X], rate: float | None) -> X:
    """The state at the start of the cycle, given Floquet's growth rate of a sparse population if it is known."""
    if periods.is_fed:
        if periods.is_linear and (rate or 0) > 0:
            raise SolverError(UNBOUNDED)
    elif periods.is_linear or (periods.is_unique and rate is not None and rate <= 0):
        return periods.uncrowded()
    return periods.fixed_point()


def judge_cycle[X](periods: PeriodMap[X], state: X, rate: float | None) -> tuple[dict[str, Any], list[str]]:
    """The summary's keys on the stability of that cycle, and any warnings."""
    if periods.is_empty(state):
        if not (rate or 0) > 0:
            return {"stable": True}, []
        empty = f"The cycle reported is empty, though a sparse population grows. {IN_TIME}"
        return {"stable": False}, [unlimited_growth_warning("cycle") if periods.is_linear else empty]
    if periods.is_linear and not periods.is_fed:  # only its shape repeats
        return {}, []
    warnings = [bistability_warning()] if rate is not None and rate <= 0 and not periods.is_fed else []
    size, error = (0.0, 0.0) if periods.is_unique and rate is not None else periods.multiplier(state)
    if size < 1 + max(_NEUTRAL, error):
        return {"stable": True}, warnings + periods.doubts(state)
    unstable = f"The cycle is unstable: a small change of it grows {size:.3g} times in each period"
    return {"stable": False}, [f"{unstable}, so the population does not repeat with the seasons. {IN_TIME}", *warnings]


def add_net_reproduction[S: Solution](
    answer: S, solved: Collection[S], find: Callable[[S, float], float | None]
) -> None:
    """Write the periodic net reproduction into a summary, which ``find`` gives from a solution and its growth rate.

    Its logarithm is nearly proportional to that rate. So it is found on the cheapest solution whose rate is close, and
    scaled to the answer's. Collective.
    """
    if not (rate := answer.summary.get("growth_rate")):
        return
    alike = [one for one in solved if abs((one.summary["growth_rate"] or 0) / rate - 1) < ALIKE / 10]
    cheapest = min(alike, key=lambda one: one.work)
    number = find(cheapest, known := cheapest.summary["growth_rate"])
    answer.summary["net_reproduction"] = number and number ** (rate / known)
