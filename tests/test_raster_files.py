"""Raster files as they are downloaded, their gaps, and the domains that their pixels make."""

import numpy as np
import pyproj
import pytest
import shapely
from rasters import CORNER, UTM, degrees, geotiff, laid, netcdf

from popfem.cases.fields import Mistake
from popfem.cases.rasters import domain, tiles
from popfem.meshes.outlines import simplified
from popfem.runtime.errors import InputError

VALUES = np.arange(1.0, 13).reshape(3, 4)  # from north to south
CENTRES = np.stack(np.meshgrid(np.arange(15, 120, 30), np.arange(75, 0, -30)), axis=-1) + np.array(CORNER)
GRID = "ncols 4\nnrows 3\nxllcorner 500000\nyllcorner 5000000\ncellsize 30\nNODATA_value -1\n"
GRID += "1 2 3 4\n5 6 7 8\n9 10 11 12\n"


def own(span=None, mesh=(), **keys):
    """The mesh whose domain is one raster, called r."""
    return laid({"raster": "r", **dict(mesh)}, span, r=keys)


def at_lonlat(mesh, points, time=0.0, name="r"):
    return mesh.rasters[name].at(mesh.land.projection.to_plane(points, "lonlat"), time)


@pytest.mark.parametrize(
    "written",
    [
        {"values": VALUES},
        {"values": VALUES[::-1], "transform": (30, 0, CORNER[0], 0, 30, CORNER[1])},
        {"values": VALUES.T, "transform": (0, 30, CORNER[0], -30, 0, CORNER[1] + 90)},
        {"values": (4 * (VALUES - 7)).astype(np.int16), "scaling": (0.25, 7)},
    ],
    ids=["north up", "south up", "turned", "packed"],
)
def test_a_geotiff_is_read_however_it_is_laid_out(tmp_path, written):
    mesh = own(file=geotiff(tmp_path / "a b!c;d#.tif", **written), mesh={"units": "km"})
    assert mesh.rasters["r"].at(CENTRES / 1000).tolist() == VALUES.tolist()
    assert mesh.land.polygons[0].area == pytest.approx(12 * 0.03**2)


@pytest.mark.parametrize(
    ("stored", "declared", "given"),
    [
        (np.nan, None, None),
        (np.nan, -1, None),
        (-3.4e38, None, None),
        (0.1, 0.1, None),
        (0, None, 0),
        (-9999, None, None),
    ],
)
def test_every_way_to_say_no_value(tmp_path, stored, declared, given):
    values = np.where(VALUES % 4 == 0, stored, VALUES).astype(np.float32)
    mesh = own(file=geotiff(tmp_path / "a.tif", values, nodata=declared), nodata=given)
    assert mesh.land.polygons[0].area == pytest.approx(9 * 900)
    assert ["-9999" in warning for warning in mesh.rasters["r"].source.warnings] == [True] * (stored == -9999)


@pytest.mark.parametrize(
    "text",
    [
        GRID.encode(),
        GRID.upper().replace("\n", "\r\n").encode("utf-8-sig"),
        GRID.replace(" ", "\t").encode("utf-16"),
        GRID.replace("xllcorner 500000", "xllcenter 500015").replace("yllcorner 5000000", "yllcenter 5000015").encode(),
        GRID.replace("4\n5 6", "4,0 5\n\n6").replace("\n", "\r").encode(),
    ],
)
def test_an_ascii_grid_is_read_however_it_was_saved(tmp_path, text):
    (tmp_path / "a.asc").write_bytes(text)
    (tmp_path / "a.prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    mesh = own(file=tmp_path / "a.asc")
    assert mesh.rasters["r"].at(CENTRES).tolist() == VALUES.tolist()
    assert mesh.has_longitudes


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GRID.replace(" 7 ", " seven "), "line 8: 'seven' is no number"),
        (GRID.replace(" 7 ", " "), "11 values.*Line 8"),
        (GRID.replace("cellsize 30\n", ""), "no cellsize"),
        (GRID, "names no coordinate system"),
        ('<VRTDataset rasterXSize="4" rasterYSize="3"></VRTDataset>', "no GeoTIFF.*gdal_translate"),
        ("II*\0 and no more", "damaged"),
        ("CDF\x01 and no more", "damaged"),
    ],
)
def test_a_bad_file_is_told_plainly(tmp_path, text, words):
    (tmp_path / "a.asc").write_text(text)
    with pytest.raises(Mistake, match=f"a.asc.*{words}"):
        own(file=tmp_path / "a.asc")


