"""What samples find during a march of any model: the density at an instant, or its integral while a trap is open."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from popfem.cases.base import Case
from popfem.cases.loading import located
from popfem.cases.samples import Samples, read_samples
from popfem.problems.observers import Sampler
from popfem.runtime.errors import InputError, at_point
from popfem.runtime.parallel import from_root
from popfem.solvers.marching import Evolution, Observer, march

#: Takes a time and the flags of some samples, and returns a column for each of those.
type Measure = Callable[[float, np.ndarray], np.ndarray]

_POINTS = 4  # of Gauss's rule in each step: of a higher order than any scheme in time


def sampled(
    evolution: Evolution,
    samples: Samples,
    rows: int,
    measure: Measure,
    observers: Sequence[Observer] = (),
    kinks: Sequence[float] | None = None,
) -> np.ndarray:
    """March to the last sample, and return what ``measure`` finds: (rows, ``samples.nodes.size``). Collective.

    For a trap, the column of its node j holds ∫ ℓ_j u dt, where ℓ_j is Lagrange's polynomial of that node. So the sum
    of the columns, each times the catchability at its node, is the catch.

    Give ``kinks`` for an evolution that cannot look inside a step. They are the times at which du/dt may jump, and u
    is a cubic spline through the ends of the steps between them.
    """
    if samples.since is None:
        sampler = Sampler(samples.times, rows, measure)
        march(evolution, sampler.stops, [*observers, sampler])
        return sampler.found
    traps = _Traps(samples, samples.since, rows)
    history = _History(evolution, traps, measure, dense=kinks is None)
    march(evolution, traps.stops.tolist(), [*observers, history])
    if kinks is not None:
        history.integrate(kinks)
    return traps.caught.reshape(rows, -1)


def stops_of(samples: Samples) -> list[float]:
    """The rising times at which a sample is taken or a trap is set."""
    return [*np.union1d(samples.times, [] if samples.since is None else samples.since).tolist()]


class WeightedSum:
    """The sum of what ``sampled`` finds, times ``weights`` (nodes, samples), as weights of the densities in time."""

    def __init__(self, samples: Samples, weights: np.ndarray) -> None:
        self.stops, self._times, self._weights = stops_of(samples), samples.times, weights
        self._traps = None if samples.since is None else _Traps(samples, samples.since, 0)

    def at(self, stop: float) -> np.ndarray:
        """The weight of each sample's density at the instant of one of the ``stops``."""
        return np.where(self._times == stop, self._weights[0], 0)

    def rates(self, time: float, inside: float) -> np.ndarray:
        """The weight of each trap's density in a unit of time, between the two stops that lie round ``inside``."""
        assert self._traps
        found, chosen = np.zeros(len(self._times)), self._traps.open_at(inside)
        found[chosen] = (self._weights[:, chosen] * self._traps.shapes(time, chosen)).sum(axis=0)
        return found


