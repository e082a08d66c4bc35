"""How a population spreads: where its density is at least ``output.threshold``, since when, and how far out.

Every function and method is collective.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy  # its submodules load when they are first used
from dolfinx import fem

from popfem.cases.formulas import Formula
from popfem.meshes.evaluation import in_cells
from popfem.meshes.ranges import Range, range_of
from popfem.problems.checkpoints import Snapshot
from popfem.problems.observers import Glimpses, Now
from popfem.problems.spatial.fronts import LATE, after_ripples, arrival_time, late_speed
from popfem.problems.spatial.problem import Problem
from popfem.runtime.parallel import anywhere, largest, smallest, total, world
from popfem.solvers.marching import Observer

#: Cuts along the side of a cell on the border, for each degree of the elements and by dimension: at each step, and for
#: the figures of the summary.
_CUTS, _FINE_CUTS = {1: 32, 2: 3}, {1: 64, 2: 8}
_SUMMIT = 0.999  # of the peak: where a population that starts below the threshold first passes it
_BISECTIONS = 30
_RIPPLE = 3.0  # times the deepest undershoot: a density that may be only a ripple


class Presence:
    """Measures the range of one species, or of all together, given a function of the whole problem's unknowns."""

    def __init__(self, problem: Problem, species: int | None = None) -> None:
        assert problem.output.threshold
        self.problem, self.threshold, self.domain = problem, problem.output.threshold, problem.domain
        self._chosen = range(len(problem.basis.parts)) if species is None else [species]
        self.parts = [problem.parts[index] for index in self._chosen]
        self._areas, self._degree = self.domain.areas(), problem.basis.degree
        self._is_rough = any(part.basis.is_rough for part in self.parts)
        self.lattice = problem.basis.watched_points

    def excess(self, function: fem.Function) -> Callable[[np.ndarray, Any], np.ndarray]:
        """The density less the threshold, at reference points of some cells."""
        basis = self.problem.basis
        each = list(zip(basis.parts, basis.functions(function), strict=True))
        each = [each[index] for index in self._chosen]
        return lambda at, cells: np.asarray(
            sum(part.weight_in_cells(at, cells) * in_cells(own, at, cells) for part, own in each) - self.threshold
        )

    def range(self, excess: Callable[[np.ndarray, Any], np.ndarray], fine: bool = True) -> tuple[Range, np.ndarray]:
        """Where an excess is not negative, and its values on the ``lattice``."""
        samples, cuts = excess(self.lattice, slice(None)), (_FINE_CUTS if fine else _CUTS)[self.domain.dimension]
        return range_of(self.domain, self._areas, samples, excess, cuts * self._degree, self._is_rough), samples

    def given_excess(self, points: np.ndarray) -> np.ndarray | None:
        """The start less the threshold, as the case gives it apart from releases; None if only elements know it."""
        starts, scope = [part.start for part in self.parts if part.start], self.problem.scope
        is_plain = all(isinstance(one.given, Formula) and one.given.names.isdisjoint(scope.rasters) for one in starts)
        if not is_plain or (starts and "a" in scope.values):  # with ages, the start is a density over them too
            return None
        start = self.problem.time.start if self.problem.time else 0.0
        values = (scope.numbers(one.key, one.given, points, t=start) for one in starts)
        return np.asarray(np.nan_to_num(sum(values, np.zeros(points.shape[:-1]))) - self.threshold)

    def awaited(self) -> np.ndarray:
        """Flags on the probes that are surely outside the range at the start, whatever the elements make of that."""
        probes = np.reshape(self.problem.output.probes, (-1, self.domain.dimension))
        if not len(probes) or (excess := self.given_excess(probes)) is None:
            return np.full(len(probes), False)
        for spot in (one.points for part in self.parts for one in part.releases.sources):
            excess[(probes == spot).all(axis=1)] = np.inf
        for part in self.parts:  # an edge holds its density from the first moment
            for name in part.edges.on_edge:
                nodes = np.concatenate(world().allgather(part.basis.nodes[part.edges.on_edge[name]]))
                apart = np.linalg.norm(probes[:, None] - nodes, axis=-1).min(axis=1, initial=np.inf)
                excess[apart < 1e-9 * self.domain.extent] = np.inf
        return np.asarray(excess < 0)

    def beside_release(self) -> np.ndarray:
        """Flags on the probes that are nearer to a release than their cell is wide."""
        probes = np.array(self.problem.output.probes)
        placed, widths = self.domain.locate(probes), np.zeros(len(probes))
        widths[placed.mine] = np.ptp(self.domain.nodes[placed.cells], axis=1).max(axis=1)
        spots = [one.points for part in self.parts for one in part.releases.sources]
        apart = np.linalg.norm(probes[:, None] - np.concatenate([probes[:0], *spots]), axis=-1)
        return np.asarray(apart.min(axis=1, initial=np.inf) < total(widths))

    def occupied(self, function: fem.Function) -> float:
        """The size of the range."""
        return float(total(self.range(self.excess(function))[0].size))


