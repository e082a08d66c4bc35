"""Dispersal under rates that repeat, against closed forms and ordinary differential equations."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import popfem
from popfem.results.wording import summary_rows
from support import ESTIMATED, LETHAL, aged, dispersal, interval, is_honest, warned

PERIOD = 3.0
LOGISTIC = {"diffusion": 0.4, "growth": "r*(1 + cos(w*t))", "mortality": 0.7, "capacity": 50}


def seasonal(rates, mesh=None, r=1.2, period=PERIOD, **tables):
    parameters = {"r": r, "w": 2 * np.pi / period}
    return dispersal(mesh or interval(5, 16), rates, parameters=parameters, seasons={"period": period}, **tables)


def settled(change, start, periods=60):
    return solve_ivp(change, (0, periods * PERIOD), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.parallel
def test_the_cycle_of_a_closed_patch_is_that_of_the_logistic_equation():
    result = popfem.run(seasonal(LOGISTIC), ESTIMATED)
    summary, totals = result.summary, result.tables["series"]["total"]
    (density,) = settled(lambda t, u: 1.2 * (1 + np.cos(2 * np.pi * t / PERIOD)) * u * (1 - u / 50) - 0.7 * u, [9.0])
    assert summary["total"] == pytest.approx(5 * density, rel=1e-4)
    assert is_honest(summary, 5 * density) and summary["stable"] and not summary["warnings"]
    assert totals[0] == pytest.approx(totals[-1], rel=1e-5) and np.ptp(totals) > 0.3 * totals[0]
    assert list(result._solution.frames) == pytest.approx(np.linspace(0, PERIOD, 21))
    assert abs(summary["growth_rate"] - 0.5) <= 3 * summary["growth_rate_error"] < 1e-3


def test_a_population_that_grows_at_the_start_may_still_die_out():
    summary = popfem.run(seasonal(LOGISTIC, r=0.8, boundary=LETHAL), ESTIMATED).summary
    assert summary["growth_rate"] == pytest.approx(0.1 - 0.4 * (np.pi / 5) ** 2, rel=1e-3)
    assert not summary["persists"] and summary["total"] == 0


def test_shooting_takes_few_rounds_where_a_period_changes_little():
    """Waiting would take some 100,000 periods."""
    summary = popfem.run(seasonal(LOGISTIC, period=1e-3, boundary=LETHAL)).summary
    steady = popfem.run(dispersal(interval(5, 16), LOGISTIC | {"growth": 1.2}, boundary=LETHAL)).summary
    assert summary["total"] == pytest.approx(steady["total"], rel=1e-4)
    assert summary["growth_rate"] == pytest.approx(steady["growth_rate"], rel=1e-4)


def test_a_moving_patch_has_the_multiplier_of_finite_differences():
    rates = {"diffusion": 0.3, "growth": "3*exp(-(x - 2.5 - sin(w*t))^2)", "mortality": 0.4}
    case = seasonal(rates, interval(5, 30), boundary=LETHAL, time={"end": 0.1}, initial={"u": 1})

    def rate(cells):
        x, h = np.linspace(0, 5, cells + 1)[1:-1], 5 / cells
        moves = 0.3 / h**2 * (np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1) - 2 * np.eye(cells - 1))

        def change(t, u):
            return moves @ u + (3 * np.exp(-((x - 2.5 - np.sin(2 * np.pi * t / PERIOD)) ** 2)) - 0.4) * u

        u = np.ones(cells - 1)
        for _ in range(6):
            u = solve_ivp(change, (0, PERIOD), u / u.sum(), rtol=1e-9, atol=1e-12).y[:, -1]
        return np.log(u.sum()) / PERIOD

    assert popfem.run(case).summary["growth_rate"] == pytest.approx((4 * rate(80) - rate(40)) / 3, rel=2e-4)


def test_a_seasonal_source_gives_a_cycle_and_a_growth_rate_only_if_asked():
    case = seasonal({"diffusion": 2, "mortality": 0.3, "source": "r*(1 + cos(w*t))"})
    summary = popfem.run(case).summary
    number = quad(lambda s: 1.2 * (1 + np.cos(2 * np.pi * s / PERIOD)) * np.exp(-0.3 * s), 0, 90, limit=300)[0]
    assert summary["total"] == pytest.approx(5 * number, rel=1e-4) and "growth_rate" not in summary
    assert popfem.run(case, {"output.growth_rate": True}).summary["growth_rate"] == pytest.approx(-0.3, rel=1e-6)


@pytest.mark.parallel
def test_two_stages_have_the_multiplier_and_the_cycle_of_their_matrix():
    species = {
        "young": {"rates": {"mortality": 0.5, "source": "r*(1 + cos(w*t))*old"}},
        "old": {"rates": {"mortality": "0.2 + 0.01*old"}},
    }
    transfer = [{"from": "young", "to": "old", "rate": 0.6}]
    summary = popfem.run(seasonal({"diffusion": 0.4}, interval(5, 4), species=species, transfer=transfer)).summary

    def change(t, u, crowding=0.01):
        births = 1.2 * (1 + np.cos(2 * np.pi * t / PERIOD))
        return [births * u[1] - 1.1 * u[0], 0.6 * u[0] - (0.2 + crowding * u[1]) * u[1]]

    matrix = [settled(lambda t, u: change(t, u, 0), start, 1) for start in np.eye(2)]
    assert summary["growth_rate"] == pytest.approx(np.log(np.linalg.eigvals(matrix).max().real) / PERIOD, rel=2e-4)
    totals = [summary["species"][name]["total"] for name in species]
    assert totals == pytest.approx(5 * settled(change, [9.0, 9.0]), rel=3e-4) and summary["stable"]


@pytest.mark.parametrize("model", ["dispersal", "age"])
def test_rates_that_do_not_repeat_are_refused_with_their_true_period(model):
    case = seasonal(LOGISTIC) if model == "dispersal" else aged(4, 8, {"fertility": "1 + cos(2*pi*t/3)"}, 1, 2)
    with pytest.raises(popfem.InputError, match=r"seasons.period: rates.\w+ does not repeat after 2. .* after 3;"):
        popfem.run(case, {"seasons.period": 2})


@pytest.mark.parametrize(
    ("fertility", "period"),
    [("1 - cos(2*pi*t)", "1"), ("where(sin(2*pi*t/2.5) > 0.9, 4, 0)", "2.5"), ("1 + sin(a - t)", "6.2831"), ("t", "")],
)
def test_rates_that_vary_make_no_claim_about_the_long_run(fertility, period):
    summary = popfem.run(aged(4, 8, {"mortality": 0.5, "fertility": fertility}, 1, 8)).summary
    assert summary["rates_vary"] and "persists" in summary and "net_reproduction" in summary
    assert warned(summary, f"seasons.period = {period}") == bool(period)
    assert not any("a sparse population" in words for _, words in summary_rows(summary))


def test_ages_with_space_have_a_cycle_without_time_or_crowding():
    rates = {"mortality": 0.5, "fertility": "(1 - cos(2*pi*t)) * a/2"}
    case = dispersal(interval(2, 2), rates | {"diffusion": 0.3}, age={"max": 4, "cells": 32}, seasons={"period": 1})
    summary = popfem.run(case | {"model": "age-dispersal"}).summary
    assert summary["growth_rate"] == pytest.approx(0.07715762, rel=1e-2) and summary["period"] == 1


def test_a_cycle_that_predators_and_prey_swing_round_is_unstable():
    species = {
        "prey": {"rates": {"growth": "r*(1 + 0.2*cos(w*t))", "capacity": 6, "mortality": "fox/(1 + prey)"}},
        "fox": {"rates": {"growth": "prey/(1 + prey)", "mortality": 0.5}},
    }
    summary = popfem.run(seasonal({"diffusion": 0.4}, interval(5, 2), period=1, species=species)).summary
    assert not summary["stable"] and warned(summary, "cycle is unstable")
    assert summary["species"]["fox"]["total"] == pytest.approx(5 * 1.2 * 2 * 5 / 6, rel=2e-2)  # that without seasons
