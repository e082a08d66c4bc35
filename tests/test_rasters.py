"""Rasters in solved cases, against finite volumes on their pixels and against sums over them."""

import json

import numpy as np
import pyproj
import pytest
import rasterio
import scipy.sparse as sparse
from matplotlib import colormaps
from matplotlib.image import imread
from rasters import CORNER, degrees, diffusion_matrix, geotiff, netcdf, patches, steady_volumes
from scipy.sparse.linalg import eigs, spsolve

import popfem
from popfem.problems.fingerprint import fingerprint, first_difference
from popfem.problems.lowering import describe
from popfem.problems.pixels.fields import PixelFields
from popfem.results.raster_chart import draw_rasters
from popfem.runtime.errors import InputError

COVER, PIXEL = patches((60, 80), 3, 4), 0.05  # in km
DIFFUSION, MORTALITY = np.choose(COVER - 1, [0.3, 2, 6]), np.choose(COVER - 1, [0.1, 0.7, 0.7])
PROBE = [CORNER[0] + 50 * 31.5, CORNER[1] + 50 * 40.5]  # the centre of the pixel in row 19 and column 31
ONCE = {"output.error": False}


def landscape(folder, **changes):
    return {
        "model": "dispersal",
        "raster": {"cover": {"file": geotiff(folder / "cover.tif", COVER, 1000 * PIXEL)}},
        "mesh": {"raster": "cover", "units": "km", "size": 0.5},
        "rates": {"diffusion": 6, "diffusion_form": "ecological", "mortality": 0.7},
        "habitat": {
            "wood": {"where": "cover == 1", "diffusion": 0.3, "mortality": 0.1, "source": 1.5},
            "scrub": {"where": "cover == 2", "diffusion": 2},
        },
        "output": {"probes": [PROBE]},
    } | changes


@pytest.mark.parallel
def test_ecological_diffusion_is_homogenised_and_written_on_the_input_s_grid(folder):
    result = popfem.run(landscape(folder))
    summary, truth = result.summary, steady_volumes(DIFFUSION, MORTALITY, 1.5 * (COVER == 1), PIXEL)
    assert summary["cells"] < COVER.size / 20
    assert abs(summary["total"] / (truth.sum() * PIXEL**2) - 1) < 3 * summary["total_error"] < 3e-3
    assert summary["probes"][0] == pytest.approx(truth[19, 31], rel=5e-3)
    for name, number in (("wood", 1), ("scrub", 2)):
        assert summary["habitats"][name]["area"] == pytest.approx((number == COVER).sum() * PIXEL**2, rel=1e-10)
        assert summary["habitats"][name]["total"] == pytest.approx(truth[number == COVER].sum() * PIXEL**2, rel=1e-3)
    assert abs(summary["balance"]["net"]) < 1e-9

    result.save(folder / "out", plots=False)
    with rasterio.open(folder / "out" / "density.tif") as written, rasterio.open(folder / "cover.tif") as given:
        assert (written.crs, written.transform, written.compression.name) == (given.crs, given.transform, "deflate")
        assert written.read(1) == pytest.approx(truth, rel=2e-2)
        assert written.read(1).sum() * PIXEL**2 == pytest.approx(summary["total"], rel=1e-5)
    assert popfem.open_result(folder / "out").at([np.divide(PROBE, 1000)]) == pytest.approx(summary["probes"], rel=1e-6)


def test_a_fit_finds_the_coefficients_of_classes(folder):
    truth = steady_volumes(DIFFUSION, MORTALITY, 1.5 * (COVER == 1), PIXEL)
    rows, columns = np.random.default_rng(4).integers(0, 60, (2, 40))
    samples = np.c_[CORNER[0] + 50 * (columns + 0.5), CORNER[1] + 50 * (59.5 - rows), truth[rows, columns]]
    np.savetxt(folder / "samples.csv", samples, delimiter=",", header="x,y,value", comments="")
    fit = {"samples": {"file": folder / "samples.csv"}, "parameters": {"slow": [0.05, 1], "deaths": [0.2, 3]}}
    changes = {"habitat.wood.diffusion": "slow", "rates.mortality": "deaths"} | ONCE
    found = popfem.fit(landscape(folder, fit=fit), changes).summary["fit"]
    assert [found[name]["value"] for name in ("slow", "deaths")] == pytest.approx([0.3, 0.7], rel=1e-2)