def presences(problem: Problem) -> dict[str, Presence]:
    """That of all together, named "", and that of each species; none without a threshold."""
    if not problem.output.threshold:
        return {}
    return {"": Presence(problem)} | {part.name: Presence(problem, index) for index, part in enumerate(problem.species)}


class Spread(Observer):
    """Follows a range through a march. It must come before the series that takes its ``row``.

    ``arrivals`` has the time at which each cell's watched points were first occupied; infinite if they never were.
    """

    def __init__(self, name: str, presence: Presence, now: Now) -> None:
        self.name, self._presence, self._now = name, presence, now
        self._prefix = f"{name} " * bool(name)
        self.headings = [f"{self._prefix}occupied", f"{self._prefix}reach"]
        self.row = [0.0, 0.0]
        domain = self._domain = presence.domain
        self._points = domain.cell_map.push_forward(domain.nodes, presence.lattice)
        self.arrivals = np.full(self._points.shape[:2], np.inf)
        self._time, self._samples = 0.0, np.zeros_like(self.arrivals)
        self._undershoots: list[float] = []  # how far the density is below zero, at each row of the series
        self._first: scipy.spatial.KDTree | None = None  # points of the first range, on every rank
        self._distances = np.zeros_like(self.arrivals)  # of the watched points from it

    def started(self) -> None:
        self._time, function = self._now()
        found, self._samples = self._presence.range(self._presence.excess(function))
        self._set_first(*self._first_range(found))
        self.arrivals[self._within], self._undershoots = self._time, [np.inf]
        self.row = [float(total(found.size)), 0.0]

    def _first_range(self, found: Range) -> tuple[np.ndarray, np.ndarray]:
        """Points on the border of the first range, and the flags of the watched points in it.

        Elements blur a jump and a release, so these are taken as the case gives them.
        """
        presence, parts = self._presence, self._presence.parts
        spots = [one.points for part in parts for one in part.releases.sources]
        starts, within = [part.start for part in parts if part.start], self._samples >= 0
        border = found.border
        if "a" in presence.problem.scope.values:  # with ages, the start is a density over them too
            return (np.concatenate(spots), within & False) if spots and not starts else (border, within)
        if presence.given_excess(border) is not None:
            given: Any = presence.given_excess
            place = self._domain.cell_map.push_forward
            found, samples = presence.range(lambda at, cells: given(place(self._domain.nodes[cells], at)))
            border, outer, within = found.inner, found.outer, samples >= 0
            for _ in range(_BISECTIONS if len(border) else 0):
                inside = given(middle := (border + outer) / 2)[:, None] >= 0
                border, outer = np.where(inside, middle, border), np.where(inside, outer, middle)
        if not (spots or anywhere(within)):
            spots = [one.points for part in parts for one in part.sources.sources]
            spots += [self._held(part) for part in parts]
        return np.concatenate([border, *spots]), within

    def _held(self, part: Problem) -> np.ndarray:
        """The nodes at which an edge holds a species at the threshold or above."""
        basis = part.basis
        densities = part.edges.values() * basis.weight_at_nodes[: basis.size]
        return np.asarray(basis.nodes[: basis.size][densities >= self._presence.threshold])

    def _set_first(self, border: np.ndarray, within: np.ndarray) -> None:
        """Inside the range only its coast can be the nearest part of it, so the nodes of the cells stand for that."""
        self._within = within
        corners = self._domain.nodes[within.all(axis=1)].reshape(-1, self._domain.dimension)
        partly = self._points[within & ~within.all(axis=1, keepdims=True)]
        self._use(np.concatenate(world().allgather(np.concatenate([border, corners, partly]))))

    def _use(self, points: np.ndarray) -> None:
        self._first = scipy.spatial.KDTree(np.unique(points, axis=0)) if len(points) else None
        if self._first:
            self._distances = np.zeros_like(self.arrivals)
            self._distances[~self._within] = self._first.query(self._points[~self._within])[0]

    def stepped(self) -> None:
        time, function = self._now()
        run = self._presence.problem.time
        assert run
        # On a plane the coarse cuts would bias the speed, which comes from the late reaches.
        late = run.end - 2 * LATE * (run.end - run.start) * (self._domain.dimension == 2)
        found, samples = self._presence.range(
            self._presence.excess(function), time >= late - 1e-9 * (time - self._time)
        )
        if not self._first and (top := largest(samples)) >= 0:
            summit = samples >= max(_SUMMIT * (top + self._presence.threshold) - self._presence.threshold, 0)
            self._set_first(self._points[summit], summit)
        new = (samples >= 0) & np.isinf(self.arrivals)
        before = np.minimum(self._samples[new], 0)
        self.arrivals[new] = self._time + (time - self._time) * before / np.minimum(before - samples[new], -1e-300)
        self._time, self._samples = time, samples
        self._undershoots.append(-smallest(samples) - self._presence.threshold)
        self.row = [float(total(found.size)), self._reach(found)]

    def _reach(self, found: Range) -> float:
        """The distance from the first range to the farthest place that is occupied now."""
        reach = largest(np.r_[0, self._distances[self._samples >= 0]])
        if not self._first:
            return 0.0
        # Only a cell that has a watched point about as far out can hold a farther one.
        farthest = self._distances[found.cells].max(axis=1, initial=0)
        widths = np.linalg.norm(np.ptp(self._points[found.cells], axis=1), axis=-1)
        border = found.border[(farthest > 0) & (farthest + widths / 2 >= reach)]
        cells = found.cells[(farthest > 0) & (farthest + widths / 2 >= reach)]
        nearest = np.linalg.norm(self._points[cells] - border[:, None], axis=-1).argmin(axis=1)
        return largest(np.r_[reach, self._first.query(border[~self._within[cells, nearest]])[0]])

    def figures(self, series: dict[str, np.ndarray], breaks: Sequence[float], period: float | None) -> dict[str, Any]:
        """The summary's keys, given the series, the times at which the rates jump or bend, and their period."""
        times, reach, count = series["t"], series[self.headings[1]], len(self._presence.problem.output.probes)
        excesses = [series[f"{self._prefix}probe {index + 1}"] - self._presence.threshold for index in range(count)]
        ripples = _RIPPLE * np.r_[np.zeros(len(times) - len(self._undershoots)), self._undershoots]
        firsts = [after_ripples(one, ripples - self._presence.threshold) for one in excesses] * self._presence.awaited()
        return {
            "occupied": float(series[self.headings[0]][-1]),
            "arrivals": [
                arrival_time(times[row:], one[row:], breaks) for one, row in zip(excesses, firsts, strict=True)
            ],
            "reach": float(reach[-1]),
            "front_speed": late_speed(times, reach, period)[0],
        }

    def warnings(self, series: dict[str, np.ndarray]) -> list[str]:
        """A warning if the threshold is never met, or if the front has run out of room."""
        whose, reach = f" of {self.name}" * bool(self.name), series[self.headings[1]]
        if self.name == "" and self._presence.problem.species:
            return []
        if smallest(self.arrivals) == np.inf and not series[self.headings[0]].any():
            return [f"The density{whose} never reaches output.threshold. Lower it, if that was not expected."]
        if reach[-1] > 0 and len(ends := series["t"][reach >= (1 - 1e-9) * largest(self._distances)]):
            return [
                f"The range{whose} has reached the far end of the domain by t = {ends[0]:.3g}, so front_speed is not "
                "that of a free front. For that, end the run sooner or widen the domain."
            ]
        return []

    def save(self, snapshot: Snapshot) -> None:
        key = f"spread {self.name}"
        snapshot.record[key] = {"time": self._time, "first": self._first.data.tolist() if self._first else []}
        snapshot.record[key]["undershoots"] = np.minimum(self._undershoots, 1e300).tolist()
        snapshot.arrays[self._stored] = np.stack([self.arrivals, self._samples, self._within], axis=-1)

    def load(self, snapshot: Snapshot) -> None:
        record = snapshot.record[f"spread {self.name}"]
        self.arrivals, self._samples, within = np.moveaxis(snapshot.arrays[self._stored], -1, 0).copy()
        self._time, self._within = record["time"], within > 0
        self._undershoots = record.get("undershoots", [])
        self._use(np.array(record["first"]))

    @property
    def _stored(self) -> str:
        return f"spread_{self.name}"


