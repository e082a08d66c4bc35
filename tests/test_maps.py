"""Maps as meshes."""

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

import popfem
from popfem.runtime.parallel import on_root
from support import dispersal, geojson, solve, warned, write

GEOD = pyproj.Geod(ellps="WGS84")


def square_km(shape):
    return abs(GEOD.geometry_area_perimeter(shapely.orient_polygons(shapely.segmentize(shape, 0.001)))[0]) / 1e6


LAKE = shapely.Point(10.2, 60.1).buffer(0.04)
WOOD = shapely.box(10, 60, 10.4, 60.2) - LAKE
FIELD = shapely.box(10.4, 60.05, 10.7, 60.15)  # meets the wood in the middle of its side
ISLET = shapely.Point(10.2, 60.1).buffer(0.02)
LAND = [("forêt", WOOD), ("field", shapely.MultiPolygon([FIELD, ISLET]))]


def land(folder, **keys):
    return {
        "file": geojson(folder, LAND, encoding="utf-8-sig"),
        "habitat_by": "kind",
        "units": "km",
        "size": 0.8,
        **keys,
    }


@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_areas_are_geodesic_and_neighbours_are_joined(folder, cell):
    rates = {"diffusion": 900, "mortality": 3}
    result = popfem.run(dispersal(land(folder, cell=cell), rates, habitat={"forêt": {"source": 6}}))
    areas = {name: habitat["area"] for name, habitat in result.summary["habitats"].items()}
    assert areas == pytest.approx({"forêt": square_km(WOOD), "field": square_km(FIELD) + square_km(ISLET)}, rel=5e-3)
    in_field, on_islet = result.at([[10.6, 60.1], [10.2, 60.1]])
    assert in_field > 0.5
    assert on_islet == 0
    assert result.summary["warnings"] == []


def test_points_and_edges_in_longitude_and_latitude(folder):
    boundary = {
        "south": {"where": "lat < 60.001 and lon < 10.13", "influx": 1},
        "pier": {"line": [[10.5, 60.151], [10.6, 60.151]], "influx": 1},
        "holes": {"influx": 1},
    }
    summary = solve(
        land(folder), boundary=boundary, line_source=[{"points": [[10.45, 60.08], [10.65, 60.12]], "rate": 1}]
    )
    edges = summary["balance"]["edges"]
    assert edges["south"] == pytest.approx(GEOD.line_length([10, 10, 10.13], [60.001, 60, 60]) / 1e3, rel=2e-3)
    assert edges["pier"] == pytest.approx(GEOD.line_length([10.5, 10.6], [60.15] * 2) / 1e3, rel=2e-3)
    assert edges["holes"] == pytest.approx(GEOD.geometry_length(LAKE.exterior) / 1e3, rel=2e-2)
    assert summary["balance"]["line_source"] == pytest.approx(
        GEOD.line_length([10.45, 10.65], [60.08, 60.12]) / 1e3, rel=1e-4
    )


@pytest.mark.parallel
def test_samples_in_longitude_and_latitude(folder):
    case = dispersal(
        land(folder, size=2),
        {"diffusion": "D", "mortality": 3},
        parameters={"D": 40},
        point_source=[{"at": [10.35, 60.1], "rate": 9}],
    )
    points = [[10.3, 60.05], [10.5, 60.1], [10.1, 60.18]]
    rows = "".join(
        f"{lat},{lon},{value}\n" for (lon, lat), value in zip(points, popfem.run(case).at(points), strict=True)
    )
    case["fit"] = {
        "parameters": {"D": [1, 900]},
        "samples": {"file": write(folder / "s.csv", "Latitude,Longitude,value\n" + rows)},
    }
    assert popfem.fit(case, {"parameters.D": 5}, profiles=False).summary["fit"]["D"]["value"] == pytest.approx(
        40, rel=1e-5
    )
    with pytest.raises(popfem.InputError, match=r"line 2: .* swapped"):
        popfem.fit(case, {"fit.samples.x": "Latitude", "fit.samples.y": "Longitude"})


