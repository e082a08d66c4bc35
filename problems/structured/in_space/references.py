"""The mortalities that stay in the matrices of dispersal, and that are renewed only when the true ones have strayed."""

from dataclasses import dataclass

import numpy as np

from popfem.problems.checkpoints import Snapshot
from popfem.problems.structured.cohorts.propagation import Segments
from popfem.problems.structured.cohorts.vital import Sites

#: The most mortality that is left explicit, as its hazard in one segment and in a whole life.
_IN_A_SEGMENT, _IN_A_LIFE = 0.1, 3.0
_NEAR = 0.5  # of that: how close a reference must be when it is chosen, so that it lasts


@dataclass(frozen=True, eq=False)
class Reference:
    """A mortality at the sites."""

    rate: np.ndarray


class References:
    """Remembers the reference of each segment, by its age and length. Every method is collective."""

    def __init__(self, sites: Sites, life: float) -> None:
        self._sites, self._life = sites, life
        self._chosen: dict[tuple[float, float], Reference] = {}
        self._with_tangents = False

    def forget(self, with_tangents: bool = False) -> None:
        """Begin afresh. The references of one march may carry the tangents of its parameters."""
        self._chosen, self._with_tangents = {}, with_tangents

    def choose(self, segments: Segments, rates: np.ndarray) -> list[Reference]:
        """A reference near each of these mortalities (segments, sites)."""
        keys = list(zip(segments.ages.round(12).tolist(), segments.lengths.round(12).tolist(), strict=True))
        strictness = np.maximum(segments.lengths / _IN_A_SEGMENT, self._life / _IN_A_LIFE)
        found = [self._chosen.get(key) for key in keys]

        def distances(rows: np.ndarray, references: np.ndarray) -> np.ndarray:
            return np.asarray(np.nan_to_num(self._sites.peaks(rates[rows] - references)) * strictness[rows])

        known = np.flatnonzero([one is not None for one in found])
        kept = known[distances(known, np.array([found[row].rate for row in known])) <= 1] if len(known) else known  # type: ignore[union-attr]
        waiting, others = np.setdiff1d(np.arange(len(segments)), kept), iter(dict.fromkeys(self._chosen.values()))
        while len(waiting):
            reference = next(others, None) or Reference(
                (rates if self._with_tangents else rates.real)[waiting[0]].copy()
            )
            near = distances(waiting, reference.rate) <= _NEAR
            for row in waiting[near]:
                found[row] = reference
            waiting = waiting[~near]
        chosen = [one for one in found if one]
        self._chosen |= zip(keys, chosen, strict=True)
        return chosen

    def save(self, snapshot: Snapshot) -> None:
        distinct = list(dict.fromkeys(self._chosen.values()))
        rates = np.reshape([one.rate for one in distinct], (len(distinct), self._sites.count))
        snapshot.arrays["references"] = self._sites.by_cell(rates)
        snapshot.record["references"] = [(*key, distinct.index(one)) for key, one in self._chosen.items()]

    def load(self, snapshot: Snapshot) -> None:
        if "references" in snapshot.record:
            distinct = list(map(Reference, self._sites.of_cells(snapshot.arrays["references"])))
            self._chosen = {(age, length): distinct[index] for age, length, index in snapshot.record["references"]}
