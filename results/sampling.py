"""The maps of a solution as functions of any points in its cells. GeoTIFFs, polygons and datasets are made of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any, Literal, Self

import numpy as np
from dolfinx import fem
from scipy import sparse

from popfem.cases.geometry import MeshTable
from popfem.cases.tallies import Tally
from popfem.meshes.pixels.canvas import Canvas
from popfem.meshes.pixels.lattice import Lattice, Pieces
from popfem.meshes.reference import basis_values
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.thresholds import FAINT

#: Spaces, each with its unknowns (unknowns, bands). One without unknowns stands for its preference alone.
type Layers = Sequence[tuple[DensitySpace, Any]]


@dataclass(frozen=True)
class Samples:
    """Points of this rank's cells. Their ``places`` are the pixel coordinates of a canvas, or without one their x."""

    mesh: MeshTable
    canvas: Canvas | None
    places: np.ndarray
    cells: np.ndarray
    reference: np.ndarray

    @cached_property
    def points(self) -> np.ndarray:
        """Their coordinates in the plane of the mesh."""
        return self.canvas.to_plane(self.places) if self.canvas else self.places

    def only(self, flags: np.ndarray) -> Self:
        """Those that are flagged."""
        return replace(self, places=self.places[flags], cells=self.cells[flags], reference=self.reference[flags])

    def polynomial(self, space: Any, unknowns: np.ndarray) -> np.ndarray:
        """The finite element functions that have these unknowns: (samples, bands)."""
        shapes = basis_values(space.element.basix_element, self.reference)
        starts = np.arange(0, shapes.size + 1, shapes.shape[1])
        matrix = (shapes.ravel(), space.dofmap.list[self.cells].ravel(), starts)
        return np.asarray(sparse.csr_array(matrix, shape=(len(self.cells), len(unknowns))) @ unknowns)

    def density(self, layers: Layers) -> np.ndarray:
        """The sum of some layers, each with its weight: (samples, bands)."""
        found: Any = 0.0
        for basis, unknowns in layers:
            values = np.ones((len(self.cells), 1)) if unknowns is None else self.polynomial(basis.space, unknowns)
            if basis.distance is not None and unknowns is not None:
                distances = self.polynomial(basis.distance.function_space, basis.distance.x.array[:, None])
                values *= np.abs(distances) ** basis.exponent
            if basis.preference and basis.is_rough and self.canvas and self.canvas.raster:  # which needs no projection
                pieces = Pieces(Lattice(self.mesh, [self.canvas.raster], True, 1), self.cells, self.places - 0.5)
                values *= basis.preference.on_pieces(pieces)[:, None]
            elif basis.preference:
                values *= basis.preference.at(self.points[:, None], self.cells).real
            found = found + values
        return np.asarray(found)


@dataclass(frozen=True)
class Map:
    """A band for each label. ``values`` gives (samples, bands), and does not communicate.

    A pixel has the integral over it divided by its area, so that a ``count`` is kept; the ``mean`` over what the mesh
    covers of it; or the value at its ``centre``.
    """

    name: str
    labels: list[str]
    unit: str
    values: Callable[[Samples], np.ndarray]
    pixel: Literal["count", "mean", "centre"] = "count"
    when: Sequence[str] = ()  # words for each band's time, if its label does not tell it

    @property
    def descriptions(self) -> list[str]:
        """Each band's label with its time."""
        return [f"{label} {when}".strip() for label, when in zip_longest(self.labels, self.when, fillvalue="")]


def layers_of(solution: DispersalSolution, arrays: Sequence[np.ndarray], species: str = "") -> Layers:
    """One for each species or for that named, with a band for each array of the whole problem's unknowns."""
    basis = solution.problem.basis
    each = list(zip(basis.parts, zip(*map(basis.split, arrays), strict=True), strict=True))
    each = [each[list(solution.species).index(species)]] if species else each
    return [(part, np.column_stack(own)) for part, own in each]


def density_map(solution: DispersalSolution, species: str = "", times: Sequence[float] = ()) -> Map:
    """That of one species or of all together, at these saved times or at all."""
    case, times = solution.case, times or list(solution.frames)
    layers = layers_of(solution, [solution.frames[time] for time in times], species)
    dates = [case.clock.date_at(time) if case.clock else "" for time in times]
    labels = [
        f"t = {time:.10g}{date}" if solution.times else "steady state" for time, date in zip(times, dates, strict=True)
    ]
    unit = case.units.density(solution.basis.domain.dimension)
    return Map(f"density-{species}".rstrip("-"), labels, unit, lambda at: at.density(layers))


def coverage_maps(solution: DispersalSolution) -> Iterator[Map]:
    """One for each of a solution's coverages."""

    def values(one: Any, at: Samples) -> np.ndarray:
        return at.density([(basis, function.x.array[:, None]) for basis, function in one.layers]).clip(*one.limits)

    return (Map(one.name, [one.quantity], "", partial(values, one), "mean") for one in solution.coverages)


