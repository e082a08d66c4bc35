"""One field, written in random ones of the ways that programs write it, reads back the same."""

import tempfile
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rasters import CORNER, UTM, geotiff, laid, netcdf

HUNDREDTHS = 10 * np.arange(1, 21).reshape(4, 5) + 3 * (np.arange(5) % 2)  # from north to south
FIELD, GAP = HUNDREDTHS / 100, np.arange(20).reshape(4, 5) == 7
X, Y = CORNER[0] + 1000 * (np.arange(5) + 0.5), CORNER[1] + 1000 * (np.arange(4)[::-1] + 0.5)
CENTRES = np.stack(np.meshgrid(X, Y), axis=-1)
LONLAT = np.stack(pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*np.meshgrid(X, Y)), axis=-1)
OLD_PRJ = "Projection UTM\nZone 33\nDatum WGS84\nSpheroid WGS84\nUnits METERS\nZunits NO\nParameters\n"


def one_of(*choices):
    return st.sampled_from(choices)


def reads_back(file, zipped, span=None, time=0.0, **keys):
    """The raster lies under a map in UTM, and must give the very decimals, with −1 in its gap."""
    folder = Path(file).parent
    if zipped:
        files = list(folder.iterdir())
        with zipfile.ZipFile(folder / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for one in files:
                archive.write(one, f"data/{one.name}")
        file = folder / "all.zip" / ("" if zipped == "bare" else f"data/{Path(file).name}")
    land = {"file": geotiff(folder / "land.tif", np.ones((4, 5)), 1000.0)}
    raster = laid({"raster": "land"}, span, land=land, r={"file": file, "missing": -1, **keys}).rasters["r"]
    for shift in ((0, 0), (450, -450), (-450, 450)):
        assert raster.at(CENTRES + shift, time).tolist() == np.where(GAP, -1, FIELD).tolist()
    assert raster.source.warnings == []


@settings(max_examples=60)
@given(
    kind=one_of("f4", "f8", "u1", "i2", "u2"),
    gap=one_of("declared", "notes", "mask", "inner mask"),
    scaling=one_of("own", "notes"),
    placing=one_of("own", "notes", "world", "old prj"),
    south_up=st.booleans(),
    zipped=one_of(None, "bare", "named"),
)
def test_a_geotiff(kind, gap, scaling, placing, south_up, zipped):
    import rasterio

    with tempfile.TemporaryDirectory() as name:
        file, rows, is_packed = Path(name, "a.tif"), slice(None, None, -1 if south_up else 1), kind[0] != "f"
        values = np.where(GAP, 222, HUNDREDTHS - 5 if is_packed else FIELD).astype(kind)[rows]
        step, top = (1000, CORNER[1]) if south_up else (-1000, CORNER[1] + 4000)
        scale = (float(np.float32(0.01)), 0.05) if is_packed else (1, 0)
        options = {"nodata": 222 if gap == "declared" else None, "scaling": scale if scaling == "own" else None}
        if placing == "own":
            geotiff(file, values, transform=(1000, 0, CORNER[0], 0, step, top), **options)
        else:
            geotiff(file, values, crs=None, transform=(1, 0, 0, 0, 1, 0), **options)
        if "mask" in gap:
            with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=gap != "mask"), rasterio.open(file, "r+") as opened:
                opened.write_mask(~GAP[rows])
        band = "<NoDataValue>2.22E+02</NoDataValue>" if gap == "notes" else ""
        band += "<Offset>{1}</Offset><Scale>{0}</Scale>".format(*scale) if scaling == "notes" else ""
        notes = f'<PAMRasterBand band="1">{band}</PAMRasterBand>'
        if placing == "notes":
            notes += f"<SRS>{pyproj.CRS(UTM).to_wkt()}</SRS>"
            notes += f"<GeoTransform> {CORNER[0]:e}, 1e3, 0, {top:e}, 0, {step}</GeoTransform>"
        elif placing != "own":
            file.with_suffix(".tfw").write_text(f"1000\n0\n0\n{step}\n{X[0]}\n{top + step / 2}\n")
            file.with_suffix(".prj").write_text(
                OLD_PRJ if placing == "old prj" else pyproj.CRS(UTM).to_wkt("WKT1_ESRI")
            )
        Path(name, "a.tif.aux.xml").write_text(f"<PAMDataset>{notes}</PAMDataset>")
        reads_back(file, zipped)


