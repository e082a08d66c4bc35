"""The chances of lasting and of dying out, against branching processes in closed form and simulated."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import popfem
from support import ESTIMATED, dispersal, interval, rectangle, solve, warned

CHANCES = {"establishment": True, "probes": [1]}


def kendall(births, deaths, time):
    """The chance that one line is gone by then."""
    growth = math.exp((births - deaths) * time)
    return deaths * (growth - 1) / (births * growth - deaths)


@pytest.mark.parallel
def test_a_uniform_habitat_with_a_preference(folder):
    rates = {"diffusion": 2, "growth": 1.5, "mortality": 0.6, "capacity": 1e4, "preference": "1 + x"}
    result = popfem.run(dispersal(rectangle(size=0.5), rates, output=CHANCES | {"probes": [[1, 0.5]]}), ESTIMATED)
    assert result.summary["establishment"] == pytest.approx([0.6], rel=1e-6)
    assert result.summary["establishment_errors"][0] < 1e-4
    result.save(folder)
    assert (folder / "establishment.png").exists()


def test_a_start_a_release_and_a_later_one():
    tables = {"initial": {"u": "0.1*x"}, "release": [{"at": 1, "count": 2}], "time": {"end": 6}}
    tables["event"] = [{"times": 4, "release": {"at": 3, "count": 1}}]
    summary = solve(interval(4, 8), {"diffusion": 2, "growth": 1.1, "mortality": 0.9}, output=CHANCES, **tables)
    assert summary["chance_extinct"] == pytest.approx(kendall(1.1, 0.9, 6) ** 2.8 * kendall(1.1, 0.9, 2), rel=1e-4)
    assert summary["establishment"] == pytest.approx([1 - kendall(1.1, 0.9, 6)], rel=1e-4)


def test_those_whom_an_event_adds_must_die_out_too():
    tables = {"initial": {"u": 0.3}, "time": {"end": 6}, "event": [{"times": 4, "add": "0.1*x"}]}
    summary = solve(interval(4, 8), {"diffusion": 2, "growth": 1.1, "mortality": 0.9}, output=CHANCES, **tables)
    assert summary["chance_extinct"] == pytest.approx(
        kendall(1.1, 0.9, 6) ** 1.2 * kendall(1.1, 0.9, 2) ** 0.8, rel=1e-4
    )


def test_the_cull_that_gives_a_chosen_chance():
    case = dispersal(interval(4, 4), {"diffusion": 2, "mortality": 0.3}, initial={"u": 2.5}, time={"end": 2})
    case |= {
        "parameters": {"kept": 0.5},
        "event": [{"times": 1, "multiply": "kept"}],
        "output": {"establishment": True},
    }
    found = popfem.threshold(case, "kept", 0.001, 0.9, target={"chance_extinct": 0.9})["threshold"]["value"]
    assert found == pytest.approx((1 - 0.9**0.1) * math.exp(0.6), rel=1e-3)


def test_an_annual_with_poisson_s_seeds():
    event = [{"every": 1, "first": 0.5, "set": "2.4*u/(1 + u/1000)"}]
    summary = solve(
        interval(4, 4), {"diffusion": 2, "mortality": 0.2}, event=event, seasons={"period": 1}, output=CHANCES
    )
    half = math.exp(-0.1)
    chance = brentq(lambda p: half * -math.expm1(-2.4 * half * p) - p, 0.01, 1)
    assert summary["establishment"] == pytest.approx([chance], rel=1e-4)


def test_two_stages():
    """The young grow up with the chance 0.7/1.1. An adult's line is gone with the chance 0.5 / (2 · that)."""
    species = {
        "young": {"rates": {"source": "2*adult", "mortality": 0.4}},
        "adult": {"rates": {"mortality": "0.5 + u/1000"}},
    }
    transfer = [{"from": "young", "to": "adult", "rate": 0.7}]
    summary = solve(interval(4, 4), {"diffusion": 2}, species=species, transfer=transfer, output=CHANCES)
    adult = 1 - 0.5 * 1.1 / 1.4
    found = [own["establishment"][0] for own in summary["species"].values()]
    assert found == pytest.approx([adult * 0.7 / 1.1, adult], rel=1e-6)


def simulated(start, lines):
    """The share of lines that last until t = 3. Individuals hop between cells of 0.1, in short steps of time."""
    random, step = np.random.default_rng(0), 0.002
    line, cell = np.arange(lines), np.full(lines, round(10 * start - 0.5))
    for index in range(1500):
        luck, hop = random.random(len(cell)), np.where(random.random(len(cell)) < 0.5, 1, -1)
        crossing = cell + (hop + 1) // 2 == 30
        # Half a cell of diffusion lies on each side of the road, whose rule holds for the densities at it.
        cell = cell + hop * (luck < 2 * step * np.where(crossing, 1 / (1 / 4 + 1 / 30), 30))
        cell, luck = np.clip(cell, 0, 59), random.random(len(cell))
        leaping = luck < 0.5 * step
        cell[leaping] = np.floor(cell[leaping] + random.random(leaping.sum()) + random.laplace(0, 15, leaping.sum()))
        alive = (cell >= 0) & (cell < 60) & (random.random(len(cell)) > step * np.where(cell < 30, 0.3, 1.2))
        alive &= (index != 749) | (cell >= 20) | (random.random(len(cell)) < 0.4)
        copies = alive * (1 + (random.random(len(cell)) < step * (0.9 + 0.5 * math.sin(2 * step * index))))
        line, cell = np.repeat(line, copies), np.repeat(cell, copies)
    return len(np.unique(line)) / lines


@pytest.mark.parallel
def test_jumps_a_road_a_cull_and_a_season_against_individuals():
    rates = {"diffusion": 0.3, "growth": "0.9 + 0.5*sin(2*t)", "mortality": "where(x < 3, 0.3, 1.2)"}
    tables = {
        "barrier": {"road": {"at": 3, "permeability": 0.4}},
        "jump": [{"rate": 0.5, "kernel": "exp(-distance/1.5)"}],
    }
    tables |= {"zone": {"west": {"where": "x < 2"}}, "event": [{"times": 1.5, "in": "west", "multiply": 0.4}]}
    tables |= {"release": [{"at": 3.55, "count": 3}], "time": {"end": 3}, "output": CHANCES | {"probes": [1.55]}}
    summary = solve(interval(6, 60), rates, **tables)
    assert summary["establishment"][0] == pytest.approx(simulated(1.55, 20_000), abs=0.01)
    assert summary["chance_extinct"] ** (1 / 3) == pytest.approx(1 - simulated(3.55, 20_000), abs=0.01)


@pytest.mark.parametrize(
    ("rates", "tables", "words"),
    [
        ({"growth": "0.3 + u/50", "capacity": 500}, {}, "do better in company"),
        ({"growth": 1, "capacity": 3}, {}, "holds the population at about 9.6"),
        ({"growth": 1, "capacity": 1}, {"initial": {"u": 1}, "time": {"end": 2}}, "leaves out crowding"),
        ({"source": 0.1}, {"time": {"end": 2}}, "leaves out those who arrive"),
    ],
)
def test_doubtful_assumptions_are_told(rates, tables, words):
    assert warned(solve(interval(4, 4), {"diffusion": 2, "mortality": 0.2, **rates}, output=CHANCES, **tables), words)
