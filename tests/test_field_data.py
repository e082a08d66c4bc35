"""Fits to what field workers have: clumped counts, presences, summed catches, dates, a first census and rivals."""

import datetime
import json

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from test_fit import PLACES, decay, decay_case

import popfem
from popfem.analyses.fitting.estimate import open_misfit
from popfem.cases.samples import read_samples
from popfem.problems.lowering import lower
from popfem.results.provenance import write_case
from support import aged, command, dispersal, interval, rectangle, warned, with_samples, write

MANY = np.linspace(0.05, 2.95, 60)
BOUNDS = {"D": [0.01, 500], "q": [0.01, 1000]}
#: For each noise: the true catchability, a draw about a mean, and the log-likelihood given the noise's own parameter.
NOISES = {
    "negative-binomial": (
        9,
        lambda random, m: random.negative_binomial(1.5, 1.5 / (1.5 + m)),
        lambda y, m, k: stats.nbinom.logpmf(y, k, k / (k + m)),
    ),
    "presence": (
        1.2,
        lambda random, m: (random.poisson(m) > 0).astype(int),
        lambda y, m: stats.bernoulli.logpmf(y, 1 - np.exp(-m)),
    ),
    "lognormal": (
        3e-7,
        lambda random, m: m * random.lognormal(0, 0.4, len(m)),
        lambda y, m, sigma: stats.lognorm.logpdf(y, sigma, scale=m),
    ),
    "gaussian": (9, lambda random, m: random.normal(m, 2), stats.norm.logpdf),
}


def lowest(function, start):
    return optimize.minimize(function, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})


def drawn_case(folder, noise, seed=1):
    q, draw, _ = NOISES[noise]
    values = draw(np.random.default_rng(seed), q * decay(MANY, 1.4))
    bounds = BOUNDS | {"q": [q / 100, q * 100]}
    columns = {"x": MANY, "value": np.where(values, "Yes", "no") if noise == "presence" else values}
    return with_samples(folder, decay_case(folder, PLACES), columns, bounds, noise=noise, catchability="q"), values


@pytest.mark.parallel(noise="negative-binomial")
@pytest.mark.parametrize("noise", NOISES)
def test_each_noise_agrees_with_scipy(folder, noise):
    (case, values), (q, _, chances) = drawn_case(folder, noise), NOISES[noise]

    def deviance(logs):
        return -2 * chances(values, np.exp(logs[1]) * decay(MANY, np.exp(logs[0])), *np.exp(logs[2:])).sum()

    best = lowest(deviance, np.log([1.4, q] + [1] * (noise != "presence")))
    summary = popfem.fit(case).summary
    assert [summary["fit"][name]["value"] for name in "Dq"] == pytest.approx(np.exp(best.x[:2]), rel=5e-4)
    assert (summary["log_likelihood"], summary["aic"]) == pytest.approx((-best.fun / 2, best.fun + 2 * len(best.x)))
    if noise == "negative-binomial":
        assert summary["dispersion"] == pytest.approx(np.exp(best.x[2]), rel=1e-3)
    # With σ estimated, the F test is exact for a linear model.
    rise = 60 * np.log1p(stats.f.ppf(0.95, 1, 58) / 58) if "sigma" in summary else stats.chi2.ppf(0.95, 1)
    for end in summary["fit"]["D"]["profile_ci95"]:
        held = lowest(lambda rest, end=end: deviance(np.r_[np.log(end), rest]), best.x[1:])
        assert held.fun - best.fun == pytest.approx(rise, rel=5e-3)
    assert summary["warnings"] == []


def test_the_covariance_is_in_logarithms_or_in_the_parameters_own_units(folder):
    values = decay(PLACES, 1.4) + np.random.default_rng(3).normal(0, 0.03, 12)
    _, covariance = optimize.curve_fit(lambda x, log, b: decay(x, np.exp(log), b), PLACES, values, p0=[0, 1])
    summary = popfem.fit(decay_case(folder, values, {"D": [0.01, 500], "b": [0, 70]}), profiles=False).summary
    assert [summary["fit"][name]["logarithmic"] for name in "Db"] == [True, False]
    found = [[summary["covariance"][row][column] for column in "Db"] for row in "Db"]
    assert np.array(found) == pytest.approx(covariance, rel=1e-3)


