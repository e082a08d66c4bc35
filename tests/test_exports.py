"""Values at saved times, datasets, GeoTIFFs and polygons, against exact solutions."""

import datetime
import functools
import json
import math
import shutil
import sys

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import ufl
import xarray
from rasters import CORNER, UTM, geotiff
from scipy.integrate import quad_vec
from scipy.optimize import brentq

import popfem
from popfem.runtime.parallel import on_root
from support import ROOT, aged, dispersal, interrupt, interval, warned

SIDE, PIXELS, MIDDLE = 12.0, 48, np.add(CORNER, 6000)  # in km, and the middle in metres


def gaussian(r, t, dimension=2):
    """With D = 0.3, and deaths of 0.1 and removals of 0.05 per head."""
    variance = 0.8 + 0.6 * t
    return 50 * (0.8 / variance) ** (dimension / 2) * np.exp(-(r**2) / (2 * variance) - 0.15 * t)


def on_raster(folder, values, rates, **tables):
    raster = {"cover": {"file": geotiff(folder / "cover.tif", values, 1000 * SIDE / len(values))}}
    return dispersal({"raster": "cover", "units": "km", "size": 0.5}, rates, raster=raster, **tables)


def read(path):
    with rasterio.open(path) as file:
        assert file.crs == UTM
        return file.read(), file.descriptions


def features(path):
    described, _, shapes, columns = pyogrio.raw.read(path)
    assert described["crs"] == UTM
    return dict(zip(described["fields"], columns, strict=True), shape=shapely.from_wkb(shapes))


@pytest.mark.parallel
def test_a_spreading_gaussian_on_a_raster(folder):
    cover = np.ones((PIXELS, PIXELS), np.float32)
    cover[:6, :6] = np.nan
    case = on_raster(
        folder,
        cover,
        {"diffusion": 0.3, "mortality": 0.1},
        initial={"u": "50 * exp(-((x - 506)^2 + (y - 5006)^2) / 1.6)"},
        time={"end": 2, "save": [0.5, 1]},
        clock={"start": "2027-03-01", "unit": "day"},
        labels={"individuals": "voles"},
        removal={"cull": {"rate": 0.05, "weight": 3}},
        figures={"square": "u^2"},
        output={"threshold": 1},
    )
    result = popfem.run(case)
    out, summary, times = result.save(folder / "out", plots=False), result.summary, np.array([0, 0.5, 1, 2])
    assert (result.times, summary["warnings"]) == (times.tolist(), [])

    points = MIDDLE + np.array([[0, 0], [900, 1200]])
    for source in (result, popfem.open_result(out)):
        found = source.at(points, t=times)
        assert found == pytest.approx(gaussian(np.array([0, 1.5]), times[:, None]), rel=5e-3)
        dates = ["2027-03-01 12:00", datetime.date(2027, 3, 2)]
        assert source.at(points, t=dates) == pytest.approx(found[1:3])
        assert source.at(points, t=2) == pytest.approx(source.at(points))
        with pytest.raises(popfem.InputError, match=r"are 0 \(2027-03-01\), 0.5 .*add 0.75 to time.save"):
            source.at(points, t=0.75)

    dataset = result.to_xarray()
    density, r = dataset.density, (np.hypot(dataset.y - MIDDLE[1], dataset.x - MIDDLE[0]) / 1000).values
    assert (density.dims, density.units, dataset.total) == (("time", "y", "x"), "voles per km²", summary["total"])
    assert np.array_equal(np.isnan(density[0]), np.isnan(cover))
    assert np.array_equal(density, read(out / "density.tif")[0], equal_nan=True)
    assert np.nanmax(np.abs(density.sel(time="2027-03-02 00:00") - gaussian(r, 1))) < 0.12
    assert (density * dataset.cell_size).sum(("y", "x")).values == pytest.approx(
        80 * math.pi * np.exp(-0.15 * times), 1e-3
    )
    assert result.at(points, t=dataset.time[1]) == pytest.approx(found[1])
    assert dataset.series_total.values[-1] == pytest.approx(summary["total"], 1e-12)
    on_root(lambda: dataset.to_netcdf(folder / "all.nc"))
    with xarray.open_dataset(folder / "all.nc") as again:
        xarray.testing.assert_equal(again, dataset)
        assert rasterio.CRS.from_wkt(again[again.density.grid_mapping].crs_wkt) == UTM

    (removed,), labels = read(out / "removals.tif")
    culled = quad_vec(lambda t: 0.15 * gaussian(r, t), 0, 2)[0]
    assert labels == ("cull from t = 0 to 2",) and np.nanmax(np.abs(removed - culled)) < 5e-3 * culled.max()
    assert np.nansum(removed) / 16 == pytest.approx(summary["removals"]["cull"], 1e-4)
    assert np.nansum(read(out / "figures.tif")[0]) / 16 == pytest.approx(gaussian(0, 2) ** 2 * 2 * math.pi, 2e-3)

    (arrivals,), _ = read(out / "arrivals.tif")
    start, end = (brentq(lambda r, t=t: gaussian(r, t) - 1, 0, 6) for t in (0, 2))
    timed, rim = (r > start + 0.05) & (r < end - 0.15), (r >= end - 0.15) & (r < end - 0.02)
    exact = [brentq(lambda t, one=one: gaussian(one, t) - 1, 0, 2) for one in r[timed]]
    assert arrivals[timed] == pytest.approx(exact, abs=0.03)
    assert ((arrivals[rim] > 1) & (arrivals[rim] <= 2)).all()  # which is known from the saved times only
    assert (arrivals[r < start - 0.25] == 0).all() and np.isnan(arrivals[r > end + 0.02]).all()

    ranges = features(out / "range.gpkg")
    areas = [math.pi * brentq(lambda r, t=t: gaussian(r, t) - 1, 0, 6) ** 2 for t in times[::-1]]
    assert (ranges["t"].tolist(), ranges["date"][0]) == ([2, 1, 0.5, 0], "2027-03-03")
    assert shapely.area(ranges["shape"]) / 1e6 == pytest.approx(areas, rel=3e-3)
    assert ranges["area"][0] == pytest.approx(summary["occupied"], rel=1e-3)
    assert ranges["shape"][0].centroid.coords[0] == pytest.approx(MIDDLE, abs=3)


