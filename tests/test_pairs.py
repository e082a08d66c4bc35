"""Every pair of features works together, with the estimate of the error on. Every new feature joins this test.

Each feature changes a case in a way whose effect is known. All cases are a logistic population that is uniform in a
closed habitat, so its equilibrium is (r − m)/c: with ages too, as its rates do not depend on the age.
"""

import itertools
import math

import numpy as np
import pytest

import popfem
from support import with_samples, write

BIRTHS, DEATHS, CROWDING, TAKEN = 1.3, 0.4, 0.3, 0.2
DENSITY, AREA = (BIRTHS - DEATHS) / CROWDING, 6.0
MODELS = (
    "species",
    "raster",
    "threshold",
    "seasons",
    "preference",
    "ages",
    "space",
    "zone",
    "barrier",
    "event",
    "jump",
    "term",
)


def is_planar(features):
    return "raster" in features or ("space" in features and "ages" not in features)


def case_with(features, folder):
    """Without ages there is always space. Ages have it if it is a feature, or if one needs it."""
    aged = "ages" in features
    spatial = not aged or not features <= {"ages", "species", "seasons", "event"}
    crowd = "P" if aged else "(first + second)" if "species" in features else "u"
    births = "b*(1 + 0*sin(2*pi*t))" if "seasons" in features else "b"
    rates = {"fertility" if aged else "growth": births, "mortality": f"{DEATHS} + {CROWDING}*{crowd}"}
    case = {"model": "dispersal", "parameters": {"b": BIRTHS}, "rates": rates, "output": {}}
    if aged:
        case |= {"model": "age-dispersal" if spatial else "age", "age": {"max": 1, "open": True, "cells": 4}}
    if spatial:
        is_plane = is_planar(features)
        plane = {"shape": "rectangle", "x": [0, 3], "y": [0, 2], "cells": [3, 2]}
        case["mesh"] = plane if is_plane else {"shape": "interval", "x": [0, AREA], "cells": 6}
        rates["diffusion"] = 0.7
    if "raster" in features:  # diffusion has no effect on a uniform density
        text = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n2 1 2\n"
        case["raster"] = {"cover": {"file": write(folder / "cover.asc", text), "crs": "none"}}
        rates["diffusion"] = "0.7*cover"
    if "preference" in features:  # in proportion to D, it cancels the gathering of ecological diffusion
        rates |= {"diffusion_form": "ecological"}
        if "raster" not in features:
            rates["diffusion"] = "0.7 + 0.1*x"
        rates["preference"] = rates["diffusion"]
    if "species" in features:  # two stages that turn into each other
        case["species"] = {"first": {}, "second": {}}
        pairs = [("first", "second", 0.6), ("second", "first", 0.3)]
        case["transfer"] = [{"from": one, "to": other, "rate": rate} for one, other, rate in pairs]
    if "threshold" in features:
        case["output"]["threshold"] = DENSITY / 10
    if "zone" in features:  # there a removal takes the place of the deaths
        place = {"polygon": [[-1, -1], [1.4, -1], [1.4, 3], [-1, 3]]} if is_plane else {"where": "x < 1.4"}
        case["zone"] = {"shoot": place | {"add": {"mortality": -DEATHS}}}
        case["removal"], case["figures"] = {"shot": {"rate": f"{DEATHS}*shoot"}}, {"inside": "u*shoot"}
    if "barrier" in features:  # as many cross one way as the other
        case["barrier"] = {
            "road": {"permeability": 0.2} | ({"line": [[2.3, -1], [2.3, 3]]} if is_plane else {"at": 2.5})
        }
    if "event" in features:  # the second undoes the first
        case["event"] = [{"every": 1, "first": 0.5, "multiply": factor} for factor in (0.25, 4)]
    if "jump" in features:  # so wide a kernel is flat, and what is nearby is the mean density
        case["jump"], case["nearby"] = (
            [{"rate": 0.8, "kernel": "distance < 50", "to": 1}],
            {"near": {"kernel": "distance < 50"}},
        )
        rates["mortality"] = (
            f"{DEATHS} + {CROWDING / 2}*({crowd} + near*{(2500 * math.pi if is_plane else 100) / AREA})"
        )
    if "term" in features:  # a loss of one's own, which more births make up for
        case["terms"] = {"taken": popfem.Gain(lambda u: -TAKEN * u)}
        rates["fertility" if aged else "growth"] += f" + {TAKEN}"
    if features & {"seasons", "event"}:
        case["seasons"] = {"period": 1}
    return case, AREA if spatial else 1.0