@pytest.mark.parametrize("noise", ["poisson", "negative-binomial", "presence"])
def test_residuals_are_normal_though_most_samples_are_zero(folder, noise):
    places, random = np.linspace(0.05, 2.95, 1500), np.random.default_rng(2)
    mean = 0.3 * decay(places, 1.0)
    counts = NOISES[noise][1](random, mean) if noise in NOISES else random.poisson(mean)
    case, columns = decay_case(folder, PLACES), {"x": places, "value": counts}
    result = popfem.fit(with_samples(folder, case, columns, {"q": [0.01, 9]}, noise=noise, catchability="q"))
    assert result.summary["above"] > 1100
    assert stats.kstest(result.tables["samples"]["residual"], "norm").pvalue > 0.05


def test_a_start_that_expects_nothing_where_traps_caught_something(folder):
    x, t = np.tile([5.3, 6.1, 7.4, 8.2], 3), np.repeat([0.5, 1, 2], 4)

    def mean(diffusion):
        return 900 / np.sqrt(4 * np.pi * diffusion * t) * np.exp(-((x - 5) ** 2) / (4 * diffusion * t))

    counts = np.random.default_rng(0).poisson(mean(0.6))
    rates, release = {"diffusion": "D", "drift": "V"}, [{"at": 5, "count": 900}]
    case = dispersal(interval(14, 28), rates, release=release, time={"end": 2}, parameters={"D": 0.01, "V": 0})
    case = with_samples(folder, case, {"x": x, "t": t, "value": counts}, {"D": [0.001, 50]}, noise="poisson")
    summary = popfem.fit(case, {"method.degree": 4}, profiles=False).summary
    best = lowest(lambda value: -stats.poisson.logpmf(counts, mean(value[0])).sum(), [0.6])
    assert summary["fit"]["D"]["value"] == pytest.approx(best.x[0], rel=1e-3)


def test_a_failed_search_does_not_blame_the_samples(folder):
    case = decay_case(folder, [9] * 12, {"D": [1e-3, 2e-3], "b": [2, 2.1]}, cells=300, noise="poisson")
    summary = popfem.fit(case).summary
    assert (summary["converged"], summary["starts"]) == (False, 4)
    assert warned(summary, "expects next to nothing")
    assert not any(warned(summary, words) for words in ("identifiable", "overdispersion"))


def test_two_optima_are_both_reported(folder):
    """The catchability 1 + (p − 3)² is 5 at p = 1 and at p = 5."""
    values = 5 * decay(PLACES, 1.0) * (1 + 0.01 * np.cos(9 * PLACES))
    case = decay_case(folder, values, {"p": [0, 7]}, catchability="1 + (p - 3)^2", starts=4)
    summary = popfem.fit(case, {"parameters.p": 4}).summary
    assert summary["fit"]["p"]["value"] == pytest.approx(5, rel=0.01)
    assert [one["values"]["p"] for one in summary["other_optima"]] == pytest.approx([1], rel=0.02)
    assert warned(summary, "Another optimum")
    # From this side, the first search ends on a bound.
    summary = popfem.fit(case, {"parameters.p": 2.5, "fit.parameters.p": [2, 7], "fit.starts": None}).summary
    assert summary["fit"]["p"]["value"] == pytest.approx(5, rel=0.01)
    assert summary["warnings"] == []


SINCE, UNTIL = np.array([0, 0.3, 0.35, 1.1]), np.array([0.3, 1.7, 0.4, 2])
TRAPPED = {
    "dispersal": dispersal(interval(3), {"diffusion": "D", "mortality": "m"}, initial={"u": 8}, time={"end": 2}),
    "strip": aged(4, 20, {"mortality": "m"}, "8 * (a < 1)", 2, method={"degree": 4}),
    "cohorts": aged(4, 40, {"mortality": "m + 0*young"}, "8 * (a < 1)", 2, totals={"young": "a < 1"}),
    "both": {
        **aged(4, 40, {"diffusion": "D", "mortality": "m"}, "8 * (a < 1)", 2),
        **{"model": "age-dispersal", "mesh": interval(3, 4)},
    },
}


