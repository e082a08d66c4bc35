"""Maps in every kind of coordinate system, and the lines and samples that go with them."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

import popfem
from popfem.cases.samples import read_samples
from popfem.meshes.features import lines_along
from support import disc, dispersal, geojson, warned, with_samples, write

GEOD = pyproj.Geod(ellps="WGS84")
pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


def box_km2(west, south, east, north):
    """The area between two meridians and two parallels of the ellipsoid, in closed form."""
    e, sines = np.sqrt(GEOD.es), np.sin(np.radians([south, north]))
    zones = sines / (1 - (e * sines) ** 2) + np.arctanh(e * sines) / e
    return np.radians(east - west) * GEOD.b**2 / 2 * (zones[1] - zones[0]) / 1e6


def parallel_km(latitude, degrees):
    phi = np.radians(latitude)
    return np.radians(degrees) * GEOD.a * np.cos(phi) / np.sqrt(1 - GEOD.es * np.sin(phi) ** 2) / 1e3


def converted(shape, crs):
    return shapely.transform(shape, pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform, interleaved=False)


def saved(path, shapes, crs=None, **columns):
    """A map file of the format that its ending names."""
    if path.suffix == ".geojson":
        features = [
            {"geometry": shapely.geometry.mapping(shape), "properties": {k: v[i] for k, v in columns.items()}}
            for i, shape in enumerate(shapes)
        ]
        return write(path, json.dumps({"features": features, "crs": crs and {"properties": {"name": crs}}}))
    values = [np.array(column, dtype=object if isinstance(column[0], str) else None) for column in columns.values()]
    pyogrio.raw.write(
        str(path), shapely.to_wkb(shapes), values, list(columns), geometry_type=shapes[0].geom_type, crs=crs
    )
    return path


def land(file, **keys):
    return popfem.load(dispersal({"file": file, "units": "km", **keys})).mesh.land


def area(map_):
    return shapely.area(map_.polygons).sum()


def warns(map_, words):
    return any(words in warning for warning in map_.warnings)


@pytest.mark.parametrize(
    ("name", "crs", "bounds", "words"),
    [
        ("m.geojson", "EPSG:3857", (10, -35, 40, 35), "scales areas by as much as 1.49"),
        ("m.gpkg", "EPSG:3395", (100, -12, 101, 12), "scales areas"),
        ("m.shp", "EPSG:3857", (-20, 50, 20, 60), "scales areas"),
        ("m.shp", "EPSG:6933", (10, 60, 11, 61), "scales lengths"),
        ("m.gpkg", "EPSG:3857", (179, 1, 181, 2), "180th"),
    ],
)
def test_distortion_anywhere_on_a_map_is_removed(folder, name, crs, bounds, words):
    found = land(saved(folder / name, [converted(shapely.box(*bounds), crs)], crs))
    assert area(found) == pytest.approx(box_km2(*bounds), rel=1e-5)
    assert warns(found, words)
    west, south, _, north = bounds
    ends = found.projection.to_plane([[west, south], [west, north]], "lonlat")
    assert np.linalg.norm(ends[1] - ends[0]) == pytest.approx(GEOD.inv(west, south, west, north)[2] / 1e3, rel=0.02)


@pytest.mark.parametrize(("crs", "bounds"), [("EPSG:27572", (0, 44, 5, 49)), ("EPSG:5070", (-120, 30, -75, 48))])
def test_a_national_grid_keeps_its_plane(folder, crs, bounds):
    shape = converted(shapely.box(*bounds), crs)
    found = land(saved(folder / "m.gpkg", [shape], crs))
    assert shapely.total_bounds(found.polygons) == pytest.approx(np.array(shape.bounds) / 1e3)
    assert found.warnings == []


def test_a_map_too_large_to_lie_flat_is_a_warning(folder):
    found = land(saved(folder / "m.gpkg", [shapely.box(0, -50, 100, 50)], "EPSG:4326"))
    assert area(found) == pytest.approx(box_km2(0, -50, 100, 50), rel=1e-5)
    assert warns(found, "too large to lie flat")


@pytest.mark.parametrize(("name", "unit", "metres"), [("m.shp", "foot", 0.3048), ("m.gpkg", "kilometre", 1000)])
def test_a_local_grid_keeps_its_unit(folder, name, unit, metres):
    crs = f'LOCAL_CS["site",UNIT["{unit}",{metres}],AXIS["X",EAST],AXIS["Y",NORTH]]'
    mesh = {"file": saved(folder / name, [shapely.box(0, 0, 300, 80)], crs), "units": "km"}
    fence = saved(folder / "fence.shp", [shapely.LineString([(0, 0), (0, 20)])], 'LOCAL_CS["site",UNIT["metre",1]]')
    case = popfem.load(dispersal(mesh, output={"probes": [[30, 8]]}, boundary={"a": {"line": str(fence), "u": 0}}))
    assert area(case.mesh.land) == pytest.approx(24e3 * metres**2 / 1e6)
    assert case.output.probes[0] == pytest.approx((0.03 * metres, 0.008 * metres))
    assert lines_along(case, "a")[0][-1] == pytest.approx([0, 0.02])
    assert case.mesh.land.warnings == []


@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        ("m.shp", (20, 30, 22, 31)),
        ("m.gpkg", (0, 0, 50, 30)),
        ("m.geojson", (0, 0, 8, 5)),
        ("m.geojson", (30, 30, 80, 60)),
    ],
)
def test_a_plot_with_no_coordinate_system_is_a_warning(folder, name, bounds):
    file = saved(folder / name, [plot := shapely.box(*bounds)])
    assert warns(land(file), 'set mesh.crs = "none"')
    assert area(land(file, crs="none")) == pytest.approx(plot.area / 1e6)
    assert land(file, crs="EPSG:4326").warnings == []
    with pytest.raises(popfem.InputError, match=r"cells.*taken to be in degrees"):
        land(file, units="m", size=1)


def test_a_polygon_across_the_180th_meridian_goes_the_short_way(folder):
    shell = [(179, -17), (-179.5, -17), (-179, -17), (-179, -16), (180, -16), (179, -16)]
    holes = [shapely.box(-179.6, -16.6, -179.4, -16.4).exterior, shapely.box(-179.9, -16.8, 179.8, -16.7).exterior]
    found = land(geojson(folder, [("a", shapely.Polygon(shell, holes))]))
    lakes = box_km2(0, -16.6, 0.2, -16.4) + box_km2(0, -16.8, 0.3, -16.7)
    assert area(found) == pytest.approx(box_km2(179, -17, 181, -16) - lakes, rel=1e-6)
    assert warns(found, "feature 1: a side spans over 180°")


def test_a_cap_round_the_pole_is_read_as_drawn(folder):
    found = land(geojson(folder, [("a", shapely.box(-180, 60, 180, 70))]))
    assert area(found) == pytest.approx(box_km2(-180, 60, 180, 70), rel=1e-4)
    assert not warns(found, "spans over")


@pytest.mark.parametrize(
    ("name", "in_degrees", "crs"),
    [("l.geojson", True, None), ("l.geojson", False, None), ("l.shp", True, None), ("l.gpkg", True, "EPSG:4326")],
)
def test_edge_lines_on_a_projected_map(folder, name, in_degrees, crs):
    file = saved(folder / "m.shp", [shapely.box(5e5, 54e5, 502e3, 5402e3)], "EPSG:32632")
    line = np.array([(500500, 54e5), (501700, 54e5)])
    given = np.c_[pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(*line.T)] if in_degrees else line
    edge = {"line": str(saved(folder / name, [shapely.LineString(given)], crs)), "influx": 1}
    (found,) = lines_along(popfem.load(dispersal({"file": file}, boundary={"a": edge})), "a")
    assert found[[0, -1]] == pytest.approx(line, abs=1e-3)


def test_long_lines_in_degrees_follow_their_parallels(folder):
    shore = saved(folder / "l.geojson", [shapely.LineString([(10, 50), (30, 50)])])
    case = dispersal(
        {
            "file": geojson(folder, [("a", shapely.box(10, 50, 40, 62))]),
            "units": "km",
            "size": 100,
            "holes": [{"polygon": [[12, 51], [30, 51], [12, 52]]}],
        },
        {"diffusion": 9e4, "mortality": 3, "source": 6},
        habitat={"wood": {"polygon": [[12, 56], [38, 56], [38, 60], [12, 60]], "source": 1}},
        boundary={"south": {"line": str(shore), "influx": 1}, "north": {"line": [[12, 62], [38, 62]], "influx": 1}},
        line_source=[{"points": [[12, 54], [38, 54]], "rate": 1}],
    )
    summary = popfem.run(case).summary
    hole = abs(GEOD.geometry_area_perimeter(shapely.Polygon(case["mesh"]["holes"][0]["polygon"]).segmentize(0.01))[0])
    assert summary["area"] == pytest.approx(box_km2(10, 50, 40, 62) - hole / 1e6, rel=2e-3)
    assert summary["habitats"]["wood"]["area"] == pytest.approx(box_km2(12, 56, 38, 60), rel=2e-4)
    lengths = {"south": parallel_km(50, 20), "north": parallel_km(62, 26)}
    assert summary["balance"]["edges"] == pytest.approx(lengths, rel=3e-3)
    assert summary["balance"]["line_source"] == pytest.approx(parallel_km(54, 26), rel=2e-3)
    assert summary["warnings"] == []


PARKS = [shapely.box(5, 52, 5.2, 52.1), shapely.box(6, 52, 6.1, 52.1), shapely.box(7, 52, 7.4, 52.1)]
BOW = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 2)])


def parks(path):
    columns = {"name": ["West", "East", "Forêt", "Bow"], "code": [1, 2, 2, 3], "depth": [0.1, 0.5, 0.1, 9.0]}
    return saved(path, [*PARKS, BOW], "EPSG:4326", **columns)


@pytest.mark.parametrize("name", ["m.geojson", "m.gpkg", "m.shp"])
@pytest.mark.parametrize(
    ("features", "degrees"),
    [
        ({"name": "East"}, 0.1),
        ({"name": ["West", "Fore\u0302t"]}, 0.6),
        ({"code": 2.0}, 0.5),
        ({"code": "2", "depth": 0.1}, 0.4),
    ],
)
def test_features_are_chosen_by_their_properties(folder, name, features, degrees):
    found = land(parks(folder / name), features=features)
    assert area(found) == pytest.approx(box_km2(0, 52, degrees, 52.1), rel=1e-5)


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({"nmae": "East"}, r"mesh\.features\.nmae: .*Did you mean 'name'"),
        ({"name": ["West", "east"]}, r"mesh\.features\.name: .*'east'.*Did you mean 'East'"),
        ({"name": "West", "code": 2}, "all of these values together"),
        ({"name": []}, "must be a value"),
        ({"name": "Bow"}, "feature 4: the polygon is invalid"),
    ],
)
def test_a_choice_of_no_feature_is_an_error(folder, features, words):
    with pytest.raises(popfem.InputError, match=words):
        land(parks(folder / "m.geojson"), features=features)


@pytest.mark.parametrize(
    ("mesh", "headings", "words"),
    [
        (None, ("lon", "lat"), "use a map as the mesh"),
        (None, ("decimalLongitude", "Lat (°N)"), "use a map as the mesh"),
        (None, ("along", "plate"), None),
        ({}, ("lon", "lat"), None),
        ({"points": "plane"}, ("lon", "lat"), 'mesh.points = "lonlat"'),
        ({"crs": "EPSG:32632"}, ("Longitude", "Latitude"), 'mesh.points = "lonlat"'),
        ({"crs": "EPSG:32632", "points": "lonlat"}, ("lon", "lat"), None),
        ({"crs": "none"}, ("lon", "lat"), "give mesh.crs"),
    ],
)
def test_samples_in_degrees_that_are_read_as_lengths(folder, mesh, headings, words):
    mesh = disc(700) if mesh is None else {"file": geojson(folder, [("a", PARKS[0])]), **mesh}
    columns = dict(zip((*headings, "value"), ([5.1], [52.05], [3]), strict=True))
    case = with_samples(folder, dispersal(mesh, {"diffusion": "D"}, parameters={"D": 2}), columns, {"D": [1, 9]})
    case["fit"]["samples"] |= dict(zip("xy", headings, strict=True))
    case = popfem.load(case)
    found = read_samples(case.fit, 2, False, None, case.mesh).warnings
    assert [words in warning for warning in found] == ([True] if words else [])


@pytest.mark.parallel
def test_degrees_on_a_projected_map_name_the_key(folder):
    mesh = {"file": geojson(folder, [("a", shapely.box(5e5, 54e5, 502e3, 5402e3))]), "crs": "EPSG:32632", "size": 500}
    case = dispersal(mesh, {"diffusion": "D", "mortality": 3}, parameters={"D": 2})
    with pytest.raises(popfem.InputError, match=r'line 2: .*outside.*mesh\.points = "lonlat"'):
        popfem.fit(with_samples(folder, case, {"lon": [9.01], "lat": [48.76], "value": [3]}, {"D": [1, 9]}))
    with pytest.raises(popfem.InputError, match=r'output\.probes: .*mesh\.points = "lonlat"'):
        popfem.check(case, {"output.probes": [[9.01, 48.76]]})


@pytest.mark.parametrize("ending", [".gpkg", ".shp"])
@pytest.mark.parametrize("name", ["a!other", "a.zip!b/other", "other{};b", "a?b#c%20"])
def test_only_the_named_file_is_opened(folder, monkeypatch, name, ending):
    monkeypatch.chdir(folder)
    saved(folder / f"other{ending}", PARKS[:1], "EPSG:4326")
    saved(folder / f"meant{ending}", PARKS[1:2], "EPSG:4326")
    stem = folder / name.format(ending)
    stem.parent.mkdir(exist_ok=True)
    for part in list(folder.glob("meant.*")):
        part.rename(f"{stem}{part.suffix.title()}")
    found = land(f"{stem}{ending.title()}")
    assert area(found) == pytest.approx(box_km2(*PARKS[1].bounds), rel=1e-5)
    assert found.warnings == []


def test_a_geopackage_that_is_being_edited_is_read_as_it_now_is(folder):
    file = saved(folder / "m.gpkg", PARKS, "EPSG:4326")
    with closing(sqlite3.connect(file, isolation_level=None)) as editor:
        editor.executescript("PRAGMA journal_mode = WAL; DELETE FROM m WHERE fid > 1;")
        assert area(land(file)) == pytest.approx(box_km2(*PARKS[0].bounds), rel=1e-5)


def test_a_map_may_not_refer_to_other_files(folder):
    file = saved(folder / "m.gpkg", PARKS, "EPSG:4326")
    table = "CREATE VIRTUAL TABLE t USING VirtualShape(other, utf8, 4326)"
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("PRAGMA writable_schema = ON")
        database.execute("INSERT INTO sqlite_master VALUES ('table', 't', 't', 0, ?)", [table])
    with pytest.raises(popfem.InputError, match="table 't' is virtual"):
        land(file)
    with pytest.raises(popfem.InputError, match="refers to another file"):
        land(saved(folder / "m.geojson", PARKS, f"+init={folder}/systems:1"))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [("__version__", "2.1.2", r"Shapely 2\.2 .* is 2\.1\.2"), ("geos_version", (3, 11, 4), r"GEOS 3\.14 .* 3\.11\.4")],
)
def test_old_geometry_libraries_are_named(folder, monkeypatch, name, value, words):
    monkeypatch.setattr(shapely, name, value)
    with pytest.raises(popfem.InputError, match=f"(?s){words}.*pip install"):
        land(geojson(folder, [("a", PARKS[0])]))


def test_the_warnings_of_a_map_reach_the_summary(folder):
    summary = popfem.check(
        dispersal({"file": geojson(folder, [("a", shapely.box(-179, -17, 179, -16))]), "units": "km"})
    )
    assert summary["area"] == pytest.approx(box_km2(179, -17, 181, -16), rel=2e-3)
    assert warned(summary, "180th meridian")


@pytest.mark.parametrize("shift", [-1e-3, 1e-3])
def test_a_line_along_one_side_does_not_turn_the_corners(folder, shift):
    mesh = {"file": geojson(folder, [("a", shapely.box(0, 0, 900, 500))]), "crs": "none", "size": 100}
    boundary = {"south": {"line": [[-shift, 0], [900 + shift, 0]], "influx": 1}}
    edges = popfem.run(dispersal(mesh, boundary=boundary)).summary["balance"]["edges"]
    assert edges["south"] == pytest.approx(900, abs=0.01)


def test_species_on_a_map_inherit_from_the_top_level(folder):
    """Under ecological diffusion the start spreads until D u is uniform, so the two halves hold 3 to 1."""
    file = saved(folder / "plot.geojson", [shapely.box(500_000, 0, 502_000, 1000)], "EPSG:32631")
    case = {"model": "dispersal", "mesh": {"file": file, "units": "km", "size": 0.5}, "species": {"fox": {}}}
    case |= {"rates": {"diffusion": 2, "diffusion_form": "ecological"}, "initial": {"u": 6}, "time": {"end": 20}}
    case |= {"habitat": {"east": {"where": "x > 501", "diffusion": 6}}, "output": {"error": False}}
    summary = popfem.run(case).summary
    assert [summary["total"], summary["habitats"]["east"]["total"]] == pytest.approx([12, 3], rel=1e-5)