def check(summary, features, size, births=BIRTHS):
    total = size * (births - DEATHS) / CROWDING
    assert summary["total"] == pytest.approx(total, rel=2e-3)
    assert abs(summary["total"] / total - 1) <= 3 * summary["total_error"] + 1e-6
    assert summary["growth_rate"] == pytest.approx(births - DEATHS, rel=2e-3)
    if "species" in features:
        assert summary["species"]["second"]["total"] == pytest.approx(2 / 3 * total, rel=2e-3)
    if "zone" in features:
        inside = summary["zones"]["shoot"]["area"] * total / size
        assert (summary["figures"]["inside"], summary["removals"]["shot"]) == pytest.approx(
            (inside, DEATHS * inside), rel=2e-3
        )
    if "barrier" in features:
        length = 2 if is_planar(features) else 1
        road = summary["barriers"]["road"]
        assert (road["crossings"], road["killed"]) == pytest.approx((0.4 * length * total / size, 0), rel=2e-3)
    if "term" in features:
        assert summary["balance"]["terms"]["taken"] == pytest.approx(-TAKEN * total, rel=2e-3)
    if "threshold" in features:
        assert summary["occupied"] == pytest.approx(size)
        assert summary["occupied_error"] < 1e-2 * size


def check_dataset(result):
    """Its maps sum to the figures of the summary."""
    dataset, summary = result.to_xarray(), result.summary
    last = dataset.isel(time=-1, missing_dims="ignore")
    total = (last.density * last.cell_size).sum() + last.get("open_class", np.zeros(1)).sum()
    assert total == pytest.approx(summary["total"], rel=2e-3)
    for name in summary.keys() & {"removals", "figures"}:
        assert (dataset[name] * dataset.cell_size).sum() == pytest.approx(sum(summary[name].values()), rel=2e-3)


@pytest.mark.parallel(first="species")
@pytest.mark.parallel(first="raster", second="threshold")
@pytest.mark.parallel(first="raster", second="barrier")
@pytest.mark.parallel(first="raster", second="jump")
@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(MODELS, 2)))
def test_two_features_of_a_model(folder, first, second):
    case, size = case_with({first, second}, folder)
    result = popfem.run(case)
    check(summary := result.summary, {first, second}, size)
    assert summary["warnings"] == []
    check_dataset(result)


@pytest.mark.parallel(third="preference")
@pytest.mark.parametrize("third", ["raster", "threshold", "seasons", "preference", "space"])
def test_species_with_ages_and_a_third(folder, third):
    case, size = case_with(features := {"species", "ages", third}, folder)
    check(popfem.run(case).summary, features, size)


def test_an_own_term_with_others(folder):
    case, size = case_with(features := {"term", "species", "zone", "barrier"}, folder)
    check(popfem.run(case).summary, features, size)


@pytest.mark.parametrize("name", [*MODELS, "ages+space"])
def test_a_quick_run(folder, name):
    case, size = case_with(features := _features(name), folder)
    check(popfem.run(case, {"method.quick": True}).summary, features, size)


def _features(name):
    return set(name.split("+"))


EACH = [*MODELS, "ages+space", "ages+seasons", "ages+space+species"]


