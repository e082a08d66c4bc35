"""Steps that are implicit in movement and explicit in slow reactions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import popfem
from popfem.cases.loading import load
from popfem.problems.lowering import lower
from popfem.solvers.schemes import ESDIRK4
from support import ESTIMATED, dispersal, interval, is_honest

# The Ablowitz-Zeppetella wave for D = 3, λ = 2 and K = 5.
WAVE = "5 / (1 + exp(x/3 - 5*t/3))^2"


def test_the_two_tableaux_meet_the_order_conditions_together():
    weights, c = ESDIRK4.rows[-1], ESDIRK4.times
    assert ESDIRK4.explicit.sum(axis=1) == pytest.approx(c, abs=1e-14)
    assert not np.triu(ESDIRK4.explicit).any()
    for one, other in itertools.product((ESDIRK4.rows, ESDIRK4.explicit), repeat=2):
        trees = [one @ c, c * (one @ c), one @ c**2, one @ other @ c]
        assert np.array(trees) @ weights == pytest.approx([1 / 6, 1 / 8, 1 / 12, 1 / 24], rel=1e-12)


@pytest.mark.parallel
def test_a_front_converges_at_fourth_order_without_newton_and_its_balance_closes():
    mesh, rates = {"shape": "interval", "x": [-40, 50], "cells": 60}, {"diffusion": 3, "growth": 2, "capacity": 5}
    tables = {"boundary": {"rest": {"u": WAVE}}, "exact": {"u": WAVE}, "time": {"end": 2, "save": []}}
    case, errors = load(dispersal(mesh, rates, method={"degree": 6}, **tables)), []
    for steps in (8, 16, 32):
        given = (model := lower(case)).resolution
        times = tuple(np.linspace(0, 2, steps + 1)[1:])
        summary = model.solve(replace(given, steps=replace(given.steps, times=times))).summary
        errors.append(summary["error_l2"])
        assert summary["iterations"] == 0
        assert summary["factorisations"] <= 3
        assert abs(summary["balance"]["net"]) < 1e-12 * summary["total"]
    assert -np.diff(np.log2(errors)) == pytest.approx(4, abs=0.35)
    assert errors[-1] < 3e-5


def test_fast_reactions_are_taken_implicitly():
    """Once the population has filled its habitat, explicit steps would have to stay shorter than 1/λ."""
    case = dispersal(interval(3, 6), {"diffusion": 3, "growth": 2000, "capacity": 5}, initial={"u": 0.1})
    summary = popfem.run(case | {"time": {"end": 50}}).summary
    assert summary["total"] == pytest.approx(15, rel=1e-8)
    assert summary["steps"] < 80
    assert summary["iterations"] > 0


def test_the_estimate_holds_with_explicit_reactions():
    rates = {"diffusion": 3, "growth": "2 + 1.5*sin(3*t)", "capacity": 5}
    case = dispersal(interval(3, 6), rates, initial={"u": 1e-3}, time={"end": 4, "tolerance": 1e-3})
    summary = popfem.run(case, ESTIMATED).summary
    law = integrate.solve_ivp(
        lambda t, u: (2 + 1.5 * np.sin(3 * t)) * u * (1 - u / 5), (0, 4), [1e-3], rtol=1e-11, atol=0
    )
    assert summary["iterations"] == 0
    assert is_honest(summary, 3 * law.y[0, -1])
    assert summary["total_error"] < 1e-3


@pytest.mark.parallel
def test_each_flow_of_an_explicit_step_is_right():
    """u' = 2u(1 − u/5) − 0.5u + 0.3 on a length of 3. The linear flows are measured at the mean of a step's stages."""
    rates = {"diffusion": 3, "growth": 2, "capacity": 5, "mortality": 0.5, "source": 0.3}
    summary = popfem.run(dispersal(interval(3, 6), rates, initial={"u": 0.2}, time={"end": 2})).summary

    def law(_, y):
        growth, deaths = 2 * y[0] * (1 - y[0] / 5), -0.5 * y[0]
        return [growth + deaths + 0.3, growth, deaths]

    _, growth, deaths = 3 * integrate.solve_ivp(law, (0, 2), [0.2, 0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    assert summary["iterations"] == 0
    assert [summary["balance"][name] for name in ("growth", "deaths", "source")] == pytest.approx(
        [growth, deaths, 1.8], rel=1e-5
    )
    assert abs(summary["balance"]["net"]) < 1e-12 * growth
