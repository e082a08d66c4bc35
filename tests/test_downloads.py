"""Files as their makers publish them: their clocks, their grids, and what they may not do."""

import fcntl
import subprocess
import sys
import tempfile
import zipfile

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasters import UTM, degrees, geotiff, laid, netcdf

import popfem
from popfem.cases.fields import Mistake
from support import ESTIMATED, dispersal, geojson, is_honest, warned

GEOD = pyproj.Geod(ellps="WGS84")
SEA = degrees(np.array([0, 0.1, 0.2]), np.array([42, 42.1, 42.2]))


def weather(path, times, units, values=None, **attributes):
    """A uniform field whose value is the time as the file counts it."""
    frames = np.multiply.outer(times if values is None else values, np.ones((3, 3)))
    axes = {"time": (np.array(times, float), {"units": units, **attributes})} | SEA
    return netcdf(path, axes, {"v": (tuple(axes), frames, {})})


def at_sea(folder, **tables):
    sea = netcdf(folder / "sea.nc", SEA, {"v": (tuple(SEA), np.ones((3, 3)), {})})
    rasters = {"sea": {"file": sea}, **tables.pop("raster")}
    case = dispersal({"raster": "sea", "units": "km"}, {"diffusion": 1}, raster=rasters, time={"end": 5}, **tables)
    return popfem.load(case)


def now(case, name, time):
    return case.rasters[name].at(np.zeros((1, 2)), time)[0]


@pytest.mark.parametrize(
    ("own", "clock", "days"),
    [
        ({"time_unit": "day"}, None, (62, 2)),
        ({"time_unit": "week", "start": "2024-03-11"}, None, (84, 24)),
        ({}, {"start": "11 March 2024", "unit": "day"}, (72, 12)),
        ({"start": "2024-01-01T06:00:00+06:00"}, {"start": "2024-03-11", "unit": "day"}, (2, 12)),
    ],
)
def test_rasters_share_one_clock(tmp_path, own, clock, days):
    early = weather(tmp_path / "a.nc", [0, 200], "days since 2024-01-01")
    late = weather(tmp_path / "b.nc", [0, 200], "days since 2024-03-01")
    case = at_sea(tmp_path, raster={"early": {"file": early, **own}, "late": {"file": late}}, clock=clock)
    assert (now(case, "early", 2), now(case, "late", 2)) == pytest.approx(days)


def test_samples_are_on_the_clock_of_the_rasters(tmp_path):
    from popfem.problems.sampling import samples_of

    (tmp_path / "s.csv").write_text("lon,lat,date,value\n0.1,42.1,2024-03-15,3\n")
    raster = {"air": {"file": weather(tmp_path / "a.nc", [0, 200], "days since 2024-03-01"), "time_unit": "week"}}
    fit = {"parameters": {"c": [1, 2]}, "catchability": "c", "samples": {"file": tmp_path / "s.csv"}}
    case = at_sea(tmp_path, raster=raster, fit=fit)
    assert samples_of(case, 2).times == pytest.approx([2])
    assert (case.agreed_clock.words, case.agreed_clock.date_at(1)) == ("weeks since 2024-03-01", " (2024-03-08)")
    with pytest.raises(popfem.InputError, match=r'fit.samples.time_unit: is "day", but raster.air.time_unit is "week"'):
        popfem.load(case, {"fit.samples.time_unit": "day"})


@pytest.mark.parametrize("origin", ["0000-01-01", "1-1-1", "1970-01-01"])
def test_a_typical_year_keeps_its_seasons_in_any_year(tmp_path, origin):
    file = weather(tmp_path / "a.nc", np.arange(12.0), f"months since {origin}", np.arange(1.0, 13))
    case = at_sea(tmp_path, raster={"air": {"file": file, "cycle": True}}, clock={"start": "2031-07-01", "unit": "day"})
    assert now(case, "air", 3.1) == pytest.approx(7.1)