def test_crowding_that_is_no_product_of_pixels_and_density(folder):
    changes = {"habitat.wood.mortality": "0.1 + 0.4 * u / (2 + u)", "output.probes": []} | ONCE
    weight, c = 1 / DIFFUSION.ravel(), np.zeros(COVER.size)
    for _ in range(25):
        deaths = MORTALITY.ravel() + (COVER.ravel() == 1) * 0.4 * weight * c / (2 + weight * c)
        matrix = diffusion_matrix(np.ones(COVER.shape), PIXEL) + sparse.diags_array(deaths * weight)
        c = spsolve(matrix.tocsc(), 1.5 * (COVER.ravel() == 1))
    assert popfem.run(landscape(folder), changes).summary["total"] == pytest.approx(weight @ c * PIXEL**2, rel=2e-3)


def stripes(folder, **mesh):
    diffusion = np.tile([0.5, 20, 20, 0.5, 20], (3, 8))
    case = {
        "model": "dispersal",
        "raster": {"D": {"file": geotiff(folder / "d.tif", diffusion, 2.0, (0, 0), None), "crs": "none"}},
        "mesh": {"raster": "D", **mesh},
        "rates": {"diffusion": "D", "source": 0.3},
        "boundary": {"left": {"u": 0}},
    }
    # The flux at x is 0.3 (80 − x), and the total is the integral of its square over 0.3 D.
    return case, 6 * 0.3 * (-np.diff(np.linspace(80, 0, 41) ** 3) / 3 / diffusion[0]).sum()


@pytest.mark.parallel
def test_fick_s_law_across_stripes_is_right_or_says_how_wrong(folder):
    case, truth = stripes(folder, size=6)
    coarse = popfem.run(case).summary
    assert coarse["total"] < truth / 2 and truth / coarse["total"] - 1 < 1.2 * coarse["total_error"]
    assert ["mostly from pixels" in warning for warning in coarse["warnings"]] == [True]
    refined = popfem.run(case, {"method.tolerance": 1e-3}).summary
    assert refined["total"] == pytest.approx(truth, rel=1e-8) and not refined["warnings"]


@pytest.mark.parallel
def test_weather_on_another_grid_and_classes_along_an_edge_and_at_the_start(folder):
    days, warmth = np.array([0.0, 3, 4, 10]), np.array([2.0, 11, 5, 8])
    axes = {"time": (days, {"units": "days since 2020-05-01"})} | degrees([14.0, 15, 16], [44.0, 45, 46])
    air = netcdf(folder / "air.nc", axes, {"t2m": (tuple(axes), warmth[:, None, None] * np.ones((3, 3)), {})})
    case = landscape(folder, habitat={}, rates={"diffusion": 0.4, "source": "0.2 * air * (cover == 2)"})
    case["raster"]["air"] = {"file": air, "start": "2020-05-02", "time_unit": "day"}
    case |= {"initial": {"u": "cover"}, "boundary": {"left": {"influx": "3 * (cover == 1)"}}}
    case |= {"time": {"end": 6, "save": [2]}, "point_source": [{"at": PROBE, "rate": "air"}]}
    result = popfem.run(case, ONCE)
    degree_days = np.trapezoid(np.interp([1, 3, 4, 7], days, warmth), [1, 3, 4, 7])
    balance, start = result.summary["balance"], COVER.sum() * PIXEL**2
    assert balance["source"] == pytest.approx(0.2 * degree_days * (COVER == 2).sum() * PIXEL**2, rel=1e-6)
    assert balance["point_source"] == pytest.approx(degree_days, rel=1e-6)
    assert balance["edges"]["left"] == pytest.approx(6 * 3 * (COVER[:, 0] == 1).sum() * PIXEL, rel=1e-3)
    assert result.tables["series"]["total"][0] == pytest.approx(start, rel=1e-9)
    result.save(folder / "out", plots=False)
    with rasterio.open(folder / "out" / "density.tif") as written:
        assert written.descriptions == ("t = 0", "t = 2", "t = 6")
        sums = written.read().sum(axis=(1, 2)) * PIXEL**2
    assert sums[[0, 2]] == pytest.approx([start, result.summary["total"]], rel=1e-4)