@pytest.mark.parallel(name="m.gpkg")
@pytest.mark.parametrize(("name", "crs", "metres"), [("m.gpkg", "EPSG:32632", 1), ("m.shp", "EPSG:2263", 0.3048006)])
def test_projected_maps_with_ragged_and_sloppy_borders(folder, name, crs, metres):
    y = np.linspace(0, 1000, 3001)
    border = np.c_[600 + 80 * np.sin(y / 100) + np.random.default_rng(0).normal(0, 0.3, len(y)), y]
    west, east = (
        shapely.Polygon([(0, 0), *border, (0, 1000)]),
        shapely.Polygon([(1500, 0), *border[::10], (1500, 1000)]),
    )
    shapes = shapely.transform([west, east, east], lambda points: points + np.array([5e5, 2e5]))
    fields = {"field_data": [np.array([7, 8, 8])], "fields": ["code"], "geometry_type": "Polygon", "crs": crs}
    on_root(lambda: pyogrio.raw.write(str(folder / name), shapely.to_wkb(shapes), **fields))
    mesh = {"file": folder / name, "habitat_by": "code", "size": 50 * metres}
    summary = solve(mesh, boundary={"outer": {"influx": 1}}, output={"probes": [[500100, 200100]]})
    assert summary["area"] == pytest.approx(1.5e6 * metres**2, rel=1e-5)
    assert summary["habitats"]["7"]["area"] == pytest.approx(west.area * metres**2, rel=3e-3)
    assert summary["balance"]["edges"]["outer"] == pytest.approx(5000 * metres, rel=1e-5)  # so there is no crack
    assert summary["cells"] < 2500
    assert "holes" not in popfem.check(dispersal(mesh))["edge_names"]
    assert warned(summary, "The map lists 1 polygon twice")


def test_a_map_across_the_180th_meridian(folder):
    halves = [("a", shapely.box(179.8, -17, 180, -16.8)), ("a", shapely.box(-180, -17, -179.9, -16.8))]
    summary = popfem.check(dispersal({"file": geojson(folder, halves), "units": "km"}))
    assert summary["area"] == pytest.approx(1.5 * square_km(halves[0][1]), rel=1e-4)


def test_a_patch_drawn_on_top_holds(folder):
    features = [("field", shapely.box(0, 0, 900, 500)), ("pond", shapely.box(100, 100, 300, 200))]
    summary = popfem.check(
        dispersal({"file": geojson(folder, features), "habitat_by": "kind", "crs": "none", "size": 60})
    )
    assert {name: h["area"] for name, h in summary["habitats"].items()} == pytest.approx({"pond": 2e4, "field": 43e4})
    assert warned(summary, "overlap")


@pytest.mark.parametrize(
    ("features", "settings", "words"),
    [
        (
            [*LAND, ("bow", shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 2)]))],
            {},
            r"feature 3 \(bow\): .*Self-intersection",
        ),
        ([("a", shapely.box(-35, 149, -34, 150))], {}, "swapped"),
        ([("a", shapely.box(10, 60, 1e14, 61))], {"mesh.crs": "EPSG:4326"}, "longitude of 1e"),
        ([("a", shapely.box(10, 60, 11, 1e300))], {}, "feature 1: a coordinate"),
        (LAND, {"mesh.crs": "EPSG:4653"}, "off the Earth"),
        (LAND, {"mesh.crs": "EPSG:2963"}, "cannot be converted"),
        ([("a", shapely.Point(1, 2))], {}, "no polygons"),
        (LAND, {"mesh.habitat_by": "kinds"}, "mesh.habitat_by: .*'kind'"),
        (LAND, {"mesh.crs": "EPSG:0"}, "mesh.crs"),
        (LAND, {"habitat.foret.growth": 1}, "Did you mean 'forêt'"),
        (LAND, {"output.probes": [[60.05, 10.1]]}, r"output.probes: the point \(60.05, 10.1\) .* swapped"),
    ],
)
def test_mistakes(folder, features, settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.check(dispersal({"file": geojson(folder, features), "habitat_by": "kind"}), settings)


def test_a_file_of_another_kind_does_not_reach_gdal(folder):
    with pytest.raises(popfem.InputError, match="not what its ending says"):
        popfem.load(dispersal({"file": write(folder / "m.gpkg", "<OGRVRTDataSource/>")}))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mesh.crs": "none"}, r"the map is only 0\.0007 across.*mesh\.crs"),
        ({"boundary.top.u": 0}, "no edge of that name.*test lon or lat with < or >"),
        ({"boundary.a": {"where": "lat == 61", "u": 0}}, r"lat from 60 to 60\.2.*test lon or lat with < or >"),
    ],
)
def test_mistakes_about_degrees(folder, settings, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.check(dispersal(land(folder)), settings)


def test_degrees_written_as_x_are_a_warning(folder):
    case = dispersal(land(folder))
    assert warned(popfem.check(case, {"rates.source": "6 * (x > 10.3)"}), "rates.source seems to take x or y for deg")
    assert popfem.check(case, {"rates.source": "6 * (x > 4)"})["warnings"] == []
