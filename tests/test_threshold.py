"""Thresholds against closed forms, in each model, and the search itself on plain functions."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import popfem
from popfem.analyses.questions.crossing import Trial, find_crossing
from popfem.runtime.stack import load_dolfinx
from support import ESTIMATED, LETHAL, command, dispersal, interval, warned, write

STRIP = dispersal(
    interval(10, 12), {"diffusion": 3, "growth": "r", "capacity": 5}, boundary=LETHAL, parameters={"r": 0.4}
)
AGES = {
    "model": "age",
    "parameters": {"m": 0.2},
    "age": {"max": 10},
    "rates": {"mortality": "m", "fertility": 0.6},
}
#: Where the net reproduction 0.6 (1 − exp(−10 m)) / m is 1.
FATAL = brentq(lambda m: 0.6 * (1 - math.exp(-10 * m)) / m - 1, 0.1, 1)


def is_right(summary, truth, most=1e-3):
    found = summary["threshold"]
    return abs(found["value"] - truth) <= 3 * found["error"] + 1e-9 * truth and found["error"] < most * truth


@pytest.mark.parametrize(
    ("function", "low", "high", "most"),
    [
        (lambda x: 0.4 - 17 / x**2, 1, 200, 6),
        (lambda x: math.exp(x) - 500, -3, 30, 5),
        (lambda x: 0.3 - x**2 / 8, 0, 10, 10),
        (lambda x: x * math.exp(-x) - 0.1, 0.5, 12, 10),
        (lambda x: 100 * max(0, x - 3) ** 0.9 - 50, 1, 20, 10),
        (lambda x: math.atan(900 * (x - 5.0022)), 5.001, 5.004, 10),
        (lambda x: x + 10 * (x > 2.3) - 6, 1, 5, 20),
    ],
)
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_the_search_is_short_and_its_error_holds(function, low, high, most, noise):
    tried, random = [], np.random.default_rng(1)

    def evaluate(value, _=0):
        tried.append(value)
        return Trial(value, function(value) + noise * random.uniform(-1, 1), noise)

    found = find_crossing(evaluate, evaluate(low), evaluate(high), 1e-3)
    assert abs(found.value - brentq(function, low, high, xtol=1e-14)) <= 2 * found.error + 1e-10
    assert len(tried) <= most
    assert found.error < 1e-2 * (high - low)
    assert found.jumps == (most == 20)


@pytest.mark.parallel
def test_the_shortest_strip_that_holds_a_population(folder):
    summary = popfem.threshold(STRIP, "mesh.x.2", 40, 2, ESTIMATED, out=folder, plots=False)
    assert is_right(summary, math.pi * (3 / 0.4) ** 0.5)
    assert summary["threshold"]["rises"]
    assert summary["solves"] <= 6
    assert not summary["warnings"]
    assert len(popfem.open_result(folder).tables["threshold"]["growth_rate error"]) == summary["solves"]


def test_a_coarse_mesh_shows_in_the_error():
    summary = popfem.threshold(STRIP, "r", 0.1, 2, {**ESTIMATED, "mesh.cells": 3, "method.degree": 1})
    assert is_right(summary, 3 * math.pi**2 / 100, most=0.3)
    assert warned(summary, "The threshold may be off")


@pytest.mark.parametrize(("figure", "target"), [("total", 9.0), ("probes.1", 1.5)])
def test_a_target(figure, target):
    def exact(mortality):
        depth = (2 / mortality) ** 0.5
        if figure == "total":
            return 6 / mortality * (10 - 2 * depth * math.tanh(5 / depth))
        return 6 / mortality * (1 - 1 / math.cosh(5 / depth))

    case = dispersal(interval(10, 60), boundary=LETHAL, output={"error": True, "probes": [5]})
    summary = popfem.threshold(case, "rates.mortality", 0.1, 50, target={figure: target})
    assert is_right(summary, brentq(lambda mortality: exact(mortality) - target, 0.1, 50))
    assert summary["solves"] <= 10
    assert not summary["threshold"]["rises"]


def test_an_end_without_a_steady_state():
    """With closed edges the harvest h leaves the density 5 + sqrt(25 − 5 h), and none if it is over 5."""
    case = dispersal(interval(3, 4), {"diffusion": 1, "growth": 2, "capacity": 10, "source": "-h"}, parameters={"h": 0})
    assert is_right(popfem.threshold(case, "h", 0.1, 20, ESTIMATED, target={"total": 21}), 4.2)
    with pytest.raises(popfem.SolverError, match="beyond that the solves fail"):
        popfem.threshold(case, "h", 0.1, 20, target={"total": 10})


def test_ages_alone_and_in_space():
    assert is_right(popfem.threshold(AGES, "m", 0.1, 2), FATAL)
    case = AGES | {"model": "age-dispersal", "mesh": interval(10, 8), "boundary": LETHAL}
    crowded = {"rates.diffusion": 1, "rates.mortality": "m + P / 50"}
    summary = popfem.threshold(case, "rates.diffusion", 1, 9, crowded)
    assert is_right(summary, (FATAL - 0.2) * 100 / math.pi**2, most=5e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("key", "ends", "target", "error", "words"),
    [
        ("r", (0.5, 1), None, popfem.SolverError, r"0\.2039\d* at r = 0\.5, and 0\.7039\d* at r = 1\. Try lower"),
        ("rates.capacity", (1, 9), None, popfem.SolverError, "not seem to depend on rates.capacity"),
        ("rr", (0.1, 1), None, popfem.InputError, "no such parameter"),
        ("rates.difusion", (0.1, 1), None, popfem.InputError, "Did you mean 'diffusion'"),
        ("rates.diffusion", (-1, 9), None, popfem.InputError, "cannot be negative"),
        ("r", (1, 1), None, popfem.InputError, "two different"),
        ("r", (0.1, 1), {"totl": 3}, popfem.InputError, "Did you mean 'total'"),
    ],
)
def test_what_cannot_be_answered(key, ends, target, error, words):
    load_dolfinx()
    with pytest.raises(error, match=words):
        popfem.threshold(STRIP, key, *ends, target=target)


def test_the_command(tmp_path):
    write(tmp_path / "a.toml", 'model = "age"\nage.max = 10\nrates = { mortality = 0.2, fertility = 0.6 }')
    done = command("threshold", "a.toml", "--between", "rates.mortality=0.1:2", cwd=tmp_path)
    assert "Threshold  rates.mortality = 0.598" in done.stdout
    out = tmp_path / "out/a-threshold"
    assert is_right(json.loads((out / "summary.json").read_text()), FATAL)
    assert 'alt="threshold"' in (out / "report.html").read_text()
    assert command("threshold", "a.toml", "--between", "rates.mortality=1:2", cwd=tmp_path).returncode == 3
    assert (out / "threshold.png").exists()


@pytest.mark.parametrize("rounding", [-1e-17, 1e-17])
@pytest.mark.parametrize("growth", [0.3, 0.4, 0.7])
def test_a_trial_that_hits_the_crossing_to_rounding_is_the_answer(growth, rounding):
    def trial(width, _=0.0):
        excess = growth - 3 * math.pi**2 / width**2
        return Trial(width, excess if abs(excess) > 1e-9 else rounding, 1e-9)

    found = find_crossing(trial, trial(1.0), trial(50.0), 1e-3)
    assert found.value == pytest.approx(math.pi * math.sqrt(3 / growth), rel=1e-8)
