"""The age model, against closed forms, the renewal equation and ordinary differential equations."""

import numpy as np
import pytest
import pyvista
import ufl
from renewal import renewal_births
from scipy import integrate, optimize

import popfem
from popfem.cli.petsc import petsc_options
from popfem.examples import EXAMPLES
from support import ESTIMATED, aged, interval, warned

UNBOUNDED = EXAMPLES["unbounded-mortality"]


def assert_closes(summary):
    balance = summary["balance"]
    assert abs(balance["net"]) < 1e-11 * max(map(abs, balance.values()))


@pytest.mark.parametrize(
    ("degree", "cells", "largest_error"), [(0, 48, 6e-3), (1, 10, 7e-5), (2, 5, 2e-6), (4, 3, 3e-10)]
)
def test_order_with_mortality_that_blows_up(degree, cells, largest_error):
    summary = popfem.converge(UNBOUNDED, {"method.degree": degree, "age.cells": cells}, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(degree + 1, abs=0.2)
    assert summary["errors"][-1] < largest_error
    assert_closes(summary)


@pytest.mark.parametrize(("degree", "cells", "largest_error"), [(2, 4, 2e-3), (8, 2, 1e-10)])
def test_order_with_a_source_rates_in_time_and_a_short_last_step(degree, cells, largest_error):
    """u = 3 + cos(πa)·sin(2t) on ages to 2, where ∫u = 6, so β = u(0, t)/6."""
    u = "(3 + cos(pi*a) * sin(2*t))"
    source = f"2*cos(pi*a)*cos(2*t) - pi*sin(pi*a)*sin(2*t) + (0.1 + a*t/7) * {u}"
    rates = {"mortality": "0.1 + a*t/7", "fertility": "(3 + sin(2*t)) / 6", "source": source}
    case = aged(2, cells, rates, None, 1.93, method={"degree": degree}, exact={"u": u})
    summary = popfem.converge(case, {"time.start": 0.2}, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(degree + 1, abs=0.25)
    assert summary["errors"][-1] < largest_error
    assert summary["error_l2"] < 2 * largest_error
    assert "upwind DG" in summary["route"]
    assert_closes(summary)
    manufactured = popfem.run(
        case, {"time.start": 0.2, "age.cells": 4 * cells, "rates.source": None, "exact.manufacture": True}
    )
    assert manufactured.summary["total"] == pytest.approx(summary["total"], rel=1e-11)


@pytest.mark.parametrize("cells", [10, 11])
def test_simpson_s_births_are_second_order(cells):
    settings = {"method.births": "simpson", "age.cells": cells, "time.end": 0.83}
    summary = popfem.converge(UNBOUNDED, settings, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(2, abs=0.1)
    assert summary["errors"][-1] < 6e-5
    odd_or_even = popfem.run(UNBOUNDED, settings).summary
    assert odd_or_even["birth_rate"] == pytest.approx(np.exp(0.83), rel=2e-3)
    assert_closes(odd_or_even)


def test_births_agree_with_the_renewal_equation():
    """No closed form; and u(0, 0) = 7 is far from the births that the start implies."""
    expected = renewal_births(
        lambda a: 1.3 * a * np.exp(-a / 2), lambda a: 0.2 * a + 0.05 * a**3, lambda a: 7 / (1 + a**2), 4, 10, 20
    )
    case = aged(4, 20, {"mortality": "0.2 + 0.15*a^2", "fertility": "1.3*a*exp(-a/2)"}, "7 / (1 + a^2)", 10)
    errors = [
        np.abs(popfem.run(case, {"method.degree": degree}).tables["series"]["birth_rate"] / expected - 1).max()
        for degree in (2, 5)
    ]
    assert abs(expected[0] - 7) > 0.5
    assert errors[0] < 1e-4
    assert errors[1] < 3e-8


@pytest.mark.parametrize("end", [0.3, 30, 47.3])
def test_a_cohort_keeps_its_edges(end):
    case = aged(
        100, 50, {"mortality": 0.02}, "where(10 < a < 20, 3, 0)", end, exact={"u": "3*exp(-0.02*t)*(10 < a - t < 20)"}
    )
    result = popfem.run(case)
    assert result.summary["error_max"] < 1e-5
    assert result.at([end + 9.99, end + 10.01]) == pytest.approx([0, 3 * np.exp(-0.02 * end)], abs=1e-5)
    assert (result.summary["growth_rate"], result.summary["persists"], result.summary["warnings"]) == (None, False, [])


def test_saved_times_inside_a_step_are_hit():
    profiles = popfem.run(UNBOUNDED, {"method.degree": 4, "time.end": 0.77, "time.save": [0.123, 0.5, 0.76]}).tables[
        "profiles"
    ]
    for time in (0, 0.123, 0.5, 0.76, 0.77):
        assert profiles[f"t={time}"] == pytest.approx((1 - profiles["age"]) * np.exp(time - profiles["age"]), abs=2e-9)


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_crowding_with_an_open_class_follows_its_differential_equation(scale):
    """With rates that ignore age and nobody lost at the last age, P' = (β(P) − μ(t, P)) P + ∫f."""
    rates = {"mortality": "0.3 + 0.1*t + P/K", "fertility": "3 / (1 + P/K)", "source": "0.1*K*a"}
    case = aged(2, 10, rates, "K * 0.05", 3.5, parameters={"K": 2 * scale}, method={"degree": 3})
    summary = popfem.run(case, {"age.open": True}).summary
    expected = integrate.solve_ivp(
        lambda t, P: (3 / (1 + P / 2) - 0.3 - 0.1 * t - P / 2) * P + 0.4, (0, 3.5), [0.2], rtol=1e-12, atol=1e-14
    )
    assert summary["total"] / scale == pytest.approx(expected.y[0, -1], rel=1e-9)
    assert summary["open_class"] > 0.01 * summary["total"]
    assert summary["balance"]["aged_out"] == 0
    assert (summary["growth_rate"], summary["life_expectancy"]) == pytest.approx((2.7, 1 / 0.3), rel=1e-12)
    assert_closes(summary)


def test_crowding_keeps_the_order():
    rates = {"mortality": "1 / (2 - a) + 3*P", "fertility": 1}
    summary = popfem.converge(
        aged(2, 5, rates, None, 1.5, exact={"u": "(2 - a) / (1 + 6*t)"}), {"age.cells": 20}, levels=3
    ).summary
    assert summary["orders"][-1] == pytest.approx(3, abs=0.2)
    assert summary["errors"][-1] < 3e-5


@pytest.mark.parallel
def test_those_who_pass_the_last_age_are_counted():
    balance = popfem.run(aged(5, 10, {"mortality": 0.2}, 4, 3)).summary["balance"]
    assert balance["aged_out"] == pytest.approx(-4 * (1 - np.exp(-0.6)) / 0.2, rel=1e-7)


def medfly_by_quadrature(extra_mortality=lambda a: 0, extra_fertility=lambda a: 0):
    """``extra_mortality`` is a cumulative hazard."""

    def offspring(rate, weight=lambda a: 1, start=11):
        def integrand(a):
            hazard = 0.00095 / 0.0581 * np.expm1(0.0581 * a) + extra_mortality(a)
            return weight(a) * (47 * np.exp(-0.04 * (a - 11)) + extra_fertility(a)) * np.exp(-hazard - rate * a)

        return integrate.quad(integrand, start, 150, epsabs=0, epsrel=1e-13, points=[20, 30, 40])[0]

    return optimize.brentq(lambda rate: offspring(rate) - 1, 0, 1, xtol=1e-15), offspring


def test_demography_owes_nothing_to_the_mesh():
    rate, offspring = medfly_by_quadrature()
    result = popfem.run(EXAMPLES["medfly"], {"age.cells": 3, "method.degree": 0, "time": None})
    expected = {
        "growth_rate": rate,
        "net_reproduction": offspring(0),
        "generation_time": np.log(offspring(0)) / rate,
        "mean_age_of_parents": offspring(rate, lambda a: a),
        "cohort_generation_time": offspring(0, lambda a: a) / offspring(0),
    }
    assert {key: result.summary[key] for key in expected} == pytest.approx(expected, rel=1e-11)
    assert rate == pytest.approx(0.41905662, abs=5e-9)  # the published figure
    table = result.tables["demography"]
    age, survival, value = (table[key][20] for key in ("age", "survival", "reproductive_value"))
    assert survival == pytest.approx(np.exp(-0.00095 / 0.0581 * np.expm1(0.0581 * age)), rel=1e-12)
    assert value == pytest.approx(offspring(rate, start=age) * np.exp(rate * age) / survival, rel=1e-10)


def test_sensitivities_predict_the_change_in_the_growth_rate():
    table = popfem.run(EXAMPLES["medfly"], {"age.cells": 3000, "time": None}).tables["demography"]
    band = slice(400, 601)  # ages 20 to 30
    changes = {
        "mortality": lambda e: medfly_by_quadrature(extra_mortality=lambda a: e * np.clip(a - 20, 0, 10))[0],
        "fertility": lambda e: medfly_by_quadrature(extra_fertility=lambda a: e * (20 < a < 30))[0],
    }
    for name, rate_with in changes.items():
        predicted = integrate.simpson(table[f"sensitivity_to_{name}"][band], x=table["age"][band])
        assert predicted == pytest.approx((rate_with(1e-4) - rate_with(-1e-4)) / 2e-4, rel=1e-5)


def test_without_time_the_answer_is_the_stable_distribution():
    result = popfem.run(UNBOUNDED, {"time": None, "exact": None, "method.degree": 4})
    ages = np.linspace(0, 1, 7)
    assert result.at(ages) == pytest.approx(np.e * (1 - ages) * np.exp(-ages), abs=1e-8)
    assert (result.summary["total"], result.summary["life_expectancy"]) == pytest.approx((1, 0.5), rel=1e-11)


def test_a_stationary_population_has_a_generation_time():
    summary = popfem.check(aged(4, 8, {"fertility": 0.25}, 1, 1))
    assert (summary["growth_rate"], summary["generation_time"]) == pytest.approx((0, 2), abs=1e-12)
    assert not summary["persists"]


def test_python_functions_stand_for_formulas():
    def figures(mortality, initial):
        summary = popfem.run(aged(3, 6, {"mortality": mortality, "fertility": 0.9}, initial, 2)).summary
        return summary["total"], summary["growth_rate"]

    by_function = figures(lambda a, P: ufl.exp(a / 2) / 5 + P / 9, lambda a: ufl.conditional(a < 1, 2, a))
    assert by_function == pytest.approx(figures("exp(a/2)/5 + P/9", "where(a < 1, 2, a)"), rel=1e-12)


def test_a_jump_inside_a_cell_is_a_warning_with_the_cure():
    assert warned(popfem.check(EXAMPLES["medfly"], {"age.cells": 100}), "age.cells = 150")


def test_a_step_too_long_for_the_growth_is_a_warning():
    assert warned(
        popfem.run(aged(10, 5, {"fertility": 0.9}, 1, 10), {"method.degree": 1, **ESTIMATED}).summary, "Try age.cells"
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rates.fertility": -1}, "rates.fertility: is -1, and cannot be negative"),
        ({"rates.mortality": "0.5 - a"}, "rates.mortality: .* at a = 0.50"),
        ({"rates.mortality": "0.5 - t"}, "rates.mortality: .* at t = 0.50"),
        ({"rates.source": "sqrt(0.7 - t)"}, "rates.source: is nan at t = 0.70"),
        ({"rates.fertility": "x"}, "cannot depend on x"),
        ({"rates.growth": 1}, "rates.growth: unknown key"),
        ({"age.open": True}, "Remove age.open"),
        ({"time.step": 0.1}, "Change age.cells"),
        ({"time.save": [2]}, "time.save: 2 is outside"),
        ({"time.end": 1e9}, "time.end: takes more than"),
        ({"exact": None}, "initial.u: is missing"),
        ({"exact": None, "initial.u": "0.5 - a"}, "initial.u: .* cannot be negative"),
    ],
)
def test_mistakes(settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.run(UNBOUNDED, settings)


@pytest.mark.parallel
@pytest.mark.parametrize(("fertility", "words"), [("2 + P", "blowing up"), (9, "too large")])
def test_a_runaway_population_is_an_error(fertility, words):
    with pytest.raises(popfem.SolverError, match=words):
        popfem.run(aged(1, 10, {"fertility": fertility}, 1, 100))


@pytest.mark.parallel
def test_saved_files(folder):
    result = popfem.run(UNBOUNDED, {"method.degree": 3, "time.end": 0.77})
    result.save(folder)
    popfem.mesh(UNBOUNDED, out=folder / "mesh")
    surface = pyvista.read(folder / "fields" / "surface.vtk")
    age, time, _ = surface.points.T
    assert surface["u"] == pytest.approx((1 - age) * np.exp(time - age), abs=1e-6)
    series = np.genfromtxt(folder / "series.csv", delimiter=",", names=True)
    assert np.diff(series["total"]) == pytest.approx((series["births"] - series["deaths"])[1:], abs=1e-8)
    assert {path.stem for path in folder.rglob("*.png")} == {"surface", "profiles", "totals", "demography", "mesh"}
    nodes = result.u.function_space.tabulate_dof_coordinates()[:, 0]
    assert result.u.x.array == pytest.approx((1 - nodes) * np.exp(0.77 - nodes), abs=1e-6)


def test_an_iterative_solver_from_the_options_is_as_accurate_or_fails_aloud():
    case = aged(2, 20, {"mortality": "0.4 + a", "fertility": 1.7}, "2 - a", 1)
    with petsc_options({"ksp_type": "gmres", "pc_type": "jacobi"}, []):
        iterated = popfem.run(case).summary["total"]
    assert iterated == pytest.approx(popfem.run(case).summary["total"], rel=1e-8)
    with petsc_options({"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": "2"}, []):
        for failing in (
            case,
            case
            | {"model": "age-dispersal", "mesh": interval(), "rates": {"diffusion": "1 + x"}, "initial": {"u": "x^2"}},
        ):
            with pytest.raises(popfem.SolverError, match="iterative solver"):
                popfem.run(failing)