@pytest.mark.parallel(source="air / 4")
@pytest.mark.parametrize(
    ("source", "of_air", "passes"), [("air / 4", lambda air: air / 4, (5, 30)), ("air * air", np.square, (60, np.inf))]
)
def test_only_a_rate_that_is_linear_in_the_frames_is_blended(folder, monkeypatch, source, of_air, passes):
    days, warmth = np.array([0.0, 1, 2]), np.array([2.0, 11, 5])
    axes = {"time": (days, {"units": "days since 2020-05-01"})} | degrees([14.0, 15, 16], [44.0, 45, 46])
    air = netcdf(folder / "air.nc", axes, {"t2m": (tuple(axes), warmth[:, None, None] * np.ones((3, 3)), {})})
    case = landscape(folder, habitat={}, rates={"diffusion": 0.4, "source": source}, output={})
    case["raster"]["air"] = {"file": air, "time_unit": "day", "cycle": True}
    counted, project = [], PixelFields.project
    monkeypatch.setattr(PixelFields, "project", lambda *given: counted.append(1) or project(*given))
    summary = popfem.run(case | {"time": {"end": 4.5, "save": [4]}}, ONCE).summary
    times = np.linspace(0, 4.5, 9001)
    gained = np.trapezoid(of_air(np.interp(times, days, warmth, period=3)), times)
    assert summary["total"] == pytest.approx(gained * COVER.size * PIXEL**2, rel=1e-6)
    assert passes[0] < len(counted) < passes[1]


def test_a_geotiff_across_greenwich_has_western_longitudes(folder):
    axes = degrees(np.arange(0.0, 360, 2), np.arange(-9.0, 10, 2))
    sea = netcdf(folder / "sea.nc", axes, {"sst": (tuple(axes), np.full((10, 180), 3.0), {})})
    mesh = {"raster": "sst", "where": "-21 < lon < 3", "units": "km", "size": 400}
    rates = {"diffusion": 2, "mortality": 2, "source": "sst"}
    case = {"model": "dispersal", "raster": {"sst": {"file": sea}}, "mesh": mesh, "rates": rates}
    with rasterio.open(popfem.run(case, ONCE).save(folder / "out", plots=False) / "density.tif") as written:
        found = [value for (value,) in written.sample([(-22, 1), (-20, 1), (2, 1), (4, 1)])]
    assert found == pytest.approx([np.nan, 1.5, 1.5, np.nan], nan_ok=True)


def test_an_eastward_wind_and_taxis_up_a_slope_give_the_exponential_of_their_potential(folder):
    corner, (x, y) = (700_000, 7_000_000), np.meshgrid(np.arange(0.05, 2, 0.1), np.arange(1.95, 0, -0.1))
    axes = degrees([10.0, 20, 30], [55.0, 65, 75])
    wind = netcdf(folder / "u.nc", axes, {"u": (tuple(axes), np.full((3, 3), 2.0), {"standard_name": "eastward_wind"})})
    case = {
        "model": "dispersal",
        "raster": {"h": {"file": geotiff(folder / "h.tif", 40 * y - 10 * x, 100, corner)}, "east": {"file": wind}},
        "mesh": {"raster": "h", "units": "km", "size": 0.25, "points": "plane"},
        "rates": {
            "diffusion": 1.5,
            "drift": ["0.6 * east", 0],
            "taxis": {"h": 0.02},
            "mortality": 1e-6,
            "source": 1e-6,
        },
        "output": {"probes": [[700.5, 7000.5], [701.5, 7000.5], [700.5, 7001.5]]},
    }
    projection = pyproj.Proj("EPSG:32633")
    turn = np.radians(projection.get_factors(*projection(701_000, 7_001_000, inverse=True)).meridian_convergence)
    first, *others = popfem.run(case, ONCE).summary["probes"]
    velocity = 1.2 * np.array([np.cos(turn), np.sin(turn)]) + 0.02 * np.array([-10, 40])
    assert np.log(np.divide(others, first)) == pytest.approx(velocity / 1.5, rel=1e-3)


def test_ages_meet_the_mean_of_the_pixels_and_a_life_table_in_one_class(folder):
    (folder / "life.csv").write_text("age,rate\n0,0.1\n1,0.1\n")
    case = landscape(folder, model="age-dispersal", age={"max": 2, "cells": 8}, time={"end": 0.25}, initial={"u": 1})
    case["rates"] = {"diffusion": 0.2, "mortality": "0.3 * cover", "fertility": 1.1}
    table = {"file": folder / "life.csv", "age": "age", "value": "rate"}
    case["habitat"] = {"wood": {"where": "cover == 1", "mortality": table}}
    summary = popfem.run(case, ONCE | {"mesh.size": 0.25}).summary
    deaths = np.where(COVER == 1, 0.1, 0.3 * COVER).ravel()
    loss = -eigs(0.2 * diffusion_matrix(np.ones(COVER.shape), PIXEL) + sparse.diags_array(deaths), 1, sigma=0)[0][
        0
    ].real
    rate = summary["growth_rate"] - loss  # Lotka's equation, with the slowest decay of a cohort as its mortality
    assert 1.1 * (1 - np.exp(-2 * rate)) / rate == pytest.approx(1, abs=1e-3)
    assert summary["habitats"]["wood"]["area"] == pytest.approx((COVER == 1).sum() * PIXEL**2)


