"""Every answer knows its error; what is left open is refined until the tolerance holds, and what is set is kept."""

import itertools

import numpy as np
import pytest
import shapely
from scipy import integrate, special

import popfem
from popfem.analyses.accuracy import work
from popfem.problems.model import CaseModel
from popfem.results.digits import rounded, with_error
from popfem.results.wording import summary_rows
from popfem.runtime.progress import watched_by
from support import (
    ESTIMATED,
    LETHAL,
    aged,
    disc,
    dispersal,
    geojson,
    interval,
    is_honest,
    rectangle,
    warned,
    with_samples,
)

FISHER = {"diffusion": 2, "growth": 2, "capacity": 5}
OPEN_LINE = {"shape": "interval", "x": [0, 150]}


def run(case, settings=None, **keys):
    return popfem.run(case, {**ESTIMATED, **(settings or {})}, **keys).summary


def by_differences(length, rate_of_change, start, end, cells=1500):
    """Cell centres and densities at the end, by finite volumes with D = 2, extrapolated from two grids."""

    def solved(count):
        x, h = (np.arange(count) + 0.5) * length / count, length / count

        def slopes(_, u):
            return 2 * np.diff(np.r_[u[0], u, u[-1]], 2) / h**2 + rate_of_change(x, u)

        limits = {"lband": 1, "uband": 1, "rtol": 1e-9, "atol": 1e-30}
        return x, integrate.solve_ivp(slopes, (0, end), start(x) + 1e-40, "LSODA", [end], **limits).y[:, -1]

    (x, coarse), (_, fine) = solved(cells), solved(2 * cells)
    return x, (4 * fine.reshape(-1, 2).mean(axis=1) - coarse) / 3


@pytest.fixture(scope="module")
def front():
    """A Fisher front, and its true total."""
    _, u = by_differences(150, lambda _, u: 2 * u * (1 - u / 5), lambda x: 5.0 * (x < 6), 15)
    return dispersal(OPEN_LINE, FISHER, initial={"u": "5 * (x < 6)"}, time={"end": 15}), 150 * u.mean()


@pytest.mark.parallel
def test_a_front_left_open_meets_the_tolerance(front):
    case, total = front
    summary = run(case)
    assert is_honest(summary, total, 1e-5)
    assert summary["total_error"] <= 1e-3
    assert summary["warnings"] == []


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mesh.cells": 30}, "mostly from the mesh. Try mesh.cells = "),
        ({"mesh.cells": 30, "method.positive": True}, "mostly from the mesh"),
        ({"mesh.cells": 300, "time.step": 0.1, "time.theta": 1}, "mostly from the time steps. Try time.step = "),
    ],
    ids=["cells", "positive", "steps"],
)
def test_a_resolution_that_is_set_is_kept_with_a_warning(front, settings, words):
    case, total = front
    summary = run(case, settings)
    assert (summary["cells"], summary["degree"]) == (settings["mesh.cells"], 2)
    assert (
        1e-2 < abs(summary["total"] / total - 1) < 3 * summary["total_error"] < 10 * abs(summary["total"] / total - 1)
    )
    assert warned(summary, words)


def test_positive_changes_no_total(front):
    plain, limited = (popfem.run(front[0], {"mesh.cells": 30, "method.positive": one}).summary for one in (False, True))
    assert limited["total"] == pytest.approx(plain["total"], rel=1e-12)
    assert plain["min"] < 0 <= limited["min"]


def test_a_tolerance_refines_even_what_is_set(front):
    case, total = front
    summary = run(case, {"mesh.cells": 75, "time.step": 0.2, "method.tolerance": 1e-3})
    assert abs(summary["total"] / total - 1) <= summary["total_error"] <= 1e-3


def test_fronts_that_have_both_crossed_the_domain_do_not_pass_for_converged():
    """The true front moves at 2√(Dλ) = 0.2, and has gone a fifth of the way."""
    rates = {"diffusion": 0.005, "growth": 2, "capacity": 5}
    summary = run(dispersal(interval(100, 5), rates, initial={"u": "5 * exp(-x^2 / 9)"}, time={"end": 60}))
    assert warned(summary, "mostly from the mesh")


@pytest.mark.parametrize(
    "rates", [FISHER, {"diffusion": 2, "growth": "2 - u/2.5"}, {"diffusion": 2, "source": "u * (2 - u/2.5)"}], ids=str
)
def test_a_bounded_problem_never_blows_up(rates):
    summary = popfem.run(dispersal(interval(900, 30), rates, initial={"u": "5 * (x < 40)"}, time={"end": 60})).summary
    assert max(summary["max"], -summary["min"]) < 2 * 5


