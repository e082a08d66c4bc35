"""Equilibria of the models with ages, and their stability."""

import numpy as np
import pytest
from scipy import optimize, special

import popfem
from popfem.solvers.delays import Characteristic
from support import LETHAL, interval, is_honest, warned


def steady(last_age, rates, **tables):
    return {"model": "age", "age": {"max": last_age}, "rates": rates, **tables}


@pytest.mark.parametrize("scale", [1, 1e-9, 1e11])
def test_beverton_and_holt_in_any_units(scale):
    rates = {"mortality": "where(a < 0.1, 50, 0.6)", "recruits": "900*stock / (1 + stock/K)"}
    case = steady(12, rates, totals={"stock": "where(a > 2, 1.5, 0)"}, parameters={"K": 40 * scale})
    summary = popfem.run(case).summary
    per_recruit = 1.5 * np.exp(-5 + 0.06) * (np.exp(-1.2) - np.exp(-7.2)) / 0.6
    assert summary["totals"]["stock"] == pytest.approx(40 * scale * (900 * per_recruit - 1), rel=1e-7)
    assert summary["net_reproduction"] == pytest.approx(900 * per_recruit, rel=1e-10)
    assert (summary["stable"], summary["persists"], summary["warnings"]) == (True, True, [])
    assert abs(summary["balance"]["net"]) < 1e-6 * summary["balance"]["births"]


def blowflies(delay):
    """Nicholson's A' = b A(t − τ) exp(−A(t − τ)/K) − μ A, for adults in an open class."""
    rates = {"mortality": f"where(a < {delay}, 0, 0.5)", "recruits": "10 * adults * exp(-adults/70)"}
    case = steady(delay, rates, totals={"adults": f"a >= {delay}"})
    feedback = 0.5 * (1 - np.log(20))
    root = optimize.newton(lambda s: s + 0.5 - feedback * np.exp(-s * delay), 2j / delay)
    return case | {"age": {"max": delay, "open": True}}, root


@pytest.mark.parallel(delay=4)
@pytest.mark.parametrize("delay", [2, 4])
def test_a_long_delay_makes_cycles(delay):
    case, root = blowflies(delay)
    summary = popfem.run(case).summary
    assert summary["totals"]["adults"] == pytest.approx(70 * np.log(20), rel=1e-8)
    assert summary["disturbance_rate"] == pytest.approx(root.real, abs=1e-6)
    assert summary["cycle_period"] == pytest.approx(2 * np.pi / root.imag, rel=1e-5)
    assert summary["stable"] == (delay == 2) == (root.real < 0)
    assert warned(summary, f"cycles, with a period of about {2 * np.pi / root.imag:.4g}") == (delay == 4)


@pytest.mark.parametrize("delay", [2, 4])
def test_many_age_cells_have_the_same_root_from_the_characteristic_equation(delay):
    case, root = blowflies(delay)
    summary = popfem.run(case, {"age.cells": 500, "output.error": False}).summary
    assert summary["disturbance_rate"] + 2j * np.pi / summary["cycle_period"] == pytest.approx(root, rel=1e-6)


def test_a_brief_infection_in_a_long_life_swings_as_its_differential_equations_do():
    """Nothing depends on the age, so s² + (λ + μ) s + λ (γ + μ) = 0, where λ is the force of infection."""
    deaths, recovery, force = 0.02, 26, 0.002 * 7000 / 26.02 - 0.02
    species = {"S": {"rates": {"recruits": 7000}, "initial": {"u": 300}}}
    species["I"] = {"rates": {"mortality": deaths + recovery}, "initial": {"u": 5}}
    transfers = [{"from": "S", "to": "I", "rate": "0.002*sick"}]
    case = steady(
        30, {"mortality": deaths}, species=species, transfer=transfers, totals={"sick": {"weight": 1, "of": "I"}}
    )
    summary = popfem.run(case, {"age.open": True}).summary
    root = np.roots([1, force + deaths, force * (recovery + deaths)])[0]
    assert abs(summary["disturbance_rate"] - root.real) < 3 * summary["disturbance_rate_error"] < 0.03 * -root.real
    assert summary["cycle_period"] == pytest.approx(2 * np.pi / abs(root.imag), rel=2e-3)


