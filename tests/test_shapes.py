"""Built-in meshes, and the places on them."""

import numpy as np
import pytest

import popfem
from popfem.meshes.landscape import build_landscape
from support import disc, dispersal, rectangle, solve, warned

CELLS = ["triangle", "quadrilateral"]


def lengths(mesh, edges):
    """The length of each edge, read off the balance sheet with an influx of 1."""
    summary = solve(mesh, boundary={name: {"influx": 1, **place} for name, place in edges.items()})
    assert not warned(summary, "cuts through")
    return summary["balance"]["edges"]


def test_regular_triangles_are_cut_from_lower_left_to_upper_right():
    grid = build_landscape(popfem.load(dispersal(rectangle(cells=[4, 3])))).grid
    sides = grid.nodes - np.roll(grid.nodes, 1, axis=1)
    assert len(grid.cells) == 24
    assert np.sort(sides.prod(axis=2)) == pytest.approx(np.tile([0, 0, 0.5 / 3], (24, 1)))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("angle", [40, 180, 300])
def test_the_edges_of_a_sector(cell, angle):
    found = lengths(
        {"shape": "sector", "radius": 3, "angle": angle, "size": 0.4, "cell": cell},
        {"rim": {}, "start": {}, "end": {}},
    )
    assert found == pytest.approx({"rim": 3 * np.radians(angle), "start": 3, "end": 3}, rel=1e-5)


@pytest.mark.parallel
def test_outer_and_holes():
    holes = [{"centre": [0.5, 0.5], "radius": 0.2}, {"polygon": [[1, 0.2], [1.4, 0.2], [1, 0.5]]}]
    found = lengths(rectangle(size=0.1, holes=holes), {"holes": {}, "top": {}, "outer": {}})
    assert found == pytest.approx({"holes": 0.4 * np.pi + 1.2, "top": 2, "outer": 4}, rel=1e-4)


@pytest.mark.parametrize("division", [{"size": 0.3}, {"cells": [7, 3]}], ids=str)
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-7, 0), (1e2, 5e6)])
def test_a_gate_has_its_exact_length_in_any_units(division, scale, shift):
    mesh = {"shape": "rectangle", "x": [shift, shift + 2 * scale], "y": [0, 0.9 * scale], **division}
    mesh |= {"size": 0.3 * scale} if "size" in division else {}
    gate = f"y == 3 * {0.3 * scale} and abs(x - {shift + 0.9 * scale}) < {0.33 * scale}"
    case = dispersal(
        mesh,
        {"diffusion": 2 * scale**2, "mortality": 3},
        boundary={"gate": {"where": gate, "influx": 1}, "top": {"influx": 1}},
    )
    edges = popfem.run(case).summary["balance"]["edges"]
    assert edges == pytest.approx({"gate": 0.66 * scale, "top": 1.34 * scale}, rel=1e-8)


def test_part_of_a_rim():
    found = lengths(disc(2), {"cap": {"where": "x^2 + y^2 >= 4 and y > 1"}, "rest": {}})
    assert found == pytest.approx({"cap": 4 * np.pi / 3, "rest": 8 * np.pi / 3}, rel=1e-5)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("place", "area"),
    [
        ({"polygon": [[0.1, 0.1], [0.93, 0.2], [0.4, 0.77]]}, 0.26305),
        ({"polygon": [[1.5, -1], [3, -1], [3, 2], [1.5, 2]]}, 0.5),
        ({"where": "x + 2*y < 1.1"}, 0.3025),
        ({"where": "max(abs(x - 1), abs(y - 0.5)) < 0.21"}, 0.1764),
        ({"where": "hypot(x - 1, y - 0.5) < 0.3 and y > 0.5"}, 0.045 * np.pi),
    ],
    ids=["triangle", "overhanging", "half-plane", "square", "half-disc"],
)
def test_the_mesh_follows_a_habitat(cell, place, area):
    summary = solve(rectangle(size=0.12, cell=cell), habitat={"wood": place})
    assert (summary["habitats"]["wood"]["area"], summary["area"]) == pytest.approx((area, 2), rel=5e-5)
    assert summary["warnings"] == []


def test_an_outline_that_cuts_cells_is_a_warning():
    summary = solve(rectangle(size=0.05), habitat={"wood": {"where": "y < 0.5 + 0.2*sin(pi*x)"}})
    assert summary["habitats"]["wood"]["area"] == pytest.approx(1, rel=0.02)
    assert warned(summary, "habitat.wood: its outline cuts")


def test_a_slanted_polygon_wins_over_a_regular_mesh():
    summary = solve(rectangle(cells=6), habitat={"wood": {"polygon": [[0, 0], [1.3, 0], [0, 0.7]]}})
    assert summary["habitats"]["wood"]["area"] == pytest.approx(0.455, rel=1e-12)
    assert warned(summary, "unstructured")


@pytest.mark.parallel
def test_nested_and_overlapping_habitats():
    habitat = {"pond": {"where": "0.2 < x < 0.4"}, "wood": {"where": "x < 1"}, "field": {"where": "x > 0.8"}}
    summary = solve(rectangle(cells=[10, 1]), habitat=habitat)
    assert [h["area"] for h in summary["habitats"].values()] == pytest.approx([0.2, 0.6, 1.2])
    assert summary["warnings"] == ["habitat.wood and habitat.field overlap; field holds where they do."]


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
def test_points_are_found_in_curved_cells_and_on_the_rim(cell):
    result = popfem.run(
        dispersal(disc(3, size=1.5, cell=cell), {"diffusion": 2}, boundary={"rim": {"u": "5 + x - 2*y"}})
    )
    turn = np.linspace(0, 2 * np.pi, 101)
    for radius, tolerance in ((1.3, 1e-11), (2.99, 1e-11), (3, 1e-3)):
        x, y = radius * np.cos(turn), radius * np.sin(turn)
        assert result.at(np.c_[x, y]) == pytest.approx(5 + x - 2 * y, abs=tolerance)
    with pytest.raises(popfem.InputError, match="outside"):
        result.at([2.15, 2.15])


@pytest.mark.parallel
def test_a_closed_piece_with_nobody_dying_is_refused():
    mesh = rectangle(size=0.3, holes=[{"polygon": [[0.9, -1], [1.1, -1], [1.1, 2], [0.9, 2]]}])
    with pytest.raises(popfem.InputError, match=r"no single steady state on the piece .* \(1\."):
        solve(mesh, {"diffusion": 2, "source": 1}, boundary={"left": {"u": 0}})


@pytest.mark.parallel
def test_more_ranks_than_cells():
    assert solve({"shape": "interval", "x": [0, 3], "cells": 1})["total"] == pytest.approx(6, rel=1e-12)


def test_a_habitat_in_the_wrong_units_is_a_warning():
    habitat = {"wood": {"polygon": [[0.3, 0.1], [0.7, 0.2], [0.6, 0.4]]}}
    assert warned(popfem.check(dispersal(rectangle(x=[0, 1000], y=[0, 600], size=200), habitat=habitat)), "its units")
