"""Carrying densities along characteristics, on which they obey u' = −μ u + f, and disperse if they move.

Densities are arrays (characteristics, sites). Every method is collective.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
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
class Segments:
    """Stretches of characteristics, by their younger ends. An adjoint passes along them ``backwards``."""

    ages: np.ndarray
    times: np.ndarray
    lengths: np.ndarray
    backwards: bool = False

    def __getitem__(self, chosen: np.ndarray) -> "Segments":
        return Segments(self.ages[chosen], self.times[chosen], self.lengths[chosen], self.backwards)

    def __len__(self) -> int:
        return len(self.ages)

    def at(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ages and times at these shares of every segment, share by share. Its ends are taken just inside it."""
        shares = np.clip(shares, 100 * ROUNDING, 1 - 100 * ROUNDING)
        return self.between(shares, shares)[:2]

    def between(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In that order, the ages, times and lengths of the parts between pairs of shares of the way."""
        along = np.outer(1 - last if self.backwards else first, self.lengths)
        return (self.ages + along).ravel(), (self.times + along).ravel(), np.outer(last - first, self.lengths).ravel()


class Propagator(Protocol):
    """Takes densities through some segments."""

    def __call__(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The densities after these of its segments, and this rank's part of the gains: (segments, ways, sheets).

        ``continuous`` flags the densities that dispersal has just left in the continuous elements.
        """


class Movement(Protocol):
    """Dispersal."""

    #: The ways in which it gains or loses individuals, such as through an edge.
    flow_names: list[str]
    #: The names of the time and the totals that it, or a source that it provides, depends on.
    uses: set[str]
    #: Whether it adds individuals where there are none, as an edge may.
    has_inflow: bool

    def moves(self, segments: Segments, totals: Totals) -> np.ndarray:
        """A flag for each segment on which individuals diffuse or drift anywhere."""

    def propagators(
        self, segments: Segments, totals: Totals, transport: "Transport", supplied: bool
    ) -> list[tuple[np.ndarray, Propagator]]:
        """For segments on which they do, each with the positions of the segments that it takes."""

    def settled(self, inflow: np.ndarray, loss: np.ndarray, segments: Segments, totals: Totals) -> np.ndarray:
        """The steady density that has this inflow and this loss per head, and that moves as on the given segment."""

    def next_round(self) -> None:
        """Free the matrices that have not been used since the last call."""

    def forget(self) -> None:
        """Free them all, as when parameters have changed."""


@dataclass(frozen=True)
class LocalPropagator:
    """The propagator of those who do not move. Each site is on its own, so the density may jump between any two."""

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
class ExponentialPropagator:
    """The propagator of several species at one place. Its matrices act on their densities and a 1, for sources."""

    responses: np.ndarray  # (segments, species, species + 1)
    gains: np.ndarray  # (segments, ways, species, species + 1)

    def __call__(self, values: np.ndarray, rows: slice, continuous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entering = np.c_[values, np.ones(len(values))]
        return np.einsum("lij,lj->li", self.responses[rows], entering), np.einsum(
            "lwij,lj->lwi", self.gains[rows], entering.real
        )


@dataclass(frozen=True)
class Propagation:
    """Takes characteristics through a stretch each. Its propagators come in order, each with the ones that it takes."""

    propagators: list[tuple[np.ndarray, Propagator]]
    accounts: tuple[int, int]  # the numbers of ways of gaining, and of balance sheets

    def carry(self, values: np.ndarray, continuous: np.ndarray, first: int = 0) -> np.ndarray:
        """Change the densities of the characteristics from ``first`` on, and their flags. Returns their flows."""
        flows = np.zeros((len(values), *self.accounts))
        for members, propagator in self.propagators:
            low, high = np.searchsorted(members, [first, first + len(values)])
            if low < high:
                chosen = members[low:high] - first
                index = slice(chosen[0], chosen[-1] + 1) if chosen[-1] - chosen[0] < len(chosen) else chosen
                values[index], gained = propagator(values[index], slice(low, high), continuous[index])
                continuous[index] = not isinstance(propagator, LocalPropagator)
                flows[index] += gained
        return flows

    def in_turn(self, nodes: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Fill ``nodes`` with one density before and after each stretch. Returns this rank's number added on each."""
        nodes[0], continuous, added = first, np.array([False]), np.zeros(len(nodes) - 1)
        only = self.propagators[0][1] if len(self.propagators) == 1 else None
        if isinstance(only, LocalPropagator) and only.gain is None:
            nodes[1:] = first * np.cumprod(only.survival, axis=0)
            return added
        if all(isinstance(one, ExponentialPropagator) for _, one in self.propagators):
            nodes[1:] = (_running_products(self._matrices(len(added), nodes.dtype)) @ np.r_[first, 1])[:, :-1]
            flows = self.carry(nodes[:-1].copy(), np.full(len(added), False))
            return np.asarray(np.maximum(flows[:, 1:].sum(axis=(1, 2)), 0))
        for index in range(len(added)):
            nodes[index + 1] = nodes[index]
            added[index] = np.maximum(self.carry(nodes[index + 1 : index + 2], continuous, index)[0, 1:].sum(), 0)
        return added

    def _matrices(self, count: int, dtype: np.dtype) -> np.ndarray:
        """That of each of so many stretches, if all the propagators are exponentials."""
        found = np.tile(np.eye(self.accounts[1] + 1, dtype=dtype), (count, 1, 1))
        for members, propagator in self.propagators:
            assert isinstance(propagator, ExponentialPropagator)
            found[members, :-1] = propagator.responses @ found[members]
        return found


def _running_products(matrices: np.ndarray) -> np.ndarray:
    """Each matrix times all those before it, by joining them in pairs."""
    if len(matrices) > 1:
        matrices[1::2] = _running_products(matrices[1::2] @ matrices[:-1:2])
        matrices[2::2] = matrices[2::2] @ matrices[1:-1:2]
    return matrices


class Transport:
    """Makes propagations. Each stretch is cut into segments at the ages and times at which a rate may jump."""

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
        #: The ways in which individuals are gained on a propagation.
        self.flow_names = ["deaths", *supplies, *(movement.flow_names if movement else ())]
        self.accounts = (len(self.flow_names), sites.species)
        self.is_supplied = bool(supplies or (movement and movement.has_inflow))

    def propagation(self, stretches: Segments, totals: Totals, supplied: bool = True) -> Propagation:
        """Unless it is ``supplied``, sources and edges add nobody."""
        propagators: list[tuple[np.ndarray, Propagator]] = []
        members, rest, slack = np.arange(len(stretches)), stretches, 1e3 * ROUNDING * self._lattice.step
        while len(members):
            to_break = np.minimum(
                *(
                    breaks[np.searchsorted(breaks, now + slack)] - now
                    for breaks, now in zip(self._breaks, (rest.ages, rest.times), strict=True)
                )
            )
            is_cut = to_break < rest.lengths - slack
            segments = replace(rest, lengths=np.where(is_cut, to_break, rest.lengths))
            moves = self.movement.moves(segments, totals) if self.movement else np.full(len(segments), False)
            if self.movement and moves.any():
                made = self.movement.propagators(segments[moves], totals, self, supplied)
                propagators += [(members[moves][chosen], propagator) for chosen, propagator in made]
            if not moves.all():
                propagators.append((members[~moves], self._local(segments[~moves], totals, supplied)))
            passed = segments.lengths
            rest = Segments(rest.ages + passed, rest.times + passed, rest.lengths - passed, rest.backwards)[is_cut]
            members = members[is_cut]
        return Propagation(propagators[::-1] if stretches.backwards else propagators, self.accounts)

    def settled(self, inflow: np.ndarray, segment: Segments, totals: Totals, discount: float) -> np.ndarray:
        """The steady number under the rates of one segment, with ``discount`` more deaths; not finite if unbounded."""
        loss = self.mortality.rate(*segment.at(np.array([0.5])), totals)[0] + discount
        if self.movement and self.movement.moves(segment, totals)[0]:
            return self.movement.settled(inflow, loss, segment, totals)
        with np.errstate(all="ignore"):
            return np.where(inflow == 0, 0, np.where(loss.real > 0, inflow / loss, np.inf))

    def _local(self, segments: Segments, totals: Totals, supplied: bool) -> LocalPropagator:
        mortality, sources = self.mortality, self.supplies if supplied else {}
        count = self._lattice.degree + 1 if sources else self._lattice.degree // 2 + 1
        places, weights = unit_gauss(count)
        ages, times = segments.at(places)
        whole, later = [], []  # in each habitat: the hazard of the segment, and that from each Gauss point to its end
        for uniform, rest in mortality.parts:
            whole.append(mortality.hazard(uniform, segments.ages, segments.times, segments.lengths)[:, None])
            if sources:
                remaining = segments.between(places, np.ones(count))
                later.append(mortality.hazard(uniform, *remaining).reshape(count, -1, 1))
            if rest:
                rates = rest(ages, times, totals)
                hazards = rates.reshape(count, len(segments), rates.shape[1]) * segments.lengths[:, None]
                whole[-1] = whole[-1] + np.tensordot(weights, hazards, 1)
                later[-1:] = [one + np.tensordot(remaining_integral(count), hazards, 1) for one in later[-1:]]
        indices = [uniform.index for uniform, _ in mortality.parts]
        survival = np.exp(-whole[0])
        if len(whole) > 1:
            survival = mortality.rate.joined(
                [(i, np.exp(-one)) for i, one in zip(indices, whole, strict=True)], len(segments)
            )
        added, gain = np.zeros((len(segments), *self.accounts)), None
        if sources:
            rates = np.stack([supply(ages, times, totals) for supply in sources.values()]).reshape(
                len(sources), count, len(segments), self.sites.count
            )
            added[:, 1 : 1 + len(sources)] = np.einsum(
                "q,l,wqlg->lwg", weights, segments.lengths, self.sites.accounts(rates)
            )
            steep = mortality.least([np.tensordot(weights, one / (1 - places)[:, None, None], 1) for one in later])
            # What is left of the survival, once exp(−steep·(1 − s)) has gone into the weights.
            excess = [
                (i, (one - np.outer(1 - places, steep)[..., None]).reshape(len(ages), -1))
                for i, one in zip(indices, later, strict=True)
            ]
            hazards = mortality.rate.joined(excess, len(ages)).reshape(rates.shape[1:])
            left = np.exp(-np.where(hazards.real < -1, -1, hazards))
            gain = np.einsum("ql,qls->ls", _decaying_weights(count, steep) * segments.lengths, rates.sum(axis=0) * left)
        return LocalPropagator(survival, gain, added, self.sites)


def _decaying_weights(count: int, hazards: np.ndarray) -> np.ndarray:
    """For each hazard z: the weights at Gauss's points that integrate exp(−z (1 − s)) times a polynomial exactly."""
    places, weights = unit_gauss(count)
    distinct, which = np.unique(np.clip(hazards, 1e-20, LETHAL), return_inverse=True)
    orders = np.arange(count)[:, None]
    moments = np.sqrt(np.pi / distinct) * scipy.special.ive(orders + 0.5, distinct / 2)  # of the Legendre polynomials
    return np.asarray((weights[:, None] * legendre(count - 1, 2 * places - 1) @ ((2 * orders + 1) * moments))[:, which])
