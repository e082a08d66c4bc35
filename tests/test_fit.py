"""Fitting parameters to samples."""

import numpy as np
import pytest
from scipy import optimize, stats

import popfem
from popfem.analyses.fitting.estimate import open_misfit
from popfem.problems.lowering import lower
from support import LETHAL, aged, dispersal, interval, rectangle, warned, with_samples, write

PLACES = np.linspace(0.13, 2.87, 12)


def decay(x, diffusion, mortality=2.0):
    """An influx of 5 at x = 0, and a closed end at x = 3."""
    k = np.sqrt(mortality / diffusion)
    return 5 * np.cosh(k * (3 - x)) / (diffusion * k * np.sinh(3 * k))


def decay_case(folder, values, parameters=None, start=1.0, cells=30, **keys):
    case = dispersal(
        interval(3, cells),
        {"diffusion": "D", "mortality": "b"},
        boundary={"left": {"influx": 5}},
        parameters={"D": start, "b": 2},
        method={"degree": 4},
    )
    return with_samples(folder, case, {"x": PLACES, "value": values}, parameters or {"D": [0.01, 500]}, **keys)


def assert_taylor(case):
    """With right derivatives, what a linear model leaves falls with the square of the step."""
    case = popfem.load(case)
    with open_misfit(lower(case)) as misfit:
        point = misfit.point(np.array([case.parameters[name] for name in misfit.names]))
        here = misfit(point)
        for direction in np.eye(len(point)):
            left = [
                np.linalg.norm(misfit(point + h * direction).expected - here.expected - h * here.slopes @ direction)
                for h in (4e-3, 2e-3, 1e-3)
            ]
            assert np.linalg.norm(here.slopes @ direction) > 1e-4 * np.linalg.norm(here.expected)
            assert -np.diff(np.log2(left)) == pytest.approx(2, abs=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize("time", [None, {"end": 0.3, "step": 0.07}], ids=["steady", "in-time"])
def test_derivatives_by_every_kind_of_parameter(folder, time):
    parameters = {"D": 0.7, "r": 1.3, "g": 2.0, "s": 0.9, "q": 1.7}
    case = dispersal(
        rectangle(cells=[4, 2]),
        {"diffusion": "0.5 + u/9", "drift": ["r/4", 0], "growth": "r", "capacity": 4},
        habitat={"east": {"where": "x > 1", "diffusion": "D"}},
        boundary={"left": {"u": "g^2*(1 + y)"}, "top": {"loss": "s"}},
        point_source=[{"at": [1.5, 0.5], "rate": "3*sqrt(s)"}],
        initial={"u": "1 + g*x"},
        parameters=parameters,
        time=time,
    )
    columns = {"x": [0.3, 1.1, 1.9, 0.7, 1.4], "y": [0.2, 0.9, 0.4, 0.6, 0.1], "value": [1] * 5}
    columns |= {"t": [0, 0.1, 0.3, 0.3, 0.2]} if time else {}
    assert_taylor(with_samples(folder, case, columns, {name: [0.01, 50] for name in parameters}, catchability="q^2"))


@pytest.mark.parametrize("births", ["galerkin", "simpson"])
def test_derivatives_with_ages(folder, births):
    parameters = {"m": 0.4, "b": 1.5, "c": 0.2, "n": 2.0}
    rates = {"mortality": "m*(1 + a) + c*P", "fertility": "b*a/(1 + P/7)", "source": "c*t"}
    case = aged(2, 6, rates, "n*exp(-m*a)", 1.9, parameters=parameters, method={"births": births})
    columns = {"age": ["0.4", "0.5-1.25", "1+", "0+", "0.5-1.25"], "t": [0.5, 1, 1.9, 1.2, 0], "value": [1] * 5}
    case = with_samples(folder, case, columns, {name: [0.01, 50] for name in parameters})
    assert_taylor(popfem.load(case, {"age.open": True}))


@pytest.mark.parametrize("start", [1.4 / 30, 1.4 * 30])
def test_one_parameter_from_far_off(folder, start):
    summary = popfem.fit(decay_case(folder, decay(PLACES, 1.4), start=start), profiles=False).summary
    assert summary["fit"]["D"]["value"] == pytest.approx(1.4, rel=1e-6)
    assert summary["solves"] <= 20
    assert summary["relative_deviation"] < 1e-7


def test_gaussian_intervals_agree_with_curve_fit(folder):
    values = decay(PLACES, 1.4) + np.random.default_rng(3).normal(0, 0.03, 12)
    logs, covariance = optimize.curve_fit(lambda x, *p: decay(x, *np.exp(p)), PLACES, values, p0=[0, 0])
    result = popfem.fit(decay_case(folder, values, {"D": [0.01, 500], "b": [0.1, 9]}))
    summary, spread = result.summary, np.sqrt(covariance.diagonal())
    for name, log, half in zip("Db", logs, stats.t.ppf(0.975, 10) * spread, strict=True):
        estimate = summary["fit"][name]
        assert [estimate["value"], *estimate["ci95"]] == pytest.approx(np.exp([log, log - half, log + half]), rel=1e-4)
        rises = np.interp(estimate["ci95"], estimate["profile"]["values"], estimate["profile"]["rises"])
        assert rises == pytest.approx(estimate["profile"]["threshold"], rel=0.1)
    assert summary["correlations"]["D"]["b"] == pytest.approx(covariance[0, 1] / spread.prod(), abs=1e-4)
    assert summary["above"] == np.sum(decay(PLACES, *np.exp(logs)) > values) == 12 - summary["below"]
    assert summary["warnings"] == []


@pytest.mark.parallel
def test_poisson_counts_with_effort_and_overdispersion(folder):
    """With the catchability alone unknown, its estimate is a ratio of sums."""
    effort, counts = np.arange(1, 13), np.random.default_rng(5).negative_binomial(2, 0.05, 12)
    case = decay_case(folder, counts)
    case = with_samples(
        folder,
        case,
        {"x": PLACES, "value": counts, "effort": effort},
        {"q": [0.1, 1e4]},
        noise="poisson",
        catchability="q",
    )
    summary = popfem.fit(case, profiles=False).summary
    exposure = effort * decay(PLACES, 1.0)
    catchability = counts.sum() / exposure.sum()
    pearson = np.sum((counts - catchability * exposure) ** 2 / (catchability * exposure)) / 11
    half = stats.t.ppf(0.975, 11) * np.sqrt(pearson / counts.sum())
    assert (summary["fit"]["q"]["value"], summary["overdispersion"]) == pytest.approx((catchability, pearson), rel=1e-4)
    assert summary["fit"]["q"]["ci95"] == pytest.approx(catchability * np.exp([-half, half]), rel=1e-3)
    assert summary["solves"] == 1
    assert warned(summary, "overdispersion")


@pytest.mark.parallel
def test_a_release_sampled_at_several_times(folder):
    x, t = np.tile([5.3, 6.1, 7.4], 3), np.repeat([0.5, 1, 2], 3)
    case = dispersal(
        interval(10, 20),
        {"diffusion": "D", "drift": "V"},
        release=[{"at": 5, "count": 40}],
        time={"end": 2},
        method={"degree": 4},
    )
    values = 40 / np.sqrt(4 * np.pi * 0.25 * t) * np.exp(-((x - 5 + 0.2 * t) ** 2) / t)
    case = with_samples(folder, case, {"x": x, "time": t, "value": values}, {"D": [0.1, 10], "V": [-1, 2]})
    estimates = popfem.fit(case, profiles=False).summary["fit"]
    assert (estimates["D"]["value"], estimates["V"]["value"]) == pytest.approx((0.25, -0.2), rel=1e-3)


def test_a_start_at_which_the_population_is_extinct(folder):
    case = dispersal(
        interval(3), {"diffusion": "D", "growth": 2, "capacity": 9}, boundary=LETHAL, parameters={"D": 0.3}
    )
    case = with_samples(folder, case, {"x": PLACES, "value": popfem.run(case).at(PLACES)}, {"D": [0.01, 30]})
    assert popfem.fit(case, {"parameters.D": 9}, profiles=False).summary["fit"]["D"]["value"] == pytest.approx(
        0.3, rel=1e-6
    )


@pytest.mark.parallel
def test_an_age_model_from_totals(folder):
    times = np.array([0.5, 1.3, 2.9])
    case = aged(5, 10, {"mortality": "m", "fertility": 0.9}, 4, 3, parameters={"m": 3})
    case = with_samples(folder, case, {"t": times, "value": 20 * np.exp(0.6 * times)}, {"m": [0, 10]})
    summary = popfem.fit(case, {"age.open": True, "method.degree": 4}).summary
    assert summary["fit"]["m"]["value"] == pytest.approx(0.3, rel=1e-6)
    assert summary["solves"] <= 20


def test_warnings(folder):
    values = decay(PLACES, 1.4) * (1 + 1e-3 * np.cos(9 * PLACES))
    bounded = popfem.fit(decay_case(folder, values, {"D": [0.01, 0.9]}), profiles=False).summary
    assert bounded["fit"]["D"]["value"] == pytest.approx(0.9)
    assert warned(bounded, "upper bound")
    tangled = popfem.fit(
        decay_case(folder, values, {"p": [0.1, 9], "q": [0.1, 9]}, catchability="p*q"), profiles=False
    ).summary
    assert warned(tangled, "cannot tell p and q apart")
    assert tangled["fit"]["p"]["ci95"] == pytest.approx([0.1, 9])
    coarse = popfem.fit(decay_case(folder, values, cells=12), {"method.degree": 1}, profiles=False).summary
    assert warned(coarse, "Refining the mesh")


@pytest.mark.parallel
def test_a_scan(folder):
    values = decay(PLACES, 1.4)
    summary = popfem.scan(decay_case(folder, values), "D", [3, 0.5, 1.4], out=folder / "out")
    expected = [np.linalg.norm(decay(PLACES, D) - values) / np.linalg.norm(values) for D in (0.5, 1.4, 3)]
    assert [row["relative_deviation"] for row in summary["scan"]] == pytest.approx(expected, abs=1e-7)
    assert summary["best"] == 1.4
    assert {"scan.csv", "scan.png", "report.html"} < {path.name for path in (folder / "out").iterdir()}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        ("x,y,value\n1,0.5,3\n9,0.5,3", {}, r"s\.csv, line 3: the sample at \(9, 0\.5\) lies outside"),
        ("x,y,value\n1,0.5,3\n0.5,1.5,3", {}, "line 3: .* swapped"),
        ("x,y,value\n1,,3", {}, "line 2: .*'y' is missing"),
        ("x,y,value,effort\n1,0.5,3,0", {}, "line 2: the effort"),
        ("x,y,value\n1,0.5,-3", {"fit.noise": "poisson"}, "line 2: a count cannot be negative"),
        ("x,y,t,value\n1,0.5,7,3", {"time.end": 2}, "line 2: t = 7 is outside the run"),
        ("x,y,value\n1,0.5,0", {}, "too few"),
        ("x,y,value\n1,0.5,3", {"fit.parameters": {"d": [1, 2]}}, "fit.parameters.d: no formula uses .*'D'"),
        ("x,y,value\n1,0.5,3", {"habitat.a.where": "x < D"}, "shapes the mesh"),
        ("x,y,value\n1,0.5,3", {"fit": None}, "fit: is missing"),
    ],
)
def test_mistakes(folder, rows, settings, words):
    case = dispersal(rectangle(cells=2), {"diffusion": "D", "mortality": 3, "source": 6}, parameters={"D": 1})
    case["fit"] = {"parameters": {"D": [0.1, 9]}, "samples": {"file": write(folder / "s.csv", rows)}}
    with pytest.raises(popfem.InputError, match=words):
        popfem.fit(case, settings)