@pytest.mark.parallel
def test_a_density_that_changes_from_pixel_to_pixel(folder):
    """u = cover · exp(0.4 t) has no flux, so the pixels of 3 arrive at ln(4/3)/0.4, and those of 1 never do."""
    cover = np.where(np.random.default_rng(0).random((24, 24)) < 0.3, 3.0, 1.0)
    rates = {"diffusion": 0.3, "preference": "cover", "growth": 0.4}
    case = on_raster(folder, cover, rates, initial={"u": "cover"}, time={"end": 2, "save": 1}, output={"threshold": 4})
    out = popfem.run(case).save(folder / "out", plots=False)
    expected = np.where(cover == 3, math.log(4 / 3) / 0.4, np.nan)
    assert read(out / "arrivals.tif")[0][0] == pytest.approx(expected, abs=2e-3, nan_ok=True)
    ranges = features(out / "range.gpkg")
    assert ranges["area"] == pytest.approx([(cover == 3).sum() / 4] * 2, rel=2e-3)
    assert shapely.is_valid(ranges["shape"]).all()
    centres = np.c_[250 + 500 * np.arange(24), np.full(24, 250)] + CORNER
    assert shapely.contains_xy(ranges["shape"][0], centres).tolist() == (cover[-1] == 3).tolist()
    assert popfem.open_result(out).at(centres, t=1) == pytest.approx(cover[-1] * math.exp(0.4), rel=1e-3)


@pytest.mark.parallel
def test_what_happens_between_two_saved_times_is_mapped(folder):
    """u = cover · f(t), with f′ = 2f until t = 1. Then growth makes good a season's cull of the pixels of 3."""
    cover = np.where(np.random.default_rng(0).random((24, 24)) < 0.3, 3.0, 1.0)
    cull = "0.7 * (cover > 2) * (1.2 < t < 1.5)"
    rates = {"diffusion": 0.3, "preference": "cover", "growth": f"2 * (t < 1) - 3 * (t > 1.5) + {cull}"}
    tables = {"removal": {"cull": {"rate": cull, "weight": 2}}, "output": {"threshold": 6, "checkpoint_seconds": 0}}
    case = on_raster(folder, cover, rates, initial={"u": "cover"}, time={"end": 2.5, "save": []}, **tables)
    interrupt(case, folder / "kept", 0.7)
    out = popfem.run(case, checkpoint=folder / "kept", resume=True).save(folder / "out", plots=False)
    assert read(out / "arrivals.tif")[0][0] == pytest.approx(np.log(6 / cover) / 2, abs=2e-3)
    assert read(out / "removals.tif")[0][0] == pytest.approx((cover == 3) * 2 * 0.7 * 0.3 * 3 * math.e**2, rel=2e-3)


