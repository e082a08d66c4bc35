"""Linear stability: what the rightmost eigenvalue of a steady state means, in figures and in words."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from popfem.analyses.solution import Solution, stand_ins
from popfem.runtime.thresholds import NOTABLE

IN_TIME = "Add [time] and [initial] to see where the population goes."
NO_LIMIT = "Add a capacity or more mortality."
CHOOSE_START = "Give an [initial] u to see where a particular start ends."
_CLEAR = 0.2  # of a rate of one per life: a disturbance that grows or fades faster needs no second opinion


@dataclass(frozen=True)
class Disturbance:
    """The small change of a steady state that grows fastest, like exp(``exponent``·t). ``noise`` is its solver's error.

    It is a pattern if it changes sign from place to place.
    """

    exponent: complex
    noise: float = 0.0
    is_pattern: bool = False

    @property
    def period(self) -> float | None:
        """That with which it swings, if it does."""
        return 2 * math.pi / self.exponent.imag if self.exponent.imag else None

    def warning(self) -> str:
        """What to say of a state at which it grows."""
        fate = "a pattern in space" if self.is_pattern else "another state"
        fate = f"cycles, with a period of about {self.period:.4g} at first" if self.period else fate
        growth = f"a small change of it grows at the rate {self.exponent.real:.3g}"
        return f"This steady state is unstable, and gives way to {fate}: {growth}. {IN_TIME}"


def bistability_warning(species: str = "", has_start: bool = True) -> str:
    """For a population, or these of several species, that would die out when sparse."""
    fact = "Extinction is stable too: a sparse population dies out, but one as dense as this holds."
    if species:
        fact = f"This is not the only outcome: {species} would die out when sparse, but can hold when as dense as this."
    return fact if has_start else f"{fact} {CHOOSE_START}"


def unlimited_growth_warning(answer: str) -> str:
    """For a linear model that grows, whose steady state or cycle is therefore empty."""
    return (
        "With no capacity the population grows exponentially, at growth_rate, and never settles. "
        f"The {answer} reported, u = 0, is unstable. {NO_LIMIT}"
    )


def add_stability[S: Solution](
    answer: S, solved: Collection[S], disturbance: Callable[[S], Disturbance], life: float, is_dear: bool
) -> None:
    """Write into the summary of a steady state whether it is stable. ``life`` is a typical time. Collective.

    It is tested on the solutions that are like the answer, from the cheapest up, until two agree. If each test
    ``is_dear``, it is tested on the cheapest, and on one more unless that is clear.
    """
    summary = answer.summary
    if not summary["total"]:
        summary["stable"] = not summary["persists"]
        return
    first, *others = stand_ins(answer, solved)
    found = disturbance(first)
    shares = answer.differences(first) / answer.sizes * answer.by_figure(lambda one: one.kind == "total")
    gap = float(shares.max()) * max(abs(found.exponent), 1 / life)
    if is_dear:
        is_clear = abs(found.exponent.real) > max(_CLEAR / life, 3 * gap)
        others = [] if is_clear else others[:1] if answer is first else [answer]
    for other in others:
        before, found = found.exponent, disturbance(other)
        gap = abs(found.exponent.real - before.real)
        if gap <= NOTABLE * max(abs(before.real), 1 / life) and abs(found.exponent - before) <= NOTABLE * abs(before):
            break
    rate = found.exponent.real
    found, error = found if found.exponent.imag * life > 1e-6 else Disturbance(rate, found.noise), found.noise + gap
    summary |= {"stable": rate < 0, "disturbance_rate": rate, "disturbance_rate_error": error}
    summary["cycle_period"] = found.period
    if rate >= 0:
        summary["warnings"].append(found.warning())
    if abs(rate) <= 3 * error + 1e-9 / life:
        summary["warnings"].append(
            f"Disturbances of the equilibrium grow at {rate:.2g} ± {error:.1g}, so whether it is stable is not settled."
        )