def roms(path, turn=35.0, staggered=True, west=179.7):
    """A grid of 30 by 20 cells of 2 km, turned to the north of east, across the 180th meridian."""
    plane = pyproj.Proj(proj="aeqd", lon_0=west, lat_0=-40, datum="WGS84")

    def places(columns, rows):
        points = 2000 * np.add.outer(1j * rows, columns) * np.exp(1j * np.radians(turn))
        return plane(points.real, points.imag, inverse=True)

    along, down = np.arange(30.0), np.arange(20.0)
    axes = {"xi_rho": along, "eta_rho": down, "xi_u": along[1:], "eta_v": down[1:]}
    grids = {"rho": (("eta_rho", "xi_rho"), along, down)}
    if staggered:
        grids |= {"u": (("eta_rho", "xi_u"), along[1:] - 0.5, down), "v": (("eta_v", "xi_rho"), along, down[1:] - 0.5)}
    variables = {
        f"{axis}_{point}": (dimensions, values, {})
        for point, (dimensions, *lines) in grids.items()
        for axis, values in zip(("lon", "lat"), places(*lines), strict=True)
    }
    variables["h"] = (("eta_rho", "xi_rho"), np.add.outer(100 * down, along), {})
    variables["u"] = (
        ("eta_rho", "xi_u"),
        np.add.outer(0 * down, along[1:] - 0.5),
        {"long_name": "u-momentum component"},
    )
    variables["v"] = (("eta_v", "xi_rho"), np.zeros((19, 30)), {})
    return netcdf(path, {name: (values, {}) for name, values in axes.items()}, variables), places


@pytest.mark.parametrize("staggered", [True, False])
def test_a_curvilinear_grid_has_its_area_its_values_and_its_directions(tmp_path, staggered):
    file, places = roms(tmp_path / "a.nc", staggered=staggered)
    rasters = {name: {"file": file, "variable": name, "interpolation": "linear"} for name in "hu"}
    mesh = laid({"raster": "h", "units": "km"}, **rasters)
    assert mesh.land.polygons[0].area == pytest.approx(60 * 40, rel=1e-4)
    points = mesh.to_plane(np.stack(places(np.array([3.3, 26.9]), np.array([12.6])), axis=-1)[0])
    assert mesh.rasters["h"].at(points) == pytest.approx([1263.3, 1286.9], abs=1e-3)
    assert mesh.rasters["u"].at(points) == pytest.approx([3.3, 26.9], abs=1e-4)
    along = np.diff(points, axis=0)[0] / np.hypot(*np.diff(points, axis=0)[0])
    assert mesh.rasters["u"].axes(points)[0] == pytest.approx(np.array([along, along[::-1] * [-1, 1]]).T, abs=1e-4)


@pytest.mark.parallel
def test_larvae_drift_along_a_curvilinear_grid(folder):
    """With the source s and the current V along the rows, u = s − V·grad s / b, far from the edges."""
    file, places = roms(folder / "a.nc")
    rasters = {name.upper(): {"file": file, "variable": name, "interpolation": "linear"} for name in "huv"}
    rates = {"diffusion": 3, "mortality": 2, "source": "2*H", "drift": ["0.2*U", "V + 3"], "drift_form": "advective"}
    probe = np.ravel(places(np.array([15.0]), np.array([11.0]))).tolist()
    mesh, output = {"raster": "H", "units": "km", "size": 2.5}, {"probes": [probe], "error": False}
    result = popfem.run(dispersal(mesh, rates, raster=rasters, output=output))
    assert result.summary["probes"] == pytest.approx([1115 - 3 * 50 / 2 - 0.2 * 15 * 0.5 / 2.1], rel=2e-4)


def test_longitudes_that_disagree_with_the_axes_are_used(tmp_path):
    x, y = 500_000 + 1000 * np.arange(5.0), 5_000_000 + 1000 * np.arange(4.0)
    places = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    variables = {name: (("y", "x"), values, {}) for name, values in zip(("lon", "lat"), places, strict=True)}
    variables["v"] = (("y", "x"), np.ones((4, 5)), {})
    file = netcdf(tmp_path / "a.nc", {"x": (x, {}), "y": (y, {})}, variables)
    for crs, count in ((UTM, 0), ("EPSG:32632", 1)):
        mesh = laid({"raster": "r", "points": "lonlat"}, r={"file": file, "crs": crs})
        assert len(mesh.rasters["r"].source.warnings) == count
        assert mesh.as_given(shapely.get_coordinates(mesh.land.polygons[0].centroid))[0, 0] == pytest.approx(
            15.025, abs=1e-3
        )


@pytest.mark.parametrize(
    "figure", [{"earth_radius": 6371.0}, {"semi_major_axis": 6371e3, "inverse_flattening": 0.0}, {"proj4": "{}"}]
)
def test_a_sphere_is_honoured(tmp_path, figure):
    written = "+proj=laea +lat_0=45 +lon_0=10 +R=6371000"
    mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area", "longitude_of_projection_origin": 10.0}
    mapping |= {"latitude_of_projection_origin": 45.0} | ({"proj4": written} if "proj4" in figure else figure)
    axes = {name: (np.array([900.0, 901]), {"units": "km"}) for name in "yx"}
    variables = {"crs": ((), 0, mapping), "v": (("y", "x"), np.ones((2, 2)), {"grid_mapping": "crs"})}
    mesh = laid({"raster": "r", "points": "lonlat"}, r={"file": netcdf(tmp_path / "a.nc", axes, variables)})
    assert mesh.as_given(np.array([9e5, 9e5])) == pytest.approx(pyproj.Proj(written)(9e5, 9e5, inverse=True), abs=1e-7)


