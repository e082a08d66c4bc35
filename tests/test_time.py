"""Dispersal in time."""

import numpy as np
import pytest
import pyvista
from PIL import Image
from scipy import integrate

import popfem
from popfem.solvers.schemes import ESDIRK4, TR_BDF2
from support import LETHAL, disc, dispersal, interval, rectangle, solve, warned

# The Ablowitz-Zeppetella wave for D = 3, λ = 2 and K = 5.
WAVE = "5 / (1 + exp(x/3 - 5*t/3))^2"
FISHER = {"diffusion": 3, "growth": 2, "capacity": 5}
FRONT = "max(1 - x^2 / (9 * t^(2/3)), 0) * t^(-1/3)"  # Barenblatt's solution for D = 1.5 u


def wave(**time):
    mesh = {"shape": "interval", "x": [-10, 20], "cells": 30}
    return dispersal(
        mesh, FISHER, boundary={"rest": {"u": WAVE}}, exact={"u": WAVE}, time={"end": 2, **time}, method={"degree": 6}
    )


def front(**method):
    mesh = {"shape": "interval", "x": [-5, 5], "cells": 100}
    time = {"start": 1, "end": 2, "tolerance": 1e-4}
    return dispersal(mesh, {"diffusion": "1.5*u"}, exact={"u": FRONT}, time=time, method=method)


def closes(summary, tolerance=1e-8):
    return abs(summary["balance"]["net"]) < tolerance * summary["total"]


@pytest.mark.parametrize(
    ("scheme", "weights", "order"),
    [(TR_BDF2, TR_BDF2.rows[-1], 2), (ESDIRK4, ESDIRK4.rows[-1], 4), (ESDIRK4, ESDIRK4.embedded, 3)],
)
def test_tableaux_meet_the_order_conditions(scheme, weights, order):
    rows, c = scheme.rows, scheme.rows.sum(axis=1)
    trees = [
        (1, c**0, 1),
        (2, c, 2),
        (3, c**2, 3),
        (3, rows @ c, 6),
        (4, c**3, 4),
        (4, c * (rows @ c), 8),
        (4, rows @ c**2, 12),
        (4, rows @ rows @ c, 24),
    ]
    assert [abs(weights @ tree * density - 1) < 1e-13 for _, tree, density in trees] == [
        size <= order for size, *_ in trees
    ]


@pytest.mark.parametrize(
    ("theta", "step", "order", "largest_error"),
    [(0.5, 0.1, 2, 2e-3), (None, 0.1, 2, 1e-3), (2 / 3, 0.03125, 1, 3e-2), (1, 0.03125, 1, 8e-2)],
)
def test_order_in_time(theta, step, order, largest_error):
    summary = popfem.converge(wave(step=step, theta=theta), levels=3, vary="step").summary
    assert summary["orders"][-1] == pytest.approx(order, abs=0.1)
    assert summary["errors"][-1] < largest_error
    assert closes(summary)


@pytest.mark.parallel
def test_picard_takes_the_same_steps():
    newton, picard = (popfem.run(wave(step=0.2), {"method.nonlinear": name}).summary for name in ("newton", "picard"))
    assert picard["total"] == pytest.approx(newton["total"], rel=1e-8)


def test_adaptive_steps_meet_their_tolerance():
    for tolerance in (1e-4, 1e-7):
        summary = popfem.run(wave(tolerance=tolerance, save=[])).summary
        assert summary["error_max"] < 5 * tolerance * summary["max"]
        assert summary["factorisations"] < summary["steps"]


@pytest.mark.parallel
def test_the_explicit_method_is_first_order_until_it_is_unstable():
    """Linear elements damp their fastest mode at the rate 12 D/h² + b = 2403."""
    rates, exact = {"diffusion": 2, "mortality": 3}, {"u": "exp(-3*t)"}
    case = dispersal(
        interval(cells=10), rates, exact=exact, method={"degree": 1}, time={"end": 0.02, "step": 8e-4, "theta": 0}
    )
    summary = popfem.run(case).summary
    assert (summary["total"], summary["warnings"]) == (pytest.approx((1 - 24e-4) ** 25, rel=1e-12), [])
    assert warned(popfem.run(case, {"time.step": 9e-4}).summary, "below 0.00083")


