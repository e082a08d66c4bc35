"""A density over a domain, as the results and the estimate of its error need it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import basix
import numpy as np
from dolfinx import fem

from popfem.analyses.figures import Figure
from popfem.analyses.solution import Scales
from popfem.analyses.summary import Address
from popfem.cases.dispersal import DispersalCase
from popfem.cases.tallies import Tally
from popfem.meshes.evaluation import in_cells
from popfem.meshes.reference import CellMap
from popfem.problems.solution import CaseSolution
from popfem.problems.spatial.broken import embedded
from popfem.problems.spatial.census import closely, likely_extremes
from popfem.problems.spatial.coverage import Coverage, Layer
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.fronts import late_speed
from popfem.problems.spatial.meshing import Meshed
from popfem.problems.spatial.misintegration import Misintegration, misintegration
from popfem.problems.spatial.plots import PlotMap
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.spread import presences
from popfem.problems.spatial.tally_maps import TallyMap, map_at_end, map_over_run
from popfem.runtime.parallel import at_own_points, largest, smallest, total
from popfem.solvers.eigenvalues import Eigenvalue

#: A front forms where growth has time for this many e-folds, and is missed by nodes this many of its widths apart.
_E_FOLDS, _WIDTHS = 3, 2
#: Of the domain's size, its width or the run's length: the scale of an area, a reach or a time.
_SMALL = 0.02
_SPEED = 10  # a speed is a difference of reaches, so its scale is this many times its size


@dataclass(kw_only=True)
class DispersalSolution(CaseSolution[DispersalCase]):
    """A density over a domain. ``frames`` holds the unknowns at each saved time; a steady state has one."""

    problem: Problem = field(repr=False)
    meshed: Meshed = field(repr=False)
    frames: dict[float, np.ndarray] = field(repr=False)
    mode: Eigenvalue | None = field(default=None, repr=False)  # of the growth rate
    landmarks: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)  # the times at which steps must end
    turns: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)  # those at which a rate jumps or bends
    follows_rates: bool = field(default=True)  # whether its steps follow every formula of time
    has_slack: bool = False  # whether its steps had that of their plan
    step_error: float = field(default=0.0)  # relative: from a cycle's steps, or the sweeps of cohorts
    #: For each species: its scales, and the mode of its invasion rate.
    own: Mapping[str, tuple[Scales, Eigenvalue | None]] = field(default_factory=dict, repr=False)
    #: The steady state of the others without each species, where one was found, as this rank's unknowns.
    residents: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    index: int | None = field(default=None)  # the species that it shows, if it is one of ``species``

    #: With a threshold: the time of arrival at each cell's watched points, of all together ("") and of each species.
    arrivals: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    early: Mapping[float, np.ndarray] = field(default_factory=dict, repr=False)  # frames for the errors of arrivals
    between: Mapping[float, np.ndarray] = field(default_factory=dict, repr=False)  # more, where few are saved
    summed: Mapping[Tally, np.ndarray] = field(default_factory=dict, repr=False)  # over time, in each cell or site
    is_neutral: bool = field(default=False)  # whether a steady state is one of a family
    closing: Problem | None = field(default=None, repr=False)  # holds the state that an event at the end leaves
    coverages: list[Coverage] = field(default_factory=list, repr=False)  # the maps besides the density
    plot_maps: list[PlotMap] = field(default_factory=list, repr=False)  # those of plans and of patches
    losses: list[Layer] = field(default_factory=list, repr=False)  # what the habitats add to a figure, per area
    cut_cells: np.ndarray | bool = field(default=False, repr=False)  # flags those that cause the spread of figures
    #: Pairs of unknowns, with ghosts, whose product the errors of the chances and the derived figures are made of.
    duals: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list, repr=False)

    @property
    def other_maps(self) -> list[Any]:
        return [*self.coverages, *self.plot_maps]

    def typical(self, rate: str) -> float:
        points = self.basis.domain.nodes[:1].mean(axis=1)
        given = (pair for part in self.problem.parts for pair in part.given.get(rate, ()) if hasattr(pair[1], "tree"))
        numbers = [self.problem.scope.numbers(*pair, points, u=1.0) for pair in given]
        return float(total(np.nan_to_num(np.abs(numbers), posinf=0).sum())) or self.scales.rate

    def presented(self) -> Self:
        if not (closing := self.closing):
            return self
        frames, between = (
            {time: embedded(state, self.basis, closing.basis) for time, state in states.items()}
            for states in (self.frames, self.between)
        )
        frames[max(frames)] = (last := closing.equation.unknowns).x.array
        return replace(
            self, problem=closing, frames=frames, between=between, u=closing.basis.density(last), closing=None
        )

    def range_figures(self, species: str) -> list[Figure]:
        """An arrival that never happens counts as one at the end."""
        own, start, end = self.part(species).summary, self.case.start, self.case.end
        if "occupied" not in own:
            return []
        area, span, figure = own["area"], end - start, partial(Figure, "range", species)

        def small(path: Address, words: str, value: float, scale: float, origin: float = 0.0) -> Figure:
            return figure(path, words, value, max(abs(value - origin), _SMALL**2 * scale), scale)

        found = [small(("occupied",), "The occupied area", own["occupied"], _SMALL * area)]
        if "reach" in own:
            width, series = area ** (1 / self.basis.domain.dimension), self.tables["series"]
            found.append(small(("reach",), "The reach", own["reach"], _SMALL * width))
            speed, bias = late_speed(series["t"], series[f"{species} reach".lstrip()], self.case.rhythm)
            scale = _SPEED * max(abs(speed), max(own["reach"], _SMALL * width) / span)
            found.append(replace(small(("front_speed",), "The speed of the front", speed, scale), bias=bias))
        for index, time in enumerate(end if one is None else one for one in own.get("arrivals", ())):
            found.append(small(("arrivals", index), f"The arrival at probe {index + 1}", time, _SMALL * span, start))
        return found

    @cached_property
    def blurred_arrivals(self) -> set[Address]:
        """Those at probes that the cells do not part from the start, or from a release. Collective."""
        found: set[Address] = set()
        for name, presence in presences(self.problem).items():
            if times := self.part(name).summary.get("arrivals"):
                blurred = presence.awaited() & (np.equal(times, self.case.start) | presence.beside_release())
                above = ("species", name) if name else ()
                found |= {
                    (*above, "arrivals", index)
                    for index in np.flatnonzero(blurred).tolist()
                    if times[index] is not None
                }
        return found

    @property
    def is_bounded(self) -> bool:
        sources = (one.key for part in self.problem.parts for one in part.sources.sources)
        return self.basis.domain.dimension == 1 or not any("point_source." in key for key in sources)

    @cached_property
    def species(self) -> Mapping[str, Self]:
        found = {}
        for index, (name, (scales, mode)) in enumerate(self.own.items()):
            series = self.tables.get("series")
            tables = {"series": {"t": series["t"], "total": series[f"{name} total"]}} if series else {}
            summary = self.summary["species"][name]
            found[name] = one = replace(
                self, summary=summary, tables=tables, scales=scales, mode=mode, own={}, index=index
            )
            one.u = one.basis.density(one.unknowns(), name)
        return found

    @property
    def basis(self) -> DensitySpace:
        """The space that ``unknowns`` are in."""
        return self.problem.basis if self.index is None else self.problem.basis.parts[self.index]

    @cached_property
    def misintegration(self) -> Misintegration:
        """What quadrature miscounts of the formulas. Collective."""
        return misintegration(self.problem)

    def _at_extremes(self, other: Self) -> np.ndarray:
        """By figure: the gap in the places of the extremes. An overshoot is as high at any degree, but elsewhere."""
        there: dict[tuple[str, Address], float] = {}
        shown, compared = self.presented(), other.presented()
        for name in ("", *self.species) if other.basis.domain is self.basis.domain else ():
            own, theirs = shown.part(name), compared.part(name)
            places = likely_extremes(own.basis, own.unknowns())
            mine, others = (closely(one.basis, one.unknowns(), *places) for one in (own, theirs))
            for key, extreme in (("min", smallest), ("max", largest)):
                there[name, (key,)] = largest(np.abs(mine - others)[mine == extreme(mine)])
        return self.by_figure(lambda one: there.get((one.species, one.path), 0.0))

    def gap(self, other: Self) -> np.ndarray:
        """Two meshes that are both too coarse for a front can agree at the end, as on both it has crossed the domain.

        So on such a mesh the gap in a total is the largest at any saved time.
        """
        steps, gaps = self.resolution.steps, np.maximum(super().gap(other), self._at_extremes(other))
        if not (self._widths_between_nodes > _WIDTHS and steps and other.resolution.steps == steps):
            return gaps

        def on_the_way(species: str) -> float:
            series = (one.part(species).tables["series"] for one in (self, other))
            mine, theirs = (np.interp(steps.times or list(self.frames), one["t"], one["total"]) for one in series)
            return float(np.abs(mine - theirs).max() * self.part(species).mass() / (np.abs(mine).max() or 1))

        return np.maximum(gaps, self.by_figure(lambda one: one.kind == "total" and on_the_way(one.species)))

    @cached_property
    def around_probes(self) -> tuple[np.ndarray, np.ndarray]:
        domain, probes = self.basis.domain, np.array(self.problem.output.probes)
        placed, inner = domain.locate(probes), domain.cell_map.inner_points()
        reference = (placed.reference[:, None] + inner) / 2  # halfway from the probe to its cell's middle and corners
        points, values = np.zeros((len(probes), *inner.shape)), np.zeros((len(probes), len(inner)))
        functions = self.basis.functions(self.unknowns())
        for probe, cell, near in zip(placed.mine, placed.cells[:, None], reference, strict=True):
            points[probe] = domain.cell_map.push_forward(domain.nodes[cell], near)[0]
            for part, own in zip(self.basis.parts, functions, strict=True):
                values[probe] += (part.weight_in_cells(near, cell) * in_cells(own, near, cell))[0]
        return total(points), total(values)

    @cached_property
    def _widths_between_nodes(self) -> float:
        """The largest distance between nodes, in widths of a front or of a layer of decay; 0 if no front can form.

        Hostile places count too, as a tail leaks through cells that are too wide for its decay. Collective.
        """
        if not self.resolution.steps:
            return 0.0
        surveys, times = self.problem.surveys(), list(self.frames)
        # A species may multiply only where others are, as a disease does.
        for time in (times[0], times[len(times) // 2]) if self.problem.species else ():
            surveys += self.problem.surveys(self.frames[time][: self.problem.basis.size])
        multiplies = max(largest(one.fastest) for one in surveys) * (self.case.end - self.case.start) > _E_FOLDS
        return max(largest(one.spacing / one.reaction_lengths()) for one in surveys) if multiplies else 0.0

    @property
    def has_fronts(self) -> bool:
        """Whether a sparse population has time to multiply many times over somewhere. Collective."""
        return self._widths_between_nodes > 0

    @property
    def states(self) -> dict[float, np.ndarray]:
        """The frames and those between them, in the order of time."""
        return dict(sorted({**self.between, **self.frames}.items()))

    @property
    def mapped_tallies(self) -> list[Tally]:
        """The removals and figures, but for sums over time that began before a checkpoint without their maps."""
        return [one for one in self.case.tallies if one.is_figure and (one in self.summed or not one.over_time)]

    @cached_property
    def tally_maps(self) -> Mapping[Tally, TallyMap | fem.Function]:
        """Where each of those comes from; with ages, as a function of the basis. Collective."""
        return {
            one: map_over_run(self.problem, one, self.states, self.tables["series"], self.summed[one])
            if one.over_time
            else map_at_end(self.problem, one, self.frames)
            for one in self.mapped_tallies
        }

    @property
    def times(self) -> list[float]:
        return list(self.frames) if len(self.frames) > 1 else []

    def unknowns(self, time: float | None = None) -> fem.Function:
        """The function of the basis at a saved time, or at the end."""
        function = fem.Function(self.basis.space)
        frame = self.frames[max(self.frames) if time is None else time]
        function.x.array[:] = frame if self.index is None else self.problem.basis.split(frame)[self.index]
        return function

    def at(self, points: np.ndarray) -> np.ndarray:
        values = self.basis.evaluator(points)(self.unknowns())
        return np.maximum(values, 0) if self.summary["min"] >= 0 else values

    def at_time(self, points: np.ndarray, time: float) -> np.ndarray:
        return self.at(points) if time == max(self.frames) else self.basis.evaluator(points)(self.unknowns(time))

    def stored(self, time: float | None = None) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        basis, domain, cell = self.basis, self.basis.domain, self.basis.domain.cell_map.cell
        # Under a preference the density is no polynomial of the elements' degree.
        degree = basis.degree + 2 * any(part.preference is not None for part in basis.parts)
        points = CellMap(cell, degree).points

        def values(one: Self) -> np.ndarray:
            """Without the factors that are kept apart: d^α, and a weight that changes from pixel to pixel."""
            own, unknowns = one.basis, one.unknowns(time)
            if own.distance is None and not own.is_rough:
                return own.sample(unknowns, points)
            smooth = None if own.is_rough else own.preference
            return in_cells(unknowns, points) * (smooth.in_cells(points) if smooth else 1)

        arrays = {f"species{index}": values(one) for index, one in enumerate(self.species.values())}
        if time is None or not arrays:
            arrays["values"] = values(self)
        if time is None:
            arrays["nodes"] = domain.nodes
        if time is None and basis.distance is not None:
            arrays["distance"] = in_cells(basis.distance, CellMap(cell, max(degree, 2)).points)
        layout = {"cell": cell, "order": domain.cell_map.order, "degree": degree, "exponent": basis.exponent}
        return domain.original_cells, arrays, layout | ({"species": list(self.species)} if self.species else {})

    def distance(self, finer: Self) -> float:
        if self.species:
            return float(np.linalg.norm([one.distance(finer.species[name]) for name, one in self.species.items()]))
        domain = self.basis.domain
        reference, weights = basix.make_quadrature(domain.cell_map.kind, 2 * finer.basis.degree + 4)
        points = domain.cell_map.push_forward(domain.nodes, reference).reshape(-1, domain.dimension)
        areas = (np.abs(domain.cell_map.determinants(domain.nodes, reference)) * weights).ravel()
        gaps = self.basis.sample(self.unknowns(), reference).ravel() - at_own_points(finer.at, points)
        return float(np.sqrt(total(np.nansum(areas * gaps**2))))
