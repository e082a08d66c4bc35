"""Rates that repeat, in the models with ages."""

import numpy as np
import pytest
from scipy import integrate, optimize

import popfem
from support import LETHAL, interval


def seasonal(last_age, cells, rates, period, **tables):
    case = {"model": "age", "age": {"max": last_age, "cells": cells}, "rates": rates, "seasons": {"period": period}}
    return case | {"output": {"error": False}, **tables}


def by_harmonics(rate, period, loss=0.6):
    """The spectral radius of the next generation for β = 1.4 (1 − cos ωt) between the ages 0.5 and 2."""
    exponents = loss + rate + 2j * np.pi / period * np.arange(-20, 21)
    survivors = 1.4 * (np.exp(-0.5 * exponents) - np.exp(-2 * exponents)) / exponents
    season = np.eye(41) - (np.eye(41, k=1) + np.eye(41, k=-1)) / 2
    return np.linalg.eigvals(season * survivors).real.max()


@pytest.mark.parametrize("period", [1.25, 1.13], ids=["whole steps", "awkward"])
def test_floquet_s_rate_and_the_periodic_net_reproduction(period):
    rates = {"mortality": 0.6, "fertility": f"1.4 * (1 - cos(2*pi*t/{period})) * (a > 0.5)"}
    summary = popfem.run(seasonal(2, 24, rates, period, initial={"u": 1}, time={"end": 0.1})).summary
    assert summary["growth_rate"] == pytest.approx(
        optimize.brentq(lambda r: by_harmonics(r, period) - 1, -1, 1), abs=2e-5
    )
    assert summary["net_reproduction"] == pytest.approx(by_harmonics(0, period), rel=3e-5)


@pytest.mark.parallel
def test_floquet_s_rate_over_a_habitat():
    rates = {"diffusion": 0.3, "mortality": 0.2, "recruits": "1.4 * (1 - cos(2*pi*t)) * adults"}
    case = seasonal(2, 16, rates, 1, totals={"adults": "a > 0.5"}, initial={"u": 1}, time={"end": 0.1})
    summary = popfem.run(case | {"model": "age-dispersal", "mesh": interval(3, 10), "boundary": LETHAL}).summary
    loss = 0.2 + 0.3 * np.pi**2 / 9
    assert summary["growth_rate"] == pytest.approx(
        optimize.brentq(lambda r: by_harmonics(r, 1, loss) - 1, -1, 1), abs=1e-4
    )
    assert summary["net_reproduction"] == pytest.approx(by_harmonics(0, 1, loss), rel=2e-4)


@pytest.mark.parametrize("space", [{}, {"model": "age-dispersal", "mesh": interval(1, 1)}], ids=["alone", "with space"])
def test_the_settled_cycle_is_that_of_the_logistic_equation(space):
    """With an open class and no ages in the rates, P' = (r(t) − c P) P, and 1/P obeys a linear equation."""
    rates = {"mortality": "0.5 + 0.03*P", "fertility": "1.2 + sin(2*pi*t)"} | ({"diffusion": 2} if space else {})
    summary = popfem.run(seasonal(0.5, 3, rates, 1) | space, {"age.open": True}).summary
    growth = lambda t: 0.7 * t + (1 - np.cos(2 * np.pi * t)) / (2 * np.pi)  # noqa: E731
    assert summary["total"] == pytest.approx(
        np.expm1(0.7) / 0.03 / integrate.quad(lambda t: np.exp(growth(t)), 0, 1)[0], rel=1e-4
    )
    assert (summary["growth_rate"], summary["net_reproduction"]) == pytest.approx((0.7, 2.4), rel=1e-4)
    assert abs(summary["balance"]["change"]) < 1e-6
    assert (summary["stable"], summary["warnings"]) == (True, [])


def test_a_population_that_declines_through_the_year_has_an_empty_cycle():
    rates = {"mortality": "0.9 + P", "fertility": "1.5 * (cos(2*pi*t) > 0)"}
    summary = popfem.run(seasonal(1, 8, rates, 1), {"age.open": True}).summary
    assert (summary["total"], summary["persists"], summary["growth_rate"]) == (0, False, pytest.approx(-0.15, rel=1e-4))
    with pytest.raises(
        popfem.InputError, match=r"seasons.period: must be a whole number of age cells. Set age.cells = 20"
    ):
        popfem.run(seasonal(1, 8, {"mortality": "1 + P", "fertility": 2}, 0.35))
