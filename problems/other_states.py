"""What every model says of the other stable states that it finds."""

from typing import Any

from popfem.cases.base import NOTABLE

_OF_GAP = 2.0  # times the gap to another resolution: the error
_ROUNDING = 1e-9


def total_error(total: float, other: float) -> float:
    """The relative error of a state's total, given the same at another resolution."""
    return _OF_GAP * abs(total - other) / abs(total) + _ROUNDING if total else 0.0


def report_other_states(summary: dict[str, Any], states: list[dict[str, Any]], has_start: bool) -> None:
    """Write them into a summary with their warnings. Each has a ``total``, and says ``from`` which start it comes."""
    summary["other_states"] = states
    is_told = any("stable too" in one or "only outcome" in one for one in summary["warnings"])
    if fresh := [one for one in states if one["total"] or not is_told]:
        ends = (f"settles at a total of {one['total']:.4g}" if one["total"] else "dies out" for one in fresh)
        listed = "; ".join(f"from {one['from']} it {end}" for one, end in zip(fresh, ends, strict=True))
        summary["warnings"].append(
            f"This is not the only stable state: {listed}. See other_states."
            + " Give an [initial] u to see where a particular start ends." * (not has_start)
        )
    for one in (one for one in states if (one.get("total_error") or 0) > NOTABLE):
        summary["warnings"].append(
            f"The total of the state from {one['from']} may be off by about {one['total_error']:.0%}, as the "
            "resolution suits the one reported. Start from an [initial] u near it to refine for it."
        )