def test_steps_follow_a_tail_through_a_barrier():
    def gains(x, u):
        return np.where(abs(x - 45) < 15, -1.5 * u, 2 * u * (1 - u / 5))

    _, u = by_differences(90, gains, lambda x: 5.0 * (x < 30), 21)
    habitat = {"barrier": {"where": "30 < x < 60", "growth": 0, "mortality": 1.5}}
    summary = run(
        dispersal(interval(90, 360), FISHER, habitat=habitat, initial={"u": "5 * (x < 30)"}, time={"end": 21})
    )
    assert u[-500:].max() > 0.1  # the far side is being taken
    assert is_honest(summary, 90 * u.mean(), 1e-5)
    assert summary["total_error"] < 1e-3


@pytest.mark.parallel
def test_a_long_quiet_run_takes_few_steps_and_loses_nobody():
    case = dispersal(interval(3, 60), {"diffusion": 7}, initial={"u": "2*x"}, time={"end": 1e10, "save": []})
    result = popfem.run(case)
    assert result.summary["total"] == pytest.approx(9, rel=1e-8)
    assert np.count_nonzero(result.tables["series"]["t"] > 10) < 20  # it has mixed by then


def test_a_quick_start_does_not_end_a_long_run():
    """The steady total of u'' + u (1 − u/5) = 0 between lethal ends far apart lacks 5 (3 − √3) at each."""
    case = dispersal(interval(40, 160), FISHER, boundary=LETHAL, initial={"u": "x / 8"}, time={"end": 1e13})
    summary = popfem.run(case).summary
    assert summary["total"] == pytest.approx(200 - 10 * (3 - np.sqrt(3)), rel=1e-5)
    assert summary["steps"] < 200


def test_a_population_recovers_from_a_season_that_leaves_almost_nobody():
    rates = {"diffusion": 2, "growth": "where(t < 20, -3, 3)"}
    summary = run(dispersal(interval(2, 2), rates, initial={"u": 0.5}, time={"end": 40}))
    assert abs(summary["total"] - 1) <= 3 * summary["total_error"] <= 3e-3


@pytest.mark.parallel
def test_probes_beside_a_point_source_meet_the_tolerance():
    """u = S K₀(r √(b/D)) / 2πD."""
    probes, source = np.array([[3.0, 0], [0, 11]]), [{"at": [0, 0], "rate": 70}]
    case = dispersal({"shape": "rectangle", "x": [-200, 200], "y": [-200, 200]}, {"diffusion": 25, "mortality": 0.25})
    summary = run(case | {"point_source": source}, {"output.probes": probes.tolist()})
    known = 70 * special.k0(np.hypot(*probes.T) / 10) / (50 * np.pi)
    assert (np.abs(summary["probes"] - known) <= summary["probe_errors"]).all()
    assert (summary["probe_errors"] <= 1e-3 * known).all()
    assert summary["unknowns"] < 40_000


@pytest.mark.parallel
def test_an_outline_that_cuts_cells_is_refined():
    """With closed edges, the total is the source's integral over the mortality."""
    habitat = {"marsh": {"where": "((x - 1) / 0.7)^2 + ((y - 0.5) / 0.3)^2 < 1", "source": 6}}
    case, total = dispersal(rectangle(), {"diffusion": 2, "mortality": 3}, habitat=habitat), 2 * np.pi * 0.21
    rough, fine = run(case, {"mesh.size": 0.2}), run(case)
    assert is_honest(rough, total)
    assert warned(rough, "mostly from outlines")
    assert (fine["total"], fine["warnings"]) == (pytest.approx(total, rel=1e-3), [])


THRESHOLD = 2 * special.jn_zeros(0, 1)[0] ** 2


def test_a_verdict_that_could_flip_is_a_warning_and_a_tolerance_settles_it():
    case = dispersal(disc(size=0.4), FISHER | {"growth": 11.7}, boundary=LETHAL, method={"degree": 1})
    rough, fine = run(case), run(case, {"method.tolerance": 1e-4})
    assert (rough["total"], rough["total_error"], rough["persists"]) == (0, 1, False)
    assert warned(rough, "may have the other sign")
    for summary in (rough, fine):
        assert abs(summary["growth_rate"] - (11.7 - THRESHOLD)) <= 3 * summary["growth_rate_error"]
    assert (fine["persists"], fine["warnings"]) == (True, [])


def test_the_search_ends_on_the_very_threshold():
    case = dispersal(disc(size=0.4), FISHER | {"growth": THRESHOLD}, boundary=LETHAL)
    summary = run(case, {"method.degree": 1, "method.tolerance": 1e-4})
    assert abs(summary["growth_rate"]) < 1e-6
    assert summary["refinements"] < 6
    assert warned(summary, "threshold")