def test_a_release_spreads_into_a_gaussian_without_ringing():
    probes = np.array([[0.5, 0.3], [2, 1], [-1.5, -2]])
    summary = solve(
        disc(12, size=1),
        {"diffusion": 1.5, "mortality": 0.2},
        release=[{"at": [0.5, 0.3], "count": 300}],
        time={"end": 1.5},
        method={"degree": 4},
        output={"probes": probes},
    )
    expected = 300 / (9 * np.pi) * np.exp(-((probes - (0.5, 0.3)) ** 2).sum(axis=1) / 9 - 0.3)
    assert summary["probes"] == pytest.approx(expected, rel=1e-4)
    assert summary["total"] == pytest.approx(300 * np.exp(-0.3), rel=1e-8)
    assert summary["growth_rate"] == pytest.approx(-0.2)


def test_ringing_is_a_warning_and_the_default_scheme_has_none():
    case = dispersal(
        interval(10, 100), {"diffusion": 2}, release=[{"at": 5, "count": 7}], time={"end": 1, "step": 0.1, "save": []}
    )
    assert popfem.run(case).summary["warnings"] == []
    assert warned(popfem.run(case, {"time.theta": 0.5}).summary, "rings")


@pytest.mark.parallel(time={})
@pytest.mark.parallel(time={"step": 0.07})
@pytest.mark.parametrize("time", [{"step": 0.07}, {"step": 0.07, "theta": 2 / 3}, {}], ids=str)
def test_the_balance_closes_with_everything_varying(time):
    summary = solve(
        rectangle(cells=[6, 3]),
        {"diffusion": "0.02 + u/50", "drift": ["2*cos(3*t)", 0.3], "growth": "1 + t", "capacity": 5, "mortality": 0.3},
        boundary={"left": {"influx": "3*t"}, "right": {"u": "1 + t"}, "top": {"u": "1 + t"}, "bottom": {"loss": 0.4}},
        point_source=[{"at": [0.3, 0.3], "rate": "2*t"}],
        initial={"u": 1},
        time={"end": 0.5, "save": [0.123], **time},
    )
    assert closes(summary)
    assert summary["stabilised_cells"] > 0
    if "theta" not in time:
        assert (summary["balance"]["point_source"], summary["balance"]["edges"]["left"]) == pytest.approx(
            (0.25, 0.375), rel=1e-12
        )


def test_adaptive_steps_miss_no_pulse():
    summary = solve(interval(2, 2), {"diffusion": 2, "source": "where(37.1 < t < 37.3, 5, 0)"}, time={"end": 100})
    assert summary["total"] == pytest.approx(2, rel=1e-7)


@pytest.mark.parametrize("time", [{"step": 0.3}, {}], ids=str)
def test_saved_times_are_hit(folder, time):
    case = dispersal(
        interval(2, 2), {"diffusion": 2, "source": "6*t"}, time={"start": 1, "end": 2, "save": [1.234, 1.6], **time}
    )
    result = popfem.run(case)
    result.save(folder, plots=False)
    reader = pyvista.get_reader(folder / "fields" / "u.pvd")
    assert reader.time_values == pytest.approx([1, 1.234, 1.6, 2])
    reader.set_active_time_point(1)
    assert reader.read()[0]["u"] == pytest.approx(3 * (1.234**2 - 1), rel=1e-10)
    series = result.tables["series"]
    assert series["total"] == pytest.approx(6 * (series["t"] ** 2 - 1), abs=1e-10)


@pytest.mark.parallel
def test_a_moving_front_conserves_individuals():
    summary = popfem.run(front()).summary
    assert summary["total"] == pytest.approx(4, rel=1e-9)
    assert summary["error_l2"] < 1.5e-3
    assert not warned(summary, "Diffusion is negative")


def test_positive_holds_between_the_nodes_too():
    result = popfem.run(front(positive=True))
    assert result.summary["total"] == pytest.approx(4, rel=1e-9)
    assert result.summary["error_l2"] < 2.5e-3
    assert result._solution.basis.sample(result.u, np.linspace(0, 1, 50)[:, None]).min() > -1e-16


@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_positive_after_a_release_in_a_wind(cell):
    case = dispersal(
        rectangle(cells=[8, 4], cell=cell),
        {"diffusion": 1e-3, "drift": [1, 0]},
        release=[{"at": [0.4, 0.45], "count": 9}],
        time={"end": 0.5, "step": 0.05},
        method={"degree": 3},
    )
    assert warned(popfem.run(case).summary, "below zero")
    result = popfem.run(case, {"method.positive": True})
    assert result.summary["total"] == pytest.approx(9, rel=1e-11)
    assert result._solution.basis.sample(result.u, np.random.default_rng(0).random((40, 2)) / 2).min() > -1e-14


