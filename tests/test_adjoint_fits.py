"""Fits that go by the adjoint, against the misfit itself, the tangents and closed forms."""

import numpy as np
import pytest

import popfem
from popfem.analyses.fitting import profiles
from popfem.analyses.fitting.estimate import open_misfit
from popfem.problems.lowering import lower
from popfem.problems.spatial import backward
from popfem.problems.spatial.prediction import DispersalPredictor
from support import dispersal, interval, with_samples

TRUTH = {"D": 0.35, "b": 0.8, "c": 1.7, "m": 2.5}
X, T = (one.ravel() for one in np.meshgrid(np.linspace(0.1, 1.9, 8), [0.2, 0.5, 0.9]))
#: The density in ``waves``, with the true parameters.
DENSITY = np.exp(-0.8 * T - 1.7 * T**2 / 2) * (6 + 2.5 * np.cos(np.pi * X) * np.exp(-0.35 * np.pi**2 * T))


def waves(folder, values, bounds=(), **keys):
    case = dispersal(
        interval(2, 8),
        {"diffusion": "D", "mortality": "b + c*t"},
        initial={"u": "6 + m*cos(pi*x)"},
        time={"end": 1},
        method={"degree": 4},
        parameters=dict.fromkeys([*TRUTH, "q"], 1.0),
    )
    bounds = {name: [0.05, 5] for name in TRUTH} | dict(bounds)
    return with_samples(folder, case, {"x": X, "t": T, "value": values}, bounds, **keys)


def by_both_routes(case, monkeypatch, **options):
    """The summaries by the tangents and by the adjoint, and how many Jacobians each took."""
    solve, found = DispersalPredictor.__call__, []
    for pays in (np.inf, 0.1):
        calls = []
        with monkeypatch.context() as patch:
            patch.setattr(DispersalPredictor, "__call__", lambda *given, to=calls: to.append(1) or solve(*given))
            patch.setattr(profiles, "_ADJOINT_PAYS", pays)
            found.append((popfem.fit(case, **options).summary, len(calls)))
    return zip(*found, strict=True)


@pytest.mark.parallel
@pytest.mark.parametrize("traps", [False, True], ids=["instants", "traps"])
def test_the_gradient_of_the_misfit_leaves_a_remainder_of_second_order(folder, monkeypatch, traps):
    """Two species with a preference, a fixed edge and an event, sampled also at the start and at the event."""
    monkeypatch.setattr(backward, "_KEPT", 100)  # so that the steps are taken again from checkpoints
    parameters = {"D": 0.7, "k": 0.9, "w": 1.6, "g": 2.2, "s": 0.6, "q": 1.7}
    young = {"rates": {"growth": 1.3, "capacity": 9, "preference": "1 + w*x"}, "initial": {"u": "g*(1 + x)"}}
    case = dispersal(
        interval(2, 6),
        {"diffusion": "D"},
        species={"young": young | {"boundary": {"left": {"u": "g"}}}, "old": {"rates": {"mortality": 0.4}}},
        transfer=[{"from": "young", "to": "old", "rate": "k"}],
        event=[{"times": [0.3], "species": "old", "multiply": "s"}],
        time={"end": 0.8, "tolerance": 1e-7},
        parameters=parameters,
    )
    columns = {"x": [0.3, 1.1, 1.9, 0.1, 1.4, 0.8], "species": ["young", "old", "all"] * 2, "value": [9, 2, 7, 1, 4, 3]}
    columns |= {"t": [0.1, 0.3, 0.7, 0.7, 0.45, 0.3], "since": [0, 0.1, 0.2, 0.3, 0, 0.25]}
    if not traps:
        columns["t"][0] = columns.pop("since")[0]
    bounds = {name: [0.01, 50] for name in parameters}
    case = with_samples(folder, case, columns, bounds, noise="poisson", catchability="q^2*(1 + t)")
    with open_misfit(lower(popfem.load(case))) as misfit:
        here, gradient = misfit.by_adjoint(point := misfit.point(np.array(list(parameters.values()))))
        assert gradient == pytest.approx(misfit(point).gradient, rel=2e-4)
        way = np.array([1, -0.7, 0.5, 0.8, 1.2, -0.4])
        left = [
            misfit.by_adjoint(point + h * way)[0].deviance - here.deviance - 2 * h * gradient @ way
            for h in (0.02, 0.01, 0.005)
        ]
    assert -np.diff(np.log2(np.abs(left))) == pytest.approx(2, abs=0.05)


def test_both_routes_recover_the_coefficients_and_their_intervals(folder, monkeypatch):
    values = DENSITY + np.random.default_rng(1).normal(0, 0.002, len(X))
    (tangents, adjoint), (many, few) = by_both_routes(waves(folder, values), monkeypatch)
    for name, truth in TRUTH.items():
        one, other = tangents["fit"][name], adjoint["fit"][name]
        error = np.sqrt(tangents["covariance"][name][name])
        assert other["value"] == pytest.approx(truth, rel=5e-3)
        assert other["value"] == pytest.approx(one["value"], rel=1e-3 * error)
        assert np.sqrt(adjoint["covariance"][name][name]) == pytest.approx(error, rel=1e-4)
        assert other["profile_ci95"] == pytest.approx(one["profile_ci95"], rel=0.01 * error)
    assert few <= many - 2 * len(TRUTH)  # no end of a profile took one


@pytest.mark.parametrize("noise", ["lognormal", "negative-binomial", "presence"])
def test_both_routes_have_one_gradient_under_each_noise(folder, noise):
    random = np.random.default_rng(4)
    counts = random.negative_binomial(30, 1 / (1 + 20 * DENSITY / 30))
    values = (random.poisson(0.4 * DENSITY) > 0).astype(int) if noise == "presence" else counts
    case = waves(folder, values, {"q": [0.05, 50]}, noise=noise, catchability="q")
    with open_misfit(lower(popfem.load(case, {"time.tolerance": 1e-7}))) as misfit:
        point = misfit.point(np.array([*TRUTH.values(), 0.7]))
        assert misfit.by_adjoint(point)[1] == pytest.approx(misfit(point).gradient, rel=1e-3)


def test_profiles_keep_to_the_tangents_under_steps_too_long_for_the_adjoint(folder, monkeypatch):
    case = waves(folder, DENSITY + np.random.default_rng(1).normal(0, 0.002, len(X)))
    summaries, (_, jacobians) = by_both_routes(case | {"time": {"end": 1, "step": 0.25, "theta": 1}}, monkeypatch)
    tangents, adjoint = ([one["profile_ci95"] for one in summary["fit"].values()] for summary in summaries)
    assert np.array(adjoint) == pytest.approx(np.array(tangents), rel=1e-4) and jacobians > 20


def test_few_parameters_keep_to_the_tangents(folder, monkeypatch):
    monkeypatch.setattr(DispersalPredictor, "taped", lambda *_: pytest.fail("The adjoint was used."))
    assert popfem.fit(waves(folder, DENSITY * (1 + 0.01 * np.sin(40 * X)))).summary["converged"]