@pytest.mark.parametrize("feedback", [-9, -1.2, -0.05, 0.3, 40])
def test_the_rightmost_root_with_a_delay_is_lamberts(feedback):
    """s + 0.7 = feedback · exp(−1.5 s)."""
    kernel = np.r_[np.zeros(300), feedback][:, None, None]
    found = Characteristic(kernel, 1.5 / 300, lambda s, sums: (s + 0.7)[:, None, None] - sums).rightmost_root()
    root = special.lambertw(1.5 * feedback * np.exp(1.05)) / 1.5 - 0.7
    assert found == pytest.approx(complex(root.real, abs(root.imag)), abs=1e-8)


def test_a_population_that_cannot_replace_itself_settles_at_nothing():
    summary = popfem.run(steady(5, {"mortality": "0.9 + P/7", "fertility": 0.6})).summary
    assert (summary["total"], summary["stable"], summary["persists"]) == (0, True, False)


def test_an_allee_effect_has_two_stable_states():
    """With an open class and no ages in the rates, P' = (3 P/(40 + P) − 0.5 − 0.01 P) P, with roots 10 and 200."""
    case = steady(2, {"mortality": "0.5 + 0.01*P", "fertility": "3*P / (40 + P)"}) | {"age": {"max": 2, "open": True}}
    summary = popfem.run(case).summary
    assert (summary["total"], summary["stable"], summary["persists"]) == (pytest.approx(200, rel=1e-5), True, False)
    assert summary["disturbance_rate"] == pytest.approx(200 * (120 / 240**2 - 0.01), rel=1e-4)
    assert popfem.run(case, {"initial.u": 4}).summary["total"] == 0
    assert popfem.run(case, {"initial.u": 6}).summary["total"] == pytest.approx(200, rel=1e-5)


def test_migrants_sustain_a_sink():
    case = steady(4, {"mortality": 0.7, "fertility": 0.4, "source": "3 * (a < 1)", "recruits": 2})
    summary = popfem.run(case, {"age.open": True}).summary
    assert (summary["total"], summary["disturbance_rate"]) == pytest.approx((5 / 0.3, -0.3), rel=1e-6)


@pytest.mark.parametrize("rates", [{"fertility": 2, "recruits": 1}, {"fertility": "1 + 1/(1 + P)"}])
def test_endless_growth_is_an_error(rates):
    with pytest.raises(popfem.SolverError, match="grows without bound"):
        popfem.run(steady(5, {"mortality": 0.3, **rates}))


def with_space(case, mesh, diffusion, **tables):
    return case | {"model": "age-dispersal", "mesh": mesh, "rates": case["rates"] | {"diffusion": diffusion}, **tables}


@pytest.mark.parallel
def test_a_closed_habitat_cycles_as_one_place_does():
    case, root = blowflies(4)
    summary = popfem.run(with_space(case, interval(3, 3), 0.8), {"age.cells": 10, "output.error": False}).summary
    assert summary["totals"]["adults"] == pytest.approx(3 * 70 * np.log(20), rel=1e-8)
    assert summary["disturbance_rate"] == pytest.approx(root.real, abs=1e-4)
    assert summary["cycle_period"] == pytest.approx(2 * np.pi / root.imag, rel=1e-3)
    assert not summary["stable"]


@pytest.mark.parallel
def test_an_equilibrium_with_lethal_edges_is_that_of_the_logistic_equation():
    """With an open class and no ages in the rates, the local total obeys 0 = D P'' + (β − μ − c P) P."""
    case = steady(1, {"mortality": "0.6 + 0.02*P", "fertility": 2.1}) | {"age": {"max": 1, "open": True, "cells": 6}}
    summary = popfem.run(with_space(case, interval(4, 12), 0.7, boundary=LETHAL)).summary
    plain = {"diffusion": 0.7, "growth": 1.5, "capacity": 75}
    known = popfem.run({"model": "dispersal", "mesh": interval(4, 200), "rates": plain, "boundary": LETHAL}).summary
    assert summary["total"] == pytest.approx(known["total"], rel=1e-3)
    assert is_honest(summary, known["total"])
    assert summary["growth_rate"] == pytest.approx(1.5 - 0.7 * np.pi**2 / 16, rel=1e-4)
    assert summary["balance"]["edges"]["rest"] == pytest.approx(known["balance"]["edges"]["rest"], rel=2e-3)
    assert summary["stable"]