def test_a_growth_rate_of_exactly_zero_is_doubted_too():
    """Two linear cells between lethal ends lose 12 D/L² and no more, where the truth is π² D/L²."""
    summary = run(dispersal(interval(2, 2), FISHER | {"growth": 6}, boundary=LETHAL, method={"degree": 1}))
    assert summary["growth_rate"] == 0
    assert summary["growth_rate_error"] > 6 - np.pi**2 / 2
    assert warned(summary, "may have the other sign")


def test_refining_stops_at_its_budget_and_says_how_to_go_on(monkeypatch):
    monkeypatch.setitem(work.BUDGETS, False, 0.1)
    case = dispersal(
        rectangle(), {"diffusion": 2, "mortality": 4, "source": "exp(-((x - 0.31)^2 + (y - 0.43)^2) / 1e-5)"}
    )
    summary = run(case)
    assert summary["cells"] < 3000
    assert is_honest(summary, np.pi * 1e-5 / 4)
    assert warned(summary, "stopped at its budget of work, short of the tolerance 0.001. To go on, set method.tol")


def test_a_barrier_that_leaks_on_every_mesh_does_not_pass_for_converged():
    """Only e^(−150) of the population gets through, so the far side should stay empty."""
    habitat = {"barrier": {"where": "12 < x < 18", "growth": 0, "mortality": 1250}}
    case = dispersal(interval(30, 15), FISHER, habitat=habitat, initial={"u": "5 * (x < 12)"}, time={"end": 25})
    assert warned(run(case), "mostly from the mesh")


def test_the_simplifying_of_a_map_is_part_of_the_error(folder):
    island = shapely.Point(0, 0).buffer(900, quad_segs=200)
    summary = run(dispersal({"file": geojson(folder, [("land", island)]), "crs": "none", "size": 300}))
    assert 1e-4 < abs(summary["total"] / (2 * island.area) - 1) < summary["total_error"] < 1e-2


def test_an_estimate_whose_solve_fails_is_null_with_a_warning(monkeypatch):
    def only_quadratic(case, resolution, *others):
        if resolution.degree != 2:
            raise popfem.SolverError("Newton's method gave up.")
        return solve(case, resolution, *others)

    solve = CaseModel.solve
    monkeypatch.setattr(CaseModel, "solve", only_quadratic)
    summary = run(dispersal(interval(), output={"probes": [0.5]}))
    assert (summary["total"], summary["total_error"], summary["probe_errors"]) == (pytest.approx(2), None, [None])
    assert warned(summary, "The error from the mesh is unknown")
    assert dict(summary_rows(summary))["Probes"] == "2"


def test_the_estimate_can_be_skipped():
    case = dispersal(interval())
    assert "total_error" not in popfem.run(case).summary
    with pytest.raises(popfem.InputError, match=r"output\.error: cannot be false"):
        popfem.load(case, {"method.tolerance": 1e-3})


def survivors(end):
    """With μ = 4 under age 0.25 and 0.2 after, and no births, what is left of 10 in each unit of age below 10."""

    def hazard(age):
        return 4 * min(age, 0.25) + 0.2 * max(age - 0.25, 0)

    return integrate.quad(lambda a: 10 * np.exp(hazard(a) - hazard(a + end)), 0, 10, points=[0.25], epsrel=1e-12)[0]


@pytest.mark.parametrize(
    "space", [{}, {"model": "age-dispersal", "mesh": interval(1, 2), "rates.diffusion": 3}], ids=["age", "with space"]
)
def test_age_cells_are_chosen_and_their_error_is_known(space):
    case = aged(15, None, {"mortality": "where(a < 0.25, 4, 0.2)"}, "10 * (a < 10)", 2)
    fine, rough = run(case, space), run(case, {**space, "age.cells": 3, "method.degree": 1})
    assert is_honest(fine, survivors(2), 1e-10)
    assert fine["total_error"] <= 1e-3
    assert is_honest(rough, survivors(2))
    if space:  # its hazards are integrated across the jump
        assert rough["total"] == pytest.approx(survivors(2), rel=5e-3)
    else:
        assert warned(rough, "puts every jump of the rates on a node")


def test_a_total_that_is_out_by_orders_of_magnitude_says_so():
    """Hatchlings that die a hundred times faster than adults, against a far finer projection."""
    rates = {"mortality": "where(a < 0.25, 30, 0.2)", "fertility": "where(a > 10, 9000, 0)"}
    case = aged(30, None, rates, "where(a > 10, 100, 0)", 45)
    truth = run(case, {"age.cells": 1200, "method.degree": 4, "output.error": False})["total"]
    assert run(case, {"age.cells": 50})["total"] == pytest.approx(truth, rel=1e-4)
    rough = run(case, {"age.cells": 50, "method.births": "simpson"})  # which keeps to the strip
    assert abs(rough["total"]) > 100 * truth
    assert is_honest(rough, truth)
    assert "no digit holds" in dict(summary_rows(rough))["Total"]


