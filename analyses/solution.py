"""What a solve has found: its summary, its tables, and by name the figures whose errors are estimated."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from popfem.analyses.figures import Figure, areas_of, chances_of, demography_of, extremes_of, parts_of
from popfem.analyses.resolution import Resolution
from popfem.runtime.thresholds import ALIKE, FAINT, SPARSE, TOLERANCE, TRACE

#: A probe or a growth rate below this share of the typical density or rate is judged as if it were that large.
_SMALL = 1e-3
_CANCELLED = 0.1  # of ∫|u|: the same for the total of a density that changes sign
_DECLINED = 1e-12  # of the largest total in a run: the same for a lone population that has all but died out
_ON_THRESHOLD = 1e-6  # of the typical rate: a growth rate below it is zero for every purpose


@dataclass(frozen=True)
class Scales:
    """What is typical of a solution: ∫|u|, the density ∫u²/∫|u| that an individual meets, and the pace of its rates."""

    mass: float
    density: float
    rate: float = 0.0
    rate_noise: float = 0.0  # the error of the growth rate at this very resolution, from its own solver
    can_grow: bool = True  # whether a sparse population multiplies anywhere, so that its growth rate could be positive
    company: float = 0.0  # for one of several species: the ∫|u| of them all


@dataclass(kw_only=True)
class Solution:
    """A model solved at one resolution. ``summary`` is the same on every rank.

    An array "by figure" has an entry for each of ``figures``, and is made with ``by_figure``.
    """

    #: Whether it is a population, whose summary has a total and probes.
    has_density: ClassVar[bool] = True

    summary: dict[str, Any]
    tables: dict[str, dict[str, np.ndarray]] = field(repr=False)  # each becomes a CSV file
    resolution: Resolution = field(repr=False)
    scales: Scales = field(repr=False)
    tolerance: float = TOLERANCE  # the relative error that is wanted of it
    is_settled: bool = False  # whether it is the long run, and not the end of a run in time
    is_bistable: bool = False  # whether a warning already says that a sparse population would die out
    work: float = 0.0  # of the solve, in the unit of accuracy.work
    #: The figures of a question that was put to it, such as its sensitivities.
    derived: list[Figure] = field(default_factory=list, repr=False)
    #: A solution at a lower resolution that was made on the way to this one.
    coarse: Self | None = field(default=None, repr=False)

    @property
    def species(self) -> Mapping[str, Self]:
        """Each named species as a solution of its own, whose summary is that species' part of this one's."""
        return {}

    def part(self, species: str) -> Self:
        """The solution of the species with this name; itself for the empty name."""
        return self.species[species] if species else self

    @property
    def rate_key(self) -> str:
        """The key of the rate among its figures. One of several species has its invasion rate there."""
        return "invasion_rate" if "invasion_rate" in self.summary else "growth_rate"

    @property
    def measure(self) -> float:
        """The size of the set on which the density lives: an area, or a span of ages."""
        return float(self.summary["area"])

    def mass(self) -> float:
        """The size of the total; or, if it is small because the density changes sign, a share of ∫|u|."""
        return float(max(abs(self.summary["total"]), _CANCELLED * self.scales.mass))

    @property
    def least_peak(self) -> float:
        """The least of the densities that each species has on average, at the start or at the end if it is there."""
        each = self.species.values() or [self]
        ends = (one.tables["series"]["total"][[0, -1]] if "series" in one.tables else [one.mass()] for one in each)
        totals = [total for own in ends for total in own if total > 0]
        return float(min(totals, default=0.0) / self.summary.get("area", 1))

    @property
    def is_bounded(self) -> bool:
        """Whether the true density has finite extremes."""
        return True

    @cached_property
    def figures(self) -> list[Figure]:
        """Every number that has an error: of all together, and of each species."""
        each = (figure for species in ("", *self.species) for figure in self._figures_of(species))
        return [*each, *areas_of(self.summary), *self.derived]

    def derive(self, figures: Iterable[Figure]) -> None:
        """Add those of a question."""
        self.derived += figures
        self.__dict__.pop("figures", None)

    def typical(self, rate: str) -> float:
        """About the size of the rate with this name. Collective."""
        return self.scales.rate

    def _figures_of(self, species: str) -> Iterator[Figure]:
        """Each is judged beside its own size, unless that is next to nothing. A missing rate counts as 0."""
        one = self.part(species)
        summary, scales, rate = one.summary, one.scales, one.summary.get(one.rate_key)
        size = max(abs(rate or 0.0), _SMALL * scales.rate, 1e-250)
        if one.rate_key == "invasion_rate":  # a tighter tolerance is not meant for it
            size *= max(1, TOLERANCE / self.tolerance)
        words = f"The {one.rate_key.replace('_', ' ')}"
        yield Figure("rate", species, (one.rate_key,), words, rate or 0.0, size, attainable=size > TRACE)
        yield from demography_of(species, summary)
        yield from chances_of(species, summary, self.tolerance)
        on_threshold = rate is not None and scales.can_grow and abs(rate) <= _ON_THRESHOLD * scales.rate
        is_lost = on_threshold and self.is_settled and self.resolution.mesh and len(one.species) < 2
        yield from (replace(one, attainable=False) if is_lost else one for one in self._of_density(species))

    def _of_density(self, species: str) -> Iterator[Figure]:
        one = self.part(species)
        summary, scales = one.summary, one.scales
        peak = np.abs(one.tables["series"]["total"]).max() if "series" in one.tables else 0.0
        # One of several species may come back from any depth.
        least = (SPARSE if len(self.species) > 1 else _DECLINED) * peak if scales.mass else FAINT * scales.company
        yield Figure("total", species, ("total",), "The total", summary["total"], max(one.mass(), least, 1e-250))
        density = max(_SMALL * scales.density * max(1, least / (scales.mass or np.inf)), 1e-250)
        for index, value in enumerate(summary["probes"]):
            yield Figure("probe", species, ("probes", index), f"Probe {index + 1}", value, max(abs(value), density))
        yield from self.range_figures(species)
        yield from parts_of(species, summary, max(scales.mass, least), max(scales.rate, self.scales.rate))
        yield from extremes_of(species, summary, self.is_bounded and scales.mass >= least)

    def range_figures(self, species: str) -> list[Figure]:
        """Those of the range that a species occupies, if it has one."""
        return []

    def by_figure(self, entry: Callable[[Figure], float]) -> np.ndarray:
        """The array that has this function's value for each figure."""
        return np.array([entry(figure) for figure in self.figures])

    @property
    def sizes(self) -> np.ndarray:
        """By figure: what its error is taken relative to."""
        return self.by_figure(lambda figure: figure.size)

    def aligned(self, other: Self, array: np.ndarray) -> np.ndarray:
        """By figure: the entries of an array by another solution's figures, and 0 for any that it lacks."""
        theirs = dict(zip((figure.address for figure in other.figures), array.tolist(), strict=True))
        return self.by_figure(lambda figure: theirs.get(figure.address, 0.0))

    def differences(self, other: Self) -> np.ndarray:
        """By figure: the size of its difference from that of another solution of the same model."""
        mine, theirs = (one.by_figure(lambda figure: figure.value) for one in (self, other))
        return np.nan_to_num(np.abs(mine - self.aligned(other, theirs)), nan=1e100, posinf=1e100)

    def gap(self, other: Self) -> np.ndarray:
        """The same, with more allowed for the probes. Collective.

        The difference changes sign within a cell, and may vanish at a probe by luck. So the cell around it counts too.
        """
        if other is self or not self.summary["probes"]:
            return self.differences(other)
        nearby = {}
        for species in ("", *self.species):
            points, values = self.part(species).around_probes
            theirs = other.part(species).at(points.reshape(-1, points.shape[-1])).reshape(values.shape)
            nearby[species] = np.abs(np.nan_to_num(theirs - values)).max(axis=1) / 2
        around = self.by_figure(lambda one: nearby[one.species][one.index] if one.kind == "probe" else 0.0)
        return np.asarray(np.maximum(self.differences(other), around))

    @cached_property
    def around_probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Points in the cell of each probe, (probes, points, dimension), and the density at them. Collective."""
        raise NotImplementedError

    def at(self, points: np.ndarray) -> np.ndarray:
        """u at points (points, dimension); NaN outside the domain. Collective."""
        raise NotImplementedError

    def distance(self, finer: Self) -> float:
        """The L2 norm of the difference from another solution of the same model. Collective."""
        raise NotImplementedError


def stand_ins[S: Solution](answer: S, solved: Collection[S]) -> list[S]:
    """The solutions whose total is like the answer's, the cheapest first. The answer is among them."""
    total = answer.summary["total"]
    alike = (one for one in solved if abs(one.summary["total"] - total) <= ALIKE * abs(total))
    return sorted(alike, key=lambda one: one.work)