class Ranges:
    """What a march records for ``output.threshold``; nothing without one. A settled cycle has only its sizes."""

    def __init__(self, problem: Problem, now: Now, settled: bool) -> None:
        each = presences(problem)
        self._now, self._sized = now, each if settled else {}
        self._spreads = [] if settled else [Spread(name, one, now) for name, one in each.items()]
        is_probed = self._spreads and problem.output.probes  # then an arrival may precede every frame
        self._early = [Glimpses("early", problem.basis.space, now, lambda age: 2 * age)] if is_probed else []
        #: Whether the arrivals at pixels must be found from states of the run.
        self.need_states = bool(self._spreads) and any(part.is_rough for part in problem.basis.parts)
        #: To be given to the march before its series, and to its checkpoints.
        self.observers = [*self._spreads, *self._early]
        self.headings = [f"{name} occupied".lstrip() for name in self._sized]
        self.headings += [heading for one in self._spreads for heading in one.headings]

    def row(self) -> list[float]:
        """The entries of the series under the ``headings``."""
        sizes = [one.occupied(self._now()[1]) for one in self._sized.values()]
        return [*sizes, *(entry for one in self._spreads for entry in one.row)]

    def add_figures(
        self, figures: dict[str, Any], series: dict[str, np.ndarray], breaks: Sequence[float], period: float | None
    ) -> list[str]:
        """Write the summary's keys into these figures and those of their species, and return any warnings."""
        for name, heading in zip(self._sized, self.headings, strict=False):
            _own(figures, name)["occupied"] = float(series[heading][-1])
        for one in self._spreads:
            _own(figures, one.name).update(one.figures(series, breaks, period))
        return [warning for one in self._spreads for warning in one.warnings(series)]

    @property
    def kept(self) -> dict[str, Any]:
        """The fields of a solution that hold the times of arrival, and the states that were glimpsed for them."""
        arrivals = {one.name: one.arrivals for one in self._spreads}
        return {"arrivals": arrivals} | {one.name: one.saved for one in self._early}


def add_occupied(figures: dict[str, Any], problem: Problem, function: fem.Function) -> None:
    """Write the size of a steady range into these figures and those of their species, if there is a threshold."""
    for name, one in presences(problem).items():
        _own(figures, name)["occupied"] = one.occupied(function)


def _own(figures: dict[str, Any], name: str) -> dict[str, Any]:
    own: dict[str, Any] = figures["species"][name] if name else figures
    return own
