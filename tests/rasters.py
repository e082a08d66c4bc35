"""Raster files for tests to read, and finite volumes on pixels for them to compare with."""

import warnings

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

from popfem.cases.clock import agreed
from popfem.cases.geometry import MeshTable
from popfem.cases.rasters.placing import lay_rasters
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.parallel import on_root

UTM, CORNER = "EPSG:32633", (500_000.0, 5_000_000.0)


def geotiff(path, values, size=30.0, corner=CORNER, crs=UTM, transform=None, scaling=None, **options):
    """Write rows from north to south, with ``corner`` at the lower left, and return the path as text. Collective."""
    import rasterio

    def write():
        bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
        width, height = np.broadcast_to(size, 2)
        placing = transform or (width, 0, corner[0], 0, -height, corner[1] + height * bands.shape[1])
        layout = dict(zip(("count", "height", "width"), bands.shape, strict=True))
        layout |= {"dtype": bands.dtype, "crs": crs, "transform": rasterio.Affine(*placing)}
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, "w", "GTiff", **layout, **options) as file:
            file.write(bands)
            if scaling:
                file.scales, file.offsets = [scaling[0]], [scaling[1]]

    on_root(write)
    return str(path)


def netcdf(path, axes, variables, format="NETCDF4"):
    """``axes`` maps names to values and attributes; ``variables`` to dimensions, values and attributes. Collective."""
    import netCDF4

    def write():
        with netCDF4.Dataset(path, "w", format=format) as file:
            for name, (values, _) in axes.items():
                file.createDimension(name, len(values))
            entries = {name: ((name,), *entry) for name, entry in axes.items()} | variables
            for name, (dimensions, values, attributes) in entries.items():
                values, attributes = np.asarray(values), dict(attributes)
                made = file.createVariable(
                    name, values.dtype, dimensions, fill_value=attributes.pop("_FillValue", None)
                )
                made.setncatts(attributes)
                made.set_auto_maskandscale(False)
                made[...] = values

    on_root(write)
    return str(path)


def degrees(longitudes, latitudes):
    """The axes of a grid in longitude and latitude, for ``netcdf``."""
    return {"lat": (latitudes, {"units": "degrees_north"}), "lon": (longitudes, {"units": "degrees_east"})}


def laid(mesh, span=None, **rasters):
    """A mesh's table with these rasters under it."""
    table = MeshTable.model_validate(mesh)
    tables = {name: RasterTable.model_validate(one) for name, one in rasters.items()}
    lay_rasters(table, tables, {}, span, agreed(None, tables))
    return table


def patches(shape, classes, width, seed=0):
    """A land cover whose patches are about so many pixels wide, with equal shares of the classes 1, 2 and so on."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width / 3)
    return (1 + np.searchsorted(np.quantile(field, np.arange(1, classes) / classes), field)).astype(np.uint8)


def diffusion_matrix(conductance, size):
    """−div(conductance grad c) on square pixels with closed sides, by harmonic means between neighbours."""
    numbers = np.arange(conductance.size).reshape(conductance.shape)
    first, second = np.r_[numbers[:-1].flat, numbers[:, :-1].flat], np.r_[numbers[1:].flat, numbers[:, 1:].flat]
    links = 2 / (1 / conductance.flat[first] + 1 / conductance.flat[second]) / size**2
    between = sparse.coo_array((links, (first, second)), shape=(conductance.size,) * 2)
    between = between + between.T
    return (sparse.diags_array(between.sum(axis=0)) - between).tocsc()


def steady_volumes(diffusion, mortality, source, size, ecological=True, parts=2):
    """The steady density on each pixel, from volumes that divide each of its sides into so many parts."""
    shape = np.shape(diffusion)
    d, b, f = (np.kron(np.broadcast_to(one, shape), np.ones((parts, parts))) for one in (diffusion, mortality, source))
    weight = 1 / d if ecological else np.ones_like(d)
    matrix = diffusion_matrix(d * weight, size / parts) + sparse.diags_array((b * weight).ravel())
    density = weight * spsolve(matrix.tocsc(), f.ravel()).reshape(d.shape)
    return density.reshape(shape[0], parts, shape[1], parts).mean(axis=(1, 3))
