"""Ages alone along the characteristics: fast deaths, broods, rows past the last age, totals and recruits."""

import numpy as np
import pytest
from scipy import integrate, optimize

import popfem
from popfem.analyses.fitting.estimate import open_misfit
from popfem.cases.samples import read_samples
from popfem.problems.lowering import lower
from support import ESTIMATED, aged, interrupt, is_honest, warned, with_samples, write

ALONG = "along the characteristics"


def assert_closes(summary):
    balance = summary["balance"]
    assert abs(balance["net"]) < 1e-11 * max(map(abs, balance.values()))


@pytest.mark.parametrize("mortality", [3, 40, 250])
@pytest.mark.parametrize("end", [1, 0.83])
def test_survival_is_exact_however_fast_the_deaths(mortality, end):
    summary = popfem.run(aged(5, 10, {"mortality": mortality}, "3 * (a < 2) * (1 + a)", end)).summary
    assert summary["total"] == pytest.approx(12 * np.exp(-mortality * end), rel=1e-9)
    assert summary["min"] >= 0
    assert_closes(summary)


@pytest.mark.parametrize("cells", [8, 10, 13], ids=["on a node", "inside a cell", "awkward"])
def test_hatchlings_that_die_a_hundred_times_faster(cells):
    """A constant inflow fills the ages with its survival, wherever the nodes are."""
    rates = {"mortality": "where(a < 0.25, 32, 0.3)", "recruits": 7e4}
    summary = popfem.run(aged(2, cells, rates, None, 1.5, output={"probes": [0.1, 1]})).summary
    assert summary["total"] == pytest.approx(7e4 * (-np.expm1(-8) / 32 - np.exp(-8) * np.expm1(-0.375) / 0.3), rel=1e-6)
    assert summary["probes"] == pytest.approx(7e4 * np.exp([-3.2, -8.225]), rel=3e-4)
    assert summary["min"] > -1e-9
    assert_closes(summary)


def test_a_stable_population_with_fast_early_deaths_stays_stable():
    rate = 0.21
    survival = "exp(-where(a < 0.5, 24*a, 12 + 0.4*(a - 0.5)))"
    offspring = integrate.quad(lambda a: np.exp(-11.8 - (0.4 + rate) * a), 1, 4)[0]
    rates = {"mortality": "where(a < 0.5, 24, 0.4)", "fertility": f"where(a > 1, {1 / offspring}, 0)"}
    case = aged(4, 8, rates, None, 5.3, exact={"u": f"3 * {survival} * exp({rate} * (t - a))"})
    summary = popfem.converge(case, levels=3).summary
    assert summary["birth_rate"] == pytest.approx(3 * np.exp(rate * 5.3), rel=1e-6)
    assert summary["orders"][-1] > 2.8
    assert summary["errors"][-1] < 1e-5


def test_deaths_that_turn_fast_through_the_crowd():
    """With no births and nobody near the last age, P' = −0.2 P − 0.5 P²."""
    case = {"model": "age", "age": {"max": 10}, "rates": {"mortality": "0.2 + 0.5*P"}, "time": {"end": 3}}
    summary = popfem.run(case | {"initial": {"u": "40 * (a < 2)"}}).summary
    expected = 0.2 / ((0.2 / 80 + 0.5) * np.exp(0.6) - 0.5)
    assert ALONG in summary["route"]
    assert summary["total"] == pytest.approx(expected, rel=1e-3)
    assert is_honest(summary, expected)


