"""One's own gains, fluxes and figures are treated like those that come with popfem."""

import math

import numpy as np
import pytest
import ufl

import popfem
from popfem import Figure, Flux, Gain
from support import ESTIMATED, LETHAL, dispersal, interrupt, interval, is_honest, rectangle, solve, write

HARVEST = Gain(lambda u, h: -h * u / (1 + u))
LOGISTIC = dispersal(interval(3, 6), {"diffusion": 0.3, "growth": 2, "capacity": 5}, parameters={"h": 1.6})
HARVESTED = LOGISTIC | {"terms": {"harvest": HARVEST}}
TIMED = {"time": {"end": 2}, "initial": {"u": 3}}
AGED = {"model": "age-dispersal", "mesh": interval(2, 4), "age": {"max": 3, "cells": 12}, "time": {"end": 4}}
AGED |= {"rates": {"diffusion": 0.4, "mortality": 0.2, "recruits": 5}, "output": {"error": False}}

#: 0 = (D u')' − V u' − b u with D = 2, V = 1 and b = 3 has the solution exp(−x).
DECAY = dispersal(
    interval(2, 8),
    {"diffusion": 0},
    parameters={"D": 2, "b": 3},
    boundary={"rest": {"u": "exp(-x)"}},
    terms={"moving": Flux(lambda u, D: -D * u.dx(0) + u), "dying": Gain(lambda u, b: -b * u)},
    figures={"rough": Figure(lambda u: ufl.inner(ufl.grad(u), ufl.grad(u)))},
)


@pytest.mark.parallel
def test_a_gain_has_its_steady_state_growth_rate_and_entry():
    summary = popfem.run(HARVESTED).summary
    u = 2 + math.sqrt(5)
    assert (summary["total"], summary["growth_rate"]) == pytest.approx((3 * u, 0.4))
    assert summary["balance"]["terms"] == pytest.approx({"harvest": -3 * 1.6 * u / (1 + u)})
    assert abs(summary["balance"]["net"]) < 1e-9


def test_a_gain_can_hold_a_dense_population_where_a_sparse_one_dies():
    summary = popfem.run(HARVESTED, {"h": 3.2}).summary
    assert (summary["total"], summary["growth_rate"]) == pytest.approx((3 * 3, -1.2))
    assert [one["total"] for one in summary["other_states"]] == [0]
    (fold,) = (one for one in popfem.branch(HARVESTED, "h", 3, 4)["points"] if one["kind"] == "fold")
    assert fold["value"] == pytest.approx(3.6)


@pytest.mark.parallel
def test_errors_cover_terms_and_figures():
    summary = popfem.run(DECAY, ESTIMATED).summary
    total, rough = -math.expm1(-2), -math.expm1(-4) / 2
    assert summary["total"] == pytest.approx(total, rel=1e-4) and is_honest(summary, total)
    assert 0.3 < abs(summary["figures"]["rough"] - rough) / summary["figure_errors"]["rough"] < 3
    assert abs(summary["balance"]["terms"]["dying"] + 3 * total) < 3 * summary["balance_errors"]["terms"]["dying"]
    assert abs(summary["balance"]["net"]) < 1e-12


