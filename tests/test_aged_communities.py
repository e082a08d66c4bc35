"""Several species with ages and space.

While no rate depends on the age and nobody ages out, the local totals obey the model without ages, which is solved by
other code: continuous elements, and Runge-Kutta steps in place of cohorts.
"""

import math

import numpy as np
import pytest

import popfem
from support import LETHAL, interrupt, interval, rectangle, with_samples, write

STARTS = {"hare": "3 + 2*cos(x)", "lynx": "0.5 + 0.2*x"}
WOOD = {"habitat.wood.where": "x < 1"}
FEATURES = {
    "predation": {},
    "drift": {"species.hare.rates.drift": 0.6, "species.hare.boundary.right.loss": 0.8},
    "taxis": {"species.lynx.rates.taxis.hare": 0.15},
    "preference": WOOD | {"species.hare.habitat.wood.preference": 3},
    "ecological": WOOD
    | {"species.lynx.rates.diffusion_form": "ecological", "species.lynx.habitat.wood.diffusion": 0.1},
    "crowded diffusion": {"species.hare.rates.diffusion": "0.1 + 0.05*lynx"},
    "sedentary": {"species.hare.rates.diffusion": 0},
}


def community(aged, mesh):
    births = "fertility" if aged else "growth"
    species = {
        "hare": {"rates": {"diffusion": 0.2, births: 1.1, "mortality": "0.3 + 0.1*hare"}},
        "lynx": {"rates": {"diffusion": 0.5, births: "0.08*hare", "mortality": 0.4}},
    }
    for name, start in STARTS.items():
        species[name]["initial"] = {"u": f"({start}) * 2*(1 - a)" if aged else start}
    case = {"model": "dispersal", "mesh": mesh, "species": species, "time": {"end": 1.5}}
    case |= {"transfer": [{"from": "hare", "to": "lynx", "rate": "0.3*lynx", "yield": 0.2}]}
    case |= {"output": {"probes": [[0.7, 0.4] if mesh.get("y") or "raster" in mesh else [0.7]]}}
    return case | ({"model": "age-dispersal", "age": {"max": 1, "open": True}} if aged else {})


def assert_alike(with_ages, without):
    for name, own in with_ages["species"].items():
        other, sheet = without["species"][name], own["balance"]
        assert abs(own["total"] / other["total"] - 1) < 3 * (own["total_error"] + other["total_error"]) < 6e-3
        assert own["probes"] == pytest.approx(other["probes"], rel=3e-3)
        for flow in ("transfer_in", "transfer_out"):
            assert sheet.get(flow, 0) == pytest.approx(other["balance"][flow], rel=3e-3, abs=1e-12)
        assert abs(sheet["net"]) < 1e-9 * own["total"]


@pytest.mark.parallel(feature="taxis")
@pytest.mark.parallel(feature="preference")
@pytest.mark.parametrize("feature", FEATURES)
def test_the_local_totals_obey_the_model_without_ages(feature):
    with_ages = popfem.run(community(True, interval(3, 18)), FEATURES[feature] | {"age.cells": 6})
    without = popfem.run(community(False, {"shape": "interval", "x": [0, 3]}), FEATURES[feature])
    assert_alike(with_ages.summary, without.summary)


@pytest.mark.parallel
def test_they_do_so_on_a_raster_and_are_saved_with_pictures(folder):
    rows = "\n".join(" ".join(map(str, row)) for row in np.random.default_rng(1).integers(1, 4, (20, 40)))
    text = f"ncols 40\nnrows 20\nxllcorner 0\nyllcorner 0\ncellsize 0.05\n{rows}\n"
    settings = {"raster.cover": {"file": write(folder / "cover.asc", text), "crs": "none"}, "time.end": 0.5}
    settings |= {"species.lynx.rates.diffusion": "0.5*cover", "species.lynx.rates.diffusion_form": "ecological"}
    with_ages, without = (
        popfem.run(community(aged, rectangle(cells=[6, 3])), settings | ({"age.cells": 6} if aged else {}))
        for aged in (True, False)
    )
    assert_alike(with_ages.summary, without.summary)
    saved = popfem.open_result(with_ages.save(folder / "out"))
    assert saved.at([[0.71, 0.41]], "lynx") == pytest.approx(without.at([[0.71, 0.41]], "lynx"), rel=5e-3)
    assert {"density.png", "births.png", "profiles.png", "density-lynx.tif"} <= set(saved.summary["files"])


