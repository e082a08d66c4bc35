"""Kernels in jumps, events and nearby densities, against Fourier transforms and known speeds."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.special import erf, j0

import popfem
from support import ESTIMATED, dispersal, interval, is_honest, rectangle, solve, with_samples

LINE = {"shape": "interval", "x": [-60, 60]}
GAUSSIAN = "exp(-distance^2/8)"  # with σ = 2


def test_the_order_of_a_spread():
    case = dispersal(LINE | {"cells": 60}, {"diffusion": 0}, initial={"u": "7*exp(-x^2/18)"}, time={"end": 1})
    case |= {"event": [{"times": 0.5, "spread": GAUSSIAN}]}
    case["exact"] = {"u": "7 * 3/sqrt(13) * exp(-x^2/26)"}
    summary = popfem.converge(case, {"method.degree": 3}, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(4, abs=0.3), summary["errors"]
    assert summary["errors"][-1] < 1e-5
    assert summary["total"] == pytest.approx(21 * math.sqrt(2 * math.pi), rel=1e-12)


@pytest.mark.parallel
def test_diffusion_and_jumps_in_the_plane():
    def density(r):
        def transform(k):
            return math.exp(-4.5 * k**2 + 2 * (-0.5 * k**2 + 0.4 * ((1 + 4 * k**2) ** -1.5 - 1)))

        return 9 * quad(lambda k: k * j0(k * r) * transform(k), 0, 4)[0]

    case = dispersal({"shape": "disc", "radius": 30}, {"diffusion": 0.5}, initial={"u": "exp(-(x^2 + y^2)/18)"})
    case |= {"jump": [{"rate": 0.4, "kernel": "exp(-distance/2)"}], "time": {"end": 2}}
    summary = popfem.run(case, ESTIMATED | {"output.probes": [[0, 0], [6, 8]], "output.growth_rate": False}).summary
    assert summary["probes"] == pytest.approx([density(0), density(10)], rel=1e-3)
    assert summary["balance"]["net"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("kernel", "staying"),
    [
        (GAUSSIAN, erf(5 / 8**0.5) - (8 / math.pi) ** 0.5 * -math.expm1(-25 / 8) / 5),
        ("1/(1 + distance^2)", (2 * math.atan(5) - math.log(26) / 5) / math.pi),
        ("distance < 30", 5 / 60),
    ],
)
def test_those_who_land_outside_are_lost(kernel, staying):
    case = dispersal({"shape": "interval", "x": [0, 5]}, {"diffusion": 0}, initial={"u": 3}, time={"end": 1})
    summary = popfem.run(case | {"event": [{"times": 1, "spread": kernel}]}, ESTIMATED).summary
    assert summary["total"] == pytest.approx(15 * staying, rel=1e-3)
    assert is_honest(summary, 15 * staying, 1e-7)


@pytest.mark.parallel
def test_landing_places_take_everyone_across_a_wall():
    jump = [{"rate": "0.7*(x < 1)", "kernel": "exp(-distance)", "to": "x > 1.5"}]
    tables = {"barrier": {"wall": {"line": [[1, -1], [1, 2]], "permeability": 0}}, "zone": {"far": {"where": "x > 1"}}}
    summary = solve(rectangle(size=0.25), {"diffusion": 2}, jump=jump, initial={"u": 3}, time={"end": 2}, **tables)
    assert summary["total"] == pytest.approx(6, rel=1e-10)
    assert summary["zones"]["far"]["total"] == pytest.approx(6 - 3 * math.exp(-1.4), rel=1e-4)


def test_nobody_jumps_who_has_nowhere_to_land():
    jump = [{"rate": 0.7, "kernel": GAUSSIAN, "to": "x > 50"}]
    summary = solve(
        LINE | {"cells": 60}, {"diffusion": 0}, jump=jump, initial={"u": 3}, time={"end": 2}, output={"probes": [0]}
    )
    assert (summary["total"], summary["probes"][0]) == pytest.approx((360, 3), rel=1e-7)


def front_speed(species, events, generations, length):
    """Bramson's lag of 3/(2st) is left in it."""
    case = dispersal({"shape": "interval", "x": [0, length], "cells": length // 2}, {"diffusion": 0}, event=events)
    case |= {"species": species, "time": {"end": generations}, "method": {"degree": 4}}
    summary = popfem.run(case, {"output.threshold": 0.1, "output.probes": [length - 1]}).summary
    assert summary["probes"][0] == 0  # rounding has founded no colony
    return summary["front_speed"]


def test_the_speed_of_an_annual():
    events = [{"every": 1, "set": "4*u/(1 + 3*u)", "spread": GAUSSIAN}]
    slope = math.sqrt(2 * math.log(4)) / 2
    found = front_speed({"plant": {"initial": {"u": "x < 6"}}}, events, 50, 500)
    assert found + 1.5 / (slope * 49) == pytest.approx(2 * math.sqrt(2 * math.log(4)), rel=3e-3)


def test_the_speed_of_two_stages_is_neubert_and_caswell_s():
    def speed(s):
        return math.log(np.linalg.eigvals([[0.1, 5 * math.exp(2 * s**2)], [0.4, 0.5]]).real.max()) / s

    young = {"every": 1, "set": {"seed": "5*adult/(1 + adult)", "adult": "0.5*adult + 0.4*young", "young": "0.1*young"}}
    sown = {"every": 1, "move": {"from": "seed", "to": "young", "share": 1}}
    species = {"seed": {}, "young": {}, "adult": {"initial": {"u": "x < 6"}}}
    found = front_speed(
        species,
        [young | {"species": list(species)}, {"every": 1, "species": "seed", "spread": GAUSSIAN}, sown],
        60,
        400,
    )
    least = minimize_scalar(speed, bounds=(0.1, 3))
    assert found + 1.5 / (least.x * 59) == pytest.approx(least.fun, rel=5e-3)


@pytest.mark.parametrize("diffusion", [0.01, 0.02])
def test_patterns_under_nonlocal_competition_follow_their_dispersion_relation(diffusion):
    """A wave of number k grows at −D k² − r sin(k)/k, far from the edges. It sets in at D = 0.0119 r."""
    k, rates = 4.1, {"diffusion": diffusion, "growth": "1.3*(1 - near/5)"}
    case = dispersal(
        {"shape": "interval", "x": [-25, 25], "cells": 200}, rates, nearby={"near": {"kernel": "distance < 1"}}
    )
    case |= {"initial": {"u": f"5 + 0.001*cos({k}*x)"}, "time": {"end": 3, "tolerance": 1e-8}, "method": {"degree": 4}}
    crest, trough = popfem.run(case, {"output.probes": [0, math.pi / k]}).summary["probes"]
    assert math.log((crest - trough) / 0.002) / 3 == pytest.approx(-diffusion * k**2 - 1.3 * math.sin(k) / k, abs=1e-3)


def laplace_share(length):
    """The greatest eigenvalue of the kernel exp(−|x|)/2 on an interval."""
    return 1 / (1 + brentq(lambda w: w * math.tan(w * length / 2) - 1, 1e-9, math.pi / length - 1e-9) ** 2)


@pytest.mark.parallel
def test_the_growth_rate_and_the_steady_state_of_jumpers():
    case = dispersal({"shape": "interval", "x": [0, 4]}, {"diffusion": 0, "growth": 0.6, "capacity": 9})
    summary = popfem.run(case | {"jump": [{"rate": 1.5, "kernel": "exp(-distance)"}]}, ESTIMATED).summary
    assert summary["growth_rate"] == pytest.approx(0.6 - 1.5 * (1 - laplace_share(4)), rel=1e-3)
    x = (np.arange(800) + 0.5) / 200
    kernel, u = np.exp(-np.abs(x - x[:, None])) / 400, np.full(800, 9.0)
    for _ in range(600):
        u += 0.4 * (0.6 * u * (1 - u / 9) + 1.5 * (kernel @ u - u))
    assert summary["total"] == pytest.approx(4 * u.mean(), rel=1e-3)
    assert summary["balance"]["jumps"] == pytest.approx(-summary["balance"]["growth"], rel=1e-7)


def test_the_smallest_patch_of_an_annual_is_kot_and_schaffer_s():
    case = dispersal(interval(3, 12), {"diffusion": 0}, seasons={"period": 1})
    summary = popfem.run(case | {"event": [{"every": 1, "set": "3*u/(1 + u)", "spread": "exp(-distance)"}]}).summary
    assert summary["growth_rate"] == pytest.approx(math.log(3 * laplace_share(3)), rel=1e-3)


@pytest.mark.parametrize("way", ["jump", "event"])
def test_a_kernel_s_width_is_fitted(folder, way):
    x = np.array([0.0, 2, 4, 6, 8] * 2)
    shares = [math.exp(-0.8) * 0.8**n / math.factorial(n) for n in range(12)] if way == "jump" else [0, 1]
    u = sum(share * 3 / math.sqrt(9 + 4 * n) * np.exp(-(x**2) / (18 + 8 * n)) for n, share in enumerate(shares))
    case = dispersal(LINE | {"cells": 80}, {"diffusion": 0}, initial={"u": "exp(-x^2/18)"}, time={"end": 1})
    kernel = "exp(-distance^2/(2*s^2))"
    case[way] = [{"rate": 0.8, "kernel": kernel} if way == "jump" else {"times": 0.5, "spread": kernel}]
    columns = {"x": x, "t": 1 + 0 * x, "value": u * np.repeat([0.9999, 1.0001], 5)}
    fitted = popfem.fit(with_samples(folder, case, columns, {"s": [0.7, 9]}), {"method.degree": 4}, profiles=False)
    assert fitted.summary["fit"]["s"]["value"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parallel
def test_ages_that_make_no_difference():
    tables = {
        "mesh": interval(8, 16),
        "initial": {"u": "1 + x"},
        "time": {"end": 2},
        "output": {"error": False, "probes": [7]},
    }
    tables |= {"jump": [{"rate": 0.6, "kernel": GAUSSIAN}], "event": [{"times": 0.8, "spread": "exp(-distance)"}]}
    tables["nearby"], rates = {"near": {"kernel": "exp(-distance^2)"}}, {"diffusion": 0.4, "mortality": "0.1*near"}
    plain = popfem.run({"model": "dispersal", "rates": rates | {"growth": 0.5}, **tables}).summary
    aged = {"model": "age-dispersal", "age": {"max": 1, "open": True, "cells": 10}, "rates": rates | {"fertility": 0.5}}
    summary = popfem.run(aged | tables).summary
    assert (summary["total"], *summary["probes"]) == pytest.approx((plain["total"], *plain["probes"]), rel=1e-3)
    assert summary["balance"]["jumps"] == pytest.approx(plain["balance"]["jumps"], rel=2e-3)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"jump": [{"rate": 1, "kernel": "1 - distance"}]}, "jump.1.kernel: is negative at a distance of 1"),
        (
            {"jump": [{"rate": 1, "kernel": "1/(1 + distance^2)"}]},
            "jump.1.kernel: has no finite integral over the plane",
        ),
        ({"jump": [{"rate": 1, "kernel": 0}]}, "jump.1.kernel: is 0 at every distance"),
        ({"jump": [{"rate": 1, "kernel": "exp(-x)"}]}, "jump.1.kernel: cannot depend on x.*distance"),
        ({"jump": [{"rate": -1, "kernel": GAUSSIAN}]}, "jump.1.rate: is -1, and cannot be negative"),
        ({"jump": [{"rate": 1, "kernel": GAUSSIAN, "to": "x > 9"}]}, "jump.1.to: is 0 everywhere"),
        ({"nearby": {"u": {"kernel": GAUSSIAN}}}, "nearby.u: "),
        ({"nearby": {"n": {"kernel": GAUSSIAN, "of": "fox"}}}, "nearby.n.of: there is no species 'fox'"),
    ],
)
def test_bad_input(tables, words):
    with pytest.raises(popfem.InputError, match=words):
        solve(rectangle(size=0.5), **tables)
