"""Best plans against closed forms, and the files in which they are kept."""

import math

import numpy as np
import pytest
import rasterio
from rasters import geotiff
from scipy.optimize import brentq

import popfem
from popfem.runtime.progress import watched_by
from support import LETHAL, write

COAST = {"model": "dispersal", "mesh": {"shape": "interval", "x": [0, 10]}}
RESTORING = COAST | {
    "rates": {"diffusion": 0.5, "growth": "2*restored", "mortality": 1, "capacity": 10},
    "control": {"restored": {"budget": 3, "patch": 0.25}},
    "optimise": {"maximise": "growth_rate"},
    "output": {"probes": [1, 5, 9]},
}


def growth_at_an_end(width):
    """With the restored stretch at a closed end, cos(kx) in it meets cosh(q(10 − x)) outside."""

    def mismatch(k):
        q = math.sqrt(4 - k**2)
        return k * math.tan(k * width) - q * math.tanh(q * (10 - width))

    return 1 - 0.5 * brentq(mismatch, 1e-6, math.pi / 2 / width - 1e-9) ** 2


@pytest.mark.parallel
def test_a_closed_coast_is_best_restored_at_an_end(folder):
    result = popfem.optimise(RESTORING, budgets=[2, 3])
    optimum, plan = result.summary["optimum"], result.summary["plan"]["restored"]
    assert [row["value"] for row in optimum["budgets"]] == pytest.approx(list(map(growth_at_an_end, (2, 3))), rel=1e-3)
    assert (optimum["without"], optimum["even"], plan["cost"]) == pytest.approx((-1, -0.4, 3), rel=1e-3)
    assert sorted(plan["probes"]) == pytest.approx([0, 0, 1], abs=0.01) and plan["probes"][1] < 0.01
    # More money is spread over the next patch, across which the squared mode falls off exponentially.
    slope, fall = (growth_at_an_end(3.01) - growth_at_an_end(2.99)) / 0.02, math.sqrt(2 + 2 * growth_at_an_end(3)) / 2
    assert plan["worth"] == pytest.approx(slope * -math.expm1(-fall) / fall, rel=1e-2)
    result.save(folder / "out", plots=False)
    assert popfem.run(folder / "out" / "case.toml").summary["growth_rate"] == pytest.approx(optimum["value"], rel=1e-9)


def test_an_interrupted_search_resumes(tmp_path):
    def watcher(text, _):
        if "Search 2" in text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watched_by(watcher):
        popfem.optimise(RESTORING, checkpoint=tmp_path)
    with pytest.raises(popfem.InputError, match="resume"):
        popfem.optimise(RESTORING, {"control.restored.budget": 2}, checkpoint=tmp_path, resume=True)
    summary = popfem.optimise(RESTORING, checkpoint=tmp_path, resume=True).summary
    assert summary["growth_rate"] == pytest.approx(growth_at_an_end(3), rel=1e-3)


@pytest.mark.parallel
def test_a_budget_buys_the_cheapest_pixels(folder):
    """With uniform deaths the total is ∫ source / mortality, wherever the source lies."""
    price = 1 + np.random.default_rng(0).permutation(48).reshape(6, 8).astype(np.float32)
    case = {"model": "dispersal", "raster": {"price": {"file": geotiff(folder / "price.tif", price, 500.0)}}}
    case |= {"mesh": {"raster": "price", "units": "km"}, "optimise": {"maximise": "total"}}
    case |= {"rates": {"diffusion": 2, "mortality": 0.4, "source": "3*fed"}}
    result = popfem.optimise(case | {"control": {"fed": {"cost": "price", "budget": 55 / 4}}})
    assert result.summary["total"] == pytest.approx(3 * 10 / 4 / 0.4, rel=1e-3)
    result.save(folder / "out", plots=False)
    with rasterio.open(folder / "out" / "plan-fed.tif") as file:
        assert file.read(1) == pytest.approx(1.0 * (price <= 10), abs=0.01)
    assert (folder / "out" / "plan-fed.gpkg").exists()


def test_the_best_effort_is_half_the_growth_rate():
    case = COAST | {"parameters": {"F": 0.1}, "rates": {"diffusion": 2, "growth": 1.4, "capacity": 30}}
    case |= {
        "removal": {"catch": {"rate": "F"}},
        "optimise": {"maximise": "removals.catch", "parameters": {"F": [0, 1]}},
    }
    optimum = popfem.optimise(case).summary["optimum"]
    assert (optimum["parameters"]["F"], optimum["value"]) == pytest.approx((0.7, 1.4 * 300 / 4), rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rates.growth": 2}, "no formula uses it"),
        ({"control.restored.range": [0.5, 1]}, "3 cannot be met"),
        ({"control.restored.where": "x > 11"}, "holds nowhere"),
        ({"optimise.maximise": "growth"}, "optimise.maximise"),
        ({"optimise": None}, "optimise: is missing"),
    ],
)
def test_a_plan_that_cannot_be_sought_is_refused(settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.optimise(RESTORING | {"boundary": LETHAL}, settings)


def test_ages_that_make_no_difference_have_the_same_plan():
    case = RESTORING | {"model": "age-dispersal", "age": {"max": 1, "cells": 4, "open": True}}
    case |= {"rates": {"diffusion": 0.5, "fertility": "2*restored", "mortality": "1 + P"}}
    summary = popfem.optimise(case, {"control.restored.patch": 1, "method.quick": True}).summary
    assert summary["growth_rate"] == pytest.approx(growth_at_an_end(3), rel=1e-2)
    assert sorted(summary["plan"]["restored"]["probes"]) == pytest.approx([0, 0, 1], abs=0.01)


@pytest.mark.parametrize(
    ("rows", "words"), [("0,3,1\n2,4,1", "overlaps"), ("3,0,1", "'from' below 'to'"), ("0,3,2", "outside the range")]
)
def test_a_wrong_plan_is_refused(tmp_path, rows, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.run(RESTORING, {"control.restored.file": str(write(tmp_path / "plan.csv", f"from,to,value\n{rows}\n"))})