def test_converge_refines_adaptive_steps_with_the_cells(front):
    case, total = front
    summary = popfem.converge(case, {"mesh.cells": 150, "time.tolerance": 5e-4, **ESTIMATED}, levels=3).summary
    steps, errors = ([row[key] for row in summary["levels"]] for key in ("steps", "total"))
    assert steps[2] > 2 * steps[0]
    assert abs(errors[2] / total - 1) < abs(errors[0] / total - 1) / 10
    assert is_honest(summary, total)


@pytest.mark.parallel
def test_a_run_killed_in_a_later_round_resumes_to_the_same_answer(folder):
    case = dispersal(interval(30, 10), FISHER, initial={"u": "5 * exp(-x^2)"}, time={"end": 3, "tolerance": 1e-3})
    settings = {"method.tolerance": 1e-3, "output.checkpoint_seconds": 0}
    seen = []
    with watched_by(lambda activity, _: seen.append(activity)):
        whole = run(case, settings)

    reports = itertools.count()

    def kill(activity, _):
        if next(reports) > 0.7 * len(seen) and activity.startswith(("Refining", "Estimating")):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watched_by(kill):
        run(case, settings, checkpoint=folder / "checkpoint")
    again = []
    with watched_by(lambda activity, _: again.append(activity)):
        resumed = run(case, settings, checkpoint=folder / "checkpoint", resume=True)
    assert resumed["total"] == pytest.approx(whole["total"], rel=1e-6)
    assert (resumed["cells"], resumed["degree"]) == (whole["cells"], whole["degree"])
    assert resumed["warnings"] == []
    assert sum("Stepping" in one for one in again) < sum("Stepping" in one for one in seen) - 30


def test_a_fit_refines_until_its_estimate_stays_put(folder):
    """u = exp(−x √(b/D)) falls within two default cells."""
    places = np.linspace(0.5, 6, 12)
    values = np.exp(-places * np.sqrt(0.8 / 1.7)) * (1 + 0.01 * np.cos(9 * places))
    case = dispersal(
        {"shape": "interval", "x": [0, 200]},
        {"diffusion": "D", "mortality": 0.8},
        boundary={"left": {"u": 1}},
        parameters={"D": 40},
    )
    summary = popfem.fit(
        with_samples(folder, case, {"x": places, "value": values}, {"D": [0.1, 99]}), profiles=False
    ).summary
    found = summary["fit"]["D"]
    assert abs(found["on_finer_mesh"] - found["value"]) < 0.1 * np.ptp(found["ci95"])
    assert (found["value"], summary["warnings"]) == (pytest.approx(1.7, rel=0.01), [])


def test_a_rate_is_guarded_even_where_it_is_not_used_at_the_start():
    rates = {"diffusion": 0.1, "mortality": "where(t > 0, sqrt(u), 0)", "source": "-1e-9"}
    summary = popfem.run(dispersal(interval(10, 100), rates, initial={"u": "4 * (x < 5)"}, time={"end": 1})).summary
    assert summary["max"] == pytest.approx(1, rel=1e-4)  # u' = −u^(3/2) from 4


@pytest.mark.parametrize(("drift", "persists"), [(1, True), (5, False)])
def test_crowd_driven_diffusion_holds_against_a_drift_slower_than_its_front(drift, persists):
    """With D = u, a front advances at √(λK/2) = 1.73."""
    rates = {"diffusion": "u", "drift": drift, "growth": 2, "capacity": 3}
    summary = run(dispersal({"shape": "interval", "x": [0, 10]}, rates, boundary=LETHAL))
    assert (summary["total"] > 20, summary["total"] == 0, summary["warnings"]) == (persists, not persists, [])


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (1156.2196, 1.1, "1156 ± 1"),
        (2964668.6, 1844.0, "2965000 ± 2000"),
        (0.00532184, 9.7e-6, "0.00532 ± 0.00001"),
        (3.14159e-9, 2e-11, "3.14e-09 ± 2e-11"),
        (-0.015, 0.06, "-0.01 ± 0.06"),
        (1e-12, 3e-7, "0 ± 3e-07"),
        (2.00000000001, 1e-10, "2"),
        (1156.2196, None, "1156"),
    ],
)
def test_only_digits_that_hold_are_shown(value, error, words):
    assert with_error(value, error) == words


def test_the_rows_for_a_person_have_errors_and_no_idle_figures():
    rows = dict(summary_rows(run(aged(10, 5, {"mortality": 0.3, "fertility": 0.4}, 1, 10), {"method.degree": 1})))
    assert "±" in rows["Total"]
    assert not any("(s)" in words or "0 iteration" in words for words in rows.values())
    assert rounded(0.123456, 0.004) == "0.123"
