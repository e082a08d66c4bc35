"""Errors that two solves would share, and verdicts that a rough search would get wrong."""

import math

import numpy as np
import pytest
import shapely
from scipy import integrate

import popfem
from popfem.results.digits import with_bound
from popfem.results.wording import summary_rows
from support import ESTIMATED, LETHAL, dispersal, geojson, interval, is_honest, rectangle, solve, warned, write

ESTIMATE = {"output": {"error": True}}
YEARLY = "log(3)/0.004 * (cos(2*pi*(t - 0.26)) > cos(0.004*pi))"


def test_a_figure_too_small_to_resolve_is_printed_as_its_bound():
    habitats = {"cull": {"where": "4 < x < 5", "mortality": 900}, "far": {"where": "x > 5"}}
    edges = {"left": {"u": 5}, "right": {"u": 0}}
    summary = solve(interval(10, 100), {"diffusion": 2}, habitat=habitats, boundary=edges, **ESTIMATE)
    far, depth = summary["habitats"]["far"], math.sqrt(450)
    true = 2.5 * 5 / (1 + 4 * depth) * 2 * math.exp(-depth) * 5 * depth / (1 + 5 * depth)
    assert abs(far["total"] - true) < far["total_error"] * abs(far["total"]) < 1e-8
    assert (with_bound(2e-9, 5e-9), with_bound(-2e-9, 9e-9), with_bound(7.4, 0.2)) == (
        "under 7e-09",
        "under 2e-08",
        "7.4 ± 0.2",
    )


def test_an_infinite_flow_at_a_corner_is_given_up_with_a_warning():
    mesh, edges = {"shape": "rectangle", "x": [0, 2], "y": [0, 1]}, {"left": {"u": 3}, "rest": {"u": 0}}
    summary = solve(mesh, {"diffusion": 2}, boundary=edges, **ESTIMATE)
    assert summary["refinements"] <= 6 and summary["total_error"] < 1e-3
    assert summary["max"] - 3 < 3 * summary["max_error"]
    assert warned(summary, "in the balance may be off") and "±" in dict(summary_rows(summary))["Gains"]


def test_a_peak_between_the_nodes_is_found():
    u = "3*exp(-(x - 0.4321)^2)"
    summary = solve(
        interval(1, 2), exact={"u": u, "manufacture": True}, boundary={"rest": {"u": u}}, method={"degree": 8}
    )
    assert summary["max"] == pytest.approx(3, rel=1e-6)


def test_a_trough_below_one_individual_is_a_warning():
    rates = {"diffusion": 2, "growth": "20*(t > 1)", "mortality": "20*(t < 1)"}
    for start, expected in ((5e3, True), (5e9, False), (0.05, False)):
        summary = solve(interval(2, 2), rates, initial={"u": start}, time={"end": 2})
        assert warned(summary, "falls to 2e-05 at t = 1, and then comes back") == expected


@pytest.mark.parametrize("name", ["0.5*log(3)*(1 + sin(2*pi*t))^40", YEARLY, "7*max(0, cos(2*pi*(t - 0.3)) - 0.999)"])
@pytest.mark.parametrize("end", [3, 26, 50])
def test_the_period_of_a_brief_pulse_is_found(name, end):
    from popfem.problems.repetition import judge_repetition

    case = dispersal(interval(1, 2), {"diffusion": 2, "growth": name}, initial={"u": 1}, time={"end": end})
    assert judge_repetition(popfem.load(case))[1][0].endswith("set seasons.period = 1.")


@pytest.mark.parametrize("place", ["(x == 0.3)", "(0.7 < x < 0.701)", "max(0, x - 0.999)"])
def test_the_period_of_a_rate_in_one_small_place_is_found(place):
    from popfem.problems.repetition import judge_repetition

    rates, places = {"diffusion": 2, "mortality": f"3 * {place} * (0.5 < mod(t, 1) < 0.7)"}, np.c_[[0.25, 0.75]]
    case = dispersal(interval(1, 2), rates, initial={"u": 1}, time={"end": 10})
    assert judge_repetition(popfem.load(case), places)[1][0].endswith("set seasons.period = 1.")
    with pytest.raises(popfem.InputError, match=r"does not repeat after 0\.4"):
        judge_repetition(popfem.load(case, {"seasons.period": 0.4}), places)


@pytest.mark.parametrize("tables", [{"time": {"end": 10}, "initial": {"u": 1}}, {}])
def test_a_period_far_too_short_is_refused(tables):
    with pytest.raises(popfem.InputError, match=r"does not repeat after 0.0006. The rates seem to repeat after 1;"):
        solve(interval(1, 2), {"diffusion": 2, "growth": YEARLY, "capacity": 4}, seasons={"period": 6e-4}, **tables)


