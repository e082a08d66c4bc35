"""Carrying densities along characteristics, on which they obey u' = −μ u + f, and disperse if they move.

Densities are arrays (characteristics, sites). Every method is collective.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy  # its submodules load when they are first used

from popfem.elements.polynomials import legendre
from popfem.problems.structured.cohorts.hazards import LETHAL, Mortality, remaining_integral, unit_gauss
from popfem.problems.structured.cohorts.lattice import ROUNDING, Lattice
from popfem.problems.structured.cohorts.vital import Sites, Totals

#: A source: its values (pairs, sites) at pairs of an age and a time.
type Supply = Callable[[np.ndarray, np.ndarray, Totals], np.ndarray]


@dataclass(frozen=True)
class Legs:
    """Stretches of characteristics on which the rates are smooth."""

    ages: np.ndarray
    times: np.ndarray
    lengths: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Legs":
        return Legs(self.ages[chosen], self.times[chosen], self.lengths[chosen])

    def __len__(self) -> int:
        return len(self.ages)

    def at(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ages and times at these shares of every leg, share by share. Its ends are taken just inside it."""
        along = np.outer(np.clip(shares, 100 * ROUNDING, 1 - 100 * ROUNDING), self.lengths)
        return (self.ages + along).ravel(), (self.times + along).ravel()