@pytest.mark.parallel(model="dispersal")
@pytest.mark.parametrize("model", TRAPPED)
@pytest.mark.parametrize(("catchability", "share"), [(3, lambda t: 3), ("2 + sin(5*t)", lambda t: 2 + np.sin(5 * t))])
def test_traps_sum_their_catch(folder, model, catchability, share):
    """In each model, the density of all ages is 8 exp(−m t)."""

    def caught(weight):
        def rate(t):
            return 2 * share(t) * 8 * np.exp(-1.3 * t) * weight(t)

        return [integrate.quad(rate, *span)[0] for span in zip(SINCE, UNTIL, strict=True)]

    columns = {"x": [1.3] * 4, "since": SINCE, "t": UNTIL, "effort": [2] * 4, "value": [1] * 4}
    case = TRAPPED[model] | {"parameters": {"D": 0.7, "m": 1.3}}
    case = with_samples(folder, case, columns, {"m": [0.1, 9]}, catchability=catchability)
    with open_misfit(lower(popfem.load(case))) as fit:
        found = fit(np.log([1.3]))
    assert found.expected == pytest.approx(caught(lambda t: 1), rel=1e-4)
    assert found.slopes[:, 0] == pytest.approx(caught(lambda t: -1.3 * t), rel=3e-4)


@pytest.mark.parallel
def test_many_derivatives_under_adaptive_steps(folder):
    """u = n exp(−∫ b dt) (1 + c exp(−D k² t) cos kx), where b changes from b₀ to b₁ at t = 0.6."""
    x, t, k = np.linspace(0.1, 2.8, 6), np.array([0.1, 0.4, 0.7, 1, 1.5, 2]), np.pi / 3

    def exact(logs):
        diffusion, before, after, n, c = np.exp(logs)
        deaths = before * np.minimum(t, 0.6) + after * np.maximum(t - 0.6, 0)
        return n * np.exp(-deaths) * (1 + c * np.exp(-diffusion * k**2 * t) * np.cos(k * x))

    logs = np.log([1.7, 0.8, 1.9, 6, 0.5])
    rates = {"diffusion": "D", "mortality": "where(t < 0.6, b0, b1)"}
    case = dispersal(interval(3), rates, initial={"u": "n * (1 + c*cos(pi*x/3))"}, time={"end": 2})
    bounds = {name: [0.01, 50] for name in ("D", "b0", "b1", "n", "c")}
    with open_misfit(lower(popfem.load(with_samples(folder, case, {"x": x, "t": t, "value": t}, bounds)))) as misfit:
        slopes = misfit(logs).slopes
    for column, expected in zip(slopes.T, optimize.approx_fprime(logs, exact).T, strict=True):
        assert np.linalg.norm(column - expected) < 3e-3 * np.linalg.norm(expected)


def dated(folder, cells, **keys):
    case = with_samples(folder, TRAPPED["strip"], {"t": cells, "value": [1] * len(cells)}, {"m": [0.1, 9]})
    fit = popfem.load(case, {f"fit.samples.{key}": value for key, value in keys.items()}).fit
    return read_samples(fit, 0, True, (0, 1000)).times


@pytest.mark.parametrize(
    ("cells", "keys", "times"),
    [
        (["2024-03-01", "2024/3/2 18:00"], {}, [3, 4.75]),
        (["01.03.2024", "13.03.2024"], {}, [3, 15]),
        (["3/1/2024 6:00 PM", "3/13/2024"], {}, [3.75, 15]),
        (["01/03/2024"], {"date_order": "dmy", "time_unit": "hour"}, [72]),
        (["1 March 2024", "02-Mar-2024", '"Mar 3, 2024"'], {}, [3, 4, 5]),
        (["2024-03-01T12:00:00+02:00"], {"start": "2024-03-01T04:00Z"}, [0.25]),
    ],
)
def test_dates(folder, cells, keys, times):
    assert dated(folder, cells, **{"start": datetime.date(2024, 2, 27)} | keys) == pytest.approx(times)


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        ("x,t,value\n1,2024-03-01,3", {}, "line 2: .* is a date.*clock.start"),
        ("x,t,value\n1,01/03/2024,3", {"fit.samples.start": "2024-01-01"}, "line 2: .*date_order"),
        ("x,t,value\n1,2024-02-30,3", {"fit.samples.start": "2024-01-01"}, "line 2: .*not a date"),
        ("x,t,value\n1,1,3", {"fit.samples.start": "01/02/2024"}, "fit.samples.start: must be a date"),
        ("x,since,t,value\n1,1,1,3", {}, "line 2: the trap must be set"),
        ("x,since,t,value\n1,-1,1,3", {}, "line 2: since = -1 is outside the run"),
        ("x,value\n1,yes\n2,3", {"fit.noise": "presence"}, "line 3: .*neither presence nor absence"),
        ("x,value\n1,2\n2,0", {"fit.noise": "lognormal"}, "line 3: lognormal noise needs values above 0"),
        ("x,value\n1,2\n2,-1", {"initial.u": {}}, "initial.u: s.csv, line 3: a density cannot be negative"),
        ("x,value\n1,2\n,1", {"initial.u": {}}, "initial.u: s.csv, line 3: .*'x' is missing"),
        ("x,y,value\n1,2,1\n2,4,1\n3,6,1", {"initial.u": {}}, "on one line"),
        ("x,value\n1,2\n2,1", {"initial.u": {"valeu": "n"}}, r"initial.u.valeu: unknown key.*'value'"),
    ],
)
def test_mistakes(folder, rows, settings, words):
    file = write(folder / "s.csv", rows)
    case = TRAPPED["dispersal"] | {"parameters": {"D": 1}, "fit": {"parameters": {"m": [0.1, 9]}}}
    census = {"initial.u.file": file} if "initial.u" in settings else {}
    with pytest.raises(popfem.InputError, match=words):
        popfem.fit(case, {"fit.samples.file": file, **settings, **census})