@pytest.mark.parallel
def test_a_figure_with_a_gradient_has_its_band(folder):
    """Between edges held at 1 and 25, the slope is 2 a km."""
    edges = {"left": {"u": 1}, "right": {"u": 25}}
    figures = {"steep": popfem.Figure(lambda u: ufl.grad(u)[0] ** 2)}
    case = on_raster(folder, np.ones((24, 24)), {"diffusion": 0.3}, boundary=edges, figures=figures)
    assert read(popfem.run(case).save(folder / "out", plots=False) / "figures.tif")[0] == pytest.approx(4, rel=1e-5)


@pytest.mark.parallel
def test_draws_and_scenarios_keep_the_pixels(folder):
    """u = cover · f / 2."""
    cover = np.where(np.random.default_rng(1).random((24, 24)) < 0.3, 3.0, 1.0)
    rates = {"diffusion": 0.3, "preference": "cover", "mortality": 2, "source": "f * cover"}
    case = on_raster(folder, cover, rates, parameters={"f": 6}, scenario={"fed": {"parameters": {"f": 10}}})
    settings = {"uncertain.f.uniform": [3, 9], "mesh.size": 2}
    drawn = [row["f"] for row in popfem.sweep(case, set=settings, draws=8, out=folder / "draws", plots=False)["rows"]]
    bands, labels = read(folder / "draws/uncertainty.tif")
    assert labels == ("mean of the density", "standard deviation of the density")
    assert bands == pytest.approx(np.array([np.mean(drawn) * cover, np.std(drawn) * cover]) / 2, rel=1e-5)
    table = popfem.open_result(folder / "draws").tables["uncertainty"]  # whose points are those of the picture
    assert len({*zip(table["x"] // 250, table["y"] // 250, strict=True)}) >= 48**2

    other = {"scenario.other.raster.cover.file": geotiff(folder / "other.tif", cover[::2, ::2], 1000)}
    summary = popfem.scenarios(case, {"mesh.size": 2} | other, out=folder / "options")
    assert read(folder / "options/scenarios.tif")[0] == pytest.approx(np.array([3 * cover, 5 * cover]), rel=1e-5)
    bands, labels = read(folder / "options/differences.tif")
    assert labels == ("fed: density",) and bands[0] == pytest.approx(2 * cover, rel=1e-5)
    assert warned(summary, "leave out 1 run on another grid")


@functools.cache
def two_species():
    species = {name: {"initial": {"u": f"{peak} * exp(-(x - 8)^2 / 1.6)"}} for name, peak in (("a1", 50), ("b1", 100))}
    rates, time = {"diffusion": 0.3, "mortality": 0.15}, {"end": 2, "save": 1}
    return popfem.run(dispersal(interval(16, 80), rates, species=species, time=time, output={"threshold": 1}))


@pytest.mark.parallel
def test_species_on_a_line(folder):
    result, x = two_species(), np.array([8, 9.3])
    for source in (result, popfem.open_result(result.save(folder / "out", plots=False))):
        assert source.at(x, "b1", t=1) == pytest.approx(2 * gaussian(x - 8, 1, 1), rel=2e-3)
        assert source.at(x, t=1) == pytest.approx(3 * gaussian(x - 8, 1, 1), rel=2e-3)
    dataset = result.to_xarray()
    x = dataset.x.values
    assert dataset.density.sel(species="a1", time=1).values == pytest.approx(gaussian(x - 8, 1, 1), abs=0.03)
    assert (dataset.density.sel(time=2) * dataset.cell_size).sum() == pytest.approx(result.summary["total"], 1e-6)
    late = (dataset.arrivals_a1 > 0).values
    assert late.sum() > 20 and gaussian(x - 8, dataset.arrivals_a1.values, 1)[late] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("t", "words"), [(3, "widen time.start"), ("2027-03-01", "needs a start"), (math.nan, "must be a number")]
)
def test_a_time_that_cannot_be_given_is_refused(t, words):
    with pytest.raises(popfem.InputError, match=words):
        two_species().at(8, t=t)


def test_results_without_times_say_so(tmp_path):
    steady = popfem.run(dispersal(interval()))
    assert steady.to_xarray().density.dims == ("x",)
    for source in (steady, popfem.open_result(steady.save(tmp_path, plots=False))):
        with pytest.raises(popfem.InputError, match="does not change in time"):
            source.at(0.5, t=0)
    stored = ROOT / "tests/format1/result"
    with pytest.raises(popfem.InputError, match="at the end only"):
        popfem.open_result(stored).at([0.5, 0.5], t=json.loads((stored / "summary.json").read_text())["time"])


def test_a_missing_xarray_is_told_with_its_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(popfem.InputError, match=r"pip install 'xarray>="):
        two_species().to_xarray()


def cohort(a, t):
    return 7 * np.exp(-((a - t - 2) ** 2) / 0.3 - 0.2 * t)


@pytest.mark.parallel
def test_a_cohort(folder):
    case = aged(8, 80, {"mortality": 0.2}, "7 * exp(-(a - 2)^2 / 0.3)", 3)
    result, ages = popfem.run(case, {"time.save": [1.25]}), np.array([3, 3.4])
    for source in (result, popfem.open_result(result.save(folder / "out", plots=False))):
        assert source.at(ages, t=1.25) == pytest.approx(cohort(ages, 1.25), rel=2e-3)
    dataset = result.to_xarray()
    assert dataset.density.values == pytest.approx(cohort(dataset.age, dataset.time).T.values, abs=0.01)
    assert (dataset.density[-1] * dataset.cell_size).sum() == pytest.approx(result.summary["total"])


@pytest.mark.parallel
def test_a_cohort_that_spreads():
    """The density is cohort(a, t) · (1 + cos(πx/2) exp(−0.3 π² t/4))."""
    case = dispersal(interval(2, 10), {"diffusion": 0.3, "mortality": 0.15}, removal={"catch": {"rate": 0.05}})
    case |= {"model": "age-dispersal", "age": {"max": 8, "cells": 32}, "time": {"end": 2, "save": 1}}
    case["initial"] = {"u": "7 * exp(-(a - 2)^2 / 0.3) * (1 + cos(pi*x/2))"}
    result = popfem.run(case, {"output.age_bands": [[0, 4], [4, 8]]})

    def total(x, t):
        return (
            7
            * math.sqrt(0.3 * math.pi)
            * np.exp(-0.2 * t)
            * (1 + np.cos(np.pi * x / 2) * np.exp(-0.075 * np.pi**2 * t))
        )

    assert result.at(0.3, t=1) == pytest.approx(total(0.3, 1), rel=2e-3)
    dataset = result.to_xarray()
    last = total(dataset.x.values, 2)
    assert dataset.density_by_age.sel(age_band="4 to 8").values == pytest.approx(last / 2, rel=2e-3)
    caught = quad_vec(lambda t: 0.05 * total(dataset.x.values, t), 0, 2)[0]
    assert dataset.removals.sel(removal="catch").values == pytest.approx(caught, rel=2e-3)


@pytest.mark.parametrize("ages", [{}, {"model": "age-dispersal", "age": {"max": 8, "cells": 32}}])
def test_a_resumed_run_maps_all_its_removals_or_none(tmp_path, ages):
    case = dispersal(interval(2, 10), {"diffusion": 0.3, "mortality": 0.15}, removal={"catch": {"rate": 0.05}}) | ages
    case |= {"time": {"end": 2}, "initial": {"u": "7 + x"}}
    case["output"]["checkpoint_seconds"] = 0
    interrupt(case, tmp_path / "new")
    index = json.loads((tmp_path / "new/checkpoint.json").read_text())
    del index["arrays"]["summed"]  # as earlier releases wrote it
    (shutil.copytree(tmp_path / "new", tmp_path / "old") / "checkpoint.json").write_text(json.dumps(index))
    new, old = (popfem.run(case, checkpoint=tmp_path / name, resume=True) for name in ("new", "old"))
    dataset = new.to_xarray()
    assert (dataset.removals * dataset.cell_size).sum() == pytest.approx(old.summary["removals"]["catch"], rel=1e-6)
    assert "removals" not in old.to_xarray()
