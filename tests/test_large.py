"""Multigrid, adaptive refinement and spectral elements."""

import numpy as np
import pytest
from scipy import special

import popfem
from popfem.meshes.distribution import distribute
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.checks import checked_landscape
from popfem.runtime.parallel import on_root
from popfem.solvers import linear_solver, multigrid
from support import ESTIMATED, LETHAL, ROOT, disc, dispersal, interval, rectangle, solve, warned

INVASION = ROOT / "benchmarks" / "invasion.toml"
SMOOTH = "2 + sin(2*x + y)"


@pytest.fixture
def by_multigrid(monkeypatch):
    def run(case, settings=None):
        with monkeypatch.context() as patch:
            patch.setattr(linear_solver, "MULTIGRID_FROM", {False: 0, True: 0})
            patch.setattr(multigrid, "_COARSEST_BY_LU", 0)
            return popfem.run(case, settings).summary

    return run


@pytest.mark.parallel(settings={})
@pytest.mark.parametrize(
    "settings",
    [{}, {"habitat.east.diffusion": 4000}, {"rates.drift": [-6, -16]}, {"mesh.cell": "quadrilateral"}],
    ids=str,
)
def test_multigrid_agrees_with_lu_in_a_steady_number_of_iterations(by_multigrid, settings):
    coarse, fine = (by_multigrid(INVASION, {"mesh.cells": [2 * n, n], **settings}) for n in (40, 80))
    assert coarse["total"] == pytest.approx(
        popfem.run(INVASION, {"mesh.cells": [80, 40], **settings}).summary["total"], rel=1e-8
    )
    assert coarse["linear_solver"] == fine["linear_solver"] == "multigrid"
    # On the coarser mesh, incomplete factors of a drift are nearly exact.
    assert fine["linear_iterations"] < np.clip(2 * coarse["linear_iterations"], 25, 60)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "tables",
    [{"method": {"degree": 1}}, {"time": {"end": 0.2, "step": 0.05}, "initial": {"u": "1 - x^2 - y^2"}}],
    ids=str,
)
def test_multigrid_serves_the_eigenvalue_and_time_steps(by_multigrid, tables):
    case = dispersal(disc(), {"diffusion": 2, "growth": 30, "capacity": 30}, boundary=LETHAL, **tables)
    ours, direct = by_multigrid(case), popfem.run(case).summary
    assert ours["linear_solver"] == "multigrid"
    assert (ours["total"], ours["growth_rate"]) == pytest.approx((direct["total"], direct["growth_rate"]), rel=1e-7)


@pytest.mark.parallel
def test_multigrid_follows_a_strong_drift_on_a_mesh_that_is_made_whole(by_multigrid):
    settings = {"mesh.cells": [121, 61], "rates.drift": [-20, -50]}
    summary = by_multigrid(INVASION, settings)
    assert summary["linear_solver"] == "multigrid"
    assert summary["total"] == pytest.approx(popfem.run(INVASION, settings).summary["total"], rel=1e-8)


