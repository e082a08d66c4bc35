"""Starts and rates that are rough: releases, and jumps that move."""

import numpy as np
import pytest
from scipy import integrate, sparse

import popfem
from support import ESTIMATED, is_honest

D, PEAK, CURVATURE, END = 0.8, 1.1, 0.2, 2.0


def on_a_hill(count, **mesh):
    """Growth falls away from the release like a parabola, and crowding is the same everywhere."""
    rates = {"diffusion": D, "mortality": f"{CURVATURE}*(x^2 + y^2)", "growth": PEAK, "capacity": 300}
    return {
        "model": "dispersal",
        "mesh": {"shape": "rectangle", "x": [-7, 7], "y": [-7, 7], **mesh},
        "rates": rates,
        "release": [{"at": [0, 0], "count": count}],
        "time": {"end": END},
        "output": {"growth_rate": False},
    }


@pytest.mark.parallel
def test_a_small_release_is_not_blurred():
    """Mehler's formula gives the total while crowding is slight."""
    summary = popfem.run(on_a_hill(0.05, cells=28)).summary
    total = 0.05 * np.exp(PEAK * END) / np.cosh(2 * np.sqrt(D * CURVATURE) * END)
    assert summary["total"] == pytest.approx(total, rel=2e-4)
    assert is_honest(summary, total)


def marched(faces, areas, reaction, start, end, drift=0.0):
    """The number at the end, by finite volumes between these faces, which have these areas."""
    centres, volumes = (faces[1:] + faces[:-1]) / 2, np.diff(faces) * (areas[1:] + areas[:-1]) / 2

    def change(_, u):
        flux = areas[1:-1] * (drift * (u[1:] + u[:-1]) / 2 - D * np.diff(u) / np.diff(centres))
        return reaction(centres, u) - np.diff(np.r_[0, flux, 0]) / volumes

    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(len(centres),) * 2)
    found = integrate.solve_ivp(change, (0, end), start(centres, volumes), "BDF", rtol=1e-8, jac_sparsity=pattern)
    return found.y[:, -1] @ volumes


@pytest.mark.parallel
def test_a_dense_release_gets_small_cells():
    """Crowding takes a little more as the first patch shrinks: 0.7% for each factor of ten in its width."""
    faces = np.linspace(0, 7, 351)
    total = marched(
        faces,
        2 * np.pi * faces,
        lambda r, u: u * (PEAK * (1 - u / 300) - CURVATURE * r**2),
        lambda r, volumes: 10 * (r < 0.04) / volumes[r < 0.04].sum(),
        END,
    )
    summary = popfem.run(on_a_hill(10), {"output.error": False}).summary
    assert summary["total"] == pytest.approx(total, rel=4e-3)


@pytest.mark.parallel
def test_a_habitat_that_moves_is_one_at_rest_in_a_wind():
    faces = np.linspace(-30, 15, 3601)
    total = marched(
        faces,
        1 + 0 * faces,
        lambda x, u: np.where(np.abs(x) < 3, 0.7 * u * (1 - u / 6), -0.4 * u),
        lambda x, _: 5.0 * (np.abs(x) < 3),
        12,
        drift=-0.9,
    )
    inside = "abs(x - 0.9*t) < 3"
    rates = {
        "diffusion": D,
        "growth": f"where({inside}, 0.7, 0)",
        "mortality": f"where({inside}, 0, 0.4)",
        "capacity": 6,
    }
    case = {"model": "dispersal", "mesh": {"shape": "interval", "x": [-20, 30]}, "rates": rates, "time": {"end": 12}}
    summary = popfem.run(case | {"initial": {"u": "5*(abs(x) < 3)"}}).summary
    assert summary["total"] == pytest.approx(total, rel=1e-3)
    assert is_honest(summary, total, 2e-5)
    assert summary["warnings"] == []


@pytest.mark.parallel
def test_a_stocked_cohort_spreads_as_a_gaussian():
    rates = {"diffusion": "6/(1 + a)", "drift": 5, "mortality": 0.4}
    case = {"model": "age-dispersal", "mesh": {"shape": "interval", "x": [0, 70]}, "age": {"max": 6}, "rates": rates}
    case |= {"release": [{"at": 20, "count": 900, "age": 0.5}], "time": {"end": 3}, "output": {"probes": [35, 44]}}
    summary, variance = popfem.run(case, ESTIMATED).summary, 12 * np.log(3)
    densities = 900 * np.exp(-1.2 - np.array([0, 81]) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    assert summary["probes"] == pytest.approx(densities, rel=1e-3)
    assert (summary["net_reproduction"], summary["warnings"]) == (0, [])
