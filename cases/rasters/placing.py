"""Opening a case's rasters, and laying them under its mesh."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import shapely

from popfem.cases.clock import Clock
from popfem.cases.fields import Mistake
from popfem.cases.rasters.domain import MOST_PIXELS, Chooser, domain_of, too_many_pixels
from popfem.cases.rasters.frames import Frames, first_covered
from popfem.cases.rasters.opening import open_source
from popfem.cases.rasters.raster import NARROW_GAP, Raster
from popfem.cases.rasters.table import RasterTable
from popfem.runtime.errors import InputError, suggest

if TYPE_CHECKING:
    from popfem.cases.geometry import MeshTable

#: Simplifying moves a map's outline by up to this share of a cell, perhaps out over a raster's gaps.
_MOVED = 0.5


@contextmanager
def _under(table: str, key: str) -> Iterator[None]:
    """Count the keys of mistakes from the case; other failures are put down to ``key`` of the table."""
    try:
        yield
    except Mistake as mistake:
        raise Mistake(f"{table}.{mistake.key}".rstrip("."), str(mistake)) from None
    except InputError as error:
        raise Mistake(f"{table}.{key}", str(error)) from None


def lay_rasters(
    mesh: "MeshTable",
    tables: Mapping[str, RasterTable],
    parameters: Mapping[str, float],
    span: tuple[float, float] | None,
    clock: Clock,
) -> None:
    """Give a mesh its rasters, and its domain if that is one's pixels. ``span`` is that of a run in time.

    Raises a Mistake, whose key is counted from the case.
    """
    if mesh.dimension == 1:
        raise Mistake("raster", "needs a mesh in two dimensions. For a transect, use a narrow rectangle.")
    sources, rasters = {}, {}
    for name, table in tables.items():
        with _under(f"raster.{name}", "file"):
            sources[name] = open_source(table)
    if span and not clock.start:
        clock = Clock(start=first_covered(one for one in sources.values() if not one.table.start), unit=clock.unit)
        for name, source in sources.items() if any(table.start for table in tables.values()) else ():
            if source.dates and not source.table.start:
                source.warn(f"The case has several starts, so for {name} t = 0 is {clock.start}. Give clock.start.")
    for name, source in sources.items():
        with _under(f"raster.{name}", "file"):
            rasters[name] = Raster(name, source, Frames.of(source, clock, span), span is not None)
    if mesh.raster is not None:
        with _under("mesh", "raster"):
            mesh.take_land(domain_of(_chooser(mesh, rasters, parameters, span[0] if span else 0.0)))
    for raster in rasters.values():
        place(raster, mesh)
        raster.tiles.reach = math.inf if raster.name == mesh.raster else NARROW_GAP
    if mesh.land and rasters.keys() - {mesh.raster}:
        shapely.prepare(outline := shapely.union_all(mesh.land.polygons).boundary)
        for raster in rasters.values():
            raster.coast = outline, _MOVED * mesh.spacing + (rasters[mesh.raster].pixel_size if mesh.raster else 0)
    mesh.take_rasters(rasters)


def _chooser(mesh: "MeshTable", rasters: dict[str, Raster], parameters: Mapping[str, float], time: float) -> Chooser:
    if mesh.raster not in rasters:
        hint = suggest(str(mesh.raster), rasters) if rasters else "Add one, and give its file there."
        raise Mistake("raster", f"must be the NAME of a [raster.NAME] table, and '{mesh.raster}' is none. {hint}")
    lead = rasters[mesh.raster]
    crs = lead.grid.crs
    places = ("x", "y", "lon", "lat") if crs and (crs.is_geographic or crs.is_projected) else ("x", "y")
    known = [*rasters, *places, *parameters]
    for name in sorted(mesh.where.names.difference(known)) if mesh.where else ():
        raise Mistake("where", f"'{name}' is not defined. {suggest(name, known)}")
    if mesh.where and lead.grid.in_degrees and not mesh.where.names.isdisjoint("xy"):
        raise Mistake("where", f"cannot use x or y, as {lead.table.file.name} is in degrees. Use lon and lat.")
    others = {name: raster for name, raster in rasters.items() if raster is not lead}
    return Chooser(lead, mesh.where, others, parameters, mesh.units, time)


def place(raster: Raster, mesh: "MeshTable") -> None:
    """Lay a raster under a mesh. Raises a Mistake if it does not belong there."""
    key, name, grid = f"raster.{raster.name}", raster.table.file.name, raster.grid
    if grid.in_degrees and not mesh.has_longitudes:
        raise Mistake(
            f"{key}.crs",
            f"{name} is in longitude and latitude, but the mesh has no place on the Earth. Make the mesh from a map or "
            'a raster; or set crs = "none" to take its coordinates for x and y.',
        )
    if mesh.land:
        box = shapely.total_bounds(mesh.land.polygons).reshape(2, 2)
    elif mesh.shape == "rectangle":
        box = np.transpose([mesh.x, mesh.y])
    elif mesh.shape:
        box = np.array([[-mesh.radius] * 2, [mesh.radius] * 2])
    else:  # a Gmsh file, which is not read yet
        raster.place(None, grid.coordinates(np.array([grid.columns, grid.rows]) / 2), mesh.as_given)
        return
    with _under(key, "crs"):
        raster.place(mesh.land.projection if mesh.land else None, box.mean(axis=0), mesh.as_given)
        pixels = raster.to_pixels(np.stack(np.meshgrid(*np.linspace(box[0], box[1], 9).T), axis=-1).reshape(-1, 2))
    if raster.name != mesh.raster and (count := math.prod(mesh.extent) / raster.pixel_size**2) > MOST_PIXELS:
        raise Mistake(f"{key}.file", too_many_pixels(name, count))
    if raster.grid.is_torn(pixels.reshape(9, 9, 2)):
        raise Mistake(f"{key}.file", f"the domain lies across the seam of {name}. Cut that region out, as with `cdo`.")
    apart = (pixels.max(axis=0) <= 0) | (pixels.min(axis=0) >= [grid.columns, grid.rows])
    if apart[1] or (apart[0] and not grid.is_periodic):
        low, high = (", ".join(f"{one:.7g}" for one in corner) for corner in mesh.as_given(box))
        raise Mistake(
            f"{key}.file",
            f"{name} lies wholly outside the domain, which reaches from ({low}) to ({high}). {raster.coverage()} "
            f"Check {key}.crs, or use a raster of this place.",
        )