def tally_maps(solution: DispersalSolution) -> Iterator[Map]:
    """``removals`` and ``figures``, with a band for each. Its integral is that figure of the summary. Collective."""

    def values(tallies: Sequence[Tally], at: Samples) -> np.ndarray:
        return np.column_stack([tally_density(solution, one, at) for one in tallies])

    for name in ("removals", "figures"):
        if tallies := [one for one in solution.tally_maps if one.address[0] == name]:
            labels = [one.address[1] for one in tallies]
            when = [tally_period(solution, one) for one in tallies]
            yield Map(name, labels, tally_unit(solution, tallies[0]), partial(values, tallies), when=when)


def tally_unit(solution: DispersalSolution, tally: Tally) -> str:
    """That of its map, without that of what it counts."""
    units = solution.case.units
    rate = f" {units.per_time}" if tally.address[0] == "removals" and not tally.over_time else ""
    return f"per {units.area(solution.basis.domain.dimension) or 'unit area'}{rate}"


def tally_period(solution: DispersalSolution, tally: Tally) -> str:
    """Such as "from t = 0 to 2"; nothing in a steady state."""
    if not (times := solution.times):
        return ""
    return f"from t = {times[0]:.10g} to {times[-1]:.10g}" if tally.over_time else f"at the end, t = {times[-1]:.10g}"


def tally_density(solution: DispersalSolution, tally: Tally, at: Samples) -> np.ndarray:
    """What it counts per area. The solution's ``tally_maps`` must have been found."""
    one, scope = solution.tally_maps[tally], solution.problem.scope

    def of(function: Any) -> np.ndarray:
        return at.polynomial(function.function_space, function.x.array[:, None])

    if isinstance(one, fem.Function):
        return at.density(layers_of(solution, [one.x.array]))[:, 0]
    if one.functions:
        values = np.hstack(list(map(of, one.functions)))
    else:
        each = zip(solution.case.densities.values(), layers_of(solution, one.states), strict=True)
        given = {name: np.maximum(at.density([layer]), 0) for name, layer in each}
        given |= {name: of(scope.symbols[name]) for name in scope.nearby}
        values = scope.numbers(tally.key, tally.formula, at.points[:, None], t=one.times, **given)
    values = np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), (len(at.cells), len(one.times)))
    return np.asarray(one.factors[at.cells] * (values @ one.weights) + one.rests[at.cells])


def arrival_maps(solution: DispersalSolution) -> Iterator[Map]:
    """When all together and each species first reach the threshold; NaN where they have not by the end."""
    clock = solution.case.agreed_clock
    for species in solution.arrivals:
        name, values = f"arrivals-{species}".rstrip("-"), partial(_arrivals, solution, species)
        yield Map(name, [f"arrival ({clock.words})"], solution.case.units.time, values, "centre")


def _arrivals(solution: DispersalSolution, species: str, at: Samples) -> np.ndarray:
    """The march timed the arrival at a lattice in each cell, and it is linear between those points.

    That does not hold where some of them were never reached, nor if the density changes from pixel to pixel. There it
    is found between two states that were kept, as if the density grew exponentially.
    """
    states = solution.states
    layers, threshold = layers_of(solution, list(states.values()), species), solution.case.output.threshold
    assert threshold
    corners, shares = _simplices_around(solution.basis.watched_points, at.reference)
    timed = solution.arrivals[species][at.cells[:, None], corners]
    is_rough = any(basis.is_rough for basis, _ in layers)
    unsure = np.isinf(timed).any(axis=1) | is_rough
    found = (np.where(unsure[:, None], 0, timed) * shares).sum(axis=1)

    logs = np.log(np.maximum(at.only(unsure).density(layers) / threshold, FAINT))
    after = (logs >= 0).argmax(axis=1)
    steps = np.c_[np.maximum(after - 1, 0), after]
    (low, high), (early, late) = np.take_along_axis(logs, steps, axis=1).T, np.array(list(states))[steps].T
    between = late - (late - early) * high / np.where(high > low, high - low, np.inf)
    if not is_rough:  # no sooner than at its neighbours
        between = np.clip(timed[unsure].min(axis=1), between, late)
    found[unsure] = np.where(high >= 0, between, np.nan)
    return np.asarray(found[:, None])


def _simplices_around(lattice: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each reference point: the numbers of the lattice points around it, and its barycentric coordinates."""
    if lattice.shape[1] == 1:
        order, place = np.argsort(lattice[:, 0]), reference[:, 0] * (len(lattice) - 1)
        left = place.astype(int).clip(0, len(lattice) - 2)
        return order[np.c_[left, left + 1]], np.c_[left + 1 - place, place - left]
    from scipy.spatial import Delaunay  # slow to import

    triangles = Delaunay(lattice)
    which = triangles.find_simplex(reference, tol=1e-6)
    affine = triangles.transform[which]
    shares = np.einsum("sij,sj->si", affine[:, :2], reference - affine[:, 2])
    return triangles.simplices[which], np.c_[shares, 1 - shares.sum(axis=1)]
