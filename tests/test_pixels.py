"""Integrals over pixels, against polygons that Shapely clips."""

import basix
import numpy as np
import pytest
import shapely
from rasters import geotiff, laid

from popfem.meshes.pixels import overlay
from popfem.meshes.pixels.lattice import Lattice
from popfem.meshes.pixels.overlay import Overlay
from popfem.meshes.pixels.polynomials import orthonormal
from popfem.meshes.reference import CellMap

TRIANGLE = CellMap("triangle", 1)
BOX = {"shape": "rectangle", "x": [0, 21], "y": [0, 22]}


def plain(folder, name, values, size, corner=(0, 0), **keys):
    return {"file": geotiff(folder / f"{name}.tif", values, size, corner, crs=None), "crs": "none", **keys}


def clipped(cell_map, corners, values, size, degree):
    """A cell's projection, by Gauss's rule on the triangles of each pixel that it cuts."""
    cell, found = shapely.convex_hull(shapely.multipoints(corners)), 0
    points, weights = basix.make_quadrature(basix.CellType.triangle, 2 * degree + 1)
    for (row, column), value in np.ndenumerate(values[::-1]):
        part = cell & shapely.box(*(size * [column, row]), *(size * [column + 1, row + 1]))
        ring = shapely.get_coordinates(part) if part.area > 1e-14 else []
        for index in range(1, len(ring) - 2):
            fan = ring[[0, index, index + 1]]
            reference = np.linalg.solve(
                (corners[1:3] - corners[0]).T, (TRIANGLE.push_forward(fan[None], points)[0] - corners[0]).T
            )
            found += value * 2 * shapely.Polygon(fan).area * orthonormal(cell_map.cell, degree, reference.T) @ weights
    return found / cell.area


@pytest.mark.parametrize(
    ("cell", "degree", "tolerance"),
    [("triangle", 0, 1e-13), ("triangle", 4, 1e-11), ("triangle", 12, 1e-4), ("quadrilateral", 4, 1e-7)],
)
def test_projections_are_exact_whatever_the_size_of_a_cell(tmp_path, monkeypatch, cell, degree, tolerance):
    monkeypatch.setattr(overlay, "_BAND", 40)  # so that cells reach across bands
    random, size = np.random.default_rng(1), np.array([1.5, 2.0])
    values = random.integers(1, 4, (11, 14)).astype(np.uint8)
    nodes = np.array(
        [
            [[1.2, 0.7], [17.3, 3.1], [3.3, 18.2]],
            [[20.1, 20.5], [18.7, 6.2], [8.4, 19.9]],  # the other way round
            [[3, 4], [12, 4], [3, 14]],  # along the sides of pixels
            [[4.4, 5.9], [4.7, 5.95], [4.45, 6.2]],  # far smaller than a pixel, across a corner
            [[6.1, 6.1], [6.9, 6.2], [6.3, 7.5]],  # within one pixel
        ]
    )
    if cell == "quadrilateral":
        nodes = np.concatenate([nodes, nodes[:, 1:2] + nodes[:, 2:] - nodes[:, :1]], axis=1)
    cell_map, mesh = CellMap(cell, 1), laid(BOX, cover=plain(tmp_path, "cover", values, size))
    over = Overlay(Lattice.of(mesh, ["cover"], 400, 1), cell_map, nodes)
    (found,) = over.project(lambda pieces: [0.7 / pieces.values(["cover"], 0)["cover"]], 1, degree)
    expected = [clipped(cell_map, corners, 0.7 / values, size, degree) for corners in nodes]
    assert np.abs(found - expected).max() < tolerance


def squares(count, skew=0.0):
    """Quadrilaterals that tile the box, with their inner corners moved at random."""
    points = np.stack(np.meshgrid(np.linspace(0, 21, count + 1), np.linspace(0, 22, count + 1)), axis=-1)
    points[1:-1, 1:-1] += skew * np.random.default_rng(2).uniform(-1, 1, (count - 1, count - 1, 2))
    return np.stack([points[:-1, :-1], points[:-1, 1:], points[1:, :-1], points[1:, 1:]], axis=2).reshape(-1, 4, 2)


def areas_of(nodes):
    return shapely.area(shapely.convex_hull(shapely.multipoints(nodes)))


def test_one_pixel_in_a_million_keeps_its_area_on_skewed_cells(tmp_path):
    values = np.zeros((1000, 1000), dtype=np.uint8)
    values[617, 288] = 7
    mesh, nodes = laid(BOX, cover=plain(tmp_path, "cover", values, (0.021, 0.022))), squares(5, 1.0)
    over = Overlay(Lattice.of(mesh, ["cover"], 462, 1), CellMap("quadrilateral", 1), nodes)
    (means,) = over.means(lambda pieces: [pieces.values(["cover"], 0)["cover"] == 7], 1)
    assert means @ areas_of(nodes) == pytest.approx(0.021 * 0.022, rel=1e-9)


def test_rasters_on_different_grids_multiply(tmp_path):
    random = np.random.default_rng(3)
    fine, coarse = random.uniform(1, 3, (22, 21)), random.uniform(2, 5, (6, 6))
    mesh = laid(BOX, f=plain(tmp_path, "f", fine, 1.0), g=plain(tmp_path, "g", coarse, 4.25, (-0.5, -0.75)))
    nodes = squares(4)
    over = Overlay(Lattice.of(mesh, ["f", "g"], 462, 1), CellMap("quadrilateral", 1), nodes)
    (means,) = over.means(lambda pieces: [np.prod(list(pieces.values(["f", "g"], 0).values()), axis=0)], 1)
    quarters = np.kron(fine[::-1], np.ones((4, 4))) * np.kron(coarse[::-1], np.ones((17, 17)))[3:91, 2:86]
    assert means @ areas_of(nodes) == pytest.approx(quarters.sum() / 16, rel=1e-12)


def test_a_linear_raster_and_its_slope_follow_a_plane(tmp_path):
    x, y = np.meshgrid(np.arange(-1.5, 24, 3), np.arange(25, -3, -4.0))
    mesh = laid(BOX, h=plain(tmp_path, "h", 5 + 0.3 * x - 0.8 * y, (3, 4), (-3, -1), interpolation="linear"))
    nodes = squares(3)[[4]]
    over = Overlay(Lattice.of(mesh, ["h", "h.x", "h.y"], 462, 0.05), CellMap("quadrilateral", 1), nodes)
    means = over.means(lambda pieces: pieces.values(["h", "h.x", "h.y"], 0).values(), 3)
    assert means[:, 0] == pytest.approx([5 + 0.3 * 10.5 - 0.8 * 11, 0.3, -0.8], abs=1e-4)
