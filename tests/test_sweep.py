"""Grids and draws against closed forms and single runs; failures, interruptions and a fit's uncertainty."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import popfem
from popfem.analyses.questions.statistics import statistics
from popfem.problems.plans import drawn_plan
from popfem.runtime.progress import watched_by
from support import ESTIMATED, LETHAL, command, dispersal, interval, warned, with_samples, write

STRIP = dispersal(
    interval(10, 12), {"diffusion": "D", "growth": "r", "capacity": 5}, boundary=LETHAL, parameters={"r": 0.4, "D": 3}
)
#: Its edges are closed, so u = f / m.
FED = dispersal(interval(4, 4), {"diffusion": 2, "mortality": "m", "source": "f"}, parameters={"m": 3, "f": 6})
LOSS = math.pi**2 / 100  # through the strip's edges, for each unit of diffusion


@pytest.mark.parallel
def test_a_grid_has_the_answers_of_single_runs_and_honest_errors():
    growths, diffusions = np.linspace(0.1, 0.9, 9), [3, 1, 2]
    summary = popfem.sweep(STRIP, {"rates.diffusion": diffusions, "r": growths}, {**ESTIMATED, "output.probes": [3]})
    rows = summary["rows"]
    assert [(row["rates.diffusion"], row["r"]) for row in rows] == [(D, r) for D in diffusions for r in growths]
    assert 5 <= sum(row["checked"] for row in rows) <= 14
    for row in rows:
        truth = row["r"] - LOSS * row["rates.diffusion"]
        assert abs(row["growth_rate"] - truth) <= 3 * row["growth_rate_error"] < 1e-4
        assert row["persists"] == (truth > 0)
    for row in [row for row in rows if row["persists"] and not row["checked"]][::5]:
        settings = {"parameters": {"r": row["r"], "D": row["rates.diffusion"]}, "output.probes": [3]}
        single, fine = (popfem.run(STRIP, settings | {"mesh.cells": cells}).summary for cells in (12, 300))
        assert row["total"] == pytest.approx(single["total"], rel=1e-7)
        assert row["balance"]["growth"] == pytest.approx(single["balance"]["growth"], rel=1e-7)
        assert abs(row["total"] / fine["total"] - 1) <= 3 * row["total_error"]
        assert abs(row["probes"][0] - fine["probes"][0]) <= 3 * row["probe_errors"][0]


def test_a_rising_wind():
    winds = np.linspace(0.1, 7, 24)
    settings = {**ESTIMATED, "rates.drift": 1, "mesh.cells": 60, "parameters.r": 2}
    rows = popfem.sweep(STRIP, {"rates.drift": winds}, settings)["rows"]
    assert [row["growth_rate"] for row in rows] == pytest.approx(2 - 3 * LOSS - winds**2 / 12, abs=1e-5)
    assert sum(row["checked"] for row in rows) == 5


def test_a_far_patch_that_overtakes_sets_the_growth_rate():
    habitats = {"west": {"where": "x < 10", "growth": 1}, "east": {"where": "x > 90", "growth": "r"}}
    rates = {"diffusion": 0.5, "mortality": 0.6, "capacity": 5}
    case = dispersal(interval(100, 100), rates, habitat=habitats, parameters={"r": 1})
    growths = np.linspace(0.8, 1.2, 22)

    def exact(growth):
        wave = brentq(lambda k: k * math.tan(10 * k) - (2 * growth - k**2) ** 0.5, 0, math.pi / 20 - 1e-9)
        return growth - 0.6 - wave**2 / 2

    rows = popfem.sweep(case, {"r": growths})["rows"]
    assert [row["growth_rate"] for row in rows] == pytest.approx([exact(max(r, 1)) for r in growths], abs=1e-4)


def test_a_parameter_that_places_a_border_gets_new_meshes():
    case = FED | {"parameters": {"m": 3, "f": 6, "edge": 1}, "rates": {"diffusion": 2, "mortality": "m"}}
    case["habitat"] = {"fed": {"where": "x < edge", "source": "f"}}
    edges = np.linspace(0.3, 3.7, 12)
    assert [row["total"] for row in popfem.sweep(case, {"edge": edges})["rows"]] == pytest.approx(2 * edges)


def test_time_and_ages():
    in_time = FED | {"time": {"end": 0.5}, "initial": {"u": 0}}
    for row in popfem.sweep(in_time, {"m": [1, 4]})["rows"]:
        assert row["total"] == pytest.approx(24 / row["m"] * (1 - math.exp(-row["m"] / 2)), rel=1e-3)
    ages = {"model": "age", "age": {"max": 10}, "rates": {"mortality": 0.2, "fertility": 0.6}}
    in_space = ages | {"model": "age-dispersal", "mesh": interval(10, 8), "boundary": LETHAL}
    in_space |= {"initial": {"u": 1}, "time": {"end": 0.5}, "output": {"error": False}}
    rate = brentq(lambda m: 0.6 * (1 - math.exp(-10 * m)) / m - 1, 0.1, 1)
    for case, settings, loss in ((ages, {}, 0), (in_space, {"rates.diffusion": 2}, 2 * LOSS)):
        for row in popfem.sweep(case, {"rates.mortality": [0.1, 0.7]}, settings)["rows"]:
            assert row["growth_rate"] == pytest.approx(rate - row["rates.mortality"] - loss, rel=2e-3)


@pytest.mark.parallel
def test_a_run_that_fails_is_a_marked_row(folder):
    values = np.linspace(-1.5, 8.5, 21)
    summary = popfem.sweep(STRIP, {"D": values}, out=folder, plots=False)
    assert [bool(row["failed"]) for row in summary["rows"]][:5] == [True, True, True, False, False]
    assert summary["failures"] == 3
    assert warned(summary, "3 runs failed, the first at D = -1.5: rates.diffusion: is -1.5")
    table = popfem.open_result(folder).tables["sweep"]
    assert np.isnan(table["total"][:3]).all()
    assert table["growth_rate"][4:] == pytest.approx(0.4 - LOSS * values[4:], abs=1e-4)
    with pytest.raises(popfem.InputError, match="Every run failed"):
        popfem.sweep(STRIP, {"D": [-1, -2]}, out=folder, plots=False)
    assert popfem.open_result(folder).summary["runs"] == 21


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        ({"uniform": [2, 5]}, stats.uniform(2, 3)),
        ({"normal": [7, 0.5]}, stats.norm(7, 0.5)),
        ({"lognormal": [3, 0.4]}, stats.lognorm(0.4, scale=3)),
        ({"triangular": [1, 2, 6]}, stats.triang(0.2, 1, 5)),
    ],
)
def test_each_distribution_is_drawn_evenly(given, truth):
    case = popfem.load(FED, {"uncertain.m": given})
    values = drawn_plan(case, 64, 3).values[:, 0]
    assert np.floor(64 * truth.cdf(np.sort(values))).tolist() == list(range(64))
    assert (values == drawn_plan(case, 64, 3).values[:, 0]).all()
    assert (values != drawn_plan(case, 64, 4).values[:, 0]).all()


def test_the_errors_of_sampling_hold_over_many_seeds():
    """For a + 2 b + a b with both standard normal, the variance is 1 + 4 + 1."""
    case = popfem.load(FED, {"uncertain": {"m": {"normal": [0, 1]}, "f": {"normal": [0, 1]}}})
    misses = []
    for seed in range(20):
        plan = drawn_plan(case, 256, seed)
        runs = {run: {"total": a + 2 * b + a * b, "persists": a + b > 1} for run, (a, b) in enumerate(plan.values)}
        found = statistics(plan, runs)
        gaps = [found["mean"]["total"], found["chance_persists"] - stats.norm.sf(0.5**0.5)]
        gaps += [found["influence"]["m"] - 1 / 6, found["influence"]["f"] - 4 / 6]
        errors = [found["mean_error"]["total"], found["chance_persists_error"], *found["influence_error"].values()]
        assert max(errors) < 0.12
        misses.append(np.array(gaps) / errors)
    assert (np.sqrt(np.mean(np.square(misses), axis=0)) < 1.5).all()


@pytest.mark.parallel
def test_draws_give_the_chance_of_persisting_and_what_matters():
    uncertain = {"r": {"normal": [0.35, 0.08]}, "D": {"normal": [3, 0.4]}}
    summary = popfem.sweep(STRIP, set={"uncertain": uncertain}, draws=64)
    rate = stats.norm(0.35 - 3 * LOSS, math.hypot(0.08, 0.4 * LOSS))
    assert abs(summary["chance_persists"] - rate.sf(0)) < 3 * summary["chance_persists_error"] < 0.15
    assert abs(summary["mean"]["growth_rate"] - rate.mean()) < 3 * summary["mean_error"]["growth_rate"] < 0.02
    gaps = np.abs(summary["quantiles"]["growth_rate"] - rate.ppf(summary["quantile_levels"]))
    assert (gaps < 3 * np.array(summary["quantile_errors"]["growth_rate"])).all()
    assert summary["influence"] == pytest.approx({"r": 0.805, "D": 0.195}, abs=0.06)


@pytest.mark.parallel
def test_the_mean_and_the_spread_of_the_density(folder):
    popfem.sweep(FED, set={"uncertain.f.uniform": [3, 9], "boundary": LETHAL, "mesh.cells": 40}, draws=32, out=folder)
    table = popfem.open_result(folder).tables["uncertainty"]
    shape = (1 - np.cosh(1.5**0.5 * (table["x"] - 2)) / np.cosh(1.5**0.5 * 2)) / 3
    assert table["mean of the density"] == pytest.approx(6 * shape, abs=0.02)
    assert table["standard deviation of the density"] == pytest.approx(3**0.5 * shape, abs=0.02)
    assert all(f'alt="{name}"' in (folder / "report.html").read_text() for name in ("draws", "uncertainty"))


def test_an_interrupted_sweep_carries_on(tmp_path):
    def sweep(folder, draws=16, **keys):
        settings = {**ESTIMATED, "uncertain.r.uniform": [0.1, 0.9]}
        return popfem.sweep(STRIP, set=settings, draws=draws, out=tmp_path / folder, plots=False, **keys)

    def watcher(_, done):
        if (done or 0) > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watched_by(watcher):
        sweep("cut")
    next(tmp_path.glob("cut/.popfem-sweep/*.npz")).write_text("damaged")
    with pytest.raises(popfem.InputError, match="another case"):
        sweep("cut", draws=32, resume=True)
    resumed, whole = sweep("cut"), sweep("whole")
    assert (resumed["resumed"], whole["resumed"]) == (9, 0)
    assert [row["total"] for row in resumed["rows"]] == pytest.approx([row["total"] for row in whole["rows"]])
    maps = [popfem.open_result(tmp_path / name).tables["uncertainty"] for name in ("cut", "whole")]
    assert maps[0]["mean of the density"] == pytest.approx(maps[1]["mean of the density"], abs=1e-7)
    assert not (tmp_path / "cut/.popfem-sweep").exists()


def test_draws_from_a_fit_keep_its_correlation(tmp_path):
    """The samples fix f / m far better than either, and so the forecast of the total is sharp."""
    x = np.linspace(0.1, 3.9, 60)
    exact = 2 * (1 - np.cosh(1.5**0.5 * (x - 2)) / np.cosh(1.5**0.5 * 2))
    columns = {"x": x, "value": exact + np.random.default_rng(0).normal(0, 0.04, 60)}
    case = FED | {"mesh": interval(4, 40), "boundary": LETHAL}
    result = popfem.fit(with_samples(tmp_path, case, columns, {"m": [0.1, 30], "f": [-5, 60]}), profiles=False)
    summary = popfem.sweep(case, from_fit=result.save(tmp_path / "fit", plots=False), draws=64)
    fit, drawn = result.summary, {name: [row[name] for row in summary["rows"]] for name in "mf"}
    assert fit["correlations"]["m"]["f"] > 0.98
    assert np.corrcoef(np.log(drawn["m"]), drawn["f"])[0, 1] == pytest.approx(fit["correlations"]["m"]["f"], abs=0.005)
    for name in "mf":
        assert np.quantile(drawn[name], [0.025, 0.975]) == pytest.approx(fit["fit"][name]["ci95"], rel=0.04)
    assert summary["standard_deviation"]["total"] == pytest.approx(4 * 0.04 / 60**0.5, rel=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "either --values"),
        ({"values": {"m": [1]}, "draws": 8}, "either --values"),
        ({"values": {"mm": [1]}}, "no such parameter"),
        ({"values": {"m": [1], "parameters.m": [2]}}, "varied twice"),
        ({"values": {"m": []}}, "list of finite numbers"),
        ({"values": {"m": [1, math.nan]}}, "list of finite numbers"),
        ({"values": {"rates.mortalty": [1, 2]}}, "Did you mean 'mortality'"),
        ({"draws": 16}, "uncertain: is missing"),
        ({"draws": 2, "set": {"uncertain.m.uniform": [1, 2]}}, "from 8 to"),
        ({"draws": 8, "set": {"uncertain.k.uniform": [1, 2]}}, "no such parameter"),
        ({"draws": 8, "set": {"uncertain.m.normal": [1, 0]}}, "uncertain.m.normal: must be"),
        ({"draws": 8, "set": {"uncertain.m.triangular": [1, 3, 2]}}, "rising order"),
        ({"draws": 8, "set": {"uncertain.m": {"uniform": [1, 2], "normal": [1, 2]}}}, "exactly one"),
        ({"from_fit": "nowhere"}, "has no summary.json"),
    ],
)
def test_mistakes(keys, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.sweep(FED, **keys)


def test_the_command(tmp_path):
    write(tmp_path / "a.toml", 'model = "age"\nage.max = 10\nrates = { mortality = 0.2, fertility = 0.6 }')
    values = ("--values", "rates.mortality=0.1:0.5:5", "--values", "rates.fertility=0.01:100:5:log")
    assert "Each run" in command("sweep", "a.toml", *values, cwd=tmp_path).stdout
    rows = json.loads((tmp_path / "out/a-sweep/summary.json").read_text())["rows"]
    assert (rows[12]["rates.mortality"], rows[12]["rates.fertility"]) == (0.3, 1)
    assert rows[12]["net_reproduction"] == pytest.approx((1 - math.exp(-3)) / 0.3)
    assert (tmp_path / "out/a-sweep/sweep.png").exists()
    assert command("sweep", "a.toml", "--values", "r=1:2:1", cwd=tmp_path).returncode == 2