def test_two_sexes_grow_at_the_rate_of_the_females():
    """They mature at 1, and each sex loses D π²/L² over the edges. So 0.4·2.5 exp(−k)/k = 1, with k = r + μ + that."""
    female = {"rates": {"diffusion": 0.3, "fertility": "2.5*(a > 1)"}, "offspring": {"female": 0.4, "male": 0.6}}
    case = {"model": "age-dispersal", "mesh": interval(3, 8), "boundary": LETHAL, "age": {"max": 2, "open": True}}
    case |= {"rates": {"mortality": 0.1}, "species": {"female": female, "male": {"rates": {"diffusion": 0.7}}}}
    summary = popfem.run(case | {"initial": {"u": 1}, "time": {"end": 20}}).summary
    omega, losses = 0.5671432904097838, (math.pi / 3) ** 2 * np.array([0.3, 0.7])  # Lambert's W(1)
    assert summary["growth_rate"] == pytest.approx(omega - 0.1 - losses[0], rel=1e-3)
    females, males = (own["total"] for own in summary["species"].values())
    assert males / females == pytest.approx(1.5 * omega / (omega + losses[1] - losses[0]), rel=2e-3)


def test_order_with_a_transfer_that_depends_on_the_age():
    def species(diffusion, shape):
        u = f"({shape}) * (2 + cos(pi*a)) * (1 + t)"  # its integral over the ages is 4/3 of its value at birth
        rates = {"diffusion": diffusion, "mortality": "0.5 + a*x", "fertility": 0.75}
        return {"rates": rates, "exact": {"u": u, "manufacture": True}}

    each = {"young": species("0.3 + 0.2*a", "2 + cos(pi*x/2)"), "old": species(0.6, "3 + cos(pi*x)")}
    case = {"model": "age-dispersal", "mesh": interval(2, 6), "age": {"max": 2, "cells": 6}, "species": each}
    case |= {"transfer": [{"from": "young", "to": "old", "rate": "0.7*a", "yield": 0.8}], "time": {"end": 1}}
    summary = popfem.converge(case, {"output.growth_rate": False, "output.error": False}, levels=3).summary
    assert summary["orders"][-1] == pytest.approx(3, abs=0.25), summary["errors"]
    assert summary["errors"][-1] < 3e-3


@pytest.mark.parallel
def test_a_run_resumes(folder):
    settings = FEATURES["preference"] | {"age.cells": 4, "output.error": False, "output.checkpoint_seconds": 0}
    interrupt(case := popfem.load(community(True, interval(3, 6)), settings), folder / "kept")
    resumed, whole = popfem.run(case, checkpoint=folder / "kept", resume=True), popfem.run(case)
    for name, own in resumed.summary["species"].items():
        assert own["total"] == pytest.approx(whole.summary["species"][name]["total"], rel=1e-9)
        assert own["balance"]["births"] == pytest.approx(whole.summary["species"][name]["balance"]["births"], rel=1e-9)


@pytest.mark.parametrize("space", [{}, {"model": "age-dispersal", "mesh": interval(2, 2), "rates.diffusion": 0.4}])
@pytest.mark.parametrize("in_time", [True, False])
def test_constant_recruits_are_fitted(folder, space, in_time):
    """From nobody, R (1 − exp(−μ min(t, 3)))/μ are alive."""
    case = {"model": "age", "age": {"max": 3, "cells": 6}, "rates": {"mortality": 0.6, "recruits": "R"}}
    times = np.array([1.0, 2.0, 2.5]) if in_time else np.full(3, 3.0)
    columns = {"value": 7 * -np.expm1(-0.6 * times) / 0.6} | ({"t": times} if in_time else {})
    case = with_samples(folder, case, columns | ({"x": [0.2, 1, 1.5]} if space else {}), {"R": [1, 20]})
    summary = popfem.fit(case, space | ({"time.end": 2.5} if in_time else {}), profiles=False).summary
    assert summary["fit"]["R"]["value"] == pytest.approx(7, rel=1e-3)