@pytest.mark.parametrize(("degree", "cells", "largest_error"), [(1, 10, 1e-2), (2, 5, 1e-3), (4, 3, 2e-5)])
def test_order_with_a_weighted_total_and_recruits(degree, cells, largest_error):
    """u = 3 + cos(πa)·sin(2t) on ages to 2, where ∫ a u da = 6 and ∫ u da = 6."""
    rates = {"mortality": "0.4 + a*t + 0.05*mass", "fertility": "3/(P + 6)", "recruits": "mass/4 + sin(2*t)"}
    case = aged(2, cells, rates, None, 1.93, totals={"mass": "a"}, method={"degree": degree})
    case |= {"exact": {"u": "3 + cos(pi*a) * sin(2*t)", "manufacture": True}}
    summary = popfem.converge(case, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(degree + 1, abs=0.25)
    assert summary["errors"][-1] < largest_error
    assert summary["totals"]["mass"] == pytest.approx(6, abs=largest_error)
    assert_closes(summary)


def broods(folder, rows, **keys):
    return {"file": write(folder / "b.csv", "age,b\n" + rows), "value": "b", "kind": "brood", **keys}


@pytest.mark.parallel(cells=7)
@pytest.mark.parametrize("cells", [6, 7], ids=["on nodes", "inside cells"])
def test_broods_keep_a_stable_population_stable(folder, cells):
    rate = optimize.brentq(lambda r: 2 * np.exp(-(0.5 + r)) + 3 * np.exp(-3 * (0.5 + r)) - 1, -1, 2, xtol=1e-14)
    rates = {"mortality": 0.5, "fertility": broods(folder, "0,0\n1,2\n2,0\n3,3")}
    case = aged(3, cells, rates, None, 4.2, exact={"u": f"2 * exp({rate}*(t - a) - 0.5*a)"})
    summary = popfem.converge(case, levels=3).summary
    assert summary["growth_rate"] == pytest.approx(rate, rel=1e-12)
    assert summary["net_reproduction"] == pytest.approx(2 * np.exp(-0.5) + 3 * np.exp(-1.5), rel=1e-12)
    assert summary["orders"][-1] > 2.7
    assert summary["birth_rate"] == pytest.approx(2 * np.exp(4.2 * rate), rel=1e-4)
    assert_closes(summary)


def test_broods_follow_the_leslie_matrix(folder):
    """Yearly classes that are flat within each year stay so when nobody dies."""
    case = aged(3, 3, {"fertility": broods(folder, "1,1\n2,4\n3,2")}, "where(a < 1, 5, 1)", 6)
    expected = np.linalg.matrix_power([[1, 4, 2], [1, 0, 0], [0, 1, 0]], 6) @ [5, 1, 1]
    assert popfem.run(case).at([0.5, 1.5, 2.5]) == pytest.approx(expected, rel=1e-9)
    assert warned(popfem.check(case, {"age.max": 2}), "broods past age.max")


TABLE = "age,mx,people,migrants\n0-1,0.1,20,0\n2-3,0.2,30,0\n4-5,0.6,10,4\n6+,1.5,0,0"


def test_an_open_class_uses_the_rows_past_the_last_age(folder):
    """Cutting the ages short changes what is called the open class, and nothing else."""
    path = write(folder / "t.csv", TABLE)
    rates = {"mortality": {"file": path, "value": "mx"}, "source": {"file": path, "value": "migrants"}}
    case = aged(8, 32, rates | {"fertility": "0.3 * min(a, 2)"}, {"file": path, "value": "people"}, 5)
    whole, cut = (popfem.run(case, {"age": {"max": last, "cells": 8 * last, "open": True}}) for last in (8, 2))
    years = -np.expm1(-0.2) / 0.1 - np.exp(-0.2) * np.expm1(-0.4) / 0.2 - np.exp(-0.6) * np.expm1(-1.2) / 0.6
    assert cut.summary["life_expectancy"] == pytest.approx(years + np.exp(-1.8) / 1.5, rel=1e-12)
    for key in ("total", "birth_rate", "growth_rate"):
        assert cut.summary[key] == pytest.approx(whole.summary[key], rel=1e-5)
    young = integrate.quad(lambda age: whole.at([age])[0], 0, 2, points=[1])[0]
    assert cut.summary["open_class"] == pytest.approx(whole.summary["total"] - young, rel=1e-5)
    assert cut.summary["balance"]["source"] == pytest.approx(4 * 2 * 5, rel=1e-12)
    assert cut.summary["warnings"] == []
    assert_closes(cut.summary)


def test_a_formula_that_ends_past_the_last_age_feeds_the_open_class():
    case = aged(2, 8, {"mortality": 0.3, "source": "where(1 < a < 3.5, 4, 0)"}, None, 3)
    summary = popfem.run(case, {"age.open": True}).summary
    assert summary["total"] == pytest.approx(-10 / 0.3 * np.expm1(-0.9), rel=1e-6)


def test_mortality_alone_gives_life_expectancy_and_the_stationary_population():
    result = popfem.run({"model": "age", "age": {"max": 9}, "rates": {"mortality": 0.4}})
    assert result.summary["life_expectancy"] == pytest.approx(-np.expm1(-3.6) / 0.4, rel=1e-12)
    assert result.at([2]) == pytest.approx(np.exp(-0.8) / result.summary["life_expectancy"], rel=1e-5)
    assert (result.summary["growth_rate"], result.summary["warnings"]) == (None, [])


def test_the_ages_of_samples_take_one_unit(folder):
    columns = {"age": ["1 year", "6 months", "0-2 months"], "value": [1, 2, 3]}
    case = popfem.load(with_samples(folder, aged(2, 4, {"mortality": "m"}, 1, 1), columns, {"m": [0.1, 1]}))
    assert read_samples(case.fit, 0, True, (0, 1)).ages == pytest.approx(np.array([[1, 1], [0.5, 0.5], [0, 0.25]]))


CANNIBAL = aged(
    3, 12, {"mortality": "m + where(a < 0.5, c*adults, 0)", "fertility": "where(a > 1, 6, 0)", "recruits": "sqrt(c)"},
    "4 * exp(-m*a)", 2.6, totals={"adults": "a > 1"}, parameters={"m": 0.4, "c": 0.3},
)  # fmt: skip


def test_derivatives_for_fits_are_exact(folder):
    columns = {"t": [0.6, 1.7, 2.6, 2.6], "age": ["0.3", "0.5-1.5", "1-3", "2.2"], "value": [1, 2, 3, 4]}
    case = popfem.load(with_samples(folder, CANNIBAL, columns, {"m": [0.1, 2], "c": [0.01, 2]}))
    with open_misfit(lower(case)) as misfit:
        predictor, here, scales = misfit.predictor, {"m": 0.4, "c": 0.3}, {"m": 0.4, "c": 0.3}
        found = predictor(here, scales)
        for row, name in enumerate(here, start=1):
            low, high = (predictor(here | {name: here[name] + step}, scales)[0] for step in (-1e-5, 1e-5))
            assert found[row] == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "case",
    [CANNIBAL, aged(3, 12, {"mortality": "0.3 + P/50", "fertility": 1.1}, "3 - a", 2.6)],
    ids=["cohorts", "strip"],
)
def test_a_checkpoint_resumes(folder, case):
    case = popfem.load(case, {"output.checkpoint_seconds": 0, "time.save": [0.4, 2], "age.open": True})
    interrupt(case, folder / "c", 0.5)
    assert (folder / "c" / "checkpoint.json").exists()
    resumed, straight = popfem.run(case, checkpoint=folder / "c", resume=True), popfem.run(case)
    assert resumed.summary["warnings"] == []
    assert resumed.summary["iterations"] < straight.summary["iterations"]
    for name in ("series", "profiles"):
        for heading, column in straight.tables[name].items():
            assert resumed.tables[name][heading] == pytest.approx(column, rel=1e-11)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"totals.m": "a"}, "totals.m: this name already has a meaning"),
        ({"totals.mass": "P"}, "totals.mass.weight: cannot depend on P"),
        ({"totals.adults": "1 - a"}, "totals.adults.weight: .* cannot be negative"),
        ({"rates.recruits": "a"}, "rates.recruits: cannot depend on a"),
        ({"rates.recruits": "5 - adults"}, "rates.recruits: .* cannot be negative"),
        ({"initial.u": "adults"}, "initial.u: cannot depend on adults"),
    ],
)
def test_mistakes(settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.run(CANNIBAL, settings)


def test_cells_that_miss_a_jump_know_their_error():
    rates = {"mortality": "where(a < 0.23, 30, 0.2)", "fertility": "where(a > 2.9, 400, 0)"}
    case = aged(10, 1000, rates, "where(a > 2.9, 5, 0)", 14)
    assert is_honest(popfem.run(case, {"age.cells": 27, **ESTIMATED}).summary, popfem.run(case).summary["total"])