@pytest.mark.parallel(name="ages+space")
@pytest.mark.parametrize("name", EACH)
def test_a_fit(folder, name):
    case, size = case_with(features := _features(name), folder)
    columns = {"value": 4.0 * np.array([0.99, 1.0, 1.01])}  # which b = 1.6 gives
    columns |= {axis: [0.5, 1.2, 1.7] for axis in "xy" if axis in case.get("mesh", ())}
    columns |= {"t": [0.2, 3.5, 7.9]} if "seasons" in case else {}
    summary = popfem.fit(with_samples(folder, case, columns, {"b": [1, 3]}), profiles=False).summary
    assert summary["fit"]["b"]["value"] == pytest.approx(1.6, rel=2e-3)
    check(summary, features, size, summary["fit"]["b"]["value"])


@pytest.mark.parallel(name="raster")
@pytest.mark.parametrize("name", EACH)
def test_a_branch(folder, name):
    case, size = case_with(_features(name), folder)
    if "seasons" in case:
        with pytest.raises(popfem.InputError, match="changes with time, so there is no steady state"):
            popfem.branch(case, "b", BIRTHS, 0.2)
        return
    summary = popfem.branch(case, "b", 0.6, 0.3)
    assert [(one["kind"], one["value"]) for one in summary["points"]] == [("branch", pytest.approx(DEATHS, rel=1e-3))]
    assert summary["branches"][0]["total_from"] == pytest.approx(size * (0.6 - DEATHS) / CROWDING, rel=2e-3)


@pytest.mark.parallel(name="species")
@pytest.mark.parametrize("name", EACH)
def test_a_sweep(folder, name):
    case, size = case_with(features := _features(name), folder)
    for row in popfem.sweep(case, {"b": [0.9, 1.5]})["rows"]:
        check(row, features, size, row["b"])


@pytest.mark.parallel(name="raster")
@pytest.mark.parametrize("name", MODELS)
def test_a_sensitivity(folder, name):
    case, size = case_with({name}, folder)
    check(summary := popfem.sensitivity(case, "total", "mortality").summary, {name}, size)
    found = summary["sensitivity"]
    assert (found["total"], found["parameters"]["b"]) == pytest.approx((-size / CROWDING, size / CROWDING), rel=2e-3)


@pytest.mark.parametrize("name", ["species", "preference", "zone", "barrier", "jump"])
def test_a_plan(folder, name):
    """More births anywhere raise the total, so a plan without a budget raises them everywhere."""
    case, size = case_with({name}, folder)
    case["rates"]["growth"] = "b*(1 + fed)/2"
    case |= {"control": {"fed": {"patch": 2}}, "optimise": {"maximise": "total"}}
    assert popfem.optimise(case).summary["total"] == pytest.approx(size * DENSITY, rel=2e-3)


@pytest.mark.parametrize(
    ("rates", "density"),
    [
        ({"growth": 2, "capacity": 5, "source": -1.6}, 4),
        ({"growth": 0.5, "capacity": 10, "mortality": "u/(1 + u^2)"}, 4 + math.sqrt(11)),
    ],
    ids=["harvest", "budworm"],
)
def test_naming_the_only_species_changes_nothing(rates, density):
    case = {"model": "dispersal", "mesh": {"shape": "interval", "x": [0, 3]}, "rates": rates | {"diffusion": 2}}
    plain, named = (popfem.run(case | more).summary for more in ({}, {"species": {"fox": {}}}))
    for total in (plain["total"], named["total"], named["species"]["fox"]["total"]):
        assert total == pytest.approx(3 * density, rel=1e-8)
    assert [one["total"] for one in named["other_states"]] == pytest.approx(
        [one["total"] for one in plain["other_states"]]
    )


def test_a_harvested_species_holds_beside_another():
    species = {"fox": {"rates": {"source": -1.6}}, "hare": {}}
    rates = {"diffusion": 2, "growth": 2, "capacity": 5}
    case = {"model": "dispersal", "mesh": {"shape": "interval", "x": [0, 3]}, "rates": rates, "species": species}
    assert [own["total"] for own in popfem.run(case).summary["species"].values()] == pytest.approx([12, 15])