@pytest.mark.parallel
def test_a_step_that_cannot_be_solved_is_cut():
    """u' = u² has no implicit Euler step longer than 1/(4u)."""
    summary = solve(
        interval(2, 2), {"diffusion": 2, "source": "u^2"}, initial={"u": 1}, time={"end": 0.3, "step": 0.3, "theta": 1}
    )
    halves = 1.0
    for _ in range(2):
        halves = (1 - np.sqrt(1 - 0.6 * halves)) / 0.3
    assert summary["max"] == pytest.approx(halves, rel=1e-9)
    assert warned(summary, "halved 1 time")


def test_logistic_growth_from_next_to_nothing():
    summary = solve(interval(2, 2), FISHER, initial={"u": 1e-12}, time={"end": 15, "tolerance": 1e-7})
    expected = integrate.solve_ivp(lambda t, u: 2 * u * (1 - u / 5), (0, 15), [1e-12], rtol=1e-11, atol=0).y[0, -1]
    assert summary["max"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parallel(rates={"source": "2 + sqrt(2 - u)"})
@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ({"source": "u^2"}, r"step from t = (1|1\.000\d+|0\.999\d+) failed"),
        ({"source": "2 + sqrt(2 - u)"}, r"rates\.source.*not a finite number at \(.*t = 0\.3"),
    ],
    ids=["blow-up", "nan"],
)
def test_a_run_that_cannot_go_on_says_why(rates, words):
    with pytest.raises(popfem.SolverError, match=words):
        solve(
            interval(2, 2),
            {"diffusion": 2, **rates},
            initial={"u": 1},
            time={"end": 2, "tolerance": 1e-3 if "^" not in rates["source"] else 1e-6},
        )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"time.theta": 0.5}, "time.theta: is for fixed steps"),
        ({"time.step": 1e-12}, "time.step: makes more than"),
        ({"time.end": -1}, "time.end: must come after"),
        ({"rates.diffusion": "1 - t"}, r"rates.diffusion: .* t = 1\.05"),
        ({"rates.source": "log(1.5 - t)"}, r"rates.source: .* t = 1\.5"),
        (
            {"time": None, "exact": None, "boundary": LETHAL, "release": [{"at": 0, "count": 1}]},
            "release: .* point_source",
        ),
    ],
)
def test_mistakes(settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.check(wave(), settings)


@pytest.mark.parallel(mesh=rectangle(cells=3))
@pytest.mark.parametrize("mesh", [interval(), rectangle(cells=3)], ids=lambda mesh: mesh["shape"])
def test_the_animation_has_a_frame_for_each_saved_time(folder, mesh):
    popfem.run(dispersal(mesh, time={"end": 1, "save": [0.1, 0.3]})).save(folder)
    assert Image.open(folder / "animation.gif").n_frames == 4
    assert {path.stem for path in folder.glob("*.png")} == {"density", "snapshots", "totals"}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"habitat": {"wood": {"where": "x > 0.5", "source": "9 + sqrt(1 - u)"}}},
            r"habitat\.wood\.source: .* at \(0\.9",
        ),
        (
            {"boundary": {"left": {"influx": "9 + sqrt(1 - u)"}}},
            r"boundary\.left\.influx: .* at \(0\) just after t = 0\.0",
        ),
        (
            {"point_source": [{"at": 0.5, "rate": "sqrt(0.6 - t)"}]},
            r"point_source\.1\.rate: .* \(0\.5\) just after t = 0\.6",
        ),
    ],
    ids=["habitat", "edge", "point"],
)
def test_a_formula_that_turns_nan_is_named_with_the_place_and_time(tables, words):
    with pytest.raises(popfem.SolverError, match=words):
        solve(interval(cells=10), initial={"u": 0.5}, time={"end": 1, "step": 0.1}, **tables)


@pytest.mark.parametrize("test", ["5 < t < 6", "5 <= t <= 6", "t < 1", "0 < t <= 1", "t > 9", "2.3 < t < 3.3"])
@pytest.mark.parametrize("theta", [None, 0.5, 1])
def test_fixed_steps_count_a_pulse_exactly(test, theta):
    rates = {"diffusion": 2, "source": f"where({test}, 70, 0)"}
    summary = solve(interval(3, 4), rates, time={"end": 10, "step": 1, "theta": theta})
    assert summary["total"] == pytest.approx(210, rel=1e-12)


def test_an_empty_run_is_a_warning():
    assert warned(solve(interval(), {"diffusion": 2, "mortality": 3}, time={"end": 1, "step": 1}), "Nobody is there")
