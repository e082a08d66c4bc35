"""Steady runs that have more than one stable state."""

import numpy as np
import pytest

import popfem
from support import ESTIMATED, dispersal, interval, solve, warned

BUDWORM = {"diffusion": 2, "growth": 0.5, "capacity": "K", "mortality": "u/(1 + u^2)"}


@pytest.mark.parallel
def test_the_budworm_has_a_refuge_beside_its_outbreak():
    refuge, _, outbreak = np.sort(np.roots([-0.05, 0.5, -1.05, 0.5]))
    summary = popfem.run(dispersal(interval(3, 8), BUDWORM, parameters={"K": 10}), ESTIMATED).summary
    (other,) = summary["other_states"]
    assert [summary["total"], other["total"]] == pytest.approx([3 * outbreak, 3 * refuge], rel=1e-6)
    assert other["total_error"] < 1e-6 and warned(summary, "not the only stable state")


def test_a_start_in_the_refuge_is_told_of_the_outbreak():
    summary = solve(interval(3, 8), BUDWORM, parameters={"K": 10}, initial={"u": 0.3})
    assert [one["from"] for one in summary["other_states"]] == ["a dense population"]
    assert summary["other_states"][0]["total"] > 5 * summary["total"]


def test_one_stable_state_has_no_others():
    summary = solve(interval(3, 8), BUDWORM, parameters={"K": 4})
    assert summary["other_states"] == [] and not summary["warnings"]


def test_extinction_is_another_state_under_an_allee_effect():
    summary = solve(interval(3, 8), {"diffusion": 2, "source": "0.3*u*(u/20 - 1)*(1 - u/90)"})
    assert summary["total"] == pytest.approx(270) and [one["total"] for one in summary["other_states"]] == [0]


@pytest.mark.parallel
def test_either_of_two_strong_competitors_can_win():
    species = {
        "red": {"rates": {"capacity": 30, "mortality": "0.04*grey"}},
        "grey": {"rates": {"capacity": 50, "mortality": "0.05*red"}},
    }
    summary = solve(interval(3, 8), {"diffusion": 2, "growth": 0.8}, species=species)
    assert sorted(one["total"] for one in [summary, *summary["other_states"]]) == pytest.approx([90, 150])


@pytest.mark.parallel(model="age-dispersal")
@pytest.mark.parametrize("model", ["age", "age-dispersal"])
def test_ages_have_the_equilibria_of_their_total(model):
    """With rates that do not depend on age, and hardly anyone reaching the last, the total follows the budworm."""
    rates = {"fertility": 1.5, "mortality": "1 + 0.05*P + P/(1 + P^2)"}
    case = {"model": model, "age": {"max": 10, "cells": 20}, "rates": rates, "output": {"error": model == "age"}}
    if model != "age":
        case |= {"mesh": interval(1, 2), "rates": rates | {"diffusion": 0.3}}
    summary = popfem.run(case).summary
    totals = sorted(one["total"] for one in [summary, *summary["other_states"]])
    assert totals == pytest.approx(np.sort(np.roots([-0.05, 0.5, -1.05, 0.5]))[::2], rel=1e-3)
    assert warned(summary, "not the only stable state")