def test_samples_without_a_column_for_y_are_a_warning(folder):
    case = dispersal(rectangle(cells=2), {"diffusion": 2, "mortality": 3, "source": "f * (1 + y)"}, parameters={"f": 1})
    for heading, missing in (("across", True), ("Northing", False)):
        columns = {"x": [1, 1.5], heading: [0.5, 0.7], "value": [3, 3.1]}
        summary = popfem.fit(with_samples(folder, case, columns, {"f": [0.1, 90]}), profiles=False).summary
        assert warned(summary, "has no column y") == missing


@pytest.mark.parallel
def test_the_report_is_whole_and_keeps_text_as_text(folder):
    case = popfem.load(popfem.new("traps", folder), {"title": "<script>alert(1)</script>", "mesh.size": 1.5})
    result = popfem.fit(case)
    page = (result.save(folder / "out") / "report.html").read_text()
    assert "<script>alert" not in page
    assert page.count("<script") == 3  # the explorer, its frames and its places
    assert page.count("src=") == page.count('src="data:image/png') == 4
    assert "href=" not in page
    assert all(words in page for words in ("&lt;script&gt;", "95% interval", "div(D grad u)", "Warning."))


def test_an_age_at_maturity_is_found(folder):
    """Before the newborn mature, the total is 10 (10 − t) e^(−0.2 t) founders and their offspring."""
    times = np.array([0.5, 1, 1.5, 2])

    def expected(t, maturity=2.5):
        ages = np.linspace(0, t, 401)
        return np.exp(-0.2 * t) * (10 * (10 - t) + np.trapezoid(8 * (10 - np.maximum(maturity, ages)), ages))

    case = aged(10, 100, {"mortality": 0.2, "fertility": "where(a > m, 0.8, 0)"}, 10, 2, parameters={"m": 4})
    columns = {"t": times, "value": [expected(t) for t in times]}
    summary = popfem.fit(with_samples(folder, case, columns, {"m": [1, 8]}), profiles=False).summary
    assert summary["fit"]["m"]["value"] == pytest.approx(2.5, abs=0.02)
    assert warned(summary, "m places a jump")