def test_the_steps_of_a_cycle_are_part_of_its_error():
    """1/u obeys a linear equation, and the mesh is exact."""
    rates = {"diffusion": 2, "growth": "4 + 9*sin(2*pi*t)", "mortality": "1.5*u"}
    summary = solve(interval(2, 2), rates, seasons={"period": 1}, **ESTIMATE)

    def kept(s):
        return math.exp(-4 * (1 - s) + 9 / (2 * math.pi) * (1 - math.cos(2 * math.pi * s)))

    true = 2 * -math.expm1(-4) / (1.5 * integrate.quad(kept, 0, 1, epsrel=1e-13)[0])
    assert 1e-9 < abs(summary["total"] / true - 1) < summary["total_error"] < 1e-3


@pytest.mark.parallel
def test_the_cycle_under_a_strong_tide_is_where_a_long_run_ends():
    rates = {"diffusion": 4, "drift": "1 + 30*sin(4*pi*t)", "growth": 0.9, "capacity": 8}
    case = dispersal(interval(20, 40), rates, boundary=LETHAL, seasons={"period": 0.5})
    late = popfem.run(case, {"time.end": 15, "initial.u": 6, "time.tolerance": 1e-4, "output.growth_rate": False})
    assert popfem.run(case).summary["total"] == pytest.approx(late.summary["total"], rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(("capacity", "stable"), [(0.751, False), (0.749, True)])
def test_a_slow_species_hides_no_oscillation(capacity, stable):
    """The pair's Hopf point is at 0.25 + 2·0.25."""
    species = {"prey": {"rates": {"growth": 100, "capacity": capacity}}, "fox": {"rates": {"mortality": 45}}}
    species["tree"] = {"rates": {"growth": "0.01 + 1e-4*fox", "capacity": 1}}
    eating = {"from": "prey", "to": "fox", "rate": "100*fox/(prey + 0.25)", "yield": 0.9}
    summary = solve(
        interval(50, 30), {"diffusion": 2}, species=species, transfer=[eating], output={"growth_rate": False}
    )
    assert summary["stable"] is stable and warned(summary, "gives way to cycles") != stable


@pytest.mark.parametrize(("start", "end"), [(3, 1), (1, 3)])
def test_a_pitchfork_is_one_branch_point(start, end):
    species = {"p": {"rates": {"source": "k/(1 + q^2)"}, "initial": {"u": 3}}}
    species["q"] = {"rates": {"source": "k/(1 + p^2)"}, "initial": {"u": 0.1}}
    case = dispersal(interval(1, 2), {"diffusion": 5, "mortality": 1}, species=species, parameters={"k": 3})
    summary = popfem.branch(case, "k", start, end, ESTIMATED)
    assert [(one["kind"], one["value"]) for one in summary["points"]] == [("branch", pytest.approx(2, rel=1e-3))]


@pytest.mark.parametrize(("guard", "is_tiny"), [(1e-12, True), (0.5, False)])
def test_a_tiny_constant_sets_no_growth_rate(guard, is_tiny):
    rates = {"diffusion": 2, "growth": f"3*u/(u + {guard})", "mortality": 0.4}
    summary = solve(interval(2, 2), rates, initial={"u": 4}, time={"end": 1})
    assert warned(summary, "tiny constant in a denominator of rates.growth") == is_tiny
    assert summary["growth_rate"] == (None if is_tiny else pytest.approx(-0.4))


def test_mating_needs_no_constant_where_nobody_lives():
    """With equal sexes, 3 F M/(F + M) is 1.5 F."""
    keys = {"initial": {"u": "where(x < 3, 1, 0)"}, "time": {"end": 2}}
    sexes = {name: {"rates": {"source": "3*F*M/(F + M)"}} for name in "FM"}
    summary = popfem.run(
        dispersal(interval(10, 40), {"diffusion": 0.5, "mortality": 0.4}, species=sexes, **keys)
    ).summary
    assert summary["total"] == pytest.approx(6 * math.exp(2.2), rel=1e-3)


def test_age_cells_that_pass_from_fast_deaths_to_slow_share_no_error():
    rates = {"diffusion": 0.5, "mortality": "3/(a + 0.01)", "recruits": 100}
    case = {"model": "age-dispersal", "mesh": interval(10, 2), "age": {"max": 8}, "rates": rates}
    summary = popfem.run(case).summary
    assert is_honest(summary, 5 * (1 - 801**-2)) and summary["total_error"] < 1e-3


def test_a_sparse_population_that_stays_put_has_a_sure_growth_rate():
    case = dispersal({"shape": "interval", "x": [-9, 9]}, {"diffusion": "2*u"}, initial={"u": "exp(-x^2)"})
    summary = popfem.run(case, ESTIMATED | {"time.end": 0.2}).summary
    assert (summary["growth_rate"], summary["warnings"]) == (0, []) and summary["refinements"] < 4


@pytest.mark.parametrize(
    ("mortality", "words"),
    [
        ("log(10)/0.02*(0.5 < t < 0.52)", "by 2.3 e-folds in one step"),
        ("90*exp(-((t - 0.51)/0.01)^2)", "too long to follow"),
        ("0.4*(t > 0.52)", None),
    ],
)
def test_fixed_steps_are_checked_without_an_estimate(mortality, words):
    summary = solve(
        interval(2, 2), {"diffusion": 2, "mortality": mortality}, initial={"u": 4}, time={"end": 1, "step": 0.1}
    )
    assert warned(summary, words) if words else summary["warnings"] == []


@pytest.mark.parallel
def test_barriers_that_touch_at_a_corner_widen_the_estimate():
    """Keller's theorem: a square checkerboard conducts like the geometric mean."""
    rates = {"diffusion": "where((x - 1)*(y - 1) > 0, 800, 2)"}
    edges = {"left": {"u": 3}, "right": {"u": 0}}
    summary = solve(rectangle(y=[0, 2], cells=[8, 8]), rates, boundary=edges, **ESTIMATE)
    error = abs(summary["balance"]["edges"]["left"] - 3 * 40)
    assert 100 < error < 3 * summary["balance_errors"]["edges"]["left"] and warned(summary, "touch only at a corner")


@pytest.mark.parametrize("gap", [0.0, 1e-2, 1e-3, 1e-4])
def test_a_circle_beside_a_coast_folds_no_cell(folder, gap):
    file = geojson(folder, [("land", shapely.Polygon([(0, 0), (5.3, 0), (5.7, 0.02), (10, 0), (10, 8), (0, 8)]))])
    habitat = {"pond": {"where": f"hypot(x - 5.5, y - {3.015 + gap}) < 3"}}
    summary = solve({"file": file, "crs": "none", "units": "m", "size": 2.5}, habitat=habitat)
    assert summary["habitats"]["pond"]["area"] == pytest.approx(9 * math.pi, rel=1e-3)


def test_laying_a_map_flat_is_part_of_the_error(folder):
    """On a sphere, the first mode of a cap with a lethal rim decays at D ν(ν + 1)/R², where P_ν(cos θ) = 0."""
    import pyproj
    from scipy import optimize, special

    angle, radius = np.radians(6), 6378.137 * math.sqrt(1 - 0.00669438) / (1 - 0.00669438 / 2)  # Gauss's, at 45°
    bearings = np.linspace(0, 360, 720, endpoint=False)
    rim = pyproj.Geod(ellps="WGS84").fwd(0 * bearings, 45 + 0 * bearings, bearings, 1e3 * radius * angle + 0 * bearings)
    mesh = {"file": geojson(folder, [("cap", shapely.Polygon(np.c_[rim[0], rim[1]]))]), "units": "km", "size": 200}
    summary = solve(mesh, {"diffusion": 3e5}, boundary=LETHAL, **ESTIMATE)
    order = optimize.brentq(lambda nu: special.lpmv(0, nu, math.cos(angle)), 15, 30)
    error = abs(summary["growth_rate"] + 3e5 * order * (order + 1) / radius**2)
    assert 1e-3 * abs(summary["growth_rate"]) < summary["growth_rate_error"] and error < summary["growth_rate_error"]


@pytest.mark.parametrize("is_old", [False, True])
def test_saved_and_live_results_take_points_alike(folder, is_old):
    mesh = {"file": geojson(folder, [("land", shapely.box(3, 1, 3.2, 1.1))]), "units": "km", "size": 4}
    live = popfem.run(dispersal(mesh, {"diffusion": 2, "mortality": 3, "source": "90 + 3*x"}))
    out = live.save(folder / "out", plots=False)
    if is_old:
        write(index := out / "state" / "index.json", index.read_text().replace('"projection"', '"unknown"'))
    assert popfem.open_result(out).at([[3.15, 1.04]]) == pytest.approx(live.at([[3.15, 1.04]]), rel=1e-10)


def test_a_short_season_is_part_of_the_error_of_the_steps():
    rates = {"diffusion": 2, "growth": YEARLY, "mortality": 0.4}
    summary = solve(interval(2, 2), rates, initial={"u": 1}, time={"end": 4}, seasons={"period": 1}, **ESTIMATE)
    assert is_honest(summary, 2 * 3**4 * math.exp(-1.6), 1e-9)
