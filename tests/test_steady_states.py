"""The stable, non-negative state is found with no starting guess, or the reason is given."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import popfem
from support import LETHAL, disc, dispersal, interval, solve, warned

J0_SQUARED = special.jn_zeros(0, 1)[0] ** 2
METHODS = ["newton", "picard", "descent-newton"]


def shooting(gain, length, bracket, radial=False):
    """Centre value and total of u'' (+ u'/r) + gain(u) = 0 with u'(0) = 0 and u(length) = 0."""

    def reach(centre):
        def slopes(r, state):
            u, du, _ = state
            return du, -gain(u) - (du / r if radial else 0), u * (2 * np.pi * r if radial else 2)

        return integrate.solve_ivp(slopes, (1e-9, length), (centre, 0, 0), rtol=1e-11, atol=1e-12).y[:, -1]

    centre = optimize.brentq(lambda c: reach(c)[0], *bracket)
    return centre, reach(centre)[2]


@pytest.mark.parallel(growth=12)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("growth", [12, 40])
def test_verhulst_on_a_disc_agrees_with_shooting(method, growth):
    centre, total = shooting(lambda u: growth / 2 * u * (1 - u / 30), 1, (0.5, 29.9), radial=True)
    rates = {"diffusion": 2, "growth": growth, "capacity": 30}
    summary = solve(disc(size=0.1), rates, boundary=LETHAL, method={"nonlinear": method}, initial={"u": 1e-3})
    assert summary["route"].startswith(method)
    assert (summary["max"], summary["total"]) == pytest.approx((centre, total), rel=4e-4)
    assert summary["growth_rate"] == pytest.approx(growth - 2 * J0_SQUARED, abs=1e-4)
    assert summary["persists"]
    assert summary["warnings"] == []


@pytest.mark.parallel
def test_a_patch_below_the_critical_size_is_empty():
    summary = solve(disc(), {"diffusion": 2, "growth": 11, "capacity": 30}, boundary=LETHAL)
    assert (summary["total"], summary["persists"]) == (0, False)
    assert summary["growth_rate"] == pytest.approx(11 - 2 * J0_SQUARED, abs=2e-4)


@pytest.mark.parametrize(("length", "time", "density"), [(1e6, 1e7, 1e-10), (1e-6, 1e-5, 1e14)])
@pytest.mark.parametrize("crowding", ["capacity", "mortality"])
def test_units_do_not_matter(length, time, density, crowding):
    def in_units(length, time, density):
        limit = {"capacity": 30 * density, "mortality": f"{40 / time / (30 * density)} * u"}[crowding]
        rates = {"diffusion": 2 * length**2 / time, "growth": 40 / time, crowding: limit}
        summary = solve(disc(length), rates, boundary=LETHAL, output={"probes": [[0.3 * length, 0]]})
        return (
            summary["total"] / density / length**2,
            summary["probes"][0] / density,
            summary["growth_rate"] * time,
        )

    assert in_units(length, time, density) == pytest.approx(in_units(1, 1, 1), rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("length", [3, 3000])
def test_growth_rate_in_a_river(length):
    """σ = λ − V²/4D − Dπ²/L². In the long river the mode spans 325 orders of magnitude."""
    rates = {"diffusion": 3, "drift": 1.5, "growth": 0.15, "capacity": 1}
    summary = solve(interval(length, 3000), rates, boundary=LETHAL)
    assert summary["growth_rate"] == pytest.approx(0.15 - 1.5**2 / 12 - 3 * np.pi**2 / length**2, abs=2e-6)
    assert summary["warnings"] == []


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("length", "cells", "speed"), [(6e4, [300, 8], 0), (900, [3600, 1], 12)], ids=["strip", "river"]
)
def test_growth_rate_far_below_the_local_growth_among_crowded_eigenvalues(length, cells, speed):
    """The next eigenvalue is under a thousandth as far from σ as the local growth is."""
    rates = {"diffusion": 7, "drift": [speed, 0], "growth": 0.3, "capacity": 30}
    edges = {side: {"u": 0} for side in (("left", "right") if speed else ("rest",))}
    mesh = {"shape": "rectangle", "x": [0, length], "y": [0, 10], "cells": cells, "cell": "quadrilateral"}
    summary = solve(mesh, rates, boundary=edges)
    loss = speed**2 / 28 + 7 * np.pi**2 * (1 / length**2 + (0 if speed else 1 / 10**2))
    assert summary["growth_rate"] == pytest.approx(0.3 - loss, rel=1e-4)
    assert summary["warnings"] == []


def test_growth_rate_of_a_refuge_in_hostile_ground():
    """Inside, cos(kx); outside, cosh(κ(L − x)); the two meet with equal flux."""

    def mismatch(rate):
        k, kappa = np.sqrt((3 - rate) / 0.5), np.sqrt((2 + rate) / 0.2)
        return 0.5 * k * np.tan(k * 0.7) - 0.2 * kappa * np.tanh(kappa * 3.3)

    refuge = {"where": "x < 0.7", "growth": 3, "diffusion": 0.5}
    summary = solve(interval(4, 100), {"diffusion": 0.2, "growth": -2, "capacity": 5}, habitat={"refuge": refuge})
    assert summary["growth_rate"] == pytest.approx(optimize.brentq(mismatch, 0.6, 2.9), rel=1e-6)
    assert 0 < summary["min"] < 0.01 < 3 < summary["max"] < 5  # not the unstable u = K


def test_growth_rate_is_given_for_a_fed_population_on_request_only():
    case = dispersal(interval(2), boundary=LETHAL)
    assert "growth_rate" not in popfem.run(case).summary
    asked = popfem.run(case, {"output.growth_rate": True}).summary
    assert asked["growth_rate"] == pytest.approx(-3 - 2 * np.pi**2 / 4, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(("start", "end"), [(None, 50), (9, 0), (11, 50)])
def test_an_allee_effect_has_two_stable_states(start, end):
    rates = {"diffusion": 2, "growth": "(u - 10) * (50 - u) / 100"}
    summary = solve(interval(), rates, initial=start and {"u": start})
    assert summary["total"] == pytest.approx(end, abs=1e-8)
    assert not summary["persists"]
    assert warned(summary, "Extinction is stable too") == (end > 0)


@pytest.mark.parametrize("method", METHODS)
def test_diffusion_that_grows_with_density(method):
    """With D = 2 + 3u², w = 2u + u³ solves −w'' = 80."""
    summary = solve(
        interval(2),
        {"diffusion": "2 + 3*u^2", "source": 80},
        boundary=LETHAL,
        method={"nonlinear": method, "degree": 4},
    )
    assert 2 * summary["max"] + summary["max"] ** 3 == pytest.approx(40, rel=1e-4)
    assert summary["route"].startswith(method)


def test_of_two_solutions_the_stable_one_is_chosen():
    centre, total = shooting(lambda u: 3 * np.exp(u), 0.5, (0.1, 1.1))
    summary = solve(interval(), {"diffusion": 2, "source": "6*exp(u)"}, boundary=LETHAL)
    assert (summary["max"], summary["total"]) == pytest.approx((centre, total), rel=1e-6)


def test_a_harvest_leaves_the_upper_state():
    summary = solve(interval(), {"diffusion": 2, "growth": 2, "capacity": 10, "source": -4.2})
    assert summary["total"] == pytest.approx(7, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("rates", "boundary", "reason"),
    [
        ({"growth": 2, "capacity": 10, "source": -5.5}, {}, "below zero"),
        ({"source": "20*exp(u)"}, LETHAL, "without bound"),
        ({"growth": 25, "source": 1}, LETHAL, "growth rate 5.26"),
    ],
    ids=["overharvest", "blow-up", "exponential"],
)
def test_no_stable_state_is_an_error_with_the_reason(rates, boundary, reason):
    with pytest.raises(popfem.SolverError, match=reason):
        solve(interval(), {"diffusion": 2, **rates}, boundary=boundary)


def test_exponential_growth_is_not_passed_off_as_extinction():
    summary = solve(interval(), {"diffusion": 2, "growth": 25}, boundary=LETHAL)
    assert summary["persists"]
    assert warned(summary, "never settles")


def test_unbounded_growth_per_head_is_flagged():
    summary = solve(interval(), {"diffusion": 2, "growth": "3 * log(7/u)"})
    assert summary["total"] == pytest.approx(7, rel=1e-10)
    assert warned(summary, "only the sign")


@pytest.mark.parametrize("excess", [1e-9, 1e-8, 1e-4])
def test_a_patch_barely_above_its_critical_size(excess):
    """To first order in the excess ε of the width L over π √(D/r), the total is 3 K L ε / 2."""
    width = np.pi * np.sqrt(3 / 0.4) * (1 + excess)
    summary = solve(interval(width, 128), {"diffusion": 3, "growth": 0.4, "capacity": 5}, boundary=LETHAL)
    assert summary["total"] == pytest.approx(7.5 * width * excess, rel=1e-3, abs=1e-6)
    assert warned(summary, "on the threshold") == (excess < 1e-4)


@pytest.mark.parametrize(("start", "end"), [(19.9, 0), (20.1, 100)])
def test_a_start_beside_an_allee_threshold_ends_on_its_own_side(start, end):
    summary = solve(interval(50, 8), {"diffusion": 2, "growth": "u/20 - 1", "capacity": 100}, initial={"u": start})
    assert summary["max"] == pytest.approx(end)


@pytest.mark.parallel
def test_a_start_that_a_harvest_wipes_out_is_a_warning():
    """The harvest balances growth at 50 ± √500."""
    rates = {"diffusion": 2, "growth": 0.5, "capacity": 100, "source": -10}
    for start, lost in ((27, True), (28, False)):
        summary = solve(interval(1, 4), rates, initial={"u": start})
        assert summary["max"] == pytest.approx(50 + np.sqrt(500))
        assert warned(summary, "does not get here from [initial]") == lost