def mapping_of(system, metres):
    described = pyproj.CRS(UTM).to_cf()
    if system == "cf":
        kept = {key: value for key, value in described.items() if key != "crs_wkt" and "name" not in key}
        return kept | {"grid_mapping_name": "transverse_mercator", "false_easting": 500_000 / metres}
    return {"crs_wkt": described["crs_wkt"]} if system == "wkt" else {"proj4": "+proj=utm +zone=33 +datum=WGS84"}


def stored_as(kind, gap):
    """The field and its attributes."""
    values = HUNDREDTHS - 5 if kind == "i2" else FIELD
    attributes = {"scale_factor": np.float32(0.01), "add_offset": np.float32(0.05)} if kind == "i2" else {}
    filler, declared = {
        "fill": (-7, {"_FillValue": -7}),
        "default": (netCDF4.default_fillvals[kind], {}),
        "text": (-999, {"missing_value": "-999"}),
        "range": (3000, {"valid_range": np.array([0.1, 2.0])}),
        "least": (-7, {"valid_min": np.array(0, kind)}),
    }[gap]
    return np.where(GAP, filler, values).astype(kind), attributes | declared


@settings(max_examples=120)
@given(
    format=one_of("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"),
    kind=one_of("f4", "f8", "i2"),
    gap=one_of("fill", "default", "text", "range", "least"),
    names=one_of(("x", "y"), ("E", "N"), ("easting", "northing")),
    unit=one_of(("m", 1), ("km", 1000), ("1000 m", 1000), ("100 km", 1e5), ("ft", 0.3048), ("meters", 1)),
    system=one_of("wkt", "cf", "proj4", "longitudes", "both"),
    times=one_of(("days since 2001-03-01", "standard", 1), ("Hours Since 2001-3-1", "360", 24)),
    bounded=st.booleans(),
    south_up=st.booleans(),
    turned=st.booleans(),
    zipped=one_of(None, None, "bare"),
)
def test_a_netcdf_file(format, kind, gap, names, unit, system, times, bounded, south_up, turned, zipped):
    rows, (x, y) = slice(None, None, -1 if south_up else 1), names
    values, attributes = stored_as(kind, gap)
    frames = np.array([0 * values + values[0, 0], values, 0 * values + values[0, 1]])[:, rows]
    middles = times[2] * np.array([5.0, 15, 25])
    time = {"units": times[0], "calendar": times[1]} | ({"bounds": "ends"} if bounded else {})
    axes = {"time": (middles + 5 * times[2] * bounded, time), "two": (np.int32([0, 1]), {})}
    axes |= {x: (X / unit[1], {"units": unit[0]}), y: (Y[rows] / unit[1], {"units": unit[0]})}
    variables = {"ends": (("time", "two"), middles[:, None] + times[2] * np.array([-5, 5]), {})}
    if system == "longitudes":
        axes |= {x: (np.arange(5.0), {}), y: (np.arange(4.0), {})}
    else:
        variables["crs"] = ((), np.int32(0), mapping_of("wkt" if system == "both" else system, unit[1]))
        attributes["grid_mapping"] = "crs"
    if system in ("longitudes", "both"):
        variables |= {name: ((y, x), LONLAT[rows, :, axis], {}) for axis, name in enumerate(("nav_lon", "nav_lat"))}
    variables["v"] = (
        (("time", x, y), frames.swapaxes(1, 2), attributes) if turned else (("time", y, x), frames, attributes)
    )
    with tempfile.TemporaryDirectory() as name:
        file = netcdf(Path(name, "a.nc"), axes, variables, format)
        reads_back(file, zipped, (0, 8), 4.0, start="2001-03-12", time_unit="day")


@settings(max_examples=40)
@given(format=one_of("CLASSIC", "64BIT_OFFSET", "64BIT_DATA"), records=st.integers(0, 2), lost=st.integers(3, 700))
def test_a_classic_file_is_refused_wherever_it_was_cut(format, records, lost):
    from popfem.cases.rasters.netcdf.files import open_netcdf
    from popfem.runtime.errors import InputError

    with tempfile.TemporaryDirectory() as name:
        with netCDF4.Dataset(file := Path(name, "a.nc"), "w", format=f"NETCDF3_{format}") as made:
            made.history = "odd" * 301
            for dimension, size in (("time", None if records else 3), ("y", 3), ("x", 5)):
                made.createDimension(dimension, size)
            for index in range(max(records, 1)):
                made.createVariable(f"v{index}", "i2", ("time", "y", "x"))[:] = np.ones((3, 3, 5))
        open_netcdf(file).close()
        file.write_bytes(file.read_bytes()[:-lost])
        with pytest.raises(InputError, match="cut short"):
            open_netcdf(file)
