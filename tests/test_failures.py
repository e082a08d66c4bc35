"""A solve that fails, or that leaves a doubt, says why."""

import numpy as np
import pytest

import popfem
from popfem.runtime.errors import SolverError
from support import ESTIMATED, LETHAL, dispersal, interval, solve, warned, with_samples

LOGISTIC = {"diffusion": 2, "growth": "r", "capacity": 5}
PAIR = {
    "hare": {"rates": {"growth": 2, "capacity": 5}},
    "lynx": {"rates": {"growth": "0.3*hare", "mortality": "1 + u"}},
}


def logistic(**tables):
    return dispersal(interval(4, 8), LOGISTIC, boundary=LETHAL, parameters={"r": 3}, **tables)


def failing(*_, **__):
    raise SolverError("It broke.")


def test_a_density_that_blows_up_stops_the_run_at_that_time():
    with pytest.raises(SolverError, match=r"The step from t = 0\.(25|2499)"):
        solve(interval(2, 2), {"diffusion": 2, "source": "2*u^2"}, initial={"u": 2}, time={"end": 1})


def test_a_step_that_cannot_be_solved_is_halved():
    rates, time = {"diffusion": 2, "source": "2*u^2"}, {"end": 0.24, "step": 0.24, "theta": 1}
    with pytest.raises(SolverError, match="The step from t = "):
        solve(interval(2, 2), rates, initial={"u": 2}, time=time)
    summary = solve(interval(2, 2), rates, initial={"u": 2}, time=time | {"end": 0.08, "step": 0.08})
    assert warned(summary, "was halved") and summary["steps"] == 2


def test_a_mesh_with_no_free_node_is_refused():
    with pytest.raises(popfem.InputError, match="every node lies on an edge"):
        solve(interval(2, 1), {"diffusion": 2, "growth": 3}, boundary=LETHAL, method={"degree": 1})


def test_too_large_a_harvest_is_named():
    with pytest.raises(SolverError, match="removals do not exceed"):
        solve(interval(2, 2), {"diffusion": 2, "growth": 2, "capacity": 5, "source": -3})


def test_a_failed_eigenvalue_solver_leaves_the_growth_rate_out(monkeypatch):
    monkeypatch.setattr("popfem.problems.spatial.invasion.principal_eigenvalue", lambda *_: None)
    summary = popfem.run(logistic()).summary
    assert warned(summary, "growth rate is missing") and "growth_rate" not in summary and summary["total"] > 5


def test_a_failed_eigenvalue_solver_leaves_stability_unknown(monkeypatch):
    monkeypatch.setattr("popfem.problems.spatial.invasion.rightmost", lambda *_: [])
    case = dispersal(interval(2, 2), {"diffusion": 2}, species=PAIR)
    summary = popfem.run(case).summary
    assert summary["stable"] is None and warned(summary, "Whether this state is stable is unknown")
    assert warned(popfem.branch(case, "rates.diffusion", 1, 2), "their stability is unknown")


def test_shooting_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("popfem.problems.spatial.cycle.fixed_point", lambda *_: None)
    with pytest.raises(SolverError, match="shooting did not converge"):
        popfem.run(logistic(seasons={"period": 1}), {"rates.growth": "r + sin(2*pi*t)"})


def test_rates_that_depend_on_proportions_have_no_growth_rate():
    infection = {"from": "s", "to": "i", "rate": "3*i/(s + i)"}
    tables = {"species": {"s": {}, "i": {}}, "transfer": [infection], "initial": {"u": 1}, "time": {"end": 0.1}}
    summary = solve(interval(2, 2), {"diffusion": 2}, output={"growth_rate": True}, **tables)
    assert warned(summary, "depend on their proportions") and "growth_rate" not in summary


def test_a_threshold_on_what_does_not_change_says_so():
    with pytest.raises(SolverError, match=r"does not seem to depend on rates\.capacity"):
        popfem.threshold(logistic(), "rates.capacity", 1, 9)


def test_a_threshold_whose_estimates_fail_has_no_error(monkeypatch):
    monkeypatch.setattr("popfem.analyses.accuracy.estimator.Estimator._compared", failing)
    summary = popfem.threshold(logistic(), "r", 0.5, 3, ESTIMATED)
    assert summary["threshold"]["value"] == pytest.approx(np.pi**2 / 8, rel=1e-3)
    assert summary["threshold"]["error"] is None and warned(summary, "error is unknown")


def test_a_branch_that_is_lost_on_a_finer_mesh_says_so(monkeypatch):
    monkeypatch.setattr("popfem.analyses.branches.refinement.transferred", lambda *_: None)
    monkeypatch.setattr("popfem.analyses.branches.refinement.relocated", lambda *_: None)
    summary = popfem.branch(logistic(), "r", 3, 0.5, ESTIMATED)
    assert summary["branch_error"] is None and summary["points"][0]["error"] is None
    assert warned(summary, "may not be real") and warned(summary, "The error of the branches is unknown")


def test_a_branch_with_nothing_to_limit_it_is_not_followed():
    case = dispersal(interval(4, 8), {"diffusion": 2, "growth": "r"}, boundary=LETHAL, parameters={"r": 3})
    assert warned(popfem.branch(case, "r", 0.5, 3), "No branch could be followed")


@pytest.fixture
def sampled(folder):
    return with_samples(folder, logistic(), {"x": [0.5, 1, 2, 3], "value": [1.4, 2.5, 3.3, 2.4]}, {"r": [1.5, 9]})


def test_a_fit_that_cannot_be_checked_says_so(sampled, monkeypatch):
    from popfem.analyses.fitting import estimate

    real = estimate.open_misfit
    monkeypatch.setattr(estimate, "open_misfit", lambda model, at: (failing if at.mesh.halvings else real)(model, at))
    summary = popfem.fit(sampled, profiles=False).summary
    assert warned(summary, "could not be checked at a finer resolution") and summary["fit"]["r"]["error"] is None


def test_a_search_that_runs_out_of_solves_says_so(sampled, monkeypatch):
    monkeypatch.setattr("popfem.analyses.fitting.search._MOST_SOLVES", 1)
    summary = popfem.fit(sampled, {"parameters.r": 8}, profiles=False).summary
    assert not summary["converged"] and warned(summary, "had not converged")


def test_a_profile_that_cannot_be_followed_says_so(sampled, monkeypatch):
    monkeypatch.setattr("popfem.analyses.fitting.profiles._refitted", failing)
    assert warned(popfem.fit(sampled).summary, "An end of the profile interval of r is missing")