def test_the_answer_on_a_rotated_pole_has_a_coordinate_system(tmp_path):
    axes = {
        f"r{axis}": (np.arange(20) / 10 + 14, {"standard_name": f"grid_{name}"})
        for axis, name in (("lat", "latitude"), ("lon", "longitude"))
    }
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    variables = {"pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})}
    variables["v"] = (tuple(axes), np.ones((20, 20)), {"grid_mapping": "pole"})
    mesh = {"raster": "r", "where": "lat > 60", "units": "km", "size": 40}
    case = dispersal(mesh, {"diffusion": 1, "mortality": 2, "source": 6}, output={"error": False})
    result = popfem.run(case | {"raster": {"r": {"file": netcdf(tmp_path / "a.nc", axes, variables)}}})
    result.save(tmp_path / "out", plots=False)
    with rasterio.open(tmp_path / "out" / "density.tif") as file:
        rotated = pyproj.CRS.from_cf(variables["pole"][2])
        centre = pyproj.Transformer.from_crs(rotated, 4326, always_xy=True).transform(14.95, 14.95)
        assert file.lnglat() == pytest.approx(centre, abs=0.05)
        assert np.nansum(file.read(1)) * np.prod(file.res) / 1e6 == pytest.approx(result.summary["total"], rel=5e-3)


@pytest.mark.parametrize(("crs", "size", "corner"), [("EPSG:4326", 0.5, (8, 60)), ("EPSG:3857", 4e4, (1e6, 8e6))])
def test_counts_keep_their_sum(tmp_path, crs, size, corner):
    counts = np.arange(1.0, 31).reshape(6, 5)
    raster = {"heads": {"file": geotiff(tmp_path / "a.tif", counts, size, corner, crs), "per": "pixel"}}
    rates = {"diffusion": 900, "mortality": 2, "source": "heads"}
    summary = popfem.run(dispersal({"raster": "heads", "units": "km"}, rates, raster=raster), ESTIMATED).summary
    assert is_honest(summary, counts.sum() / 2) and summary["total"] == pytest.approx(counts.sum() / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "number", "area"),
    [("u2", 65535, 3), ("i2", 32767, 3), ("u4", 2**32 - 1, 3), ("u1", 255, 4), ("f4", -999, 4)],
)
def test_a_usual_nodata_that_is_not_declared_is_told(tmp_path, kind, number, area):
    mesh = laid({"raster": "r"}, r={"file": geotiff(tmp_path / "a.tif", np.array([[5, 6], [7, number]], kind), 1.0)})
    assert mesh.land.polygons[0].area == pytest.approx(area)
    assert [f"nodata = {number}" in text for text in mesh.rasters["r"].source.warnings] == [True]


