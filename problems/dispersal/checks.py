"""Mistakes that show once a case has its mesh. They are found with NumPy, before anything is compiled."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.dispersal import DispersalCase, LocalRates
from popfem.cases.fields import entries_of, walk
from popfem.cases.formulas import Formula
from popfem.cases.loading import located
from popfem.meshes.grid import Grid, TooCoarseError
from popfem.meshes.landscape import MAX_HALVINGS, Landscape, build_landscape, worthwhile_halvings
from popfem.meshes.sources import sources_on
from popfem.problems.dispersal.layers import treat_layers
from popfem.problems.dispersal.tensors import least_eigenvalue
from popfem.problems.scope import NOT_NEGATIVE, Limit, Scope
from popfem.runtime.errors import InputError, at_point

_LIMITS = {
    "capacity": Limit(lambda values: values <= 0, "must be positive. For hostile ground use mortality, and growth = 0"),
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
    landscape = build_landscape(case, refinements, halvings)
    _check_rates(case, landscape)
    landscape = treat_layers(case, landscape)
    if halvings and landscape.layer.treatment not in ("none", "special-basis"):
        raise TooCoarseError  # the others move the nodes of the finest cells
    _check_spectral(case, landscape)
    return replace(landscape, sources=sources_on(landscape.grid, case))


def _check_spectral(case: DispersalCase, landscape: Landscape) -> None:
    if case.method.spectral and landscape.grid.cell_map.cell == "triangle":
        raise InputError('method.spectral: needs intervals or quadrilaterals. Set mesh.cell = "quadrilateral".')
    if case.method.spectral and landscape.layer.treatment in ("quarter-point", "mapped", "special-basis"):
        raise InputError(
            f"method.spectral: has nodes on the edge, where '{landscape.layer.treatment}' is singular. "
            'Set method.layer = "graded", or remove method.spectral.'
        )


def _check_rates(case: DispersalCase, landscape: Landscape) -> None:
    grid = landscape.grid
    cell_map = grid.cell_map
    samples = cell_map.push_forward(grid.nodes, cell_map.in_descendants(cell_map.inner_points(), min(grid.halvings, 2)))
    regulated = np.zeros(len(grid.cells), dtype=bool)  # where the number present affects the number gained
    for mark, habitat in enumerate([None, *landscape.habitats.names]):
        cells = landscape.habitats.marks == mark
        if not cells.any():
            continue
        rates = {name: case.rate_in(habitat, name) for name in LocalRates.model_fields}
        if rates["diffusion"][1] is None:
            raise InputError("rates.diffusion: is missing, and some cells are in no habitat that gives it. Add it.")
        values = {name: _checked(case, grid, key, value, samples[cells]) for name, (key, value) in rates.items()}
        crowded = rates["capacity"][1] is not None and values["growth"] != 0
        feedback = np.isnan(values["source"])
        regulated[cells] = ((values["growth"] != values["mortality"]) | crowded | feedback).any(axis=1)
        for name in values.keys() - {"diffusion", "drift", "growth", "capacity", "mortality", "source"}:
            regulated[cells] |= values[name].any(axis=1)  # any further term is taken to respond to u
    for mark, name in enumerate(landscape.edges.names, start=1):
        facets = grid.boundary[landscape.edges.marks == mark]
        points, edge = grid.along(facets, np.linspace(0.1, 0.9, 1 + 2 ** (grid.halvings + 1))), case.boundary[name]
        _, influx, loss = (
            _checked(case, grid, f"boundary.{name}.{k}", getattr(edge, k), points) for k in ("u", "influx", "loss")
        )
        leaks = (edge.u is not None) | ((loss != 0) | np.isnan(influx)).any(axis=1)
        regulated[facets[leaks] // len(grid.cell_map.facets)] = True
    for key, table in (("initial.u", case.initial), ("exact.u", case.exact)):
        _checked(case, grid, key, table.u if table else None, samples)
    if not case.time and case.model == "dispersal":
        _require_regulation(case, grid, regulated)


def _checked(case: DispersalCase, grid: Grid, key: str, rate: Any, points: np.ndarray) -> np.ndarray:
    """A rate's values at points at the start: zero if it is absent, NaN if they are not known until u is."""
    if rate is None:
        return np.zeros(points.shape[:-1])
    if case.time and key != "initial.u" and any("t" in getattr(entry, "names", ()) for _, entry in walk(rate)):
        for time in np.linspace(case.start, case.end, _TIMES + 1)[1:]:
            _checked_at(case, [], key, rate, points[:: 1 + len(points) // _CELLS], time)
    singular_start = case.time and key.startswith(("exact", "rates.source"))  # such as 1/√t after a release
    return _checked_at(case, grid.warnings, key, rate, points, case.end if singular_start else case.start)


def _checked_at(
    case: DispersalCase, warnings: list[str], key: str, rate: Any, points: np.ndarray, time: float
) -> np.ndarray:
    scope, name = Scope(case), key.rsplit(".", 1)[1]
    scope.path = None  # checked_landscape names the file
    # A formula may make a mortality negative on purpose, and a tensor is judged as a whole.
    lenient = isinstance(rate, tuple) or (name == "mortality" and not isinstance(getattr(rate, "tree", None), float))
    entries = [
        scope.checked(inner_key, entry, None if lenient else _LIMITS.get(name), points, t=time)
        if isinstance(entry, Formula) and "u" not in entry.names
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


def _require_regulation(case: DispersalCase, grid: Grid, regulated: np.ndarray) -> None:
    """Each separate piece of the domain needs something that sets the number living on it."""
    where = ""
    if regulated.any():
        if regulated.all() or not (case.mesh.file or case.mesh.holes):
            return
        piece = grid.pieces(grid.cells[:, : len(grid.cell_map.corners)])
        adrift = np.flatnonzero(~np.isin(piece, piece[regulated]))
        if len(adrift) == 0:
            return
        where = f" on the piece of the domain around {at_point(grid.nodes[adrift[0]].mean(axis=0))}"
    raise InputError(
        f"There is no single steady state{where}: every edge is closed and there are no net deaths, so whoever "
        "is there or arrives stays for ever. Add mortality, growth with a capacity, or an edge with u or loss."
    )
