"""Events, against the maps and recursions that they amount to."""

import datetime
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import popfem
from support import ESTIMATED, LETHAL, dispersal, interrupt, interval, is_honest, rectangle, solve, with_samples


def logistic(u, time, rate=0.9, capacity=50):
    return capacity / (1 + (capacity / u - 1) * math.exp(-rate * time))


LOGISTIC = {"diffusion": 1.5, "growth": 0.9, "capacity": 50}
CULLED = dispersal(interval(2, 4), LOGISTIC, initial={"u": 20}, time={"end": 3}, event=[{"every": 1, "multiply": 0.6}])


@pytest.mark.parallel
def test_the_series_has_a_row_before_and_after_each():
    result, u, rows = popfem.run(CULLED, ESTIMATED), 20, []
    for _ in range(3):
        rows += [before := logistic(u, 1), u := 0.6 * before]
    series, summary = result.tables["series"], result.summary
    assert series["total"][np.isin(series["t"], [1, 2, 3])] == pytest.approx(2 * np.array(rows), rel=1e-4)
    assert is_honest(summary, 2 * u, 1e-7)
    assert summary["balance"]["events"] == pytest.approx(-0.8 * sum(rows[::2]), rel=1e-4)
    assert summary["balance"]["net"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("theta", "order", "largest"), [(None, 2, 2e-5), (1, 1, 2e-3)])
def test_fixed_steps_keep_their_order(theta, order, largest):
    exact = 2 * logistic(0.6 * logistic(20, 0.37), 0.63)
    time = {"end": 1} | ({"theta": theta} if theta else {})
    case = CULLED | {"event": [{"times": 0.37, "multiply": 0.6}]}
    errors = [abs(popfem.run(case | {"time": time | {"step": h}}).summary["total"] / exact - 1) for h in (0.02, 0.01)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)
    assert errors[1] < largest


@pytest.mark.parallel
def test_those_of_one_time_keep_their_order_and_their_numbers():
    events = [
        {"times": 0, "add": {"S": 3}},
        {"times": [0.5], "in": "west", "move": {"from": "S", "to": "R", "share": "0.2*S/3"}},
        {"times": datetime.date(2026, 4, 2), "species": "R", "release": {"at": [1.3, 0.4], "count": 7}},
        {"times": 1, "multiply": {"R": 2}},
    ]
    zone = {"west": {"polygon": [[0, 0], [0.7, 0], [0.7, 1], [0, 1]]}}
    tables = {"species": {"S": {}, "R": {}}, "clock": {"start": "2026-04-01", "unit": "day"}, "time": {"end": 1.5}}
    summary = solve(rectangle(size=0.3), {"diffusion": 0.5}, event=events, zone=zone, **tables)
    assert [own["total"] for own in summary["species"].values()] == pytest.approx([6 - 0.42, 2 * 7.42], rel=1e-7)
    assert summary["species"]["R"]["balance"]["events"] == pytest.approx(2 * 7.42)


def test_a_later_release_spreads_as_a_gaussian():
    event = [{"times": 2, "release": {"at": 6.1, "count": 30}}]
    case = dispersal(interval(12), {"diffusion": 0.4, "mortality": 0.1}, event=event, time={"end": 3})
    summary = popfem.run(case, ESTIMATED | {"output.probes": [7]}).summary
    assert summary["probes"][0] == pytest.approx(30 * math.exp(-0.1 - 0.81 / 1.6) / math.sqrt(1.6 * math.pi), rel=1e-3)
    assert summary["warnings"] == []


def test_a_lone_species_that_stays_put_is_cleared_from_one_place():
    tables = {"zone": {"west": {"where": "x < 0.7"}}, "event": [{"times": 1, "in": "west", "set": 0}]}
    summary = popfem.run(CULLED | tables, ESTIMATED | {"rates.diffusion": 0}).summary
    assert summary["total"] == pytest.approx(1.3 * logistic(20, 3), rel=1e-4)


@pytest.mark.parallel
def test_an_event_at_the_end_leaves_a_sharp_edge():
    tables = {"habitat": {"west": {"where": "x < 0.7"}}, "event": [{"times": 3, "in": "west", "multiply": 0.2}]}
    tables |= {"zone": {"east": {"where": "x > 0.7"}}, "figures": {"squares": "u^2"}, "mesh": rectangle(size=0.5)}
    result, u = popfem.run(CULLED | tables, ESTIMATED), logistic(20, 3)
    summary = result.summary
    found = [summary["habitats"]["west"]["total"], summary["zones"]["east"]["total"], summary["min"], summary["max"]]
    assert found == pytest.approx([0.14 * u, 1.3 * u, 0.2 * u, u], rel=1e-4)
    assert summary["figures"]["squares"] == pytest.approx((0.028 + 1.3) * u**2, rel=1e-4)
    assert result.at([[0.69, 0.5], [0.71, 0.5]]) == pytest.approx([0.2 * u, u], rel=1e-4)
    assert summary["warnings"] == []


@pytest.mark.parallel
def test_the_cycle_of_a_yearly_harvest():
    summary = popfem.run(CULLED | {"time": None, "seasons": {"period": 1}}, ESTIMATED).summary
    assert summary["growth_rate"] == pytest.approx(0.9 + math.log(0.6), rel=1e-5)
    assert summary["total"] == pytest.approx(2 * brentq(lambda u: 0.6 * logistic(u, 1) - u, 1, 50), rel=1e-4)


def test_the_share_to_cull_for_extinction():
    case = CULLED | {"time": None, "seasons": {"period": 1}, "parameters": {"kept": 0.6}, "boundary": LETHAL}
    case |= {"event": [{"every": 0.5, "first": 0.2, "multiply": "kept"}], "mesh": interval(8, 16)}
    found = popfem.threshold(case, "kept", 0.3, 0.99)["threshold"]["value"]
    assert found == pytest.approx(math.exp((1.5 * math.pi**2 / 64 - 0.9) / 2), rel=1e-3)