def test_a_world_file_places_a_geotiff(tmp_path):
    file = geotiff(tmp_path / "a.tif", VALUES, crs=None, transform=(1, 0, 0, 0, 1, 0))
    with pytest.raises(Mistake, match="does not say where it lies"):
        own(file=file, crs=UTM)
    (tmp_path / "a.tfw").write_text("30\n0\n0\n-30\n500015\n5000075\n")
    assert own(file=file, crs=UTM).rasters["r"].at(CENTRES).tolist() == VALUES.tolist()


def test_one_of_several_bands_must_be_chosen(tmp_path):
    file = geotiff(tmp_path / "a.tif", [VALUES, 3 * VALUES])
    assert own(file=file, band=2).rasters["r"].at(CENTRES[0, 1]) == 6
    with pytest.raises(Mistake, match="from 1 to 2"):
        own(file=file)


def weather(folder, times=(0, 30, 60), units="days since 2001-01-01", calendar="360_day", **options):
    """10 × frame + level / 100 + longitude / 8 + latitude, packed, for the whole Earth from 0° to 360°."""
    longitudes, latitudes, levels = np.arange(0, 360, 2.0), np.arange(90, -91, -2.0), [500, 850]
    frame, level, latitude, longitude = np.meshgrid(range(len(times)), levels, latitudes, longitudes, indexing="ij")
    values = 10 * frame + level / 100 + ((longitude + 180) % 360 - 180) / 8 + latitude
    axes = {"time": (times, {"units": units, "calendar": calendar}), "level": (np.int32(levels), {})}
    axes |= degrees(np.float32(longitudes), np.float32(latitudes))
    packed = np.rint(8 * (values - 3)).astype(np.int16), {"scale_factor": 0.125, "add_offset": 3.0}
    return netcdf(folder / "w.nc", axes, {"air": (tuple(axes), *packed)}, **options)


WEST = {"where": "-9 < lon < 9 and 41 < lat < 51", "units": "km"}


def test_netcdf_across_greenwich_with_levels_and_a_calendar(tmp_path):
    keys = {"select": {"level": 850}, "start": "2001-01-16", "time_unit": "day", "interpolation": "linear"}
    mesh = own((0, 45), WEST, file=weather(tmp_path), **keys)
    expected = 10 * (15 + 21) / 30 + 8.5 + np.array([-3.3, -0.7, 5]) / 8 + [44.4, 47, 48.1]
    assert at_lonlat(mesh, [[-3.3, 44.4], [-0.7, 47], [5, 48.1]], 21) == pytest.approx(expected, rel=1e-9)
    box = shapely.segmentize(shapely.box(-9, 41, 9, 51), 0.01)
    area = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box)[0]) / 1e6
    assert [polygon.area for polygon in mesh.land.polygons] == pytest.approx([area], rel=1e-5)


@pytest.mark.parametrize(("unit", "year"), [("day", 365), ("hour", 8760), ("year", 1)])
def test_months_repeat_after_exactly_a_year(tmp_path, unit, year):
    file = weather(tmp_path, np.arange(12.0), "months since 2001-01-01", "noleap")
    mesh = own((0, 9 * year), WEST, file=file, select={"level": 500}, time_unit=unit, cycle=True)
    values = at_lonlat(mesh, [[0, 46]], year * np.array([[7 + 31 / 365], [4 - 15.5 / 365]]))
    assert values.ravel() == pytest.approx([51 + 10, 51 + 55])


