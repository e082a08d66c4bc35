"""Rates at the sites where densities are held, for any ages and times."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from popfem.cases.age import AgedCase
from popfem.cases.formulas import Formula, PythonRate, degree_in, renamed
from popfem.cases.schedules import Schedule
from popfem.cases.syntax import Call, Node, as_number, folded
from popfem.elements.polynomials import legendre
from popfem.problems.scope import Scope
from popfem.problems.structured.rates import limit_of
from popfem.runtime.parallel import together, world

type Index = slice | np.ndarray
#: Takes a species and a habitat, and returns the key and the value, or None, of a rate that holds for it there.
type Lookup = Callable[[str | None, str | None], tuple[str, Any]]


@dataclass(frozen=True)
class Sites:
    """Where densities are held: for one species after another, this rank's quadrature points, sorted by habitat.

    ``habitats`` has the sites of each pair of a species and a habitat. None stands for a species without a name, and
    for the cells in no habitat. Ages alone have one point of weight 1, and every rank holds it. If the sites are
    ``shared``, methods are collective.
    """

    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    points: np.ndarray | None = None
    habitats: Mapping[tuple[str | None, str | None], slice] = field(default_factory=lambda: {(None, None): slice(0, 1)})
    shared: bool = False
    cells: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=int))  # in the order of their sites
    species: int = 1
    #: For those pairs whose density is a smooth function times one of the pixels: the formula of the latter.
    preferences: Mapping[tuple[str | None, str | None], Node] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """On this rank."""
        return len(self.weights)

    def for_species(self, kinds: Sequence[str | None]) -> "Sites":
        """These sites of one species, repeated for each of several."""
        habitats = {
            (kind, habitat): slice(own.start + index * self.count, own.stop + index * self.count)
            for index, kind in enumerate(kinds)
            for (_, habitat), own in self.habitats.items()
        }
        points = None if self.points is None else np.tile(self.points, (len(kinds), 1))
        return replace(
            self, weights=np.tile(self.weights, len(kinds)), points=points, habitats=habitats, species=len(kinds)
        )

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        """The number of each site's species."""
        return np.repeat(np.arange(self.species), self.count // self.species)

    def by_species(self, values: np.ndarray) -> np.ndarray:
        """Values (..., sites) as (..., species, points)."""
        return values.reshape(*values.shape[:-1], self.species, self.count // self.species)

    def accounts(self, values: np.ndarray) -> np.ndarray:
        """This rank's number of each species, along the last axis in place of the sites."""
        rows = values.real.reshape(math.prod(values.shape[:-1]) * self.species, self.count // self.species)
        return np.asarray(rows @ self.weights[: rows.shape[1]]).reshape(*values.shape[:-1], self.species)

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """The same for all ranks together."""
        return np.asarray(self.gather(self.accounts(values)).sum(axis=0))

    def gather(self, values: np.ndarray) -> np.ndarray:
        """An array from each rank that has sites of its own, along a new first axis."""
        return np.array(world().allgather(values)) if self.shared else np.asarray(values)[None]

    def total(self, values: np.ndarray) -> np.ndarray:
        """The integral over space of values whose last axis runs over the sites."""
        return np.asarray(self.gather(values @ self.weights).sum(axis=0))

    def peaks(self, values: np.ndarray) -> np.ndarray:
        """The largest magnitude in each entry along the first axis."""
        return np.asarray(self.gather(np.abs(values.real).reshape(len(values), -1).max(axis=1, initial=0)).max(axis=0))

    def lowest(self, values: np.ndarray) -> np.ndarray:
        """The least of each row of values (rows, sites), with its tangent."""
        return np.asarray(self.gather(values.min(axis=1, initial=np.inf)).min(axis=0))

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Values (..., sites) as (cells, sites in a cell, ...), with the cells in the order of the mesh."""
        rest, points = values.shape[:-1], self._in_cell
        rows = np.moveaxis(values, -1, 0).reshape(self.species, len(self.cells), points, *rest).swapaxes(0, 1)
        return rows.reshape(len(self.cells), self.species * points, *rest)[np.argsort(self.cells)]

    def of_cells(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of ``by_cell``."""
        rest = rows.shape[2:]
        values = rows[self.cells].reshape(len(self.cells), self.species, self._in_cell, *rest).swapaxes(0, 1)
        return np.ascontiguousarray(np.moveaxis(values.reshape(self.count, *rest), 0, -1))

    @functools.cached_property
    def _in_cell(self) -> int:
        return int(self.gather(np.array(self.count // self.species // max(len(self.cells), 1))).max())

    def together(self, work: Callable[[], object]) -> None:
        """Do work that may fail on some ranks only."""
        together(work) if self.shared else work()


@dataclass(frozen=True)
class Totals:
    """The totals that rates use, as Legendre coefficients in time over a step: (totals, coefficients, sites)."""

    names: list[str]
    coefficients: np.ndarray
    start: float = 0.0
    length: float = 1.0

    def at(self, times: np.ndarray, names: Iterable[str], index: Index = slice(None)) -> dict[str, np.ndarray]:
        """Those of these names that are totals, as arrays that broadcast to (times, sites), without undershoots."""
        found, degree = {}, self.coefficients.shape[1] - 1
        for name in set(names).intersection(self.names):
            values = self.coefficients[self.names.index(name)][:, index]
            if degree:
                values = legendre(degree, 2 * (times - self.start) / self.length - 1) @ values
            found[name] = np.where(values.real < 0, 0, values) if values.real.min(initial=0) < 0 else values
        return found


#: With no names, every total is that of a sparse population.
NOBODY = Totals([], np.zeros((0, 1, 1)))


@dataclass(frozen=True, eq=False)
class Piece:
    """One formula or life table, and the sites where it holds. A formula keeps its value past the age ``last``.

    A rate per head is a mean over the individuals round each site. So ``preferences`` has the weight by which they
    gather on the pixels, under the name "", and that of each total.
    """

    key: str
    given: Formula | Schedule
    index: Index
    scope: Scope
    points: np.ndarray | None
    last: float
    end: float = np.inf  # the age past which it is zero
    preferences: tuple[tuple[str, Node], ...] = ()

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """What it depends on."""
        return self.scope.names(self.key, self.given)

    @functools.cached_property
    def is_uniform(self) -> bool:
        """Whether it depends on nothing but age, time and the parameters."""
        return self.names <= {"a", "t", *self.scope.parameters}

    @functools.cached_property
    def _place(self) -> frozenset[str]:
        """Its names that vary with the place."""
        return self.names - self.scope.values.keys()

    def _given(self, ages: np.ndarray, times: np.ndarray, totals: Totals) -> tuple[np.ndarray | None, dict[str, Any]]:
        given = {"a": ages[:, None], "t": np.minimum(times, self.scope.horizon)[:, None]}
        if not isinstance(self.given, Schedule):
            given |= self.scope.tables_at(self.given.names, given["t"], given["a"])
            given["a"] = np.minimum(given["a"], self.last)
        points = None if self.points is None or not (self._place or self.preferences) else self.points[self.index]
        return points, given | totals.at(times, self.names, self.index)

    def __call__(self, ages: np.ndarray, times: np.ndarray, totals: Totals = NOBODY) -> np.ndarray:
        """Its values at pairs of an age and a time: (pairs, its sites), or (pairs, 1) if they are the same at all."""
        points, given = self._given(ages, times, totals)
        rate = self.given
        if self.preferences and not self.is_uniform:
            rate, given = self._over_individuals(points, given)
        values = self.scope.numbers(self.key, rate, points, **given)
        return np.where(ages[:, None] > self.end, 0, values) if ages.max(initial=0) > self.end else values

    def _over_individuals(self, points: np.ndarray | None, given: dict[str, Any]) -> tuple[Formula, dict[str, Any]]:
        """mean(w · rate)/mean(w), and the values of its names.

        A total in a polynomial has its value on each pixel. In any other formula it has the mean that one meets.
        """
        assert isinstance(self.given, Formula)
        weights, tree = dict(self.preferences), as_number(self.given.tree)
        own, means = weights.pop(""), {}

        def mean(*factors: Node) -> np.ndarray:
            return self.scope.numbers(self.key, Formula("", folded("*", list(factors))), points)

        means["mean"], is_polynomial = mean(own), degree_in(self.given.tree, weights) < math.inf
        for name in sorted(weights.keys() & given.keys()):
            means[name] = given[name] / mean(weights[name])
            if is_polynomial:
                tree = renamed(tree, {name: Call("*", (name, weights[name]))})
            else:
                means[name] = means[name] * mean(own, weights[name]) / means["mean"]
        return Formula(self.given.text, Call("/", (Call("*", (own, tree)), "mean"))), given | means

    def check(self, ages: np.ndarray, times: np.ndarray, totals: Totals) -> None:
        """Raise an InputError if one of those values is not allowed."""
        points, given = self._given(ages, times, totals)
        self.scope.checked(self.key, self.given, limit_of(self.key), points, **given)

    def past(self, last: float) -> "Piece":
        """The same, with its formula taken as it stands up to this age."""
        return self if last == self.last else replace(self, last=last)

    def split(self, totals: Iterable[str]) -> tuple["Piece", "Piece | None"]:
        """The terms that are uniform, and the rest."""
        if self.is_uniform or isinstance(self.given, Schedule):
            return self, None
        uniform, rest = self.given.split({*self._place, *totals})
        return replace(self, given=uniform or Formula.of(0)), replace(self, given=rest) if rest else None


@dataclass(frozen=True)
class LocalRate:
    """A rate over all sites. It is zero where it has no piece."""

    pieces: list[Piece]
    count: int

    @classmethod
    def of(cls, given: Lookup, case: AgedCase, scope: Scope, sites: Sites, per_head: bool = False) -> "LocalRate":
        """The rate that a lookup describes."""
        last = case.age.max * (1 if case.age.open else 1 - 1e-15)  # where a mortality that blows up is still finite
        by_key: dict[tuple[str, Any], tuple[Any, list[slice]]] = {}
        for place, stretch in sites.habitats.items():
            key, value = given(*place)
            if value is not None:
                value = _as_formula(key, case.schedules.get(key, value))
                weights = _preferences(value, case, sites, *place) if per_head and sites.preferences else ()
                by_key.setdefault((key, weights), (value, []))[1].append(stretch)
        return cls(
            [
                Piece(key, value, _joined(stretches), scope, sites.points, last, preferences=weights)
                for (key, weights), (value, stretches) in by_key.items()
            ],
            sites.count,
        )

    def __iter__(self) -> Iterator[Piece]:
        return iter(self.pieces)

    def ending(self, age: float) -> "LocalRate":
        """The same up to this age, and zero past it."""
        return replace(self, pieces=[replace(piece, end=age) for piece in self.pieces])

    def uses(self, names: Iterable[str]) -> bool:
        """Whether it depends anywhere on one of these names."""
        return any(not piece.names.isdisjoint(names) for piece in self.pieces)

    def __call__(self, ages: np.ndarray, times: np.ndarray, totals: Totals = NOBODY) -> np.ndarray:
        """Its values at pairs of an age and a time: (pairs, sites)."""
        return self.joined([(piece.index, piece(ages, times, totals)) for piece in self.pieces], len(ages))

    def joined(self, parts: list[tuple[Index, np.ndarray]], rows: int) -> np.ndarray:
        """One array (rows, sites) from values at some of the sites each."""
        found = np.zeros((rows, self.count), np.result_type(float, *(values for _, values in parts)))
        for index, values in parts:
            found[:, index] = values
        return found


def _preferences(
    rate: Formula | Schedule, case: AgedCase, sites: Sites, kind: str | None, habitat: str | None
) -> tuple[tuple[str, Node], ...]:
    """Those of a Piece, if they bear on it. A total of species that gather differently has the sum of theirs."""
    names = rate.names if isinstance(rate, Formula) else frozenset()
    totals = sorted(names & case.counted.keys() - getattr(case, "nearby", {}).keys())
    if not (totals or names & case.rasters.keys()):
        return ()
    each = {"": [kind]} | {name: [of] if (of := case.counted[name].of) else case.kinds for name in totals}
    trees = ([*dict.fromkeys(sites.preferences.get((one, habitat), 1.0) for one in kinds)] for kinds in each.values())
    return tuple((name, folded("+", own)) for name, own in zip(each, trees, strict=True))


def _as_formula(key: str, rate: Any) -> Any:
    if isinstance(rate, PythonRate):
        from popfem.forms.tracing import scalar_formula

        return scalar_formula(key, rate)
    return rate


def _joined(stretches: list[slice]) -> Index:
    if sum(one.stop - one.start for one in stretches) == stretches[-1].stop - stretches[0].start:
        return slice(stretches[0].start, stretches[-1].stop)
    return np.r_[tuple(stretches)]
