"""A map's polygons made fit to mesh: neighbours share their edges, and no detail is much finer than a cell."""

from dataclasses import dataclass

import numpy as np
import shapely

from popfem.cases.geometry import EDITION
from popfem.cases.maps import Map
from popfem.cases.rasters import coast
from popfem.runtime.errors import InputError, counted

#: A raster's coast may move by this share of a cell. Much less would force small cells all along it.
_COAST = 0.15
_CROWD = 10_000  # corners of one polygon, from which snapping them together may take minutes


@dataclass(frozen=True)
class Outlines:
    """The area of each class, as polygons that neither overlap nor leave slivers between them."""

    areas: dict[str, shapely.Geometry]
    warnings: list[str]
    moved: bool  # whether simplifying changed them

    @property
    def bounds(self) -> np.ndarray:
        """The lower left and upper right corners."""
        return np.asarray(shapely.total_bounds(list(self.areas.values()))).reshape(2, 2)


def simplified(land: Map, size: float, detail: float = 1.0, edition: int = EDITION) -> Outlines:
    """Where polygons overlap, the smaller holds. Shared edges are simplified once, so no gap opens.

    From ``edition`` 2 on, an outline of very many corners first loses those that add next to no area.
    """
    if land.from_pixels:
        return _of_pixels(land, size, detail, edition)
    warnings, classes = list(land.warnings), np.array(land.classes)
    # A gap is a sliver only if it lies between features: a narrow hole in one was drawn on purpose.
    holes = [shapely.Polygon(ring) for part in shapely.get_parts(land.polygons) for ring in part.interiors]
    whole = shapely.union_all(land.polygons)
    shapely.prepare(whole)
    drawn = [hole for hole in holes if not whole.contains(hole.representative_point())]
    given = [*land.polygons, *drawn]
    if edition > 1 and shapely.get_num_coordinates(given).max() > _CROWD:
        given = shapely.coverage_simplify(given, detail * size / 50)
    cleaned = shapely.coverage_clean(
        given,
        gap_width=size / 20,
        snapping_distance=size / 500,
        merge_strategy="min_area",
    )
    pieces = cleaned[: len(classes)]
    names = list(dict.fromkeys(land.classes))
    exact = np.array([shapely.coverage_union_all(pieces[classes == name]) for name in names])
    if repeats := len(classes) - len(set(zip(land.classes, shapely.to_wkb(land.polygons), strict=True))):
        warnings.append(f"The map lists {counted(repeats, 'polygon')} twice. Each piece of land counts once.")
    if sum(shapely.union_all(land.polygons[classes == name]).area for name in names) > 1.005 * whole.area:
        warnings.append("Polygons of different classes overlap on the map; the smaller one holds where they do.")
    present = ~shapely.is_empty(exact)
    if (width := np.ptp(shapely.get_coordinates(whole), axis=0).max()) < size or not present.any():
        doubt = (
            f"the map is only {width:.3g} across, and mesh.size is {size:g}. Check mesh.size and mesh.units; and "
            "mesh.crs, if the map is in degrees."
        )
        if not present.any():
            raise InputError(f"mesh: {doubt}")
        warnings.append(f"mesh: {doubt}")
    names, exact = [name for name, kept in zip(names, present, strict=True) if kept], exact[present]
    for tolerance in detail * size * np.array([0.3, 0.15, 0.07]):  # finer, if a small class would lose its shape
        coarse = shapely.remove_repeated_points(shapely.coverage_simplify(exact, tolerance))
        changes = np.abs(shapely.area(coarse) / shapely.area(exact) - 1)
        if changes.max() < 0.005 and abs(shapely.area(coarse).sum() / shapely.area(exact).sum() - 1) < 0.002:
            break
    if changes.max() > 0.02:
        name = names[int(changes.argmax())] or "the map"
        warnings.append(
            f"Simplifying to the mesh size changed the area of {name} by {changes.max():.0%}. Use a smaller mesh.size."
        )
    return Outlines(dict(zip(names, coarse, strict=True)), warnings, bool(changes.max() > 1e-10))


def _of_pixels(land: Map, size: float, detail: float, edition: int) -> Outlines:
    """The outline of a raster's pixels, in which every island and lake keeps its area."""
    exact, warnings = shapely.MultiPolygon(list(land.polygons)), list(land.warnings)
    coarse = shapely.MultiPolygon(list(coast.simplified(land.polygons, _COAST * detail * size, edition > 1)))
    if (width := np.ptp(np.reshape(exact.bounds, (2, 2)), axis=0).max()) < size:
        warnings.append(f"mesh: the raster is only {width:.3g} across, and mesh.size is {size:g}. Check mesh.units.")
    return Outlines({"": coarse}, warnings, abs(coarse.length / exact.length - 1) > 1e-9)