@pytest.mark.parametrize(
    ("span", "keys", "words"),
    [
        ((0, 9), {"select": {}}, "choose one level.*500, 850"),
        ((0, 9), {"select": {"level": 700}}, "no single level 700"),
        ((0, 9), {"variable": "temp"}, "no map called 'temp'.*air"),
        ((0, 9), {"time_unit": None}, "Say whether t is in"),
        ((0, 61), {}, "3 frames.*t = 0 to 60.*cycle"),
        ((0, 9), {"start": "2001-01-31"}, "no date in the file's 360_day calendar"),
        (None, {}, "For a steady case, give the date"),
    ],
)
def test_what_a_netcdf_file_leaves_open_is_asked_for(tmp_path, span, keys, words):
    with pytest.raises(Mistake, match=words):
        own(span, WEST, **{"file": weather(tmp_path), "select": {"level": 850}, "time_unit": "day"} | keys)


def test_a_netcdf_download_that_was_cut_short_is_refused(tmp_path):
    weather(tmp_path, (0.0, 30.0), format="NETCDF3_CLASSIC")
    (tmp_path / "w.nc").write_bytes((tmp_path / "w.nc").read_bytes()[:-9000])
    with pytest.raises(Mistake, match="cut short"):
        own(file=tmp_path / "w.nc")


def test_netcdf_on_a_projected_uneven_grid_in_kilometres(tmp_path):
    axes = {"x": (np.array([500.0, 501, 503, 507]), {"units": "km"}), "y": (np.array([5002.0, 5001, 5000]), {})}
    variables = {"v": (("x", "y"), VALUES.T, {"grid_mapping": "crs"}), "crs": ((), 0, pyproj.CRS(UTM).to_cf())}
    mesh = own(file=netcdf(tmp_path / "a.nc", axes, variables), mesh={"units": "km"})
    assert mesh.rasters["r"].at(np.array([[501.9, 5002], [502.1, 5001], [505.1, 5000]])).tolist() == [2, 7, 12]
    assert mesh.land.polygons[0].area == pytest.approx(9.5 * 3)


def test_east_and_north_are_turned_into_the_plane(tmp_path):
    cover = {"file": geotiff(tmp_path / "a.tif", VALUES, corner=(700_000, 7_000_000))}
    wind = {"file": weather(tmp_path), "select": {"level": 850, "time": "2001-02-01"}}
    mesh, point = laid({"raster": "cover"}, cover=cover, wind=wind), np.array([[700_050.0, 7_000_050.0]])
    projection = pyproj.Proj(UTM)
    turn = np.radians(projection.get_factors(*projection(*point[0], inverse=True)).meridian_convergence)
    expected = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    assert turn > 0.05
    assert mesh.rasters["wind"].axes(point)[0] == pytest.approx(expected, abs=1e-5)


def test_a_narrow_gap_takes_the_nearest_value_and_a_wide_one_is_told(tmp_path):
    values = np.tile(np.arange(600.0), (20, 1))
    values[:, 510:514] = values[:, 100:120] = np.nan  # the first lies across two tiles
    box, keys = {"shape": "rectangle", "x": [0, 600], "y": [0, 20]}, {"crs": "none"}
    keys["file"] = geotiff(tmp_path / "a.tif", values, 1.0, (0, 0), None)
    raster = laid(box, r=keys).rasters["r"]
    assert raster.at(np.array([[511.5, 3], [512.5, 3], [601.5, 3]])).tolist() == [509, 514, 599]
    with pytest.raises(InputError, match=r"a.tif has no value near \(110.5, 2.5\).*raster.r.missing"):
        raster.at(np.array([[110.2, 2.7]]))
    with pytest.raises(InputError, match=r"a.tif does not cover the domain near \(620.5, 2.5\)"):
        raster.at(np.array([[620.2, 2.7]]))
    assert laid(box, r=keys | {"missing": 7}).rasters["r"].at(np.array([[110.2, 3], [511.5, 3]])).tolist() == [7, 7]
    with pytest.raises(Mistake, match=r"a.tif lies wholly outside the domain.*\(0, 0\) to \(600, 20\)"):
        laid(box | {"y": [50, 60]}, r=keys)


