"""Definitions, zones, tables of classes, removals and figures, against closed forms."""

import math

import numpy as np
import pytest
import shapely
from pyproj import Transformer
from rasters import CORNER, UTM, geotiff
from scipy.integrate import quad

import popfem
from support import ESTIMATED, dispersal, geojson, interval, rectangle, solve, warned, write

#: Where nobody moves, u = source/mortality at each place.
STILL = {"diffusion": 1e-9, "mortality": 3, "source": 6}


def integral(formula, mesh=None, **tables):
    return solve(mesh or interval(4, 8), figures={"f": formula}, **tables)["figures"]["f"]


@pytest.mark.parametrize(
    ("formula", "value"),
    [("floor(x)", 6), ("mod(x, 1.5)", 2.75), ("floor(x) in [1, 3]", 2), ("floor(x) not in [0]", 3), ("mod(-x, 2)", 4)],
)
def test_whole_numbers(formula, value):
    assert integral(formula) == pytest.approx(value, rel=1e-9)


def test_a_definition_may_use_later_ones_and_places():
    tables = {"define": {"one": "two * wood", "two": "k * u"}, "parameters": {"k": 1.5}}
    assert integral("one", habitat={"wood": {"where": "x < 1.3"}}, **tables) == pytest.approx(1.5 * 2 * 1.3)


def test_a_parameter_comes_before_a_place_and_is_set_by_its_name():
    case = dispersal(interval(4, 8), parameters={"wood": 2}, figures={"f": "wood"}, zone={"wood": {"where": "x < 1"}})
    assert popfem.run(case, {"wood": 5}).summary["figures"]["f"] == pytest.approx(20)


def test_a_weekly_rate_is_followed_in_time():
    rates = {"diffusion": 1, "mortality": "where(mod(t, 7) < 2, 0.3, 0)"}
    summary = solve(interval(2, 4), rates, initial={"u": 5}, time={"end": 15, "save": {"every": 5}})
    assert summary["total"] == pytest.approx(10 * math.exp(-0.3 * 5), rel=1e-4)


@pytest.mark.parallel
def test_zones_overlap_and_keep_what_lies_beneath():
    zones = {
        "one": {"polygon": [[0.5, -1], [1.5, -1], [1.5, 2], [0.5, 2]], "add": {"mortality": 1}},
        "two": {"where": "x > 1.2", "multiply": {"mortality": 2}},
        "none": {"where": "x > 7", "add": {"source": 5}},
    }
    habitat, taken = {"rich": {"where": "x < 1", "source": 12}}, {"cull": {"rate": "0.5*one", "weight": 4}}
    summary = solve(rectangle(size=0.05), STILL, zone=zones, habitat=habitat, removal=taken)
    inside = 0.5 * 12 / 4.5 + 0.2 * 6 / 4.5 + 0.3 * 6 / 8.5
    assert summary["zones"]["one"] == pytest.approx({"area": 1, "total": inside}, rel=5e-3)
    assert summary["zones"]["none"] == {"area": 0, "total": 0}
    assert summary["total"] == pytest.approx(2 + inside + 0.5, rel=5e-3)
    assert summary["removals"]["cull"] == pytest.approx(2 * summary["zones"]["one"]["total"])
    sheet = summary["balance"]
    assert sheet["source"] + sheet["deaths"] + sheet["removals"]["cull"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parallel
def test_a_zone_from_a_file_in_degrees_over_a_raster(folder):
    to_degrees = Transformer.from_crs(UTM, 4326, always_xy=True).transform
    line = shapely.LineString([to_degrees(CORNER[0] + x, CORNER[1] + y) for x, y in ((300, 400), (900, 400))])
    file = geojson(folder, [("track", line), ("river", shapely.Point(15, 45))])
    zone = {"file": file, "features": {"kind": "track"}, "buffer": 0.1, "add": {"source": 3, "mortality": 1.5}}
    raster = {"cover": {"file": geotiff(folder / "c.tif", np.tile([1, 2], (8, 6)).astype("uint8"), 100.0)}}
    rates = {"diffusion": "0.1*cover", "mortality": 3, "source": 6}
    case = dispersal({"raster": "cover", "units": "km"}, rates, raster=raster, zone={"verge": zone})
    summary = popfem.run(case | {"figures": {"north": "verge*lat"}}, ESTIMATED).summary
    area = 0.6 * 0.2 + math.pi * 0.01
    assert summary["zones"]["verge"]["area"] == pytest.approx(area, rel=3e-3)
    assert summary["zones"]["verge"]["total"] == pytest.approx(2 * area, rel=3e-3)
    assert summary["figures"]["north"] == pytest.approx(area * line.centroid.y, rel=3e-3)


def classed(folder, text, **keys):
    cover = geotiff(folder / "c.tif", np.repeat([[1, 2, 3, 3]], 2, axis=0).astype("uint8"), 1000.0)
    classes = {"file": write(folder / "rates.csv", text), **keys}
    return dispersal({"raster": "cover", "units": "km"}, STILL, raster={"cover": {"file": cover}}, classes=classes)


@pytest.mark.parallel
def test_rates_by_class(folder):
    text = "Class;Name;mortality;source\n1;wood;1,5;\n2;wood;1,5;\n3;field;;2*k\n9;ice;7;0\n"
    case = classed(folder, text, name="Name") | {"parameters": {"k": 4.5}, "figures": {"f": "wood", "g": "u*field"}}
    summary = popfem.run(case).summary
    assert summary["balance"]["source"] == pytest.approx(4 * 6 + 4 * 9)
    assert summary["figures"]["f"] == pytest.approx(4)
    assert summary["habitats"]["wood"]["total"] == pytest.approx(16, rel=1e-2)
    assert list(summary["habitats"]) == ["wood", "field"]


def test_a_class_without_a_row_is_told(folder):
    assert warned(popfem.run(classed(folder, "class,mortality\n1,2\n2,1\n")).summary, "no row for some pixels")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("class,mortalty\n1,2\n", "'mortalty' is no rate"),
        ("class,mortality\n1,2\n1,3\n", "line 3.*has a row already"),
        ("class,mortality\n1,2 +\n", "line 2.*column 'mortality'"),
        ("code,mortality\n1,2\n", "class"),
    ],
)
def test_bad_tables_of_classes(folder, text, words):
    with pytest.raises(popfem.InputError, match=f"classes.file: .*rates.csv.*{words}"):
        popfem.load(classed(folder, text))


