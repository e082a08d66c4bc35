"""Several species, stages or sexes with ages."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

import popfem
from support import interrupt, interval, is_honest

SEXES = {
    "model": "age",
    "age": {"max": 6},
    "rates": {"mortality": 0.3},
    "species": {
        "female": {"rates": {"fertility": "where(a > 1, 1.8, 0)"}, "offspring": {"female": 0.4, "male": 0.6}},
        "male": {"rates": {"mortality": 0.7}},
    },
}


def assert_closes(summary):
    for one in (summary, *summary["species"].values()):
        assert abs(one["balance"]["net"]) < 1e-11 * max(map(abs, one["balance"].values()))


def test_two_sexes_have_a_stable_distribution():
    rate = optimize.brentq(lambda r: 0.72 * (np.exp(-(0.3 + r)) - np.exp(-6 * (0.3 + r))) / (0.3 + r) - 1, 0, 1)
    summary = popfem.run(SEXES).summary
    numbers = [share * -np.expm1(-6 * (loss + rate)) / (loss + rate) for share, loss in ((0.4, 0.3), (0.6, 0.7))]
    assert summary["growth_rate"] == pytest.approx(rate, rel=1e-6)
    assert [one["total"] for one in summary["species"].values()] == pytest.approx(numbers / np.sum(numbers), rel=1e-6)
    assert summary["species"]["male"]["life_expectancy"] == pytest.approx(-np.expm1(-4.2) / 0.7, rel=1e-12)


def test_births_that_depend_on_the_sex_ratio():
    """With no ages in the rates, F = 0.4 B/(r + 0.3) and M = 0.6 B/(r + 0.7), where B = 4 F M/(F + M)."""
    totals = {"F": {"weight": 1, "of": "female"}, "M": {"weight": 1, "of": "male"}}
    settings = {"totals": totals, "age.open": True, "initial.u": 1, "time.end": 1}
    for births in ({"fertility": "4*M / (F + M)"}, {"recruits": "4*F*M / (F + M)"}):
        summary = popfem.run(SEXES, settings | {"species.female.rates": births, "age.cells": 30}).summary
        assert summary["growth_rate"] == pytest.approx((4 - 0.3 / 0.4 - 0.7 / 0.6) / (1 / 0.4 + 1 / 0.6), rel=1e-4)


def test_stages_with_fast_transfers_follow_the_matrix_exponential():
    transfers = [{"from": "egg", "to": "grub", "rate": 30, "yield": 0.8}, {"from": "grub", "to": "egg", "rate": 0.4}]
    species = {
        "egg": {"initial": {"u": "5 * (a < 1)"}, "rates": {"mortality": 2}},
        "grub": {"rates": {"mortality": 0.1}},
    }
    case = {
        "model": "age",
        "age": {"max": 4, "cells": 8},
        "species": species,
        "transfer": transfers,
        "time": {"end": 2},
    }
    summary = popfem.run(case).summary
    expected = linalg.expm(2 * np.array([[-32, 0.4], [24, -0.5]])) @ [5, 0]
    assert [one["total"] for one in summary["species"].values()] == pytest.approx(expected, rel=1e-11)
    egg, grub = (one["balance"] for one in summary["species"].values())
    assert grub["transfer_in"] == pytest.approx(-0.8 * egg["transfer_out"], rel=1e-11)
    assert_closes(summary)


EPIDEMIC = {
    "model": "age",
    "age": {"max": 3, "open": True},
    "parameters": {"c": 0.02},
    "totals": {"sick": {"weight": 1, "of": "infected"}},
    "rates": {"mortality": 0.5},
    "species": {"healthy": {"rates": {"recruits": 100}}, "infected": {"rates": {"mortality": 1.5}}},
    "transfer": [{"from": "healthy", "to": "infected", "rate": "c * sick"}],
}
OUTBREAK = {"species.healthy.initial.u": 60, "species.infected.initial.u": "0.2 * (a < 1)", "time.end": 4.1}


@pytest.mark.parallel
def test_an_infection_follows_its_differential_equations(folder):
    result = popfem.run(EPIDEMIC, OUTBREAK | {"age.cells": 24, "output.probes": [0.5]})
    change = lambda _, n: [100 - 0.5 * n[0] - 0.02 * n[0] * n[1], (0.02 * n[0] - 1.5) * n[1]]  # noqa: E731
    expected = integrate.solve_ivp(change, (0, 4.1), [180, 0.2], rtol=1e-12, atol=1e-12).y[:, -1]
    for one, number in zip(result.summary["species"].values(), expected, strict=True):
        assert one["total"] == pytest.approx(number, rel=1e-3)
        assert is_honest(one, number)
    assert result.summary["totals"]["sick"] == pytest.approx(result.tables["series"]["infected"][-1], rel=1e-12)
    assert_closes(result.summary)
    saved = popfem.open_result(result.save(folder))
    assert saved.at([0.5], "infected") == pytest.approx(result.summary["species"]["infected"]["probes"], rel=1e-12)
    assert {"pyramid.png", "surface.png", "fields/surface-infected.vtk"} <= {
        str(one.relative_to(folder)) for one in folder.rglob("*")
    }


@pytest.mark.parametrize(("contact", "numbers", "rate"), [(0.02, [75, 125 / 3], -2 / 3), (0.006, [200, 0], -0.3)])
def test_an_infection_is_endemic_only_if_it_can_invade(contact, numbers, rate):
    summary = popfem.run(EPIDEMIC, {"parameters.c": contact, "age.cells": 20, "output.error": False}).summary
    assert [one["total"] for one in summary["species"].values()] == pytest.approx(numbers, rel=1e-5, abs=1e-9)
    assert summary["stable"]
    assert summary["disturbance_rate"] == pytest.approx(max(rate, -2 / 3), rel=1e-3)


def test_order_of_two_species_with_transfers():
    species = {
        "one": {"exact": {"u": "3 + cos(pi*a) * sin(2*t)", "manufacture": True}, "rates": {"recruits": "3 + sin(2*t)"}},
        "two": {"exact": {"u": "2 + a*exp(-t)", "manufacture": True}, "rates": {"recruits": 2, "mortality": "a*t"}},
    }
    transfers = [{"from": "one", "to": "two", "rate": "0.3*a + P/20", "yield": 0.7}]
    case = {
        "model": "age",
        "age": {"max": 2, "cells": 5},
        "species": species,
        "transfer": transfers,
        "time": {"end": 1.3},
    }
    summary = popfem.converge(case, {"output.error": False}, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(3, abs=0.2)
    assert summary["errors"][-1] < 1e-3
    assert_closes(summary)


def test_a_checkpoint_resumes(folder):
    case = popfem.load(EPIDEMIC, OUTBREAK | {"age.cells": 9, "output": {"error": False, "checkpoint_seconds": 0}})
    interrupt(case, folder / "c")
    resumed, straight = popfem.run(case, checkpoint=folder / "c", resume=True), popfem.run(case)
    assert resumed.summary["iterations"] < straight.summary["iterations"]
    assert resumed.tables["series"]["infected"] == pytest.approx(straight.tables["series"]["infected"], rel=1e-11)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"totals.sick.of": "infectd"}, "totals.sick.of: there is no species 'infectd'"),
        ({"species.healthy.offspring": {"ill": 1}}, "offspring.ill: there is no species"),
        ({"species.healthy.offspring": {"infected": -1}}, "must be a share"),
        ({"rates.mortality": "infected"}, "a species is no variable"),
        ({"species.infected.rates.mortality": "1 - a"}, "species.infected.rates.mortality: .* cannot be negative"),
        ({"parameters.c": -1, **OUTBREAK}, "transfer.1.rate: .* cannot be negative"),
        ({"species.sick": {}}, "already has a meaning"),
        ({"model": "age-dispersal", "mesh": interval()}, "species.healthy.rates.diffusion: is missing"),
    ],
)
def test_mistakes(settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.run(EPIDEMIC, settings)
