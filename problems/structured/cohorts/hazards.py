"""Mortality, integrated along characteristics."""

import functools
from collections.abc import Callable

import numpy as np

from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on
from popfem.problems.structured.cohorts.integrating_factor import fast_cells
from popfem.problems.structured.cohorts.lattice import ROUNDING, Lattice
from popfem.problems.structured.cohorts.vital import Index, LocalRate, Piece, Sites, Totals
from popfem.runtime.recent import Recent

#: A hazard that nobody survives, and whose exponential is still a number.
LETHAL = 300.0
_POINTS, _MOST_HALVINGS, _MOST_PIECES = 6, 44, 200_000
_ACCURATE = 1e-13
_AGES_AT_ONCE = 200  # at every site of a mesh
_QUANTUM = 0.5  # of a hazard that is taken out of a solve; whole quanta do not change with a slight change of the rates


@functools.cache
def unit_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights on [0, 1]."""
    places, weights = gauss_on(np.array([0.0, 1.0]), count)
    return places[0], weights[0]


@functools.cache
def remaining_integral(count: int) -> np.ndarray:
    """Takes values at those points to their integral from each of the points up to 1."""
    places, weights = unit_gauss(count)
    later = legendre(count - 1, 2 * (places[:, None] + np.outer(1 - places, places)) - 1)
    integrals = (1 - places)[:, None] * np.einsum("q,pqk->pk", weights, later)
    return np.asarray(integrals @ np.linalg.inv(legendre(count - 1, 2 * places - 1)))


def integrated(
    rate: Callable[[np.ndarray, np.ndarray], np.ndarray], ages: np.ndarray, times: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """∫ rate along the characteristics from these ages and times, on pieces that are halved until it is accurate.

    The halving goes on far enough for a rate that blows up at the end, which then leaves no survivor to speak of.
    """
    places, weights = unit_gauss(_POINTS)
    offsets = np.r_[places, places / 2, (1 + places) / 2]
    found, rows = np.zeros(len(ages)), np.arange(len(ages))
    for depth in range(_MOST_HALVINGS):
        along = lengths[:, None] * offsets
        values = rate((ages[:, None] + along).ravel(), (times[:, None] + along).ravel()).reshape(-1, 3, _POINTS)
        whole, *halves = (lengths[:, None] * (np.where(np.isinf(values), 1e300, values) @ weights)).T
        finer = (halves[0] + halves[1]) / 2
        # The later a piece lies in a lethal stretch, the less it matters.
        rough = np.abs((finer - whole).real) > _ACCURATE * (1 + np.abs(finer.real)) * 2.0**depth * np.exp(
            np.minimum(found[rows].real, 25) / 2
        )
        rough &= depth < _MOST_HALVINGS - 1 and len(rows) < _MOST_PIECES
        found = found.astype(finer.dtype)
        np.add.at(found, rows[~rough], finer[~rough])
        if not rough.any():
            break
        half = lengths[rough] / 2
        rows, lengths = np.tile(rows[rough], 2), np.tile(half, 2)
        ages, times = (np.r_[one[rough], one[rough] + half] for one in (ages, times))
    return np.where(found.real > LETHAL, LETHAL, found)


def _least_at(piece: Piece, ages: np.ndarray, time: float, totals: Totals) -> np.ndarray:
    """The least of a piece over this rank's sites, at each age; or as one value, if it is the same at all ages."""
    if not piece.is_uniform and "a" not in piece.names:
        ages = ages[:1]
    chunks = [ages] if piece.is_uniform else np.array_split(ages, -(-len(ages) // _AGES_AT_ONCE))
    return np.concatenate(
        [piece(some, np.full(len(some), time), totals).real.min(axis=1, initial=np.inf) for some in chunks]
    )


class Mortality:
    """μ in each habitat, as a uniform part, which is integrated exactly, and a rest that depends on place or crowd."""

    def __init__(self, rate: LocalRate, totals: list[str], sites: Sites, lattice: Lattice) -> None:
        """The rate must have a piece at every site."""
        self.rate, self._sites, self._lattice = rate, sites, lattice
        self.parts = [piece.split(totals) for piece in rate]
        self.is_uniform = len(self.parts) == 1 and self.parts[0][1] is None
        self._is_timed, self._varies = any("t" in one.names for one, _ in self.parts), rate.uses(["t", *totals])
        self.memory = Recent()

    def floor(self, ages: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The least of the habitats' uniform parts."""
        return functools.reduce(
            lambda one, other: np.where(other.real < one.real, other, one),
            (uniform(ages, times)[:, 0] for uniform, _ in self.parts),
        )

    def hazard(self, piece: Piece | None, ages: np.ndarray, times: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The integral of one uniform part along characteristics, or else that of the floor."""
        rate = self.floor if piece is None else lambda ages, times: piece(ages, times)[:, 0]
        key = (piece, ages.tobytes(), lengths.round(14).tobytes(), self._is_timed and times.tobytes())
        return self.memory.get(key, lambda: integrated(rate, ages, times, lengths))

    def above_floor(self, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        """μ less its floor, at pairs of an age and a time: (pairs, sites)."""

        def uniform_parts() -> list[np.ndarray]:
            floor = self.floor(ages, times)[:, None]
            return [uniform(ages, times) - floor for uniform, _ in self.parts]

        above = self.memory.get(("above", ages.tobytes(), self._is_timed and times.tobytes()), uniform_parts)
        parts: list[tuple[Index, np.ndarray]] = [
            (uniform.index, own + (rest(ages, times, totals) if rest else 0))
            for own, (uniform, rest) in zip(above, self.parts, strict=True)
        ]
        return self.rate.joined(parts, len(ages))

    def least(self, hazards: list[np.ndarray]) -> np.ndarray:
        """For each row, the least of these hazards (rows, some sites) at any site, rounded down to whole quanta."""
        mine = np.min([one.real.min(axis=1, initial=np.inf) for one in hazards], axis=0)
        least = np.nan_to_num(self._sites.gather(mine).min(axis=0))
        return np.asarray(np.clip(_QUANTUM * np.floor(least / _QUANTUM + ROUNDING), 0, LETHAL))

    def _lowest(self, ages: np.ndarray, start: float, totals: Totals) -> np.ndarray:
        """The least hazard per step at these ages, which count steps, at any site and any time in the step."""
        step, lowest = self._lattice.step, np.full(ages.size, np.inf)
        for share in (ROUNDING, 0.5, 1 - ROUNDING) if self._varies else (0.5,):
            for parts in self.parts:
                own = [_least_at(one, step * ages.ravel(), start + share * step, totals) for one in parts if one]
                lowest = np.minimum(lowest, sum(own))
        return np.asarray(step * np.nan_to_num(self._sites.gather(lowest).min(axis=0)).reshape(ages.shape))

    def fast_cells(self, start: float, totals: Totals) -> np.ndarray:
        """A flag for each age cell in which deaths are fast at every site, throughout the step from ``start``."""

        def flags() -> np.ndarray:
            lattice = self._lattice
            ages, weights = gauss_on(lattice.pieces, 2 if self._varies or self._sites.points is not None else 8)
            by_piece = (self._lowest(ages, start, totals) * weights).sum(axis=1)
            hazards = np.bincount(np.floor(lattice.pieces[:-1]).astype(int), by_piece)
            if not lattice.is_open:  # the rule above may miss a narrow peak
                edges = lattice.step * np.arange(lattice.cells)
                exact = self.hazard(None, edges, np.full(len(edges), start), np.full(len(edges), lattice.step))
                hazards = hazards if self._is_timed else np.maximum(hazards, exact.real)
            return fast_cells(hazards, lambda ages: self.floor(ages, ages * 0 + start), lattice.step, lattice.breaks)

        return flags() if self._varies else self.memory.get("fast", flags)

    def through(self, flags: np.ndarray, start: float, totals: Totals) -> np.ndarray:
        """The least cumulative hazard through each flagged age cell, at the lattice's knots; zero in the others."""

        def hazards() -> np.ndarray:
            knots = self._lattice.knots
            found = np.zeros((len(flags), len(knots)))
            if flags.any():
                middles = np.flatnonzero(flags)[:, None] + (knots[1:] + knots[:-1]) / 2
                rises = np.clip(self._lowest(middles, start, totals), 0, 1e6) * np.diff(knots)
                found[flags, 1:] = np.cumsum(rises, axis=1)
            return found

        return hazards() if self._varies else self.memory.get(("through", flags.tobytes()), hazards)
