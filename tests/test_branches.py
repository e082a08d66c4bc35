"""Steady states along a parameter, against thresholds, folds and Hopf points that are known in other ways."""

import csv
import math

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve, minimize_scalar
from scipy.special import jn_zeros

import popfem
from popfem.examples import EXAMPLES
from popfem.results.wording import summary_rows
from support import ESTIMATED, LETHAL, disc, dispersal, interval, warned

LOGISTIC = {"diffusion": 2, "growth": "r", "capacity": 7}


def kinds(summary):
    return [point["kind"] for point in summary["points"]]


def values(summary):
    return [point["value"] for point in summary["points"]]


def strip(cells=12, **tables):
    return dispersal(interval(5, cells), LOGISTIC, parameters={"r": 1.5}, boundary=LETHAL, **tables)


def two_species(species, **tables):
    return {"model": "dispersal", "mesh": interval(3, 4), "species": species, "output": {"error": False}, **tables}


@pytest.mark.parallel
def test_a_population_starts_to_persist_and_the_files_say_so(folder):
    summary = popfem.branch(strip(), "r", 0.2, 1.5, ESTIMATED, out=folder / "out")
    (point,), truth = summary["points"], 2 * math.pi**2 / 25
    assert point["kind"] == "branch"
    assert point["error"] / 4 < abs(point["value"] - truth) < point["error"] < 1e-4
    assert [one["stable"] for one in summary["branches"]] == [True, True, False]
    assert summary["branches"][1]["total_to"] == pytest.approx(popfem.run(strip()).summary["total"], rel=1e-7)
    assert not summary["warnings"]
    with (folder / "out" / "branch.csv").open() as file:
        rows = list(csv.DictReader(file))
    empty = [row for row in rows if not float(row["total"]) and not row["point"]]
    assert len(empty) > 10
    assert all(row["stable"] == str(float(row["r"]) < truth) for row in empty)
    assert "Branch point" in (folder / "out" / "report.html").read_text()
    assert (folder / "out" / "branch.png").stat().st_size > 10_000


def test_a_coarse_mesh_is_warned_of_unless_it_may_be_refined():
    case, truth = strip(3, method={"degree": 1}), 2 * math.pi**2 / 25
    kept = popfem.branch(case, "r", 1.5, 0.2, ESTIMATED)
    assert warned(kept, "may be off")
    assert 0.05 < abs(values(kept)[0] - truth) < kept["points"][0]["error"]
    refined = popfem.branch(case, "r", 0.81, 0.2, ESTIMATED | {"method.tolerance": 1e-2})
    assert abs(values(refined)[0] - truth) < refined["points"][0]["error"] < 1e-2 * truth


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_budworm_has_two_folds_in_any_units(unit):
    rates = {"diffusion": 0.5, "growth": "r", "capacity": 10 * unit, "mortality": "(u/s) / (1 + (u/s)^2)"}
    summary = popfem.branch(dispersal(interval(30, 4), rates, parameters={"r": 0.3, "s": unit}), "r", 0.2, 0.7)

    def growth(u):
        return u / (1 + u**2) / (1 - u / 10)

    folds = [
        minimize_scalar(lambda u: -growth(u), bounds=(0.5, 3), options={"xatol": 1e-9}).x,
        minimize_scalar(growth, bounds=(3, 9), options={"xatol": 1e-9}).x,
    ]
    assert kinds(summary) == ["fold", "fold"]
    assert values(summary) == pytest.approx([growth(u) for u in folds], rel=1e-8)
    assert [point["total"] / unit for point in summary["points"]] == pytest.approx(30 * np.array(folds), rel=1e-5)


def test_a_dotted_key_is_followed_round_a_fold_until_densities_are_negative():
    case = dispersal(interval(6, 30), {"diffusion": 1, "growth": 2, "capacity": 10}, boundary=LETHAL)
    summary = popfem.branch(case, "rates.source", 0, -5)
    assert values(summary) == pytest.approx([-3.3419339], rel=1e-5)  # by shooting
    assert summary["branches"][0]["end"] == "the density falls below zero"


@pytest.mark.parallel
def test_a_predator_invades_and_then_cycles():
    species = {
        "prey": {"rates": {"diffusion": 1, "growth": 1.3, "capacity": "K", "mortality": "2e3*fox/(400 + prey)"}},
        "fox": {"rates": {"diffusion": 1, "growth": "0.9*prey/(400 + prey)", "mortality": 0.3}},
    }
    summary = popfem.branch(two_species(species, parameters={"K": 1}), "K", 150, 900)
    assert kinds(summary) == ["branch", "hopf"]
    assert values(summary) == pytest.approx([200, 800], rel=1e-6)
    assert summary["points"][0]["invaders"] == ["fox"]
    assert summary["points"][1]["frequency"] == pytest.approx(math.sqrt(1.3 * 0.75 * 0.3 * 2 / 3), rel=1e-6)


def test_a_turing_pattern_is_found_again_on_a_finer_mesh():
    species = {
        "A": {"rates": {"diffusion": 1, "source": "0.2 + A^2*B", "mortality": 1}, "initial": {"u": 1.5}},
        "B": {"rates": {"diffusion": "d", "source": 1.3, "mortality": "A^2"}, "initial": {"u": 0.6}},
    }
    case = two_species(species, parameters={"d": 1}, mesh=interval(6, 8))
    summary, square = popfem.branch(case, "d", 22, 26, ESTIMATED), (math.pi / 6) ** 2
    truth = 2.25 * (1 + square) / (square * (2.6 / 1.5 - 1 - square))
    assert kinds(summary) == ["branch"]
    assert abs(values(summary)[0] - truth) < summary["points"][0]["error"] < 1e-3
    assert "pattern" in dict(summary_rows(summary))["Branch point"]