@pytest.mark.parallel(of="figures.rough")
@pytest.mark.parametrize("of", ["figures.rough", "balance.terms.dying"])
def test_the_adjoint_agrees_with_differences(of):
    def figure(name, value):
        found = popfem.run(DECAY, {name: value}).summary
        return found["figures"]["rough"] if of == "figures.rough" else found["balance"]["terms"]["dying"]

    slopes = popfem.sensitivity(DECAY, of, "b").summary["sensitivity"]["parameters"]
    for name, value in DECAY["parameters"].items():
        assert slopes[name] == pytest.approx((figure(name, value + 1e-4) - figure(name, value - 1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parallel
def test_the_map_of_a_figure_has_the_true_gradient():
    result = popfem.run(DECAY, {"boundary.rest.u": "1 + 2*x", "b": 0, "terms.moving": None, "rates.diffusion": 2})
    assert result.to_xarray().figures.sel(figure="rough").values == pytest.approx(4)


def test_a_figure_is_the_target_of_a_threshold():
    found = popfem.threshold(DECAY, "b", 1, 6, target={"figures.rough": -math.expm1(-4) / 2})
    assert found["threshold"]["value"] == pytest.approx(3, rel=2e-3)


def test_a_manufactured_solution_in_the_plane():
    """The elements hold this solution, and the gradient of a definition follows by the chain rule."""
    case = dispersal(rectangle(cells=[2, 2]), {"diffusion": 0.5, "mortality": 2}, define={"w": "u^2 + x"})
    case |= {"exact": {"u": (u := "1 + x*y"), "manufacture": True}, "boundary": {"rest": {"u": u}}}
    case["terms"] = {"pressure": Flux(lambda w: -0.3 * ufl.grad(w)), "uphill": Gain(lambda u: 0.2 * u * u.dx(1))}
    summary = popfem.run(case, {"figures.slope": Figure(lambda w: w.dx(0))}).summary
    assert summary["error_l2"] < 1e-9
    assert (summary["figures"]["slope"], summary["balance"]["terms"]["uphill"]) == pytest.approx((16 / 3, 2 / 3))


@pytest.mark.parametrize(
    ("term", "form"), [(Flux(lambda u: 3 * u), "conservative"), (Gain(lambda u: -3 * u.dx(0)), "advective")]
)
def test_a_drift_is_stabilised(term, form):
    rates, mesh = {"diffusion": 0.002, "mortality": 0.5, "source": 2}, interval(1, 10)
    built_in = solve(mesh, rates | {"drift": 3, "drift_form": form}, boundary=LETHAL)
    mine = solve(mesh, rates, boundary=LETHAL, terms={"mine": term})
    assert mine["stabilised_cells"] == built_in["stabilised_cells"] == 10
    assert [mine["total"], mine["max"]] == pytest.approx([built_in["total"], built_in["max"]], rel=1e-10)


def pulsed(rate):
    cull = Gain(lambda u, t: -ufl.conditional(ufl.And(t > 1, t < 1.001), rate, 0) * u)
    case = dispersal(interval(3, 6), {"diffusion": 0.3}, **TIMED, terms={"cull": cull})
    return case | {"figures": {"lived": Figure(lambda u: u, over_time=True)}}


def test_no_step_passes_over_a_brief_gain():
    summary = popfem.run(pulsed(700)).summary
    left = 9 * math.exp(-0.7)
    assert (summary["total"], summary["balance"]["terms"]["cull"]) == pytest.approx((left, left - 9), rel=1e-3)
    assert summary["figures"]["lived"] == pytest.approx(9 + (9 - left) / 700 + 0.999 * left, rel=1e-3)


def test_a_checkpoint_knows_what_a_function_returns(tmp_path):
    often = {"output": {"error": False, "checkpoint_seconds": 0}}
    interrupt(pulsed(700) | often, kept := tmp_path / "checkpoint")
    with pytest.raises(popfem.InputError, match=r"The Python function of terms\.cull"):
        popfem.run(pulsed(300) | often, checkpoint=kept, resume=True)
    resumed = popfem.run(pulsed(700) | often, checkpoint=kept, resume=True).summary
    assert resumed["total"] == pytest.approx(9 * math.exp(-0.7), rel=1e-3)


@pytest.mark.parallel
def test_a_flux_of_one_species_follows_another():
    """At rest D grad u = χ u grad prey, so the foxes go like exp(χ prey / D)."""
    species = {"prey": {"rates": {"diffusion": 0}, "initial": {"u": "x"}}, "fox": {"initial": {"u": 1}}}
    hunt = Flux(lambda u, prey: 0.6 * u * ufl.grad(prey), species="fox")
    own = solve(interval(2, 8), {"diffusion": 0.4}, species=species, terms={"hunt": hunt}, time={"end": 40})["species"]
    assert (own["prey"]["total"], own["fox"]["max"]) == pytest.approx((2, 3 / -math.expm1(-3)), rel=2e-3)


def test_a_gain_per_head_counts_as_births_in_the_chances():
    case = dispersal(interval(3, 6), {"diffusion": 0.3, "mortality": "0.5 + 0.01*u"})
    case |= {"terms": {"young": Gain(lambda u: 2 * u)}}
    summary = popfem.run(case, {"output.establishment": True, "output.probes": [[1]]}).summary
    assert summary["establishment"] == pytest.approx([1 - 0.5 / 2])


@pytest.mark.parametrize(
    "way", [{"terms.lost": Gain(lambda u, cover: -0.5 * cover * u)}, {"rates.source": "2 - cover*u/2"}]
)
def test_rough_losses_have_the_error_of_a_rough_mortality(tmp_path, way):
    rows = (" ".join(map(str, row)) for row in np.random.default_rng(0).integers(0, 4, (10, 20)))
    text = "ncols 20\nnrows 10\nxllcorner 0\nyllcorner 0\ncellsize 0.1\n" + "\n".join(rows)
    case = dispersal(rectangle(cells=[2, 1]), {"diffusion": 0.02, "source": 2}, output={"error": True})
    case["raster"] = {"cover": {"file": write(tmp_path / "cover.asc", text), "crs": "none"}}
    built_in, mine = (popfem.run(case, one).summary for one in ({"rates.mortality": "cover/2"}, way))
    assert (mine["total"], mine["total_error"]) == pytest.approx((built_in["total"], built_in["total_error"]), rel=1e-4)


@pytest.mark.parametrize("diffusion", [0.4, 0, "0.4*(a < 1)"])
def test_a_gain_acts_at_every_age(diffusion):
    summary = popfem.run(AGED, {"rates.diffusion": diffusion, "terms.mine": Gain(lambda u: 0.7 - 0.3 * u)}).summary
    lived = -math.expm1(-0.5 * 3) / 0.5
    assert summary["total"] == pytest.approx(2 * (5 * lived + 1.4 * (3 - lived)), rel=1e-4)
    assert abs(summary["balance"]["net"]) < 1e-10 and summary["balance"]["terms"]["mine"] < 0


ALONE = {"model": "age", "age": {"max": 3}, "rates": {"recruits": 5}, "time": {"end": 4}, "output": {"error": False}}


def test_a_figure_is_integrated_over_age():
    summary = popfem.run(ALONE, {"figures.mine": Figure(lambda u, a: a * u**2)}).summary
    assert summary["figures"]["mine"] == pytest.approx(25 * 4.5)


def test_a_scenario_replaces_a_term_whole():
    case = HARVESTED | {"species": {"fox": {}}, "scenario": {"still": {"terms": {"harvest": Flux(lambda u: 0 * u)}}}}
    assert popfem.run(case, scenario="still").summary["total"] == pytest.approx(15)


def test_a_saved_case_does_not_run_without_its_functions(tmp_path):
    popfem.run(DECAY).save(tmp_path / "out", plots=False)
    saved = tmp_path / "out" / "case.toml"
    for lacking, given in (("terms", "figures"), ("figures", "terms")):
        with pytest.raises(popfem.InputError, match=f"{lacking}.* which a file cannot hold"):
            popfem.load(saved, {given: DECAY[given]})
    again = popfem.load(saved, {name: DECAY[name] for name in ("terms", "figures")})
    assert again.equations() == ["0 = div(D grad u) − div(moving) + (dying)"]
    assert popfem.run(again).summary["total"] == pytest.approx(popfem.open_result(tmp_path / "out").summary["total"])


SLOPE = Gain(lambda u: u.dx(0))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("case", "settings", "words"),
    [
        (LOGISTIC, {"terms.mine": Gain(lambda u: u if u > 0 else 0)}, "terms.mine: the function failed"),
        (LOGISTIC, {"terms.mine": Gain(lambda u: ufl.grad(u))}, "terms.mine: the function must return a scalar"),
        (LOGISTIC, {"terms.mine": Flux(lambda u: [u, u])}, "must return a vector of length 1"),
        (LOGISTIC, {"terms.mine": Gain(lambda u: u * ufl.dx)}, "with no dx"),
        (LOGISTIC, {"terms.mine": Gain(lambda u, k: k * u)}, "terms.mine.gain: 'k' is not defined"),
        (LOGISTIC, {"terms.mine": Gain(lambda u, t: t * u)}, "cannot depend on t in a steady case"),
        (LOGISTIC, {"terms.mine": Gain(lambda u: u.dx(0).dx(0))}, "takes a second derivative"),
        (LOGISTIC, {"terms.mine": Gain(lambda u: ufl.cell_avg(u))}, "uses CellAvg"),
        (LOGISTIC, {"terms.mine": Gain(lambda u: ufl.bessel_J(1.5, u))}, "Bessel function that cannot be compiled"),
        (LOGISTIC, {"terms.mine": Gain(lambda u: sum(u**k for k in range(280)))}, "may nest at most"),
        (LOGISTIC, {"terms.mine": Gain(lambda x: ufl.ln(x - 1))}, "terms.mine.gain: is nan at"),
        (LOGISTIC, {"terms.mine": Gain(3)}, "needs a function"),
        (LOGISTIC, {"terms.mine": Gain(lambda u: u, species="fox")}, "there is no species 'fox'"),
        (LOGISTIC, {"terms.my_error": HARVEST}, "Choose another"),
        (LOGISTIC, {"terms.mine": lambda u: u}, "terms.mine: must be popfem.Gain"),
        (LOGISTIC, {"terms": HARVEST}, "must give each term a name"),
        (LOGISTIC, {"figures.mine": HARVEST}, "belongs in terms"),
        (LOGISTIC, {"figures.mine": lambda u: u}, "Give it as popfem.Figure"),
        (LOGISTIC, {"terms.mine": Gain(lambda n: n.dx(0)), "nearby.n.kernel": "distance < 1"}, "a density only"),
        (LOGISTIC, {"terms.mine": SLOPE, "rates.preference": "1 + (x > 1)"}, "which jumps at borders"),
        (LOGISTIC, {"terms.mine": SLOPE, "output.establishment": True}, "cannot follow for one individual"),
        (LOGISTIC, {"terms.mine": Flux(lambda u, e: -e * u.dx(0)), "control.e.patch": 1}, "in rates.diffusion"),
        (LOGISTIC, {"terms.mine": Gain(lambda: 2), "rates.growth": 0}, "no single steady state"),
        (AGED, {"terms.mine": Gain(lambda u: -(u**2))}, "terms.mine: is not linear in the density"),
        (AGED, {"figures.mine": Figure(lambda u: u.dx(0))}, "cannot take the gradient of u with ages"),
        (ALONE, {"terms.mine": Gain(lambda u: -u)}, "terms.mine: needs a model with space"),
    ],
)
def test_a_mistake_is_named(case, settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.run(case, settings)


def test_a_journey_refuses_a_gain_with_a_gradient():
    with pytest.raises(popfem.InputError, match=r"terms\.mine: has a gradient that a journey cannot follow"):
        popfem.connect(LOGISTIC, "left", {"terms.mine": SLOPE})


def test_the_mesh_follows_a_jump_within_a_term():
    terms = {"fed": Gain(lambda x: ufl.conditional(x < 0.37, 6, 0))}
    assert solve(interval(2, 5), {"diffusion": 2, "mortality": 3}, terms=terms)["total"] == pytest.approx(0.74)
