"""Talking to Gmsh: a quiet session, and its mesh as a Grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from popfem.meshes.grid import Grid
from popfem.meshes.reference import CellMap
from popfem.runtime.errors import InputError
from popfem.runtime.stack import load_gmsh

GMSH_NAMES = {"interval": "Line", "triangle": "Triangle", "quadrilateral": "Quadrangle"}
_CELLS = {"Line": "interval", "Triangle": "triangle", "Quadrilateral": "quadrilateral"}
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])  # a quadrilateral, cut by each diagonal


@contextmanager
def gmsh_session(subject: str, remedy: str) -> Iterator[Any]:
    """Gmsh with an empty model. Its errors become an InputError about ``subject``."""
    gmsh = load_gmsh()
    if gmsh.isInitialized():
        raise InputError("Gmsh is in use elsewhere in this program. Call gmsh.finalize() before running popfem.")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.NoPopup", 1)
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises the bare class
            raise
        raise InputError(f'{subject}: Gmsh reports "{error}". {remedy}') from None
    finally:
        gmsh.finalize()


def generate(gmsh: Any, dimension: int, quadrilaterals: bool, refinements: int) -> None:
    """Mesh the model with straight cells, then halve them. Quadrilaterals come out half the size asked."""
    if quadrilaterals:
        # Splitting every cell in the end leaves no triangle, whatever recombination managed.
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 1)
    gmsh.model.mesh.generate(dimension)
    for _ in range(refinements):
        gmsh.model.mesh.refine()


def curve_cells(gmsh: Any, order: int) -> None:
    """Give cells this order if the model has a curved edge; straight cells are cheaper."""
    kinds = {gmsh.model.getType(1, tag) for _, tag in gmsh.model.getEntities(1)}
    gmsh.model.mesh.setOrder(order if kinds - {"Line"} else 1)


def node_order(gmsh: Any, element_type: int) -> tuple[CellMap, np.ndarray]:
    """The map of a Gmsh element type, and the weights of Gmsh's nodes in each of the map's nodes."""
    name, dimension, order, count, *_ = gmsh.model.mesh.getElementProperties(element_type)
    cell_map = CellMap(_CELLS[name.split()[0]], order)
    local = cell_map.points if cell_map.cell == "triangle" else 2 * cell_map.points - 1
    local = np.pad(local, ((0, 0), (0, 3 - dimension)))
    weights = gmsh.model.mesh.getBasisFunctions(element_type, local.ravel(), "Lagrange")[1]
    return cell_map, weights.reshape(-1, count)


class Extraction:
    """Gmsh's current mesh, with nodes numbered from 0."""

    def __init__(self, gmsh: Any) -> None:
        self._gmsh = gmsh
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        order = np.argsort(tags)
        self._tags = tags[order]
        self.points: np.ndarray = coordinates.reshape(-1, 3)[order]

    def elements(self, dimension: int, entity: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each element type on a model entity, with the nodes of its elements."""
        for element_type, tags, nodes in zip(*self._gmsh.model.mesh.getElements(dimension, entity), strict=True):
            yield element_type, np.searchsorted(self._tags, nodes).reshape(len(tags), -1)

    def cells(self, dimension: int, entity: int) -> Iterator[tuple[CellMap, np.ndarray]]:
        """The cells of a model entity. Inner nodes that Gmsh left out (eight-node quadrilaterals) are added."""
        for element_type, nodes in self.elements(dimension, entity):
            cell_map, weights = node_order(self._gmsh, element_type)
            cells = nodes[:, weights.argmax(axis=1)]
            for absent in np.flatnonzero(np.abs(np.abs(weights).sum(axis=1) - 1) > 1e-3):
                cells[:, absent] = len(self.points) + np.arange(len(cells))
                self.points = np.vstack([self.points, weights[absent] @ self.points[nodes]])
            yield cell_map, cells

    def triangles(self, cell_map: CellMap, quadrilaterals: np.ndarray) -> np.ndarray:
        """Two triangles for each quadrilateral, cut along the diagonal that leaves them fattest."""
        triangle = CellMap("triangle", cell_map.order)
        wanted = np.einsum(
            "nv,dhvx->dhnx",
            np.c_[1 - triangle.points.sum(axis=1), triangle.points],
            cell_map.corners[_HALVES],
        )
        local = np.abs(wanted[..., None, :] - cell_map.points).sum(axis=-1).argmin(axis=-1)
        cuts = quadrilaterals[:, local]  # (cells, diagonals, halves, nodes)
        areas = triangle.determinants(self.points[cuts.reshape(-1, cuts.shape[-1]), :2], triangle.centre).reshape(
            -1, 2, 2
        )
        areas *= np.sign(areas.sum(axis=2, keepdims=True))
        second = areas[:, 1].min(axis=1) > (1 + 1e-6) * areas[:, 0].min(axis=1)
        return np.asarray(cuts[np.arange(len(cuts)), second.astype(int)].reshape(-1, cuts.shape[-1]))


def extract(gmsh: Any, dimension: int) -> Grid:
    """The mesh of a model that has one kind of cell and no groups."""
    extraction = Extraction(gmsh)
    ((cell_map, cells),) = extraction.cells(dimension, -1)
    used, cells = np.unique(cells, return_inverse=True)
    return Grid(cell_map, extraction.points[used, :dimension], cells)
