"""Populations that pass below one individual and then come back, as the infected do between two epidemics."""

import numpy as np

from popfem.analyses.solution import Solution

_DEEP = 1e-2  # of the peaks before and after it: a trough that is more than a choice of small units


def trough_warnings(solution: Solution) -> list[str]:
    """One for each species that does so in a run."""
    found = []
    for name, one in (solution.species or {"": solution}).items():
        if "series" not in one.tables:
            continue
        times, totals = one.tables["series"]["t"], one.tables["series"]["total"]
        peaks = np.minimum(np.maximum.accumulate(totals), np.maximum.accumulate(totals[::-1])[::-1])
        if len(rows := np.flatnonzero((peaks >= 1) & (totals < np.minimum(1, _DEEP * peaks)))):
            row = rows[totals[rows].argmin()]
            found.append(
                f"The total{f' of {name}' if name else ''} falls to {max(totals[row], 0):.1g} at t = {times[row]:.4g}, "
                "and then comes back. If it counts individuals, less than one is left, and a real population would "
                "have died out."
            )
    return found
