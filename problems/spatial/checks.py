"""Mistakes that show once a case has its mesh. They are found with NumPy, before anything is compiled."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.dispersal_tables import SOURCES, LocalRates, own_key
from popfem.cases.fields import entries_of, walk
from popfem.cases.formulas import Formula
from popfem.cases.loading import located
from popfem.cases.terms import sloped, without_slopes
from popfem.meshes.barriers import barrier_pairs, cut_corners
from popfem.meshes.grid import Grid, TooCoarseError
from popfem.meshes.landscape import MAX_HALVINGS, Landscape, build_landscape, worthwhile_halvings
from popfem.meshes.sources import Source, sources_on
from popfem.problems.scope import NOT_NEGATIVE, Limit, Scope
from popfem.problems.spatial.layers import treat_layers
from popfem.problems.spatial.tensors import least_eigenvalue
from popfem.problems.tallies import check_ranges
from popfem.runtime.errors import InputError, at_point

_LIMITS = {
    "capacity": Limit(lambda values: values <= 0, "must be positive. For hostile ground use mortality, and growth = 0"),
    "preference": Limit(lambda values: values <= 0, "must be positive. For a place that is avoided, give a small one"),
    "rate": replace(NOT_NEGATIVE, rule="cannot be negative. For the other direction, add another transfer"),
    "yield": replace(NOT_NEGATIVE, rule="cannot be negative. Give zero or more"),
    "diffusion": replace(NOT_NEGATIVE, rule="cannot be negative. Give zero or more"),
    "loss": replace(NOT_NEGATIVE, rule="cannot be negative. For individuals that come in, use influx"),
    "mortality": replace(NOT_NEGATIVE, rule="cannot be negative. For a gain, use growth"),
}
_TIMES, _CELLS = 40, 2000  # at which, and in how many, a rate that varies in time is checked


def checked_landscape(case: DispersalCase, refinements: int = 0, most_halvings: int = MAX_HALVINGS) -> Landscape:
    """The landscape of a case whose rates make sense on it, with as many halvings left to the ranks as can be."""
    for halvings in range(min(worthwhile_halvings(case, refinements), most_halvings), 0, -1):
        with suppress(TooCoarseError, InputError):  # a finer grid may hold a place that this one misses
            return _landscape(case, refinements, halvings)
    try:
        return _landscape(case, refinements, 0)
    except InputError as error:
        raise type(error)(located(case.path, "", str(error))) from None


def _landscape(case: DispersalCase, refinements: int, halvings: int) -> Landscape:
    landscape = build_landscape(case.model_copy(update={"line_source": case.lines}), refinements, halvings)
    for species in case.kinds:
        _check_rates(case, landscape, species)
    landscape = landscape if case.species else treat_layers(case.with_areas(landscape.grid.shapes), landscape)
    if halvings and landscape.layer.treatment not in ("none", "special-basis"):
        raise TooCoarseError  # the others move the nodes of the finest cells
    _check_spectral(case, landscape)
    return replace(landscape, sources=all_sources(landscape.grid, case))


def all_sources(grid: Grid, case: DispersalCase) -> list[Source]:
    """The sources and releases of every species, each under a key such as ``species.NAME.release.1``."""
    if not case.species:
        return sources_on(grid, case)
    found = []
    for species, table in product(case.species, tables := (*SOURCES, "event")):
        key, given = case.own(table, species)
        if table == "event":
            given = [one if one.acts_on(species) else one.model_copy(update={"release": ()}) for one in given]
        try:
            sources = sources_on(grid, case.model_copy(update=dict.fromkeys(tables, ()) | {table: given}))
        except InputError as error:
            raise InputError(f"{key.removesuffix(table)}{error}") from None
        found += [replace(source, key=f"species.{species}.{source.key}") for source in sources]
    return found


def _check_spectral(case: DispersalCase, landscape: Landscape) -> None:
    if case.method.spectral and landscape.grid.cell_map.cell == "triangle":
        raise InputError('method.spectral: needs intervals or quadrilaterals. Set mesh.cell = "quadrilateral".')
    if case.method.spectral and landscape.layer.treatment in ("quarter-point", "mapped", "special-basis"):
        raise InputError(
            f"method.spectral: has nodes on the edge, where '{landscape.layer.treatment}' is singular. "
            'Set method.layer = "graded", or remove method.spectral.'
        )


def _check_rates(case: DispersalCase, landscape: Landscape, species: str | None) -> None:
    grid, case = landscape.grid, case.with_areas(landscape.grid.shapes)
    cell_map = grid.cell_map
    samples = cell_map.push_forward(grid.nodes, cell_map.in_descendants(cell_map.inner_points(), min(grid.halvings, 2)))
    regulated = np.zeros(len(grid.cells), dtype=bool)  # where the number present affects the number gained
    for habitat, points, cells in habitat_samples(case, landscape, samples):
        names = [name for name in LocalRates.model_fields if name != "taxis"]
        names += [f"taxis.{name}" for name in case.followed_by(species)]
        rates = {name: case.rate_in(habitat, name, species) for name in names}
        if rates["diffusion"][1] is None:
            key = rates["diffusion"][0]
            raise InputError(f"{key}: is missing, and some cells are in no habitat that gives it. Add it.")
        values = {name: _checked(case, grid, key, value, points) for name, (key, value) in rates.items()}
        if case.is_ecological(species) and not case.diffusion_changes(species) and (values["diffusion"] == 0).any():
            raise InputError(
                f"{rates['diffusion'][0]}: cannot be 0 under ecological diffusion, where individuals would gather "
                "without limit. Give a small positive value."
            )
        crowded = rates["capacity"][1] is not None and values["growth"] != 0
        feedback = np.isnan(values["source"])
        responds = ((values["growth"] != values["mortality"]) | crowded | feedback).any(axis=1)
        for name in values.keys() - {"diffusion", "drift", "preference", "growth", "capacity", "mortality", "source"}:
            responds |= values[name].any(axis=1)  # any further term is taken to respond to u
        own = case.terms_of(species)
        for key, term in own.items():
            _checked(case, grid, f"{key}.{'flux' if term.flux else 'gain'}", term.value, points)
            responds |= bool(term.gain and "u" in Formula("", without_slopes(term.gain.tree)).names)
        is_still = (values["diffusion"] == 0).all(axis=1) & ~responds & (rates["drift"][1] is None)
        is_still &= not any(term.flux or sloped(term.gain) for term in own.values())
        is_steady = not (case.time or case.seasons or case.last_age or case.species or case.jump)
        if is_steady and is_still.any() and not isinstance(rates["diffusion"][1], tuple):
            place = at_point(case.mesh.as_given(points[is_still][0, 0]))
            raise InputError(
                f"{rates['diffusion'][0]}: is 0 near {place}, where nobody dies or leaves, so there is no single "
                "steady state. Give a small positive diffusion there, or leave that place out of the domain."
            )
        regulated[cells[responds & (cells >= 0)]] = True
        if responds[cells < 0].any() and not regulated.any():  # pixels that lie between the samples
            regulated[:] = True
    for name, (key, edge) in case.conditions(species).items():
        facets = grid.boundary[landscape.edges.marks == landscape.edges.names.index(name) + 1]
        points = grid.along(facets, np.linspace(0.1, 0.9, 1 + 2 ** (grid.halvings + 1)))
        _, influx, loss = (
            _checked(case, grid, f"{key}.{k}", getattr(edge, k), points) for k in ("u", "influx", "loss")
        )
        leaks = (edge.u is not None) | ((loss != 0) | np.isnan(influx)).any(axis=1)
        regulated[facets[leaks] // len(grid.cell_map.facets)] = True
    for key, table in (case.own("initial", species), case.own("exact", species)):
        _checked(case, grid, f"{key}.u", table.u if table else None, samples)
    for index, transfer in enumerate(case.transfer, start=1):
        for key in ("rate", "yield") if transfer.origin == species else ():
            _checked(case, grid, f"transfer.{index}.{key}", getattr(transfer, key), samples)
    along = {key: grid.along(facets, np.array([0.5]))[:, 0] for key, facets in grid.lines.items() if "barrier." in key}
    check_ranges(case, samples[:, 0], along)
    for key in along:
        if getattr(case.crossing(key.removeprefix("barrier."), "survival", species)[1], "tree", None) != 1:
            regulated[grid.lines[key] // len(cell_map.facets)] = True
    if case.must_settle and not (case.last_age or case.species or case.event or case.jump):
        _require_regulation(case, grid, regulated)


def habitat_samples(
    case: DispersalCase, landscape: Landscape, samples: np.ndarray
) -> Iterator[tuple[str | None, np.ndarray, np.ndarray]]:
    """Each habitat, with those of the samples (cells, points, dimension) that lie in it, and their cells.

    With rasters each point stands alone, and the witnesses of the pixels are added, with the cell −1.
    """
    habitats = landscape.habitats
    marks, cells = habitats.marks, np.arange(len(samples))
    if habitats.witnesses is not None and habitats.witness_marks is not None:
        cells = np.r_[np.repeat(cells, samples.shape[1]), np.full(len(habitats.witnesses), -1)]
        marks = np.r_[marks[cells[cells >= 0]], habitats.witness_marks]
        samples = np.concatenate([samples.reshape(-1, 2), habitats.witnesses])[:, None]
    if patchwork := habitats.patchwork:
        marks = patchwork.marks(marks, case.parameters | case.mesh.variables(samples[:, 0], patchwork.uses))
    for mark, habitat in enumerate([None, *habitats.names]):
        if (inside := marks == mark).any():
            yield habitat, samples[inside], cells[inside]


def _checked(case: DispersalCase, grid: Grid, key: str, rate: Any, points: np.ndarray) -> np.ndarray:
    """A rate's values at points at the start: zero if it is absent, NaN if they are not known until u is."""
    if rate is None:
        return np.zeros(points.shape[:-1])
    names = (name for _, entry in walk(rate) for name in getattr(entry, "names", ()))
    if case.time and own_key(key) != "initial.u" and any(name in case.clocks for name in names):
        for time in np.linspace(case.start, case.end, _TIMES + 1)[1:]:
            _checked_at(case, [], key, rate, points[:: 1 + len(points) // _CELLS], time)
    singular_start = case.time and own_key(key).startswith(("exact", "rates.source"))  # such as 1/√t after a release
    return _checked_at(case, grid.warnings, key, rate, points, case.end if singular_start else case.start)


def _checked_at(
    case: DispersalCase, warnings: list[str], key: str, rate: Any, points: np.ndarray, time: float
) -> np.ndarray:
    scope, name = Scope(case), "taxis" if ".taxis." in key else key.rsplit(".", 1)[1]
    scope.path = None  # checked_landscape names the file
    # A formula may make a mortality negative on purpose, and a tensor is judged as a whole.
    lenient = isinstance(rate, tuple) or (name == "mortality" and not isinstance(getattr(rate, "tree", None), float))
    entries = [
        scope.checked(inner_key, entry, None if lenient else _LIMITS.get(name), points, t=time)
        if isinstance(entry, Formula) and entry.names.isdisjoint(["u", *case.species, *case.nearby])
        else np.full(points.shape[:-1], np.nan)
        for inner_key, entry in entries_of(rate, key)
    ]
    values = entries[0]
    if name == "diffusion" and lenient:
        values = least_eigenvalue(np.stack(entries, axis=-1).reshape(*values.shape, 2, 2))
    if lenient and name in _LIMITS and (wrong := values < 0).any():
        place = scope.first_place(wrong, frozenset("xyt" if case.time else "xy"), points, t=time)
        if name == "diffusion":
            raise InputError(f"{key}: is {values[wrong][0]:g} in one direction{place}, and {_LIMITS[name].rule}.")
        warnings.append(f"{key} is negative{place}, where it adds individuals.")
    return values


def _is_zero(case: DispersalCase, rate: Any) -> bool:
    return bool(rate.names <= case.parameters.keys() and rate(case.parameters) == 0)


def _require_regulation(case: DispersalCase, grid: Grid, regulated: np.ndarray) -> None:
    """Each separate piece of the domain needs something that sets the number living on it."""
    where = ""
    if regulated.any():
        if regulated.all() or not (case.mesh.file or case.mesh.raster or case.mesh.holes or case.barrier):
            return
        walls = [
            pairs for name, pairs in barrier_pairs(grid).items() if _is_zero(case, case.barrier[name].permeability)
        ]
        corners = grid.cells[:, : len(grid.cell_map.corners)]
        piece = grid.pieces(cut_corners(grid, np.concatenate(walls)) if walls else corners)
        adrift = np.flatnonzero(~np.isin(piece, piece[regulated]))
        if len(adrift) == 0:
            return
        where = f" on the piece of the domain around {at_point(grid.nodes[adrift[0]].mean(axis=0))}"
    raise InputError(
        f"There is no single steady state{where}: every edge is closed and there are no net deaths, so whoever "
        "is there or arrives stays for ever. Add mortality, growth with a capacity, or an edge with u or loss."
    )