@pytest.mark.parallel(degree=2)
@pytest.mark.parametrize(("degree", "drift", "most"), [(2, [-8, -20], 30), (1, [300, -200], 200)])
def test_incomplete_factors_follow_a_strong_drift(degree, drift, most):
    """In the second case the plain factors are unstable, and the damped ones take over."""
    settings = {"mesh.cells": [384 // degree, 192 // degree], "rates.drift": drift, "method.degree": degree}
    summary = popfem.run(INVASION, settings | {"output.error": False}).summary
    assert summary["linear_solver"] == "multigrid"
    assert summary["linear_iterations"] < most
    assert abs(summary["balance"]["net"]) < 1e-7 * summary["balance"]["edges"]["gate"]


def test_plain_aggregates_save_iterations_under_a_strong_drift(by_multigrid, monkeypatch):
    settings = {"mesh.cells": [241, 121], "rates.drift": [-20, -50]}
    plain = by_multigrid(INVASION, settings)
    monkeypatch.setattr(multigrid, "_DRIFT_FOR_SMOOTHING", np.inf)
    smoothed = by_multigrid(INVASION, settings)
    assert plain["total"] == pytest.approx(smoothed["total"], rel=1e-8)
    assert plain["linear_iterations"] < 0.8 * smoothed["linear_iterations"]


@pytest.mark.parallel
def test_lu_takes_over_where_multigrid_fails(by_multigrid, monkeypatch):
    monkeypatch.setattr(linear_solver, "_MOST_ITERATIONS", 1)
    summary = by_multigrid(INVASION)
    assert summary["total"] == pytest.approx(popfem.run(INVASION).summary["total"], rel=1e-10)
    assert warned(summary, "LU took over")


K = np.sqrt(0.4 / 2.5)
KNOWN_TOTALS = {
    # u = √r sin(θ/2), whose integral over the half disc is 4/5.
    "corner": (
        dispersal(
            {"shape": "sector", "radius": 1, "angle": 180, "size": 0.3},
            {"diffusion": 2},
            boundary={"start": {"u": 0}, "rim": {"u": "sin(atan2(abs(y), x) / 2)"}},
        ),
        0.8,
    ),
    "point source": (
        dispersal(
            disc(8, size=3),
            {"diffusion": 2.5, "mortality": 0.4},
            boundary=LETHAL,
            point_source=[{"at": [0, 0], "rate": 70}],
        ),
        70 / 0.4 * (1 - 1 / special.i0(8 * K)),
    ),
    "thin layer": (
        dispersal(interval(1, 5), {"diffusion": 3e-4, "mortality": 3, "source": 6}, boundary=LETHAL),
        2 * (1 - 0.02 * np.tanh(50)),
    ),
}


@pytest.mark.parallel(name="corner", tolerance=1e-4)
@pytest.mark.parametrize("name", KNOWN_TOTALS)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_the_estimate_of_the_error_is_honest(name, tolerance):
    case, total = KNOWN_TOTALS[name]
    summary = popfem.run(case, {"method.tolerance": tolerance, **ESTIMATED}).summary
    assert abs(summary["total"] / total - 1) <= summary["total_error"] <= tolerance
    assert summary["unknowns"] < 20_000


@pytest.mark.parallel
def test_a_refined_mesh_starts_from_the_one_before(monkeypatch):
    monkeypatch.setattr("popfem.analyses.accuracy.search.WORTH_KEEPING", np.inf)  # or a higher degree is the answer
    summary = popfem.run(INVASION, {"mesh.cells": [16, 8], "method.tolerance": 1e-3}).summary
    assert summary["route"] == "newton from the mesh before"
    assert abs(summary["total"] / 26835.394 - 1) <= summary["total_error"] <= 1e-3


def spectral(mesh, **method):
    u = SMOOTH.replace(" + y", "") if mesh["shape"] == "interval" else SMOOTH
    rates = {"diffusion": "1 + u/3", "growth": 0.9, "capacity": 4}
    return dispersal(
        mesh,
        rates,
        boundary={"rest": {"u": u}},
        exact={"u": u, "manufacture": True},
        method={"spectral": True, **method},
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "mesh", [interval(2, 3), rectangle(cells=[2, 1], cell="quadrilateral")], ids=lambda mesh: mesh["shape"]
)
def test_spectral_elements_have_a_diagonal_mass_matrix_and_full_order(mesh):
    case = popfem.load(spectral(mesh, degree=4))
    problem = build(case, distribute(on_root(lambda: checked_landscape(case))))
    with problem.system() as system:
        varied = 1 + np.random.default_rng(0).random(system.size)
        assert system.apply_mass(varied) == pytest.approx(varied * system.apply_mass(np.ones(system.size)), rel=1e-12)
    summary = popfem.converge(case, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(5, abs=0.25)
    assert summary["errors"][-1] < 1e-6


def test_the_error_falls_exponentially_up_to_degree_twelve():
    errors = popfem.converge(spectral(interval(2, 2), degree=8), levels=4, vary="degree").summary["errors"]
    assert max(errors[2] / errors[0], errors[3] / errors[1]) < 0.02
    assert errors[3] < 1e-9
    square = popfem.run(spectral(rectangle(cells=[2, 1], cell="quadrilateral"), degree=12)).summary
    assert square["error_l2"] < 1e-10


def test_spectral_elements_refuse_triangles():
    with pytest.raises(popfem.InputError, match="quadrilateral"):
        solve(rectangle(cells=2), method={"spectral": True})