@pytest.mark.parametrize("way", ["external", "virtual", "link"])
def test_a_netcdf_file_cannot_take_data_from_another(tmp_path, way):
    file, other = (netcdf(tmp_path / name, SEA, {"v": (tuple(SEA), np.ones((3, 3)), {})}) for name in ("a.nc", "b.nc"))
    with h5py.File(file, "r+") as contents:
        if way == "external":
            contents.create_dataset("group/w", (3, 3), "u1", external=[(other, 0, 9)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((3, 3), "f8")
            layout[:] = h5py.VirtualSource(other, "v", (3, 3))
            contents.create_virtual_dataset("w", layout)
        else:
            contents["w"] = h5py.ExternalLink(other, "v")
    with pytest.raises(Mistake, match="w' takes its data from another file"):
        laid({"raster": "r"}, r={"file": file, "variable": "v"})


def test_the_notes_beside_a_geotiff_cannot_name_another_file(tmp_path):
    file = geotiff(tmp_path / "a.tif", np.ones((2, 2)))
    notes = tmp_path / "a.tif.aux.xml"
    notes.write_text(f"<PAMDataset><SRS>+init={tmp_path}/other:1</SRS></PAMDataset>")
    with pytest.raises(Mistake, match="refers to another file"):
        laid({"raster": "r"}, r={"file": file})
    notes.write_text(f'<!DOCTYPE a [<!ENTITY b SYSTEM "{file}">]><PAMDataset><SRS>&b;</SRS></PAMDataset>')
    with pytest.raises(Mistake, match="not valid XML"):
        laid({"raster": "r"}, r={"file": file})


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path):
    file = weather(tmp_path / "a.nc", [0, 9], "days since 2024-01-01")
    program = "import netCDF4, sys; file = netCDF4.Dataset(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": {"HDF5_USE_FILE_LOCKING": "TRUE"}}
    with subprocess.Popen([sys.executable, "-c", program, file], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(Mistake, match="open for writing in another program"):
            laid({"raster": "r"}, r={"file": file})
        writer.communicate(b"\n")


def test_a_missing_time_is_named(tmp_path):
    with pytest.raises(Mistake, match=r"a.nc: the time of frame 2 is missing"):
        laid({"raster": "r"}, (0, 1), r={"file": weather(tmp_path / "a.nc", [0, np.nan, 2], "days since 2000-01-01")})


def test_a_map_in_kml_or_in_a_zip(tmp_path):
    def ring(west, side):
        corners = shapely.box(west, 45, west + side, 45 + side).exterior.coords
        return f"<LinearRing><coordinates>{' '.join(f'{x}, {y},0' for x, y in corners)}</coordinates></LinearRing>"

    marks = "".join(
        f"<Placemark><ExtendedData><Data name='use'><value>{use}</value></Data></ExtendedData><MultiGeometry><Polygon>"
        f"<outerBoundaryIs>{ring(west, 0.1)}</outerBoundaryIs></Polygon></MultiGeometry></Placemark>"
        for use, west in (("wood", 10), ("field", 10.1))
    )
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", f"<kml xmlns='http://www.opengis.net/kml/2.2'><Folder>{marks}</Folder></kml>")
    summary = popfem.check(dispersal({"file": tmp_path / "a.kmz", "habitat_by": "use"}))
    area = abs(GEOD.geometry_area_perimeter(shapely.box(10, 45, 10.1, 45.1))[0])
    assert [one["area"] for one in summary["habitats"].values()] == pytest.approx([area, area], rel=1e-3)
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        for name in ("../a.kml", "b.geojson"):
            archive.writestr(name, "")
    with pytest.raises(popfem.InputError, match=r"holds 2 files.*two.zip/b.geojson"):
        popfem.load(dispersal({"file": tmp_path / "two.zip"}))


def test_a_map_of_many_polygons_is_meshed_whole(tmp_path):
    """With lakes in it, a hole, a round habitat and a source, its only edges are the outline's and the holes'."""
    from popfem.problems.spatial.checks import checked_landscape

    seeds, box = np.random.default_rng(0).uniform(0, 1000, (600, 2)), shapely.box(0, 0, 1000, 1000)
    parts = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds))), box)
    lake = parts[7].centroid.buffer(3, quad_segs=1)
    parts[7] = parts[7] - lake
    features = [(f"k{index % 9}", part) for index, part in enumerate(parts)]
    mesh = {"file": geojson(tmp_path, features), "crs": "none", "habitat_by": "kind", "size": 8}
    mesh["holes"] = [{"centre": [300, 700], "radius": 90}]
    tables = {"habitat": {"wood": {"where": "(x - 700)^2 + (y - 300)^2 < 150^2"}}}
    landscape = checked_landscape(popfem.load(dispersal(mesh, point_source=[{"at": [123, 234], "rate": 1}], **tables)))
    grid, ends = landscape.grid, landscape.grid.points[landscape.grid.facet_vertices(landscape.grid.boundary)]
    assert np.hypot(*(ends[:, 1] - ends[:, 0]).T).sum() == pytest.approx(4000 + 180 * np.pi + lake.length, rel=2e-3)
    assert grid.areas().sum() == pytest.approx(1e6 - np.pi * 90**2 - lake.area, rel=1e-4)
    assert grid.areas()[landscape.habitats.marks == 1].sum() == pytest.approx(np.pi * 150**2, rel=1e-4)
    assert not grid.cut and np.abs(grid.points - [123, 234]).sum(axis=1).min() < 1e-6


def test_a_line_across_the_domain_is_no_edge():
    mesh = {"shape": "rectangle", "x": [0, 10], "y": [0, 6], "size": 0.5}
    with pytest.raises(popfem.InputError, match=r"boundary.road: .* runs through the inside"):
        popfem.check(dispersal(mesh, boundary={"road": {"line": [[2, -1], [7, 7]], "u": 0}}))
    assert warned(
        popfem.check(dispersal(mesh, boundary={"road": {"line": [[0, 0], [8, 0], [8, 4]], "u": 0}})), "inside"
    )


