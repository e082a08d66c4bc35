"""Square-root layers, and the catalogue of test problems."""

import numpy as np
import pytest
from scipy import special

import popfem
from popfem.examples import CATALOGUE
from popfem.problems.spatial.checks import checked_landscape
from support import LETHAL, disc, dispersal, interval, rectangle, solve, warned, write

DEGENERATE = {"diffusion": "3*u", "source": 6}
# On 3 < x < 5: u² = 2 (x − 3)(5 − x). On the unit disc: u² = 1 − r².
SHIFTED = dispersal(
    {"shape": "interval", "x": [3, 5], "cells": 12},
    DEGENERATE,
    boundary=LETHAL,
    exact={"u": "sqrt(abs(2*(x - 3)*(5 - x)))"},
)
ROUND = dispersal(disc(size=0.25), DEGENERATE, boundary=LETHAL, exact={"u": "sqrt(abs(1 - x^2 - y^2))"})


def study(case, layer, levels=2, **settings):
    return popfem.converge(case, {"method.layer": layer, **settings}, levels=levels).summary


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_catalogue(name):
    case = popfem.load(CATALOGUE[name], {"mesh.cells": 6})
    summary = popfem.converge(case, {"time.tolerance": 1e-5, "time.save": []} if case.time else {}, levels=2).summary
    assert 2.8 < summary["orders"][0] < 3.7
    assert summary["errors"][-1] < 4e-4
    assert summary["warnings"] == []


def test_the_catalogue_is_complete():
    assert sorted(name[8] for name in CATALOGUE) == ["1"] * 8 + ["2"] * 9


@pytest.mark.parametrize(
    ("layer", "order", "largest_error"),
    [("none", 1, 1.2e-2), ("quarter-point", 1.6, 2e-4), ("refined", 1, 8e-4), ("graded", 3, 6e-5), ("mapped", 4, 3e-6)],
)
def test_each_treatment_on_an_interval(layer, order, largest_error):
    """This half-circle happens to gain an order on the mapped mesh; the catalogue has the usual three."""
    summary = study(SHIFTED, layer, 3)
    assert summary["orders"][-1] == pytest.approx(order, abs=0.35)
    assert summary["errors"][-1] < largest_error
    assert summary["balance"]["edges"]["rest"] == pytest.approx(-12, rel=1e-10)


@pytest.mark.parametrize("power", [1, 2])
def test_the_special_basis_holds_the_layer_exactly(power):
    """With D = 2 u^m, u^(m + 1) is a parabola; the total is a beta function."""
    exponent = 1 / (power + 1)
    case = dispersal(
        interval(2, 3), {"diffusion": f"2 * u^{power}", "source": 4}, boundary={"left": {"u": 0}, "right": {"u": 0}}
    )
    result = popfem.run(case, {"method.layer": "special-basis"})
    points = np.array([0, 1e-9, 0.3, 2])
    assert result.at(points) == pytest.approx(((power + 1) * points * (2 - points)) ** exponent, rel=1e-6, abs=2e-5)
    total = 2 * (4 * (power + 1)) ** exponent * special.beta(1 + exponent, 1 + exponent)
    assert result.summary["total"] == pytest.approx(total, rel=1e-9)
    assert result.summary["balance"]["edges"] == pytest.approx({"left": -4, "right": -4})


@pytest.mark.parallel(cell="quadrilateral")
@pytest.mark.parametrize(
    ("layer", "cell", "largest_error"),
    [
        ("quarter-point", "triangle", 1.5e-3),
        ("refined", "quadrilateral", 2e-3),
        ("graded", "triangle", 1.5e-3),
        ("mapped", "quadrilateral", 5e-5),
        ("special-basis", "triangle", 2e-6),
        ("special-basis", "quadrilateral", 2e-6),
    ],
)
def test_the_rim_of_a_disc(layer, cell, largest_error):
    summary = study(ROUND, layer, **{"mesh.cell": cell})
    assert summary["errors"][-1] < largest_error  # 2.4e-2 untreated
    assert summary["area"] == pytest.approx(np.pi, rel=1e-6)
    assert summary["total"] == pytest.approx(2 * np.pi / 3, rel=largest_error)


@pytest.mark.parallel(layer="graded")
@pytest.mark.parallel(layer="special-basis")
@pytest.mark.parametrize("layer", ["quarter-point", "refined", "graded", "mapped", "special-basis"])
def test_edges_that_meet_in_time_on_a_user_s_mesh(folder, layer):
    file = write(folder / "m.geo", 'SetFactory("OpenCASCADE"); Rectangle(1) = {1,2,0,2,1};')
    u = "sqrt(abs(sin(pi*(x - 1)/4) * sin(pi*(y - 2)/2))) * (1 + t)"
    case = dispersal(
        {"file": file, "size": 0.125},
        {"diffusion": "2*u"},
        boundary={"left": {"u": 0}, "bottom": {"u": 0}},
        exact={"u": u, "manufacture": True},
        time={"end": 0.2, "step": 0.1},
    )
    summary = popfem.run(case, {"method.layer": layer}).summary
    assert summary["error_l2"] < 2e-3  # 2e-2 untreated
    assert summary["area"] == pytest.approx(2, rel=1e-12)
    if layer != "special-basis":
        assert abs(summary["balance"]["net"]) < 1e-8
        return
    # This basis has no conservation law. What it loses is reported, and falls with the cells.
    lost, lost_finer = (
        abs(one["balance"]["net"] / one["total"])
        for one in (summary, popfem.run(case, {"method.layer": layer, "mesh.size": 0.0625}).summary)
    )
    assert 1e-6 < lost < 3e-5
    assert lost_finer < lost / 2.5