def test_habitats_of_pixels_nest_and_overlap_with_others(folder):
    west = [[CORNER[0] + x, CORNER[1] + y] for x, y in ((0, 0), (1000, 0), (1000, 3000), (0, 3000))]
    habitats = {"wood": {"where": "cover == 1"}, "green": {"where": "cover <= 2"}, "park": {"polygon": west}}
    summary = popfem.check(landscape(folder, habitat=habitats))
    east = COVER[:, 20:]
    expected = {"park": 20 * 60, "wood": (east == 1).sum(), "green": (east == 2).sum()}
    assert {name: one["area"] / PIXEL**2 for name, one in summary["habitats"].items()} == pytest.approx(expected)
    assert all("park holds" in warning for warning in summary["warnings"]) and summary["warnings"]


@pytest.mark.parallel(words="has no value near")
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"habitat.wood.where": "cover == 4"}, "no pixel.*cover has the values 1, 2, 3"),
        ({"rates.capacity": "abs(spot - 7)"}, r"rates.capacity: is 0 at \(5005[0-4]\d.*, 50029[5-9]\d.*\), spot = 7"),
        ({"rates.mortality": "holed"}, "has no value near"),
        ({"rates.source": "covre"}, "Did you mean 'cover'"),
        ({"rates.diffusion": "cover * (1 + u)"}, "between pixels"),
        ({"mesh.raster": "land"}, "mesh.raster: must be the NAME"),
        ({"parameters.spot": 2}, "raster.spot: this name already has a meaning"),
    ],
)
def test_mistakes_with_rasters_name_the_key_and_the_place(folder, changes, words):
    spot, holed = np.ones(COVER.shape), np.ones(COVER.shape)
    spot[0, 10], holed[20:40, 20:40] = 7, np.nan
    case = landscape(folder, habitat={"wood": {"where": "cover == 1 and spot < 7"}})
    case["raster"] |= {
        name: {"file": geotiff(folder / f"{name}.tif", one, 50)} for name, one in (("spot", spot), ("holed", holed))
    }
    with pytest.raises(InputError, match=words):
        popfem.run(case, changes)


def test_a_changed_raster_changes_the_fingerprint_of_a_checkpoint(folder):
    case = landscape(folder)
    before = fingerprint(popfem.load(case))
    geotiff(folder / "cover.tif", COVER[::-1], 50)
    assert first_difference(before.values, fingerprint(popfem.load(case)).values) == "raster.cover.file"


def test_the_picture_of_the_rasters_shows_each_class_in_its_share(folder):
    case = popfem.load(landscape(folder, habitat={}))
    draw_rasters(case, describe(case)[1], folder / "rasters.png")
    colours = (255 * imread(folder / "rasters.png")[..., :3]).round().reshape(-1, 3)
    counts = [(colours == 255 * np.array(colour)).all(axis=1).sum() for colour in colormaps["tab10"].colors[:3]]
    assert np.divide(counts, sum(counts)) == pytest.approx(np.bincount(COVER.ravel())[1:] / COVER.size, abs=0.01)


def test_a_run_on_a_map_writes_a_geotiff_that_sums_to_its_total(folder):
    ring = [[15.0, 45.0], [15.04, 45.01], [15.01, 45.03], [15.0, 45.0]]
    (folder / "park.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    case = {"model": "dispersal", "mesh": {"file": folder / "park.geojson", "units": "km", "size": 0.4}}
    case |= {"rates": {"diffusion": 0.3, "source": 2}, "boundary": {"outer": {"u": 0.5}}}
    result = popfem.run(case, ONCE | {"output.probes": [[15.015, 45.012]]})
    result.save(folder / "out", plots=False)
    with rasterio.open(folder / "out" / "density.tif") as file:
        assert np.nansum(file.read(1)) * np.prod(file.res) / 1e6 == pytest.approx(result.summary["total"], rel=1e-4)
        place = pyproj.Transformer.from_crs("EPSG:4326", file.crs.to_wkt(), always_xy=True).transform(15.015, 45.012)
        assert next(file.sample([place])) == pytest.approx(result.summary["probes"], rel=5e-3)
