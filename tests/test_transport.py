"""Sources, habitats, drift and the balance sheet."""

import numpy as np
import pytest
import ufl
from scipy import special

import popfem
from popfem.runtime.compiler import cache_folder
from support import LETHAL, disc, dispersal, interval, is_honest, rectangle, solve, warned


@pytest.mark.parallel
def test_a_point_source_gives_bessel_functions():
    k, radius = np.sqrt(0.4 / 2.5), 8
    probes = np.array([[2, 0], [-3, 4]])
    r = np.hypot(*probes.T)
    expected = (
        70
        / (2 * np.pi * 2.5)
        * (special.k0(k * r) - special.k0(k * radius) * special.i0(k * r) / special.i0(k * radius))
    )
    summary = solve(
        disc(radius, size=0.4),
        {"diffusion": 2.5, "mortality": 0.4},
        boundary=LETHAL,
        point_source=[{"at": [0, 0], "rate": 70}],
        output={"probes": probes},
    )
    assert summary["probes"] == pytest.approx(expected, rel=3e-4)
    assert summary["total"] == pytest.approx(70 / 0.4 * (1 - 1 / special.i0(k * radius)), rel=1e-5)


def test_a_point_source_between_nodes_of_an_interval_is_exact():
    summary = solve(interval(2, 7), {"diffusion": 3}, boundary=LETHAL, point_source=[{"at": 0.77, "rate": 5}])
    assert summary["max"] == pytest.approx(5 / 3 * 0.77 * 1.23 / 2, rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", [{"size": 0.3}, {"cells": [5, 3]}, {"size": 0.2, "cell": "quadrilateral"}], ids=str)
def test_a_line_source_across_a_strip_is_exact(mesh):
    line = {"points": [[0.7, 0], [0.7, 0.4], [0.7, 1]], "rate": 3}
    summary = solve(rectangle(**mesh), {"diffusion": 1.5}, boundary={"left": {"u": 0}}, line_source=[line])
    assert (summary["max"], summary["total"]) == pytest.approx((1.4, 1.4 * (0.35 + 1.3)), rel=1e-11)


@pytest.mark.parametrize("mesh", [{"size": 0.3}, {"cells": [5, 3], "cell": "quadrilateral"}], ids=str)
def test_habitats_in_series_add_their_resistances(mesh):
    habitat = {
        "a": {"where": "x < 0.45", "diffusion": 0.2},
        "b": {"where": "x > 1.3", "diffusion": [["5", 0], [0, "1 + y"]]},
    }
    summary = solve(
        rectangle(**mesh), {"diffusion": 2}, habitat=habitat, boundary={"left": {"u": 4}, "right": {"u": 1}}
    )
    flow = 3 / (0.45 / 0.2 + 0.85 / 2 + 0.7 / 5)
    assert summary["balance"]["edges"] == pytest.approx({"left": flow, "right": -flow}, rel=1e-11)
    assert summary["habitats"]["a"] == pytest.approx({"area": 0.45, "total": 0.45 * (4 - flow * 0.45 / 0.4)}, rel=1e-11)


@pytest.mark.parallel
def test_each_of_many_habitats_has_its_own_capacity():
    habitat = {f"h{i}": {"where": f"{i} < x < {i + 1}", "capacity": 1 + i} for i in range(40)}
    rates = {"diffusion": 1e-3, "growth": 2}
    summary = solve(interval(40, 2000), rates, habitat=habitat, output={"probes": np.arange(40) + 0.5})
    assert summary["probes"] == pytest.approx(1 + np.arange(40), rel=1e-8)


@pytest.mark.parallel(form="conservative")
@pytest.mark.parametrize("form", ["conservative", "advective"])
@pytest.mark.parametrize("diffusion", [1.5, 1e-3], ids=["resolved", "stabilised"])
def test_the_balance_closes(form, diffusion):
    summary = solve(
        rectangle(size=0.1, holes=[{"centre": [1, 0.5], "radius": 0.2}]),
        {
            "diffusion": diffusion,
            "drift": [1, "x/3"],
            "drift_form": form,
            "growth": 2,
            "capacity": 5,
            "mortality": 0.3,
            "source": "y",
        },
        habitat={"east": {"where": "x > 1.5", "drift": [0.5, 0]}},
        boundary={"left": {"influx": 3}, "holes": {"loss": "1 + u"}, "right": {"u": 0}, "top": {"u": "2 - x"}},
        point_source=[{"at": [0.3, 0.3], "rate": 0.7}],
        line_source=[{"points": [[0.2, 0.1], [1.4, 0.1]], "rate": "x"}],
    )
    balance = summary["balance"]
    assert abs(balance["net"]) < 1e-10 * abs(balance["deaths"])
    assert balance["deaths"] == pytest.approx(-0.3 * summary["total"], rel=1e-12)
    known = (balance["point_source"], balance["line_source"], balance["edges"]["left"], balance["source"])
    assert known == pytest.approx((0.7, 0.96, 3, 0.5 * summary["area"]), rel=1e-5)
    assert ("drift" in balance) == (form == "advective")
    assert (summary["stabilised_cells"] > 0) == (diffusion < 1)


@pytest.mark.parallel
def test_fixed_edges_that_meet_each_get_their_own_flow():
    boundary = {side: {"u": "3*x + y"} for side in ("left", "right", "bottom", "top")}
    edges = solve(rectangle(cells=3), {"diffusion": 2}, boundary=boundary)["balance"]["edges"]
    assert edges == pytest.approx({"left": -6, "right": 6, "bottom": -4, "top": 4}, rel=1e-11)


def test_resolved_drift_keeps_the_galerkin_answer():
    """Linear elements are central differences: u_i = (r^i − 1)/(r^n − 1) with r = (1 + Pe)/(1 − Pe)."""
    case = dispersal(interval(2, 10), {"diffusion": 0.5, "drift": 4}, boundary={"left": {"u": 0}, "right": {"u": 1}})
    result = popfem.run(case, {"method.degree": 1})
    assert result.at(np.linspace(0, 2, 11)) == pytest.approx((9.0 ** np.arange(11) - 1) / (9.0**10 - 1), abs=1e-13)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(("degree", "tolerance"), [(1, 1e-10), (2, 1e-3)])
def test_unresolved_drift_does_not_wiggle(degree, tolerance):
    case = dispersal(interval(2, 20), {"diffusion": 1e-4, "drift": 4, "source": 6}, boundary=LETHAL)
    result = popfem.run(case, {"method.degree": degree})
    upstream = np.linspace(0, 1.6, 33)
    assert result.at(upstream) == pytest.approx(1.5 * upstream, abs=tolerance)
    assert result.summary["stabilised_cells"] == 20


def test_diffusion_that_vanishes_only_when_sparse_is_not_stabilised():
    boundary = {"left": {"u": 1}, "right": {"u": 3}}
    summary = solve(
        interval(2),
        {"diffusion": "2*u", "drift": 0.5, "source": -1.5},
        boundary=boundary,
        exact={"u": "1 + x"},
    )
    assert summary["error_l2"] < 1e-11
    assert (summary["warnings"], summary["stabilised_cells"]) == ([], 0)


@pytest.mark.parallel
def test_an_unresolved_reaction_layer_is_a_warning():
    """Each lethal end costs K √(D/λ) (3 − √3), and the probe is inside that layer."""
    rates, output = {"diffusion": 1e-6, "growth": 2, "capacity": 3}, {"error": True, "probes": [0.002]}
    summary = solve(interval(), rates, boundary=LETHAL, output=output)
    assert is_honest(summary, 3 - 6 * np.sqrt(0.5e-6) * (3 - np.sqrt(3)))
    assert warned(summary, "mostly from the mesh")


@pytest.mark.parallel
def test_negative_densities_are_a_warning():
    assert warned(solve(interval(), {"diffusion": 2, "mortality": 3, "source": -6}), "below zero")


def test_python_functions_stand_for_formulas():
    def total(diffusion, drift, edge):
        rates = {"diffusion": diffusion, "drift": drift, "source": 3}
        return solve(rectangle(cells=4), rates, parameters={"k": 0.4}, boundary={"rest": {"u": edge}})["total"]

    by_function = total(lambda u, k: 1 + k * u**2, lambda x, y: ufl.as_vector([y, -x]), lambda x: ufl.exp(x / 2))
    assert by_function == pytest.approx(total("1 + k*u^2", ["y", "-x"], "exp(x/2)"), rel=1e-12)


def test_a_function_that_is_not_ufl_is_named():
    with pytest.raises(popfem.InputError, match=r"rates\.source.*UFL"):
        solve(interval(), {"diffusion": 2, "mortality": 3, "source": lambda x: np.exp(x)})


def test_changed_numbers_compile_nothing(folder, monkeypatch):
    def run(n):
        rates = {
            "diffusion": f"{n} + 0.1*{n}*u",
            "drift": [n**5, 0],
            "growth": n,
            "capacity": 2.5 * n,
            "source": f"k * x^{n / 7}",
        }
        habitat = {f"h{i}": {"where": f"{i / 4} < x < {(i + 1) / 4}", "growth": i * n} for i in range(n)}
        solve(
            rectangle(cells=4 * n),
            rates,
            parameters={"k": n},
            habitat=habitat,
            boundary={"left": {"u": n}, "right": {"loss": n**5}},
        )
        return set(cache_folder().iterdir())

    monkeypatch.setenv("POPFEM_CACHE", str(folder))
    assert run(1) == run(4) != set()
