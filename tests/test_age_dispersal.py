"""Ages and space together."""

import numpy as np
import pytest
from scipy import integrate, optimize

import popfem
from popfem.analyses.fitting.estimate import open_misfit
from popfem.examples import EXAMPLES
from popfem.problems.lowering import lower
from popfem.runtime.progress import watched_by
from support import LETHAL, aged, interrupt, interval, rectangle, warned, with_samples, write


def spatial(mesh, last_age, cells, rates, initial, end, **tables):
    return {**aged(last_age, cells, rates, initial, end, **tables), "model": "age-dispersal", "mesh": mesh}


def assert_closes(summary):
    balance = summary["balance"]
    assert abs(balance["net"]) < 1e-10 * max(abs(flow) for name, flow in balance.items() if name != "edges")


def assert_third_order(case, largest_error):
    summary = popfem.converge(case, {"output.growth_rate": False}, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(3, abs=0.25), summary["errors"]
    assert summary["errors"][-1] < largest_error
    assert_closes(summary)


def test_order_with_rates_that_do_not_separate():
    """u = (2 + cos(πa + x))·(1 + t), with its source derived by hand. Its integral over ages to 2 is 4 (1 + t)."""
    u, s, c = "(2 + cos(pi*a + x)) * (1 + t)", "sin(pi*a + x) * (1 + t)", "cos(pi*a + x) * (1 + t)"
    diffusion, mortality = "(0.3 + 0.2*a*x)", "(0.5 + a*x*t)"
    source = f"2 + cos(pi*a + x) - pi*{s} + 0.2*a*{s} + {diffusion}*{c} - 0.4*a*{s} + {mortality}*{u}"
    rates = {
        "diffusion": diffusion,
        "drift": "0.4*a",
        "mortality": mortality,
        "fertility": "(2 + cos(x))/4",
        "source": source,
    }
    boundary = {"left": {"u": u}, "right": {"influx": f"-{diffusion}*{s} - 0.4*a*{u}"}}
    assert_third_order(spatial(interval(2, 6), 2, 10, rates, None, 1.2, boundary=boundary, exact={"u": u}), 5e-4)


@pytest.mark.parallel
def test_order_with_crowding_and_mortality_that_blows_up_in_two_dimensions():
    u = "(2 - a) * (2 + cos(pi*x/2) * cos(pi*y) * sin(a*t + 1)) / (1 + t)"
    # ∫ (2 − a) sin(at + 1) da has a closed form, so that the births are u(0).
    mean = "(2*t*cos(1) + sin(1) - sin(2*t + 1)) / t^2"
    fertility = f"(2 + cos(pi*x/2)*cos(pi*y)*sin(1)) * 2 / (4 + cos(pi*x/2)*cos(pi*y)*{mean})"
    rates = {"diffusion": "0.1 + 0.1*a*y", "mortality": "1/(2 - a) + 0.2*P*(1 + x*a/4)", "fertility": fertility}
    case = spatial(rectangle(cells=[4, 2]), 2, 5, rates, None, 1.3, exact={"u": u, "manufacture": True})
    assert_third_order(popfem.load(case, {"time.start": 0.5}), 2e-3)


@pytest.mark.parametrize("is_open", [False, True])
def test_a_uniform_landscape_follows_the_age_model(folder, is_open):
    table = {"file": write(folder / "t.csv", "age,rate\n0,0.4\n1-2,0.1\n3+,0.5"), "value": "rate"}
    rates = {"mortality": table, "fertility": "where(a > 1, 0.9 / (1 + P/9), 0)"}
    plain = aged(4, 40, rates, "where(a < 2, 3, 0)", 6.53)
    expected = popfem.run(plain, {"age.open": is_open}).summary
    summary = popfem.run(
        {**plain, "model": "age-dispersal", "mesh": interval(2, 2)}, {"rates.diffusion": 3, "age.open": is_open}
    ).summary
    assert (summary["total"], summary["birth_rate"]) == pytest.approx(
        (2 * expected["total"], 2 * expected["birth_rate"]), rel=1e-5
    )
    for key in ("growth_rate", "net_reproduction"):
        assert summary[key] == pytest.approx(expected[key], rel=1e-5)


@pytest.mark.parallel
def test_only_the_young_move():
    """The first mode loses D π²/L² while young, and the old keep their place even at a lethal edge."""
    rates = {"diffusion": "where(a < 1, 0.6, 0)", "mortality": 0.2, "fertility": "where(a > 2, 5, 0)"}
    result = popfem.run(spatial(interval(2, 20), 4, 40, rates, "3 * (1 < a < 2)", 1, boundary=LETHAL))

    def offspring(rate):
        return integrate.quad(lambda a: 5 * np.exp(-0.6 * np.pi**2 / 4 - (0.2 + rate) * a), 2, 4)[0]

    assert result.summary["net_reproduction"] == pytest.approx(offspring(0), rel=1e-4)
    assert result.summary["growth_rate"] == pytest.approx(optimize.brentq(lambda r: offspring(r) - 1, -1, 1), abs=5e-5)
    assert result.summary["factorisations"] == 1  # the one stage that all the young share
    assert_closes(result.summary)
    alone = popfem.run(result.case, {"rates.fertility": 0})
    assert alone.at([0, 1]) == pytest.approx(3 * np.exp(-0.2), rel=1e-11)


def test_a_release_of_one_age_spreads_and_is_conserved():
    release = [{"at": 5, "count": 30, "age": 1}]
    result = popfem.run(
        spatial(interval(10, 50), 4, 40, {"diffusion": 0.4}, None, 1.5, release=release, output={"probes": [6]})
    )
    assert result.summary["total"] == pytest.approx(30, rel=1e-11)
    assert result.summary["probes"] == pytest.approx([30 / np.sqrt(2.4 * np.pi) * np.exp(-1 / 2.4)], rel=1e-3)
    profile = result.tables["profiles"]
    assert profile["age"][profile["probe 1"] != 0] == pytest.approx([2.55])


@pytest.mark.parallel(age=0.3, place=" + 0*x")
@pytest.mark.parametrize("age", [0, 0.3, 2])
@pytest.mark.parametrize("place", ["", " + 0*x"], ids=["uniform", "local"])
def test_the_released_keep_their_exact_age(age, place):
    rates = {"diffusion": 0.4, "mortality": f"where(a < 1, 2, 0.01){place}"}
    release = [{"at": 0.4, "count": 600, "age": age}, {"at": 1.1, "count": 400, "age": age}]
    case = spatial(interval(2, 4), 20, 20, rates, None, 5, release=release, output={"age_bands": [[5, 6]]})
    result, in_first_year = popfem.run(case), max(1 - age, 0)
    survivors = 1000 * np.exp(-2 * in_first_year - 0.01 * (5 - in_first_year))
    assert result.summary["total"] == pytest.approx(survivors, rel=1e-11)
    # Their young cannot breed yet, so all births are theirs.
    fertile = {"rates.mortality": 0, "rates.fertility": f"where(a > 5, 0.7, 0){place}", "time.end": 7}
    summary = popfem.run(case, fertile).summary
    assert (summary["total"], summary["birth_rate"]) == pytest.approx((1000 + 700 * (2 + age), 700), rel=1e-10)


@pytest.mark.parallel(is_open=True)
@pytest.mark.parametrize(("is_open", "left"), [(False, 0), (True, 30 * np.exp(-0.4))])
def test_the_released_reach_the_last_age(is_open, left):
    """A source feeds the cohorts, and must not feed the released as well."""
    case = spatial(interval(2, 4), 4, 8, {"diffusion": 0.4, "mortality": 0.2, "source": 3}, None, 2)
    case = popfem.load(case, {"age.open": is_open, "output.growth_rate": False})
    others = popfem.run(case).tables["series"]["total"]
    released = popfem.run(case, {"release": [{"at": 1, "count": 30, "age": 2.7}]}).tables["series"]["total"] - others
    assert released[[0, 2, 4]] == pytest.approx([30, 30 * np.exp(-0.2), left], abs=1e-10)


def test_a_release_founds_a_population_at_third_order():
    """With constant rates and an open class, the total grows as exp((β − μ) t) whatever the ages."""
    rates = {"diffusion": 0.4, "mortality": 0.7, "fertility": 0.4}
    case = spatial(interval(2, 4), 2, 8, rates, None, 3, release=[{"at": 0.4, "count": 30, "age": 2 / 3}])
    case = popfem.load(case, {"age.open": True, "output.growth_rate": False})
    totals = [popfem.run(case, {"age.cells": n}).summary["total"] for n in (4, 8, 16)]
    errors = np.abs(np.array(totals) / (30 * np.exp(-0.9)) - 1)
    assert np.log2(errors[:-1] / errors[1:]).min() > 2.8
    assert errors[-1] < 1e-6


SMALL = spatial(
    interval(3, 8), 2, 8, {"diffusion": "D * (1 + a)", "mortality": "0.3 + P/20", "fertility": 1.1}, "2 * exp(-x^2)", 2,
    parameters={"D": 0.2}, output={"probes": [0.3, 1.1, 2.5], "growth_rate": False, "checkpoint_seconds": 0},
    release=[{"at": 1, "count": 0.5, "age": 0.1}],
)  # fmt: skip


@pytest.mark.parallel
def test_a_checkpoint_resumes(folder):
    def watcher(_, done):
        if (done or 0) > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watched_by(watcher):
        popfem.run(SMALL, checkpoint=folder / "c")
    resumed = popfem.run(SMALL, checkpoint=folder / "c", resume=True)
    assert resumed.summary["warnings"] == []
    assert resumed.tables["series"]["total"] == pytest.approx(popfem.run(SMALL).tables["series"]["total"], rel=1e-12)


def test_a_fit(folder):
    rows = "".join(
        f"{x},{value}\n" for x, value in zip([0.3, 1.1, 2.5], popfem.run(SMALL).summary["probes"], strict=True)
    )
    fit = {"parameters": {"D": [0.01, 9]}, "samples": {"file": write(folder / "s.csv", "x,value\n" + rows)}}
    assert popfem.fit(SMALL, {"fit": fit, "parameters.D": 0.5}, profiles=False).summary["fit"]["D"][
        "value"
    ] == pytest.approx(0.2, rel=1e-5)


@pytest.mark.parallel
def test_the_small_reserve_fails(folder):
    result = popfem.run(EXAMPLES["reserve"], {"parameters.radius": 5, "time.end": 1, "mesh.size": 6})
    assert result.summary["net_reproduction"] < 1
    assert not result.summary["persists"]
    result.save(folder)
    assert {"density", "births", "bands", "profiles"} < {path.stem for path in folder.glob("*.png")}
    assert (folder / "fields" / "ages-3-to-10.pvd").exists()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rates.growth": 1}, "rates.growth: does not apply with ages"),
        ({"rates.diffusion": "u"}, "cannot depend on u"),
        ({"rates.diffusion": "1.5 - a"}, r"rates.diffusion: .* a = 1\.5"),
        ({"rates.fertility": -1}, "rates.fertility: is -1"),
        ({"time.step": 0.1}, "age.cells"),
    ],
)
def test_mistakes(settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.check(SMALL, settings)


@pytest.mark.parallel
def test_solving_over_the_mesh_or_by_age_gives_the_same(monkeypatch):
    by_age = popfem.run(SMALL).summary["probes"]
    monkeypatch.setattr("popfem.solvers.batches.SHARED_BY_VECTOR", 0)
    monkeypatch.setattr("popfem.solvers.batches._STACKED", 0)
    assert popfem.run(SMALL).summary["probes"] == pytest.approx(by_age, rel=1e-12)


@pytest.mark.parallel
def test_diffusion_that_only_a_crowd_causes():
    """While nobody is born or dies, the total follows Barenblatt's solution for D = 1.5 P."""
    mesh = {"shape": "interval", "x": [-5, 5], "cells": 50}
    case = spatial(
        mesh, 2, 80, {"diffusion": "1.5*P"}, "2 * (a < 0.5) * max(1 - x^2/9, 0)", 1, output={"probes": [0, 2]}
    )
    expected = 2 ** (-1 / 3) * (1 - np.array([0, 4]) / (9 * 2 ** (2 / 3)))
    assert popfem.run(case).summary["probes"] == pytest.approx(expected, rel=2e-3)


def test_a_breeding_season_keeps_the_order():
    rates = {"mortality": 0.1, "fertility": "where(0.5 < t < 1.5, 1.8, 0.2)"}
    ages = {"age": {"max": 2, "cells": 16}, "initial": {"u": "2 - a"}, "time": {"end": 2}}
    known = popfem.run({"model": "age", "rates": rates, "method": {"degree": 5}, **ages}).summary["total"]
    case = {"model": "age-dispersal", "mesh": interval(1, 2), "rates": rates | {"diffusion": 2}, **ages}
    errors = [
        abs(popfem.run(case, {"age.cells": n, "output.growth_rate": False}).summary["total"] / known - 1)
        for n in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) > 2.8
    assert errors[1] < 3e-6
    assert warned(popfem.check(case, {"point_source": [{"at": 0.5, "rate": "t < 0.3"}]}), "may jump at time 0.3")


@pytest.mark.parallel
def test_a_long_river_washes_its_population_out():
    """In the first mode, drift and the edges add V²/4D + D π²/L² to the mortality."""
    rates = {"diffusion": 2, "drift": 2.2, "mortality": 0.2, "fertility": "where(a > 2, 3, 0)"}
    summary = popfem.run(spatial(interval(140, 200), 10, 20, rates, 1, 0.5, boundary=LETHAL)).summary
    loss = 0.2 + 2.2**2 / 8 + 2 * np.pi**2 / 140**2
    assert summary["net_reproduction"] == pytest.approx(3 * (np.exp(-2 * loss) - np.exp(-10 * loss)) / loss, rel=2e-3)
    assert not summary["persists"]


def test_an_endless_source_stops_at_the_last_age():
    case = spatial(interval(2, 2), 10, 40, {"diffusion": 3, "mortality": 0.2, "source": 5}, None, 3)
    summary = popfem.run(case, {"age.open": True}).summary
    assert summary["total"] == pytest.approx(500 * (1 - np.exp(-0.6)), rel=1e-4)
    aged_in = integrate.quad(lambda t: 50 * (1 - np.exp(-0.2 * t)) * np.exp(-0.2 * (3 - t)), 0, 3)[0]
    assert summary["open_class"] == pytest.approx(aged_in, rel=1e-5)


@pytest.mark.parallel
def test_sources_that_end_past_the_last_age_feed_the_open_class(folder):
    table = {"file": write(folder / "t.csv", "age,n\n0-2,0\n3-4,5"), "value": "n"}
    points = [{"at": 0.7, "rate": "3 * (1 < a < 4)"}]
    case = spatial(
        interval(2, 4), 2, 8, {"diffusion": 3, "mortality": 0.2, "source": table}, None, 3, point_source=points
    )
    summary = popfem.run(case, {"age.open": True}).summary
    assert summary["total"] == pytest.approx((20 + 9) / 0.2 * (1 - np.exp(-0.6)), rel=1e-6)
    assert (summary["balance"]["source"], summary["balance"]["point_source"]) == pytest.approx((60, 27), rel=1e-9)
    assert_closes(summary)


@pytest.mark.parallel
def test_those_who_stay_put_jump_at_a_border():
    """Each side keeps its own survival, up to the border itself."""
    rates = {"diffusion": "where(a < 1, 0.6, 0)", "mortality": 0.2}
    habitat = {"fished": {"where": "x > 1", "mortality": 1.7}}
    result = popfem.run(spatial(interval(2, 4), 4, 8, rates, "3 * (1 < a < 2) * (1 + x)", 1.5, habitat=habitat))
    assert result.at([0.999, 1.001]) == pytest.approx([5.997 * np.exp(-0.3), 6.003 * np.exp(-2.55)], rel=1e-12)


def test_sedentary_adults_converge_at_full_order():
    """The young spread for a year, and then have 4 (1 + x²) offspring on average wherever they settle in 0 < x < 1."""
    rates = {"diffusion": "where(a < 1, 0.3, 0)", "fertility": 0}
    habitat = {"reef": {"where": "x < 1", "fertility": "where(a > 1, 4 * (1 + x^2), 0)"}}
    case = spatial(interval(2, 2), 2, 200, rates, 1, 0.01, habitat=habitat, boundary=LETHAL)
    places, weights = np.polynomial.legendre.leggauss(40)
    places, waves = (places + 1) / 2, np.pi / 2 * np.arange(1, 30)
    modes = np.sin(np.outer(places, waves))
    known = np.linalg.eigvals((modes * np.exp(-0.3 * waves**2)) @ modes.T * weights * 2 * (1 + places**2)).real.max()
    errors = [abs(popfem.run(case, {"mesh.cells": n}).summary["net_reproduction"] / known - 1) for n in (4, 8, 16)]
    assert np.log2(errors[1] / errors[2]) > 3.5
    assert errors[2] < 1e-5


@pytest.mark.parametrize("cells", [10, 12], ids=["on a node", "inside a cell"])
def test_drifting_larvae_that_die_fast(cells):
    """Recruits in the first mode lose D π²/L² more while they are larvae."""
    rates = {
        "diffusion": "where(a < 0.1, 0.6, 0)",
        "mortality": "where(a < 0.1, 70, 0.3)",
        "recruits": "5e3*sin(pi*x/2)",
    }
    summary = popfem.run(spatial(interval(2, 20), 1, cells, rates, None, 0.8, boundary=LETHAL)).summary
    loss = 70 + 0.6 * np.pi**2 / 4
    settled = np.exp(-0.1 * loss) * -np.expm1(-0.21) / 0.3
    assert summary["total"] == pytest.approx(2e4 / np.pi * (-np.expm1(-0.1 * loss) / loss + settled), rel=1e-4)
    assert summary["min"] > -1e-4 * summary["max"]
    assert_closes(summary)


@pytest.mark.parallel
def test_the_balance_sheet_names_each_flow():
    """A flat density of 3, held at one edge, whose loss through the other is made up by an influx."""
    boundary = {"left": {"u": "3 * exp(-0.4*a)"}, "right": {"influx": "0.6 * exp(-0.4*a)", "loss": 0.7}}
    rates = {"diffusion": 0.6, "drift": 0.5, "mortality": 0.4, "recruits": 3}
    case = spatial(interval(2, 6), 2, 10, rates, "3 * exp(-0.4*a)", 1.13, boundary=boundary)
    summary, number = popfem.run(case).summary, -3 * np.expm1(-0.8) / 0.4 * 1.13
    assert summary["balance"]["edges"] == pytest.approx({"left": 0.5 * number, "right": -0.5 * number}, rel=1e-5)
    flows = [summary["balance"][name] for name in ("births", "deaths", "aged_out")]
    assert flows == pytest.approx([6 * 1.13, -0.8 * number, -6 * np.exp(-0.8) * 1.13], rel=1e-4)
    assert_closes(summary)


@pytest.mark.parallel
def test_derivatives_for_fits_are_exact(folder):
    rates = {
        "diffusion": "where(a < 1, D * (1 + P/9), 0)",
        "mortality": "m*(1 + x) + adults/20",
        "fertility": "1.1*m*a",
    }
    case = spatial(interval(3, 5), 2, 4, rates, "2 * exp(-D*x^2)", 1.3, totals={"adults": "a > 1"})
    case |= {"parameters": {"D": 0.2, "m": 0.5}, "boundary": {"left": {"influx": "m"}, "right": {"u": "D"}}}
    columns = {"x": [0.3, 1.1, 2.5], "t": [0.7, 1.3, 1.3], "age": ["0-2", "0.5-1.5", "0.8"], "value": [1, 2, 3]}
    with open_misfit(
        lower(popfem.load(with_samples(folder, case, columns, {"D": [0.01, 9], "m": [0.1, 2]})))
    ) as misfit:
        here = case["parameters"]
        found = misfit.predictor(here, here)
        for row, name in enumerate(here, start=1):
            low, high = (misfit.predictor(here | {name: here[name] + step}, here)[0] for step in (-1e-5, 1e-5))
            assert found[row] == pytest.approx((high - low) / 2e-5, rel=1e-6)


@pytest.mark.parallel
def test_multigrid_gives_the_same_as_lu(monkeypatch):
    rates = {"diffusion": "where(a < 1, 0.6, 0)", "mortality": 0.2, "fertility": "where(a > 2, 5, 0)"}
    case = spatial(rectangle(cells=[24, 16]), 4, 4, rates, "exp(-a - x*y)", 2, boundary=LETHAL)
    by_lu = popfem.run(case, {"output.growth_rate": False}).summary
    monkeypatch.setattr("popfem.solvers.batches.MULTIGRID_FROM", {False: 100, True: 100})
    monkeypatch.setattr("popfem.solvers.linear_solver.MULTIGRID_FROM", {False: 100, True: 100})
    summary = popfem.run(case, {"output.growth_rate": False}).summary
    assert (by_lu["linear_solver"], summary["linear_solver"]) == ("LU", "multigrid")
    assert summary["total"] == pytest.approx(by_lu["total"], rel=1e-8)


@pytest.mark.parallel
def test_slow_crowding_takes_few_sweeps_and_keeps_its_accuracy(folder, monkeypatch):
    """The start has the stable ages of the growth rate 0.5, so P' = (0.5 − 0.02 P) P, and P(0) = 5 tends to 25."""
    rates = {"diffusion": 0.3, "mortality": "0.6 + 0.02*P", "fertility": "where(a > 1, 1.1 * exp(1.1), 0)"}
    case = spatial(interval(2, 2), 14, 112, rates, "5.5 * exp(-1.1*a)", 6, output={"growth_rate": False})
    iterated = popfem.run(case).summary
    monkeypatch.setattr("popfem.problems.structured.cohorts.evolution._DEAR", 0)
    summary = (result := popfem.run(case)).summary
    assert summary["total"] == pytest.approx(50 / (1 + 4 * np.exp(-3)), rel=1e-4)
    assert abs(summary["total"] / iterated["total"] - 1) < result._solution.step_error < 1e-4
    assert summary["iterations"] < 1.5 * summary["steps"]
    assert_closes(summary)
    interrupt(case, folder / "c")
    assert popfem.run(case, checkpoint=folder / "c", resume=True).summary["total"] == pytest.approx(
        summary["total"], rel=1e-12
    )
