"""Other stable states than the one that a run reports, with their errors.

They are sought once, on the cheapest solution that is like the answer. Each is then found again at the answer's
resolution and at one more. Every function is collective.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from popfem.analyses.solution import Solution, stand_ins
from popfem.analyses.stability import CHOOSE_START
from popfem.runtime.progress import quietly, report
from popfem.runtime.thresholds import NOTABLE

_OF_GAP = 2.0  # times the gap to another resolution: the error
_ROUNDING = 1e-9

#: The start that leads to a state, in words, and a function that gives the state's figures at the resolution of a
#: solution. It returns None if the state is not found there.
type Candidate[S] = tuple[str, Callable[[S], dict[str, Any] | None]]


def add_other_states[S: Solution](
    answer: S, solved: Collection[S], search: Callable[[S], Iterable[Candidate[S]]], estimates: bool, has_start: bool
) -> None:
    """Write ``other_states`` into the summary, with a warning if there are any."""
    alike = [one for one in stand_ins(answer, solved) if one.resolution.degree >= min(answer.resolution.degree, 2)]
    partner = max((one for one in alike if one is not answer), key=lambda one: one.summary["unknowns"], default=None)
    states = answer.summary["other_states"] = []
    report("Looking for other stable states")
    with quietly():
        for start, figures_at in search(alike[0]):
            if (figures := figures_at(answer)) is None:
                continue
            if partner and (other := figures_at(partner)):
                total, is_finer = figures["total"], partner.summary["unknowns"] > answer.summary["unknowns"]
                error = _OF_GAP * abs(other["total"] / total - 1) + _ROUNDING if total else 0.0
                figures = (other if is_finer else figures) | {"total_error": error}
            elif estimates:
                figures["total_error"] = None
            states.append({"from": start, **figures})
    answer.summary["warnings"] += _warnings(states, answer.is_bistable, has_start)


def _warnings(states: list[dict[str, Any]], is_extinction_told: bool, has_start: bool) -> Iterator[str]:
    if fresh := [one for one in states if one["total"] or not is_extinction_told]:
        ends = (f"settles at a total of {one['total']:.4g}" if one["total"] else "dies out" for one in fresh)
        listed = "; ".join(f"from {one['from']} it {end}" for one, end in zip(fresh, ends, strict=True))
        remedy = "" if has_start else f" {CHOOSE_START}"
        yield f"This is not the only stable state: {listed}. See other_states.{remedy}"
    for one in (one for one in states if (one.get("total_error") or 0) > NOTABLE):
        yield (
            f"The total of the state from {one['from']} may be off by about {one['total_error']:.0%}, as the "
            "resolution suits the one reported. Start from an [initial] u near it to refine for it."
        )