def test_no_diffusion_is_named_where_it_leaves_no_steady_state():
    rates, edges = {"diffusion": "where(2 < x < 3, 0, 4)"}, {"left": {"u": 1}, "right": {"u": 0}}
    with pytest.raises(popfem.InputError, match=r"rates.diffusion: is 0 near \(2"):
        popfem.check(dispersal({"shape": "interval", "x": [0, 5]}, rates, boundary=edges))


def test_a_sweep_leaves_no_copy_of_a_grid_and_keeps_others_out(tmp_path, monkeypatch):
    (tmp_path / "a.asc").write_text("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 3\n1 2\n3 4\n")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    rates, raster = {"diffusion": 2, "mortality": 2, "source": "r"}, {"r": {"file": tmp_path / "a.asc", "crs": "none"}}
    case = popfem.load(dispersal({"raster": "r", "size": 3}, rates, raster=raster, output={"error": False}))
    assert popfem.load(case, {"rates.mortality": 3}).rasters["r"].source is case.rasters["r"].source
    assert list(scratch.iterdir()) == []
    rows = popfem.sweep(case, {"rates.mortality": [2, 5]}, out=tmp_path / "out", plots=False)["rows"]
    assert [row["total"] for row in rows] == pytest.approx([45, 18])
    with (tmp_path / "out" / ".popfem-sweep-lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(popfem.InputError, match="another sweep is writing"):
            popfem.sweep(case, {"rates.mortality": [1, 3]}, out=tmp_path / "out", plots=False)


def test_the_rows_of_another_sweep_are_not_taken_up(tmp_path):
    from popfem.analyses.questions.journal import Journal
    from popfem.problems.plans import grid_plan

    plan = grid_plan(popfem.load(dispersal({"shape": "interval", "x": [0, 1]})), {"rates.diffusion": [1, 2]})
    mine, other = (Journal(tmp_path, [{"case": name}], plan, False) for name in "ab")
    mine.open(resume=False)
    mine.write(0, {"total": 1}, {})
    other.write(1, {"total": 2}, {})
    assert list(mine.read()) == [(0, {"total": 1}, {})]


SEASONAL = {"rates": {"diffusion": 2, "growth": "1 + cos(2*pi*t)", "capacity": 3}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (SEASONAL | {"seasons": {"period": 2e6}}, "up and down over 10,000 times"),
        (SEASONAL | {"seasons": {"period": 1e-300}}, "from 1e-30"),
        (SEASONAL | {"seasons": {"period": 1e-20}}, "does not repeat"),
        ({"seasons": {"period": 1e-9}, "time": {"end": 1}}, "over 1,000,000 times"),
        ({"species": {f"s{index}": {} for index in range(500)}}, "limit is 100"),
    ],
)
def test_what_would_run_for_ever_is_refused(tables, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.run(dispersal({"shape": "interval", "x": [0, 1]}) | tables)


def test_a_vast_raster_is_refused_unless_a_part_is_chosen(tmp_path):
    layout = {"width": 200_000, "height": 200_000, "count": 1, "dtype": "uint8", "crs": UTM, "sparse_ok": True}
    layout |= {
        "tiled": True,
        "blockxsize": 1024,
        "blockysize": 1024,
        "transform": rasterio.Affine(1, 0, 4e5, 0, -1, 5e6),
    }
    rasterio.open(file := tmp_path / "a.tif", "w", "GTiff", **layout).close()
    for mesh in ({"raster": "r"}, {"shape": "rectangle", "x": [4e5, 6e5], "y": [4.8e6, 5e6]}):
        with pytest.raises(Mistake, match="40,000,000,000 pixels"):
            laid(mesh, r={"file": file})
    part = laid({"raster": "r", "where": "5e5 < x < 500300 and 4.9e6 < y < 4900200"}, r={"file": file})
    assert part.land.polygons[0].area == pytest.approx(6e4)


def test_a_spiky_outline_is_refused_and_a_rough_one_is_meshed(tmp_path):
    def outline(least):
        turns = np.exp(2j * np.pi * np.arange(30_000) / 30_000) * np.random.default_rng(0).uniform(least, 1e4, 30_000)
        polygon = shapely.Polygon(np.c_[turns.real, turns.imag])
        return polygon, dispersal({"file": geojson(tmp_path, [("land", polygon)]), "crs": "none"})

    with pytest.raises(popfem.InputError, match="times as long as it is wide"):
        popfem.check(outline(3000)[1])
    polygon, case = outline(9990)
    assert popfem.check(case)["area"] == pytest.approx(polygon.area, rel=2e-3)
