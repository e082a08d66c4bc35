"""Order p + 1 against known solutions. Sources and edge values are derived by hand unless a test says not."""

import pytest

import popfem
from support import LETHAL, disc, dispersal, interval, rectangle, warned

# u = 2 + sin(2x + y), D = 1.5, V = (0.7, −0.4), λ = 0.9, K = 4, b = 0.6; y = 0 on an interval.
MESHES = {
    "interval": interval(2, 6),
    "triangle": rectangle(cells=[6, 3]),
    "quadrilateral": rectangle(cells=[6, 3], cell="quadrilateral"),
}
LARGEST_ERROR = {1: 1.5e-2, 2: 2e-4, 3: 3e-6}


def assert_order(case, degree, largest_error, levels=3):
    summary = popfem.converge(case, {"method.degree": degree}, levels=levels).summary
    assert summary["orders"][-1] == pytest.approx(degree + 1, abs=0.25), summary["errors"]
    assert summary["errors"][-1] < largest_error
    assert summary["error_max"] < 10 * largest_error


def wave(cell, edge, form="conservative"):
    flat = cell == "interval"
    phase = "2*x" if flat else "2*x + y"
    u, slope = f"(2 + sin({phase}))", f"cos({phase})"
    curvature, along_drift = (4, 1.4) if flat else (5, 1.0)
    source = f"1.5*{curvature}*sin({phase}) + {along_drift}*{slope} - 0.9*{u}*(1 - {u}/4) + 0.6*{u}"
    rates = {"diffusion": 1.5, "drift": [0.7] if flat else [0.7, -0.4], "drift_form": form}
    rates |= {"growth": 0.9, "capacity": 4, "mortality": 0.6, "source": source}
    normals = {"left": (-1, 0), "right": (1, 0)} | ({} if flat else {"bottom": (0, -1), "top": (0, 1)})
    boundary = {}
    for name, (nx, ny) in normals.items():
        carried = 0.7 * nx - 0.4 * ny if form == "conservative" else 0
        inflow = f"1.5*({2 * nx + ny})*{slope} - ({carried})*{u}"
        boundary[name] = {
            "fixed": {"u": u},
            "influx": {"influx": inflow},
            "leaky": {"loss": 2.5, "influx": f"{inflow} + 2.5*{u}"},
        }[edge]
    return dispersal(MESHES[cell], rates, boundary=boundary, exact={"u": u})


@pytest.mark.parallel(edge="leaky")
@pytest.mark.parallel(cell="quadrilateral", degree=3)
@pytest.mark.parametrize("cell", MESHES)
@pytest.mark.parametrize(("edge", "degree"), [("fixed", 1), ("fixed", 2), ("fixed", 3), ("influx", 2), ("leaky", 2)])
def test_each_cell_and_kind_of_edge(cell, edge, degree):
    assert_order(wave(cell, edge), degree, LARGEST_ERROR[degree])


def test_the_advective_form_prescribes_the_diffusive_flux_alone():
    assert_order(wave("triangle", "leaky", "advective"), 2, LARGEST_ERROR[2])


@pytest.mark.parametrize("cell", MESHES)
def test_closed_edges(cell):
    u, squared_wavenumber = ("cos(pi*x)", 1) if cell == "interval" else ("cos(pi*x) * cos(pi*y)", 2)
    rates = {"diffusion": 0.3, "mortality": 2, "source": f"6 + (0.3*{squared_wavenumber}*pi^2 + 2) * {u}"}
    assert_order(dispersal(MESHES[cell], rates, exact={"u": f"3 + {u}"}), 2, 3e-4)


@pytest.mark.parallel(degree=5)
@pytest.mark.parametrize(
    ("cell", "degree", "largest_error"),
    [("triangle", 2, 5e-4), ("quadrilateral", 3, 1e-5), ("triangle", 5, 2e-8)],
)
def test_curved_edges_keep_the_order(cell, degree, largest_error):
    """u = 0 holds on the true circle only, so the cells have to follow it."""
    exact = {"u": "cos(pi*(x^2 + y^2)/2) * (2 + sin(2*x + y))", "manufacture": True}
    case = dispersal(disc(size=0.6, cell=cell), {"diffusion": 2, "mortality": 3}, boundary=LETHAL, exact=exact)
    assert_order(case, degree, largest_error)


@pytest.mark.parametrize("cell", MESHES)
def test_degree_eight(cell):
    u = "sin(3*x)" if cell == "interval" else "sin(3*x) * cos(2*y)"
    rates = {"diffusion": 0.5, "source": f"0.5 * {9 if cell == 'interval' else 13} * {u}"}
    mesh = {**MESHES[cell], "cells": 2 if cell == "interval" else [3, 2] if cell == "triangle" else [2, 1]}
    assert_order(dispersal(mesh, rates, boundary={"rest": {"u": u}}, exact={"u": u}), 8, 2e-11)


def test_a_tensor_that_depends_on_u():
    """D = u·[[2, 0.5], [0.3, 1]] and u = exp(x/2 + y/4), so div(D grad u) = (2/4 + 0.8/8 + 1/16)·2u²."""
    u = "exp(x/2 + y/4)"
    rates = {"diffusion": [["2*u", "0.5*u"], ["0.3*u", "u"]], "source": f"-1.325 * {u}^2"}
    boundary = {"right": {"influx": f"(2/2 + 0.5/4) * {u}^2"}, "rest": {"u": u}}
    assert_order(dispersal(MESHES["triangle"], rates, boundary=boundary, exact={"u": u}), 2, 5e-6)


def test_manufacturing_covers_every_term():
    u = "2 + sin(2*x + y)"
    rates = {"diffusion": "1 + u^2/4 + x", "drift": ["y*u", "x*y"], "growth": "1 + y", "capacity": "3 + x"}
    rates |= {"mortality": "u/2", "source": "-u/3"}
    case = dispersal(MESHES["triangle"], rates, boundary={"rest": {"u": u}}, exact={"u": u, "manufacture": True})
    assert_order(case, 2, 2e-4)


@pytest.mark.parallel
def test_errors_without_an_exact_solution_follow_the_true_ones():
    case = wave("triangle", "fixed")
    true = popfem.converge(case, levels=3).summary
    estimated = popfem.converge(case, {"exact": None}, levels=3).summary
    assert estimated["errors"] == pytest.approx(true["errors"][:2], rel=0.1)


def test_raising_the_degree_gains_a_steady_factor():
    summary = popfem.converge(wave("interval", "fixed"), {"method.degree": 1}, levels=3, vary="degree").summary
    assert [level["degree"] for level in summary["levels"]] == [1, 2, 3]
    assert min(summary["orders"]) > 2.5
    assert summary["errors"][-1] < 1e-4


def test_an_exact_solution_that_does_not_fit_is_pointed_out():
    assert warned(
        popfem.converge(wave("interval", "fixed"), {"rates.diffusion": 3}, levels=2).summary,
        "stopped falling",
    )