@pytest.mark.parallel
def test_removals_and_figures_over_a_run():
    species = {"hare": {"initial": {"u": 5}}, "fox": {"initial": {"u": 2}}}
    case = dispersal(interval(3, 4), {"diffusion": 1, "mortality": 0.2}, species=species, time={"end": 2})
    case["removal"] = {"shot": {"rate": 0.5, "weight": "3*t", "species": "hare"}}
    case["figures"] = {"met": {"value": "hare*fox", "over_time": True}, "all": "u"}
    result = popfem.run(case, ESTIMATED)
    summary, series = result.summary, result.tables["series"]
    shot = quad(lambda t: 3 * t * 0.5 * 15 * math.exp(-0.7 * t), 0, 2)[0]
    assert abs(summary["removals"]["shot"] - shot) < 3 * summary["removal_errors"]["shot"] + 1e-6 < 3e-3 * shot
    assert summary["figures"] == pytest.approx({"met": 30 * -math.expm1(-1.8) / 0.9, "all": summary["total"]}, rel=1e-4)
    gone = 15 * math.expm1(-1.4) / 0.7
    sheet = summary["species"]["hare"]["balance"]
    assert (sheet["removals"]["shot"], sheet["deaths"]) == pytest.approx((0.5 * gone, 0.2 * gone), rel=1e-4)
    assert series["removals.shot"][[0, -1]] == pytest.approx([0, summary["removals"]["shot"]])


@pytest.mark.parametrize("space", [False, True], ids=["alone", "in space"])
def test_the_yield_of_a_fishery_is_baranov_s(space):
    case = {"model": "age", "age": {"max": 10}, "rates": {"mortality": 0.2, "recruits": 100}}
    case |= {"removal": {"catch": {"rate": "where(a > 2.3, 0.6, 0)", "weight": "a^2"}}, "figures": {"mass": "u*a^2"}}
    if space:
        case |= {"model": "age-dispersal", "mesh": interval(3, 4), "rates": case["rates"] | {"diffusion": 2}}
    summary, size = popfem.run(case).summary, 3 if space else 1

    def mass(start):
        return (
            size * quad(lambda a: 100 * a**2 * math.exp(-0.2 * a - 0.6 * max(a - 2.3, 0)), start, 10, points=[2.3])[0]
        )

    assert summary["removals"]["catch"] == pytest.approx(0.6 * mass(2.3), rel=1e-4)
    assert summary["figures"]["mass"] == pytest.approx(mass(0), rel=1e-4)


def test_a_removal_adds_to_a_life_table(folder):
    table = write(folder / "t.csv", "age,mx\n0,0.3\n1,0.1\n2,0.5\n3,0.5\n")
    case = {"model": "age", "age": {"max": 3}, "removal": {"cull": {"rate": 0.25}}}
    case["rates"] = {"mortality": {"file": table, "value": "mx"}, "recruits": 10}
    rates = np.array([0.55, 0.35, 0.75])
    total = (10 * np.exp(rates - rates.cumsum()) * -np.expm1(-rates) / rates).sum()
    summary = popfem.run(case).summary
    assert (summary["total"], summary["removals"]["cull"]) == pytest.approx((total, total / 4), rel=1e-6)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"define": {"p": "q + 1", "q": "2*p"}}, "define.p: is defined by itself: p → q → p"),
        ({"define": {"p": "2 +"}}, "define.p: "),
        ({"define": {"x": "2"}}, "define.x: "),
        ({"zone": {"z": {"add": {"mortality": 1}}}}, "zone.z: give one of"),
        ({"zone": {"z": {"where": "x < 1", "add": {"mortalty": 1}}}}, "zone.z.add.mortalty: .*mortality"),
        ({"zone": {"z": {"where": "z > 0"}}}, "zone.z.where: is defined by itself"),
        ({"zone": {"z": {"where": "x < 1", "species": "fox"}}}, "zone.z.species: there is no species"),
        ({"removal": {"r": {"rate": -1}}}, "removal.r.rate: is -1, and cannot be negative"),
        ({"removal": {"r": {"rate": "x - 1"}}}, "removal.r.rate: .*cannot be negative"),
        ({"figures": {"f": {"value": "u", "over_time": True}}}, r"figures.f.over_time: needs \[time\]"),
        ({"figures": {"f": "v"}}, "figures.f.*'v' is not defined"),
    ],
)
def test_bad_input(tables, words):
    with pytest.raises(popfem.InputError, match=words):
        solve(interval(4, 8), **tables)