def test_where_the_nodes_go():
    def nodes(layer):
        return np.sort(checked_landscape(popfem.load(SHIFTED, {"method.layer": layer})).grid.points.ravel()) - 3

    assert 6 * nodes("quarter-point")[:5] == pytest.approx([0, 0.25, 1, 1.5, 2])
    assert 6 * nodes("refined")[:9] == pytest.approx(np.array([0, 1, 2, 3, 4, 8, 12, 16, 32]) / 16)
    assert nodes("graded")[:7] == pytest.approx(np.linspace(0, 1, 7) ** 4)
    mapped = nodes("mapped")
    assert mapped[2:-2] == pytest.approx(2 * np.sin(np.linspace(0, np.pi / 2, 25))[2:-2] ** 2)
    assert mapped[1] == pytest.approx(mapped[2] / 4)


@pytest.mark.parallel(layer="quarter-point")
@pytest.mark.parametrize("layer", ["quarter-point", "mapped"])
def test_probes_deep_inside_singular_cells(layer):
    x, y = np.meshgrid([0, 0.31, 0.5, 1], [0, 1e-8, 1e-4, 1 - 1e-6])
    found = popfem.run(CATALOGUE["problem-2d-6"], {"method.layer": layer, "mesh.cells": 20}).at(
        np.c_[x.ravel(), y.ravel()]
    )
    assert found == pytest.approx(
        ((1 + np.cos(np.pi * x) / 2) * np.sqrt(np.sin(np.pi * y))).ravel(), rel=0.05, abs=1e-6
    )


def test_a_habitat_keeps_its_place():
    summary = solve(
        rectangle(size=0.05), DEGENERATE, boundary={"left": {"u": 0}}, habitat={"near": {"where": "x < 0.6"}}
    )
    assert (summary["layer"], summary["layer_at"]) == ("mapped", ["left"])
    assert summary["habitats"]["near"]["area"] == pytest.approx(0.6, rel=1e-12)
    assert summary["total"] == pytest.approx(np.sqrt(2) * np.pi, rel=1e-5)


def test_auto_leaves_alone_an_edge_along_which_only_diffusion_vanishes():
    rates = {"diffusion": [["u", 0], [0, 2]], "source": 1}
    assert popfem.check(dispersal(rectangle(cells=4), rates, boundary={"left": {"u": 0}, "top": {"u": 0}}))[
        "layer_at"
    ] == ["left"]
    assert popfem.check(dispersal(rectangle(cells=4), DEGENERATE, boundary={"left": {"u": 1e-9}}))["layer"] == "none"


@pytest.mark.parallel(layer="auto")
@pytest.mark.parametrize(("layer", "gain"), [("quarter-point", 15), ("auto", 30)])
def test_a_singular_point(layer, gain):
    """Where a lethal edge meets a closed one, u = √r sin(θ/2)."""
    u = "sqrt(hypot(x, y)) * sin(atan2(abs(y), x) / 2)"
    mesh = {"shape": "sector", "radius": 1, "angle": 180, "size": 0.2}
    case = dispersal(mesh, {"diffusion": 2}, boundary={"start": {"u": 0}, "rim": {"u": u}}, exact={"u": u})
    assert study(case, layer, **{"method.layer_at": [[0, 0]]})["errors"][-1] < study(case, "none")["errors"][-1] / gain


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"mesh": {"shape": "sector", "radius": 1, "angle": 60}, "method.layer": "mapped"},
            "cannot be used here.*'special-basis' can",
        ),
        ({"method": {"layer": "special-basis", "layer_at": [[0.0, 0.0]]}}, "edges, not points. 'graded' can"),
        ({"method.layer_at": ["rst"]}, "Did you mean 'rest'"),
        ({"rates.diffusion": 1, "method.layer": "graded"}, "nothing to treat"),
    ],
)
def test_a_treatment_that_cannot_apply_names_one_that_can(settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.check(ROUND, settings)


@pytest.mark.parallel(name="problem-1d-4")
@pytest.mark.parametrize(
    ("name", "settings"), [("problem-2d-8", {"time": None}), ("problem-1d-4", {"rates.source": "pi^2 * u^2 / 2"})]
)
def test_a_steady_state_that_is_not_unique_says_so(name, settings):
    assert warned(popfem.run(CATALOGUE[name], settings).summary, "not unique")


@pytest.mark.parallel
def test_the_comparison(folder):
    studies = popfem.compare(SHIFTED, levels=2, out=folder)["treatments"]
    assert sorted(studies, key=lambda name: studies[name]["errors"][-1])[::5] == ["special-basis", "none"]
    assert len((folder / "comparison.csv").read_text().splitlines()) == 13
    assert (folder / "comparison.png").exists()
