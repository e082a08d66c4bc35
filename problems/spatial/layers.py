"""Noticing edges where diffusion vanishes with u, and choosing their treatment."""

from dataclasses import replace
from typing import Any

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import walk
from popfem.cases.terms import sloped
from popfem.meshes import layers
from popfem.meshes.landscape import Landscape, curved_order
from popfem.meshes.layers import Singularities, UnsuitableError
from popfem.meshes.places import Layer
from popfem.problems.scope import Scope
from popfem.problems.spatial.tensors import diffusion_tensors
from popfem.runtime.errors import InputError, at_point, suggest
from popfem.runtime.thresholds import TRACE

TREATMENTS = ("none", "quarter-point", "refined", "graded", "mapped", "special-basis")


class NothingToTreatError(InputError):
    """A treatment was asked for, but the case has no singular place."""


def treat_layers(case: DispersalCase, landscape: Landscape) -> Landscape:
    """The landscape with the treatment that the case asks for; for ``auto``, the best that applies."""
    method, grid = case.method, landscape.grid
    powers = {name: power for name in landscape.edges.names if (power := _vanishing_power(case, landscape, name))}
    places_given: Any = powers if method.layer_at is None else method.layer_at
    edges = [place for place in places_given if isinstance(place, str)]
    for name in edges:
        if name not in landscape.edges.names:
            hint = suggest(name, case.boundary) if case.boundary else "Add one."
            raise InputError(f"method.layer_at: there is no table [boundary.{name}]. {hint}")
    places = Singularities(edges, [np.array(point) for point in method.layer_points])
    for point in places.points:
        if np.abs((vertex := grid.points[grid.nearest_vertex(point)]) - point).max() > 1e3 * grid.tolerance:
            raise InputError(
                f"method.layer_at: {at_point(point)} is no vertex of the mesh. The nearest is {at_point(vertex)}."
            )
    if method.layer == "none" or not (edges or places.points):
        if method.layer not in ("auto", "none"):
            raise NothingToTreatError(
                f"method.layer: diffusion vanishes on no edge, so '{method.layer}' has nothing to treat. "
                "Name edges or points in method.layer_at, or use 'none'."
            )
        return landscape
    exponent = 1 / (1 + max((powers.get(name, 1) for name in edges), default=1))
    # A mapped mesh suits √d and smooth solutions alike; only the special basis has other exponents built in.
    preferred = ["mapped", "special-basis", "quarter-point"] if exponent == 0.5 else ["special-basis", "graded"]
    if grid.dimension == 2 and case.values_of("drift"):  # drift through long, thin cells defeats Newton's method
        preferred = ["special-basis", *preferred]
    if case.time:  # the special basis does not conserve individuals exactly
        preferred = ["mapped" if exponent == 0.5 else "graded", "quarter-point"]
    preferred = ["graded", "quarter-point"] if places.points else preferred
    objection = ""
    for treatment in dict.fromkeys([*[method.layer] * (method.layer != "auto"), *preferred, "refined", "none"]):
        try:
            treated = replace(
                _treated(case, landscape, places, treatment), layer=Layer(treatment, tuple(edges), exponent)
            )
        except UnsuitableError as error:
            objection = objection or str(error)
            continue
        if method.layer not in ("auto", treatment):
            raise InputError(f"method.layer: '{method.layer}' cannot be used here, as {objection}. '{treatment}' can.")
        break
    return treated


def _treated(case: DispersalCase, landscape: Landscape, places: Singularities, treatment: str) -> Landscape:
    if treatment == "special-basis":
        if places.points:
            raise UnsuitableError("it is for edges, not points")
        if not all(_is_lethal(case, landscape, name) for name in places.edges):
            raise UnsuitableError("it needs u = 0 on its edges")
    if treatment in ("graded", "mapped") and landscape.grid.lines:
        raise UnsuitableError("it would move the cells off a barrier or the outline of a zone")
    if treatment == "refined":
        return layers.refined(landscape, places)
    move = {"quarter-point": layers.quarter_point, "graded": layers.graded, "mapped": layers.mapped}.get(treatment)
    return move(landscape, places, curved_order(case)) if move else landscape


def _samples(landscape: Landscape, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Some facets of an edge, and their middles."""
    facets = landscape.grid.boundary[landscape.edges.marks == landscape.edges.names.index(name) + 1]
    facets = facets[:: 1 + len(facets) // 16]
    return facets, landscape.grid.along(facets, np.array([0.5]))[:, 0]


def _is_lethal(case: DispersalCase, landscape: Landscape, name: str) -> bool:
    """Whether u is fixed at zero on an edge. A formula such as √sin(πx) counts, though rounding leaves 1e-8."""
    if (density := case.boundary[name].u) is None:
        return False
    facets, points = _samples(landscape, name)
    inside = landscape.grid.points[landscape.grid.cells[facets // len(landscape.grid.cell_map.facets)]].mean(axis=1)
    scope, times = Scope(case), np.linspace(case.start, case.end, 7)[:, None]
    on_edge, beside = (np.abs(scope.numbers(f"boundary.{name}.u", density, at, t=times)) for at in (points, inside))
    return bool(np.all(on_edge <= 1e-5 * np.nan_to_num(beside)))


def _vanishing_power(case: DispersalCase, landscape: Landscape, name: str) -> float:
    """The m for which diffusion across a lethal edge behaves like u^m; 0 if it does not vanish."""
    grid = landscape.grid
    facets, points = _samples(landscape, name)
    crowded = any("u" in getattr(entry, "names", ()) for _, entry in walk(case.values_of("diffusion")))
    crowded &= not any(sloped(term.flux) for term in case.terms.values())  # which may diffuse there
    if len(facets) == 0 or not crowded or not _is_lethal(case, landscape, name):
        return 0.0
    ends = grid.points[grid.facet_vertices(facets)]
    normals = np.ones((len(facets), 1)) if grid.dimension == 1 else (ends[:, 1] - ends[:, 0])[:, ::-1] * (1, -1)
    marks, powers = landscape.habitats.marks[facets // len(grid.cell_map.facets)], [0.0]
    for mark in np.unique(marks):
        key, diffusion = case.rate_in([None, *landscape.habitats.names][mark], "diffusion")
        sparse, sparser = (
            np.einsum("pi,pij,pj->p", normals, diffusion_tensors(Scope(case), key, diffusion, points, u=u), normals)
            for u in (TRACE, TRACE / 10)
        )
        usable = (marks == mark) & (sparser > 0)
        powers += np.log10(sparse[usable] / sparser[usable]).tolist()
    return round(max(powers), 6)
