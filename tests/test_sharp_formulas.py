"""Formulas with pulses and spots that could slip between the places where they are sampled."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import popfem
from popfem.cases.enclosures import enclose
from popfem.cases.formulas import Formula
from popfem.cases.syntax import FUNCTIONS
from support import ESTIMATED, aged, dispersal, interval, is_honest, rectangle, solve, warned

ENCLOSED = [
    *(
        f"{name}({', '.join('xy'[: count or 2])})"
        for name, count in FUNCTIONS.items()
        if count != 3 and "bes" not in name
    ),
    *(f"x {sign} y" for sign in ["+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!="]),
    *["besselj(2, x)", "bessely(0, x)", "bessely(3, x)", "-x^2", "x^3", "x^-2", "x^-1", "x^0.5", "x^7"],
    "where(x > 1 and y > 0 or not x > -1, x*y, 3 - y)",
]
_SPAN = st.tuples(st.floats(-8, 8), st.sampled_from([0, 0.01, 0.7, 4, 11]))


@given(_SPAN, _SPAN)
def test_bounds_hold_every_value(x, y):
    boxes = {"x": (np.array(x[0]), np.array(sum(x))), "y": (np.array(y[0]), np.array(sum(y)))}
    points = dict(zip("xy", np.meshgrid(*(np.linspace(*box, 23) for box in boxes.values())), strict=True))
    for formula in map(Formula.of, ENCLOSED):
        values, (low, high) = formula(points), enclose(formula.tree, {}, boxes)
        values = values[np.isfinite(values)]
        slack = 1e-12 * np.abs(values)
        assert np.all((low <= values + slack) & (values - slack <= high)), formula.text


def test_bounds_are_tight_where_a_variable_occurs_once():
    bounds = enclose(Formula.of("k * exp(-(x - 1)^2) + cos(y)").tree, {"k": 3}, {"x": (0.0, 3.0), "y": (3.0, 4.0)})
    assert bounds == pytest.approx((3 * np.exp(-4) - 1, 3 + np.cos(4)))


def in_time(rates, end, **time):
    return solve(interval(2, 2), {"diffusion": 2, **rates}, initial={"u": 0.5}, time={"end": end, **time})


@pytest.mark.parallel
def test_adaptive_steps_miss_no_short_season():
    yearly = integrate.quad(lambda t: np.sin(2 * np.pi * t) - 0.8, np.arcsin(0.8) / 2 / np.pi, 0.25)[0] * 2
    summary = in_time({"growth": "max(0, sin(2*pi*t) - 0.8)"}, 20, tolerance=1e-7)
    assert summary["total"] == pytest.approx(np.exp(20 * yearly), rel=1e-4)


def test_adaptive_steps_miss_no_smooth_pulse():
    summary = in_time({"source": "3 * exp(-((t - 61.7) / 0.01)^2)"}, 100)
    assert summary["total"] == pytest.approx(1 + 0.06 * np.sqrt(np.pi), rel=1e-3)


def test_a_test_that_holds_briefly_is_found():
    summary = in_time({"source": "where(sin(2*pi*t/365) > 0.99999, 3, 0)"}, 10 * 365)
    assert summary["total"] == pytest.approx(1 + 60 * 365 * np.arccos(0.99999) / np.pi, rel=1e-8)


def test_a_fixed_step_that_cannot_follow_a_season_is_a_warning():
    season = {"growth": "max(0, sin(2*pi*t) - 0.8)"}
    yearly = integrate.quad(lambda t: np.sin(2 * np.pi * t) - 0.8, np.arcsin(0.8) / 2 / np.pi, 0.25)[0] * 2
    case = dispersal(interval(2, 2), {"diffusion": 2, **season}, initial={"u": 0.5}, time={"end": 4, "step": 1})
    blind, close = (popfem.run(case, {"time.step": step, **ESTIMATED}).summary for step in (1, 0.02))
    assert warned(blind, "mostly from the time steps")
    assert len(close["warnings"]) == 1 and warned(close, "set seasons.period = 1")
    assert is_honest(blind, np.exp(4 * yearly))
    assert is_honest(close, np.exp(4 * yearly))


def test_a_tiny_circle_is_meshed():
    mesh = {"shape": "rectangle", "x": [0, 1000], "y": [0, 1000], "size": 100}
    summary = solve(mesh, {"diffusion": 100, "mortality": 2, "source": "4 * (hypot(x - 313.2, y - 571.4) < 1)"})
    assert summary["total"] == pytest.approx(2 * np.pi, rel=1e-3)


@pytest.mark.parallel(source="where(x*y > 0.3, 1, 0)")
@pytest.mark.parametrize(
    ("mesh", "source", "integral"),
    [
        (rectangle(cells=[8, 4]), "exp(-((x - 0.31)^2 + (y - 0.43)^2) / 1e-5)", np.pi * 1e-5),
        (rectangle(cells=[8, 4]), "where(x*y > 0.3, 1, 0)", 1.7 - 0.3 * np.log(2 / 0.3)),
        (interval(1, 8), "1 + sin(200*x)", 1 + (1 - np.cos(200)) / 200),
        (interval(1, 8), "1 / sqrt(x)", 2),
    ],
)
def test_a_source_that_quadrature_misses_is_a_warning_and_a_tolerance_mends_it(mesh, source, integral):
    rates = {"diffusion": 2, "mortality": 4, "source": source}
    rough = solve(mesh, rates, output={"error": True})
    assert is_honest(rough, integral / 4)
    assert warned(rough, "mostly from the mesh") or abs(4 * rough["total"] / integral - 1) < 1e-2
    summary = solve(mesh, rates, method={"tolerance": 1e-3})
    assert abs(4 * summary["total"] / integral - 1) < 1.2 * summary["total_error"] < 1.2e-3
    assert summary["warnings"] == []


@pytest.mark.parallel
def test_a_narrow_start_is_a_warning_with_ages_too():
    case = aged(
        2, 2, {"diffusion": 3}, "a * exp(-((x - 0.31) / 0.001)^2)", 1, model="age-dispersal", mesh=interval(1, 2)
    )
    assert warned(popfem.run(case, ESTIMATED).summary, "mostly from the mesh")


WITH_AND_WITHOUT_SPACE = pytest.mark.parametrize(
    "space", [{}, {"model": "age-dispersal", "mesh": interval(1, 2), "rates.diffusion": 3}], ids=["age", "with space"]
)


@WITH_AND_WITHOUT_SPACE
@pytest.mark.parametrize(
    ("initial", "number"),
    [
        ("where(a < 0.5, 2000, 0)", 1000),
        ("where(20 < a < 20.001, 1e6, 0)", 1000),
        ("exp(-((a - 20.3) / 0.002)^2)", 0.002 * np.sqrt(np.pi)),
        ("exp(-(a / 0.2)^2)", 0.1 * np.sqrt(np.pi) * special.erf(200)),
    ],
)
def test_a_narrow_cohort_keeps_its_number(space, initial, number):
    case = aged(40, 40, {"mortality": 0.2}, initial, 2)
    summary = popfem.run(case, space).summary
    assert summary["total"] == pytest.approx(number * np.exp(-0.4), rel=2e-5)
    assert warned(popfem.check(case, space), "initial.u")


@WITH_AND_WITHOUT_SPACE
def test_a_season_shorter_than_an_age_cell_is_a_warning(space):
    case = aged(10, 10, {"mortality": 0.2, "fertility": "max(0, sin(2*pi*t) - 0.8) * a"}, 1, 3)
    assert warned(popfem.check(case, space), "rates.fertility changes too fast for the age cells near time")
    assert popfem.check(case, {**space, "age.cells": 500, "seasons.period": 1})["warnings"] == []