@pytest.mark.parallel
def test_an_epidemic_keeps_the_number_of_hosts():
    species = {
        "S": {"rates": {"diffusion": 0.7}, "initial": {"u": 39}},
        "I": {"rates": {"diffusion": 0.2}, "initial": {"u": 1}},
    }
    transfer = [{"from": "S", "to": "I", "rate": "b*I"}, {"from": "I", "to": "S", "rate": 0.6}]
    summary = popfem.branch(two_species(species, parameters={"b": 1}, transfer=transfer), "b", 0.01, 0.03)
    assert values(summary) == pytest.approx([0.6 / 40], rel=1e-6)
    assert [(one["stable"], one["total_to"]) for one in summary["branches"][:2]] == [(True, pytest.approx(120))] * 2


@pytest.mark.parallel
def test_the_radius_of_a_disc_is_followed():
    case = dispersal(disc(4, size=1.5), LOGISTIC, parameters={"r": 0.7}, boundary=LETHAL)
    summary = popfem.branch(case, "mesh.radius", 5, 3.5)
    assert values(summary) == pytest.approx([jn_zeros(0, 1)[0] * math.sqrt(2 / 0.7)], rel=2e-3)
    fine = popfem.run(case, {"mesh.radius": 5, "mesh.size": 0.5}).summary["total"]
    assert summary["branches"][0]["total_from"] == pytest.approx(fine, rel=5e-3)


def test_the_width_of_a_reserve_is_followed():
    rates = {"diffusion": 2, "growth": 0.5, "capacity": 7, "mortality": 1.3}
    case = dispersal(interval(10, 30), rates, parameters={"w": 2}, habitat={"safe": {"where": "x < w", "mortality": 0}})
    outside = math.sqrt(0.4)
    truth = brentq(lambda w: 0.5 * math.tan(0.5 * w) - outside * math.tanh(outside * (10 - w)), 1, 3)
    assert values(popfem.branch(case, "w", 1, 3)) == pytest.approx([truth], rel=1e-4)


def test_cannibals_start_to_cycle_where_the_characteristic_equation_says():
    settings = {"parameters.f": 1, "rates.fertility": "where(a > 4, f, 0)"}
    summary = popfem.branch(EXAMPLES["cannibal"], "f", 0.8, 15, settings)

    def adult_life(rate):
        return np.exp(-0.4 - 4 * rate) * (1 - np.exp(-8 * (0.6 + rate))) / (0.6 + rate)

    def characteristic(unknowns):
        fertility, s = unknowns[0], 1j * unknowns[1]
        left = adult_life(s) / adult_life(0) * (1 - np.log(fertility * adult_life(0)) * np.expm1(s) / s) - 1
        return left.real, left.imag

    (start, hopf), (fertility, frequency) = summary["points"], fsolve(characteristic, [10, 0.7], xtol=1e-12)
    assert kinds(summary) == ["branch", "hopf"]
    assert abs(start["value"] - 1 / adult_life(0)) < start["error"] < 1e-4
    assert abs(hopf["value"] - fertility) < hopf["error"] < 1e-2
    assert abs(hopf["frequency"] - frequency) < hopf["frequency_error"] < 1e-3


def test_an_allee_effect_with_ages_folds():
    rates = {"mortality": 0.3, "fertility": "f * (1 + P/50) * exp(-P/200)"}
    case = {"model": "age", "age": {"max": 6, "cells": 8}, "parameters": {"f": 1}, "rates": rates}
    summary, life = popfem.branch(case, "f", 0.1, 0.5), (1 - math.exp(-1.8)) / 0.3
    assert kinds(summary) == ["branch", "fold"]
    assert values(summary) == pytest.approx([1 / life, math.exp(0.75) / 4 / life], rel=1e-5)
    assert summary["points"][1]["total"] == pytest.approx(150, rel=1e-5)


@pytest.mark.parallel
def test_ages_in_space_persist_from_a_threshold():
    rates = {"diffusion": 0.4, "mortality": "0.3 + 0.02*P", "fertility": "f"}
    case = {"model": "age-dispersal", "age": {"max": 2, "cells": 4}, "mesh": interval(3, 4), "boundary": LETHAL}
    loss = 0.3 + 0.4 * math.pi**2 / 9
    case |= {"parameters": {"f": 1}, "rates": rates, "output": {"error": False}}
    summary = popfem.branch(case, "f", 0.9, 1.0)
    assert values(summary) == pytest.approx([loss / (1 - math.exp(-2 * loss))], rel=1e-3)
    assert [one["stable"] for one in summary["branches"]] == [True, True, False]


def test_an_end_of_zero_that_is_not_allowed_is_moved():
    summary = popfem.branch(strip(), "rates.capacity", 0, 7)
    assert summary["range"] == [0.007, 7]
    assert warned(summary, "short of 0")
    assert summary["branches"][0]["total_to"] == pytest.approx(1000 * summary["branches"][0]["total_from"])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("key", "settings", "words"),
    [
        ("rr", {}, "no such parameter"),
        ("mesh.cells", {}, "no part of the steady equations"),
        ("rates.grwth", {}, "growth"),
        ("r", {"time.end": 1, "initial.u": 1, "rates.mortality": "sin(t)^2"}, "rates.mortality: changes with time"),
        ("r", {"rates.mortality": "where(x < r, 1, 0)"}, "habitat of its own"),
        ("point_source.1.at", {"point_source": [{"at": 1, "rate": 2}]}, "popfem threshold"),
    ],
)
def test_what_cannot_be_followed_is_refused(key, settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.branch(strip(), key, 1, 2, settings)