class Carrier(Protocol):
    """Takes densities through some legs."""

    def __call__(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The densities after these of its legs, and this rank's part of the gains: (legs, ways, sheets).

        ``continuous`` flags the densities that dispersal has just left in the continuous elements.
        """


class Movement(Protocol):
    """Dispersal."""

    #: The ways in which it gains or loses individuals, such as through an edge.
    flow_names: list[str]
    #: The names of the time and the totals that it, or a source that it provides, depends on.
    uses: set[str]

    def moves(self, legs: Legs, totals: Totals) -> np.ndarray:
        """A flag for each leg on which individuals diffuse or drift anywhere."""

    def carriers(
        self, legs: Legs, totals: Totals, transport: "Transport", supplied: bool
    ) -> list[tuple[np.ndarray, Carrier]]:
        """For legs on which they do, each with the positions of the legs that it takes."""

    def settled(self, inflow: np.ndarray, loss: np.ndarray, legs: Legs, totals: Totals) -> np.ndarray:
        """The steady density that has this inflow and this loss per head, and that moves as on the one leg given."""

    def next_round(self) -> None:
        """Free the matrices that have not been used since the last call."""

    def forget(self) -> None:
        """Free them all, as when parameters have changed."""


@dataclass(frozen=True)
class Staying:
    """The carrier of those who do not move. Each site is on its own, so the density may jump between any two."""

    survival: np.ndarray
    gain: np.ndarray | None  # the survivors of those added on the way
    added: np.ndarray  # by each way of gaining individuals, of which the first is deaths
    sites: Sites

    def __call__(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        after, flows = values * self.survival[rows], self.added[rows].copy()
        if self.gain is not None:
            after = after + self.gain[rows]
        flows[:, 0] = self.sites.accounts(after) - self.sites.accounts(values) - flows.sum(axis=1)
        return after, flows


@dataclass(frozen=True)
class Passage:
    """Takes characteristics through a stretch each. Its carriers come in order, each with the ones that it takes."""

    carriers: list[tuple[np.ndarray, Carrier]]
    accounts: tuple[int, int]  # the numbers of ways of gaining, and of balance sheets

    def carry(self, values: np.ndarray, continuous: np.ndarray, first: int = 0) -> np.ndarray:
        """Change the densities of the characteristics from ``first`` on, and their flags. Returns their flows."""
        flows = np.zeros((len(values), *self.accounts))
        for members, carrier in self.carriers:
            low, high = np.searchsorted(members, [first, first + len(values)])
            if low < high:
                chosen = members[low:high] - first
                index = slice(chosen[0], chosen[-1] + 1) if chosen[-1] - chosen[0] < len(chosen) else chosen
                values[index], gained = carrier(values[index], slice(low, high), continuous[index])
                continuous[index] = not isinstance(carrier, Staying)
                flows[index] += gained
        return flows

    def in_turn(self, nodes: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Fill ``nodes`` with one density before and after each stretch. Returns this rank's number added on each."""
        nodes[0], continuous, added = first, np.array([False]), np.zeros(len(nodes) - 1)
        if len(self.carriers) == 1 and isinstance(only := self.carriers[0][1], Staying) and only.gain is None:
            nodes[1:] = first * np.cumprod(only.survival, axis=0)
            return added
        for index in range(len(added)):
            nodes[index + 1] = nodes[index]
            added[index] = np.maximum(self.carry(nodes[index + 1 : index + 2], continuous, index)[0, 1:].sum(), 0)
        return added


class Transport:
    """Makes passages. Each stretch is cut into legs at the ages and times at which a rate may jump."""

    def __init__(
        self,
        mortality: Mortality,
        supplies: Mapping[str, Supply],
        movement: Movement | None,
        sites: Sites,
        lattice: Lattice,
        time_breaks: np.ndarray,
    ) -> None:
        self.mortality, self.supplies, self.movement, self.sites = mortality, supplies, movement, sites
        self._lattice, self._breaks = (
            lattice,
            [np.r_[one, np.inf] for one in (lattice.step * lattice.breaks, time_breaks)],
        )
        #: The ways in which individuals are gained on a passage.
        self.flow_names = ["deaths", *supplies, *(movement.flow_names if movement else ())]
        self.accounts = (len(self.flow_names), sites.species)

    def passage(self, stretches: Legs, totals: Totals, supplied: bool = True) -> Passage:
        """Unless it is ``supplied``, sources and edges add nobody."""
        carriers: list[tuple[np.ndarray, Carrier]] = []
        members, rest, slack = np.arange(len(stretches)), stretches, 1e3 * ROUNDING * self._lattice.step
        while len(members):
            to_break = np.minimum(
                *(
                    breaks[np.searchsorted(breaks, now + slack)] - now
                    for breaks, now in zip(self._breaks, (rest.ages, rest.times), strict=True)
                )
            )
            is_cut = to_break < rest.lengths - slack
            legs = Legs(rest.ages, rest.times, np.where(is_cut, to_break, rest.lengths))
            moves = self.movement.moves(legs, totals) if self.movement else np.full(len(legs), False)
            if self.movement and moves.any():
                made = self.movement.carriers(legs[moves], totals, self, supplied)
                carriers += [(members[moves][chosen], carrier) for chosen, carrier in made]
            if not moves.all():
                carriers.append((members[~moves], self._staying(legs[~moves], totals, supplied)))
            rest = Legs(rest.ages + legs.lengths, rest.times + legs.lengths, rest.lengths - legs.lengths)[is_cut]
            members = members[is_cut]
        return Passage(carriers, self.accounts)

    def _staying(self, legs: Legs, totals: Totals, supplied: bool) -> Staying:
        mortality, sources = self.mortality, self.supplies if supplied else {}
        count = self._lattice.degree + 1 if sources else self._lattice.degree // 2 + 1
        places, weights = unit_gauss(count)
        ages, times = legs.at(places)
        whole, later = [], []  # in each habitat: the hazard of the leg, and that from each Gauss point to its end
        for uniform, rest in mortality.parts:
            whole.append(mortality.hazard(uniform, legs.ages, legs.times, legs.lengths)[:, None])
            if sources:
                remaining = np.outer(1 - places, legs.lengths).ravel()
                later.append(mortality.hazard(uniform, ages, times, remaining).reshape(count, -1, 1))
            if rest:
                rates = rest(ages, times, totals)
                hazards = rates.reshape(count, len(legs), rates.shape[1]) * legs.lengths[:, None]
                whole[-1] = whole[-1] + np.tensordot(weights, hazards, 1)
                later[-1:] = [one + np.tensordot(remaining_integral(count), hazards, 1) for one in later[-1:]]
        indices = [uniform.index for uniform, _ in mortality.parts]
        survival = np.exp(-whole[0])
        if len(whole) > 1:
            survival = mortality.rate.joined(
                [(i, np.exp(-one)) for i, one in zip(indices, whole, strict=True)], len(legs)
            )
        added, gain = np.zeros((len(legs), *self.accounts)), None
        if sources:
            rates = np.stack([supply(ages, times, totals) for supply in sources.values()]).reshape(
                len(sources), count, len(legs), self.sites.count
            )
            added[:, 1 : 1 + len(sources)] = np.einsum(
                "q,l,wqlg->lwg", weights, legs.lengths, self.sites.accounts(rates)
            )
            steep = mortality.least([np.tensordot(weights, one / (1 - places)[:, None, None], 1) for one in later])
            # What is left of the survival, once exp(−steep·(1 − s)) has gone into the weights.
            excess = [
                (i, (one - np.outer(1 - places, steep)[..., None]).reshape(len(ages), -1))
                for i, one in zip(indices, later, strict=True)
            ]
            hazards = mortality.rate.joined(excess, len(ages)).reshape(rates.shape[1:])
            left = np.exp(-np.where(hazards.real < -1, -1, hazards))
            gain = np.einsum("ql,qls->ls", _decaying_weights(count, steep) * legs.lengths, rates.sum(axis=0) * left)
        return Staying(survival, gain, added, self.sites)


def _decaying_weights(count: int, hazards: np.ndarray) -> np.ndarray:
    """For each hazard z: the weights at Gauss's points that integrate exp(−z (1 − s)) times a polynomial exactly."""
    places, weights = unit_gauss(count)
    distinct, which = np.unique(np.clip(hazards, 1e-20, LETHAL), return_inverse=True)
    orders = np.arange(count)[:, None]
    moments = np.sqrt(np.pi / distinct) * scipy.special.ive(orders + 0.5, distinct / 2)  # of the Legendre polynomials
    return np.asarray((weights[:, None] * legendre(count - 1, 2 * places - 1) @ ((2 * orders + 1) * moments))[:, which])