def test_a_gap_may_be_wider_along_the_coast_than_inland(tmp_path):
    values = np.tile(np.arange(100.0), (100, 1))
    values[:, :8] = values[42:58, 42:58] = np.nan
    land, holed = (geotiff(tmp_path / name, one) for name, one in (("a.tif", np.ones((100, 100))), ("b.tif", values)))
    raster = laid({"raster": "a", "size": 600}, a={"file": land}, b={"file": holed}).rasters["b"]
    assert raster.at(np.add(CORNER, [[10, 1500]])).tolist() == [8]
    with pytest.raises(InputError, match="has no value near"):
        raster.at(np.add(CORNER, [[1500, 1500]]))


def island():
    """A disc with a lake; and a pond and two skerries of one pixel each. The skerries meet at a corner."""
    x, y = np.meshgrid(*[np.arange(-129.5, 130)] * 2)
    land = (np.hypot(x, y) < 100) & (np.hypot(x - 30, y) > 20)
    land[130, 60], land[5, 5], land[6, 6] = False, True, True
    return land.astype(np.uint8)


@pytest.mark.parametrize("size", [100, 2000])
def test_the_coast_is_smooth_and_keeps_areas_islands_and_lakes(tmp_path, size):
    land = own(file=geotiff(tmp_path / "a.tif", island()), mesh={"where": "r == 1"}).land
    assert max(shapely.length(shapely.get_exterior_ring(land.polygons))) == pytest.approx(2 * np.pi * 3000, rel=0.015)
    *skerries, main = sorted(simplified(land, size).areas[""].geoms, key=shapely.area)
    assert shapely.area(skerries) == pytest.approx([900, 900])
    assert main.area == pytest.approx(900 * (island().sum() - 2))
    assert sorted(shapely.Polygon(ring).area for ring in main.interiors) == pytest.approx([900, 900 * 1264])


def test_each_stretch_of_a_coast_keeps_its_area(tmp_path):
    x, y = np.meshgrid(*[np.arange(-199.5, 200)] * 2)
    bays = np.hypot(x, y) < 150 + 30 * np.sin(5 * np.arctan2(y, x))
    land = own(file=geotiff(tmp_path / "a.tif", bays.astype(np.uint8)), mesh={"where": "r == 1"}).land
    (exact,) = land.polygons
    capes = exact.envelope.buffer(500) - exact.centroid.buffer(4500)  # where every chord cuts land off
    chords, kept = (
        (one & capes).area / (exact & capes).area - 1 for one in (exact.simplify(45), simplified(land, 300).areas[""])
    )
    assert abs(kept) < 0.003 < -chords / 3


def test_a_large_domain_is_traced_in_blocks_and_keeps_its_area(tmp_path, monkeypatch):
    monkeypatch.setattr(domain, "_MOST_TRACED", 20_000)
    land = own(file=geotiff(tmp_path / "a.tif", island(), nodata=0)).land
    assert shapely.area(land.polygons).sum() == pytest.approx(900 * island().sum(), rel=1e-9)


def test_only_the_tiles_that_a_test_allows_are_read(tmp_path):
    file = geotiff(tmp_path / "a.tif", np.ones((2000, 2000), dtype=np.uint8), 1.0, (0, 0), None, compress="deflate")
    mesh = own(file=file, crs="none", mesh={"where": "600 < x < 700 and 1700 < y < 1750"})
    assert mesh.land.polygons[0].bounds == (600, 1700, 700, 1750)
    assert mesh.rasters["r"].tiles._bytes == 4 * tiles.TILE**2