class _Traps:
    """The integrals so far: ``caught`` has the axes (rows, nodes, samples)."""

    def __init__(self, samples: Samples, since: np.ndarray, rows: int) -> None:
        self._since, self._until, self._degree = since, samples.times, samples.node_count - 1
        self.stops = np.array(stops_of(samples))
        self.caught = np.zeros((rows, samples.node_count, len(since)))
        self._to_nodes = np.linalg.inv(legendre.legvander(legendre.leggauss(samples.node_count)[0], self._degree)).T
        self._rule = legendre.leggauss(_POINTS + self._degree // 2)

    def open_at(self, time: float) -> np.ndarray:
        """Flags those that are open at a time which is none of the stops."""
        return np.asarray((self._since < time) & (time < self._until))

    def shapes(self, time: float, chosen: np.ndarray) -> np.ndarray:
        """Lagrange's polynomials at a time, for the traps with these flags: (nodes, chosen)."""
        since, until = self._since[chosen], self._until[chosen]
        shapes = legendre.legvander(2 * (time - since) / (until - since) - 1, self._degree)
        return np.asarray(self._to_nodes @ shapes.T)

    def add(self, start: float, end: float, measure: Measure) -> None:
        """Integrate over a time in which u is smooth."""
        for low, high in itertools.pairwise([start, *self.stops[(start < self.stops) & (self.stops < end)], end]):
            middle, half = (low + high) / 2, (high - low) / 2
            if not (half > 0 and (chosen := self.open_at(middle)).any()):
                continue
            for time, weight in zip(middle + half * self._rule[0], half * self._rule[1], strict=True):
                self.caught[..., chosen] += weight * measure(time, chosen)[:, None] * self.shapes(time, chosen)


class _History(Observer):
    """Fills the traps step by step if the evolution is ``dense``; otherwise it records u for ``integrate``."""

    def __init__(self, evolution: Evolution, traps: _Traps, measure: Measure, dense: bool) -> None:
        self._evolution, self._traps, self._measure, self._dense = evolution, traps, measure, dense
        self._times: list[float] = []
        self._values: list[np.ndarray] = []

    def stepped(self) -> None:
        now = self._evolution.time
        if not self._dense:
            self._values.append(self._measure(now, np.full(self._traps.caught.shape[-1], True)))
        elif self._times:
            self._traps.add(self._times[-1], now, self._measure)
        self._times.append(now)

    started = stepped

    def integrate(self, kinks: Sequence[float]) -> None:
        """Fill the traps from the record."""
        from scipy.interpolate import CubicSpline  # slow to import

        times = np.array(self._times)
        cuts = np.unique([0, *(np.abs(times - kink).argmin() for kink in kinks), len(times) - 1])
        events = np.flatnonzero(np.diff(times) == 0)
        for first, last in itertools.pairwise(np.unique(np.r_[cuts, events, events + 1])):
            if first in events:
                continue
            spline = CubicSpline(times[first : last + 1], self._values[first : last + 1])
            for start, end in itertools.pairwise(spline.x):
                self._traps.add(start, end, lambda time, chosen: spline(time)[:, chosen])  # noqa: B023


def span_of(case: Case) -> tuple[float, float] | None:
    """The times at which a case may be sampled: any, on a settled cycle, and None in a steady state."""
    return (case.start, case.end) if case.time else (-np.inf, np.inf) if case.seasons else None


def samples_of(case: Case, dimension: int = 0, holds: Callable[[np.ndarray], np.ndarray] | None = None) -> Samples:
    """A case's samples, each checked to lie in the run, the ages and the domain.

    ``holds`` flags the points of the plane that are in the domain, and may be collective.
    """
    assert case.fit
    mesh = getattr(case, "mesh", None)
    arguments = (case.fit, dimension, bool(case.last_age), span_of(case), mesh, case.species, case.agreed_clock)
    try:
        samples = from_root(lambda: read_samples(*arguments))
        for line in samples.lines[samples.ages[:, 0] > case.last_age] if case.last_age else ():
            raise samples.sheet.fault(line, f"this age lies outside the ages 0 to {case.last_age:g}. Raise age.max.")
        if holds and len(outside := np.flatnonzero(~holds(case.to_plane(samples.points)))):
            remedy = " ".join(["Correct it, or remove the row.", *samples.warnings])
            if dimension == 2 and holds(case.to_plane(samples.points[outside, ::-1])).all():
                remedy = "Its coordinates look swapped: x, or longitude, comes first."
            others = f", as do {len(outside) - 1} more" if len(outside) > 1 else ""
            place = at_point(samples.points[outside[0]])
            raise samples.sheet.fault(
                samples.lines[outside[0]], f"the sample at {place} lies outside the domain{others}. {remedy}"
            )
    except InputError as error:
        raise InputError(located(case.path, "fit.samples", str(error))) from None
    return samples


def in_first_periods(samples: Samples, period: float) -> tuple[Samples, int]:
    """Samples of a cycle, each moved by whole periods so that it begins in the first; and how many they then span."""
    shifts = period * np.floor((samples.times if samples.since is None else samples.since) / period)
    moved = replace(
        samples, times=samples.times - shifts, since=None if samples.since is None else samples.since - shifts
    )
    return moved, max(math.ceil(moved.times.max() / period - 1e-9), 1)