@pytest.mark.parallel
def test_a_census_on_a_line_keeps_a_peak_between_the_nodes(folder):
    x, density = [0.2, 1.51, 1.53, 1.56, 2.9], [2, 1, 90, 3, 5]
    rows = "\n".join(["place,n,year", *(f"{a},{b},0" for a, b in zip(x, density, strict=True)), "1,77,1"])
    census = {"file": write(folder / "c.csv", rows), "x": "place", "value": "n", "where": {"year": 0}}
    summary = popfem.run(TRAPPED["dispersal"], {"initial.u": census, "parameters": {"D": 0.7, "m": 0.2}}).summary
    number = np.trapezoid([2, *density, 5], [0, *x, 3])
    assert (summary["total"], summary["warnings"]) == (pytest.approx(number * np.exp(-0.4), rel=1e-3), [])


@pytest.mark.parallel
def test_a_census_in_the_plane(folder):
    """A pyramid of height 6 on a floor of 1."""
    rows = "x,y,value\n0,0,1\n2,0,1\n2,1,1\n0,1,1\n0.9,0.4,6\n0.9,0.4,8"
    census = {"u": {"file": write(folder / "c.csv", rows)}}
    case = dispersal(rectangle(cells=[7, 5]), {"diffusion": 0.7, "mortality": 0.2}, initial=census, time={"end": 2})
    summary = popfem.run(case).summary
    assert summary["total"] == pytest.approx((2 + 2 * 6 / 3) * np.exp(-0.4), rel=1e-4)
    assert warned(summary, "takes their mean")
    assert not warned(summary, "beyond the places")
    assert warned(popfem.run(case, {"mesh.x": [0, 4]}).summary, "beyond the places")
    assert popfem.load(case).initial.u({"x": np.array([0.45, 3]), "y": 0.2}) == pytest.approx([4, 1])


@pytest.mark.parallel
def test_rivals_are_ranked(folder):
    case, _ = drawn_case(folder, "negative-binomial")
    rivals = [popfem.load(case, {"fit.noise": "poisson"}), popfem.load(case)]
    summary = popfem.rank(rivals, profiles=False, out=folder / "out", plots=False)
    best, worst = summary["ranking"]
    assert (best["case"], best["noise"], best["aic"]) == ("case-2", "negative-binomial", summary["aic"])
    assert best["weight"] / worst["weight"] == pytest.approx(np.exp(worst["delta_aic"] / 2))
    assert json.loads((folder / "out/cases/case-1/summary.json").read_text())["aic"] == worst["aic"]
    with pytest.raises(popfem.InputError, match="chances and the other densities"):
        popfem.rank([case, popfem.load(case, {"fit.noise": "gaussian"})])
    with pytest.raises(popfem.InputError, match="values are not the 60"):
        popfem.rank([case, popfem.load(case, {"fit.samples.exclude.value": 0})])


def test_the_command_ranks_rivals_again_and_again(tmp_path):
    case = popfem.load(drawn_case(tmp_path, "negative-binomial")[0])
    for name, noise in (("even", "poisson"), ("clumped", "negative-binomial")):
        write_case(popfem.load(case, {"fit.noise": noise}), tmp_path / f"{name}.toml")
    for _ in range(2):
        done = command("fit", "even.toml", "clumped.toml", "--no-plots", cwd=tmp_path)
        assert all(words in done.stdout for words in ("Ranking", "by its profile", "Dispersion k")), done.stderr
    assert (tmp_path / "out/even-rivals/ranking.csv").read_text().splitlines()[1].startswith("clumped,")