def test_a_share_is_fitted(folder):
    times = [0.5, 1.5, 2.5]
    values = [logistic(20, 0.5), logistic(0.7 * logistic(20, 1), 0.5)]
    values.append(logistic(0.7 * logistic(values[1], 0.5), 0.5))
    case = CULLED | {"parameters": {"kept": 0.4}, "event": [{"every": 1, "multiply": "kept"}]}
    columns = {"x": [1.0] * 6, "t": times * 2, "value": np.outer([0.999, 1.001], values).ravel()}
    fitted = popfem.fit(with_samples(folder, case, columns, {"kept": [0.1, 1]}), profiles=False).summary["fit"]
    assert fitted["kept"]["value"] == pytest.approx(0.7, rel=1e-3)


def aged(space, **tables):
    case = {"model": "age", "age": {"max": 3.5, "cells": 7}, "rates": {"mortality": 0.4}, "initial": {"u": 10}} | tables
    more = {"model": "age-dispersal", "mesh": interval(1, 3), "rates": case["rates"] | {"diffusion": 2}}
    return case | more if space else case


BOTH = pytest.mark.parametrize("space", [False, True], ids=["alone", "in space"])
PULSE = [{"every": 1, "births": "where(a > 0.8, 1.2, 0)"}]


@BOTH
def test_a_cull_by_age_between_two_steps(space):
    event = [{"times": 0.37, "multiply": "where(a > 1, exp(-a), 1)"}]
    summary = popfem.run(aged(space, event=event, time={"end": 1.2}, age={"max": 3.5})).summary
    alive = quad(lambda a: math.exp(-a) if a > 1 else 1, 0.37, 3.5 - 0.83, points=[1])[0]
    assert summary["total"] == pytest.approx(10 * math.exp(-0.48) * alive, rel=1e-3)
    assert is_honest(summary, 10 * math.exp(-0.48) * alive, 1e-6)
    assert summary["balance"]["net"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parallel(space=True)
@BOTH
def test_a_birth_pulse_is_a_leslie_matrix(space):
    born, survival = [], math.exp(-0.4)
    for year in range(1, 6):
        first = 10 * max(3.5 - year, 0) * survival**year
        born.append(1.2 * (first + sum(one * survival**age for age, one in enumerate(born[:-4:-1], start=1))))
    summary = popfem.run(aged(space, event=PULSE, time={"end": 5}, seasons={"period": 1})).summary
    assert summary["total"] == pytest.approx(sum(one * survival**age for age, one in enumerate(born[:-5:-1])), rel=1e-4)
    rate = brentq(lambda r: sum(1.2 * math.exp(-(0.4 + r) * age) for age in (1, 2, 3)) - 1, -1, 2)
    assert summary["growth_rate"] == pytest.approx(rate, rel=1e-4)


@BOTH
def test_the_cycle_of_crowded_pulses(space):
    case = aged(space, event=[{"every": 1, "births": "3/(1 + P/20)"}], seasons={"period": 1})
    adults = sum(math.exp(-0.4 * age) for age in (1, 2, 3))
    born = 20 * (3 * adults - 1) / adults
    assert popfem.run(case).summary["total"] == pytest.approx(born * (1 + adults), rel=1e-3)


@pytest.mark.parallel(name="dispersal")
@pytest.mark.parametrize("name", ["dispersal", "ages", "ages in space"])
def test_resuming_repeats_no_event(folder, name):
    case = CULLED if name == "dispersal" else aged("space" in name, event=PULSE, time={"end": 5})
    case = case | {"removal": {"shot": {"rate": 0.1}}, "output": {"error": False, "checkpoint_seconds": 0}}
    interrupt(case, folder := folder / "checkpoint", 0.45)
    whole, resumed = popfem.run(case), popfem.run(case, checkpoint=folder, resume=True)
    assert resumed.summary["warnings"] == whole.summary["warnings"]
    for heading, column in whole.tables["series"].items():
        assert resumed.tables["series"][heading] == pytest.approx(column, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"times": datetime.date(2026, 4, 2), "add": 1}, "event.1.times: 2026-04-02 is a date.*Add clock"),
        ({"times": [1, 4], "add": 1}, "event.1.times: t = 4 is outside the run"),
        ({"every": 7, "add": 1}, "event.1.first: it never happens"),
        ({"every": 1e-9, "add": 1}, "event.1.every: makes it happen over"),
        ({"times": 1, "move": {"from": "S", "to": "R", "share": 60}}, "event.1.move.share: is 60, and must be a share"),
        ({"times": 1, "move": {"from": "S", "to": "R", "share": "x"}}, "event.1.move.share: .*must be a share"),
        ({"times": 1, "move": {"from": "S", "to": "V", "share": 1}}, "event.1.move.to: there is no species 'V'"),
        ({"times": 1}, "event.1: does nothing"),
        ({"add": 1}, "event.1: say when"),
        ({"times": 1, "in": "wood", "add": 1}, "event.1.in: there is no habitat or zone 'wood'"),
        ({"times": 1, "births": 2}, "event.1.births: needs ages"),
        ({"times": 1, "release": {"at": 9, "count": 1}}, "event.1.release.1.*outside"),
        ({"times": 1, "set": "log(S - 100)"}, "event.*not finite"),
    ],
)
def test_bad_input(event, words):
    species = {"S": {"initial": {"u": 3}}, "R": {}}
    with pytest.raises(popfem.InputError, match=words):
        solve(interval(2, 4), {"diffusion": 1}, species=species, event=[event], time={"end": 3})
